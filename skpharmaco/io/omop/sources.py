"""Detect what kind of source `read_omop` was given, and open it."""

from __future__ import annotations

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from skpharmaco.api_types import FilePath
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.io.extras import optional_module
from skpharmaco.io.formats.paths import as_path, first_bytes
from skpharmaco.io.omop.database import Client, Database
from skpharmaco.io.omop.dbapi import DbapiClient
from skpharmaco.io.omop.folder import Folder

if TYPE_CHECKING:
    import sqlalchemy as sa


class DbapiConnection(Protocol):
    def cursor(self) -> Any: ...


Source: TypeAlias = "FilePath | DbapiConnection | sa.URL | sa.Engine | sa.Connection"
OpenSource: TypeAlias = Folder | Database


def read_source(source: Any) -> Any:
    """Make a URL of text that is not the path of something that exists."""
    if not isinstance(source, str | os.PathLike) or os.path.exists(as_path(source)):
        return source
    if "://" not in os.fsdecode(source):
        raise FileNotFoundError(
            "source is neither an existing path nor a database URL (it is not shown, as it may "
            "hold a password). Write a URL as dialect://user:password@host:port/database."
        )
    return _alchemy().parse_url(os.fsdecode(source))


def _alchemy() -> Any:
    optional_module("sqlalchemy", "Reading from a database URL")
    return import_module("skpharmaco.io.omop.sqlalchemy_client")


def check_sql_name(name: object, argument: str) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[^;.\x00-\x1f]+(\.[^;.\x00-\x1f]+)*", name)):
        raise DesignError(f"{argument} must be a plain name, without quotes; got {name!r}.")


@contextmanager
def open_source(
    source: object, schema: str | None, vocabulary_schema: str | None
) -> Iterator[OpenSource]:
    """Open a folder, a database file (read-only), a URL, or a connection, which is left open."""
    schemas = {"schema": schema, "vocabulary_schema": vocabulary_schema}
    is_folder = isinstance(source, str | os.PathLike) and as_path(source).is_dir()
    for argument, name in schemas.items():
        if name is not None:
            check_sql_name(name, argument)
            if is_folder:
                raise DesignError(f"{argument} is for a database. Leave it out for a folder.")
    if is_folder:
        yield Folder(as_path(source))
        return
    with _open_client(source) as client:
        yield Database(client, schema, vocabulary_schema)


@contextmanager
def _open_client(source: object) -> Iterator[Client]:
    if hasattr(source, "cursor"):
        # A connection from a SQLAlchemy pool wraps the driver's.
        yield DbapiClient(getattr(source, "driver_connection", source))
    elif _is_from_sqlalchemy(source):
        with _alchemy().connect(source) as client:
            yield client
    elif isinstance(source, str | os.PathLike):
        with closing(_connect_to_file(as_path(source))) as connection:
            yield DbapiClient(connection)
    else:
        raise DesignError(
            "source must be a folder, a database file, a DB-API connection, or a SQLAlchemy URL, "
            f"engine or connection; got {type(source).__name__}."
        )


def _is_from_sqlalchemy(source: object) -> bool:
    return any(kind.__module__.startswith("sqlalchemy.") for kind in type(source).__mro__)


def _connect_to_file(path: Path) -> Any:
    start = first_bytes(path)
    if start.startswith(b"SQLite format 3"):
        return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
    if start[8:12] == b"DUCK":
        duckdb = optional_module("duckdb", "Reading a DuckDB file")
        return duckdb.connect(str(path.resolve()), read_only=True)
    raise RecordError(
        f"{path.name} is not a SQLite or DuckDB file. Pass the folder that holds the tables."
    )
