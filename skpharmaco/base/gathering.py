"""Bring to this process the persons and records of a partitioned cohort that a study reads."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from skpharmaco.codes.code_list import CodeList
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.cohort.fit_subset import FitSubset
from skpharmaco.partitions.frames import stack
from skpharmaco.partitions.steps import gather_step
from skpharmaco.selection.rules import records_that_test_conditions
from skpharmaco.tables.ledger import Ledger, Size


def empty_cohort(cohort: pd.DataFrame, arguments: Iterable[Any]) -> pd.DataFrame:
    """Return no rows. Only a column that one of the `arguments` names keeps its categories.

    A slice would keep the patients' buffers alive, and categories may be national ids.
    """
    named = {
        name
        for value in arguments
        for name in (value if isinstance(value, list | tuple) else [value])
        if isinstance(name, str)
    }

    def empty(key: Any, dtype: Any) -> pd.Series:
        if isinstance(dtype, pd.CategoricalDtype) and key not in named:
            dtype = pd.CategoricalDtype(dtype.categories.take([]), dtype.ordered)
        if isinstance(dtype, pd.ArrowDtype):  # Arrow 16 cannot make every type from a list.
            return pd.Series(pd.arrays.ArrowExtensionArray(pa.nulls(0, dtype.pyarrow_dtype)))
        return pd.Series([], dtype=dtype)

    frame = pd.DataFrame({key: empty(key, dtype) for key, dtype in cohort.dtypes.items()})
    frame.attrs = cohort.attrs
    return frame


Choice = Callable[[CohortArrays], FitSubset]


def gather_subset(cohort: Any, choices: Sequence[Choice], arguments: Any) -> pd.DataFrame:
    """Return what any of the `choices` keeps, in the order of `in_standard_order`.

    The partitions give no warning. Those of the whole come from the fit on the result, which
    therefore also has the records that test the code lists among the `arguments`.
    """
    lists = [each for each in _code_lists(arguments) if each.where]
    found = gather_step(_subset, cohort.to_delayed(), choices, lists, warn=False)
    subset = in_standard_order(stack([frame for frame, _ in found]))
    ledger, n_left_behind = Ledger.of(subset), sum(n for _, n in found) - len(subset)
    if n_left_behind and ledger.size is not None:  # They must not pass for persons left out.
        ledger.size = Size(ledger.size.persons - n_left_behind, None)
    return ledger.store_in(subset)


def in_standard_order(cohort: pd.DataFrame) -> pd.DataFrame:
    """Sort by person, or matched sets as `sample_controls` does, whatever the partitions were."""
    keys = [key for key in ("match_id", "case") if "match_id" in cohort and key in cohort]
    ascending = [key != "case" for key in keys]
    return cohort.sort_values(
        [*keys, "person_id"], ascending=[*ascending, True], kind="stable", ignore_index=True
    )


def _subset(
    partition: pd.DataFrame, choices: Sequence[Choice], lists: Sequence[CodeList]
) -> tuple[pd.DataFrame, int]:
    cohort = CohortArrays(partition)
    subset = FitSubset(np.zeros(len(cohort), dtype=bool))
    for choose in choices:
        subset = subset.union(choose(cohort))
    for records in (own for each in lists for own in records_that_test_conditions(cohort, each)):
        subset = subset.union(FitSubset(cohort.has_any(records.person), records))
    return subset.of(cohort), len(cohort)


def _code_lists(value: Any) -> Iterator[CodeList]:
    if isinstance(value, CodeList):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _code_lists(each)
