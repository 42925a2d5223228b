"""Query a plain DB-API connection, and leave it as it was found.

SQLAlchemy cannot wrap these: it is optional, and has no dialect for DuckDB or an unknown driver.
"""

import re
import sqlite3
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow as pa

from skpharmaco.io.omop.database import (
    ROWS_PER_FETCH,
    SqlTable,
    match_name,
    rows_to_columns,
    schema_parts,
)

_PSYCOPG = ("psycopg", "psycopg2")
_KNOWN_DRIVERS = (*_PSYCOPG, "pg8000", "sqlite3", "duckdb")
_NO_SUCH_TABLE = r"no such table|does ?n.t exist|not found|invalid object name"
_UNDEFINED_TABLE = "42P01"  # PostgreSQL's code, which holds in every language.
_IDLE = 0  # libpq's PQTRANS_IDLE


class _CatalogEntry(NamedTuple):
    database: str
    schema: str
    table: str


class DbapiClient:
    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._driver = _driver_name(connection)

    def find(self, schema: str | None, name: str) -> SqlTable | None:
        # The catalog may hide a table that we may not read, and a broken view's error may say
        # "no such table". So a table is absent only if both the catalog and a query say so.
        listed = match_name(name, self._tables_in(schema))
        within = schema_parts(schema, (entry.schema for entry in self._catalog))
        for spelling in dict.fromkeys([listed] if listed else [name, name.lower(), name.upper()]):
            path = ".".join(map(self.quote, [*within, spelling]))
            try:
                with self._query(f"SELECT * FROM {path} WHERE 1 = 0") as cursor:
                    columns = {column[0]: column[1] for column in cursor.description}
                    cursor.fetchall()
                return SqlTable(path, columns)
            except Exception as error:
                if listed or not _says_absent(error, name):
                    raise
        return None

    def fetch(self, sql: str, by_index: bool) -> Iterator[Sequence[pa.Array]]:
        with (
            preferring_indexes(self._connection, by_index),
            self._query(sql, server_side=True) as cursor,
        ):
            if self._driver == "duckdb" and hasattr(cursor, "to_arrow_table"):
                yield from (batch.columns for batch in cursor.to_arrow_table().to_batches())
                return
            while rows := cursor.fetchmany(ROWS_PER_FETCH):
                yield rows_to_columns(_as_sequences(rows))

    def quote(self, name: str) -> str:
        # Some databases read double quotes as text, so unknown drivers get plain names bare.
        if not self._driver and re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            return name
        return '"' + name.replace('"', '""') + '"'

    def _tables_in(self, schema: str | None) -> list[str]:
        if schema is None and self._driver == "sqlite3":
            return [entry.table for entry in self._catalog]
        wanted = (schema or self._default_schema).lower()
        exact = [entry.table for entry in self._catalog if entry.schema == schema]
        return exact or [
            table
            for database, within, table in self._catalog
            if wanted in (within.lower(), f"{database}.{within}".lower())
            or (within == "main" and wanted == database.lower())  # DuckDB's short form.
            or (schema is None and database == "temp" and self._driver == "duckdb")
        ]

    @cached_property
    def _default_schema(self) -> str:
        rows = self._try_to_fetch("SELECT current_database(), current_schema()")
        return ".".join(map(str, rows[0])) if rows else ""

    @cached_property
    def _catalog(self) -> list[_CatalogEntry]:
        if self._driver == "sqlite3":
            return [
                _CatalogEntry("", schema, table)
                for _, schema, _ in self._try_to_fetch("PRAGMA database_list")
                for (table,) in self._try_to_fetch(
                    f"SELECT name FROM {self.quote(str(schema))}.sqlite_master "
                    "WHERE type IN ('table', 'view')"
                )
            ]
        sql = "SELECT table_catalog, table_schema, table_name FROM information_schema.tables"
        return [_CatalogEntry(*map(str, row)) for row in self._try_to_fetch(sql)]

    def _try_to_fetch(self, sql: str) -> list[Any]:
        """Return no rows from a database that lacks this part of the SQL standard."""
        with suppress(Exception), self._query(sql) as cursor:
            return _as_sequences(cursor.fetchall())
        return []

    @contextmanager
    def _query(self, sql: str, server_side: bool = False) -> Iterator[Any]:
        if self._driver == "duckdb":
            # DuckDB's cursor is a new connection, which sees neither USE nor temporary views.
            yield self._connection.sql(sql)
            return
        with rolled_back(self._connection), closing(self._cursor(server_side)) as cursor:
            cursor.execute(sql)
            yield cursor

    def _cursor(self, server_side: bool) -> Any:
        options: dict[str, Any] = {}
        if self._driver in _PSYCOPG and server_side:
            options = {"name": "skpharmaco", "withhold": self._connection.autocommit}
        if self._driver == "psycopg":
            options["row_factory"] = sys.modules["psycopg.rows"].tuple_row
        cursor = self._connection.cursor(**options)
        if isinstance(cursor, sqlite3.Cursor):
            cursor.row_factory = None
        return cursor


def _as_sequences(rows: Sequence[Any]) -> list[Any]:
    if rows and isinstance(rows[0], Mapping):
        return [tuple(row.values()) for row in rows]
    return list(rows)


def _says_absent(error: Exception, table: str) -> bool:
    if _UNDEFINED_TABLE in (getattr(error, "sqlstate", None), getattr(error, "pgcode", None)):
        return True
    text = str(error).partition("\n")[0]
    # Oracle's message does not name the table.
    names_it = re.search(rf"\b{re.escape(table)}\b|ORA-00942", text, re.I)
    return bool(names_it and re.search(_NO_SUCH_TABLE, text, re.I))


def _driver_name(connection: Any) -> str:
    """Return the known driver that a connection or one of its base classes comes from, if any."""
    packages = (kind.__module__.split(".")[0].lstrip("_") for kind in type(connection).__mro__)
    return next((name for name in packages if name in _KNOWN_DRIVERS), "")


@contextmanager
def rolled_back(connection: Any) -> Iterator[None]:
    """Run the block in a transaction or a savepoint of its own, and roll that back.

    In PostgreSQL a failed query aborts the transaction, and a later commit then discards its work.
    """
    driver = _driver_name(connection)
    if driver in ("sqlite3", "duckdb"):  # A missing table does not end their transactions.
        yield
    elif driver in _PSYCOPG and connection.info.transaction_status == _IDLE:
        autocommit = connection.autocommit
        connection.autocommit = False  # A server-side cursor needs a transaction.
        try:
            yield
        finally:
            if not connection.closed:
                connection.rollback()
                connection.autocommit = autocommit
    else:
        has_savepoint = _try_to_execute(connection, "SAVEPOINT skpharmaco")
        try:
            yield
        finally:
            if has_savepoint:
                _try_to_execute(connection, "ROLLBACK TO SAVEPOINT skpharmaco")
                _try_to_execute(connection, "RELEASE SAVEPOINT skpharmaco")


@contextmanager
def preferring_indexes(connection: Any, is_wanted: bool) -> Iterator[None]:
    """Most concepts of a large set have no record, but PostgreSQL expects all to be common.

    It would then scan the whole table. Redshift, which reports version 8, has no indexes.
    """
    is_postgresql = _driver_name(connection) in _PSYCOPG and connection.info.server_version > 90_000
    if not (is_wanted and is_postgresql):
        yield
        return
    with rolled_back(connection):
        with closing(connection.cursor()) as cursor:
            cursor.execute(
                "SELECT set_config(name, 'off', true) FROM pg_settings "
                "WHERE name IN ('enable_seqscan', 'jit')"
            )
        yield


def _try_to_execute(connection: Any, sql: str) -> bool:
    """Not every database has savepoints."""
    with suppress(Exception), closing(connection.cursor()) as cursor:
        cursor.execute(sql)
        return True
    return False
