"""Studies whose true log ratios are Normal(mean, sd**2), fitted from their likelihood curves.

Calibration fits it to negative controls, and pooling to sites.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from skpharmaco.array_types import Floats
from skpharmaco.inference.meta.likelihood_curves import Curves

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_LOG_WEIGHTS = np.log(_WEIGHTS / np.sqrt(2 * np.pi)) + _NODES**2 / 2
_LARGEST_STEP, _MOST_STEPS = 1.5, 60
MEAN_STEP = 0.5
_MEAN_NODES = np.arange(-6, 6.1, MEAN_STEP)  # In standard errors.


@dataclass(frozen=True, repr=False)
class Marginal:
    """Each study's log-likelihood for the mean, its slope, and its weight in the mean."""

    loglik: Floats
    score: Floats
    weight: Floats


@dataclass(frozen=True, repr=False)
class RandomEffects:
    """`start` is a finite guess at the mean."""

    curves: Curves
    start: float

    def marginal(self, mean: Floats, sd: Floats) -> Marginal:
        """Integrate over each study's own ratio by adaptive Gauss-Hermite quadrature.

        `mean` and `sd` broadcast together; the studies are added as a last axis.
        """
        mean, sd = (np.asarray(x)[..., None] for x in np.broadcast_arrays(mean, sd))
        mode = np.zeros((*mean.shape[:-1], len(self.curves)))  # In units of `sd`, from the mean.
        for _ in range(_MOST_STEPS):
            slope, curvature = self.curves.slopes(mean + sd * mode)
            precision = 1 + sd**2 * np.maximum(curvature, 0)
            step = (sd * slope - mode) / precision
            mode += step / np.maximum(np.abs(sd * step) / _LARGEST_STEP, 1)
            if np.abs(step * np.sqrt(precision)).max(initial=0) < 1e-3:
                break
        x = mode + np.multiply.outer(_NODES, precision**-0.5)
        terms = self.curves.loglik(mean + sd * x) - x**2 / 2
        terms += _LOG_WEIGHTS.reshape(-1, *[1] * mode.ndim)
        highest = terms.max(axis=0)
        share = np.exp(terms - highest)
        total = share.sum(axis=0)
        # Two exact forms of the score; each is the accurate one on its own side.
        with np.errstate(divide="ignore", invalid="ignore"):
            if_wide = (share * x).sum(axis=0) / total / sd
        if_narrow = (share * self.curves.slopes(mean + sd * x)[0]).sum(axis=0) / total
        return Marginal(
            loglik=highest + np.log(total) - np.log(precision) / 2,
            score=np.where(precision > 2, if_wide, if_narrow),
            weight=np.maximum(curvature, 0) / precision,
        )

    def best_mean(self, sd: Floats) -> tuple[Floats, Marginal]:
        """Return the most likely mean for each `sd`, and the studies' terms there."""
        mean = np.full(np.shape(sd), self.start)
        for _ in range(_MOST_STEPS):
            at = self.marginal(mean, sd)
            precision = at.weight.sum(axis=-1) + 1e-12
            step = at.score.sum(axis=-1) / precision
            if np.abs(step * np.sqrt(precision)).max() < 1e-4:
                return mean + step, at
            mean = mean + np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
        return mean, at

    def over_means(self, sd: Floats) -> tuple[Floats, Floats]:
        """Return, for each `sd`, evenly spaced means, and the log-likelihood times their step."""
        centre, at = self.best_mean(sd)
        se = (at.weight.sum(axis=-1, keepdims=True) + 1e-12) ** -0.5
        means = centre[..., None] + se * _MEAN_NODES
        loglik = self.marginal(means, np.asarray(sd)[..., None]).loglik.sum(axis=-1)
        return means, loglik + np.log(se * MEAN_STEP)

    def best_sd(self, candidates: Floats, *, restricted: bool) -> float:
        """Maximise the likelihood, or the `restricted` one, in which the mean is integrated out.

        It can have several peaks, so the best of the rising `candidates` is refined.
        """

        def loglik(sd: Floats) -> Floats:
            if restricted:
                return special.logsumexp(self.over_means(sd)[1], axis=-1)
            return self.best_mean(sd)[1].loglik.sum(axis=-1)

        sds = np.r_[0.0, candidates]
        values = loglik(sds)
        if (best := int(np.argmax(values))) == 0:
            return 0.0
        found = optimize.minimize_scalar(
            lambda sd: -float(loglik(np.array(sd))),
            bounds=(sds[best - 1], sds[min(best + 1, len(sds) - 1)]),
            options={"xatol": 1e-7 * sds[best]},
        )
        return float(found.x)
