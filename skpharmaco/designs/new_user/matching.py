"""Pair persons of the two arms by their scores, the closest pair first."""

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.timeline.keys import expand_ranges, run_starts


def closest_pairs(score: Floats, treated: Mask, caliper: float, rank: Ints) -> tuple[Ints, Ints]:
    """Return the treated and the comparator of each pair. `rank` decides among equal scores.

    Taking the closest free pair again and again gives the pairs that are each other's nearest,
    in whatever order they are taken. In sorted order such pairs nest around the places where the
    arm changes, so one round takes all of them.
    """
    free = np.lexsort([rank, treated, score])
    pairs = [np.empty((2, 0), dtype=np.int64)]
    while len(free):
        starts = np.flatnonzero(run_starts(treated[free]))
        sizes = np.diff(starts, append=len(free))
        change, depth = expand_ranges(np.zeros_like(starts[1:]), np.minimum(sizes[:-1], sizes[1:]))
        left, right = starts[change + 1] - 1 - depth, starts[change + 1] + depth
        value = np.r_[score[free], np.inf, -np.inf]  # Nobody lies beyond either end.
        distance = value[right] - value[left]
        is_mutual = (
            (distance <= caliper)
            & (distance <= value[left] - value[starts[change] - 1])
            & (distance < value[(starts + sizes)[change + 1]] - value[right])
        )
        if not is_mutual.any():
            break
        taken = np.array([left[is_mutual], right[is_mutual]])
        pairs.append(free[taken])
        free = np.delete(free, taken.ravel())
    low, high = np.hstack(pairs)
    return np.where(treated[low], low, high), np.where(treated[low], high, low)
