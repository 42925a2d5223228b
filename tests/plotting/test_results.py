"""The plots of estimates: the forest, the window search and the curves."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco import plotting
from skpharmaco.exceptions import SeparationWarning
from tests.series import base_series, sccs_study

WINDOW = "sccstransformer__window"


@pytest.fixture(scope="module")
def cohort():
    return sp.datasets.make_registry(2_000, event_rate=0.03).cohort()


def series(**arguments):
    return make_pipeline(sp.SCCSTransformer("N05A*", "stroke", **arguments), sp.SCCS())


def texts(artists):
    return [each.get_text() for each in artists]


def test_the_forest_draws_each_estimate_and_interval_on_a_log_axis():
    ax = plotting.plot_forest({"mine": sccs_study().fit(sp.make_cohort(**base_series()))}, truth=50)
    interval, estimate = ax.collections
    np.testing.assert_allclose(interval.get_segments()[0][:, 0], [0.790, 36.20], rtol=1e-3)
    np.testing.assert_allclose(estimate.get_offsets(), [[6, 0]])
    assert ax.get_xscale() == "log"
    assert [line.get_xdata()[0] for line in ax.lines] == [50, 1]
    assert ax.get_xlim()[0] < 0.79 < 50 < ax.get_xlim()[1]
    assert texts(ax.get_yticklabels()) == ["mine: A days 0 to 9"]
    assert "6.00 (0.79 to 36.2)" in texts(ax.texts)


def test_the_forest_marks_a_truth_for_each_row():
    table = pd.DataFrame({"estimate": 2.0, "lower": 1.5, "upper": 3.0}, index=["a", "b"])
    ax = plotting.plot_forest(table, truth=[1, 50])
    marks = [mark.mean(axis=0) for mark in ax.collections[0].get_segments()]
    np.testing.assert_allclose(marks, [[1, 0], [50, 1]])
    assert ax.get_xlim()[1] > 50
    for wrong in ([2], [2, 0], [2, np.nan], {"a": 2, "b": 2}, "2"):
        with pytest.raises(sp.DesignError, match="one for each of the 2 rows"):
            plotting.plot_forest(table, truth=wrong)


def test_the_forest_keeps_rows_without_a_finite_estimate():
    table = pd.DataFrame(
        [
            (np.inf, 2.1, np.inf, "separation"),
            (0, 0, 0.47, "separation"),
            (np.nan, np.nan, np.nan, "no cases"),
            (2, np.nan, np.nan, "did not converge"),
        ],
        columns=["estimate", "lower", "upper", "note"],
    )
    ax = plotting.plot_forest(table)
    assert texts(ax.texts)[:4] == [
        "∞ (2.10 to ∞); separation",
        "0 (0 to 0.47); separation",
        "no cases",
        "2.00 (did not converge)",
    ]
    low, high = ax.get_xlim()
    limits = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(limits, [[2.1, high], [low, 0.47]])
    assert texts(plotting.plot_forest(table.iloc[:0]).texts)[-1] == "No estimates"


def test_the_forest_labels_the_rows_of_comparisons_screens_and_scans(cohort):
    tables = [
        sp.compare_designs({"series": series()}, cohort),
        sp.screen(series(), cohort, drugs=["N06AB04"], events=["fracture"]),
        sp.WindowScan(series(), {WINDOW: [7]}).fit(cohort),
    ]
    assert texts(plotting.plot_forest(tables).get_yticklabels()) == [
        "series: N05A* days 0 to 27",
        "fracture: N06AB04 days 0 to 27",
        "window=7: N05A* days 0 to 6",
    ]


@pytest.mark.slow
def test_the_search_shows_each_windows_own_fit_in_order_of_length(cohort):
    grid = {WINDOW: [56, "1w", 14], "sccstransformer__age_bands": [[], ["65y"]]}
    search = GridSearchCV(series(), grid, cv=2).fit(cohort)
    effect, score = plotting.plot_window_search(search, cohort)
    bands = search.best_params_["sccstransformer__age_bands"]
    fits = [series(window=days, age_bands=bands).fit(cohort)[-1] for days in (7, 14, 56)]
    drawn = effect.collections[1].get_offsets()
    np.testing.assert_allclose(drawn, [(k, np.exp(fit.coef_[0])) for k, fit in enumerate(fits)])
    assert texts(score.get_xticklabels()) == ["7", "14", "56"]
    assert score.lines[0].get_ydata().max() == search.best_score_
    assert "do not allow" in effect.get_title("right")

    effect, _ = plotting.plot_window_search(search)
    assert len(effect.collections[1].get_offsets()) == 1
    assert "Pass the cohort" in effect.texts[0].get_text()


def test_a_scan_shows_its_simultaneous_intervals(cohort):
    scan = sp.WindowScan(series(comparator="N06A*"), {WINDOW: [(0, 6), (0, 13)]}).fit(cohort)
    effect, score = plotting.plot_window_search(scan)
    limits = [segment[:, 1] for segment in effect.collections[0].get_segments()]
    np.testing.assert_allclose(limits, scan.summary()[["lower", "upper"]])
    assert texts(effect.get_legend().get_texts()) == ["N05A*", "N06A*"]
    assert texts(score.get_xticklabels()) == ["(0, 6)", "(0, 13)"]


@pytest.mark.parametrize(
    ("grid", "legends"),
    [
        (
            {WINDOW: [[(0, 13)], [(0, 6), (7, 13)], [(-14, -1), (0, 13)]]},
            [
                *["N05A*, window 1", "N06A*, window 1"],
                *["N05A*, window 1", "N05A* days 7 to 13", "N06A*, window 1", "N06A* days 7 to 13"],
                *["N05A* days -14 to -1", "N05A*, window 1"],
                *["N06A* days -14 to -1", "N06A*, window 1"],
            ],
        ),
        (
            {"sccstransformer__drug": ["N05A*", "N05AH03"]},
            [f"{drug} days 0 to 27" for drug in ("N05A*", "N06A*", "N05AH03", "N06A*")],
        ),
    ],
)
def test_each_point_of_a_search_has_the_colour_of_its_own_drug(cohort, grid, legends):
    scan = sp.WindowScan(series(comparator="N06A*"), grid).fit(cohort)
    effect, _ = plotting.plot_window_search(scan)
    box = effect.get_legend()
    colours = (to_rgba(mark.get_color()) for mark in box.legend_handles)
    label = dict(zip(colours, texts(box.get_texts()), strict=True))
    assert [label[tuple(each)] for each in effect.collections[1].get_facecolors()] == legends


def test_windows_of_one_day_are_not_joined_into_a_curve(cohort):
    study = series(window=[(0, 0), (7, 7)]).fit(cohort)
    curve = plotting.plot_risk_curve(study).lines[0]
    assert curve.get_xdata().tolist() == [0, 1, 1, 7, 8, 8]
    assert np.isnan(curve.get_ydata()).tolist() == [False, False, True, False, False, False]


@pytest.mark.parametrize(("day", "open_end"), [(1, 0), (45, 1)], ids=["zero", "infinity"])
def test_a_one_sided_band_starts_at_its_limit_and_runs_off_the_axis(day, open_end):
    with pytest.warns(SeparationWarning):
        study = sccs_study().fit(sp.make_cohort(**base_series([day] * 8)))
    ax = plotting.plot_risk_curve(study)
    band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    limits = study[-1].summary()[["lower", "upper"]].iloc[0].tolist()
    limits[open_end] = ax.get_ylim()[open_end]
    assert band.tolist() == pytest.approx(limits)


def test_windows_are_steps_that_break_at_a_gap(cohort):
    study = series(window=[(-14, -8), (0, 13)], washout=[(1, 7)]).fit(cohort)
    curve, _ = plotting.plot_risk_curve(study).lines
    before, during, after = study[-1].summary()["estimate"]
    assert curve.get_xdata().tolist() == [-14, -7, -7, 0, 14, 14, 14, 21, 21]
    np.testing.assert_allclose(
        curve.get_ydata(), [before, before, np.nan, *[during] * 3, *[after] * 3]
    )


def test_a_spline_is_drawn_day_by_day(cohort):
    study = series(window=28, window_shape="spline", n_knots=3).fit(cohort)
    drawn = plotting.plot_risk_curve(study).lines[0].get_xydata()
    np.testing.assert_allclose(drawn, sp.risk_curve(study)[["day", "estimate"]])


def test_age_effects_are_in_years_and_take_a_reference(cohort):
    study = series(age_bands=["60y", "72y"]).fit(cohort)
    own = np.exp(np.r_[0, study[-1].coef_[1:]])
    line = plotting.plot_age_effects(study).lines[0]
    np.testing.assert_allclose(line.get_xdata()[3::3], [60, 72])
    np.testing.assert_allclose(line.get_ydata()[::3], own)
    line = plotting.plot_age_effects(study, reference="65y").lines[0]
    np.testing.assert_allclose(line.get_ydata()[::3], own / own[1])
    with pytest.raises(sp.DesignError, match="Numbers are days"):
        plotting.plot_age_effects(study, reference=65)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "effect", "label", "n_curves"),
    [
        ({"age_bands": "event_times", "stratify_age_by": "sex"}, "age", "Age (years)", 2),
        ({"season": [12, 3, 6, 9]}, "season", "Day of the year", 1),
        ({"calendar_bands": "2y"}, "calendar", "Date", 1),
    ],
)
def test_other_baselines(cohort, arguments, effect, label, n_curves):
    ax = plotting.plot_age_effects(series(**arguments).fit(cohort), effect=effect)
    ax.figure.canvas.draw()
    assert (ax.get_xlabel(), len(ax.lines) - 1, ax.get_yscale()) == (label, n_curves, "log")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: plotting.plot_forest(c), "needs a summary"),
        (lambda c: plotting.plot_forest([]), "empty"),
        (lambda c: plotting.plot_forest("SCCS"), "got str"),
        (lambda c: plotting.plot_window_search(series(), c), "fitted search"),
        (lambda c: plotting.plot_window_search(series(), windows=[7]), "needs the cohort"),
        (lambda c: plotting.plot_risk_curve(series(window="supply").fit(c)), "no fixed length"),
        (lambda c: plotting.plot_mixture_fit(series(), c), "EventDependentSCCS"),
        (lambda c: plotting.plot_forest(series().fit(c), ax=plt.subplots(2)[1]), "ax must be one"),
    ],
)
def test_wrong_input_says_what_is_wanted(cohort, call, message):
    with pytest.raises(sp.DesignError, match=message):
        call(cohort)
