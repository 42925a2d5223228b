"""The Poisson likelihood given each stratum's total: a multinomial over the stratum's rows."""

import numpy as np
from scipy import sparse

from skpharmaco.inference.newton import Evaluation, Floats
from skpharmaco.inference.terms import Terms, weighted_gram
from skpharmaco.timeline.keys import Ints

_SAFE_SPREAD = 300.0  # exp() of a difference up to this neither overflows nor vanishes.


class ConditionalPoisson:
    """With n_s events in stratum s, and x_j the terms of row j,

        loglik = sum_j outcome_j x_j'b - sum_s n_s log sum_{j in s} exp(offset_j + x_j'b).

    When exp(offset) counts a row's days, this is the likelihood of the events' days, however
    the days are grouped into rows. With one event a stratum, it is conditional logistic
    regression, up to the constant ``outcome @ offset``.

    Stratum s is the rows ``bounds[s]:bounds[s + 1]``, and is never empty.
    """

    def __init__(self, terms: Terms, bounds: Ints, outcome: Ints, offset: Floats) -> None:
        self.scale = terms.scale
        self._matrix = terms.matrix
        self._shape = (len(bounds) - 1, terms.matrix.shape[0])
        largest = _stratum_maxima(offset, bounds)
        weight = offset - np.repeat(largest, np.diff(bounds))
        self._time = sparse.csr_array(
            (np.exp(weight, out=weight), terms.pattern.copy(), bounds.copy()), shape=self._shape
        )
        self._time.sum_duplicates()
        rows = np.flatnonzero(outcome)
        cells = (np.searchsorted(bounds, rows, side="right") - 1, terms.pattern[rows])
        self._events = sparse.csr_array((outcome[rows].astype(float), cells), shape=self._shape)
        self._totals = self._events.sum(axis=1)
        self._observed = self._events.sum(axis=0)
        self._constant = float(self._totals @ largest)

    @property
    def informative(self) -> np.ndarray:
        """Mark the strata that have an event, and more than one distinct row."""
        time = self._time
        if self._shape[1] < time.nnz or 0 in self._matrix.shape:
            return (self._totals > 0) & (np.diff(time.indptr) > 1)
        # Rows may not have been pooled, so look at their values.
        first = np.repeat(time.indices[time.indptr[:-1]], np.diff(time.indptr))
        change = abs(self._matrix[time.indices] - self._matrix[first]).sum(axis=1)
        return (self._totals > 0) & (_stratum_maxima(change, time.indptr) > 0)

    def __call__(self, coef: Floats) -> Evaluation:
        loglik, share = self._shares(coef)
        expected = share.T @ self._totals
        information = weighted_gram(self._matrix, expected)
        information -= weighted_gram(share @ self._matrix, self._totals)
        return Evaluation(loglik, self._matrix.T @ (self._observed - expected), information)

    def loglik(self, coef: Floats) -> float:
        return self._shares(coef)[0]

    def scores(self, coef: Floats, projection: Floats) -> Floats:
        """Return each stratum's gradient times `projection` (p, k), as (n_strata, k)."""
        projected = self._matrix @ projection
        _, share = self._shares(coef)
        return self._events @ projected - self._totals[:, None] * (share @ projected)

    def _shares(self, coef: Floats) -> tuple[float, sparse.csr_array]:
        """The log-likelihood, and each pattern's probability within each stratum."""
        time, sizes = self._time, np.diff(self._time.indptr)
        predictor = self._matrix @ coef
        if np.abs(predictor).max(initial=0.0) < _SAFE_SPREAD:
            shift: Floats = np.zeros(len(sizes))
            rate = np.exp(predictor)[time.indices]
            rate *= time.data
        else:
            with np.errstate(divide="ignore"):
                log_rate = predictor[time.indices] + np.log(time.data)
            shift = _stratum_maxima(log_rate, time.indptr)
            rate = np.exp(log_rate - np.repeat(shift, sizes))
        total = np.add.reduceat(rate, time.indptr[:-1]) if len(sizes) else shift
        rate /= np.repeat(total, sizes)
        loglik = self._observed @ predictor - self._totals @ (np.log(total) + shift)
        share = sparse.csr_array((rate, time.indices, time.indptr), shape=self._shape)
        return float(loglik - self._constant), share


def _stratum_maxima(values: Floats, bounds: Ints) -> Floats:
    return np.maximum.reduceat(values, bounds[:-1]) if len(values) else values
