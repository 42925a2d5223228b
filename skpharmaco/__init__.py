"""Does this drug cause this event? Study designs as scikit-learn estimators.

The names here and in `datasets`, `exceptions` and `schemas` are public; the rest is private.
"""

from skpharmaco import datasets, exceptions, schemas
from skpharmaco.accessor import *  # noqa: F403
from skpharmaco.base.conditional_logistic import *  # noqa: F403
from skpharmaco.comparator import *  # noqa: F403
from skpharmaco.designs.case_control import *  # noqa: F403
from skpharmaco.designs.crossover import *  # noqa: F403
from skpharmaco.designs.sccs import *  # noqa: F403
from skpharmaco.designs.sccs import SCCS, SCCSTransformer
from skpharmaco.designs.symmetry import *  # noqa: F403
from skpharmaco.designs.trend import *  # noqa: F403
from skpharmaco.designs.waiting_time import *  # noqa: F403
from skpharmaco.diagnostics import *  # noqa: F403
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.io import *  # noqa: F403
from skpharmaco.model_selection import *  # noqa: F403
from skpharmaco.records.cohort import make_cohort
from skpharmaco.records.controls import *  # noqa: F403
from skpharmaco.records.splitting import PersonKFold
from skpharmaco.records.stacked import stack_records

__version__ = "0.1.0"

__all__ = [
    "SCCS",
    "DesignError",
    "PersonKFold",
    "RecordError",
    "SCCSTransformer",
    "datasets",
    "exceptions",
    "make_cohort",
    "schemas",
    "stack_records",
]
