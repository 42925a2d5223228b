"""Do the time controls measure the trend of the right days?

They are drawn on the cases' days, so a harmful drug puts too many of them where its use is common.
That matters if the trend differs on those days, as in a cohort that is followed from a first use.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, NotEvaluated, Study, gap_within
from skpharmaco.matrix.columns import COMPARATOR, EXPOSURE, numeric_values, term_columns, term_label
from skpharmaco.messages import Message, Persons

_FACTOR = 1.03  # The check must fire reliably at a bias of 5%.
_CONTROLS_A_BAND, _MOST_BANDS = 100, 20


def _uneven_trend(study: Study) -> Iterator[Finding]:
    """Compare Mantel and Haenszel's ratio among the controls with one that undoes that excess."""
    frame, controls = study.cohort.frame, study.design[numeric_values(study.design["case"]) == 0]
    if not ("match_id" in controls and {"match_id", "index_date"} <= set(frame.columns)):
        raise NotEvaluated(Message("it needs the matched sets of sample_controls"))
    stratum, is_index = pd.factorize(controls["stratum"])[0], controls["outcome"].to_numpy() == 1
    n_bands = min(int(is_index.sum()) // _CONTROLS_A_BAND, _MOST_BANDS)
    if n_bands < 2:
        raise NotEvaluated(Message("there are too few time controls"))
    dates = controls["match_id"][is_index].map(frame.groupby("match_id")["index_date"].first())
    band = (dates.rank(method="min").to_numpy(np.int64) - 1) * n_bands // len(dates)
    coef = study.estimator.summary()["coef"]
    note = Message("{n:,} time controls", n=Persons(controls["person_id"].nunique()))
    for key in term_columns(controls, EXPOSURE, COMPARATOR):
        term, is_exposed = term_label(key), numeric_values(controls[key]) != 0
        now = is_exposed[is_index]
        on, off = (
            np.bincount(stratum, each & ~is_index)[stratum[is_index]]
            for each in (is_exposed, ~is_exposed)
        )
        pairs = np.array([now * off, ~now * on])
        if not (np.isfinite(coef[term]) and pairs.any(axis=1).all()):
            yield Finding(None, term=term, note=Message("too few discordant persons"))
            continue
        weighted = pairs / (1 + np.expm1(coef[term]) * _share_of_others(now, band))
        (own, influence), (usual, usual_influence) = map(_log_ratio, (weighted, pairs))
        se = float(np.linalg.norm(influence - usual_influence))
        yield gap_within(own - usual, se, _FACTOR, term, note)


def _share_of_others(values: Floats, band: Ints) -> Floats:
    return (np.bincount(band, values)[band] - values) / np.maximum(np.bincount(band)[band] - 1, 1)


def _log_ratio(pairs: Floats) -> tuple[float, Floats]:
    """Return the log ratio of the two rows' totals, and each column's influence on it."""
    above, below = pairs.sum(axis=1)
    return float(np.log(above / below)), pairs[0] / above - pairs[1] / below


UNEVEN_TREND_CHECK = Check(
    "uneven trend",
    _uneven_trend,
    f"within {_FACTOR - 1:.0%} of 1, or the difference is not significant",
    "The trend in use differs between the days on which use is common and rare. That multiplies "
    "the odds ratio by about this check's value. Study a period with a steadier trend.",
    Cause.MODEL_MISFIT,
)
