"""`plot_design` and `plot_flow`."""

from itertools import combinations

import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting import plot_design, plot_flow
from tests.base.toy_design import MirrorTransformer
from tests.series import base_series, sccs_study


def days_drawn(ax):
    """Map the name of each line to the first and last day of its bars."""
    names = [label.get_text().partition("\n")[0] for label in ax.get_yticklabels()]
    drawn = {}
    for bar in ax.patches:
        days = bar.get_x() + 0.5, bar.get_x() + bar.get_width() - 0.5
        drawn.setdefault(names[round(bar.get_center()[1])], []).append(days)
    return drawn


@pytest.mark.parametrize(
    ("transformer", "expected"),
    [
        (
            sp.SCCSTransformer(window=[(-14, -1), (0, 6), (7, 13)], washout=7),
            {
                "Pre-exposure": [(-14, -1)],
                "At risk": [(0, 6), (7, 13)],
                "Washout": [(14, 20)],
                "Baseline": [(-25, -15), (21, 31)],
            },
        ),
        (
            sp.SCCSTransformer(window=7, control_window=(30, 59)),
            {"At risk": [(0, 6)], "Baseline": [(30, 59)]},
        ),
        (
            sp.CaseCrossoverTransformer(window=10, washout=5, lag=1, n_control_windows=2),
            {
                "Case period": [(-10, -1)],
                "Left out": [(-15, -11)],
                "Control periods": [(-25, -16), (-35, -26)],
            },
        ),
        (
            sp.SequenceSymmetryTransformer(window=90, blackout=7),
            {"Event first": [(-90, -8)], "Drug first": [(8, 90)], "Left out": [(-7, 7)]},
        ),
        (
            sp.CaseControlTransformer(window=30, lag=1, confounders="B"),
            {"Exposure": [(-30, -1)], "Confounders": [(-120, -1)]},
        ),
        (
            sp.TrendInTrendTransformer(window=14, lag=1),
            {"Exposed": [(1, 14)], "Unexposed": [(-12, 0), (15, 27)]},
        ),
        (
            sp.WaitingTimeTransformer(window=100, reverse=True),
            {"Window for the last dispensing": [(-99, 0)]},
        ),
    ],
)
def test_the_diagram_has_the_days_of_the_arguments(transformer, expected):
    assert days_drawn(plot_design(transformer)) == expected


def test_a_window_that_ends_on_the_index_date_is_drawn_before_it():
    """That is the default form, and it reads the last dispensing."""
    drawn = days_drawn(plot_design(sp.WaitingTimeTransformer(window=100)))
    assert drawn == {"Window for the last dispensing": [(-99, 0)]}


@pytest.mark.parametrize(("letter", "word"), [("M", "month"), ("Q", "quarter"), ("Y", "year")])
def test_a_calendar_period_may_go_by_its_letter(letter, word):
    short, long = (plot_design(sp.TrendInTrendTransformer(period=each)) for each in (letter, word))
    assert days_drawn(short) == days_drawn(long)
    assert f"calendar {word}" in short.get_yticklabels()[0].get_text()


def test_a_scan_is_drawn_by_its_best_candidate():
    scan = sp.WindowScan(sccs_study(), {f"{sccs_study().steps[0][0]}__window": [13]})
    ax = Figure().subplots()
    assert plot_design(scan.fit(sp.make_cohort(**base_series())), ax=ax) is ax
    assert days_drawn(ax)["At risk"] == [(0, 12)]


@pytest.mark.parametrize(
    ("study", "message"),
    [(sp.SCCS(), "needs a design's transformer"), (MirrorTransformer(), "declares no windows")],
)
def test_plot_design_says_what_it_cannot_draw(study, message):
    with pytest.raises(DesignError, match=message):
        plot_design(study)


def flow_table(rows):
    return pd.DataFrame(rows, columns=["step", "persons", "events", "set_aside"])


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_each_exclusion_has_a_box_and_a_repair_has_none():
    rows = [
        ("in the cohort", 1200, 90, 0),
        ("first event on record", 1200, 81, 0),
        ("dates filled in", 1200, 81, 30),
        ("cases", 80, 80, 0),
        ("duplicates", 80, 80, 1),
    ]
    assert texts(plot_flow(flow_table(rows))) == [
        "In the cohort\n1,200 persons, 90 events",
        "Excluded: 9 events\nNot the first event on record",
        "Remaining\n1,200 persons, 81 events",
        "Excluded: 1,120 persons\nNo event during follow-up",
        "Analysed\n80 persons, 80 events",
    ]


def test_masked_counts_stay_masked():
    table = flow_table([("all", 100, 50, 0), ("adults", "masked", "masked", 0), ("cases", 9, 9, 0)])
    assert texts(plot_flow(table.assign(excluded=[0, "masked", "masked"])))[1:4] == [
        'Excluded: persons (masked)\nDid not meet the criterion\n"adults"',
        "Remaining\npersons masked, events masked",
        "Excluded: persons (masked)\nNo event during follow-up",
    ]


def test_long_steps_stay_inside_boxes_that_do_not_overlap():
    step = "observed without a gap for the 365 days before the first prescription of either drug"
    rows = [(step, 10**7, 10**6, 0), (f"beforehand: {step}", 5, 1, 10**7 - 5), (step, 5, 1, 7)]
    ax = plot_flow(flow_table(rows))
    ax.figure.draw_without_rendering()
    boxes = [each.get_window_extent() for each in ax.patches if isinstance(each, Rectangle)]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    for box, text in zip(boxes, ax.texts, strict=True):
        assert all(box.contains(*corner) for corner in text.get_window_extent().corners())


def test_plot_flow_takes_a_study_with_its_cohort():
    cohort, study = sp.make_cohort(**base_series()), make_pipeline(sp.SCCSTransformer(), sp.SCCS())
    assert texts(plot_flow(study, cohort)) == texts(plot_flow(study[0].attrition(cohort)))
    with pytest.raises(DesignError, match="and a cohort"):
        plot_flow(study)
