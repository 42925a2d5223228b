"""Searches, screens, checks, plots and Dask, with episodes, risk intervals and other drugs."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.designs.sccs.worlds import World

QUESTION = {"drug": "N05A*", "event": "stroke"}
BY_EPISODE = {"anchor": "episode", "grace_period": 60}  # The registry's refills often come late.
EPISODES = BY_EPISODE | {"window": [(-30, -1), (0, 13), (14, None)], "stockpiling": True}
STUDIES = {
    "episodes": EPISODES | {"washout": 35, "confounders": {"other": "N06A*"}},
    "risk interval": {"window": [(-14, -1), (0, 13)], "control_window": (43, 200)},
    "interaction": {"window": 14, "modifiers": "drug:N06A*", "confounder_window": 365},
    "by order": {"window": 14, "by_order": 2, "exclude_window": (-28, -1)},
    "segments": {
        "comparator": "N06A*",
        "window": {"N05A*": 14, "N06A*": 60},
        "segment_length": "2y",
        "segment_start": "1997-01-01",
        "exclude_dual_users": True,
    },
    "curve": {
        **BY_EPISODE,
        "window": [(0, 0), (1, 60)],
        "window_shape": "spline",
        "n_knots": 3,
    },
}


@pytest.fixture(scope="module")
def cohort():
    return sp.datasets.make_registry(3_000, event_rate=0.05).cohort()


def series(estimator=None, **arguments):
    return make_pipeline(sp.SCCSTransformer(**QUESTION | arguments), estimator or sp.SCCS())


@pytest.mark.slow
def test_a_scan_equals_separate_fits(cohort):
    grid = [{f"sccstransformer__{k}": [v] for k, v in each.items()} for each in STUDIES.values()]
    scanned = sp.WindowScan(series(), grid).fit(cohort).results_["coef"]
    separate = [series(**each).fit(cohort)[-1].summary()["coef"] for each in STUDIES.values()]
    np.testing.assert_allclose(scanned, pd.concat(separate), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["episodes", "risk interval", "interaction", "segments"])
def test_dask_equals_pandas(name, cohort):
    dd = pytest.importorskip("dask.dataframe")
    dask = pytest.importorskip("dask")
    with dask.config.set({"dataframe.convert-string": False, "scheduler": "synchronous"}):
        found = series(**STUDIES[name]).fit(dd.from_pandas(cohort, npartitions=2))[-1].summary()
    pd.testing.assert_frame_equal(found, series(**STUDIES[name]).fit(cohort)[-1].summary())


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_sound_study_fails_no_check(name, cohort):
    # The drug acts after every prescription, so a curve from an episode's start would end early.
    by_prescription = {"anchor": "prescription", "grace_period": 0}
    arguments = STUDIES[name] | (by_prescription if name == "curve" else {})
    report = sp.diagnose(series(**arguments), cohort)
    assert "fail" not in set(report["verdict"][report["check"] != "minimum detectable ratio"])
    skipped = report["note"][report["verdict"] == "not evaluated"]
    assert set(skipped) <= {"no such day is analysed"}


def test_a_screen_takes_windows_by_name(cohort):
    windows = {"N05A*": 14, "N06A*": "supply"}
    found = sp.screen(series(window=windows), cohort, drugs=list(windows), events=["stroke"])
    alone = [series(drug=k, window=v).fit(cohort)[-1].coef_[0] for k, v in windows.items()]
    np.testing.assert_allclose(sorted(found["coef"]), sorted(alone))


def test_a_comparator_is_paired_by_episode_and_window(cohort):
    arguments = BY_EPISODE | {"window": [(0, 13), (14, None)], "by_order": 2}
    study = series(sp.ActiveComparator(sp.SCCS()), comparator="N06A*", **arguments)
    labels = [f"episode {k} days {days}" for k in ("1", "2+") for days in ("0 to 13", "14 to end")]
    assert study.fit(cohort)[-1].summary().index.tolist() == [
        f"N05A* {label} vs N06A* {label}" for label in labels
    ]


def test_the_plots_draw_each_drugs_own_windows(cohort):
    plt = pytest.importorskip("matplotlib.pyplot")
    from skpharmaco.plotting import plot_risk_curve, plot_timeline

    windows = {"N05A*": 14, "N06A*": 60}
    study = series(drug=list(windows), window=windows, washout=7)
    figure, (left, right) = plt.subplots(2)
    lines = plot_risk_curve(study.fit(cohort), ax=left).lines
    assert [line.get_xdata().max() for line in lines[:2]] == [21, 67]
    study = clone(study).set_params(sccstransformer__anchor="episode", sccstransformer__washout=0)
    study.set_params(sccstransformer__grace_period=60)
    assert "episode" in plot_risk_curve(study.fit(cohort), ax=right).get_xlabel()
    with pytest.raises(sp.DesignError, match="no fixed length"):
        plot_risk_curve(series(**EPISODES).fit(cohort), ax=right)
    study = series(**STUDIES["episodes"]).fit(cohort)
    person = study[0].transform(cohort).query("`exposure__N05A* days 14 to end` == 1")["person_id"]
    right.clear()
    labels = plot_timeline(study, cohort, person.iloc[0], ax=right).get_yticklabels()
    assert "N05A* days 14 to end" in [label.get_text() for label in labels]
    plt.close(figure)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [4, 0.25])
def test_a_search_finds_the_window_of_a_risk_interval(ratio):
    cohort = World.make(0, 10_000, ratio=ratio, lasts=14, mean_fills=1, per_year=1).cohort()
    study = make_pipeline(sp.SCCSTransformer(control_window=(57, 98)), sp.SCCS())
    search = GridSearchCV(study, {"sccstransformer__window": [3, 14, 56]}, cv=2).fit(cohort)
    assert search.best_params_ == {"sccstransformer__window": 14}
