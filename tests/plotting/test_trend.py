import io
from itertools import pairwise

import numpy as np
import pytest

import skpharmaco as sp
from skpharmaco.plotting import plot_trends
from tests.designs.trend.tables import three_periods

Figure = pytest.importorskip("matplotlib.figure").Figure


def test_the_curves_are_the_prevalence_and_everybodys_events():
    exposure, events = plot_trends(three_periods().iloc[::-1], ax=Figure().subplots(2))
    np.testing.assert_allclose(exposure.lines[0].get_xydata(), [(1, 0), (2, 20), (3, 0)])
    np.testing.assert_allclose(events.lines[0].get_ydata(), [10, 14, 10])


def test_the_users_text_stays_text():
    name = r"$\broken$"
    table = three_periods().assign(drug=name, stratum=name, period=["2001Q4", "2002Q1", "2002Q2"])
    exposure, events = plot_trends(table, ax=Figure().subplots(2))
    exposure.figure.savefig(io.BytesIO())  # As mathematics, the name would not parse.
    assert exposure.get_title() == exposure.get_legend().get_texts()[0].get_text() == name
    assert [label.get_text() for label in events.get_xticklabels()] == table["period"].tolist()


def test_one_axes_is_refused():
    with pytest.raises(sp.DesignError, match="2 matplotlib Axes"):
        plot_trends(three_periods(), ax=Figure().subplots())


def test_an_empty_table_says_so():
    exposure, _ = plot_trends(three_periods().iloc[:0])
    assert exposure.texts[0].get_text() == "No persons"


def test_the_dates_of_a_few_years_do_not_overlap():
    cohort = sp.datasets.make_registry(500).cohort().pharmaco.restrict(period=("2016-01-01", None))
    _, events = plot_trends(sp.TrendInTrendTransformer("N05A*", "stroke").fit_transform(cohort))
    events.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in events.get_xticklabels()]
    assert len(boxes) > 3
    assert all(left.x1 + 5 < right.x0 for left, right in pairwise(boxes))
