"""`NewUserCohort`: the hazard ratio and the risks, adjusted by a propensity score."""

from typing import Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import Table
from skpharmaco.arguments import one_of, significance, warn_of_no_effect
from skpharmaco.array_types import Floats
from skpharmaco.base.concave import gain_over_zero
from skpharmaco.base.description import ModelDescription
from skpharmaco.base.estimator import INTERVALS, EffectEstimator
from skpharmaco.base.summary import Estimates, Influence
from skpharmaco.checks.contract import PRECISION_CHECK, Check
from skpharmaco.designs.new_user.checks.assumptions import cohort_checks
from skpharmaco.designs.new_user.checks.fit import (
    Shift,
    warn_of_adjustment,
    warn_of_shift,
    why_not_estimable,
)
from skpharmaco.designs.new_user.comparison import RISK_COLUMNS, RISK_ROWS, Comparison
from skpharmaco.designs.new_user.covariates import Terms
from skpharmaco.designs.new_user.description import describe_cohort_model
from skpharmaco.designs.new_user.propensity import Score, Starters, read_cv
from skpharmaco.designs.new_user.schema import arm_column, follow_up, new_user_schema
from skpharmaco.designs.new_user.weights import WEIGHTED, Method
from skpharmaco.exceptions import DesignError, IdentifiabilityWarning
from skpharmaco.inference.intervals.sandwich import robust_covariance
from skpharmaco.inference.randomness import RandomState, as_generator
from skpharmaco.matrix.columns import term_label
from skpharmaco.matrix.exposure_model import concordance, with_default_model
from skpharmaco.messages import Label, Message, warn
from skpharmaco.tables.durations import Duration, duration_days

_CALIPER, _N_STRATA = 0.2, 10


class NewUserCohort(EffectEstimator):
    """Compare the starters of two drugs, who are made alike by a propensity score.

    The effect is the hazard ratio of a Cox model whose one term is the drug. It is causal if the
    covariates hold everything that affects both the choice of drug and the event, and if those
    whose follow-up ends early are at the same risk as those who stay.

    Parameters
    ----------
    method : {"overlap", "ate", "att", "match", "stratify", "crude"}, default="overlap"
        The first three weight both arms to resemble one population: those who could have had
        either drug, all starters, or the starters of the drug. The weights are not stabilised.
        "match" makes pairs, the closest first. "stratify" compares within strata of the score.
    exposure_model : classifier, optional
        Any scikit-learn classifier, pipeline or search. Numbers reach it standardised, and
        categories as dummies. By default it is plain logistic regression if the smaller arm has
        ten persons per term, up to 1,000 terms, and otherwise a cross-validated lasso,
        recalibrated.
    cv : "auto", int or None, default="auto"
        The folds of cross-fitting, in which a person's score comes from a fit on the other folds.
        None fits once on everybody. "auto" is None for linear models, and otherwise 5.
    trim : float, "equipoise" or "sturmer", optional
        Keep the scores from `trim` to ``1 - trim``; the preference scores from 0.3 to 0.7; or the
        scores from the drug's 5th percentile to the comparator's 95th.
    caliper : float or None, default=0.2
        The widest gap within a matched pair, in standard deviations of the score's logit.
    n_strata : int, default=10
        The strata of "stratify", which are of equal size.
    ties : {"efron", "breslow"}, default="efron"
    interval : {"auto", "robust", "wald", "profile"}, default="auto"
        "robust" is the sandwich with the weights held fixed, by pair after matching. For weights
        from a plain logistic score, "auto" also allows for the estimation of that score; for
        "stratify" and "crude" it is "wald"; otherwise it is "robust". "wald" and "profile" cannot
        be used with weights.
    random_state : int, Generator or RandomState, optional
        Seeds the folds, the ties in matching, and an `exposure_model` that has no seed. None is
        the seed 0, so the same data give the same result.

    Attributes
    ----------
    exposure_models_ : list of classifiers
        The fitted copies of `exposure_model`, one for each fold. It is empty by default.
    c_statistic_ : float
        The chance that a starter of the drug has a higher score than one of the comparator.
    effective_sizes_ : Series
        Kish's effective number of persons, for "drug" and "comparator".

    See Also
    --------
    NewUserTransformer : Makes the design matrix from records.
    skpharmaco.plotting.plot_scores, skpharmaco.plotting.plot_balance
    skpharmaco.plotting.plot_risks

    Notes
    -----
    A fitted estimator holds its persons' rows, from which it works out `risks` and `balance`.
    Treat a pickle of it as patient data.

    References
    ----------
    Li, Morgan and Zaslavsky (2018), Journal of the American Statistical Association 113, 390.

    Examples
    --------
    A ready table will do. Here the old get the drug and have the event, whatever they take.

    >>> import numpy as np, pandas as pd
    >>> import skpharmaco as sp
    >>> rng = np.random.default_rng(0)
    >>> age = rng.normal(70, 10, 20_000)
    >>> days = np.ceil(rng.exponential(3_000 * np.exp((70 - age) / 20)))
    >>> table = pd.DataFrame({
    ...     "person_id": range(20_000),
    ...     "exposure__new drug": rng.logistic(age - 70, 10) > 0,
    ...     "days": np.minimum(days, 365),
    ...     "outcome": days <= 365,
    ...     "adjust__age": age,
    ... })
    >>> for method in ("crude", "overlap"):
    ...     print(sp.NewUserCohort(method).fit(table).summary()["estimate"].round(1).item())
    1.5
    1.0
    """

    _schema = new_user_schema

    def __init__(
        self,
        method: str = "overlap",
        *,
        exposure_model: BaseEstimator | None = None,
        cv: int | str | None = "auto",
        trim: float | str | None = None,
        caliper: float | None = _CALIPER,
        n_strata: int = _N_STRATA,
        ties: str = "efron",
        interval: str = "auto",
        random_state: RandomState = None,
    ) -> None:
        self.method = method
        self.exposure_model = exposure_model
        self.cv = cv
        self.trim = trim
        self.caliper = caliper
        self.n_strata = n_strata
        self.ties = ties
        self.interval = interval
        self.random_state = random_state

    def set_params(self, **params: object) -> Self:
        """Set arguments. Without a model, ``exposure_model__C`` sets a `LogisticRegression`."""
        return super().set_params(**with_default_model(params, self.exposure_model))

    def risks(self, days: Duration, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the adjusted risks of the event within `days` of follow-up.

        Death is a competing risk. Any other end of follow-up censors.

        Parameters
        ----------
        days : duration
            Counted from the first day at risk. Events on the last day count.
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The rows "drug", "comparator", "difference" and "ratio", with ``estimate``, ``se``,
            ``lower`` and ``upper``. The ratio's ``se`` is that of its log. An arm without events
            has no ``se``, and a one-sided interval.
        """
        check_is_fitted(self)
        horizon = duration_days(days, "days", minimum=0)
        horizon = round(horizon) if isinstance(days, str) else horizon
        table = self._comparison.risks(np.array([horizon]), significance(alpha))[0]
        if np.isnan(table[:2, 0]).any():
            message = Message(
                "NewUserCohort: in at least one arm nobody is followed for {days:g} days, so its "
                "risk is unknown. Ask for fewer days.",
                days=Label(horizon),
            )
            warn(IdentifiabilityWarning, message)
        return pd.DataFrame(table, pd.Index(RISK_ROWS, name="term"), RISK_COLUMNS)

    def balance(self) -> pd.DataFrame:
        """Return each covariate's standardised difference, ``before`` and ``after`` adjustment.

        It is the drug's mean less the comparator's, over the root of their mean variance before
        adjustment. A category has a row for each level but its first.
        """
        check_is_fitted(self)
        found = self._comparison.balance
        index = pd.Index(found.labels, name="covariate")
        return pd.DataFrame({"before": found.before, "after": found.after}, index)

    def propensity(self, X: Table) -> pd.DataFrame:
        """Return each person's ``score`` and ``weight``, by ``person_id``, for a design matrix.

        For the one in `fit`, the scores are those that were used, cross-fitted if they were. A
        person who is trimmed or not matched has the weight 0.
        """
        check_is_fitted(self)
        design = self._read(X)
        own = self._applied_to(design)
        columns = {"score": special.expit(own.logit), "weight": own.adjustment.weight}
        return pd.DataFrame(columns, pd.Index(design["person_id"]))

    def _fit(self, design: pd.DataFrame) -> Estimates:
        n_folds, self._interval = self._read_arguments()
        persons, (terms, matrix) = follow_up(design), Terms.learn(design)
        starters = Starters(design["person_id"], persons.treated, terms, matrix)
        if self._method.name == "crude" and not self.trim:
            self._score_fit = Score.constant(starters)
        else:
            self._score_fit = Score.fit(starters, self.exposure_model, n_folds, self._seed)
        logit, inverse = self._score_fit.logit, self._score_fit.inverse
        self._comparison = own = Comparison(
            persons,
            starters,
            logit,
            self._method.adjust(starters, logit, self._seed),
            efron=self.ties == "efron",
            score_inverse=inverse if self.interval == "auto" else None,
        )
        self.exposure_models_ = self._score_fit.models
        self.effective_sizes_ = pd.Series(own.effective_sizes, RISK_ROWS[:2])
        self.c_statistic_ = np.nan
        if 0 < persons.treated.sum() < len(design):
            self.c_statistic_ = concordance(np.sort(logit), np.sort(logit[persons.treated]))
        warn_of_adjustment(own, design, self.get_params(deep=False))
        self._shift = None
        if self.exposure_models_ and self.method != "crude":
            self._shift = Shift.of(own, design, self._seed)
            warn_of_shift(self._shift)
        return self._estimate(own, term_label(arm_column(design)))

    def _read_arguments(self) -> tuple[int, str]:
        """Return the folds of cross-fitting, and the kind of interval."""
        self._method = Method.read(self.method, self.trim, self.caliper, self.n_strata)
        method, n_folds = self._method.name, read_cv(self.cv, self.exposure_model)
        one_of(self.ties, "ties", ("efron", "breslow"))
        interval = one_of(self.interval, "interval", ("auto", *INTERVALS))
        if method in WEIGHTED and interval in ("wald", "profile"):
            raise DesignError(
                f"interval={interval!r} would take the weights of method={method!r} for numbers "
                "of persons, and be wrong. Use 'auto' or 'robust'."
            )
        if interval == "auto":
            interval = "wald" if method in ("stratify", "crude") else "robust"
        seeds = as_generator(0 if self.random_state is None else self.random_state)
        self._seed = int(seeds.integers(2**31 - 1))
        if method != "match" and self.caliper != _CALIPER:
            warn_of_no_effect(["caliper"], "method='match'")
        if method != "stratify" and self.n_strata != _N_STRATA:
            warn_of_no_effect(["n_strata"], "method='stratify'")
        if method == "crude" and not self.trim:
            given = ["exposure_model"] * (self.exposure_model is not None)
            warn_of_no_effect(given + ["cv"] * (self.cv != "auto"), "a method other than 'crude'")
        return n_folds, interval

    def _estimate(self, own: Comparison, name: str) -> Estimates:
        (fit, influence), persons = own.hazard_ratio(), own.persons
        self._solution, covariance = fit.solution, fit.inverse_information
        if self._interval == "robust":
            covariance = robust_covariance(influence[:, None], covariance)
        counts = {
            f"n_{prefix}{what}": np.array([round(values @ arm.astype(float))])
            for prefix, arm in zip(("", "comparator_"), own.arms, strict=True)
            for what, values in (
                ("persons", arm),
                ("events", persons.event),
                ("days", persons.days),
            )
        }
        return Estimates(
            names=[name],
            n_effects=1,
            coef=fit.coef,
            covariance=covariance,
            loglik=fit.loglik,
            converged=fit.converged,
            n_iter=fit.n_iter,
            counts=counts,
            reasons={name: why_not_estimable(own)} if np.isnan(fit.coef[0]) else {},
            profile=fit.profile,
            profile_all=self._interval == "profile",
            has_cases=bool(persons.event.any()),
            model_variance=fit.inverse_information[0],
            influence=lambda: (influence[:, None], pd.Index(own.starters.ids)),
        )

    def _applied_to(self, design: pd.DataFrame) -> Comparison:
        """Adjust other persons by the fitted score. Those of `fit` keep their own scores."""
        fitted, persons = self._comparison, follow_up(design)
        terms = fitted.starters.terms
        starters = Starters(design["person_id"], persons.treated, terms, terms.matrix(design))
        logit: Floats = np.zeros(0)
        if len(design):
            logit, rows = self._score_fit.predict(starters), starters.rows_in(fitted.starters)
            logit = logit if rows is None else fitted.logit[rows]
        adjustment = self._method.adjust(starters, logit, self._seed)
        return Comparison(persons, starters, logit, adjustment, fitted.efron, fitted.score_inverse)

    def _score(self, design: pd.DataFrame) -> float:
        return gain_over_zero(self._applied_to(design).likelihood(), self._solution.shrunk)

    def _influence(self, design: pd.DataFrame) -> Influence:
        own, point = self._applied_to(design), self._solution.point
        fixed = own.likelihood().scores(point) * self._solution.inverse[0, 0]
        return own.influence(fixed)[:, None], pd.Index(design["person_id"])

    def _checks(self) -> list[Check]:
        return [*cohort_checks(self._comparison, self._shift), PRECISION_CHECK]

    def _description(self) -> ModelDescription:
        used = self.get_params(deep=False) | {"interval": self._interval}
        return describe_cohort_model(used, self._score_fit, self._comparison)
