"""The checks of sequence symmetry."""

from collections.abc import Iterator

import numpy as np

from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, NotEvaluated, Study
from skpharmaco.designs.symmetry.checks.trends import trend_parts
from skpharmaco.messages import Figure, Message, Persons

_NULL_EFFECT_FACTOR = {True: 1.25, False: 1.1}  # By whether the estimate is adjusted for it.


def symmetry_checks(adjust_trend: bool) -> list[Check]:
    factor = _NULL_EFFECT_FACTOR[adjust_trend]
    remedy = (
        "Trends, or the start and end of observation, decide much of the order. Keep "
        "adjust_trend=True, shorten window, and make run_in longer than the gaps between refills."
    )
    threshold = (
        f"{1 / factor:.2g} to {factor}"
        + ", before or after allowing for entry and exit" * adjust_trend
    )
    return [Check("null-effect ratio", _null_effect, threshold, remedy, Cause.MODEL_MISFIT)]


def _null_effect(study: Study) -> Iterator[Finding]:
    if "offset" not in study.design.columns:
        raise NotEvaluated(
            Message("the design matrix has no offset, which holds the null-effect ratio")
        )
    factor = _NULL_EFFECT_FACTOR[bool(study.estimator.adjust_trend)]
    # The start and end of observation are known, so what they add is adjusted for exactly.
    adjusts = study.estimator.adjust_trend and study.source is not None
    by_trend = trend_parts(study) if adjusts else {}
    for term, row in study.estimator.summary().iterrows():
        ratio, n_pairs = row["null_effect_ratio"], row["n_drug_first"] + row["n_event_first"]
        passes = None if np.isnan(ratio) or n_pairs == 0 else 1 / factor <= ratio <= factor
        note = (
            Message(
                "{n:,} pairs, crude ratio {ratio:.3g}",
                n=Persons(n_pairs),
                ratio=Figure(row["crude_ratio"]),
            )
            if n_pairs
            else Message("no pairs")
        )
        if passes is False and 1 / factor <= by_trend.get(term, np.nan) <= factor:
            passes = True
            note = Message(
                "{note}; after allowing for entry and exit, the ratio is {ratio:.2f}",
                note=note,
                ratio=Figure(by_trend[term]),
            )
        yield Finding(passes, ratio, term, note=note)
