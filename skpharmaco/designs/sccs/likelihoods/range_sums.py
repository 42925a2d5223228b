"""Sums over many ranges of one array, each from two cells of a table, with no subtraction.

Differences of a running total would lose a small range next to large ones. Instead, level k of
the table cuts the array into blocks of 2^(k+1), and accumulates outwards from the middle of
each. Every range straddles such a middle, its pivot, on exactly one level.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skpharmaco.array_types import Floats, Ints


class RangeTable:
    """The table for arrays of `size` values."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._n_levels = max((size - 1).bit_length(), 1)
        self._width = 1 << self._n_levels
        level, position = np.divmod(np.arange(self._n_levels * self._width), self._width)
        self.n_cells = len(level)
        self._level = level
        # Cell c adds the value at `positions[c]` to the cell before it, unless it opens a half.
        self.positions = np.minimum(_mirrored(position, level), size)
        self.pivots = np.minimum(((position >> level) | 1) << level, size)

    def cells(self, first: Ints, last: Ints) -> tuple[Ints, Ints]:
        """Return the two cells that sum to each range; the same one twice if it has one value."""
        level = np.maximum(np.frexp(first ^ last)[1] - 1, 0).astype(np.int64)
        start = level * self._width
        return start + _mirrored(first, level), start + _mirrored(last, level)

    def accumulate(self, by_cell: Floats, backwards: bool = False) -> Floats:
        """Turn the values at `positions` into the table, in place. `backwards` is the transpose."""
        for level, cells in enumerate(
            by_cell.reshape(-1, self._n_levels, self._width).swapaxes(0, 1)
        ):
            for part in cells if level else ():
                halves = part.reshape(-1, 1 << level)[:, :: -1 if backwards else 1]
                np.cumsum(halves, axis=1, out=halves)
        return by_cell

    def strong_components(self, source: Ints, first: Ints, last: Ints) -> Ints:
        """Label the positions that reach each other, if each `source` leads to its range."""
        cell = np.arange(self.n_cells)
        follows = cell[cell & ((1 << self._level) - 1) > 0]
        left, right = self.cells(first, last)
        node = self.n_cells  # The cells come first, then the positions.
        tails = np.r_[cell, follows, node + source, node + source]
        heads = np.r_[node + self.positions, follows - 1, left, right]
        n_nodes = node + self._size + 1
        graph = sparse.coo_array((np.ones(len(tails)), (tails, heads)), shape=(n_nodes, n_nodes))
        labels = connected_components(graph, connection="strong")[1][node:-1]
        return np.unique(labels, return_inverse=True)[1]


def _mirrored(position: Ints, level: Ints) -> Ints:
    """Reverse the left half of each block, so that both halves run away from the pivot."""
    return np.where((position >> level) & 1, position, position ^ ((1 << level) - 1))


class RangeSums:
    """The linear map from values v at `times` to each range's sum of v, weighted along a line.

    Range j gives the sum of ``v[k] * (height[j] + slope[j] * (times[k] - times[first[j]]))``.
    The map is ``matrix @ spread(v)``, and the transpose of `spread` is `gather`.
    """

    def __init__(
        self, times: Ints, first: Ints, last: Ints, height: Floats, slope: Floats | None = None
    ) -> None:
        self._table = table = RangeTable(len(times))
        self._size = len(times)
        left, right = table.cells(first, last)
        columns, values = [left, right], [height, height * (first < last)]
        self._lever = None
        if slope is not None:
            padded = np.r_[times, 0].astype(float)
            self._lever = padded[table.positions] - padded[table.pivots]
            pivot = table.pivots[left]
            slope = slope * (first < last)
            at_pivot = height + slope * (padded[pivot] - padded[first])
            columns += [table.n_cells + left, table.n_cells + right]
            values = [at_pivot, at_pivot * (first < last), slope, slope]
        width = len(columns)
        self.matrix = sparse.csr_array(
            (
                np.column_stack(values).ravel(),
                np.column_stack(columns).ravel().astype(np.int32),
                np.arange(0, width * len(first) + 1, width, dtype=np.int32),
            ),
            shape=(len(first), table.n_cells * width // 2),
        )

    def spread(self, values: Floats) -> Floats:
        by_cell = np.append(values, 0.0)[self._table.positions]
        if self._lever is not None:
            by_cell = np.concatenate([by_cell, by_cell * self._lever])
        return self._table.accumulate(by_cell)

    def gather(self, by_cell: Floats) -> Floats:
        by_cell = self._table.accumulate(by_cell.copy(), backwards=True)
        if self._lever is not None:
            by_cell = by_cell[: len(self._lever)] + by_cell[len(self._lever) :] * self._lever
        totals = np.bincount(self._table.positions, by_cell, minlength=self._size + 1)
        return totals[:-1].astype(float, copy=False)
