"""`SequenceSymmetry`: logistic regression of the order, with the null-effect ratio as offset."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skpharmaco.arguments import flag
from skpharmaco.array_types import Floats, Ints
from skpharmaco.base.concave import (
    ConcaveEstimates,
    ConcaveEstimator,
    fit_likelihood,
    gain_over_zero,
)
from skpharmaco.base.description import ModelDescription
from skpharmaco.base.estimator import INTERVALS, sum_by_person
from skpharmaco.base.summary import Estimates, Influence
from skpharmaco.checks.contract import Check
from skpharmaco.designs.symmetry.checks.assumptions import symmetry_checks
from skpharmaco.designs.symmetry.description import describe_symmetry_model
from skpharmaco.designs.symmetry.jeffreys import JeffreysProfile, Orders
from skpharmaco.designs.symmetry.schema import sequence_symmetry_schema
from skpharmaco.exceptions import DesignWarning
from skpharmaco.inference.likelihoods.columns import Factor
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.likelihoods.terms import encode_terms
from skpharmaco.inference.solvers.concave import Solution, fit_concave
from skpharmaco.matrix.columns import numeric_values
from skpharmaco.matrix.layout import TermLayout, term_totals
from skpharmaco.messages import Count, Message, warn


class SequenceSymmetry(ConcaveEstimator):
    """How much more often the event follows the start of a drug than precedes it.

    The crude ratio is the pairs with the drug first over those with the event first. The
    adjusted ratio divides it by the null-effect ratio, which is taken as known. The method
    assumes that the event does not change the chance of starting the drug, or of staying under
    observation. `score` is the gain in the log-likelihood of the orders over no effect.

    Parameters
    ----------
    adjust_trend : bool, default=True
        Whether `summary` and ``coef_`` hold the adjusted ratio, or the crude one.
    interval : {"wald", "robust", "profile", "jeffreys"}, default="wald"
        With "wald" and "robust", few pairs get mid-p limits. Jeffreys' interval, that of the R
        package CohortSymmetry, is for a single ratio: with modifiers "profile" is used instead.
        "robust" is a sandwich over persons.
    max_iter : int, default=100
        The most Newton steps.

    Attributes
    ----------
    coef_, covariance_ : ndarray
        Log sequence ratios, effects first, and their covariance.
    crude_ratio_, null_effect_ratio_ : ndarray
        One for each effect. `summary` shows them too. If each pair has a null-effect ratio of
        its own, this is the crude ratio divided by the adjusted one.
    term_names_, effect_names_ : list of str
    loglik_ : float
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    SequenceSymmetryTransformer : Makes the design matrix.

    References
    ----------
    Hallas (1996), Epidemiology 7, 478.

    Examples
    --------
    The drug came first in six pairs of eight, where the trends alone would give 3 to 2.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> design = pd.DataFrame({"person_id": range(8), "outcome": [1] * 6 + [0] * 2})
    >>> design = design.assign(offset=np.log(1.5), exposure__A=1)
    >>> summary = sp.SequenceSymmetry().fit(design).summary()
    >>> summary[["crude_ratio", "null_effect_ratio", "estimate"]].round(2)
          crude_ratio  null_effect_ratio  estimate
    term
    A             3.0                1.5       2.0
    """

    _schema = sequence_symmetry_schema
    _intervals = (*INTERVALS, "jeffreys")
    _if_constant = "has no pair whose order could differ"

    def __init__(
        self, *, adjust_trend: bool = True, interval: str = "wald", max_iter: int = 100
    ) -> None:
        super().__init__(interval=interval, max_iter=max_iter)
        self.adjust_trend = adjust_trend

    def _checks(self) -> list[Check]:
        return symmetry_checks(bool(self.adjust_trend))

    def _fit(self, design: pd.DataFrame) -> Estimates:
        adjusts = flag(self.adjust_trend, "adjust_trend")
        outcome = numeric_values(design["outcome"])
        layout = TermLayout.learn(design, np.arange(len(design) + 1), outcome)
        given = _Pairs.of(design, layout)
        pairs = given if adjusts else given.without_trend()
        _warn_of_fixed_orders(pairs)
        likelihood = pairs.likelihood()
        orders = {"n_drug_first": outcome, "n_event_first": 1 - pairs.outcome}

        def influences(solution: Solution) -> Floats:
            scores = likelihood.scores(solution.point, solution.inverse)
            return sum_by_person(scores, design["person_id"])[0]

        estimates, solution = fit_likelihood(
            likelihood,
            layout.names,
            layout.n_effects,
            self._options(),
            influences=influences,
            counts=term_totals(list(pairs.terms.T), orders, layout.names[: layout.n_effects]),
            has_cases=len(design) > 0,
        )

        def coef_of(own: _Pairs) -> Floats:
            if np.array_equal(own.offset, pairs.offset, equal_nan=True):
                return estimates.coef
            return fit_concave(own.likelihood(), layout.n_effects, max_iter=self.max_iter).coef

        crude, profile = coef_of(given.without_trend()), estimates.profile
        null_effect = given.log_null_effects()
        if given.has_own_offsets():
            with np.errstate(invalid="ignore"):
                overall = crude - coef_of(given)
            null_effect = np.where(np.isfinite(overall), overall, null_effect)
        crude_ratio, null_effect_ratio = np.exp(crude), np.exp(null_effect)
        self.crude_ratio_ = crude_ratio[: layout.n_effects]
        self.null_effect_ratio_ = null_effect_ratio[: layout.n_effects]
        if self.interval == "jeffreys":
            profile = JeffreysProfile(**vars(profile), orders=pairs.plain_orders())
        ratios = {"crude_ratio": crude_ratio, "null_effect_ratio": null_effect_ratio}
        shift = float(pairs.outcome @ pairs.finite_offset)
        estimates = replace(
            estimates,
            loglik=estimates.loglik + shift,
            null_loglik=likelihood.loglik(np.zeros(len(layout.names))) + shift,
            counts={**estimates.counts, **ratios},
            profile=profile,
        )
        return _SymmetryFit(**vars(estimates), solution=solution, layout=layout, adjusts=adjusts)

    def _composite_rows(self, design: pd.DataFrame) -> pd.DataFrame:
        """For `ActiveComparator`: either drug is first used once, so a person has one pair."""
        if "first_drug" not in design.columns:
            return design
        rows = design[numeric_values(design["first_drug"]) == 1]
        return rows.assign(offset=rows.get("first_drug_offset", rows.get("offset", 0.0)))

    def _description(self) -> ModelDescription:
        return describe_symmetry_model(self.get_params(deep=False))


@dataclass(frozen=True, repr=False, kw_only=True)
class _SymmetryFit(ConcaveEstimates):
    layout: TermLayout
    adjusts: bool

    def gain(self, design: pd.DataFrame) -> float:
        return gain_over_zero(self._likelihood(design), self.solution.shrunk)

    def influence_on(self, design: pd.DataFrame) -> Influence:
        scores = self._likelihood(design).scores(self.solution.point, self.effect_projection)
        return sum_by_person(scores, design["person_id"])

    def _likelihood(self, design: pd.DataFrame) -> ConditionalPoisson:
        pairs = _Pairs.of(design, self.layout)
        return (pairs if self.adjusts else pairs.without_trend()).likelihood()


@dataclass(frozen=True, repr=False)
class _Pairs:
    """The `terms` (n, p), `outcome` (n,) and `offset` (n,) of n pairs."""

    terms: Floats
    outcome: Ints
    offset: Floats

    @classmethod
    def of(cls, design: pd.DataFrame, layout: TermLayout) -> "_Pairs":
        columns = [
            each.term_of_level[each.level, None] == np.arange(each.n_terms)
            if isinstance(each, Factor)
            else each
            for each in layout.arrays(design)
        ]
        terms = np.column_stack([np.empty((len(design), 0)), *columns])
        offset = numeric_values(design["offset"]) if "offset" in design.columns else 0.0
        offset = np.where(terms.any(axis=1), offset, 0.0)  # Else the row is of another drug.
        return cls(terms, numeric_values(design["outcome"]).astype(np.int64), offset)

    @property
    def finite_offset(self) -> Floats:
        return np.where(np.isfinite(self.offset), self.offset, 0.0)

    def without_trend(self) -> "_Pairs":
        return replace(self, offset=np.zeros(len(self.offset)))

    def likelihood(self) -> ConditionalPoisson:
        """A pair is a stratum of two rows: the time before the first use, and the time after."""

        def interleaved(before: Floats | Ints | int, after: Floats | Ints) -> np.ndarray:
            return np.column_stack(np.broadcast_arrays(before, after)).ravel()

        counts = np.isfinite(self.offset) & self.terms.any(axis=1)
        bounds = 2 * np.arange(len(counts) + 1)
        return ConditionalPoisson(
            encode_terms([interleaved(0, term * counts) for term in self.terms.T], bounds),
            bounds,
            interleaved((1 - self.outcome) * counts, self.outcome * counts),
            interleaved(0, self.finite_offset),
        )

    def has_own_offsets(self) -> bool:
        """Return whether the offsets differ within the groups that the 0/1 terms mark."""
        groups = pd.DataFrame(self.terms != 0)
        return len(groups.assign(offset=self.offset).drop_duplicates()) > len(
            groups.drop_duplicates()
        )

    def log_null_effects(self) -> Floats:
        """Express the offsets in the terms. That is exact if each group has a term of its own."""
        finite = np.isfinite(self.offset)
        inverse = np.linalg.pinv(self.terms[finite], 1e-12)
        solved = inverse @ self.offset[finite]
        for term in np.flatnonzero(np.diag(inverse @ self.terms[finite]) < 1 - 1e-6):
            own = np.unique(self.offset[self.terms[:, term] != 0])
            solved[term] = own[0] if len(own) == 1 else np.nan
        return solved

    def plain_orders(self) -> dict[int, Orders]:
        """Count the orders of each term whose rows have no other term."""
        alone, orders = np.count_nonzero(self.terms, axis=1) == 1, {}
        for term, column in enumerate(self.terms.T):
            rows = (column != 0) & np.isfinite(self.offset)
            if rows.any() and (alone & (column == 1))[rows].all():
                orders[term] = Orders.of(self.outcome[rows], self.offset[rows])
        return orders


def _warn_of_fixed_orders(pairs: _Pairs) -> None:
    """A few first uses always fall at the edge of observation. The attrition counts those."""
    fixed = ~np.isfinite(pairs.offset)
    of_terms = pairs.terms != 0
    mostly = 2 * of_terms[fixed].sum(axis=0) > of_terms.sum(axis=0)
    if mostly.any() or np.isnan(pairs.offset).any():
        warn(
            DesignWarning,
            Message(
                "SequenceSymmetry: {n:,} pairs add nothing, as their null-effect ratio is 0, "
                "infinite or unknown: the dates allow only one order. Keep the persons who have "
                "only the drug or only the event in the cohort, and the observation on both sides "
                "of the first use.",
                n=Count(fixed.sum()),
            ),
        )
