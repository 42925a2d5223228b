"""Read Parquet and Feather (Arrow) files, a batch of rows at a time."""

import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from skpharmaco.exceptions import RecordError
from skpharmaco.io.formats.chunks import CELLS_A_CHUNK, Chunk
from skpharmaco.io.parsing.header import Header
from skpharmaco.limits import check_expansion

_MOST_ROWS_A_CHUNK = 250_000


def read_parquet(source: pa.NativeFile, header: Header) -> Iterator[Chunk]:
    with _refusing("Parquet"):
        # In nanoseconds, Spark's INT96 timestamps overflow after the year 2262.
        file = pq.ParquetFile(
            source, coerce_int96_timestamp_unit="us", buffer_size=1 << 16, pre_buffer=False
        )
        n_rows = file.metadata.num_rows
        check_expansion(n_rows, source.size())  # A row takes at least a byte.
        names = _wanted_names(file.schema_arrow, header)
        stored = [key for key in file.schema_arrow.names if key in names]
        size = min(CELLS_A_CHUNK // max(len(stored), 1) + 1, _MOST_ROWS_A_CHUNK)
        # One row group at a time: across them, Arrow can fail on columns of categories.
        batches = chain.from_iterable(
            file.iter_batches(size, [group], stored) for group in range(file.num_row_groups)
        )
        yield from _chunks(batches, file.schema_arrow, names, n_rows)


def read_feather(source: pa.NativeFile, header: Header) -> Iterator[Chunk]:
    with _refusing("Feather"):
        is_file = source.read(6) == b"ARROW1"
        source.seek(0)
        if is_file:
            file = pa.ipc.open_file(source)
            batches = map(file.get_batch, range(file.num_record_batches))
        else:
            batches = file = pa.ipc.open_stream(source)
        yield from _chunks(batches, file.schema, _wanted_names(file.schema, header), None)


@contextmanager
def _refusing(kind: str) -> Iterator[None]:
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except (pa.ArrowException, OSError) as error:
        if "more than 64 bits" in str(error):
            raise RecordError(
                "A column holds 128-bit integers (Int128), which Arrow cannot read. "
                "Cast it to text or to Int64, and write the file again."
            ) from None
        raise RecordError(
            f"This cannot be read as {kind} ({str(error)[-150:]}). It may be cut off."
        ) from None


def _wanted_names(schema: pa.Schema, header: Header) -> dict[str, str]:
    """Map the file's names to ours."""
    keys = [*_named_ranges(schema), *schema.names]
    keys = [key for key in keys if not key.startswith("__index_level_")]
    names = zip(keys, header.names(keys), strict=True)
    return {key: name for key, name in names if header.wants(name)}


def _named_ranges(schema: pa.Schema) -> dict[str, range]:
    """pandas stores an index of evenly spaced ids as a note, and not as a column."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    return {
        str(each["name"]): range(each["start"], each["stop"], each["step"])
        for each in indexes
        if isinstance(each, dict) and each["name"] is not None and each["name"] not in schema.names
    }


def _chunks(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, names: dict[str, str], n_rows: int | None
) -> Iterator[Chunk]:
    ranges, n_read, is_empty = _named_ranges(schema), 0, True

    def chunk(batch: pa.RecordBatch | pa.Table) -> Chunk:
        at = n_read + np.arange(batch.num_rows)
        columns = [
            (name, pa.array(ranges[key].start + ranges[key].step * at))
            if key in ranges
            else (name, _plain(batch[key]))
            for key, name in names.items()
        ]
        return Chunk(columns, at + 1, (n_read + len(at)) / n_rows if n_rows else 0.0)

    for batch in batches:
        yield chunk(batch)
        n_read, is_empty = n_read + batch.num_rows, False
    if is_empty:
        yield chunk(pa.table([pa.nulls(0, field.type) for field in schema], schema.names))
    if any(len(ids) != n_read for key, ids in ranges.items() if key in names):
        raise RecordError(
            f"The pandas index {next(iter(ranges))!r} does not fit this file's rows. "
            "Call reset_index() before writing, so that it is stored as a column."
        )


def _plain(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Spell UUIDs as text, and replace the types that Arrow's functions do not take."""
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if isinstance(values.type, pa.BaseExtensionType) and values.type.storage_type == pa.binary(16):
        values = values.storage
    if values.type == pa.binary(16):
        encoded = values.dictionary_encode()
        return _uuids(encoded.dictionary.to_pylist()).take(encoded.indices)
    if pa.types.is_string_view(values.type):
        return _from_views(values)
    if pa.types.is_dictionary(values.type) and pa.types.is_string_view(values.type.value_type):
        words = _from_views(values.dictionary)
        return pa.DictionaryArray.from_arrays(values.indices, words, ordered=values.type.ordered)
    return values


def _uuids(raw: Sequence[bytes]) -> pa.Array:
    return pa.array([str(uuid.UUID(bytes=each)) for each in raw], pa.large_string())


def _from_views(values: pa.Array) -> pa.Array:
    try:
        return values.cast(pa.large_string())
    except pa.ArrowNotImplementedError:  # Before pyarrow 18.
        return pa.array(values.to_pylist(), pa.large_string())
