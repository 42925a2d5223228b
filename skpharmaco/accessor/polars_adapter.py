"""The same namespace on Polars frames: convert, call the pandas method, convert back."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa

from skpharmaco.accessor.namespace import PharmacoAccessor
from skpharmaco.records.schemas import TIME_COLUMNS
from skpharmaco.records.tables import as_pandas, series_to_arrow

_TIMES = {key for keys in TIME_COLUMNS.values() for key in keys}


def register_polars() -> None:
    """Add the namespace ``pharmaco`` to Polars DataFrames. Calling it again does nothing.

    Its methods are those on pandas frames, and return Polars frames. Polars has no ``attrs``,
    so the counts of what was set aside do not travel with a Polars cohort.

    Examples
    --------
    >>> import polars as pl
    >>> import skpharmaco as sp
    >>> sp.register_polars()
    >>> fills = pl.DataFrame({"person_id": 1, "date": [1, 21], "drug": "A", "days_supply": 30})
    >>> fills.pharmaco.episodes()["end_date"].to_list()
    [50]
    """
    polars = importlib.import_module("polars")
    if getattr(polars.DataFrame, "pharmaco", None) is not _PolarsNamespace:
        polars.api.register_dataframe_namespace("pharmaco")(_PolarsNamespace)


def _through_pandas(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: "_PolarsNamespace", *args: Any, **kwargs: Any) -> Any:
        accessor = PharmacoAccessor(as_pandas(self._frame, "The frame"))
        return _as_polars(method(accessor, *args, **kwargs))

    return call


class _PolarsNamespace:
    def __init__(self, frame: Any) -> None:
        self._frame = frame

    describe = _through_pandas(PharmacoAccessor.describe)
    tables = _through_pandas(PharmacoAccessor.tables)
    code_counts = _through_pandas(PharmacoAccessor.code_counts)
    restrict = _through_pandas(PharmacoAccessor.restrict)
    validate = _through_pandas(PharmacoAccessor.validate)
    episodes = _through_pandas(PharmacoAccessor.episodes)


def _as_polars(result: Any) -> Any:
    if isinstance(result, dict):
        return {name: _as_polars(table) for name, table in result.items()}
    if isinstance(result, pd.Series):
        result = result.astype(float).rename_axis("item").reset_index()
    columns = {key: series_to_arrow(result[key]) for key in result.columns}
    for key in _TIMES & set(columns):
        if pa.types.is_timestamp(columns[key].type):
            columns[key] = columns[key].cast(pa.date32())
    return importlib.import_module("polars").from_arrow(pa.table(columns))
