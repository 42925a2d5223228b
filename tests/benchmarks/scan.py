"""A scan of ten windows against single runs, both from the three tables."""

import argparse
from functools import partial

from sklearn.pipeline import Pipeline

import skpharmaco as sp
from tests.benchmarks.harness import report, seconds

WINDOWS = [3, 5, 7, 10, 14, 21, 28, 42, 56, 90]
DESIGNS = {
    "SCCS": (sp.SCCSTransformer, sp.SCCS),
    "case-crossover": (sp.CaseCrossoverTransformer, sp.CaseCrossover),
}


def single_run(study, registry):
    return study.fit(registry.cohort())[-1].summary()


def scan(study, registry):
    return sp.WindowScan(study, {"design__window": WINDOWS}).fit(registry.cohort()).summary()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--persons", type=int, default=200_000)
    parser.add_argument("--event-rate", type=float, default=0.015)
    arguments = parser.parse_args()
    registry = sp.datasets.make_registry(arguments.persons, event_rate=arguments.event_rate)
    print(registry)
    for name, (transformer, estimator) in DESIGNS.items():
        study = Pipeline([("design", transformer("N05A*", "stroke")), ("model", estimator())])
        one, ten = (seconds(partial(work, study, registry), 2) for work in (single_run, scan))
        report(f"{name}: a single run, seconds", one)
        report(f"{name}: a scan of 10 windows, in single runs", ten / one, at_most=7)
