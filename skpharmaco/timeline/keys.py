"""One sortable integer for a (person, day) pair.

Adding n to a key moves it n days. Persons lie so far apart that no day, window or supply
within `MAX_DAY` and `MAX_DURATION` reaches from one into the next.
"""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from skpharmaco.array_types import Ints, Mask

MAX_DAY = 5_000_000
MAX_DURATION = 1_000_000
_DAY_BITS = 25
_DAY_ZERO = 1 << (_DAY_BITS - 1)


def pack(person: Ints, day: Ints) -> Ints:
    """Return keys that sort by person, then day."""
    keys = np.left_shift(person, _DAY_BITS, dtype=np.int64) + day
    keys += _DAY_ZERO
    return keys


def person_of(keys: Ints) -> Ints:
    return keys >> _DAY_BITS


def day_of(keys: Ints) -> Ints:
    days = keys & ((1 << _DAY_BITS) - 1)
    days -= _DAY_ZERO
    return days


def run_starts(values: Any) -> Mask:
    """Mark each value that differs from the one before it, in any array without nulls."""
    starts = np.ones(len(values), dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts


def sorted_union(*keys: Ints) -> Ints:
    """Return the distinct keys of all the arrays, in order."""
    merged = np.concatenate([part.ravel() for part in keys])
    merged.sort(kind="stable")  # It merges sorted runs, in a tenth of a quicksort's time.
    return merged[run_starts(merged)]


def blocks(n: int, size: int = 1 << 16) -> Iterator[slice]:
    """Cover ``range(n)`` in slices small enough for their temporaries to stay in the cache."""
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def search_in_order(keys: Ints, queries: Ints, side: Literal["left", "right"] = "left") -> Ints:
    """`np.searchsorted` for queries in rough order, so that a block needs a stretch of `keys`."""
    found = np.empty(len(queries), dtype=np.int64)
    for block in blocks(len(found), 1 << 12):
        own = queries[block]
        low, high = np.searchsorted(keys, [own.min(), own.max()], side)
        np.add(np.searchsorted(keys[low:high], own, side), low, out=found[block])
    return found


def expand_ranges(start: Ints, count: Ints) -> tuple[Ints, Ints]:
    """List ``start[i], ..., start[i] + count[i] - 1`` for every i; return (i, value)."""
    owner = np.repeat(np.arange(len(count)), count)
    values = np.repeat(start - (np.cumsum(count) - count), count)
    values += np.arange(len(owner))
    return owner, values
