"""Do once the work on a cohort that many fits have in common."""

from functools import cached_property
from typing import Any

import numpy as np

from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.base.selection import study_event
from skpharmaco.base.transformer import DesignTransformer
from skpharmaco.exceptions import DesignError
from skpharmaco.model_selection.pipelines import steps_of
from skpharmaco.records.arrays import CohortArrays
from skpharmaco.records.codes import CodeSet
from skpharmaco.records.tables import is_dask


class SharedCohort:
    """Gives each pipeline the least input on which its fit is that on the whole cohort."""

    def __init__(self, cohort: Any, *, indexed: bool = False) -> None:
        self._given = cohort
        self._indexed = indexed
        self._latest: tuple[CodeSet, CohortArrays] | None = None

    @cached_property
    def arrays(self) -> CohortArrays:
        return CohortArrays(self._given, indexed=self._indexed)

    @property
    def is_matched(self) -> bool:
        return {"index_date", "case"} <= set(self.arrays.frame.columns)

    def input_for(self, pipeline: Any) -> Any:
        transformer = steps_of(pipeline)[0]
        if not _is_ours(transformer) or is_dask(self._given):
            return self._given
        cohort = self._least_for(transformer, pipeline)
        # A screen's drug changes with every fit, so nothing that one leaves would serve the next.
        if not self._indexed and cohort.memo is None:
            cohort.memo = {}
        return cohort

    def _least_for(self, transformer: DesignTransformer, pipeline: Any) -> CohortArrays:
        parts = [
            each for each in pipeline.get_params().values() if isinstance(each, EffectEstimator)
        ]
        reads_others = any(each._reads_non_cases() for each in parts)
        if self.is_matched or reads_others or not transformer._needs_only_cases():
            return self.arrays
        try:
            event = study_event(self.arrays, transformer.event)
        except DesignError:
            return self.arrays  # The fit will say what is wrong.
        if self._latest is None or self._latest[0] != event:
            self._latest = event, self._cases(event)
        return self._latest[1]

    def _cases(self, event: CodeSet) -> CohortArrays:
        whole = self.arrays
        kept = whole.has_any(whole.events.matching(event).person)
        if not kept.any() or kept.all():
            return whole
        kept[whole.outermost_rows] = True
        return whole.take(np.flatnonzero(kept))


def _is_ours(step: Any) -> bool:
    """A user's transformer, a subclass too, may expect a frame, with everybody in it."""
    return isinstance(step, DesignTransformer) and type(step).__module__.startswith("skpharmaco.")
