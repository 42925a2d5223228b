"""The likelihood of ordinary logistic regression."""

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats, Ints
from skpharmaco.inference.likelihoods.terms import weighted_gram
from skpharmaco.inference.solvers.newton import Evaluation


class Logistic:
    """Row i of `matrix` (n, p) has ``events[i]`` among ``trials[i]``, and log odds x_i'b + offset.

    There is no intercept unless `matrix` has a column of ones.
    """

    def __init__(
        self,
        matrix: Floats,
        events: Floats | Ints,
        trials: Floats | Ints | float = 1.0,
        offset: Floats | float = 0.0,
    ) -> None:
        self._matrix, self._events, self._trials, self._offset = matrix, events, trials, offset
        self.scale = column_scales(matrix)

    def __call__(self, coef: Floats) -> Evaluation:
        log_odds = self._matrix @ coef + self._offset
        risk, rest = special.expit(log_odds), special.expit(-log_odds)
        return Evaluation(
            self._loglik(log_odds),
            self._matrix.T @ (self._events - self._trials * risk),
            weighted_gram(self._matrix, self._trials * risk * rest),
        )

    def loglik(self, coef: Floats) -> float:
        return self._loglik(self._matrix @ coef + self._offset)

    def scores(self, coef: Floats, projection: Floats) -> Floats:
        """Return each row's gradient times `projection` (p, k), as (n, k)."""
        risk = special.expit(self._matrix @ coef + self._offset)
        return (self._events - self._trials * risk)[:, None] * (self._matrix @ projection)

    def _loglik(self, log_odds: Floats) -> float:
        return float(np.sum(self._events * log_odds - self._trials * np.logaddexp(0, log_odds)))


def column_scales(matrix: Floats) -> Floats:
    """Return each column's largest absolute value, or 1 if it is all zero."""
    largest = np.abs(matrix).max(axis=0, initial=0.0)
    return np.where(largest > 0, largest, 1.0)
