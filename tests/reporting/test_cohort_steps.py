"""A report tells how its cohort was chosen and sampled."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting import plot_flow
from skpharmaco.reporting.run import spelled
from tests.reporting.studies import contents_of

pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
MAIN_DIAGNOSIS = sp.CodeList("I6*", where={"position": 1}, name="stroke")
CODES = {"prescriptions": "drug", "events": "event"}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def cohort():
    """Persons 1 to 12 have a stroke, which is the main diagnosis of the first eight."""
    ids = range(1, 61)
    persons = pd.DataFrame({"person_id": ids, "observation_start": 1, "observation_end": 400})
    doses = pd.DataFrame({"person_id": ids, "date": range(100, 280, 3), "drug": "A"})
    events = pd.DataFrame({"person_id": range(1, 13), "date": range(90, 210, 10), "event": "I63"})
    events["position"] = [1] * 8 + [2] * 4
    return sp.make_cohort(persons.assign(sex=list("FM") * 30), doses, events)


@pytest.fixture(scope="module")
def sampled(cohort):
    return sp.sample_controls(
        cohort, event=MAIN_DIAGNOSIS, n_controls=3, match_on="sex", random_state=0
    )


def case_control():
    return make_pipeline(sp.CaseControlTransformer("A", window=30), sp.CaseControl())


@pytest.mark.slow
def test_the_methods_state_each_step_in_order(cohort):
    chosen = (
        cohort.pharmaco.add_first("start", drug="A", washout=30)
        .pharmaco.add_history("earlier", event="I6*", anchor="start", window=(None, -1))
        .pharmaco.keep(lambda c: c["start"].notna(), "new users")
        .pharmaco.restrict(prior_observation=10, period=(None, 390), until=("start", 200))
    )
    study = make_pipeline(sp.SCCSTransformer("A", MAIN_DIAGNOSIS), sp.SCCS())
    assert (
        "We defined start as the first prescription of A during follow-up, after at least 30 days "
        "of observation without one. We defined earlier as a record of I6* at any time before "
        "their first prescription of A. We included only patients who met the criterion "
        '"new users". Follow-up began after 10 days of continuous observation. We restricted '
        "follow-up to the period up to day 390. Follow-up ended no later than 200 days after their "
        "first prescription of A.\n\nWe identified stroke by the code I6*, in records whose "
        "position was 1."
    ) in sp.report(study, chosen).methods


def test_a_saved_sample_remembers_its_event_and_its_matching(sampled, tmp_path):
    sp.save_cohort(sampled, tmp_path / "sets.parquet")
    report = sp.report(case_control(), sp.load_cohort(tmp_path / "sets.parquet"))
    assert report.result.startswith("The odds ratio of stroke")
    assert "at risk on the case's index date, matched on sex." in report.methods
    events = report.tables["codes"].query("role == 'event'")
    assert events[["code", "records", "persons"]].to_numpy().tolist() == [["I63", 8, 8]]


def test_sampling_is_not_shown_as_an_exclusion(sampled):
    flow = sp.report(case_control(), sampled).tables["flow"]
    assert (flow["persons"].iloc[0], flow["persons"].iloc[-1]) == (60, 32)
    assert not flow["excluded"].any()
    for table in (flow, case_control()[0].attrition(sampled)):
        assert not [each for each in plot_flow(table).texts if "Excluded" in each.get_text()]


def test_the_flow_chart_has_only_exclusions_each_with_its_reason(cohort):
    """The period costs only days, and the design's first rules cost nothing."""
    women = cohort.pharmaco.restrict(period=(5, None)).pharmaco.keep(cohort["sex"] == "F", "women")
    texts = [each.get_text() for each in plot_flow(sp.SCCSTransformer("A"), women).texts]
    assert [text.replace("\n", " ") for text in texts] == [
        "In the extract 60 persons",
        'Excluded: 30 persons Did not meet the criterion "women"',
        "Remaining 30 persons, 6 events",
        "Excluded: 24 persons No event during follow-up",
        "Analysed 6 persons, 6 events",
    ]


@pytest.mark.slow
def test_repairs_have_a_table_and_no_box():
    made = sp.datasets.make_registry(300)
    doses = pd.concat([made.prescriptions, made.prescriptions[:7]])
    study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke"), sp.SCCS())
    tables = contents_of(study, sp.make_cohort(made.persons, doses, made.events)).tables
    assert tables["repairs"].to_numpy().tolist() == [["duplicate rows in prescriptions", 7]]
    assert not [each for each in plot_flow(tables["flow"]).texts if "uplicate" in each.get_text()]


def test_a_column_as_the_exposure_is_named_with_its_drug_and_codes(sampled):
    marked = sampled.pharmaco.add_history("recent", drug="A*", window=(-30, -1))
    study = make_pipeline(sp.CaseControlTransformer(exposure="recent"), sp.CaseControl())
    contents = contents_of(study, marked)
    assert contents.title == "A case-control study of recent (A) and stroke"
    assert "prescription of A*" in contents.methods
    assert contents.tables["codes"].query("role == 'drug'")["code"].tolist() == ["A"]


def test_a_cohort_given_as_a_sensitivity_analysis_is_not_printed(cohort):
    with pytest.raises(DesignError, match="second report") as caught:
        sp.report(case_control(), cohort, sensitivity={"women": cohort})
    assert "person_id" not in str(caught.value)


def test_a_tuple_of_one_is_spelled_as_a_tuple():
    assert spelled({"position": (1,)}) == "{'position': (1,)}"


def test_a_cohort_that_an_earlier_release_saved_has_a_report():
    saved = sp.load_cohort(Path(__file__).parents[1] / "io/data/cohort_format_1.parquet")
    drug, event = (saved.pharmaco.tables()[key][code].iloc[0] for key, code in CODES.items())
    study = make_pipeline(sp.SCCSTransformer(drug, event, age_bands=[]), sp.SCCS())
    assert contents_of(study, saved).tables["flow"]["step"][0] == "in the extract (at least)"
