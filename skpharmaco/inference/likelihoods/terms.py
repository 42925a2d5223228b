"""Hold the terms of a model once for each distinct row, and never expand a factor by row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, groupby
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skpharmaco.array_types import Floats, Ints
from skpharmaco.inference.likelihoods.columns import (
    Column,
    Factor,
    Lookup,
    SparseColumn,
    StoredColumn,
    side_by_side,
)
from skpharmaco.inference.likelihoods.distinct_rows import (
    pool_columns,
    pool_factors,
    pool_sparse,
    rows_repeat,
)
from skpharmaco.timeline.keys import blocks, expand_ranges

_MAX_DENSE_TERMS = 32
_MANY_ROWS = 1 << 15
_SPARSE_SHARE = 0.15  # With more of its cells filled, a matrix multiplies faster as a dense one.


Indexable = Column | Lookup


@dataclass(frozen=True, repr=False)
class Terms:
    """Row i of the model matrix is ``matrix[pattern[i]]``. The matrix is dense or sparse."""

    pattern: Ints
    matrix: Floats | sparse.csr_array

    @property
    def scale(self) -> Floats:
        return column_scales(self.matrix)


class UnpooledTerms(Terms):
    """Many rows, nearly all distinct. The `matrix` is made only for those who ask for it."""

    columns: Sequence[Indexable]
    n_rows: int
    _largest: Floats

    def __init__(self, columns: Sequence[Indexable], n_rows: int) -> None:
        largest = np.concatenate([_scale(column) for column in columns])
        vars(self).update(columns=_joined_tables(columns), n_rows=n_rows, _largest=largest)

    @cached_property
    def pattern(self) -> Ints:
        return np.arange(self.n_rows)

    @cached_property
    def matrix(self) -> Floats:
        return self.take(slice(0, self.n_rows))

    @property
    def scale(self) -> Floats:
        return column_scales(self._largest[None])

    def take(self, rows: Ints | slice) -> Floats:
        """Return a copy of these rows of the model matrix, with each column contiguous."""
        n_rows = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
        return _dense_matrix(self.columns, rows, n_rows)


def encode_terms(
    columns: Sequence[StoredColumn], bounds: Ints, outcome: Ints | None = None
) -> Terms:
    """Encode the columns of rows whose stratum s is ``bounds[s]:bounds[s + 1]``.

    A numeric column other than 0/1 may be measured from one row of its stratum. That changes no
    conditional likelihood, and keeps a large mean from swamping the variation. The row has an
    `outcome` if possible, so it is no outlier that the fit will give zero probability.
    """
    n_rows = int(bounds[-1])
    origins = bounds[:-1].copy()
    if outcome is not None:
        events = np.flatnonzero(outcome != 0)
        origins[np.searchsorted(bounds, events, side="right") - 1] = events
    is_wide = len(columns) > _MAX_DENSE_TERMS and n_rows > 0
    prepared = [_prepare(column, bounds, origins, is_wide) for column in columns]
    plain = [column for column in prepared if not isinstance(column, SparseColumn)]
    if len(plain) < len(prepared):
        matrix = _sparse_matrix(prepared, slice(None), n_rows)
        pattern, examples = pool_sparse(matrix)
        return Terms(pattern, matrix[examples])

    factors = [column for column in plain if isinstance(column, Factor)]
    numbers = [column for column in plain if not isinstance(column, Factor)]
    dense = sum(map(_width, plain)) <= max(_MAX_DENSE_TERMS, 3 * len(plain))
    keys = [*(factor.level for factor in factors), *{id(k): k for k in map(_key, numbers)}.values()]
    if not numbers:
        pattern, examples = pool_factors(factors, n_rows)
    elif n_rows >= _MANY_ROWS and rows_repeat(keys):
        pattern, examples = pool_columns(keys)
    elif n_rows >= _MANY_ROWS and dense:
        return UnpooledTerms(plain, n_rows)
    else:
        pattern = examples = np.arange(n_rows)
    if dense:
        return Terms(pattern, np.ascontiguousarray(_dense_matrix(plain, examples, len(examples))))
    return Terms(pattern, _sparse_matrix(plain, examples, len(examples)))


def as_dense(matrix: Floats | sparse.sparray) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def column_scales(matrix: Floats | sparse.csr_array) -> Floats:
    """Return each column's largest absolute value, or 1 if it is all zero."""
    if 0 in matrix.shape:
        return np.ones(matrix.shape[1])
    largest = as_dense(abs(matrix).max(axis=0)).ravel()
    return np.where(largest > 0, largest, 1.0)


def weighted_gram(matrix: Floats | sparse.sparray, weights: Floats) -> Floats:
    """Return ``matrix.T @ diag(weights) @ matrix``."""
    n_rows, n_terms = matrix.shape
    if not isinstance(matrix, np.ndarray):
        matrix = sparse.csr_array(matrix)
        if matrix.nnz < _SPARSE_SHARE * n_rows * n_terms:
            return as_dense(matrix.T.tocsr() @ scale_rows(matrix, weights))
    gram = np.zeros((n_terms, n_terms))
    for rows in blocks(n_rows, 1 << (13 if n_terms < 100 else 10)):
        block = as_dense(matrix[rows])
        gram += block.T @ (block * weights[rows, None])
    return gram


def scale_rows(matrix: Floats | sparse.csr_array, factors: Floats) -> Floats | sparse.csr_array:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _prepare(column: StoredColumn, bounds: Ints, origins: Ints, is_wide: bool) -> StoredColumn:
    """Return a column in the form that is quickest to fit."""
    if isinstance(column, Factor):
        return column
    if isinstance(column, Lookup):  # A spline's basis is near 0, and needs no centring.
        if len(column.table) < len(column):
            return column
        column = column.dense()
    if isinstance(column, SparseColumn):
        if is_wide and len(column.rows) < _SPARSE_SHARE * column.size:
            return column
        column = column.dense()
    if is_wide and np.count_nonzero(column) < _SPARSE_SHARE * len(column):
        return SparseColumn.of(column)
    if _is_dummy(column[:_MANY_ROWS]) and _is_dummy(column):
        return Factor((column == 1).view(np.int8), np.array([-1, 0]), 1)
    if len(column) >= _MANY_ROWS and _varies_widely(column, bounds, origins):
        return column.astype(float, copy=False)
    centred = column.astype(float) - np.repeat(column[origins], np.diff(bounds))
    only_rounding = _largest(centred) < 1e-14 * _largest(column)
    return np.zeros_like(centred) if only_rounding else centred


def _is_dummy(column: NDArray[Any]) -> bool:
    return np.count_nonzero(column == 1) == np.count_nonzero(column != 0)


def _largest(column: NDArray[Any]) -> float:
    parts = (column[rows] for rows in blocks(len(column)))
    return max(max(float(part.max()), -float(part.min())) for part in parts)


def _scale(column: Indexable) -> Floats:
    if isinstance(column, Factor):
        return np.ones(column.n_terms)
    values = column.table if isinstance(column, Lookup) else column
    return np.array([_largest(values)])


def _key(column: NDArray[Any] | Lookup) -> NDArray[Any]:
    """Return an array that tells rows apart as the `column` does."""
    return column.positions if isinstance(column, Lookup) else column


def _joined_tables(columns: Sequence[Indexable]) -> list[Indexable]:
    """Join the tables of neighbours that share their positions, so a row is looked up once."""
    joined: list[Indexable] = []
    for _, run in groupby(columns, lambda c: id(c.positions) if isinstance(c, Lookup) else None):
        own = list(run)
        if isinstance(own[0], Lookup):
            tables = [cast(Lookup, column).table for column in own]
            own = [Lookup(np.column_stack(tables), own[0].positions)]
        joined += own
    return joined


def _varies_widely(column: NDArray[Any], bounds: Ints, origins: Ints) -> bool:
    """Return whether many strata span enough, beside what centring would take off, to need none."""
    chosen = np.arange(0, len(bounds) - 1, len(bounds) // 200 + 1)
    sizes = bounds[chosen + 1] - bounds[chosen]
    values, starts = column[expand_ranges(bounds[chosen], sizes)[1]] * 1.0, np.cumsum(sizes) - sizes
    spans = np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)
    return bool(np.quantile(spans, 0.9) > _largest(column[origins]) / 100)


def _width(column: StoredColumn) -> int:
    if isinstance(column, Lookup):
        return column.table[0].size
    return column.n_terms if isinstance(column, Factor) else 1


def _dense_matrix(columns: Sequence[Indexable], rows: Ints | slice, n_rows: int) -> Floats:
    widths = [_width(column) for column in columns]
    matrix = np.empty((sum(widths), n_rows))
    for column, width, end in zip(columns, widths, accumulate(widths), strict=True):
        if isinstance(column, Factor):
            term = column.term_of_level.take(column.level[rows])
            matrix[end - width : end] = term == np.arange(width)[:, None]
        else:
            matrix[end - width : end] = column[rows].T
    return matrix.T


def _sparse_matrix(
    columns: Sequence[StoredColumn], rows: Ints | slice, n_rows: int
) -> sparse.csr_array:
    """Only a selection of all `rows` can be made from a `SparseColumn`."""
    parts: list[SparseColumn] = []
    for column in columns:
        if isinstance(column, Factor):
            parts += _dummies(column.term_of_level.take(column.level[rows]), column.n_terms)
        else:
            parts.append(
                SparseColumn.of(column if isinstance(column, SparseColumn) else column[rows])
            )
    matrix = side_by_side(parts).tocsr() if parts else sparse.csr_array((n_rows, 0))
    matrix.eliminate_zeros()
    return matrix


def _dummies(term: Ints, n_terms: int) -> list[SparseColumn]:
    """Return the columns of a factor, given the `term` that each row sets, or -1."""
    term = (term + 1).astype(np.min_scalar_type(n_terms))  # numpy sorts short integers by radix.
    ends = np.cumsum(np.bincount(term, minlength=n_terms + 1))
    rows = np.split(np.argsort(term, kind="stable"), ends[:-1])[1:]
    return [SparseColumn(own, np.ones(len(own), dtype=np.int8), len(term)) for own in rows]
