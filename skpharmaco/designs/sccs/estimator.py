"""`SCCS`: conditional Poisson regression on the intervals of a case series."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from skpharmaco.arguments import is_number, one_of, warn_of_no_effect
from skpharmaco.base.concave import FitOptions, Penalty
from skpharmaco.base.conditional import (
    ConditionalEstimator,
    ConditionalFit,
    ConditionalModel,
    StratifiedLikelihood,
    fit_partitions,
    fit_strata,
)
from skpharmaco.base.description import ModelDescription
from skpharmaco.base.partitioned import refusal
from skpharmaco.checks.contract import Check
from skpharmaco.designs.sccs.baseline import Baseline, bands_with_events
from skpharmaco.designs.sccs.checks.assumptions import CheckedModel, series_checks
from skpharmaco.designs.sccs.checks.records import warn_of_unused_covariates
from skpharmaco.designs.sccs.description import describe_standard_model
from skpharmaco.designs.sccs.likelihoods.rowwise_poisson import RowwisePoisson
from skpharmaco.designs.sccs.schema import AGE_CURVE, sccs_schema
from skpharmaco.designs.sccs.time_effects.semiparametric import (
    EventAges,
    ScoringBands,
    is_semiparametric,
)
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.likelihoods.terms import Terms, UnpooledTerms
from skpharmaco.inference.solvers.penalty import unpenalized
from skpharmaco.matrix.columns import CONFOUNDER, term_columns
from skpharmaco.matrix.strata import Strata
from skpharmaco.messages import Label, Message, warn

_LARGEST_OFFSET = 25  # A user's own offset need not be days, and must not overflow the count.


class CaseSeries(ConditionalModel):
    """The likelihood of a case series: conditional Poisson, or semiparametric."""

    def likelihood(self, strata: Strata, terms: Terms) -> StratifiedLikelihood:
        if is_semiparametric(strata.design):
            return EventAges(strata, terms)
        if isinstance(terms, UnpooledTerms):
            return RowwisePoisson(terms, strata.bounds, strata.outcome, strata.offset)
        return ConditionalPoisson(terms, strata.bounds, strata.outcome, strata.offset)

    def counted(self, strata: Strata) -> Mapping[str, NDArray[Any]]:
        return events_and_days(strata)

    def clusters(self, strata: Strata) -> pd.Series:
        strata.require_constant("person_id", "Each stratum must belong to one person.")
        return super().clusters(strata)


def events_and_days(strata: Strata) -> Mapping[str, NDArray[Any]]:
    days = np.minimum(strata.offset, _LARGEST_OFFSET)
    return {"n_events": strata.outcome, "n_days": np.exp(days, out=days)}


class SCCS(ConditionalEstimator):
    """The relative incidence of an event in exposed time, each case being their own control.

    Whatever is constant within a person cancels. The method assumes that an event changes
    neither later exposure nor the end of observation, and that events are rare or recur
    independently. `score` is the log-likelihood of the event dates, minus that under a
    constant rate within each stratum. A design matrix with the column ``age_curve``, as
    ``age_bands="event_times"`` makes it, is fitted semiparametrically.

    Parameters
    ----------
    interval : {"wald", "robust", "profile"}, default="wald"
        "robust" is a sandwich variance clustered by person, for events that are not independent.
        Few events get mid-p limits, unless it is "profile". Under a `penalty`,
        "wald" gives the profile interval of the penalised objective too.
    max_iter : int, default=100
        The most Newton steps.
    penalty : {None, "l1", "l2"}, default=None
        Shrink the ``confounder__*`` terms, and no others, towards no effect. "l1" (the lasso)
        subtracts ``penalty_strength * sum(|b|)`` from the log-likelihood, and sets many to zero.
        "l2" (ridge) subtracts ``penalty_strength * sum(b**2) / 2``. They then have no intervals.
    penalty_strength : float, default=1.0
        The terms are not standardised, and the log-likelihood is a sum over events. Choose it
        with `GridSearchCV`.

    Attributes
    ----------
    coef_, covariance_ : ndarray
        Log relative incidences, effects first, and their covariance. A coefficient is infinite
        under separation, and NaN if it is not estimable.
    term_names_, effect_names_ : list of str
        The labels of all terms, and of the effects among them.
    loglik_ : float
        The log-likelihood of the events' days, without any penalty.
    converged_ : bool
    n_iter_ : int
    n_strata_, n_informative_strata_ : int
        All strata, and those with an event in which some term varies.

    See Also
    --------
    SCCSTransformer : Builds the design matrix.
    EventDependentSCCS : For events that may end observation.

    References
    ----------
    Farrington (1995), Biometrics 51, 228, doi:10.2307/2533328.

    Examples
    --------
    Two of five events fall in a tenth of the time, so the ratio is (2 / 10) / (3 / 90).

    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> design = pd.DataFrame(
    ...     {"person_id": 1, "stratum": 1, "outcome": [2, 3], "exposure__A": [1, 0]}
    ... ).assign(offset=[2.302585, 4.499810])  # log 10 and log 90 days
    >>> sp.SCCS(interval="profile").fit(design).summary()[["estimate", "lower", "upper"]].round(2)
          estimate  lower  upper
    term
    A          6.0   0.79   36.2
    """

    _schema = sccs_schema

    def __init__(
        self,
        *,
        interval: str = "wald",
        max_iter: int = 100,
        penalty: str | None = None,
        penalty_strength: float = 1.0,
    ) -> None:
        super().__init__(interval=interval, max_iter=max_iter)
        self.penalty = penalty
        self.penalty_strength = penalty_strength

    def _options(self) -> FitOptions:
        options, strength = super()._options(), self.penalty_strength
        if not (is_number(strength) and 0 <= strength < np.inf):
            raise DesignError(f"penalty_strength must be a number, 0 or more; got {strength!r}.")
        if self.penalty is None:
            warn_of_no_effect(["penalty_strength"] * (strength != 1), "a penalty")
            return options
        penalty = Penalty(one_of(self.penalty, "penalty", ("l1", "l2")), float(strength))
        # The curvature at a lasso's maximum ignores the terms at zero, so Wald's is too narrow.
        interval = "profile" if options.interval == "wald" else options.interval
        return replace(options, interval=interval, penalty=penalty if strength > 0 else None)

    def _model(self) -> ConditionalModel:
        return CaseSeries()

    def _checks(self) -> list[Check]:
        return series_checks(CheckedModel(clone(self), self._baseline))

    def _fit(self, design: pd.DataFrame) -> ConditionalFit:
        fit = super()._fit(design)
        if "covariates" not in self.get_params(deep=False):
            warn_of_unused_covariates(design)
        self._warn_of_idle_penalty(design)
        self._learn_baseline(fit, design)
        return fit

    def _gathers(self) -> bool:
        return False

    def _fit_partitions(self, design: Any) -> ConditionalFit:
        if AGE_CURVE in design.columns:
            raise refusal(self, " with age_bands='event_times'")
        fit, sample = fit_partitions(design, self._schema, self._model(), self._options())
        self._warn_of_idle_penalty(sample)
        self._learn_baseline(fit, sample)
        return fit

    def _warn_of_idle_penalty(self, design: pd.DataFrame) -> None:
        if self.penalty is not None and len(design) and not term_columns(design, CONFOUNDER):
            warn(
                DesignWarning,
                Message(
                    "penalty={penalty!r} changes no estimate: it applies to the {prefix}* columns, "
                    "and the design matrix has none. Give the transformer confounders.",
                    penalty=Label(self.penalty),
                    prefix=Label(CONFOUNDER),
                ),
            )

    def _learn_baseline(self, fit: ConditionalFit, design: pd.DataFrame) -> None:
        """A semiparametric fit scores new ages with its own terms, and bands for its jumps."""
        scorer, jumps, bands = fit, None, None
        likelihood = fit.profile and unpenalized(fit.profile.objective)
        if isinstance(likelihood, EventAges):
            jumps, bands = likelihood.jumps(fit.solution.point), ScoringBands.learn(design)
            options = replace(self._options(), interval="wald")
            scorer = fit_strata(Strata.of(bands.apply(design)), fit.model, options)
            own, banded = fit.solution.shrunk, scorer.solution
            # The bands are the last of the adjust__ terms, and the confounders follow them.
            n_before, n_bands = (
                np.count_nonzero(~fit.layout.is_confounder),
                len(banded.shrunk) - len(own),
            )
            shrunk = np.insert(own, n_before, banded.shrunk[n_before : n_before + n_bands])
            scorer = replace(scorer, solution=replace(banded, shrunk=shrunk))
        self._scorer = scorer.without_data()
        self._baseline = Baseline(
            scorer.layout, scorer.solution.shrunk, bands_with_events(design), jumps, bands
        )

    def _score(self, design: pd.DataFrame) -> float:
        if (bands := self._baseline.scoring_bands) is not None:
            design = bands.apply(design)
        elif AGE_CURVE in design.columns:
            raise DesignError(
                f"This design matrix has the column {AGE_CURVE!r}, but the one passed to fit did "
                "not. Build both with the same fitted transformer."
            )
        return self._scorer.gain(design)

    def _description(self) -> ModelDescription:
        return describe_standard_model(self.get_params(deep=False))
