"""The two arms once they are adjusted: their hazard ratio, their risks and their balance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats, Mask
from skpharmaco.designs.new_user.covariates import Balance, effective_size
from skpharmaco.designs.new_user.likelihood import FollowUp, Incidence, TwoArmCox
from skpharmaco.designs.new_user.propensity import Starters
from skpharmaco.designs.new_user.weights import Adjustment
from skpharmaco.inference.solvers.concave import ConcaveFit, fit_concave

RISK_ROWS = ("drug", "comparator", "difference", "ratio")
RISK_COLUMNS = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True, repr=False)
class Comparison:
    """Persons, the log odds of their propensity score, and the adjustment that follows from it.

    With the `score_inverse`, the inverse information of a plain logistic score, every influence
    allows for that score's own fit.
    """

    persons: FollowUp
    starters: Starters
    logit: Floats
    adjustment: Adjustment
    efron: bool
    score_inverse: Floats | None

    @property
    def arms(self) -> tuple[Mask, Mask]:
        """The persons who count, of the drug and of the comparator."""
        counts = self.adjustment.weight > 0
        return self.persons.treated & counts, ~self.persons.treated & counts

    @property
    def effective_sizes(self) -> list[float]:
        return [effective_size(self.adjustment.weight * arm) for arm in self.arms]

    @cached_property
    def balance(self) -> Balance:
        own = self.starters
        return Balance.of(own.terms, own.matrix, own.treated, self.adjustment.weight)

    def with_event(self, event: Mask) -> "Comparison":
        """Compare the same arms on something else that ends follow-up."""
        return replace(self, persons=self.persons._replace(event=event))

    def with_weight(self, weight: Floats) -> "Comparison":
        """Compare the same persons with other weights, which are held fixed."""
        return replace(self, adjustment=Adjustment(weight))

    def likelihood(self) -> TwoArmCox:
        weight, stratum = self.adjustment.weight, self.adjustment.stratum
        weight = weight if stratum is None else (weight > 0).astype(float)
        return TwoArmCox(self.persons, weight, stratum, self.efron).calibrated(np.zeros(1))

    def hazard_ratio(self) -> tuple[ConcaveFit, Floats]:
        """Return the fit, and each person's influence on its coefficient."""
        likelihood = self.likelihood()
        fit = fit_concave(likelihood, 1)
        if np.isinf(fit.coef[0]):  # The one finite limit lies near the shrunk estimate.
            likelihood = likelihood.calibrated(fit.shrunk)
            fit = fit_concave(likelihood, 1)
        return fit, self.influence(likelihood.scores(fit.point) * fit.inverse_information[0, 0])

    def influence(self, fixed: Floats) -> Floats:
        """Turn influences with the weights held `fixed` into those of independent units.

        A person also moves the score's coefficients, and through them everybody's weight. A
        matched pair's influence stands in the row of its treated person.
        """
        slope, cluster, matrix = (
            self.adjustment.slope,
            self.adjustment.cluster,
            self.starters.matrix,
        )
        if cluster is not None:
            return np.bincount(cluster, fixed, len(fixed)).astype(float)
        if self.score_inverse is None or slope is None:
            return fixed
        residual = self.persons.treated - special.expit(self.logit)
        return fixed + residual * (matrix @ (self.score_inverse @ ((fixed * slope) @ matrix)))

    def risks(self, horizons: Floats, alpha: float) -> Floats:
        """Return the table of `RISK_ROWS` by `RISK_COLUMNS` at each horizon."""
        curves = [Incidence(self.persons, self.adjustment.weight * arm) for arm in self.arms]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.array([self._risk_table(curves, day, alpha) for day in horizons])

    def _risk_table(self, curves: list[Incidence], horizon: float, alpha: float) -> Floats:
        z, found = -special.ndtri(alpha / 2), [curve.at(horizon) for curve in curves]
        risk = np.where([horizon <= own.last_day for own in curves], [r for r, _ in found], np.nan)
        one, other = (self.influence(own) for _, own in found)
        contrasts = (one, other, one - other, one / risk[0] - other / risk[1])
        estimate = np.r_[risk, risk[0] - risk[1], risk[0] / risk[1]]
        se = np.where(np.isnan(estimate), np.nan, [np.sqrt(own @ own) for own in contrasts])
        sides = np.array([-z, z])
        # On the scale of the log cumulative hazard, the limits of a risk stay within 0 and 1.
        hazard = -np.log1p(-np.minimum(risk, 1))
        of_arms = -np.expm1(-hazard * np.exp(np.outer(sides, se[:2] / (1 - risk) / hazard))).T
        limits = np.vstack(
            [of_arms, estimate[2] + sides * se[2], estimate[3] * np.exp(sides * se[3])]
        )
        is_extreme = (risk == 0) | (risk > 1 - 1e-12)
        for k in np.flatnonzero(is_extreme).tolist():
            most = 1 - alpha ** (1 / np.float64(self._size_at(k, horizon)))  # The mid-p limit.
            limits[k] = (0, most) if risk[k] == 0 else (1 - most, 1)
        if is_extreme.any():
            limits[2:] = _from_limits(risk, *limits[:2].T)
            se[np.r_[is_extreme, True, True]] = np.nan
        return np.column_stack([estimate, se, limits])

    def _size_at(self, arm: int, horizon: float) -> float:
        """Return the effective number of an arm's persons whose outcome is known at the horizon."""
        persons = self.persons
        known = (persons.days >= horizon) | persons.event | persons.competing
        return effective_size(self.adjustment.weight * (self.arms[arm] & known))


def _from_limits(risk: Floats, lower: Floats, upper: Floats) -> Floats:
    """Recover the limits of the difference and the ratio from those of two independent risks.

    At a limit t, one risk less t times the other is as far from 0 as their margins allow.
    """
    below, above = risk - lower, upper - risk
    margins = np.array([-np.hypot(below[0], above[1]), np.hypot(above[0], below[1])])

    def highest(top: int, bottom: int) -> float:
        a, b = risk[bottom] ** 2 - below[bottom] ** 2, risk[0] * risk[1]
        root = np.sqrt(b**2 - a * (risk[top] ** 2 - above[top] ** 2))
        return np.inf if a == 0 else float((b + root) / a)

    return np.array([risk[0] - risk[1] + margins, [1 / np.float64(highest(1, 0)), highest(0, 1)]])
