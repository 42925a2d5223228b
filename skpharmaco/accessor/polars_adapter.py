"""The same namespace on Polars frames: convert, call the pandas method, convert back."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from skpharmaco.accessor.namespace import PharmacoAccessor
from skpharmaco.tables.disclosure import MASKED
from skpharmaco.tables.frames import as_pandas, series_to_arrow
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.schemas import TIME_COLUMNS

if TYPE_CHECKING:
    import polars as pl

_TIMES = {key for keys in TIME_COLUMNS.values() for key in keys} | {"period"}


def register_polars() -> None:
    """Add the namespace ``pharmaco`` to Polars DataFrames. Calling it again does nothing.

    Its methods are those on pandas frames, and return Polars frames. The attrition follows
    a chain of these methods, but Polars' own methods, such as ``filter``, drop it.

    See Also
    --------
    make_cohort : Takes Polars tables, with or without this call.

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
        return _as_polars(method(_accessor(self._frame), *args, **kwargs))

    return call


class _PolarsNamespace:
    def __init__(self, frame: "pl.DataFrame") -> None:
        self._frame = frame

    def keep(self, condition: Any, label: str, *, negate: bool = False) -> "pl.DataFrame":
        """As on pandas. `condition` may be an expression, and a function gets the Polars frame."""
        polars = importlib.import_module("polars")
        flags = condition(self._frame) if callable(condition) else condition
        if isinstance(flags, polars.Expr):
            flags = self._frame.select(flags).to_series()
        if isinstance(flags, polars.Series):
            flags = flags.to_numpy()
        return _as_polars(_accessor(self._frame).keep(flags, label, negate=negate))


for _name, _method in inspect.getmembers(PharmacoAccessor, inspect.isfunction):
    if not _name.startswith("_") and not hasattr(_PolarsNamespace, _name):
        setattr(_PolarsNamespace, _name, _through_pandas(_method))


def _accessor(frame: "pl.DataFrame") -> PharmacoAccessor:
    return PharmacoAccessor(as_pandas(frame, "The frame"))


def _of_one_type(column: pd.Series) -> pd.Series:
    """A column with a masked number becomes text."""
    is_masked = column.dtype == object and column.isin([MASKED]).any()
    return column.map(str, na_action="ignore") if is_masked else column


def _as_polars(result: Any) -> Any:
    if isinstance(result, dict):
        return {name: _as_polars(table) for name, table in result.items()}
    if isinstance(result, pd.Series):
        result = result.astype(float).rename_axis("item").reset_index()
    columns = {key: series_to_arrow(_of_one_type(result[key])) for key in result.columns}
    for key in (_TIMES | set(Ledger.of(result).sources)) & set(columns):
        if pa.types.is_timestamp(columns[key].type):
            columns[key] = columns[key].cast(pa.date32())
    frame = importlib.import_module("polars").from_arrow(pa.table(columns))
    frame.skpharmaco_attrs = result.attrs  # See `attributes`.
    return frame
