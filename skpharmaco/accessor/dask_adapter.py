"""The same namespace on Dask frames, with the methods that work differently there."""

import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from skpharmaco.accessor.namespace import PharmacoAccessor
from skpharmaco.cohort.making import make_cohort
from skpharmaco.cohort.stacked import as_cohort, long_tables
from skpharmaco.partitions.frames import BEFORE_FIRST_USE
from skpharmaco.partitions.steps import gather_step, map_step, take_rows
from skpharmaco.tables.ledger import Ledger, Size
from skpharmaco.tables.nesting import CODE_COLUMNS, NESTED_COLUMNS


def register_dask() -> None:
    """Importing Dask is slow, so this waits for a partitioned frame unless it is imported."""
    if "dask.dataframe" in sys.modules:
        _register()
    else:
        BEFORE_FIRST_USE.append(_register)


def _register() -> None:
    import dask.dataframe as dd
    from dask.dataframe.extensions import register_dataframe_accessor

    for name, accessor in (("pharmaco", _DaskNamespace), ("take", _take)):
        if not hasattr(dd.DataFrame, name):
            register_dataframe_accessor(name)(accessor)


def _take(frame: Any) -> Callable[..., Any]:
    """scikit-learn cuts folds with ``take``. Dask has none, and only our frames get this one."""
    columns = set(frame.columns)
    if not (columns >= set(NESTED_COLUMNS) or columns >= {"person_id", "outcome"}):
        raise AttributeError("'DataFrame' object has no attribute 'take'")
    return partial(take_rows, frame)


class _DaskNamespace(PharmacoAccessor):
    """As on pandas. A cohort or a table that a method returns is partitioned; counts are not."""

    def tables(self) -> dict[str, Any]:
        parts = self._frame.to_delayed()
        histories, sizes = zip(*gather_step(_history_and_size, parts), strict=True)
        ledger = histories[0].settle(Size.total(sizes))
        ledger.codes = {}  # The user may recode the tables.
        return {name: map_step(_table, parts, name, ledger) for name in ("persons", *CODE_COLUMNS)}

    def validate(
        self, table: str | None = None, *, columns: Mapping[str, str] | None = None
    ) -> Any:
        return map_step(_validated, self._frame.to_delayed(), table, columns)

    def _cohort_of_table(self, table: Any) -> Any:
        days = [day for own in gather_step(_first_date, table.to_delayed()) for day in own]
        any_day = days[0] if days else 0
        return make_cohort(prescriptions=table, study_period=(any_day, any_day))


def _history_and_size(partition: pd.DataFrame) -> tuple[Ledger, Size]:
    return Ledger.of(partition), Size.of(as_cohort(partition))


def _table(partition: pd.DataFrame, name: str, ledger: Ledger) -> pd.DataFrame:
    return ledger.attach(long_tables(partition)[name])


def _validated(
    partition: pd.DataFrame, table: str | None, columns: Mapping[str, str] | None
) -> pd.DataFrame:
    return PharmacoAccessor(partition).validate(table, columns=columns)


def _first_date(partition: pd.DataFrame) -> list[Any]:
    return partition["date"].iloc[:1].tolist()
