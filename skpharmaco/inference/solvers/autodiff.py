"""Forward-mode automatic differentiation: values with their first and second derivatives.

A likelihood is then written once, as its formula, and the gradient and Hessian follow.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from scipy import special

_Key = TypeVar("_Key")
_Pair = tuple[str, str]


@dataclass(frozen=True, repr=False)
class Differentiable:
    """An array, and its derivatives in named variables. One that is absent is zero.

    `second` holds each pair of names once, in alphabetical order. All arrays broadcast.
    """

    value: Any
    first: dict[str, Any] = field(default_factory=dict)
    second: dict[_Pair, Any] = field(default_factory=dict)

    __array_ufunc__ = None  # Makes ``array * self`` call our __rmul__.

    @classmethod
    def variable(cls, name: str, value: Any) -> Differentiable:
        return cls(value, {name: 1.0})

    def __add__(self, other: Any) -> Differentiable:
        if not isinstance(other, Differentiable):
            return Differentiable(self.value + other, self.first, self.second)
        return Differentiable(
            self.value + other.value,
            _total([*self.first.items(), *other.first.items()]),
            _total([*self.second.items(), *other.second.items()]),
        )

    def __mul__(self, other: Any) -> Differentiable:
        if not isinstance(other, Differentiable):
            return self._linear(self.value * other, other)
        own = self._linear(self.value * other.value, other.value)
        return own + other._linear(0.0, self.value) + _cross(self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Differentiable:
        return self * -1.0

    def __sub__(self, other: Any) -> Differentiable:
        return self + -other

    def __rsub__(self, other: Any) -> Differentiable:
        return -self + other

    def chain(self, value: Any, slope: Any, curvature: Any) -> Differentiable:
        """Return f(self), given f, f' and f'' at `self.value`."""
        names = sorted(self.first)
        bent = {name: curvature * self.first[name] for name in names}
        second = {(a, b): bent[a] * self.first[b] for a in names for b in names if a <= b}
        return self._linear(value, slope) + Differentiable(0.0, {}, second)

    def _linear(self, value: Any, slope: Any) -> Differentiable:
        first = {name: slope * each for name, each in self.first.items()}
        return Differentiable(
            value, first, {pair: slope * each for pair, each in self.second.items()}
        )


def exp(x: Differentiable) -> Differentiable:
    value = np.exp(x.value)
    return x.chain(value, value, value)


def log(x: Differentiable) -> Differentiable:
    slope = 1 / x.value
    return x.chain(np.log(x.value), slope, -slope * slope)


def reciprocal(x: Differentiable) -> Differentiable:
    value = 1 / x.value
    return x.chain(value, -value * value, 2 * value * value * value)


def expit(x: Differentiable) -> Differentiable:
    value, rest = special.expit(x.value), special.expit(-x.value)
    return x.chain(value, value * rest, value * rest * (rest - value))


def log_expit(x: Differentiable) -> Differentiable:
    rest = special.expit(-x.value)
    return x.chain(special.log_expit(x.value), rest, -rest * special.expit(x.value))


def log_gamma(x: Differentiable) -> Differentiable:
    return x.chain(special.gammaln(x.value), special.psi(x.value), special.zeta(2, x.value))


def normal_cdf(x: Differentiable) -> Differentiable:
    density = np.exp(-x.value * x.value / 2) / np.sqrt(2 * np.pi)
    return x.chain(special.ndtr(x.value), density, -x.value * density)


def exponential_tail(log_x: Differentiable) -> Differentiable:
    """Return exp(-x)."""
    x = np.exp(np.minimum(log_x.value, 100))
    value = np.exp(-x)
    return log_x.chain(value, -x * value, (x - 1) * x * value)


def gamma_cdf(log_shape: Differentiable, log_x: Differentiable) -> Differentiable:
    """Return the regularised incomplete gamma function P(shape, x).

    Its derivatives in the shape alone have no closed form. They are five-point differences,
    good to about 1e-9.
    """
    shape, x = np.exp(log_shape.value), np.exp(np.minimum(log_x.value, 100))
    value = special.gammainc(shape, x)
    if not (log_shape.first or log_x.first):
        return Differentiable(value)
    step = 0.01 / np.sqrt(np.maximum(shape, 1))
    far_down, down, up, far_up = (
        special.gammainc(shape * np.exp(k * step), x) - value for k in (-2, -1, 1, 2)
    )
    by_shape = log_shape.chain(
        value,
        (8 * (up - down) - (far_up - far_down)) / (12 * step),
        (16 * (up + down) - (far_up + far_down)) / (12 * step * step),
    )
    slope = np.exp(shape * log_x.value - x - special.gammaln(shape))
    mixed = slope * shape * (log_x.value - special.psi(shape))
    return (
        by_shape + log_x.chain(0.0, slope, slope * (shape - x)) + mixed * _cross(log_shape, log_x)
    )


def where(condition: Any, chosen: Differentiable, otherwise: Differentiable) -> Differentiable:
    """Pick by row between two finite values."""
    return chosen * condition + otherwise * ~condition if np.any(condition) else otherwise


def _cross(x: Differentiable, y: Differentiable) -> Differentiable:
    """The part of the second derivative of x * y in which each is differentiated once."""
    products = (
        ((min(a, b), max(a, b)), 2 * of_x * of_y if a == b else of_x * of_y)
        for a, of_x in x.first.items()
        for b, of_y in y.first.items()
    )
    return Differentiable(0.0, {}, _total(products))


def _total(parts: Iterable[tuple[_Key, Any]]) -> dict[_Key, Any]:
    total: dict[_Key, Any] = {}
    for key, part in parts:
        total[key] = total[key] + part if key in total else part
    return total
