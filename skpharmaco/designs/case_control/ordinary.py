"""Ordinary logistic regression on a design matrix, for cases and controls that are not matched."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.base.concave import ConcaveEstimates, FitOptions, fit_likelihood
from skpharmaco.base.estimator import sum_by_person
from skpharmaco.base.summary import Influence
from skpharmaco.inference.likelihoods.logistic import Logistic
from skpharmaco.inference.solvers.concave import Solution
from skpharmaco.matrix.columns import (
    NUISANCE,
    effect_columns,
    numeric_values,
    term_columns,
    term_label,
)
from skpharmaco.matrix.layout import term_totals
from skpharmaco.matrix.regressors import Regressors


@dataclass(frozen=True, repr=False, kw_only=True)
class OrdinaryFit(ConcaveEstimates):
    """The intercept only reflects how many controls were drawn, so it is not reported.

    It is the last coefficient of the solution. The terms are centred, so it is collinear with
    none of them.
    """

    regressors: Regressors

    def gain(self, design: pd.DataFrame) -> float:
        return self._likelihood(design).loglik(self.solution.shrunk) + len(design) * np.log(2)

    def influence_on(self, design: pd.DataFrame) -> Influence:
        scores = self._likelihood(design).scores(self.solution.point, self.effect_projection)
        return sum_by_person(scores, design["person_id"])

    def _likelihood(self, design: pd.DataFrame) -> Logistic:
        return Logistic(_matrix(self.regressors, design), outcomes(design))


def fit_ordinary(design: pd.DataFrame, options: FitOptions) -> OrdinaryFit:
    effects = effect_columns(design)
    regressors = Regressors.learn(design, effects + term_columns(design, *NUISANCE))
    names = [term_label(label) for label in regressors.labels]
    matrix, outcome = _matrix(regressors, design), outcomes(design)
    uncentred = list(matrix[:, :-1].T + regressors.centre[:, None])
    counts = term_totals(
        uncentred, {"n_cases": outcome, "n_controls": 1 - outcome}, names[: len(effects)]
    )
    if not 0 < outcome.sum() < len(outcome):
        matrix = np.zeros_like(matrix)  # With one group only, nothing is estimable.
    likelihood = Logistic(matrix, outcome)

    def influences(solution: Solution) -> Floats:
        scores = likelihood.scores(solution.point, solution.inverse)
        return sum_by_person(scores, design["person_id"])[0]

    estimates, solution = fit_likelihood(
        likelihood,
        [*names, "intercept"],
        len(effects),
        options,
        influences=influences,
        counts=counts,
        has_cases=bool(outcome.any()),
    )
    sizes = np.array([outcome.sum(), len(outcome) - outcome.sum()])
    reported = replace(
        estimates,
        null_loglik=float(special.xlogy(sizes, sizes / max(len(outcome), 1)).sum()),
        names=names,
        coef=estimates.coef[:-1],
        covariance=estimates.covariance[:-1, :-1],
        reasons=estimates.reasons if matrix.any() else {},
    )
    return OrdinaryFit(**vars(reported), solution=solution, regressors=regressors)


def _matrix(regressors: Regressors, design: pd.DataFrame) -> Floats:
    return np.roll(regressors.matrix(design), -1, axis=1)


def outcomes(design: pd.DataFrame) -> Floats:
    return numeric_values(design["outcome"]).astype(float)
