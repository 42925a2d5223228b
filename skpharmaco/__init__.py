"""Does this drug cause this event? Study designs as scikit-learn estimators.

The names here and in `datasets`, `exceptions`, `plotting`, `schemas` and `steps` are public.
"""

from skpharmaco import datasets, exceptions, plotting, schemas, steps
from skpharmaco.accessor import register_polars
from skpharmaco.codes.code_list import CodeList
from skpharmaco.cohort.making import make_cohort
from skpharmaco.cohort.stacked import stack_records
from skpharmaco.comparator.estimator import ActiveComparator
from skpharmaco.designs.case_control import (
    CaseControl,
    CaseControlTransformer,
    LatentExposureCaseControl,
)
from skpharmaco.designs.crossover import (
    CaseCrossover,
    CaseCrossoverTransformer,
    CaseTimeControl,
    CaseTimeControlTransformer,
)
from skpharmaco.designs.new_user import NewUserCohort, NewUserTransformer
from skpharmaco.designs.sccs import (
    SCCS,
    EventDependentExposureSCCS,
    EventDependentSCCS,
    SCCSTransformer,
    baseline_curve,
    risk_curve,
    sccs_detectable_ratio,
    sccs_power,
    sccs_sample_size,
)
from skpharmaco.designs.symmetry import SequenceSymmetry, SequenceSymmetryTransformer
from skpharmaco.designs.trend import (
    TrendInTrend,
    TrendInTrendTransformer,
    trend_in_trend_detectable_ratio,
    trend_in_trend_power,
)
from skpharmaco.designs.waiting_time import (
    DaysSupplyImputer,
    WaitingTimeDistribution,
    WaitingTimeTransformer,
)
from skpharmaco.diagnostics import advise, diagnose
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.io import load_cohort, read_code_lists, read_omop, read_records, save_cohort
from skpharmaco.model_selection import (
    WindowScan,
    attrition,
    bootstrap,
    calibrate,
    compare_designs,
    likelihood_ratio_test,
    screen,
    subgroups,
)
from skpharmaco.model_selection.splitting import PersonKFold
from skpharmaco.monitoring.monitor import Monitor
from skpharmaco.regression.conditional_logistic import ConditionalLogisticRegression
from skpharmaco.rehearsal import plant, rehearse
from skpharmaco.reporting import Report, report
from skpharmaco.sites import likelihood_profile, pool
from skpharmaco.steps.controls import sample_controls

__version__ = "0.2.0"

__all__ = [
    "SCCS",
    "ActiveComparator",
    "CaseControl",
    "CaseControlTransformer",
    "CaseCrossover",
    "CaseCrossoverTransformer",
    "CaseTimeControl",
    "CaseTimeControlTransformer",
    "CodeList",
    "ConditionalLogisticRegression",
    "DaysSupplyImputer",
    "DesignError",
    "EventDependentExposureSCCS",
    "EventDependentSCCS",
    "LatentExposureCaseControl",
    "Monitor",
    "NewUserCohort",
    "NewUserTransformer",
    "PersonKFold",
    "RecordError",
    "Report",
    "SCCSTransformer",
    "SequenceSymmetry",
    "SequenceSymmetryTransformer",
    "TrendInTrend",
    "TrendInTrendTransformer",
    "WaitingTimeDistribution",
    "WaitingTimeTransformer",
    "WindowScan",
    "advise",
    "attrition",
    "baseline_curve",
    "bootstrap",
    "calibrate",
    "compare_designs",
    "datasets",
    "diagnose",
    "exceptions",
    "likelihood_profile",
    "likelihood_ratio_test",
    "load_cohort",
    "make_cohort",
    "plant",
    "plotting",
    "pool",
    "read_code_lists",
    "read_omop",
    "read_records",
    "register_polars",
    "rehearse",
    "report",
    "risk_curve",
    "sample_controls",
    "save_cohort",
    "sccs_detectable_ratio",
    "sccs_power",
    "sccs_sample_size",
    "schemas",
    "screen",
    "stack_records",
    "steps",
    "subgroups",
    "trend_in_trend_detectable_ratio",
    "trend_in_trend_power",
]
