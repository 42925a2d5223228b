"""The forms of `columns`, bad rows, reversals, shifted midnights and unusual types."""

import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import skpharmaco as sp
from skpharmaco.cohort.stacked import long_tables
from skpharmaco.exceptions import RecordWarning
from skpharmaco.tables.ledger import Ledger
from tests.series import add_rows, as_dates, base_series, first_effect

YEAR = ("2020-01-01", "2020-12-31")


def test_wide_columns_become_rows_with_their_position():
    stays = pd.DataFrame(
        {
            "person_id": [1, 2, 3],
            "date": 5,
            "a": ["0389", " ", None],
            "b": [np.nan, 410, np.nan],
            "c": pd.Categorical(["V10", "V10", None]),
            "d": np.nan,
        }
    )
    before = stays.copy()
    with pytest.warns(RecordWarning, match="rows of events without any code: 1"):
        cohort = sp.make_cohort(events=stays, columns={"event": list("abcd")}, study_period=(1, 9))
    assert long_tables(cohort)["events"].to_numpy().tolist() == [
        [1, 5, "0389", 1],
        [1, 5, "V10", 3],
        [2, 5, "410", 2],
        [2, 5, "V10", 3],
    ]
    pd.testing.assert_frame_equal(stays, before)
    with pytest.raises(sp.RecordError, match="event is not an exact integer"):
        sp.make_cohort(events=stays.assign(b=410.1), columns={"event": ["b"]}, study_period=(1, 9))


def test_the_latest_start_and_the_earliest_end_are_taken():
    persons = pd.DataFrame(
        {"person_id": [1, 2], "a": [1, 8], "b": [5, None], "c": [None, 70], "death_date": [60, 90]}
    )
    columns = {"observation_start": ["a", "b"], "observation_end": ["c", "death_date"]}
    cohort = sp.make_cohort(persons, columns=columns)
    assert cohort[[*columns, "death_date"]].to_numpy().tolist() == [[5, 60, 60], [8, 70, 90]]
    with pytest.raises(sp.RecordError, match=r"observation_start .*\(index 1; first: 'soon'"):
        sp.make_cohort(persons.assign(b=[5, "soon"]), columns=columns)


def test_one_column_may_serve_two_of_our_names():
    persons = pd.DataFrame({"person_id": [1], "born": ["2020-03-01"]})
    columns = {"birth_date": "born", "observation_start": "born"}
    cohort = sp.make_cohort(persons, columns=columns, study_period=YEAR)
    assert cohort[list(columns)].iloc[0].tolist() == [pd.Timestamp("2020-03-01")] * 2


def test_dates_are_made_from_their_parts_and_only_a_birth_may_lack_some():
    persons = pd.DataFrame(
        {"person_id": range(4), "y": [1968, 1968, 1968, None], "m": ["02", "02", "", "1"]}
    ).assign(d=[29, 0, 3, 1])
    parts = {"year": "y", "month": "m", "day": "d"}
    with pytest.warns(RecordWarning, match="middle of their year or month: 2"):
        cohort = sp.make_cohort(persons, columns={"birth_date": parts}, study_period=YEAR)
    expected = pd.to_datetime(["1968-02-29", "1968-02-15", "1968-07-01", None])
    assert cohort["birth_date"].tolist() == expected.tolist()
    assert "birth_precision" not in cohort.columns
    with pytest.raises(sp.RecordError, match=r"index_date .* in 3 rows \(index 1, 2, 3; .*day 0"):
        sp.make_cohort(persons, columns={"index_date": parts}, study_period=YEAR)
    with pytest.raises(sp.RecordError, match=r"birth_date is not a date .* 1 row \(index 0"):
        sp.make_cohort(persons.assign(y=1969), columns={"birth_date": parts}, study_period=YEAR)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"date": ["date", "drug"]}, "to a list, which only"),
        ({"event": ["event", "event"]}, "once"),
        ({"event": ["event", "drug"]}, "but it has"),
        ({"date": {"year": "date"}}, "needs a year, a month and a day"),
        ({"event_table": {"date": "date"}}, "which is not one of"),
        ("pnr", "must map skpharmaco's column names"),
    ],
)
def test_a_malformed_mapping_is_refused(columns, message):
    with pytest.raises((sp.DesignError, sp.RecordError), match=message):
        sp.make_cohort(**base_series(), columns=columns)


def test_bad_rows_are_set_aside_by_reason_and_reach_the_attrition():
    tables = add_rows(base_series(), "events", person_id=[1, None], date=[1.5, None], event="bleed")
    tables = add_rows(tables, "persons", person_id=[1, 6], observation_start=9, observation_end=8)
    with pytest.warns(RecordWarning):
        cohort = sp.make_cohort(**tables, bad_rows="set_aside")
    pd.testing.assert_frame_equal(cohort, sp.make_cohort(**base_series()))
    flow = sp.SCCSTransformer().attrition(cohort)
    assert flow["persons"].iloc[0] == 6
    assert list(Ledger.of(cohort).set_aside.items()) == [
        ("rows of persons whose observation_end is before observation_start", 2),
        ("persons without a usable row", 1),
        ("rows of events whose person_id is missing", 1),
        ("rows of events whose date is missing, or not a date or a whole day number", 1),
    ]


@pytest.mark.parametrize("column", [{"date": "31/01/2020"}, {"person_id": [1, 2, 3, 4, 2.0**53]}])
def test_a_fault_of_a_whole_column_is_not_set_aside(column):
    tables = base_series()
    with pytest.raises(sp.RecordError, match=f"events.{next(iter(column))}"):
        sp.make_cohort(
            tables["persons"], None, tables["events"].assign(**column), bad_rows="set_aside"
        )


def test_a_readers_counts_reach_the_cohort_without_a_second_warning():
    tables, ledger = base_series(), Ledger()
    ledger.count("rows without a date", 3)
    ledger.attach(tables["events"])
    assert Ledger.of(sp.make_cohort(**tables)).set_aside == {"rows without a date": 3}


def test_a_reversal_cancels_its_claim():
    tables = base_series()
    tables["prescriptions"] = tables["prescriptions"].assign(quantity=10, days_supply=10)
    claim = {"quantity": [10, -10], "days_supply": [10, -10]}
    tables = add_rows(tables, "prescriptions", person_id=3, date=1, drug="A", **claim)
    with pytest.warns(RecordWarning, match="cancelled by a reversal .*: 1"):
        assert first_effect(tables)["estimate"] == pytest.approx(6)


def test_reversals_agree_with_going_through_the_claims_one_by_one():
    rng = np.random.default_rng(0)
    claims = pd.DataFrame(
        {
            "person_id": rng.integers(0, 30, 600),
            "date": rng.integers(0, 12, 600) * 25,
            "drug": rng.choice(["A", "B"], 600),
            "quantity": rng.choice([10, 10, 30, -10, -30], 600),
        }
    )
    standing = {}
    ordered = claims.sort_values(["date", "quantity"], ascending=[True, False])
    kept = set()
    for person, day, drug, quantity in ordered.itertuples(index=False):
        own = standing.setdefault((person, drug, abs(quantity)), [])
        if quantity > 0:
            own.append(day)
        elif own and day - (claimed := own.pop()) > 90:
            kept.add((person, claimed, drug, -quantity))
    kept |= {(p, day, drug, q) for (p, drug, q), days in standing.items() for day in days}
    with pytest.warns(RecordWarning, match="no prescription to cancel"):
        cohort = sp.make_cohort(None, claims, study_period=(0, 300))
    assert set(long_tables(cohort)["prescriptions"].itertuples(index=False, name=None)) == kept


@pytest.mark.slow
@pytest.mark.parametrize("zone", ["Europe/Copenhagen", "Europe/London", "Asia/Kolkata"])
@pytest.mark.parametrize(
    "store",
    [
        lambda utc: utc,
        lambda utc: utc.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
        lambda utc: utc.astype(pd.ArrowDtype(pa.timestamp("s", "UTC"))),
    ],
)
def test_local_midnights_in_utc_are_told_and_the_remedy_mends_them(zone, store):
    tables = as_dates(base_series(), "2019-12-31")
    events = tables["events"]
    events["date"] = store(events["date"].dt.tz_localize(zone).dt.tz_convert("UTC"))
    with pytest.warns(RecordWarning, match="events.date .* local midnights"):
        sp.make_cohort(**tables)
    events["date"] = pd.to_datetime(events["date"], utc=True).dt.tz_convert(zone)
    assert first_effect(tables)["estimate"] == pytest.approx(6)


@pytest.mark.parametrize("hours", [[0] * 5, [12] * 5, [5] * 5, [23.5] * 5, [22, 23, 9, 14, 22.5]])
def test_other_times_in_utc_are_not_told(hours):
    tables = as_dates(base_series(), "2019-12-31")
    dates = tables["events"]["date"] + pd.to_timedelta(hours, "h")
    tables["events"]["date"] = dates.dt.tz_localize("UTC")
    assert first_effect(tables)["estimate"] == pytest.approx(6)


@pytest.mark.parametrize(
    ("kind", "reference"), [(pl.Categorical, "a"), (pl.Enum(["z", "a"]), "z")], ids=["cat", "enum"]
)
def test_a_polars_category_keeps_its_own_order(kind, reference):
    persons = pl.from_pandas(base_series()["persons"])
    for values in ("zazaz", "azaza"):
        table = persons.with_columns(group=pl.Series(list(values), dtype=kind))
        for given in (table, table.to_arrow()):
            assert sp.make_cohort(given)["group"].cat.categories[0] == reference


NUMBERS = [2**53 + k for k in range(5)]
HUGE = [2**100 + k for k in range(5)]
UUIDS = [uuid.UUID(int=k) for k in HUGE]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (pd.Series(map(Decimal, NUMBERS)), NUMBERS),
        (pd.Series(map(Decimal, NUMBERS), dtype=pd.ArrowDtype(pa.decimal128(38, 2))), NUMBERS),
        (pa.array(map(Decimal, HUGE)), list(map(str, HUGE))),
        (pd.Series(HUGE), list(map(str, HUGE))),
        (pd.Series(UUIDS), list(map(str, UUIDS))),
        (pl.Series(UUIDS, dtype=pl.Object), list(map(str, UUIDS))),
        (pl.Series(NUMBERS, dtype=pl.Int128), NUMBERS),
        (pl.Series(HUGE, dtype=pl.Int128), list(map(str, HUGE))),
    ],
)
def test_decimal_uuid_and_huge_ids_stay_exact(ids, expected):
    tables = base_series(ids=expected)
    persons = tables["persons"].drop(columns="person_id")
    if isinstance(ids, pl.Series):
        tables["persons"] = pl.from_pandas(persons).with_columns(person_id=ids)
    elif isinstance(ids, pa.Array):
        tables["persons"] = pa.Table.from_pandas(persons).append_column("person_id", ids)
    else:
        tables["persons"] = persons.assign(person_id=ids)
    assert sp.make_cohort(**tables)["person_id"].tolist() == expected
    assert first_effect(tables)["estimate"] == pytest.approx(6)
