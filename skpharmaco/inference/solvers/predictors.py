"""Likelihoods whose rows depend on a few linear predictors, and their fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np
from scipy import linalg

from skpharmaco.array_types import Floats, Mask
from skpharmaco.inference.intervals.profile_likelihood import Profile
from skpharmaco.inference.likelihoods.terms import column_scales
from skpharmaco.inference.solvers.autodiff import Differentiable
from skpharmaco.inference.solvers.concave import (
    SHRINKAGE_SD,
    independent_terms,
    reported_coef,
    with_prior,
)
from skpharmaco.inference.solvers.newton import (
    Evaluation,
    Objective,
    Optimum,
    invert_information,
    maximize,
)

_WORST_ROW = -50.0
_PLATEAU = 1e6  # A variance this many times that of unit information a row has exploded.


@dataclass(frozen=True, repr=False)
class Rows:
    """n rows, whose log-likelihoods are ``formula(predictors, *data)``.

    Predictor k is ``matrices[k] @ coef[k]``. Each array in `data` is (n,).
    """

    formula: Callable[..., Differentiable]
    matrices: Mapping[str, Floats]
    data: tuple[Floats, ...]
    weights: Floats | float = 1.0

    def __len__(self) -> int:
        return len(self.data[0])

    def pooled(self) -> Rows:
        """Hold equal rows once, with a weight, if that at least halves their number."""
        table = np.column_stack([*self.matrices.values(), *self.data])
        # A projection finds the candidates in one sort; they are then compared exactly.
        key = table @ np.sin(np.arange(1, table.shape[1] + 1))
        distinct, pattern = np.unique(key, return_inverse=True)
        kept = np.empty(len(distinct), dtype=np.int64)
        kept[pattern] = np.arange(len(key))
        if 2 * len(kept) >= len(key) or not np.array_equal(table[kept[pattern]], table):
            return self
        return Rows(
            self.formula,
            {name: matrix[kept] for name, matrix in self.matrices.items()},
            tuple(values[kept] for values in self.data),
            np.bincount(pattern, np.broadcast_to(self.weights, len(key))).astype(float),
        )


@dataclass(frozen=True, repr=False)
class PredictorLikelihood:
    """A sum over `parts`. The coefficients of predictor k are ``coef[blocks[k]]``."""

    blocks: Mapping[str, slice]
    parts: Sequence[Rows]

    def pooled(self) -> PredictorLikelihood:
        return replace(self, parts=[rows.pooled() for rows in self.parts])

    def __call__(self, coef: Floats) -> Evaluation:
        loglik, gradient, hessian = 0.0, np.zeros(len(coef)), np.zeros((len(coef), len(coef)))
        with np.errstate(all="ignore"):  # The solver steps back from a point that is not finite.
            for rows in self.parts:
                logliks = self._row_logliks(rows, coef) * np.broadcast_to(rows.weights, len(rows))
                loglik += float(logliks.value.sum())
                for name, slope in logliks.first.items():
                    gradient[self.blocks[name]] += slope @ rows.matrices[name]
                for (a, b), curvature in logliks.second.items():
                    block = (rows.matrices[a].T * curvature) @ rows.matrices[b]
                    hessian[self.blocks[a], self.blocks[b]] += block
                    if a != b:
                        hessian[self.blocks[b], self.blocks[a]] += block.T
        return Evaluation(loglik, gradient, -hessian)

    def finite_loglik(self, coef: Floats) -> float:
        """Return the log-likelihood, with a floor under a row that `coef` finds impossible."""
        with np.errstate(all="ignore"):
            values = [
                rows.formula(predictors(self.blocks, rows.matrices, coef), *rows.data).value
                for rows in self.parts
            ]
        return sum(
            float(
                np.sum(
                    np.fmax(np.nan_to_num(value, nan=-np.inf, posinf=0), _WORST_ROW) * rows.weights
                )
            )
            for value, rows in zip(values, self.parts, strict=True)
        )

    def scores(self, coef: Floats, projection: Floats) -> list[Floats]:
        """Return, for each part, its rows' gradients times `projection` (p, k), as (n, k)."""
        scores: list[Floats] = [np.zeros((len(rows), projection.shape[1])) for rows in self.parts]
        for total, rows in zip(scores, self.parts, strict=True):
            for name, slope in self._row_logliks(rows, coef).first.items():
                total += slope[:, None] * (rows.matrices[name] @ projection[self.blocks[name]])
        return scores

    def _row_logliks(self, rows: Rows, coef: Floats) -> Differentiable:
        at = predictors(self.blocks, rows.matrices, coef)
        variables = {name: Differentiable.variable(name, each.value) for name, each in at.items()}
        return rows.formula(variables, *rows.data)


def predictors(
    blocks: Mapping[str, slice], matrices: Mapping[str, Floats], coef: Floats
) -> dict[str, Differentiable]:
    """Return the linear predictors, without derivatives."""
    return {name: Differentiable(matrix @ coef[blocks[name]]) for name, matrix in matrices.items()}


def consecutive_blocks(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = accumulate(sizes.values())
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


@dataclass(frozen=True, repr=False)
class PredictorFit:
    """A fit of p terms. The fields are those of `ConcaveFit`.

    `coef`, `covariance` and `profile` are for the reported terms, ``basis @ point``. The
    covariance is NaN for a term that is held at a bound. A row's score times `projection` is
    its influence on the reported terms.
    """

    coef: Floats
    covariance: Floats
    point: Floats
    shrunk: Floats
    projection: Floats
    loglik: float
    converged: bool
    n_iter: int
    collinear: dict[int, list[int]]
    profile: Profile

    @classmethod
    def of_nothing(cls, likelihood: PredictorLikelihood, n_terms: int) -> PredictorFit:
        """The fit to data that hold no information."""
        zero, unknown = np.zeros(n_terms), np.full((n_terms, n_terms), np.nan)
        profile = Profile(likelihood, 0.0, zero, zero > 0, zero + 1)
        return cls(zero + np.nan, unknown, zero + np.nan, zero, unknown, 0.0, True, 0, {}, profile)


def fit_predictors(
    likelihood: PredictorLikelihood,
    starts: Iterable[Floats],
    *,
    basis: Floats,
    bounds: tuple[Floats, Floats],
    n_effects: int,
    max_iter: int,
) -> PredictorFit:
    """Maximise from each of `starts` until one leads to a regular maximum; keep the highest.

    The likelihood need not be concave. `basis` (p, p) undoes the centring of the matrices, and
    must leave the bounded terms alone.
    """
    gram, scale = _gram(likelihood, len(basis))
    free, collinear = independent_terms(Evaluation(0.0, scale, gram), scale, 0)
    lower, upper = bounds
    optimise = partial(
        maximize, free=free, scale=scale, lower=lower, upper=upper, max_iter=max_iter
    )
    baseline = np.diag(basis @ invert_information(gram, free) @ basis.T)

    def examine(optimum: Optimum) -> tuple[Mask, Floats, Mask]:
        moving = free & (lower < optimum.point) & (optimum.point < upper)
        information = np.nan_to_num(optimum.value.information, posinf=0, neginf=0)
        inverse = invert_information(information, moving)
        variance = np.diag(basis @ inverse @ basis.T)
        flat = (variance > _PLATEAU * baseline) & ((basis @ optimum.point) ** 2 < 1e-3 * variance)
        return moving, inverse, flat & optimum.converged

    tried: list[tuple[Optimum, Floats]] = []
    for start in starts:
        start = np.where(free, start, 0.0)
        optimum = optimise(likelihood, start)
        tried.append((optimum, start))
        moving, _, flat = examine(optimum)
        if optimum.converged and np.array_equal(moving, free) and not flat.any():
            break
    optimum, start = max(tried, key=lambda each: _merit(each[0]))
    moving, inverse, flat = examine(optimum)

    shrunk = optimum.point
    if flat.any():
        precision = np.where(flat, (scale / SHRINKAGE_SD) ** 2, 0.0)
        shrunk = (
            start
            + optimise(
                with_prior(partial(_shifted, likelihood, start), precision),
                np.zeros_like(start),
                lower=lower - start,
                upper=upper - start,
            ).point
        )
    reported = partial(_in_basis, likelihood, linalg.inv(basis))
    profile = Profile(reported, optimum.value.loglik, basis @ shrunk, free, scale, lower, upper)
    return PredictorFit(
        coef=reported_coef(basis @ optimum.point, flat, collinear, profile, n_effects),
        covariance=np.where(np.outer(moving, moving), basis @ inverse @ basis.T, np.nan),
        point=optimum.point,
        shrunk=shrunk,
        projection=inverse @ basis.T,
        loglik=optimum.value.loglik,
        converged=optimum.converged,
        n_iter=sum(each.n_iter for each, _ in tried),
        collinear=collinear,
        profile=profile,
    )


def _merit(optimum: Optimum) -> float:
    """A converged fit wins a near tie, but never against a point that is clearly higher."""
    return float(np.nan_to_num(optimum.value.loglik, nan=-np.inf)) + 1e-3 * optimum.converged


def _gram(likelihood: PredictorLikelihood, n_terms: int) -> tuple[Floats, Floats]:
    """Return X'X of each predictor, as one block-diagonal matrix, and the terms' scales."""
    gram, scale = np.zeros((n_terms, n_terms)), np.zeros(n_terms)
    for rows in likelihood.parts:
        for name, matrix in rows.matrices.items():
            block = likelihood.blocks[name]
            gram[block, block] += (matrix.T * rows.weights) @ matrix
            scale[block] = np.maximum(scale[block], np.abs(matrix).max(axis=0, initial=0.0))
    return gram, column_scales(scale[None, :])


def _shifted(objective: Objective, origin: Floats, offset: Floats) -> Evaluation:
    return objective(origin + offset)


def _in_basis(objective: Objective, back: Floats, coef: Floats) -> Evaluation:
    value = objective(back @ coef)
    return Evaluation(value.loglik, value.gradient @ back, back.T @ value.information @ back)
