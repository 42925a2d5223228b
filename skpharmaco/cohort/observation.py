"""The options for observation, and time that cannot have been observed.

Days before birth are cut. Days after death are cut or draw a warning, as `after_death` says.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skpharmaco.arguments import one_of
from skpharmaco.array_types import Ints, Mask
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

DAYS_AFTER_DEATH = "days after death"
_NEAR_BIRTH = 366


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
