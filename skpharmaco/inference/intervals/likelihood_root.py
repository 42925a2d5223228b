"""The signed root of the likelihood ratio, which stays near normal when events are few."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.inference.intervals.few_events import MidP, separated_alpha
from skpharmaco.inference.intervals.profile_likelihood import Profile
from skpharmaco.inference.intervals.scaled_profile import shared_fields, variance_inflation
from skpharmaco.inference.solvers.newton import invert_information

_PRECISE = 0.15  # The standard error of about 45 exposed events.
_PROBE = 2.5  # In standard errors.


@dataclass(frozen=True, repr=False)
class LikelihoodRoot:
    """One coefficient's root r as a function of its true value; `z` is r at zero over its `spread`.

    `z` is NaN if there is no test. A precise estimate lets the `profile` and its data go: there
    the true value is ``coef - se * (r + bend * r**2)``.
    """

    coef: float
    se: float
    z: float
    bend: float = 0.0
    profile: Profile | None = None
    index: int = 0
    spread: float = 1.0
    few_events: MidP | None = None

    @classmethod
    def of(
        cls,
        coef: float,
        se: float,
        profile: Profile | None,
        index: int,
        few_events: MidP | None = None,
    ) -> "LikelihoodRoot":
        """With `few_events` z is that of the mid-p-value. Without a `profile`, it is Wald's."""
        if few_events is not None:
            return cls(coef, se, few_events.z, few_events=few_events)
        if np.isinf(coef) and profile is not None:
            # The likelihood ratio is then the chance of data so extreme: the two-sided mid-p.
            z = -special.ndtri_exp(-profile.deviance(index, 0.0) / 2 - np.log(2))
            return cls(coef, se, float(np.copysign(z, coef)), profile=profile, index=index)
        if not (np.isfinite(coef) and 0 < se < np.inf):
            return cls(coef, se, np.nan)
        if profile is None:
            return cls(coef, se, coef / se)
        information, inverse = _curvature(profile)
        matched = profile
        if not np.isclose(inverse[index, index], se**2, 1e-4, 0):
            matched = _matched_to(se, profile, index, coef)
        # A large variance that comes from collinearity is no sign of few events.
        collinearity = np.fmax(information[index, index] * inverse[index, index], 1.0)
        spread = _spread((se * profile.scale[index]) ** 2 / collinearity)

        def root_at(value: float) -> float:
            return float(np.sign(coef - value) * np.sqrt(matched.deviance(index, value)))

        root = root_at(0.0)
        exact = cls(coef, se, root / spread, profile=matched, index=index, spread=spread)
        if se * profile.scale[index] > _PRECISE:
            return exact
        # Matched at zero if a limit may lie near it, so that interval and p-value agree.
        wald = coef / se
        if not 1 < abs(wald) < 5:
            wald = float(np.copysign(_PROBE, coef))
            root = root_at(coef - wald * se)
        bend = (wald - root) / root**2 if root else np.nan
        return replace(exact, bend=bend, profile=None) if abs(bend) < _PRECISE / 3 else exact

    def limits(self, critical: float) -> tuple[float, float]:
        """Return the values at which `z` would be `critical`, and minus that."""
        if np.isnan(self.z):
            return np.nan, np.nan
        if self.few_events is not None:
            return self.few_events.limits(float(2 * special.ndtr(-critical)))
        critical *= self.spread
        if self.profile is None:
            centre = self.coef - self.se * self.bend * critical**2
            return centre - self.se * critical, centre + self.se * critical
        alpha = float(2 * special.ndtr(-critical))
        if np.isinf(self.coef):
            alpha = separated_alpha(alpha)
        # Not a subclass's own limits, which need not rest on the deviance.
        return Profile.limits(self.profile, self.index, self.coef, self.se, alpha)


@dataclass(frozen=True, repr=False, kw_only=True)
class _WorkingProfile(Profile):
    """For a robust `se`: the mean of Wald's z and the root of the `working` deviance, rescaled.

    With few events and weights estimated from them, as in the case-crossover, that root alone
    rejects too often and Wald's z too seldom. The mean is chosen by simulation.
    """

    working: Profile
    inflation: float
    coef: float
    se: float

    def deviance(self, index: int, value: float) -> float:
        root = np.sqrt(self.working.deviance(index, value) / self.inflation)
        return float((root + abs(self.coef - value) / self.se) / 2) ** 2


def _curvature(profile: Profile) -> tuple[Floats, Floats]:
    """Return the information at the profile's start, and its inverse."""
    if profile.inverse is not None:
        return invert_information(profile.inverse, profile.free), profile.inverse
    information = profile.objective(profile.start).information
    return information, invert_information(information, profile.free)


def _spread(variance: float) -> float:
    """Williams (1976): with n events, and so the variance 1 / n, E r**2 is 1 + 1 / (6 n)."""
    return float(np.sqrt(1 + variance / 6))


def _matched_to(se: float, profile: Profile, index: int, coef: float) -> Profile:
    """Return a profile with the curvature that `se` implies."""
    inflation = variance_inflation(profile, index, coef, se)
    if abs(inflation - 1) < 1e-3 and type(profile).deviance is Profile.deviance:
        return profile
    return _WorkingProfile(
        **shared_fields(profile), working=profile, inflation=inflation, coef=coef, se=se
    )
