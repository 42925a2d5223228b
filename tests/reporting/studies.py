"""A study of every design, on one small registry."""

from functools import cache

from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.contents import gather
from skpharmaco.tables.disclosure import Gate
from tests.base.toy_design import Mirror, MirrorTransformer

DRUG, OTHER_DRUG, EVENT = "N05AH03", "N06AB04", "stroke"
DRUGS = [DRUG, *(f"B{k}" for k in range(1, 9))]


def series(**arguments):
    return sp.SCCSTransformer(DRUG, EVENT, **arguments)


STUDIES = {
    "sccs": make_pipeline(series(window=[(-14, -1), (0, 13), (14, 27)], washout=14), sp.SCCS()),
    "episodes": make_pipeline(
        series(anchor="episode", window=[(0, 29), (30, None)], modifiers="sex", washout=35),
        sp.SCCS(interval="robust"),
    ),
    "spline": make_pipeline(series(window=60, window_shape="spline", n_knots=4), sp.SCCS()),
    "penalty": make_pipeline(series(window=14, confounders="all"), sp.SCCS(penalty="l2")),
    "many drugs": make_pipeline(sp.SCCSTransformer(DRUGS, EVENT, window=14), sp.SCCS()),
    "dependent end": make_pipeline(
        series(window=14, first_event_only=True), sp.EventDependentSCCS(model="exponential")
    ),
    "dependent exposure": make_pipeline(
        series(window=3, first_event_only=True), sp.EventDependentExposureSCCS()
    ),
    "crossover": make_pipeline(
        sp.CaseCrossoverTransformer(DRUG, EVENT, window=14, washout=14), sp.CaseCrossover()
    ),
    "time control": make_pipeline(
        sp.CaseTimeControlTransformer(DRUG, EVENT, window=14), sp.CaseTimeControl()
    ),
    "symmetry": make_pipeline(
        sp.SequenceSymmetryTransformer(DRUG, EVENT, run_in=90, blackout=7), sp.SequenceSymmetry()
    ),
    "case-control": make_pipeline(
        sp.CaseControlTransformer(
            DRUG, EVENT, window=[(0, 29), (30, None)], confounders=OTHER_DRUG, history="fracture"
        ),
        sp.CaseControl(),
    ),
    "latent": make_pipeline(
        sp.CaseControlTransformer(DRUG, EVENT, exposure="latent"), sp.LatentExposureCaseControl()
    ),
    "trend": make_pipeline(
        sp.TrendInTrendTransformer(DRUG, EVENT, period="year", covariates="sex"), sp.TrendInTrend()
    ),
    "waiting time": make_pipeline(sp.WaitingTimeTransformer(DRUG), sp.WaitingTimeDistribution()),
    "comparator": make_pipeline(
        series(comparator=OTHER_DRUG, window=14), sp.ActiveComparator(sp.SCCS())
    ),
    "new users": make_pipeline(
        sp.NewUserTransformer(DRUG, EVENT, comparator=OTHER_DRUG, covariates=["age", "sex"]),
        sp.NewUserCohort(),
    ),
    "scan": sp.WindowScan(
        make_pipeline(series(), sp.SCCS()), {"sccstransformer__window": [7, 14, 28]}
    ),
    "toy": make_pipeline(MirrorTransformer(DRUG, EVENT), Mirror()),
}
MATCHED = ("time control", "case-control", "latent")


@cache
def registry(n_persons):
    return sp.datasets.make_registry(n_persons, event_rate=0.03, exposure_trend=1.15).cohort()


@cache
def many_drugs(n_persons):
    """The other drug is split into eight."""
    made = sp.datasets.make_registry(n_persons, event_rate=0.03)
    doses, drug = made.prescriptions, made.prescriptions["drug"].astype(str)
    drug = drug.where(drug == DRUG, "B" + (doses["person_id"] % 8 + 1).astype(str))
    return sp.make_cohort(made.persons, doses.assign(drug=drug), made.events)


def cohort_for(name, n_persons=1_000):
    if name in ("many drugs", "penalty"):
        return many_drugs(n_persons)
    cohort = registry(n_persons)
    return sp.sample_controls(cohort, event=EVENT, random_state=0) if name in MATCHED else cohort


def contents_of(study, cohort, min_count=None, sensitivity=None, round_to=None):
    """All that a report says, without the time that it takes to draw."""
    return gather(Analysis.fit(study, cohort, sensitivity), Gate.read(min_count, round_to))
