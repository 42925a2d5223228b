"""The dataframe namespace ``df.pharmaco``. Importing this registers it with pandas and Dask."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from skpharmaco.accessor.namespace import PharmacoAccessor
from skpharmaco.accessor.polars_adapter import register_polars
from skpharmaco.partitions.frames import BEFORE_FIRST_USE
from skpharmaco.partitions.steps import take_rows
from skpharmaco.tables.nesting import NESTED_COLUMNS

__all__ = ["register_polars"]


def _register_dask() -> None:
    import dask.dataframe as dd
    from dask.dataframe.extensions import register_dataframe_accessor

    for name, accessor in (("pharmaco", PharmacoAccessor), ("take", _take)):
        if not hasattr(dd.DataFrame, name):
            register_dataframe_accessor(name)(accessor)


def _take(frame: Any) -> Callable[..., Any]:
    """scikit-learn cuts folds with ``take``. Dask has none, and only our frames get this one."""
    columns = set(frame.columns)
    if not (columns >= set(NESTED_COLUMNS) or columns >= {"person_id", "outcome"}):
        raise AttributeError("'DataFrame' object has no attribute 'take'")
    return partial(take_rows, frame)


if "dask.dataframe" in sys.modules:
    _register_dask()
else:  # Importing Dask is slow, so this waits for a partitioned frame.
    BEFORE_FIRST_USE.append(_register_dask)
