"""The short forms in which a column of a model matrix can be held."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skpharmaco.array_types import Floats, Ints


@dataclass(frozen=True, repr=False)
class Factor:
    """Dummies in short: a row of level k sets term ``term_of_level[k]``, or none if that is -1."""

    level: Ints
    term_of_level: Ints
    n_terms: int


Column = NDArray[Any] | Factor


@dataclass(frozen=True, repr=False)
class SparseColumn:
    """A numeric column of `size` rows, which is zero but in `rows` (sorted)."""

    rows: Ints
    values: NDArray[Any]
    size: int

    @classmethod
    def of(cls, column: "StoredColumn") -> "SparseColumn":
        if isinstance(column, SparseColumn):
            return column
        if isinstance(column, Factor):
            raise TypeError("A factor is several columns.")
        values = column[:]
        rows = np.flatnonzero(values != 0)
        return cls(rows, values[rows], len(values))

    def dense(self) -> NDArray[Any]:
        column = np.zeros(self.size, dtype=self.values.dtype)
        column[self.rows] = self.values
        return column


@dataclass(frozen=True, repr=False)
class Lookup:
    """The numeric column, or columns, ``table[positions]``. A spline's share their positions."""

    table: Floats
    positions: Ints

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Ints | slice) -> Floats:
        return self.table.take(self.positions[rows], axis=0)

    def dense(self) -> Floats:
        return self.table[self.positions]  # `take` would first copy all positions.


StoredColumn = Column | SparseColumn | Lookup


def side_by_side(columns: Sequence[SparseColumn]) -> sparse.csc_array:
    """Return at least one column as a matrix of floats."""
    ends = np.cumsum([0, *(len(column.rows) for column in columns)])
    index = np.int32 if max(ends[-1], columns[0].size) < 2**31 else np.int64
    rows = np.concatenate([column.rows for column in columns], dtype=index)
    values = np.concatenate([column.values for column in columns]).astype(float, copy=False)
    shape = columns[0].size, len(columns)
    return sparse.csc_array((values, rows, ends.astype(index)), shape=shape)
