import sqlite3
from contextlib import closing

import duckdb
import pytest
import sqlalchemy as sa
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from tests.io.omop.cdm import (
    CDM,
    CONCEPTS,
    STRICT_WARNINGS,
    whole_report,
)

pytestmark = STRICT_WARNINGS


def test_the_database_filters_and_no_name_reaches_it(source):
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
    assert not any(str(each) in sql for sql, _ in seen for each in ("bleed", "--"))
    large = [sql for sql, _ in seen if 'FROM "DRUG' in sql or 'FROM "CON' in sql]
    assert large
    assert all(" WHERE " in sql for sql in large)
    assert (
        sum('FROM "DRUG_EXPOSURE"' in sql and " IN (10, 11, 12, 20)" in sql for sql in large) == 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sqlite", "duckdb"])
def test_more_concepts_than_one_query_takes_give_each_row_once(source, form, monkeypatch):
    monkeypatch.setattr("skpharmaco.io.omop.database._IDS_PER_QUERY", 1_002)
    path = source(form, CONCEPT_ANCESTOR=CDM["CONCEPT_ANCESTOR"] + "\n5000,11")
    with pytest.warns(RecordWarning, match="concept_id 4000, .* and 990 more, of 'a'"):
        many = sp.read_omop(path, drugs={"a": [10, *range(4000, 5001)]}, events={})
    assert_frame_equal(many, few := sp.read_omop(path, drugs={"a": 10}, events={}))
    assert many.attrs == few.attrs


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sqlite", "duckdb"])
@pytest.mark.parametrize("table", ["death", "observation", "procedure_occurrence"])
def test_a_broken_view_is_an_error_and_not_an_absent_table(source, form, table):
    path = source(form, DEATH=None)
    with closing((sqlite3 if form == "sqlite" else duckdb).connect(str(path))) as database:
        # The lost table has the view's own name, so the driver's message alone would mislead.
        database.execute("ATTACH ':memory:' AS raw")
        database.execute(f"CREATE TABLE raw.{table} AS SELECT 1 AS person_id")
        database.execute(f"CREATE TEMP VIEW {table} AS SELECT * FROM raw.{table}")
        database.execute(f"DROP TABLE raw.{table}")
        with pytest.raises(sp.RecordError, match=f"{table} cannot be read.*ignore_tables"):
            sp.read_omop(database, **CONCEPTS)
        assert len(sp.read_omop(database, ignore_tables=table, **CONCEPTS)) == 5


def test_a_broken_view_is_an_error_through_sqlalchemy(source):
    path = source("sqlite", DEATH=None)
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE VIEW Death AS SELECT * FROM lost")
    with pytest.raises(sp.RecordError, match=r"death cannot be read \(no such table: main.lost"):
        sp.read_omop(f"sqlite:///{path}", **CONCEPTS)


@pytest.mark.parametrize("form", ["sqlite", "duckdb"])
def test_uncommitted_work_outlives_an_absent_table(source, form):
    driver = sqlite3 if form == "sqlite" else duckdb
    with closing(driver.connect(str(source(form, DEATH=None)))) as database:
        database.execute("BEGIN")
        database.execute("CREATE TABLE work AS SELECT 7")
        sp.read_omop(database, **CONCEPTS)
        database.commit()
        assert database.execute("SELECT * FROM work").fetchall() == [(7,)]


def test_an_unknown_driver_with_rows_as_dicts(source):
    path = source("sqlite", DEATH=None)
    with closing(sqlite3.connect(path)) as database:

        class Cursor(sqlite3.Cursor):
            def fetchmany(self, size):
                names = [column[0] for column in self.description]
                return [dict(zip(names, row, strict=True)) for row in super().fetchmany(size)]

        wrapper = type("Wrapper", (), {"cursor": lambda self: database.cursor(Cursor)})()
        assert_frame_equal(sp.read_omop(wrapper, **CONCEPTS), sp.read_omop(path, **CONCEPTS))
        assert not database.in_transaction


def test_batches_of_any_size_give_the_same_cohort(source, monkeypatch):
    path = source("sqlite")
    expected = sp.read_omop(path, **CONCEPTS)
    for module in ("dbapi", "sqlalchemy_client"):
        monkeypatch.setattr(f"skpharmaco.io.omop.{module}.ROWS_PER_FETCH", 1)
    for each in (path, f"sqlite:///{path}"):
        assert_frame_equal(sp.read_omop(each, **CONCEPTS), expected)


def test_a_url_creates_no_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="no database file"):
        sp.read_omop(f"sqlite:///{tmp_path}/absent.db", **CONCEPTS)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "postgresql://me:hunter2/cdm",
        "postgresql://me:x@hunter2@db.invalid/cdm",
        "postgresql://me:x@hunter2/y@db.invalid/cdm",
        "jdbc:postgresql://db.invalid/cdm?password=hunter2",
        "host=db.invalid password=hunter2",
        "Driver={SQL Server};PWD=hunter2",
        "me/hunter2@db.invalid",
    ],
)
def test_a_malformed_connection_string_is_not_shown(text, monkeypatch):
    monkeypatch.setattr(sa, "create_engine", lambda url: pytest.fail("It was taken for a URL."))
    with pytest.raises((sp.DesignError, FileNotFoundError), match="not shown") as caught:
        sp.read_omop(text, **CONCEPTS)
    assert "hunter2" not in whole_report(caught.value)


def test_a_password_in_a_drivers_message_is_masked(monkeypatch):
    def refuse(url):
        raise OSError(f"{url.password} was refused for {url.render_as_string(False)}")

    monkeypatch.setattr(sa, "create_engine", refuse)
    with pytest.raises(sp.RecordError, match="was refused") as caught:
        sp.read_omop("mysql://me:hunter2%40%20x@db.invalid/cdm?token=hunter2b", **CONCEPTS)
    assert "hunter2" not in whole_report(caught.value)
