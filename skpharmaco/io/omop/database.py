"""Fetch the model's tables from a database, which filters the records itself."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.exceptions import RecordError
from skpharmaco.io.formats.paths import naming
from skpharmaco.io.omop.columns import CONCEPT_ANCESTOR, CdmTable, MissingTableError, rows_with
from skpharmaco.io.omop.passwords import Passwords, driver_errors
from skpharmaco.io.parsing.cells import Sheet
from skpharmaco.messages import shorten
from skpharmaco.runtime.workers import progress

ROWS_PER_FETCH = 50_000
_IDS_PER_QUERY = 450  # Each is bound twice, and some databases take only 999 parameters.


@dataclass(frozen=True)
class Selection:
    """Some `columns` of a table, all named as the database spells them."""

    schema: str | None
    table: str
    columns: Sequence[str]


@dataclass(frozen=True)
class IdFilter:
    """Keeps the rows whose `column` is one of `ids`.

    With `ancestry`, the ancestor and descendant columns of CONCEPT_ANCESTOR, it keeps their
    descendants too. Those can be too many to bind.
    """

    column: str
    ids: Sequence[int]
    ancestry: Selection | None = None


class Client(Protocol):
    """What differs between a DB-API connection and one of SQLAlchemy."""

    passwords: Passwords

    def find(self, schema: str | None, name: str) -> Selection | None:
        """Return all columns of a table, or None if it is absent. Raise if it is unreadable."""

    def fetch(self, selection: Selection, where: IdFilter | None) -> Iterator[Sequence[pa.Array]]:
        """Yield the columns of each batch of rows."""


class Database:
    def __init__(self, client: Client, schema: str | None, vocabulary_schema: str | None) -> None:
        self._client = client
        self._schema = schema
        self._vocabulary_schema = vocabulary_schema or schema

    def read(self, table: CdmTable) -> pa.Table:
        return self._fetch(table, *self._find(table))

    def read_matching(
        self, table: CdmTable, key: str, ids: Sequence[int], descendants: Sequence[int] = ()
    ) -> pa.Table:
        """Return the rows whose `key` is one of `ids`, or of their `descendants`."""
        selection, names = self._find(table)
        column = selection.columns[names.index(table.required[key])]
        ancestry = self._find(CONCEPT_ANCESTOR)[0] if descendants else None
        parts, left = [], {*ids, *descendants}
        for start in range(0, len(ids), _IDS_PER_QUERY):
            where = IdFilter(column, ids[start : start + _IDS_PER_QUERY], ancestry)
            # Two queries may share a descendant, whose rows must come only once.
            parts.append(rows_with(self._fetch(table, selection, names, where), key, list(left)))
            left -= set(pc.unique(parts[-1][key]).to_pylist())
        return pa.concat_tables(parts)

    def _find(self, table: CdmTable) -> tuple[Selection, list[str]]:
        """Return the columns to read, in the order of `table`, and the model's names for them."""
        is_vocabulary = table is CONCEPT_ANCESTOR
        schema, _, name = table.name.rpartition(".")
        within = schema or (self._vocabulary_schema if is_vocabulary else self._schema)
        with self._reading(table):
            found = self._client.find(within, name)
        if found is None:
            argument = "vocabulary_schema" if is_vocabulary else "schema"
            raise MissingTableError(
                f"The table {name} cannot be read: there is none in "
                f"{repr(within) if within else 'the default schema'}. Pass {argument}=... if it "
                "is in another schema."
            )
        with naming(table.name):
            spelled = dict(zip(table.header.names(found.columns), found.columns, strict=True))
        names = [name for name in table.columns if name in spelled]
        return Selection(found.schema, found.table, [spelled[name] for name in names]), names

    def _fetch(
        self, table: CdmTable, selection: Selection, names: list[str], where: IdFilter | None = None
    ) -> pa.Table:
        with self._reading(table):
            batches = list(progress(self._client.fetch(selection, where), 0, table.name))
        columns = [(name, _join([batch[k] for batch in batches])) for k, name in enumerate(names)]
        with naming(table.name):
            return table.typed(Sheet.of(columns))

    def _reading(self, table: CdmTable) -> AbstractContextManager[None]:
        remedy = "Check the connection, your privileges and, for a view, its definition."
        return driver_errors(
            f"The table {table.name} cannot be read", remedy, self._client.passwords
        )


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
    if len(set(map(type, values)) - {type(None)}) <= 1:
        return pa.array(values)
    # One column of SQLite can mix integers, floats and empty text.
    return pa.array([None if each is None else str(each) for each in values], pa.string())


def _join(parts: Sequence[pa.Array]) -> pa.ChunkedArray:
    kinds = {part.type for part in parts} - {pa.null()}
    kind = kinds.pop() if len(kinds) == 1 else pa.string()
    return pa.chunked_array([part.cast(kind) for part in parts], kind)
