"""Keep the rows with the wanted codes while a file is read."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.array_types import Mask
from skpharmaco.codes.conditions import WhereCounts, levels_of, meeting, warn_of_conditions
from skpharmaco.codes.marked_codes import unmarked
from skpharmaco.codes.sets import Codes, check_sets, pool, read_sets
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.io.formats.chunks import Chunk
from skpharmaco.io.parsing.cells import BadRowsError, Column
from skpharmaco.io.parsing.column_mapping import ColumnMapping
from skpharmaco.io.parsing.ids_and_codes import read_labels
from skpharmaco.messages import shorten
from skpharmaco.tables.nesting import CODE_COLUMNS


class CodeFilter:
    """Matches each distinct code once, and remembers all, to warn of those that nearly match."""

    def __init__(self, codes: Codes, mapping: ColumnMapping) -> None:
        if not mapping.codes:
            raise DesignError(
                f"codes is for prescriptions and events; {mapping.table} have none. Leave it out."
            )
        named = pool(read_sets(codes, "codes"))
        bare = [unmarked(pattern, lambda _: [], []) for pattern in named.patterns]
        if {table for table, _ in bare} - {None, mapping.table}:
            raise DesignError(
                "codes marks a code as another table's, with 'drug:' or 'event:', but these are "
                f"{mapping.table}. Remove that code or its prefix."
            )
        self._wanted = replace(named, patterns=tuple(pattern for _, pattern in bare))
        self._mapping = mapping
        self._seen = self._matched = pa.array([], pa.large_string())

    @property
    def columns(self) -> list[str]:
        """The columns that a ``where`` reads."""
        return [key for each in self._wanted.lists for key in each.where]

    def rows_of(self, chunk: Chunk) -> Chunk:
        """Keep the rows in which any of the columns of codes has a wanted one."""
        keep = np.zeros(len(chunk.rows), dtype=bool)
        for name, values in chunk.columns:
            if name in self._mapping.codes:
                keep |= self._marked_rows(Column.of(name, values, chunk.rows).decoded())
        return chunk.where(keep)

    def records_of(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Apply `where`, and drop the other codes of wide rows. Then judge what was matched."""
        check_sets([self._wanted], "codes", sorted(self._seen.to_pylist()))
        position, codes = pd.factorize(frame[CODE_COLUMNS[self._mapping.table]])
        if absent := [name for name in self.columns if name not in frame.columns]:
            raise DesignError(
                f"codes: where names the column {absent[0]!r}, but the {self._mapping.table} "
                f"have {shorten(list(frame.columns))}."
            )
        keep, counts = np.zeros(len(frame), dtype=bool), []
        lists = [None, *self._wanted.lists]
        for each, (found, _) in zip(lists, self._wanted.by_condition(codes.tolist()), strict=True):
            rows = np.flatnonzero(np.append(found, False)[position])
            if each is not None and each.where:
                levels = {key: levels_of(frame[key].take(rows)) for key in each.where}.__getitem__
                counts.append(WhereCounts.of(each, levels, len(rows)))
                rows = rows[meeting(each.where, levels, len(rows))]
            keep[rows] = True
        warn_of_conditions([counts])
        return frame[keep]

    def _marked_rows(self, column: Column) -> Mask:
        if not column.is_text:
            return self._could_match(column)
        each = np.arange(len(column.values))
        distinct = Column(column.name, column.values, pa.array(each), each)
        try:
            return column.by_row_mask(pa.array(self._could_match(distinct), pa.bool_()))
        except RecordError:
            return self._could_match(column)  # For the error to name the file's rows.

    def _could_match(self, column: Column) -> Mask:
        """A damaged code could be a wanted one: its row is kept, to be refused or set aside."""
        try:
            codes = read_labels(column, are_ids=False)
        except BadRowsError as error:
            keep = np.isin(column.rows, error.rows)
            keep[~keep] = self._could_match(column.where(~keep))
            return keep
        distinct = pc.unique(codes).drop_null()
        text = distinct.cast(pa.large_string())
        new = text.filter(pc.invert(pc.is_in(text, self._seen)))
        if len(new):
            found = new.filter(pa.array(self._wanted.matches(new.to_pylist())))
            self._seen = pa.concat_arrays([self._seen, new])
            self._matched = pa.concat_arrays([self._matched, found])
        return np.asarray(pc.is_in(codes, distinct.filter(pc.is_in(text, self._matched))))
