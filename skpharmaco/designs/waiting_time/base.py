"""What the estimators that contain a waiting time distribution share."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import Table
from skpharmaco.arguments import flag, fraction, one_of, whole_number
from skpharmaco.array_types import Floats
from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.base.summary import Estimates, collinearity_reasons
from skpharmaco.designs.waiting_time.checks.goodness_of_fit import (
    FEWEST_INFORMATIVE_TIMES,
    daily_density,
    distances,
    n_informative_times,
    window_problem,
)
from skpharmaco.designs.waiting_time.likelihood import (
    FAMILIES,
    LOGIT_BOUNDS,
    Predictors,
    WaitingTimes,
)
from skpharmaco.exceptions import DesignError, IdentifiabilityWarning
from skpharmaco.inference.intervals.sandwich import robust_covariance
from skpharmaco.inference.solvers.concave import Solution
from skpharmaco.inference.solvers.predictors import (
    PredictorFit,
    PredictorLikelihood,
    consecutive_blocks,
    fit_predictors,
    predictors,
)
from skpharmaco.matrix.columns import check_design, numeric_values
from skpharmaco.matrix.regressors import ColumnsByParameter, Regressors
from skpharmaco.messages import Count, Figure, Label, Message, warn
from skpharmaco.tables.frames import as_pandas

PARAMETERS = ("prevalence", "location", "shape")
SYMBOLS = {"p_x": "prevalence", "mu": "location", "sigma": "shape"}

_INTERCEPTS = {name: f"{name} odds" for name in ("prevalence", "outcome", "use")}
_WIDEST_PREVALENCE_SE = 0.2


class WaitingTimeModel(EffectEstimator):
    """A design supplies the likelihood; this holds the model of the waiting times within it.

    The coefficients are the `_effects`, then those of each of the `_regressors` in turn.
    """

    distribution: str
    covariates: ColumnsByParameter
    normalize: bool
    max_iter: int

    @abstractmethod
    def _influences(self, design: pd.DataFrame, projection: Floats) -> tuple[Floats, pd.Index]:
        """Return each person's score times `projection`, and whose they are."""

    def predict_duration(self, X: Table, quantile: float = 0.8) -> Floats:
        """Return the days within which a share `quantile` of continuing users come back.

        `X` has a row for each prescription, with the covariates of the location and the shape.
        """
        check_is_fitted(self)
        share = fraction(quantile, "quantile")
        return self._model.gaps.quantile(self._at(as_pandas(X, "X"), PARAMETERS[1:]), share)

    def predict_prevalence(self, X: Table) -> Floats:
        """Return the share of continuing users among persons with each row's covariates."""
        check_is_fitted(self)
        return special.expit(self._at(as_pandas(X, "X"), ["prevalence"])["prevalence"].value)

    def density(self, X: Table) -> pd.DataFrame:
        """Return the ``observed`` and the ``fitted`` share of the waiting times on each day.

        The fit is averaged over the covariates in the design matrix `X`.
        """
        check_is_fitted(self)
        users = self._users(check_design(X, self._schema))
        return daily_density(self._model, self._at(users), *times_and_windows(users))

    def goodness_of_fit(self, X: Table) -> pd.Series:
        """Compare the waiting times in the design matrix `X` with the fitted distribution.

        Returns
        -------
        Series
            ``distance``, the largest gap between the two distribution functions; Pearson's
            ``chi_square`` on up to 20 bins, with its ``df`` and ``p_value``, which take the
            rows as independent; and ``beyond_window``, the fitted share of gaps between
            dispensings that are longer than the window.
        """
        density, users = self.density(X), self._users(check_design(X, self._schema))
        at, log_window = self._at(users), np.log(times_and_windows(users)[1])
        beyond = pd.Series(self._model.gaps.survival(at, log_window).value, dtype=float).mean()
        return pd.Series(distances(density, len(users), len(at)) | {"beyond_window": beyond})

    def _influence(self, design: pd.DataFrame) -> tuple[Floats, pd.Index]:
        return self._influences(design, self._solution.inverse[:, : len(self.effect_names_)])

    def _users(self, design: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that have a waiting time."""
        return design

    def _learn_waiting_times(
        self, users: pd.DataFrame, columns: Mapping[str, list[str]]
    ) -> dict[str, Regressors]:
        """Read the arguments, and return the regressors of the waiting times' parameters."""
        gaps = FAMILIES[one_of(self.distribution, "distribution", FAMILIES)]
        self._model = WaitingTimes(gaps, flag(self.normalize, "normalize"))
        if not gaps.shapes and isinstance(self.covariates, Mapping) and columns.get("shape"):
            raise DesignError(
                "The exponential distribution has no shape parameter. Remove the covariates for "
                "'shape', or choose another distribution."
            )
        parameters = PARAMETERS if gaps.shapes else PARAMETERS[:2]
        return {name: Regressors.learn(users, columns.get(name, [])) for name in parameters}

    def _lay_out(self, effects: list[str], regressors: dict[str, Regressors]) -> None:
        self._effects, self._regressors = effects, regressors
        sizes = {name: 1 + len(each.labels) for name, each in regressors.items()}
        self._blocks = consecutive_blocks({"effect": len(effects)} | sizes)

    def _matrices(
        self, frame: pd.DataFrame, names: Iterable[str] = PARAMETERS
    ) -> dict[str, Floats]:
        known = self._regressors
        return {name: known[name].matrix(frame) for name in names if name in known}

    def _at(self, frame: pd.DataFrame, names: Iterable[str] = PARAMETERS) -> Predictors:
        """Return the fitted predictors, which are NaN if there was nothing to fit."""
        return predictors(self._blocks, self._matrices(frame, names), self._solution.point)

    def _intercepts_only(self, values: Mapping[str, float]) -> Floats:
        """Return the coefficients with these intercepts, and zero for all else."""
        coef = np.zeros(max(block.stop for block in self._blocks.values()))
        for name in values.keys() & self._regressors.keys():
            coef[self._blocks[name].start] = values[name]
        return coef

    def _maximize(
        self, likelihood: PredictorLikelihood, starts: list[Floats], users: pd.DataFrame
    ) -> PredictorFit:
        """Fit from `starts`, of which there are none if the data hold no information."""
        max_iter = whole_number(self.max_iter, "max_iter")
        self._has_data, self._is_abrupt = bool(starts), False
        if starts:
            bases = (each.basis for each in self._regressors.values())
            fit = fit_predictors(
                likelihood,
                starts,
                basis=linalg.block_diag(np.eye(len(self._effects)), *bases),
                bounds=self._bounds(float(users["window"].max())),
                n_effects=len(self._effects),
                max_iter=max_iter,
            )
        else:
            nothing = replace(likelihood, parts=[])
            fit = PredictorFit.of_nothing(nothing, len(self._intercepts_only({})))
        self._solution = Solution(fit.point, fit.shrunk, fit.projection)
        self.prevalence_ = self.aic_ = np.nan
        if starts:
            self.prevalence_ = float(special.expit(self._at(users)["prevalence"].value).mean())
            self.aic_ = 2 * (len(fit.coef) - len(fit.collinear) - fit.loglik)
            if self._is_identified(users, fit.covariance):
                self._warn_if_abrupt(users)
        return fit

    def _bounds(self, window: float) -> tuple[Floats, Floats]:
        """Bound the parameters without covariates; the others may diverge, and are flagged."""
        limits = self._model.bounds(window) | {"use": LOGIT_BOUNDS}
        bounds = self._intercepts_only({}) + np.array([[-np.inf], [np.inf]])
        for name, regressors in self._regressors.items():
            if name in limits and not regressors.labels:
                bounds[:, self._blocks[name].start] = limits[name]
        return bounds[0], bounds[1]

    def _report(
        self, fit: PredictorFit, design: pd.DataFrame, interval: str, **rest: Any
    ) -> Estimates:
        names = list(self._effects)
        for name, regressors in self._regressors.items():
            names.append(_INTERCEPTS.get(name, name))
            names += [f"{name}: {label}" for label in regressors.labels]
        covariance = fit.covariance
        if interval == "robust" and self._has_data and fit.converged:
            covariance = robust_covariance(self._influences(design, fit.projection)[0], covariance)
        covariance = self._unless_abrupt(covariance, fit)
        endless = {
            names[term]: (
                Message(
                    "runs to the edge of its range, as when everybody in a group refills at the "
                    "same interval"
                )
            )
            for term in np.flatnonzero(np.isinf(fit.coef)).tolist()
            if term >= len(self._effects)
        }
        return Estimates(
            names=names,
            n_effects=len(self._effects) or len(names),
            coef=fit.coef,
            covariance=covariance,
            loglik=fit.loglik,
            converged=fit.converged,
            n_iter=fit.n_iter,
            reasons=endless | collinearity_reasons(fit.collinear, names, "does not vary"),
            profile=fit.profile,
            profile_all=interval == "profile",
            **rest,
        )

    def _prevalence_se(self, users: pd.DataFrame, covariance: Floats) -> float:
        """The delta method for `prevalence_`."""
        block, regressors = self._blocks["prevalence"], self._regressors["prevalence"]
        matrix = regressors.matrix(users)
        share = special.expit(matrix @ self._solution.point[block])
        slope = (share * (1 - share)) @ (matrix + np.r_[0, regressors.centre]) / len(users)
        return float(np.sqrt(abs(slope @ np.nan_to_num(covariance[block, block]) @ slope)))

    def _unless_abrupt(self, covariance: Floats, fit: PredictorFit) -> Floats:
        """Gaps that are all equal make the density a step, whose curvature gives no variance."""
        if "shape" not in self._regressors:
            return covariance
        shape = self._blocks["shape"]
        held = np.isnan(np.diag(fit.covariance)[shape]) & ~np.isnan(fit.coef[shape])
        unknown = np.zeros(len(covariance), dtype=bool)
        unknown[shape] = unknown[self._blocks["location"]] = (
            held | np.isinf(fit.coef[shape])
        ).any()
        return np.where(unknown | unknown[:, None], np.nan, covariance)

    def _warn_if_abrupt(self, users: pd.DataFrame) -> None:
        if "shape" not in self._regressors:
            return
        n_informative = n_informative_times(
            self._model, self._at(users), times_and_windows(users)[0]
        )
        self._is_abrupt = n_informative < FEWEST_INFORMATIVE_TIMES
        if self._is_abrupt and not self._effects:  # An odds ratio's interval holds all the same.
            warn(
                IdentifiabilityWarning,
                Message(
                    "{estimator}: only {n} waiting times are near the usual gap between "
                    "dispensings, so the intervals for location and shape are too narrow. Use more "
                    "persons.",
                    estimator=Label(type(self).__name__),
                    n=Count(n_informative),
                ),
            )

    def _is_identified(self, users: pd.DataFrame, covariance: Floats) -> bool:
        """Warn if it is not."""
        time, window = times_and_windows(users)
        problem = window_problem(self._model, self._at(users), time, window)
        if problem is None:
            spread = self._prevalence_se(users, covariance)
            if spread <= _WIDEST_PREVALENCE_SE:
                return True
            problem = Message("the prevalence has a standard error of {se:.2f}", se=Figure(spread))
        warn(
            IdentifiabilityWarning,
            Message(
                "{estimator}: the window of {days:,.0f} days is too short to identify the model, "
                "or its {n:,} waiting times are too few: {problem}. Take a window several times "
                "the usual gap between dispensings.",
                estimator=Label(type(self).__name__),
                days=Figure(window.max()),
                n=Count(len(time)),
                problem=problem,
            ),
        )
        return False


def times_and_windows(users: pd.DataFrame) -> tuple[Floats, Floats]:
    time, window = (numeric_values(users[key]).astype(float) for key in ("waiting_time", "window"))
    return time, window
