"""Split CSV and other delimited text into columns of text, a block at a time.

Arrow splits the regular rows. It cannot find a header below a title, read R's row names or say
which row is at fault, and `csv.Sniffer` cannot tell a separator from titles or decimal commas.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from skpharmaco.array_types import Ints
from skpharmaco.exceptions import RecordError, RecordWarning
from skpharmaco.io.formats.chunks import EXCEL_ROWS, Chunk, SetAside
from skpharmaco.io.parsing.header import SEARCHED_ROWS, Header
from skpharmaco.limits import check_file_size
from skpharmaco.messages import Label, Message, warn

_FOOTER = re.compile(rb"(?:\A|(?<=[\r\n]))(?:```|\(\d+ rows?(?: affected)?\))\s*\Z")
HEAD_BYTES = 1 << 20
_COMPARED_BYTES = 100_000
_SEPARATORS = ",;\t|"
_QUOTED_WORDS = rb'"[^"]*"(?: "[^"]*")+\s*'


def read_delimited(
    blocks: Iterator[bytes], header: Header, set_aside: SetAside | None, source: str
) -> Iterator[Chunk]:
    """Yield at least one chunk. Rows of the wrong length are counted in `set_aside`, if given."""
    runs = _whole_lines(blocks)
    head = b""
    while len(head) < HEAD_BYTES and (lines := next(runs, None)) is not None:
        head += lines
    layout = _Layout.of(head, header)
    splitter = _Splitter(layout, header, set_aside)
    earlier = b""
    for lines, following in pairwise(chain([head[layout.n_bytes :]], runs, [b""])):
        if not following and (footer := _FOOTER.search(lines, max(len(lines) - 100, 0))):
            lines = lines[: footer.start()]
        if not following:
            _refuse_cut_off_date(earlier[-_COMPARED_BYTES:] + lines[-_COMPARED_BYTES:])
        yield splitter.split(lines, is_last=not following)
        earlier = lines
    if splitter.next_row - 1 == EXCEL_ROWS:
        message = Message(
            "{file} has exactly as many rows as an Excel sheet holds, so it was probably cut off "
            "when it was saved there. Export it again from its source.",
            file=Label(source),
        )
        warn(RecordWarning, message)


def _refuse_cut_off_date(text: bytes) -> None:
    """Cut short, 2020-01-26 is still a date. Other spellings are not, and are refused later."""
    last = re.search(rb"\d{4}([-/.])\d\d\1[0-3]\Z", text[-9:])
    if last and not re.search(rb"\d{4}([-/.])(?:\d\1\d|\d\d\1\d\D)", text):
        raise RecordError(
            "The file is cut off inside the date that ends its last row. Copy it again or, if "
            "that date is whole, add a line break after it."
        )


def _whole_lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Cut the text anew, at the ends of lines. No run of lines is empty."""
    rest = b""
    for block in blocks:
        text = rest + block
        end = text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1
        rest = text[end:]
        check_file_size("line_bytes", len(rest))
        if end:
            yield text[:end]
    if rest:
        yield rest


class _Splitter:
    """Splits one file's runs of lines in turn, and numbers its rows as a spreadsheet would."""

    def __init__(self, layout: _Layout, header: Header, set_aside: SetAside | None) -> None:
        self._layout, self._set_aside = layout, set_aside
        self._wanted = [k for k, name in enumerate(layout.names) if header.wants(name)]
        self._wanted = [k for k in self._wanted if k >= layout.has_row_names]
        self.next_row = layout.first_row
        self._unfinished = b""  # A row with a quoted value that goes on in the next run.

    def split(self, lines: bytes, is_last: bool) -> Chunk:
        if self._layout.is_from_r:
            lines = lines.replace(b'\\"', b'""')
        lines, self._unfinished = self._unfinished + lines, b""
        columns, rows = self._split_regular(lines) or self._split_irregular(lines, is_last)
        names = [self._layout.names[k] for k in self._wanted]
        named = list(zip(names, columns, strict=True))
        return Chunk(named, rows, separator=self._layout.separator)

    def _split_regular(self, lines: bytes) -> tuple[list[pa.ChunkedArray], Ints] | None:
        """Split with Arrow, which is fast, or return None if the text needs a closer look."""
        separator = self._layout.separator
        has_quotes = b'"' in lines
        if has_quotes and (
            np.count_nonzero(np.frombuffer(lines, np.uint8) == ord('"')) % 2
            or f'{separator} "'.encode() in lines
            or self._ends_in_quotes(lines)
        ):
            return None
        keys = [str(k) for k in range(len(self._layout.names))]
        wanted = [keys[k] for k in self._wanted]
        # Arrow's threads must not hold Python's memory: letting go of it at exit can abort.
        copy = pa.allocate_buffer(len(lines))
        memoryview(copy).cast("B")[:] = lines
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(copy),
                arrow_csv.ReadOptions(
                    column_names=keys, block_size=len(lines) + 1, use_threads=False
                ),
                arrow_csv.ParseOptions(
                    delimiter=separator,
                    quote_char='"' if has_quotes else False,
                    newlines_in_values=has_quotes,
                ),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.large_string()),
                    include_columns=wanted,
                    check_utf8=False,
                    null_values=["NA"],
                    strings_can_be_null=self._layout.is_from_r,  # R quotes the code "NA".
                    quoted_strings_can_be_null=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        filled, n_lines = _filled_lines(lines, table.num_rows)
        if len(filled) != table.num_rows:  # Arrow lets an unclosed quote swallow later rows.
            return None
        self.next_row += n_lines
        return table.columns, filled + (self.next_row - n_lines)

    def _ends_in_quotes(self, lines: bytes) -> bool:
        text = lines.rstrip(b"\r\n")
        last = text[max(text.rfind(b"\n"), text.rfind(b"\r")) + 1 :]
        try:
            list(self._reader(iter([last.decode()])))
        except csv.Error:
            return True
        return False

    def _reader(self, lines: Iterator[str]) -> Iterator[list[str]]:
        separator = self._layout.separator
        return csv.reader(
            lines, delimiter=separator, skipinitialspace=separator != " ", strict=True
        )

    def _split_irregular(self, text: bytes, is_last: bool) -> tuple[list[pa.Array], Ints]:
        """Allow line breaks in values, spaces before quotes, and spare separators."""
        lines = text.splitlines(keepends=True)
        names, rows, numbers, n_lines = self._layout.names, [], [], 0
        least = max(k for k, name in enumerate(names) if name) + 1
        reader = self._reader(map(bytes.decode, lines))
        try:
            for row in reader:
                n_lines = reader.line_num  # type: ignore[attr-defined]
                if len(row) == len(names):
                    is_record = True
                elif len(row) >= least and _is_empty(row[len(names) :]):
                    is_record = True
                    row += [""] * (len(names) - len(row))
                else:
                    is_record = False
                    if not _is_empty(row):
                        is_cut_off = is_last and n_lines == len(lines) and text[-1] not in b"\r\n"
                        self._wrong_length(len(row), is_cut_off)
                if is_record:
                    rows.append(row)
                    numbers.append(self.next_row)
                self.next_row += 1
        except csv.Error as error:
            if is_last or "end of data" not in str(error):
                raise RecordError(
                    f"Row {self.next_row:,} has a quote that is not closed where its value ends "
                    f"({error}). Close it, and double any quote inside a value."
                ) from None
            self._unfinished = b"".join(lines[n_lines:])
        columns = [pa.array([row[k] for row in rows], pa.large_string()) for k in self._wanted]
        return columns, np.array(numbers, dtype=np.int64)

    def _wrong_length(self, n_fields: int, is_cut_off: bool) -> None:
        layout = self._layout
        if self._set_aside is None or is_cut_off:
            raise RecordError(
                f"Row {self.next_row:,} has {n_fields - layout.has_row_names} fields, but the "
                f"header has {len(layout.names) - layout.has_row_names}. The file may be cut off, "
                f"or a value may hold {layout.separator!r} without quotes. Correct or remove that "
                "row."
            )
        self._set_aside.reasons["number of fields is not the header's"] += 1


def _is_empty(fields: list[str]) -> bool:
    return not "".join(fields).strip(" \t\x00\x1a")


def _filled_lines(text: bytes, n_rows: int) -> tuple[Ints, int]:
    """Return the positions of the lines that are not empty, and the number of all lines."""
    codes = np.frombuffer(text, np.uint8)
    is_end = codes == ord("\n")
    if b"\r" in text:
        is_end |= (codes == ord("\r")) & ~np.append(is_end[1:], False)
    is_end[-1] = True
    n_lines = int(np.count_nonzero(is_end))
    if n_lines == n_rows:
        return np.arange(n_rows), n_lines
    first = codes[np.append(0, np.flatnonzero(is_end)[:-1] + 1)]
    return np.flatnonzero((first != ord("\n")) & (first != ord("\r"))), n_lines


@dataclass(frozen=True)
class _Layout:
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
    def of(cls, data: bytes, header: Header) -> _Layout:
        end_of_head = max(data.find(b"\n", HEAD_BYTES), HEAD_BYTES) + 1
        lines = data[:end_of_head].splitlines(keepends=True)[:SEARCHED_ROWS]
        separator = _separator(lines, header)
        head = [_split_line(line, separator) for line in lines]
        at = header.best_row(head)[0]
        end = _end_of_header(lines, at, separator)
        head[at:end] = [_split_line(b"".join(lines[at:end]), separator)]
        names = header.names_in(head, at)
        body = [line for line in lines[end:] if line.strip()]
        has_row_names = _has_row_names(body, separator, len(names))
        is_from_r = (has_row_names or separator == " ") and lines[at].startswith(b'"')
        n_bytes = sum(map(len, lines[:end]))
        names = [""] * has_row_names + names
        return cls(separator, names, at + 2, n_bytes, has_row_names, is_from_r)


def _split_line(line: bytes, separator: str) -> list[str]:
    with suppress(csv.Error):
        text = line.decode(errors="replace")
        return next(csv.reader([text], delimiter=separator, skipinitialspace=separator != " "), [])
    return []


def _separator(lines: Sequence[bytes], header: Header) -> str:
    ranks = {
        each: header.best_row([_split_line(line, each) for line in lines])[1]
        for each in _SEPARATORS
    }
    best = max(ranks, key=lambda each: ranks[each])
    if ranks[best][0] or not lines:
        return best
    # Titles and names hold spaces too, so only a first line can show that they separate.
    is_whole, n_known = header.score(_split_line(lines[0], " "))
    return " " if (is_whole and n_known > 1) or re.fullmatch(_QUOTED_WORDS, lines[0]) else best


def _end_of_header(lines: Sequence[bytes], at: int, separator: str) -> int:
    """A name that wraps in its cell is quoted, and goes on in the next line."""
    if f'{separator}"'.encode() not in b"".join(lines[at : at + 1]):
        return at + 1
    ends = range(at + 1, len(lines) + 1)
    return next((k for k in ends if b"".join(lines[at:k]).count(b'"') % 2 == 0), at + 1)


def _has_row_names(lines: Sequence[bytes], separator: str, width: int) -> bool:
    """Tell row names from a spare separator at each end, and from unquoted decimal commas."""
    rows = [_split_line(line.replace(b'\\"', b'""'), separator) for line in lines]
    longer = [row for row in rows if len(row) == width + 1]
    if len(longer) <= 0.9 * len(rows) or not any(row[-1].strip() for row in longer):
        return False
    firsts = {row[0] for row in longer}
    are_quoted = lines[0].startswith(b'"')
    are_numbers = all(re.fullmatch(r"[1-9]\d*(\.\d+)?", first) for first in firsts)
    if separator == ",":
        return len(firsts) == len(longer) and are_quoted and are_numbers
    return len(firsts) == len(longer) and (are_quoted or are_numbers)
