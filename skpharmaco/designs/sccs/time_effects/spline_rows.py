"""Sum a spline over many days from its values at a few points, once for all like pieces.

A stretch of days is cut into rows. Each row is weighted by its own whole days, and takes the
function at a point near its middle. The lengths are close to the weights of Gauss's rule, and the
points make the rule exact for polynomials up to the degree of the number of rows.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import expand_ranges

MOST_ROWS = 4
_GRID = 2.0**26  # A day plus a point on this grid is exact, so equal lags give equal terms.


class DistinctRows(NamedTuple):
    """Row i is like entry ``positions[i]``, which has the `days` and `point` of a `piece`'s row."""

    positions: Ints
    piece: Ints
    days: Intervals
    point: Floats


@dataclass(frozen=True, repr=False)
class SplineRows:
    """Piece i has ``n_rows[i]`` rows."""

    pieces: Intervals
    n_rows: Ints

    def spread(self, values: Any) -> Any:
        """Give each row its piece's value."""
        return values.repeat(self.n_rows)

    def distinct(self, start: Ints) -> DistinctRows:
        """Take pieces to be alike if they have the same `start`, on any scale, and length."""
        shape = (self.pieces.last - self.pieces.first) * MOST_ROWS + (self.n_rows - 1)
        keys = np.multiply(start, int(shape.max(initial=0)) + 1, dtype=np.int64)
        keys += shape
        number, found = pd.factorize(keys, size_hint=1 << 12)
        del keys, shape
        example = np.empty(len(found), dtype=np.intp)
        example[number] = np.arange(len(number))
        sizes = self.n_rows[example]
        index = np.int32 if self.n_rows.sum() < 2**31 else np.int64
        shift = np.cumsum(sizes, dtype=index)[number] - np.cumsum(self.n_rows, dtype=index)
        positions = self.spread(shift)
        positions += np.arange(len(positions), dtype=index)
        piece, rows, point = gauss_rows(self.pieces.where(example), sizes)
        return DistinctRows(positions, example[piece], rows, point)


def gauss_rows(pieces: Intervals, n_rows: Ints) -> tuple[Ints, Intervals, Floats]:
    """Cut piece i into ``n_rows[i]`` rows, at most its days; return their piece, days and point."""
    # A single row needs no rule, however long it is.
    days = np.where(n_rows > 1, pieces.days, 0)
    offset, point = _rules(1 << int(days.max(initial=1)).bit_length())
    piece, entry = expand_ranges((days * MOST_ROWS + n_rows - 1) * MOST_ROWS, n_rows)
    start = pieces.first.take(piece)
    first, day = start + offset.take(entry), start + point.take(entry)
    ends = np.cumsum(n_rows) - 1
    last = np.empty_like(first)
    np.subtract(first[1:], 1, out=last[:-1])
    last[ends] = pieces.last
    single = np.flatnonzero(n_rows == 1)
    day[ends[single]] += (pieces.last[single] - pieces.first[single]) / 2
    return piece, Intervals(pieces.person.take(piece), first, last), day


@lru_cache(maxsize=4)
def _rules(n_lengths: int) -> tuple[Ints, Floats]:
    """Return each row's first day and point, flattened from (length, n_rows - 1, row)."""
    offset = np.zeros((n_lengths, MOST_ROWS, MOST_ROWS), dtype=np.int32)
    point = np.zeros(offset.shape)
    for n_rows in range(2, MOST_ROWS + 1):
        days, points = _rule(np.arange(n_rows, n_lengths, dtype=float)[:, None], n_rows)
        offset[n_rows:, n_rows - 1, :n_rows] = np.cumsum(days, axis=1) - days
        point[n_rows:, n_rows - 1, :n_rows] = np.rint(points * _GRID) / _GRID
    return offset.ravel(), point.ravel()


def _rule(length: Floats, n_rows: int) -> tuple[Floats, Floats]:
    """Return the rows' days and points for each `length` (n, 1)."""
    # Gauss's rule for equally spaced points, by Golub and Welsch's method, in units of `length`.
    k = np.arange(1, n_rows)
    jacobi = np.zeros((len(length), n_rows, n_rows))
    jacobi[:, k, k - 1] = np.sqrt(k**2 * (1 - (k / length) ** 2) / (4 * (4 * k**2 - 1)))
    nodes, vectors = np.linalg.eigh(jacobi)
    weights = vectors[:, 0] ** 2
    # The nudge settles ties in the same way on every machine.
    days = np.diff(np.rint(np.cumsum(weights, axis=1) * length + 1e-6), prepend=0, axis=1)
    powers = np.arange(1, n_rows + 1)[:, None]
    moments = (weights[:, None] * nodes[:, None] ** powers).sum(axis=2)
    shares = (days / length)[:, None]
    for _ in range(8):  # Newton's method restores the moments that rounding has spoilt.
        error = (shares * nodes[:, None] ** powers).sum(axis=2) - moments
        slopes = shares * powers * nodes[:, None] ** (powers - 1)
        nodes -= np.linalg.solve(slopes, error[..., None])[..., 0]
    return days, nodes * length + (length - 1) / 2
