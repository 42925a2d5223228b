"""The options of each format's reader, and the chunks of rows that it yields."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from skpharmaco.array_types import Ints, Mask
from skpharmaco.io.parsing.cells import Column, Sheet

CELLS_A_CHUNK = 5_000_000
EXCEL_ROWS = 1_048_576


@dataclass(frozen=True, repr=False)
class SetAside:
    """The bad rows by reason, and the ids of those that came from a table of persons."""

    reasons: Counter[str] = field(default_factory=Counter)
    person_ids: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Options:
    """How to read a `table`, whose `labels` are ids or codes and whose `times` are dates.

    If `set_aside` is given, bad rows are counted there by reason, and raise no error.
    """

    table: str
    encoding: str | None = None
    sheet: str | None = None
    labels: Collection[str] = ()
    times: Collection[str] = ()
    set_aside: SetAside | None = None


@dataclass(frozen=True, repr=False)
class Chunk:
    """Some `rows` of one file, as stored, and the share of the file that is `done` after them.

    `labelled` tells, for each column that has value labels, whether they replaced its numbers.
    """

    columns: Sequence[tuple[str, pa.Array | pa.ChunkedArray]]
    rows: Ints
    done: float = 1.0
    separator: str = ""
    labelled: Mapping[str, bool] = field(default_factory=dict)
    source: str = ""

    def where(self, keep: Mask) -> Chunk:
        if keep.all():
            return self
        marks = pa.array(keep)
        columns = [(name, values.filter(marks)) for name, values in self.columns]
        return replace(self, columns=columns, rows=self.rows[keep])

    def sheet(self) -> Sheet:
        """Tidy the values, and drop the empty rows."""
        columns = [Column.of(name, values, self.rows) for name, values in self.columns]
        filled = np.zeros(len(self.rows), dtype=bool)
        for column in columns:
            if not filled.all():
                filled |= ~column.blank
        return Sheet(columns, self.separator, self.source).where(filled)


def join_chunks(chunks: Sequence[Chunk]) -> Chunk:
    """Put the chunks of one file together."""
    if len(chunks) == 1:
        return chunks[0]
    tables = [pa.table({str(k): v for k, (_, v) in enumerate(each.columns)}) for each in chunks]
    names = [name for name, _ in chunks[0].columns]
    columns = list(zip(names, pa.concat_tables(tables).columns, strict=True))
    return replace(chunks[-1], columns=columns, rows=np.concatenate([p.rows for p in chunks]))
