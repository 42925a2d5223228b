"""Covariates from the records in a window around a date column."""

from typing import Literal

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.codes.sets import Codes
from skpharmaco.codes.wording import range_in_words, records_in_words
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.exposure.supply import Supply, is_supply
from skpharmaco.messages import shorten
from skpharmaco.steps.changes import (
    Change,
    Counts,
    check_new_column,
    date_column,
    named_records,
    with_column,
)
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.timeline.keys import MAX_DAY
from skpharmaco.timeline.windows import OPEN_END

DaysFromAnchor = tuple[Duration | None, Duration | None] | Literal["supply"]

_MEASURES = {"any": "any", "count": "the count of every", "days_since": "the days since the last"}
_UNOBSERVED = (
    "persons are not observed on {days} of the window of {name!r}, so their records may be "
    "incomplete. Shorten the window, or require that much observation before {anchor!r}, with "
    "add_first(washout=...) or sample_controls(prior_observation=...). Call add_history before "
    "restrict, which makes days unobserved."
)


def add_history(
    cohort: CohortArrays,
    name: str,
    drug: Codes,
    event: Codes,
    anchor: str,
    window: DaysFromAnchor,
    measure: str,
    supply: Supply,
) -> Change:
    check_new_column(cohort, name)
    on_supply = is_supply(window)
    offsets = [-OPEN_END, 0] if on_supply else _read_window(window)
    origin, known = date_column(cohort, anchor, "anchor")
    first, last = (np.clip(origin + offset, -MAX_DAY, MAX_DAY) for offset in offsets)
    counts = Counts.of(cohort)
    found, source = named_records(cohort, drug, event, counts)
    found = [
        each.where(
            known[each.person] & (each.day >= first[each.person]) & (each.day <= last[each.person])
        )
        for each in found
    ]
    if on_supply:
        found = [_covering(each, supply, origin) for each in found]
    source["anchor"], source["window"] = anchor, offsets
    counts.ledger.sources[name] = source

    observed = cohort.periods.covered_days(np.arange(len(cohort)), first, last)
    is_open = OPEN_END in map(abs, offsets)
    short = observed == 0 if is_open else observed <= last - first
    text = _UNOBSERVED.format(days="any day" if is_open else "every day", name=name, anchor=anchor)
    counts.doubts[DesignWarning, text] = int(np.count_nonzero(short & known))
    values = _measure(found, measure, origin, known)
    what = _MEASURES.get(measure, f"the sum of {measure} over every")
    days = range_in_words(*(None if abs(day) == OPEN_END else f"day {day}" for day in offsets))
    when = f"whose supply covered {anchor}" if on_supply else f"{days}, counted from {anchor}"
    counts.ledger.methods += [
        f"We defined {name} as {what} {records_in_words(drug, event)} {when}.",
        *(supply.sentences * on_supply),
    ]
    return with_column(cohort, name, values, counts)


def _covering(earlier: Records, supply: Supply, day: Ints) -> Records:
    """Return the prescriptions whose supply is in use on each person's `day`."""
    used, own = supply.days(earlier), day[earlier.person]
    return earlier.where((used.first <= own) & (own <= used.last))


def _read_window(window: DaysFromAnchor) -> list[int]:
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise DesignError(
            "window must be a pair (first, last) of days from the anchor, such as (-365, -1), "
            f"with None for no limit, or 'supply'; got {window!r}."
        )
    first = -OPEN_END if window[0] is None else whole_days(window[0], "window")
    last = OPEN_END if window[1] is None else whole_days(window[1], "window")
    if last < first:
        raise DesignError(
            f"window ends before it starts: {window!r}. Days before the anchor are negative, as "
            "in (-365, -1)."
        )
    return [first, last]


def _measure(found: list[Records], measure: str, origin: Ints, known: Mask) -> object:
    """Return the column's values, which are missing where the anchor is."""
    n_rows = len(origin)
    if measure in ("any", "count"):
        count = np.sum([np.bincount(each.person, minlength=n_rows) for each in found], axis=0)
        if measure == "any":
            return count > 0 if known.all() else pd.arrays.BooleanArray(count > 0, ~known)
        return count if known.all() else pd.arrays.IntegerArray(count, ~known)
    if measure == "days_since":
        latest = np.full(n_rows, -OPEN_END)
        for each in found:
            np.maximum.at(latest, each.person, each.day)
        return np.where(latest > -OPEN_END, origin - latest, np.nan)
    sums = [np.bincount(each.person, _amounts(each, measure), n_rows) for each in found]
    return np.where(known, np.sum(sums, axis=0), np.nan)


def _amounts(records: Records, measure: str) -> Floats:
    if not isinstance(measure, str) or measure not in records.table.column_names:
        raise DesignError(
            "measure must be 'any', 'count', 'days_since' or a column to sum; got "
            f"{measure!r}. The {records.name} have {shorten(records.table.column_names)}."
        )
    values = records.column(measure, "measure")
    if len(values) and values.dtype.kind not in "iufb":
        raise DesignError(
            f"measure sums {records.name}.{measure}, which holds {values.dtype}. Convert it to "
            "numbers before make_cohort."
        )
    return np.asarray(values, dtype=float)
