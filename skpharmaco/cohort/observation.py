"""Time that cannot have been observed: before birth, after death, or far from any record.

Days before birth are cut. Days after death are cut or draw a warning, as `after_death` says. Starts
and ends that lie far outside the records draw a warning, as they may stand for "unknown".
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skpharmaco.arguments import one_of
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.exceptions import DesignError
from skpharmaco.tables.bad_rows import sets_rows_aside
from skpharmaco.tables.date_parts import BIRTH_PRECISION, date_from_parts, earliest_births
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.problems import refuse_rows
from skpharmaco.tables.times import kind_of_time, read_day, read_times, write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts

Time = str | int | datetime.date | np.datetime64
StudyPeriod = tuple[Time, Time]


@dataclass(frozen=True)
class CohortOptions:
    """`study_days` is `study_period` as day numbers, or else all days."""

    study_period: StudyPeriod | None
    study_days: tuple[int, int]
    study_in_dates: bool
    max_gap: int
    after_death: str
    sets_aside: bool

    @classmethod
    def read(
        cls,
        study_period: StudyPeriod | None,
        max_gap: Duration = 0,
        after_death: str = "warn",
        bad_rows: str = "raise",
    ) -> CohortOptions:
        one_of(after_death, "after_death", ("warn", "cut", "keep"))
        sets_aside = sets_rows_aside(bad_rows)
        days, in_dates = _read_study_period(study_period)
        gap = whole_days(max_gap, "max_gap", minimum=0)
        return cls(study_period, days, in_dates, gap, after_death, sets_aside)


def _read_study_period(study_period: StudyPeriod | None) -> tuple[tuple[int, int], bool]:
    if study_period is None:
        return (-MAX_DAY, MAX_DAY), True
    if not isinstance(study_period, tuple | list) or len(study_period) != 2:
        raise DesignError(f"study_period must be a pair (first, last); got {study_period!r}.")
    are_dates = read_times(pd.Series([study_period[0]])).are_dates is not False
    first, last = (read_day(day, "study_period", are_dates) for day in study_period)
    if last < first:
        raise DesignError(f"study_period ends before it starts: {study_period!r}.")
    return (first, last), are_dates


DAYS_AFTER_DEATH = "days after death"

_FAR_END, _FAR_START = 730, 3653  # Days beyond the last record, and before the first.
_MANY_RECORDS = 10
_NEAR_FUTURE = 31
_NEAR_BIRTH = 366
_STRAY_DAYS, _STRAY_SHARE = 3, 0.01  # At most so many days with records, or so many of all records.
_OTHER_END = 0.1  # Of all records.
_STRAY_RATE = 0.1  # Of the usual rate of records.


def keep_observed(periods: Intervals, left: Intervals, reason: str, ledger: Ledger) -> Intervals:
    """Return what is `left` of sorted `periods`, and count the persons who have nothing left."""
    before, after = (int(np.count_nonzero(run_starts(each.person))) for each in (periods, left))
    ledger.exclude(reason, before - after)
    return left


def fill_births(persons: pd.DataFrame, periods: Intervals, ledger: Ledger) -> None:
    """Let the middle of a year or month stand in for a birth, in place, in a frame of dates.

    A person whose `periods` start earlier in that year or month was born by then.
    """
    has_dates = "birth_date" in persons.columns
    birth = read_times(persons["birth_date"] if has_dates else pd.Series(np.nan, persons.index))
    days, known = birth.days, birth.known
    precision = pd.Series(None, persons.index, dtype=object)
    if BIRTH_PRECISION in persons.columns:
        precision = persons.pop(BIRTH_PRECISION).astype(object)
    if "birth_year" in persons.columns and not known.all():
        middles = date_from_parts({"year": persons["birth_year"]}, is_birth=True)[0]
        middle = read_times(pd.Series(middles))
        filled = ~known & middle.known
        days, known = np.where(filled, middle.days, days), known | filled
        precision = precision.mask(filled, "year")
    if n_vague := int(precision.notna().sum()):
        ledger.count("births set to the middle of their year or month", n_vague)
        entry = np.full(len(persons), MAX_DAY)
        is_later = periods.first >= earliest_births(days, precision)[periods.person]
        np.minimum.at(entry, periods.person[is_later], periods.first[is_later])
        days = np.minimum(days, entry)
    if n_vague or ("birth_year" in persons.columns and not has_dates):
        persons["birth_date"] = write_times(days, True, ~known)


def cut_before_birth(persons: pd.DataFrame, periods: Intervals, ledger: Ledger) -> Intervals:
    if "birth_date" not in persons.columns:
        return periods
    birth = read_times(persons["birth_date"])
    left = periods.clipped(np.where(birth.known, birth.days, -MAX_DAY)[periods.person], MAX_DAY)
    ledger.count("days before birth", periods.days.sum() - left.days.sum())
    return keep_observed(periods, left, "persons born after their observation ends", ledger)


def starts_before_birth(persons: pd.DataFrame, periods: Intervals) -> pd.DataFrame:
    """Count in ``n`` the periods that will be cut at ``birth``, and ``start`` long before it."""
    born = read_times(persons["birth_date"])
    birth = np.where(born.known, born.days, -MAX_DAY)[periods.person]
    early = (periods.first < birth - _NEAR_BIRTH) & (periods.last >= birth)
    pairs = pd.DataFrame({"start": periods.first[early], "birth": birth[early]})
    return pairs.value_counts().reset_index(name="n")


def death_days(persons: pd.DataFrame, are_dates: bool, *, needed: bool) -> tuple[Ints, Mask]:
    """Return each death, or a day after all others, and mark those that cannot be read."""
    if "death_date" not in persons.columns:
        raise DesignError(
            "after_death='cut' needs the column death_date in persons. Name yours with "
            "columns={'death_date': ...}."
        )
    death = read_times(persons["death_date"])
    bad = death.unlike(are_dates)
    if needed:
        problem = f"is not {kind_of_time(are_dates)}"
        remedy = "Correct these rows; leave the value empty for the living."
        refuse_rows("persons.death_date", problem, persons[["death_date"]], bad, remedy)
    if not bad.any():
        persons["death_date"] = write_times(death.days, are_dates, death.missing)
    return np.where(death.known & ~bad, death.days, MAX_DAY + 1), bad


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
