"""Long columns of floats that repeat, such as a spline's, stored as positions in a table."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.lib.mixins import NDArrayOperatorsMixin
from pandas.api.extensions import ExtensionArray, ExtensionDtype, take
from pandas.api.indexers import check_array_indexer

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.likelihoods.columns import Lookup

# Below this, columns stay numpy's own: they are as quick, and all of them take about a gigabyte.
_MANY_ROWS = 10_000_000


def is_long(n_rows: int) -> bool:
    return n_rows >= _MANY_ROWS


def looked_up(tables: Mapping[str, Floats], positions: Ints) -> dict[str, Any]:
    """Return the column ``table[positions]`` for each table. Long ones share their `positions`."""
    if not is_long(len(positions)):
        positions = positions.astype(np.intp)  # `take` would do this for each table.
        return {name: table.take(positions) for name, table in tables.items()}
    if "dask.dataframe" in sys.modules:  # It takes no frame of whose types it has no example.
        from dask.dataframe.extensions import make_array_nonempty

        make_array_nonempty.register(LookupDtype, lambda dtype: pd.array([0.0, 1.0], dtype))
    return {
        name: LookupArray(Lookup(table, positions), LookupDtype(name))
        for name, table in tables.items()
    }


class LookupDtype(ExtensionDtype):
    """The type of one column. Several columns then meet as numpy's floats, and not as objects."""

    type, kind, itemsize = np.float64, "f", 8
    name = "float64"  # A Parquet file records it, for readers who lack this package.
    numpy_dtype = np.dtype(float)  # As pandas' own Float64 has; `to_stata` converts by it.
    _metadata = ("column",)
    _is_numeric = True

    def __init__(self, column: str = "") -> None:
        self.column = column

    def __repr__(self) -> str:
        return f"LookupDtype({self.column!r})"

    @classmethod
    def construct_array_type(cls) -> Any:
        return LookupArray

    def _get_common_dtype(self, dtypes: list[Any]) -> Any:
        are_numbers = all(isinstance(d, np.dtype | LookupDtype) and d.kind in "iuf" for d in dtypes)
        return np.dtype(float) if are_numbers else None


class LookupArray(NDArrayOperatorsMixin, ExtensionArray):
    """Selecting rows keeps it short; all else is done by numpy, on the values written out."""

    def __init__(self, lookup: Lookup, dtype: LookupDtype) -> None:
        self.lookup, self._dtype = lookup, dtype

    @classmethod
    def _from_sequence(cls, scalars: Any, *, dtype: Any = None, copy: bool = False) -> Self:
        table = np.array(scalars, dtype=float)
        return cls(Lookup(table, np.arange(len(table))), dtype or LookupDtype())

    @classmethod
    def _from_scalars(cls, scalars: Any, *, dtype: Any) -> Self:
        """What `map` or `agg` returns keeps its own type, and is not cast back to floats."""
        raise TypeError

    @classmethod
    def _from_factorized(cls, values: Any, original: Self) -> Self:
        return cls._from_sequence(values, dtype=original.dtype)

    @classmethod
    def _concat_same_type(cls, to_concat: Sequence[Self]) -> Self:
        return cls._from_sequence(np.concatenate(to_concat), dtype=to_concat[0].dtype)

    @property
    def dtype(self) -> LookupDtype:
        return self._dtype

    @property
    def nbytes(self) -> int:
        return self.lookup.table.nbytes + self.lookup.positions.nbytes

    def __len__(self) -> int:
        return len(self.lookup)

    def __getitem__(self, rows: Any) -> Any:
        positions = self.lookup.positions[check_array_indexer(self, rows)]
        if np.ndim(positions) != 1:
            return self.lookup.table[positions]
        return type(self)(Lookup(self.lookup.table, positions), self.dtype)

    def __setitem__(self, rows: Any, values: Any) -> None:
        written = self.lookup.dense()
        written[check_array_indexer(self, rows)] = values
        self.lookup = Lookup(written, np.arange(len(written)))

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> Any:
        if not allow_fill or (np.asarray(indices) >= 0).all():
            return self[np.asarray(indices, dtype=np.intp)]
        values = take(self.lookup.dense(), indices, allow_fill=True, fill_value=fill_value)
        return self._from_sequence(values, dtype=self.dtype)

    def copy(self) -> Self:
        return type(self)(self.lookup, self.dtype)  # A lookup is never changed in place.

    def isna(self) -> Mask:
        return np.isnan(self.lookup.table)[self.lookup.positions]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self.lookup.dense(), dtype=dtype)

    def __arrow_array__(self, type: Any = None) -> pa.Array:
        return pa.array(self.lookup.dense(), type=type, from_pandas=True)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        plain = (np.asarray(x) if isinstance(x, LookupArray) else x for x in inputs)
        if not isinstance(target := options.get("out", [None])[0], LookupArray):
            return getattr(ufunc, method)(*plain, **options)
        target[:] = getattr(ufunc, method)(*plain, **options | {"out": (np.asarray(target),)})
        return target

    def __getattr__(self, name: str) -> Any:
        """`Series.values` gives this array, where a program expects numpy's."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self.lookup.dense(), name)

    def value_counts(self, dropna: bool = True) -> pd.Series:
        return pd.Series(self.lookup.dense()).value_counts(sort=False, dropna=dropna)

    def _values_for_factorize(self) -> tuple[Floats, float]:
        return self.lookup.dense(), np.nan

    def _reduce(self, name: str, *, keepdims: bool = False, **options: Any) -> Any:
        result = getattr(pd.Series(self.lookup.dense()), name)(**options)
        return np.array([result]) if keepdims else result

    def _accumulate(self, name: str, **options: Any) -> Any:
        return getattr(pd.Series(self.lookup.dense()), name)(**options).to_numpy()

    def _groupby_op(self, **options: Any) -> Any:
        """pandas has no documented hook for this; without it, `groupby().std()` would fail."""
        floats: Any = pd.array(self.lookup.dense(), dtype="Float64")
        result = floats._groupby_op(**options)
        return result.to_numpy(float, na_value=np.nan) if result.dtype.kind == "f" else result

    def interpolate(self, *, method: Any, index: Any, axis: Any, copy: bool, **options: Any) -> Any:
        values = pd.Series(self.lookup.dense(), index).interpolate(method, **options)
        return self._from_sequence(values, dtype=self.dtype)
