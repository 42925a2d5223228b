"""Combine the likelihood curves of k sites, with a fixed effect or with random effects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from skpharmaco.inference.meta.likelihood_curves import PiecewiseCurves
from skpharmaco.inference.meta.random_effects import RandomEffects

_MAX_DOUBLINGS = 14


@dataclass(frozen=True)
class Pooled:
    """On the log scale. `q` is the likelihood-ratio statistic for a common effect."""

    coef: float = np.nan
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    p_value: float = np.nan
    q: float = np.nan
    tau: float = np.nan
    i_squared: float = np.nan
    prediction_lower: float = np.nan
    prediction_upper: float = np.nan


def fixed_effect(curves: PiecewiseCurves, alpha: float) -> Pooled:
    """Add up the curves. For normal estimates that is weighting by inverse variance."""
    coef, highest = curves.common_maximum()
    if np.isnan(coef):
        return Pooled()
    own = sum(PiecewiseCurves([piece]).common_maximum()[1] for piece in curves.pieces)
    q = max(2 * (own - highest), 0.0)
    se, start = np.inf, coef
    if np.isfinite(coef):
        se = float(max(curves.slopes(np.array([coef]))[1].sum(), 1e-300) ** -0.5)
    else:
        start = (min if coef < 0 else max)(x for piece in curves.pieces for x in piece.x[[0, -1]])

    def root(b: float) -> float:
        return float(np.sqrt(max(2 * (highest - curves.total(b)), 0.0)))

    critical, stride = -special.ndtri(alpha / 2), min(se, 1.0)
    lower, upper = (
        coef if side * coef == np.inf else _limit(root, start, side * stride, critical)
        for side in (-1, 1)
    )
    i_squared = max(1 - (len(curves) - 1) / q, 0.0) if q and len(curves) > 1 else 0.0
    return Pooled(coef, se, lower, upper, 2 * special.ndtr(-root(0.0)), q, 0.0, i_squared)


def random_effects(curves: PiecewiseCurves, alpha: float) -> Pooled:
    """Estimate the spread by restricted likelihood, and widen as Hartung and Knapp do.

    Their interval can be narrower than the ordinary one; the wider of the two is taken.
    """
    fixed, k = fixed_effect(curves, alpha), len(curves)
    if not np.isfinite(fixed.coef) or k < 2:
        return fixed
    model = RandomEffects(curves, fixed.coef)
    widest = 4 * fixed.se * np.sqrt(k + fixed.q * k)
    tau = model.best_sd(np.geomspace(fixed.se / 10, widest, 16), restricted=True)
    mean, at = model.best_mean(np.array(tau))
    coef, se = float(mean), float(at.weight.sum() ** -0.5)

    def loglik(b: float) -> float:
        return float(model.marginal(np.array(b), np.array(tau)).loglik.sum())

    def root(b: float, highest: float = loglik(coef)) -> float:
        return float(np.sqrt(max(2 * (highest - loglik(b)), 0.0)))

    spread = np.sqrt(np.sum(at.score**2 / np.maximum(at.weight, 1e-12)) / (k - 1))
    critical = -min(special.ndtri(alpha / 2), spread * special.stdtrit(k - 1, alpha / 2))
    z = root(0.0)
    p_value = 2 * max(special.ndtr(-z), special.stdtr(k - 1, -z / max(spread, 1e-300)))
    lower, upper = (_limit(root, coef, side * se, critical) for side in (-1, 1))
    se *= max(spread, 1.0)
    reach = -special.stdtrit(k - 2, alpha / 2) * np.hypot(tau, se) if k > 2 else np.nan
    weight = np.maximum(curves.slopes(np.array([fixed.coef]))[1], 0.0)
    typical = (k - 1) * weight.sum() / max(weight.sum() ** 2 - weight @ weight, 1e-300)
    i_squared = tau**2 / (tau**2 + typical)
    prediction = np.minimum(coef - reach, lower), np.maximum(coef + reach, upper)
    return Pooled(coef, se, lower, upper, p_value, fixed.q, tau, i_squared, *prediction)


def _limit(root: Callable[[float], float], start: float, stride: float, critical: float) -> float:
    near = start
    for doubling in range(1, _MAX_DOUBLINGS):
        far = start + stride * 2**doubling
        if root(far) > critical:
            return float(optimize.brentq(lambda b: root(b) - critical, near, far, xtol=1e-10))
        near = far
    return float(np.copysign(np.inf, stride))
