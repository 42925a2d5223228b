"""Cut pieces of time into the rows on which splines are evaluated, once for all like pieces."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints
from skpharmaco.designs.sccs.likelihoods.quadrature import MOST_ROWS, gauss_rows
from skpharmaco.timeline.intervals import Intervals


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
