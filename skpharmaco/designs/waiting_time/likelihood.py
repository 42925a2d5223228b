"""Distributions of the gap T between renewals, and the waiting times that they give rise to.

In every family `location` is the log of a time scale, so a larger one means longer gaps.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.inference.solvers import autodiff
from skpharmaco.inference.solvers.autodiff import Differentiable

Predictors = Mapping[str, Differentiable]

LOGIT_BOUNDS = (-12.0, 12.0)


class Gaps(ABC):
    """`shapes` are values to start from, and `shape_bounds` keep a fit from degenerating."""

    shapes: ClassVar[tuple[float, ...]]
    shape_bounds: ClassVar[tuple[float, float]]

    @abstractmethod
    def survival(self, at: Predictors, log_time: Floats) -> Differentiable:
        """Return P(T > t)."""

    @abstractmethod
    def mean(self, at: Predictors) -> Differentiable:
        """Return E T."""

    @abstractmethod
    def restricted_mean(self, at: Predictors, window: Floats) -> Differentiable:
        """Return E min(T, window), which is the integral of `survival` over the window."""

    @abstractmethod
    def quantile(self, at: Predictors, share: float) -> Floats:
        """Return the time that `share` of the gaps do not exceed."""


class Lognormal(Gaps):
    """log T is normal, with mean `location` and standard deviation exp(`shape`)."""

    shapes = (-0.5, -1.5, 0.3)
    shape_bounds = (-4.6, 2.0)

    def survival(self, at: Predictors, log_time: Floats) -> Differentiable:
        return autodiff.normal_cdf((at["location"] - log_time) * autodiff.exp(-at["shape"]))

    def mean(self, at: Predictors) -> Differentiable:
        return autodiff.exp(at["location"] + 0.5 * autodiff.exp(2 * at["shape"]))

    def restricted_mean(self, at: Predictors, window: Floats) -> Differentiable:
        z = (at["location"] - np.log(window)) * autodiff.exp(-at["shape"])
        short = autodiff.normal_cdf(-z - autodiff.exp(at["shape"]))
        return window * autodiff.normal_cdf(z) + self.mean(at) * short

    def quantile(self, at: Predictors, share: float) -> Floats:
        return np.exp(at["location"].value + np.exp(at["shape"].value) * special.ndtri(share))


class Weibull(Gaps):
    """P(T > t) = exp(-(t / exp(`location`)) ** exp(`shape`))."""

    shapes = (0.7, 1.6, -0.2)
    shape_bounds = (-2.0, 4.6)

    def survival(self, at: Predictors, log_time: Floats) -> Differentiable:
        return autodiff.exponential_tail((log_time - at["location"]) * autodiff.exp(at["shape"]))

    def mean(self, at: Predictors) -> Differentiable:
        return autodiff.exp(at["location"] + autodiff.log_gamma(1 + autodiff.exp(-at["shape"])))

    def restricted_mean(self, at: Predictors, window: Floats) -> Differentiable:
        log_hazard = (np.log(window) - at["location"]) * autodiff.exp(at["shape"])
        # Where the hazard would underflow, every gap outlasts the window.
        return autodiff.where(
            log_hazard.value < -600,
            Differentiable(window),
            self.mean(at) * autodiff.gamma_cdf(-at["shape"], log_hazard),
        )

    def quantile(self, at: Predictors, share: float) -> Floats:
        return np.exp(at["location"].value) * (-np.log1p(-share)) ** np.exp(-at["shape"].value)


class Gamma(Gaps):
    """T is gamma, with mean exp(`location`) and shape exp(`shape`)."""

    shapes = (1.0, 3.0, -0.3)
    shape_bounds = (-4.0, 9.2)

    def survival(self, at: Predictors, log_time: Floats) -> Differentiable:
        return 1 - autodiff.gamma_cdf(at["shape"], at["shape"] - at["location"] + log_time)

    def mean(self, at: Predictors) -> Differentiable:
        return autodiff.exp(at["location"])

    def restricted_mean(self, at: Predictors, window: Floats) -> Differentiable:
        # E(T; T < window) = mean * P(k + 1, x), and P(k + 1, x) = P(k, x) - x^k e^-x / k!.
        k, log_x = autodiff.exp(at["shape"]), at["shape"] - at["location"] + np.log(window)
        short = autodiff.gamma_cdf(at["shape"], log_x)
        last_term = autodiff.exp(k * log_x - autodiff.exp(log_x) - autodiff.log_gamma(k + 1))
        return window * (1 - short) + self.mean(at) * (short - last_term)

    def quantile(self, at: Predictors, share: float) -> Floats:
        k = np.exp(at["shape"].value)
        return np.exp(at["location"].value) * special.gammaincinv(k, share) / k


class Exponential(Gaps):
    """T is exponential, with mean exp(`location`). It has no shape."""

    shapes = ()
    shape_bounds = (-np.inf, np.inf)

    def survival(self, at: Predictors, log_time: Floats) -> Differentiable:
        return autodiff.exponential_tail(log_time - at["location"])

    def mean(self, at: Predictors) -> Differentiable:
        return autodiff.exp(at["location"])

    def restricted_mean(self, at: Predictors, window: Floats) -> Differentiable:
        return self.mean(at) * (1 - self.survival(at, np.log(window)))

    def quantile(self, at: Predictors, share: float) -> Floats:
        return -np.log1p(-share) * np.exp(at["location"].value)


FAMILIES = {
    "lognormal": Lognormal(),
    "weibull": Weibull(),
    "gamma": Gamma(),
    "exponential": Exponential(),
}


@dataclass(frozen=True)
class WaitingTimes:
    """A share p = expit(`prevalence`) of the persons renew, and the others are uniform:

        density(t) = p S(t) / M + (1 - p) / window.

    M is the integral of S over the window if `normalize`, and otherwise the mean gap.
    """

    gaps: Gaps
    normalize: bool

    def components(
        self, at: Predictors, time: Any, window: Any
    ) -> tuple[Differentiable, Differentiable, Differentiable]:
        """Return S(t), p / M and (1 - p) / window."""
        mass = self.gaps.restricted_mean(at, window) if self.normalize else self.gaps.mean(at)
        return (
            self.gaps.survival(at, np.log(time)),
            autodiff.expit(at["prevalence"]) * autodiff.reciprocal(mass),
            autodiff.expit(-at["prevalence"]) * (1 / window),
        )

    def by_exposure(
        self, at: Predictors, time: Any, window: Any
    ) -> tuple[Differentiable, Differentiable]:
        """Split the density into the persons whose last gap still runs at t, and the others."""
        survival, renewing, uniform = self.components(at, time, window)
        return survival * (renewing + uniform), (1 - survival) * uniform

    def log_density(self, at: Predictors, time: Any, window: Any) -> Differentiable:
        survival, renewing, uniform = self.components(at, time, window)
        return autodiff.log(survival * renewing + uniform)

    def bounds(self, window: float) -> dict[str, tuple[float, float]]:
        """Return the range beyond which each parameter is as good as infinite."""
        location = (np.log(0.01), np.log(100 * window))
        return {"prevalence": LOGIT_BOUNDS, "location": location, "shape": self.gaps.shape_bounds}

    def starts(self, time: Floats, window: Floats) -> list[dict[str, float]]:
        """Return the best point of a coarse grid for each starting shape, the best first."""
        longest = float(window.max())
        count, edges = np.histogram(np.sqrt(time), bins=40)
        middle = np.histogram(np.sqrt(time), edges, weights=time)[0][count > 0] / count[count > 0]
        axes = {
            "shape": np.array(self.gaps.shapes or [0.0]),
            "prevalence": np.array([-1.5, 0.0, 1.2, 2.5]),
            "location": np.linspace(0, np.log(0.7 * longest + 1), 20),
        }
        grid = np.meshgrid(*axes.values(), middle, indexing="ij", sparse=True)
        at = {name: Differentiable(values) for name, values in zip(axes, grid, strict=False)}
        loglik = self.log_density(at, grid[-1], longest).value @ count[count > 0]
        best = [np.unravel_index(each.argmax(), each.shape) for each in loglik]
        return [
            {name: float(axes[name][k]) for name, k in zip(axes, (row, *best[row]), strict=True)}
            for row in np.argsort(-loglik.max(axis=(1, 2))).tolist()
        ]
