"""The fitted distribution of the waiting times beside the observed one."""

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.designs.waiting_time.likelihood import Predictors, WaitingTimes
from skpharmaco.inference.solvers.autodiff import Differentiable
from skpharmaco.inference.solvers.newton import maximize
from skpharmaco.inference.solvers.predictors import (
    PredictorLikelihood,
    Rows,
    consecutive_blocks,
    predictors,
)
from skpharmaco.messages import Label, Message

MOST_BEYOND_WINDOW = 0.05
MOST_OF_WINDOW = 2 / 3  # For the 0.8 quantile of the gaps.
# With fewer, simulated intervals covered three times in four, or less.
FEWEST_INFORMATIVE_TIMES = 30
_SHORTEST_GAP = 5  # Below this, putting dispensings at noon can pass for a peak.


def window_problem(
    model: WaitingTimes, at: Predictors, time: Floats, window: Floats
) -> Message | None:
    """Say what, if anything, shows that the fit `at` is not identified."""
    if not model.normalize:
        # That form shrinks the gaps until they fit any window, and so hides the problem.
        model = WaitingTimes(model.gaps, normalize=True)
        at = _fit_without_covariates(model, list(at), time, window)
    with np.errstate(all="ignore"):
        beyond = np.mean(model.gaps.survival(at, np.log(window)).value)
        usual_gap = model.gaps.quantile(at, 0.8)
        gain = np.sum(model.log_density(at, time, window).value + np.log(window))
    if not 2 * gain > special.chdtri(len(at), 0.001):
        return Message("the waiting times cannot be distinguished from a uniform distribution")
    if beyond > MOST_BEYOND_WINDOW or np.mean(usual_gap / window) > MOST_OF_WINDOW:
        return Message("the gaps between dispensings nearly fill the window, or outlast it")
    if np.mean(usual_gap) < _SHORTEST_GAP:
        return Message(
            "the fitted gaps last under {days} days, which dates cannot resolve",
            days=Label(_SHORTEST_GAP),
        )
    return None


def n_informative_times(model: WaitingTimes, at: Predictors, time: Floats) -> int:
    """Count the waiting times that lie where the fitted gaps end, and so tell their shape."""
    with np.errstate(all="ignore"):
        survival = model.gaps.survival(at, np.log(time)).value
    return int(np.count_nonzero(np.abs(survival - 0.5) < 0.45))


def _fit_without_covariates(
    model: WaitingTimes, names: list[str], time: Floats, window: Floats
) -> Predictors:
    blocks = consecutive_blocks(dict.fromkeys(names, 1))
    rows = Rows(model.log_density, dict.fromkeys(names, np.ones((len(time), 1))), (time, window))
    guess, limits = model.starts(time, window)[0], model.bounds(window.max())
    lower, upper = np.array([limits[name] for name in names]).T
    start = np.array([guess[name] for name in names])
    likelihood = PredictorLikelihood(blocks, [rows.pooled()])
    optimum = maximize(likelihood, start, lower=lower, upper=upper, tol=1e-3)
    return predictors(blocks, dict.fromkeys(names, np.ones((1, 1))), optimum.point)


_CELLS_AT_ONCE = 1_000_000
_MOST_BINS = 20
_LEAST_EXPECTED = 10


def daily_density(
    model: WaitingTimes, at: Predictors, time: Floats, window: Floats
) -> pd.DataFrame:
    """Return the observed and fitted shares by the waiting time at noon of each day."""
    noon = np.arange(np.ceil(window.max(initial=0))) + 0.5
    rows = pd.DataFrame({name: each.value for name, each in at.items()} | {"window": window})
    patterns = rows.value_counts(sort=False, dropna=False, normalize=True).reset_index()
    fitted = np.zeros(len(noon))
    step = _CELLS_AT_ONCE // max(len(noon), 1) + 1
    for first in range(0, len(patterns), step):
        some = patterns.iloc[first : first + step]
        own = {name: Differentiable(some[[name]].to_numpy()) for name in at}
        length = some[["window"]].to_numpy()
        density = np.exp(model.log_density(own, noon, length).value) * (noon < length)
        fitted += some["proportion"].to_numpy() @ density
    day = np.ceil(time).astype(np.int64) - 1
    observed = np.bincount(day, minlength=len(noon)) / max(len(time), 1)
    index = pd.Index(noon, name="waiting_time")
    return pd.DataFrame({"observed": observed, "fitted": fitted}, index=index)


def distances(density: pd.DataFrame, n_rows: int, n_parameters: int) -> dict[str, float]:
    """Return Kolmogorov's distance, and Pearson's test on bins of about equal probability."""
    observed, fitted = density["observed"].to_numpy(), density["fitted"].to_numpy()
    if not fitted.sum() > 0:
        return dict.fromkeys(["distance", "chi_square", "df", "p_value"], np.nan)
    fitted = fitted / fitted.sum()
    n_bins = int(np.clip(n_rows // _LEAST_EXPECTED, 1, _MOST_BINS))
    middle = np.minimum((np.cumsum(fitted) - fitted / 2) * n_bins, n_bins - 1).astype(np.int64)
    which = np.unique(middle, return_inverse=True)[1]
    expected = np.bincount(which, fitted)
    chi_square = n_rows * np.sum((np.bincount(which, observed) - expected) ** 2 / expected)
    df = len(expected) - 1 - n_parameters
    return {
        "distance": float(np.abs(np.cumsum(observed - fitted)).max()),
        "chi_square": float(chi_square),
        "df": max(df, 0),
        "p_value": float(special.chdtrc(df, chi_square)) if df > 0 else np.nan,
    }
