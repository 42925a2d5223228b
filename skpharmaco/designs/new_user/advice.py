"""What a new-user cohort survives, and what each cause takes."""

from dataclasses import replace
from typing import Any

from sklearn.base import clone

from skpharmaco.advice.plans import AFTER_THE_EVENT, Design, Plan, declare, unharmed_by
from skpharmaco.causes import Cause
from skpharmaco.designs.new_user.estimator import NewUserCohort
from skpharmaco.designs.new_user.transformer import NewUserTransformer


def _with_overlap_weights(plan: Plan, _: Any) -> Plan | None:
    if plan.estimator.method == "overlap" and plan.estimator.exposure_model is None:
        return None
    estimator = clone(plan.estimator).set_params(method="overlap", exposure_model=None)
    return replace(plan, estimator=estimator)


declare(
    Design(
        "new-user cohort",
        NewUserTransformer,
        NewUserCohort,
        unharmed_by(*AFTER_THE_EVENT, Cause.UNRECORDED_SUPPLIES)
        | {Cause.ARMS_DIFFER: _with_overlap_weights},
        is_replaceable=False,  # Its hazard ratio between two drugs is no other design's question.
    )
)
