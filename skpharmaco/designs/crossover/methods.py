"""The five ways to compare a case period with its control periods.

Equation numbers are those of Kubota et al. (2021).
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from skpharmaco.array_types import Floats, Mask
from skpharmaco.base.conditional import StratifiedLikelihood
from skpharmaco.designs.crossover.likelihood import PairedLogistic, PeriodSets
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.inference.intervals.sandwich import sandwich
from skpharmaco.inference.likelihoods.terms import as_dense
from skpharmaco.messages import Count, Message, warn


class Method(ABC):
    """An objective to maximise. The constructor learns its constants from the training sets."""

    default_interval: ClassVar[str] = "wald"
    is_likelihood: ClassVar[bool] = False  # If not, its profile needs rescaling.

    def __init__(self, sets: PeriodSets, n_effects: int) -> None:
        self._n_effects = n_effects
        # Pairs divided by this weigh at most 1 a person, which never overstates the evidence.
        self._most_pairs = sets.n_control_periods.max(initial=1.0)

    @abstractmethod
    def likelihood(self, sets: PeriodSets) -> StratifiedLikelihood:
        """Return the objective on these sets."""

    def influence(self, sets: PeriodSets, point: Floats, inverse: Floats) -> Floats:
        """Return each stratum's influence on every term."""
        return self.likelihood(sets).scores(point, inverse)

    def wald_covariance(self, sets: PeriodSets, point: Floats, inverse: Floats) -> Floats:
        return inverse


class Conditional(Method):
    """Equation 2."""

    is_likelihood = True

    def likelihood(self, sets: PeriodSets) -> StratifiedLikelihood:
        return sets.conditional(sets.n_periods, np.ones(len(sets), dtype=bool))


class Pairwise(Method):
    """The case period against each control period in turn."""

    default_interval = "robust"

    def likelihood(self, sets: PeriodSets) -> StratifiedLikelihood:
        return PairedLogistic(sets, sets.contrast, sets.n_periods / self._most_pairs)


class Weighted(Method):
    """Equations 9 to 11, for one binary exposure that is discordant in both directions."""

    default_interval = "robust"

    def __init__(self, sets: PeriodSets, n_effects: int) -> None:
        super().__init__(sets, n_effects)
        sides, opposite = discordance(sets, 1)
        self._n_cases = sides.sum(axis=0)[0]  # a1 and a0
        self._n_opposite = opposite[:, 0] @ sides[:, 0]  # The sums of PT10 and of PT01

    def likelihood(self, sets: PeriodSets) -> StratifiedLikelihood:
        _require_binary(sets, 1, "weighted")
        mean_unexposed, mean_exposed = self._n_opposite / self._n_cases
        exposed = as_dense(sets.terms.matrix[:, :1])[sets.terms.pattern, 0] == 1
        n_exposed = sets.total(sets.n_periods * exposed)
        n_unexposed = sets.n_control_periods + 1 - n_exposed
        n_alike = np.where(exposed, n_exposed[sets.stratum], n_unexposed[sets.stratum])
        odds = np.where(exposed, mean_exposed / mean_unexposed, 1.0)
        return sets.conditional(sets.n_periods * odds / n_alike, n_exposed * n_unexposed > 0)

    def influence(self, sets: PeriodSets, point: Floats, inverse: Floats) -> Floats:
        """Stack the equations of the two means in pi on the score.

        The likelihood holds pi only as log pi + beta, so log pi's influence is taken off beta's.
        """
        sides, opposite = discordance(sets, 1)
        on_log_means = sides[:, 0] * (opposite / self._n_opposite - 1 / self._n_cases)
        influence = super().influence(sets, point, inverse)
        influence[:, 0] += on_log_means[:, 0] - on_log_means[:, 1]
        return influence


class MantelHaenszel(Method):
    """For each effect, a 2 x 2 table of the periods that agree with the case period otherwise.

    The ratio sum R / sum S maximises a sum over those pairs, each weighted by 1 / n.
    """

    def likelihood(self, sets: PeriodSets) -> StratifiedLikelihood:
        contrast, _, n_table = self._tables(sets)
        share = (abs(contrast) / n_table[sets.stratum]).sum(axis=1)
        return PairedLogistic(sets, contrast, sets.n_periods * share * (1 + 1 / self._most_pairs))

    def wald_covariance(self, sets: PeriodSets, point: Floats, inverse: Floats) -> Floats:
        """The variances of Robins, Breslow and Greenland, with the sandwich's correlations."""
        contrast, n_opposite, n_table = self._tables(sets)
        exposed = sets.total(contrast) > 0
        r, s = (n_opposite * side / n_table for side in (exposed, ~exposed))
        p = np.where(exposed, 1 + n_opposite, n_table - 1 - n_opposite) / n_table
        robust = sandwich(self.influence(sets, point, inverse))
        with np.errstate(divide="ignore", invalid="ignore"):
            r_sum, s_sum = r.sum(axis=0), s.sum(axis=0)
            variance = ((r / r_sum + s / s_sum) * (p / r_sum + (1 - p) / s_sum)).sum(axis=0) / 2
            rescale = np.sqrt(variance / np.diag(robust))
        rescale = np.where(np.isfinite(rescale), rescale, 0.0)
        return robust * np.outer(rescale, rescale)

    def _tables(self, sets: PeriodSets) -> tuple[Floats, Floats, Floats]:
        """Return the contrasts in one effect alone, and by stratum their number and n."""
        _require_binary(sets, self._n_effects, "mantel-haenszel")
        n_differing = (sets.contrast != 0).sum(axis=1)
        contrast = as_dense(sets.contrast[:, : self._n_effects]) * (n_differing == 1)[:, None]
        n_opposite = sets.total(abs(contrast) * sets.n_periods[:, None])
        n_alike = sets.total(sets.n_periods * (n_differing == 0))
        return contrast, n_opposite, n_opposite + n_alike[:, None]


class VinesFarrington(Method):
    """Equation 1, with the cells' weights as the probabilities of their permutations."""

    is_likelihood = True

    def __init__(self, sets: PeriodSets, n_effects: int) -> None:
        super().__init__(sets, n_effects)
        differs = as_dense(sets.contrast[:, :n_effects]) != 0
        discordant = sets.total(differs) > 0
        usable = (sets.total(differs * sets.weight[:, None]) > 0) & self._seen(sets)[:, None]
        if (discordant.any(axis=0) & ~usable.any(axis=0)).any():
            raise DesignError(
                "Positivity fails, so method='vines-farrington' has nothing to estimate from: no "
                "discordant case has an exposure pattern that occurs among the non-cases both "
                "with an exposed and with an unexposed case period. Keep the non-cases in the "
                "cohort, use fewer control periods, or use method='weighted', which needs no "
                "non-cases."
            )
        if n_lost := np.count_nonzero((discordant & ~usable).any(axis=1)):
            warn(
                DesignWarning,
                Message(
                    "Positivity fails for {n_lost:,} of {n:,} discordant cases, who add nothing: "
                    "their exposure patterns do not occur among the non-cases both with an exposed "
                    "and with an unexposed case period. method='weighted' uses all of the cases.",
                    n_lost=Count(n_lost),
                    n=Count(discordant.any(axis=1).sum()),
                ),
            )

    def likelihood(self, sets: PeriodSets) -> StratifiedLikelihood:
        return sets.conditional(sets.weight, self._seen(sets))

    @staticmethod
    def _seen(sets: PeriodSets) -> Mask:
        return sets.weight[sets.bounds[:-1]] > 0


BY_PAIRS = (Pairwise, MantelHaenszel)
METHODS: dict[str, type[Method]] = {
    "weighted": Weighted,
    "conditional": Conditional,
    "mantel-haenszel": MantelHaenszel,
    "pairwise": Pairwise,
    "vines-farrington": VinesFarrington,
}


def learn_method(name: str, sets: PeriodSets, n_effects: int) -> Method:
    if name == "weighted" and not discordance(sets, 1)[0].any(axis=0).all():
        # With a1 or a0 at 0 there is no pi. The pairwise form has the same limit without one.
        return Pairwise(sets, n_effects)
    return METHODS[name](sets, n_effects)


def discordance(sets: PeriodSets, n_terms: int) -> tuple[Mask, Floats]:
    """Compare each case period with its control periods, in each of the first `n_terms` terms.

    Return whether it is above one of them, and whether it is only below (n_strata, n_terms, 2),
    and the number of control periods that differ from it (n_strata, n_terms).
    """
    contrast = sets.contrast[:, :n_terms]
    n_opposite = sets.total((contrast != 0) * sets.n_periods[:, None])
    above = sets.total(contrast > 0) > 0
    return np.stack([above, (n_opposite > 0) & ~above], axis=-1), n_opposite


def _require_binary(sets: PeriodSets, n_effects: int, method: str) -> None:
    if not sets.are_binary(n_effects):
        raise DesignError(
            f"method={method!r} needs exposure columns of 0 and 1. Recode them, or fit with "
            "method='pairwise'."
        )
