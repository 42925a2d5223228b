"""The one conversion between dates and day numbers. A date is its days since 1970-01-01."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pandas.api import types

from skpharmaco.array_types import Ints, Mask
from skpharmaco.exceptions import DesignError
from skpharmaco.timeline.keys import MAX_DAY

_ISO_DATE = (
    r"^(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)"
    r"(?:[T ]\d\d(?::?\d\d){0,2}(?:[.,]\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)?)?$"
)
_WHOLE_NUMBER = r"^-?\d{1,15}(\.0*)?$"


@dataclass(frozen=True, repr=False)
class Times:
    """A column as day numbers, which are 0 where it is `missing` or `unreadable`.

    `are_dates` is None if no value shows which kind they are.
    """

    days: Ints
    missing: Mask
    unreadable: Mask
    are_dates: bool | None

    @property
    def known(self) -> Mask:
        return ~(self.missing | self.unreadable)

    def unlike(self, are_dates: bool) -> Mask:
        """Mark the values that are there, but are not times of this kind."""
        return self.unreadable if self.are_dates == are_dates else ~self.missing


def read_times(column: pd.Series) -> Times:
    """Read dates, ISO text, integers like 20200131, or day numbers. A time of day is dropped."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "M":
        column = pa.chunked_array(pa.array(column)).to_pandas(date_as_object=False)
    if types.is_datetime64_any_dtype(column.dtype):
        return _from_datetimes(column)
    if types.is_integer_dtype(dtype) or types.is_float_dtype(dtype):
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        return _from_numbers(numbers, np.isnan(numbers))
    return _from_text(column)


def read_day(value: Any, name: str, are_dates: bool) -> int:
    """Read one argument as a day, of the same kind as the records."""
    times = read_times(pd.Series([value]))
    if not times.known[0] or times.are_dates != are_dates:
        kind = "a date such as '2020-01-31'" if are_dates else "a whole day number"
        raise DesignError(f"{name} must be {kind}, like the times in the records; got {value!r}.")
    return int(times.days[0])


def write_times(days: Ints, are_dates: bool, missing: Mask | None = None) -> Any:
    """Return a pandas column's values: ``datetime64[s]``, or integers."""
    days = days.astype(np.int64, copy=False)
    if missing is None or not missing.any():
        return (days * 86_400).view("datetime64[s]") if are_dates else days
    if are_dates:
        return np.where(missing, np.datetime64("NaT", "s"), write_times(days, True))
    return pd.arrays.IntegerArray(days, missing)


def format_day(day: int, are_dates: bool) -> str:
    return str(np.datetime64(int(day), "D")) if are_dates else f"day {day}"


def kind_of_time(are_dates: bool) -> str:
    return "a date" if are_dates else "a day number"


def month_of(days: Ints) -> Ints:
    """Return the months since January 1970."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def first_day_of(months: Ints) -> Ints:
    """Return the first day of each month, counted as `month_of` does."""
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _from_datetimes(column: pd.Series) -> Times:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    stamps = column.to_numpy()
    missing = np.isnat(stamps)
    ticks_a_day = np.datetime64(1, "D").astype(stamps.dtype).astype(np.int64)
    days = stamps.view(np.int64) // ticks_a_day
    unreadable = (np.abs(days) > MAX_DAY) & ~missing
    days[missing | unreadable] = 0
    return Times(days, missing, unreadable, None if missing.all() else True)


def _from_numbers(numbers: NDArray[Any], missing: Mask, iso: Mask | None = None) -> Times:
    """Read floats; `iso` marks those that stand for text that is known to be a date."""
    whole = numbers == np.floor(numbers)
    is_day = whole & (np.abs(numbers) <= MAX_DAY)
    is_date = whole & (numbers >= 10_000_101) & (numbers <= 99_991_231)
    if iso is not None:
        is_day, is_date = is_day & ~iso, is_date | iso
    are_dates = bool(is_date.any() and np.count_nonzero(is_date) >= np.count_nonzero(is_day))
    readable = is_date if are_dates else is_day
    days = np.where(readable, numbers, 0).astype(np.int64)
    if are_dates:
        year, month, day = days // 10_000, days // 100 % 100, days % 100
        months = (year - 1970) * 12 + month - 1
        days = first_day_of(months) + day - 1
        readable &= (month >= 1) & (month <= 12) & (day >= 1) & (days < first_day_of(months + 1))
        days[~readable] = 0
    return Times(days, missing, ~readable & ~missing, are_dates if readable.any() else None)


def _from_text(column: pd.Series) -> Times:
    # Dates repeat, so only the distinct values are parsed. Date objects print as ISO text.
    position, distinct = pd.factorize(column)
    text = pa.array(np.asarray(distinct, dtype=object).astype(str), pa.string())
    text = pc.utf8_trim_whitespace(text)
    iso = pc.match_substring_regex(text, _ISO_DATE)
    digits = pc.replace_substring_regex(text, _ISO_DATE, r"\1\2\3")
    numbers = pc.if_else(pc.match_substring_regex(digits, _WHOLE_NUMBER), digits, None)

    def by_row(values: pa.Array, if_missing: Any) -> NDArray[Any]:
        return np.append(values.to_numpy(zero_copy_only=False), if_missing)[position]

    blank = by_row(pc.equal(text, ""), True)
    return _from_numbers(by_row(numbers.cast(pa.float64()), np.nan), blank, by_row(iso, False))
