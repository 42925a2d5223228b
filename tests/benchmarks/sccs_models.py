"""The case series that studies really fit, each as a multiple of a plain fit of the same cases.

Times are from the cohort to the summary. Memory is the peak of a fresh process, less what it holds
once it has loaded the cohort.
"""

import argparse
import pickle
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.benchmarks.harness import in_fresh_process, peak_gigabytes, report, seconds_in_turn

DRUGS = [f"D{k:03}" for k in range(1_000)]
STROKE = {"drug": "N05A*", "event": "stroke", "window": 14, "age_bands": "5y"}
SPLINES = dict.fromkeys(["age_bands", "season", "calendar_bands"], "spline")
# By name: the transformer's arguments, and the estimator's. The first is the plain fit.
SMOOTH = {
    "age bands": (STROKE, {}),
    "three splines": (STROKE | SPLINES, {}),
    "risk curve": (STROKE | {"window": 90, "window_shape": "spline"}, {}),
}
MANY_DRUGS = {
    "drugs pooled": ({"drug": {"any": DRUGS}}, {}),
    "lasso": ({"drug": DRUGS[0], "confounders": "all"}, {"penalty": "l1"}),
    "an effect each": ({"drug": DRUGS}, {}),
}
ALONE = "lasso, the estimator alone"
MOST_FITS = {"three splines": 9, "risk curve": 8, "lasso": 2.5, ALONE: 1.2, "an effect each": 40}
MOST_GB = {"three splines": 3.5, "risk curve": 3.5}  # For ten times the cases.


def registry(size):
    return sp.datasets.make_registry(round(200_000 * size)).cohort()


def many_drugs(size):
    """Ten years, one event and 20 prescriptions a case. Some 50 drugs have no exposed event."""
    rng, n_cases = np.random.default_rng(0), round(20_000 * size)
    ids, n_prescriptions = np.arange(n_cases), 20 * n_cases
    prescriptions = {
        "person_id": np.repeat(ids, 20),
        "date": rng.integers(0, 3_650, n_prescriptions),
        "drug": pd.Categorical.from_codes(rng.integers(0, len(DRUGS), n_prescriptions), DRUGS),
    }
    events = {"person_id": ids, "date": rng.integers(0, 3_650, n_cases), "event": "E"}
    return sp.make_cohort(
        prescriptions=pd.DataFrame(prescriptions),
        events=pd.DataFrame(events),
        study_period=(0, 3_649),
    )


def fit(cohort, transformer, estimator):
    study = make_pipeline(sp.SCCSTransformer(**transformer), sp.SCCS(**estimator))
    return study.fit(cohort)[-1].summary()


def compare(cohort, models):
    works = {name: partial(fit, cohort, *model) for name, model in models.items()}
    if "lasso" in models:
        transformer, estimator = models["lasso"]
        design = sp.SCCSTransformer(**transformer).fit_transform(cohort)
        works[ALONE] = lambda: sp.SCCS(**estimator).fit(design).summary()
    times = seconds_in_turn(*works.values())
    for name, used in zip(works, times, strict=True):
        report(f"{name}: seconds", used)
        report(f"{name}: plain fits", used / times[0], at_most=MOST_FITS.get(name))


def measure(path, model):
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        cohort = pickle.load(file)
        held = peak_gigabytes("VmRSS")
        (used,) = seconds_in_turn(partial(fit, cohort, *model), repeats=1)
    return used, peak_gigabytes() - held


def save(path, make_cohort, size):
    with path.open("wb") as file, warnings.catch_warnings(action="ignore"):
        pickle.dump(make_cohort(size), file, protocol=5)


def ten_times(make_cohort, models):
    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(save, path := Path(folder, "cohort.pickle"), make_cohort, 10)
        for name, model in models.items():
            used, memory = in_fresh_process(measure, path, model)
            report(f"{name}, ten times the cases: seconds", used)
            report(f"{name}, ten times the cases: GB", memory, at_most=MOST_GB.get(name))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="ten times the cases: 8 GB")
    is_large = parser.parse_args().large
    warnings.simplefilter("ignore")
    for make_cohort, models in ((registry, SMOOTH), (many_drugs, MANY_DRUGS)):
        if is_large:
            ten_times(make_cohort, models)
        else:
            compare(make_cohort(1), models)
