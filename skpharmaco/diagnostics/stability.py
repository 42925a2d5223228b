"""Do the events of a case series follow calendar time in a way that the model lacks?"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from skpharmaco.base.design_matrix import numeric_values
from skpharmaco.designs.sccs import EventDependentSCCS
from skpharmaco.diagnostics.series_rows import days_of_rows, within_months
from skpharmaco.inference.newton import Floats
from skpharmaco.inference.terms import Factor
from skpharmaco.records.times import month_of

TOLERATED_RATIO = 1.1
_LOG_RATIOS = np.linspace(0, np.log(10), 200)


def monthly_events(estimator: Any, design: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return the events observed and expected in each month in which a case is observed.

    Each stratum's events are spread over its days by the fitted nuisance terms.
    """
    if getattr(estimator, "_banded", None) is not None:  # Age effects at event times only.
        bands, estimator = estimator._banded
        design = bands.apply(design)
    log_weight = numeric_values(design["offset"])
    if isinstance(estimator, EventDependentSCCS):  # Its weights vary within a row.
        design = within_months(design)
        first, last = days_of_rows(design)
        added = numeric_values(design["offset"]) - np.log(last - first + 1)  # By the user.
        log_weight = estimator.log_weights(design).to_numpy() + added
    log_weight = log_weight + _nuisance_predictor(estimator, design)
    stratum, outcome = pd.factorize(design["stratum"])[0], numeric_values(design["outcome"])
    weight = np.exp(log_weight - pd.Series(log_weight).groupby(stratum).transform("max").to_numpy())
    expected = weight * (np.bincount(stratum, outcome) / np.bincount(stratum, weight))[stratum]

    first, last = days_of_rows(design)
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


def _nuisance_predictor(estimator: Any, design: pd.DataFrame) -> Floats:
    layout, total = estimator._layout, np.zeros(len(design))
    coef = estimator._shrunk[layout.n_effects :]
    for column in layout.arrays(design)[layout.n_effects :]:
        if isinstance(column, Factor):
            own, coef = np.split(coef, [column.n_terms])
            total += np.r_[own, 0.0][column.term_of_level][column.level]
        else:
            total, coef = total + coef[0] * column, coef[1:]
    return total
