"""Run one function on a cohort in memory, or on every partition of one on Dask."""

from collections.abc import Callable
from typing import Any, TypeVar

import pandas as pd

from skpharmaco.api_types import Frame
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.partitions.steps import gather_step, map_step
from skpharmaco.tables.frames import is_dask

Result = TypeVar("Result")


def unpacked(cohort: Any) -> Any:
    """Unpack a cohort in memory once, for several of the calls below. One on Dask stays there."""
    return cohort if is_dask(cohort) else CohortArrays.of(cohort)


def each_part(cohort: Any, query: Callable[..., Result], *arguments: Any) -> list[Result]:
    """Return ``query(arrays, *arguments)`` of each partition. In memory there is one."""
    if is_dask(cohort):
        return gather_step(on_arrays, cohort.to_delayed(), query, *arguments)
    return [on_arrays(cohort, query, *arguments)]


def map_parts(cohort: Any, build: Callable[..., pd.DataFrame], *arguments: Any) -> Frame:
    """Return the frame ``build(arrays, *arguments)``, which is partitioned if the cohort is."""
    if is_dask(cohort):
        return map_step(on_arrays, cohort.to_delayed(), build, *arguments)
    return on_arrays(cohort, build, *arguments)


def on_arrays(part: Any, function: Callable[..., Result], *arguments: Any) -> Result:
    return function(CohortArrays.of(part), *arguments)
