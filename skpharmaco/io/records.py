"""`read_records`: one of the long tables, from files as people save them."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from skpharmaco.api_types import FilePath
from skpharmaco.arguments import flag, one_of
from skpharmaco.codes.sets import Codes
from skpharmaco.exceptions import RecordError, RecordWarning
from skpharmaco.io.formats.detection import file_pieces
from skpharmaco.io.formats.encoding import python_encoding
from skpharmaco.io.formats.paths import DataFile, list_files, naming
from skpharmaco.io.formats.pieces import Options, Piece, SetAside, joined
from skpharmaco.io.parsing.cells import BadRowsError, Sheet
from skpharmaco.io.parsing.code_filter import CodeFilter
from skpharmaco.io.parsing.conventions import Conventions
from skpharmaco.io.parsing.midnights import local_midnights
from skpharmaco.io.parsing.roles import Roles
from skpharmaco.io.parsing.rows import (
    with_named_columns,
    without_bad_rows,
    without_units_and_totals,
)
from skpharmaco.io.parsing.stacking import stack
from skpharmaco.io.parsing.values import FileValues
from skpharmaco.messages import shorten
from skpharmaco.tables.bad_rows import set_aside_bad_rows
from skpharmaco.tables.columns import ColumnNames, combine_columns
from skpharmaco.tables.frames import arrow_to_series
from skpharmaco.tables.ledger import Ledger, mark_origin
from skpharmaco.tables.nesting import arrow_days
from skpharmaco.tables.schemas import SCHEMAS
from skpharmaco.tables.times import write_times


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
        Keep only the records of these drugs or events. The files are read in pieces, so they
        may be larger than memory.
    bad_rows : {"raise", "set_aside"}, default "raise"
        With "raise", an unreadable value is an error, and an empty one stays missing, for you
        to mend or for `make_cohort` to refuse. "set_aside" leaves out the rows that cannot be
        used, and counts them by reason in a warning and in every later attrition table.
    dayfirst : bool, optional
        Whether 01/02/2020 is 1 February. Needed only if no date in the files shows it.
    decimal : {".", ","}, optional
        The decimal sign. Needed only if no number in the files shows it.
    encoding : str, optional
        Needed only for code pages other than Windows Western, such as "cp1251".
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
    roles = Roles.of(one_of(table, "table", SCHEMAS), columns)
    sets_aside = one_of(bad_rows, "bad_rows", ["raise", "set_aside"]) == "set_aside"
    conventions = Conventions(
        None if dayfirst is None else flag(dayfirst, "dayfirst"),
        None if decimal is None else one_of(decimal, "decimal", [".", ","]),
    )
    encoding = None if encoding is None else python_encoding(encoding)
    unreadable = SetAside() if sets_aside else None
    options = Options(table, encoding, sheet, roles.labels, roles.times, unreadable)
    wanted = None if codes is None else CodeFilter(codes, roles)
    ledger, notes = Ledger(), list[str]()
    try:
        sheets = list(_sheets(files, roles, options, conventions, wanted, notes))
        frame = _as_table(sheets, roles, conventions, wanted.columns if wanted else [], notes)
    except MemoryError:
        raise RecordError(
            f"The {table} in {shorten([file.name for file in files], 3)} do not fit in memory. "
            "Pass codes=... to keep only the drugs or events that the study needs."
        ) from None
    for note in (*notes, *roles.overlooked(list(frame.columns))):
        warnings.warn(note, RecordWarning, stacklevel=2)
    if unreadable is not None:
        _count_unreadable(unreadable, frame, table, ledger)
    frame = combine_columns(frame, table, roles.sources_among(list(frame.columns)), ledger)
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
    roles: Roles,
    options: Options,
    conventions: Conventions,
    wanted: CodeFilter | None,
    notes: list[str],
) -> Iterator[Sheet]:
    """Yield the records of each file, before their values are understood."""

    def kept_of(piece: Piece) -> Piece:
        if wanted is None:
            return piece
        with naming(piece.source):
            conventions.learn_before_filtering(piece, roles)
            return wanted.rows_of(piece)

    labelled: dict[tuple[str, bool], str] = {}
    pieces = map(kept_of, file_pieces(files, roles.header, options))
    for source, own in groupby(pieces, key=lambda piece: piece.source):
        whole = joined(list(own))
        labelled |= dict.fromkeys(whole.labelled.items(), source)
        sheet = with_named_columns(without_units_and_totals(whole.sheet(), roles, notes))
        del whole
        if options.set_aside is not None:
            with naming(source):
                sheet = without_bad_rows(sheet, roles, conventions, options.set_aside)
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
    roles: Roles,
    conventions: Conventions,
    filtered: Sequence[str],
    notes: list[str],
) -> pd.DataFrame:
    files, typed = [], []
    for sheet in sheets:
        with naming(sheet.source):
            files.append(FileValues(sheet, roles, conventions))
    for sheet, file in zip(sheets, files, strict=True):
        with naming(sheet.source):
            try:
                typed.append(file.read())
            except BadRowsError as error:
                raise RecordError(f"{error} Or pass bad_rows='set_aside'.") from None
    notes.extend(local_midnights(sheets, roles))
    values = stack(sheets, typed, roles, filtered, notes)
    return pd.DataFrame({name: _as_series(each) for name, each in values.items()}, copy=False)


def _as_series(values: pa.Array) -> pd.Series:
    if pa.types.is_date32(values.type):
        return pd.Series(write_times(arrow_days(values), True, np.asarray(values.is_null())))
    if pa.types.is_boolean(values.type) and values.null_count:
        return pd.Series(values.to_pandas(), dtype="boolean")
    return arrow_to_series(values)
