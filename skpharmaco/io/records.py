"""`read_records`: one of the long tables, from files as people save them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.api_types import FilePath
from skpharmaco.arguments import flag, one_of
from skpharmaco.codes.sets import Codes
from skpharmaco.exceptions import RecordError, RecordWarning
from skpharmaco.io.formats.chunks import Chunk, Options, SetAside, join_chunks
from skpharmaco.io.formats.encoding import python_encoding
from skpharmaco.io.formats.file_types import file_chunks
from skpharmaco.io.formats.paths import DataFile, list_files, naming
from skpharmaco.io.parsing.cells import BadRowsError, Column, Sheet, all_true
from skpharmaco.io.parsing.code_filter import CodeFilter
from skpharmaco.io.parsing.column_mapping import ColumnMapping
from skpharmaco.io.parsing.column_types import Conventions, FileValues, local_midnights, stack
from skpharmaco.io.parsing.dates import DateColumn, read_date_part, read_typed_dates
from skpharmaco.io.parsing.ids_and_codes import read_labels
from skpharmaco.messages import Count, Label, Message, shorten, warn
from skpharmaco.tables.bad_rows import set_aside_bad_rows, sets_rows_aside
from skpharmaco.tables.columns import ColumnNames, combine_columns
from skpharmaco.tables.frames import arrow_to_series
from skpharmaco.tables.ledger import Ledger, mark_origin
from skpharmaco.tables.nesting import arrow_days
from skpharmaco.tables.schemas import SCHEMAS
from skpharmaco.tables.times import write_times

_TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.IGNORECASE)


def read_records(
    path: FilePath | Sequence[FilePath],
    table: Literal["persons", "observation", "prescriptions", "events"],
    *,
    columns: ColumnNames | None = None,
    codes: Codes = None,
    bad_rows: Literal["raise", "set_aside"] = "raise",
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read persons, periods, prescriptions or events from files, ready for `make_cohort`.

    The format, encoding, separator, header row and the spelling of each column's dates and
    numbers are worked out from each file. Anything ambiguous raises an error that names the
    argument to pass.

    Parameters
    ----------
    path : str, Path or list of them
        A file, a folder, or a pattern such as ``"drugs_*.csv"``. Files may be CSV or TSV (plain
        or compressed), Parquet, Feather, Excel (.xlsx), Stata, SAS or SPSS. The last four need
        the extra ``io``.
    table : {"persons", "observation", "prescriptions", "events"}
    columns : dict, optional
        skpharmaco's column names mapped to the files', as for `make_cohort`: to one column, to a
        list of them, or to the parts of a date. Letter case, spaces and punctuation do not matter.
    codes : code, CodeList, or list or dict of them, optional
        Keep only the records of these drugs or events. The files are read in chunks, so they
        may be larger than memory.
    bad_rows : {"raise", "set_aside"}, default "raise"
        With "raise", an unreadable value is an error, and an empty one stays missing, for you
        to correct or for `make_cohort` to refuse. "set_aside" leaves out the rows that cannot be
        used, and counts them by reason in a warning and in every later attrition table.
    dayfirst : bool, optional
        Whether 01/02/2020 is 1 February. Needed only if no date in the files shows it.
    decimal : {".", ","}, optional
        The decimal sign. Needed only if no number in the files shows it.
    encoding : str, optional
        The code page of a file that is not Unicode, such as "cp1252" or "cp1251".
    sheet : str, optional
        A workbook's sheet. By default, the one that has the table's columns.

    Returns
    -------
    DataFrame
        Times are ``datetime64`` or day numbers. Ids and codes are 64-bit integers if all are
        plain integers, and otherwise text. The names of other columns are in lower case, with
        underscores for spaces.

    Raises
    ------
    RecordError
        With the file, the column, the rows and the remedy.

    See Also
    --------
    make_cohort : Nest the tables into a cohort.
    read_code_lists : Read published lists of codes.
    read_omop : Read the OMOP common data model.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import skpharmaco as sp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "fills.csv")
    ...     _ = path.write_text("PNR;Date;Drug;Dose\\n007;31.01.2020;N05AH03;2,5\\n")
    ...     sp.read_records(path, "prescriptions", columns={"person_id": "pnr"})
      person_id       date     drug  dose
    0       007 2020-01-31  N05AH03   2.5
    """
    files = list_files(path)
    mapping = ColumnMapping.of(one_of(table, "table", SCHEMAS), columns)
    sets_aside = sets_rows_aside(bad_rows)
    conventions = Conventions(
        None if dayfirst is None else flag(dayfirst, "dayfirst"),
        None if decimal is None else one_of(decimal, "decimal", [".", ","]),
    )
    encoding = None if encoding is None else python_encoding(encoding)
    unreadable = SetAside() if sets_aside else None
    options = Options(table, encoding, sheet, mapping.labels, mapping.times, unreadable)
    wanted = None if codes is None else CodeFilter(codes, mapping)
    ledger, notes = Ledger(), list[Message]()
    try:
        sheets = list(_sheets(files, mapping, options, conventions, wanted, notes))
        frame = _as_table(sheets, mapping, conventions, wanted.columns if wanted else [], notes)
    except MemoryError:
        raise RecordError(
            f"The {table} in {shorten([file.name for file in files], 3)} do not fit in memory. "
            "Pass codes=... to keep only the drugs or events that the study needs."
        ) from None
    for note in (*notes, *mapping.overlooked(list(frame.columns))):
        warn(RecordWarning, note)
    if unreadable is not None:
        _count_unreadable(unreadable, frame, table, ledger)
    frame = combine_columns(frame, table, mapping.sources_among(list(frame.columns)), ledger)
    if wanted is not None:
        frame = wanted.records_of(frame)
    if sets_aside:
        frame = set_aside_bad_rows(frame, table, ledger)
        ledger.warn()
    frame.index = pd.RangeIndex(len(frame))
    if not ledger.set_aside:
        return frame
    return mark_origin(ledger.attach(frame), ([str(file.path) for file in files], sheet))


def _count_unreadable(unreadable: SetAside, kept: pd.DataFrame, table: str, ledger: Ledger) -> None:
    if unreadable.reasons and len(kept) == 0:
        raise RecordError(
            f"Every row of the {table} would be set aside, as a row whose "
            f"{', or whose '.join(unreadable.reasons)}. Leave out bad_rows to see which."
        )
    for reason, n_rows in unreadable.reasons.items():
        ledger.count(f"rows of {table} whose {reason}", n_rows)
    if unreadable.person_ids:
        lost = unreadable.person_ids - set(kept["person_id"].astype(str))
        ledger.exclude("persons without a usable row", len(lost))


def _sheets(
    files: Sequence[DataFile],
    mapping: ColumnMapping,
    options: Options,
    conventions: Conventions,
    wanted: CodeFilter | None,
    notes: list[Message],
) -> Iterator[Sheet]:
    """Yield the records of each file, before their values are understood."""

    def kept_of(chunk: Chunk) -> Chunk:
        if wanted is None:
            return chunk
        with naming(chunk.source):
            conventions.learn_before_filtering(chunk, mapping)
            return wanted.rows_of(chunk)

    labelled: dict[tuple[str, bool], str] = {}
    chunks = map(kept_of, file_chunks(files, mapping.header, options))
    for source, own in groupby(chunks, key=lambda chunk: chunk.source):
        whole = join_chunks(list(own))
        labelled |= dict.fromkeys(whole.labelled.items(), source)
        sheet = _with_named_columns(_without_units_and_totals(whole.sheet(), mapping, notes))
        del whole
        if options.set_aside is not None:
            with naming(source):
                sheet = _without_bad_rows(sheet, mapping, conventions, options.set_aside)
        yield sheet
    for name in (name for name, is_labelled in labelled if is_labelled):
        if (name, False) in labelled:
            raise RecordError(
                f"Every value of {name} has a label in {labelled[name, True]}, but not in "
                f"{labelled[name, False]}, so labels and numbers would be mixed. Label all of "
                "its values, or drop the labels."
            )


def _as_table(
    sheets: Sequence[Sheet],
    mapping: ColumnMapping,
    conventions: Conventions,
    filtered: Sequence[str],
    notes: list[Message],
) -> pd.DataFrame:
    files, typed = [], []
    for sheet in sheets:
        with naming(sheet.source):
            files.append(FileValues(sheet, mapping, conventions))
    for sheet, file in zip(sheets, files, strict=True):
        with naming(sheet.source):
            try:
                typed.append(file.read())
            except BadRowsError as error:
                raise RecordError(f"{error} Or pass bad_rows='set_aside'.") from None
    notes.extend(local_midnights(sheets, mapping))
    values = stack(sheets, typed, mapping, filtered, notes)
    return pd.DataFrame({name: _as_series(each) for name, each in values.items()}, copy=False)


def _as_series(values: pa.Array) -> pd.Series:
    if pa.types.is_date32(values.type):
        return pd.Series(write_times(arrow_days(values), True, np.asarray(values.is_null())))
    if pa.types.is_boolean(values.type) and values.null_count:
        return pd.Series(values.to_pandas(), dtype="boolean")
    return arrow_to_series(values)


def _without_units_and_totals(sheet: Sheet, mapping: ColumnMapping, notes: list[Message]) -> Sheet:
    """Leave out a row of units below the header, and a row of totals at the end."""
    if len(sheet) < 2 or not any(column.is_text for column in sheet.columns):
        return sheet
    keep = np.ones(len(sheet), dtype=bool)
    keys = [c for c in sheet.columns if c.name in (*mapping.header.required, "observation_start")]
    ids = next(column for column in keys if column.name == mapping.header.required[0])
    if all(_text_at(column, 0) in (None, "-") for column in keys):
        keep[0] = False
        notes.append(_left_out(sheet, ids.rows[0], "units"))
    first = next(text for column in sheet.columns if (text := _text_at(column, -1)) is not None)
    if _TOTAL.fullmatch(first) and _text_at(ids, -1) in (None, first):
        keep[-1] = False
        notes.append(_left_out(sheet, ids.rows[-1], "totals"))
    return sheet.where(keep)


def _left_out(sheet: Sheet, row: int, kind: str) -> Message:
    template = "{file}: Row {row} was left out, as a row of {kind}."
    return Message(template, file=Label(sheet.source), row=Count(row), kind=Label(kind))


def _text_at(column: Column, at: int) -> str | None:
    """Return a cell's text, None if it is empty, and "" for a value that is not text."""
    if not column.is_text:
        return "" if column.values[at].is_valid else None
    value = column.value(at)
    return None if value is None else str(value)


def _with_named_columns(sheet: Sheet) -> Sheet:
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


def _without_bad_rows(
    sheet: Sheet, mapping: ColumnMapping, conventions: Conventions, set_aside: SetAside
) -> Sheet:
    """Drop the rows whose ids, codes or dates cannot be read, and count them by reason."""
    for k in range(len(sheet.columns)):
        while error := _bad_rows(sheet.columns[k], sheet.source, mapping, conventions):
            is_bad = np.isin(sheet.columns[k].rows, error.rows)
            set_aside.reasons[error.reason] += len(error.rows)
            if mapping.table == "persons":
                set_aside.person_ids.update(_person_ids(sheet.where(is_bad)))
            sheet = sheet.where(~is_bad)
    return sheet


def _person_ids(sheet: Sheet) -> list[str]:
    column = next(column for column in sheet.columns if column.name == "person_id")
    with suppress(BadRowsError):
        return read_labels(column, are_ids=True).drop_null().cast(pa.string()).to_pylist()
    return []


def _bad_rows(
    column: Column, source: str, mapping: ColumnMapping, conventions: Conventions
) -> BadRowsError | None:
    try:
        if column.name in mapping.labels:
            read_labels(column, are_ids=column.name not in mapping.codes)
        elif column.name in mapping.times and pa.types.is_temporal(column.values.type):
            read_typed_dates(column)
        elif column.name in mapping.times:
            DateColumn.of(column, conventions.required_order(source, column.name)).refuse_unread()
        elif column.name in mapping.date_parts:
            read_date_part(column)
    except BadRowsError as error:
        return error
    return None
