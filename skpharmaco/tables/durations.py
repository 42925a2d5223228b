"""Durations: a number of days, a Timedelta, or text such as "4w" and "2y"."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import is_number
from skpharmaco.exceptions import DesignError
from skpharmaco.timeline.keys import MAX_DURATION

Duration = int | float | str | datetime.timedelta | np.timedelta64

DAYS_A_YEAR = 365.25
_UNITS = {
    **dict.fromkeys(["", "d", "day", "days"], 1.0),
    **dict.fromkeys(["w", "week", "weeks"], 7.0),
    **dict.fromkeys(["m", "mo", "month", "months"], DAYS_A_YEAR / 12),
    **dict.fromkeys(["y", "year", "years"], DAYS_A_YEAR),
}
_TEXT = re.compile(r"\s*([+-]?\d+(?:\.\d+)?)\s*([a-z]*)\s*")


def duration_days(value: Any, name: str, *, minimum: float = -MAX_DURATION) -> float:
    """Return the exact days in the argument `name`."""
    days = _days(value)
    if np.isnan(days):
        raise DesignError(
            f"{name} must be a number of days, a Timedelta, or text such as '4w' or '2y'; "
            f"got {value!r}."
        )
    if not minimum <= days <= MAX_DURATION:
        raise DesignError(
            f"{name} must be from {minimum:,.0f} to {MAX_DURATION:,} days; got {value!r}."
        )
    return days


def whole_days(value: Any, name: str, *, minimum: float = -MAX_DURATION) -> int:
    """Return whole days. Text is rounded, as months and years must be; other fractions fail."""
    days = duration_days(value, name, minimum=minimum)
    if days != round(days) and not isinstance(value, str):
        raise DesignError(f"{name} must be a whole number of days; got {value!r}.")
    return round(days)


def _days(value: Any) -> float:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(value) / pd.Timedelta(days=1))
    if is_number(value):
        return float(value)
    if isinstance(value, str) and (match := _TEXT.fullmatch(value.lower())):
        return float(match[1]) * _UNITS.get(match[2], np.nan)
    return np.nan
