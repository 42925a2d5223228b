import copy

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import (
    DesignWarning,
    IdentifiabilityWarning,
    NoCasesWarning,
    RecordWarning,
    SeparationWarning,
)
from tests.series import add_rows, as_dates, base_series, first_effect, sccs_study


def assert_six(effect):
    assert effect["estimate"] == pytest.approx(6, abs=1e-9)
    assert effect["lower"] == pytest.approx(0.790, abs=5e-4)
    assert effect["upper"] == pytest.approx(36.20, abs=5e-3)


def attrition(tables, **arguments):
    return sp.SCCSTransformer(window=10, **arguments).attrition(sp.make_cohort(**tables))


def set_aside(table, words):
    return table.loc[table["step"].str.contains(words), "set_aside"].sum()


def test_first_and_last_days_are_inside():
    effect = first_effect(base_series())
    assert_six(effect)
    assert (effect["n_events"], effect["n_days"], effect["note"]) == (2, 50, "")


def test_events_outside_observation_are_left_out_and_counted():
    tables = add_rows(base_series(), "events", person_id=[1, 2], date=[0, 101], event="bleed")
    assert_six(first_effect(tables))
    events = attrition(tables).set_index("step")["events"]
    assert (events["in the cohort"], events["event inside observation"]) == (7, 5)


def test_a_person_observed_for_one_day_adds_one_day_and_no_information():
    tables = add_rows(
        base_series(), "persons", person_id=[6], observation_start=45, observation_end=45
    )
    tables = add_rows(tables, "prescriptions", person_id=[6], date=41, drug="A")
    tables = add_rows(tables, "events", person_id=[6], date=45, event="bleed")
    model = sccs_study().fit(sp.make_cohort(**tables))[-1]
    assert_six(model.summary().iloc[0])
    assert (model.n_strata_, model.n_informative_strata_) == (6, 5)
    assert attrition(tables)["days"].iloc[-1] == 501


@pytest.mark.parametrize("name", ["persons", "prescriptions", "events"])
def test_a_duplicated_row_counts_once_and_is_reported(name):
    tables = base_series()
    tables[name] = pd.concat([tables[name], tables[name].iloc[:1]])
    with pytest.warns(RecordWarning, match=f"duplicate rows in {name}: 1"):
        cohort = sp.make_cohort(**tables)
    study = sccs_study().fit(cohort)
    assert_six(study[-1].summary().iloc[0])
    assert set_aside(study[0].attrition(cohort), f"duplicate rows in {name}") == 1


def test_pooled_codes_on_one_day_are_one_event():
    tables = add_rows(base_series(), "events", person_id=[1], date=45, event="ulcer")
    assert_six(first_effect(tables, event=["bleed", "ulcer"]))
    assert attrition(tables, event=["bleed", "ulcer"])["events"].tolist()[:2] == [6, 5]


def test_overlapping_observation_periods_are_merged_and_reported():
    tables = base_series()
    early, late = (
        tables["persons"].assign(observation_end=60),
        tables["persons"].assign(observation_start=41),
    )
    with pytest.warns(RecordWarning, match="overlapping observation periods merged: 5"):
        cohort = sp.make_cohort(**tables | {"persons": pd.concat([early, late])})
    study = sccs_study().fit(cohort)
    assert_six(study[-1].summary().iloc[0])
    table = study[0].attrition(cohort)
    assert (table["days"].iloc[-1], set_aside(table, "overlapping")) == (500, 5)


def test_a_gap_is_not_baseline_and_a_window_stops_with_observation():
    tables = base_series([96])
    tables["persons"] = pd.DataFrame(
        {"person_id": 1, "observation_start": [1, 61], "observation_end": [30, 100]}
    )
    tables["prescriptions"]["date"] = 95
    design = sp.SCCSTransformer(window=10).fit_transform(sp.make_cohort(**tables))
    days = np.exp(design["offset"])
    assert days.sum() == pytest.approx(70)
    assert days @ design["exposure__A days 0 to 9"] == pytest.approx(6)


@pytest.mark.parametrize(
    ("day", "interval", "expected"),
    [
        (1, "profile", [0, 0, 4.215]),
        (45, "profile", [np.inf, 19.22, np.inf]),
        (1, "wald", [0, 0, 7.385]),  # Five events in a row have a chance of 5% there.
        (45, "robust", [np.inf, 10.968, np.inf]),
    ],
)
def test_separation_gives_a_one_sided_interval(day, expected, interval):
    with pytest.warns(SeparationWarning, match="A days 0 to 9"):
        effect = first_effect(base_series([day] * 5), interval=interval)
    assert effect[["estimate", "lower", "upper"]].tolist() == pytest.approx(expected, rel=3e-4)
    assert effect["note"] == "separation"
    assert 0 < effect["p_value"] < 1


@pytest.mark.parametrize(("date", "window"), [(200, 10), (1, 100)], ids=["none", "all"])
def test_no_contrast_in_time_at_risk_is_not_estimable(date, window):
    tables = base_series()
    tables["prescriptions"]["date"] = date
    with pytest.warns(IdentifiabilityWarning, match="does not vary"):
        effect = first_effect(tables, window=window)
    assert effect[["estimate", "lower", "upper", "se", "p_value"]].isna().all()
    assert effect["note"] == "not estimable"


def test_windows_that_fill_all_time_are_not_reported_against_each_other():
    with pytest.warns(IdentifiabilityWarning, match="collinear"):
        study = sccs_study(window=[(-40, -1), (0, 59)]).fit(sp.make_cohort(**base_series()))
    assert study[-1].summary()["estimate"].isna().all()


@pytest.mark.parametrize(
    ("days", "cuts", "expected"),
    [((45, 50, 1, 51, 60), [71], 4.0), ((45, 50, 31, 51, 100), [21], 14 / 3)],
    ids=["last band", "first band"],
)
def test_an_age_band_without_events_is_reported_and_drops_out(days, cuts, expected):
    # The 60 (or 70) baseline days left hold three events: (2 / 10) / (3 / 60) = 4.
    tables = base_series(days)
    tables["persons"]["birth_date"] = 0
    with pytest.warns(SeparationWarning, match="nuisance terms 'age"):
        model = sccs_study("wald", age_bands=cuts).fit(sp.make_cohort(**tables))[-1]
    summary = model.summary(nuisance=True)
    assert summary["estimate"].tolist() == pytest.approx([expected, 0])
    assert summary["se"].iloc[0] == pytest.approx(np.sqrt(1 / 2 + 1 / 3))


def test_exposure_that_lies_wholly_in_an_empty_age_band_is_not_zero_but_unknown():
    tables = base_series([1, 5, 10, 20, 30])
    tables["persons"]["birth_date"] = 0
    with pytest.warns(IdentifiabilityWarning), pytest.warns(SeparationWarning):
        effect = first_effect(tables, age_bands=[35])
    assert np.isnan(effect["estimate"])


def test_exposure_that_is_an_age_band_is_not_estimable():
    tables = base_series()
    tables["persons"]["birth_date"] = 0
    with pytest.warns(IdentifiabilityWarning, match="collinear with 'age 41 to 50 days'"):
        assert np.isnan(first_effect(tables, age_bands=[41, 51])["estimate"])


def test_ages_given_in_years_by_mistake_are_noticed():
    tables = base_series()
    tables["persons"]["birth_date"] = -20_000
    with pytest.warns(DesignWarning, match="Numbers are days"):
        assert_six(first_effect(tables, age_bands=[50, 60]))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["empty table", "no table", "outside", "restricted", "nobody"])
def test_no_cases_is_a_plain_outcome(how):
    tables = base_series()
    tables["persons"]["birth_date"] = 0
    events = tables["events"]
    tables["events"] = {
        "empty table": events.iloc[:0],
        "no table": None,
        "outside": events.assign(date=500),
        "restricted": events.assign(event=["bleed", "fall", "fall", "fall", "fall"]),
    }.get(how, events)
    cohort = sp.make_cohort(**tables)
    cohort = {"restricted": cohort.iloc[1:], "nobody": cohort.iloc[:0]}.get(how, cohort)
    with pytest.warns(NoCasesWarning) as caught:
        study = sccs_study(drug="A", event="bleed").fit(cohort)
    assert "event inside observation" in str(caught[0].message)
    summary = study[-1].summary(nuisance=True)
    assert summary["note"].tolist() == ["no cases"]
    assert summary["estimate"].isna().all()
    assert study.score(cohort) == 0
    assert len(study[-1].influence(study[0].transform(cohort))) == 0


@pytest.mark.parametrize("first", [9007199254740992, 2**63 + 2])
@pytest.mark.parametrize("build", [sp.make_cohort, sp.stack_records])
def test_ids_beyond_float_precision_stay_apart(first, build):
    ids = [first + k for k in range(5)]
    records = build(**base_series(ids=ids))
    study = sccs_study().fit(records)
    assert_six(study[-1].summary().iloc[0])
    assert study[-1].influence(study[0].transform(records)).index.tolist() == ids


def test_the_callers_tables_are_unchanged():
    tables = {name: table.astype(str).iloc[::-1] for name, table in base_series().items()}
    before = copy.deepcopy(tables)
    cohort = sp.make_cohort(**tables)
    cohort_before = cohort.copy()
    for _ in range(2):
        assert_six(sccs_study().fit(cohort)[-1].summary().iloc[0])
    for name, table in tables.items():
        pd.testing.assert_frame_equal(table, before[name])
        assert table.attrs == {}
    pd.testing.assert_frame_equal(cohort, cohort_before)


@pytest.mark.parametrize("day_zero", ["1969-11-15", "1908-01-15", "2020-01-15"])
def test_dates_across_1970_and_leap_days_give_the_same_ratio(day_zero):
    assert_six(first_effect(as_dates(base_series(), day_zero)))


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        ("1969-12-31", "1970-01-01", {"Jan": 1, "Dec": 1}),
        ("1968-01-31", "1968-03-01", {"Jan": 1, "Feb": 29, "Mar": 1}),
        ("1900-01-31", "1900-03-01", {"Jan": 1, "Feb": 28, "Mar": 1}),
    ],
)
def test_months_have_their_real_lengths(first, last, expected):
    record = pd.DataFrame({"person_id": [1], "date": first, "drug": "A", "event": "E"})
    cohort = sp.make_cohort(None, record, record, study_period=(first, last))
    design = sp.SCCSTransformer(season=True).fit_transform(cohort)
    days = np.exp(design["offset"]).groupby(design["adjust__season"], observed=True).sum()
    assert days.round().to_dict() == expected


def test_counts_never_rise_from_one_rule_to_the_next():
    cohort = sp.datasets.make_registry(2_000, event_rate=0.2).cohort()
    table = sp.SCCSTransformer(
        "N05A*",
        "stroke",
        comparator="N06A*",
        quarantine="4w",
        first_event_only=True,
        segment_length="2y",
        exclude_dual_users=True,
    ).attrition(cohort)
    changes = table[["persons", "events", "days"]].diff().dropna()
    assert (changes <= 0).all(axis=None)
    assert (changes < 0).any().all()


def test_only_the_named_drug_enters_when_drug_and_event_share_a_code():
    tables = base_series()
    tables["prescriptions"]["drug"], tables["events"]["event"] = 1, 1
    tables = add_rows(tables, "prescriptions", person_id=[3, 4], date=[1, 45], drug=[11, 2])
    study = sccs_study(drug=1, event=1).fit(sp.make_cohort(**tables))
    assert study[-1].term_names_ == ["1 days 0 to 9"]
    assert_six(study[-1].summary().iloc[0])


@pytest.mark.parametrize("name", ["a(b*", "<b>$x$</b>", "x__y", "{0}%s", "é\n"])
def test_a_drugs_name_stays_text(name):
    effect = first_effect(base_series(), drug={name: "A"})
    assert effect.name == f"{name} days 0 to 9"
    assert_six(effect)
