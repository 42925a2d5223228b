"""Decide which counts a report shows.

With `round_to`, each count passes the gate on its own. One more is masked only where a total and
its parts would leave a masked count a single possible value.

Exact counts need more, as one may be subtracted from another. So they are registered first, with
the sums that hold among them, and tried in order of importance. One is shown unless a reader who
had it would know a small count: as the difference of two nested counts, or as a total less its
other parts. That decision is by value, so a count that recurs is masked everywhere.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.tables.disclosure import Gate, masked


class Priority(IntEnum):
    """Masking priority: higher values are masked first."""

    EXPOSED = 0
    ANALYSED = 1
    EVENTS = 2
    FLOW = 3
    CHARACTERISTICS = 4
    FIGURES = 5
    OTHER_ANALYSES = 6
    SET_ASIDE = 7


class Cell:
    """A count, and who is behind it: the union of `sources`, each sorted and distinct.

    Those hold persons, or negative numbers for groups of persons. With None, anybody may be.
    `at_least` is a lower bound of the persons, for a count that does not name them.
    """

    def __init__(self, value: int, sources: Sequence[Ints] | None, at_least: int = 0) -> None:
        self.value, self.sources, self._at_least = int(value), sources, at_least

    @classmethod
    def of(cls, value: int, members: Ints) -> "Cell":
        return cls(value, [np.unique(members)])

    @classmethod
    def joining(cls, value: int, cells: Sequence["Cell"]) -> "Cell":
        if any(each.sources is None for each in cells):
            return cls(value, None)
        return cls(value, [source for each in cells for source in each.sources or ()])

    @cached_property
    def members(self) -> Ints:
        sources = self.sources or [np.empty(0, dtype=np.int64)]
        return sources[0] if len(sources) == 1 else np.unique(np.concatenate(sources))

    @property
    def persons(self) -> int:
        if self.sources is None or self.members[:1].sum() < 0:
            return min(self.value, self._at_least or self.value)
        return len(self.members)

    def nearly_equals(self, part: "Cell", tolerance: int) -> bool:
        """Whether this may count the persons of `part`, and fewer than `tolerance` others."""
        if self.sources is None or part.sources is None:
            return True
        ours, theirs = self.members, part.members
        if not 0 <= len(ours) - len(theirs) < tolerance:
            return False
        return bool((ours.take(np.searchsorted(ours, theirs), mode="clip") == theirs).all())


class _Sum(NamedTuple):
    total: Cell
    parts: Sequence[Cell]


class _ByValue:
    """The cells that are not 0, to look up those near a value."""

    def __init__(self, cells: Iterable[Cell]) -> None:
        self.cells = sorted((each for each in cells if each.value), key=lambda each: each.value)
        self._values = [each.value for each in self.cells]

    def near(self, value: int, reach: int) -> list[Cell]:
        first, stop = (bisect_left(self._values, value + step) for step in (-reach, reach + 1))
        return self.cells[first:stop]


class Masking:
    """Register counts with `count`, `add_sum` and `offer`; `decide`; then ask what is `shown`."""

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self.guards_differences = gate.is_on and not gate.rounds
        self._cells: list[Cell] = []
        self._sums: list[_Sum] = []
        self._offers: list[tuple[Priority, list[Cell]]] = []
        self._derived: dict[tuple[int, int, tuple[int, ...]], Cell] = {}
        self._shown = {0}
        self._also_masked: set[Cell] = set()
        self._visible = self._hidden = _ByValue([])

    def count(self, value: int, members: Ints | None = None, at_least: int = 0) -> Cell:
        """`members` may repeat. Without them, the count is taken to be nested with every other."""
        if self.gate.is_on and members is not None:
            return self.add(Cell.of(value, members))
        return self.add(Cell(value, None, at_least))

    def add(self, cell: Cell) -> Cell:
        self._cells.append(cell)
        return cell

    def count_apart(self, value: int) -> Cell:
        """Register records that are no part of any count whose members are known."""
        return self.count(value, np.array([np.iinfo(np.int64).min + len(self._cells)]))

    def add_sum(self, total: Cell, parts: Sequence[Cell]) -> None:
        """Note that a reader can take these parts from this total. They need not fill it."""
        self._sums.append(_Sum(total, parts))

    def offer(self, cells: Iterable[Cell], priority: Priority) -> None:
        """Ask for counts to be shown, the most important first."""
        self._offers.append((priority, list(cells)))

    def decide(self) -> None:
        for total, parts in self._sums if self.gate.rounds else ():
            exact = np.array([each.value for each in parts])
            if exact.sum() == total.value:
                self._also_masked.update(compress(parts, self._would_fix(exact, self.shown(parts))))
        if not self.guards_differences:
            return
        safe: set[Cell] = set()
        for _, offered in sorted(self._offers, key=lambda offer: offer[0]):
            values = list(dict.fromkeys(c.value for c in offered if not self._is_small(c)))
            for tried in ({*values}, *({value} for value in values)):
                if tried <= self._shown:
                    continue
                known = self._known(self._shown | tried)
                if known is not None and not self._gives_away(_ByValue(known), safe):
                    self._shown |= tried
                    safe = set(known)
        self._visible = _ByValue(safe)
        offered = [cell for _, cells in self._offers for cell in cells]
        self._hidden = _ByValue(cell for cell in offered if cell.value not in self._shown)

    def shown(self, cells: Iterable[Cell | None]) -> Floats:
        """Return each count as the report has it; NaN if it is masked, or None."""
        given = [
            (np.nan, 0) if each is None or each in self._also_masked else (each.value, each.persons)
            for each in cells
        ]
        values, persons = np.reshape(given, (-1, 2)).T
        if self.guards_differences:
            values = np.where(np.isin(values, list(self._shown)), values, np.nan)
        return self.gate.counts(values, persons)

    def column(self, cells: Sequence[Cell | None]) -> pd.Series:
        """Return the counts for a table."""
        given = pd.Series([None if each is None else each.value for each in cells], dtype="Int64")
        return masked(self.shown(cells), given if given.hasnans else given.astype(np.int64))

    def is_masked(self, value: int) -> bool:
        """Return whether a table masks this count, which no other number may then reveal."""
        return bool(self._hidden.near(value, 0))

    def shown_in_long_list(
        self, parts: Sequence[Cell], *, adds_up: bool, hide: Mask | bool = False
    ) -> Floats:
        """After `decide`, judge counts that are not nested among themselves, in one pass.

        If the list `adds_up` to a total that may be known, its masked rest must not be small.
        """
        values = np.array([each.value for each in parts], dtype=np.int64)
        shown = self.gate.counts(values, [each.persons for each in parts])
        if not self.guards_differences:
            return np.where(adds_up and self._would_fix(values, shown), np.nan, shown)
        shown[np.array([self._clashes(each) for each in parts], dtype=bool) | hide] = np.nan
        for k in np.argsort(values, kind="stable") if adds_up else ():
            if np.isnan(shown[k]):
                continue
            hidden = np.isnan(shown)
            subtotal = [parts[i] for i in np.flatnonzero(~hidden).tolist()]
            if not self._reveals_small_count(values[hidden].tolist()) and not self._clashes(
                Cell.joining(values[~hidden].sum(), subtotal)
            ):
                break
            shown[k] = np.nan
        return shown

    def _would_fix(self, values: Ints, shown: Floats) -> Mask:
        """Mark the last part shown, if it helps a rounded total to fix the masked ones.

        Parts of 100 and 100 are at least 196, so a total of 195 leaves exactly 1 for a third.
        """
        least, step = self.gate.min_count, self.gate.round_to
        hidden, seen = values[np.isnan(shown)], np.flatnonzero(shown > 0)
        (total,) = self.gate.counts([values.sum()], least)
        below, above = step // 2, (step - 1) // 2
        lowest = total - below - (shown[seen] + above).sum()
        highest = total + above - np.maximum(shown[seen] - below, least).sum()
        is_fixed = highest == len(hidden) or lowest == hidden.sum() == len(hidden) * (least - 1)
        return np.isin(np.arange(len(values)), seen[-1:]) & bool(len(hidden) and is_fixed)

    def _clashes(self, cell: Cell) -> bool:
        least = self.gate.min_count
        return self._is_near(cell, self._visible) or any(
            cell.nearly_equals(other, least) or other.nearly_equals(cell, least)
            for other in self._hidden.near(cell.value, 0)
        )

    def _is_small(self, cell: Cell) -> bool:
        """Many records of a few persons tell as much about them as a small count does."""
        return 0 < min(cell.value, cell.persons) < self.gate.min_count

    def _reveals_small_count(self, hidden: Sequence[int]) -> bool:
        """Return whether the sum of these masked counts is small, or shows that each is 1."""
        return 0 < sum(hidden) < max(self.gate.min_count, sum(map(bool, hidden)) + 1)

    def _known(self, shown: set[int]) -> list[Cell] | None:
        """Return all that follows from these values by the sums; None if that fixes a small one."""
        values, n_before = set(shown), 0
        derived: list[Cell] = []
        while len(values) > n_before:
            n_before, derived = len(values), []
            for position, (total, parts) in enumerate(self._sums):
                seen = tuple(k for k, part in enumerate(parts) if part.value in values)
                hidden = tuple(k for k, part in enumerate(parts) if part.value not in values)
                subtotal = sum(parts[k].value for k in seen)
                if subtotal == total.value:
                    values.add(subtotal)
                elif len(seen) > 1:
                    derived.append(self._derive(position, subtotal, seen))
                rest = total.value - subtotal
                if total.value in values and subtotal and rest > 0:
                    derived.append(self._derive(position, rest, hidden))
                    if rest == len(hidden) or self._is_small(derived[-1]):
                        return None
                    if len(hidden) == 1 and parts[hidden[0]].value == rest:
                        values.add(rest)
        return [each for each in self._cells if each.value in values] + derived

    def _derive(self, position: int, value: int, which: tuple[int, ...]) -> Cell:
        if (key := (position, value, which)) not in self._derived:
            parts = [self._sums[position].parts[k] for k in which]
            is_exact = sum(part.value for part in parts) == value
            self._derived[key] = Cell.joining(value, parts) if is_exact else Cell(value, None)
        return self._derived[key]

    def _gives_away(self, known: _ByValue, safe: set[Cell]) -> bool:
        """Those in `safe` have passed this test together."""
        new: Iterator[Cell] = (each for each in known.cells if each not in safe)
        return any(c.value < self.gate.min_count or self._is_near(c, known) for c in new)

    def _is_near(self, cell: Cell, known: _ByValue) -> bool:
        """Return whether a known count differs from this one by a few of the same persons."""
        least = self.gate.min_count
        return any(
            other.nearly_equals(cell, least)
            if other.value > cell.value
            else cell.nearly_equals(other, least)
            for other in known.near(cell.value, least - 1)
            if other.value != cell.value
        )
