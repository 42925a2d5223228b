"""Lasso and ridge penalties on some terms of a log-likelihood."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from skpharmaco.array_types import Floats, Mask
from skpharmaco.inference.solvers.newton import Evaluation, Objective
from skpharmaco.inference.solvers.wide import WideObjective

_DAMPING = 0.1


@dataclass(frozen=True, repr=False)
class Penalized:
    """``loglik - sum(l1 * |b|) - sum(l2 * b**2) / 2``, with weights (p,) for the terms.

    At a lasso term's zero the gradient is the slope in the direction that rises, or 0 if neither
    does; `maximize` needs `kinks` to stop there. If the likelihood `is_wide`, it takes `among`,
    and is spared the information between such terms and the others.
    """

    likelihood: Objective
    l1: Floats
    l2: Floats
    is_wide: bool = False

    @property
    def kinks(self) -> Mask:
        return self.l1 > 0

    @property
    def terms(self) -> Mask:
        return (self.l1 > 0) | (self.l2 > 0)

    def cost(self, coef: Floats) -> float:
        return float(self.l1 @ np.abs(coef) + self.l2 @ coef**2 / 2)

    def __call__(self, coef: Floats) -> Evaluation:
        if self.is_wide and (at_rest := self.kinks & (coef == 0)).any():
            return self.applied(cast(Any, self.likelihood)(coef, among=~at_rest), coef)
        return self.applied(self.likelihood(coef), coef)

    def slope(self, coef: Floats) -> Evaluation:
        return self.applied(cast(WideObjective, self.likelihood).slope(coef), coef)

    def applied(self, value: Evaluation, coef: Floats) -> Evaluation:
        """Subtract the penalty from the likelihood's `value` at `coef`."""
        gradient = value.gradient - self.l2 * coef
        at_zero = np.sign(gradient) * np.minimum(np.abs(gradient), self.l1)
        gradient = gradient - np.where(coef == 0, at_zero, np.sign(coef) * self.l1)
        information: Floats
        if value.information.ndim == 1:
            information = value.information + self.l2
        else:
            # A lasso's terms may be collinear. This keeps steps finite, and is 0 at the maximum.
            damping = _DAMPING * min(np.abs(gradient[self.kinks]).max(initial=0.0), 1.0)
            information = value.information if self.is_wide else value.information.copy()
            information[np.diag_indices(len(coef))] += self.l2 + damping * self.kinks
        return Evaluation(value.loglik - self.cost(coef), gradient, information)


def unpenalized(objective: Objective) -> Objective:
    """Return the likelihood under any penalties."""
    return unpenalized(objective.likelihood) if isinstance(objective, Penalized) else objective
