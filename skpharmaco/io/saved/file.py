"""The Parquet file of a saved cohort, which every later release can read.

Format 2 has a row for each row of the cohort, a column for each of its columns, and these keys
in the schema's metadata:

- ``skpharmaco.format``: "2".
- ``skpharmaco.layout``: a JSON object. ``columns`` maps each stored column, in order, to its note
  (see below). ``index`` has the levels' ``names``, and either a ``range`` (start, stop,
  step) or the ``levels``: the stored columns that hold them. ``attrs`` is the frame's; its key
  "skpharmaco" is the `Ledger`, as JSON text with a key for each of its fields.
- ``skpharmaco.crc32``: the checksum of the layout, in decimal digits.

A partitioned cohort has the same format. Its partitions follow each other, each in row groups of
its own, and its index is always in ``levels``. A reader may not count on any order of the rows.

Format 1 differs only in its ledger, which has just ``set_aside`` and ``codes``. `Ledger.of`
converts it.

In both, a column is Arrow values, and a note in JSON of how pandas held them. No name of a kind,
and no key of a note, may ever change its meaning. A note's ``kind`` is:

- "category": the values are spelled out. The note has ``ordered``, the packed ``categories``, and
  their own note under ``of``.
- "interval": a struct of ``left`` and ``right``, with ``closed`` and the ends' note under ``of``.
- "period": ordinals, with their ``frequency``.
- "arrow", "nullable", "string", "object" or "plain" (numpy, or the default text): the family of
  pandas' type. ``type`` is a packed empty array of the exact Arrow type. ``levels`` is null, a
  packed dictionary, or for nested records a list with one of those for each field. A "string" may
  have its ``storage``.

A packed array is an Arrow IPC stream of one column, in base64.

The nested columns and the ledger are stored as they are in memory. To change either, or any of
the above, takes a new format number and a conversion from this one. The files in tests/io/data
hold us to that.
"""

import base64
import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pandas.api import types

from skpharmaco.exceptions import RecordError
from skpharmaco.io.formats.paths import naming
from skpharmaco.runtime.atomic import replacing
from skpharmaco.tables.frames import arrow_to_series, one_chunk, series_to_arrow
from skpharmaco.tables.nesting import NESTED_COLUMNS
from skpharmaco.tables.periods import uses_dates

_FORMAT = 2
_FORMAT_KEY, _LAYOUT_KEY, _CHECK_KEY = (
    b"skpharmaco.format",
    b"skpharmaco.layout",
    b"skpharmaco.crc32",
)
_ROWS_A_GROUP = 100_000
_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)

Note = dict[str, Any]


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
        return _encode(column)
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
    columns = {key: _decode(one_chunk(table[key]), note) for key, note in layout["columns"].items()}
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


def _encode(column: pd.Series) -> tuple[pa.Array, Note]:
    """Return values that Parquet keeps exactly, and the note that restores the rest."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories, inner = _encode(pd.Series(dtype.categories))
        codes = column.cat.codes.to_numpy()
        note = {"ordered": bool(dtype.ordered), "categories": _pack(categories), "of": inner}
        return categories.take(pa.array(codes, mask=codes < 0)), {"kind": "category", **note}
    if isinstance(dtype, pd.IntervalDtype):
        (left, inner), (right, _) = (
            _encode(pd.Series(e)) for e in (column.array.left, column.array.right)
        )
        values = pa.StructArray.from_arrays([left, right], ["left", "right"])
        return values, {"kind": "interval", "closed": dtype.closed, "of": inner}
    if isinstance(dtype, pd.PeriodDtype):
        values = pa.array(column.array.asi8, mask=column.isna().to_numpy())
        return values, {"kind": "period", "frequency": column.array.freqstr}
    exact = series_to_arrow(column)
    values, levels = _without_dictionaries(exact)
    note = {"kind": _kind(column), "type": _pack(pa.nulls(0, exact.type)), "levels": levels}
    if note["kind"] == "string":  # Dask's text is stored by Arrow, which pandas 2 does not assume.
        note["storage"] = dtype.storage
    return values, note


def _decode(values: pa.Array, note: Note) -> pd.Series:
    kind = note["kind"]
    if kind == "category":
        categories = _as_index(_decode(_unpack(note["categories"]), note["of"]))
        codes = np.full(len(values), -1)
        present = _as_index(_decode(values.drop_null(), note["of"]))
        codes[np.asarray(values.is_valid())] = categories.get_indexer(present)
        return pd.Series(pd.Categorical.from_codes(codes, categories, note["ordered"]))
    if kind == "interval":
        left, right = (_decode(end, note["of"]) for end in values.flatten())
        return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, note["closed"]))
    if kind == "period":
        ordinals = values.fill_null(np.iinfo(np.int64).min).to_numpy()
        return pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=note["frequency"]))
    values = _with_type(values, _unpack(note["type"]).type, note["levels"])
    if kind == "arrow":
        return pd.Series(pd.arrays.ArrowExtensionArray(values))
    if kind == "object":
        return pd.Series(values.to_pylist(), dtype=object)
    if kind == "nullable":
        plain = values.fill_null(pa.scalar(0).cast(values.type)).to_numpy(zero_copy_only=False)
        array = _NULLABLE["ifb".index(plain.dtype.kind.replace("u", "i"))]
        return pd.Series(array(plain, np.asarray(values.is_null()), copy=True))
    column = arrow_to_series(values).copy()  # Arrow's own memory is read-only.
    return column.astype(pd.StringDtype(note.get("storage"))) if kind == "string" else column


def _kind(column: pd.Series) -> str:
    """Text in the default type of one pandas is "plain", and gets the default type of another."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return "arrow"
    if isinstance(column.array, _NULLABLE):
        return "nullable"
    if isinstance(column.dtype, pd.StringDtype) and column.dtype.na_value is pd.NA:
        return "string"
    is_default_text = (
        column.dtype == pd.Series([""]).dtype and types.infer_dtype(column) == "string"
    )
    return "object" if column.dtype == object and not is_default_text else "plain"


def _as_index(column: pd.Series) -> pd.Index:
    return pd.Index(column, dtype=column.dtype)


def _without_dictionaries(values: pa.Array) -> tuple[pa.Array, Any]:
    """Parquet forgets the order of a dictionary and its unused levels, so take them out."""
    if pa.types.is_dictionary(values.type):
        return values.dictionary_decode(), _pack(values.dictionary)
    if _is_nested_records(values.type):
        fields, levels = zip(*map(_without_dictionaries, values.flatten().flatten()), strict=True)
        return _with_fields(values, fields), list(levels)
    return values, None


def _with_type(values: pa.Array, kind: pa.DataType, levels: Any) -> pa.Array:
    if pa.types.is_dictionary(kind):
        dictionary = _unpack(levels)
        codes = pc.index_in(values.cast(dictionary.type), dictionary).cast(kind.index_type)
        return pa.DictionaryArray.from_arrays(codes, dictionary, ordered=kind.ordered)
    if _is_nested_records(kind):
        parts = zip(values.flatten().flatten(), kind.value_type, levels, strict=True)
        return _with_fields(values, [_with_type(each, f.type, own) for each, f, own in parts])
    return values.cast(kind)


def _is_nested_records(kind: pa.DataType) -> bool:
    return bool(pa.types.is_large_list(kind) and pa.types.is_struct(kind.value_type))


def _with_fields(lists: pa.Array, fields: Any) -> pa.Array:
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    records = pa.StructArray.from_arrays(fields, [field.name for field in lists.type.value_type])
    missing = lists.is_null() if lists.null_count else None
    return pa.LargeListArray.from_arrays(np.r_[0, np.cumsum(lengths)], records, mask=missing)


def _pack(values: pa.Array) -> str:
    """Write a short array as text, in Arrow's stable stream format."""
    batch, sink = pa.record_batch([values], ["values"]), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return base64.b64encode(sink.getvalue().to_pybytes()).decode()


def _unpack(text: str) -> pa.Array:
    return pa.ipc.open_stream(base64.b64decode(text)).read_next_batch().column(0)
