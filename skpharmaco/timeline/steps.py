"""Step functions of (person, day), and the splitting of time where they change."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from skpharmaco.array_types import Ints, Mask
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import (
    blocks,
    day_of,
    expand_ranges,
    pack,
    person_of,
    run_starts,
    search_in_order,
    sorted_union,
)

_Name = TypeVar("_Name")


@dataclass(frozen=True, repr=False)
class Steps:
    """``values[i]`` holds from ``keys[i]`` (sorted) to the next key; 0 holds before the first."""

    keys: Ints
    values: Ints

    def at(self, sorted_keys: Ints) -> Ints:
        return self.on_grid(np.searchsorted(sorted_keys, self.keys), len(sorted_keys))

    def on_grid(self, position: Ints, size: int) -> Ints:
        """Return the values on `size` sorted points, given each key's `position` among them."""
        opening = np.zeros(1, dtype=self.values.dtype)
        lengths = np.diff(position, prepend=0, append=size)
        return np.repeat(np.concatenate([opening, self.values]), lengths)

    def between(self, first: int, last: int) -> Steps:
        """Keep the steps that bear on the keys `first` to `last`."""
        low, high = np.searchsorted(self.keys, (first, last), side="right")
        return Steps(self.keys[max(low - 1, 0) : high], self.values[max(low - 1, 0) : high])

    def days(self, chosen: Mask) -> Intervals:
        """Return the days of the `chosen` steps, each of which the person's next step ends."""
        opening = np.flatnonzero(chosen)
        opens, closes = self.keys[opening], self.keys[opening + 1]
        return Intervals(person_of(opens), day_of(opens), day_of(closes) - 1)

    def compressed(self) -> Steps:
        """Drop the steps that change nothing."""
        changes = run_starts(self.values)
        return Steps(self.keys[changes], self.values[changes])


def tabulate(
    periods: Intervals, steps: Mapping[_Name, Steps]
) -> tuple[Intervals, dict[_Name, Ints]]:
    """Split `periods` at every key of `steps`; return the pieces, and each function on them."""
    most = len(periods) + sum(len(each.keys) for each in steps.values())
    # Pages that are never written cost nothing, and the blocks need no joining afterwards.
    person, first, last = (np.empty(most, dtype=np.int32) for _ in range(3))
    values = {name: np.empty(most, dtype=each.values.dtype) for name, each in steps.items()}
    filled = 0
    for block in blocks(len(periods), 1 << 11):
        pieces, columns = _split(periods.where(block), steps.values())
        rows = slice(filled, filled := filled + len(pieces))
        person[rows], first[rows], last[rows] = pieces.person, pieces.first, pieces.last
        for whole, column in zip(values.values(), columns, strict=True):
            whole[rows] = column
    pieces = Intervals(person[:filled], first[:filled], last[:filled])
    return pieces, {name: column[:filled] for name, column in values.items()}


def _split(periods: Intervals, steps: Iterable[Steps]) -> tuple[Intervals, list[Ints]]:
    edges = np.column_stack([periods.first_keys, periods.last_keys + 1]).ravel()
    observed = Steps(edges, np.tile(np.array([True, False]), len(periods)))
    functions = [observed, *(each.between(edges[0], edges[-1]) for each in steps)]
    keys = np.concatenate([each.keys for each in functions])
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    distinct = run_starts(keys)
    position = np.empty_like(order)
    position[order] = np.cumsum(distinct) - 1
    keys = keys[distinct]
    positions = np.split(position, np.cumsum([len(each.keys) for each in functions[:-1]]))
    inside, *columns = (
        each.on_grid(own, len(keys)) for each, own in zip(functions, positions, strict=True)
    )
    rows = np.flatnonzero(inside)
    opens = keys[rows]
    pieces = Intervals(person_of(opens), day_of(opens), day_of(keys[rows + 1] - 1))
    return pieces, [column[rows] for column in columns]


def subdivide(
    pieces: Intervals, values: Mapping[_Name, Ints], steps: Mapping[_Name, Steps]
) -> tuple[Intervals, dict[_Name, Ints]]:
    """Add `steps` to what `tabulate` returned, as if it had been given them too."""
    if len(pieces) == 0:
        return pieces, {**values, **{name: each.values[:0] for name, each in steps.items()}}
    keys = sorted_union(*(each.keys for each in steps.values()))
    day = day_of(keys)
    latest = search_in_order(pieces.first_keys, keys, side="right") - 1
    inside = (latest >= 0) & (pieces.person[latest] == person_of(keys))
    inside &= day <= pieces.last[latest]
    splits = inside & (day > pieces.first[latest])
    position = latest + np.cumsum(splits) + ~inside
    added, opening = position.compress(splits), day.compress(splits)
    size = len(pieces) + len(added)

    parent = np.ones(size, dtype=np.intp)
    parent[0] = parent[added] = 0
    np.cumsum(parent, out=parent)
    split = pieces.where(parent)
    split.first[added], split.last[added - 1] = opening, opening - 1
    columns = {name: column[parent] for name, column in values.items()}
    for name, each in steps.items():
        is_all = np.array_equal(each.keys, keys)
        own = position if is_all else position[search_in_order(keys, each.keys)]
        columns[name] = each.on_grid(own, size)
    return split, columns


def band_ranges(periods: Intervals, origin: Ints | int, cuts: Ints) -> tuple[Ints, Ints]:
    """Return the first band that each period meets, and how many it meets.

    Band k + 1 starts ``cuts[k]`` days after the period's `origin` (a birth, say).
    """
    first = np.searchsorted(cuts, periods.first - origin, side="right")
    return first, np.searchsorted(cuts, periods.last - origin, side="right") - first + 1


def band_steps(periods: Intervals, origin: Ints | int, cuts: Ints) -> Steps:
    """Return the band of every day in `periods`, with bands as in `band_ranges`."""
    first, count = band_ranges(periods, origin, cuts)
    origins, shifts = pack(periods.person, np.broadcast_to(origin, len(periods))), np.r_[0, cuts]
    bounds = np.r_[0, np.cumsum(count)]
    keys, values = np.empty(bounds[-1], dtype=np.int64), np.empty(bounds[-1], dtype=np.int32)
    for block in blocks(len(periods), 1 << 12):
        period, band = expand_ranges(first[block], count[block])
        rows = slice(bounds[block.start], bounds[block.stop])
        keys[rows], values[rows] = origins[block][period] + shifts[band], band
    keys[bounds[:-1]] = periods.first_keys
    return Steps(keys, values)
