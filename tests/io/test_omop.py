import sqlite3
import warnings
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import PharmacoWarning, RecordWarning
from tests.reference import reference_dir

BIG = 2**53 + 1
CDM = {
    "PERSON": f"""person_id,gender_concept_id,year_of_birth,month_of_birth,day_of_birth
        1,8507,1950,4,12
        2,8532,1960,2,
        3,0,1970,,
        4,8532,2010,,
        5,8507,1980,1,1
        {BIG},8507,,,""",
    "OBSERVATION_PERIOD": f"""person_id,observation_period_start_date,observation_period_end_date
        1,2010-01-01,2010-06-30
        1,2010-07-01,2010-12-31
        1,2012-01-01,2012-12-31
        2,2010-01-01,2012-12-31
        3,2010-01-01,2011-12-31
        3,2012-05-01,2012-04-01
        4,2010-03-01,2012-12-31
        9,2010-01-01,2012-12-31
        {BIG},1969-12-31,2012-12-31""",
    "DEATH": """person_id,death_date
        2,2012-06-30""",
    "CONCEPT_ANCESTOR": """ancestor_concept_id,descendant_concept_id
        10,11
        10,11
        10,12
        10,0
        20,20
        20,12
        50,51""",
    "DRUG_EXPOSURE": "drug_exposure_id,person_id,drug_concept_id,drug_exposure_start_date,"
    f"""drug_exposure_end_date,days_supply
        1,1,10,2010-02-01,2010-02-11,10
        1,1,11,2010-03-01,,10
        2,2,12,2010-03-01,,0
        3,2,11,2010-03-01,2010-02-01,
        4,3,0,2010-03-01,,
        5,3,99,2010-03-01,,
        6,9,10,2010-03-01,2010-03-01,
        7,3,10,,,
        8,{BIG},20,2013-01-01,2013-01-01,""",
    "DRUG_ERA": """person_id,drug_concept_id,drug_era_start_date,drug_era_end_date
        1,10,2010-02-01,2010-03-10""",
    "CONDITION_OCCURRENCE": """person_id,condition_concept_id,condition_start_date
        1,51,2010-02-05
        2,52,2010-02-05""",
}
CONCEPTS = {"drugs": {"a": [10, 11], "b'; --": 20}, "events": {"bleed": [50]}}
FORMS = ("csv", "parquet", "sqlite", "sqlite text", "sqlite seconds", "duckdb")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Some records were set aside")


def typed(text):
    header, *rows = (line.strip().split(",") for line in text.splitlines())
    table = {}
    for name, values in zip(header, zip(*rows, strict=True), strict=True):
        if name.endswith("_date"):
            table[name.upper()] = pd.to_datetime(list(values))
        else:
            table[name.upper()] = pd.array([int(v) if v else None for v in values], "Int64")
    return pd.DataFrame(table)


def store(tables, folder, form):
    """Write the tables, and return the path to give read_omop."""
    path = folder / "cdm.db"
    if form == "duckdb":
        with duckdb.connect(str(path)) as database:
            for name, table in tables.items():
                database.from_df(table).create(name)
        return path
    for name, table in tables.items():
        if form == "csv":
            table.to_csv(folder / f"{name}.csv.gz", index=False)
        elif form == "parquet":
            table.to_parquet(folder / f"{name.lower()}.parquet")
        else:
            if form == "sqlite text":  # As the .import command leaves it.
                table = table.astype("string").fillna("")
            for key in table.select_dtypes("datetime") if form == "sqlite seconds" else ():
                table = table.assign(**{key: (table[key] - pd.Timestamp(0)).dt.total_seconds()})
            with closing(sqlite3.connect(path)) as database:
                table.to_sql(name, database, index=False)
    return path if path.exists() else folder


@pytest.fixture
def source(tmp_path):
    def make(form="csv", **changed):
        tables = {name: typed(text) for name, text in (CDM | changed).items() if text}
        return store(tables, tmp_path, form)

    return make


def rows(table, *keys):
    return table[list(keys)].astype("string").fillna("").to_numpy().tolist()


@pytest.mark.parametrize("form", FORMS)
def test_the_conventions_of_the_model(source, form):
    with pytest.warns(RecordWarning, match="observation periods of unknown persons: 1"):
        cohort = sp.read_omop(source(form), **CONCEPTS)
    tables = cohort.pharmaco.tables()
    keys = ("person_id", "observation_start", "observation_end", "birth_date", "sex", "censored")
    assert rows(tables["persons"], *keys) == [
        ["1", "2010-01-01", "2010-12-31", "1950-04-12", "M", "False"],
        ["1", "2012-01-01", "2012-12-31", "1950-04-12", "M", "False"],
        ["2", "2010-01-01", "2012-06-30", "1960-02-01", "F", "True"],
        ["3", "2010-01-01", "2011-12-31", "1970-06-15", "unknown", "True"],
        ["4", "2010-03-01", "2012-12-31", "2010-03-01", "F", "False"],
        [str(BIG), "1969-12-31", "2012-12-31", "", "M", "False"],
    ]
    assert rows(tables["prescriptions"], "person_id", "drug", "concept_id", "date", "end_date") == [
        ["1", "a", "10", "2010-02-01", "2010-02-11"],
        ["1", "a", "11", "2010-03-01", "2010-03-10"],
        ["2", "a", "12", "2010-03-01", "2010-03-01"],
        ["2", "b'; --", "12", "2010-03-01", "2010-03-01"],
        [str(BIG), "b'; --", "20", "2013-01-01", "2013-01-01"],
    ]
    assert rows(tables["events"], "person_id", "event", "date") == [["1", "bleed", "2010-02-05"]]
    counts = cohort.pharmaco.describe()
    assert counts["prescriptions outside observation"] == 1
    assert counts.filter(like="beforehand").rename(lambda key: key[12:]).to_dict() == {
        "prescriptions without a person or a date": 1,
        "prescriptions given an end by days_supply": 1,
        "prescriptions given an end on their first day": 1,
        "prescriptions that end before they start": 1,
        "prescriptions of unknown persons": 1,
        "observation periods of unknown persons": 1,
        "observation periods that end before they start": 1,
        "observation periods cut short at death": 1,
        "persons kept without a year of birth": 1,
        "births given a month or a day": 3,
        "persons without an observation period": 1,
    }


def test_the_database_filters_and_every_value_is_bound(source):
    seen = []

    class Cursor(sqlite3.Cursor):
        def execute(self, sql, values=()):
            seen.append((sql, values))
            return super().execute(sql, values)

    class Connection(sqlite3.Connection):
        def cursor(self):
            return super().cursor(Cursor)

    with closing(sqlite3.connect(source("sqlite"), factory=Connection)) as database:
        database.row_factory = lambda cursor, row: dict(enumerate(row))
        assert len(sp.read_omop(database, **CONCEPTS)) == 5
        assert database.total_changes == 0  # And it is still open.
    assert not any(str(each) in sql for sql, _ in seen for each in (10, 11, 20, 50, "bleed", "--"))
    large = [sql for sql, _ in seen if "FROM drug" in sql or "FROM con" in sql]
    assert all(" WHERE " in sql for sql in large)
    assert {10, 11, 20, 50} == {each for _, values in seen for each in values}


@pytest.mark.parametrize("form", ["sqlite", "duckdb"])
def test_more_concepts_than_one_query_takes_give_each_row_once(source, form):
    path = source(form, CONCEPT_ANCESTOR=CDM["CONCEPT_ANCESTOR"] + "\n5000,11")
    many = sp.read_omop(path, drugs={"a": [10, *range(4000, 5001)]}, events={})
    assert_frame_equal(many, few := sp.read_omop(path, drugs={"a": 10}, events={}))
    assert many.attrs == few.attrs


def test_a_schema_and_a_duckdb_session(source):
    path = source("duckdb")
    expected = sp.read_omop(path, **CONCEPTS)
    with duckdb.connect() as database:
        database.execute(f"ATTACH '{path}' AS study (READ_ONLY)")
        with pytest.raises(sp.RecordError, match=r"person cannot be read.*schema="):
            sp.read_omop(database, **CONCEPTS)
        assert_frame_equal(sp.read_omop(database, schema="study.main", **CONCEPTS), expected)
        with pytest.raises(sp.DesignError, match="plain name"):
            sp.read_omop(database, schema="study; --", **CONCEPTS)
        database.execute("USE study")
        assert_frame_equal(sp.read_omop(database, **CONCEPTS), expected)


@pytest.mark.parametrize("form", ["csv", "sqlite", "duckdb"])
def test_death_is_optional_and_ancestors_are_unless_asked_for(source, form):
    path = source(form, DEATH=None, CONCEPT_ANCESTOR=None)
    with pytest.raises(sp.RecordError, match=r"concept_ancestor.*descendants=False"):
        sp.read_omop(path, **CONCEPTS)
    cohort = sp.read_omop(path, drugs={"a": 10}, events={}, descendants=False)
    assert cohort.pharmaco.describe()["prescriptions"] == 1


def test_drug_eras_and_a_study_period(source):
    options = {"drug_table": "drug_era", "study_period": ("2010-01-01", "2010-02-28")}
    tables = sp.read_omop(source(), drugs={"a": 10}, events={}, **options).pharmaco.tables()
    assert rows(tables["prescriptions"], "date", "end_date") == [["2010-02-01", "2010-03-10"]]
    assert rows(tables["persons"], "observation_end", "censored") == [["2010-02-28", "False"]] * 4


@pytest.mark.parametrize("form", ["csv", "sqlite", "duckdb"])
def test_a_name_without_records_warns_and_keeps_everybody(source, form):
    with pytest.warns(RecordWarning, match="No row of .* concept of 'none'"):
        cohort = sp.read_omop(source(form), drugs={"none": 777}, events={"none": 777})
    assert cohort.pharmaco.describe()[["persons", "prescriptions", "events"]].tolist() == [5, 0, 0]


@pytest.mark.parametrize(
    "drugs", [[10], {"a": []}, {"a": "10"}, {"a": 1.5}, {"a": [10, 0]}, {1: 1}]
)
def test_bad_concepts_are_refused(tmp_path, drugs):
    with pytest.raises(sp.DesignError, match="drugs"):
        sp.read_omop(tmp_path, drugs=drugs, events={})


def test_a_wrong_source_is_named_and_never_created(tmp_path):
    with pytest.raises(FileNotFoundError):
        sp.read_omop(tmp_path / "absent.sqlite", **CONCEPTS)
    with pytest.raises(sp.RecordError, match="has no table person"):
        sp.read_omop(tmp_path, **CONCEPTS)
    assert not list(tmp_path.iterdir())


def test_a_person_with_two_births_is_refused(source):
    with pytest.raises(sp.RecordError, match="person_id is repeated"):
        sp.read_omop(source(PERSON=CDM["PERSON"] + "\n1,8507,1951,4,12"), **CONCEPTS)


GIBLEED = {
    "drugs": {"celecoxib": 1118084, "diclofenac": 1124300, "acetaminophen": 1125315},
    "events": {"bleed": 192671},
}


@pytest.fixture(scope="module")
def gibleed():
    with pytest.warns(RecordWarning, match="observation periods of unknown persons: 2,649"):
        return sp.read_omop(reference_dir() / "omop" / "gibleed", **GIBLEED)


@pytest.mark.parametrize("drug_table", ["drug_exposure", "drug_era"])
def test_the_counts_of_gibleed(drug_table):
    cohort = sp.read_omop(reference_dir() / "omop" / "gibleed", drug_table=drug_table, **GIBLEED)
    tables = cohort.pharmaco.tables()
    assert cohort["sex"].value_counts().to_dict() == {"F": 1_373, "M": 1_321}
    assert (cohort["observation_start"] < "1970").sum() == 1_971
    assert len(tables["events"]) == 479
    fills = tables["prescriptions"].merge(tables["persons"])
    assert drug_table == "drug_era" or (fills["drug"] == "acetaminophen").sum() == 14_205
    counts = {"celecoxib": [1_844, 355, 113, 109, 44], "diclofenac": [850, 124, 46, 46, 20]}
    for drug, expected in counts.items():
        users = fills[fills["drug"] == drug]
        pairs = users.merge(tables["events"], on="person_id")
        lag = (pairs["date_y"] - pairs["date_x"]).dt.days
        late = users["date"] > users["observation_end"]
        found = [
            len(users),
            len(lag),
            lag.between(0, 30).sum(),
            lag.between(0, 29).sum(),
            late.sum(),
        ]
        assert found == expected


@pytest.mark.parametrize("form", ["sqlite", "duckdb"])
def test_gibleed_is_the_same_from_a_database(gibleed, tmp_path, form):
    files = (reference_dir() / "omop" / "gibleed").iterdir()
    tables = {
        path.name.split(".")[0]: pd.read_csv(path) for path in files if "ERA" not in path.name
    }
    connect = sqlite3.connect if form == "sqlite" else duckdb.connect
    with closing(connect(str(store(tables, tmp_path, form)))) as database:
        cohort = sp.read_omop(database, **GIBLEED)
    assert_frame_equal(cohort, gibleed)
    assert cohort.attrs == gibleed.attrs


def summary_and_warnings(transformer, estimator, cohort):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PharmacoWarning)
        summary = make_pipeline(transformer, estimator).fit(cohort)[-1].summary()
    return summary.iloc[0], [each.category.__name__ for each in caught]


def test_a_case_series_on_gibleed(gibleed):
    transformer = sp.SCCSTransformer("celecoxib", "bleed", window=31, age_bands=[])
    effect, _ = summary_and_warnings(transformer, sp.SCCS(), gibleed)
    assert effect["n_events"] == 113
    assert 1 < effect["lower"] < effect["upper"] < np.inf
    effect, caught = summary_and_warnings(transformer.set_params(window=91), sp.SCCS(), gibleed)
    assert (effect["estimate"], effect["n_events"]) == (np.inf, 355)
    assert "SeparationWarning" in caught


def test_a_case_crossover_on_gibleed(gibleed):
    # Every lag is under 90 days, so each exposed case has one exposed period of the five.
    # Then the odds ratio is 4 x (exposed in the case period) / (exposed in a control period).
    transformer = sp.CaseCrossoverTransformer("celecoxib", "bleed", window=30)
    effect, _ = summary_and_warnings(transformer, sp.CaseCrossover(), gibleed)
    assert effect["estimate"] == pytest.approx(4 * 109 / (355 - 109))


def test_sequence_symmetry_on_gibleed_says_that_every_bleed_follows_the_drug(gibleed):
    transformer = sp.SequenceSymmetryTransformer("celecoxib", "bleed")
    effect, caught = summary_and_warnings(transformer, sp.SequenceSymmetry(), gibleed)
    assert effect["estimate"] == np.inf
    assert 1 < effect["lower"] < np.inf
    assert "SeparationWarning" in caught


def test_a_missing_table_raises_the_public_error(tmp_path):
    with pytest.raises(sp.RecordError, match="has no table person") as caught:
        sp.read_omop(tmp_path, drugs={}, events={})
    assert caught.type is sp.RecordError
