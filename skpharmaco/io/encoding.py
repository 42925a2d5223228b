"""Turn the bytes of a text file into UTF-8."""

import codecs
import re
import warnings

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


def as_utf8(data: bytes, encoding: str | None, source: str) -> bytes:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8 or Western Windows text."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    named = marked or encoding or _unmarked_utf16(data)
    if named is None and data.isascii():
        return data
    try:
        return data.decode(named or "utf-8").encode()
    except LookupError:
        raise DesignError(f"encoding must name a text encoding; got {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "ignore").count("\n") + 1
        problem = f"Line {line:,} is not {named or 'UTF-8'} text."
    if named is not None:
        raise RecordError(f"{problem} The file is damaged, or in another encoding. {_REMEDY}")
    return _western(data, problem, source).encode()


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:200]
    if len(head) >= 4 and head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if len(head) >= 4 and head[::2].count(0) > len(head) / 4 else None


def _western(data: bytes, problem: str, source: str) -> str:
    runs = set(re.findall(rb"[\x80-\xff]+", data))
    n_utf8 = sum(run.decode(errors="ignore").encode() == run for run in runs)
    n_long = sum(len(run) > 2 for run in runs)
    signs = set(b"".join(runs).decode("cp1252", "replace"))
    if n_long > len(runs) / 4 and n_utf8 < len(runs) / 2:
        raise RecordError(f"{problem} Its code page is not Western European. {_REMEDY}")
    if n_utf8 or "\ufffd" in signs:
        raise RecordError(f"{problem} The file mixes encodings, or has an unknown one. {_REMEDY}")
    letters = {sign.lower() for sign in signs - set(_SIGNS)}
    if not any(letters <= set(alphabet) for alphabet in _WESTERN_ALPHABETS):
        message = (
            f"{source}: {problem} It was read as Windows Western (cp1252), which gives the "
            f"letters {''.join(sorted(letters))}. Are they wrong? {_REMEDY}"
        )
        warnings.warn(message, RecordWarning, stacklevel=6)
    return data.decode("cp1252")
