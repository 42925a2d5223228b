import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.exceptions import NoCasesWarning, RecordWarning
from tests.series import add_rows, as_dates, base_series, sccs_study


@pytest.fixture
def cohort():
    tables = add_rows(base_series(), "events", person_id=[1, 1, 9], date=[7, 101, 5], event="fall")
    with pytest.warns(RecordWarning):
        return sp.make_cohort(**tables)


def observed_days(cohort):
    periods = cohort.pharmaco.tables()["persons"]
    spans = zip(*(periods[key] for key in periods.columns[:3]), strict=True)
    return {(person, day) for person, first, last in spans for day in range(first, last + 1)}


def test_describe_counts_what_is_there_and_what_was_set_aside(cohort):
    assert cohort.pharmaco.describe().to_dict() == {
        "persons": 5,
        "person-years": 500 / 365.25,
        "prescriptions": 5,
        "prescriptions outside observation": 0,
        "drugs": 1,
        "events": 7,
        "events outside observation": 1,
        "kinds of event": 2,
        "beforehand: events of unknown persons": 1,
    }


def test_code_counts(cohort):
    assert cohort.pharmaco.code_counts().to_numpy().tolist() == [
        ["prescriptions", "A", 5, 5, 5],
        ["events", "bleed", 5, 5, 5],
        ["events", "fall", 2, 1, 1],
    ]
    assert cohort.iloc[1:3].pharmaco.code_counts()["records"].tolist() == [2, 2]


def test_every_method_takes_an_empty_cohort(cohort):
    nobody = cohort.iloc[:0].pharmaco
    assert nobody.describe()["persons"] == 0
    results = [nobody.code_counts(), nobody.restrict(period=(1, 2)), nobody.episodes(days_supply=1)]
    assert [len(each) for each in (*results, *nobody.tables().values())] == [0] * 6


def test_the_tables_make_the_cohort_again():
    gap = {"person_id": [1], "observation_start": [200], "observation_end": [300]}
    tables = as_dates(add_rows(base_series(), "persons", **gap), "1969-12-01")
    cohort = sp.make_cohort(**tables)
    assert_frame_equal(sp.make_cohort(**cohort.pharmaco.tables()), cohort)
    assert sp.stack_records(**tables).pharmaco.describe().equals(cohort.pharmaco.describe())


def test_a_long_table_is_no_cohort():
    with pytest.raises(sp.RecordError, match="make_cohort"):
        base_series()["events"].pharmaco.describe()


def test_a_restricted_cohort_gives_the_estimate_by_hand(cohort):
    # Days 31 to 60 hold two events in 10 days at risk, and one in the other 20.
    before = cohort.copy()
    restricted = cohort.pharmaco.restrict(period=(31, 60))
    summary = sccs_study(event="bleed").fit(restricted)[-1].summary()
    assert summary["estimate"].iloc[0] == pytest.approx((2 / 10) / (1 / 20))
    assert_frame_equal(cohort, before)
    assert cohort.attrs == before.attrs


spans = st.tuples(st.integers(1, 3), st.integers(0, 40), st.integers(0, 15))
limits = st.tuples(st.none() | st.integers(0, 20), st.none() | st.integers(20, 60))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@settings(max_examples=40)
@given(st.lists(spans, min_size=1, max_size=6), limits, limits, st.integers(0, 6))
def test_restrict_keeps_the_days_that_qualify(given_spans, period, age, prior):
    rows = [(person, first, first + days, -3 * person) for person, first, days in given_spans]
    keys = ["person_id", "observation_start", "observation_end", "birth_date"]
    cohort = sp.make_cohort(pd.DataFrame(rows, columns=keys))
    days = observed_days(cohort)

    def within(value, pair):
        return (pair[0] is None or pair[0] <= value) and (pair[1] is None or value <= pair[1])

    expected = {
        (person, day)
        for person, day in days
        if within(day, period) and within(day + 3 * person, age)
        if all((person, day - back) in days for back in range(prior + 1))
    }
    ages = [None if each is None else f"{each}d" for each in age]
    restricted = cohort.pharmaco.restrict(period=period, age=ages, prior_observation=prior)
    assert observed_days(restricted) == expected
    assert len(restricted) + restricted.pharmaco.describe().filter(like="restrict").sum() == len(
        cohort
    )


def test_restrict_counts_persons_and_resets_censoring():
    persons = {"person_id": [1, 2, 3], "observation_start": 1, "observation_end": [9, 50, 90]}
    cohort = sp.make_cohort(pd.DataFrame(persons).assign(censored=True))
    cohort.attrs["mine"] = 1
    restricted = cohort.pharmaco.restrict(period=(10, 60))
    assert restricted["censored"].to_dict() == {1: True, 2: False}
    assert restricted.attrs["mine"] == 1
    attrition = sp.SCCSTransformer().attrition(restricted).set_index("step")["set_aside"]
    assert attrition["beforehand: persons not observed in the period (restrict)"] == 1
    with pytest.warns(NoCasesWarning, match="Nobody"):
        cohort.pharmaco.restrict(prior_observation="1y")


@pytest.mark.filterwarnings("ignore:.*is as late as")
def test_an_age_in_years_starts_on_the_birthday():
    persons = pd.DataFrame({"person_id": [1], "birth_date": "2000-01-01"})
    cohort = sp.make_cohort(persons, study_period=("2000-01-01", "2030-01-01"))
    row = cohort.pharmaco.restrict(age=("18y", "20y")).iloc[0]
    assert (row["observation_start"], row["observation_end"]) == tuple(
        pd.to_datetime(["2018", "2020"])
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"age": (18, None)}, "'18y'"),
        ({"age": ("18y", None)}, "birth_date"),
        ({"age": "18y"}, "pair"),
        ({"period": (5, 1)}, "ends before"),
        ({"period": ("2020-01-01", None)}, "day number"),
        ({"prior_observation": -1}, "prior_observation"),
    ],
)
def test_bad_restrictions_are_refused(cohort, arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        cohort.pharmaco.restrict(**arguments)
