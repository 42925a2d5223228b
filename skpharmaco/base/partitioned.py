"""Design matrices and likelihoods that lie in the partitions of a Dask DataFrame."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce, wraps
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats
from skpharmaco.cohort.partitioned import pieces_by_key
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.solvers.concave import ConcaveLikelihood, is_rowwise
from skpharmaco.inference.solvers.newton import Evaluation, Objective
from skpharmaco.messages import Given, each_warning_once, shorten
from skpharmaco.partitions.frames import defer, from_parts, gather, gather_singly, stack
from skpharmaco.tables.frames import is_dask

Build = Callable[[pd.DataFrame], pd.DataFrame]

_STRATA_A_PARTITION = 1 << 32


def refusal(step: Any, because: str = "") -> DesignError:
    return DesignError(
        f"{type(step).__name__} cannot run on a Dask DataFrame{because}. Keep the persons that "
        "the study needs, and call .compute()."
    )


def gathered(design: Any) -> pd.DataFrame:
    """Bring a Dask design matrix to this process."""
    return stack(gather_singly(pd.DataFrame.copy, design.to_delayed(), False))


def regrouped(design: Any, key: str) -> Any:
    """Bring the rows that share a `key` into one partition, and hold the partitions.

    A design with a row for each person is narrow, so fewer partitions do, and need fewer pieces.
    """
    import dask

    pieces = pieces_by_key(design, key, math.isqrt(design.npartitions - 1) + 1)
    return from_parts(dask.persist(*defer(stack, pieces)), _header(design))


def _header(design: Any) -> pd.DataFrame:
    return pd.DataFrame(columns=design.columns).astype(design.dtypes)


def require_whole_persons(ids_by_partition: Sequence[pd.Series]) -> None:
    """Given each partition's distinct ids, refuse a design that has one in two partitions."""
    ids = stack([own.to_frame("id") for own in ids_by_partition])["id"]
    if len(split := ids[ids.duplicated()].unique()):
        raise DesignError(
            f"design.person_id has {len(split):,} persons in more than one partition "
            f"({shorten(split[:3].tolist())}). Keep the transformer's partitions, or call "
            ".shuffle('person_id')."
        )


def map_design(build: Build, cohort: Any, empty: pd.DataFrame, renumber: bool) -> Any:
    """Return ``build(partition)`` lazily; `renumber` keeps their strata apart."""
    import dask

    with each_warning_once() as given:  # A lazy design may be built many times.
        build = partial(_build_warning_once, build, given)
    shared = dask.delayed(build, traverse=False)
    parts = [
        dask.delayed(_build_part)(shared, part, number if renumber else None)
        for number, part in enumerate(cohort.to_delayed())
    ]
    return from_parts(parts, _build_part(build, empty, 0 if renumber else None))


def _build_warning_once(build: Build, given: Given, cohort: pd.DataFrame) -> pd.DataFrame:
    with each_warning_once(given):
        return build(cohort)


def _build_part(build: Build, cohort: pd.DataFrame, number: int | None) -> pd.DataFrame:
    design = build(cohort)
    if "stratum" in design.columns and number is not None:
        design["stratum"] = design["stratum"].astype(np.int64) + number * _STRATA_A_PARTITION
    return design


def by_partition(method: Callable[[Any, pd.DataFrame], pd.DataFrame]) -> Callable[[Any, Any], Any]:
    """Let a method that turns one frame into another take a Dask DataFrame too."""

    @wraps(method)
    def either(self: Any, design: Any) -> Any:
        if not is_dask(design):
            return method(self, design)
        header = method(self, _header(design))
        return from_parts(defer(getattr(self, method.__name__), design.to_delayed()), header)

    return either


class PartitionedLikelihood:
    """The sum of the likelihoods that head delayed tuples, each of which stays on its worker."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts = parts
        scales, rowwise = zip(*gather(_scale_and_kind, parts), strict=True)
        self.scale: Floats = np.max(scales, axis=0)
        self.is_rowwise = any(rowwise)  # The solver then stops where it would on pandas.

    def __call__(self, coef: Floats) -> Evaluation:
        return reduce(add, gather(_evaluate, self._parts, coef))


def _scale_and_kind(part: tuple[ConcaveLikelihood, Any]) -> tuple[Floats, bool]:
    return part[0].scale, is_rowwise(part[0])


def _evaluate(part: tuple[Objective, Any], coef: Floats) -> Evaluation:
    return part[0](coef)
