"""The Parquet file of a saved cohort, which every later release can read.

Format 2 has a row for each row of the cohort, a column for each of its columns, and these keys
in the schema's metadata:

- ``skpharmaco.format``: "2".
- ``skpharmaco.layout``: a JSON object. ``columns`` maps each stored column, in order, to its note
  (see `columns.py`). ``index`` has the levels' ``names``, and either a ``range`` (start, stop,
  step) or the ``levels``: the stored columns that hold them. ``attrs`` is the frame's; its key
  "skpharmaco" is the `Ledger`, as JSON text with a key for each of its fields.
- ``skpharmaco.crc32``: the checksum of the layout, in decimal digits.

A partitioned cohort has the same format. Its partitions follow each other, each in row groups of
its own, and its index is always in ``levels``. A reader may not count on any order of the rows.

Format 1 differs only in its ledger, which has just ``set_aside`` and ``codes``. `Ledger.of`
converts it.

The nested columns and the ledger are stored as they are in memory. To change either, or any of
the above, takes a new format number and a conversion from this one. The files in tests/io/data
hold us to that.
"""

import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from skpharmaco.exceptions import RecordError
from skpharmaco.io.formats.paths import naming
from skpharmaco.io.saved.columns import Note, decode, encode
from skpharmaco.runtime.atomic import replacing
from skpharmaco.tables.frames import arrow_to_series, one_chunk
from skpharmaco.tables.nesting import NESTED_COLUMNS
from skpharmaco.tables.periods import uses_dates

_FORMAT = 2
_FORMAT_KEY, _LAYOUT_KEY, _CHECK_KEY = (
    b"skpharmaco.format",
    b"skpharmaco.layout",
    b"skpharmaco.crc32",
)
_ROWS_A_GROUP = 100_000


class SavedFile(NamedTuple):
    file: pq.ParquetFile
    layout: dict[str, Any]
    is_format_1: bool


@contextmanager
def writing(path: Path, schema: pa.Schema) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that appends rows. The file takes its place only once it is whole."""
    with (
        replacing(path, durable=True) as file,
        pq.ParquetWriter(file, schema, compression="zstd", write_page_checksum=True) as writer,
    ):
        yield partial(writer.write_table, row_group_size=_ROWS_A_GROUP)


@contextmanager
def opened(path: Path) -> Iterator[SavedFile]:
    """Open a saved cohort. Whatever fails while it is read is reported as damage."""
    path.open("rb").close()  # A missing or forbidden file is no damaged one.
    with naming(path.name):
        try:
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                metadata = file.schema_arrow.metadata or {}
                yield SavedFile(file, _read_layout(metadata), metadata[_FORMAT_KEY] == b"1")
        except (pa.ArrowException, OSError, UnicodeDecodeError, KeyError) as error:
            raise RecordError(
                f"The file is cut off, damaged or not Parquet ({str(error).strip()[:200]}). "
                "Copy it again, or save the cohort again."
            ) from None


def read_from_pandas(path: Path) -> pd.DataFrame | None:
    """Return a cohort that ``DataFrame.to_parquet`` wrote, and None for any other file."""
    with suppress(pa.ArrowException, OSError, UnicodeDecodeError), pq.ParquetFile(path) as file:
        schema = file.schema_arrow
        notes = schema.pandas_metadata
        if not notes or not {*NESTED_COLUMNS} <= {*schema.names}:
            return None
        table = file.read()
        # pandas cannot read back the names that it gave to the types of the nested columns.
        nested = [field.name for field in schema if pa.types.is_nested(field.type)]
        notes["columns"] = [each for each in notes["columns"] if each["name"] not in nested]
        flat = table.drop_columns(nested).replace_schema_metadata({"pandas": json.dumps(notes)})
        cohort = flat.to_pandas(date_as_object=False)
        for key in nested:
            cohort.insert(schema.names.index(key), key, arrow_to_series(table[key]).array)
        cohort.attrs = json.loads(schema.metadata.get(b"PANDAS_ATTRS", "{}"))
        return cohort
    return None


def read_rows(saved: SavedFile, groups: range | None = None) -> pd.DataFrame:
    """Return the cohort, or its rows in some consecutive row `groups`."""
    if groups is None:
        return _as_frame(saved.file.read(), saved.layout, slice(None))
    table, metadata = saved.file.read_row_groups(list(groups)), saved.file.metadata
    start = sum(metadata.row_group(k).num_rows for k in range(groups.start))
    return _as_frame(table, saved.layout, slice(start, start + len(table)))


def as_table(cohort: pd.DataFrame, *, spell_out_index: bool = False) -> pa.Table:
    uses_dates(cohort)
    if not cohort.columns.is_unique or not all(isinstance(key, str) for key in cohort.columns):
        raise RecordError("To be saved, a cohort's columns need distinct names of text.")
    columns = {key: cohort[key] for key in cohort.columns}
    index: dict[str, Any] = {"names": list(cohort.index.names)}
    if isinstance(cohort.index, pd.RangeIndex) and not spell_out_index:
        index["range"] = [cohort.index.start, cohort.index.stop, cohort.index.step]
    else:
        index["levels"] = [f"__skpharmaco_index_{k}__" for k in range(cohort.index.nlevels)]
        for k, key in enumerate(index["levels"]):
            columns[key] = pd.Series(cohort.index.get_level_values(k))
    encoded = {key: _encode_column(key, column) for key, column in columns.items()}
    notes = {key: note for key, (_, note) in encoded.items()}
    try:
        layout = json.dumps({"columns": notes, "index": index, "attrs": cohort.attrs}).encode()
        if _has_other_keys(cohort.attrs):
            raise TypeError("a key is not text, and would come back as text")
    except (TypeError, ValueError) as error:
        raise RecordError(
            f"The cohort's attrs cannot be saved ({error}). Keep only text, numbers, lists and "
            "dicts there."
        ) from None
    metadata = {_FORMAT_KEY: str(_FORMAT), _LAYOUT_KEY: layout, _CHECK_KEY: str(zlib.crc32(layout))}
    return pa.table({key: values for key, (values, _) in encoded.items()}, metadata=metadata)


def _has_other_keys(value: Any) -> bool:
    if isinstance(value, dict):
        return any(not isinstance(key, str) or _has_other_keys(each) for key, each in value.items())
    return isinstance(value, list | tuple) and any(map(_has_other_keys, value))


def _encode_column(key: str, column: pd.Series) -> tuple[pa.Array, Note]:
    try:
        return encode(column)
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise RecordError(
            f"cohort.{key} cannot be saved ({str(error)[:100]}). Convert it to numbers, dates or "
            "text, or leave it out."
        ) from None


def _read_layout(metadata: dict[bytes, bytes]) -> dict[str, Any]:
    if _FORMAT_KEY not in metadata:
        raise RecordError(
            "This Parquet file was not written by save_cohort. Read a long table with "
            "read_records. A cohort that pandas wrote opens without partitioned=True."
        )
    if (version := metadata[_FORMAT_KEY].decode()) not in ("1", str(_FORMAT)):
        raise RecordError(
            f"The file has format {version}, which is newer than format {_FORMAT} of this "
            "release. Upgrade skpharmaco."
        )
    if str(zlib.crc32(metadata[_LAYOUT_KEY])).encode() != metadata[_CHECK_KEY]:
        raise OSError("its description of the columns fails the checksum")
    return dict(json.loads(metadata[_LAYOUT_KEY]))


def _as_frame(table: pa.Table, layout: dict[str, Any], rows: slice) -> pd.DataFrame:
    columns = {key: decode(one_chunk(table[key]), note) for key, note in layout["columns"].items()}
    names = layout["index"]["names"]
    if "range" in layout["index"]:
        index = pd.RangeIndex(*layout["index"]["range"], name=names[0])[rows]
    else:
        levels = [columns.pop(key) for key in layout["index"]["levels"]]
        index = pd.MultiIndex.from_arrays(levels, names=names)
        index = index if len(levels) > 1 else pd.Index(levels[0].array).rename(names[0])
    cohort = pd.DataFrame(columns, copy=False).set_axis(index)
    cohort.attrs = layout["attrs"]
    return cohort
