"""Split UTF-8 text with commas, semicolons, tabs or bars into columns of text."""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from skpharmaco.exceptions import RecordError
from skpharmaco.io.cells import Sheet
from skpharmaco.io.header import SEARCHED_ROWS, Header

_SEPARATORS = ",;\t|"
_HEAD_BYTES = 1 << 18
_FOOTER = re.compile(rb"[\r\n](?:```|\(\d+ rows?(?: affected)?\))\s*\Z")


def read_delimited(data: bytes, header: Header) -> Sheet:
    if footer := _FOOTER.search(data, max(len(data) - 100, 0)):
        data = data[: footer.start()]
    lines = data[:_HEAD_BYTES].splitlines(keepends=True)[:SEARCHED_ROWS]
    heads = {each: [_fields(line, each) for line in lines] for each in _SEPARATORS}
    separator = max(heads, key=lambda each: header.best_row(heads[each])[1])
    at = header.best_row(heads[separator])[0]
    # A name that wraps in its cell is quoted, and goes on in the next line.
    ends = range(at + 1, len(lines) + 1)
    end = next((k for k in ends if b"".join(lines[at:k]).count(b'"') % 2 == 0), at + 1)
    end = end if f'{separator}"'.encode() in b"".join(lines[at : at + 1]) else at + 1
    names = header.names(_fields(b"".join(lines[at:end]), separator))
    body = memoryview(data)[sum(map(len, lines[:end])) :]
    wanted = [k for k, name in enumerate(names) if header.wants(name)]

    has_quotes = b'"' in data
    columns = None
    if not (has_quotes and (f'{separator} "'.encode() in data or data.count(b'"') % 2)):
        columns = _split_regular(body, separator, len(names), wanted, has_quotes)
    if columns is None:
        columns = _split_irregular(body, separator, names, wanted, at + 2)
    return Sheet.of(
        [(names[k], values) for k, values in zip(wanted, columns, strict=True)], at + 2, separator
    )


def _fields(line: bytes, separator: str) -> list[str]:
    with suppress(csv.Error):
        text = line.decode(errors="replace")
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return []


def _split_regular(
    body: memoryview, separator: str, width: int, wanted: Sequence[int], has_quotes: bool
) -> list[pa.ChunkedArray] | None:
    """Split with Arrow, which is fast, or return None if the text needs a closer look."""
    keys = [str(k) for k in range(width)]
    # Arrow's threads must not hold Python's memory: letting go of it at exit can abort.
    copy = pa.allocate_buffer(len(body))
    memoryview(copy).cast("B")[:] = body
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(copy),
            arrow_csv.ReadOptions(column_names=keys),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=has_quotes, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.large_string()),
                include_columns=None if has_quotes else [keys[k] for k in wanted],
            ),
        )
    except pa.ArrowInvalid:
        return None
    # Arrow lets a quote that is never closed swallow the rows after it.
    if has_quotes and any(
        pc.any(pc.match_substring_regex(column, "[\r\n]")).as_py() for column in table.columns
    ):
        return None
    return [table[keys[k]] for k in wanted]


def _split_irregular(
    body: memoryview, separator: str, names: Sequence[str], wanted: Sequence[int], first_row: int
) -> list[pa.ChunkedArray]:
    """Allow spaces before quotes, and spare separators. Name the row of anything else."""
    text = io.TextIOWrapper(io.BytesIO(body), "utf-8", newline="")
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
    width, least = len(names), max(k for k, name in enumerate(names) if name) + 1
    chunks: list[list[pa.Array]] = [[] for _ in wanted]
    n_read = 0

    def padded(row: list[str]) -> list[str]:
        nonlocal n_read
        n_read += 1
        if len(row) == width:
            return row
        if "".join(row[width:] if len(row) >= least else row).strip(" \t\x00\x1a"):
            raise RecordError(
                f"Row {first_row + n_read - 1:,} has {len(row)} fields, but the header has "
                f"{width}. The file may be cut off, or a value may hold {separator!r} without "
                "quotes. Mend or remove that row."
            )
        return (row + [""] * width)[:width]

    try:
        while rows := [padded(row) for row in islice(reader, 100_000)]:
            for chunk, k in zip(chunks, wanted, strict=True):
                chunk.append(pa.array([row[k] for row in rows], pa.large_string()))
    except csv.Error as error:
        raise RecordError(
            f"Row {first_row + n_read:,} has a quote that is not closed where its value ends "
            f"({error}). Close it, and double any quote inside a value."
        ) from None
    return [pa.chunked_array(chunk, pa.large_string()) for chunk in chunks]
