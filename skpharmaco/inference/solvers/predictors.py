"""Likelihoods in which each row depends on the coefficients through a few linear predictors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from skpharmaco.array_types import Floats
from skpharmaco.inference.solvers.autodiff import Differentiable
from skpharmaco.inference.solvers.newton import Evaluation

_WORST_ROW = -50.0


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
