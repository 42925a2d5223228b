"""Periods, births, deaths and placeholder dates. The base series gives 6 when they are right."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import skpharmaco as sp
from skpharmaco.cohort.stacked import long_tables
from skpharmaco.exceptions import RecordWarning
from skpharmaco.tables.ledger import Ledger
from tests.series import add_rows, as_dates, base_series, sccs_study


def dated(**persons):
    tables = as_dates(base_series(), "2019-12-31")
    return tables | {"persons": tables["persons"].assign(**persons)}


def ratio(cohort):
    return np.exp(sccs_study(age_bands=[]).fit(cohort)[-1].coef_[0])


def counts(cohort):
    return Ledger.of(cohort).set_aside


def periods(cohort):
    keys = ["person_id", "observation_start", "observation_end"]
    return long_tables(cohort)["persons"][keys].to_numpy().tolist()


def test_days_before_birth_are_cut_and_counted():
    with pytest.warns(RecordWarning, match="days before birth: 1,375"):
        cohort = sp.make_cohort(**dated(birth_date="2020-01-01", observation_start="2019-04-01"))
    assert ratio(cohort) == pytest.approx(6)


def test_a_study_period_starts_at_birth_and_leaves_out_the_unborn():
    tables = dated()
    births = ["2020-01-01"] * 5 + ["2021-01-01"]
    tables["persons"] = pd.DataFrame({"person_id": range(1, 7), "birth_date": births})
    with pytest.warns(RecordWarning, match="persons born after their observation ends: 1"):
        cohort = sp.make_cohort(**tables, study_period=("2019-04-01", "2020-04-09"))
    assert (len(cohort), ratio(cohort)) == (5, pytest.approx(6))


def test_days_after_death_are_told_cut_or_kept():
    tables = dated(death_date="2020-04-09", observation_end="2020-12-31")
    with pytest.warns(RecordWarning, match="death_date of 5 persons.*1,330 days.*'cut'"):
        warned = sp.make_cohort(**tables)
    pd.testing.assert_frame_equal(sp.make_cohort(**tables, after_death="keep"), warned)
    cut = sp.make_cohort(**tables, after_death="cut")
    assert (ratio(warned), ratio(cut)) == pytest.approx([(2 / 10) / (3 / 356), 6])
    assert cut["censored"].all()
    assert counts(cut) == {"days after death": 1330}


def test_censored_marks_the_deaths_that_end_observation():
    persons = pd.DataFrame(
        {
            "person_id": [1, 2, 3, 4, 5, 6, 6],
            "observation_start": [10, 10, 10, 10, 10, 10, 60],
            "observation_end": [90, 90, 90, 50, 90, 20, 90],
            "death_date": [None, 90, 95, None, 5, 40, 40],
            "censored": [0, 0, 0, 1, 0, 0, 0],
        }
    )
    with pytest.warns(RecordWarning, match="persons who died before observation: 1"):
        cohort = sp.make_cohort(persons, after_death="cut")
    assert cohort["observation_end"].tolist() == [90, 90, 90, 50, 20]
    assert cohort["censored"].tolist() == [False, True, False, True, True]


def test_a_death_that_cannot_be_read_is_never_passed_over():
    tables = dated(death_date="9 April")
    with pytest.warns(RecordWarning, match="death_date cannot be read for 5"):
        sp.make_cohort(**tables)
    with pytest.raises(sp.RecordError, match="death_date is not a date"):
        sp.make_cohort(**tables, after_death="cut")
    with pytest.raises(sp.DesignError, match="needs the column death_date"):
        sp.make_cohort(**dated(), after_death="cut")


@pytest.mark.slow
@pytest.mark.parametrize("far", ["2099-12-31", "2050-01-01", "2030-12-31", "2024-12-31"])
@pytest.mark.parametrize("n_open", [1, 5])
def test_a_far_end_is_told_and_the_study_period_mends_it(far, n_open):
    tables = dated(observation_end=[far] * n_open + ["2020-04-09"] * (5 - n_open))
    with pytest.warns(RecordWarning, match=f"observation_end of {n_open} persons.*{far}"):
        sp.make_cohort(**tables)
    cohort = sp.make_cohort(**tables, study_period=("2020-01-01", "2020-04-09"))
    assert ratio(cohort) == pytest.approx(6)


def test_far_starts_day_numbers_and_study_periods_are_questioned_too():
    with pytest.warns(RecordWarning, match="observation_start of 5 persons.*1900-01-01"):
        sp.make_cohort(**dated(observation_start="1900-01-01"))
    with pytest.warns(RecordWarning, match="as late as 2099-12-31"):
        sp.make_cohort(**dated(observation_end=None), study_period=("2020-01-01", "2099-12-31"))
    tables = base_series()
    tables["persons"]["observation_end"] = 99_999
    with pytest.warns(RecordWarning, match="as late as day 99999"):
        sp.make_cohort(**tables)


@pytest.mark.slow
def test_sound_spans_are_not_questioned():
    sp.make_cohort(**as_dates(base_series(), "2150-01-01"))  # Moved to hide who is who.
    sp.make_cohort(**dated(observation_start="1950-01-01", birth_date="1950-01-01"))
    rng = np.random.default_rng(0)
    for n_persons in np.repeat([3, 10, 100], 5):  # Entry, exit and few records.
        first = rng.integers(0, 5000, n_persons)
        last = np.minimum(first + rng.integers(100, 7000, n_persons), 7300)
        ids = np.arange(n_persons)
        persons = {"person_id": ids, "observation_start": first, "observation_end": last}
        events = pd.DataFrame({"person_id": ids, "date": rng.integers(first, last), "event": "E"})
        sp.make_cohort(pd.DataFrame(persons), events=events)


def test_a_birth_year_stands_for_its_middle_or_an_earlier_entry():
    with pytest.warns(RecordWarning, match="middle of their year or month: 4"):
        cohort = sp.make_cohort(**dated(birth_year=[1950, 1950, 2019, 2020, None]))
    births = ["1950-07-01", "1950-07-01", "2019-07-01", "2020-01-01", None]
    assert cohort["birth_date"].tolist() == pd.to_datetime(births).tolist()
    assert ratio(cohort) == pytest.approx(6)
    with pytest.warns(RecordWarning, match="birth_year is not a year of four digits for 5"):
        sp.make_cohort(**dated(birth_year=189))


def enrolment():
    return pd.DataFrame(
        {
            "person_id": [1, 1, 1, 2, 9],
            "observation_start": [1, 41, 81, 1, 1],
            "observation_end": [30, 69, None, 50, 50],
            "plan": list("abcde"),
        }
    )


def test_periods_may_have_a_table_of_their_own():
    persons = pd.DataFrame({"person_id": [3, 2, 1], "sex": list("FMF"), "censored": 1})
    with pytest.warns(RecordWarning, match="unknown persons: 1; persons without an obs.*: 1"):
        cohort = sp.make_cohort(persons, observation=enrolment(), study_period=(1, 100), max_gap=10)
    assert periods(cohort) == [[1, 1, 69], [1, 81, 100], [2, 1, 50]]
    assert cohort[["sex", "censored"]].to_numpy().tolist() == [["F", False], ["M", True]]
    assert "plan" not in cohort.columns
    assert counts(cohort)["gaps in observation filled (max_gap)"] == 1
    alone = sp.make_cohort(observation=enrolment(), study_period=(1, 100), max_gap="11d")
    assert periods(alone) == [[1, 1, 100], [2, 1, 50], [9, 1, 50]]


def test_unclear_observation_is_refused():
    for bad_rows in ("raise", "set_aside"):  # Setting the open ends aside would lose the living.
        with pytest.raises(sp.RecordError, match="'still observed', pass study_period"):
            sp.make_cohort(observation=enrolment(), bad_rows=bad_rows)
    with pytest.raises(sp.RecordError, match="also given as observation"):
        sp.make_cohort(**base_series(), observation=enrolment())
    with pytest.raises(sp.DesignError, match="after_death must be one of"):
        sp.make_cohort(**base_series(), after_death="drop")


def messy():
    """The base series as a data owner might send it."""
    tables = dated()
    ids = tables["persons"]["person_id"]
    births = {"y": 2020, "m": 1, "d": [1, 1, 1, 1, 1], "died": "2020-04-09"}
    halves = {"from": ["2019-04-01", "2020-02-05"] * 5, "to": ["2020-01-31", None] * 5}
    tables = add_rows(tables, "prescriptions", person_id=[3, 3], date=pd.Timestamp("2020-01-01"))
    tables = add_rows(tables, "events", person_id=[1], event="bleed")
    return {
        "persons": pd.DataFrame({"pnr": ids, **births}),
        "prescriptions": tables["prescriptions"].assign(drug="A", quantity=[10] * 6 + [-10]),
        "events": tables["events"].rename(columns={"event": "dx2"}).assign(dx1="other"),
        "observation": pd.DataFrame({"pnr": ids.repeat(2), **halves}),
    }


def on_dask(table):
    return pytest.importorskip("dask.dataframe").from_pandas(table.reset_index(drop=True), 3)


@pytest.mark.slow
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, on_dask])
def test_every_kind_of_table_gives_the_same_cohort_and_counts(convert):
    columns = {
        "person_id": "pnr",
        "birth_date": {"year": "y", "month": "m", "day": "d"},
        "death_date": "died",
        "event": ["dx1", "dx2"],
        "observation": {"observation_start": "from", "observation_end": "to"},
    }
    tables = {name: convert(table) for name, table in messy().items()}
    arguments = {"columns": columns, "max_gap": 4, "bad_rows": "set_aside"}
    arguments["study_period"] = ("2019-01-01", "2020-12-31")
    with pytest.warns(RecordWarning) as told:
        sp.make_cohort(**tables, **arguments)
    assert ["5 persons, and those 1,330 days" in str(each.message) for each in told] == [0, 1]
    with pytest.warns(RecordWarning, match="Some records"):
        cohort = sp.make_cohort(**tables, **arguments, after_death="cut")
    cohort = cohort.compute() if convert is on_dask else cohort
    study = sccs_study(event=sp.CodeList("bleed", where={"position": 2}), age_bands=[])
    assert np.exp(study.fit(cohort)[-1].coef_[0]) == pytest.approx(6)
    assert counts(cohort) == {
        "rows of events whose date is missing, or not a date or a whole day number": 2,
        "prescriptions cancelled by a reversal (a negative quantity)": 1,
        "gaps in observation filled (max_gap)": 5,
        "days before birth": 1375,
        "days after death": 1330,
    }


def test_stacked_records_keep_their_days_after_death_without_a_new_warning():
    tables = dated(death_date="2020-03-01")
    assert ratio(sp.stack_records(**tables, after_death="keep")) == pytest.approx(6)


@pytest.fixture(scope="module")
def registry():
    """Its data cover 2010 to 2019."""
    made = sp.datasets.make_registry(300)
    return {name: getattr(made, name) for name in ("persons", "prescriptions", "events")}


def with_placeholder(tables, key, day):
    days = tables["persons"][key]
    is_open = days == (days.min() if key == "observation_start" else days.max())
    persons = tables["persons"].assign(**{key: days.mask(is_open, pd.Timestamp(day))})
    return tables | {"persons": persons}, is_open.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "day", "strays", "convert"),
    [
        ("observation_end", "2024-12-31", ["2023-03-01"], pd.DataFrame),
        ("observation_end", "2024-12-31", pd.date_range("2020-06", "2024-12", 10), on_dask),
        ("observation_start", "1900-01-01", ["1900-01-01"] * 200, pd.DataFrame),
        ("observation_start", "1900-01-01", pd.date_range("1901", "2005", 10), pd.DataFrame),
    ],
)
def test_stray_records_do_not_hide_a_placeholder(registry, key, day, strays, convert):
    ids, dates = np.arange(len(strays)) + 1, pd.to_datetime(strays).normalize()
    sound = add_rows(registry, "events", person_id=ids, date=dates, event="fracture")
    sound["persons"] = sound["persons"].drop(columns="birth_date")
    sp.make_cohort(**sound)
    tables, n_open = with_placeholder(sound, key, day)
    told = f"{key} of {n_open} persons.*{day}.*but for {len(strays)} far from the rest"
    with pytest.warns(RecordWarning, match=told):
        sp.make_cohort(**{name: convert(table) for name, table in tables.items()})


def test_one_stray_record_beside_ten_others_does_not_hide_a_placeholder():
    stray = {"person_id": [1], "date": pd.Timestamp("2024-06-01"), "event": "other"}
    with pytest.warns(RecordWarning, match="but for 1 far from the rest, is on 2020-04-09"):
        sp.make_cohort(**add_rows(dated(observation_end="2024-12-31"), "events", **stray))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some records were set aside")
@pytest.mark.parametrize("convert", [pd.DataFrame, on_dask])
def test_a_placeholder_start_is_questioned_though_it_is_cut_to_birth(registry, convert):
    tables, n_open = with_placeholder(registry, "observation_start", "1900-01-01")
    with pytest.warns(RecordWarning, match=f"start of {n_open} persons is as early as 1900-01-01"):
        sp.make_cohort(**{name: convert(table) for name, table in tables.items()})


@pytest.mark.filterwarnings("ignore:Some records were set aside")
def test_a_start_that_birth_or_the_study_period_mends_is_not_questioned():
    cohort = sp.make_cohort(**dated(observation_start="1900-01-01", birth_date="2020-01-01"))
    assert ratio(cohort) == pytest.approx(6)
    tables = dated(observation_start="1900-01-01", birth_date="2015-01-01")
    with pytest.warns(RecordWarning, match="as early as 1900-01-01"):
        sp.make_cohort(**tables)
    cohort = sp.make_cohort(**tables, study_period=("2020-01-01", "2020-04-09"))
    assert ratio(cohort) == pytest.approx(6)


@pytest.mark.filterwarnings("ignore:Some records were set aside")
def test_a_missing_birth_is_named_as_the_user_gave_it():
    for key, known in (("birth_year", 1950), ("birth_date", "1950-01-01")):
        cohort = sp.make_cohort(**dated(**{key: [known] * 4 + [None]}))
        with pytest.raises(sp.RecordError, match=rf"persons\.{key} is missing.*age_bands=\[\]"):
            sccs_study().fit(cohort)
        assert ratio(cohort) == pytest.approx(6)
