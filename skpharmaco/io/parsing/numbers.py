"""Work out whether a column of text holds numbers, and which sign marks their decimals."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.io.parsing.cells import Column, all_true, matches

_GROUPING = {".": "[, '\u2019]", ",": "[. '\u2019]"}


@dataclass(frozen=True, repr=False)
class NumberColumn:
    """The `readings` of a column's distinct values by decimal sign; none if it is no number."""

    column: Column
    text: pa.Array
    readings: dict[str, pa.Array]

    @classmethod
    def of(cls, column: Column, decimal: str | None = None) -> NumberColumn:
        text = _plain_text(column)
        if all_true(matches(text, r"0|-?[1-9]\d{0,17}")):  # The common case, at little cost.
            return cls(column, text, dict.fromkeys(decimal or ".,", text.cast(pa.int64())))
        readings = {}
        for sign in decimal or ".,":
            if all_true(matches(text, _number(sign))):
                plain = pc.replace_substring_regex(text, rf"^\+|{_GROUPING[sign]}", "")
                with suppress(pa.ArrowInvalid):  # Digits beyond 64 bits are a code.
                    readings[sign] = _as_numbers(pc.replace_substring(plain, sign, "."))
        return cls(column, text, readings)

    @property
    def decimal(self) -> str | None:
        """The decimal sign, if the column proves it."""
        return next(iter(self.readings)) if len(self.readings) == 1 else None

    def read(self, decimal: str | None) -> pa.Array:
        """Return the numbers by row. `decimal` settles what the column leaves open."""
        if len(self.readings) == 1 or decimal is not None:
            return self.column.by_row(
                self.readings.get(decimal or "", next(iter(self.readings.values())))
            )
        self.column.refuse(
            pc.match_substring_regex(self.text, "[.,]"),
            "has a point or comma that could mark decimals or thousands",
            "Pass decimal='.' or decimal=','.",
        )
        return self.column.by_row(self.readings["."])


def not_numbers(column: Column) -> pa.Array:
    """Mark the distinct values that are not numbers, by the decimal sign that fits most rows."""
    text = _plain_text(column)
    fits = (matches(text, _number(sign)) for sign in ".,")
    return pc.invert(max(fits, key=lambda marks: column.by_row_mask(marks).sum()))


def _plain_text(column: Column) -> pa.Array:
    text = pc.utf8_lower(pc.utf8_normalize(column.stated(), "NFKC"))
    return pc.replace_substring(text, "\u2212", "-")


def _number(decimal: str) -> str:
    """Match a number without leading zeros, which would make it a code."""
    whole = rf"(?:0|[1-9]\d*|[1-9]\d{{0,2}}(?:{_GROUPING[decimal]}\d{{3}})+)"
    return rf"[+-]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"


def _as_numbers(plain: pa.Array) -> pa.Array:
    return plain.cast(pa.int64() if all_true(matches(plain, r"-?\d+")) else pa.float64())
