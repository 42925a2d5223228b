"""The report of pooled sites. Two sites have log ratios of 0.4 (SE 0.1) and 0.9 (SE 0.2)."""

import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import DesignError, DesignWarning
from tests.reporting.reading import Page, sheets_of

SITES = {
    "north": pd.DataFrame({"term": ["A"], "coef": 0.4, "se": 0.1}),
    "<b>south": pd.DataFrame({"term": ["A"], "coef": 0.9, "se": 0.2}),
}


def test_the_report_has_the_pooled_estimate_the_sites_and_their_heterogeneity(tmp_path):
    """The weights are 100 and 25, so the mean is 0.5, Q is 5, and I² is 80%."""
    done = sp.report(sp.pool(SITES, alpha=0.1))
    assert done.result == "Over 2 sites, the pooled ratio was 1.65 (90% CI 1.42 to 1.91) for A."
    assert "fixed-effect model" in done.methods
    assert "Each site sent its estimate and standard error" in done.methods
    page = Page(done.html)
    assert {"<b>south", "2.46 (1.77 to 3.42)", "5.0", "80%"} <= set(page.text)
    assert {"north", "<b>south", "Pooled"} <= set(page.figure_text[0])
    assert list(sheets_of(done, tmp_path)) == ["summary", "estimates", "sites", "run"]


def test_the_warnings_of_pool_are_cautions():
    other = pd.DataFrame({"term": ["B"], "coef": 0.1, "se": 0.3})
    with pytest.warns(DesignWarning):
        pooled = sp.pool(SITES | {"west": other}, model="random")
    done = sp.report(pooled)
    assert "have no term 'A'" in done.cautions[0]
    assert "At a new site (95% prediction interval)" in Page(done.html).text


def test_min_count_warns_and_names_the_sites_that_may_have_few_events():
    """A standard error of 0.6 may come from 3 events, and one of 0.2 needs 25."""
    pooled = sp.pool(SITES | {"west": pd.DataFrame({"term": ["A"], "coef": 0.5, "se": 0.6})})
    with pytest.warns(DesignWarning, match="changed nothing.* intervals of west are wide"):
        done = sp.report(pooled, min_count=8, round_to=5)
    assert "fewer than 8 events" in done.cautions[-1]


def test_what_a_pooled_report_cannot_do_is_refused():
    with pytest.raises(DesignError, match="each site's own report"):
        sp.report(sp.pool(SITES), sensitivity={"longer": {"window": 56}})
    with pytest.raises(DesignError, match="call pool again"):
        sp.report(SITES["north"])
