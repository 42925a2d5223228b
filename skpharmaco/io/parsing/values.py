"""Give each column of a file its type: ids and codes, dates, numbers, flags or text."""

import re
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.exceptions import RecordError
from skpharmaco.io.parsing.cells import Column, Sheet, all_true, plain_numbers
from skpharmaco.io.parsing.conventions import Conventions
from skpharmaco.io.parsing.dates import DateColumn, has_clock, read_date_part, read_typed_dates
from skpharmaco.io.parsing.labels import read_labels
from skpharmaco.io.parsing.numbers import NumberColumn
from skpharmaco.io.parsing.roles import Roles
from skpharmaco.tables.schemas import FLAG_COLUMNS

_BOOLEANS = {"true": True, "false": False}
_FLAGS = _BOOLEANS | {"t": True, "f": False, "yes": True, "no": False, "y": True, "n": False}
_NAME_OF_CODES = re.compile(r"dx|diag|dgns|icd|code")


class FileValues:
    """One file's columns. All files show their `conventions` before any of them is `read`."""

    def __init__(self, sheet: Sheet, roles: Roles, conventions: Conventions) -> None:
        self._sheet, self._roles, self._conventions = sheet, roles, conventions
        self._times: dict[str, DateColumn] = {}
        self._numbers: dict[str, NumberColumn] = {}
        for column in sheet.columns:
            name = column.name
            if name in roles.times:
                if not pa.types.is_temporal(column.values.type):
                    order = conventions.required_order(sheet.source, name)
                    self._times[name] = DateColumn.of(column, order)
                    conventions.learn_dates(sheet.source, self._times[name])
            elif column.is_text and name not in (*roles.labels, *roles.date_parts):
                self._numbers[name] = NumberColumn.of(column, conventions.decimal)
                conventions.learn_numbers(sheet.source, sheet.separator, self._numbers[name])

    def read(self) -> dict[str, pa.Array]:
        order = self._conventions.order(self._sheet.source)
        sign = self._conventions.sign(self._sheet.source)
        return {column.name: self._read(column, order, sign) for column in self._sheet.columns}

    def _read(self, column: Column, order: bool | None, sign: str | None) -> pa.Array:
        name, roles = column.name, self._roles
        if name in roles.labels:
            return read_labels(column, are_ids=name not in roles.codes)
        if name in self._times:
            return self._times[name].read(order)
        if name in roles.times:
            return read_typed_dates(column)
        if name in roles.date_parts:
            return read_date_part(column)
        if name not in self._numbers:
            return plain_numbers(column.values)
        numbers = self._numbers[name]
        if not numbers.readings:
            return _read_words(numbers, order)
        if self._holds_codes(numbers):
            return column.by_row(column.values)
        if len(numbers.readings) > 1:
            sign = _open_decimal(column, self._sheet.separator, sign)
        return numbers.read(sign)

    def _holds_codes(self, numbers: NumberColumn) -> bool:
        """Recognise diagnoses that were not mapped: as numbers, 410.10 and 410.1 would be one."""
        name, values = numbers.column.name, next(iter(numbers.readings.values()))
        if all(pa.types.is_integer(each.type) for each in numbers.readings.values()):
            return False
        is_lossy = pc.count_distinct(values) != pc.count_distinct(numbers.text)
        return self._roles.is_another_code(name) or bool(is_lossy and _NAME_OF_CODES.search(name))


def _open_decimal(column: Column, separator: str, proven: str | None) -> str | None:
    """Settle 1.234: a point is a decimal one, unless semicolons or other columns speak against."""
    if separator == ";" or pc.any(pc.match_substring(column.values, ",")).as_py():
        return proven
    return "." if separator == "," else proven or "."


def _read_words(numbers: NumberColumn, dayfirst: bool | None) -> pa.Array:
    """Read a column that is not all numbers: as true and false, as dates, or as it stands."""
    column, text = numbers.column, numbers.text
    words = _FLAGS if column.name in FLAG_COLUMNS else _BOOLEANS
    position = pc.index_in(text, pa.array(list(words), text.type))
    if position.null_count == text.null_count:
        return column.by_row(pa.array(list(words.values())).take(position))
    has_years = all_true(pc.match_substring_regex(text, r"\d{4}"))
    if has_years and not has_clock(column) and not all_true(pc.utf8_is_digit(text)):
        dates = DateColumn.of(column)
        if dates.are_dates:
            with suppress(RecordError):  # No design needs it, so a doubt leaves it as text.
                return dates.read(dayfirst)
    return column.by_row(column.values)
