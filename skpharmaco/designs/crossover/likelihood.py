"""Strata of one case period and its control periods, and the likelihood of their pairs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.intervals.sandwich import sum_by_cluster
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.likelihoods.terms import Terms, as_dense, weighted_gram
from skpharmaco.inference.solvers.newton import Evaluation


@dataclass(frozen=True, repr=False)
class PeriodSets:
    """Stratum s is the cells ``bounds[s]:bounds[s + 1]``, the first of which is its case period.

    Each other cell pools control periods with equal terms. A cell has `n_periods` of them,
    whose row weights add up to `weight`.
    """

    terms: Terms
    bounds: Ints
    n_periods: Floats
    weight: Floats

    @classmethod
    def pool(cls, terms: Terms, bounds: Ints, outcome: Ints, weight: Floats | None) -> PeriodSets:
        """Pool rows, of which each stratum has exactly one with the outcome."""
        column = terms.pattern + 1
        case_rows = np.flatnonzero(outcome)
        column[case_rows] = 0
        shape = (len(bounds) - 1, terms.matrix.shape[0] + 1)
        # One pass adds up both the periods and their weights.
        values = np.ones(len(column)) if weight is None else 1 + 1j * weight
        cells = sparse.csr_array((values, column, bounds.copy()), shape=shape)
        cells.sum_duplicates()
        pattern = cells.indices - 1
        pattern[cells.indptr[:-1]] = terms.pattern[case_rows]
        return cls(Terms(pattern, terms.matrix), cells.indptr, cells.data.real, cells.data.imag)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def stratum(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.bounds))

    @cached_property
    def n_control_periods(self) -> Floats:
        return self.total(self.n_periods) - 1

    @cached_property
    def contrast(self) -> Floats | sparse.csr_array:
        """The terms of each cell's case period, less its own."""
        matrix, pattern = self.terms.matrix, self.terms.pattern
        return matrix[pattern[self.bounds[self.stratum]]] - matrix[pattern]

    def total(self, values: Floats | Mask) -> Floats:
        """Add up the cells of each stratum."""
        return as_dense(sum_by_cluster(values * 1.0, self.stratum, len(self)))

    def where(self, strata: Mask) -> PeriodSets:
        cells = strata[self.stratum]
        bounds = np.r_[0, np.cumsum(np.diff(self.bounds)[strata])]
        terms = Terms(self.terms.pattern[cells], self.terms.matrix)
        return PeriodSets(terms, bounds, self.n_periods[cells], self.weight[cells])

    def are_binary(self, n_terms: int) -> bool:
        """Return whether the first `n_terms` terms are all 0 or 1."""
        return bool(np.isin(as_dense(self.terms.matrix[:, :n_terms]), (0, 1)).all())

    def conditional(self, weight: Floats, kept: Mask) -> ConditionalPoisson:
        """The likelihood that the case period is the one it is, among cells of this `weight`.

        Only the `kept` strata count, and their case periods must have some weight.
        """
        used = (weight > 0) & kept[self.stratum]
        used[self.bounds[:-1]] = True
        bounds = np.r_[0, np.cumsum(used)][self.bounds]
        outcome = np.zeros(bounds[-1], dtype=np.int8)
        outcome[bounds[:-1]] = kept
        offset = np.log(np.where(kept[self.stratum], weight, 1.0)[used])
        terms = Terms(self.terms.pattern[used], self.terms.matrix)
        return ConditionalPoisson(terms, bounds, outcome, offset)


class PairedLogistic:
    """A weighted sum of 1:1 conditional logistic likelihoods, one for each cell of `sets`:

        loglik = sum_j weight_j log expit(contrast_j'b).

    Pairs that do not differ add a constant, which is left out.
    """

    def __init__(
        self, sets: PeriodSets, contrast: Floats | sparse.csr_array, weight: Floats
    ) -> None:
        self.scale = sets.terms.scale[: contrast.shape[1]]
        pairs = np.flatnonzero((abs(contrast).sum(axis=1) > 0) & (weight > 0))
        self._contrast, self._weight = contrast[pairs], weight[pairs]
        self._stratum, self._n_strata = sets.stratum[pairs], len(sets)

    @property
    def informative(self) -> Mask:
        return np.bincount(self._stratum, minlength=self._n_strata) > 0

    def __call__(self, coef: Floats) -> Evaluation:
        log_odds = self._contrast @ coef
        residual = self._weight * special.expit(-log_odds)
        information = weighted_gram(self._contrast, residual * special.expit(log_odds))
        return Evaluation(self.loglik(coef), self._contrast.T @ residual, information)

    def loglik(self, coef: Floats) -> float:
        return float(self._weight @ special.log_expit(self._contrast @ coef))

    def scores(self, coef: Floats, projection: Floats) -> Floats:
        """Return each stratum's gradient times `projection` (p, k), as (n_strata, k)."""
        residual = self._weight * special.expit(-(self._contrast @ coef))
        by_pair = (self._contrast @ projection) * residual[:, None]
        return sum_by_cluster(by_pair, self._stratum, self._n_strata)
