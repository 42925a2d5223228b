"""The new-user cohort: starters of a drug against starters of an active comparator."""

from skpharmaco.designs.new_user import advice  # noqa: F401
from skpharmaco.designs.new_user.estimator import NewUserCohort
from skpharmaco.designs.new_user.transformer import NewUserTransformer

__all__ = ["NewUserCohort", "NewUserTransformer"]
