"""The covariates of a design matrix as one array, and their balance between the arms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from skpharmaco.array_types import Floats, Mask
from skpharmaco.designs.new_user.logistic import Matrix
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.likelihoods.terms import SparseColumn
from skpharmaco.matrix.columns import ADJUST, NUISANCE, is_sparse, term_label
from skpharmaco.matrix.covariates import Covariate, Levels
from skpharmaco.matrix.exposure_model import centre_and_spread
from skpharmaco.messages import shorten
from skpharmaco.tables.times import read_times

LARGEST_IMBALANCE = 0.1
_MOST_DENSE_TERMS = 50


@dataclass(frozen=True, repr=False)
class Terms:
    """The ``adjust__*`` and ``confounder__*`` columns, after an intercept.

    A 0/1 term is a flag, and stays as it is. The others are standardised as they were in `fit`.
    """

    columns: dict[str, Covariate]
    is_flag: Mask
    centre: Floats
    spread: Floats

    @classmethod
    def learn(cls, design: pd.DataFrame) -> tuple["Terms", Matrix]:
        """Also return the `matrix` of `design`."""
        columns: dict[str, Covariate] = {}
        terms: list[Floats | SparseColumn] = []
        for key, column in _covariates(design).items():
            levels = (
                None
                if column.dtype.kind in "biuf"
                else Levels.learn(column.rename(term_label(key)))
            )
            columns[key] = Covariate(term_label(key), levels)
            terms += _terms(columns[key], column)
        is_flag = np.array([_is_flag(term) for term in terms], dtype=bool)
        moments = [
            (0, 1) if flag else centre_and_spread(_dense(term))
            for term, flag in zip(terms, is_flag, strict=True)
        ]
        learnt = cls(columns, is_flag, *np.reshape(moments, (-1, 2)).T)
        return learnt, learnt._stacked(terms, len(design))

    def __len__(self) -> int:
        return len(self.is_flag)

    @property
    def labels(self) -> list[str]:
        return [label for each in self.columns.values() for label in each.labels]

    @property
    def is_adjust(self) -> Mask:
        kinds = [key.startswith(ADJUST) for key, own in self.columns.items() for _ in own.labels]
        return np.array(kinds, dtype=bool)

    def matrix(self, design: pd.DataFrame) -> Matrix:
        given = _covariates(design)
        if differing := sorted(set(given) ^ set(self.columns)):
            raise DesignError(
                f"The covariates {shorten(differing)} differ between this design matrix and the "
                "one passed to fit. Build both with the same fitted transformer."
            )
        terms = [term for key, own in self.columns.items() for term in _terms(own, given[key])]
        return self._stacked(terms, len(design))

    def _stacked(self, terms: list[Floats | SparseColumn], n_rows: int) -> Matrix:
        scaled = (
            term if flag else (_dense(term) - centre) / spread
            for term, flag, centre, spread in zip(
                terms, self.is_flag, self.centre, self.spread, strict=True
            )
        )
        if len(self) <= _MOST_DENSE_TERMS or self.is_flag.mean() < 0.5:
            return np.array([np.ones(n_rows), *map(_dense, scaled)], dtype=float).T
        parts = [SparseColumn.of(term) for term in (np.ones(n_rows), *scaled)]
        bounds = np.cumsum([0, *(len(part.rows) for part in parts)])
        index = np.int32 if bounds[-1] < 2**31 else np.int64
        values = np.concatenate([part.values for part in parts], dtype=float)
        rows = np.concatenate([part.rows for part in parts], dtype=index)
        shape = (n_rows, len(parts))
        return sparse.csc_array((values, rows, bounds.astype(index)), shape=shape).tocsr()


def _covariates(design: pd.DataFrame) -> dict[str, pd.Series]:
    return {
        str(key): _as_number(column)
        for key, column in design.items()
        if str(key).startswith(NUISANCE)
    }


def _as_number(column: pd.Series) -> pd.Series:
    """Times, and numbers that are held as objects, such as a database's decimals, are no levels."""
    if column.dtype.kind in "biuf":
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind in ("date", "datetime", "datetime64"):
        return pd.Series(read_times(column).days, column.index)
    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    is_number = kind in ("integer", "floating", "mixed-integer-float", "decimal")
    return column.astype(float) if is_number else column


def _terms(covariate: Covariate, column: pd.Series) -> Iterator[Floats | SparseColumn]:
    if is_sparse(column):
        stored = column.array
        yield SparseColumn(stored.sp_index.to_int_index().indices, stored.sp_values, len(stored))
    else:
        yield from covariate.terms(column).values()


def _dense(term: Floats | SparseColumn) -> Floats:
    return term.dense() if isinstance(term, SparseColumn) else term


def _is_flag(term: Floats | SparseColumn) -> bool:
    values = term.values if isinstance(term, SparseColumn) else term
    return bool(((values == 0) | (values == 1)).all())


def effective_size(weight: Floats) -> float:
    """Kish's: the number of unweighted persons who would give a mean as precise."""
    return float(weight.sum() ** 2 / (weight @ weight)) if weight.any() else 0.0


@dataclass(frozen=True, repr=False)
class Balance:
    """Each term's standardised difference, and the standard error that chance gives it `after`.

    `means` has those of the drug and of the comparator before adjustment.
    """

    labels: list[str]
    means: Floats
    before: Floats
    after: Floats
    se: Floats

    @classmethod
    def of(cls, terms: Terms, matrix: Matrix, treated: Mask, weight: Floats) -> "Balance":
        """Both differences are over the unweighted spread, so that only the means move them."""
        by_arm = np.array([treated, ~treated, weight * treated, weight * ~treated])
        sizes = np.array([effective_size(own) for own in by_arm])[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = by_arm / by_arm.sum(axis=1, keepdims=True)
            mean, square = ((shares @ own)[:, 1:] for own in (matrix, matrix * matrix))
            variance = np.maximum(square - mean**2, 0)
            unbiased = variance[:2] * np.where(terms.is_flag, 1, sizes[:2] / (sizes[:2] - 1))
            sd = np.sqrt(unbiased.mean(axis=0))
            gaps = mean[::2] - mean[1::2]
            before, after = np.where(np.abs(gaps) < 1e-12, 0.0, gaps / sd)
            noise = np.sqrt(variance[2:].mean(axis=0) * np.sum(1 / sizes[2:]))
            return cls(
                terms.labels, mean[:2], before, after, np.where(noise > 1e-7, noise / sd, 0.0)
            )

    @property
    def margin(self) -> Floats:
        """How far chance may carry each difference, at the 5% level for all terms together."""
        return -special.ndtri(0.025 / max(len(self.labels), 1)) * self.se

    @property
    def excess(self) -> Floats:
        """Above 0 for a term whose difference exceeds the usual limit by more than chance."""
        return np.abs(self.after) - self.margin - LARGEST_IMBALANCE
