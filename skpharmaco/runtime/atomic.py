"""Write a file so that its path holds the old contents or the whole of the new."""

import errno
import glob
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_TOKEN_BYTES = 8


@contextmanager
def replacing(path: Path, *, durable: bool, tidy: bool = True) -> Iterator[BinaryIO]:
    """Write a draft beside `path`, which then takes its place.

    A `durable` write first waits for the disk, and so holds through a loss of power too. A `tidy`
    one removes the drafts of this file that terminated processes left.
    """
    if path.is_file() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise PermissionError(errno.EACCES, "The file is read-only", str(path))
    stem = "." + path.name.encode(errors="ignore")[:200].decode(errors="ignore")
    if tidy:
        _remove_unlocked(
            path.parent.glob(f"{glob.escape(stem)}.{'[0-9a-f]' * 2 * _TOKEN_BYTES}.tmp")
        )
    draft = path.with_name(f"{stem}.{secrets.token_hex(_TOKEN_BYTES)}.tmp")
    try:
        with draft.open("xb") as file:
            _lock(file)
            if path.is_file():  # Before any patient data is written.
                shutil.copymode(path, draft)
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        if error.filename != str(draft):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _remove_unlocked(drafts: Iterator[Path]) -> None:
    for draft in drafts:
        with suppress(OSError):
            with draft.open("r+b") as file:
                is_abandoned = _lock(file)
            if is_abandoned:
                draft.unlink()


def _lock(file: BinaryIO) -> bool:
    """Mark a draft as in use, unless it is already. Windows removes no open file anyway."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # Some network drives have no locks.
            pass
    return True
