"""Profile likelihoods of models with many terms, mostly without a full refit."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np
from scipy import linalg

from skpharmaco.array_types import Floats, Mask
from skpharmaco.inference.intervals.few_events import curve_skew
from skpharmaco.inference.intervals.profile_likelihood import Deviance, Profile
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.solvers.newton import Evaluation, invert_information, maximize
from skpharmaco.inference.solvers.wide import KnownInverse, QuickSteps, WideObjective

_FEW_STRATA = 0.1
_SMALL_GAIN = 2e-3  # Predicted to within a few per cent of itself, if the step is small too.
_SMALL_STEP = 0.1
_NEARLY_THERE = 1e-5
_QUICK_STEPS = 25
_PLATEAU = 1e-6, 1e-2
_COLLAPSED = 1e-3
_UNCORRELATED = 2e-3  # The share of a term's variance that the other terms may add.


@dataclass(frozen=True, repr=False)
class RareTerms:
    """The deviance of a term that few strata have, from those strata alone.

    Moving it barely moves the other terms from their maximum at `point`, so the log-likelihood that
    refitting them gains follows from the `inverse` of the information there.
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

    def skews(self) -> Floats:
        """Return the `curve_skew` of each 0/1 term that barely moves others, or else NaN."""
        skews = np.full(len(self.point), np.nan)
        for term, (events, share) in enumerate(self.likelihood.shares(self.point)):
            variance, information = self.inverse[term, term], events @ (share * (1 - share))
            if abs(inflation := variance * information - 1) < _UNCORRELATED:
                deviance = partial(_deviance_alone, events, share, inflation / information)
                skews[term] = curve_skew(deviance, 0, variance**0.5)
        return skews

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
    """A profile's shortcut: that of the `rare` terms, then quick steps.

    `point` is the maximum, with any separated terms far out. The steps start from `curvature`.
    """

    point: Floats
    inverse: Floats
    unbounded: Mask
    curvature: KnownInverse
    rare: RareTerms | None
    # A separated term's refit at zero shows if it is flat, gives its p-value, and starts the rest.
    _at_zero: dict[int, tuple[float, list[Floats]]] = field(default_factory=dict)

    def __call__(self, profile: Profile, index: int) -> Deviance:
        """Return the deviance of one term. Each refit starts from those before it."""
        steps = QuickSteps(cast(WideObjective, profile.objective), self.curvature)
        refits: list[Floats] = []
        deviance = partial(self._deviance, profile, index, steps, refits)
        if not self.unbounded[index]:
            return deviance
        if index not in self._at_zero:
            self._at_zero[index] = deviance(0.0), refits.copy()
        at_zero, refits[:] = self._at_zero[index]
        return lambda value: deviance(value) if value else at_zero

    def _deviance(
        self, profile: Profile, index: int, steps: QuickSteps, refits: list[Floats], value: float
    ) -> float:
        if self.rare is not None and not np.isnan(found := self.rare.deviance(index, value)):
            return found
        refit = maximize(
            steps,
            self._start(index, value, refits, profile.kinks),
            free=profile.free & (np.arange(len(self.point)) != index),
            scale=profile.scale,
            kinks=profile.kinks,
            max_iter=_QUICK_STEPS,
            foresee=_NEARLY_THERE,
        )
        found = max(2 * (profile.loglik - refit.value.loglik), 0.0)
        # On a plateau, quick steps stop too soon to tell a small loss from none.
        if not refit.converged or (self.unbounded[index] and _PLATEAU[0] < found < _PLATEAU[1]):
            return np.nan
        refits.append(refit.point)
        return found

    def _start(self, index: int, value: float, refits: list[Floats], kinks: Mask | None) -> Floats:
        """Go along the line through the two nearest refits, or that of the normal approximation."""
        nearest, *others = sorted(refits or [self.point], key=lambda at: abs(at[index] - value))
        is_apart = others and abs(others[0][index] - nearest[index]) * 10 > abs(
            value - nearest[index]
        )
        line = others[0] - nearest if is_apart else self.inverse[index]
        start = nearest + line * ((value - nearest[index]) / line[index] if line[index] else 0.0)
        if kinks is not None:
            start[kinks & (start * nearest <= 0)] = 0.0
        start[index] = value
        return start


def _deviance_alone(events: Floats, share: Floats, give: float, step: float) -> float:
    """Return the deviance a `step` from the maximum, less what the other terms would `give`."""
    rise = share * np.expm1(step)
    score = events @ (rise * (1 - share) / (1 + rise))
    return float(2 * events @ (np.log1p(rise) - share * step) - give * score**2)


def curvature_nearby(information: Floats, initial: Floats, unbounded: Mask, free: Mask) -> Floats:
    """Invert `information`, with the `initial` curvature in the directions that have diverged.

    A profile brings those back to where the likelihood is curved again.
    """
    block = np.ix_(unbounded, unbounded)
    shares, directions = linalg.eigh(information[block], initial[block])
    lost = initial[block] @ directions[:, shares < _COLLAPSED]
    restored = information.copy()
    restored[block] += lost @ lost.T
    return invert_information(restored, free)
