"""Read and write a cohort's observation periods."""

import numpy as np
import pandas as pd
import pyarrow as pa

from skpharmaco.array_types import Ints
from skpharmaco.exceptions import RecordError
from skpharmaco.tables.nesting import GAPS, NESTED_COLUMNS, arrow_days, arrow_times, nest, unnest
from skpharmaco.tables.problems import refuse_persons
from skpharmaco.tables.schemas import as_numbers
from skpharmaco.tables.times import kind_of_time, read_times, write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, day_of, pack, person_of, run_starts


def uses_dates(cohort: pd.DataFrame) -> bool:
    """Tell dates from day numbers by the nested types, which even an empty cohort has."""
    for key in NESTED_COLUMNS:
        if not isinstance(cohort[key].dtype, pd.ArrowDtype):
            raise RecordError(
                f"cohort.{key} has lost its Arrow type, and is {cohort[key].dtype}. "
                "Make the cohort again with make_cohort."
            )
    return bool(pa.types.is_date(cohort[GAPS].dtype.pyarrow_dtype.value_type.field("first").type))


def cohort_days(
    cohort: pd.DataFrame, key: str, needed: Ints | None = None, or_else: str = ""
) -> Ints:
    """Return a time column as days. It must be known in the `needed` rows; by default, in all."""
    times, are_dates = read_times(cohort[key]), uses_dates(cohort)
    bad = ~times.known | (times.are_dates != are_dates)
    if needed is not None and bad.any():
        bad &= np.bincount(needed, minlength=len(bad)) > 0
    if bad.any():
        problem = f"is missing or not {kind_of_time(are_dates)}"
        if key == "birth_date" and are_dates and "birth_year" in cohort.columns:
            years = as_numbers(cohort["birth_year"])[bad]
            if not ((years >= 1000) & (years <= 9999)).any():  # The dates were made from these.
                key, problem = "birth_year", "is missing or not a year"
                or_else = f" Call make_cohort again after filling it in.{or_else}"
        remedy = f"Fill it in, or leave these persons out.{or_else}"
        refuse_persons(cohort, key, problem, bad, remedy)
    return times.days


def observation_periods(cohort: pd.DataFrame) -> tuple[Intervals, bool]:
    """Return the days from start to end less the gaps, and whether they are dates.

    Users may move ``observation_start`` and ``observation_end``; the gaps stay where they are.
    """
    start, end = cohort_days(cohort, "observation_start"), cohort_days(cohort, "observation_end")
    gaps, gap_person = unnest(cohort[GAPS])
    everybody = np.arange(len(cohort))
    if len(gaps) == 0:
        return Intervals(everybody, start, end).clipped(start, end), uses_dates(cohort)
    ever = np.full(len(cohort), MAX_DAY)
    opens = np.r_[pack(everybody, -ever), pack(gap_person, arrow_days(gaps["last"]) + 1)]
    closes = np.r_[pack(everybody, ever), pack(gap_person, arrow_days(gaps["first"]) - 1)]
    opens, closes = np.sort(opens), np.sort(closes)
    person = person_of(opens)
    periods = Intervals(person, day_of(opens), day_of(closes))
    return periods.clipped(start[person], end[person]), uses_dates(cohort)


def observed_in(
    persons: pd.DataFrame, periods: Intervals, are_dates: bool
) -> tuple[pd.DataFrame, Intervals]:
    """Return the `persons` who have `periods`, observed in those, and each one's whole span."""
    opens = run_starts(periods.person)
    spans = Intervals(periods.person[opens], periods.first[opens], periods.last[np.roll(opens, -1)])
    frame = persons.take(spans.person)
    frame["observation_start"] = write_times(spans.first, are_dates)
    frame["observation_end"] = write_times(spans.last, are_dates)
    gaps = Intervals(np.cumsum(opens) - 1, periods.first, periods.last).gaps()
    days = {"first": arrow_times(gaps.first, are_dates), "last": arrow_times(gaps.last, are_dates)}
    frame[GAPS] = nest(pa.table(days), gaps.person, len(frame))
    return frame, spans
