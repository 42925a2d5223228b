"""Small studies written as one string for each person: case period first, a digit a period."""

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skpharmaco as sp

METHODS = ["weighted", "conditional", "mantel-haenszel", "pairwise"]
SIX_TO_TWO = ["10"] * 6 + ["01"] * 2
INDEX_DAY = 1_000


def tables(cases, controls=(), **other_drugs):
    """Periods are 10 days. A person is observed for just the periods in their string."""
    histories = [*cases, *controls]
    ids = np.arange(len(histories))
    start = np.array([INDEX_DAY + 1 - 10 * len(history) for history in histories], dtype=int)
    persons = pd.DataFrame(
        {"person_id": ids, "observation_start": start, "observation_end": INDEX_DAY}
    )
    if len(controls):
        persons = persons.assign(index_date=INDEX_DAY, case=ids < len(cases))
    prescriptions = [
        (person, INDEX_DAY - 10 * period - 3, drug)
        for drug, strings in {"A": histories, **other_drugs}.items()
        for person, history in enumerate(strings)
        for period, digit in enumerate(history)
        if digit == "1"
    ]
    return {
        "persons": persons,
        "prescriptions": pd.DataFrame(prescriptions, columns=["person_id", "date", "drug"]),
        "events": pd.DataFrame({"person_id": ids[: len(cases)], "date": INDEX_DAY, "event": "Y"}),
    }


def crossover(given, method="weighted", interval="auto", **arguments):
    chart = sp.CaseCrossoverTransformer(**{"drug": "A", "window": 10, **arguments})
    model = sp.CaseCrossover(method, interval=interval, threshold=None)
    return make_pipeline(chart, model).fit(sp.make_cohort(**given))[-1]


def time_control(given, method="weighted", interval="auto", **arguments):
    chart = sp.CaseTimeControlTransformer(**{"drug": "A", "window": 10, **arguments})
    model = sp.CaseTimeControl(method, interval=interval, threshold=None)
    return make_pipeline(chart, model).fit(sp.make_cohort(**given))[-1]


def limits(model, row=0):
    return model.summary(nuisance=True)[["estimate", "lower", "upper"]].iloc[row].tolist()


def random_design(seed, n=300, terms=("exposure__A", "adjust__Z"), time_controls=False):
    """Strata of 2 to 6 periods, in which the terms are sticky and likelier in the case period."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 7, n)
    stratum = np.repeat(np.arange(n), sizes)
    outcome = (np.diff(stratum, prepend=-1) > 0).astype(int)
    design = pd.DataFrame({"person_id": stratum, "stratum": stratum, "outcome": outcome})
    for term in terms:
        design[term] = rng.random(len(design)) < 0.6 * rng.random(n)[stratum] + 0.2 * outcome
    design["permutation_weight"] = rng.uniform(1, 3, len(design))
    return design.assign(case=stratum % 2) if time_controls else design
