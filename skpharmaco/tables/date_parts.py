"""Dates that come as a year, a month and a day, and births that lack the last of these."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints, Mask
from skpharmaco.tables.labels import missing_labels
from skpharmaco.tables.schemas import as_numbers
from skpharmaco.tables.times import first_day_of, month_of, read_times, write_times

PARTS = ("year", "month", "day")
# "year" or "month" where a birth is known no better. It is there until the cohort is made.
BIRTH_PRECISION = "birth_precision"
_FIRST_YEAR, _LAST_YEAR = 1000, 9999
_MID_YEAR, _MID_MONTH = 701, 15  # As the last digits of 20200701.


def date_from_parts(parts: Mapping[str, pd.Series], *, is_birth: bool) -> tuple[Any, Any]:
    """Return the dates, and their precision if some births lack a month or a day (or hold 0).

    Such a birth is put on 1 July, or on the 15th. What is no date is returned as text.
    """
    n_rows = len(parts["year"])
    year, month, day = (_part(parts[key]) if key in parts else np.zeros(n_rows) for key in PARTS)
    missing = (year == 0) & (is_birth | ((month == 0) & (day == 0)))
    no_month = is_birth & (month == 0)
    no_day = is_birth & (day == 0) & ~no_month
    month_day = np.where(no_month, _MID_YEAR, month * 100 + np.where(no_day, _MID_MONTH, day))
    fits = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month <= 12) & (day <= 31)
    times = read_times(pd.Series(np.where(fits, year * 10_000 + month_day, np.nan)))
    bad = ~times.known & ~missing
    shown = [part[bad].astype(object).map(str).to_numpy(object) for part in parts.values()]
    text = np.sum([f"{key} " + own + " " for key, own in zip(parts, shown, strict=True)], axis=0)
    dates = with_unreadable(write_times(times.days, True, ~times.known), bad, text)
    level = np.select([no_month & times.known, no_day & times.known], [0, 1], -1)
    return dates, pd.Categorical.from_codes(level, PARTS[:2]) if (level >= 0).any() else None


def with_unreadable(times: Any, bad: Mask, originals: Any) -> Any:
    """Put the values that are no times back among the rest, for the schema to report."""
    if not bad.any():
        return times
    values = pd.Series(times).to_numpy(dtype=object, copy=True)
    values[bad] = np.asarray(originals, dtype=object)
    return values


def earliest_births(days: Ints, precision: pd.Series) -> Ints:
    """Return the first day of the year or month that is all we know of each birth."""
    months = month_of(days)
    in_year, in_month = (precision.isin([part]).to_numpy() for part in PARTS[:2])
    return np.select(
        [in_year, in_month], [first_day_of(months // 12 * 12), first_day_of(months)], days
    )


def _part(column: pd.Series) -> np.ndarray:
    """Return 0 for an empty value, and NaN for one that is not a whole number."""
    numbers = np.where(missing_labels(column), 0, as_numbers(column))
    return np.where((numbers == np.floor(numbers)) & (numbers >= 0), numbers, np.nan)
