"""The Weibull and gamma distributions in logs, with derivatives in log(mu) and log(nu).

`mu` is the Weibull's scale and the gamma's mean; `nu` is the shape. With `derivatives`, a
result has six rows: the value, then d/dm, d/dv, d2/dm2, d2/dmdv and d2/dv2, where m = log(mu)
and v = log(nu). Without, it has the first alone.
"""

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats, Mask

_LARGEST_EXPONENT = 200.0
_SHAPE_STEP = 1e-4


def weibull(x: Floats, m: Floats, v: Floats, density: Mask, derivatives: bool = False) -> Floats:
    """Return the log density at `x` where `density` holds, and elsewhere the log upper tail."""
    nu, log_x = np.exp(v), np.log(x)
    y = nu * (log_x - m)
    # Beyond any probability that matters, grow linearly: still in order, and never infinite.
    z = np.exp(np.minimum(y, _LARGEST_EXPONENT)) * np.maximum(y - _LARGEST_EXPONENT + 1, 1)
    value = density * (v + y - log_x) - z
    if not derivatives:
        return value[None]
    d_m, d_v = nu * (z - density), density * (1 + y) - z * y
    d_vv = y * (density - z * (1 + y))
    return np.array([value, d_m, d_v, -nu * nu * z, d_m + nu * z * y, d_vv])


def gamma(x: Floats, m: Floats, v: Floats, density: Mask, derivatives: bool = False) -> Floats:
    """Return the log density at `x` where `density` holds, and elsewhere the log upper tail."""
    log_x = np.log(x)
    nu, log_z = np.exp(v), v + log_x - m
    z = np.exp(log_z)
    kernel = nu * log_z - z - special.gammaln(nu)
    tail = ~density
    nu_tail, z_tail = np.broadcast_to(nu, z.shape)[tail], z[tail]
    log_tail = log_upper_gamma(nu_tail, z_tail)
    if not derivatives:
        value = kernel - log_x
        value[tail] = log_tail
        return value[None]

    d_m, d_v = z - nu, nu * (log_z + 1 - special.digamma(nu)) - z
    d_vv = d_v + nu * (1 - nu * special.zeta(2, nu))
    result = np.array([kernel - log_x, d_m, d_v, -z, d_m, d_vv])
    # The incomplete gamma function has no closed derivative in its shape.
    below, above = (
        log_upper_gamma(nu_tail * factor, z_tail * factor)
        for factor in np.exp([-_SHAPE_STEP, _SHAPE_STEP])
    )
    slope = (above - below) / (2 * _SHAPE_STEP)
    # x times the hazard is below z + 1; far out, rounding in the two logs could say otherwise.
    hazard = np.exp(np.minimum(kernel[tail] - log_tail, np.log1p(z_tail)))
    result[:, tail] = [
        log_tail,
        hazard,
        slope,
        hazard * (d_m[tail] - hazard),
        hazard * (d_v[tail] - slope),
        (above - 2 * log_tail + below) / _SHAPE_STEP**2,
    ]
    return result


def weibull_mean_beyond(x: Floats, m: Floats, v: Floats) -> Floats:
    """Return E(X - x | X > x)."""
    nu = np.broadcast_to(np.exp(v), x.shape)
    z = -weibull(x, m, v, np.zeros(len(x), dtype=bool))[0]
    log_mean = m + special.gammaln(1 + 1 / nu) + log_upper_gamma(1 / nu, z) + z
    with np.errstate(over="ignore"):
        return np.where(z < 1e8, np.exp(log_mean), x / (nu * np.maximum(z, 1)))


def gamma_mean_beyond(x: Floats, m: Floats, v: Floats) -> Floats:
    """Return E(X - x | X > x)."""
    nu, z = np.broadcast_to(np.exp(v), x.shape), x * np.exp(v - m)
    return np.exp(m + log_upper_gamma(nu + 1, z) - log_upper_gamma(nu, z)) - x


def log_upper_gamma(shape: Floats, z: Floats) -> Floats:
    """Return the log of the regularised upper incomplete gamma function, without underflow."""
    tail = np.empty(len(z))
    low = z < 1.1  # There the upper function takes twenty times as long as the lower.
    tail[low] = 1 - special.gammainc(shape[low], z[low])
    tail[~low] = special.gammaincc(shape[~low], z[~low])
    far = tail < 1e-250
    result = np.log(np.where(far, 1.0, tail))
    if far.any():
        shape, z = shape[far], z[far]
        fraction = z + 17 - shape
        for k in range(8, 0, -1):  # Legendre's continued fraction.
            fraction = z + 2 * k - 1 - shape - k * (k - shape) / fraction
        result[far] = shape * np.log(z) - z - special.gammaln(shape) - np.log(fraction)
    return result
