"""Leave out of a file's sheet what is not a record: units, totals, row numbers and bad rows."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.io.formats.pieces import SetAside
from skpharmaco.io.parsing.cells import BadRowsError, Column, Sheet, all_true
from skpharmaco.io.parsing.conventions import Conventions
from skpharmaco.io.parsing.dates import DateColumn, read_date_part, read_typed_dates
from skpharmaco.io.parsing.labels import read_labels
from skpharmaco.io.parsing.roles import Roles

_TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.IGNORECASE)


def without_units_and_totals(sheet: Sheet, roles: Roles, notes: list[str]) -> Sheet:
    """Leave out a row of units below the header, and a row of totals at the end."""
    if len(sheet) < 2 or not any(column.is_text for column in sheet.columns):
        return sheet
    keep = np.ones(len(sheet), dtype=bool)
    keys = [c for c in sheet.columns if c.name in (*roles.header.required, "observation_start")]
    ids = next(column for column in keys if column.name == roles.header.required[0])
    if all(_text_at(column, 0) in (None, "-") for column in keys):
        keep[0] = False
        notes.append(f"{sheet.source}: Row {ids.rows[0]:,} was left out, as a row of units.")
    first = next(text for column in sheet.columns if (text := _text_at(column, -1)) is not None)
    if _TOTAL.fullmatch(first) and _text_at(ids, -1) in (None, first):
        keep[-1] = False
        notes.append(f"{sheet.source}: Row {ids.rows[-1]:,} was left out, as a row of totals.")
    return sheet.where(keep)


def _text_at(column: Column, at: int) -> str | None:
    """Return a cell's text, None if it is empty, and "" for a value that is not text."""
    if not column.is_text:
        return "" if column.values[at].is_valid else None
    value = column.value(at)
    return None if value is None else str(value)


def with_named_columns(sheet: Sheet) -> Sheet:
    """Of the columns without a name, drop empty ones and row numbers, and name the rest."""
    kept = []
    for number, column in enumerate(sheet.columns, start=1):
        if column.name:
            kept.append(column)
        elif not column.blank.all() and not (number == 1 and _numbers_rows(column)):
            kept.append(replace(column, name=f"column_{number}"))
    return replace(sheet, columns=kept)


def _numbers_rows(column: Column) -> bool:
    return column.is_text and all_true(pc.utf8_is_digit(column.values))


def without_bad_rows(
    sheet: Sheet, roles: Roles, conventions: Conventions, set_aside: SetAside
) -> Sheet:
    """Drop the rows whose ids, codes or dates cannot be read, and count them by reason."""
    for k in range(len(sheet.columns)):
        while error := _bad_rows(sheet.columns[k], sheet.source, roles, conventions):
            is_bad = np.isin(sheet.columns[k].rows, error.rows)
            set_aside.reasons[error.reason] += len(error.rows)
            if roles.table == "persons":
                set_aside.person_ids.update(_person_ids(sheet.where(is_bad)))
            sheet = sheet.where(~is_bad)
    return sheet


def _person_ids(sheet: Sheet) -> list[str]:
    column = next(column for column in sheet.columns if column.name == "person_id")
    with suppress(BadRowsError):
        return read_labels(column, are_ids=True).drop_null().cast(pa.string()).to_pylist()
    return []


def _bad_rows(
    column: Column, source: str, roles: Roles, conventions: Conventions
) -> BadRowsError | None:
    try:
        if column.name in roles.labels:
            read_labels(column, are_ids=column.name not in roles.codes)
        elif column.name in roles.times and pa.types.is_temporal(column.values.type):
            read_typed_dates(column)
        elif column.name in roles.times:
            DateColumn.of(column, conventions.required_order(source, column.name)).refuse_unread()
        elif column.name in roles.date_parts:
            read_date_part(column)
    except BadRowsError as error:
        return error
    return None
