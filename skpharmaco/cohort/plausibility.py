"""What looks wrong in a cohort's tables. The counts of partitions add up before they are judged.

Starts and ends that lie far outside the records draw a warning, as they may stand for "unknown".
"""

from __future__ import annotations

import datetime
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.cohort.observation import DAYS_AFTER_DEATH
from skpharmaco.exceptions import RecordWarning
from skpharmaco.messages import Count, Days, Message, Persons, Private, warn
from skpharmaco.tables.midnights import ClockTimes
from skpharmaco.tables.times import format_day
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY

DEAD, UNREADABLE_DEATHS, NO_YEAR = "persons after death", "unreadable deaths", "bad birth years"

_FAR_END, _FAR_START = 730, 3653  # Days beyond the last record, and before the first.
_MANY_RECORDS = 10
_NEAR_FUTURE = 31
_STRAY_DAYS, _STRAY_SHARE = 3, 0.01  # At most so many days with records, or so many of all records.
_OTHER_END = 0.1  # Of all records.
_STRAY_RATE = 0.1  # Of the usual rate of records.


@dataclass(repr=False)
class DataQuality:
    """The counts from which `make_cohort` warns of implausible dates.

    `counts` has the keys above. `births` counts, by day, the persons observed from birth.
    `before_birth` has each partition's `starts_before_birth`.
    """

    are_dates: bool = True
    counts: Counter[str] = field(default_factory=Counter)
    clocks: dict[str, ClockTimes] = field(default_factory=dict)
    spans: Spans | None = None
    births: pd.Series = field(default_factory=lambda: pd.Series([], dtype=int))
    before_birth: list[pd.DataFrame] = field(default_factory=list)

    def add(self, other: DataQuality) -> None:
        self.counts.update(other.counts)
        for column, clock in other.clocks.items():
            self.clocks[column] = self.clocks.get(column, ClockTimes()) + clock
        if other.spans is not None and len(other.spans.ends):
            self.are_dates = other.are_dates
            self.spans = other.spans if self.spans is None else self.spans + other.spans
        self.births = self.births.add(other.births, fill_value=0)
        self.before_birth += other.before_birth

    def warn(self) -> None:
        clocks = [own.message(key) for key, own in self.clocks.items() if own.look_like_midnights]
        for message in (*clocks, *self._of_persons(), *self._of_spans()):
            warn(RecordWarning, message)

    def _of_persons(self) -> list[Message]:
        counts = self.counts
        messages = {
            DEAD: Message(
                "Observation goes on after the death_date of {n:,} persons, and those {days:,} "
                "days count as time at risk. Pass after_death='cut' to end observation at death, "
                "or after_death='keep' for a design that needs the planned end.",
                n=Persons(counts[DEAD]),
                days=Days(counts[DAYS_AFTER_DEATH], counts[DEAD]),
            ),
            UNREADABLE_DEATHS: Message(
                "persons.death_date cannot be read for {n:,} persons, so days after their death "
                "may count as time at risk. Write it like the other times, and pass "
                "after_death='cut'.",
                n=Persons(counts[UNREADABLE_DEATHS]),
            ),
            NO_YEAR: Message(
                "persons.birth_year is not a year of four digits for {n:,} persons, so they have "
                "no birth_date and no age. Correct it, or rename the column.",
                n=Persons(counts[NO_YEAR]),
            ),
        }
        return [message for key, message in messages.items() if counts[key]]

    def _of_spans(self) -> list[Message]:
        if self.spans is None or len(self.spans.records) == 0:
            return []
        messages = []
        if len(ends := self.spans.far_ends(self.are_dates)):
            last = self.spans.last_record(self.are_dates)
            messages.append(
                Message(
                    "The observation_end of {n:,.0f} persons is as late as {end}, but the last "
                    "record{strays} is on {last}. If it stands for 'still observed', days without "
                    "any data count as time at risk. Pass study_period=(first, last) with the last "
                    "day that the data cover.",
                    n=Persons(ends.sum()),
                    end=Private(self._day(ends.index[-1])),
                    strays=_but_for_strays(last),
                    last=Private(self._day(last.day)),
                )
            )
        starts = self.spans.far_starts().sub(self.births, fill_value=0)
        starts = starts[starts > 0]
        if self.before_birth:
            cut = self.spans.far_before_birth(pd.concat(self.before_birth, ignore_index=True))
            starts = starts.add(cut, fill_value=0).sort_index()
        if len(starts := starts[starts > 0]):
            first = self.spans.first_record()
            messages.append(
                Message(
                    "The observation_start of {n:,.0f} persons is as early as {start}, but the "
                    "first record{strays} is on {first}. If it stands for 'unknown', days without "
                    "any data count as time at risk. Pass study_period=(first, last) with the "
                    "first day that the data cover.",
                    n=Persons(starts.sum()),
                    start=Private(self._day(starts.index[0])),
                    strays=_but_for_strays(first),
                    first=Private(self._day(-first.day)),
                )
            )
        return messages

    def _day(self, day: int) -> str:
        return format_day(day, self.are_dates)


def _but_for_strays(horizon: EndOfRecords) -> Message:
    return (
        Message(", but for {n:,.0f} far from the rest,", n=Count(horizon.strays.sum()))
        if len(horizon.strays)
        else Message("")
    )


def open_ends(periods: Intervals, record_days: Ints) -> Mask:
    """Mark the periods whose end seems to stand for "still observed"."""
    spans = Spans(*map(day_counts, (periods.first, periods.last, record_days)))
    return np.isin(periods.last, spans.far_ends(are_dates=True).index)


def day_counts(days: Ints) -> pd.Series:
    """Count how often each day occurs."""
    first = days.min() if len(days) else 0
    counts = np.bincount(days - first)
    return pd.Series(counts[counts > 0], np.flatnonzero(counts) + first)


@dataclass(frozen=True, repr=False)
class Spans:
    """How many periods start and end on each day, and how many records lie on it."""

    starts: pd.Series
    ends: pd.Series
    records: pd.Series

    def __add__(self, other: Spans) -> Spans:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Spans(*(ours.add(theirs, fill_value=0).sort_index() for ours, theirs in pairs))

    def far_ends(self, are_dates: bool) -> pd.Series:
        """Return the `ends` that lie in the future, or years after the last record."""
        today = self.credible_records(are_dates)[1]
        return self.ends[self.last_record(are_dates).far(self.ends) | (self.ends.index > today)]

    def far_starts(self) -> pd.Series:
        """Return the `starts` that lie a decade before the first record."""
        return self.starts[self.first_record().far(_mirrored(self.starts))[::-1]]

    def far_before_birth(self, cut: pd.DataFrame) -> pd.Series:
        """Do the same for `starts_before_birth`, if the cut left days before the first record."""
        horizon = self.first_record()
        far = cut[(-cut["start"] > horizon.day + horizon.gap) & (-cut["birth"] > horizon.day)]
        is_evident = horizon.misses_many((-far["birth"] - horizon.day) @ far["n"])
        return far.groupby("start")["n"].sum() * is_evident

    def last_record(self, are_dates: bool) -> EndOfRecords:
        return EndOfRecords.of(
            self.starts, self.ends, self.credible_records(are_dates)[0], _FAR_END
        )

    def first_record(self) -> EndOfRecords:
        """Its days are negated, so that time runs away from the records here too."""
        starts, ends, records = map(_mirrored, (self.ends, self.starts, self.records))
        return EndOfRecords.of(starts, ends, records, _FAR_START)

    def credible_records(self, are_dates: bool) -> tuple[pd.Series, int]:
        """Return the records less stray ones in the future, and the last day that can be past."""
        today = (datetime.date.today() - datetime.date(1970, 1, 1)).days + _NEAR_FUTURE
        future = self.records[self.records.index > today]
        is_shifted = len(future) >= 3 and future.sum() >= 0.05 * self.records.sum()
        if not are_dates or is_shifted or 0 < len(future) == len(self.records):
            return self.records, MAX_DAY  # Simulated, or moved to hide who is who.
        return self.records[self.records.index <= today], today


@dataclass(frozen=True, repr=False)
class EndOfRecords:
    """The `day` on which the records end, but for `strays`, which are counted by day.

    `rate` is the records for each observed day until then, or 0 if they are too few for a rate.
    An end over `gap` days later is far.
    """

    day: int
    strays: pd.Series
    rate: float
    gap: int

    @classmethod
    def of(cls, starts: pd.Series, ends: pd.Series, records: pd.Series, gap: int) -> EndOfRecords:
        """Find the day after which records are few, and far below their usual rate."""
        if records.sum() < _MANY_RECORDS or len(ends) == 0:
            return cls(int(records.index[-1]) if len(records) else 0, records.iloc[:0], 0, gap)
        day, n_until = records.index.to_numpy(), records.to_numpy().cumsum()
        n_after, n_days_after = n_until[-1] - n_until, np.arange(len(day))[::-1]
        are_few = (n_after <= _STRAY_SHARE * n_until[-1]) | (n_days_after <= _STRAY_DAYS)
        are_few &= n_until >= np.maximum(n_after, _MANY_RECORDS)
        first = int(np.argmax(are_few))
        # A pile of records on one day, such as 1900-01-01, weighs as an ordinary day does.
        found = np.minimum(records.to_numpy(), records.median()).cumsum()
        # The usual rate leaves out the other end, which may have a placeholder and strays too.
        other_end = n_until <= _OTHER_END * n_until[first]
        n_until, found, observed = (
            total - total[other_end].max(initial=0)
            for total in (n_until, found, _days_observed(starts, ends, day))
        )
        usual = found[first] / max(observed[first], 1)
        last = first + int(np.argmax((found - _STRAY_RATE * usual * observed)[first:]))
        rate = n_until[last] / max(observed[last], 1)
        return cls(int(day[last]), records.iloc[last + 1 :], rate, gap)

    def far(self, ends: pd.Series) -> Mask:
        """Mark the far ends that many share or that stand alone, if records are missing there."""
        day, n_periods = ends.index.to_numpy(), ends.to_numpy()
        is_shared = n_periods >= max(2, 0.01 * n_periods.sum())
        is_alone = np.diff(day, prepend=self.day) > self.gap
        far = (day > self.day + self.gap) & (is_shared | is_alone)
        return far & self.misses_many((day[far] - self.day) @ n_periods[far])

    def misses_many(self, n_days: float) -> bool:
        """Return whether so many observed days would have brought far more than the strays."""
        return bool(self.rate * n_days >= _MANY_RECORDS * (1 + len(self.strays) / 2))


def _days_observed(starts: pd.Series, ends: pd.Series, until: Ints) -> Floats:
    """Add up the periods' days through each day of `until`."""

    def days_since(counts: pd.Series, day: Ints) -> Floats:
        n, own = counts.to_numpy(float), counts.index.to_numpy()
        passed = np.searchsorted(own, day)
        return np.r_[0, n.cumsum()][passed] * day - np.r_[0, (n * own).cumsum()][passed]

    return days_since(starts, until + 1) - days_since(ends, until)


def _mirrored(counts: pd.Series) -> pd.Series:
    return counts.set_axis(-counts.index).iloc[::-1]
