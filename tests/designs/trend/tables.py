"""Tables of counts with a known truth, and the likelihood written out as in the paper."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

COUNTS = ["n11", "n10", "n01", "n00"]


def prevalence(n_periods, peak=0.12):
    return peak * np.exp(-(((np.arange(n_periods) - 0.7 * n_periods) / (n_periods / 4)) ** 2))


def draw_table(rng, ratio=2.0, n=50_000, risk=0.003, n_strata=5, n_periods=20, shares=None):
    """The exposed would have twice their stratum's risk anyway. `ratio` may be one a stratum."""
    stratum, period = np.divmod(np.arange(n_strata * n_periods), n_periods)
    shares = prevalence(n_periods) if shares is None else np.broadcast_to(shares, n_periods)
    n1 = rng.binomial(n, shares[period] * (stratum + 1) / n_strata)
    baseline, q = risk * (1 + stratum / 4) * np.exp(0.01 * period), n1 / n
    n11 = rng.binomial(n1, 2 * baseline * np.broadcast_to(ratio, n_strata)[stratum])
    n01 = rng.binomial(n - n1, baseline * (1 - 2 * q) / (1 - q))
    counts = dict(zip(COUNTS, (n11, n1 - n11, n01, n - n1 - n01), strict=True))
    return pd.DataFrame({"stratum": stratum, "period": period, **counts})


def three_periods(middle=(800, 19_200, 600, 79_400)):
    rows = [(0, 0, 1_000, 99_000), middle, (0, 0, 1_000, 99_000)]
    return pd.DataFrame(rows, columns=COUNTS).assign(stratum=1, period=[1, 2, 3])


def paper_loglik(table, b1, b2, log_a, log_r):
    """Equations 6 and 7 of Ji et al., with the observed prevalence."""
    g, t = pd.factorize(table["stratum"])[0], table["period"].to_numpy()
    n11, n10, n01, n00 = table[COUNTS].to_numpy().T
    q = (n11 + n10) / (n11 + n10 + n01 + n00)
    a, r = np.exp(log_a[g] + b2 * t), np.exp(log_r[g])
    exposed = stats.binom.logpmf(n11, n11 + n10, a * r * np.exp(b1))
    return (exposed + stats.binom.logpmf(n01, n01 + n00, a * (1 - q * r) / (1 - q))).sum()


def paper_fit(table, b1=None):
    """Return (log-likelihood, b1, b2) from a general optimiser; `b1` may be held."""
    n_strata = table["stratum"].nunique()

    def loss(x):
        effect = x[0] if b1 is None else b1
        value = paper_loglik(table, effect, x[1] / 10, *x[2:].reshape(2, -1))
        return -value if np.isfinite(value) else 1e9

    start = np.r_[0.5, 0.0, np.full(n_strata, -5.0), np.full(n_strata, 0.5 - max(b1 or 0, 0))]
    best = optimize.minimize(loss, start, method="BFGS", jac="3-point")
    return -best.fun, best.x[0], best.x[1] / 10
