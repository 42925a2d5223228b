"""The distribution of the largest of several correlated standard normal |z|."""

import numpy as np
from scipy import linalg, optimize, special

from skpharmaco.array_types import Floats
from skpharmaco.inference.intervals.sandwich import sandwich

_MOST_DRAWS, _FEWEST_DRAWS, _CELLS = 1 << 15, 1 << 12, 1 << 22
_CERTAIN = 37.0  # Beyond this, a tail probability underflows.


def influence_correlation(influence: Floats) -> Floats:
    """Return the correlations (k, k) of estimates with these influences (n_clusters, k).

    A column that is NaN or zero counts as independent of the others. Whatever the truth, that
    can only widen a simultaneous interval (Šidák 1967; Royen 2014).
    """
    covariance = sandwich(np.where(np.isfinite(influence).all(axis=0), influence, 0.0))
    spread = np.sqrt(np.diag(covariance))
    spread = np.where(spread > 0, spread, np.inf)
    correlation = covariance / np.outer(spread, spread)
    np.fill_diagonal(correlation, 1.0)
    return correlation


class LargestZ:
    """P(max |Z| > z), by the importance sampler of Owen, Maximov and Chertkov (2019).

    Each draw has one Z beyond z. The probability is Bonferroni's bound times the mean of
    1 / (the number beyond z). So it never exceeds that bound, the correlation may be singular,
    and the relative error is below 1% however far out z lies, which scipy's integrator cannot
    give. The draws are fixed, so the result is repeatable.
    """

    def __init__(self, correlation: Floats) -> None:
        self._size = k = len(correlation)
        each = -(-int(np.clip(_CELLS // k, _FEWEST_DRAWS, _MOST_DRAWS)) // k)
        variances, axes = linalg.eigh(correlation)
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        draws = root @ np.random.default_rng(0).standard_normal((k, k * each))
        draws = draws.reshape(k, k, each)  # Which Z; which Z is made to lie beyond; the draw.
        self._slope = correlation[:, :, None]
        self._residual = draws - self._slope * draws[np.arange(k), np.arange(k)]
        self._quantiles = (np.arange(each) + 0.5) / each

    def p_value(self, z: float) -> float:
        z = min(abs(z), _CERTAIN)
        tail = special.ndtr(-z)
        beyond = -special.ndtri(tail * self._quantiles)
        n_beyond = np.count_nonzero(np.abs(self._residual + self._slope * beyond) > z, axis=0)
        n_tests = max(self._size * float(np.mean(1 / np.maximum(n_beyond, 1))), 1.0)
        independent = -special.expm1(self._size * special.log1p(-2 * tail))  # Šidák's bound.
        return float(min(2 * tail * n_tests, independent))

    def critical_value(self, alpha: float) -> float:
        """Return the z whose `p_value` is `alpha`."""
        alone, bonferroni = (-float(special.ndtri(alpha / 2 / n)) for n in (1, self._size))

        def excess(z: float) -> float:
            return float(np.log(self.p_value(z) / alpha))

        if excess(alone) <= 1e-12:
            return alone
        if excess(bonferroni) >= -1e-12:
            return bonferroni
        return float(optimize.brentq(excess, alone, bonferroni, xtol=1e-5))
