"""Step functions of (person, day), and the splitting of time where they change."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import (
    Ints,
    day_of,
    expand_ranges,
    pack,
    person_of,
    run_starts,
    sorted_union,
)


@dataclass(frozen=True, repr=False)
class Steps:
    """``values[i]`` holds from ``keys[i]`` (sorted) to the next key; 0 holds before the first."""

    keys: Ints
    values: Ints

    def at(self, sorted_keys: Ints) -> Ints:
        lengths = np.diff(
            np.searchsorted(sorted_keys, self.keys), prepend=0, append=len(sorted_keys)
        )
        return np.repeat(np.insert(self.values, 0, 0), lengths)

    def compressed(self) -> Steps:
        """Drop the steps that change nothing."""
        changes = run_starts(self.values)
        return Steps(self.keys[changes], self.values[changes])


def split(periods: Intervals, cuts: Iterable[Ints]) -> tuple[Intervals, Ints]:
    """Start a new interval at every key in `cuts`; return the pieces and their first keys."""
    edges = np.column_stack([periods.first_keys, periods.last_keys + 1]).ravel()
    keys = sorted_union(edges, *cuts)
    observed = Steps(edges, np.tile(np.array([1, 0], dtype=np.int8), len(periods))).at(keys)
    inside = observed.view(bool)[:-1]
    first_keys, last = keys[:-1][inside], day_of(keys[1:][inside])
    last -= 1
    return Intervals(person_of(first_keys), day_of(first_keys), last), first_keys


def band_ranges(periods: Intervals, origin: Ints | int, cuts: Ints) -> tuple[Ints, Ints]:
    """Return the first band that each period meets, and how many it meets.

    Band k + 1 starts ``cuts[k]`` days after the period's `origin` (a birth, say).
    """
    first = np.searchsorted(cuts, periods.first - origin, side="right")
    return first, np.searchsorted(cuts, periods.last - origin, side="right") - first + 1


def band_steps(periods: Intervals, origin: Ints | int, cuts: Ints) -> Steps:
    """Return the band of every day in `periods`, with bands as in `band_ranges`."""
    first, count = band_ranges(periods, origin, cuts)
    period, band = expand_ranges(first, count)
    keys = pack(periods.person, np.broadcast_to(origin, len(periods)))[period]
    keys += np.r_[0, cuts][band]
    keys[np.cumsum(count) - count] = periods.first_keys
    return Steps(keys, band.astype(np.int32))
