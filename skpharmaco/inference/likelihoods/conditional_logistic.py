"""The logistic likelihood given each stratum's number of cases, exact at any size."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.likelihoods.terms import Terms, as_dense, weighted_gram
from skpharmaco.inference.solvers.newton import Evaluation, Objective

Complexes = NDArray[np.complexfloating[Any, Any]]

_NEGLIGIBLE = 45.0  # exp(-45) is far below rounding.
_MAX_BISECTIONS = 100


class ConditionalLogistic:
    """With d_s cases in stratum s, and r_j = exp(offset_j + x_j'b),

        loglik = sum_s [ sum_{cases j} log r_j - log sum_{sets A of d_s rows} prod_{j in A} r_j ].

    Stratum s is the rows ``bounds[s]:bounds[s + 1]``, and is never empty. `outcome` is 0 or 1.
    """

    def __init__(self, terms: Terms, bounds: Ints, outcome: Ints, offset: Floats) -> None:
        self.scale = terms.scale
        sizes = np.diff(bounds)
        n_cases = np.diff(np.searchsorted(np.flatnonzero(outcome), bounds))
        lone_case = outcome * np.repeat(n_cases == 1, sizes)
        self._one_case = ConditionalPoisson(terms, bounds, lone_case, offset)
        self._constant = float(lone_case @ offset)
        self._has_several = (n_cases > 1) & (n_cases < sizes)
        self._several = None
        if not self._has_several.any():  # Only then is the gradient cheap without the information.
            self.slope = partial(_raised, self._one_case.slope, self._constant)
        else:
            rows = np.repeat(self._has_several, sizes)
            # Measure from each stratum's first case, which is no outlier of zero probability.
            cases = np.flatnonzero(outcome)
            first = cases[np.searchsorted(cases, np.repeat(bounds[:-1], sizes)[rows])]
            centred = terms.matrix[terms.pattern[rows]] - terms.matrix[terms.pattern[first]]
            self._several = _SeveralCases(
                centred, sizes[self._has_several], outcome[rows], offset[rows] - offset[first]
            )

    @property
    def informative(self) -> Mask:
        """Mark the strata that have a case, a control, and more than one distinct row."""
        informative = self._one_case.informative
        if self._several is not None:
            informative[self._has_several] = self._several.informative
        return informative

    def __call__(self, coef: Floats) -> Evaluation:
        value = _raised(self._one_case, self._constant, coef)
        return value if self._several is None else value + self._several(coef)

    def loglik(self, coef: Floats) -> float:
        several = 0.0 if self._several is None else self._several(coef).loglik
        return self._one_case.loglik(coef) + self._constant + several

    def scores(self, coef: Floats, projection: Floats) -> Floats:
        """Return each stratum's gradient times `projection` (p, k), as (n_strata, k)."""
        scores = self._one_case.scores(coef, projection)
        if self._several is not None:
            scores[self._has_several] = self._several.scores(coef, projection)
        return scores


def _raised(objective: Objective, constant: float, coef: Floats) -> Evaluation:
    value = objective(coef)
    return Evaluation(value.loglik + constant, value.gradient, value.information)


class _SeveralCases:
    """Strata of two cases or more, in time proportional to their rows.

    Give each stratum the intercept at which independent rows would have d cases on average.
    Its likelihood is then P(these rows are the cases) / P(d cases). The denominator is a
    coefficient of the polynomial prod_j (1 - p_j + p_j z), which a discrete Fourier sum over
    the unit circle picks out. As d is the likeliest count, that sum loses no precision, and
    at most about 30 of its nodes rise above rounding.
    """

    def __init__(
        self, matrix: Floats | sparse.csr_array, sizes: Ints, outcome: Ints, offset: Floats
    ) -> None:
        self._matrix, self._sizes, self._offset = matrix, sizes, offset
        self._starts = np.cumsum(sizes) - sizes
        self._outcome = outcome.astype(float)
        self._n_cases = self._total(self._outcome)

    @property
    def informative(self) -> Mask:
        return self._total(abs(self._matrix).sum(axis=1)) > 0

    def __call__(self, coef: Floats) -> Evaluation:
        log_odds = self._log_odds(coef)
        probability, tilts = self._tilts(log_odds)
        residual, variance = np.zeros(len(log_odds)), np.zeros(len(log_odds))
        information = np.zeros((len(coef), len(coef)))
        for tilted, share in tilts:
            by_row, error = self._spread(share), self._outcome - tilted
            residual += (by_row * error).real
            variance += (by_row * tilted * (1 - tilted)).real
            totals = self._term_totals(error)
            information += as_dense(totals.T @ (totals * share[:, None])).real
        information += weighted_gram(self._matrix, variance)
        information -= weighted_gram(self._term_totals(residual), np.ones(len(self._sizes)))
        independent = special.log_expit((2 * self._outcome - 1) * log_odds).sum()
        loglik = float(independent - np.log(probability).sum())
        return Evaluation(loglik, self._matrix.T @ residual, information)

    def scores(self, coef: Floats, projection: Floats) -> Floats:
        log_odds = self._log_odds(coef)
        residual = self._outcome.copy()
        for tilted, share in self._tilts(log_odds)[1]:
            residual -= (self._spread(share) * tilted).real
        return as_dense(self._term_totals(residual) @ projection)

    def _log_odds(self, coef: Floats) -> Floats:
        """Add each stratum's intercept, which need only be near its root."""
        predictor = self._matrix @ coef + self._offset
        even = special.logit(self._n_cases / self._sizes)
        low = even - np.maximum.reduceat(predictor, self._starts)
        high = even - np.minimum.reduceat(predictor, self._starts)
        for _ in range(_MAX_BISECTIONS):
            middle = (low + high) / 2
            log_odds = predictor + self._spread(middle)
            excess = self._total(special.expit(log_odds)) - self._n_cases
            if np.abs(excess).max() < 0.25:
                break
            low, high = np.where(excess < 0, middle, low), np.where(excess < 0, high, middle)
        return log_odds

    def _nodes(self, p: Floats, q: Floats) -> Iterator[tuple[Complexes, Complexes]]:
        """Yield each stratum's node z and its term of P(d cases), a conjugate pair at a time."""
        variance = self._total(p * q)
        # With n nodes the sum also picks up P(d + n) and P(d - n). These are 0 beyond the
        # stratum's size, and Bernstein's inequality makes them negligible beyond `far`.
        far = _NEGLIGIBLE / 3 + np.sqrt(_NEGLIGIBLE**2 / 9 + 2 * _NEGLIGIBLE * variance)
        reach = np.minimum(np.maximum(self._n_cases, self._sizes - self._n_cases), far)
        n_nodes = (reach.astype(np.int64) + 1) | 1  # Odd, since a factor can vanish at z = -1.
        for k in range(n_nodes.max() // 2 + 1):
            angle = np.where(2 * k < n_nodes, 2 * np.pi * k / n_nodes, 0.0)
            counts = (2 * k < n_nodes) & (variance * (1 - np.cos(angle)) < _NEGLIGIBLE)
            if not counts.any():
                return
            z = np.exp(1j * angle)
            product = np.multiply.reduceat(q + p * self._spread(z), self._starts)
            term = product * np.exp(-1j * angle * self._n_cases) / n_nodes
            yield z, term * counts * (2 if k else 1)

    def _tilts(self, log_odds: Floats) -> tuple[Floats, Iterator[tuple[Complexes, Complexes]]]:
        """Return P(d cases), and for each node the rows' complex p and the node's share of P.

        A moment given d cases is the shares' average of that moment for independent rows.
        """
        p, q = special.expit(log_odds), special.expit(-log_odds)
        nodes = list(self._nodes(p, q))
        probability = np.sum([term.real for _, term in nodes], axis=0)
        turned = ((p * self._spread(z), term) for z, term in nodes)
        return probability, ((pz / (q + pz), term / probability) for pz, term in turned)

    def _term_totals(self, weights: NDArray[Any]) -> Any:
        """Return each stratum's weighted sum of its rows."""
        n_rows = len(weights)
        parts = (weights, np.arange(n_rows), np.r_[self._starts, n_rows])
        return sparse.csr_array(parts, shape=(len(self._sizes), n_rows)) @ self._matrix

    def _total(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts)

    def _spread(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(values, self._sizes)
