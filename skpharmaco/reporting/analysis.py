"""Fit the study of a report, and its sensitivity analyses."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import make_pipeline

from skpharmaco.array_types import Floats, Ints
from skpharmaco.base.description import DesignDescription, ModelDescription
from skpharmaco.base.estimator import EffectEstimator, stored_result
from skpharmaco.base.pipelines import (
    Parts,
    chosen_pipeline,
    is_search,
    searched_pipeline,
    seeded_copy,
    with_arguments,
)
from skpharmaco.checks.contract import Study
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.comparator.estimator import ActiveComparator
from skpharmaco.diagnostics import fitted_study
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten
from skpharmaco.model_selection.scan import WindowScan
from skpharmaco.model_selection.subgroup_effects import quantities, subgroups
from skpharmaco.reporting.masking import Cell
from skpharmaco.reporting.support import Support, adjusted_for
from skpharmaco.runtime.warning_capture import Captured, captured_warnings
from skpharmaco.tables.frames import is_dask

MAIN = "main analysis"
_MOST_GROUPS = 5

Changes = Mapping[str, Mapping[str, object]]


@dataclass(frozen=True, repr=False)
class Variant:
    """What a report keeps of one analysis. `persons` and `exposed` go by the summary's rows."""

    changes: Mapping[str, object]
    summary: pd.DataFrame
    side_windows: Sequence[str]
    warnings: Captured
    persons: list[float]
    exposed: list[Cell | None]
    events: Cell | None
    adjusted_for: list[str]

    @classmethod
    def of(cls, support: Support, summary: pd.DataFrame, captured: Captured) -> "Variant":
        exposed = [support.exposed_events(str(term)) for term in summary.index]
        counts = support.of_summary(summary), exposed, support.events
        side_windows = support.description.side_windows
        return cls({}, summary, side_windows, captured, *counts, adjusted_for(support.study))


@dataclass(frozen=True, repr=False)
class Analysis:
    """A fitted study. `pipeline` is the unfitted one, or the winner of the fitted `search`.

    `candidates` has the main analysis, or all of a scan's. `variants` has the sensitivity analyses.
    """

    pipeline: Any
    search: Any
    study: Study
    estimator: EffectEstimator
    support: Support
    main_label: str
    candidates: Mapping[str, Variant]
    variants: Mapping[str, Variant]
    is_gathered: bool  # From Dask, with only the records that the design reads.

    @classmethod
    def fit(cls, given: Any, cohort: Any, sensitivity: Changes | None) -> "Analysis":
        pipeline = searched_pipeline(given)
        Parts.of(pipeline).require("report")
        given = seeded_copy(given)  # Every analysis then draws the same controls.
        changes = _read_sensitivity(sensitivity, pipeline)
        with captured_warnings() as captured:
            search = clone(given).fit(cohort) if is_search(given) else None
            pipeline = clone(given if search is None else chosen_pipeline(search))
            study, estimator = fitted_study(pipeline, cohort)
        support = Support(study)
        shared = cohort if Parts.of(pipeline).steps or is_dask(cohort) else study.cohort
        label, candidates = MAIN, {MAIN: Variant.of(support, estimator.summary(), captured)}
        if isinstance(search, WindowScan):
            label = str(search.results_.index[search.best_index_][0])
            candidates = {
                name: Variant.of(support, summary, captured)
                if name == label
                else _variant(name, search.pipeline, own, shared, support, summary)
                for name, own, summary in _scanned(search)
            }
        variants = {k: _variant(k, pipeline, own, shared, support) for k, own in changes.items()}
        return cls(
            pipeline,
            search,
            study,
            estimator,
            support,
            label,
            candidates,
            variants,
            is_dask(cohort),
        )

    @property
    def main(self) -> Variant:
        return self.candidates[self.main_label]

    @property
    def scan(self) -> WindowScan | None:
        return self.search if isinstance(self.search, WindowScan) else None

    @property
    def cohort(self) -> CohortArrays:
        return self.study.cohort

    @property
    def design(self) -> DesignDescription:
        return self.support.description

    @cached_property
    def model(self) -> ModelDescription:
        return self.estimator._description()

    def fitted_pipeline(self, without: Collection[str] = ()) -> Any:
        """Return the fitted study, in which the terms `without` have no estimate."""
        estimator = self.estimator
        if without:
            estimator, result = copy(estimator), stored_result(estimator)
            estimator.coef_ = np.where(np.isin(result.names, list(without)), np.nan, result.coef)
            estimator._estimates = replace(result, coef=estimator.coef_)
        return make_pipeline(self.study.transformer, estimator)

    @cached_property
    def subgroups(self) -> pd.DataFrame | None:
        rows = self.analysed_rows
        names = quantities(self.study.transformer._subgroup_columns())
        at = {
            name: _typical(self.cohort.column(name, "modifiers", rows).take(rows)) for name in names
        }
        try:
            return subgroups(self.fitted_pipeline(), at=at)
        except ValueError:  # It has no modifiers, or none of their terms is left.
            return None

    @property
    def compared(self) -> list[EffectEstimator]:
        """The fits of the drug and of the comparator on their own, if the study has both."""
        if not isinstance(fit := self.estimator, ActiveComparator):
            return []
        return [fit.drug_estimator_, fit.comparator_estimator_]

    @cached_property
    def person_of_row(self) -> Ints:
        """Number the persons. One who is in several matched sets has several rows."""
        return self.support.numbered(self.cohort.frame["person_id"], len(self.cohort))

    @cached_property
    def weights(self) -> Mapping[str, Floats]:
        return self.design.weights(self.study)

    @cached_property
    def analysed_rows(self) -> Ints:
        """A weighted group repeats the rows of another."""
        return np.concatenate([own for k, own in self.analysed.items() if k not in self.weights])

    @cached_property
    def analysed(self) -> dict[str, Ints]:
        """The cohort's rows that the estimator was given, by group."""
        groups, design = dict(self.design.analysed(self.study)), self.study.design
        if not self.study.edits or "person_id" not in design.columns or self.weights:
            return groups
        stays = self.cohort.frame["person_id"].isin(design["person_id"].unique()).to_numpy()
        return {name: rows[stays[rows]] for name, rows in groups.items()}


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


def _scanned(scan: WindowScan) -> Iterator[tuple[str, dict[str, object], pd.DataFrame]]:
    """Yield each candidate's name, arguments, and summary with simultaneous intervals."""
    grid = list(ParameterGrid(scan.param_grid))
    summary = scan.summary().drop(columns=list({key for own in grid for key in own}))
    for (name, rows), own in zip(summary.groupby(level="candidate", sort=False), grid, strict=True):
        yield str(name), own, rows.droplevel("candidate")


def _variant(
    name: str,
    pipeline: Any,
    changes: Mapping[str, object],
    X: Any,
    main: Support,
    summary: pd.DataFrame | None = None,
) -> Variant:
    try:
        changed = with_arguments(pipeline, changes)
        Parts.of(changed).require("report")
        with captured_warnings() as captured:
            study, estimator = fitted_study(changed, X)
            summary = estimator.summary() if summary is None else summary
    except Exception as error:
        error.add_note(f"report was fitting the sensitivity analysis {name!r}.")
        raise
    return replace(Variant.of(Support(study, main), summary, captured), changes=changes)
