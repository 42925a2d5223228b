"""Turn the bytes of a text file into UTF-8."""

import codecs
import re
import warnings
from collections.abc import Iterator
from itertools import chain

import numpy as np

from skpharmaco.exceptions import DesignError, RecordError, RecordWarning

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Text from another code page, read as cp1252, seldom keeps to the letters of one language.
_WESTERN_ALPHABETS = (
    "äöüßé",
    "æøåäöüé",
    "àâæçèéêëîïôœùûü",
    "áéíñóúü¿¡",
    "àáâãçéêíóôõú",
    "àèéìòù",
    "áéèëíïóöúü",
    "áæðéíóöúýþ",
)
_SIGNS = "\xa0µ°±®©™€§·×«»\u2013\u2014\u2018\u2019“”„…"  # noqa: RUF001
_REMEDY = "Pass encoding= (such as 'cp1250', 'cp1251' or 'gbk'), or save the file as UTF-8."


def python_encoding(encoding: str) -> str:
    """Check that Python knows `encoding` as one of text."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise DesignError(f"encoding must name a text encoding; got {encoding!r}.") from None
    return encoding


def as_utf8(blocks: Iterator[bytes], encoding: str | None, source: str) -> Iterator[bytes]:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8 or Western Windows text."""
    first = next(blocks, b"")
    marked = next((name for mark, name in _MARKS.items() if first.startswith(mark)), None)
    named = marked or encoding or _unmarked_utf16(first)
    blocks = chain([first], blocks)
    return _detected(blocks, source) if named is None else _decoded(blocks, named)


def _decoded(blocks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder, n_lines = codecs.getincrementaldecoder(encoding)(), 0
    try:
        for block in blocks:
            text = decoder.decode(block).encode()
            n_lines += count_byte(text, "\n")
            yield text
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise RecordError(
            f"Line {n_lines + _line_of(error, encoding):,} is not {encoding} text. "
            f"The file is damaged, or in another encoding. {_REMEDY}"
        ) from None


def count_byte(text: bytes, sign: str) -> int:
    """Several times as fast as ``text.count``."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(sign)))


def _line_of(error: UnicodeError, encoding: str) -> int:
    if not isinstance(error, UnicodeDecodeError):
        return 1
    codec = encoding if error.encoding == "charmap" else error.encoding
    return error.object[: error.start].decode(codec, "ignore").count("\n") + 1


def _detected(blocks: Iterator[bytes], source: str) -> Iterator[bytes]:
    """Pass UTF-8 on. From the first block that is not, all must be Western Windows text."""
    n_lines, problem, has_utf8, runs = 0, "", False, set[bytes]()
    for block in _whole_characters(blocks):
        if not problem and not block.isascii():
            try:
                block.decode()
                has_utf8 = True
            except UnicodeDecodeError as error:
                problem = f"Line {n_lines + _line_of(error, 'utf-8'):,} is not UTF-8 text."
        if problem:
            runs.update(re.findall(rb"[\x80-\xff]+", block))
            _refuse_unless_western(runs, has_utf8, problem)
            block = block.decode("cp1252").encode()
        n_lines += count_byte(block, "\n")
        yield block
    letters = {sign.lower() for sign in set(b"".join(runs).decode("cp1252")) - set(_SIGNS)}
    if not any(letters <= set(alphabet) for alphabet in _WESTERN_ALPHABETS):
        message = (
            f"{source}: {problem} It was read as Windows Western (cp1252), which gives the "
            f"letters {''.join(sorted(letters))}. Check that they are right. {_REMEDY}"
        )
        warnings.warn(message, RecordWarning, stacklevel=2)


def _whole_characters(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Hold back the start of a UTF-8 character that the next block may complete."""
    held = b""
    for block in blocks:
        block = held + block
        unfinished = re.search(rb"[\xc2-\xf4][\x80-\xbf]{0,2}\Z", block[-3:])
        held = unfinished[0] if unfinished else b""
        yield block[: len(block) - len(held)]
    yield held


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:200]
    if len(head) >= 4 and head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if len(head) >= 4 and head[::2].count(0) > len(head) / 4 else None


def _refuse_unless_western(runs: set[bytes], has_utf8: bool, problem: str) -> None:
    """Judge by the distinct `runs` of bytes beyond ASCII."""
    n_utf8 = sum(run.decode(errors="ignore").encode() == run for run in runs)
    n_long = sum(len(run) > 2 for run in runs)
    if n_long > len(runs) / 4 and n_utf8 < len(runs) / 2 and not has_utf8:
        raise RecordError(f"{problem} Its code page is not Western European. {_REMEDY}")
    if has_utf8 or n_utf8 or "\ufffd" in b"".join(runs).decode("cp1252", "replace"):
        raise RecordError(f"{problem} The file mixes encodings, or has an unknown one. {_REMEDY}")
