"""Power, sample size and the smallest detectable ratio of a case series."""

from typing import Any

import numpy as np
from scipy import optimize, special

from skpharmaco.arguments import fraction, is_number, significance
from skpharmaco.exceptions import DesignError

_LOG_RATIOS = np.geomspace(1e-6, 10, 400)


def sccs_power(n_events: float, risk_share: float, ratio: float, *, alpha: float = 0.05) -> float:
    """Return the chance that a case series detects the relative incidence `ratio`.

    It is the large-sample power of the likelihood-ratio test, in the direction of the effect.
    All cases are taken to have the same share of time at risk, and age to have no effect.

    Parameters
    ----------
    n_events : float
        All the events, at risk or not, of the cases who have some time at risk.
    risk_share : float
        Those cases' days at risk over their days observed.
    ratio : float
        The true relative incidence.
    alpha : float, default=0.05
        The level of the two-sided test.

    Returns
    -------
    float
        0 without events, or if `risk_share` is 0 or 1.

    See Also
    --------
    sccs_sample_size : The events needed for a given power.
    sccs_detectable_ratio : The smallest ratio detected with a given power.

    References
    ----------
    Musonda, Farrington and Whitaker (2006), Statistics in Medicine 25, 2618, doi:10.1002/sim.2477.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> round(sp.sccs_power(100, 0.1, 2.0), 2)
    0.68
    """
    b, z = _log_ratio(ratio), _critical_value(alpha)
    if not _is_informative(n_events, risk_share):
        return 0.0
    return float(special.ndtr(_power_probit(b, n_events, risk_share, z))) if b else alpha / 2


def sccs_detectable_ratio(
    n_events: float, risk_share: float, *, power: float = 0.8, alpha: float = 0.05
) -> float:
    """Return the smallest relative incidence above 1 that a case series detects with `power`.

    It is infinite without events, if none or all of the time is at risk, or if it would exceed
    exp(10). The assumptions are those of `sccs_power`.

    Parameters
    ----------
    n_events : float
        All the events, at risk or not, of the cases who have some time at risk.
    risk_share : float
        Those cases' days at risk over their days observed.
    power : float, default=0.8
    alpha : float, default=0.05
        The level of the two-sided test.

    See Also
    --------
    sccs_power : The power to detect a given ratio.
    sccs_sample_size : The events needed to detect it.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> round(sp.sccs_detectable_ratio(100, 0.1), 2)
    2.2
    """
    z, wanted = _critical_value(alpha), _wanted_probit(power, alpha)
    if not _is_informative(n_events, risk_share):
        return np.inf

    def excess(b: Any) -> Any:
        return _power_probit(b, n_events, risk_share, z) - wanted

    enough = np.flatnonzero(excess(_LOG_RATIOS) >= 0)
    if len(enough) == 0:
        return np.inf
    k = enough[0]
    return float(np.exp(optimize.brentq(excess, *_LOG_RATIOS[k - 1 : k + 1]) if k else 0.0))


def sccs_sample_size(
    ratio: float,
    risk_share: float,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    exposed_share: float = 1.0,
) -> int:
    """Return the number of events that a case series needs to detect `ratio` with `power`.

    The assumptions are those of `sccs_power`.

    Parameters
    ----------
    ratio : float
        The true relative incidence.
    risk_share : float
        An exposed case's days at risk over their days observed.
    power : float, default=0.8
    alpha : float, default=0.05
        The level of the two-sided test.
    exposed_share : float, default=1.0
        The share of the population that has any time at risk. With 1, the result counts the
        events of exposed persons only.

    See Also
    --------
    sccs_power : The power of a given number of events.
    sccs_detectable_ratio : The smallest ratio that they detect.

    Examples
    --------
    The drug doubles the rate in 28 days of a year's observation.

    >>> import skpharmaco as sp
    >>> sp.sccs_sample_size(2.0, 28 / 365), sp.sccs_sample_size(2.0, 28 / 365, exposed_share=0.1)
    (167, 1556)
    """
    b, r = _log_ratio(ratio), fraction(risk_share, "risk_share")
    z, wanted = _critical_value(alpha), _wanted_probit(power, alpha)
    p = _number(exposed_share, "exposed_share", highest=1)
    if abs(b) < _LOG_RATIOS[0] or p == 0:
        raise DesignError("No number of events is enough if ratio is 1 or exposed_share is 0.")
    mean, variance = _signed_root_moments(b, r)
    of_exposed = max(z + wanted * np.sqrt(variance), 0.0) ** 2 / mean
    excess = r * (ratio - 1)
    return max(int(np.ceil(of_exposed * (1 + p * excess) / (p * (1 + excess)))), 1)


def _signed_root_moments(b: Any, r: float) -> tuple[Any, Any]:
    """Return Musonda's A and B: with n events, the signed root is Normal(sqrt(n A), B)."""
    log_d = np.log1p(r * np.expm1(b))
    q = r * np.exp(b - log_d)
    a = 2 * (q * b - log_d)
    return a, b**2 * q * (1 - r) * np.exp(-log_d) / a


def _power_probit(b: Any, n: float, r: float, z: float) -> Any:
    mean, variance = _signed_root_moments(b, r)
    return (np.sqrt(n * mean) - z) / np.sqrt(variance)


def _critical_value(alpha: float) -> float:
    return float(-special.ndtri(significance(alpha) / 2))


def _wanted_probit(power: float, alpha: float) -> float:
    if fraction(power, "power") <= alpha:
        raise DesignError(f"power must be above alpha; got {power!r} and {alpha!r}.")
    return float(special.ndtri(power))


def _is_informative(n_events: float, risk_share: float) -> bool:
    n, share = _number(n_events, "n_events"), _number(risk_share, "risk_share", highest=1)
    return n > 0 and 0 < share < 1


def _log_ratio(ratio: float) -> float:
    if _number(ratio, "ratio") == 0:
        raise DesignError("ratio must be above 0.")
    b = float(np.log(ratio))
    return b if abs(b) >= _LOG_RATIOS[0] else 0.0


def _number(value: Any, name: str, highest: float = np.inf) -> float:
    if not (is_number(value) and np.isfinite(value) and 0 <= value <= highest):
        span = "finite number, 0 or more" if highest == np.inf else f"number from 0 to {highest}"
        raise DesignError(f"{name} must be a {span}; got {value!r}.")
    return float(value)
