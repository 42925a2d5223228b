"""Who is analysed, and the index day from which their periods count back."""

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import observed_events
from skpharmaco.tables.problems import row_problem
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.lookups import count_between


def has_index_dates(cohort: CohortArrays) -> bool:
    return {"index_date", "case"} <= set(cohort.frame.columns)


def first_events(cohort: CohortArrays, event: CodeSet, attrition: Attrition) -> tuple[Mask, Ints]:
    """Return the cases of an unmatched cohort, and the day of each row's first event."""
    events = observed_events(cohort, event, attrition, first_only=True)
    day = np.zeros(len(cohort), dtype=np.int64)
    day[events.person] = events.day
    return cohort.has_any(events.person), day


def dated_rows(cohort: CohortArrays, anchor: str) -> Mask:
    """Return the cases of a study with an `anchor`: those marked so, or else those with a date."""
    if "case" in cohort.frame.columns:
        return cohort.column("case", "A cohort with index dates").to_numpy(dtype=bool)
    cohort.column(anchor, "anchor", np.empty(0, dtype=np.int64))  # Raises if there is none.
    return cohort.frame[anchor].notna().to_numpy(dtype=bool)


def index_dates(
    cohort: CohortArrays, column: str, event: CodeSet | None, is_case: Mask, needed: Mask
) -> Ints:
    """Return the index dates. If an `event` is named, each case must have it on that day."""
    day = cohort.days(column, "A cohort with cases", np.flatnonzero(needed))
    if event is not None:
        keys, row = cohort.records_of(event).keys, np.arange(len(cohort))
        lacking = is_case & (count_between(keys, row, day, day) == 0)
        if lacking.any():
            rows = cohort.frame[[column]].set_axis(pd.Index(cohort.frame["person_id"]))
            problem = f"is not the day of a case's event {event.name!r}"
            remedy = (
                "Take the index dates from this event, or leave event out to use them as they are."
            )
            raise DesignError(row_problem(f"persons.{column}", problem, rows, lacking, remedy))
    return day


def non_case_days(cohort: CohortArrays, event_days: Ints) -> Ints:
    """Give every row a day like the cases': its index date, if the cohort has one for it.

    Otherwise it is the middle one of the `event_days` between the start and the end of the
    row's observation, or that end if there is none.
    """
    start, end = (cohort.days(key, key) for key in ("observation_start", "observation_end"))
    ordered = np.sort(event_days)
    low, high = np.searchsorted(ordered, start), np.searchsorted(ordered, end, side="right")
    day = np.where(low < high, np.r_[ordered, 0][(low + high) // 2], end)
    if not has_index_dates(cohort):
        return day
    given = read_times(cohort.frame["index_date"])
    return np.where(given.known, given.days, day)
