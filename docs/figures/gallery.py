"""Draw the pictures of the docs from simulated data.

python -m docs.figures.gallery [--folder docs/images] [NAME ...]
"""

import argparse
import io
import runpy
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco import plotting
from tests.validation.diagnostics_simulation import QUESTION, events_end_observation, series

BANDS = [f"{age}y" for age in range(40, 90, 5)]


@cache
def registry():
    """The drug triples the rate of stroke for 14 days from each prescription."""
    return sp.datasets.make_registry().cohort()


@cache
def fatal_strokes():
    cohort = events_end_observation(True, np.random.default_rng(0), n_persons=20_000)[1]
    transformer = sp.SCCSTransformer(
        **QUESTION, window=14, age_bands=BANDS, first_event_only=True, covariates="sex"
    )
    model = sp.EventDependentSCCS(model="EWI", regress=True, covariates="sex")
    return make_pipeline(transformer, model).fit(cohort), cohort


def forest():
    cohort = registry()
    decade = cohort["birth_date"].dt.year // 10
    matched = sp.sample_controls(
        cohort.assign(decade=decade), event="stroke", match_on="decade", random_state=0
    )
    question = QUESTION | {"window": 14}
    compared = sp.SCCSTransformer(**question, comparator="N06AB04")
    studies = {
        "Self-controlled case series": series().fit(cohort),
        "Case series, active comparator": make_pipeline(
            compared, sp.ActiveComparator(sp.SCCS())
        ).fit(cohort),
        "Case-crossover": make_pipeline(
            sp.CaseCrossoverTransformer(**question), sp.CaseCrossover()
        ).fit(cohort),
        "Case-time-control": make_pipeline(
            sp.CaseTimeControlTransformer(**question), sp.CaseTimeControl()
        ).fit(matched),
        "Case-control (confounded by frailty)": make_pipeline(
            sp.CaseControlTransformer(**question), sp.CaseControl()
        ).fit(matched),
    }
    table = pd.concat([study[-1].summary() for study in studies.values()]).set_axis(list(studies))
    ax = plotting.plot_forest(table, truth=3)
    ax.set_xlabel("Rate of stroke in the 14 days from a prescription,\nas a ratio (log scale)")
    return ax


def window_search():
    scan = sp.WindowScan(series(), {"sccstransformer__window": [3, 7, 14, 21, 28, 56, 112]})
    return plotting.plot_window_search(scan.fit(registry()))


def prescription_density():
    return plotting.plot_prescription_density(registry(), **QUESTION, comparator="N06AB04")


def timeline():
    dates = ["2020-02-10", "2020-03-09", "2020-08-17"]
    cohort = sp.make_cohort(
        prescriptions=pd.DataFrame({"person_id": 1, "date": dates, "drug": "N05AH03"}),
        events=pd.DataFrame({"person_id": [1], "date": "2020-08-24", "event": "stroke"}),
        study_period=("2020-01-01", "2020-12-31"),
    )
    transformer = sp.SCCSTransformer(window=[(-14, -1), (0, 13)], washout=28)
    return plotting.plot_timeline(transformer, cohort, 1)


def end_of_observation():
    return plotting.plot_end_of_observation(fatal_strokes()[1], "stroke")


def mixture_fit():
    return plotting.plot_mixture_fit(*fatal_strokes())


def mixture_parameters():
    return plotting.plot_mixture_parameters(*fatal_strokes())


def age_effects():
    studies = {"5-year bands": series(age_bands=BANDS), "Spline": series(age_bands="spline")}
    fitted = {name: each.fit(registry()) for name, each in studies.items()}
    return plotting.plot_age_effects(fitted, reference="62.5y")


def risk_curve():
    studies = {
        "Weeks": series(window=[(day, day + 6) for day in range(0, 42, 7)]),
        "Spline": series(window=42, window_shape="spline"),
    }
    return plotting.plot_risk_curve({name: each.fit(registry()) for name, each in studies.items()})


def sequence_symmetry():
    cohort = sp.datasets.make_registry(100_000).cohort()
    transformer = sp.SequenceSymmetryTransformer(**QUESTION, comparator="N06AB04", window=168)
    return plotting.plot_sequence_symmetry(transformer.fit_transform(cohort), bin_width=14)


def waiting_time():
    transformer = sp.WaitingTimeTransformer("N05AH03", start="2015-01-01", end="2015-12-31")
    study = make_pipeline(transformer, sp.WaitingTimeDistribution()).fit(registry())
    return plotting.plot_waiting_time(study, registry())


def attrition():
    transformer = sp.SequenceSymmetryTransformer(**QUESTION, run_in="1y")
    return plotting.plot_attrition(transformer.attrition(registry()))


def calibration():
    """Forty negative controls share a bias of about 30%; three other pairs have a ratio of 3."""
    rng, is_control = np.random.default_rng(0), np.arange(48) < 40
    se = rng.uniform(0.05, 0.45, 48)
    coef = rng.normal(0.25, np.hypot(0.15, se)) + np.log(3) * (np.arange(48) >= 45)
    results = pd.DataFrame({"coef": coef, "se": se, "negative_control": is_control})
    return plotting.plot_calibration(sp.calibrate(results.assign(p_value=np.nan)))


def rehearsal():
    """The tutorial's."""
    script = Path(__file__).parents[2] / "examples" / "rehearse_a_study.py"
    return plotting.plot_rehearsal(runpy.run_path(str(script))["rehearsal"])


PICTURES = [
    forest,
    window_search,
    prescription_density,
    timeline,
    end_of_observation,
    mixture_fit,
    mixture_parameters,
    age_effects,
    risk_curve,
    sequence_symmetry,
    waiting_time,
    attrition,
    calibration,
    rehearsal,
]


def save(axes, path):
    """Write the figure with a small palette, which takes a third of the space."""
    figure, png = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(png, dpi=110)
    plt.close(figure)
    small = Image.open(png).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def main():
    pictures = {draw.__name__.replace("_", "-"): draw for draw in PICTURES}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(pictures)}")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "images")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(pictures):
        parser.error(f"there is no picture named {', '.join(sorted(unknown))}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or pictures:
        save(pictures[name](), arguments.folder / f"{name}.png")


if __name__ == "__main__":
    main()
