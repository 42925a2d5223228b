"""From one row for each observation period to one row for each person."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.array_types import Ints, Mask
from skpharmaco.cohort.observation import (
    DAYS_AFTER_DEATH,
    CohortOptions,
    cut_before_birth,
    death_days,
    fill_births,
    keep_observed,
    starts_before_birth,
)
from skpharmaco.cohort.plausibility import DEAD, NO_YEAR, UNREADABLE_DEATHS, DataQuality
from skpharmaco.exceptions import RecordError
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.tables.frames import series_to_arrow
from skpharmaco.tables.labels import missing_labels
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.nesting import GAPS, NESTED_COLUMNS
from skpharmaco.tables.periods import observed_in
from skpharmaco.tables.problems import join_problems, refuse_rows, row_problem
from skpharmaco.tables.schemas import FLAG_COLUMNS, as_numbers
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts

_IDENTITY = ("match_id", "person_id", "index_date")
_OF_PERIOD = ("observation_start", "observation_end", "censored")
_LONGEST_LIFE = 150 * DAYS_A_YEAR
GAPS_FILLED = "gaps in observation filled (max_gap)"


def one_row_per_person(
    persons: pd.DataFrame,
    observation: pd.DataFrame | None,
    are_dates: bool,
    options: CohortOptions,
    ledger: Ledger,
    quality: DataQuality,
) -> pd.DataFrame:
    """Merge each person's periods, and cut them to the study period and to the person's life.

    In matched data a row is a person in one matched set, on one index date.
    """
    persons, person = _sorted_by_person(persons)
    _refuse_conflicts(persons, person)
    frame = persons.take(np.flatnonzero(run_starts(person)))
    if observation is None:
        given = _periods_in(persons, person)
        _count_overlaps(given, "persons", ledger)
    else:
        ledger.count("duplicate rows in persons", len(persons) - len(frame))
        given = _periods_of(frame["person_id"], observation, ledger)
    if are_dates:
        fill_births(frame, given, ledger)
        if "birth_year" in frame.columns:
            no_year = frame["birth_date"].isna().to_numpy() & ~missing_labels(frame["birth_year"])
            quality.counts[NO_YEAR] += int(np.count_nonzero(no_year))
    periods = given.merged(options.max_gap)
    if options.max_gap:
        ledger.count(GAPS_FILLED, len(given.merged()) - len(periods))
    in_study = periods.clipped(*options.study_days)
    periods = keep_observed(periods, in_study, "persons never observed in the study period", ledger)
    if "birth_date" in frame.columns:
        quality.before_birth.append(starts_before_birth(frame, periods))
    periods = cut_before_birth(frame, periods, ledger)
    periods, died = _settle_deaths(frame, periods, are_dates, options.after_death, ledger, quality)

    frame, spans = observed_in(frame, periods, are_dates)
    if are_dates:
        _refuse_endless(frame, spans)
    frame = frame.reset_index(drop=True)
    for flag in (flag for flag in FLAG_COLUMNS if flag in frame.columns):
        frame[flag] = as_numbers(frame[flag]) == 1
    if "censored" in frame.columns:
        flags = as_numbers(persons["censored"]) == 1
        if "observation_end" in persons.columns:
            # The flag of the period that ends last; one that the study cuts short is not early.
            frame["censored"] = np.isin(spans.last_keys, given.where(flags).last_keys)
        elif observation is not None:
            frame["censored"] &= np.isin(spans.last_keys, _last_keys(given.merged()))
    if died is not None:
        frame["censored"] = died[spans.person] | frame.get("censored", False)
    frame[GAPS] = frame.pop(GAPS)  # The nested columns come last.
    return frame


def _last_keys(periods: Intervals) -> Ints:
    return periods.last_keys[np.roll(run_starts(periods.person), -1)]


def _periods_in(table: pd.DataFrame, person: Ints) -> Intervals:
    """A start or an end that is not given is left open, for the study period to close."""

    def days(key: str, if_open: int) -> Ints:
        if key not in table.columns:
            return np.full(len(table), if_open)
        times = read_times(table[key])
        return np.where(times.missing, if_open, times.days)

    return Intervals(person, days("observation_start", -MAX_DAY), days("observation_end", MAX_DAY))


def _periods_of(ids: pd.Series, observation: pd.DataFrame, ledger: Ledger) -> Intervals:
    """Give each row of the persons its periods from a table of their own."""
    number, distinct = pd.factorize(ids)
    listed = _periods_in(observation, pd.Index(distinct).get_indexer(observation["person_id"]))
    ledger.count("observation periods of unknown persons", int(np.count_nonzero(listed.person < 0)))
    listed = listed.where(listed.person >= 0)
    _count_overlaps(listed.where(np.argsort(listed.person, kind="stable")), "observation", ledger)
    pairs = pd.DataFrame({"number": number, "row": np.arange(len(ids))}).merge(
        pd.DataFrame({"number": listed.person, "first": listed.first, "last": listed.last})
    )
    ledger.exclude("persons without an observation period", len(ids) - pairs["row"].nunique())
    return Intervals(*(pairs[key].to_numpy(np.int64) for key in ("row", "first", "last")))


def _settle_deaths(
    frame: pd.DataFrame,
    periods: Intervals,
    are_dates: bool,
    after_death: str,
    ledger: Ledger,
    quality: DataQuality,
) -> tuple[Intervals, Mask | None]:
    """Return the periods that count, and, if they were cut, whose observation death ended."""
    if after_death != "cut" and "death_date" not in frame.columns:
        return periods, None
    death, unreadable = death_days(frame, are_dates, needed=after_death == "cut")
    alive = periods.clipped(-MAX_DAY, death[periods.person])
    n_days = int(periods.days.sum() - alive.days.sum())
    past_death = periods.last - death[periods.person]
    if after_death == "warn":
        quality.counts[DEAD] += len(np.unique(periods.person[past_death > 0]))
        quality.counts[DAYS_AFTER_DEATH] += n_days
        quality.counts[UNREADABLE_DEATHS] += int(np.count_nonzero(unreadable))
    if after_death != "cut":
        return periods, None
    ledger.count(DAYS_AFTER_DEATH, n_days)
    died = np.bincount(periods.person[past_death >= 0], minlength=len(frame)) > 0
    return keep_observed(periods, alive, "persons who died before observation", ledger), died


def _refuse_endless(frame: pd.DataFrame, spans: Intervals) -> None:
    refuse_rows(
        "persons.observation_end",
        "is over 150 years after observation_start",
        frame[["observation_end", "observation_start"]],
        spans.last - spans.first > _LONGEST_LIFE,
        "If a date such as 9999-12-31 means 'still observed', pass study_period.",
    )


def _sorted_by_person(persons: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """Sort, so that not even the folds of a search depend on the order of the rows."""
    keys = [key for key in _IDENTITY if key in persons.columns]
    if len(persons) > 1 and (len(keys) > 1 or not persons["person_id"].is_monotonic_increasing):
        identity = pa.table({key: series_to_arrow(persons[key]) for key in keys})
        order = pc.sort_indices(identity, [(key, "ascending") for key in keys])
        persons = persons.take(order.to_numpy().astype(np.int64))
    new_person = np.ones(len(persons), dtype=bool)
    new_person[1:] = np.logical_or.reduce([_changes(persons[key]) for key in keys])
    return persons, np.cumsum(new_person) - 1


def _changes(column: pd.Series) -> Mask:
    """Mark the rows after the first that differ from the row before; two nulls are equal."""
    values, missing = column.array, column.isna().to_numpy()
    if missing.any():
        values = pd.factorize(column)[0]
    return run_starts(values)[1:]


def _refuse_conflicts(persons: pd.DataFrame, person: Ints) -> None:
    problems = [
        f"persons has a column {key!r}, a name that the cohort needs for a column of its own. "
        "Rename it."
        for key in NESTED_COLUMNS
        if key in persons.columns
    ]
    same_person = person[1:] == person[:-1]
    if same_person.any():
        for key in (key for key in persons.columns if key not in _IDENTITY + _OF_PERIOD):
            differs = np.r_[False, same_person & _changes(persons[key])]
            if differs.any():
                problem = "differs from another row of the same person"
                remedy = "Give each person one value, or leave the column out."
                rows = persons[[key]]
                problems.append(row_problem(f"persons.{key}", problem, rows, differs, remedy))
    if problems:
        raise RecordError(join_problems(problems))


def _count_overlaps(given: Intervals, table: str, ledger: Ledger) -> None:
    if run_starts(given.person).all():
        return
    n_distinct = len(pd.DataFrame({"a": given.first_keys, "b": given.last}).drop_duplicates())
    ledger.count(f"duplicate rows in {table}", len(given) - n_distinct)
    ledger.count("overlapping observation periods merged", n_distinct - len(given.merged(-1)))
