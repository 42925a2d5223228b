"""Workbooks, Parquet, Feather, Stata, SAS and SPSS."""

import datetime
import decimal
import re
import sys
import uuid
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from tests.io.writers import TYPED_WRITERS as WRITERS
from tests.io.writers import write_xport
from tests.series import as_dates, base_series, first_effect

HEADER = ["Person ID", "Date", "Drug", "Dose"]
JANUARY_31 = datetime.date(2020, 1, 31)
SINCE_1960 = (JANUARY_31 - datetime.date(1960, 1, 1)).days


def write_book(path, formats=None, epoch=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        for cell, number_format in (formats or {}).items():
            page[cell].number_format = number_format
    book.save(path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("dates", [True, False])
def test_each_format_gives_the_records_of_a_csv_file(tmp_path, suffix, dates):
    tables = base_series(ids=["007", "7", "8", "9", "10"] if dates else None)
    tables = as_dates(tables, "1959-12-01") if dates else tables
    for name, table in tables.items():
        table = table.astype({key: "M8[ns]" for key in table if table[key].dtype.kind == "M"})
        table.to_csv(tmp_path / "table.csv", index=False)
        WRITERS[suffix](table, tmp_path / f"table.{suffix}")
        tables[name] = sp.read_records(tmp_path / f"table.{suffix}", name)
        assert_frame_equal(tables[name], sp.read_records(tmp_path / "table.csv", name))
    assert first_effect(tables)["estimate"] == pytest.approx(6)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_cut_off_file_is_refused(tmp_path, suffix):
    path = tmp_path / f"table.{suffix}"
    WRITERS[suffix](base_series(range(200))["events"], path)
    path.write_bytes(path.read_bytes()[:-333])
    with pytest.raises(sp.RecordError, match="cut off"):
        sp.read_records(path, "events")


@pytest.mark.parametrize("epoch", [None, CALENDAR_MAC_1904])
def test_a_workbook_as_people_keep_it(tmp_path, epoch):
    rows = [
        ["Extract of 2020"],
        [],
        [None, *HEADER],
        [None, 7, datetime.datetime(2020, 1, 31, 23, 30), " NA ", 1.234],
        [],
        [None, "012", "2020-02-01", 5, 2],
    ]
    path = write_book(tmp_path / "a.xlsx", {"B4": "000"}, epoch, notes=[["person_id"]], data=rows)
    assert sp.read_records(path, "prescriptions").to_dict("list") == {
        "person_id": ["007", "012"],
        "date": [pd.Timestamp("2020-01-31"), pd.Timestamp("2020-02-01")],
        "drug": ["NA", "5"],
        "dose": [1.234, 2],
    }


def test_a_serial_in_a_date_cell_is_a_date(tmp_path):
    path = write_book(tmp_path / "a.xlsx", {"B2": "dd/mm/yy"}, data=[HEADER, [1, 43861, "A", 1]])
    assert sp.read_records(path, "prescriptions")["date"][0] == pd.Timestamp(JANUARY_31)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        # Excel has turned 01/02/2020 into 2 January, and left what it could not read as text.
        ([2, "31/01/2020", "A"], "spelled like the rest"),
        ([2, 43861, "A"], "serials"),
        ([1234567890123450, JANUARY_31, "A"], "person_id .*15 digits in row 3"),
        ([2, JANUARY_31, datetime.date(2020, 3, 1)], "drug is a date in row 3"),
    ],
)
def test_what_excel_has_changed_is_refused(tmp_path, row, message):
    path = write_book(tmp_path / "a.xlsx", data=[HEADER, [1, datetime.date(2020, 1, 2), "A"], row])
    with pytest.raises(sp.RecordError, match=message):
        sp.read_records(path, "prescriptions")


def test_one_workbook_may_hold_all_three_tables(tmp_path):
    sheets = {
        f"s{k}": [list(t), *t.to_numpy().tolist()] for k, t in enumerate(base_series().values())
    }
    path = write_book(tmp_path / "a.xlsx", **sheets)
    tables = {name: sp.read_records(path, name) for name in base_series()}
    assert first_effect(tables)["estimate"] == pytest.approx(6)


def test_rival_sheets_ask_which(tmp_path):
    path = write_book(tmp_path / "a.xlsx", a=[HEADER, [1, 1, "A"]], b=[HEADER, [2, 1, "A"]])
    with pytest.raises(sp.RecordError, match=r"'a', 'b' .*sheet="):
        sp.read_records(path, "prescriptions")
    with pytest.raises(sp.RecordError, match="no sheet 'c'"):
        sp.read_records(path, "prescriptions", sheet="c")
    assert sp.read_records(path, "prescriptions", sheet="b")["person_id"].tolist() == [2]


def test_parquet_keeps_all_64_bits_and_the_local_day(tmp_path):
    late = pd.Timestamp("2020-01-31 23:30", tz="America/New_York")
    table = {
        "PERSON_ID": pa.array([decimal.Decimal(2**53 + 1), None]),
        "DATE": pa.array([late, late]),
        "EVENT": pa.array(["a ", "b"]).dictionary_encode(),
    }
    (tmp_path / "parts").mkdir()
    for part in "ab":
        pq.write_table(pa.table(table), tmp_path / "parts" / f"{part}.parquet")
    events = sp.read_records(tmp_path / "parts", "events")
    assert events["person_id"].dropna().tolist() == [2**53 + 1] * 2
    assert set(events["date"]) == {pd.Timestamp(JANUARY_31)}
    assert events["event"].tolist() == ["a", "b"] * 2


def test_parquet_keeps_the_order_of_categories_and_a_named_index(tmp_path):
    dose = pd.Categorical(["high", "low"] * 2 + ["low"], ["low", "high"], ordered=True)
    fills = base_series()["prescriptions"].assign(dose=dose)
    for index in (pd.Index(fills["person_id"]), pd.RangeIndex(1, 6, name="person_id")):
        fills.drop(columns="person_id").set_axis(index).to_parquet(tmp_path / "a.parquet")
        read = sp.read_records(tmp_path / "a.parquet", "prescriptions")
        assert_frame_equal(read[list(fills)], fills)


@pytest.mark.parametrize(
    ("write", "shown_as", "value"),
    [
        (pyreadstat.write_dta, "%tdDD/NN/CCYY", SINCE_1960),
        (pyreadstat.write_dta, "%d", SINCE_1960),
        (pyreadstat.write_dta, "%tc", (SINCE_1960 + 0.9) * 86_400_000),
        (pyreadstat.write_dta, "%12.0g", 20200131),
        (pyreadstat.write_sav, "ADATE10", (JANUARY_31 - datetime.date(1582, 10, 14)).days * 86_400),
        (pyreadstat.write_xport, "DATE9.", SINCE_1960),
        (pyreadstat.write_xport, "DDMMYY10.", SINCE_1960),
        (pyreadstat.write_xport, "DATETIME20.", (SINCE_1960 + 0.9) * 86_400),
    ],
)
def test_the_display_format_gives_the_unit_of_time(tmp_path, write, shown_as, value):
    events = pd.DataFrame({"pnr": [1.0, 2.0], "date": [value, np.nan], "event": "a"})
    write(events, str(tmp_path / "table"), variable_format={"date": shown_as})
    read = sp.read_records(tmp_path / "table", "events", columns={"person_id": "pnr"})
    assert read["date"].tolist() == [pd.Timestamp(JANUARY_31), pd.NaT]


def test_stata_months_are_not_taken_for_days(tmp_path):
    events = base_series()["events"]
    pyreadstat.write_dta(events, str(tmp_path / "a.dta"), variable_format={"date": "%tm"})
    with pytest.raises(sp.RecordError, match="%tm"):
        sp.read_records(tmp_path / "a.dta", "events")


def test_stata_labels_stand_for_their_numbers(tmp_path):
    events = base_series()["events"].astype({"event": "category"})
    events.to_stata(tmp_path / "a.dta", write_index=False)
    assert set(sp.read_records(tmp_path / "a.dta", "events")["event"]) == {"bleed"}


def test_ids_too_long_for_a_stata_float_are_refused(tmp_path):
    events = base_series()["events"].assign(person_id=np.float32(123_456_789))
    events.to_stata(tmp_path / "a.dta", write_index=False)
    with pytest.raises(sp.RecordError, match="person_id is a float too large"):
        sp.read_records(tmp_path / "a.dta", "events")


@pytest.mark.parametrize(("suffix", "module"), [("xlsx", "openpyxl"), ("dta", "pyreadstat")])
def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch, suffix, module):
    WRITERS[suffix](base_series()["events"], tmp_path / f"a.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"Run: pip install {module}"):
        sp.read_records(tmp_path / f"a.{suffix}", "events")


@pytest.mark.parametrize(
    ("value", "number_format", "shown"),
    [
        (38.9, "000.0", "038.9"),
        (250, "0.00", "250.00"),
        (410.1, "0.00_ ", "410.10"),
        (71015523, "00000\\-0000\\-00", "00071-0155-23"),
        (1234567, "#,##0", "1234567"),
        (410.1, "General", "410.1"),
        ("I21_x000D_", "General", "I21"),
    ],
)
def test_a_code_in_a_workbook_is_read_as_shown(tmp_path, value, number_format, shown):
    rows = [HEADER, [1, 1, value], [2, 1, "A"]]
    path = write_book(tmp_path / "a.xlsx", {"C2": number_format}, data=rows)
    assert sp.read_records(path, "prescriptions")["drug"][0] == shown


def test_a_code_that_its_format_rounds_is_refused(tmp_path):
    path = write_book(tmp_path / "a.xlsx", {"C2": "0.0"}, data=[HEADER, [1, 1, 410.15]])
    with pytest.raises(sp.RecordError, match=r"drug is a number in row 2 .*as text"):
        sp.read_records(path, "prescriptions")


@pytest.mark.parametrize("name", ["DTHFL.", "YEARGRP.", "DAYSFMT.", "DATEFLAG.", "MONTHLY."])
def test_a_users_own_sas_format_makes_no_date(tmp_path, name):
    persons = pd.DataFrame({"pnr": [1.0, 2.0], "died": [0.0, 1.0]})
    pyreadstat.write_xport(persons, str(tmp_path / "a.xpt"), variable_format={"died": name})
    read = sp.read_records(tmp_path / "a.xpt", "persons", columns={"person_id": "pnr"})
    assert read["died"].tolist() == [0, 1]


@pytest.mark.parametrize("encoding", ["latin-1", "L1", "mac_roman", "cp850", "utf_8"])
def test_a_sas_file_takes_any_encoding_that_python_knows(tmp_path, encoding):
    path = tmp_path / "a.xpt"
    write_xport(base_series()["events"].assign(event="h###mine"), path)
    path.write_bytes(path.read_bytes().replace(b"h###mine", "hémine".encode(encoding).ljust(8)))
    assert set(sp.read_records(path, "events", encoding=encoding)["event"]) == {"hémine"}


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_a_date_too_long_for_a_float_is_refused(tmp_path, suffix):
    events = base_series()["events"].assign(date=np.float32(20200115))
    WRITERS[suffix](events, tmp_path / f"a.{suffix}")
    with pytest.raises(sp.RecordError, match="date is a 32-bit float"):
        sp.read_records(tmp_path / f"a.{suffix}", "events")


def write_events(path, options=None, **columns):
    pq.write_table(
        pa.table({"person_id": [1], "date": [1], "event": ["a"]} | columns), path, **options or {}
    )
    return path


def test_sparks_far_timestamp_keeps_its_date(tmp_path):
    far = pa.array([datetime.datetime(9999, 12, 31)])
    path = write_events(tmp_path / "a.parquet", {"flavor": "spark"}, date=far)
    assert pq.ParquetFile(path).schema.column(1).physical_type == "INT96"
    assert sp.read_records(path, "events")["date"][0] == pd.Timestamp("9999-12-31")


def test_local_midnights_in_utc_are_reported(tmp_path):
    stamps = pd.Series([pd.Timestamp("2020-02-10", tz="Europe/Oslo")])
    sp.read_records(write_events(tmp_path / "a.parquet", date=stamps), "events")
    path = write_events(tmp_path / "a.parquet", date=stamps.dt.tz_convert("UTC"))
    with pytest.warns(RecordWarning, match="local midnights"):
        sp.read_records(path, "events")


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (pa.array([uuid.UUID(int=7).bytes], pa.binary(16)), str(uuid.UUID(int=7))),
        (pa.array([decimal.Decimal(10**30)], pa.decimal128(38, 0)), str(10**30)),
        (pa.array([decimal.Decimal(12)], pa.decimal128(38, 10)), 12),
        (pa.array([b"007"]), "007"),
    ],
)
def test_ids_of_other_types_are_read(tmp_path, stored, expected):
    path = write_events(tmp_path / "a.parquet", person_id=stored)
    assert sp.read_records(path, "events")["person_id"].tolist() == [expected]


def test_ids_of_a_type_that_cannot_be_read_are_named(tmp_path):
    path = write_events(tmp_path / "a.parquet", person_id=[True])
    with pytest.raises(sp.RecordError, match="person_id has the type bool"):
        sp.read_records(path, "events")
    pl.DataFrame({"person_id": pl.Series([1], dtype=pl.Int128)}).write_parquet(path)
    with pytest.raises(sp.RecordError, match="Int128"):
        sp.read_records(path, "persons")


@pytest.mark.parametrize("write", ["write_ipc", "write_ipc_stream", "write_parquet"])
def test_files_from_polars(tmp_path, write):
    table = pl.DataFrame({"person_id": ["007"], "date": [JANUARY_31], "event": ["a"]})
    getattr(table.with_columns(pl.col("event").cast(pl.Categorical)), write)(tmp_path / "a")
    events = sp.read_records(tmp_path / "a", "events", codes="a")
    assert events.to_numpy().tolist() == [["007", pd.Timestamp(JANUARY_31), "a"]]


@pytest.mark.parametrize("header", [[], [HEADER]])
def test_a_table_that_goes_on_in_another_sheet_is_told(tmp_path, header):
    sheets = {
        "prescriptions": [HEADER, [1, 1, "A", 5]],
        "more": [*header, [2, 1, "A"]],
        "notes": [["Extract of 2020"], ["2 rows"]],
        "persons": [["person_id", "birth_date", "x1000"], [1, 1, 1]],
    }
    path = write_book(tmp_path / "a.xlsx", **sheets)
    with pytest.warns(RecordWarning, match=r"a\.xlsx: .*may go on in 'more'\. "):
        sp.read_records(path, "prescriptions")
    assert len(sp.read_records(path, "prescriptions", sheet="prescriptions")) == 1


def test_strict_open_xml_is_named(tmp_path):
    plain, path = write_book(tmp_path / "a.xlsx", data=[HEADER]), tmp_path / "strict.xlsx"
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            transitional = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
            new.writestr(name, re.sub(transitional, rb"purl.oclc.org/ooxml/\1", old.read(name)))
    with pytest.raises(sp.RecordError, match=r"strict\.xlsx: .*Strict Open XML"):
        sp.read_records(path, "prescriptions")


def test_an_xport_library_of_two_members_is_refused(tmp_path):
    write_xport(base_series()["events"], path := tmp_path / "a.xpt")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(sp.RecordError, match=r"a\.xpt: .*library of several data sets"):
        sp.read_records(path, "events")
