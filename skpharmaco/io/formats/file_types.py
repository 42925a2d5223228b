"""Detect each file's format from its first bytes, and pass it to its reader."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import pyarrow as pa

from skpharmaco.exceptions import RecordError
from skpharmaco.io.formats.chunks import Chunk, Options
from skpharmaco.io.formats.compression import ZIP, unpacked_blocks
from skpharmaco.io.formats.csv_text import read_delimited
from skpharmaco.io.formats.encoding import as_utf8
from skpharmaco.io.formats.excel import read_workbook
from skpharmaco.io.formats.parquet import read_feather, read_parquet
from skpharmaco.io.formats.paths import DataFile, first_bytes, naming
from skpharmaco.io.formats.sas_stata_spss import read_statistical
from skpharmaco.io.parsing.header import Header
from skpharmaco.runtime.workers import progress

_COLUMNAR = {b"PAR1": read_parquet, b"ARROW1": read_feather, b"\xff\xff\xff\xff": read_feather}
_STATISTICAL = {
    b"<stata_dta>": "dta",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
    b"$FL2": "sav",
    b"$FL3": "sav",
}
_SUFFIXES = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav"}
_EXPORT = "Export the table as CSV or Parquet."
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": (
        "an .xls workbook, or one with a password. Save it as a plain .xlsx or as CSV."
    ),
    rb"RD[XAB][23]\n|[XB]\n\x00\x00|A\n[23]\n\d": f"an R data file (.rds or .rda). {_EXPORT}",
    rb"SQLite format 3|.{8}DUCK": f"a SQLite or DuckDB database. {_EXPORT} Or use read_omop.",
    rb"FEA1": f"a Feather file of version 1. {_EXPORT}",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS reads. Export it as .xpt or CSV.",
    rb"ORC[\x00-\x1f]": f"an ORC file. {_EXPORT}",
    rb"Obj\x01": f"an Avro file. {_EXPORT}",
    rb"\x89HDF": f"an HDF5 file. {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a pickle, which could run code when opened. {_EXPORT}",
    rb"\x00\x01\x00\x00Standard (?:Jet|ACE)": f"an Access database. {_EXPORT}",
    rb'\s*\[?\s*\{\s*"': f"a JSON file. {_EXPORT}",
    rb"(?i)\s*<(?:\?xml|html|!doctype)": f"an XML or HTML file. {_EXPORT}",
    rb"%PDF": f"a PDF document. {_EXPORT}",
    rb"7z\xbc\xaf|Rar!|.{257}ustar": "a 7z, RAR or tar archive. Unpack it first.",
}


def file_chunks(files: Sequence[DataFile], header: Header, options: Options) -> Iterator[Chunk]:
    """Yield each file's chunks in turn, with one progress bar for all."""
    sizes = [file.path.stat().st_size for file in files]
    percents = iter(progress(range(100), 100, f"Reading {options.table}"))
    n_bytes, total, n_shown = 0, max(sum(sizes), 1), 0
    for file, size in zip(files, sizes, strict=True):
        keys = header.translate(list(file.partition))
        partition = dict(zip(keys, file.partition.values(), strict=True))
        with naming(file.name):
            for chunk in _read_file(file, header.without(partition), options):
                yield replace(_with_partition(chunk, partition, header), source=file.name)
                n_due = int(round(100 * (n_bytes + size * chunk.done) / total, 6))  # Not 34.999...
                n_shown += len(list(islice(percents, max(n_due - n_shown, 0))))
        n_bytes += size
    list(percents)  # Closes the bar.


def _read_file(file: DataFile, header: Header, options: Options) -> Iterator[Chunk]:
    start = first_bytes(file.path)
    if read := next((each for mark, each in _COLUMNAR.items() if start.startswith(mark)), None):
        with pa.OSFile(str(file.path)) as source:
            yield from read(source, header)
    elif kind := _statistical_kind(start, file.path.suffix):
        yield from read_statistical(file.path, kind, header, options)
    else:
        size = max(file.path.stat().st_size, 1)
        with file.path.open("rb") as raw:
            for chunk in _read_content(unpacked_blocks(raw), file, header, options):
                yield replace(chunk, done=1.0 if raw.closed else raw.tell() / size)


def _read_content(
    blocks: Iterator[bytes], file: DataFile, header: Header, options: Options
) -> Iterator[Chunk]:
    start = next(blocks, b"")
    blocks = chain([start], blocks)
    for mark, what in _UNREAD.items():
        if re.match(mark, start, re.DOTALL):
            raise RecordError(f"This is {what}")
    if _statistical_kind(start, Path(file.path.stem).suffix):
        raise RecordError("This is a compressed Stata, SAS or SPSS file. Unpack it first.")
    if read := next((each for mark, each in _COLUMNAR.items() if start.startswith(mark)), None):
        return read(pa.BufferReader(b"".join(blocks)), header)
    if start.startswith(ZIP):
        return iter([read_workbook(b"".join(blocks), header, options, file.name)])
    text = as_utf8(blocks, options.encoding)
    return read_delimited(text, header, options.set_aside, file.name)


def _statistical_kind(start: bytes, suffix: str) -> str | None:
    marked = (kind for mark, kind in _STATISTICAL.items() if start.startswith(mark))
    return next(marked, _SUFFIXES.get(suffix.lower()))


def _with_partition(chunk: Chunk, partition: dict[str, str | None], header: Header) -> Chunk:
    """Add the columns that folders such as ``event=0389`` stand for, as text."""
    stored = dict(chunk.columns)
    added = [
        (name, pa.repeat(pa.scalar(value, pa.large_string()), len(chunk.rows)))
        for name, value in partition.items()
        if name not in stored and header.wants(name)
    ]
    return replace(chunk, columns=[*chunk.columns, *added])
