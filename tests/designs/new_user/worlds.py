"""Ready tables with a known truth, and a small registry."""

from functools import cache

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skpharmaco as sp

QUESTION = {"drug": "N05A*", "event": "stroke", "comparator": "N06A*"}


def table(n=2_000, *, seed=0, ratio=1.0, choice=0.6, rate=0.3):
    """Age raises the odds of the drug by `choice` a standard deviation, and the rate by 0.5."""
    rng = np.random.default_rng(seed)
    age, sex = rng.normal(size=n), rng.choice(["F", "M"], n)
    treated = rng.logistic(choice * age) > 0
    days = np.ceil(365 * rng.exponential(size=n) / (rate * np.exp(age / 2) * ratio**treated))
    return pd.DataFrame(
        {
            "person_id": np.arange(n),
            "exposure__A": treated.astype(int),
            "days": np.minimum(days, 365),
            "outcome": (days <= 365).astype(int),
            "adjust__age": 70 + 10 * age,
            "adjust__sex": sex,
        }
    )


def rows(*persons, **columns):
    """Make a table from (arm, days, outcome) or (arm, days, outcome, competing)."""
    names = ["exposure__A", "days", "outcome", "competing"][: len(persons[0])]
    return pd.DataFrame(persons, columns=names).assign(person_id=range(len(persons)), **columns)


@cache
def registry():
    return sp.datasets.make_registry(3_000, relative_incidence=3.0)


@cache
def cohort():
    return registry().cohort()


def study(estimator=None, **arguments):
    arguments = QUESTION | {"window": (1, 1_000), "covariates": ["age", "sex"]} | arguments
    return make_pipeline(sp.NewUserTransformer(**arguments), estimator or sp.NewUserCohort())
