"""The causes of bias that a new-user cohort survives, and each remedy."""

from dataclasses import replace
from typing import Any

from sklearn.base import clone

from skpharmaco.advice.plans import AFTER_THE_EVENT, Design, Plan, declare, unharmed_by
from skpharmaco.causes import Cause
from skpharmaco.designs.new_user.estimator import NewUserCohort
from skpharmaco.designs.new_user.transformer import NewUserTransformer


def _with_more_overlap(plan: Plan, _: Any) -> Plan | None:
    """Take the default weights and score first, and then only the persons in equipoise."""
    for change in ({"method": "overlap", "exposure_model": None}, {"trim": "equipoise"}):
        if any(getattr(plan.estimator, key) != value for key, value in change.items()):
            return replace(plan, estimator=clone(plan.estimator).set_params(**change))
    return None


declare(
    Design(
        "new-user cohort",
        NewUserTransformer,
        NewUserCohort,
        unharmed_by(*set(AFTER_THE_EVENT) - {Cause.CHOSEN_BY_EVENT}, Cause.UNRECORDED_SUPPLIES)
        | {Cause.ARMS_DIFFER: _with_more_overlap},
        is_replaceable=False,  # Its hazard ratio between two drugs is no other design's question.
    )
)
