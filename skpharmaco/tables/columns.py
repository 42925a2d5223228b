"""The argument ``columns``: make our columns from the user's, in memory or while reading a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types

from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.messages import shorten
from skpharmaco.tables.date_parts import BIRTH_PRECISION, PARTS, date_from_parts, with_unreadable
from skpharmaco.tables.labels import exact_labels, inexact_labels, missing_labels, plain_labels
from skpharmaco.tables.schemas import PERIOD_COLUMNS, SCHEMAS
from skpharmaco.tables.times import read_times, write_times
from skpharmaco.timeline.keys import MAX_DAY

if TYPE_CHECKING:
    from skpharmaco.tables.ledger import Ledger

# One of the user's columns, several, or those that hold a date's year, month and day.
ColumnSource = str | Sequence[str] | Mapping[str, str]
ColumnNames = Mapping[str, ColumnSource | Mapping[str, ColumnSource]]

_WIDE = ("drug", "event")


def split_columns(
    columns: ColumnNames | None,
) -> tuple[dict[str, ColumnSource], dict[str, dict[str, ColumnSource]]]:
    """Check the argument, and return the mapping for all tables and those for one each."""
    given: Any = {} if columns is None else columns
    if not isinstance(given, Mapping):
        raise DesignError(
            "columns must map skpharmaco's column names to yours, as in {'person_id': 'pnr'}, or "
            f"hold one such mapping for each table; got {columns!r}."
        )
    own = {k: dict(v) for k, v in given.items() if k in SCHEMAS and isinstance(v, Mapping)}
    common = {ours: theirs for ours, theirs in given.items() if ours not in own}
    for mapping in (common, *own.values()):
        for ours, theirs in mapping.items():
            _check_source(ours, theirs)
    return common, own


def column_sources(table: str, columns: ColumnNames | None) -> dict[str, ColumnSource]:
    """Return what `columns` says of one table: the source of each of our names."""
    common, own = split_columns(columns)
    # A common name of another table, such as "drug", must not claim this table's column.
    foreign = {key for schema in SCHEMAS.values() for key in schema.columns}
    foreign -= set(SCHEMAS[table].columns)
    return {ours: v for ours, v in common.items() if ours not in foreign} | own.get(table, {})


def source_names(source: ColumnSource) -> list[str]:
    if isinstance(source, Mapping):
        return list(source.values())
    return list(source) if isinstance(source, list | tuple) else [source]  # type: ignore[list-item]


def combine_columns(
    frame: pd.DataFrame,
    table: str,
    sources: Mapping[str, ColumnSource],
    ledger: Ledger | None = None,
) -> pd.DataFrame:
    """Return a shallow copy of `frame`, which has all the `sources`, under our column names.

    Wide columns of codes become rows, which repeat the index. The `ledger` counts the rows in
    which all of them are empty.
    """
    used = [name for source in sources.values() for name in source_names(source)]
    if repeated := [name for name in frame.columns[frame.columns.duplicated()] if name in used]:
        raise RecordError(f"{table} has more than one column named {shorten(repeated)}.")
    wide = next((key for key in _WIDE if isinstance(sources.get(key), list | tuple)), None)
    made = {
        ours: _made_from(frame, table, ours, source)
        for ours, source in sources.items()
        if ours != wide
    }
    renamed = {s for s in sources.values() if not isinstance(s, list | tuple | Mapping)}
    kept = set(SCHEMAS[table].columns) - set(sources) - renamed  # Such as a listed death_date.
    pairs: list[tuple[Any, Any]] = []
    for key, values in frame.items():
        if key not in used or key in kept:
            pairs.append((key, values.array))
        for ours in (ours for ours in made if source_names(sources[ours])[0] == key):
            pairs += made[ours].items()
    combined = pd.DataFrame(
        {
            k: pd.Series(values, dtype=values.dtype, copy=False)
            for k, (_, values) in enumerate(pairs)
        },
        index=pd.RangeIndex(len(frame)),
        copy=False,
    )
    combined.index, combined.columns = frame.index, pd.Index([key for key, _ in pairs])
    if wide is None:
        return combined
    if "position" in combined.columns:
        raise RecordError(f"{table} has a column 'position', which wide columns need. Rename it.")
    rows, position, codes = _long_codes([frame[name] for name in source_names(sources[wide])])
    if ledger is not None:
        n_with_code = int(np.count_nonzero(np.diff(rows, prepend=-1)))
        ledger.count(f"rows of {table} without any code", len(frame) - n_with_code)
    long = combined.take(rows)
    long.insert(long.shape[1], wide, codes.set_axis(long.index), allow_duplicates=True)
    return long.assign(position=position)


def _check_source(ours: str, source: object) -> None:
    if isinstance(source, Mapping):
        if "year" not in source or not set(source) <= set(PARTS):
            raise RecordError(
                f"columns has a mapping for {ours!r}, which is not one of {shorten(list(SCHEMAS))}"
                ", nor a date's columns as in {'year': ..., 'month': ..., 'day': ...}."
            )
        if len(source) < len(PARTS) and ours != "birth_date":
            raise DesignError(f"columns: {ours} needs a year, a month and a day; got {source!r}.")
    elif isinstance(source, list | tuple):
        if ours not in (listable := _WIDE + PERIOD_COLUMNS):
            raise DesignError(
                f"columns maps {ours!r} to a list, which only {shorten(listable)} take."
            )
        if not source or len(set(map(str, source))) < len(source):
            raise DesignError(f"columns must list each of {ours}'s columns once; got {source!r}.")
    if not all(isinstance(name, str | int) for name in source_names(source)):  # type: ignore[arg-type]
        raise DesignError(
            f"columns must map skpharmaco's column names to yours; got {ours!r}: {source!r}."
        )


def _made_from(frame: pd.DataFrame, table: str, ours: str, source: ColumnSource) -> dict[str, Any]:
    if isinstance(source, Mapping):
        parts = {part: frame[name] for part, name in source.items()}
        dates, precision = date_from_parts(parts, is_birth=ours == "birth_date")
        return {ours: dates} | ({} if precision is None else {BIRTH_PRECISION: precision})
    if isinstance(source, list | tuple):
        return {ours: _narrowest([frame[name] for name in source], f"{table}.{ours}")}
    return {ours: frame[source].array}


def _narrowest(columns: list[pd.Series], target: str) -> Any:
    """Return each row's latest start or earliest end, among the values that it has."""
    times = [read_times(column) for column in columns]
    kinds = {each.are_dates for each in times} - {None}
    if len(kinds) > 1:
        raise RecordError(
            f"{target} is made from {shorten([column.name for column in columns])}, of which some "
            "hold dates and some day numbers. Use one kind of time in all of them."
        )
    sign = 1 if target.endswith("start") else -1
    days = sign * np.max([np.where(t.known, sign * t.days, -MAX_DAY) for t in times], axis=0)
    missing = ~np.logical_or.reduce([each.known for each in times])
    values = write_times(np.where(missing, 0, days), kinds != {False}, missing)
    for column, each in zip(columns, times, strict=True):
        values = with_unreadable(values, each.unreadable, column[each.unreadable])
    return values


def _long_codes(columns: list[pd.Series]) -> tuple[np.ndarray, np.ndarray, pd.Series]:
    """Return the row, the position and the code of each cell that is not empty, row by row."""
    filled = np.column_stack([~_is_empty(column) for column in columns])
    parts = [exact_labels(column[filled[:, k]]) for k, column in enumerate(columns)]
    parts = [part for part in parts if len(part)] or [pd.Series([], dtype=str)]
    if not any(inexact_labels(part).any() for part in parts):
        parts = list(map(plain_labels, parts))
        if len({part.dtype for part in parts}) > 1:  # Integers match by their digits.
            parts = [part.astype(str) for part in parts]
    else:  # For the schema to report.
        parts = [part.astype(object) for part in parts]
    column, row = np.nonzero(filled.T)
    order = np.argsort(row, kind="stable")
    return row[order], column[order] + 1, pd.concat(parts, ignore_index=True).take(order)


def _is_empty(column: pd.Series) -> np.ndarray:
    if types.is_numeric_dtype(column.dtype):
        return missing_labels(column)
    position, distinct = pd.factorize(column)
    is_blank = pd.Index(distinct).astype(str).str.strip() == ""
    return np.append(is_blank, True)[position]
