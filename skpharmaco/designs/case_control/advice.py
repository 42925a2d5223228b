"""The causes of bias that a case-control study survives, and each remedy."""

from skpharmaco.advice.plans import (
    AFTER_THE_EVENT,
    Design,
    Remedy,
    declare,
    sampled_from_entry,
    unharmed_by,
    with_a_lag,
)
from skpharmaco.causes import Cause
from skpharmaco.designs.case_control.estimator import CaseControl
from skpharmaco.designs.case_control.latent import LatentExposureCaseControl
from skpharmaco.designs.case_control.transformer import CaseControlTransformer

_SURVIVES: dict[Cause, Remedy] = unharmed_by(
    *AFTER_THE_EVENT, Cause.TREND_IN_USE, Cause.TREND_IN_RISK, Cause.UNRECORDED_SUPPLIES
) | {Cause.SAME_DAY_TREATMENT: with_a_lag, Cause.FUTURE_USERS: sampled_from_entry}

declare(Design("case-control", CaseControlTransformer, CaseControl, _SURVIVES))
declare(
    Design(
        "case-control with latent exposure",
        CaseControlTransformer,
        LatentExposureCaseControl,
        _SURVIVES,
    )
)
