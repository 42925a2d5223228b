"""Turn the caller's tables into checked pandas copies with plain column types."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.exceptions import RecordError
from skpharmaco.messages import shorten
from skpharmaco.tables.columns import (
    ColumnNames,
    column_sources,
    combine_columns,
    source_names,
    split_columns,
)
from skpharmaco.tables.frames import as_pandas
from skpharmaco.tables.labels import inexact_labels, missing_labels, plain_labels, reconcile_ids
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.problems import join_problems, schema_problems
from skpharmaco.tables.schemas import LABEL_COLUMNS, SCHEMAS, TIME_COLUMNS, lenient_schema
from skpharmaco.tables.times import read_times, write_times


def rename_columns(
    given: Mapping[str, Any], columns: ColumnNames | None, ledger: Ledger | None = None
) -> dict[str, pd.DataFrame]:
    """Return shallow pandas copies of the tables that are not None, under our column names."""
    tables = {name: as_pandas(table, name) for name, table in given.items() if table is not None}
    common, own = split_columns(columns)
    everywhere = [key for table in tables.values() for key in table.columns]
    problems = [
        f"columns maps {ours!r} to {theirs!r}, which no table has. Its keys are skpharmaco's "
        "column names, and its values are yours."
        for ours, source in common.items()
        for theirs in source_names(source)
        if theirs not in everywhere
    ]
    sources = {name: column_sources(name, columns) for name in tables}
    for name, table in tables.items():
        for ours, source in list(sources[name].items()):
            lacking = [key for key in source_names(source) if key not in table.columns]
            if ours not in own.get(name, ()) and lacking == source_names(source):
                del sources[name][ours]  # It is meant for another table.
            elif lacking:
                problems.append(
                    f"columns maps {name}.{ours} to {shorten(lacking)}, but it has "
                    f"{shorten(list(table.columns))}."
                )
        # A table's own mapping takes a column away from a common name.
        taken = list(own.get(name, {}).values())
        for ours in common.keys() - own.get(name, {}).keys():
            if sources[name].get(ours) in taken and ours not in SCHEMAS[name].columns:
                del sources[name][ours]
    if problems:
        raise RecordError(join_problems(problems))
    return {name: combine_columns(t, name, sources[name], ledger) for name, t in tables.items()}


def check_tables(
    tables: dict[str, pd.DataFrame], are_dates_if_empty: bool = True, lenient: Collection[str] = ()
) -> bool:
    """Convert the shallow copies in place, and return whether times are dates. Raise all problems.

    The `lenient` tables need not say when observation starts and ends.
    """
    problems: list[str] = []
    time_kinds: dict[str, bool] = {}
    with_ids: dict[str, pd.DataFrame] = {}
    for name, table in tables.items():
        if table.columns.is_unique:
            time_kinds |= _convert_times(table, name)
            if "person_id" in _convert_labels(table, name) and len(table):
                with_ids[name] = table
        problems += schema_problems(
            lenient_schema(name) if name in lenient else SCHEMAS[name], table
        )
    problems += _mixed_times(time_kinds) + reconcile_ids(with_ids)
    if any(table["person_id"].dtype == np.uint64 for table in with_ids.values()):
        problems += _make_ids_unsigned(with_ids)
    if problems:
        raise RecordError(join_problems(problems))
    return next(iter(time_kinds.values()), are_dates_if_empty)


def _convert_times(table: pd.DataFrame, name: str) -> dict[str, bool]:
    """Convert the columns that are wholly readable, and leave the rest for the schema to report."""
    kinds = {}
    for key in (key for key in TIME_COLUMNS[name] if key in table.columns and key != "death_date"):
        times = read_times(table[key])
        if times.are_dates is not None:
            kinds[f"{name}.{key}"] = times.are_dates
        if not times.unreadable.any():
            table[key] = write_times(times.days, bool(times.are_dates), times.missing)
    return kinds


def _convert_labels(table: pd.DataFrame, name: str) -> list[str]:
    sound = [
        key
        for key in LABEL_COLUMNS[name]
        if key in table.columns
        and not (missing_labels(table[key]).any() or inexact_labels(table[key]).any())
    ]
    for key in sound:
        table[key] = plain_labels(table[key]).array
    return sound


def _mixed_times(are_dates: Mapping[str, bool]) -> list[str]:
    dates, numbers = (
        [key for key in are_dates if are_dates[key] == kind] for kind in (True, False)
    )
    problem = (
        f"There are dates in {', '.join(dates)}, but day numbers in {', '.join(numbers)}. Use one "
        "kind of time in all tables. A number such as 43861 may be a spreadsheet's date: give "
        "those cells a date format."
    )
    return [problem] if dates and numbers else []


def _make_ids_unsigned(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """numpy compares int64 with uint64 as floats, so all tables must have the same one."""
    negative = [name for name, table in tables.items() if table["person_id"].min() < 0]
    for table in tables.values():
        table["person_id"] = table["person_id"].to_numpy().astype(np.uint64)
    return [
        f"{name}.person_id has negative ids, but another table has ids of 2^63 or more. "
        "Read the ids as text in all tables."
        for name in negative
    ]
