"""The days of a case series' rows, for the estimators that need them."""

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import not_finite, numeric_values
from skpharmaco.matrix.strata import Strata
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import expand_ranges
from skpharmaco.timeline.steps import band_ranges

# In a design's attrs, if its days depend on the prescriptions.
LEAVES_DAYS_OUT = "skpharmaco.leaves_days_out"


def require_column(design: pd.DataFrame, key: str, remedy: str) -> None:
    if key not in design.columns:
        raise DesignError(f"The design matrix has no column {key!r}. {remedy}")


def require_all_days(design: pd.DataFrame, estimator: str) -> None:
    if design.attrs.get(LEAVES_DAYS_OUT):
        raise DesignError(
            f"{estimator} needs every observed day, but control_window or exclude_window has left "
            "some out. Remove that argument, or use SCCS."
        )


def row_days(strata: Strata) -> Intervals:
    """Return each row's days. Its `person` is the position of its stratum."""
    design = strata.design
    for key in ("first_day", "last_day"):
        require_column(design, key, "Build it with SCCSTransformer, which dates every row.")
    first, last = (numeric_values(design[k]).astype(np.int64) for k in ("first_day", "last_day"))
    strata.refuse("last_day", "is before first_day", last < first, "Correct these rows.")
    sizes = np.diff(strata.bounds)
    return Intervals(np.repeat(np.arange(len(sizes)), sizes), first, last)


def birth_of_strata(strata: Strata, remedy: str) -> Ints:
    """Return the day on which each stratum's person was born."""
    design = strata.design
    require_column(design, "age_days", remedy)
    strata.refuse("age_days", "is missing", not_finite(design["age_days"]), remedy)
    first, age = (numeric_values(strata.first_values(k)) for k in ("first_day", "age_days"))
    return (first - age).astype(np.int64)


def daily_offset(strata: Strata, rows: Intervals) -> Floats:
    """Return what each row's offset holds besides its length: 0, unless a user added to it."""
    return strata.offset - np.log(rows.days)


def single_events(strata: Strata, rows: Intervals, remedy: str) -> Ints:
    """Return the row of each stratum's one event; refuse a person who has more, or none."""
    design, outcome = strata.design, strata.outcome
    totals = np.bincount(rows.person, outcome, minlength=len(strata.bounds) - 1)
    events = np.flatnonzero(outcome)
    # A resampled person has several strata, but the same event in each.
    person = pd.factorize(design["person_id"].take(events))[0]
    day_of_person = np.zeros(len(events), dtype=np.int64)
    day_of_person[person] = rows.first[events]
    recurs = np.zeros(len(design), dtype=bool)
    recurs[events] = (totals[rows.person[events]] > 1) | (
        day_of_person[person] != rows.first[events]
    )
    strata.refuse("outcome", "holds recurrent events", recurs, remedy)
    eventless = totals[rows.person] == 0
    strata.refuse("stratum", "has no event", eventless, "Keep the cases only.")
    return events


def last_days(rows: Intervals, bounds: Ints) -> Ints:
    """Return each stratum's last day."""
    return np.maximum.reduceat(rows.last, bounds[:-1])


def cut_rows(rows: Intervals, origin: Ints | int, cuts: Ints) -> tuple[Ints, Intervals, Ints]:
    """Cut rows `cuts` days after their `origin`; return each piece's row, days and band."""
    parent, band = expand_ranges(*band_ranges(rows, origin, cuts))
    zero = np.broadcast_to(origin, len(rows))[parent]
    far = np.iinfo(np.int32).max
    edges = np.r_[-far, cuts, far].astype(np.int64)
    first = np.maximum(rows.first[parent], zero + edges[band])
    last = np.minimum(rows.last[parent], zero + edges[band + 1] - 1)
    return parent, Intervals(rows.person[parent], first, last), band
