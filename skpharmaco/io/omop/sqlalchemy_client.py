"""Query through SQLAlchemy, which knows each database's dialect, quoting and catalog."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import pyarrow as pa
import sqlalchemy as sa

from skpharmaco.exceptions import DesignError
from skpharmaco.io.omop.database import (
    ROWS_PER_FETCH,
    SqlTable,
    driver_errors,
    match_name,
    rows_to_columns,
    schema_parts,
)
from skpharmaco.io.omop.dbapi import preferring_indexes, rolled_back


class AlchemyClient:
    def __init__(self, connection: sa.Connection) -> None:
        self._connection = connection
        self._inspector = sa.inspect(connection)

    def quote(self, name: str) -> str:
        return self._connection.dialect.identifier_preparer.quote(name)

    def find(self, schema: str | None, name: str) -> SqlTable | None:
        within = schema_parts(schema, self._inspector.get_schema_names() if schema else ())
        # Only some dialects take a database's name with the schema's.
        for owner in dict.fromkeys([".".join(within) or None, *within[-1:]]):
            if spelled := self._spelling(owner, name):
                path = ".".join(map(self.quote, [*within, spelled]))
                with self._connection.exec_driver_sql(f"SELECT * FROM {path} WHERE 1 = 0") as empty:
                    kinds = (column[1] for column in empty.cursor.description)
                    return SqlTable(path, dict(zip(empty.keys(), kinds, strict=True)))
        return None

    def fetch(self, sql: str, by_index: bool) -> Iterator[Sequence[pa.Array]]:
        options = {"stream_results": True, "max_row_buffer": ROWS_PER_FETCH}
        with (
            preferring_indexes(self._connection.connection.driver_connection, by_index),
            self._connection.exec_driver_sql(sql, execution_options=options) as result,
        ):
            yield from map(rows_to_columns, result.partitions(ROWS_PER_FETCH))

    def _spelling(self, schema: str | None, name: str) -> str | None:
        names = self._inspector.get_table_names(schema) + self._inspector.get_view_names(schema)
        with suppress(NotImplementedError):
            names += self._inspector.get_materialized_view_names(schema)
        # Temporary and foreign tables are not listed.
        unlisted = (
            each for each in (name, name.upper()) if self._inspector.has_table(each, schema)
        )
        return match_name(name, names) or next(unlisted, None)


@contextmanager
def connect(source: object) -> Iterator[AlchemyClient]:
    """Close what is opened here, and leave a caller's engine or connection as it was found."""
    with ExitStack() as stack:
        if not isinstance(source, sa.URL | sa.Engine | sa.Connection):
            raise DesignError(
                "From SQLAlchemy, source must be a URL, an Engine or a Connection (from a Session: "
                f"session.connection()); got {type(source).__name__}."
            )
        url = source if isinstance(source, sa.URL) else source.engine.url
        _refuse_absent_file(url)
        remedy = "Check the URL, and that the server runs and the database's driver is installed."
        with driver_errors("The database cannot be opened", remedy, url):
            if isinstance(source, sa.URL):
                source = sa.create_engine(_with_driver(source))
                stack.callback(source.dispose)
            if isinstance(source, sa.Engine):
                source = stack.enter_context(source.connect())
            if not source.in_transaction():
                stack.callback(source.rollback)
            if source.dialect.name in ("postgresql", "redshift"):
                stack.enter_context(rolled_back(source.connection.driver_connection))
            client = AlchemyClient(source)
        yield client


def parse_url(text: str) -> sa.URL:
    """A `URL` hides its password wherever it is printed, as in the variables of a traceback."""
    with suppress(sa.exc.ArgumentError, ValueError):
        url = sa.make_url(text)
        # After a bare @ in a password, its rest is taken for the host, and would be shown.
        if not (url.password and "@" in f"{url.host}{url.database}"):
            return url
    raise DesignError(
        "source is not a valid database URL (it is not shown, as it may hold a password). Write "
        "it as dialect://user:password@host:port/database, with %40 for an @ in the password."
    )


def _with_driver(url: sa.URL) -> sa.URL:
    """SQLAlchemy's default driver for PostgreSQL differs by release: use the installed one."""
    if url.drivername not in ("postgres", "postgresql"):
        return url
    return url.set(drivername=f"postgresql+{'psycopg' if find_spec('psycopg') else 'psycopg2'}")


def _refuse_absent_file(url: sa.URL) -> None:
    """SQLite and DuckDB would create it."""
    name = url.database or ":memory:"
    is_file = url.get_backend_name() in ("sqlite", "duckdb") and ":" not in name[:1] + name[2:]
    if is_file and not Path(name).exists():
        raise FileNotFoundError(f"There is no database file {name!r}.")
