"""A report's numbers on twelve persons, worked by hand.

All are observed for days 1 to 100, and get drug A on day 41. Person 12 has moved, and is left
out. Persons 9 to 11 have no event in observation. The events of the eight cases fall on:

    women   1: 41    2: 45    3: 50    4: 55
    men     5: 43, 80    6: 10, 90    7: 20    8: 70

Days 41 to 50 hold 4 events in 80 days, and the baseline 6 in 720, so the relative incidence is 6.
"""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skpharmaco as sp
from skpharmaco.exceptions import DesignError
from skpharmaco.reporting.estimates import e_value, excess_cases
from tests.reporting.reading import Page
from tests.reporting.studies import contents_of

YEAR = 365.25
EVENTS = [(1, 41), (2, 45), (3, 50), (4, 55), (5, 43), (5, 80), (6, 10), (6, 90), (7, 20), (8, 70)]


@pytest.fixture(scope="module")
def cohort():
    ids = np.arange(1, 13)
    persons = pd.DataFrame({"person_id": ids, "observation_start": 1, "observation_end": 100})
    persons["birth_date"] = 1 - 1461 * (9 + ids)  # On day 1 the cases are 40, 44, ..., 68.
    persons["sex"] = list("FFFFMMMMFMFM")
    doses = pd.DataFrame({"person_id": ids, "date": 41, "drug": np.where(ids < 4, "A1", "A2")})
    events = pd.DataFrame([*EVENTS, (11, 150), (12, 42)], columns=["person_id", "date"])
    whole = sp.make_cohort(persons, doses, events.assign(event="E"))
    return whole.pharmaco.keep(lambda c: c["person_id"] != 12, "never moved")


def series(**arguments):
    transformer = sp.SCCSTransformer("A*", "E", **{"window": 10, "age_bands": [], **arguments})
    return make_pipeline(transformer, sp.SCCS())


@pytest.fixture(scope="module")
def report(cohort):
    changes = {"longer": {"window": 20}, "first": {"sccstransformer__first_event_only": True}}
    return sp.report(series(), cohort, sensitivity=changes)


@pytest.mark.slow
def test_the_flow_runs_from_the_extract_to_the_cases(report):
    flow = report.tables["flow"].set_index("step")
    assert (flow.index[0], flow.index[-1]) == ("in the extract", "cases")
    steps = flow.loc[["in the extract", "in the cohort", "event inside observation", "cases"]]
    assert steps["persons"].tolist() == [12, 11, 11, 8]
    assert steps["events"].tolist()[1:] == [11, 10, 10]
    assert steps["person_years"].tolist() == [3.3, 3.0, 3.0, 2.2]
    assert flow["excluded"][flow["excluded"] > 0].tolist() == [1, 3]


def test_the_characteristics_are_those_of_the_cases(report):
    table = report.tables["characteristics"].set_index(["characteristic", "level"])
    assert table.loc[("persons", ""), "persons"] == 8
    assert table.loc["sex", ["persons", "percent"]].to_numpy().tolist() == [[4, 50], [4, 50]]
    age = table.loc[("age at the start of observation, years", ""), ["mean", "sd"]]
    assert age.tolist() == [54, round(4 * np.sqrt(6), 1)]


def test_events_and_person_years_include_the_baseline(report):
    table = report.tables["events"]
    assert table["window"].tolist() == ["A* days 0 to 9", "baseline"]
    assert table[["events", "persons"]].to_numpy().tolist() == [[4, 8], [6, 8]]
    assert table["person_years"].tolist() == pytest.approx([80 / YEAR, 720 / YEAR])


def test_the_e_value_and_the_attributable_fraction(report, cohort):
    row = report.tables["estimates"].iloc[0]
    lower, upper = series().fit(cohort)[-1].summary().iloc[0][["lower", "upper"]]
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(
        [6, lower, upper], rel=1e-5
    )
    assert row["e_value"] == pytest.approx(6 + np.sqrt(30))
    assert row["e_value_limit"] == pytest.approx(lower + np.sqrt(lower * (lower - 1)), rel=1e-5)
    fractions = row[["attributable_fraction", "fraction_lower", "fraction_upper"]].tolist()
    assert fractions == pytest.approx([5 / 6, 1 - 1 / lower, 1 - 1 / upper], rel=1e-5)
    assert row["attributable_cases"] == pytest.approx(4 - 80 * 6 / 720)  # Observed less expected.


def test_the_attributable_cases_have_an_interval_and_a_rate(report):
    """Score limits of 4 events are 1.556 and 10.286; the expected 2/3 rest on 6 events."""
    row, factor = report.tables["estimates"].iloc[0], np.exp(1.959964 / np.sqrt(6))
    lower = 10 / 3 - np.hypot(4 - 1.5555, 2 / 3 * (factor - 1))
    upper = 10 / 3 + np.hypot(10.2859 - 4, 2 / 3 * (1 - 1 / factor))
    assert row[["cases_lower", "cases_upper"]].tolist() == pytest.approx([lower, upper], rel=1e-3)
    per_dose = row[["cases_per_100000", "per_100000_lower"]] / 100_000
    assert per_dose.tolist() == pytest.approx([10 / 3 / 11, lower / 11], rel=1e-3)


@pytest.mark.parametrize("split", [{"by_order": 2}, {"by": "strength"}])
def test_the_rate_of_one_dose_is_per_prescription_of_that_dose(split):
    """All 12 persons have a first dose, and 5 a second. Two of each are no cases."""
    ids = np.r_[np.arange(12), 0, 1, 2, 10, 11]
    doses = pd.DataFrame({"person_id": ids, "date": [21] * 12 + [61] * 5, "drug": "A1"})
    days = [62, 63, 5, 22, 23, 24, 90, 91, 92, 93]
    events = pd.DataFrame({"person_id": np.arange(10), "date": days, "event": "E"})
    persons = pd.DataFrame({"person_id": np.arange(12)})
    doses["strength"] = doses["date"] // 20
    cohort = sp.make_cohort(persons, doses, events, study_period=(1, 100))
    table = contents_of(series(**split), cohort).tables["estimates"]
    per = 100_000 * table["attributable_cases"] / table["cases_per_100000"]
    assert per.tolist() == pytest.approx([12, 5])


def test_cases_alone_give_no_rate_per_prescription(cohort):
    row = contents_of(series(), cohort[cohort["person_id"] <= 8]).tables["estimates"].iloc[0]
    assert np.isnan(row["cases_per_100000"])


@pytest.mark.parametrize(
    ("expected", "ratio", "baseline"), [(10, 1, 100), (10, 3, 30), (1, 49, 600)]
)
def test_the_interval_of_the_attributable_cases_covers(expected, ratio, baseline):
    rng = np.random.default_rng(0)
    draws = rng.poisson([expected * ratio, baseline], (2_000, 2))
    limits = np.array([excess_cases(n, b * expected / baseline, 1 / b)[1:] for n, b in draws])
    truth = expected * (ratio - 1)
    assert 0.935 < np.mean((limits[:, 0] <= truth) & (truth <= limits[:, 1])) < 0.97


def test_each_analysis_has_its_events_and_covariates(cohort):
    changes = {
        "longer": {"window": 20},
        "first": {"first_event_only": True, "age_bands": ["52.1y"]},
    }
    table = contents_of(series(), cohort, sensitivity=changes).tables["estimates"]
    found = table[["exposed_events", "events", "adjusted_for"]].to_numpy().tolist()
    assert found == [[4, 10, ""], [5, 10, ""], [4, 8, "age"]]


def test_a_day_zero_that_is_set_apart_is_in_the_headline(cohort):
    """Day 41 has 1 event in 8 days, and the baseline 6 in 720."""
    assert "was 15.0 (95% CI" in contents_of(series(window=[(0, 0), (1, 9)]), cohort).result


def test_medians_and_standardised_differences():
    """The cases have the values 1 to 20, and the controls 11 to 30. The SD of each is 5.92."""
    persons = pd.DataFrame({"person_id": range(40), "case": [True] * 20 + [False] * 20})
    persons["x"], persons["ill"] = [*range(1, 21), *range(11, 31)], np.arange(40) % 24 < 10
    doses = pd.DataFrame({"person_id": range(0, 40, 3), "date": 50, "drug": "A"})
    events = doses.rename(columns={"drug": "event"})
    sample = sp.make_cohort(persons.assign(index_date=60), doses, events, study_period=(1, 99))
    study = make_pipeline(sp.CaseControlTransformer("A", window=20), sp.CaseControl())
    table = contents_of(study, sample).tables["characteristics"]
    table = table.query("group == 'cases'").set_index(["characteristic", "level"])
    columns = ["median", "lower_quartile", "upper_quartile", "standardised_difference"]
    assert table.loc[("x", ""), columns].tolist() == [10.5, 5.5, 15.5, round(-10 / 5.916, 2)]
    assert table.loc[("ill", "yes"), ["percent", columns[-1]]].tolist() == [50, 0]


@pytest.mark.slow
def test_a_rehearsal_stands_beside_the_result(cohort):
    labels = {
        "study": "study",
        "scenario": "observed",
        "term": "A",
        "ratio": [1, 2],
        "truth": [1, 2],
    }
    found = {"estimate": [1.1, 2.2], "bias": 0.1, "bias_se": 0.02, "coverage": 0.9}
    table = pd.DataFrame(labels | found | {"power": [0.1, 0.8], "not_estimable": 0.0})
    done = sp.report(series(), cohort, rehearsal=table)
    assert "ratio of 1, a bias of +10%, 90% coverage and 10% false positives" in done.remarks[-1]
    assert "cannot show what it does not simulate" in done.remarks[-1]
    assert "+10.0% (2.0%)" in Page(done.html).text


def test_the_page_shows_those_numbers(report):
    assert report.result == (
        "The relative incidence of E was 6.00 (95% CI 1.49 to 21.9) for A* days 0 to 9."
    )
    page = Page(report.html)
    assert page.text[2] == report.result  # After the title, in the head and as the heading.
    cells = {"6.00 (1.49 to 21.9)", "11.5 (2.35)", "83% (33% to 95%)", "4 of 10", "4 (50.0%)"}
    assert cells <= set(page.text)
    _, flow, forest, *_ = page.figure_text
    assert {"12 persons", "Excluded: 3 persons", "8 persons, 10 events"} <= set(flow)
    assert {"main analysis", "longer", "first"} <= set(forest)
    assert any(text.startswith("4.00 (") for text in forest)


def test_a_protective_effect_has_the_e_value_of_its_inverse():
    assert e_value(np.array([1 / 6, 1, 0])) == pytest.approx([6 + np.sqrt(30), 1, np.inf])


def test_an_interval_that_includes_one_has_a_limit_of_one(cohort):
    """Days 41 to 100 hold 8 events, and the other 40 days 2: the ratio is 8 / 3."""
    row = contents_of(series(window=60), cohort).tables["estimates"].iloc[0]
    assert row[["estimate", "e_value_limit"]].tolist() == pytest.approx([8 / 3, 1])


def test_the_codes_are_counted_in_the_whole_cohort(report):
    table = report.tables["codes"][["role", "code", "records", "persons"]]
    expected = [["drug", "A1", 3, 3], ["drug", "A2", 8, 8], ["event", "E", 11, 9]]
    assert table.to_numpy().tolist() == expected


def test_codes_that_nearly_matched_are_listed(cohort):
    contents = contents_of(series().set_params(sccstransformer__drug={"A": ["A1", "a2"]}), cohort)
    assert contents.tables["near_misses"][["code", "persons"]].to_numpy().tolist() == [["A2", 8]]


def test_each_sensitivity_analysis_changes_only_its_own_arguments(report):
    """In 20 days, (5 / 20) / (5 / 80). Of first events, (4 / 10) / (4 / 90)."""
    table = report.tables["estimates"].set_index("analysis")
    assert table["estimate"].to_dict() == pytest.approx(
        {"main analysis": 6, "longer": 4, "first": 9}
    )
    assert ": longer (window=20); first (first_event_only=True)." in report.methods


@pytest.mark.parametrize(
    ("sensitivity", "message"),
    [
        ({"a": {"widow": 20}}, "no step has the argument 'widow'"),
        ({"window": 20}, "a dict of named changes"),
        ({"main analysis": {}}, "cannot have the name"),
        ({"short": {"window": 0}}, "fitting the sensitivity analysis 'short'"),
    ],
)
def test_a_bad_sensitivity_analysis_is_named(cohort, sensitivity, message):
    with pytest.raises(DesignError, match=message):
        sp.report(series(), cohort, sensitivity=sensitivity)


def test_an_argument_of_two_steps_needs_the_name_of_one(cohort):
    study = make_pipeline(sp.SCCSTransformer(), sp.EventDependentSCCS())
    with pytest.raises(DesignError, match="Say which"):
        sp.report(study, cohort, sensitivity={"by sex": {"covariates": "sex"}})


def test_with_a_modifier_the_attributable_cases_are_summed_over_subgroups(cohort):
    """The women have (3 / 10) / (1 / 90) = 27, and the men (1 / 10) / (5 / 90) = 1.8."""
    tables = contents_of(series(modifiers="sex"), cohort).tables
    assert tables["subgroups"]["estimate"].tolist() == pytest.approx([27, 1.8])
    main, product = tables["estimates"].to_dict("records")
    assert main["attributable_cases"] == pytest.approx(3 * 26 / 27 + 0.8 / 1.8)
    assert main["attributable_fraction"] == pytest.approx(main["attributable_cases"] / 4)
    assert np.isnan([product["e_value"], product["attributable_cases"]]).all()


@pytest.mark.slow
def test_a_scan_is_reported_by_its_best_candidate(cohort):
    scan = sp.WindowScan(series(), {"sccstransformer__window": [60, 10, 20]})
    contents = contents_of(scan, cohort, sensitivity={"first": {"first_event_only": True}})
    estimates = contents.tables["estimates"]
    assert estimates["estimate"].tolist() == pytest.approx([8 / 3, 6, 4, 9])
    assert estimates["lower"][:3].tolist() == scan.fit(cohort).summary()["lower"].tolist()
    assert contents.tables["events"]["events"].tolist() == [4, 6]
    assert "6.00 (simultaneous 95% CI" in contents.result
    assert "Wald" not in contents.methods
    assert contents.cautions[0].startswith("A search on these same data chose the window")
    assert estimates["exposed_events"].tolist() == [8, 4, 5, 4]


@pytest.mark.slow
def test_an_active_comparison_shows_both_effects(cohort):
    """The users of A2 have (1 / 10) / (6 / 90). Those of A1 have every event exposed."""
    transformer = sp.SCCSTransformer("A2", "E", comparator="A1", window=10, age_bands=[])
    study = make_pipeline(transformer, sp.ActiveComparator(sp.SCCS()))
    tables = contents_of(study, cohort).tables
    assert tables["compared"]["estimate"].tolist() == pytest.approx([1.5, np.inf])
    assert tables["events"]["events"].tolist() == [1, 3, 6]


def test_a_case_crossover_counts_periods(cohort):
    """Persons 1, 2, 3 and 5 are exposed in the case period, and 4 in the period before it.

    Person 6 has no control period, 7 has one, and the other six have both.
    """
    transformer = sp.CaseCrossoverTransformer("A*", "E", window=10, n_control_windows=2)
    tables = contents_of(make_pipeline(transformer, sp.CaseCrossover()), cohort).tables
    assert tables["flow"]["persons"].iloc[-1] == 7
    assert tables["events"][["events", "control_periods"]].to_numpy().tolist() == [[4, 2], [3, 11]]
    assert tables["events"]["person_years"].tolist() == pytest.approx([60 / YEAR, 140 / YEAR])


def test_sequence_symmetry_counts_the_observed_days_on_each_side(cohort):
    """Person 1 has both on one day. The other 7 have 50 days after day 41, and 40 before it."""
    study = make_pipeline(sp.SequenceSymmetryTransformer(window=50), sp.SequenceSymmetry())
    study.set_params(sequencesymmetrytransformer__drug="A*")
    table = contents_of(study, cohort).tables["events"]
    assert table["events"].tolist() == [5, 2]
    assert table["person_years"].tolist() == pytest.approx([350 / YEAR, 280 / YEAR])


def test_a_case_control_study_counts_cases_and_controls_apart(cohort):
    """On day 50 all have a dispensing in their last 10 days, and on day 60 nobody has."""
    is_case, is_early = cohort["person_id"] <= 5, cohort["person_id"].isin([1, 2, 3, 4, 6, 7])
    sample = cohort.assign(case=is_case, index_date=np.where(is_early, 50, 60))
    study = make_pipeline(sp.CaseControlTransformer("A*", window=10), sp.CaseControl())
    tables = contents_of(study, sample).tables
    assert tables["events"][["events", "controls"]].to_numpy().tolist() == [[4, 2], [1, 4]]
    assert tables["estimates"]["estimate"].tolist() == pytest.approx([8])
    assert "attributable_fraction" not in tables["estimates"]
    women = tables["characteristics"].query("level == 'F'").set_index("group")["persons"]
    assert women.to_dict() == {"cases": 4, "controls": 2}


def test_persons_whom_a_later_step_drops_are_in_the_flow(cohort):
    transformer, estimator = series()
    step = FunctionTransformer(lambda design: design[design["person_id"] != 8])
    tables = contents_of(make_pipeline(transformer, step, estimator), cohort).tables
    assert tables["flow"]["persons"].tolist()[-2:] == [8, 7]
    assert tables["characteristics"]["persons"].iloc[0] == 7
    assert tables["events"]["events"].tolist() == [4, 5]


@pytest.mark.slow
def test_the_digest_changes_with_the_data(report, cohort):
    def digest(tables):
        return tables["run"].set_index("item").loc["data", "value"]

    assert digest(contents_of(series(window=20), cohort.copy()).tables) == digest(report.tables)
    assert digest(contents_of(series(), cohort.assign(sex="F")).tables) != digest(report.tables)


def test_a_study_without_cases_says_so(cohort):
    done = sp.report(series(), cohort[cohort["person_id"] > 8], min_count=5)
    assert done.result == "The relative incidence of E could not be estimated (no cases)."
    assert any(caution.startswith("Warning") for caution in done.cautions)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "labels"),
    [([1] * 4 + [2] * 7, ["1", "2"]), (range(40, 84, 4), ["47", "54", "61"])],
)
def test_a_numeric_modifier_is_reported_at_values_that_occur(cohort, values, labels):
    contents = contents_of(series(modifiers="x"), cohort.assign(x=list(values)))
    assert contents.tables["subgroups"]["subgroup"].tolist() == [f"x {each}" for each in labels]
    assert any("never near 0" in caution for caution in contents.cautions)
