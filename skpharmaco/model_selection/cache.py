"""The finished pairs of a screen, as one JSON file each."""

import hashlib
import inspect
import json
import marshal
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import joblib
import pandas as pd
import pyarrow as pa
import sklearn

from skpharmaco.exceptions import DesignError
from skpharmaco.model_selection.batch import Row
from skpharmaco.runtime.atomic import replacing
from skpharmaco.tables.frames import series_to_arrow
from skpharmaco.tables.ledger import Ledger

FORMAT = 1
_VERSIONED = ("builtins", "abc", "datetime", "numpy", "pandas", "sklearn", "skpharmaco")


def digest(value: Any) -> str:
    """Digest arguments, and estimators by theirs. Raise if a change could go unnoticed."""
    return str(joblib.hash(_arguments(value), "sha1"))


def cohort_digest(cohort: pd.DataFrame) -> str:
    """Digest every value of every column, and the codes of the cohort that it was cut from."""
    # Arrow's stream, unlike a pickle, holds the values alone, so a digest can be reproduced.
    sha256 = hashlib.sha256(repr(Ledger.of(cohort).codes).encode())
    for key, column in cohort.items():
        try:
            values = series_to_arrow(column)
        except (pa.ArrowException, OverflowError):  # A column that mixes kinds of values.
            values = pa.array(column.map(repr))
        batch = pa.record_batch([values], [repr((key, str(column.dtype)))])
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as stream:
            stream.write_batch(batch)
        sha256.update(sink.getvalue())
    return sha256.hexdigest()


@cache
def code_digest() -> str:
    """Digest this package's source, which can change while its version number does not."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py*"))
    texts = (path.read_bytes() for path in sources if path.parent.name != "__pycache__")
    return hashlib.sha256(b"".join([*texts, sklearn.__version__.encode()])).hexdigest()


def _arguments(value: Any) -> Any:
    """joblib ignores the order of a dict, and knows classes and functions by name alone."""
    kind = type(value)
    if hasattr(value, "get_params") and not isinstance(value, type):
        return [repr(kind), list(_own_code(kind)), _arguments(value.get_params(deep=False))]
    if isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else value
        return [repr(kind), *map(_arguments, items)]
    if callable(value) or not _is_versioned(kind):
        raise DesignError(
            f"cache cannot tell whether an argument of type {kind.__name__} has changed between "
            "runs, so it could return a stale result. Use numbers, text, dates and estimators, or "
            "no cache."
        )
    return value


def _own_code(kind: type) -> Iterator[bytes]:
    """A class of the user's may be edited, and so is known by its methods and constants too."""
    for base in (base for base in kind.__mro__ if not _is_versioned(base)):
        for member in (each for name, each in vars(base).items() if name != "__slotnames__"):
            member = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if inspect.isfunction(member):
                code = inspect.unwrap(member).__code__.replace(co_filename="", co_firstlineno=1)
                yield marshal.dumps(code, 2)  # Later versions depend on reference counts.
            elif " at 0x" not in repr(member):  # An address differs in every run.
                yield repr(member).encode()


def _is_versioned(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in _VERSIONED


class ResultCache:
    """A file is named by the digest of all that its rows depend on, and holds no patient's data."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        try:
            self._directory = Path(directory).expanduser()
            self._directory.mkdir(parents=True, exist_ok=True)
        except (OSError, TypeError) as error:
            raise DesignError(f"cache must be a directory that can be made: {error}") from None

    def key(self, *inputs: Any) -> str:
        return digest([FORMAT, code_digest(), *inputs])

    def read(self, key: str) -> list[Row] | None:
        """Return None if the file is absent, damaged or of another format: it is fitted again."""
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            entry = json.loads(self._path(key).read_bytes())
            if entry["format"] == FORMAT and entry["checksum"] == digest([key, entry["rows"]]):
                return entry["rows"]
        return None

    def write(self, key: str, rows: list[Row]) -> None:
        rows = json.loads(json.dumps(rows))  # Checksummed as they will be read.
        entry = {"format": FORMAT, "checksum": digest([key, rows]), "rows": rows}
        # The checksum finds a file that a loss of power cut short, so no pair waits for the disk.
        with replacing(self._path(key), durable=False, tidy=False) as file:
            file.write(json.dumps(entry).encode())

    def _path(self, key: str) -> Path:
        return self._directory / f"{key}.json"
