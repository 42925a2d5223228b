"""The Poisson likelihood given each stratum's total: a multinomial over the stratum's rows."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy import sparse

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.likelihoods.terms import Terms, scale_rows, weighted_gram
from skpharmaco.inference.solvers.newton import Evaluation
from skpharmaco.timeline.keys import expand_ranges

SAFE_SPREAD = 200.0  # exp() of this, even squared, neither overflows nor vanishes.
_FULL = 0.4  # With this share of its cells filled, a table multiplies faster as a dense one.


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
        weight = np.repeat(largest, np.diff(bounds))
        np.exp(np.subtract(offset, weight, out=weight), out=weight)
        index = np.int32 if len(weight) < 2**31 else np.int64
        self._time = sparse.csr_array(
            (weight, terms.pattern.astype(index), bounds.astype(index)), shape=self._shape
        )
        self._time.sum_duplicates()
        is_full = self._time.nnz > _FULL * self._shape[0] * self._shape[1]
        self._quick_time = self._time.toarray() if is_full else self._time
        rows = np.flatnonzero(outcome != 0)  # numpy searches flags faster than numbers.
        cells = (np.searchsorted(bounds, rows, side="right") - 1, terms.pattern[rows])
        self._largest = largest
        self._count(sparse.csr_array((outcome[rows].astype(float), cells), shape=self._shape))

    def weighted(self, weights: Floats) -> Self:
        """Return the likelihood in which each stratum's events count this many times."""
        other = copy(self)
        other._count(sparse.csr_array(self._events * weights[:, None]))
        return other

    def _count(self, events: sparse.csr_array) -> None:
        self._events, self._totals, self._observed = events, events.sum(axis=1), events.sum(axis=0)
        self._constant = float(self._totals @ self._largest)
        self._observed_terms = self._transposed @ self._observed

    @property
    def informative(self) -> Mask:
        """Mark the strata that have an event, and more than one distinct row."""
        time = self._time
        if self._shape[1] < time.nnz or 0 in self._matrix.shape:
            return (self._totals > 0) & (np.diff(time.indptr) > 1)
        # Rows may not have been pooled, so look at their values.
        return (self._totals > 0) & strata_that_vary(time.indptr, self._differ)

    @property
    def n_cells(self) -> int:
        """The pairs of a stratum and a pattern, to which the cost of `slope` is proportional."""
        return int(self._time.nnz)

    def __call__(self, coef: Floats, among: Mask | None = None) -> Evaluation:
        """Outside the terms `among`, the information is only the diagonal that `slope` gives."""
        loglik, time, rate, total = self._rates(coef)
        expected = self._expected(time, rate, total)
        matrix = self._matrix if among is None else self._matrix[:, np.flatnonzero(among)]
        information = weighted_gram(matrix, expected)
        sums = time @ scale_rows(matrix, rate)
        information -= weighted_gram(sums, self._totals / total**2)
        if among is not None:
            block, information = information, np.diag(self._slope(loglik, expected).information)
            information[np.ix_(among, among)] = block
        return Evaluation(loglik, self._transposed @ (self._observed - expected), information)

    def slope(self, coef: Floats) -> Evaluation:
        """Evaluate with each term's expected sum of squares in place of the information."""
        loglik, *rates = self._rates(coef)
        return self._slope(loglik, self._expected(*rates))

    def _slope(self, loglik: float, expected: Floats) -> Evaluation:
        gradient = self._transposed @ (self._observed - expected)
        if self._squares is None:
            return Evaluation(loglik, gradient, np.abs(self._observed_terms - gradient))
        return Evaluation(loglik, gradient, self._squares @ expected)

    def _expected(self, time: Any, rate: Floats, total: Floats) -> Floats:
        """Return the expected events of each pattern."""
        by_pattern = self._by_pattern if time is self._quick_time else time.T
        return np.asarray(rate * (by_pattern @ (self._totals / total)))

    # scipy takes as long to transpose a small matrix as to multiply by it.
    @cached_property
    def _transposed(self) -> Floats | sparse.sparray:
        return self._matrix.T

    @cached_property
    def _by_pattern(self) -> Floats | sparse.sparray:
        return self._quick_time.T

    @cached_property
    def _squares(self) -> Floats | sparse.sparray | None:
        """None for dummies, which are their own squares."""
        values = self._matrix if isinstance(self._matrix, np.ndarray) else self._matrix.data
        return None if (values == (values != 0)).all() else self._transposed**2

    @cached_property
    def _by_term(self) -> tuple[sparse.csc_array, sparse.csc_array]:
        return sparse.csc_array(self._matrix), self._time.tocsc()

    def has_term(self, term: int) -> Mask:
        """Mark the strata in which a term is not always zero."""
        matrix, time = self._by_term
        found = np.zeros(self._shape[0], dtype=bool)
        found[time[:, matrix[:, [term]].indices].indices] = True
        return found

    def shares(self, coef: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield, by 0/1 term, its strata's events and the share expected where it is 1."""
        _, time, rate, total = self._rates(coef)
        table = sparse.csc_array(time @ scale_rows(self._matrix, rate))
        for low, high in pairwise(table.indptr):
            strata = table.indices[low:high]
            yield self._totals[strata], table.data[low:high] / total[strata]

    def of_strata(self, strata: Ints) -> "ConditionalPoisson":
        """Return the likelihood of some strata, up to a constant."""
        time = self._time[strata]
        used, pattern = np.unique(time.indices, return_inverse=True)
        owner = np.repeat(strata, np.diff(time.indptr))
        with np.errstate(divide="ignore"):
            offset = np.log(time.data)
        terms = Terms(pattern, self._matrix[used])
        return ConditionalPoisson(terms, time.indptr, self._events[owner, time.indices], offset)

    def loglik(self, coef: Floats) -> float:
        return self._rates(coef)[0]

    def scores(self, coef: Floats, projection: Floats) -> Floats:
        """Return each stratum's gradient times `projection` (p, k), as (n_strata, k)."""
        projected = self._matrix @ projection
        _, time, rate, total = self._rates(coef)
        means = time @ (rate[:, None] * projected) / total[:, None]
        return self._events @ projected - self._totals[:, None] * means

    def _differ(self, cells: Ints, others: Ints) -> Mask:
        pattern = self._time.indices
        return abs(self._matrix[pattern[cells]] - self._matrix[pattern[others]]).sum(axis=1) > 0

    def _rates(self, coef: Floats) -> tuple[float, Floats | sparse.csr_array, Floats, Floats]:
        """The log-likelihood; pattern k's share of stratum s is time[s, k] rate[k] / total[s]."""
        time, predictor = self._time, self._matrix @ coef
        loglik = float(self._observed_terms @ coef) - self._constant
        if np.abs(predictor).max(initial=0.0) < SAFE_SPREAD:
            time, rate = self._quick_time, np.exp(predictor)
        else:
            with np.errstate(divide="ignore"):
                log_share = predictor[time.indices] + np.log(time.data)
            shift = _stratum_maxima(log_share, time.indptr)
            share = np.exp(log_share - np.repeat(shift, np.diff(time.indptr)))
            time = sparse.csr_array((share, time.indices, time.indptr), shape=self._shape)
            rate, loglik = np.ones(len(predictor)), loglik - float(self._totals @ shift)
        total = time @ rate
        return loglik - float(self._totals @ np.log(total)), time, rate, total


def strata_that_vary(bounds: Ints, differ: Callable[[Ints, Ints], Mask]) -> Mask:
    """Mark the strata in which two rows `differ`. Nearly always the first and the last tell."""
    first, sizes = bounds[:-1], np.diff(bounds)
    varies = differ(first, first + sizes - 1)
    rest = np.flatnonzero(~varies)
    which, rows = expand_ranges(first[rest], sizes[rest])
    varies[rest[which[differ(first[rest][which], rows)]]] = True
    return varies


def _stratum_maxima(values: Floats, bounds: Ints) -> Floats:
    return np.maximum.reduceat(values, bounds[:-1]) if len(values) else values
