"""Do once the work on a cohort that many fits have in common."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.array_types import Ints
from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.base.pipelines import Fit, Parts, leading_steps, steps_of
from skpharmaco.base.transformer import Cache, question_of, takes_arrays
from skpharmaco.codes.marked_codes import outcome_set
from skpharmaco.codes.sets import Code, CodeSet
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import Message
from skpharmaco.model_selection.cache import cohort_digest, digest
from skpharmaco.partitions.frames import gather, gather_singly, stack
from skpharmaco.runtime.reuse import Store, reusing
from skpharmaco.runtime.warning_capture import Captured, captured_warnings, warn_again
from skpharmaco.steps import SampleControls
from skpharmaco.steps.base import CohortStep, are_alike
from skpharmaco.tables.frames import is_dask
from skpharmaco.tables.nesting import CODE_COLUMNS


class FitInput(NamedTuple):
    """What a pipeline is fitted on, and the `cache` that the fits on that data share.

    `data` has been through the pipeline's first `steps`, which gave these `warnings` or `error`.
    The `store` keeps what estimators may reuse, whatever the steps were.
    """

    data: Any
    cache: Cache | None = None
    steps: Sequence[CohortStep] = ()
    warnings: Sequence[tuple[type[Warning], Message]] = ()
    error: Exception | None = None
    store: Store | None = None

    def fit(self, pipeline: Any) -> tuple[Any, Fit]:
        """Fit a pipeline in place, as if it ran those steps itself. Also return its estimator."""
        warn_again(self.warnings)
        if self.error is not None:
            raise self.error
        parts = Parts.of(pipeline)
        for step, fitted in zip(parts.steps, self.steps, strict=False):
            vars(step).update(vars(fitted))
        rest = replace(parts, steps=parts.steps[len(self.steps) :])
        with reusing(self.store):
            return parts.estimator, rest.fit(self.data, self.cache)


class SharedCohort:
    """Runs each pipeline's first steps, and then cuts out the persons that its design needs.

    Neither changes the fit, and neither is done again if the next pipeline asks for the same.

    For a screen, which is `indexed`, the drug and the event change from one fit to the next.
    """

    def __init__(self, cohort: Any, *, indexed: bool = False) -> None:
        self._given = cohort
        self._indexed = indexed
        self._store: Store = {}
        self._latest: tuple[CodeSet, FitInput] | None = None
        self._next: tuple[CohortStep, SharedCohort, Captured] | None = None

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
        shared, steps, warnings = self, [], []
        try:
            for step in leading_steps(steps_of(pipeline)):
                fitted, shared, captured = shared._after(step)
                steps.append(fitted)
                warnings += captured
        except Exception as error:  # It is the fit's, and a screen goes on with its other pairs.
            return FitInput(None, warnings=warnings, error=error)
        return shared._for_design(pipeline)._replace(
            steps=steps, warnings=warnings, store=self._store
        )

    def _after(self, step: CohortStep) -> tuple[CohortStep, "SharedCohort", Captured]:
        if self._next is None or not are_alike([step], [self._next[0]]):
            # Unpacked records take memory, and pay only where one step after another reads them.
            is_read_again = self._next is not None and not is_dask(self._given)
            step = clone(step)
            with captured_warnings() as captured:
                cohort = step.fit_transform(self._arrays if is_read_again else self._given)
            self._next = step, SharedCohort(cohort, indexed=self._indexed), captured
        return self._next

    def _for_design(self, pipeline: Any) -> FitInput:
        if self.stays_on_dask(pipeline) or not _reads_arrays(Parts.of(pipeline)):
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
        own = Parts.of(pipeline)
        reads = own.transformer._reads() if _reads_arrays(own) else None
        if reads is None or not reads.needs_only_cases:
            return False
        if any(isinstance(step, SampleControls) for step in own.steps) or self.is_matched:
            return False
        parts = pipeline.get_params().values()
        return not any(isinstance(p, EffectEstimator) and p._reads_non_cases() for p in parts)

    def _cases(self, pipeline: Any) -> FitInput:
        transformer = Parts.of(pipeline).transformer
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


def _reads_arrays(parts: Parts) -> bool:
    """Return whether the transformer comes straight after the shared steps, and takes arrays."""
    return takes_arrays(parts.transformer) and leading_steps(parts.steps) == parts.steps


def _case_rows(cohort: CohortArrays, event: CodeSet) -> Ints:
    kept = cohort.has_any(cohort.records_of(event).person)
    kept[cohort.representative_rows] = True
    return np.flatnonzero(kept)


def _cases_of_part(partition: pd.DataFrame, event: CodeSet) -> pd.DataFrame:
    return partition.take(_case_rows(CohortArrays(partition), event))


def _known_codes(partition: pd.DataFrame) -> dict[str, list[Code]]:
    cohort = CohortArrays(partition)
    return {name: cohort.known_codes(name) for name in CODE_COLUMNS}
