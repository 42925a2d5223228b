"""The check that `diagnose` makes of the comparison itself."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, Study
from skpharmaco.comparator.pairing import Pairing
from skpharmaco.messages import Figure, Message

_FACTOR = 1.05
_STANDARD_ERRORS = 2.33


def shared_baseline_check(comparison: EffectEstimator, pairing: Pairing) -> Check:
    return Check(
        "other drug in the baseline",
        partial(_against_joint_fit, comparison, pairing),
        f"within {_FACTOR - 1:.0%} of one fit of both drugs, or the difference is not significant",
        "Use method='interaction'.",
        Cause.DUAL_USE,
    )


def _against_joint_fit(
    comparison: EffectEstimator, pairing: Pairing, study: Study
) -> Iterator[Finding]:
    """`study.estimator` has both drugs in one model, so its baseline is the time on neither."""
    n_effects, joint = len(pairing.partner), study.estimator
    partner = n_effects + pairing.partner
    influence = joint.influence(study.design)
    own = comparison.influence(study.design).reindex(influence.index, fill_value=0.0).to_numpy()
    values = influence.to_numpy()
    se = np.linalg.norm(own - values[:, :n_effects] + values[:, partner], axis=0)
    with np.errstate(invalid="ignore"):
        together = joint.coef_[:n_effects] - joint.coef_[partner]
        gaps = comparison.coef_[:n_effects] - together
    for term, gap, error, coef in zip(comparison.effect_names_, gaps, se, together, strict=True):
        if not np.isfinite(gap):
            yield Finding(None, term=term, note=Message("it needs finite estimates"))
            continue
        passes = abs(gap) <= max(np.log(_FACTOR), _STANDARD_ERRORS * error)
        yield Finding(
            passes,
            np.exp(gap),
            term,
            note=Message("one fit of both gives {ratio:.3g}", ratio=Figure(np.exp(coef))),
        )
