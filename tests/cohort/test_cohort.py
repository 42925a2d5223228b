import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import skpharmaco as sp
from skpharmaco.cohort.stacked import long_tables
from skpharmaco.exceptions import RecordWarning
from tests.series import add_rows, as_dates, base_series, first_effect


def dated():
    return as_dates(base_series(), "1969-12-01")


SPELLINGS = {
    "nanoseconds": lambda dates: dates.astype("datetime64[ns]") + pd.Timedelta(hours=23),
    "seconds": lambda dates: dates.astype("datetime64[s]"),
    "time zone": lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
    "date objects": lambda dates: dates.dt.date,
    "arrow": lambda dates: dates.dt.date.astype(pd.ArrowDtype(pa.date32())),
    "iso": lambda dates: dates.dt.strftime("%Y-%m-%d"),
    "iso with time": lambda dates: dates.dt.strftime(" %Y-%m-%dT23:30:00+02:00"),
    "categorical": lambda dates: dates.dt.strftime("%Y-%m-%d").astype("category"),
    "integers": lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
    "digits": lambda dates: dates.dt.strftime("%Y%m%d"),
}


@pytest.mark.slow
@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_of_a_date_gives_the_same_cohort(spell):
    tables = dated()
    expected = sp.make_cohort(**tables)
    tables["events"]["date"] = spell(tables["events"]["date"])
    tables["persons"]["observation_end"] = spell(tables["persons"]["observation_end"])
    pd.testing.assert_frame_equal(sp.make_cohort(**tables), expected)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_tables_give_the_same_cohort(convert):
    tables = dated()
    tables["persons"]["big"] = pd.array([2**60 + 1, None, 1, 2, 3], dtype="Int64")
    tables["prescriptions"]["drug"] = tables["prescriptions"]["drug"].astype("category")
    converted = {name: convert(table) for name, table in tables.items()}
    pd.testing.assert_frame_equal(sp.make_cohort(**converted), sp.make_cohort(**tables))


def test_row_order_changes_nothing_in_the_cohort():
    registry = sp.datasets.make_registry(300)
    same_day = registry.prescriptions.assign(dose=1, drug="B").drop_duplicates()
    tables = [registry.persons, pd.concat([registry.prescriptions, same_day]), registry.events]
    shuffled = [table.sample(frac=1, random_state=0) for table in tables]
    pd.testing.assert_frame_equal(sp.make_cohort(*shuffled), sp.make_cohort(*tables))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "column", "value", "message"),
    [
        ("persons", "person_id", None, r"persons.person_id is missing in 1 row \(index 2"),
        ("events", "person_id", 2.5, "events.person_id is not an exact integer"),
        ("events", "person_id", float(2**53), "events.person_id is not an exact integer"),
        ("events", "person_id", "3", "events.person_id is not an exact integer or text"),
        ("events", "event", "", "events.event is missing"),
        ("events", "date", None, "events.date is missing"),
        ("events", "date", 1.7, r"events.date .* \(index 2; first: 1.7\)"),
        ("events", "date", "31/01/2020", "first: '31/01/2020'"),
        ("events", "date", 20200131, "events.date .* one kind throughout"),
        ("events", "date", 1_577_836_800, "events.date is missing, or not a date"),
        ("events", "date", np.inf, "events.date is missing, or not a date"),
        ("persons", "observation_end", 0, "persons.observation_end is before observation_start"),
        ("persons", "censored", 2, "persons.censored is not 0 or 1"),
        ("prescriptions", "end_date", 40, r"prescriptions.end_date is before date .*first: 40, 41"),
        ("prescriptions", "days_supply", -1, "prescriptions.days_supply is not a whole number"),
        ("prescriptions", "days_supply", 1.7, "prescriptions.days_supply is not a whole number"),
        ("prescriptions", "days_supply", 9, r"end_date is not date \+ days_supply - 1"),
    ],
)
def test_a_bad_value_is_named_with_its_table_column_and_row(name, column, value, message):
    tables = base_series()
    tables["persons"]["censored"] = 0
    tables["prescriptions"] = tables["prescriptions"].assign(end_date=50, days_supply=10)
    values = tables[name][column].tolist()
    tables[name][column] = [*values[:2], value, *values[3:]]
    with pytest.raises(sp.RecordError, match=message):
        sp.make_cohort(**tables)


@pytest.mark.parametrize("day", ["2021-02-29", "2020-13-01", "2020-00-10", "2020-1-5", 20200230])
def test_a_day_that_does_not_exist_is_refused(day):
    events = pd.DataFrame({"person_id": [1], "date": [day], "event": "E"})
    with pytest.raises(sp.RecordError, match=r"events\.date"):
        sp.make_cohort(events=events, study_period=("2020-01-01", "2022-01-01"))


def test_all_problems_come_at_once_and_briefly_when_a_million_rows_are_bad():
    tables = base_series()
    tables["persons"] = tables["persons"].drop(columns="observation_end")
    tables["prescriptions"] = pd.DataFrame(
        {"person_id": np.full(10**6, np.nan), "date": "soon", "drug": "A"}
    )
    tables["events"]["date"] = datetime.date(2020, 1, 1)
    with pytest.raises(sp.RecordError) as caught:
        sp.make_cohort(**tables)
    message = str(caught.value)
    assert message.startswith("4 problems")
    assert "persons has no column 'observation_end'" in message
    assert message.count("in 1,000,000 rows (index 0, 1, 2, ...") == 2
    assert "dates in events.date, but day numbers in persons.observation_start" in message
    assert len(message) < 1_000


def test_integer_ids_in_one_table_match_their_digits_in_another():
    tables = base_series()
    tables["events"]["person_id"] = tables["events"]["person_id"].astype(str)
    assert first_effect(tables)["estimate"] == pytest.approx(6)
    tables["events"]["person_id"] = "00" + tables["events"]["person_id"]
    with pytest.raises(sp.RecordError, match=r"events\.person_id .* leading zeros"):
        sp.make_cohort(**tables)


def test_text_ids_keep_their_leading_zeros():
    cohort = sp.make_cohort(**base_series(ids=["7", "07", "007", "x", "X"]))
    assert cohort["person_id"].tolist() == ["007", "07", "7", "X", "x"]


def test_records_of_unknown_persons_are_set_aside_and_counted():
    tables = add_rows(base_series(), "events", person_id=[9, 9], date=[45, 46], event="bleed")
    with pytest.warns(RecordWarning, match="events of unknown persons: 2"):
        assert first_effect(tables)["estimate"] == pytest.approx(6)


def test_a_person_with_two_values_of_a_covariate_is_refused():
    tables = base_series()
    tables["persons"]["sex"] = "F"
    tables = add_rows(
        tables, "persons", person_id=[2], observation_start=200, observation_end=300, sex="M"
    )
    with pytest.raises(sp.RecordError, match=r"persons\.sex differs .*index 5"):
        sp.make_cohort(**tables)


def test_the_study_period_clips_observation_and_censoring():
    persons = pd.DataFrame(
        {
            "person_id": [1, 2, 3, 4, 4],
            "observation_start": [1, 1, 90, 1, 40],
            "observation_end": [50, 100, 100, 20, 60],
            "censored": [1, 1, 1, 1, 0],
        }
    )
    with pytest.warns(RecordWarning, match="persons never observed in the study period: 1"):
        cohort = sp.make_cohort(persons, study_period=(10, 80))
    assert long_tables(cohort)["persons"].to_numpy().tolist() == [
        [1, 10, 50, True],
        [2, 10, 80, False],
        [4, 10, 20, False],
        [4, 40, 60, False],
    ]


def test_an_open_ended_date_needs_a_study_period():
    persons = pd.DataFrame(
        {"person_id": [1], "observation_start": "2020-01-01", "observation_end": "9999-12-31"}
    )
    with pytest.raises(sp.RecordError, match="pass study_period"):
        sp.make_cohort(persons)
    cohort = sp.make_cohort(persons, study_period=("2019-01-01", "2020-06-30"))
    assert cohort["observation_end"].tolist() == [pd.Timestamp("2020-06-30")]


def test_observation_must_come_from_somewhere_and_be_of_the_records_kind():
    tables = base_series()
    with pytest.raises(sp.RecordError, match="study_period"):
        sp.make_cohort(events=tables["events"])
    with pytest.raises(sp.DesignError, match="study_period must be a whole day number"):
        sp.make_cohort(**tables, study_period=("2020-01-01", "2020-12-31"))


def test_columns_are_mapped_for_all_tables_or_for_one():
    tables = base_series()
    theirs = {name: table.rename(columns={"person_id": "pnr"}) for name, table in tables.items()}
    theirs["events"] = theirs["events"].rename(columns={"date": "admitted"})
    cohort = sp.make_cohort(**theirs, columns={"person_id": "pnr", "events": {"date": "admitted"}})
    pd.testing.assert_frame_equal(cohort, sp.make_cohort(**tables))
    with pytest.raises(sp.RecordError, match="keys are skpharmaco's column names"):
        sp.make_cohort(**theirs, columns={"pnr": "person_id"})


def test_a_matched_person_has_a_row_and_all_records_for_each_index_date():
    tables = base_series()
    tables["persons"] = (
        tables["persons"]
        .iloc[[0, 1, 2, 1, 3, 4]]
        .assign(match_id=[1, 1, 2, 2, 3, 3], index_date=[45, 45, 1, 1, 51, 51], case=[1, 0] * 3)
    )
    cohort = sp.make_cohort(**tables)
    assert cohort["person_id"].tolist() == [1, 2, 2, 3, 4, 5]
    assert [events[0]["date"] for events in cohort["events"]] == [45, 50, 50, 1, 51, 100]


@pytest.mark.parametrize("rows", [slice(100, 300), slice(None, None, -2)])
def test_sliced_and_joined_cohorts_keep_each_persons_own_records(rows):
    registry = sp.datasets.make_registry(400)
    cohort = registry.cohort()
    part = pd.concat([cohort.iloc[:200], cohort.iloc[200:]]).iloc[rows]
    found = long_tables(part)["events"].sort_values(["person_id", "date"], ignore_index=True)
    expected = registry.events[registry.events["person_id"].isin(part["person_id"])]
    assert found.to_numpy().tolist() == expected.to_numpy().tolist()


def test_the_public_schemas_accept_raw_tables_and_reject_bad_ones():
    tables = {name: table.astype(str) for name, table in dated().items()}
    for name, table in tables.items():
        pd.testing.assert_frame_equal(getattr(sp.schemas, f"{name}_schema").validate(table), table)
    with pytest.raises(Exception, match="is missing"):
        sp.schemas.events_schema.validate(tables["events"].assign(date=None))
