"""Draw matched sets from risk sets, on arrays. A person is a position."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.randomness import draw_distinct
from skpharmaco.limits import check_size
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import expand_ranges, pack, run_starts


@dataclass(frozen=True, repr=False)
class RiskSets:
    """Set i is the runs ``intervals[starts[i, r]:][:lengths[i, r]]``, one for each level r.

    This is a centred interval tree, held in sorted arrays. An interval's level is the highest
    bit in which its two ends differ. Those of one level that share the bits above it all span
    one midpoint. So a key before that midpoint lies in a leading run of them sorted by first
    key, and a key after it in a trailing run of them sorted by last key.
    """

    intervals: Ints
    starts: Ints
    lengths: Ints

    @classmethod
    def find(cls, first: Ints, last: Ints, keys: Ints) -> "RiskSets":
        """Find the intervals with ``first <= key <= last``. All are packed (group, day) keys."""
        level = np.frexp(first ^ last)[1].astype(np.int8)
        levels = np.flatnonzero(np.bincount(level)).tolist()
        starts, lengths = np.zeros((2, len(keys), len(levels)), dtype=np.int64)
        parts: list[Ints] = [np.zeros(0, dtype=np.int64)]
        offset = 0
        for run, bits in enumerate(levels):
            own = np.flatnonzero(level == bits)
            node = keys >> bits << bits
            early = keys - node < max((1 << bits) // 2, 1)
            sides = ((first, early, node, keys + 1), (last, ~early, keys, node + (1 << bits)))
            for ends, asking, low, high in sides:
                in_order, members = _sorted_together(ends[own], own)
                start = np.searchsorted(in_order, low[asking])
                starts[asking, run] = offset + start
                lengths[asking, run] = np.searchsorted(in_order, high[asking]) - start
                parts.append(members)
                offset += len(own)
        return cls(np.concatenate(parts), starts, lengths)

    @property
    def sizes(self) -> Ints:
        return self.lengths.sum(axis=1)

    def members(self, which: Ints, rank: Ints) -> Ints:
        """Return the interval at each `rank`, counted from 0, of the sets `which`."""
        run, within = _run_at(self.lengths, self.sizes, which, rank)
        return self.intervals[self.starts.ravel()[run] + within]


def _run_at(lengths: Ints, sizes: Ints, which: Ints, rank: Ints) -> tuple[Ints, Ints]:
    """Return the run, in the flattened `lengths`, at each `rank` of a set, and the rank in it."""
    ends = np.cumsum(lengths)
    place = (np.cumsum(sizes) - sizes)[which] + rank
    run = np.searchsorted(ends, place, side="right")
    return run, place - (ends - lengths.ravel())[run]


def _sorted_together(keys: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """Sort `keys` and their ascending `rows`, as one integer where they fit: a gather is slower."""
    bits = int(rows[-1]).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        return keys[order], rows[order]
    both = np.sort(keys << bits | rows)
    return both >> bits, both & ((1 << bits) - 1)


_MOST_GRID_AXES = 3  # Each axis doubles the cells that a case looks into.
_DRAWS_AT_ONCE = 1 << 20
_ROUNDING = 1e-9  # So that 0.4 lies within 0.1 of 0.3.
_USUAL_COPIES, _ROWS_A_COPY = 5, 50


@dataclass(frozen=True, repr=False)
class Caliper:
    """Two persons may be matched if their `values` differ by at most `distance`."""

    values: Floats
    distance: float

    @property
    def reach(self) -> float:
        return self.distance * (1 + _ROUNDING)

    def allows(self, case: Ints, control: Ints) -> Mask:
        return np.abs(self.values[case] - self.values[control]) <= self.reach

    def cells(self, cases: Ints) -> tuple[Ints, Ints, Ints]:
        """Cut the values into cells so wide that a case's range meets at most two.

        Return each person's cell, and each case's lowest and highest.
        """
        distinct, rank = np.unique(self.values, return_inverse=True)
        position = np.floor(distinct / (2.01 * self.reach)) if self.reach else distinct
        cell = np.cumsum(run_starts(position)) - 1
        lowest = np.searchsorted(distinct, self.values[cases] - self.reach)
        highest = np.searchsorted(distinct, self.values[cases] + self.reach, side="right") - 1
        return cell[rank], cell[lowest], cell[highest]


def draw_controls(
    rng: np.random.Generator,
    at_risk: Intervals,
    group: Ints,
    calipers: Sequence[Caliper],
    cases: Ints,
    index_day: Ints,
    n_controls: int,
) -> tuple[Ints, Ints]:
    """Return (case, control) for up to `n_controls` of each case's risk set, all equally likely.

    `group` and `index_day` have a value for each person.
    """
    cases = cases[np.argsort(pack(group[cases], index_day[cases]), kind="stable")]  # For the cache.
    pools = _Pools.find(at_risk, group, calipers, cases, index_day[cases])
    n_controls = min(n_controls, int(pools.sizes.max(initial=1)))
    n_rows = int(np.minimum(pools.sizes, n_controls).sum())
    check_size("rows", n_rows, "n_controls")
    if n_rows > _USUAL_COPIES * len(group):  # The sample would be far larger than the cohort.
        cause = f"n_controls, at {_ROWS_A_COPY} rows for a control and their records,"
        check_size("rows", _ROWS_A_COPY * n_rows, cause)
    if calipers:
        return _draw_within(rng, pools, calipers, cases, n_controls)
    which, rank = draw_distinct(rng, pools.sizes, n_controls)
    return cases[which], pools.members(which, rank)


@dataclass(frozen=True, repr=False)
class _Pools:
    """Case i's pool is the risk sets ``risk_set[i]``: one for each cell that its calipers meet."""

    person: Ints
    risk_sets: RiskSets
    risk_set: Ints
    cell_sizes: Ints
    sizes: Ints

    @classmethod
    def find(
        cls, at_risk: Intervals, group: Ints, calipers: Sequence[Caliper], cases: Ints, day: Ints
    ) -> "_Pools":
        asked, is_distinct = group[cases, None], np.ones((len(cases), 1), dtype=bool)
        for caliper in calipers[:_MOST_GRID_AXES]:
            cell, lowest, highest = caliper.cells(cases)
            n_cells = int(cell.max(initial=0)) + 1
            asked = np.hstack([asked * n_cells + end[:, None] for end in (lowest, highest)])
            is_distinct = np.hstack([is_distinct, is_distinct & (highest > lowest)[:, None]])
            both = np.unique(np.r_[group * n_cells + cell, asked.ravel()], return_inverse=True)[1]
            group, asked = both[: len(group)], both[len(group) :].reshape(asked.shape)
        keys, risk_set = np.unique(pack(asked, day[:, None]).ravel(), return_inverse=True)
        pooled = Intervals(group[at_risk.person], at_risk.first, at_risk.last)
        risk_sets = RiskSets.find(pooled.first_keys, pooled.last_keys, keys)
        risk_set = risk_set.reshape(asked.shape)
        cell_sizes = risk_sets.sizes[risk_set] * is_distinct
        return cls(at_risk.person, risk_sets, risk_set, cell_sizes, cell_sizes.sum(axis=1))

    def members(self, which: Ints, rank: Ints) -> Ints:
        """Return the person at each `rank`, counted from 0, of the pools `which`."""
        cell, within = _run_at(self.cell_sizes, self.sizes, which, rank)
        return self.person[self.risk_sets.members(self.risk_set.ravel()[cell], within)]


def _draw_within(
    rng: np.random.Generator,
    pools: _Pools,
    calipers: Sequence[Caliper],
    cases: Ints,
    n_controls: int,
) -> tuple[Ints, Ints]:
    """Draw from each pool, and reject those outside a caliper. A short draw starts again, larger.

    Nothing tells one eligible person from another, so every subset of them is equally likely.
    """
    found = [np.zeros((2, 0), dtype=np.int64)]
    pending, n_draws = np.flatnonzero(pools.sizes), 4 * n_controls
    while len(pending):
        unfinished = []
        for batch in _batches(pending, np.minimum(pools.sizes[pending], n_draws)):
            sizes = pools.sizes[batch]
            urn, rank = _draw_or_list(rng, sizes, n_draws)
            case, control = cases[batch[urn]], pools.members(batch[urn], rank)
            allowed = np.logical_and.reduce([each.allows(case, control) for each in calipers])
            n_allowed = np.bincount(urn[allowed], minlength=len(batch))
            done = (n_allowed >= n_controls) | (sizes <= n_draws)
            kept = np.flatnonzero(allowed & done[urn])
            kept = kept[np.lexsort([rng.random(len(kept)), urn[kept]])]
            kept = kept[expand_ranges(np.zeros_like(sizes), n_allowed * done)[1] < n_controls]
            found.append(np.stack([case[kept], control[kept]]))
            unfinished.append(batch[~done])
        pending, n_draws = np.concatenate(unfinished), 4 * n_draws
    case, control = np.hstack(found)
    return case, control


def _draw_or_list(rng: np.random.Generator, sizes: Ints, n_draws: int) -> tuple[Ints, Ints]:
    """As `draw_distinct`, without shuffling the urns that are taken whole."""
    whole = sizes <= n_draws
    listed = expand_ranges(np.zeros_like(sizes), sizes * whole)
    drawn = draw_distinct(rng, sizes * ~whole, n_draws)
    return np.r_[listed[0], drawn[0]], np.r_[listed[1], drawn[1]]


def _batches(items: Ints, costs: Ints) -> list[Ints]:
    starts = np.flatnonzero(run_starts(np.cumsum(costs) // _DRAWS_AT_ONCE))
    return np.split(items, starts[1:])
