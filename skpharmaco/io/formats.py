"""Tell a file's format by its first bytes, unpack it, and hand it to its reader."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.io.cells import Sheet
from skpharmaco.io.delimited import read_delimited
from skpharmaco.io.encoding import as_utf8
from skpharmaco.io.header import Header
from skpharmaco.io.statistical import read_statistical
from skpharmaco.io.workbook import read_workbook
from skpharmaco.records.schemas import LABEL_COLUMNS, TIME_COLUMNS

_PACKED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_STATISTICAL = {
    b"<stata_dta>": "dta",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
}
_SUFFIXES = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"


def as_path(path: object) -> Path:
    try:
        return Path(path).expanduser()  # type: ignore[arg-type]
    except TypeError:
        raise DesignError(f"path must be text or a Path; got {type(path).__name__}.") from None


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Open the message of any `RecordError` with the file or table that it is about."""
    try:
        yield
    except RecordError as error:
        raise RecordError(f"{source}: {error}") from None


def read_sheet(
    path: Path, header: Header, table: str, encoding: str | None = None, sheet: str | None = None
) -> Sheet:
    start = b"" if path.is_dir() else first_bytes(path)
    if path.is_dir() or start.startswith(_PARQUET):
        return _read_parquet(path, header)
    if kind := _statistical_kind(start, path.suffix):
        return read_statistical(path, kind, header, encoding, TIME_COLUMNS.get(table, ()))
    data = _unpacked(path.read_bytes())
    if data.startswith(_PARQUET):
        return _read_parquet(pa.BufferReader(data), header)
    if data.startswith(_ZIP):
        return read_workbook(data, header, sheet, table, LABEL_COLUMNS.get(table, ()))
    if data.startswith(_OLD_EXCEL):
        raise RecordError(
            "This is an .xls workbook, or one with a password. Save it as a plain .xlsx or as CSV."
        )
    if _statistical_kind(data, Path(path.stem).suffix):
        raise RecordError("This is a packed Stata or SAS file. Unpack it first.")
    data = as_utf8(data, encoding, path.name)
    return read_delimited(data, header)


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def _statistical_kind(start: bytes, suffix: str) -> str | None:
    marked = (kind for mark, kind in _STATISTICAL.items() if start.startswith(mark))
    return next(marked, _SUFFIXES.get(suffix.lower()))


def _unpacked(data: bytes) -> bytes:
    try:
        if data.startswith(_ZIP):
            return _only_member(data)
        unpack = next((each for mark, each in _PACKED.items() if data.startswith(mark)), None)
        return unpack(data) if unpack else data
    except RecordError:
        raise
    except (
        EOFError,
        OSError,
        RuntimeError,
        ValueError,
        lzma.LZMAError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise RecordError(
            f"The file cannot be unpacked ({error}). It may be cut off: copy it again."
        ) from None


def _only_member(data: bytes) -> bytes:
    """Return the one file in a zip archive, or the archive itself if it is a workbook."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names:
            return data
        if len(names) != 1:
            raise RecordError(
                f"This is no .xlsx workbook, but an archive of {len(names)} files. Unpack it, "
                "or save the table as .xlsx or CSV."
            )
        return archive.read(names[0])


def _read_parquet(source: Path | pa.BufferReader, header: Header) -> Sheet:
    try:
        schema = pq.ParquetDataset(source).schema
        ranges = _named_ranges(schema)
        keys = [key for key in (*ranges, *schema.names) if not key.startswith("__index_level_")]
        names = dict(zip(keys, header.names(keys), strict=True))
        stored = [key for key in keys if key not in ranges and header.wants(names[key])]
        wanted = None if ranges else _row_filter(schema, names, header)
        table = pq.read_table(source, columns=stored, filters=wanted)
        for key, values in ranges.items():
            table = table.add_column(0, key, pa.array(values))
    except PermissionError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise RecordError(
            f"This cannot be read as Parquet ({str(error)[-150:]}). It may be cut off."
        ) from None
    return Sheet.of([(names[key], table[key]) for key in table.column_names])


def _named_ranges(schema: pa.Schema) -> dict[str, range]:
    """pandas stores an index of evenly spaced ids as a note, and not as a column."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    return {
        str(each["name"]): range(each["start"], each["stop"], each["step"])
        for each in indexes
        if isinstance(each, dict) and each["name"] is not None and each["name"] not in schema.names
    }


def _row_filter(schema: pa.Schema, names: dict[str, str], header: Header) -> pc.Expression | None:
    for key, name in names.items():
        if header.only and name == header.only[0] and pa.types.is_integer(schema.field(key).type):
            return pc.field(key).cast(pa.int64()).isin(pa.array(header.only[1], pa.int64()))
    return None
