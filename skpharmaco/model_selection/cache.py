"""The finished pairs of a screen, as one JSON file each."""

import datetime
import hashlib
import inspect
import io
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import sklearn

from skpharmaco.codes.code_list import CodeList
from skpharmaco.exceptions import DesignError
from skpharmaco.model_selection.batch import Row
from skpharmaco.runtime.atomic import replacing
from skpharmaco.tables.frames import series_to_arrow
from skpharmaco.tables.ledger import Ledger

_TOLD_BY_REPR = (type(None), bool, int, float, str, bytes, range, datetime.date, datetime.timedelta)
_VERSIONED = ("builtins", "abc", "sklearn", "skpharmaco")


def digest(value: Any) -> str:
    """Digest arguments, and estimators by theirs. Raise if it cannot be hashed reliably."""
    return hashlib.sha256(json.dumps(_spelled_out(value)).encode()).hexdigest()


def cohort_digest(cohort: pd.DataFrame) -> str:
    """Digest every value of every column, and the codes of the cohort that it was cut from."""
    sink = _DigestingFile()
    for key, column in cohort.items():
        sink.write(repr((key, str(column.dtype), getattr(column.dtype, "ordered", None))).encode())
        try:
            values = series_to_arrow(column)
        except (pa.ArrowException, OverflowError):  # A column that mixes kinds of values.
            values = pa.array(column.map(repr))
        batch = pa.record_batch([values], names=["values"])
        with pa.ipc.new_stream(sink, batch.schema) as stream:
            stream.write_batch(batch)
    return digest([sink.sha256.hexdigest(), Ledger.of(cohort).codes])


@cache
def code_digest() -> str:
    """Digest this package's source, which can change while its version number does not."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py*"))
    texts = (path.read_bytes() for path in sources if path.parent.name != "__pycache__")
    return digest([hashlib.sha256(b"".join(texts)).hexdigest(), sklearn.__version__])


class _DigestingFile(io.RawIOBase):
    def __init__(self) -> None:
        self.sha256 = hashlib.sha256()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.sha256.update(data)
        return len(data)


def _spelled_out(value: Any) -> Any:
    kind = type(value).__qualname__
    if isinstance(value, np.generic):
        return [str(value.dtype), repr(value)]
    if isinstance(value, _TOLD_BY_REPR):
        return [kind, repr(value)]
    if isinstance(value, CodeList):
        return [kind, _spelled_out(vars(value))]
    if isinstance(value, Mapping):
        return [kind, [_spelled_out(item) for item in value.items()]]
    if isinstance(value, set | frozenset):
        return [kind, sorted(map(digest, value))]
    if isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series):
        return [kind, [_spelled_out(item) for item in value]]
    if hasattr(value, "get_params") and not isinstance(value, type):
        return [_class_code(type(value)), _spelled_out(value.get_params(deep=False))]
    raise DesignError(
        f"cache cannot tell whether an argument of type {kind} has changed between runs, so it "
        "could return a stale result. Use numbers, text, dates and estimators, or no cache."
    )


def _class_code(kind: type) -> list[Any]:
    """A class of the user's may be edited, and so is known by its methods and constants too."""
    own = [base for base in kind.__mro__ if base.__module__.partition(".")[0] not in _VERSIONED]
    members = [_member_code(member) for base in own for member in vars(base).values()]
    return [kind.__module__, kind.__qualname__, [each for each in members if each is not None]]


def _member_code(member: Any) -> Any:
    member = getattr(member, "fget", None) or getattr(member, "__func__", member)
    if isinstance(member, FunctionType):
        return _member_code(inspect.unwrap(member).__code__)
    if isinstance(member, CodeType):
        return [member.co_code.hex(), member.co_names, list(map(_member_code, member.co_consts))]
    if isinstance(member, tuple):
        return list(map(_member_code, member))
    if isinstance(member, frozenset):
        return sorted(map(repr, member))
    return repr(member) if isinstance(member, _TOLD_BY_REPR) else None


FORMAT = 1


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
        with replacing(self._path(key), durable=False) as file:
            file.write(json.dumps(entry).encode())

    def _path(self, key: str) -> Path:
        return self._directory / f"{key}.json"
