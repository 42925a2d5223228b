"""The contract of every estimator: `fit`, `summary`, `score` and `influence`."""

from __future__ import annotations

from abc import ABCMeta, abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import pandera.pandas as pa
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import Table
from skpharmaco.arguments import significance
from skpharmaco.array_types import Floats
from skpharmaco.base.contrasts import contrast_summary
from skpharmaco.base.description import ModelDescription
from skpharmaco.base.partitioned import gathered, refusal
from skpharmaco.base.summary import Estimates, Influence, overstated, summarize
from skpharmaco.checks.contract import PRECISION_CHECK, Check
from skpharmaco.exceptions import (
    DesignError,
    DesignWarning,
    IdentifiabilityWarning,
    NoCasesWarning,
    SeparationWarning,
)
from skpharmaco.inference.intervals.sandwich import sum_by_cluster
from skpharmaco.matrix.columns import DAYS_AT_RISK, check_design
from skpharmaco.messages import Label, Message, Private, as_message, joined, shorten, warn
from skpharmaco.partitions.frames import gather
from skpharmaco.tables.frames import is_dask

INTERVALS = ("wald", "robust", "profile")


class NestedFit(NamedTuple):
    """What a likelihood-ratio test compares. Fits on the same data share their `null_loglik`."""

    loglik: float
    null_loglik: float
    n_parameters: int

    @classmethod
    def of(cls, estimator: EffectEstimator) -> NestedFit:
        result, name = stored_result(estimator), type(estimator).__name__
        if result.null_loglik is None:
            raise DesignError(
                f"This fit of {name} has no true likelihood: it is weighted, penalised or made "
                "of several fits. Test the added term with contrast() or summary() instead."
            )
        if not result.converged:
            raise DesignError(f"A fit of {name} did not converge. Raise max_iter.")
        if getattr(estimator, "interval", None) == "robust":
            warn(
                DesignWarning,
                Message(
                    "The likelihood-ratio test takes the events to be independent, whereas the fit "
                    "has interval='robust'. If they cluster, test with contrast() instead."
                ),
            )
        return cls(result.loglik, result.null_loglik, int(np.sum(~np.isnan(result.coef))))


class EffectEstimator(BaseEstimator, metaclass=ABCMeta):
    """A design supplies `_schema`, `_fit`, `_score` and `_influence`, all on checked frames."""

    _schema: ClassVar[pa.DataFrameSchema]
    # With metadata routing on, Pipeline.score fails unless some step knows this name.
    __metadata_request__score: ClassVar = {"sample_weight": None}

    @abstractmethod
    def _fit(self, design: pd.DataFrame) -> Estimates:
        """Check the arguments and fit. `design` may be empty."""

    @abstractmethod
    def _score(self, design: pd.DataFrame) -> float:
        """Return a finite gain in log-likelihood. `design` is not empty."""

    @abstractmethod
    def _influence(self, design: pd.DataFrame) -> Influence:
        """Return the influences on the effects (n_persons, n_effects), and whose they are."""

    def _checks(self) -> list[Check]:
        """Return what `diagnose` is to check of this fitted estimator."""
        return [PRECISION_CHECK]

    def _description(self) -> ModelDescription:
        """Return this fitted model in words, and its own plots, for a report."""
        return ModelDescription(self.get_params(deep=False))

    def _checked_estimator(self, design: pd.DataFrame) -> EffectEstimator:
        """Return the fit whose `_checks` apply: this one, unless it wraps a design's."""
        return self

    def _for_pooling(self) -> EffectEstimator:
        """Return the estimator for `likelihood_profile`, whose curves add up over sites."""
        return self

    def _nested_fits(self, larger: Self) -> tuple[NestedFit, NestedFit]:
        """Return what `likelihood_ratio_test` compares of this fit and a `larger` one."""
        return NestedFit.of(self), NestedFit.of(larger)

    def _reads_non_cases(self) -> bool:
        """Return whether the fit reads a column that a design of cases takes from the others."""
        return False

    def _gathers(self) -> bool:
        """Return whether a Dask design is brought to this process, and not to `_fit_partitions`."""
        return True

    def _fit_partitions(self, design: Any) -> Estimates:
        """Fit on a Dask design that is not gathered, each of whose partitions has whole persons."""
        raise refusal(self)

    def fit(self, X: Table, y: ArrayLike | None = None) -> Self:
        """Fit on a design matrix. The outcome is one of its columns, so `y` is ignored."""
        self._fit_result(X)
        return self

    def _fit_result(self, X: Table) -> Estimates:
        """Fit, and return the whole result. The estimator keeps only what `summary` needs."""
        self._is_fitted = False  # A failed refit must not pass for the old fit.
        design = self._read(X)
        estimates = self._fit_partitions(design) if is_dask(design) else self._fit(design)
        # The default's name is "wald", so only another interval can have been asked for by name.
        is_named = getattr(self, "interval", None) in ("profile", "jeffreys")
        estimates = replace(estimates, as_named=estimates.as_named or is_named).with_few_events()
        if days_at_risk := getattr(X, "attrs", {}).get(DAYS_AT_RISK):
            estimates = replace(estimates, attrs={DAYS_AT_RISK: days_at_risk})
        self._store(estimates)
        if estimates.influence is not None or is_dask(design):
            return estimates
        return replace(estimates, influence=lambda: self._influence(design))

    def summary(self, alpha: float = 0.05, nuisance: bool = False) -> pd.DataFrame:
        """Return a row for each effect.

        Parameters
        ----------
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.
        nuisance : bool, default=False
            Whether to add the other terms, such as age effects.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper`` as ratios; ``coef`` and ``se`` on the log
            scale; ``p_value``; the counts behind the effect; and a ``note`` that is empty
            unless the row needs care. An effect of few events has mid-p limits.
        """
        check_is_fitted(self)
        n_rows = len(self.term_names_ if nuisance else self.effect_names_)
        return summarize(self._estimates, significance(alpha), n_rows)

    def contrast(self, weights: Mapping[str, float], *, alpha: float = 0.05) -> pd.DataFrame:
        """Return a summary with one row, for a weighted sum of the log ratios.

        Parameters
        ----------
        weights : dict
            A weight for each term in the contrast, by its label in ``term_names_``. The weights
            1 and -1 give one ratio over another, and 1 and 1 their product.
        alpha : float, default=0.05
            The interval has level ``1 - alpha``, and uses the estimator's ``interval`` method.
        """
        return contrast_summary(stored_result(self), weights, significance(alpha))

    def score(self, X: Table, y: ArrayLike | None = None) -> float:
        """Return the log-likelihood of `X` under the fit, minus that of a fixed reference model.

        It is always finite: a term that was not estimable counts as 0, an infinite one is
        shrunk, and data without cases score 0.
        """
        check_is_fitted(self)
        design = self._read(X)
        if is_dask(design):
            return float(sum(gather(self._without_data().score, design.to_delayed())))
        return float(self._score(design)) if len(design) and self._estimates.has_cases else 0.0

    def influence(self, X: Table) -> pd.DataFrame:
        """Return each person's first-order influence on each effect's ``coef``.

        On the training data, ``influence.T @ influence`` is the robust covariance. The column
        of an effect that is not finite is NaN.
        """
        check_is_fitted(self)
        design = self._read(X)
        if is_dask(design):
            parts = gather(self._without_data().influence, design.to_delayed())
            return pd.concat([part for part in parts if len(part)] or parts[:1]).sort_index()
        return influence_table(self._estimates, self._influence(design))

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_is_fitted", False)

    def _read(self, X: Any) -> Any:
        """Return the checked design. One that stays on Dask is checked by its workers."""
        if not is_dask(X):
            return check_design(X, self._schema)
        if self._gathers():
            return check_design(gathered(X), self._schema)
        check_design(pd.DataFrame(columns=X.columns), self._schema)
        return X

    def _without_data(self) -> Self:
        """Return a copy to send to workers: a profile holds the likelihood."""
        light = copy(self)
        light._estimates = self._estimates.without_data()
        for name, value in vars(self).items():
            if isinstance(value, EffectEstimator) and value.__sklearn_is_fitted__():
                setattr(light, name, value._without_data())
        return light

    def _store(self, estimates: Estimates) -> None:
        self._estimates = estimates.for_summary()
        self.term_names_ = list(estimates.names)
        self.effect_names_ = estimates.names[: estimates.n_effects]
        self.coef_ = estimates.coef.copy()
        self.covariance_ = estimates.reported_covariance
        self.loglik_ = estimates.loglik
        self.converged_ = estimates.converged
        self.n_iter_ = estimates.n_iter
        self._is_fitted = True
        _warn_about(estimates, type(self).__name__)


def fit_result(estimator: Any, X: Table) -> Estimates | None:
    """Fit in place, and return the result with its likelihood; None for a foreign estimator.

    A subclass that overrides `fit` alone is fitted through it, and gives what it kept.
    """
    if not isinstance(estimator, EffectEstimator):
        estimator.fit(X)
        return None
    defines_fit = next(kind for kind in type(estimator).__mro__ if "fit" in vars(kind))
    if "_fit_result" in vars(defines_fit):
        return estimator._fit_result(X)
    estimator.fit(X)
    return stored_result(estimator)


def stored_result(estimator: EffectEstimator) -> Estimates:
    """Return what a fitted estimator kept of its result."""
    check_is_fitted(estimator)
    return estimator._estimates


def influence_table(estimates: Estimates, influence: Influence) -> pd.DataFrame:
    """Label the influences; those on an effect that is not finite are NaN."""
    effects, (values, persons) = slice(estimates.n_effects), influence
    usable = np.isfinite(estimates.coef[effects]) & estimates.converged
    return pd.DataFrame(np.where(usable, values, np.nan), persons, estimates.names[effects])


def sum_by_person(values: Floats, person_id: pd.Series) -> Influence:
    """Add up the rows of `values` that share an id."""
    person, ids = pd.factorize(person_id, sort=True)
    return sum_by_cluster(values, person, len(ids)), pd.Index(ids, name=person_id.name)


def _warn_about(estimates: Estimates, estimator: str) -> None:
    def tell(category: type[Warning], *sentences: Message) -> None:
        warn(category, Message("{name}: {text}", name=Label(estimator), text=joined(sentences)))

    def named(terms: list[str]) -> Label | Private:
        """The name of a nuisance term may hold a value from the records."""
        are_effects = set(terms) <= set(estimates.names[: estimates.n_effects])
        return (Label if are_effects else Private)(shorten(terms))

    def reasons(terms: list[str]) -> Message:
        return joined(
            Message("{term} {why}.", term=named([term]), why=as_message(estimates.reasons[term]))
            for term in terms[:5]
            if term in estimates.reasons
        )

    if not estimates.has_cases:
        tell(
            NoCasesWarning, Message("there are no cases, so nothing is estimated. See attrition().")
        )
        return
    names, coef = np.array(estimates.names, dtype=object), estimates.coef
    is_effect = np.arange(len(names)) < estimates.n_effects
    if not estimates.converged:
        tell(
            ConvergenceWarning,
            Message(
                "the fit did not converge in {n} steps, so intervals are not available. Raise "
                "max_iter, or simplify the model.",
                n=Label(estimates.n_iter),
            ),
        )
    if unknown := names[np.isnan(coef)].tolist():
        message = Message("not estimable, and left as NaN: {terms}.", terms=named(unknown))
        tell(IdentifiabilityWarning, message, reasons(unknown))
    if separated := names[np.isinf(coef) & is_effect].tolist():
        tell(
            SeparationWarning,
            Message(
                "separation: the ratio is 0 or infinite for {terms}.",
                terms=named(separated),
            ),
            reasons(separated)
            or Message("A typical cause is that no event is exposed, or every event is."),
            Message("Report the one-sided interval."),
        )
    if too_sure := overstated(estimates):
        tell(
            DesignWarning,
            Message(
                "with so few events this interval is too narrow for {terms}: it excludes 1, but "
                "the mid-p interval does not. Leave interval at its default to get that one.",
                terms=Label(shorten(too_sure)),
            ),
        )
    if empty := names[np.isinf(coef) & ~is_effect].tolist():
        tell(
            SeparationWarning,
            Message(
                "separation in the nuisance terms {terms}, such as a band without events. The "
                "other estimates remain valid. Wider bands avoid this.",
                terms=named(empty),
            ),
        )
