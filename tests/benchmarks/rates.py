"""Incidence and prevalence by year, age and sex, against one pandas sort of the prescriptions."""

from functools import partial

import skpharmaco as sp
from tests.benchmarks.harness import report, seconds_in_turn

STRATA = {"period": "year", "age_bands": "10y", "by": "sex"}

if __name__ == "__main__":
    registry = sp.datasets.make_registry(500_000)
    rates, shuffled = (
        registry.cohort().pharmaco,
        registry.prescriptions.sample(frac=1, random_state=0),
    )
    works = {
        "incidence of an event": partial(rates.incidence, event="stroke", **STRATA),
        "new use, ever": partial(rates.incidence, drug="N05A*", **STRATA),
        "new use, after a year": partial(rates.incidence, drug="N05A*", washout="1y", **STRATA),
        "prevalence of an event": partial(rates.prevalence, event="stroke", **STRATA),
        "prevalence of use": partial(rates.prevalence, drug="N05A*", **STRATA),
    }
    sort, *others = seconds_in_turn(
        partial(shuffled.sort_values, ["person_id", "date"]), *works.values()
    )
    report(f"one sort of {len(shuffled):,} prescriptions, seconds", sort)
    for name, used in zip(works, others, strict=True):
        report(f"{name}, in sorts", used / sort, at_most=1)
