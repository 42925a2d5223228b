"""The systematic error that negative controls reveal, with the uncertainty that they leave."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.inference.meta.likelihood_curves import CountCurves
from skpharmaco.inference.meta.random_effects import RandomEffects

SPREADS = np.geomspace(0.004, 4, 31)
_SCORES = np.linspace(-8, 8, 49)
_SCORE_WEIGHTS = special.softmax(-(_SCORES**2) / 2)
_REACH = np.sinh(np.linspace(-7, 7, 281))  # In standard deviations: dense near the centre.
_NEARLY_NORMAL = 0.3  # Up to this standard error, a parabola in z gives a study's limits.
_FARTHEST = 40.0


def spread_prior(sd: Floats) -> Floats:
    """The log density of log sd: sd has a half-Cauchy(0.5) density, over its square root.

    Simulation chose it. With more weight near 0, ten controls cover too seldom; with less,
    rare ones give needlessly wide intervals.
    """
    return 0.5 * np.log(sd) - np.log1p((sd / 0.5) ** 2)


@dataclass(frozen=True, repr=False)
class Posterior:
    """The `mass` (n_sds, n_means) of the bias's `mean` and `sd`, under a flat prior on the mean."""

    mean: Floats
    sd: Floats
    mass: Floats

    @classmethod
    def of(
        cls, model: RandomEffects, log_prior: Callable[[Floats], Floats] = spread_prior
    ) -> "Posterior":
        means, loglik = model.over_means(SPREADS)
        sd = SPREADS[:, None]
        return cls(means, sd, special.softmax(loglik + log_prior(sd)))

    def next_bias(self) -> "BiasDistribution":
        """Return the distribution of one more study's bias."""
        # Each mean stands for its step of the grid. That adds variance, which is taken off again.
        smoothing = (self.mean[:, 1:2] - self.mean[:, :1]) / 2
        by_sd = np.maximum(self.mass.sum(axis=1, keepdims=True), 1e-300)
        centre = (self.mass * self.mean).sum(axis=1, keepdims=True) / by_sd
        variance = (self.mass * (self.mean - centre) ** 2).sum(axis=1, keepdims=True) / by_sd
        shrink = np.sqrt(np.maximum(1 - smoothing**2 / np.maximum(variance, 1e-300), 0))
        kept = self.mass > 1e-12
        mean, mass = (centre + shrink * (self.mean - centre))[kept], self.mass[kept]
        sd = np.broadcast_to(np.hypot(self.sd, smoothing), kept.shape)[kept]
        middle = mass @ mean
        bias = middle + _REACH * np.sqrt(mass @ ((mean - middle) ** 2 + sd**2)) / 4
        z = (bias[:, None] - mean) / sd
        below, above = special.ndtr(z) @ mass, special.ndtr(-z) @ mass
        score = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        return BiasDistribution(bias[np.isfinite(score)], score[np.isfinite(score)])


@dataclass(frozen=True, repr=False)
class BiasDistribution:
    """A study's bias is below ``bias[j]`` with the normal probability of ``score[j]``."""

    bias: Floats
    score: Floats

    def quantile(self, score: Floats | float) -> Floats:
        return np.asarray(np.interp(score, self.score, self.bias))

    def calibrate(
        self, coef: Floats, se: Floats, deviance: Floats, skew: Floats, alpha: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the limits of each study's log ratio less its bias, and the p-value for 0."""
        width = float(self.quantile(1.0) - self.quantile(-1.0)) / 2
        # Sum over the narrower of the two distributions, on whose scale the other is smooth.
        narrow = np.isfinite(coef) & (se < width) & (np.isnan(skew) | (se < _NEARLY_NORMAL))
        z = _SCORES[:, None]
        values = coef[narrow] + se[narrow] * z * (
            1 - np.nan_to_num(skew[narrow]) * se[narrow] * z / 6
        )
        curves = CountCurves.of(*(x[~narrow] for x in (coef, se, deviance, skew)))

        def confidence(value: Floats) -> Floats:
            below = np.empty((len(_SCORES), len(coef)))
            scores = np.interp(values - value[narrow], self.bias, self.score)
            below[:, narrow] = special.ndtr(-scores)
            below[:, ~narrow] = curves.confidence(value[~narrow] + self.quantile(z))
            return _SCORE_WEIGHTS @ below

        solve = partial(_bisect, confidence, np.where(np.isfinite(coef), coef, 0.0))
        at_zero = confidence(np.zeros(len(coef)))
        return (
            np.where(coef == -np.inf, coef, solve(alpha / 2)),
            np.where(coef == np.inf, coef, solve(1 - alpha / 2)),
            np.clip(2 * np.minimum(at_zero, 1 - at_zero), 0, 1),
        )


def expected_absolute_error(mean: float, sd: float) -> float:
    if sd == 0:
        return abs(mean)
    spread = sd * np.sqrt(2 / np.pi) * np.exp(-((mean / sd) ** 2) / 2)
    return float(spread + mean * (2 * special.ndtr(mean / sd) - 1))


def _bisect(rising: Callable[[Floats], Floats], centre: Floats, target: float) -> Floats:
    """Solve for each study; the answer is infinite if it lies beyond `_FARTHEST`."""
    point, step = centre.copy(), _FARTHEST
    for _ in range(32):
        step /= 2
        point += np.where(rising(point) < target, step, -step)
    beyond = np.abs(point - centre) > _FARTHEST - 1e-3
    return np.where(beyond, np.copysign(np.inf, point - centre), point)
