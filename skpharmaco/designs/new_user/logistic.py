"""The default propensity score: logistic regression, plain or with a cross-validated lasso."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import optimize, sparse, special

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.likelihoods.logistic import Logistic, bernoulli
from skpharmaco.inference.solvers.concave import independent_terms
from skpharmaco.inference.solvers.newton import invert_information, maximize

Matrix: TypeAlias = "Floats | sparse.csr_array"

_PENALTY_STEP = 0.7
_MOST_PENALTIES = 25
_LEAST_GAIN = 2.0  # In held-out log-likelihood.
# The penalty that predicts best leaves each code a little out of balance, always to the side of
# the confounding, and over hundreds of codes that adds up. The share is chosen by simulation.
_SHARE_OF_BEST_PENALTY = 0.4


@dataclass(frozen=True, repr=False)
class LogisticScore:
    """The log odds are ``matrix @ coef``. Only a plain fit has the `inverse` of its information."""

    coef: Floats
    inverse: Floats | None = None


def plain_logistic(matrix: Matrix, treated: Mask) -> LogisticScore:
    """Fit by maximum likelihood. A term that earlier ones explain keeps the coefficient 0."""
    likelihood, start = Logistic(matrix, treated), np.zeros(matrix.shape[1])
    initial = likelihood(start)
    free = independent_terms(initial, likelihood.scale, 0)[0]
    fit = maximize(likelihood, start, free=free, scale=likelihood.scale, initial=initial)
    return LogisticScore(fit.point, invert_information(fit.value.information, free))


def calibrated(matrix: Matrix, treated: Mask, coef: Floats) -> Floats:
    """Stretch the log odds to fit the arms best. The first column is the intercept's."""
    line = plain_logistic(np.column_stack([np.ones(len(treated)), matrix @ coef]), treated).coef
    return line[1] * coef + line[0] * (np.arange(len(coef)) == 0)


def lasso_logistic(matrix: Matrix, treated: Mask, weights: Floats, fold: Ints) -> LogisticScore:
    """Lower the penalty until the held-out likelihood falls, refit below it, and recalibrate.

    Each term's penalty is in proportion to its entry in `weights`.
    """
    whole = _Lasso(matrix, treated, weights)
    coef = whole.fit(np.inf, np.zeros(len(weights)))
    slope = np.abs(matrix.T @ (treated - special.expit(matrix @ coef)))
    largest = np.max(slope[weights > 0] / weights[weights > 0], initial=0.0) / len(treated)
    folds = [
        (_Lasso(matrix[fold != k], treated[fold != k], weights), matrix[own], treated[own])
        for k in np.unique(fold)
        for own in [fold == k]
    ]
    penalties, path, held_out = largest * _PENALTY_STEP ** np.arange(_MOST_PENALTIES), [], []
    fits = [coef] * len(folds)
    for penalty in penalties:
        fits = [own[0].fit(penalty, start) for own, start in zip(folds, fits, strict=True)]
        path.append(np.mean(fits, axis=0))
        held_out.append(sum(Logistic(*f[1:]).loglik(c) for f, c in zip(folds, fits, strict=True)))
        if held_out[-1] < max(held_out) - 1:
            break
    best = int(np.argmax(held_out))
    if held_out[best] > held_out[0] + _LEAST_GAIN:  # Or a lower penalty would only fit noise.
        coef = whole.fit(_SHARE_OF_BEST_PENALTY * penalties[best], path[best])
    return LogisticScore(calibrated(matrix, treated, coef))


class _Lasso:
    """Each coefficient is its positive less its negative part, which makes the penalty smooth.

    The solver works on centred and scaled columns, which are never made: they would be dense.
    """

    def __init__(self, matrix: Matrix, treated: Mask, weights: Floats) -> None:
        self._matrix, self._treated, self._weights = matrix, treated.astype(float), weights
        mean = np.asarray(matrix.mean(axis=0))
        sd = np.sqrt(np.maximum((matrix * matrix).mean(axis=0) - mean**2, 0))
        self._varies = np.r_[True, sd[1:] > 1e-6]
        self._mean, self._sd = np.r_[0.0, mean[1:]], np.where(sd > 1e-6, sd, 1.0)

    def fit(self, penalty: float, start: Floats) -> Floats:
        moves = self._varies & ((self._weights == 0) | np.isfinite(penalty))
        cost = np.tile(self._weights / self._sd, 2) * (penalty if np.isfinite(penalty) else 0)
        scaled = start * self._sd * moves
        scaled[0] += self._mean @ (start * moves)
        found = optimize.minimize(
            self._objective,
            np.maximum(np.r_[scaled, -scaled], 0),
            args=(cost,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(0, np.tile(np.where(moves, np.inf, 0), 2)),
            # A slope is a standardised imbalance, and chance alone gives one of 0.5 / sqrt(n).
            options={"gtol": 0.01 / np.sqrt(len(self._treated)), "ftol": 0, "maxiter": 500},
        )
        return self._coef(found.x)

    def _coef(self, parts: Floats) -> Floats:
        coef = np.subtract(*parts.reshape(2, -1)) / self._sd
        coef[0] -= self._mean @ coef
        return coef

    def _objective(self, parts: Floats, cost: Floats) -> tuple[float, Floats]:
        loglik, residual, _ = bernoulli(self._matrix @ self._coef(parts), self._treated)
        slope = (residual @ self._matrix - self._mean * residual.sum()) / self._sd / len(residual)
        return float(cost @ parts) - loglik / len(residual), cost - np.r_[slope, -slope]
