"""The same namespace on Dask frames: run on every partition, and add up the counts."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.accessor.description import (
    Contents,
    code_counts,
    listed_counts,
    listed_table,
    total_code_counts,
)
from skpharmaco.accessor.episodes import episode_table, where_counts
from skpharmaco.accessor.namespace import PharmacoAccessor
from skpharmaco.array_types import Ints
from skpharmaco.codes.conditions import WhereCounts
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.cohort.making import make_cohort
from skpharmaco.cohort.stacked import as_cohort, long_tables
from skpharmaco.exceptions import DesignError
from skpharmaco.partitions.frames import BEFORE_FIRST_USE, paired, refuse_folds
from skpharmaco.partitions.steps import MappedStep, gather_step, map_step
from skpharmaco.steps.changes import Change, Counts, record
from skpharmaco.steps.first_dates import known_dates
from skpharmaco.steps.keeping import Condition, keep
from skpharmaco.tables.frames import is_dask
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


def _take(frame: Any) -> Callable[..., None]:
    """scikit-learn cuts folds with ``take``. Dask has none, and only our frames get this one."""
    columns = set(frame.columns)
    if not (columns >= set(NESTED_COLUMNS) or columns >= {"person_id", "outcome"}):
        raise AttributeError("'DataFrame' object has no attribute 'take'")
    return refuse_folds


class _DaskNamespace(PharmacoAccessor):
    """As on pandas. A cohort or a table that a method returns is partitioned; counts are not."""

    def describe(self) -> pd.Series:
        return Contents.total(self._gather(Contents.of)).as_series()

    def tables(self) -> dict[str, Any]:
        parts = self._frame.to_delayed()
        histories, sizes = zip(*gather_step(_history_and_size, parts), strict=True)
        ledger = histories[0].settle(Size.total(sizes))
        ledger.codes = {}  # The user may recode the tables.
        return {name: map_step(_table, parts, name, ledger) for name in ("persons", *CODE_COLUMNS)}

    def code_counts(self, codes: Codes = None) -> pd.DataFrame:
        if codes is None:
            return total_code_counts(self._gather(code_counts))
        by_list = zip(*self._gather(listed_counts, codes), strict=True)
        return listed_table(
            codes, [list(map(total_code_counts, zip(*own, strict=True))) for own in by_list]
        )

    def validate(
        self, table: str | None = None, *, columns: Mapping[str, str] | None = None
    ) -> Any:
        return map_step(_validated, self._frame.to_delayed(), table, columns)

    def keep(self, condition: Condition, label: str) -> Any:
        """A function gets the Dask frame, so that a median in it is that of all partitions."""
        flags: Any = condition(self._frame) if callable(condition) else condition
        if not is_dask(flags) or getattr(flags, "npartitions", 0) != self._frame.npartitions:
            raise DesignError(
                "On a partitioned cohort, condition must be a Dask Series of that cohort, or a "
                "function that gives one, such as lambda c: c['start'].notnull(); got "
                f"{type(flags).__name__}."
            )
        pairs = paired(self._frame.to_delayed(), flags.to_delayed())
        return _recorded(MappedStep.run(_keep, pairs, label))

    def _apply(self, step: Callable[..., Change], *arguments: Any) -> Any:
        return _recorded(MappedStep.run(_change, self._frame.to_delayed(), step, *arguments))

    def _known_dates(self, like: str) -> Ints:
        return np.concatenate(self._gather(known_dates, like)).astype(np.int32)

    def _where_counts(self, cohort: Any, drug: Codes) -> list[list[WhereCounts]]:
        return gather_step(_on_arrays, cohort.to_delayed(), where_counts, drug)

    def _episodes(self, cohort: Any, *rules: Any) -> Any:
        return map_step(_on_arrays, cohort.to_delayed(), episode_table, *rules)

    def _cohort_of_table(self, table: Any) -> Any:
        days = [day for own in gather_step(_first_date, table.to_delayed()) for day in own]
        any_day = days[0] if days else 0
        return make_cohort(prescriptions=table, study_period=(any_day, any_day))

    def _gather(self, query: Callable[..., Any], *arguments: Any) -> list[Any]:
        return gather_step(_on_arrays, self._frame.to_delayed(), query, *arguments)


def _recorded(changed: MappedStep[Counts]) -> Any:
    return changed.frame(record(Ledger.of(changed.header), changed.summaries))


def _on_arrays(partition: pd.DataFrame, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(CohortArrays(partition), *arguments)


def _change(
    partition: pd.DataFrame, step: Callable[..., Change], *arguments: Any
) -> tuple[pd.DataFrame, Counts]:
    change = step(CohortArrays(partition), *arguments)
    return change.frame, change.counts


def _keep(pair: tuple[pd.DataFrame, pd.Series], label: str) -> tuple[pd.DataFrame, Counts]:
    return _change(pair[0], keep, pair[1], label)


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
