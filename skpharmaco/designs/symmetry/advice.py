"""The causes of bias that sequence symmetry survives, and each remedy."""

from skpharmaco.advice.plans import Design, declare, unharmed_by
from skpharmaco.causes import Cause
from skpharmaco.designs.symmetry.estimator import SequenceSymmetry
from skpharmaco.designs.symmetry.transformer import SequenceSymmetryTransformer

declare(
    Design(
        "sequence symmetry",
        SequenceSymmetryTransformer,
        SequenceSymmetry,
        # It reads only the first use and the first event.
        unharmed_by(Cause.STOPS_TREATMENT, Cause.UNRECORDED_SUPPLIES, Cause.REPEATED_CODES)
        | unharmed_by(Cause.TREND_IN_USE, Cause.USERS_DIFFER)
        | {Cause.SAME_DAY_TREATMENT: lambda plan, _: plan.with_arguments(same_day="exclude")},
    )
)
