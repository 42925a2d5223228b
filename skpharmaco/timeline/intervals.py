"""Stretches of days that belong to persons."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from skpharmaco.array_types import Ints, Mask
from skpharmaco.timeline.keys import blocks, day_of, expand_ranges, pack, person_of
from skpharmaco.timeline.lookups import latest_on_or_before

_BLOCK = 1 << 16  # The temporaries of this many intervals stay in the cache.


@dataclass(frozen=True, repr=False)
class Intervals:
    """Three arrays of equal length. All but `merged` expect sorted, disjoint intervals."""

    person: Ints
    first: Ints
    last: Ints

    def __len__(self) -> int:
        return len(self.person)

    @property
    def days(self) -> Ints:
        return self.last - self.first + 1

    @property
    def first_keys(self) -> Ints:
        return pack(self.person, self.first)

    @property
    def last_keys(self) -> Ints:
        return pack(self.person, self.last)

    def where(self, rows: Mask | Ints | slice) -> Intervals:
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # Once, where a mask would be searched for each array.
        return Intervals(self.person[rows], self.first[rows], self.last[rows])

    def merged(self, max_gap: int = 0) -> Intervals:
        """Sort, and join intervals that overlap or have at most `max_gap` days between them."""
        if len(self) == 0:
            return self
        if len(self) <= _BLOCK or (self.person[1:] < self.person[:-1]).any():
            return self._merged(max_gap)
        bounds = np.unique(np.r_[np.searchsorted(self.person, self.person[::_BLOCK]), len(self)])
        return _joined(self.where(slice(*each))._merged(max_gap) for each in pairwise(bounds))

    def _merged(self, max_gap: int) -> Intervals:
        # The union of intervals does not depend on which start goes with which end.
        starts, ends = np.sort(self.first_keys), np.sort(self.last_keys)
        breaks = starts[1:] > ends[:-1] + 1 + max_gap
        starts, ends = starts[np.r_[True, breaks]], ends[np.r_[breaks, True]]
        return Intervals(person_of(starts), day_of(starts), day_of(ends))

    def clipped(self, first: Ints | int, last: Ints | int) -> Intervals:
        """Cut each interval to its own `first` and `last`, and drop what is then empty."""
        cut = Intervals(self.person, np.maximum(self.first, first), np.minimum(self.last, last))
        return cut.where(cut.first <= cut.last)

    def shifted(self, n_days: Ints | int) -> Intervals:
        return Intervals(self.person, self.first + n_days, self.last + n_days)

    def overlap(self, others: Intervals) -> Intervals:
        """Return the days that lie in both."""
        first_keys, last_keys = self.first_keys, self.last_keys

        def within(some: Intervals) -> Intervals:
            start = np.searchsorted(last_keys, some.first_keys)
            stop = np.searchsorted(first_keys, some.last_keys, side="right")
            other, own = expand_ranges(start, stop - start)
            return self.where(own).clipped(some.first[other], some.last[other])

        if len(others) <= _BLOCK:
            return within(others)
        return _joined(within(others.where(block)) for block in blocks(len(others), _BLOCK))

    def without(self, others: Intervals) -> Intervals:
        """Return the days that do not lie in `others`."""
        taken = self.overlap(others)
        starts = np.sort(np.r_[self.first_keys, taken.last_keys + 1], kind="stable")
        ends = np.sort(np.r_[self.last_keys, taken.first_keys - 1], kind="stable")
        return Intervals(person_of(starts), day_of(starts), day_of(ends)).where(starts <= ends)

    def gaps(self) -> Intervals:
        """Return the days between consecutive intervals of one person."""
        between = Intervals(self.person[1:], self.last[:-1] + 1, self.first[1:] - 1)
        return between.where((self.person[1:] == self.person[:-1]) & (between.days > 0))

    def locate(self, person: Ints, day: Ints) -> Ints:
        """Return the position of the interval that holds each day, or -1."""
        found = latest_on_or_before(self.first_keys, person, day)
        if len(self) == 0:
            return found
        return np.where(day <= self.last[found], found, -1)

    def covered_days(self, person: Ints, first: Ints, last: Ints) -> Ints:
        """Count the days from `first` to `last` that lie in an interval of the person."""
        return self._days_before(pack(person, last + 1)) - self._days_before(pack(person, first))

    def _days_before(self, keys: Ints) -> Ints:
        started = np.searchsorted(self.first_keys, keys)
        overshoot = np.maximum(np.r_[0, self.last_keys + 1][started] - keys, 0)
        return np.r_[0, np.cumsum(self.days)][started] - overshoot


def _joined(pieces: Iterable[Intervals]) -> Intervals:
    columns = zip(*((each.person, each.first, each.last) for each in pieces), strict=True)
    return Intervals(*map(np.concatenate, columns))
