"""The likelihood of ordinary logistic regression."""

import numpy as np
from scipy import sparse

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.likelihoods.terms import column_scales, weighted_gram
from skpharmaco.inference.solvers.newton import Evaluation


class Logistic:
    """Row i of `matrix` (n, p) has ``events[i]`` among ``trials[i]``, and log odds x_i'b + offset.

    There is no intercept unless `matrix` has a column of ones.
    """

    def __init__(
        self,
        matrix: Floats | sparse.csr_array,
        events: Floats | Ints | Mask,
        trials: Floats | Ints | float = 1.0,
        offset: Floats | float = 0.0,
    ) -> None:
        self._matrix, self._events, self._trials, self._offset = matrix, events, trials, offset
        self.scale = column_scales(matrix)

    def __call__(self, coef: Floats) -> Evaluation:
        loglik, residual, variance = self._rows(coef)
        return Evaluation(loglik, self._matrix.T @ residual, weighted_gram(self._matrix, variance))

    def loglik(self, coef: Floats) -> float:
        return self._rows(coef)[0]

    def scores(self, coef: Floats, projection: Floats) -> Floats:
        """Return each row's gradient times `projection` (p, k), as (n, k)."""
        return self._rows(coef)[1][:, None] * (self._matrix @ projection)

    def _rows(self, coef: Floats) -> tuple[float, Floats, Floats]:
        return bernoulli(self._matrix @ coef + self._offset, self._events, self._trials)


def bernoulli(
    log_odds: Floats, events: Floats | Ints | Mask, trials: Floats | Ints | float = 1.0
) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, and each row's residual and variance, from one exponential."""
    positive = np.maximum(log_odds, 0)
    odds = np.exp(-np.abs(log_odds))  # Of the less likely outcome, so that it cannot overflow.
    likelier = 1 / (1 + odds)
    risk = np.where(log_odds > 0, likelier, odds * likelier)
    loglik = np.sum(events * log_odds - trials * (positive + np.log1p(odds)))
    return float(loglik), events - trials * risk, trials * odds * likelier**2
