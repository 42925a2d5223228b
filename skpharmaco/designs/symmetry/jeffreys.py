"""Jeffreys' interval for a sequence ratio."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import integrate, optimize, special

from skpharmaco.array_types import Floats, Ints
from skpharmaco.inference.intervals.profile_likelihood import Profile

_GRID_POINTS = 2001
_REACH = 40.0  # On the log scale. The heaviest tail falls as exp(-x / 2).


@dataclass(frozen=True, repr=False)
class Orders:
    """The pairs in each order, of which `n_pairs` have each of the log null-effect `offsets`.

    With one offset, the share with the drug first has the posterior
    Beta(drug_first + 1/2, event_first + 1/2). With several, it is integrated numerically.
    """

    drug_first: int
    event_first: int
    offsets: Floats
    n_pairs: Ints

    @classmethod
    def of(cls, outcome: Ints, offset: Floats) -> "Orders":
        # Rounding bounds the work, and moves a limit by less than 0.05%.
        offset = offset if np.ptp(offset) == 0 else offset.round(3)
        drug_first = int(outcome.sum())
        return cls(drug_first, len(outcome) - drug_first, *np.unique(offset, return_counts=True))

    def quantiles(self, levels: list[float]) -> Floats:
        """Of the log ratio."""
        if len(self.offsets) == 1:
            shares = special.betaincinv(self.drug_first + 0.5, self.event_first + 0.5, levels)
            return special.logit(shares) - self.offsets[0]
        grid, below, _ = self._posterior()
        return np.interp(levels, below, grid)

    def tails(self) -> tuple[float, float]:
        """Return the posterior probabilities of a ratio below 1, and of one above."""
        if len(self.offsets) == 1:
            shapes, offset = np.array([self.drug_first, self.event_first]) + 0.5, self.offsets[0]
            below, above = special.betainc(shapes, shapes[::-1], special.expit([offset, -offset]))
            return below, above
        grid, below, above = self._posterior()
        return float(np.interp(0, grid, below)), float(np.interp(0, grid, above))

    def _posterior(self) -> tuple[Floats, Floats, Floats]:
        """Return a grid of log ratios that is finest near the mode, and the mass on each side."""
        share = (self.drug_first + 0.5) / (self.n_pairs.sum() + 1)
        centre = optimize.brentq(
            lambda b: np.average(special.expit(b + self.offsets), weights=self.n_pairs) - share,
            -_REACH,
            _REACH,
        )
        se = np.sqrt(1 / (self.drug_first + 0.5) + 1 / (self.event_first + 0.5))
        grid = centre + se * np.sinh(np.linspace(-1, 1, _GRID_POINTS) * np.arcsinh(_REACH / se))
        linear = grid[:, None] + self.offsets
        log_event_first = special.log_expit(-linear)
        information = np.exp(2 * log_event_first + linear) @ self.n_pairs
        log_density = (
            self.drug_first * grid + log_event_first @ self.n_pairs + np.log(information) / 2
        )
        density = np.exp(log_density - log_density.max())
        below = integrate.cumulative_trapezoid(density, grid, initial=0)
        above = integrate.cumulative_trapezoid(density[::-1], -grid[::-1], initial=0)[::-1]
        return grid, below / below[-1], above / above[0]


@dataclass(frozen=True, repr=False)
class JeffreysProfile(Profile):
    """Jeffreys' limits for the terms that stand alone in their `orders`; profile for the rest."""

    orders: Mapping[int, Orders] = field(default_factory=dict)

    def limits(self, index: int, coef: float, se: float, alpha: float) -> tuple[float, float]:
        if index not in self.orders:
            return super().limits(index, coef, se, alpha)
        lower, upper = self.orders[index].quantiles([alpha / 2, 1 - alpha / 2])
        return min(lower, coef), max(upper, coef)  # An estimate of 0 or infinity lies inside.

    def p_value(self, index: int) -> float:
        if index not in self.orders:
            return super().p_value(index)
        own = self.orders[index]
        below, above = own.tails()
        # A limit of 0 or infinity never excludes 1, so that side gives no evidence.
        return float(2 * min(below if own.drug_first else 0.5, above if own.event_first else 0.5))
