"""Does this drug cause this event? Study designs as scikit-learn estimators.

The names here and in `datasets`, `exceptions` and `schemas` are public; the rest is private.
"""

from skpharmaco import datasets, exceptions, schemas
from skpharmaco.designs.sccs import SCCS, SCCSTransformer
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.records.cohort import make_cohort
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
