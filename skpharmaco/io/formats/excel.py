"""Read one sheet of an Excel workbook."""

import datetime
import io
import re
import warnings
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import pyarrow as pa

from skpharmaco.exceptions import RecordError, RecordWarning
from skpharmaco.io.extras import optional_module
from skpharmaco.io.formats.chunks import EXCEL_ROWS, Chunk, Options
from skpharmaco.io.parsing.header import SEARCHED_ROWS, Header, could_be_record
from skpharmaco.limits import check_expansion, check_file_size
from skpharmaco.messages import Label, Message, shorten, warn

_SAVE_AGAIN = "It may be damaged, or in Strict Open XML. Save it as a plain .xlsx or as CSV."
_EXACT_BELOW = 10**15
_ESCAPE = re.compile("_x(00[01][0-9A-Fa-f])_")  # How a workbook stores control characters.
_LITERAL = r'"[^"0]*"|\\[^0]|[- /()]'


def read_workbook(data: bytes, header: Header, options: Options, source: str) -> Chunk:
    """Read the sheet that `options` name, or the one that has the header."""
    openpyxl = optional_module("openpyxl", "Reading an Excel workbook")
    try:
        with ZipFile(io.BytesIO(data)) as archive:
            check_expansion(sum(each.file_size for each in archive.infolist()), len(data))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with closing(book):
                for page in book.worksheets:
                    page.reset_dimensions()  # Some programs state a size that is too small.
                page = _choose_sheet(book.worksheets, header, options.sheet, options.table)
                if options.sheet is None:
                    _warn_of_continuations(page, book.worksheets, header, source)
                return _read_sheet(page, header, options.labels)
    except RecordError:
        raise
    except (
        BadZipFile,
        LookupError,
        OSError,
        SyntaxError,
        TypeError,
        ValueError,
        zlib.error,
    ) as error:
        raise RecordError(f"The workbook cannot be read ({error}). {_SAVE_AGAIN}") from None


def _choose_sheet(pages: Sequence[Any], header: Header, sheet: str | None, table: str) -> Any:
    if not pages:
        raise RecordError(f"openpyxl finds no sheet in the workbook. {_SAVE_AGAIN}")
    titles = [page.title for page in pages]
    if sheet is not None:
        if sheet not in titles:
            raise RecordError(f"There is no sheet {sheet!r}; the workbook has {shorten(titles)}.")
        return pages[titles.index(sheet)]
    ranks = [header.best_row(_head(page))[1] for page in pages]
    whole = [k for k, rank in enumerate(ranks) if rank[0]]
    if named := [k for k in whole if titles[k].strip().lower() == table]:
        return pages[named[0]]
    # Every table has a person_id, so that alone makes no sheet a rival.
    rivals = [k for k in whole if ranks[k][1] > 1] or whole
    if len(rivals) > 1:
        raise RecordError(
            f"The sheets {shorten([titles[k] for k in rivals])} could each hold the {table}. "
            "Say which with sheet=..."
        )
    return pages[ranks.index(max(ranks))]


def _warn_of_continuations(page: Any, pages: Sequence[Any], header: Header, source: str) -> None:
    """Name the other sheets with the same header, or with none and rows that would fit it."""
    if len(pages) == 1:
        return
    head = _head(page)
    names = header.translate(head[header.best_row(head)[0]]) if head else []
    titles = []
    for other in (each for each in pages if each is not page):
        rows = [row for row in _head(other) if row]
        if rows and (
            names in map(header.translate, rows)
            or (
                max(map(len, rows)) <= len(names)
                and sum(map(bool, rows[0])) >= max(len(header.required), len(names) / 2)
                and not header.best_row(rows)[1][1]
                and could_be_record(rows[0], rows[1:])
            )
        ):
            titles.append(other.title)
    if titles:
        message = Message(
            "{file}: Only the sheet {read!r} was read, but the table may go on in {others}. Save "
            "each part with its header as a file and pass them all, or else pass sheet={read!r}.",
            file=Label(source),
            read=Label(page.title),
            others=Label(shorten(titles)),
        )
        warn(RecordWarning, message)


def _head(page: Any) -> list[list[str]]:
    """Return the first rows as text, each up to its last value."""
    rows = []
    for row in islice(page.iter_rows(values_only=True), SEARCHED_ROWS):
        width = max((k + 1 for k, value in enumerate(row) if value is not None), default=0)
        rows.append(["" if value is None else _unescaped(str(value)) for value in row[:width]])
    return rows


def _read_sheet(page: Any, header: Header, labels: Collection[str]) -> Chunk:
    head = _head(page)
    at = header.best_row(head)[0]
    names = dict(enumerate(header.names_in(head, at)))
    # Only cells with values are held, since one far cell makes a sheet's rectangle huge.
    values: defaultdict[int, dict[int, Any]] = defaultdict(dict)
    rows = []
    for number, cells in _filled_rows(page, at + 2):
        rows.append(number)
        for k, cell in cells:
            name = names.get(k, "")
            values[k][number] = _label(cell, name) if name in labels else _value(cell)
    kept = sorted({*values, *(k for k, name in names.items() if name)})
    check_file_size("sheet_cells", len(rows) * len(kept))
    columns = []
    for k in kept:
        name = names.get(k) or (f"column_{k + 1}" if k else "")
        if name in labels:
            _refuse_changed_labels(name, values[k])
        columns.append((name, _as_array([values[k].get(row) for row in rows], name in labels)))
    return Chunk(columns, np.array(rows, dtype=np.int64))


def _filled_rows(page: Any, first_row: int) -> Iterator[tuple[int, list[tuple[int, Any]]]]:
    n_cells = 0
    for number, row in enumerate(page.iter_rows(min_row=first_row), start=first_row):
        if row:
            n_cells += len(row)
            check_file_size("sheet_cells", n_cells)
        cells = [(k, cell) for k, cell in enumerate(row) if cell.value is not None]
        if number > EXCEL_ROWS or (number == EXCEL_ROWS and cells):
            raise RecordError(
                "The sheet is filled to Excel's last row, so records were probably cut off. "
                "Export the table as CSV or Parquet."
            )
        if cells:
            yield number, cells


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), text) if "_x" in text else text


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return _unescaped(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) in (int, float) and (cell.number_format or "").startswith("00"):
        shown = _as_shown(value, cell.number_format) or ""
        return shown if re.match(r"0\d", shown) else value  # Leading zeros make it a code.
    return value


def _label(cell: Any, name: str) -> Any:
    """Return an id or code as its cell shows it, since 250.00 is not the code 250."""
    value, number_format = _value(cell), cell.number_format or ""
    if type(value) not in (int, float) or abs(value) >= _EXACT_BELOW or "0" not in number_format:
        return value
    shown = _as_shown(value, number_format)
    # Thousands separators and exponents are how Excel displays long ids, and no part of them.
    if shown is None and type(value) is int and re.search("#,#|E[+-]", number_format):
        return value
    if shown is None:
        raise RecordError(
            f"{name} is a number in row {cell.row:,} that its format {number_format!r} shows "
            "differently, so the code is uncertain. Export the column again, as text."
        )
    return shown


def _as_shown(number: float, number_format: str) -> str | None:
    """Apply a format such as 000.0 or 00000-0000-00. Return None if it is another, or rounds."""
    number_format = re.sub(r"_.|;.*", "", number_format)  # Padding, and negative numbers' format.
    if decimal := re.fullmatch(r"#*(0+)(?:\.(0*)(#*))?", number_format):
        whole, _, fraction = f"{number:.15g}".partition(".")
        least, spare = len(decimal[2] or ""), len(decimal[3] or "")
        if "e" in whole + fraction or len(fraction) > least + spare:
            return None
        return f"{whole.zfill(len(decimal[1]))}.{fraction.ljust(least, '0')}".rstrip(".")
    n_places = number_format.count("0")
    digits = str(number).zfill(n_places)
    if re.fullmatch(f"(?:0|{_LITERAL})+", number_format) and re.fullmatch(r"\d" * n_places, digits):
        each = iter(digits)
        return re.sub("0", lambda _: next(each), re.sub(r'["\\]', "", number_format))
    return None


def _as_array(values: Sequence[Any], as_text: bool) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if float in kinds and kinds <= {int, float} and not as_text:
        return pa.array([None if each is None else float(each) for each in values], pa.float64())
    return pa.array([None if each is None else str(each) for each in values], pa.large_string())


def _refuse_changed_labels(name: str, values: dict[int, Any]) -> None:
    """Excel turns a code such as 3-1 into a date, and the digits after the 15th into zeros."""
    long = [row for row, each in values.items() if type(each) is int and abs(each) >= _EXACT_BELOW]
    if any(values[row] % 10 for row in long):  # Not Excel's work, so exact as far as a float is.
        long = [row for row in long if abs(values[row]) >= 2**53]
    dates = [row for row, each in values.items() if isinstance(each, datetime.date)]
    for rows, what in ((long, "a number of more than 15 digits"), (dates, "a date")):
        if rows:
            raise RecordError(
                f"{name} is {what} in row {rows[0]:,} ({values[rows[0]]}), so Excel "
                "has changed it. Export the column again, as text."
            )
