"""Waiting times and refill histories whose truth is known, and scipy's view of the gaps."""

import numpy as np
import pandas as pd
from scipy import stats

FAMILIES = ["lognormal", "weibull", "gamma", "exponential"]
SHAPES = {"lognormal": -0.9, "weibull": 1.0, "gamma": 1.6, "exponential": 0.0}


def scipy_gaps(family, location, shape=0.0):
    scale, shape = np.exp(location), np.exp(shape)
    return {
        "lognormal": lambda: stats.lognorm(shape, scale=scale),
        "weibull": lambda: stats.weibull_min(shape, scale=scale),
        "gamma": lambda: stats.gamma(shape, scale=scale / shape),
        "exponential": lambda: stats.expon(scale=scale),
    }[family]()


def waiting_design(family="lognormal", n=2_000, seed=0, window=365, gap=50, prevalence=0.75):
    """A large pack, which half of the persons get, makes the gaps 1.5 times as long."""
    rng = np.random.default_rng(seed)
    large, noon = np.arange(n) % 2, np.arange(window) + 0.5
    time = np.empty(n)
    for size in (0, 1):
        lasting = scipy_gaps(family, np.log(gap * 1.5**size), SHAPES[family]).sf(noon)
        chance = prevalence * lasting / lasting.sum() + (1 - prevalence) / window
        time[large == size] = rng.choice(noon, np.count_nonzero(large == size), p=chance)
    return pd.DataFrame(
        {"person_id": np.arange(n), "waiting_time": time, "window": window, "large": large}
    )


def numerical_gradient(function, point, step=1e-5):
    return np.array(
        [
            (function(point + d) - function(point - d)) / (2 * step)
            for d in step * np.eye(len(point))
        ]
    )
