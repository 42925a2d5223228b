"""Format 1 of a saved column: Arrow values, and a note in JSON of how pandas held them.

No name of a kind, and no key of a note, may ever change its meaning. A note's ``kind`` is:

- "category": the values are spelled out. The note has ``ordered``, the packed ``categories``, and
  their own note under ``of``.
- "interval": a struct of ``left`` and ``right``, with ``closed`` and the ends' note under ``of``.
- "period": ordinals, with their ``frequency``.
- "arrow", "nullable", "string", "object" or "plain" (numpy, or the default text): the family of
  pandas' type. ``type`` is a packed empty array of the exact Arrow type. ``levels`` is null, a
  packed dictionary, or for nested records a list with one of those for each field. A "string" may
  have its ``storage``.

A packed array is an Arrow IPC stream of one column, in base64.
"""

import base64
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from skpharmaco.tables.frames import arrow_to_series, series_to_arrow

Note = dict[str, Any]

_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def encode(column: pd.Series) -> tuple[pa.Array, Note]:
    """Return values that Parquet keeps exactly, and the note that restores the rest."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories, inner = encode(pd.Series(dtype.categories))
        codes = column.cat.codes.to_numpy()
        note = {"ordered": bool(dtype.ordered), "categories": _pack(categories), "of": inner}
        return categories.take(pa.array(codes, mask=codes < 0)), {"kind": "category", **note}
    if isinstance(dtype, pd.IntervalDtype):
        (left, inner), (right, _) = (
            encode(pd.Series(e)) for e in (column.array.left, column.array.right)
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


def decode(values: pa.Array, note: Note) -> pd.Series:
    kind = note["kind"]
    if kind == "category":
        categories = _as_index(decode(_unpack(note["categories"]), note["of"]))
        codes = np.full(len(values), -1)
        present = _as_index(decode(values.drop_null(), note["of"]))
        codes[np.asarray(values.is_valid())] = categories.get_indexer(present)
        return pd.Series(pd.Categorical.from_codes(codes, categories, note["ordered"]))
    if kind == "interval":
        left, right = (decode(end, note["of"]) for end in values.flatten())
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
