"""The periods of a study, and counts of persons in them without a persons-by-periods table."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skpharmaco.array_types import Floats, Ints
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.tables.durations import whole_days
from skpharmaco.tables.times import first_day_of, month_of
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import blocks

_MONTHS = {"month": 1, "quarter": 3, "year": 12, "M": 1, "Q": 3, "Y": 12}
_DAYS_A_QUARTER = 91
_A_MONDAY = 4  # 5 January 1970.


@dataclass(frozen=True, repr=False)
class Grid:
    """Consecutive periods. Period i has the number ``numbers[i]`` and starts on ``edges[i]``."""

    numbers: Ints
    edges: Ints

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def _position_by_day(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.edges))

    def position(self, days: Ints) -> Ints:
        """Return the period of each day, which must lie on the grid."""
        return self._position_by_day[days - self.edges[0]]

    def touched(self, observed: Intervals, covered: Intervals) -> Intervals:
        """Return the observed days of each period that meets a person's `covered` days."""
        if len(observed) == 0:
            return observed
        parts = []
        for own, cover in _by_persons(observed, covered):
            cover = cover.clipped(int(self.edges[0]), int(self.edges[-1]) - 1)
            first, last = self.position(cover.first), self.position(cover.last)
            whole = Intervals(cover.person, self.edges[first], self.edges[last + 1] - 1)
            part = own.overlap(whole.merged())
            parts.append((part.person, part.first, part.last))
        return Intervals(*map(np.concatenate, zip(*parts, strict=True)))

    def count(self, observed: Intervals, stratum: Ints, n_strata: int) -> tuple[Ints, Floats]:
        """Return the persons and their days, each (strata, periods). `stratum` is by person."""
        shape = (n_strata, len(self))
        persons, days = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        for (own,) in _by_persons(observed):
            more_persons, more_days = self._count(own, stratum, n_strata)
            persons, days = persons + more_persons, days + more_days
        return persons, days

    def _count(self, observed: Intervals, stratum: Ints, n_strata: int) -> tuple[Ints, Floats]:
        first, last = self.position(observed.first), self.position(observed.last)
        row = stratum[observed.person] * (len(self) + 1)

        def total(position: Ints, weights: Ints | None = None) -> Any:
            cells = np.bincount(row + position, weights, n_strata * (len(self) + 1))
            return cells.reshape(n_strata, -1)[:, :-1]

        spells = np.cumsum(total(first) - total(last + 1), axis=1)
        # A person who leaves and returns within a period counts once.
        returns = np.zeros(len(observed), dtype=bool)
        returns[1:] = (observed.person[1:] == observed.person[:-1]) & (first[1:] == last[:-1])
        persons = spells - total(np.where(returns, first, len(self)))
        late = total(first, observed.first - self.edges[first])
        early = total(last, self.edges[last + 1] - 1 - observed.last)
        return persons, spells * np.diff(self.edges) - late - early


@dataclass(frozen=True)
class Calendar:
    """Periods of `length` days or calendar months, of which number 0 starts at `origin`."""

    length: int
    in_months: bool
    origin: int

    @classmethod
    def learn(cls, period: Any, observed: Intervals, are_dates: bool) -> "Calendar":
        if isinstance(period, str) and period == "auto":
            period = "quarter" if are_dates else _DAYS_A_QUARTER
        first = observed.first.min(keepdims=True) if len(observed) else np.zeros(1, int)
        if not (isinstance(period, str) and period in (*_MONTHS, "week")):
            try:
                return cls(whole_days(period, "period", minimum=1), False, int(first[0]))
            except DesignError as error:
                names = "'week', 'month', 'quarter' or 'year'"
                raise DesignError(f"{error} It may also be {names}.") from None
        if not are_dates:
            raise DesignError(
                f"period={period!r} needs dates, but the records have day numbers. "
                "Give the period in days."
            )
        if period == "week":
            return cls(7, False, int(first[0] - (first[0] - _A_MONDAY) % 7))
        length = _MONTHS[period]
        return cls(length, True, int(month_of(first)[0]) // length * length)

    def grid(self, observed: Intervals) -> Grid:
        """Return the periods from the first day observed to the last."""
        if len(observed) == 0:
            return Grid(np.zeros(0, dtype=np.int64), np.zeros(1, dtype=np.int64))
        span = np.array([observed.first.min(), observed.last.max()])
        first, last = ((month_of(span) if self.in_months else span) - self.origin) // self.length
        check_size("terms", last - first + 1, "period")
        numbers = np.arange(first, last + 2, dtype=np.int64)
        edges = self.origin + numbers * self.length
        return Grid(numbers[:-1], first_day_of(edges) if self.in_months else edges)


def _by_persons(*intervals: Intervals) -> Iterator[list[Intervals]]:
    """Go through the persons of the first argument in blocks, whose temporaries stay small."""
    for block in blocks(int(intervals[0].person.max(initial=-1)) + 1):
        ends = (block.start, block.stop)
        yield [each.where(slice(*np.searchsorted(each.person, ends))) for each in intervals]
