"""The one rule for few events: mid-p limits and p-values.

A likelihood of few events has the shape of a binomial one, and is exactly that when all cases
spend the same share of their time at risk. The binomial's mid-p-value counts half of the chance
of the observed count. Wald's and the likelihood-ratio test reject up to 27% of true nulls there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from skpharmaco.array_types import Floats

# The variance of a log ratio is 1 / exposed + 1 / unexposed, so this is six events beside many.
FEW_EVENTS_VARIANCE = 1 / 6
MOST_SKEW = 1 - 1e-6  # At 1, the count on one side would be infinite.
_SHARES = special.expit(np.linspace(-14, 14, 561))
# A finite estimate has an event on each side. A variance that implies far less is collinearity.
_LEAST_COUNT = 0.4
_FURTHEST = 700.0  # A log odds whose exponential still fits in a float.

Deviance = Callable[[float], float]


@dataclass(frozen=True, repr=False)
class MidP:
    """`exposed` and `unexposed` events, whose log odds are the log ratio plus `offset`.

    The counts are those that give the likelihood's shape, and need not be whole numbers.
    """

    exposed: float
    unexposed: float
    offset: float

    @classmethod
    def of(
        cls, deviance: Deviance, coef: float, variance: float, skew: float = np.nan
    ) -> MidP | None:
        """Match a finite estimate, its variance and its skew. None if no counts do that.

        The `skew` is that of the `deviance`, unless it is given.
        """
        if variance > 2 / _LEAST_COUNT:
            return None
        skew = curve_skew(deviance, coef, variance**0.5) if np.isnan(skew) else skew
        share = (1 - np.clip(skew, -MOST_SKEW, MOST_SKEW)) / 2
        counts = 1 / (variance * np.array([1 - share, share]))
        if not counts.min() > _LEAST_COUNT:
            return None
        return cls(counts[0], counts[1], special.logit(share) - coef)

    @property
    def p_value(self) -> float:
        return min(2 * self._more_exposed(0.0), 2 * self._mirrored()._more_exposed(0.0), 1.0)

    @property
    def z(self) -> float:
        """The normal deviate with the same p-value, positive for harm."""
        return float(np.copysign(special.ndtri(self.p_value / 2), 0.5 - self._more_exposed(0.0)))

    def limits(self, alpha: float) -> tuple[float, float]:
        return self._lower_limit(alpha), -self._mirrored()._lower_limit(alpha)

    def _mirrored(self) -> MidP:
        return MidP(self.unexposed, self.exposed, -self.offset)

    def _more_exposed(self, log_ratio: float) -> float:
        """Return the chance of more exposed events, plus half of the chance of as many."""
        a, b, odds = self.exposed, self.unexposed, log_ratio + self.offset
        if odds > 0:  # The share itself would round to 1.
            rest = special.expit(-odds)
            return float(special.betaincc(b + 1, a, rest) + special.betaincc(b, a + 1, rest)) / 2
        share = special.expit(odds)
        return float(special.betainc(a, b + 1, share) + special.betainc(a + 1, b, share)) / 2

    def _lower_limit(self, alpha: float) -> float:
        def excess(odds: float) -> float:
            return self._more_exposed(odds - self.offset) - alpha / 2

        if excess(-_FURTHEST) > 0:
            return -np.inf
        return float(optimize.brentq(excess, -_FURTHEST, _FURTHEST, xtol=1e-10)) - self.offset


def separated_p_value(deviance_at_one: float) -> float:
    """With no event on one side, the likelihood ratio is the chance of that: the mid-p-value."""
    return float(np.exp(-deviance_at_one / 2))


def separated_alpha(alpha: float) -> float:
    """Return the level at which a likelihood-ratio limit is the mid-p limit, under separation."""
    return float(special.chdtrc(1, -2 * np.log(alpha)))


def count_skew(above: Floats, below: Floats) -> Floats:
    """Return the skew of ratios with the counts `above` and `below` the line, by row; NaN at 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        third = (1 / above**2 - 1 / below**2).sum(axis=0)
        return third / (1 / above + 1 / below).sum(axis=0) ** 2


def curve_skew(deviance: Deviance, coef: float, se: float) -> float:
    """Return the skew of the binomial likelihood that fits best, or NaN if a refit fails.

    It is 1 for a Poisson count of exposed events, and -1 for one of unexposed events.
    """
    if np.isinf(coef):
        side = -np.sign(coef)
        probes = side, 0.0

        def model(b: float) -> Floats:
            return np.logaddexp(0, side * b + side * special.logit(_SHARES))
    else:
        stride = min(2 * se, 2.0)
        probes = coef + stride, coef - stride

        def model(b: float) -> Floats:
            return np.log1p(_SHARES * np.expm1(b - coef)) - _SHARES * (b - coef)

    seen = [deviance(b) for b in probes]
    if not all(each > 0 for each in seen):
        return np.nan
    ratios = model(probes[0]) / model(probes[1])
    order = np.argsort(ratios)
    return float(1 - 2 * np.interp(seen[0] / seen[1], ratios[order], _SHARES[order]))
