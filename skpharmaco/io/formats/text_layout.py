"""Work out from a text file's first lines where its header is and what separates its fields."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from skpharmaco.io.parsing.header import SEARCHED_ROWS, Header

HEAD_BYTES = 1 << 20
_SEPARATORS = ",;\t|"
_QUOTED_WORDS = rb'"[^"]*"(?: "[^"]*")+\s*'


@dataclass(frozen=True)
class TextLayout:
    """Our `names` for a row's fields. Records start after `n_bytes`, at row `first_row`.

    With `has_row_names`, as R's ``write.table`` gives, the first field has no place in the header.
    """

    separator: str
    names: Sequence[str]
    first_row: int
    n_bytes: int
    has_row_names: bool
    is_from_r: bool

    @classmethod
    def of(cls, data: bytes, header: Header) -> TextLayout:
        end_of_head = max(data.find(b"\n", HEAD_BYTES), HEAD_BYTES) + 1
        lines = data[:end_of_head].splitlines(keepends=True)[:SEARCHED_ROWS]
        separator = _separator(lines, header)
        head = [split_line(line, separator) for line in lines]
        at = header.best_row(head)[0]
        end = _end_of_header(lines, at, separator)
        head[at:end] = [split_line(b"".join(lines[at:end]), separator)]
        names = header.names_in(head, at)
        body = [line for line in lines[end:] if line.strip()]
        has_row_names = _has_row_names(body, separator, len(names))
        is_from_r = (has_row_names or separator == " ") and lines[at].startswith(b'"')
        n_bytes = sum(map(len, lines[:end]))
        names = [""] * has_row_names + names
        return cls(separator, names, at + 2, n_bytes, has_row_names, is_from_r)


def split_line(line: bytes, separator: str) -> list[str]:
    with suppress(csv.Error):
        text = line.decode(errors="replace")
        return next(csv.reader([text], delimiter=separator, skipinitialspace=separator != " "), [])
    return []


def _separator(lines: Sequence[bytes], header: Header) -> str:
    ranks = {
        each: header.best_row([split_line(line, each) for line in lines])[1] for each in _SEPARATORS
    }
    best = max(ranks, key=lambda each: ranks[each])
    if ranks[best][0] or not lines:
        return best
    # Titles and names hold spaces too, so only a first line can show that they separate.
    is_whole, n_known = header.score(split_line(lines[0], " "))
    return " " if (is_whole and n_known > 1) or re.fullmatch(_QUOTED_WORDS, lines[0]) else best


def _end_of_header(lines: Sequence[bytes], at: int, separator: str) -> int:
    """A name that wraps in its cell is quoted, and goes on in the next line."""
    if f'{separator}"'.encode() not in b"".join(lines[at : at + 1]):
        return at + 1
    ends = range(at + 1, len(lines) + 1)
    return next((k for k in ends if b"".join(lines[at:k]).count(b'"') % 2 == 0), at + 1)


def _has_row_names(lines: Sequence[bytes], separator: str, width: int) -> bool:
    """Tell row names from a spare separator at each end, and from unquoted decimal commas."""
    rows = [split_line(line.replace(b'\\"', b'""'), separator) for line in lines]
    longer = [row for row in rows if len(row) == width + 1]
    if len(longer) <= 0.9 * len(rows) or not any(row[-1].strip() for row in longer):
        return False
    firsts = {row[0] for row in longer}
    are_quoted = lines[0].startswith(b'"')
    are_numbers = all(re.fullmatch(r"[1-9]\d*(\.\d+)?", first) for first in firsts)
    if separator == ",":
        return len(firsts) == len(longer) and are_quoted and are_numbers
    return len(firsts) == len(longer) and (are_quoted or are_numbers)
