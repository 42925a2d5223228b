"""Work out whether a column of text holds numbers, and which sign marks their decimals."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.io.cells import Column, all_true, matches

_GROUPING = {".": "[, '\u2019]", ",": "[. '\u2019]"}


@dataclass(frozen=True, repr=False)
class NumberColumn:
    """The `readings` of a column's distinct values by decimal sign; none if it is no number."""

    column: Column
    text: pa.Array
    readings: dict[str, pa.Array]

    @classmethod
    def of(cls, column: Column, decimal: str | None = None) -> NumberColumn:
        text = pc.utf8_lower(pc.utf8_normalize(column.stated(), "NFKC"))
        text = pc.replace_substring(text, "\u2212", "-")
        readings = {}
        for sign in decimal or ".,":
            if all_true(matches(text, _number(sign))):
                plain = pc.replace_substring_regex(text, rf"^\+|{_GROUPING[sign]}", "")
                with suppress(pa.ArrowInvalid):  # Digits beyond 64 bits are a code.
                    readings[sign] = _as_numbers(pc.replace_substring(plain, sign, "."))
        return cls(column, text, readings)

    def read(self, decimal: str | None) -> pa.Array:
        """Return the numbers by row. `decimal` settles what the column leaves open."""
        if len(self.readings) == 1 or decimal is not None:
            return self.column.by_row(
                self.readings.get(decimal or "", next(iter(self.readings.values())))
            )
        self.column.refuse(
            pc.match_substring_regex(self.text, "[.,]"),
            "has a sign that could mark decimals or thousands",
            "Pass decimal='.' or decimal=','.",
        )
        return self.column.by_row(self.readings["."])

    def strays(self) -> pa.Array | None:
        """Mark the values that keep a column of mostly numbers from being read as numbers."""
        fits = max(
            (matches(self.text, _number(sign)) for sign in ".,"),
            key=lambda marks: self.column.by_row_mask(marks).sum(),
        )
        stray = pc.invert(fits)
        n_fit, n_stray = (self.column.by_row_mask(marks).sum() for marks in (fits, stray))
        is_code = pc.any(matches(self.text, r"0\d+")).as_py()
        return stray if 0 < n_stray <= n_fit / 4 and not is_code else None


def decimal_of_file(columns: Iterable[NumberColumn]) -> str | None:
    """Return the decimal sign, if some of a file's columns prove it and all agree."""
    signs = {next(iter(column.readings)) for column in columns if len(column.readings) == 1}
    return signs.pop() if len(signs) == 1 else None


def _number(decimal: str) -> str:
    """Match a number without leading zeros, which would make it a code."""
    whole = rf"(?:0|[1-9]\d*|[1-9]\d{{0,2}}(?:{_GROUPING[decimal]}\d{{3}})+)"
    return rf"[+-]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"


def _as_numbers(plain: pa.Array) -> pa.Array:
    return plain.cast(pa.int64() if all_true(matches(plain, r"-?\d+")) else pa.float64())
