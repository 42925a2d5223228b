"""Convert between pandas, Polars and Arrow tables, without changing a value."""

import os
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from skpharmaco.exceptions import RecordError


def is_dask(table: Any) -> bool:
    return hasattr(table, "__dask_graph__")


def as_pandas(table: Any, name: str) -> pd.DataFrame:
    """Return a pandas, Polars or Arrow table as pandas; integers stay integers beside nulls."""
    if isinstance(table, pd.DataFrame):
        return table
    if is_dask(table):
        raise RecordError(
            f"{name} is a Dask DataFrame, but this step needs all of its rows in one process. "
            "Keep the rows that it needs, and call .compute()."
        )
    if type(table).__module__.startswith("polars") and hasattr(table, "get_columns"):
        frame = _side_by_side([_from_polars(own).rename(own.name) for own in table.get_columns()])
        frame.attrs = attributes(table)
        return frame
    if hasattr(table, "to_arrow"):
        table = table.to_arrow()
    if not isinstance(table, pa.Table | pa.RecordBatch):
        raise RecordError(
            f"{name} must be a pandas or Polars DataFrame, or an Arrow table, with named columns; "
            f"got {type(table).__name__}.{_how_to_get_a_table(table)}"
        )
    return _side_by_side(list(map(_from_arrow, table.schema, table.columns)))


def attributes(table: Any) -> dict[Any, Any]:
    """Return pandas' ``attrs``, or what stands in for them on a Polars frame that we made."""
    if isinstance(table, pd.DataFrame):
        return table.attrs
    return dict(getattr(table, "__dict__", {}).get("skpharmaco_attrs", {}))


def _side_by_side(columns: list[pd.Series]) -> pd.DataFrame:
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()


def _from_arrow(field: pa.Field, values: pa.Array | pa.ChunkedArray) -> pd.Series:
    column = arrow_to_series(values).rename(field.name)
    is_polars = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    if is_polars and isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def _from_polars(column: Any) -> pd.Series:
    kind = str(column.dtype).partition("(")[0]
    if kind == "Object":  # Arrow would get their addresses.
        return pd.Series(column.to_list(), dtype=object)
    if kind in ("Int128", "UInt128"):  # Arrow has no such integers.
        narrow = column.cast(int, strict=False)
        column = narrow if narrow.null_count() == column.null_count() else column.cast(str)
    values = arrow_to_series(column.to_arrow())
    if kind == "Categorical":  # Arrow lists the categories as the rows bring them.
        return values.cat.set_categories(column.drop_nulls().unique().sort().to_list())
    return values


def _how_to_get_a_table(given: Any) -> str:
    if isinstance(given, str | os.PathLike):
        return " Read a file with read_records."
    return " Call .collect() first." if hasattr(given, "collect") else ""


def arrow_to_series(values: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Convert one column, without turning integers into floats or lists into objects."""
    if pa.types.is_nested(values.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(values))
    if pa.types.is_integer(values.type) and values.null_count:
        filled = np.asarray(values.fill_null(0))
        return pd.Series(pd.arrays.IntegerArray(filled, np.asarray(values.is_null())))
    if pa.types.is_dictionary(values.type):
        kind = values.type
        values = values.cast(pa.dictionary(pa.int32(), kind.value_type, kind.ordered))
    return values.to_pandas(date_as_object=False)


def series_to_arrow(column: pd.Series) -> pa.Array:
    return one_chunk(pa.array(column, from_pandas=True))


def one_chunk(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return one array, without the copy that `combine_chunks` makes of a single chunk."""
    if not isinstance(values, pa.ChunkedArray):
        return values
    if values.num_chunks == 0:
        return pa.nulls(0, values.type)
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
