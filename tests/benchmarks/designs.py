"""Every design from a registry's cohort to its summary, beside a pandas sort of its records."""

import argparse
import warnings
from functools import partial

from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.benchmarks.harness import report, seconds

QUESTION = {"drug": "N05A*", "event": "stroke"}
FIRST_EVENTS = {**QUESTION, "first_event_only": True}
ON_EVERYBODY = {
    "SCCS": (sp.SCCSTransformer(**QUESTION), sp.SCCS()),
    "SCCS, age spline": (sp.SCCSTransformer(**QUESTION, age_bands="spline"), sp.SCCS()),
    "ActiveComparator of SCCS": (
        sp.SCCSTransformer(**QUESTION, comparator="N06A*"),
        sp.ActiveComparator(sp.SCCS()),
    ),
    "EventDependentSCCS": (sp.SCCSTransformer(**FIRST_EVENTS), sp.EventDependentSCCS()),
    "EventDependentExposureSCCS": (
        sp.SCCSTransformer(**FIRST_EVENTS, window=7),
        sp.EventDependentExposureSCCS(),
    ),
    "CaseCrossover": (sp.CaseCrossoverTransformer(**QUESTION), sp.CaseCrossover()),
    "SequenceSymmetry": (sp.SequenceSymmetryTransformer(**QUESTION), sp.SequenceSymmetry()),
    "WaitingTimeDistribution": (sp.WaitingTimeTransformer("N05A*"), sp.WaitingTimeDistribution()),
    "TrendInTrend": (sp.TrendInTrendTransformer(**QUESTION, covariates="sex"), sp.TrendInTrend()),
}
ON_SAMPLE = {
    "CaseTimeControl": (sp.CaseTimeControlTransformer(**QUESTION), sp.CaseTimeControl()),
    "CaseControl": (sp.CaseControlTransformer(**QUESTION), sp.CaseControl()),
    "LatentExposureCaseControl": (
        sp.CaseControlTransformer(**QUESTION, exposure="latent"),
        sp.LatentExposureCaseControl(),
    ),
}


def summarize(steps, cohort):
    return make_pipeline(*steps).fit(cohort)[-1].summary()


def jobs(n_persons):
    registry = sp.datasets.make_registry(n_persons, exposure_trend=1.2)
    cohort, shuffled = registry.cohort(), registry.prescriptions.sample(frac=1, random_state=0)
    sample = partial(sp.sample_controls, cohort, event="stroke", random_state=0)
    print(registry)
    yield "pandas: sort the prescriptions", partial(shuffled.sort_values, ["person_id", "date"])
    yield "make_cohort", registry.cohort
    yield "sample_controls", sample
    for designs, data in ((ON_EVERYBODY, cohort), (ON_SAMPLE, sample())):
        for name, steps in designs.items():
            yield name, partial(summarize, steps, data)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--persons", type=int, default=500_000)
    warnings.simplefilter("ignore", sp.exceptions.PharmacoWarning)
    peer = None
    for name, work in jobs(parser.parse_args().persons):
        taken = seconds(work, repeats=2)
        peer = peer or taken
        report(f"{name} ({taken:.2f} s), in sorts", taken / peer)
