"""Quasi-Newton steps, for models whose information is too costly to compute at every point."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.solvers.newton import Evaluation, invert_information

_MEMORY = 4
_TINY = 1e-200


@runtime_checkable
class WideObjective(Protocol):
    def __call__(self, coef: Floats) -> Evaluation: ...

    def slope(self, coef: Floats) -> Evaluation:
        """Evaluate cheaply: in place of the information, a vector that grows with its diagonal."""


class KnownInverse:
    """The `inverse` of the information at one point, which is zero for the terms held there."""

    def __init__(self, inverse: Floats) -> None:
        self._known = np.flatnonzero(np.diag(inverse) > 0)
        self._block = inverse.take(self._known, axis=0).take(self._known, axis=1)

    def among(self, moving: Mask) -> _Solver:
        """Return the inverse for other `moving` terms, with no new factorisation of the whole."""
        held = self._block[~moving[self._known]]
        weights = invert_information(held[:, ~moving[self._known]]) @ held
        unknown = moving.copy()
        unknown[self._known] = False
        return _Solver(moving.copy(), self._known, self._block, held, weights, unknown)


@dataclass(frozen=True, repr=False)
class _Solver:
    """The `block` of the `known` terms, less ``held.T @ weights``; the `unknown` go one by one."""

    moving: Mask
    known: Ints
    block: Floats
    held: Floats
    weights: Floats
    unknown: Mask

    def __call__(self, gradient: Floats, diagonal: Floats) -> Floats:
        step, own = gradient * self.unknown / (diagonal + _TINY), gradient[self.known]
        step[self.known] = self.block @ own - (self.weights @ own) @ self.held
        return step


class QuickSteps:
    """An objective with the exact value and gradient, whose Newton steps need no information.

    They come from a known `inverse`, which the latest changes in the gradient correct (L-BFGS).
    If `size` is the diagonal of `slope` at the inverse's point, each term's own change in it is
    allowed for instead, as suits many terms that diverge at once.
    """

    def __init__(
        self, objective: WideObjective, inverse: KnownInverse, size: Floats | None = None
    ) -> None:
        self._objective, self._inverse, self._size = objective, inverse, size
        self._solver: _Solver | None = None
        self._latest: _Slope | None = None
        self._changes: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)

    def __call__(self, coef: Floats) -> Evaluation:
        value = self._objective.slope(coef)
        return _Slope(value.loglik, value.gradient, value.information, coef, self)

    def step(self, value: _Slope, moving: Mask) -> Floats:
        if self._solver is None or (self._solver.moving != moving).any():
            self._solver = self._inverse.among(moving)
        if self._size is None:
            self._learn(value, moving)
        rest, shares = value.gradient * moving, []
        for moved, fall, product in reversed(self._changes):
            shares.append(moved @ rest / product)
            rest -= shares[-1] * fall
        growth = 1.0 if self._size is None else (value.information + _TINY) / (self._size + _TINY)
        root = np.sqrt(growth)
        step = self._solver(rest * moving / root, value.information * root**-2) / root * moving
        for moved, fall, product in self._changes:
            step += (shares.pop() - fall @ step / product) * moved
        if not (step := step[moving]) @ value.gradient[moving] > 0:  # Rounding, if collinear.
            return (value.gradient / (value.information + _TINY))[moving]
        return step

    def _learn(self, value: _Slope, moving: Mask) -> None:
        before, self._latest = self._latest, value
        if before is None or (moved := value.coef - before.coef)[~moving].any():
            return
        fall = (before.gradient - value.gradient) * moving
        if (product := float(moved @ fall)) > 0:
            self._changes.append((moved, fall, product))


@dataclass(frozen=True, repr=False)
class _Slope(Evaluation):
    coef: Floats
    source: QuickSteps

    def newton_step(self, moving: Mask) -> Floats:
        return self.source.step(self, moving)
