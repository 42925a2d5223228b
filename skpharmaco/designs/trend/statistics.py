"""What is reported beside the estimate: the trend's strength, the cohort estimate, two tests."""

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.designs.trend.likelihood import Cells, TrendFit
from skpharmaco.inference.solvers.newton import Evaluation, Mask, solve_information

FLAT_TREND, WEAK_TREND = 2.0, 10.0
_ENOUGH_EVENTS = 5.0


def trend_strength(cells: Cells) -> float:
    """Return the variance of prevalence over periods, within strata, over that due to chance.

    It is the first-stage F of calendar time as an instrument, and 0 if nothing can vary.
    """
    size = cells.persons.sum(axis=1)
    mean = cells.by_stratum(cells.persons[:, 1]) / cells.by_stratum(size)
    chance = (mean * (1 - mean)) @ (np.bincount(cells.stratum) - 1)
    found = size @ (cells.persons[:, 1] / size - mean[cells.stratum]) ** 2
    return float(found / chance) if chance > 0 else 0.0


def cohort_estimate(cells: Cells) -> tuple[float, float]:
    """Return the log Mantel-Haenszel risk ratio over the cells, and its standard error.

    The variance is that of Greenland and Robins (1985), Biometrics 41, 55.
    """
    q, (unexposed, exposed) = cells.prevalence, cells.events.T
    above, below = exposed @ (1 - q), unexposed @ q
    spread = (q * (1 - q)) @ (exposed + unexposed) - exposed @ (unexposed / cells.persons.sum(1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.log(above / below)), float(np.sqrt(spread / (above * below)))


def pearson_test(cells: Cells, risks: Floats) -> pd.Series:
    """Compare the events with those expected, pooling periods in which few are."""
    risks = np.clip(risks, 0, 1)
    expected = cells.persons * risks
    rows = pd.DataFrame(
        {
            "series": (2 * cells.stratum[:, None] + [0, 1]).ravel(),
            "error": (cells.events - expected).ravel(),
            "variance": (expected * (1 - risks)).ravel(),
        }
    )
    is_sparse = rows["variance"] < _ENOUGH_EVENTS
    sparse = rows["variance"].where(is_sparse, 0.0)
    within = sparse.groupby(rows["series"])
    total = within.transform("sum").clip(lower=_ENOUGH_EVENTS)
    n_pools = total // _ENOUGH_EVENTS
    pool = np.minimum((within.cumsum() - sparse / 2) * n_pools // total, n_pools - 1)
    pools = rows.groupby(["series", np.where(is_sparse, -1 - pool, rows.index)]).sum()
    pools = pools[pools["variance"] >= 1]
    n_parameters = 2 + pools.index.get_level_values("series").nunique()
    return chi_square((pools["error"] ** 2 / pools["variance"]).sum(), len(pools) - n_parameters)


def heterogeneity_test(fit: TrendFit) -> pd.Series:
    """Return the score test of a ratio for each stratum against a common one.

    A likelihood-ratio test would be too cautious: strata with little exposure often have an
    infinite ratio of their own, which lies on a bound.
    """
    likelihood, point = fit.likelihood, fit.point
    separate = likelihood.slots.copy()
    separate[1:, 0] = len(point) + np.arange(likelihood.n_strata - 1)
    movable = np.r_[True, True, point[2:] > 0]
    common, n_common = _score_statistic(likelihood.expected(point, likelihood.slots), movable)
    movable = np.r_[movable, np.ones(likelihood.n_strata - 1, dtype=bool)]
    each, n_each = _score_statistic(likelihood.expected(point, separate), movable)
    return chi_square(max(each - common, 0.0), n_each - n_common)


def chi_square(statistic: float, df: int) -> pd.Series:
    """Lay out a test. Without degrees of freedom there is none."""
    if df < 1:
        return pd.Series({"statistic": np.nan, "df": 0, "p_value": np.nan})
    return pd.Series({"statistic": statistic, "df": df, "p_value": special.chdtrc(df, statistic)})


def _score_statistic(value: Evaluation, movable: Mask) -> tuple[float, int]:
    """Return the statistic, and the number of directions that the data inform."""
    kept = movable & (np.diag(value.information) > 1e-12)
    information, gradient = value.information[np.ix_(kept, kept)], value.gradient[kept]
    root = np.sqrt(np.diag(information))
    rank = np.linalg.matrix_rank(information / np.outer(root, root), tol=1e-10, hermitian=True)
    return float(gradient @ solve_information(information, gradient)), int(rank)
