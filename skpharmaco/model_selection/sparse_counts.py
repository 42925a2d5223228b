"""Give a screen's rows the tests and intervals of the likelihood, which hold for few events."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.base.summary import Estimates
from skpharmaco.inference.intervals.few_events import curve_skew
from skpharmaco.inference.intervals.scaled_profile import scaled_to
from skpharmaco.model_selection.calibration import SHAPE_COLUMNS


def likelihood_rows(
    summary: pd.DataFrame, rows: list[int], result: Estimates | None, alpha: float
) -> pd.DataFrame:
    """Return these `rows`, with Wald's limits and p-values replaced, and the curves' shapes.

    A false discovery rate rests on p-values far out in the tail, where Wald's are too small. The
    mid-p limits of few events stay.
    """
    table = summary.iloc[rows]
    if result is None or result.profile is None or not result.converged:
        return table
    keys = ("coef", "se", "lower", "upper", "p_value")
    coef, se, lower, upper, p_value = table[list(keys)].to_numpy(dtype=float, copy=True).T
    shapes = np.full((2, len(rows)), np.nan)
    for k in np.flatnonzero(np.isinf(coef) | (np.isfinite(se) & (se > 0))).tolist():
        profile = scaled_to(se[k], result.profile, rows[k], coef[k])
        deviance = partial(profile.deviance, rows[k])
        shapes[:, k] = deviance(0.0), curve_skew(deviance, coef[k], se[k])
        is_mid_p = rows[k] in result.few_events and not result.as_named
        if np.isfinite(coef[k]) and not (result.profile_all or is_mid_p):
            with np.errstate(over="ignore"):
                lower[k], upper[k] = np.exp(profile.limits(rows[k], coef[k], se[k], alpha))
            p_value[k] = special.chdtrc(1, shapes[0, k])
    note = table["note"].mask(
        np.isnan(lower + upper) & (table["note"] == ""), "interval not available"
    )
    added = dict(zip(SHAPE_COLUMNS, shapes, strict=True))
    return table.assign(lower=lower, upper=upper, p_value=p_value, note=note, **added)
