"""`EventDependentSCCS`: the case series when the event may end observation."""

from dataclasses import replace
from typing import Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import Table
from skpharmaco.arguments import flag, one_of, significance
from skpharmaco.base.conditional import (
    ConditionalFit,
    StratifiedLikelihood,
    fit_strata,
)
from skpharmaco.base.description import ModelDescription
from skpharmaco.base.estimator import NestedFit
from skpharmaco.base.summary import summarize, with_notes
from skpharmaco.checks.contract import Check
from skpharmaco.designs.sccs.checks.assumptions import CheckedModel, series_checks
from skpharmaco.designs.sccs.dependent_end.end_model import EndModel
from skpharmaco.designs.sccs.dependent_end.model import WeightedSeries, Weights, regress
from skpharmaco.designs.sccs.description import describe_dependent_end
from skpharmaco.designs.sccs.estimator import SCCS
from skpharmaco.designs.sccs.likelihoods.mixtures.families import EARLY, FAMILIES, PREDICTORS
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.matrix.columns import check_design
from skpharmaco.matrix.regressors import ColumnsByParameter, columns_by_parameter
from skpharmaco.matrix.strata import Strata
from skpharmaco.messages import Label, Message, warn
from skpharmaco.runtime.warning_capture import captured_warnings

_GOODNESS = ["loglik", "n_parameters", "aic", "converged", "on_bound"]
_SAME_EFFECT = 0.01  # On the log scale.
_CASES_TO_COMPARE = 5_000


class EventDependentSCCS(SCCS):
    """The case series for an event, such as a stroke, that may cut observation short.

    A model of the time from the event to the end of observation is fitted first. It weights each
    day by how likely the observed end would be, had the event come on that day. The method
    needs one event a person and a ``censored`` column, and assumes that exposure does not
    change when observation ends. Age effects then include the loss of persons from the cohort with
    age. `score` is the log-likelihood of the events' days given the ends of observation, less that
    under a constant rate and no weights, so it can choose among models as well as windows.

    Parameters
    ----------
    model : {"auto", "EWA", "EWI", "EGA", "EGI", "exponential"}, default="auto"
        An Exponential time, mixed with a Weibull or Gamma distribution of the Age at the end or
        the Interval to it; or the exponential alone. "auto" takes the lowest AIC, among those
        that need no age if the persons have no ``birth_date``.
    covariates : str, list or dict, optional
        Columns that the transformer's `covariates` carried along. Each combination of their
        values has its own parameters. A dict names the columns for each of "rho", "pi", "mu",
        "nu" and "kappa"; a parameter that it leaves out is common to all cases.
    early : {"exponential", "weibull", "gamma"}, default="exponential"
        The mixtures' first component. The other two add a shape, "kappa".
    regress : bool, default=False
        Let the parameters depend on age.
    interval : {"wald", "robust", "profile"}, default="wald"
        "wald" and "profile" treat the weights as known, which is slightly conservative.
        "robust" allows for their estimation.
    max_iter : int, default=100
        The most Newton steps in the weighted fit.

    Attributes
    ----------
    model_ : str
        The model that gave the weights; None if there were no cases.
    models_ : DataFrame
        For each model that was fitted: ``loglik`` (densities per year), ``n_parameters``,
        ``aic``, ``converged``, and whether its shape ended ``on_bound``.
    parameters_ : DataFrame
        The parameters of `model_`, in years, with a row for each group of `covariates`.
    coef_, covariance_, term_names_, effect_names_, loglik_, converged_, n_iter_
        As in `SCCS`.

    See Also
    --------
    likelihood_ratio_test : Compares two nested models of the end of observation.
    EventDependentExposureSCCS : For an event that changes later exposure.

    References
    ----------
    Farrington et al. (2011), Journal of the American Statistical Association 106, 417.

    Examples
    --------
    Of 600 strokes, two in five end observation within weeks. The drug does nothing.

    >>> import numpy as np, pandas as pd, skpharmaco as sp
    >>> rng, ids = np.random.default_rng(0), np.arange(600)
    >>> stroke = rng.integers(1, 1_000, 600)
    >>> end = stroke + np.ceil(rng.exponential(np.where(ids < 240, 20, 2_000)))
    >>> persons = pd.DataFrame({"person_id": ids, "observation_start": 1, "censored": end < 1_000})
    >>> cohort = sp.make_cohort(
    ...     persons.assign(observation_end=np.minimum(end, 1_000)),
    ...     pd.DataFrame({"person_id": ids, "date": rng.integers(1, 1_000, 600), "drug": "A"}),
    ...     pd.DataFrame({"person_id": ids, "date": stroke, "event": "stroke"}),
    ... )
    >>> design = sp.SCCSTransformer(window=1_000).fit_transform(cohort)
    >>> models = sp.SCCS(), sp.EventDependentSCCS(model="EWI")
    >>> [bool(model.fit(design).summary()["lower"].iloc[0] > 1) for model in models]
    [True, False]
    """

    def __init__(
        self,
        *,
        model: str = "auto",
        covariates: ColumnsByParameter = None,
        early: str = "exponential",
        regress: bool = False,
        interval: str = "wald",
        max_iter: int = 100,
    ) -> None:
        super().__init__(interval=interval, max_iter=max_iter)
        self.model = model
        self.covariates = covariates
        self.early = early
        self.regress = regress

    def sensitivity(self, X: Table, alpha: float = 0.05) -> pd.DataFrame:
        """Refit `X` under every model, and with the mixing probability set to zero.

        The four mixtures should agree. The rows "EWA, pi = 0" and
        "EGA, pi = 0" should agree with "standard", the fit without weights,
        if age is well adjusted for. If the exponential component describes the late ends of
        observation, the other component is dropped instead.

        Returns
        -------
        DataFrame
            The columns of `summary` and each fit's ``loglik``, indexed by ``model`` and ``term``.
        """
        design, alpha = self._checked(X), significance(alpha)
        strata = Strata.of(design)
        series, models = self._fit_end_models(strata, "auto")
        for name in [name for name in models if FAMILIES[name].of_age]:
            models[f"{name}, pi = 0"] = replace(models[name], late_only=True)
        tables = {}
        for name, model in {**models, "standard": None}.items():
            estimates = fit_strata(strata, replace(series, end=model), self._options())
            estimates = replace(estimates, as_named=self.interval == "profile").with_few_events()
            table = summarize(estimates, alpha, estimates.n_effects)
            if model is not None and (problem := _optimum_problem(model)):
                note = Message("the mixture {problem}", problem=Label(problem))
                table = with_notes(table, [own or note for own in table["note"]])
            tables[name] = table.assign(loglik=estimates.loglik)
        return pd.concat(tables, names=["model"])

    def residuals(self, X: Table) -> pd.DataFrame:
        """Return each case's time to the end of observation beside the model's.

        Returns
        -------
        DataFrame
            By ``person_id``, with times in years: the ``interval`` from event to end; whether
            it was ``censored`` (ended early); its ``cumulative_hazard``, which is a unit
            exponential, cut short where not ``censored``; the ``expected`` interval if there
            were no planned end, and the ``residual`` from it; the case's parameters ``rho``,
            ``pi``, ``mu`` and ``nu``; ``start_age`` and ``event_age``; and the covariates.
        """
        strata = Strata.of(self._checked(X))
        model, cases = self._fitted_end(), self._series.cases(strata)
        endings, group = cases.endings, model.groups.codes(cases.covariates)
        expected = model.mean_gap(endings, group)
        columns = {
            "interval": endings.gap,
            "censored": endings.censored,
            "cumulative_hazard": -model.log_survival(endings, group),
            "expected": expected,
            "residual": endings.gap - expected,
        }
        names = model.family.predictors
        for name, values in zip(names, model.predictors(endings, group), strict=True):
            link, parameter = name.split("_")
            columns[parameter] = special.expit(values) if link == "logit" else np.exp(values)
        if self._series.needs_age:
            columns |= {"start_age": endings.start, "event_age": endings.event}
        columns |= {
            key: cases.covariates[key].array for key in cases.covariates if key not in columns
        }
        return pd.DataFrame(columns, index=pd.Index(strata.first_values("person_id")))

    def survival(self, X: Table, years: ArrayLike) -> pd.Series:
        """Return the fitted share of the cases who are still observed `years` after the event.

        It ignores planned ends, as the Kaplan-Meier curve of the ``interval`` does.
        """
        strata = Strata.of(self._checked(X))
        model, cases = self._fitted_end(), self._series.cases(strata)
        times = pd.Index(np.atleast_1d(years), dtype=float, name="years")
        if not (np.isfinite(times) & (times >= 0)).all():
            raise DesignError(f"years must be finite, and 0 or more; got {years!r}.")
        group = model.groups.codes(cases.covariates)
        later = (replace(cases.endings, gap=np.full(len(group), time)) for time in times)
        shares = [np.exp(model.log_survival(endings, group)).mean() for endings in later]
        return pd.Series(shares, times, name="survival")

    def log_weights(self, X: Table) -> pd.Series:
        """Return the log of each row's total weight: the offset of the weighted model."""
        design = self._checked(X)
        strata = Strata.of(design.reset_index(drop=True))
        weights = Weights(self._fitted_end(), self._series.cases(strata))
        values = pd.Series(weights.log_integral(weights.cases.rows), strata.design.index)
        return values.sort_index().set_axis(design.index).rename("log_weight")

    def _model(self) -> WeightedSeries:
        return self._series

    def _checks(self) -> list[Check]:
        template = clone(self).set_params(model=self.model_ or self.model)
        return series_checks(CheckedModel(template, self._baseline, True, self.log_weights))

    def _description(self) -> ModelDescription:
        return describe_dependent_end(self.get_params(deep=False), self.model_)

    def _nested_fits(self, larger: Self) -> tuple[NestedFit, NestedFit]:
        """Fits with the same terms differ in their models of the end, so compare those."""
        check_is_fitted(self)
        check_is_fitted(larger)
        if self.term_names_ != larger.term_names_:
            return super()._nested_fits(larger)
        if self.model_ != larger.model_:
            raise DesignError(
                f"The models for the end of observation are {self.model_} and {larger.model_}, "
                "and neither is nested in the other. Give both the same model=, or compare the "
                "aic in models_."
            )
        return self._end_fit(), larger._end_fit()

    def _end_fit(self) -> NestedFit:
        end = self._fitted_end()
        if problem := _optimum_problem(end):
            raise DesignError(f"A mixture {problem}, so the test does not hold. Try another model.")
        # The log-likelihood of a unit exponential depends on the cases alone.
        return NestedFit(end.goodness["loglik"], -self._time_to_end, end.n_parameters)

    def _fit(self, design: pd.DataFrame) -> ConditionalFit:
        choice = one_of(self.model, "model", ["auto", *FAMILIES])
        strata = Strata.of(design)
        series, models = self._fit_end_models(strata, choice)
        self.models_ = pd.DataFrame(
            [model.goodness for model in models.values()], pd.Index(models, name="model"), _GOODNESS
        )
        self.model_ = self.models_["aic"].idxmin() if models else None
        end = models.get(self.model_ or "")
        self._series = series = replace(series, end=end)
        self._time_to_end = float(series.cases(strata).endings.gap.sum()) if end else 0.0
        self.parameters_ = pd.DataFrame() if end is None else end.parameters
        if (
            end is not None
            and (problem := _optimum_problem(end))
            and not self._all_agree(strata, models)
        ):
            warn(
                DesignWarning if end.goodness["on_bound"] else ConvergenceWarning,
                Message(
                    "EventDependentSCCS: the mixture {model} has no stable optimum: it {problem}. "
                    "The usual causes are few cases, or many whose observation ends the same "
                    "number of days after the event. Compare the models with sensitivity(X), and "
                    "choose one that is stable in models_.",
                    model=Label(self.model_),
                    problem=Label(problem),
                ),
            )
        fit = super()._fit(design)
        if end is None or fit.profile is None:
            return fit
        likelihood = cast(StratifiedLikelihood, fit.profile.objective)
        scores = likelihood.scores(fit.solution.point, fit.effect_projection)
        correction = regress(scores, series.end_scores(end, strata))
        return replace(fit, model=replace(series, correction=correction))

    def _all_agree(self, strata: Strata, models: dict[str, EndModel]) -> bool:
        """Return whether the chosen model gives the effects of every stable one.

        If events do not bring the end nearer, a mixture fits noise, and its shape is harmless.
        """
        stable = [model for model in models.values() if not _optimum_problem(model)]
        if not stable:
            return False
        # The fits share their cases, so a part of a large study shows that they agree.
        step = (len(strata.bounds) - 1) // _CASES_TO_COMPARE
        if step > 1 and self._have_same_effects(strata.take(np.s_[::step]), stable):
            return True
        return self._have_same_effects(strata, stable)

    def _have_same_effects(self, strata: Strata, stable: list[EndModel]) -> bool:
        effects, options = [], replace(self._options(), interval="wald")
        with captured_warnings():
            for model in (self._series.end, *stable):
                fit = fit_strata(strata, replace(self._series, end=model), options)
                effects.append(summarize(fit, 0.05, fit.n_effects)["coef"].to_numpy())
        return np.allclose(effects[1:], effects[0], rtol=0, atol=_SAME_EFFECT)

    def _gathers(self) -> bool:
        return True

    def _fit_end_models(
        self, strata: Strata, choice: str
    ) -> tuple[WeightedSeries, dict[str, EndModel]]:
        """Return the series without its weights, and the models that could give them."""
        on_age = flag(self.regress, "regress")
        early = one_of(self.early, "early", EARLY)
        columns, covariates = covariates_by_parameter(self.covariates)
        has_age = "age_days" in strata.design.columns and strata.design["age_days"].notna().any()
        names = [name for name, family in FAMILIES.items() if has_age or not family.of_age]
        names = names if choice == "auto" else [choice]
        series = WeightedSeries(None, covariates, on_age or any(FAMILIES[n].of_age for n in names))
        if not strata.outcome.any():
            return series, {}
        cases = series.cases(strata)
        if cases.n_ending_at_event == len(cases.end):
            raise DesignError(
                "Every event is on the last day of observation, as when the event is death, so "
                "the end of observation leaves nothing to estimate. Set observation_end to the "
                "planned end, and use EventDependentExposureSCCS."
            )
        return series, {name: EndModel.fit(name, cases, columns, on_age, early) for name in names}

    def _fitted_end(self) -> EndModel:
        if self._series.end is None:
            raise DesignError(
                "There were no cases in fit, so no model for the end of observation was fitted."
            )
        return self._series.end

    def _checked(self, X: Table) -> pd.DataFrame:
        check_is_fitted(self)
        return check_design(X, self._schema)


def covariates_by_parameter(spec: ColumnsByParameter) -> tuple[dict[str, list[str]], list[str]]:
    """Return each parameter's columns, and all of them."""
    columns = columns_by_parameter(spec, [name.split("_")[1] for name in PREDICTORS], {})
    return columns, list(dict.fromkeys(key for own in columns.values() for key in own))


def _optimum_problem(model: EndModel) -> str:
    """Say what is wrong with a model's optimum, if anything."""
    if model.goodness["on_bound"]:
        return "ends with its shape on the bound"
    return "" if model.goodness["converged"] else "did not converge"
