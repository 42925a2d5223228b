"""Fit the study of a report, and its sensitivity analyses."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skpharmaco.array_types import Ints
from skpharmaco.base.description import DesignDescription, ModelDescription
from skpharmaco.base.estimator import EffectEstimator, model_description
from skpharmaco.base.pipelines import (
    Parts,
    chosen_pipeline,
    is_search,
    searched_pipeline,
    with_arguments,
)
from skpharmaco.base.transformer import (
    design_description,
    modifiers_of,
)
from skpharmaco.checks.contract import Study
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.comparator.estimator import ActiveComparator
from skpharmaco.diagnostics import fitted_study
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten
from skpharmaco.model_selection.subgroup_effects import quantities, subgroups
from skpharmaco.runtime.warning_capture import Captured, captured_warnings

MAIN = "main analysis"
_MOST_GROUPS = 5

Changes = Mapping[str, Mapping[str, object]]


@dataclass(frozen=True, repr=False)
class Variant:
    """A fitted sensitivity analysis."""

    changes: Mapping[str, object]
    summary: pd.DataFrame
    design: DesignDescription
    warnings: Captured


@dataclass(frozen=True, repr=False)
class Analysis:
    """A fitted study. `pipeline` is the unfitted one, or the winner of the fitted `search`."""

    pipeline: Any
    search: Any
    study: Study
    estimator: EffectEstimator
    warnings: Captured
    variants: Mapping[str, Variant]

    @classmethod
    def fit(cls, given: Any, cohort: Any, sensitivity: Changes | None) -> "Analysis":
        pipeline = searched_pipeline(given)
        Parts.of(pipeline).require("report")
        changes = _read_sensitivity(sensitivity, pipeline)
        with captured_warnings() as captured:
            search = clone(given).fit(cohort) if is_search(given) else None
            pipeline = clone(given if search is None else chosen_pipeline(search))
            study, estimator = fitted_study(pipeline, cohort)
        shared = cohort if Parts.of(pipeline).steps else study.cohort
        variants = {name: _variant(name, pipeline, own, shared) for name, own in changes.items()}
        return cls(pipeline, search, study, estimator, captured, variants)

    @property
    def cohort(self) -> CohortArrays:
        return self.study.cohort

    @cached_property
    def design(self) -> DesignDescription:
        return design_description(self.study.transformer)

    @cached_property
    def model(self) -> ModelDescription:
        return model_description(self.estimator)

    @cached_property
    def fitted_pipeline(self) -> Any:
        return make_pipeline(self.study.transformer, self.estimator)

    @cached_property
    def subgroups(self) -> pd.DataFrame | None:
        rows = np.concatenate([np.empty(0, dtype=np.int64), *self.analysed.values()])
        names = quantities(modifiers_of(self.study.transformer))
        at = {
            name: _typical(self.cohort.column(name, "modifiers", rows).take(rows)) for name in names
        }
        try:
            return subgroups(self.fitted_pipeline, at=at)
        except ValueError:  # It has no modifiers, or none of their terms is left.
            return None

    @property
    def compared(self) -> list[EffectEstimator]:
        """The fits of the drug and of the comparator on their own, if the study has both."""
        if not isinstance(fit := self.estimator, ActiveComparator):
            return []
        return [fit.drug_estimator_, fit.comparator_estimator_]

    @cached_property
    def person_ids(self) -> pd.Index:
        return pd.Index(self.cohort.frame["person_id"].unique())

    @cached_property
    def person_of_row(self) -> Ints:
        """Number the persons. One who is in several matched sets has several rows."""
        return self.persons(self.cohort.frame["person_id"], len(self.cohort))

    @cached_property
    def analysed(self) -> dict[str, Ints]:
        """The cohort's rows that the estimator was given, by group."""
        groups, design = dict(self.design.analysed(self.study)), self.study.design
        if not self.study.edits or "person_id" not in design.columns:
            return groups
        stays = self.cohort.frame["person_id"].isin(design["person_id"].unique()).to_numpy()
        return {name: rows[stays[rows]] for name, rows in groups.items()}

    def persons(self, ids: Any, n_rows: int) -> Ints:
        """Return these persons' numbers; for rows that are sums, a negative one for each row."""
        return -1 - np.arange(n_rows) if ids is None else self.person_ids.get_indexer(ids)


def _typical(column: pd.Series) -> list[float]:
    """Return the values of a modifier that codes groups, or else its rounded quartiles."""
    values = column.dropna().to_numpy(dtype=float)
    if len(typical := np.unique(values)) > _MOST_GROUPS:
        quartiles = np.quantile(values, [0.25, 0.5, 0.75])
        typical = np.unique(quartiles.round(-int(np.floor(np.log10(values.std())))))
    return [int(value) if value.is_integer() else value for value in typical.tolist()]


def _read_sensitivity(sensitivity: Any, pipeline: Any) -> dict[str, dict[str, object]]:
    given = {} if sensitivity is None else sensitivity
    if not isinstance(given, Mapping) or not all(isinstance(v, Mapping) for v in given.values()):
        raise DesignError(
            "sensitivity must be a dict of named changes to the arguments, such as "
            "{'longer window': {'window': 56}}. For an analysis of another cohort, make a "
            "second report."
        )
    if MAIN in given:
        raise DesignError(f"sensitivity cannot have the name {MAIN!r}. Choose another.")
    known = list(pipeline.get_params())
    return {
        str(name): {_full_name(str(key), known, name): value for key, value in own.items()}
        for name, own in given.items()
    }


def _full_name(key: str, known: list[str], analysis: str) -> str:
    """An argument may go without its step's name if only one step has it."""
    key = key if key in known else key.removeprefix("pipeline__")
    meant = [key] if key in known else [name for name in known if name.endswith(f"__{key}")]
    if len(meant) == 1:
        return meant[0]
    if meant:
        raise DesignError(f"sensitivity[{analysis!r}]: {key!r} may be {shorten(meant)}. Say which.")
    own = [name.rpartition("__")[2] for name in known if "__" in name]
    raise DesignError(
        f"sensitivity[{analysis!r}]: no step has the argument {key!r}. "
        f"They have {shorten(own, 40)}."
    )


def _variant(name: str, pipeline: Any, changes: Mapping[str, object], X: Any) -> Variant:
    try:
        parts = Parts.of(with_arguments(pipeline, changes)).require("report")
        with captured_warnings() as captured:
            parts.fit(X)
            summary = parts.estimator.summary()
    except Exception as error:
        error.add_note(f"report was fitting the sensitivity analysis {name!r}.")
        raise
    return Variant(changes, summary, design_description(parts.transformer), captured)
