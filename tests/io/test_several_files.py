"""Lists, patterns and folders; combined columns; bad rows."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, RecordWarning
from tests.io.writers import WRITERS, use_small_chunks
from tests.partitioned.both_ways import in_partitions
from tests.series import base_series, sccs_study

HEADER = "person_id,date,event\n"


@pytest.fixture
def folder(tmp_path):
    def write(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return tmp_path

    return write


LABELS = st.sampled_from(
    [
        ["1", "12", "9007199254740993"],
        ["007", "12", "0389", "389"],
        ["NA", "1E5", "410.10", "410.1", "12"],
        ["hémine", 'a "b", c', "x;y", "7"],
    ]
)


@st.composite
def split_tables(draw):
    n_rows = draw(st.integers(1, 12))

    def column(values):
        return draw(st.lists(values, min_size=n_rows, max_size=n_rows))

    table = pd.DataFrame(
        {
            "person_id": column(st.sampled_from(draw(LABELS.filter(lambda ids: "NA" not in ids)))),
            "date": np.array(column(st.integers(-20_000, 40_000)), "M8[D]").astype("M8[ns]"),
            "drug": column(st.sampled_from(draw(LABELS))),
            "days_supply": column(st.integers(0, 999)),
            "dose": column(st.sampled_from([0.5, 1.0, 1250.25, np.nan])),
            "note": column(st.sampled_from(["05", "a b", "12", "2.50"])),
        }
    )
    table.loc[0, "note"] = "05"  # So that the column is text, whatever one file's share shows.
    cuts = sorted(draw(st.lists(st.integers(0, n_rows), max_size=3)))
    ends = zip([0, *cuts], [*cuts, n_rows], strict=True)
    return table, [(draw(st.sampled_from(list(WRITERS))), slice(*each)) for each in ends]


@pytest.mark.slow
@settings(max_examples=settings.default.max_examples // 4)
@given(split_tables())
def test_a_table_comes_back_the_same_from_any_formats_and_split(tmp_path_factory, drawn):
    table, parts = drawn
    folder = tmp_path_factory.mktemp("parts")
    for k, (suffix, rows) in enumerate(parts):
        WRITERS[suffix](table[rows].reset_index(drop=True), folder / f"part_{k}.{suffix}")
    code = table["drug"][0]
    others = sp.CodeList(code, exclude=sorted(set(table["drug"]) - {code}))
    with pytest.MonkeyPatch.context() as monkeypatch:
        use_small_chunks(monkeypatch)
        whole = sp.read_records(folder, "prescriptions")
        kept = sp.read_records(folder, "prescriptions", codes=others)
    kinds = {"person_id": str, "drug": str, "date": "M8[s]", "days_supply": int, "dose": float}
    assert_frame_equal(whole.astype(kinds), table.astype(kinds))
    wanted = table[table["drug"] == code].reset_index(drop=True)
    assert_frame_equal(kept.astype(kinds), wanted.astype(kinds))


def test_a_list_a_pattern_and_a_folder_name_the_same_files(folder):
    path = folder(**{f"part_{k}": f"{HEADER}{k},5,a\n" for k in (1, 2, 10)})
    (path / "_SUCCESS").touch()
    (path / ".part_1.csv.crc").touch()
    listed = [path / f"part_{k}.csv" for k in (1, 2, 10)]
    for files in (listed, path / "part_*.csv", str(path / "**"), path):
        assert sp.read_records(files, "events")["person_id"].tolist() == [1, 2, 10]


def test_no_file_is_passed_over_or_read_twice(folder):
    path = folder(a=f"{HEADER}1,5,a\n", b="Notes on this extract\n")
    with pytest.raises(sp.RecordError, match=r"b\.csv: There is no column"):
        sp.read_records(path, "events")
    with pytest.raises(sp.DesignError, match="more than once"):
        sp.read_records([path / "a.csv", path / "a*"], "events")
    with pytest.raises(FileNotFoundError, match="No file matches"):
        sp.read_records(path / "c*.csv", "events")
    (path / "_delta_log").mkdir()
    with pytest.raises(sp.RecordError, match="Delta Lake"):
        sp.read_records(path, "events")


def test_each_part_of_a_parquet_folder_has_its_own_names_and_columns(tmp_path):
    events = base_series()["events"]
    events[:2].to_parquet(tmp_path / "a.parquet")
    events[2:].assign(ward=3).rename(columns=str.upper).to_parquet(tmp_path / "b.parquet")
    read = sp.read_records(tmp_path, "events")
    assert_frame_equal(read[list(events)], events)
    assert read["ward"].fillna(0).tolist() == [0, 0, 3, 3, 3]


def test_the_keys_of_partitions_are_kept_as_written(tmp_path):
    for person, key in enumerate(["0389", "389", "A%2FB", "__HIVE_DEFAULT_PARTITION__"]):
        (part := tmp_path / "year=2020" / f"ICD={key}").mkdir(parents=True)
        pd.DataFrame({"person_id": [person], "date": 5}).to_parquet(part / "0.parquet")
    read = sp.read_records(tmp_path, "events", columns={"event": "icd"}).sort_values("person_id")
    assert read["event"].fillna("none").tolist() == ["0389", "389", "A/B", "none"]
    assert read["year"].tolist() == [2020] * 4


def test_other_files_settle_day_and_month_only_if_they_agree(folder):
    path = folder(a=f"{HEADER}1,01/02/2020,a\n", b=f"{HEADER}2,13/02/2020,a\n")
    assert sp.read_records(path, "events")["date"].dt.month.tolist() == [2, 2]
    with pytest.raises(sp.RecordError, match=r"a\.csv: date .*dayfirst"):
        sp.read_records(folder(c=f"{HEADER}2,02/13/2020,a\n"), "events")


def test_serials_in_one_of_the_files_are_refused(folder):
    path = folder(a=f"{HEADER}1,2020-01-31,a\n", b=f"{HEADER}2,43861,a\n")
    with pytest.raises(sp.RecordError, match=r"dates in .*a\.csv, but plain numbers in .*b\.csv"):
        sp.read_records(path, "events")


def test_one_of_our_columns_that_a_file_lacks_is_reported(folder):
    path = folder(a="person_id,date,drug,days_supply\n1,5,A,9\n", b="person_id,date,drug\n2,5,A\n")
    with pytest.warns(RecordWarning, match=r"days_supply is not in .*b\.csv"):
        sp.read_records(path, "prescriptions")


def test_a_stray_word_in_one_of_the_files_is_reported(folder):
    path = folder(a="person_id,weight\n" + "1,70\n" * 9, b="person_id,weight\n2,heavy\n")
    with pytest.warns(RecordWarning, match=r"b\.csv: weight is not a number"):
        sp.read_records(path, "persons")


def test_labels_in_one_file_and_numbers_in_another_are_refused(tmp_path):
    for name, code in (("a", 1), ("b", 2)):
        events = pd.DataFrame({"person_id": 1, "date": 5, "event": [1, code]})
        labels = {"event": {1: "bleed"}}
        pyreadstat.write_dta(events, str(tmp_path / f"{name}.dta"), variable_value_labels=labels)
    with pytest.raises(sp.RecordError, match="labels and numbers would be mixed"):
        sp.read_records(tmp_path, "events")


def test_wide_columns_become_rows_of_one_type(folder):
    path = folder(a="ID,Day,DX 1,DX 2,DX 3\n1,5,389,410.10,\n2,6,,410.1,0389\n")
    columns = {"person_id": "id", "date": "day", "event": ["dx1", "dx2", "dx3"]}
    events = sp.read_records(path, "events", columns=columns)
    assert events[["person_id", "event", "position"]].to_numpy().tolist() == [
        [1, "389", 1],
        [1, "410.10", 2],
        [2, "410.1", 2],
        [2, "0389", 3],
    ]
    with pytest.raises(sp.RecordError, match="dx4"):
        sp.read_records(path, "events", columns=columns | {"event": ["dx1", "dx4"]})


def test_dates_from_several_columns_and_from_parts(folder):
    path = folder(
        a="id,crd,uts,tod,died,y,m,d\n"
        "1,01/02/2010,13/01/2010,NA,03/04/2015,1950,02,09\n"
        "2,01/02/2010,01/03/2011,01/01/2014,03/04/2015,1960,12,31\n"
    )
    columns = {
        "person_id": "id",
        "observation_start": ["crd", "uts"],
        "observation_end": ["tod", "died"],
        "death_date": "died",
        "birth_date": {"year": "y", "month": "m", "day": "d"},
    }
    persons = sp.read_records(path, "persons", columns=columns)
    assert persons[list(columns)].astype(str).to_numpy().tolist() == [
        ["1", "2010-02-01", "2015-04-03", "2015-04-03", "1950-02-09"],
        ["2", "2011-03-01", "2014-01-01", "2015-04-03", "1960-12-31"],
    ]


def test_a_date_of_death_under_another_spelling_keeps_its_name_and_is_reported(folder):
    path = folder(a="person_id,DEATHDATE\n1,2020-01-31\n")
    with pytest.warns(RecordWarning, match="'death_date': 'deathdate'"):
        assert list(sp.read_records(path, "persons")) == ["person_id", "deathdate"]
    persons = sp.read_records(path, "persons", columns={"death_date": "deathdate"})
    assert list(persons) == ["person_id", "death_date"]


def test_one_mapping_serves_the_persons_and_their_periods(folder):
    path = folder(a="id,born\n1,1950-01-01\n", b="id,in,out\n1,2020-01-01,\n")
    columns = {"person_id": "id", "birth_date": "born"}
    columns |= {"observation_start": "in", "observation_end": "out"}
    cohort = sp.make_cohort(
        sp.read_records(path / "a.csv", "persons", columns=columns),
        observation=sp.read_records(path / "b.csv", "observation", columns=columns),
        study_period=("2019-01-01", "2020-12-31"),
    )
    assert (cohort["observation_end"] - cohort["observation_start"]).dt.days.tolist() == [365]


def test_bad_rows_are_counted_by_reason_and_reach_the_attrition(folder):
    tables = base_series()
    bad = "1,soon,bleed\n2,later,bleed\n3,45\n,45,bleed\n4,45,#N/A\n"
    path = folder(a=tables["events"].to_csv(index=False) + bad + "\n")
    with pytest.warns(RecordWarning, match="set aside"):
        tables["events"] = sp.read_records(path, "events", bad_rows="set_aside")
    cohort = sp.make_cohort(**tables)
    study = sccs_study().fit(cohort)
    assert study[-1].summary()["estimate"].iloc[0] == pytest.approx(6)
    steps = study[0].attrition(cohort).set_index("step")["set_aside"]
    for reason, n_rows in {"not a date": 2, "fields": 1, "missing": 1, "spreadsheet": 1}.items():
        assert steps.filter(like=reason).tolist() == [n_rows]


@pytest.mark.parametrize(
    ("days", "message"),
    [
        (["13/01/2020", "14/01/2020", "01/13/2020"], "dayfirst"),
        (["01/02/2020", "2020-02"], "dayfirst"),
        (["31/01/20", "30/01/20"], "two digits"),
        (["2020-01", "2020-02"], "Every row .*partial date"),
    ],
)
def test_a_doubt_about_a_whole_column_is_never_set_aside(folder, days, message):
    path = folder(a=HEADER + "".join(f"1,{day},a\n" for day in days))
    with pytest.raises(sp.RecordError, match=message):
        sp.read_records(path, "events", bad_rows="set_aside")


def test_years_among_dates_are_the_bad_rows_however_many(folder):
    path = folder(a=HEADER + "1,2011,a\n1,2012,a\n1,2013-05-06,a\n")
    with pytest.warns(RecordWarning, match="partial date: 2"):
        events = sp.read_records(path, "events", bad_rows="set_aside")
    assert events["date"].tolist() == [pd.Timestamp("2013-05-06")]


def test_a_person_whose_only_row_is_bad_is_counted_as_lost(folder):
    rows = "1,2020-01-01,2020-02\n1,2021-01-01,2021-12-31\n2,2020,2020-12-31\n"
    path = folder(a="person_id,observation_start,observation_end\n" + rows)
    with pytest.warns(RecordWarning, match="persons without a usable row: 1"):
        assert len(sp.read_records(path, "persons", bad_rows="set_aside")) == 1


@pytest.mark.parametrize(
    ("table", "name"),
    [
        ("prescriptions", "quantity"),
        ("events", "end_date"),
        ("persons", "birth_year"),
        ("persons", "death_date"),
        ("events", "ward"),
    ],
)
def test_a_lacking_column_that_changes_the_analysis_is_reported(folder, table, name):
    header = "person_id,date,drug,event"
    path = folder(a=f"{header},{name}\n1,5,A,E,1950\n", b=f"{header}\n2,5,A,E\n")
    codes = sp.CodeList("E", where={"ward": 1950}) if name == "ward" else None
    with pytest.warns(RecordWarning, match=rf"{name} is not in .*b\.csv"):
        sp.read_records(path, table, codes=codes)


def test_where_matches_values_as_the_file_has_them_or_says_so(folder):
    path = folder(a="person_id,date,event,main\n1,5,I63,TRUE\n2,5,I63,FALSE\n3,5,J18,TRUE\n")

    def kept(value):
        codes = [sp.CodeList("I63", where={"main": value}), "J18"]
        return sp.read_records(path, "events", codes=codes)["person_id"].tolist()

    assert kept("TRUE") == kept(True) == [1, 3]
    with pytest.warns(DesignWarning, match="None of the 2 records.*main is False, True"):
        assert kept("yes") == [3]


@pytest.mark.slow
@pytest.mark.parametrize("n_partitions", [None, 5])
def test_ids_that_one_file_has_without_their_zeros_are_no_new_persons(folder, n_partitions):
    path = folder(a=f"{HEADER}007,5,a\n012,5,a\n003,5,a\n", b=f"{HEADER}7,6,a\n13,6,a\n")
    events = sp.read_records(path, "events")
    with pytest.warns(RecordWarning, match=r"'007' in .*a\.csv, but '7' in .*b\.csv"):
        persons = sp.read_records(path, "persons")[["person_id"]]
    events = in_partitions(events, n_partitions) if n_partitions else events
    with pytest.raises(sp.RecordError, match=r"leading zeros.*'007' and '7'"):
        sp.make_cohort(events=events, study_period=(1, 9))
    assert len(sp.make_cohort(persons, events=events, study_period=(1, 9))) == 5
