"""A file's columns before they are understood: typed by the file, or tidied text."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.array_types import Ints, Mask
from skpharmaco.exceptions import RecordError
from skpharmaco.messages import Message
from skpharmaco.tables.frames import one_chunk
from skpharmaco.tables.problems import row_problem

# The decimals of a whole number. Three zeros could as well be thousands.
NO_FRACTION = r"(?:[.,](?:00?|0{4,}))"
_PADDING = " \t\r\n\x00\x1a\xa0\u2007\u202f\u200b\u3000\ufeff"
_NO_VALUE = pa.array(["na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", ".", "-"])


class BadRowsError(RecordError):
    """Some `rows` of a file cannot be read, for a `reason` that quotes none of their values."""

    def __init__(self, message: str, reason: str = "", rows: Ints | Sequence[int] = ()) -> None:
        super().__init__(message)
        self.reason, self.rows = reason, rows


@dataclass(frozen=True, repr=False)
class Column:
    """Row i of the column holds ``values[position[i]]``, and is row ``rows[i]`` of its file.

    Text is held once for each distinct value, so that only those are parsed. Other values have
    no `position`.
    """

    name: str
    values: pa.Array
    position: pa.Array | None
    rows: Ints

    @classmethod
    def of(cls, name: str, values: pa.Array | pa.ChunkedArray, rows: Ints) -> Column:
        """Hold typed values as they are. Trim text, and make it null where nothing is left."""
        if not is_text(values.type):
            return cls(name, one_chunk(values), None, rows)
        encoded = one_chunk(values.cast(pa.large_string()).dictionary_encode())
        return cls(name, _tidy(encoded.dictionary), encoded.indices, rows)

    @property
    def is_text(self) -> bool:
        return self.position is not None

    @property
    def blank(self) -> Mask:
        return self.by_row_mask(self.values.is_null(), if_null=True)

    def decoded(self) -> Column:
        """Replace categories by their values."""
        if not pa.types.is_dictionary(self.values.type):
            return self
        return Column.of(self.name, self.values.dictionary_decode(), self.rows)

    def as_text(self) -> Column:
        """Spell out typed values, so that numbers and text are understood in one way."""
        if (column := self.decoded()).is_text:
            return column
        values = plain_numbers(column.values)
        if pa.types.is_nested(values.type):
            raise RecordError(f"{self.name} holds lists or dicts. It must hold single values.")
        if pa.types.is_floating(values.type):
            values = pc.if_else(pc.is_nan(values), None, values)
            with suppress(pa.ArrowInvalid):
                values = values.cast(pa.int64())
        return Column.of(self.name, values.cast(pa.large_string()), self.rows)

    def text_by_row(self) -> pa.Array:
        text = self.as_text()
        return text.by_row(text.values)

    def value(self, at: int) -> object:
        position = at if self.position is None else self.position[at].as_py()
        return None if position is None else self.values[position].as_py()

    def stated(self) -> pa.Array:
        """Return the text values, with null for words such as NA that stand for no value."""
        return pc.if_else(pc.is_in(pc.utf8_lower(self.values), _NO_VALUE), None, self.values)

    def by_row(self, values: pa.Array) -> pa.Array:
        """Spread an array that runs parallel to `values` over the rows."""
        return values if self.position is None else values.take(self.position)

    def by_row_mask(self, marks: pa.Array, if_null: bool = False) -> Mask:
        return np.asarray(self.by_row(marks).fill_null(if_null))

    def where(self, keep: Mask) -> Column:
        if self.position is None:
            return Column(self.name, self.values.filter(pa.array(keep)), None, self.rows[keep])
        encoded = self.position.filter(pa.array(keep)).dictionary_encode()
        used = self.values.take(encoded.dictionary)
        return Column(self.name, used, encoded.indices, self.rows[keep])

    def problem(self, bad: pa.Array, problem: str, remedy: str) -> Message:
        """Word what is wrong with the rows that hold the `bad` ones of `values`."""
        marked = self.by_row_mask(bad)
        shown = pd.DataFrame(
            {self.name: self.by_row(self.values).filter(pa.array(marked)).to_pandas().array},
            index=pd.Index(self.rows[marked], name="row"),
        )
        return row_problem(self.name, problem, shown, marked[marked], remedy)

    def refuse(self, bad: pa.Array, problem: str, remedy: str) -> None:
        """Raise for a problem of the whole column, which the `bad` ones of `values` show."""
        if pc.any(bad).as_py():
            raise RecordError(self.problem(bad, problem, remedy))

    def refuse_rows(self, bad: pa.Array, problem: str, remedy: str) -> None:
        """Raise for a problem that setting the rows aside would solve."""
        if pc.any(bad).as_py():
            rows = self.rows[self.by_row_mask(bad)]
            message = self.problem(bad, problem, remedy)
            raise BadRowsError(message, f"{self.name} {problem}", rows)


@dataclass(frozen=True, repr=False)
class Sheet:
    """Columns from the file named `source`, and the `separator` between them if it is text."""

    columns: Sequence[Column]
    separator: str
    source: str

    def __len__(self) -> int:
        return len(self.columns[0].rows)

    def where(self, keep: Mask) -> Sheet:
        if keep.all():
            return self
        return replace(self, columns=[column.where(keep) for column in self.columns])


def is_text(kind: pa.DataType) -> bool:
    tests = (pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view)
    return any(test(kind) for test in tests)


def plain_numbers(values: pa.Array) -> pa.Array:
    return values.cast(pa.float64()) if pa.types.is_decimal(values.type) else values


def matches(text: pa.Array, pattern: str) -> pa.Array:
    """Mark the values that match `pattern` from end to end; a null stays null."""
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def all_true(marks: pa.Array) -> bool:
    """Tell whether every mark that is not null is true."""
    return bool(pc.all(marks, min_count=0).as_py())


def _tidy(text: pa.Array) -> pa.Array:
    text = pc.utf8_trim(text, _PADDING)
    if pc.any(pc.starts_with(text, '="')).as_py():  # How exports keep zeros safe from Excel.
        text = pc.replace_substring_regex(text, '^="([^"]*)"$', r"\1")
    if not all_true(pc.string_is_ascii(text)):
        # Not pc.utf8_normalize, whose NFC leaves accents apart in some releases.
        text = pa.array(
            [unicodedata.normalize("NFC", each) for each in text.to_pylist()], text.type
        )
    return pc.if_else(pc.equal(text, ""), None, text)
