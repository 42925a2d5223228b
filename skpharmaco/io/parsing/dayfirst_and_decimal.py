"""Settle the order of day and month, and the decimal sign, from all that a table's files show."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.io.formats.chunks import Chunk
from skpharmaco.io.parsing.cells import Column, is_text
from skpharmaco.io.parsing.column_mapping import ColumnMapping
from skpharmaco.io.parsing.dates import DateColumn
from skpharmaco.io.parsing.numbers import NumberColumn

_Choice = TypeVar("_Choice")
_SAMPLED_VALUES = 2_000


class Conventions:
    """The caller's arguments count first, then a file's own columns, then the other files."""

    def __init__(self, dayfirst: bool | None, decimal: str | None) -> None:
        self.dayfirst, self.decimal = dayfirst, decimal
        self._orders = defaultdict[str, set[bool | None]](set)
        self._signs = defaultdict[str, set[str | None]](set)
        self._separators: dict[str, str] = {}
        self._column_orders: dict[tuple[str, str], bool | None] = {}

    def learn_dates(self, source: str, dates: DateColumn) -> None:
        self._orders[source].add(dates.dayfirst)

    def learn_numbers(self, source: str, separator: str, numbers: NumberColumn) -> None:
        self._signs[source].add(numbers.decimal)
        self._separators[source] = separator

    def learn_before_filtering(self, chunk: Chunk, mapping: ColumnMapping) -> None:
        """Look at rows that `codes` may drop, since the few that are kept may prove nothing."""
        is_first = chunk.source not in self._separators
        self._separators[chunk.source] = chunk.separator
        for name, values in chunk.columns:
            if name in mapping.times:
                if self.dayfirst is None and (chunk.source, name) not in self._column_orders:
                    self._learn_order(chunk.source, name, values)
            elif is_first and is_text(values.type) and name not in mapping.labels:
                sample = _sample(name, values[: 10 * _SAMPLED_VALUES])
                self.learn_numbers(chunk.source, chunk.separator, NumberColumn.of(sample))

    def _learn_order(self, source: str, name: str, values: pa.Array | pa.ChunkedArray) -> None:
        if pa.types.is_temporal(values.type) or values.type == pa.float32():
            return
        dates = DateColumn.of(_sample(name, values))
        if dates.has_both_orders:
            self._orders[source] |= {True, False}
            self._column_orders[source, name] = None
        elif len(dates.readings) == 1:
            order = self._column_orders[source, name] = next(iter(dates.readings))
            self._orders[source].add(order)

    def required_order(self, source: str, name: str) -> bool | None:
        """Return the order that a column's dates must have, whatever else they could be."""
        return self._column_orders.get((source, name)) if self.dayfirst is None else self.dayfirst

    def order(self, source: str) -> bool | None:
        """Return the order for a file's dates that could have either."""
        if self.dayfirst is not None:
            return self.dayfirst
        return _agreed(self._orders[source], self._orders.values())

    def sign(self, source: str) -> str | None:
        """Return the decimal sign for a file's numbers that could have either."""
        separator = self._separators.get(source)
        similar = (own for key, own in self._signs.items() if self._separators[key] == separator)
        return _agreed(self._signs.get(source, ()), similar)


def _agreed(
    own: Collection[_Choice | None], everyone: Iterable[Collection[_Choice | None]]
) -> _Choice | None:
    shown = set(own) - {None} or {each for found in everyone for each in found} - {None}
    return shown.pop() if len(shown) == 1 else None


def _sample(name: str, values: pa.Array | pa.ChunkedArray) -> Column:
    distinct = pc.unique(values)
    step = len(distinct) // _SAMPLED_VALUES + 1
    at = np.arange(0, len(distinct), step)
    return Column.of(name, distinct.take(at), at)
