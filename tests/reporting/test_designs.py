"""Every design has a report, whose counts agree and whose methods are true of its arguments."""

import pickle
import re

import matplotlib.pyplot as plt
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.utils.validation import check_is_fitted

import skpharmaco as sp
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.codes import study_codes
from skpharmaco.reporting.wording import methods_text
from skpharmaco.tables.disclosure import Gate
from tests.reporting.reading import Page
from tests.reporting.studies import DRUG, EVENT, OTHER_DRUG, STUDIES, cohort_for, registry, series

pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")

TABLES = {"flow", "characteristics", "events", "estimates", "diagnostics", "codes", "run"}
PHRASES = {
    "sccs": "We modelled days -14 to -1 separately, as a pre-exposure period.",
    "episodes": "treatment episode (day 0), as long as its supply lasted.",
    "spline": "within the risk period with a spline.",
    "penalty": "a ridge penalty of strength 1. We report profile likelihood intervals.",
    "many drugs": "the association of N05AH03, B1, B2, B3, B4, B5, B6, B7 and B8 with stroke",
    "dependent end": "The model for the end of observation was an exponential distribution.",
    "dependent exposure": "exposures that an event may prevent",
    "crossover": "whose first recorded event occurred during follow-up",
    "time control": "divided by that of the time controls",
    "symmetry": "in whom the two were at most 7 days apart.",
    "case-control": "conditional logistic regression on the matched sets",
    "latent": "Treatment on the index date was latent",
    "trend": "In each calendar year",
    "waiting time": "The window ended at the median end of observation.",
    "comparator": "with N06AB04 as an active comparator",
    "new users": "Day 0 was a patient's first prescription of either drug",
    "scan": "We scanned 3 candidates",
    "toy": "We used MirrorTransformer(days=14).",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_every_design_has_a_report(name):
    study, cohort = STUDIES[name], cohort_for(name)
    cohort = cohort.assign(person_id="id" + cohort["person_id"].astype(str) + "x")
    done = sp.report(study, cohort)
    tables, page = done.tables, Page(done.html)
    assert all(len(tables[key]) for key in TABLES)
    assert PHRASES[name] in done.methods
    assert not re.search(r"\w=|further settings", done.methods) or name in ("scan", "toy")
    assert "did not meet" not in str(page.figure_text)  # Every exclusion has its reason.
    assert not any("is withheld" in text for text in page.text)  # Every text is a message.
    assert {done.result, *done.methods.split("\n\n"), *done.remarks, *done.cautions} <= set(
        page.text
    )
    assert len(page.links) >= (2 if name == "toy" else 3)
    assert all(link.startswith("data:image/") for link in page.links)

    fitted = clone(study).fit(cohort)
    summary = (fitted if name == "scan" else fitted[-1]).summary()
    for key in ("estimate", "lower", "upper"):
        assert tables["estimates"][key].tolist() == pytest.approx(
            summary[key].tolist(), nan_ok=True
        )
    analysed, people = tables["flow"].iloc[-1], tables["characteristics"]
    if name != "toy":  # It records none of its rules.
        assert (
            people.query("characteristic == 'persons'")["persons"][:2].sum() == analysed["persons"]
        )
    if name not in ("toy", "waiting time", "many drugs", "comparator"):  # Windows may overlap.
        assert tables["events"]["events"].sum() == analysed["events"]

    shown = [*page.text, *map(str, page.figure_text), *(t.to_csv() for t in tables.values())]
    assert not re.search(r"id\d+x|\d{4}-\d\d-\d\d", " ".join(shown))
    assert not re.search(rb"id\d+x", pickle.dumps(done).replace(done.html.encode(), b""))
    assert plt.get_fignums() == []
    with pytest.raises(NotFittedError):
        check_is_fitted(study)


def methods_of(transformer, estimator):
    analysis = Analysis.fit(make_pipeline(transformer, estimator), registry(1_000), None)
    return methods_text(analysis, study_codes(analysis), Gate())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transformer", "estimator", "phrases"),
    [
        (
            series(first_event_only=True, covariates="sex"),
            sp.EventDependentSCCS(model="EWI", early="gamma", covariates={"pi": "sex"}),
            [
                "a mixture of a gamma time from the event and a Weibull distribution of the time",
                "Its parameter pi varied with sex.",
            ],
        ),
        (
            series(window=[(-7, -1), "supply"], confounders=OTHER_DRUG, age_bands=[]),
            sp.SCCS(interval="profile", max_iter=50),
            [
                "days -7 to -1 from the start of each treatment episode",
                "We did not adjust for age.",
                "counted for 28 days, or for a drug as long as its supply",
                "We report profile likelihood intervals.",
            ],
        ),
        (
            series(comparator=OTHER_DRUG),
            sp.ActiveComparator(sp.SCCS(), interval="robust"),
            ["(Hallas et al. 2021). We report robust (sandwich) intervals, or mid-p"],
        ),
        (
            sp.SequenceSymmetryTransformer(DRUG, EVENT, modifiers="sex"),
            sp.SequenceSymmetry(interval="jeffreys"),
            ["We report profile likelihood intervals."],
        ),
        (
            sp.CaseCrossoverTransformer([DRUG, OTHER_DRUG], EVENT, lag=1),
            sp.CaseCrossover(),
            ["ended 1 day before the event", "the pairwise likelihood", "robust (sandwich)"],
        ),
        (
            sp.WaitingTimeTransformer(DRUG, start="2014-01-01", end="2014-12-31", n_index_dates=2),
            sp.WaitingTimeDistribution("exponential"),
            ["those dates began on 2014-01-01.", "gaps' mean in days", "robust (sandwich)"],
        ),
    ],
)
def test_the_methods_say_what_was_done(transformer, estimator, phrases):
    methods = methods_of(transformer, estimator)
    assert [phrase for phrase in phrases if phrase not in methods] == []
    assert methods.count("We report") == 1


def test_the_methods_give_the_age_bands_that_the_fit_chose():
    n_bands = len(series().fit(registry(1_000)).age_bands_) + 1
    assert f"We adjusted for age in {n_bands} bands" in methods_of(series(), sp.SCCS())
