"""The conditional Poisson likelihood with a free log rate, alpha, at each of many times.

Alpha is profiled out, so callers see an ordinary concave likelihood in the terms. Its block of
the information is never formed: conjugate gradients need only its products with vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.designs.sccs.likelihoods.range_sums import RangeSums
from skpharmaco.inference.likelihoods.terms import Terms, as_dense, weighted_gram
from skpharmaco.inference.solvers.newton import Evaluation, maximize

_RIDGE = 1e-12  # Alpha has no intercept, so its information is singular.
_ABSORBED = 1e-9  # The share of a term's information that alpha must leave.
_MAX_PRODUCTS = 2_000
_LARGEST_ALPHA = 300.0


@dataclass(frozen=True)
class _MatrixFree(Evaluation):
    """`information` is only a positive diagonal that resembles it; `product` applies it."""

    product: Callable[[Floats], Floats]

    def newton_step(self, moving: Mask) -> Floats:
        return self.solve(self.gradient, 1e-3)

    def solve(self, right: Floats, rtol: float, guess: Floats | None = None) -> Floats:
        root = np.sqrt(np.maximum(self.information, 1e-100))
        unit = LinearOperator(
            (len(root),) * 2, lambda x: self.product(x / root) / root + _RIDGE * x, dtype=float
        )
        start = None if guess is None else guess * root
        return cg(unit, right / root, start, rtol=rtol, atol=1e-11, maxiter=_MAX_PRODUCTS)[0] / root


@dataclass(frozen=True, repr=False)
class Events:
    """Each event's stratum, pattern of terms, position among the times, count and log weight."""

    stratum: Ints
    pattern: Ints
    time: Ints
    count: Floats
    log_weight: Floats


@dataclass(frozen=True, repr=False)
class _Profiled:
    """The state at one value of the coefficients; `drift` is minus d alpha / d coef."""

    coef: Floats
    alpha: Floats
    drift: Floats
    value: Evaluation


class FreeBaseline:
    """With piece j covering a range of times, at which `sums` weights exp(alpha),

        loglik = sum_events (x'b + alpha + log_weight)
                 - sum_s n_s log sum_{j in s} exp(x_j'b) sums_j.

    Stratum s is the pieces ``bounds[s]:bounds[s + 1]``, and has an event. So has every time.
    """

    def __init__(self, terms: Terms, bounds: Ints, sums: RangeSums, events: Events) -> None:
        self.scale = terms.scale
        self._terms, self._bounds, self._sums, self._events = terms, bounds, sums, events
        self._stratum = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        self._totals = np.bincount(events.stratum, events.count).astype(float)
        self._at_time = np.bincount(events.time, events.count)
        by_pattern = np.bincount(events.pattern, events.count, minlength=terms.matrix.shape[0])
        self._observed = terms.matrix.T @ by_pattern
        self._latest: _Profiled | None = None

    @property
    def informative(self) -> Mask:
        """Mark the strata in which some term varies from one of their times to another."""
        matrix, pattern = self._terms.matrix, self._terms.pattern
        change = abs(matrix[pattern] - matrix[pattern[self._bounds[self._stratum]]]).sum(axis=1)
        return np.bincount(self._stratum, change) > 0

    def __call__(self, coef: Floats) -> Evaluation:
        return self._profiled(coef).value

    def loglik(self, coef: Floats) -> float:
        return self(coef).loglik

    def baseline(self, coef: Floats) -> Floats:
        """Return the best alpha for these coefficients."""
        return self._profiled(coef).alpha

    def scores(self, coef: Floats, projection: Floats) -> Floats:
        """Return each stratum's efficient score times `projection` (p, k), as (n_strata, k)."""
        state, events = self._profiled(coef), self._events
        rate, jumps = np.exp(self._predictors(coef)[0]), np.exp(state.alpha)
        terms, drift = self._terms.matrix @ projection, state.drift @ projection
        mass = rate * self._by_piece(jumps)
        total = np.bincount(self._stratum, mass)
        scores = np.empty((len(total), projection.shape[1]))
        for k, (term, lost) in enumerate(zip(terms.T, drift.T, strict=True)):
            observed = events.count * (term[events.pattern] - lost[events.time])
            by_piece = mass * term[self._terms.pattern] - rate * self._by_piece(jumps * lost)
            mean = np.bincount(self._stratum, by_piece) / total
            scores[:, k] = np.bincount(events.stratum, observed) - self._totals * mean
        return scores

    def _by_piece(self, values: Floats) -> Floats:
        return self._sums.matrix @ self._sums.spread(values)

    def _predictors(self, coef: Floats) -> tuple[Floats, Floats]:
        """Each piece's x'b less the largest of its stratum, and those largest."""
        predictor = (self._terms.matrix @ coef)[self._terms.pattern]
        largest = np.maximum.reduceat(predictor, self._bounds[:-1])
        return predictor - largest[self._stratum], largest

    def _profiled(self, coef: Floats) -> _Profiled:
        latest = self._latest
        if latest is not None and np.array_equal(latest.coef, coef):
            return latest
        # A wild trial step gives a result that is not finite, which the solver turns down.
        with np.errstate(all="ignore"):
            state = self._maximize_alpha(coef.copy(), latest)
        if np.isfinite(state.value.loglik + state.value.information.sum()):
            self._latest = state
        return state

    def _maximize_alpha(self, coef: Floats, latest: _Profiled | None) -> _Profiled:
        predictor, largest = self._predictors(coef)
        rate, pieces = np.exp(predictor), self._sums.matrix
        by_stratum = sparse.csr_array(
            (
                pieces.data * np.repeat(rate, np.diff(pieces.indptr)),
                pieces.indices,
                pieces.indptr[self._bounds],
            ),
            shape=(len(self._totals), pieces.shape[1]),
        )
        constant = float(self._events.count @ self._events.log_weight)
        constant += float(self._observed @ coef - self._totals @ largest)
        objective = partial(self._in_alpha, by_stratum, constant)
        if latest is None:  # One step of the self-consistency equations.
            start = np.log(self._at_time / objective(np.zeros(len(self._at_time))).information)
        else:
            start = latest.alpha - np.clip(latest.drift @ (coef - latest.coef), -20, 20)
        optimum = maximize(objective, start, max_iter=200)
        if not optimum.converged or not isinstance(optimum.value, _MatrixFree):
            failure = Evaluation(-np.inf, np.zeros(len(coef)), np.eye(len(coef)))
            return _Profiled(coef, start, np.zeros((len(start), len(coef))), failure)
        return self._in_coef(coef, rate, optimum.point, optimum.value)

    def _in_alpha(self, by_stratum: sparse.csr_array, constant: float, alpha: Floats) -> Evaluation:
        sums, transposed = self._sums, by_stratum.T
        jumps = np.where(np.abs(alpha) < _LARGEST_ALPHA, np.exp(alpha), np.nan)
        total = by_stratum @ sums.spread(jumps)
        expected = jumps * sums.gather(transposed @ (self._totals / total))
        loglik = constant + self._at_time @ alpha - self._totals @ np.log(total)

        def product(vector: Floats) -> Floats:
            mean = by_stratum @ sums.spread(jumps * vector) / total
            return expected * vector - jumps * sums.gather(
                transposed @ (mean * self._totals / total)
            )

        return _MatrixFree(float(loglik), self._at_time - expected, expected, product)

    def _in_coef(self, coef: Floats, rate: Floats, alpha: Floats, inner: _MatrixFree) -> _Profiled:
        """Take the Schur complement of alpha's block, one term at a time."""
        matrix, pattern, stratum = self._terms.matrix, self._terms.pattern, self._stratum
        jumps = np.exp(alpha)
        mass = rate * self._by_piece(jumps)
        total = np.bincount(stratum, mass)
        shape = (len(total), matrix.shape[0])
        share = sparse.csr_array((mass / total[stratum], pattern, self._bounds), shape=shape)
        expected, means = share.T @ self._totals, as_dense(share @ matrix)
        own = weighted_gram(matrix, expected) - weighted_gram(means, self._totals)

        weight = rate * (self._totals / total)[stratum]
        cross, drift, unsolved = np.empty((3, len(alpha), len(coef)))
        for k, unit in enumerate(np.eye(len(coef))):
            centred = (matrix @ unit)[pattern] - means[stratum, k]
            cross[:, k] = jumps * self._sums.gather(self._sums.matrix.T @ (weight * centred))
            guess = None if self._latest is None else self._latest.drift[:, k]
            drift[:, k] = inner.solve(cross[:, k], 1e-7, guess)
            unsolved[:, k] = cross[:, k] - inner.product(drift[:, k])
        information = own - drift.T @ (cross + unsolved)
        information = (information + information.T) / 2
        if not coef.any():  # Here a fit looks for terms that the others explain: alpha, too.
            left = np.diag(information) > _ABSORBED * np.diag(own)
            information *= np.outer(left, left)
        gradient = self._observed - matrix.T @ expected - drift.T @ inner.gradient
        return _Profiled(coef, alpha, drift, Evaluation(inner.loglik, gradient, information))
