"""Who was alive, observed and in a course of treatment on a given day."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skpharmaco.array_types import Ints, Mask
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exposure.supply import dispensed, has_supply
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, day_of, pack, run_starts
from skpharmaco.timeline.lookups import latest_on_or_before

NEVER = MAX_DAY + 1
_LONGEST_REFILL_GAP = 100
_LONGEST_SUPPLY = 730
_LEAST_ALLOWANCE = 14
_CASES_ALONE = 0.98


class Measured(NamedTuple):
    """An estimate and its standard error. Both are NaN if the records cannot tell."""

    value: float = np.nan
    se: float = np.nan

    @property
    def is_evident(self) -> bool:
        """Whether it lies over two standard errors above zero."""
        return bool(self.value > 2 * self.se)


class Days(NamedTuple):
    """Single days of persons."""

    person: Ints
    day: Ints

    def where(self, rows: Mask | Ints) -> Days:
        return Days(self.person[rows], self.day[rows])


@dataclass(frozen=True, repr=False)
class Courses:
    """A drug's prescriptions, joined however late the refills usually come.

    A course goes on after prescription i if the next one comes by day ``due[i]``. This says how
    the drug is dispensed, and has nothing to do with a study's days at risk.
    """

    records: Records
    due: Ints

    @classmethod
    def of(cls, records: Records) -> Courses:
        """Allow half as long again as the supply, or as the usual gap if that is longer."""
        keys = records.keys
        gaps = np.diff(keys[run_starts(keys)])
        refills = gaps[gaps <= _LONGEST_REFILL_GAP]
        lasts = np.full(len(keys), int(np.median(refills)) if 2 * len(refills) > len(gaps) else 1)
        if (known := has_supply(records)) is not None:
            with captured_warnings():  # A study that reads the supplies questions them itself.
                supply = dispensed(records.where(known)).days
            lasts[known] = np.clip(supply, lasts[known], _LONGEST_SUPPLY)
        reach = keys + lasts + np.maximum(lasts // 2, _LEAST_ALLOWANCE)
        return cls(records, day_of(np.maximum.accumulate(reach)))

    @cached_property
    def keys(self) -> Ints:
        return self.records.keys

    @cached_property
    def opens(self) -> Mask:
        """Mark the first prescription of each course."""
        opens = run_starts(self.records.person)
        opens[1:] |= self.records.day[1:] > self.due[:-1]
        return opens

    @cached_property
    def days(self) -> Intervals:
        """The courses, each up to the day by which its next refill was due."""
        person, day = self.records.person[self.opens], self.records.day[self.opens]
        return Intervals(person, day, self.due[np.roll(self.opens, -1)])

    def latest(self, on: Days) -> tuple[Ints, Mask]:
        """Return each person's last prescription up to that day or -1, and who awaits a refill."""
        latest = latest_on_or_before(self.keys, *on)
        return latest, (latest >= 0) & (np.append(self.due, 0)[latest] > on.day)


def known_days(cohort: CohortArrays, key: str) -> tuple[Ints, Mask]:
    """Return a date column that may be absent or incomplete, and where it is known."""
    if not cohort.has(key):
        return np.zeros(len(cohort), dtype=np.int64), np.zeros(len(cohort), dtype=bool)
    times = read_times(cohort.frame[key])
    return times.days, times.known


def death_days(cohort: CohortArrays) -> Ints:
    days, known = known_days(cohort, "death_date")
    return np.where(known, days, NEVER)


def living_periods(cohort: CohortArrays) -> Intervals:
    """Return the observed days up to death. A cohort may keep the planned ends beyond it."""
    return cohort.periods.clipped(-MAX_DAY, death_days(cohort)[cohort.periods.person])


def first_days(records: Records, n_persons: int) -> Ints:
    """Return the day of each person's first record, or `NEVER`."""
    days, opens = np.full(n_persons, NEVER), run_starts(records.person)
    days[records.person[opens]] = records.day[opens]
    return days


def last_days(periods: Intervals, n_persons: int) -> Ints:
    days, closes = np.full(n_persons, -NEVER), np.roll(run_starts(periods.person), -1)
    days[periods.person[closes]] = periods.last[closes]
    return days


def holds_cases_alone(cohort: CohortArrays, events: Records) -> bool:
    """Tell whether so few persons lack the event that they cannot stand for a population."""
    return len(events) > 0 and bool(cohort.has_any(events.person).mean() >= _CASES_ALONE)


def spread_days(periods: Intervals, n_days: int, rng: np.random.Generator | None = None) -> Days:
    """Return an even sample of the days, in order: one from each of `n_days` equal stretches.

    Without `rng`, the same periods always give the same sample, so an estimate needs no seed.
    """
    ends = np.cumsum(periods.days)
    n_days = n_days if len(ends) else 0
    shares = (np.arange(n_days) + np.random.default_rng(rng or 0).random(n_days)) / max(n_days, 1)
    places = (shares * ends[-1:]).astype(np.int64)
    period = np.searchsorted(ends, places, side="right")
    return Days(periods.person[period], periods.last[period] - (ends[period] - 1 - places))


def nearest_in_cell(cell: Ints, day: Ints, pool_cell: Ints, pool_day: Ints, n: int) -> Ints:
    """Return the `n` members of the pool that share each cell and are nearest in time, or -1."""
    order = np.argsort(keys := pack(pool_cell, pool_day), kind="stable")
    low, high = (np.searchsorted(pool_cell[order], cell, side) for side in ("left", "right"))
    start = np.maximum(
        np.minimum(np.searchsorted(keys[order], pack(cell, day)) - n // 2, high - n), low
    )
    places = start[:, None] + np.arange(n)
    return np.where(places < high[:, None], np.append(order, -1).take(places, mode="clip"), -1)
