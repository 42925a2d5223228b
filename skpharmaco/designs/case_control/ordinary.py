"""Ordinary logistic regression on a design matrix, for cases and controls that are not matched."""

import numpy as np
import pandas as pd

from skpharmaco.base.arguments import one_of, whole_number
from skpharmaco.base.conditional import robust_covariance
from skpharmaco.base.design_matrix import (
    ADJUST,
    COMPARATOR,
    EXPOSURE,
    numeric_values,
    term_columns,
    term_label,
)
from skpharmaco.base.estimator import INTERVALS, EffectEstimator, sum_by_person
from skpharmaco.base.layout import term_totals
from skpharmaco.base.regressors import Regressors, why_left_out
from skpharmaco.base.summary import Estimates
from skpharmaco.designs.case_control.schema import case_control_schema
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.concave import fit_concave
from skpharmaco.inference.logistic import Logistic
from skpharmaco.inference.newton import Floats
from skpharmaco.records.problems import shorten


class OrdinaryLogistic(EffectEstimator):
    """The intercept only reflects how many controls were drawn, so it is not reported.

    It is the last coefficient. The terms are centred, so it is collinear with none of them.
    """

    _schema = case_control_schema

    def __init__(self, *, interval: str = "wald", max_iter: int = 100) -> None:
        self.interval = interval
        self.max_iter = max_iter

    def _fit(self, design: pd.DataFrame) -> Estimates:
        interval = one_of(self.interval, "interval", INTERVALS)
        effects = effect_columns(design)
        self._n_effects = len(effects)
        self._regressors = Regressors.learn(design, effects + term_columns(design, ADJUST))
        names = [term_label(label) for label in self._regressors.labels]
        matrix, outcome = self._matrix(design), outcomes(design)
        uncentred = list(matrix[:, :-1].T + self._regressors.centre[:, None])
        counts = term_totals(uncentred, {"n_cases": outcome, "n_controls": 1 - outcome})
        if not 0 < outcome.sum() < len(outcome):
            matrix = np.zeros_like(matrix)  # With one group only, nothing can be told.
        likelihood = Logistic(matrix, outcome)
        fit = fit_concave(
            likelihood, len(effects), max_iter=whole_number(self.max_iter, "max_iter")
        )
        self._point, self._shrunk, self._inverse = fit.point, fit.shrunk, fit.inverse_information
        covariance = self._inverse
        if interval == "robust":
            scores = likelihood.scores(fit.point, covariance)
            covariance = robust_covariance(
                sum_by_person(scores, design["person_id"])[0], covariance
            )
        return Estimates(
            names=names,
            n_effects=len(effects),
            coef=fit.coef[:-1],
            covariance=covariance[:-1, :-1],
            loglik=fit.loglik,
            converged=fit.converged,
            n_iter=fit.n_iter,
            counts=counts,
            reasons=why_left_out(fit.collinear, [*names, "intercept"]) if matrix.any() else {},
            profile=fit.profile,
            profile_all=interval == "profile",
            has_cases=bool(outcome.any()),
        )

    def _score(self, design: pd.DataFrame) -> float:
        return self._likelihood(design).loglik(self._shrunk) + len(design) * np.log(2)

    def _influence(self, design: pd.DataFrame) -> tuple[Floats, pd.Index]:
        scores = self._likelihood(design).scores(self._point, self._inverse[:, : self._n_effects])
        return sum_by_person(scores, design["person_id"])

    def _likelihood(self, design: pd.DataFrame) -> Logistic:
        return Logistic(self._matrix(design), outcomes(design))

    def _matrix(self, design: pd.DataFrame) -> Floats:
        return np.roll(self._regressors.matrix(design), -1, axis=1)


def effect_columns(design: pd.DataFrame) -> list[str]:
    effects = term_columns(design, EXPOSURE, COMPARATOR)
    if not effects:
        raise DesignError(
            f"The design matrix has no column named {EXPOSURE}*, so there is no effect to "
            f"estimate. It has {shorten(list(design.columns))}."
        )
    return effects


def outcomes(design: pd.DataFrame) -> Floats:
    return numeric_values(design["outcome"]).astype(float)
