"""Split UTF-8 text into columns of text, a block at a time."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from skpharmaco.array_types import Ints
from skpharmaco.exceptions import RecordError
from skpharmaco.io.formats.encoding import count_byte
from skpharmaco.io.formats.pieces import Piece, SetAside
from skpharmaco.io.formats.text_layout import HEAD_BYTES, TextLayout
from skpharmaco.io.parsing.header import Header

_LONGEST_LINE = 16_000_000
_FOOTER = re.compile(rb"(?:\A|(?<=[\r\n]))(?:```|\(\d+ rows?(?: affected)?\))\s*\Z")


def read_delimited(
    blocks: Iterator[bytes], header: Header, set_aside: SetAside | None
) -> Iterator[Piece]:
    """Yield at least one piece. Rows of the wrong length are counted in `set_aside`, if given."""
    runs = _whole_lines(blocks)
    head = b""
    while len(head) < HEAD_BYTES and (lines := next(runs, None)) is not None:
        head += lines
    layout = TextLayout.of(head, header)
    splitter = _Splitter(layout, header, set_aside)
    for lines, following in pairwise(chain([head[layout.n_bytes :]], runs, [b""])):
        if not following and (footer := _FOOTER.search(lines, max(len(lines) - 100, 0))):
            lines = lines[: footer.start()]
        yield splitter.split(lines, is_last=not following)


def _whole_lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Cut the text anew, at the ends of lines. No run of lines is empty."""
    rest = b""
    for block in blocks:
        text = rest + block
        end = text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1
        rest = text[end:]
        if len(rest) > _LONGEST_LINE:
            raise RecordError(
                f"A line is longer than {_LONGEST_LINE:,} bytes, so this is not a table in text. "
                "Export it as CSV or Parquet."
            )
        if end:
            yield text[:end]
    if rest:
        yield rest


class _Splitter:
    """Splits one file's runs of lines in turn, and numbers its rows as a spreadsheet would."""

    def __init__(self, layout: TextLayout, header: Header, set_aside: SetAside | None) -> None:
        self._layout, self._set_aside = layout, set_aside
        self._wanted = [k for k, name in enumerate(layout.names) if header.wants(name)]
        self._wanted = [k for k in self._wanted if k >= layout.has_row_names]
        self._next_row = layout.first_row
        self._unfinished = b""  # A row with a quoted value that goes on in the next run.

    def split(self, lines: bytes, is_last: bool) -> Piece:
        if self._layout.is_from_r:
            lines = lines.replace(b'\\"', b'""')
        lines, self._unfinished = self._unfinished + lines, b""
        columns, rows = self._split_regular(lines) or self._split_irregular(lines, is_last)
        names = [self._layout.names[k] for k in self._wanted]
        named = list(zip(names, columns, strict=True))
        return Piece(named, rows, separator=self._layout.separator)

    def _split_regular(self, lines: bytes) -> tuple[list[pa.ChunkedArray], Ints] | None:
        """Split with Arrow, which is fast, or return None if the text needs a closer look."""
        separator = self._layout.separator
        has_quotes = b'"' in lines
        if has_quotes and (
            count_byte(lines, '"') % 2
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
        self._next_row += n_lines
        return table.columns, filled + (self._next_row - n_lines)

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
                    numbers.append(self._next_row)
                self._next_row += 1
        except csv.Error as error:
            if is_last or "end of data" not in str(error):
                raise RecordError(
                    f"Row {self._next_row:,} has a quote that is not closed where its value ends "
                    f"({error}). Close it, and double any quote inside a value."
                ) from None
            self._unfinished = b"".join(lines[n_lines:])
        columns = [pa.array([row[k] for row in rows], pa.large_string()) for k in self._wanted]
        return columns, np.array(numbers, dtype=np.int64)

    def _wrong_length(self, n_fields: int, is_cut_off: bool) -> None:
        layout = self._layout
        if self._set_aside is None or is_cut_off:
            raise RecordError(
                f"Row {self._next_row:,} has {n_fields - layout.has_row_names} fields, but the "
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
