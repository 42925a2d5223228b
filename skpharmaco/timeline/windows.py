"""Which exposure window holds each day.

Prescriptions come as packed `keys`, sorted by key and then by `level` (a dose, say). The
result is 0 on baseline days, and otherwise ``1 + level * n_windows + window``.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from skpharmaco.array_types import Ints
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, day_of, person_of, search_in_order, sorted_union
from skpharmaco.timeline.steps import Steps

Window = tuple[int, int]
OPEN_END = 2 * MAX_DAY  # The last day of a window that has no end of its own.


def days_label(window: Window, open_end: str = "to end") -> str:
    first, last = window
    if first == last:
        return f"day {first}"
    return f"days {first} {open_end if last == OPEN_END else f'to {last}'}"


def days_around(keys: Ints, windows: Sequence[Window]) -> Intervals:
    """Return the days that lie in one of the `windows` from one of the packed days `keys`."""
    first, last = day_of(keys) + np.array(windows, dtype=np.int64).reshape(-1, 2).T[:, :, None]
    return Intervals(np.tile(person_of(keys), len(windows)), first.ravel(), last.ravel()).merged()


def fixed_windows(
    keys: Ints, level: Ints, windows: Sequence[Window], priority: Sequence[int] = ()
) -> Steps:
    """Give each day to the latest prescription that has a window on it.

    The windows at the positions `priority` beat all others, whichever prescription is later.
    """
    cuts = sorted_union(*_edges(keys, windows))
    owner, window = _latest_window(keys, dict(enumerate(windows)), cuts)
    if priority:
        first_owner, first_window = _latest_window(keys, {k: windows[k] for k in priority}, cuts)
        holds = first_window >= 0
        owner[holds], window[holds] = first_owner[holds], first_window[holds]
    return _label(cuts, level[owner], window, len(windows))


def supply_windows(
    keys: Ints, level: Ints, last_day: Ints, windows: Sequence[Window], washouts: Sequence[Window]
) -> Steps:
    """Label the `windows` from the first day of each episode, and the `washouts` after its last.

    A window lies wholly before the episode, or stops where the episode does. A covered day is in
    one of the latter or in none. Washouts yield to a window before the next episode.
    """
    supplies = Intervals(person_of(keys), day_of(keys), last_day)
    episodes, ends = supplies.merged(), supplies.last_keys
    starts, stops = episodes.first_keys, episodes.last_keys
    before = {number: each for number, each in enumerate(windows) if each[1] < 0}
    cuts = sorted_union(keys, ends + 1, *_edges(starts, windows), *_edges(stops, washouts))
    window = np.full(len(cuts), -1)
    anchor = cuts.copy()  # A covered day, whose prescription gives the level.

    stopped = np.searchsorted(stops, cuts) - 1
    for number, (first, last) in enumerate(washouts, start=len(windows)):
        since = cuts - stops[stopped]
        holds = (stopped >= 0) & (first <= since) & (since <= last)
        window[holds], anchor[holds] = number, stops[stopped[holds]]

    episode, early = _latest_window(starts, before, cuts)
    holds = early >= 0
    window[holds], anchor[holds] = early[holds], starts[episode[holds]]

    episode = episodes.locate(person_of(cuts), day_of(cuts))
    covered = np.flatnonzero(episode >= 0)
    window[covered], anchor[covered] = -1, cuts[covered]
    since = cuts[covered] - starts[episode[covered]]
    for number, (first, last) in enumerate(windows):
        window[covered[(first <= since) & (since <= last)]] = number

    levels = np.zeros(len(cuts), dtype=np.int64)
    if level.any():
        levels[window >= 0] = level[_latest_covering(keys, ends, anchor[window >= 0])]
    return _label(cuts, levels, window, len(windows) + len(washouts))


def indicator(days: Intervals) -> Steps:
    """Return 1 on the sorted, disjoint `days`, and 0 on all others."""
    edges = np.column_stack([days.first_keys, days.last_keys + 1]).ravel()
    return Steps(edges, np.tile(np.array([1, 0], dtype=np.int8), len(days)))


def _edges(keys: Ints, windows: Sequence[Window]) -> list[Ints]:
    shifts = {shift for first, last in windows for shift in (first, last + 1)}
    return [keys + shift for shift in shifts if shift <= OPEN_END]


def _latest_window(keys: Ints, windows: Mapping[int, Window], days: Ints) -> tuple[Ints, Ints]:
    """For each of `days`, the latest of `keys` with a window on it and that window, or -1."""
    owner, window = np.full(len(days), -1), np.full(len(days), -1, dtype=np.int32)
    for number, (first, last) in windows.items():
        latest = search_in_order(keys, days - first, side="right") - 1
        wins = (latest > owner) & (days - keys[latest] <= last)
        np.copyto(owner, latest, where=wins)
        np.copyto(window, number, where=wins)
    return owner, window


def _latest_covering(keys: Ints, ends: Ints, covered_days: Ints) -> Ints:
    owner = np.searchsorted(keys, covered_days, side="right") - 1
    pending = np.flatnonzero(ends[owner] < covered_days)
    while len(pending):  # Step back past short supplies that lie inside a longer one.
        owner[pending] -= 1
        pending = pending[ends[owner[pending]] < covered_days[pending]]
    return owner


def _label(cuts: Ints, level: Ints, window: Ints, n_windows: int) -> Steps:
    labels = np.where(window >= 0, 1 + level * n_windows + window, 0)
    return Steps(cuts, labels.astype(np.int32, copy=False)).compressed()
