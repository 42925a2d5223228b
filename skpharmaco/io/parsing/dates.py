"""Work out how a column of text spells its dates. One spelling holds for the whole column.

`pandas.to_datetime` needs the format, or else guesses it for each value and swaps day and month.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.io.parsing.cells import NO_FRACTION, Column, all_true, matches
from skpharmaco.tables.frames import arrow_to_series
from skpharmaco.tables.nesting import arrow_times
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.keys import MAX_DAY

_Y, _M, _D = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_NAME, _TH, _S = r"(?P<month>[a-z]{3,9})\.?", r"(?:st|nd|rd|th)?", r" ?[-/. ] ?"
_CENTURY, _MM, _DD = r"(?P<year>(?:18|19|2[01]|99)\d\d)", r"(?P<month>\d\d)", r"(?P<day>\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:t|:|,? +)\d\d?(?:[:.]?\d\d){0,2}(?:[.,]\d+)? ?(?:[ap]m)?"
    r" ?(?:[a-z]{1,4})? ?(?:[+-]\d\d(?::?\d\d)?)?)?"
)
# Each spelling, and whether it puts the day before the month where a rival does the opposite.
_SPELLINGS: list[tuple[str, bool | None]] = [
    (rf"{_Y}{_S}{_M}{_S}{_D}\.?", None),
    (rf"{_Y}{_MM}{_DD}(?:\.0+|\d{{4}}|\d{{6}})?", None),
    (rf"{_D}{_TH}\.?[-/ ]?{_NAME},?[-/ ]?{_Y}", None),
    (rf"{_NAME}[-/ ]?{_D}{_TH},?[-/ ] *{_Y}", None),
    (rf"{_Y}[-/ ]?{_NAME}[-/ ]?{_D}", None),
    (rf"{_Y}[年년] ?{_M}[月월] ?{_D}[日일]", None),
    (rf"{_D}{_S}{_M}{_S}{_Y}\.?", True),
    (rf"{_M}{_S}{_D}{_S}{_Y}\.?", False),
    (rf"{_D}{_MM}{_CENTURY}", True),
    (rf"{_M}{_DD}{_CENTURY}", False),
]
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelled: str(number)
    for number, name in enumerate(_MONTHS.split(), start=1)
    for spelled in (name, name[:3], name[:4], str(number), f"{number:02}")
}
_DAY_NUMBER = rf"[+-]?\d{{1,9}}{NO_FRACTION}?"
_SHORT_YEAR = rf"(?:\d\d?{_S}\d\d?{_S}|\d\d?[-/ ]?[a-z]{{3,9}}[-/ ]?)\d\d{_CLOCK}"
_UNKNOWN = r"(?:00?|99|un|unk|uk|nk|xx|\?\?|--?)"
_MONTH_ALONE = "|".join(_MONTH_NUMBERS)
_PARTIAL = (
    rf"(?:1[89]|2[01])\d\d(?:[-/. ]?(?:{_MONTH_ALONE}|{_UNKNOWN})(?:[-/. ]?{_UNKNOWN})?|---\d\d)?"
    rf"|(?:{_UNKNOWN}[-/. ]?)?(?:{_MONTH_ALONE}|{_UNKNOWN})[-/. ]?(?:1[89]|2[01])\d\d"
)
_SIX_DIGITS = {"%y%m%d": "YYMMDD", "%d%m%y": "DDMMYY", "%m%d%y": "MMDDYY", "%Y%m": "YYYYMM"}


@dataclass(frozen=True, repr=False)
class DateColumn:
    """The `readings` of a column's distinct values that leave the fewest of them unread.

    They are keyed by whether the day comes first; None where the spelling leaves no doubt.
    """

    column: Column
    text: pa.Array
    readings: dict[bool | None, pa.Array]
    has_both_orders: bool = False

    @classmethod
    def of(cls, column: Column, dayfirst: bool | None = None) -> DateColumn:
        if column.values.type == pa.float32():
            column.refuse(
                pc.greater_equal(pc.abs(column.values), 2.0**24),
                "is a 32-bit float, which cannot hold every digit of a date such as 20200115,",
                "Make the column again from its source, as a date, a long integer or a double.",
            )
        column = column.as_text()
        text = pc.utf8_lower(pc.utf8_normalize(column.stated(), "NFKC"))
        numbers = pc.if_else(matches(text, _DAY_NUMBER), text, None)
        numbers = pc.replace_substring_regex(numbers, rf"^\+|{NO_FRACTION}$", "").cast(pa.int64())
        numbers = pc.if_else(pc.less_equal(pc.abs(numbers), MAX_DAY), numbers, None)
        found: list[tuple[bool | None, pa.Array]] = []
        for pattern, order in _SPELLINGS:
            if dayfirst is None or order is None or order == dayfirst:
                found.append((order, _read_as(text, pattern)))
                if order is None and found[-1][1].null_count == text.null_count < len(text):
                    return cls(column, text, {None: found[-1][1]})
        if all(days.null_count == len(days) for _, days in found):  # Among dates, 2012 is a year.
            found.append((None, numbers))
        fewest = min(days.null_count for _, days in found)
        best = [(order, days) for order, days in found if days.null_count == fewest]
        return cls(column, text, dict(reversed(best)), _shows_both_orders(found))

    @property
    def are_dates(self) -> bool:
        """Tell whether every value is a date, and there is one."""
        days = next(iter(self.readings.values()))
        return pa.types.is_date(days.type) and days.null_count == self.text.null_count < len(days)

    @property
    def dayfirst(self) -> bool | None:
        """The order of day and month, if the column proves it."""
        return next(iter(self.readings)) if len(self.readings) == 1 and self.are_dates else None

    @property
    def is_ambiguous(self) -> bool:
        both = self.are_dates and {True, False} <= set(self.readings)
        return both and not all_true(pc.equal(self.readings[True], self.readings[False]))

    def read(self, dayfirst: bool | None = None) -> pa.Array:
        """Return date32 or day numbers by row. `dayfirst` settles what the column leaves open."""
        days = self.readings.get(dayfirst, next(iter(self.readings.values())))
        self.refuse_unread()
        if dayfirst is None and self.is_ambiguous:
            self.column.refuse(
                pc.not_equal(self.readings[True], self.readings[False]),
                "could have the day or the month first",
                "Pass dayfirst=True or dayfirst=False.",
            )
        if pa.types.is_integer(days.type):
            self._refuse_short_dates(days)
        return self.column.by_row(days)

    def refuse_unread(self) -> None:
        """Raise for the values that the column's spelling does not fit."""
        days = next(iter(self.readings.values()))
        unread = pc.and_(days.is_null(), self.text.is_valid())
        if not pc.any(unread).as_py():
            return
        column = self.column
        if self.has_both_orders:
            column.refuse(
                unread,
                "is not spelled like the rest of the column",
                "Some dates have the day first and others the month. Use one spelling, such as "
                "2020-01-31, or pass dayfirst to say which of them are right.",
            )
        (column.refuse if days.null_count == len(days) else column.refuse_rows)(
            pc.and_(unread, matches(self.text, _SHORT_YEAR)),
            "has a year of two digits",
            "The century is unknown: save the dates with four digits in the year.",
        )
        column.refuse_rows(
            pc.and_(unread, matches(self.text, _PARTIAL)),
            "is a partial date",
            "A year or a month alone is not a date: fill in the day.",
        )
        column.refuse_rows(
            unread,
            "is not a date or whole day number spelled like the rest of the column",
            "Use one spelling, such as 2020-01-31, that agrees with dayfirst if you pass it. "
            "Remove rows that are not records, and give spreadsheet serials a date format.",
        )

    def _refuse_short_dates(self, numbers: pa.Array) -> None:
        """200131 and 202001 would pass for day numbers, and give wrong lengths of time."""
        if not pc.any(matches(self.text, r"\d{6}")).as_py():
            return
        digits = pc.utf8_lpad(numbers.drop_null().cast(pa.string()), 6, "0").to_pandas()
        for spelling, name in _SIX_DIGITS.items():
            if pd.to_datetime(digits, format=spelling, errors="coerce").notna().all():
                remedy = "Save the dates in full, such as 2020-01-31."
                self.column.refuse(numbers.is_valid(), f"looks like {name}", remedy)


def _shows_both_orders(found: Iterable[tuple[bool | None, pa.Array]]) -> bool:
    """Tell whether some values need the day first, and others the month."""
    fits: dict[bool | None, np.ndarray] = {}
    for order, days in found:
        fits[order] = fits.get(order, False) | np.asarray(days.is_valid())
    if True not in fits or False not in fits:
        return False
    return bool((fits[True] & ~fits[False]).any() and (fits[False] & ~fits[True]).any())


def read_typed_dates(column: Column) -> pa.Array:
    """Return a column of dates or timestamps as date32."""
    times = read_times(arrow_to_series(column.values))
    column.refuse_rows(pa.array(times.unreadable), "is not a date", "Use dates or day numbers.")
    return arrow_times(times.days, True, times.missing)


def read_date_part(column: Column) -> pa.Array:
    """Return a column of years, months or days as integers, with or without leading zeros."""
    column = column.as_text()
    text = pc.replace_substring_regex(column.stated(), f"{NO_FRACTION}$", "")
    column.refuse_rows(
        pc.invert(matches(text, r"\d{1,4}")),
        "is not the number of a year, month or day",
        "Correct these rows.",
    )
    return column.by_row(text.cast(pa.int64()))


def has_clock(column: Column) -> bool:
    return not all_true(pc.invert(pc.match_substring(column.values, ":")))


def _read_as(text: pa.Array, pattern: str) -> pa.Array:
    parts = pc.extract_regex(text, f"^{_WEEKDAY}{pattern}{_CLOCK}$")
    if parts.null_count == len(parts):
        return pa.nulls(len(parts), pa.date32())
    year, month, day = (pc.struct_field(parts, key) for key in ("year", "month", "day"))
    spelled = pc.index_in(month, pa.array(list(_MONTH_NUMBERS), month.type))
    month = pa.array(list(_MONTH_NUMBERS.values())).take(spelled)
    year, month, day = (
        part.cast(pa.float64()).to_numpy(zero_copy_only=False) for part in (year, month, day)
    )
    times = read_times(pd.Series(np.where(year >= 1000, year * 10_000 + month * 100 + day, np.nan)))
    unknown = ~times.known | (not times.are_dates)
    return arrow_times(times.days, True, unknown)
