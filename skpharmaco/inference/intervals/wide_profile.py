"""Profile likelihoods of models with hundreds of terms, mostly without a full refit."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skpharmaco.array_types import Floats
from skpharmaco.inference.intervals.profile_likelihood import Profile
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.solvers.newton import Evaluation, maximize
from skpharmaco.inference.solvers.wide import ReusedInformation

_FEW_STRATA = 0.1
_SMALL_GAIN = 2e-3  # Foreseen to within a few per cent of itself, if the step is small too.
_SMALL_STEP = 0.1
_NEARLY_THERE = 1e-6
_QUICK_STEPS = 25


@dataclass(frozen=True, repr=False)
class RareTerms:
    """The deviance of a term that few strata have, from those strata alone.

    Moving it barely moves the other terms from their maximum at `point`, so what they win back
    follows from the `inverse` of the information there.
    """

    likelihood: ConditionalPoisson
    point: Floats
    inverse: Floats
    _latest: dict[int, tuple[ConditionalPoisson, Evaluation] | None] = field(default_factory=dict)

    def deviance(self, index: int, value: float) -> float:
        """Return NaN if the term is common, or if the others would move much."""
        if (found := self._strata_with(index)) is None or self.inverse[index, index] <= 0:
            return np.nan
        local, before = found
        moved = self.point.copy()
        moved[index] = value
        after, own = local.slope(moved), self.inverse[index]
        gradient = after.gradient - before.gradient
        gradient[index] = 0.0
        step = self.inverse @ gradient - own * (own @ gradient) / own[index]
        gain = float(gradient @ step)
        if 0 <= gain < _SMALL_GAIN and np.abs(step * self.likelihood.scale).max() < _SMALL_STEP:
            return max(2 * (before.loglik - after.loglik) - gain, 0.0)
        return np.nan

    def _strata_with(self, index: int) -> tuple[ConditionalPoisson, Evaluation] | None:
        if index in self._latest:
            return self._latest[index]
        has_term, found = self.likelihood.has_term(index), None
        if has_term.mean() < _FEW_STRATA:
            local = self.likelihood.of_strata(np.flatnonzero(has_term))
            found = local, local.slope(self.point)
        self._latest.clear()
        self._latest[index] = found
        return found


@dataclass(frozen=True, repr=False)
class QuickDeviance:
    """A profile's shortcut: that of the `rare` terms, then `quick` steps from `point`."""

    point: Floats
    quick: ReusedInformation
    rare: RareTerms | None

    def __call__(self, profile: Profile, index: int, value: float) -> float:
        if self.rare is not None and not np.isnan(deviance := self.rare.deviance(index, value)):
            return deviance
        start, free = profile.held(self.point, index, value)
        refit = maximize(
            self.quick,
            start,
            free=free,
            scale=profile.scale,
            kinks=profile.kinks,
            max_iter=_QUICK_STEPS,
            foresee=_NEARLY_THERE,
        )
        return max(2 * (profile.loglik - refit.value.loglik), 0.0) if refit.converged else np.nan
