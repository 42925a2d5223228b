"""Read ids and codes: as integers where that loses nothing, and otherwise as text."""

from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.exceptions import RecordError
from skpharmaco.io.parsing.cells import NO_FRACTION, Column, all_true, matches

_PLAIN_INTEGER = r"0|-?[1-9]\d*"
_EXPONENT = r"\d(?:[.,]\d+)?[eE]\+\d\d"
_SHEET_ERROR = r"#(?:N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|#+)"
_AGAIN = "Export the column again, as text."


def read_labels(column: Column, are_ids: bool) -> pa.Array:
    """Return the labels by row. Among numeric ids, NA is missing and 12.0 is 12; never in codes."""
    column = column.decoded()
    if not column.is_text:
        return _from_typed(column)
    text = column.values
    if not all_true(matches(text, _PLAIN_INTEGER)):
        column.refuse_rows(
            matches(text, _SHEET_ERROR), "is a spreadsheet's error", "Correct these cells."
        )
        stated = pc.replace_substring_regex(column.stated(), r"^0E-\d+$", "0")
        if are_ids and all_true(matches(stated, rf"-?\d+{NO_FRACTION}?|{_EXPONENT}")):
            text = stated
            # 12.0 beside 12.00 may be two ids, but a float is written the same way each time.
            whole = pc.replace_substring_regex(text, f"{NO_FRACTION}$", "")
            if pc.count_distinct(whole) == pc.count_distinct(text):
                text = whole
        text = _without_exponents(column, text)
        if not all_true(matches(text, _PLAIN_INTEGER)):
            return column.by_row(text)
    return column.by_row(_as_integers(text))


def alike(parts: Sequence[pa.Array]) -> list[pa.Array]:
    """Give one type to the labels of several files or columns: integers, if all of them are."""
    kinds = {part.type for part in parts if part.null_count < len(part)} or {parts[0].type}
    if kinds == {pa.int64(), pa.uint64()} and not any(part.null_count for part in parts):
        with suppress(pa.ArrowInvalid):
            return [part.cast(pa.uint64()) for part in parts]
    kind = kinds.pop() if len(kinds) == 1 else pa.large_string()
    return [p.cast(kind) if p.null_count < len(p) else pa.nulls(len(p), kind) for p in parts]


def _as_integers(text: pa.Array) -> pa.Array:
    for kind in (pa.int64(), pa.uint64()):
        with suppress(pa.ArrowInvalid):
            integers = text.cast(kind)
            if kind == pa.int64() or not text.null_count:
                return integers
    return text


def _from_typed(column: Column) -> pa.Array:
    values = column.values
    if pa.types.is_decimal(values.type):
        # A zero with many decimal places is written as 0E-9.
        text = pc.replace_substring_regex(values.cast(pa.string()), r"\.0+$|^(0)\.?E-\d+$", r"\1")
        return read_labels(Column.of(column.name, text, column.rows), are_ids=False)
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), None, values)
        exact_below = 2.0**53 if values.type == pa.float64() else 2.0**24
        column.refuse(
            pc.greater_equal(pc.abs(values), exact_below),
            "is a float too large to hold every digit",
            _AGAIN,
        )
        if not all_true(pc.equal(values, pc.floor(values))):
            return values.cast(pa.large_string())  # Codes such as 410.1, kept as numbers.
    elif pa.types.is_binary(values.type) or pa.types.is_large_binary(values.type):
        return _from_bytes(column)
    elif values.null_count == len(values):
        return pa.nulls(len(values), pa.int64())
    elif not pa.types.is_integer(values.type):
        raise RecordError(
            f"{column.name} has the type {values.type}, but ids and codes are integers or text. "
            + _AGAIN
        )
    return values if values.type == pa.uint64() else values.cast(pa.int64())


def _from_bytes(column: Column) -> pa.Array:
    """Hive and Impala store text without marking it as such."""
    try:
        text = column.values.cast(pa.large_string())
    except pa.ArrowInvalid:
        raise RecordError(f"{column.name} holds binary data that is not text. {_AGAIN}") from None
    return read_labels(Column.of(column.name, text, column.rows), are_ids=False)


def _without_exponents(column: Column, text: pa.Array) -> pa.Array:
    """R writes 100000 as 1e+05, which is exact. Excel's 1.23457E+11 has lost digits."""
    marks = matches(text, _EXPONENT).fill_null(False)
    if not pc.any(marks).as_py():
        return text
    digits = pa.array([_exact_digits(each) for each in text.filter(marks).to_pylist()], text.type)
    text = pc.replace_with_mask(text, marks, digits)
    column.refuse(pc.and_(marks, text.is_null()), "has lost digits to scientific notation", _AGAIN)
    return text


def _exact_digits(spelled: str) -> str | None:
    number = Decimal(spelled.replace(",", "."))
    n_shown = len(number.as_tuple().digits)
    is_exact = n_shown > number.adjusted() or ("e" in spelled and n_shown <= 4)
    return str(int(number)) if is_exact and number < 10**15 and number % 1 == 0 else None
