import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, NoCasesWarning, RecordWarning


def day(text):
    return pd.Timestamp(f"2020-{text}")


@pytest.fixture
def tables():
    """Person 1's supply lasts to 30 March, so 29 April follows 29 free days and 30 April 30."""
    fills = [
        (1, "2020-01-31", "A", 60),
        (1, "2020-04-29", "A", 1),
        (1, "2020-08-01", "A", 10),
        (2, "2020-01-31", "A", 60),
        (2, "2020-04-30", "A", 10),
        (3, "2019-06-01", "B", 10),
    ]
    stays = [
        (1, "2020-03-01", "I21.9", "2020-03-05", 1),
        (1, "2020-03-01", "J18", "2020-03-05", 2),
        (2, "2020-06-01", "I219", "2020-06-01", 2),
    ]
    return {
        "persons": pd.DataFrame({"person_id": [1, 2, 3]}),
        "prescriptions": pd.DataFrame(fills, columns=["person_id", "date", "drug", "days_supply"]),
        "events": pd.DataFrame(
            stays, columns=["person_id", "date", "event", "end_date", "position"]
        ),
        "study_period": ("2020-01-01", "2020-12-31"),
    }


@pytest.fixture
def cohort(tables):
    return sp.make_cohort(**tables).pharmaco.add_first("start", drug="A", washout=31)


def test_a_washout_is_observed_and_counts_from_the_end_of_the_supply(cohort):
    assert cohort["start"].tolist() == [day("08-01"), pd.NaT, pd.NaT]
    later = cohort.pharmaco.restrict(period=("2020-01-02", None))
    found = later.pharmaco.add_first("new", drug="A", washout=30)["new"]
    assert found.tolist() == [day("08-01"), day("04-30"), pd.NaT]


def test_a_marker_drug_is_an_event(cohort):
    found = cohort.pharmaco.add_first("marker", event="drug:A", washout=31)
    assert found["marker"].equals(found["start"])


def test_a_supply_that_is_missing_is_counted(tables):
    tables["prescriptions"].loc[3, "days_supply"] = None
    with pytest.warns(RecordWarning, match="1 prescriptions have no days of supply"):
        found = sp.make_cohort(**tables).pharmaco.add_first("start", drug="A", washout=31)
    assert found["start"][1] == day("04-30")


def test_history_pools_drugs_with_diagnoses_and_reads_records_before_observation(cohort):
    found = cohort.assign(index_date=day("05-01")).pharmaco.add_history(
        "since", drug="B", event="J18", measure="days_since"
    )
    np.testing.assert_array_equal(found["since"], [61, np.nan, 335])


@pytest.mark.filterwarnings("error")
def test_history_warns_only_of_a_window_that_is_not_observed(cohort):
    cohort.pharmaco.add_history("h", drug="B", anchor="start", window=(-213, -1))
    with pytest.warns(DesignWarning, match="1 persons are not observed on every day"):
        cohort.pharmaco.add_history("h", drug="B", anchor="start", window=(-214, -1))
    with pytest.warns(DesignWarning, match="3 persons are not observed on any day"):
        cohort.pharmaco.add_history("h", drug="B", anchor="observation_start")


def test_a_stay_keeps_its_day_of_admission_and_can_be_spared_under_every_diagnosis(cohort):
    periods = cohort.pharmaco.restrict(outside="J18").pharmaco.tables()["persons"]
    assert (periods["observation_end"][0], periods["observation_start"][1]) == (
        day("03-01"),
        day("03-06"),
    )
    infarct = sp.CodeList("I21.9", normalize=True)
    spared = cohort.pharmaco.restrict(outside="*", keep_stays_of=infarct)
    assert_frame_equal(spared, cohort)


@pytest.mark.parametrize(
    ("end", "message"),
    [("2020-02-01", r"is before date in 1 row \(person_id "), ("soon", "end_date is not a date")],
)
def test_a_stay_that_cannot_end_is_refused(tables, end, message):
    tables["events"].loc[1, "end_date"] = end
    with pytest.raises(sp.RecordError, match=message):
        sp.make_cohort(**tables).pharmaco.restrict(outside="J18")


def test_keep_aligns_a_series_and_tells_of_missing_values(cohort):
    assert list(cohort.pharmaco.keep((cohort["person_id"] < 3)[::-1], "two")["person_id"]) == [1, 2]
    with pytest.warns(RecordWarning, match="1 persons were left out at 'some'"):
        assert len(cohort.pharmaco.keep([True, None, False], "some")) == 1
    with pytest.warns(NoCasesWarning):
        cohort.pharmaco.keep([False] * 3, "nobody")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda p: p.add_first("start", drug="A"), "already has a column 'start'"),
        (lambda p: p.add_first("x"), "drug=..., event=... or both"),
        (lambda p: p.add_first("x", drug="Z"), "no record has"),
        (lambda p: p.add_history("x", drug="A"), "anchor must name a date column"),
        (lambda p: p.add_history("x", drug="A", anchor="person_id"), "is not a date"),
        (lambda p: p.add_history("x", drug="A", anchor="start", window=30), "must be a pair"),
        (lambda p: p.add_history("x", drug="A", anchor="start", window=(9, -1)), "are negative"),
        (lambda p: p.add_history("x", drug="A", anchor="start", measure="n"), "column to sum"),
        (lambda p: p.add_history("x", drug="A", anchor="start", measure="drug"), "to numbers"),
        (lambda p: p.keep([True], "x"), "each of the cohort's 3 rows"),
        (lambda p: p.keep("start > 0", "x"), "needs the column 'start > 0'"),
        (lambda p: p.keep(lambda c: c["person_id"], "x"), "must be True or False"),
        (lambda p: p.keep(pd.Series(True, index=[5, 6, 7]), "x"), "another index"),
        (lambda p: p.keep([True] * 3, ""), "label must be text"),
        (lambda p: p.restrict(since="2020-01-01"), "since must name a date column"),
    ],
)
def test_a_mistake_is_named(cohort, step, message):
    with pytest.raises(ValueError, match=message):
        step(cohort.pharmaco)


def test_no_step_changes_the_cohort(cohort):
    before = cohort.copy()
    cohort.pharmaco.add_matched_date("day", like="start")
    cohort.pharmaco.add_history("x", drug="A", anchor="start")
    cohort.pharmaco.keep(lambda c: c.pop("start").notna(), "users")
    cohort.pharmaco.restrict(since="start", during="A")
    assert_frame_equal(cohort, before)
    assert cohort.attrs == before.attrs


def test_matched_dates_are_drawn_evenly_in_any_order_of_rows():
    persons = pd.DataFrame({"person_id": range(3_004), "start": [10, 20, 20, 900] + [None] * 3_000})
    cohort = sp.make_cohort(persons, study_period=(1, 100))
    found, backwards, other = (
        rows.pharmaco.add_matched_date("day", like="start", random_state=seed)["day"]
        for rows, seed in ((cohort, 0), (cohort[::-1], 0), (cohort, 1))
    )
    assert found.equals(backwards[::-1])
    assert (found[4:] == 20).mean() == pytest.approx(2 / 3, abs=0.03)
    assert (found == other).mean() == pytest.approx(5 / 9, abs=0.03)


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
def test_trend_in_trend_stratifies_on_history_at_a_matched_date():
    cohort = sp.datasets.make_registry(2_000, exposure_trend=1.5).cohort()
    cohort = (
        cohort.pharmaco.add_first("start", drug="N05AH03")
        .pharmaco.add_matched_date("baseline", like="start", random_state=0)
        .pharmaco.keep(lambda c: c["baseline"].notna(), "with a baseline")
        .pharmaco.add_history("treated", drug="N06AB04", anchor="baseline")
    )
    table = sp.TrendInTrendTransformer("N05AH03", "stroke", covariates="treated").fit(cohort)
    assert table.n_strata_ == 2
    assert table.c_statistic_ > 0.52  # Frailty raises the use of both drugs.


@pytest.mark.filterwarnings("ignore:.*not observed on any day")
def test_a_history_that_was_missing_for_persons_who_left_is_an_ordinary_modifier():
    cohort = sp.datasets.make_registry(2_000).cohort().pharmaco.add_first("start", drug="N05AH03")
    cohort = cohort.pharmaco.add_history("treated", drug="N06AB04", anchor="start")
    cohort = cohort.pharmaco.keep(lambda c: c["start"].notna(), "users")
    study = make_pipeline(sp.SCCSTransformer("N05AH03", "stroke", modifiers="treated"), sp.SCCS())
    plain = cohort.astype({"treated": bool})
    assert_frame_equal(study.fit(cohort)[-1].summary(), study.fit(plain)[-1].summary())


def test_code_counts_show_what_a_list_matches_and_misses(cohort):
    lists = {
        "infarct": sp.CodeList(["I21.9", ("I22", "I23")]),
        "main": sp.CodeList(["I21*", "J18", "B"], where={"position": 1}, exclude="B"),
        "drugs": ["A", "C*"],
    }
    table = cohort.pharmaco.code_counts(lists)
    assert table[["list", "code", "status", "records"]].to_numpy().tolist() == [
        ["infarct", "I21.9", "matched", 1],
        ["infarct", "I219", "other spelling", 1],
        ["infarct", "I22-I23", "no record", 0],
        ["main", "I21.9", "matched", 1],
        ["main", "J18", "no record", 0],
        ["main", "B", "no record", 0],
        ["drugs", "A", "matched", 5],
        ["drugs", "C*", "no record", 0],
    ]


def test_a_chain_in_polars_has_the_same_cohort_and_attrition(cohort):
    sp.register_polars()

    def chain(frame, condition):
        frame = frame.pharmaco.add_first("first", drug="A").pharmaco.keep(condition, "two")
        frame = frame.pharmaco.add_history("stay", event="J18", anchor="first", window=(0, 60))
        return frame.pharmaco.restrict(since="first", outside="J18")

    found = chain(pl.from_pandas(cohort), pl.col("person_id") < 3)
    expected = chain(cohort, lambda c: c["person_id"] < 3)
    assert found["first"].dtype == pl.Date
    assert found["stay"].to_list() == expected["stay"].tolist() == [True, False]
    design = sp.CaseCrossoverTransformer("A", "J18", window=2)
    steps = design.attrition(expected)
    steps.loc[0, "step"] = "as given (any earlier steps are unknown)"  # from_pandas drops attrs.
    for again in (found, sp.make_cohort(**found.pharmaco.tables())):
        assert_frame_equal(design.attrition(again), steps)
