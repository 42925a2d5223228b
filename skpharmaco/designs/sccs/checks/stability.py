"""Do the events of a case series follow calendar time in a way that the model lacks?"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import optimize, special

from skpharmaco.array_types import Floats
from skpharmaco.designs.sccs.baseline import Baseline
from skpharmaco.designs.sccs.checks.refits import days_of_rows, within_months
from skpharmaco.matrix.columns import numeric_values
from skpharmaco.tables.times import month_of

TOLERATED_RATIO = 1.1
_LOG_RATIOS = np.linspace(0, np.log(10), 200)


def monthly_events(
    design: pd.DataFrame,
    baseline: Baseline,
    log_weights: Callable[[pd.DataFrame], pd.Series] | None,
) -> tuple[Floats, Floats]:
    """Return the events observed and expected in each month in which a case is observed.

    Each stratum's events are spread over its days by the fitted nuisance terms.
    """
    # Weights vary within a row.
    design, log_weight = baseline.log_rates(
        design if log_weights is None else within_months(design)
    )
    first, last = days_of_rows(design)
    log_weight += numeric_values(design["offset"])
    if log_weights is not None:  # They replace the days, and leave what a user added to the offset.
        log_weight += log_weights(design).to_numpy() - np.log(last - first + 1)
    stratum, outcome = pd.factorize(design["stratum"])[0], numeric_values(design["outcome"])
    weight = np.exp(log_weight - pd.Series(log_weight).groupby(stratum).transform("max").to_numpy())
    expected = weight * (np.bincount(stratum, outcome) / np.bincount(stratum, weight))[stratum]

    origin, size = first.min(), last.max() - first.min() + 2

    def by_day(values: Floats) -> Floats:
        changes = np.bincount(first - origin, values, size)
        return np.cumsum(changes - np.bincount(last + 1 - origin, values, size))[:-1]

    month = month_of(origin + np.arange(size - 1))
    month -= month[0]
    watched = np.bincount(month, by_day((expected > 0) * 1.0)) > 0
    by_month = np.bincount(month, by_day(expected / (last - first + 1)))
    observed = np.bincount(month[first - origin], outcome, len(watched))
    # The running sum leaves rounding errors where next to nothing is expected.
    return observed[watched].astype(float), np.maximum(by_month[watched], 1e-9)


def stability_test(observed: Floats, expected: Floats) -> tuple[float, float]:
    """Return the factor by which months are too high or too low, and the p-value of its excess."""

    def loglik(log_ratio: float) -> float:
        high = observed * log_ratio - expected * np.exp(log_ratio)
        low = -observed * log_ratio - expected * np.exp(-log_ratio)
        return float(np.logaddexp(high, low).sum())

    # The likelihood can have several peaks, so a grid finds the highest before it is refined.
    best = int(np.argmax([loglik(each) for each in _LOG_RATIOS]))
    bounds = _LOG_RATIOS[np.clip([best - 1, best + 1], 0, len(_LOG_RATIOS) - 1)]
    peak = optimize.minimize_scalar(lambda x: -loglik(x), bounds=bounds, options={"xatol": 1e-8})
    ratio = float(np.exp(peak.x))
    if ratio <= TOLERATED_RATIO:
        return ratio, 1.0
    deviance = 2 * (-peak.fun - loglik(np.log(TOLERATED_RATIO)))
    return ratio, float(special.chdtrc(1, max(deviance, 0.0)))
