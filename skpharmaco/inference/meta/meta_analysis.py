"""Combine the likelihood curves of k sites, with a fixed effect or with random effects."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from skpharmaco.array_types import Floats
from skpharmaco.inference.intervals.few_events import (
    FEW_EVENTS_VARIANCE,
    Deviance,
    MidP,
    curve_skew,
    separated_alpha,
    separated_p_value,
)
from skpharmaco.inference.meta.likelihood_curves import PiecewiseCurves
from skpharmaco.inference.meta.random_effects import RandomEffects

_MAX_DOUBLINGS, _FAR = 14, 20.0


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


def heterogeneity(curves: PiecewiseCurves) -> float:
    """Return the likelihood-ratio statistic for a common effect, which is Cochran's Q."""
    own = sum(PiecewiseCurves([piece]).common_maximum()[1] for piece in curves.pieces)
    return max(2 * (own - curves.common_maximum()[1]), 0.0)


def excess_share(q: float, n_sites: int) -> float:
    """Return I squared: the share of `q` beyond what chance would give."""
    return max(1 - (n_sites - 1) / q, 0.0) if q and n_sites > 1 else 0.0


def fixed_effect(curves: PiecewiseCurves, alpha: float) -> Pooled:
    """Add up the curves. For normal estimates that is weighting by inverse variance."""
    coef, highest = curves.common_maximum()
    if np.isnan(coef):
        return Pooled()
    se, start = np.inf, coef
    if np.isfinite(coef):
        se = float(max(curves.slopes(np.array([coef]))[1].sum(), 1e-300) ** -0.5)
    else:
        start = (min if coef < 0 else max)(x for piece in curves.pieces for x in piece.x[[0, -1]])

    def deviance(b: float) -> float:
        return max(2 * (highest - curves.total(b)), 0.0)

    q = heterogeneity(curves)
    pooled = Pooled(coef, se, q=q, tau=0.0, i_squared=excess_share(q, len(curves)))
    p_value = special.chdtrc(1, deviance(0.0))
    if np.isinf(coef):
        alpha, p_value = separated_alpha(alpha), separated_p_value(deviance(0.0))
    elif _has_few_events(curves, se):
        below, above = (MidP.of(deviance, coef, se**2, s) for s in _skews(curves, deviance, pooled))
        if below and above:
            lower, upper = below.limits(alpha)[0], above.limits(alpha)[1]
            p_value = (below if coef > 0 else above).p_value
            return replace(pooled, lower=lower, upper=upper, p_value=p_value)
    critical, stride = -special.ndtri(alpha / 2), min(se, 1.0)
    lower, upper = (
        coef if side * coef == np.inf else _limit(deviance, start, side * stride, critical)
        for side in (-1, 1)
    )
    return replace(pooled, lower=lower, upper=upper, p_value=p_value)


def random_effects(curves: PiecewiseCurves, alpha: float) -> Pooled:
    """Estimate the spread by restricted likelihood, and widen as Hartung and Knapp do.

    Their interval can be narrower than the ordinary one; the wider of the two is taken.
    """
    fixed, k = fixed_effect(curves, alpha), len(curves)
    if not np.isfinite(fixed.coef) or k < 2:
        return fixed
    model = RandomEffects(curves, fixed.coef)
    tau = model.best_sd(_spreads(curves, fixed), restricted=True)
    mean, at = model.best_mean(np.array(tau))
    coef, se = float(mean), float(at.weight.sum() ** -0.5)

    def loglik(b: float) -> float:
        return float(model.marginal(np.array(b), np.array(tau)).loglik.sum())

    def deviance(b: float, highest: float = loglik(coef)) -> float:
        return max(2 * (highest - loglik(b)), 0.0)

    spread = np.sqrt(np.sum(at.score**2 / np.maximum(at.weight, 1e-12)) / (k - 1))
    critical = -min(special.ndtri(alpha / 2), spread * special.stdtrit(k - 1, alpha / 2))
    z = np.sqrt(deviance(0.0))
    p_value = 2 * max(special.ndtr(-z), special.stdtr(k - 1, -z / max(spread, 1e-300)))
    lower, upper = (_limit(deviance, coef, side * se, critical) for side in (-1, 1))
    if _has_few_events(curves, fixed.se):  # Never more certain than the mid-p interval.
        lower, upper = min(lower, fixed.lower), max(upper, fixed.upper)
        p_value = max(p_value, fixed.p_value)
    se *= max(spread, 1.0)
    reach = -special.stdtrit(k - 2, alpha / 2) * np.hypot(tau, se) if k > 2 else np.nan
    weight = np.maximum(curves.slopes(np.array([fixed.coef]))[1], 0.0)
    typical = (k - 1) * weight.sum() / max(weight.sum() ** 2 - weight @ weight, 1e-300)
    i_squared = tau**2 / (tau**2 + typical)
    prediction = np.minimum(coef - reach, lower), np.maximum(coef + reach, upper)
    return Pooled(coef, se, lower, upper, p_value, fixed.q, tau, i_squared, *prediction)


def _has_few_events(curves: PiecewiseCurves, se: float) -> bool:
    return curves.count_events and se**2 > FEW_EVENTS_VARIANCE


def _skews(curves: PiecewiseCurves, deviance: Deviance, fit: Pooled) -> Floats:
    """Return the skews for the lower and the upper limit.

    A dispersion below 1 scales the counts up, but perhaps only one of them had been scaled down,
    as in a crossover's pairs. So each limit takes its own side's count as it was before: that is
    the curve's slope far out.
    """
    skew = curve_skew(deviance, fit.coef, fit.se)
    if curves.dispersion >= 1:
        return np.array([skew, skew])
    slopes = curves.slopes(fit.coef + np.array([[-_FAR], [_FAR]]))[0].sum(axis=1)
    exposed, unexposed = np.maximum(np.abs(slopes) * curves.dispersion * fit.se**2, 1.0)
    return np.array([np.maximum(skew, 2 / exposed - 1), np.minimum(skew, 1 - 2 / unexposed)])


def _spreads(curves: PiecewiseCurves, fixed: Pooled) -> Floats:
    """Return rising candidates for tau, up to well beyond the scatter of the sites."""
    own = [PiecewiseCurves([piece]).common_maximum()[0] for piece in curves.pieces]
    # Beside one large site the fixed effect is precise, however far off the others lie.
    farthest = max((abs(coef - fixed.coef) for coef in own if np.isfinite(coef)), default=0.0)
    least, most = fixed.se / 10, 4 * max(farthest, fixed.se * np.sqrt(len(own) * (1 + fixed.q)))
    return np.geomspace(least, most, max(16, int(6 * np.log10(most / least))))


def _limit(deviance: Deviance, start: float, stride: float, critical: float) -> float:
    def excess(b: float) -> float:
        return float(np.sqrt(deviance(b)) - critical)

    near = start
    for doubling in range(1, _MAX_DOUBLINGS):
        far = start + stride * 2**doubling
        if excess(far) > 0:
            return float(optimize.brentq(excess, near, far, xtol=1e-10))
        near = far
    return float(np.copysign(np.inf, stride))
