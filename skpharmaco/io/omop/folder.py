"""Find the model's tables among the files of a folder, and read them in chunks."""

import re
from collections.abc import Container, Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path

import numpy as np
import pyarrow as pa

from skpharmaco.array_types import Ints
from skpharmaco.exceptions import RecordError, RecordWarning
from skpharmaco.io.formats.chunks import Chunk, Options, join_chunks
from skpharmaco.io.formats.file_types import file_chunks
from skpharmaco.io.formats.paths import list_files, naming
from skpharmaco.io.omop.cdm_tables import VISIT_KINDS, CdmTable, MissingTableError, read_ids
from skpharmaco.io.parsing.cells import Column, is_text
from skpharmaco.io.parsing.dates import DateColumn
from skpharmaco.messages import Label, Message, shorten, warn

_FORMATS = "csv|tsv|txt|dat|parquet|parq|pq|feather|arrow|sas7bdat|xpt|dta|sav|xlsx"
_PACKINGS = "gz|gzip|bz2|xz|zip|snappy|zst|zstd|lz4|brotli"
_SUFFIXES = rf"(?:\.(?:{_FORMATS}|{_PACKINGS}))*"
_PART_NUMBER = rf"{_SUFFIXES}[-_. ]?(?:part[-_]?)?\d+(?:[-_]\d+)*"
_NOT_DATA = r"\..*|~\$.*|.*\.(?:md|pdf|html|docx|png|log|sql|py|r|ipynb|crc|md5|sha\d*)"


class Folder:
    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self, table: CdmTable) -> pa.Table:
        return self._read(table, None)

    def read_matching(self, table: CdmTable, key: str, ids: Sequence[int]) -> pa.Table:
        """Return the rows whose `key` is one of `ids`."""
        return self._read(table, (table.required[key], np.unique(ids)))

    def read_visit_kinds(self, visit_ids: Ints, origins: object) -> pa.Table:
        return self._read(VISIT_KINDS, (VISIT_KINDS.required["visit_id"], visit_ids))

    def _read(self, table: CdmTable, only: tuple[str, Ints] | None) -> pa.Table:
        files = list_files(self._find(table.name))
        chunks = file_chunks(files, table.header, Options(table.name))
        parts = []
        # A file's dates are read together, as one chunk may not show which part is the day.
        for file_name, of_file in groupby(chunks, attrgetter("source")):
            kept: list[Chunk] = []
            dayfirst: dict[str, bool | None] = {}
            for chunk in of_file:
                with naming(file_name):
                    dayfirst |= _date_orders(chunk, known=dayfirst)
                    kept.append(_with_ids(chunk, *only) if only else chunk)
            with naming(file_name):
                parts.append(table.typed(join_chunks(kept).sheet(), dayfirst))
        return pa.concat_tables(parts)

    def _find(self, table: str) -> list[Path]:
        """Return the table's file or folder, or else its numbered parts."""
        names = sorted(entry.name for entry in self._path.iterdir())
        stem = re.escape(table)
        whole = _matching(names, stem + _SUFFIXES)
        parts = _matching(names, stem + _PART_NUMBER + _SUFFIXES)
        if len(whole) > 1:
            raise RecordError(
                f"The table {table} is there more than once: {shorten(whole)}. Keep one."
            )
        similar = [
            name for name in names if name not in (whole or parts) and _resembles(name, table)
        ]
        remedy = (
            f"Name the file {table}.csv or {table}.parquet, or number its parts: {table}_1.csv."
        )
        if not (whole or parts):
            if similar:
                raise RecordError(
                    f"{shorten(similar)} may hold the table {table}, but its name or its format "
                    f"is not one that is read. {remedy}"
                )
            raise MissingTableError(
                f"{self._path} has no table {table}; it has {shorten(names)}. {remedy}"
            )
        if unread := _matching(similar, stem + _PART_NUMBER + ".*"):
            message = Message(
                "The table {table} was read from {read}, and not from {unread}. Put all of its "
                "parts in one folder named {table}.",
                table=Label(table),
                read=Label(shorten(whole or parts)),
                unread=Label(shorten(unread)),
            )
            warn(RecordWarning, message)
        return [self._path / name for name in whole or parts]


def _with_ids(chunk: Chunk, name: str, sorted_ids: Ints) -> Chunk:
    """Millions of visit ids are searched, since Arrow would hash them again for every chunk."""
    found = read_ids(Column.of(name, dict(chunk.columns)[name], chunk.rows))
    ids = found.fill_null(0).to_numpy()
    nearest = sorted_ids.take(np.searchsorted(sorted_ids, ids), mode="clip")
    return chunk.where((nearest == ids) & np.asarray(found.is_valid()))


def _date_orders(chunk: Chunk, known: Container[str]) -> dict[str, bool | None]:
    """Return whether the day comes first, for each further column whose text leaves no doubt."""
    dates = {
        name: DateColumn.of(Column.of(name, values, chunk.rows))
        for name, values in chunk.columns
        if name.endswith("_date") and name not in known and is_text(values.type)
    }
    return {name: each.dayfirst for name, each in dates.items() if len(each.readings) == 1}


def _matching(names: Sequence[str], pattern: str) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, name, re.I)]


def _resembles(file_name: str, table: str) -> bool:
    """Tell whether a file of data has the table's name within its own, as in cdm_deaths.csv."""
    letters = re.sub(r"[\W_]", "", file_name.lower()).replace("observationperiod", "obsperiod")
    wanted = re.sub(r"[\W_]", "", table.lower()).replace("observationperiod", "obsperiod")
    return wanted in letters and not re.fullmatch(_NOT_DATA, file_name, re.I)
