"""Exact limits for a count and for a share. A NaN gives NaN."""

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats


def poisson_limits(count: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Return Garwood's limits for the mean of a Poisson count."""
    return weighted_poisson_limits(count, count, np.ones_like(count), alpha)


def weighted_poisson_limits(
    total: Floats, variance: Floats, heaviest: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """Return Fay and Feuer's gamma limits for a weighted sum of Poisson counts.

    The upper limit allows for one more event, of the `heaviest` weight.
    """

    def quantile(mean: Floats, variance: Floats, level: float) -> Floats:
        scale = variance / np.where(mean == 0, 1, mean)
        shape = mean / np.where(scale == 0, 1, scale)
        return np.where(mean == 0, 0, scale * special.gammaincinv(shape, level))

    upper = quantile(total + heaviest, variance + heaviest**2, 1 - alpha / 2)
    return quantile(total, variance, alpha / 2), upper


def binomial_limits(count: Floats, size: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Return Clopper and Pearson's limits for a share."""

    def lower(count: Floats) -> Floats:
        return np.where(count == 0, 0, special.betaincinv(count, size - count + 1, alpha / 2))

    return lower(count), 1 - lower(size - count)
