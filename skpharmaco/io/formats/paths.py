"""Find the files of one table: a file, a list, a glob pattern or a folder."""

import errno
import glob
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from skpharmaco.arguments import is_listlike
from skpharmaco.exceptions import DesignError, RecordError

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_WILDCARD = re.compile(r"[*?[]")


@dataclass(frozen=True)
class DataFile:
    """A file, its `name` in messages, and the `partition` columns that its folders spell out."""

    path: Path
    name: str
    partition: Mapping[str, str | None] = field(default_factory=dict)


def as_path(path: object) -> Path:
    try:
        return Path(path).expanduser()  # type: ignore[arg-type]
    except TypeError:
        raise DesignError(f"path must be text or a Path; got {type(path).__name__}.") from None


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Open the message of any `RecordError` with the file or table that it is about."""
    try:
        yield
    except RecordError as error:
        raise RecordError(f"{source}: {error}") from None


def list_files(path: object) -> list[DataFile]:
    """Return a list's files in its order, and those of a pattern or folder by name."""
    given = list(path) if is_listlike(path) else [path]  # type: ignore[call-overload]
    if not given:
        raise DesignError("path is an empty list. Name at least one file.")
    files = [file for each in given for file in _expand(as_path(each))]
    for same, n_times in Counter(file.path.resolve() for file in files).items():
        if n_times > 1:
            raise DesignError(f"path names {same} more than once. Name each file once.")
    n_named = Counter(file.name for file in files)
    return [replace(f, name=str(f.path)) if n_named[f.name] > 1 else f for f in files]


def _expand(path: Path) -> list[DataFile]:
    if path.is_dir():
        files = [_below(path, each, path.parent) for each in _in_folder(path)]
        if not files:
            raise RecordError(f"The folder {path} holds no data file.")
        return files
    if path.exists():
        return [DataFile(path, path.name)]
    if not _WILDCARD.search(str(path)):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    root = Path(*takewhile(lambda p: not _WILDCARD.search(p), path.parts))
    found = [Path(each) for each in glob.glob(str(path), recursive=True)]
    found = [each for each in found if not _is_bookkeeping(each.name)]
    paths = {p for each in found for p in (_in_folder(each) if each.is_dir() else [each])}
    if not paths:
        raise FileNotFoundError(errno.ENOENT, "No file matches the pattern", str(path))
    return [_below(root, each, root) for each in sorted(paths, key=_natural_order)]


def _in_folder(folder: Path) -> list[Path]:
    if (folder / "_delta_log").is_dir():
        raise RecordError(
            f"{folder} is a Delta Lake table, whose files include deleted rows. "
            "Export its current version as plain Parquet."
        )
    entries = [each for each in folder.iterdir() if not _is_bookkeeping(each.name)]
    entries.sort(key=_natural_order)
    return [path for each in entries for path in (_in_folder(each) if each.is_dir() else [each])]


def _is_bookkeeping(name: str) -> bool:
    """Recognise hidden files, Excel's locks, and the markers that Spark and Dask leave."""
    is_marker = name.startswith("_") and "=" not in name and "." not in name
    return is_marker or name.startswith((".", "~$")) or name in ("Thumbs.db", "desktop.ini")


def _natural_order(path: Path) -> tuple[str, str]:
    """Sort part_2 before part_10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), str(path)), str(path)


def _below(root: Path, path: Path, named_from: Path) -> DataFile:
    pairs = (part.split("=", 1) for part in path.relative_to(root).parts[:-1] if "=" in part)
    partition = {unquote(k): None if v == _NULL_PARTITION else unquote(v) for k, v in pairs}
    return DataFile(path, path.relative_to(named_from).as_posix(), partition)
