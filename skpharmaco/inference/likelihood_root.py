"""The signed root of the likelihood ratio, which stays near normal when events are few."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skpharmaco.inference.newton import invert_information
from skpharmaco.inference.profile import Profile

_PRECISE = 0.15  # The standard error of about 45 exposed events.
_NUDGE, _PROBE = 0.02, 2.5  # In standard errors.


@dataclass(frozen=True, repr=False)
class LikelihoodRoot:
    """One coefficient's root r as a function of its true value; `z` is r at zero, or NaN.

    The deviance is divided by `inflation`, to agree with a robust `se`. A precise estimate
    lets the `profile` and its data go: there the true value is ``coef - se * (r + bend * r**2)``.
    """

    coef: float
    se: float
    z: float
    bend: float = 0.0
    inflation: float = 1.0
    profile: Profile | None = None
    index: int = 0

    @classmethod
    def of(cls, coef: float, se: float, profile: Profile | None, index: int) -> "LikelihoodRoot":
        """Without a `profile`, the root is Wald's z."""
        if np.isinf(coef) and profile is not None:
            # The likelihood ratio is then the chance of data so extreme: the two-sided mid-p.
            z = -special.ndtri_exp(-profile.deviance(index, 0.0) / 2 - np.log(2))
            return cls(coef, se, float(np.copysign(z, coef)), profile=profile, index=index)
        if not (np.isfinite(coef) and 0 < se < np.inf):
            return cls(coef, se, np.nan)
        if profile is None:
            return cls(coef, se, coef / se)
        inflation = _inflation(profile, index, coef, se)

        def root_at(value: float) -> float:
            return float(
                np.sign(coef - value) * np.sqrt(profile.deviance(index, value) / inflation)
            )

        exact = cls(coef, se, root_at(0.0), inflation=inflation, profile=profile, index=index)
        if se * profile.scale[index] > _PRECISE:
            return exact
        # Matched at zero if a limit may lie near it, so that interval and p-value agree.
        wald, root = coef / se, exact.z
        if not 1 < abs(wald) < 5:
            wald = float(np.copysign(_PROBE, coef))
            root = root_at(coef - wald * se)
        bend = (wald - root) / root**2 if root else np.nan
        return replace(exact, bend=bend, profile=None) if abs(bend) < _PRECISE / 3 else exact

    def limits(self, critical: float) -> tuple[float, float]:
        """Return the values at which the root is `critical` and minus that."""
        if np.isnan(self.z):
            return np.nan, np.nan
        if self.profile is None:
            centre = self.coef - self.se * self.bend * critical**2
            return centre - self.se * critical, centre + self.se * critical
        deviance = self.inflation * critical**2
        if np.isinf(self.coef):
            deviance = -2 * np.log(2 * special.ndtr(-critical))
        # Not a subclass's own limits, which need not rest on the deviance.
        alpha = float(special.chdtrc(1, deviance))
        return Profile.limits(self.profile, self.index, self.coef, self.se, alpha)


def _inflation(profile: Profile, index: int, coef: float, se: float) -> float:
    """Return se squared, over the variance that the curvature of the deviance implies."""
    information = profile.objective(profile.start).information
    if np.isclose(invert_information(information, profile.free)[index, index], se**2, 1e-4, 0):
        return 1.0
    either_side = (profile.deviance(index, coef + side * _NUDGE * se) for side in (-1, 1))
    return sum(either_side) / (2 * _NUDGE**2) or np.nan
