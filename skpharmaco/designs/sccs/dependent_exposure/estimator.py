"""`EventDependentExposureSCCS`: the case series when the event changes later exposure."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.arguments import one_of, whole_number
from skpharmaco.array_types import Floats, Mask
from skpharmaco.base.concave import gain_over_zero
from skpharmaco.base.description import ModelDescription
from skpharmaco.base.estimator import EffectEstimator, sum_by_person
from skpharmaco.base.summary import Estimates, collinearity_reasons
from skpharmaco.checks.contract import Check
from skpharmaco.designs.sccs.baseline import Baseline, bands_with_events
from skpharmaco.designs.sccs.checks.assumptions import CheckedModel, series_checks
from skpharmaco.designs.sccs.dependent_exposure.dose_series import DoseSeries, check_assumptions
from skpharmaco.designs.sccs.description import describe_dependent_exposure
from skpharmaco.designs.sccs.estimator import SCCS, events_and_days
from skpharmaco.designs.sccs.schema import sccs_schema
from skpharmaco.inference.intervals.sandwich import robust_covariance
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.likelihoods.terms import encode_terms
from skpharmaco.inference.solvers.concave import Solution, fit_concave
from skpharmaco.inference.solvers.newton import Evaluation, maximize, on_unit_diagonal
from skpharmaco.matrix.layout import TermLayout, term_totals

_LARGEST_LOG_WEIGHT = 100.0


class EventDependentExposureSCCS(EffectEstimator):
    """The case series for an event that prevents or changes later doses, death included.

    Each case gives one series from the start of observation, and one from each dose up to the
    event, as if no dose had followed. An event in a later dose's window is weighted by the inverse
    of that window's relative incidence.

    The method needs one event a person, windows that end before the next dose is due, and
    observation that runs to its planned end, past a death if need be. It also needs the
    cases who were never exposed. For an effect per dose,
    give the transformer `by`. `score` is the log-likelihood of the events' days in all of the
    series, unweighted, less that under a constant rate.

    Parameters
    ----------
    interval : {"robust"}, default="robust"
        The sandwich over persons. There is no likelihood, so no other interval is valid.
    max_iter : int, default=100
        The most Newton steps.

    Attributes
    ----------
    coef_, covariance_, term_names_, effect_names_, converged_, n_iter_
        As in `SCCS`.
    loglik_ : float
        The weighted pseudo-log-likelihood. It is not valid for likelihood-ratio tests.

    See Also
    --------
    SCCSTransformer : Makes the design matrix.
    EventDependentSCCS : For an event that may end observation.

    References
    ----------
    Farrington, Whitaker and Hocine (2009), Biostatistics 10, 3, doi:10.1093/biostatistics/kxn013.

    Examples
    --------
    Five persons have a dose on day 41, and die. Only the 60 days from the dose count, so the
    ratio is (2 / 10) / (3 / 50).

    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> doses = pd.DataFrame({"person_id": range(5), "date": 41, "drug": "A"})
    >>> deaths = doses[["person_id"]].assign(date=[41, 45, 60, 70, 80], event="death")
    >>> cohort = sp.make_cohort(prescriptions=doses, events=deaths, study_period=(1, 100))
    >>> design = sp.SCCSTransformer(window=10).fit_transform(cohort)
    >>> sp.EventDependentExposureSCCS().fit(design).summary()["estimate"].round(2).tolist()
    [3.33]
    """

    _schema = sccs_schema

    def __init__(self, *, interval: str = "robust", max_iter: int = 100) -> None:
        self.interval = interval
        self.max_iter = max_iter

    def _checks(self) -> list[Check]:
        standard = SCCS(max_iter=self.max_iter)
        return series_checks(CheckedModel(clone(self), self._baseline, True, standard=standard))

    def _fit(self, design: pd.DataFrame) -> Estimates:
        one_of(self.interval, "interval", ["robust"])
        max_iter = whole_number(self.max_iter, "max_iter")
        series = DoseSeries.of(design)
        check_assumptions(series, design)
        strata = series.strata
        layout = TermLayout.learn(strata.design, strata.bounds, strata.outcome)
        equations = _Equations(series, layout)

        unweighted = fit_concave(equations.unweighted, layout.n_effects, max_iter=max_iter)
        free = unweighted.profile.free
        root = maximize(
            _Misfit(equations, free),
            unweighted.point,
            free=free,
            scale=unweighted.profile.scale,
            max_iter=max_iter,
            tol=1e-16,
        )
        # With its weights held, the root is a maximum, which tells what is infinite or unknown.
        fit = fit_concave(equations.weighted(root.point), layout.n_effects, max_iter=max_iter)
        inverse = np.zeros((len(free),) * 2)
        derivative = equations(fit.point)[1][np.ix_(free, free)]
        inverse[np.ix_(free, free)] = _solve(derivative, np.eye(len(derivative))).T
        self._solution = Solution(fit.point, fit.shrunk, inverse)
        self._baseline = Baseline(layout, fit.shrunk, bands_with_events(design))
        influence = self._by_person(series, equations, inverse)[0]
        return Estimates(
            names=layout.names,
            n_effects=layout.n_effects,
            coef=fit.coef,
            covariance=robust_covariance(influence, fit.inverse_information),
            loglik=fit.loglik,
            converged=root.converged and fit.converged,
            n_iter=unweighted.n_iter + root.n_iter,
            counts=term_totals(
                layout.arrays(strata.design),
                events_and_days(strata),
                layout.names[: layout.n_effects],
            ),
            reasons=collinearity_reasons(fit.collinear, layout.names, "varies in no series"),
            profile=fit.profile,
            has_cases=series.n_cases > 0,
        )

    def _score(self, design: pd.DataFrame) -> float:
        # Weights would depend on the window, and so change the events that are being scored.
        likelihood = _Equations(DoseSeries.of(design), self._baseline.layout).unweighted
        return gain_over_zero(likelihood, self._solution.shrunk)

    def _influence(self, design: pd.DataFrame) -> tuple[Floats, pd.Index]:
        series = DoseSeries.of(design)
        effects = self._solution.inverse[:, : self._baseline.layout.n_effects]
        return self._by_person(series, _Equations(series, self._baseline.layout), effects)

    def _by_person(
        self, series: DoseSeries, equations: "_Equations", projection: Floats
    ) -> tuple[Floats, pd.Index]:
        scores = equations.weighted(self._solution.point).scores(self._solution.point, projection)
        return sum_by_person(scores, series.strata.first_values("person_id"))

    def _description(self) -> ModelDescription:
        return describe_dependent_exposure(self.get_params(deep=False))


class _Equations:
    """U = sum over series of w (x at the event - its mean), with w = exp(-later exposure @ b)."""

    def __init__(self, series: DoseSeries, layout: TermLayout) -> None:
        strata = series.strata
        terms = encode_terms(layout.arrays(strata.design), strata.bounds, strata.outcome)
        self.unweighted = ConditionalPoisson(terms, strata.bounds, strata.outcome, strata.offset)
        self._later = series.later

    def weighted(self, coef: Floats) -> ConditionalPoisson:
        """Return the likelihood whose gradient is U, with the weights held at `coef`."""
        log_weight = -self._later @ coef[: self._later.shape[1]]
        return self.unweighted.weighted(np.exp(np.minimum(log_weight, _LARGEST_LOG_WEIGHT)))

    def __call__(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return U and minus its derivative, which the weights make asymmetric."""
        likelihood = self.weighted(coef)
        value = likelihood(coef)
        derivative = value.information.copy()
        by_series = likelihood.scores(coef, np.eye(len(coef)))
        derivative[:, : self._later.shape[1]] += by_series.T @ self._later
        return value.gradient, derivative


@dataclass(frozen=True)
class _RootStep(Evaluation):
    """`information` is minus the derivative of the `equations`."""

    equations: Floats

    def newton_step(self, moving: Mask) -> Floats:
        return _solve(self.information[np.ix_(moving, moving)], self.equations[moving])


class _Misfit:
    """Minus half the sum of the squared, standardised equations: highest at their root."""

    def __init__(self, equations: _Equations, free: Mask) -> None:
        self._equations = equations
        variance = np.diag(equations.unweighted(np.zeros(len(free))).information)
        self._precision = free / np.where(free, variance, 1.0)

    def __call__(self, coef: Floats) -> Evaluation:
        u, derivative = self._equations(coef)
        pull = self._precision * u
        return _RootStep(-float(pull @ u) / 2, derivative.T @ pull, derivative, u)


def _solve(matrix: Floats, right: Floats) -> Floats:
    """Solve an asymmetric system, in which a term on a plateau has next to no slope."""
    unit, root = on_unit_diagonal(matrix)
    return (np.linalg.solve(unit, (right.T / root).T).T / root).T
