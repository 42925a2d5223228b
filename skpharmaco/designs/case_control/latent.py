"""`LatentExposureCaseControl`: the joint likelihood of case status and the last dispensing."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import Table
from skpharmaco.arguments import flag, one_of
from skpharmaco.array_types import Floats, Mask
from skpharmaco.base.description import ModelDescription
from skpharmaco.base.estimator import INTERVALS, sum_by_person
from skpharmaco.base.summary import Estimates, with_notes
from skpharmaco.checks.contract import Check, Study
from skpharmaco.designs.case_control.description import describe_latent_model
from skpharmaco.designs.case_control.estimator import is_matched
from skpharmaco.designs.case_control.ordinary import outcomes
from skpharmaco.designs.case_control.schema import latent_exposure_schema
from skpharmaco.designs.waiting_time.base import (
    PARAMETERS,
    SYMBOLS,
    WaitingTimeModel,
    times_and_windows,
)
from skpharmaco.designs.waiting_time.checks.assumptions import waiting_time_checks
from skpharmaco.designs.waiting_time.likelihood import Predictors, WaitingTimes
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.inference.solvers import autodiff
from skpharmaco.inference.solvers.autodiff import Differentiable
from skpharmaco.inference.solvers.predictors import PredictorLikelihood, Rows, predictors
from skpharmaco.matrix.columns import (
    ADJUST,
    CONFOUNDER,
    check_design,
    effect_columns,
    term_columns,
    term_label,
)
from skpharmaco.matrix.layout import term_totals
from skpharmaco.matrix.regressors import ColumnsByParameter, Regressors, columns_by_parameter
from skpharmaco.messages import Message, joined, warn


class LatentExposureCaseControl(WaitingTimeModel):
    """The odds ratio of being treated on the index date, when only dispensing dates are known.

    A share p_v has a dispensing in the window; the others are unexposed. Of those who have, a
    share p_x continue, and are exposed. The rest stop at a constant rate, and are exposed for
    as long as their last dispensing lasts. The method assumes that, given exposure, the time
    since the last dispensing is unrelated to being a case, so that new users are at no special
    risk. It cannot condition on matched sets. `score` is the log-likelihood less that of
    uniform waiting times, and of constant shares of users and cases.

    Parameters
    ----------
    distribution : {"lognormal", "weibull", "gamma", "exponential"}, default="lognormal"
        The family of the gaps between dispensings; see `WaitingTimeDistribution`.
    covariates : dict or list, optional
        The columns that act on "outcome", "use" (or "p_v"), "prevalence" ("p_x"), "location"
        ("mu") and "shape" ("sigma"). The outcome takes every ``adjust__*`` term unless it is
        named. A list acts on prevalence, location and shape.
    normalize : bool, default=True
        Whether the continuing users' density integrates to 1 over the window. With False it is
        the published form, which is biased when some gaps outlast the window.
    conditional : False, optional
        The fit cannot condition on matched sets, and warns if there are any. Pass False once
        the matching variables are among the covariates.
    interval : {"wald", "robust", "profile"}, default="wald"
        "robust" is a sandwich over persons.
    max_iter : int, default=100
        The most Newton steps from each starting point.

    Attributes
    ----------
    coef_, covariance_ : ndarray
        The log odds ratios, then the intercept and slopes of outcome, use, prevalence, location
        and shape. A coefficient is infinite under separation, and NaN if it is not estimable.
    term_names_, effect_names_ : list of str
        The labels of all terms, and of the effects among them.
    prevalence_ : float
        p_x, averaged over the persons with a dispensing.
    aic_, loglik_ : float
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    CaseControlTransformer : Makes the design matrix, with ``exposure="latent"``.
    CaseControl : For exposure that a rule decides.
    WaitingTimeDistribution : The model of the time since the last dispensing, on its own.

    References
    ----------
    Støvring, Pottegård and Hallas (2020), preprint, doi:10.21203/rs.3.rs-70902/v1. A version was
    published in 2021 in BMC Medical Research Methodology, doi:10.1186/s12874-021-01312-y.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> cohort = sp.datasets.make_registry(5_000, event_rate=0.05).cohort()
    >>> sample = sp.sample_controls(cohort, event="stroke", random_state=0)
    >>> study = make_pipeline(
    ...     sp.CaseControlTransformer("N05AH03", exposure="latent"),
    ...     sp.LatentExposureCaseControl(conditional=False),
    ... )
    >>> study.fit(sample)[-1].summary().index.tolist()
    ['N05AH03']
    """

    _schema = latent_exposure_schema

    def __init__(
        self,
        distribution: str = "lognormal",
        *,
        covariates: ColumnsByParameter = None,
        normalize: bool = True,
        conditional: bool | None = None,
        interval: str = "wald",
        max_iter: int = 100,
    ) -> None:
        self.distribution = distribution
        self.covariates = covariates
        self.normalize = normalize
        self.conditional = conditional
        self.interval = interval
        self.max_iter = max_iter

    def _read(self, X: Any) -> Any:
        if isinstance(X, pd.DataFrame) and "outcome" in X and "waiting_time" not in X:
            raise DesignError(
                "The design matrix has no column 'waiting_time'. Make it with "
                "CaseControlTransformer(exposure='latent')."
            )
        return super()._read(X)

    def summary(self, alpha: float = 0.05, nuisance: bool = False) -> pd.DataFrame:
        """Return the usual summary. With `nuisance`, a note marks intervals that are too narrow."""
        table = super().summary(alpha, nuisance)
        if not self._is_abrupt:
            return table
        notes = table["note"].to_numpy(copy=True)
        caveat = Message("few waiting times are near the usual gap: the interval is too narrow")
        for block in (self._blocks["location"], self._blocks["shape"]):
            notes[block] = [joined([note, caveat], "; ") for note in notes[block]]
        return with_notes(table, notes)

    def predict_probability(self, X: Table) -> Floats:
        """Return each row's posterior probability of exposure on the index date.

        It is conditional on the waiting time and case status, and is 0 without a dispensing.
        """
        check_is_fitted(self)
        design = check_design(X, self._schema)
        users = self._likelihood(design).parts[0]
        at = predictors(self._blocks, users.matrices, self._solution.point)
        exposed, unexposed = _by_exposure(self._model, at, *users.data)
        posterior = np.zeros(len(design))
        posterior[_is_user(design)] = exposed.value / (exposed.value + unexposed.value)
        return posterior

    def _fit(self, design: pd.DataFrame) -> Estimates:
        interval = one_of(self.interval, "interval", INTERVALS)
        if self.conditional is not None and flag(self.conditional, "conditional"):
            raise DesignError(
                "LatentExposureCaseControl has no conditional form. Put the matching variables "
                "among the covariates, and pass conditional=False."
            )
        if self.conditional is None and is_matched(design) and len(design):
            warn(
                DesignWarning,
                Message(
                    "LatentExposureCaseControl cannot condition on matched sets, so the matching "
                    "variables belong among the covariates; without them the estimate is biased. "
                    "Once they are, pass conditional=False."
                ),
            )
        columns, users = self._columns(design), self._users(design)
        self._effect_columns = effect_columns(design)
        regressors = {name: Regressors.learn(design, columns[name]) for name in ("outcome", "use")}
        regressors |= self._learn_waiting_times(users, columns)
        self._lay_out([term_label(key) for key in self._effect_columns], regressors)

        outcome, is_user = outcomes(design), _is_user(design)
        likelihood = self._likelihood(design)
        self._reference = {"outcome": _log_odds(outcome), "use": _log_odds(is_user)}
        informative = len(users) and 0 < outcome.sum() < len(outcome)
        guesses = self._model.starts(*times_and_windows(users)) if informative else []
        starts = [self._intercepts_only(guess | self._reference) for guess in guesses]
        fit = self._maximize(likelihood.pooled(), starts, users)

        terms = list(likelihood.parts[0].matrices["effect"].T)
        counted = {"n_cases": outcome[is_user], "n_controls": 1 - outcome[is_user]}
        counts = {
            name: np.r_[totals, np.zeros(len(fit.coef) - len(totals), dtype=np.int64)]
            for name, totals in term_totals(terms, counted, self._effects).items()
        }
        null_loglik = self._reference_loglik(design)
        return self._report(
            fit,
            design,
            interval,
            counts=counts,
            has_cases=bool(outcome.any()),
            null_loglik=null_loglik,
        )

    def _checks(self) -> list[Check]:
        def controls(study: Study) -> list[tuple[str, Self, pd.DataFrame]]:
            return [("", self, self._users(study.design[study.design["outcome"] == 0]))]

        return [*waiting_time_checks(controls, is_latent=True), *super()._checks()]

    def _columns(self, design: pd.DataFrame) -> dict[str, list[str]]:
        is_dict = isinstance(self.covariates, Mapping)
        parameters = ("outcome", "use", *PARAMETERS) if is_dict else PARAMETERS
        named = columns_by_parameter(self.covariates, parameters, {"p_v": "use", **SYMBOLS})
        adjusted = [
            *map(term_label, term_columns(design, ADJUST)),
            *term_columns(design, CONFOUNDER),
        ]
        return {"outcome": adjusted, "use": []} | named

    def _score(self, design: pd.DataFrame) -> float:
        if not self._has_data:
            return 0.0
        loglik = self._likelihood(design).finite_loglik(self._solution.shrunk)
        return loglik - self._reference_loglik(design)

    def _reference_loglik(self, design: pd.DataFrame) -> float:
        """That of uniform waiting times, and of constant shares of users and cases."""
        reference = -np.log(times_and_windows(self._users(design))[1]).sum()
        for name, seen in (("outcome", outcomes(design)), ("use", _is_user(design))):
            reference += special.log_expit(_sign(seen) * self._reference[name]).sum()
        return float(reference)

    def _influences(self, design: pd.DataFrame, projection: Floats) -> tuple[Floats, pd.Index]:
        of_users, of_others, scores = self._likelihood(design).scores(
            self._solution.point, projection
        )
        scores[_is_user(design)] += of_users
        scores[~_is_user(design)] += of_others
        return sum_by_person(scores, design["person_id"])

    def _users(self, design: pd.DataFrame) -> pd.DataFrame:
        return design[_is_user(design)]

    def _likelihood(self, design: pd.DataFrame) -> PredictorLikelihood:
        """Three factors: the users' times and status, the others' status, and who is a user."""
        if effect_columns(design) != self._effect_columns:
            raise DesignError(
                "This design matrix has different effects from the one passed to fit. Build both "
                "with the same fitted transformer."
            )
        is_user, users, sign = _is_user(design), self._users(design), _sign(outcomes(design))
        outcome, use = self._matrices(design, ("outcome", "use")).values()
        matrices = self._matrices(users) | {
            "effect": users[self._effect_columns].to_numpy(dtype=float),
            "outcome": outcome[is_user],
        }
        data = (*times_and_windows(users), sign[is_user])
        parts = [
            Rows(partial(_user_loglik, self._model), matrices, data),
            Rows(_logistic_loglik, {"outcome": outcome[~is_user]}, (sign[~is_user],)),
            Rows(_logistic_loglik, {"use": use}, (_sign(is_user),)),
        ]
        return PredictorLikelihood(self._blocks, parts)

    def _description(self) -> ModelDescription:
        return describe_latent_model(self.get_params(deep=False))


def _by_exposure(
    model: WaitingTimes, at: Predictors, time: Floats, window: Floats, sign: Floats
) -> tuple[Differentiable, Differentiable]:
    """The density of a user's waiting time and status, jointly with Z = 1 and with Z = 0."""
    exposed, unexposed = model.by_exposure(at, time, window)
    return (
        exposed * autodiff.expit(sign * (at["outcome"] + at["effect"])),
        unexposed * autodiff.expit(sign * at["outcome"]),
    )


def _user_loglik(model: WaitingTimes, at: Predictors, *data: Floats) -> Differentiable:
    exposed, unexposed = _by_exposure(model, at, *data)
    return autodiff.log(exposed + unexposed)


def _logistic_loglik(at: Predictors, sign: Floats) -> Differentiable:
    (log_odds,) = at.values()
    return autodiff.log_expit(sign * log_odds)


def _is_user(design: pd.DataFrame) -> Mask:
    return design["waiting_time"].notna().to_numpy()


def _sign(flags: Floats | Mask) -> Floats:
    return 2.0 * flags - 1


def _log_odds(flags: Floats | Mask) -> float:
    """Half an observation on each side keeps it finite."""
    return float(special.logit((flags.sum() + 0.5) / (len(flags) + 1)))
