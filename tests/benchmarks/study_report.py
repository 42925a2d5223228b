"""A report of every design, against a fit of its study from the cohort to the summary."""

import argparse
import warnings
from functools import partial

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.contents import gather
from skpharmaco.reporting.figures import draw_figures
from skpharmaco.reporting.page import render_page
from skpharmaco.tables.disclosure import Gate
from tests.benchmarks.designs import ON_EVERYBODY, ON_SAMPLE
from tests.benchmarks.harness import report, seconds, seconds_in_turn


def fit(study, cohort):
    fitted = clone(study).fit(cohort)
    return (fitted if isinstance(fitted, sp.WindowScan) else fitted[-1]).summary()


def studies(n_persons):
    cohort = sp.datasets.make_registry(n_persons, exposure_trend=1.2).cohort()
    sample = sp.sample_controls(cohort, event="stroke", random_state=0)
    for designs, data in ((ON_EVERYBODY, cohort), (ON_SAMPLE, sample)):
        yield from ((name, make_pipeline(*steps), data) for name, steps in designs.items())
    grid = {"sccstransformer__window": [7, 14, 28, 56]}
    yield "WindowScan of SCCS", sp.WindowScan(make_pipeline(*ON_EVERYBODY["SCCS"]), grid), cohort


def compare(name, study, cohort):
    """Time the two halves of `sp.report`. Masking is on, as that is the slower way."""
    made = []

    def count():
        analysis = Analysis.fit(study, cohort, None)
        made[:] = gather(analysis, Gate(5)), analysis

    one, counting = seconds(partial(fit, study, cohort), 2), seconds(count, 1)
    drawing = seconds(lambda: render_page(made[0], draw_figures(*made)), 1)
    report(f"{name}: the report, in fits of {one:.2f} s", counting / one, at_most=15)
    report(f"{name}: drawing, seconds", drawing, at_most=3)


def compare_gates(n_persons, n_codes):
    """Time whole reports of a drug that has this many codes."""
    made = sp.datasets.make_registry(n_persons)
    number = np.random.default_rng(0).integers(n_codes, size=len(made.prescriptions))
    doses = made.prescriptions.assign(drug=np.char.add("D", number.astype(str)))
    cohort = sp.make_cohort(made.persons, doses.drop_duplicates(), made.events)
    study = make_pipeline(sp.SCCSTransformer("D*", "stroke", window=14), sp.SCCS())
    gates = [{}, {"min_count": 5}, {"min_count": 8, "round_to": 5}]
    works = [partial(sp.report, study, cohort, **gate) for gate in gates]
    plain, *others = seconds_in_turn(*works, repeats=2)
    for name, own in zip(("masked", "rounded"), others, strict=True):
        report(f"{n_codes:,} codes, {name}: in reports of {plain:.1f} s", own / plain, at_most=1.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--persons", type=int, default=100_000)
    parser.add_argument("names", nargs="*", help="Studies, or 'gates'; by default all.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.exceptions.PharmacoWarning)
    warm_up = make_pipeline(*ON_EVERYBODY["SCCS"])  # The first report imports matplotlib.
    sp.report(warm_up, sp.datasets.make_registry(1_000).cohort())
    for n_codes in (1, 5_000) if "gates" in (arguments.names or ["gates"]) else ():
        compare_gates(arguments.persons // 5, n_codes)
    for name, study, cohort in studies(arguments.persons):
        if name in (arguments.names or [name]):
            compare(name, study, cohort)
