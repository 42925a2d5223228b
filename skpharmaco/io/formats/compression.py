"""Read a file's bytes in blocks, through gzip, bzip2, xz, Zstandard, LZ4 or a zip of one file.

fsspec and Arrow choose by a file's name, which may be wrong, and Arrow has no xz or zip.
"""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from typing import IO, Any

import pyarrow as pa

from skpharmaco.exceptions import RecordError
from skpharmaco.limits import HARMLESS_BYTES, check_expansion

try:  # Intel's library unpacks gzip about twice as fast.
    _open_gzip = import_module("isal.igzip").open
    _gzip_error = import_module("isal.isal_zlib").error
except ImportError:
    _open_gzip, _gzip_error = gzip.open, zlib.error

BLOCK_BYTES = 1 << 23
_USUAL_EXPANSION = 20
GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    GZIP: _open_gzip,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
    b"P*M\x18": partial(pa.CompressedInputStream, compression="zstd"),  # As pzstd writes it.
    b"\x04\x22\x4d\x18": partial(pa.CompressedInputStream, compression="lz4"),
}
_DAMAGE = (
    EOFError,
    OSError,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
    _gzip_error,
)


def unpacked_blocks(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the content of an open file. A workbook counts as content, not as an archive."""
    try:
        with ExitStack() as stack:
            stream = _unpacking(file, stack)
            start, n_unpacked, held = file.tell(), 0, []
            while block := stream.read(BLOCK_BYTES):
                n_unpacked += len(block)
                check_expansion(n_unpacked, file.tell() - start)
                held.append(block)
                # Read ahead in a suspect file, to refuse it before time goes into parsing.
                is_suspect = n_unpacked > _USUAL_EXPANSION * (file.tell() - start)
                if not is_suspect or n_unpacked > 2 * HARMLESS_BYTES:
                    yield from held
                    held.clear()
            yield from held
    except RuntimeError as error:  # A zip with a password, or of a method that Python lacks.
        raise RecordError(f"The file cannot be unpacked ({error}). Unpack it first.") from None
    except _DAMAGE as error:
        raise RecordError(
            f"The file cannot be unpacked ({error}). It may be cut off: copy it again."
        ) from None


def _unpacking(file: IO[bytes], stack: ExitStack) -> Any:
    start = file.read(8)
    if start.startswith(ZIP):
        archive = stack.enter_context(zipfile.ZipFile(file))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "xl/workbook.bin" in names or "content.xml" in names:
            raise RecordError("This is an .xlsb or .ods workbook. Save it as .xlsx or as CSV.")
        if "[Content_Types].xml" not in names:
            if len(names) != 1:
                raise RecordError(
                    f"This is not an .xlsx workbook, but an archive of {len(names)} files. "
                    "Unpack it, and pass the folder or the files of one table."
                )
            return stack.enter_context(archive.open(names[0]))
    file.seek(0)
    unpack = next((each for mark, each in _UNPACKERS.items() if start.startswith(mark)), None)
    return stack.enter_context(unpack(file)) if unpack else file
