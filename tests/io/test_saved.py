import datetime
import os
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from skpharmaco.runtime.atomic import replacing
from tests.series import add_rows, as_dates, base_series, sccs_study

# Written once by save_cohort(varied_cohort()). Never write it again: users hold such files.
FORMAT_1 = Path(__file__).parent / "data" / "cohort_format_1.parquet"
# Likewise: made-up matched sets with day numbers and text ids, whose every value is spelled below.
MATCHED_FORMAT_1 = FORMAT_1.with_name("matched_format_1.parquet")
# Likewise: the base series, after a step of every kind.
FORMAT_2 = FORMAT_1.with_name("cohort_format_2.parquet")
# Likewise: matched sets that were saved from a partitioned cohort, in two row groups.
PARTITIONS_FORMAT_2 = FORMAT_1.with_name("matched_partitions_format_2.parquet")


def varied_cohort():
    """The base series, with a gap, a duplicate, and a column of every kind."""
    tables = base_series(ids=[2**53 + k for k in range(5)])
    tables = add_rows(tables, "events", person_id=[2**53], date=[45], event=["bleed"])
    tables = add_rows(
        tables, "persons", person_id=[5, 5], observation_start=[1, 61], observation_end=[30, 100]
    )
    tables = as_dates(tables, "1969-12-01")
    tables["prescriptions"]["dose"] = pd.Categorical(
        ["low", "high", None, "low", "low"], ["none", "low", "high"], ordered=True
    )
    tables["prescriptions"]["packs"] = pd.Categorical([2, 1, 1, 2, 2], [2, 1])
    with pytest.warns(RecordWarning):
        cohort = sp.make_cohort(**tables)
    cohort = cohort.assign(
        text=["å", "007", "NA", "", "a", "b"],
        string=pd.array(["a", None] * 3, "string"),
        small=pd.Series(range(6), dtype="uint8"),
        real=pd.Series([0.5, None] * 3, dtype="float32"),
        flag=[True, False] * 3,
        count=pd.array([2**62 + 1, None] * 3, "Int64"),
        maybe=pd.array([True, None] * 3, "boolean"),
        arrow=pd.array([1, None] * 3, pd.ArrowDtype(pa.int16())),
        stamp=pd.Series([0, None] * 3, dtype="datetime64[us, Europe/Copenhagen]"),
        wait=pd.Series([86_400, None] * 3).astype("timedelta64[s]"),
        day=[datetime.date(1900, 1, 1), None] * 3,
        month=pd.PeriodIndex(["2020-01", None] * 3, freq="M"),
        grade=pd.Categorical(["b", None] * 3, ["c", "b", "a"], ordered=True),
        band=pd.cut([1, 30, 70, 200, 1, 1], [0, 18, 65, 100]),
    )
    cohort.attrs["source"] = {"registry": "test"}
    return cohort.set_axis(pd.Index(list("fedcba"), name="key"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cohort.parquet"


def assert_same(loaded, cohort):
    assert_frame_equal(loaded, cohort, check_exact=True, check_index_type=True)
    assert loaded.attrs == cohort.attrs
    for name, table in cohort.pharmaco.tables().items():
        assert_frame_equal(loaded.pharmaco.tables()[name], table)


def test_a_file_of_format_1_stays_readable():
    cohort = sp.load_cohort(FORMAT_1)
    expected = varied_cohort()
    assert cohort.attrs["source"] == expected.attrs["source"]
    expected.attrs = cohort.attrs
    # The width of Arrow's text inside `dose` depends on the pandas that made the cohort.
    assert_same(cohort, expected.assign(prescriptions=cohort["prescriptions"]))
    assert_frame_equal(*(each.pharmaco.tables()["prescriptions"] for each in (cohort, expected)))
    assert cohort.pharmaco.describe()["beforehand: duplicate rows in events"] == 1
    assert sccs_study().fit(cohort)[-1].summary()["estimate"].iloc[0] == pytest.approx(6)


def test_a_matched_file_of_format_1_gives_the_values_that_were_saved():
    cohort = sp.load_cohort(MATCHED_FORMAT_1)
    pd.testing.assert_index_equal(cohort.index, pd.RangeIndex(4), exact=True)
    tables = {name: table.to_dict("list") for name, table in cohort.pharmaco.tables().items()}
    assert tables["persons"] == {
        "person_id": ["007", "007", "7", "7", "x"],
        "observation_start": [-10, 61, 1, 1, 1],
        "observation_end": [30, 100, 100, 100, 80],
        "birth_date": [-9_000, -9_000, -8_000, -8_000, -7_000],
        "censored": [False, False, False, False, True],
        "index_date": [75, 75, 75, 80, 80],
        "case": [True, True, False, False, True],
        "match_id": [1, 1, 1, 2, 2],
    }
    assert tables["prescriptions"] == {
        "person_id": ["007", "007", "7"],
        "date": [-20, 70, 76],
        "drug": [2**53 + 1, 11, 11],
        "days_supply": [28, 14, 7],
        "end_date": [7, 83, 82],
    }
    assert tables["events"] == {"person_id": ["007", "x"], "date": [75, 80], "event": ["é", "é"]}
    assert cohort.pharmaco.describe()["beforehand: prescriptions of unknown persons"] == 1
    # Only the unknown person had drug 5, which the file still knows to be no misspelling.
    design = sp.CaseControlTransformer([11, 5], window=10).fit_transform(cohort)
    assert design["exposure__11"].tolist() == [1, 0, 1, 0]


def steps_of(cohort):
    table = sp.CaseCrossoverTransformer(window=2).attrition(cohort)
    return list(zip(table["step"], table["persons"], strict=True))


def test_a_file_of_format_1_takes_further_steps_and_is_saved_as_format_2(path):
    sp.save_cohort(sp.load_cohort(FORMAT_1)[1:].pharmaco.keep(lambda c: c["flag"], "flagged"), path)
    assert pq.read_schema(path).metadata[b"skpharmaco.format"] == b"2"
    assert steps_of(sp.load_cohort(path))[:5] == [
        ("in the extract (at least)", 6),
        ("beforehand: duplicate rows in events", 6),
        ("selected by hand", 5),
        ("flagged", 2),
        ("in the cohort", 2),
    ]


def test_the_restrictions_of_format_1_become_steps():
    cohort = sp.make_cohort(**base_series())
    counts = '{"persons not observed at the ages (restrict)": 4}'
    cohort.attrs = {"skpharmaco": f'{{"set_aside": {counts}, "codes": {{}}}}'}
    assert [persons for _, persons in steps_of(cohort)[:3]] == [9, 5, 5]


def test_a_file_of_format_2_stays_readable():
    cohort = sp.load_cohort(FORMAT_2)
    assert cohort[["person_id", "onset", "used"]].to_dict("list") == {
        "person_id": [2, 4, 5],
        "onset": [50, 51, 100],
        "used": [True, True, True],
    }
    assert steps_of(cohort)[:5] == [
        ("in the extract", 5),
        ("selected by hand", 4),
        ("used before", 3),
        ("beforehand: persons not observed until onset (restrict)", 3),
        ("in the cohort", 3),
    ]
    with pytest.raises(sp.DesignError, match="at the study's own event"):
        sccs_study().fit(cohort)


def test_a_file_saved_from_partitions_stays_readable():
    cohort = sp.load_cohort(PARTITIONS_FORMAT_2).sort_index()
    assert cohort[["person_id", "match_id", "case", "index_date", "site"]].to_dict("list") == {
        "person_id": [1, 2, 2, 5, 4, 5],
        "match_id": [1, 1, 2, 2, 3, 3],
        "case": [True, False] * 3,
        "index_date": [45, 45, 50, 50, 51, 51],
        "site": list("xyyxyx"),
    }
    transformer = sp.CaseControlTransformer(window=7)
    assert transformer.fit_transform(cohort)["exposure__A"].tolist() == [1, 1, 0, 0, 0, 0]
    assert transformer.attrition(cohort)["step"].iloc[1] == "not the third"


@pytest.mark.slow
@pytest.mark.parametrize(
    "choose",
    [
        lambda cohort: cohort,
        lambda cohort: cohort.iloc[:0],
        lambda cohort: cohort.reset_index(drop=True).iloc[1:4],
        lambda cohort: cohort.reset_index().take([3, 3, 0]),
        lambda cohort: cohort.set_index(["grade", "small"], drop=False),
        lambda cohort: pd.concat([cohort.iloc[3:], cohort.iloc[:2]]),
    ],
    ids=["whole", "empty", "slice", "resampled", "two levels", "chunks"],
)
def test_a_cohort_comes_back_whole(path, choose):
    cohort = choose(varied_cohort())
    sp.save_cohort(cohort, path)
    assert_same(sp.load_cohort(path), cohort)


def test_day_numbers_text_ids_and_an_absent_table_come_back(path):
    tables = base_series(ids=["007", "7", "a", "b", "c"])
    cohort = sp.make_cohort(tables["persons"], events=tables["events"])
    cohort["note"] = pd.Series(["a", None, "b", "c", "d"], dtype=object)
    sp.save_cohort(cohort, path)
    loaded = sp.load_cohort(path)
    assert_same(loaded, cohort)
    loaded.loc[0, "observation_end"] = 50
    assert loaded["observation_end"].tolist()[:2] == [50, 100]


def test_any_parquet_reader_sees_the_values():
    assert pq.read_table(FORMAT_1)["grade"].to_pylist()[:2] == ["b", None]


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.9999])
def test_a_cut_off_file_is_refused(path, share):
    data = FORMAT_1.read_bytes()
    path.write_bytes(data[: int(len(data) * share)])
    with pytest.raises(sp.RecordError, match=r"cohort\.parquet: The file is cut off"):
        sp.load_cohort(path)


def test_a_changed_byte_is_noticed(path):
    chunk = pq.read_metadata(FORMAT_1).row_group(0).column(0)
    data = bytearray(FORMAT_1.read_bytes())
    data[chunk.data_page_offset - 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(sp.RecordError, match="damaged"):
        sp.load_cohort(path)


@pytest.mark.parametrize(
    ("metadata", "message"),
    [({"skpharmaco.format": "3"}, "format 3, which is newer.*Upgrade"), ({}, "not written by")],
)
def test_a_newer_or_foreign_file_is_refused(path, metadata, message):
    pq.write_table(pq.read_table(FORMAT_1).replace_schema_metadata(metadata), path)
    with pytest.raises(sp.RecordError, match=message):
        sp.load_cohort(path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def fill_the_disk(writer, table, **options):
        raise OSError("No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(pq.ParquetWriter, "write_table", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        sp.save_cohort(varied_cohort(), path)
    assert [(each.name, each.read_bytes()) for each in path.parent.iterdir()] == [
        (path.name, b"old")
    ]


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_a_private_file_stays_private(path):
    path.touch(0o600)
    sp.save_cohort(varied_cohort(), path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_what_cannot_be_saved_is_named(path):
    with pytest.raises(sp.RecordError, match=r"cohort\.mixed"):
        sp.save_cohort(varied_cohort().assign(mixed=[1, "a"] * 3), path)
    numbered = varied_cohort()
    numbered.attrs["doses"] = [{1: "low"}]
    with pytest.raises(sp.RecordError, match="attrs cannot be saved"):
        sp.save_cohort(numbered, path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        sp.save_cohort(varied_cohort(), path / "inner.parquet")
    with pytest.raises(sp.RecordError, match="not a cohort"):
        sp.save_cohort(base_series()["events"], path)
    with pytest.raises(FileNotFoundError):
        sp.load_cohort(path)


def test_a_cohort_that_pandas_wrote_opens(path):
    cohort = (
        sp.datasets.make_registry(60)
        .cohort()[::-2]
        .assign(visits=pd.NA)
        .astype({"visits": "Int64"})
    )
    cohort.to_parquet(path)
    loaded = sp.load_cohort(path)
    assert (list(loaded), list(loaded.index), loaded.attrs) == (
        list(cohort),
        list(cohort.index),
        cohort.attrs,
    )
    for ours, theirs in zip(
        loaded.pharmaco.tables().values(), cohort.pharmaco.tables().values(), strict=True
    ):
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)
    sp.save_cohort(loaded, path)
    assert sp.load_cohort(path).equals(loaded)


def test_the_next_save_removes_an_abandoned_draft_but_not_one_in_use(tmp_path):
    path, cohort = tmp_path / "cohort [1].parquet", sp.datasets.make_registry(20).cohort()
    with replacing(path, durable=False):
        (draft,) = tmp_path.iterdir()
        sp.save_cohort(cohort, path)
        assert draft.exists()
    assert path.name in draft.name
    draft.write_text("left by a terminated process")
    sp.save_cohort(cohort, path)
    assert list(tmp_path.iterdir()) == [path]


def test_errors_name_the_users_path_and_a_read_only_file_stays(tmp_path):
    path, cohort = tmp_path / "cohort.parquet", sp.datasets.make_registry(20).cohort()
    with pytest.raises(IsADirectoryError) as caught:
        sp.save_cohort(cohort, tmp_path)
    assert (caught.value.filename, caught.value.filename2) == (str(tmp_path), None)
    path.write_text("kept")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"read-only.*cohort\.parquet"):
        sp.save_cohort(cohort, path)
    assert path.read_text() == "kept"
