"""Reading only some codes, and the limits on size."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from skpharmaco.io.formats import file_types
from skpharmaco.io.parsing import code_filter
from tests.io.writers import WRITERS, use_small_chunks

FILLS = pd.DataFrame(
    {"person_id": np.arange(60), "date": 5, "drug": ["N05AH03", "B01", "N05AX08", "C03"] * 15}
)


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return sp.read_records(tmp_path / "a.csv", "events", **options)

    return write_and_read


@pytest.mark.parametrize("suffix", ["csv.gz", "parquet", "dta", "xpt", "sav"])
def test_codes_are_picked_from_one_chunk_after_another(tmp_path, monkeypatch, suffix):
    use_small_chunks(monkeypatch)
    sizes, rows_of = [], code_filter.CodeFilter.rows_of
    monkeypatch.setattr(
        code_filter.CodeFilter,
        "rows_of",
        lambda self, chunk: sizes.append(len(chunk.rows)) or rows_of(self, chunk),
    )
    WRITERS[suffix](FILLS, tmp_path / f"a.{suffix}")
    kept = sp.read_records(tmp_path / f"a.{suffix}", "prescriptions", codes="N05A*")
    assert_frame_equal(kept, FILLS[::2].reset_index(drop=True))
    assert sum(sizes) == 60
    assert max(sizes) < 30


def test_the_progress_bar_advances_as_the_file_is_read(tmp_path, monkeypatch):
    use_small_chunks(monkeypatch)
    shown, seen, rows_of = [], [], code_filter.CodeFilter.rows_of
    monkeypatch.setattr(file_types, "progress", lambda items, *_: map(shown.append, items))
    monkeypatch.setattr(
        code_filter.CodeFilter,
        "rows_of",
        lambda self, chunk: seen.append(len(shown)) or rows_of(self, chunk),
    )
    FILLS.to_parquet(tmp_path / "a.parquet")
    sp.read_records(tmp_path / "a.parquet", "prescriptions", codes="B01")
    assert seen == [100 * rows // 60 for rows in range(0, 60, 7)]
    assert len(shown) == 100


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        (389, [(1, 1)]),
        ("event:J18", [(1, 2), (3, 1)]),
        ({"a": "I6*", "b": [389]}, [(1, 1), (2, 1), (3, 2)]),
        (sp.CodeList([("I60", "I64"), "X"], normalize=True), [(2, 1), (3, 2)]),
        (sp.CodeList(["J18", "I6*"], where={"position": 1, "ward": "a"}), [(2, 1)]),
    ],
)
def test_codes_takes_whatever_names_a_code(read, codes, expected):
    text = "person_id,date,dx1,dx2,ward\n1,5,389,J18,a\n2,5,I63.9,,a\n3,5,J18,I610,b\n4,5,,,b\n"
    events = read(text, columns={"event": ["dx1", "dx2"]}, codes=codes)
    assert list(zip(events["person_id"], events["position"], strict=True)) == expected


def test_a_code_that_nearly_matches_or_never_occurs_is_reported(read):
    text = "person_id,date,event\n1,5,I21.9\n2,5,I219\n3,5,J18\n"
    with pytest.warns(DesignWarning, match="'I219', which differ only in spelling"):
        assert len(read(text, codes="I21.9")) == 1
    with pytest.warns(DesignWarning, match="no record has the code 'K92'"):
        read(text, codes=["J18", "K92"])
    with pytest.raises(sp.DesignError, match="no record has the code 'K92'"):
        read(text, codes="K92")


def test_a_damaged_code_could_be_a_wanted_one(read):
    assert read("person_id,date,event\n1,5,1e+05\n2,5,7\n", codes=100_000)["person_id"][0] == 1
    for damaged in ("1.23457E+11", "#N/A"):
        with pytest.raises(sp.RecordError, match="row 3"):
            read(f"person_id,date,event\n1,5,7\n2,5,{damaged}\n", codes=7)


def test_rows_that_are_dropped_still_settle_dates_and_decimals(read, monkeypatch):
    use_small_chunks(monkeypatch)
    text = "person_id\tdate\tevent\tdose\n1\t01/02/2020\ta\t1.250\n"
    text += "2\t01/02/2020\tb\t2,5\n" * 50 + "2\t13/02/2020\tb\t2\n2\tnever\tb\t2\n"
    assert read(text, codes="a").iloc[0].tolist() == [1, pd.Timestamp("2020-02-01"), "a", 1250]


def test_value_labels_are_judged_by_the_whole_file(tmp_path, monkeypatch):
    use_small_chunks(monkeypatch)
    path, labels = tmp_path / "a.dta", {"drug": {1: "aspirin", 2: "warfarin"}}
    for last, code in ((2, "aspirin"), (3, 1)):
        fills = FILLS.assign(drug=[1] * 59 + [last])
        pyreadstat.write_dta(fills, str(path), variable_value_labels=labels)
        assert sp.read_records(path, "prescriptions", codes=code)["drug"].tolist() == [code] * 59


def test_persons_have_no_codes(tmp_path):
    FILLS.to_csv(tmp_path / "a.csv")
    with pytest.raises(sp.DesignError, match="codes is for prescriptions and events"):
        sp.read_records(tmp_path / "a.csv", "persons", codes="A")


@pytest.mark.slow
def test_too_many_columns_are_refused_until_the_limit_is_raised(read, monkeypatch):
    names = ",".join(f"v{k}" for k in range(100_000))
    with pytest.raises(sp.RecordError, match=r"100,003 columns.*SKPHARMACO_MAX_COLUMNS"):
        read(f"person_id,date,event,{names}\n")
    monkeypatch.setenv("SKPHARMACO_MAX_COLUMNS", "2")
    with pytest.raises(sp.RecordError, match="3 columns; the limit is 2"):
        read("person_id,date,event\n")


def test_a_line_without_end_is_refused(read):
    with pytest.raises(sp.RecordError, match="line is longer"):
        read("x" * 17_000_000)


def test_a_file_that_expands_without_end_is_refused(tmp_path):
    member = gzip.compress(b"\n" * 10_000_000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"person_id,date,event\n") + member * 1_000)
    with pytest.raises(sp.RecordError, match="expand to"):
        sp.read_records(tmp_path / "a.gz", "events")


def test_a_far_formatted_cell_costs_nothing_but_a_huge_sheet_is_refused(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in [list(FILLS), *FILLS.to_numpy().tolist()]:
        book.active.append(row)
    book.active["XFD1"].number_format = book.active["XFD9"].number_format = "0.0"
    book.save(path)
    assert_frame_equal(sp.read_records(path, "prescriptions"), FILLS)
    monkeypatch.setenv("SKPHARMACO_MAX_SHEET_CELLS", "10000")
    with pytest.raises(sp.RecordError, match="SKPHARMACO_MAX_SHEET_CELLS"):
        sp.read_records(path, "prescriptions")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/filling.xml", bytes(70_000_000))
    with pytest.raises(sp.RecordError, match="SKPHARMACO_MAX_EXPANSION"):
        sp.read_records(path, "prescriptions")
