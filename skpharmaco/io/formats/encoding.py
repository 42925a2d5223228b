"""Turn the bytes of a text file into UTF-8."""

import codecs
import math
import re
from collections.abc import Iterator
from itertools import chain, pairwise

import charset_normalizer

from skpharmaco.exceptions import DesignError, RecordError

# In order of preference. With more to choose from, the library guesses worse.
_ENCODINGS = ["utf_8", "cp1252", "utf_32", "utf_16", "utf_16_le", "utf_16_be"]
_REMEDY = "Pass encoding= (such as 'cp1252', 'cp1250' or 'gbk'), or save the file as UTF-8."


def python_encoding(encoding: str) -> str:
    """Check that Python knows `encoding` as one of text."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise DesignError(f"encoding must name a text encoding; got {encoding!r}.") from None
    return encoding


def as_utf8(blocks: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    """Decode a file by its first block that is not plain ASCII."""
    decoder = None
    for block, following in pairwise(chain(blocks, [b""])):
        if decoder is None and not encoding and block.isascii() and b"\0" not in block[:200]:
            yield block
            continue
        if decoder is None:
            encoding = _encoding_of(block, following, encoding)
            decoder = codecs.getincrementaldecoder(encoding)()
        try:
            yield decoder.decode(block, final=not following).removeprefix("\ufeff").encode()
        except UnicodeError:
            raise RecordError(
                f"The file is not {encoding} text throughout. It is damaged, or in another "
                f"encoding. {_REMEDY}"
            ) from None


def _encoding_of(block: bytes, following: bytes, given: str | None) -> str:
    # The library needs whole characters, and a block may end inside one.
    sample = block + re.split(rb"[^\x80-\xbf]", following[:3])[0]
    sample += bytes(-len(sample) % 4)
    threshold = 1 if b"\0" in block else math.inf  # Only UTF-16 and UTF-32 need a judgement.
    matches = charset_normalizer.from_bytes(
        sample, cp_isolation=_ENCODINGS, threshold=threshold, preemptive_behaviour=False
    )
    if given and not any(match.bom for match in matches):
        return given
    return min((match.encoding for match in matches), key=_ENCODINGS.index, default="utf_8")
