from contextlib import closing, contextmanager

import pytest
import sqlalchemy as sa
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from tests.io.omop import admissions
from tests.io.omop.cdm import COHORT, CONCEPTS, STRICT_WARNINGS, cdm_tables, typed, whole_report
from tests.io.omop.postgresql import find_programs, libpq_url, running_server

psycopg = pytest.importorskip("psycopg")
pytestmark = STRICT_WARNINGS
AWKWARD = "Cdm-2024 5.4%"
IN_AWKWARD = {"schema": AWKWARD, "vocabulary_schema": "vocabulary"}


@pytest.fixture(scope="module")
def url():
    """The model without DEATH in `public`, and whole, in capitals, in AWKWARD and `vocabulary`."""
    if not (programs := find_programs()):
        pytest.skip("PostgreSQL is not installed")
    with running_server(programs) as url:
        with psycopg.connect(libpq_url(url)) as connection:
            for schema in (AWKWARD, "vocabulary", "results"):
                connection.execute(f'CREATE SCHEMA "{schema}"')
            for name, table in cdm_tables().items():
                create(connection, "vocabulary" if "ANCESTOR" in name else AWKWARD, name, table)
                if name != "DEATH":
                    create(connection, "public", name.lower(), table.rename(columns=str.lower))
            create(connection, "results", "cohort", typed(COHORT))
            connection.execute(f"""
                CREATE TABLE work (note text);
                CREATE ROLE analyst LOGIN PASSWORD '{url.password}';
                GRANT USAGE ON SCHEMA "{AWKWARD}", vocabulary TO analyst;
                GRANT ALL ON ALL TABLES IN SCHEMA "{AWKWARD}", vocabulary, public TO analyst;
                REVOKE ALL ON "{AWKWARD}"."DEATH" FROM analyst""")
        yield url


def create(connection, schema, name, table):
    columns = ", ".join(f'"{key}" {"date" if "date" in key.lower() else "bigint"}' for key in table)
    connection.execute(f'CREATE TABLE "{schema}"."{name}" ({columns})')
    with connection.cursor().copy(f'COPY "{schema}"."{name}" FROM STDIN (FORMAT csv)') as copy:
        copy.write(table.to_csv(index=False, header=False))


@contextmanager
def opened(url, kind):
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    connect = {
        "psycopg": lambda: psycopg.connect(libpq_url(url)),
        "dict rows": lambda: psycopg.connect(libpq_url(url), row_factory=psycopg.rows.dict_row),
        "autocommit": lambda: psycopg.connect(libpq_url(url), autocommit=True),
        "pooled": engine.raw_connection,
        "sqlalchemy": engine.connect,
        "sqlalchemy autocommit": engine.execution_options(isolation_level="AUTOCOMMIT").connect,
    }
    if kind in connect:
        with closing(connect[kind]()) as connection:
            yield connection
    else:
        yield {"text": libpq_url(url), "url": url, "engine": engine}[kind]


def driver_of(connection):
    if isinstance(connection, sa.Connection):
        return connection.connection.driver_connection
    return getattr(connection, "driver_connection", connection)


CONNECTIONS = [
    "psycopg",
    "dict rows",
    "autocommit",
    "pooled",
    "sqlalchemy",
    "sqlalchemy autocommit",
]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["text", "url", "engine", *CONNECTIONS])
def test_every_kind_of_source_gives_the_cohort_of_the_files(url, source, kind):
    expected = sp.read_omop(source(), **CONCEPTS)
    with opened(url, kind) as database:
        cohort = sp.read_omop(database, **IN_AWKWARD, **CONCEPTS)
    assert_frame_equal(cohort, expected)
    assert cohort.attrs == expected.attrs


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONNECTIONS)
def test_an_idle_connection_stays_idle(url, kind):
    with opened(url, kind) as connection:
        driver = driver_of(connection)
        before = (driver.info.transaction_status, driver.autocommit, driver.row_factory)
        assert sp.read_omop(connection, **CONCEPTS)["death_date"].count() == 0
        with pytest.raises(sp.RecordError, match=r"person cannot be read.*schema="):
            sp.read_omop(connection, schema="absent", **CONCEPTS)
        assert (driver.info.transaction_status, driver.autocommit, driver.row_factory) == before
        assert "sqlalchemy" not in kind or not connection.in_transaction()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["psycopg", "sqlalchemy"])
def test_a_callers_work_outlives_absent_and_forbidden_tables(url, kind):
    count = f"SELECT count(*) FROM work WHERE note = '{kind}'"
    with (
        opened(url.set(username="analyst"), kind) as connection,
        opened(url, "autocommit") as other,
    ):
        execute = getattr(connection, "exec_driver_sql", connection.execute)
        execute(f"INSERT INTO work VALUES ('{kind}')")
        sp.read_omop(connection, **CONCEPTS)
        with pytest.raises(sp.RecordError, match=r"death cannot be read \(permission denied"):
            sp.read_omop(connection, **IN_AWKWARD, **CONCEPTS)
        sp.read_omop(connection, ignore_tables="death", **IN_AWKWARD, **CONCEPTS)
        assert other.execute(count).fetchone() == (0,)
        connection.commit()
        assert other.execute(count).fetchone() == (1,)


@pytest.mark.parametrize("kind", ["psycopg", "sqlalchemy"])
def test_a_view_that_fails_as_it_runs_is_an_error(url, kind):
    with opened(url, kind) as connection:
        execute = getattr(connection, "exec_driver_sql", connection.execute)
        execute(
            "CREATE TEMP VIEW death AS SELECT 1 / (person_id - 2) AS person_id, "
            "current_date AS death_date FROM person"
        )
        with pytest.raises(sp.RecordError, match=r"death cannot be read \(division by zero"):
            sp.read_omop(connection, **CONCEPTS)
        assert execute("SELECT 1").fetchone() == (1,)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["psycopg", "autocommit", "sqlalchemy", "sqlalchemy autocommit"])
def test_rows_come_through_a_cursor_on_the_server(url, kind):
    with opened(url, kind) as connection:
        execute = getattr(connection, "exec_driver_sql", connection.execute)
        # This view has a row only while it is read through a declared cursor.
        execute(
            "CREATE TEMP VIEW death AS SELECT 2 AS person_id, date '2012-06-30' AS death_date "
            "FROM pg_cursors WHERE name <> ''"
        )
        assert sp.read_omop(connection, **CONCEPTS)["death_date"].count() == 1


@pytest.mark.parametrize("kind", ["psycopg", "engine"])
def test_cohorts_and_the_vocabulary_in_schemas_of_their_own(url, kind):
    with opened(url, kind) as database:
        options = {"drugs": {"a": 10}, "events": {"e": 2}, "schema": AWKWARD.lower()}
        with pytest.raises(sp.RecordError, match="vocabulary_schema="):
            sp.read_omop(database, **options)
        options |= {"vocabulary_schema": "VOCABULARY", "cohort_table": {"events": "results.cohort"}}
        cohort = sp.read_omop(database, **options)
    assert cohort.pharmaco.describe()[["prescriptions", "events"]].tolist() == [3, 1]


@pytest.mark.parametrize("kind", ["text", "url", "engine"])
@pytest.mark.parametrize("change", [{"username": "nobody"}, {"database": "absent"}])
def test_a_refused_login_shows_no_password(url, kind, change):
    with (
        opened(url.set(**change), kind) as database,
        pytest.raises(sp.RecordError, match=r"cannot be opened.*(nobody|absent)") as caught,
    ):
        sp.read_omop(database, **CONCEPTS)
    assert url.password not in whole_report(caught.value)
    assert caught.value.__context__ is None
    our_frames = caught.traceback[1:]
    assert not any(url.password in repr(dict(frame.locals)) for frame in our_frames)


@pytest.mark.slow
def test_the_example_of_the_manual_equals_a_plain_loop(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("skpharmaco.io.omop.database._IDS_PER_QUERY", 50)  # Visits by a subquery.
    records = admissions.simulate()
    with psycopg.connect(libpq_url(url)) as connection:
        connection.execute("CREATE SCHEMA example")
        for name, table in admissions.model_tables(*records).items():
            create(connection, "example", name, table)
    ratio = admissions.ratio_of_the_example(libpq_url(url), schema="postgres.example")
    assert ratio == pytest.approx(admissions.ratio_of_a_plain_loop(*records))


@pytest.mark.parametrize("kind", ["psycopg", "sqlalchemy"])
def test_decimal_ids_infinite_ends_and_time_zones(url, kind, monkeypatch):
    for module in ("dbapi", "sqlalchemy_client"):
        monkeypatch.setattr(f"skpharmaco.io.omop.{module}.ROWS_PER_FETCH", 2)
    options = CONCEPTS | {"study_period": ("2010-01-01", "2012-12-31")}
    with opened(url, kind) as connection:
        expected = sp.read_omop(connection, **options)
        getattr(connection, "exec_driver_sql", connection.execute)("""
            SET LOCAL TIME ZONE 'UTC';
            ALTER TABLE person ALTER gender_concept_id TYPE numeric(38, 9),
                ALTER person_id TYPE numeric(38, 3);
            ALTER TABLE condition_occurrence ALTER condition_start_date TYPE timestamptz;
            ALTER TABLE observation_period ALTER observation_period_end_date TYPE timestamptz;
            UPDATE observation_period SET observation_period_end_date = 'infinity'
                WHERE observation_period_end_date = '2012-12-31';
            SET LOCAL TIME ZONE 'America/New_York';
            ALTER TABLE drug_exposure ALTER drug_exposure_start_date TYPE timestamptz""")
        assert_frame_equal(sp.read_omop(connection, **options), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONNECTIONS)
def test_many_ids_ask_for_the_index_and_leave_the_setting_alone(url, kind):
    with opened(url, kind) as connection:
        driver = driver_of(connection)
        # This view has its rows only while scans are turned off.
        getattr(connection, "exec_driver_sql", driver.execute)(
            "CREATE TEMP VIEW drug_exposure AS SELECT * FROM public.drug_exposure "
            "WHERE current_setting('enable_seqscan') = 'off'"
        )
        drugs = {"a": sp.CodeList(range(10, 200))}
        cohort = sp.read_omop(connection, drugs=drugs, events={}, descendants=False)
        assert cohort.pharmaco.describe()["prescriptions"] == 5
        assert driver.execute("SELECT * FROM drug_exposure").fetchall() == []
