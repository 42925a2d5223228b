"""A working likelihood's profile, scaled so that its curvature is that of a robust variance."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from skpharmaco.inference.intervals.profile_likelihood import Profile

_NUDGE = 0.02  # In standard errors.


@dataclass(frozen=True, repr=False, kw_only=True)
class ScaledProfile(Profile):
    """The deviance of `working`, over the `inflation` of the variance."""

    working: Profile
    inflation: float

    def deviance(self, index: int, value: float) -> float:
        return self.working.deviance(index, value) / self.inflation

    def dispersion(self, index: int) -> float:
        return self.working.dispersion(index) * self.inflation


def variance_inflation(profile: Profile, index: int, coef: float, se: float) -> float:
    """Return ``se**2`` over the variance that the profile's curvature implies."""
    # If a nuisance term is separated, `start` is not the maximum: measure the curvature there.
    either_side = (profile.deviance(index, coef + side * _NUDGE * se) for side in (-1, 1))
    return sum(either_side) / (2 * _NUDGE**2) or np.nan


def scaled_to(se: float, profile: Profile, index: int, coef: float) -> Profile:
    """Return a profile whose curvature gives `se`. An infinite `coef` has none to match."""
    inverse = profile.inverse if type(profile).deviance is Profile.deviance else None
    inflation = 1.0
    if np.isfinite(coef) and (inverse is None or abs(inverse[index, index] / se**2 - 1) > 1e-6):
        inflation = variance_inflation(profile, index, coef, se)
        inflation = 1.0 if abs(inflation - 1) < 1e-3 else inflation
    return ScaledProfile(**shared_fields(profile), working=profile, inflation=inflation)


def shared_fields(profile: Profile) -> dict[str, Any]:
    return {field.name: getattr(profile, field.name) for field in fields(Profile)}
