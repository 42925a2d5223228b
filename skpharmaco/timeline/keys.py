"""One sortable integer for a (person, day) pair.

Adding n to a key moves it n days. Persons lie so far apart that no day, window or supply
within `MAX_DAY` and `MAX_DURATION` reaches from one into the next.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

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


def run_starts(values: NDArray[Any]) -> Mask:
    """Mark each value that differs from the one before it."""
    starts = np.ones(len(values), dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts


def sorted_union(*keys: Ints) -> Ints:
    """Return the distinct keys of all the arrays, in order."""
    merged = np.concatenate([part.ravel() for part in keys])
    merged.sort()
    return merged[run_starts(merged)]


def expand_ranges(start: Ints, count: Ints) -> tuple[Ints, Ints]:
    """List ``start[i], ..., start[i] + count[i] - 1`` for every i; return (i, value)."""
    owner = np.repeat(np.arange(len(count)), count)
    values = np.repeat(start - (np.cumsum(count) - count), count)
    values += np.arange(len(owner))
    return owner, values
