"""Newton steps for models with hundreds of terms, whose information is too dear to recompute."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from skpharmaco.array_types import Floats, Mask
from skpharmaco.inference.solvers.newton import Evaluation, Solver, information_solver

MANY_TERMS = 128
_TINY = 1e-200


@runtime_checkable
class WideObjective(Protocol):
    def __call__(self, coef: Floats) -> Evaluation: ...

    def slope(self, coef: Floats) -> Evaluation:
        """Evaluate cheaply: in place of the information, a vector that grows with its diagonal."""


class ReusedInformation:
    """An objective with the exact value and gradient, and the `information` of another `point`.

    That is rescaled by how each term's own curvature has changed, so one factorisation serves
    many steps. They converge to the same maximum as Newton's, but only linearly.
    """

    def __init__(self, objective: WideObjective, point: Floats, information: Floats) -> None:
        self._objective, self._information = objective, information
        self._size = objective.slope(point).information
        self._factored: tuple[Mask, Solver] | None = None

    def __call__(self, coef: Floats) -> Evaluation:
        value = self._objective.slope(coef)
        return _Reusing(value.loglik, value.gradient, value.information, self)

    def step(self, value: Evaluation, moving: Mask) -> Floats:
        factored = self._factored
        if factored is None or not np.array_equal(factored[0], moving):
            solver = information_solver(self._information[moving][:, moving])
            self._factored = factored = moving.copy(), solver
        root = np.sqrt((value.information[moving] + _TINY) / (self._size[moving] + _TINY))
        return factored[1](value.gradient[moving] / root) / root


@dataclass(frozen=True)
class _Reusing(Evaluation):
    source: ReusedInformation

    def newton_step(self, moving: Mask) -> Floats:
        return self.source.step(self, moving)
