"""Profile-likelihood intervals and likelihood-ratio tests."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from scipy import optimize, special

from skpharmaco.array_types import Floats, Mask
from skpharmaco.inference.solvers.newton import Objective, maximize
from skpharmaco.inference.solvers.penalty import Penalized

_MAX_DOUBLINGS = 12
_SECANT_STEPS = 7
_FLAT_DEVIANCE = 1e-5
_NEARLY_THERE = 1e-6  # What a Newton step gains from here is known to about 1e-9.
_LARGEST_DRIFT = 2.0  # In a linear predictor; a straight line is no guide beyond.

Deviance = Callable[[float], float]


class _RefitFailedError(ArithmeticError):
    """A fit with one parameter held still did not converge."""


@dataclass(frozen=True, repr=False)
class Profile:
    """The likelihood around a fit, with one parameter held and the other `free` ones refitted.

    `loglik` is the supremum, and `start` a finite point near it. `scale` and the bounds are
    those of `maximize`. If `start` is the one maximum of a concave likelihood, the `inverse` of
    the information there makes the refits quick. `kinks` mark the terms with a lasso penalty. A
    `shortcut` gives a parameter's deviance sooner, or NaN where it cannot.
    """

    objective: Objective
    loglik: float
    start: Floats
    free: Mask
    scale: Floats
    lower: Floats | float = -np.inf
    upper: Floats | float = np.inf
    inverse: Floats | None = field(default=None, kw_only=True)
    kinks: Mask | None = field(default=None, kw_only=True)
    shortcut: "Callable[[Profile, int], Deviance] | None" = field(default=None, kw_only=True)

    def deviance(self, index: int, value: float) -> float:
        """Twice the log-likelihood lost by holding one parameter at `value`; NaN on failure."""
        return self._own_curve(index)(value)

    def curve(self, index: int) -> Deviance:
        """Return one parameter's `deviance`, for several calls: a shortcut learns from each."""
        is_own = type(self).deviance is Profile.deviance
        return self._own_curve(index) if is_own else partial(self.deviance, index)

    def _own_curve(self, index: int) -> Deviance:
        if self.shortcut is None:
            return partial(self._refitted, index)
        quick = self.shortcut(self, index)
        return lambda value: self._refitted(index, value) if np.isnan(d := quick(value)) else d

    def _refitted(self, index: int, value: float) -> float:
        start, free = self.held(self.start, index, value)
        refit = maximize(
            self.objective,
            start,
            free=free,
            scale=self.scale,
            lower=self.lower,
            upper=self.upper,
            foresee=0.0 if self.inverse is None else _NEARLY_THERE,
            kinks=self.kinks,
        )
        return max(2 * (self.loglik - refit.value.loglik), 0.0) if refit.converged else np.nan

    def held(self, point: Floats, index: int, value: float) -> tuple[Floats, Mask]:
        """Return a start near `point` for the refit, and the parameters that it may move."""
        start, free = point.copy(), self.free.copy()
        if self.inverse is not None and self.inverse[index, index] > 0:
            drift = self.inverse[index] / self.inverse[index, index] * (value - start[index])
            drift[index] = 0.0
            start += drift * (np.abs(drift * self.scale).max() < _LARGEST_DRIFT)
        if self.kinks is not None:
            start[self.kinks & (start * point < 0)] = 0.0
        start[index], free[index] = value, False
        return start, free

    def dispersion(self, index: int) -> float:
        """Return what the deviance of a working likelihood was divided by, to suit its variance."""
        return 1.0

    def is_flat(self, index: int) -> bool:
        """Return whether holding the parameter at zero loses nothing."""
        return self.deviance(index, 0.0) < _FLAT_DEVIANCE

    def p_value(self, index: int) -> float:
        """Test that the parameter is zero."""
        if self._is_penalized(index):
            return np.nan
        return float(special.chdtrc(1, self.deviance(index, 0.0)))

    def limits(self, index: int, coef: float, se: float, alpha: float) -> tuple[float, float]:
        """Return the interval around `coef`, which may be infinite. A penalised term has none."""
        if self._is_penalized(index):
            return np.nan, np.nan
        stride = min(np.nan_to_num(se, nan=np.inf), 1 / self.scale[index])
        lower, upper = (self._limit(index, coef, side * stride, alpha) for side in (-1, 1))
        return lower, upper

    def _is_penalized(self, index: int) -> bool:
        return isinstance(self.objective, Penalized) and bool(self.objective.terms[index])

    def _limit(self, index: int, coef: float, stride: float, alpha: float) -> float:
        if np.isinf(coef) and coef * stride > 0:
            return coef
        critical, curve = -special.ndtri(alpha / 2), self.curve(index)

        @cache
        def excess(value: float) -> float:  # Nearly linear, which the root finder likes.
            deviance = curve(value)
            if np.isnan(deviance):
                raise _RefitFailedError
            return float(np.sqrt(deviance) - critical)

        try:
            is_regular = np.isfinite(coef) and (self.inverse is not None or bool(self.shortcut))
            if is_regular and not np.isnan(
                root := _secant(excess, coef, -critical, critical * stride)
            ):
                return root
            near = float(coef if np.isfinite(coef) else self.start[index])
            outside = np.isinf(coef) and excess(near) > 0
            for doubling in range(1, _MAX_DOUBLINGS):
                far = near + (-stride if outside else stride) * 2**doubling
                if (excess(far) > 0) != outside:
                    precision = (1e-5 if self.shortcut else 1e-8) * abs(stride)
                    return float(optimize.brentq(excess, near, far, xtol=precision))
                near = far
        except _RefitFailedError:
            return np.nan
        return np.nan if outside else float(np.copysign(np.inf, stride))


def _secant(rising: Callable[[float], float], start: float, at_start: float, step: float) -> float:
    """Return the root of a nearly straight line beyond `start`, or NaN if it is not so straight."""
    previous, at_previous, point = start, at_start, start + step
    for _ in range(_SECANT_STEPS):
        value = rising(point)
        slope = (value - at_previous) / (point - previous)
        if not slope * step > 0:
            break
        previous, at_previous, point = point, value, point - value / slope
        if abs(point - previous) < 1e-5 * abs(step):
            return float(point)
        if not 0 < (point - start) / step < 8:
            break
    return np.nan
