"""A scan of ten windows against single runs, both from the three tables."""

import argparse
from functools import partial

from sklearn.pipeline import Pipeline

import skpharmaco as sp
from tests.benchmarks import sccs
from tests.benchmarks.harness import report, seconds

WINDOWS = [3, 5, 7, 10, 14, 21, 28, 42, 56, 90]
DESIGNS = {
    "SCCS": (sp.SCCSTransformer, sp.SCCS),
    "case-crossover": (sp.CaseCrossoverTransformer, sp.CaseCrossover),
}


def single_run(study, records):
    return study.fit(sp.make_cohort(*records))[-1].summary()


def scan(study, records):
    cohort = sp.make_cohort(*records)
    return sp.WindowScan(study, {"design__window": WINDOWS}).fit(cohort).summary()


def compare(name, transformer, estimator, records):
    study = Pipeline([("design", transformer), ("model", estimator)])
    one, ten = (seconds(partial(work, study, records), 3) for work in (single_run, scan))
    report(f"{name}: a single run, seconds", one)
    report(f"{name}: 10 windows, in single runs", ten / one, at_most=7)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--persons", type=int, default=100_000)
    n_persons = parser.parse_args().persons
    registry = sp.datasets.make_registry(n_persons)
    records = (registry.persons, registry.prescriptions, registry.events)
    for name, (transformer, estimator) in DESIGNS.items():
        compare(f"A registry, {name}", transformer("N05A*", "stroke"), estimator(), records)
    compare("Cases only, SCCS", sccs.transformer(), sp.SCCS(), sccs.tables(n_persons))
