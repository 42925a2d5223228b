"""Alpha spending: the boundary of each look, given the paths that have not crossed one yet."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from skpharmaco.array_types import Floats

SPENDING = ("pocock", "obrien-fleming")
_N_POINTS = 401
_LOWEST_Z, _HIGHEST_Z = -6.5, 8.0
_MOST_CORRELATION = 0.999  # Beyond it the grid is too coarse. A lower one only spends less.
_LEAST_ALPHA = 1e-14


def allowed_alpha(alpha: float, spending: float | str, fraction: float) -> float:
    """Return how much of `alpha` may be spent once this `fraction` of the events is in."""
    if not 0 < fraction < 1:
        return alpha * (fraction >= 1)
    if spending == "pocock":
        return alpha * float(np.log1p(np.expm1(1) * fraction))
    if spending == "obrien-fleming":
        return float(2 * special.ndtr(special.ndtri(alpha / 2) / np.sqrt(fraction)))
    return float(alpha * fraction ** float(spending))


@dataclass(frozen=True, repr=False)
class NormalPaths:
    """With no effect, the chance `mass` of no signal so far and a latest z at each of `points`.

    The correlation of two looks' z values is the square root of the ratio of their information,
    times the share of the variance that `persists` from one look to the next.
    """

    points: Floats = field(default_factory=lambda: np.zeros(1))
    mass: Floats = field(default_factory=lambda: np.ones(1))
    information: float = 0.0
    persists: float = 1.0

    def boundary(self, information: float, alpha: float) -> float:
        """Return the z that this look crosses first with the chance `alpha`."""
        if alpha < _LEAST_ALPHA:
            return np.inf
        means, spread = self._step(information)

        def excess(z: float) -> float:
            return float(self.mass @ special.ndtr((means - z) / spread)) - alpha

        return float(optimize.brentq(excess, _LOWEST_Z, 2 * _HIGHEST_Z, xtol=1e-9))

    def after(self, information: float, boundary: float) -> NormalPaths:
        means, spread = self._step(information)
        points, step = np.linspace(_LOWEST_Z, min(boundary, _HIGHEST_Z), _N_POINTS, retstep=True)
        simpson = np.r_[1, np.tile([4, 2], _N_POINTS // 2)[:-1], 1] * step / 3
        kernel = np.exp(-0.5 * ((points[:, None] - means) / spread) ** 2)
        density = kernel @ self.mass / (spread * np.sqrt(2 * np.pi))
        return NormalPaths(points, simpson * density, information, self.persists)

    def _step(self, information: float) -> tuple[Floats, float]:
        """Return the next z's mean at each point, and its spread. Information may also fall."""
        less, more = sorted([self.information, information])
        correlation = min(np.sqrt(less / more), _MOST_CORRELATION) if less > 0 else 0.0
        correlation *= self.persists
        return correlation * self.points, float(np.sqrt(1 - correlation**2))


class Trials(NamedTuple):
    """`n` events, of which `expected` are exposed if there is no effect."""

    n: int
    expected: float

    def chances(self) -> Floats:
        """Return the chance of each exposed count. Unequal chances would give a thinner tail."""
        share = np.clip(self.expected / self.n, 0, 1) if self.n else 0.0
        return np.diff(special.bdtrc(np.arange(self.n, -2, -1), self.n, share))[::-1]


@dataclass(frozen=True, repr=False)
class BinomialPaths:
    """With no effect, the chance of each exposed count among the `settled` events.

    `mass` is that of the count and no signal so far, and `overall` that of the count alone. An
    event whose windows are still open is drawn afresh at each look, as its chance of being exposed
    will change. That overstates the chance of a signal, and so keeps the level.
    """

    mass: Floats = field(default_factory=lambda: np.ones(1))
    overall: Floats = field(default_factory=lambda: np.ones(1))
    settled: Trials = Trials(0, 0.0)  # noqa: RUF009

    def with_events(self, settled: Trials) -> BinomialPaths:
        """Go on to the next look, at which these are all of the settled events."""
        if settled.n <= self.settled.n:
            return self
        new = Trials(settled.n - self.settled.n, settled.expected - self.settled.expected).chances()
        return BinomialPaths(np.convolve(self.mass, new), np.convolve(self.overall, new), settled)

    def critical_count(self, unsettled: Trials, alpha: float) -> tuple[float, float]:
        """Return the least count that signals with a chance within `alpha`, and that chance."""
        tail = _tail(np.convolve(self.mass, unsettled.chances()))
        counts = np.flatnonzero((tail > 0) & (tail <= alpha))
        return (float(counts[0]), float(tail[counts[0]])) if len(counts) else (np.inf, 0.0)

    def z(self, unsettled: Trials, count: float) -> float:
        """Return the normal deviate of a count's one-sided mid-p-value."""
        chances = np.convolve(self.overall, unsettled.chances())
        if count >= len(chances):
            return np.inf
        below, above = chances[: int(count)].sum(), chances[int(count) + 1 :].sum()
        smaller = min(below, above) + chances[int(count)] / 2
        return float(np.copysign(special.ndtri(smaller), below - above))

    def after(self, unsettled: Trials, critical_count: float) -> BinomialPaths:
        spare = critical_count - 1 - np.arange(len(self.mass))
        at_most = np.r_[0, np.cumsum(unsettled.chances())]
        goes_on = at_most[np.clip(spare + 1, 0, unsettled.n + 1).astype(np.int64)]
        return BinomialPaths(self.mass * goes_on, self.overall, self.settled)


def _tail(chances: Floats) -> Floats:
    return np.cumsum(chances[::-1])[::-1]
