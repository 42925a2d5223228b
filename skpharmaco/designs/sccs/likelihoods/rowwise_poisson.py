"""The conditional Poisson likelihood of rows that are nearly all distinct, as splines make them."""

from collections.abc import Iterator
from copy import copy
from itertools import pairwise
from typing import Self

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.likelihoods.conditional_poisson import SAFE_SPREAD, strata_that_vary
from skpharmaco.inference.likelihoods.terms import UnpooledTerms
from skpharmaco.inference.solvers.newton import Evaluation

_CELLS_A_BLOCK = 1 << 17
_SAMPLE_STEP, _FEWEST_BLOCKS = 16, 8


class RowwisePoisson:
    """The likelihood of `ConditionalPoisson`, a few strata at a time and with no copy of them."""

    is_rowwise = True

    def __init__(self, terms: UnpooledTerms, bounds: Ints, outcome: Ints, offset: Floats) -> None:
        self.scale = terms.scale
        self._terms, self._bounds, self._offset = terms, bounds, offset
        self._event_rows = np.flatnonzero(outcome != 0)
        self._event_strata = np.searchsorted(bounds, self._event_rows, side="right") - 1
        self._counts = outcome[self._event_rows].astype(float)
        self._totals = np.bincount(self._event_strata, self._counts, minlength=len(bounds) - 1)
        self._observed = self._counts @ terms.take(self._event_rows)
        marks = np.arange(0, bounds[-1], max(_CELLS_A_BLOCK // len(self.scale), 1 << 10))
        edges = np.unique(np.r_[np.searchsorted(bounds, marks), len(bounds) - 1])
        self._blocks = [_block(bounds, low, high) for low, high in pairwise(edges.tolist())]

    def sample(self) -> Self | None:
        """Return the likelihood of a small share of the strata, if they are many."""
        if len(self._blocks) < _SAMPLE_STEP * _FEWEST_BLOCKS:
            return None
        sample = copy(self)
        sample._blocks = self._blocks[::_SAMPLE_STEP]
        kept = np.isin(self._event_strata, np.r_[tuple(block[0] for block in sample._blocks)])
        sample._observed = self._counts[kept] @ self._terms.take(self._event_rows[kept])
        return sample

    @property
    def informative(self) -> Mask:
        """Mark the strata that have an event, and more than one distinct row."""
        return (self._totals > 0) & strata_that_vary(self._bounds, self._differ)

    def __call__(self, coef: Floats, every: int = 1) -> Evaluation:
        """The information, which costs most, may be estimated from one block in `every`."""
        loglik, gradient = float(self._observed @ coef), self._observed.copy()
        information = np.zeros((len(coef), len(coef)))
        for k, (strata, starts, terms, expected, log_totals) in enumerate(self._fitted(coef)):
            totals = self._totals[strata]
            loglik -= float(totals @ log_totals)
            if k % every:
                gradient -= terms @ expected
                continue
            # Weighted in place, by a root at a time: a matrix times itself costs half as much.
            root = np.sqrt(expected, out=expected)
            terms *= root
            information += terms @ terms.T
            terms *= root
            sums = np.add.reduceat(terms, starts, axis=1)
            information -= (sums / np.where(totals > 0, totals, 1)) @ sums.T
            gradient -= sums.sum(axis=1)
        return Evaluation(loglik, gradient, (information + information.T) * (every / 2))

    def loglik(self, coef: Floats) -> float:
        loglik = float(self._observed @ coef)
        for strata, rows, starts, sizes in self._blocks:
            # The reference of every score and test is zero, which needs no terms.
            rate = self._terms.take(rows) @ coef if coef.any() else np.zeros(sizes.sum())
            loglik -= float(self._totals[strata] @ self._to_rates(rate, rows, starts, sizes)[1])
        return loglik

    def scores(self, coef: Floats, projection: Floats) -> Floats:
        """Return each stratum's gradient times `projection` (p, k), as (n_strata, k)."""
        scores = np.zeros((len(self._totals), len(coef)))
        observed = self._terms.take(self._event_rows) * self._counts[:, None]
        np.add.at(scores, self._event_strata, observed)
        for strata, starts, terms, expected, _ in self._fitted(coef):
            scores[strata] -= np.add.reduceat(terms * expected, starts, axis=1).T
        return scores @ projection

    def _differ(self, rows: Ints, others: Ints) -> Mask:
        return np.asarray((self._terms.take(rows) != self._terms.take(others)).any(axis=1))

    def _fitted(self, coef: Floats) -> Iterator[tuple[slice, Ints, Floats, Floats, Floats]]:
        """Yield strata, their first rows, terms (p, n), expected events and log total rates.

        The caller may overwrite them.
        """
        for strata, rows, starts, sizes in self._blocks:
            terms = self._terms.take(rows).T
            total, log_total = self._to_rates(rate := coef @ terms, rows, starts, sizes)
            rate *= np.repeat(self._totals[strata] / total, sizes)
            yield strata, starts, terms, rate, log_total

    def _to_rates(
        self, predictor: Floats, rows: slice, starts: Ints, sizes: Ints
    ) -> tuple[Floats, Floats]:
        """Turn `predictor` into relative rates; return their totals, and the true totals' logs."""
        predictor += self._offset[rows]
        shift: Floats | float = 0.0
        if not -SAFE_SPREAD < predictor.min() <= predictor.max() < SAFE_SPREAD:
            shift = np.maximum.reduceat(predictor, starts)
            predictor -= np.repeat(shift, sizes)
        total = np.add.reduceat(np.exp(predictor, out=predictor), starts)
        return total, shift + np.log(total)


def _block(bounds: Ints, low: int, high: int) -> tuple[slice, slice, Ints, Ints]:
    """Return some strata, their rows, and each one's first row among those and its size."""
    own = bounds[low : high + 1]
    return slice(low, high), slice(own[0], own[-1]), own[:-1] - own[0], np.diff(own)
