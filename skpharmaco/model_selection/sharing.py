"""Do once the work on a cohort that many fits have in common."""

from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints
from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.base.pipelines import (
    Fit,
    Parts,
    steps_of,
)
from skpharmaco.base.transformer import Cache, question_of, takes_arrays
from skpharmaco.codes.marked_codes import outcome_set
from skpharmaco.codes.sets import Code, CodeSet
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError
from skpharmaco.model_selection.cache import cohort_digest, digest
from skpharmaco.partitions.frames import gather, gather_singly, stack
from skpharmaco.tables.frames import is_dask
from skpharmaco.tables.nesting import CODE_COLUMNS


class FitInput(NamedTuple):
    """What a pipeline is fitted on, and the `cache` that the fits on that data share."""

    data: Any
    cache: Cache | None = None

    def fit(self, pipeline: Any) -> tuple[Any, Fit]:
        """Fit a pipeline in place. Also return its estimator."""
        parts = Parts.of(pipeline)
        return parts.estimator, parts.fit(self.data, self.cache)


class SharedCohort:
    """Subsets the cohort to the persons that each pipeline needs; the fit is unchanged.

    For a screen, which is `indexed`, the drug and the event change from one fit to the next.
    """

    def __init__(self, cohort: Any, *, indexed: bool = False) -> None:
        self._given = cohort
        self._indexed = indexed
        self._latest: tuple[CodeSet, FitInput] | None = None

    @property
    def is_matched(self) -> bool:
        frame = self._given if is_dask(self._given) else self._arrays.frame
        return {"index_date", "case"} <= set(frame.columns)

    def known_codes(self, name: str) -> list[Code]:
        if not is_dask(self._given):
            return self._arrays.known_codes(name)
        return sorted(set(chain.from_iterable(own[name] for own in self._codes_by_part)), key=str)

    def digest(self) -> str:
        if not is_dask(self._given):
            return cohort_digest(self._arrays.frame)
        return digest(gather(cohort_digest, self._given.to_delayed()))

    def stays_on_dask(self, pipeline: Any) -> bool:
        """A screen gathers one event's cases, where they suffice: a fit on them takes moments."""
        return is_dask(self._given) and not (self._indexed and self._cases_suffice(pipeline))

    def input_for(self, pipeline: Any) -> FitInput:
        if self.stays_on_dask(pipeline) or not takes_arrays(steps_of(pipeline)[0]):
            return FitInput(self._given)
        return self._cases(pipeline) if self._cases_suffice(pipeline) else self._everybody

    @cached_property
    def _everybody(self) -> FitInput:
        return self._input(self._arrays)

    def _input(self, cohort: CohortArrays) -> FitInput:
        """A screen's pairs have no intervals in common, and so no use for a cache."""
        return FitInput(cohort, None if self._indexed else {})

    @cached_property
    def _arrays(self) -> CohortArrays:
        return CohortArrays(self._given, indexed=self._indexed)

    @cached_property
    def _codes_by_part(self) -> list[dict[str, list[Code]]]:
        return gather(_known_codes, self._given.to_delayed())

    def _cases_suffice(self, pipeline: Any) -> bool:
        transformer = steps_of(pipeline)[0]
        if not (takes_arrays(transformer) and transformer._needs_only_cases()) or self.is_matched:
            return False
        parts = pipeline.get_params().values()
        return not any(isinstance(p, EffectEstimator) and p._reads_non_cases() for p in parts)

    def _cases(self, pipeline: Any) -> FitInput:
        transformer = steps_of(pipeline)[0]
        codes = getattr(transformer, question_of(transformer).event)
        try:
            event = outcome_set(codes, self.known_codes, check=False)
        except DesignError:
            event = CodeSet("", ())  # The fit will say what is wrong.
        if self._latest is None or self._latest[0] != event:
            self._latest = event, self._input(self._cut_out(event))
        return self._latest[1]

    def _cut_out(self, event: CodeSet) -> CohortArrays:
        if is_dask(self._given):
            frame = stack(gather_singly(_cases_of_part, self._given.to_delayed(), event))
            known = {name: self.known_codes(name) for name in CODE_COLUMNS}
            return CohortArrays(frame, indexed=True, known=known)
        rows = _case_rows(self._arrays, event)
        return self._arrays if len(rows) == len(self._arrays) else self._arrays.take(rows)


def _case_rows(cohort: CohortArrays, event: CodeSet) -> Ints:
    kept = cohort.has_any(cohort.records_of(event).person)
    kept[cohort.representative_rows] = True
    return np.flatnonzero(kept)


def _cases_of_part(partition: pd.DataFrame, event: CodeSet) -> pd.DataFrame:
    return partition.take(_case_rows(CohortArrays(partition), event))


def _known_codes(partition: pd.DataFrame) -> dict[str, list[Code]]:
    cohort = CohortArrays(partition)
    return {name: cohort.known_codes(name) for name in CODE_COLUMNS}
