"""The contract of every transformer: records in, design matrix and attrition out."""

from abc import ABCMeta, abstractmethod
from collections.abc import Sequence
from copy import copy
from inspect import signature
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import Frame, Table
from skpharmaco.arguments import warn_of_no_effect
from skpharmaco.base.description import DesignDescription, Spans, exposed_spans
from skpharmaco.base.gathering import Reads, empty_cohort, gather_for, gather_subset, reads_of
from skpharmaco.base.partitioned import map_design
from skpharmaco.checks.broken_cohorts import warn_of_cut_sets, warn_of_repeated_persons
from skpharmaco.checks.contract import Check
from skpharmaco.codes.marked_codes import marked_tables
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError, DesignWarning, NoCasesWarning
from skpharmaco.exposure.rule import Exposure
from skpharmaco.matrix.columns import DAYS_AT_RISK
from skpharmaco.matrix.covariates import Covariate
from skpharmaco.messages import Message, Private, each_warning_once, warn
from skpharmaco.partitions.steps import gather_step, map_step
from skpharmaco.selection.attrition import Attrition, Step, total_attrition
from skpharmaco.tables.frames import is_dask
from skpharmaco.tables.ledger import Ledger


class Question(NamedTuple):
    """The names of those arguments, and the `table` in which the event's codes are found."""

    drug: str = "drug"
    event: str = "event"
    comparator: str = "comparator"
    table: str = "events"


Cache = dict[str, Any]  # Belongs to one cohort, and to the caller who fits many models on it.


class _InMemory(TransformerMixin, BaseEstimator, metaclass=ABCMeta):
    """The calls whose result `set_output` converts. It would garble a Dask DataFrame."""

    @abstractmethod
    def _transform(self, X: Any) -> pd.DataFrame: ...

    @abstractmethod
    def _fit_transform(self, X: Any) -> pd.DataFrame: ...

    def transform(self, X: Any) -> Any:
        return self._transform(X)

    def fit_transform(self, X: Any, y: object = None) -> Any:
        return self._fit_transform(X)

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_is_fitted", False)


class CohortTransformer(_InMemory, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A cohort in, a cohort out. A subclass supplies `fit`, and `_transform` person by person."""

    def transform(self, X: Table) -> Frame:
        """Return a new cohort, which is partitioned if `X` is."""
        check_is_fitted(self)
        if is_dask(X):
            return map_step(copy(self)._transform, cast(Any, X).to_delayed())
        return super().transform(X)

    def fit_transform(self, X: Table, y: object = None) -> Frame:
        """Fit, and return a new cohort."""
        return self.fit(X).transform(X) if is_dask(X) else super().fit_transform(X)

    def _fit_transform(self, X: Any) -> pd.DataFrame:
        self.fit(X)
        return self._transform(X)


class DesignTransformer(_InMemory, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A design supplies `_learn` and `_design`. Every other hook has a safe default."""

    # If so, each partition numbers its strata from 0, and they must be kept apart.
    _strata_go_by_row: ClassVar[bool] = True
    # With the event, these arguments choose who and what is scored, so no score can choose them.
    _selecting_arguments: ClassVar[tuple[str, ...]] = ()
    _modifiers: Sequence[Covariate] = ()

    @abstractmethod
    def _learn(self, cohort: CohortArrays) -> None:
        """Check the arguments, and learn whatever must not leak from a test fold."""

    @abstractmethod
    def _design(self, cohort: CohortArrays, attrition: Attrition) -> pd.DataFrame:
        """Build the design matrix, with the same columns for any cohort, an empty one too."""

    def _reads(self) -> Reads | None:
        """Return what is read. Without it, a scan reads everybody, and Dask is refused."""
        return None

    def _cached_design(
        self, cohort: CohortArrays, attrition: Attrition, cache: Cache
    ) -> pd.DataFrame:
        """As `_design`, but free to keep in `cache` what a scan's next candidate can use."""
        return self._design(cohort, attrition)

    def _question(self) -> Question:
        """Return the arguments that `screen` varies, and whose records a timeline shows."""
        return Question()

    def _unread(self) -> dict[str, str]:
        """Return the arguments that have no effect given the others, and what each would need."""
        if hasattr(self, "exclude_dual_users") and getattr(self, "comparator", None) is None:
            return {"exclude_dual_users": "a comparator"}
        return {}

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments in effect: those that go unread have their defaults."""
        defaults = signature(type(self)).parameters
        return self.get_params(deep=False) | {key: defaults[key].default for key in self._unread()}

    def _exposures(self) -> list[Exposure]:
        """Return, once fitted, the days that this design puts at risk: by drug, comparator last."""
        return []

    def _checks(self) -> list[Check]:
        """Return what `diagnose` is to check of this fitted transformer, whatever the estimator."""
        return []

    def _description(self) -> DesignDescription:
        """Return the design in words and as a diagram, and what a report is to count of it."""
        return DesignDescription(self._arguments())

    def _timeline(self, person: CohortArrays, design: pd.DataFrame) -> dict[str, Spans]:
        """Return, by label, the days that are analysed of one person, who has rows in `design`."""
        return exposed_spans(design)

    def _subgroup_columns(self) -> Sequence[Covariate]:
        """Return the modifiers whose products with the effects are terms."""
        return self._modifiers

    def _join(self, design: Any) -> Any:
        """Combine the partitions of a Dask design, if concatenating them is not enough."""
        return design

    def fit(self, X: Table, y: object = None) -> Self:
        """Learn from a cohort or from stacked records. `y` is ignored."""
        if is_dask(X):
            reads = reads_of(self)
            choose = reads.to_learn if reads.by_person else reads.to_study
            X = gather_subset(X, [choose], self.get_params())
        return self._fit_arrays(CohortArrays.of(X))

    def transform(self, X: Table) -> Frame:
        """Return the design matrix of a cohort or of stacked records."""
        if not is_dask(X := self._gathered(X)):
            return super().transform(X)
        return self._join(self._lazy_design(X))

    def fit_transform(self, X: Table, y: object = None) -> Frame:
        """Fit, and return the design matrix. Warn, with the attrition, if it is empty."""
        X = self._gathered(X)
        with each_warning_once():
            if not is_dask(X):
                return super().fit_transform(X)
            design = self.fit(X).transform(X)
            if not is_dask(design) and len(design) == 0:
                _warn_of_no_cases(self.attrition(X))
            return design

    def attrition(self, X: Table) -> pd.DataFrame:
        """Return what is left after each rule, in order. The transformer need not be fitted.

        Returns
        -------
        DataFrame
            ``step``, the ``persons``, ``events`` and ``days`` left after it, and the records
            that it ``set_aside`` without changing those counts.
        """
        X = self._gathered(X)
        data = X if is_dask(X) else CohortArrays.of(X)
        if not self.__sklearn_is_fitted__():
            return clone(self).fit(data).attrition(data)
        if is_dask(X):
            return total_attrition(self._attrition_by_partition(X))
        self._warn_of_missing_steps(data)
        return self._run(data)[1].table()

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """Return the columns of the design matrix."""
        check_is_fitted(self)
        return np.asarray(self._run(CohortArrays(self._empty_cohort))[0].columns, dtype=object)

    def _lazy_design(self, cohort: Any) -> Any:
        check_is_fitted(self)
        build = copy(self)._transform  # It must outlast a refit.
        return map_design(build, cohort, self._empty_cohort, self._strata_go_by_row)

    def _gathered(self, X: Any) -> Any:
        return gather_for([self], X) if is_dask(X) and not reads_of(self).by_person else X

    def _warn_of_missing_steps(self, cohort: CohortArrays) -> None:
        given, fitted = cohort.ledger.methods, Ledger.of(self._empty_cohort).methods
        if len(given) < len(fitted) and given == fitted[: len(given)]:
            message = Message(
                "This cohort has not been through all of the steps that the one in fit had, so "
                "this is not the attrition of that study. For a whole pipeline, use "
                "skpharmaco.attrition(study, cohort)."
            )
            warn(DesignWarning, message)

    def _attrition_by_partition(self, cohort: Any) -> list[list[Step]]:
        return gather_step(self._attrition_steps, cohort.to_delayed())

    def _attrition_steps(self, partition: pd.DataFrame) -> list[Step]:
        return self._run(CohortArrays(partition))[1].steps

    def _fit_arrays(self, cohort: CohortArrays) -> Self:
        self._is_fitted = False  # A failed refit must not pass for the old fit.
        warn_of_repeated_persons(cohort, getattr(self, "anchor", None))
        warn_of_cut_sets(cohort)
        with each_warning_once():
            self._learn(cohort)
        used = self._arguments()
        for key, needed in self._unread().items():
            if not _is_default(getattr(self, key), used[key]):
                warn_of_no_effect([key], needed)
        self._are_dates = cohort.are_dates
        self._empty_cohort = empty_cohort(cohort.frame, self.get_params().values())
        self._is_fitted = True
        return self

    def _transform(self, X: Any) -> pd.DataFrame:
        return self._run(CohortArrays.of(X))[0]

    def _fit_transform(self, X: Any, cache: Cache | None = None) -> pd.DataFrame:
        cohort = CohortArrays.of(X)
        with each_warning_once():
            self._fit_arrays(cohort)
            design, attrition = self._run(cohort, cache)
        if len(design) == 0:
            _warn_of_no_cases(attrition.table())
        return design

    def _run(
        self, cohort: CohortArrays, cache: Cache | None = None
    ) -> tuple[pd.DataFrame, Attrition]:
        check_is_fitted(self)
        if cohort.are_dates != self._are_dates and len(cohort):
            raise DesignError(
                "One of this cohort and the one in fit has dates, and the other day numbers. "
                "Fit the transformer again."
            )
        attrition = Attrition(cohort)
        with each_warning_once():
            if cache is None:
                design = self._design(cohort, attrition)
            else:
                design = self._cached_design(cohort, attrition, cache)
        if exposures := self._exposures():
            design.attrs[DAYS_AT_RISK] = ", ".join(exposures[0].windows.labels)
        return design, attrition


def _warn_of_no_cases(attrition: pd.DataFrame) -> None:
    table = Private(attrition.to_string(index=False))
    warn(NoCasesWarning, Message("There are no cases to analyse.\n{table}", table=table))


def _is_default(value: Any, default: Any) -> bool:
    return value is None or (np.isscalar(value) and bool(value == (default or 0)))


def question_of(step: Any) -> Question:
    """A transformer that is no `DesignTransformer` is taken to use the usual names."""
    return step._question() if isinstance(step, DesignTransformer) else Question()


def design_description(transformer: DesignTransformer) -> DesignDescription:
    described = transformer._description()
    drug = described.arguments.get(transformer._question().drug)
    if drug is not None and "events" in (tables := marked_tables(drug, None)):
        described.call_records("diagnosis" if len(tables) == 1 else "prescription or diagnosis")
    return described


def exposures_of(transformer: DesignTransformer) -> list[Exposure]:
    """Return a fitted design's rules. There are none if no rule in days says who is exposed."""
    check_is_fitted(transformer)
    return transformer._exposures()


def takes_arrays(step: Any) -> bool:
    """Whether `step` can be given `CohortArrays`. One with its own `fit` may need a frame."""
    methods = ("fit", "transform", "fit_transform")
    return isinstance(step, DesignTransformer) and all(
        getattr(type(step), name) is getattr(DesignTransformer, name) for name in methods
    )
