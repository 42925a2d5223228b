"""Fetch the model's tables from a database, which filters the records itself."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from skpharmaco.array_types import Ints
from skpharmaco.exceptions import RecordError
from skpharmaco.io.formats.chunks import Chunk
from skpharmaco.io.formats.paths import naming
from skpharmaco.io.omop.cdm_tables import (
    CONCEPT_ANCESTOR,
    ENDLESS,
    VISIT_KINDS,
    CdmTable,
    MissingTableError,
)
from skpharmaco.messages import shorten
from skpharmaco.runtime.workers import progress

ROWS_PER_FETCH = 50_000
_POSTGRESQL_DATES = (1082, 1114, 1184)  # The type codes of date, timestamp and timestamptz.
_FEW_IDS = 100
_IDS_PER_LIST = 1_000  # Oracle's limit.
_IDS_PER_QUERY = 20_000  # Some databases limit the length of a query.


class SqlTable(NamedTuple):
    """A table's quoted `path`, and the name and the driver's type code of each of its `columns`."""

    path: str
    columns: dict[str, Any]


class Client(Protocol):
    """What differs between a DB-API connection and one of SQLAlchemy."""

    def quote(self, name: str) -> str: ...

    def find(self, schema: str | None, name: str) -> SqlTable | None:
        """Return None for a table that is absent. Raise if it is unreadable."""

    def fetch(self, sql: str, by_index: bool) -> Iterator[Sequence[pa.Array]]:
        """Yield the columns of each batch of rows. `by_index` asks not to scan the table."""


class Database:
    def __init__(self, client: Client, schema: str | None, vocabulary_schema: str | None) -> None:
        self._client = client
        self._schema = schema
        self._vocabulary_schema = vocabulary_schema or schema

    def read(self, table: CdmTable) -> pa.Table:
        return self._fetch(table, *self._find(table), [""])

    def read_matching(self, table: CdmTable, key: str, ids: Sequence[int]) -> pa.Table:
        """Return the rows whose `key` is one of `ids`."""
        path, columns = self._find(table)
        filters = _filters(columns[table.required[key]], ids)
        return self._fetch(table, path, columns, filters, by_index=len(ids) > _FEW_IDS)

    def read_visit_kinds(
        self, visit_ids: Ints, origins: Iterable[tuple[CdmTable, Sequence[int]]]
    ) -> pa.Table:
        """Return these visits, which are those of some concepts' records in the `origins`."""
        if len(visit_ids) <= _IDS_PER_QUERY:
            return self.read_matching(VISIT_KINDS, "visit_id", visit_ids.tolist())
        path, columns = self._find(VISIT_KINDS)
        filters = []
        for table, concepts in origins:
            origin, own = self._find(table)
            linked = f"SELECT {own['visit_occurrence_id']} FROM {origin}"
            filters += [
                f" WHERE {columns['visit_occurrence_id']} IN ({linked}{where})"
                for where in _filters(own[table.required["concept_id"]], concepts)
            ]
        return self._fetch(VISIT_KINDS, path, columns, filters)

    def _find(self, table: CdmTable) -> tuple[str, dict[str, str]]:
        """Return the table's path, and the SQL for each of the model's columns that it has."""
        is_vocabulary = table is CONCEPT_ANCESTOR
        schema, _, name = table.name.rpartition(".")
        within = schema or (self._vocabulary_schema if is_vocabulary else self._schema)
        with _reading(table):
            found = self._client.find(within, name)
        if found is None:
            argument = "vocabulary_schema" if is_vocabulary else "schema"
            raise MissingTableError(
                f"The table {name} cannot be read: there is none in "
                f"{repr(within) if within else 'the default schema'}. Pass {argument}=... if it "
                "is in another schema."
            )
        with naming(table.name):
            spelled = dict(zip(table.header.names(list(found.columns)), found.columns, strict=True))
        columns = {}
        for key in (key for key in table.columns.values() if key in spelled):
            sql, kind = self._client.quote(spelled[key]), found.columns[spelled[key]]
            if key.endswith("_end_date") and type(kind) is int and kind in _POSTGRESQL_DATES:
                # Python's dates cannot hold 'infinity'.
                sql = f"CASE WHEN {sql} > '{ENDLESS}' THEN '{ENDLESS}' ELSE {sql} END"
            columns[key] = sql
        return found.path, columns

    def _fetch(
        self,
        table: CdmTable,
        path: str,
        columns: dict[str, str],
        filters: Iterable[str],
        by_index: bool = False,
    ) -> pa.Table:
        sql = f"SELECT {', '.join(columns.values())} FROM {path}"
        with _reading(table):
            arriving = (
                batch for where in filters for batch in self._client.fetch(sql + where, by_index)
            )
            batches = list(progress(arriving, 0, table.name))
        values = [(name, _join([batch[k] for batch in batches])) for k, name in enumerate(columns)]
        with naming(table.name):
            return table.typed(Chunk(values, 1 + np.arange(len(values[0][1]))).sheet())


def _filters(column: str, ids: Sequence[int]) -> Iterator[str]:
    """Ids are written out as integers, since drivers differ in how, and how many, they bind."""
    for some in _groups([str(int(each)) for each in ids], _IDS_PER_QUERY):
        lists = (f"{column} IN ({', '.join(own)})" for own in _groups(some, _IDS_PER_LIST))
        yield f" WHERE {' OR '.join(lists)}"


def _groups(values: list[str], size: int) -> list[list[str]]:
    return [values[start : start + size] for start in range(0, len(values), size)]


def _reading(table: CdmTable) -> AbstractContextManager[None]:
    remedy = "Check the connection, your privileges and, for a view, its definition."
    return driver_errors(f"The table {table.name} cannot be read", remedy)


@contextmanager
def driver_errors(problem: str, remedy: str, url: Any = None) -> Iterator[None]:
    """Pass on a driver's error as a `RecordError`, without the password or settings of a `url`."""
    try:
        yield
    except (RecordError, MemoryError):
        raise
    except Exception as error:  # Drivers share no base class.
        cause = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        if url is not None:
            cause = cause.replace(url.render_as_string(hide_password=False), "the URL")
            settings = [[own] if isinstance(own, str) else own for own in url.query.values()]
            for secret in filter(None, chain([url.password], *settings)):
                cause = cause.replace(secret, "***")
        raise RecordError(f"{problem} ({cause or type(error).__name__}). {remedy}") from None


def schema_parts(schema: str | None, schemas: Iterable[str]) -> list[str]:
    """A dot parts a database from its schema, unless it is in the schema's own name."""
    if schema is None:
        return []
    known = set(schemas)
    *database, last = [schema] if match_name(schema, known) else schema.split(".")
    return [*database, match_name(last, known) or last]


def match_name(name: str, names: Iterable[str]) -> str | None:
    """Return the one of `names` that is `name`, if need be in another letter case."""
    matches = sorted({each for each in names if each.lower() == name.lower()})
    if name in matches:
        return name
    if len(matches) > 1:
        raise RecordError(f"{name} could be any of {shorten(matches)}. Rename all but one.")
    return next(iter(matches), None)


def rows_to_columns(rows: Sequence[Iterable[Any]]) -> list[pa.Array]:
    return [_as_array(values) for values in zip(*rows, strict=True)]


def _as_array(values: Sequence[Any]) -> pa.Array:
    # One column of SQLite can mix integers, floats and empty text. And Arrow would take a local
    # time for UTC, since importing pandera sets PYARROW_IGNORE_TIMEZONE.
    has_zone = getattr(next(filter(None, values), None), "tzinfo", None) is not None
    if len(set(map(type, values)) - {type(None)}) <= 1 and not has_zone:
        return pa.array(values)
    return pa.array([None if each is None else str(each) for each in values], pa.string())


def _join(parts: Sequence[pa.Array]) -> pa.ChunkedArray:
    kinds = {part.type for part in parts} - {pa.null()}
    if len(kinds) > 1 and all(map(pa.types.is_decimal, kinds)):  # Each batch has its own precision.
        kinds = {pa.decimal256(76, max(kind.scale for kind in kinds))}
    kind = kinds.pop() if len(kinds) == 1 else pa.string()
    return pa.chunked_array([part.cast(kind) for part in parts], kind)
