"""The log-likelihoods of k studies for one log ratio each, without the studies' data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import interpolate, optimize, special

from skpharmaco.array_types import Floats, Mask
from skpharmaco.inference.intervals.few_events import MOST_SKEW

_LEVEL = 1e-6


class Curves(Protocol):
    """Both methods take log ratios whose last axis runs over the k studies."""

    def __len__(self) -> int: ...

    def loglik(self, b: Floats) -> Floats: ...

    def slopes(self, b: Floats) -> tuple[Floats, Floats]:
        """Return the first derivative, and minus the second."""


@dataclass(frozen=True, repr=False)
class CountCurves:
    """Each study as a binomial one: `hits` of `total` events, with the log odds b + `offset`.

    That is exact for a single stratum, and has the shape of any likelihood of few events. Where
    it `is_normal`, the study is a parabola with its top at -`offset` and the variance 4 / `total`.
    """

    hits: Floats
    total: Floats
    offset: Floats
    is_normal: Mask

    @classmethod
    def of(cls, coef: Floats, se: Floats, deviance: Floats, skew: Floats) -> "CountCurves":
        """`deviance` is that at a ratio of 1. Where the `curve_skew` is NaN, it is normal."""
        is_normal, finite = np.isnan(skew), np.isfinite(coef)
        share = (1 - np.clip(np.nan_to_num(skew), -MOST_SKEW, MOST_SKEW)) / 2
        with np.errstate(all="ignore"):
            if_finite = 1 / (se**2 * share * (1 - share))
            if_infinite = -deviance / (2 * np.log(np.where(coef > 0, share, 1 - share)))
        total = np.where(finite, if_finite, if_infinite)
        hits = total * np.where(finite, share, coef > 0)
        return cls(hits, total, special.logit(share) - np.where(finite, coef, 0.0), is_normal)

    def __len__(self) -> int:
        return len(self.total)

    def loglik(self, b: Floats) -> Floats:
        """It is 0 at each study's supremum."""
        odds, misses = b + self.offset, self.total - self.hits
        parabola = -self.total * odds**2 / 8
        if self.is_normal.all():
            return parabola
        top = special.xlogy(self.hits, self.hits / self.total)
        top += special.xlogy(misses, misses / self.total)
        binomial = self.hits * odds - self.total * np.logaddexp(0, odds) - top
        return np.where(self.is_normal, parabola, binomial)

    def slopes(self, b: Floats) -> tuple[Floats, Floats]:
        odds = b + self.offset
        share = np.where(self.is_normal, 0.5 + odds / 4, special.expit(odds))
        variance = np.where(self.is_normal, 0.25, share * (1 - share))
        return self.hits - self.total * share, self.total * variance

    def confidence(self, b: Floats) -> Floats:
        """Return the confidence that the log ratio is below `b`, from the likelihood's root.

        Without an event on one side it is the mid-p-value.
        """
        loglik = np.minimum(self.loglik(b), 0.0)
        regular = special.ndtr(-np.sign(self.slopes(b)[0]) * np.sqrt(-2 * loglik))
        tail = np.exp(loglik) / 2
        return np.where(self.hits == 0, 1 - tail, np.where(self.hits == self.total, tail, regular))


@dataclass(frozen=True, repr=False)
class PiecewiseCurves:
    """A piecewise polynomial for each study.

    They `count_events` if they are the likelihoods of an exposure that is present or absent.
    Working likelihoods have been divided by a `dispersion`.
    """

    pieces: Sequence[interpolate.PPoly]
    count_events: bool = False
    dispersion: float = 1.0

    def __len__(self) -> int:
        return len(self.pieces)

    def loglik(self, b: Floats) -> Floats:
        return self._evaluate(b, 0)

    def slopes(self, b: Floats) -> tuple[Floats, Floats]:
        return self._evaluate(b, 1), -self._evaluate(b, 2)

    def _evaluate(self, b: Floats, order: int) -> Floats:
        b = np.broadcast_to(b, (*b.shape[:-1], len(self)))
        return np.stack([piece(b[..., k], order) for k, piece in enumerate(self.pieces)], axis=-1)

    def total(self, b: float) -> float:
        return float(self.loglik(np.array([b])).sum())

    def common_maximum(self) -> tuple[float, float]:
        """Return the log ratio, perhaps infinite, at which the sum is highest, and that sum."""
        knots = np.unique(np.concatenate([piece.x for piece in self.pieces]))
        values = self.loglik(knots[:, None]).sum(axis=1)
        best = int(np.argmax(values))
        at_ends = values[[0, -1]] > values[best] - 1e-9
        if at_ends.any():
            return (np.nan if at_ends.all() else -np.inf if at_ends[0] else np.inf), values[best]
        low, high = knots[[best - 1, best + 1]]
        slope = [float(self.slopes(np.array([b]))[0].sum()) for b in (low, high)]
        top = float(knots[best])
        if slope[0] > 0 > slope[1]:
            top = optimize.brentq(lambda b: self.slopes(np.array([b]))[0].sum(), low, high)
        return top, self.total(top)


def parabola(coef: float, se: float) -> interpolate.PPoly:
    """The curve of a normal estimate."""
    knots = coef + se * np.array([-1.0, 0.0, 1.0])
    return interpolate.PPoly(np.array([[-0.5 / se**2] * 2, [1 / se, 0], [-0.5, 0]]), knots)


def levelled_off(coef: Floats, loglik: Floats) -> tuple[Floats, Floats]:
    """Carry on a table that rises to its last row, until it is level at its supremum of 0.

    Under separation, the log-likelihood that is still missing shrinks exponentially.
    """
    if not loglik[-2] < loglik[-1] < -_LEVEL:
        return coef, loglik
    rate = np.log(loglik[-2] / loglik[-1]) / (coef[-1] - coef[-2])
    decay = np.arange(0.25, np.log(-loglik[-1] / _LEVEL) + 0.25, 0.25)
    return np.r_[coef, coef[-1] + decay / rate], np.r_[loglik, loglik[-1] * np.exp(-decay)]


def through(coef: Floats, loglik: Floats) -> interpolate.PPoly:
    """A spline through a table. Beyond it the curve falls in a straight line, or stays level."""
    spline = interpolate.CubicSpline(coef, loglik)
    curve = interpolate.PPoly(spline.c, spline.x)
    left, right = max(spline(coef[0], 1), 0.0), min(spline(coef[-1], 1), 0.0)
    curve.extend(np.array([[0], [0], [left], [loglik[0] - left]]), coef[:1] - 1)
    curve.extend(np.array([[0], [0], [right], [loglik[-1]]]), coef[-1:] + 1)
    return curve
