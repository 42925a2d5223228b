"""The conditional Poisson likelihood of rows that are nearly all distinct, as splines make them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.likelihoods.terms import UnpooledTerms
from skpharmaco.inference.solvers.newton import Evaluation
from skpharmaco.timeline.keys import expand_ranges

_CELLS_A_BLOCK = 1 << 17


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
        self._blocks = np.unique(np.r_[np.searchsorted(bounds, marks), len(bounds) - 1]).tolist()

    @property
    def informative(self) -> Mask:
        """Mark the strata that have an event, and more than one distinct row."""
        first, sizes = self._bounds[:-1], np.diff(self._bounds)
        varies = self._differ(first, first + sizes - 1)
        rest = np.flatnonzero(~varies)
        which, rows = expand_ranges(first[rest], sizes[rest])
        varies[rest[which[self._differ(first[rest][which], rows)]]] = True
        return (self._totals > 0) & varies

    def __call__(self, coef: Floats) -> Evaluation:
        loglik, gradient = float(self._observed @ coef), self._observed.copy()
        information = np.zeros((len(coef), len(coef)))
        for strata, starts, terms, expected, log_totals in self._fitted(coef):
            # Weighted in place, by a root at a time: a matrix times itself costs half as much.
            root, totals = np.sqrt(expected, out=expected), self._totals[strata]
            terms *= root
            information += terms @ terms.T
            terms *= root
            sums = np.add.reduceat(terms, starts, axis=1)
            information -= (sums / np.where(totals > 0, totals, 1)) @ sums.T
            gradient -= sums.sum(axis=1)
            loglik -= float(totals @ log_totals)
        return Evaluation(loglik, gradient, (information + information.T) / 2)

    def loglik(self, coef: Floats) -> float:
        parts = (self._totals[strata] @ logs for strata, *_, logs in self._fitted(coef))
        return float(self._observed @ coef - sum(parts))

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
        for low, high in pairwise(self._blocks):
            bounds = self._bounds[low : high + 1]
            rows, starts, sizes = (
                slice(bounds[0], bounds[-1]),
                bounds[:-1] - bounds[0],
                np.diff(bounds),
            )
            terms = self._terms.take(rows).T
            rate = coef @ terms
            rate += self._offset[rows]
            shift = np.maximum.reduceat(rate, starts)
            rate -= np.repeat(shift, sizes)
            total = np.add.reduceat(np.exp(rate, out=rate), starts)
            rate *= np.repeat(self._totals[low:high] / total, sizes)
            yield slice(low, high), starts, terms, rate, shift + np.log(total)
