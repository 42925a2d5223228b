"""The pandera schemas of the three long tables, and of each design matrix."""

from skpharmaco.designs.case_control.schema import case_control_schema, latent_exposure_schema
from skpharmaco.designs.crossover.schema import case_crossover_schema, case_time_control_schema
from skpharmaco.designs.new_user.schema import new_user_schema
from skpharmaco.designs.sccs.schema import sccs_schema
from skpharmaco.designs.symmetry.schema import sequence_symmetry_schema
from skpharmaco.designs.trend.schema import trend_schema
from skpharmaco.designs.waiting_time.schema import waiting_time_schema
from skpharmaco.regression.conditional_logistic import conditional_logistic_schema
from skpharmaco.tables.schemas import events_schema, persons_schema, prescriptions_schema

__all__ = [
    "case_control_schema",
    "case_crossover_schema",
    "case_time_control_schema",
    "conditional_logistic_schema",
    "events_schema",
    "latent_exposure_schema",
    "new_user_schema",
    "persons_schema",
    "prescriptions_schema",
    "sccs_schema",
    "sequence_symmetry_schema",
    "trend_schema",
    "waiting_time_schema",
]
