"""Who starts which drug on which day, and how their follow-up ends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.arguments import is_listlike
from skpharmaco.array_types import Ints, Mask
from skpharmaco.checks.observed.follow_up import death_days, living_periods
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.supply import Supply, dispensed, has_supply, is_supply
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.tables.durations import whole_days
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import (
    MAX_DAY,
    MAX_DURATION,
    day_of,
    person_of,
    run_starts,
    sorted_union,
)
from skpharmaco.timeline.lookups import count_between, earliest_on_or_after

NEVER = 2 * MAX_DAY
# Of several that fall on one day, the first is the reason.
END_REASONS = ("event", "death", "switched", "stopped", "end of window", "end of observation")


class Starts(NamedTuple):
    """Rows of the cohort, in order, with their day 0, and whether they start the drug itself."""

    person: Ints
    day: Ints
    treated: Mask

    def where(self, rows: Mask) -> "Starts":
        return Starts(self.person[rows], self.day[rows], self.treated[rows])

    def days_since(self, records: Records) -> Ints:
        """Return each record's days after its person's day 0; for a non-starter, far below 0."""
        day = np.full(len(records.person_ids), 2 * NEVER)
        day[self.person] = self.day
        return records.day - day[records.person]

    def next_day(self, records: Records, first: int) -> Ints:
        """Return the day of each starter's first record from day `first` on, or `NEVER`."""
        found = earliest_on_or_after(records.keys, self.person, self.day + first)
        return np.r_[records.day, NEVER][found]


@dataclass(frozen=True)
class RiskPeriod:
    """Days `first` to `last` after day 0. With a `supply`, it ends when treatment does."""

    first: int
    last: int | None
    supply: Supply | None

    @classmethod
    def read(cls, arguments: Mapping[str, Any]) -> "RiskPeriod":
        window, supply = arguments["window"], Supply.read(arguments)
        if is_supply(window):
            return cls(1, None, supply)
        if not is_listlike(window):
            return cls(1, whole_days(window, "window", minimum=1), None)
        if len(days := list(window)) != 2:
            raise DesignError(f"window must be 'supply' or one pair (first, last); got {window!r}.")
        first = whole_days(days[0], "The first day of window", minimum=0)
        if days[1] is None:
            return cls(first, None, None)
        return cls(first, whole_days(days[1], "The last day of window", minimum=first), None)

    @property
    def windows(self) -> RiskWindows:
        """The same days for every prescription, and not only for the one on day 0."""
        if self.supply is not None:
            return RiskWindows.of_supply(self.supply)
        return RiskWindows([(self.first, MAX_DURATION if self.last is None else self.last)])


def first_starts(cohort: CohortArrays, drugs: list[CodeSet], washout: int) -> tuple[Starts, Mask]:
    """Find each first prescription after the washout, and mark those who start both that day."""
    records = [cohort.records_of(own) for own in drugs]
    if washout:
        parts = ((own.person, own.day, _last_covered(own)) for own in records)
        used = Intervals(*map(np.concatenate, zip(*parts, strict=True)))
        keys = used.merged(max_gap=washout - 1).first_keys
    else:
        keys = sorted_union(*(own.keys for own in records))
    person, day = person_of(keys), day_of(keys)
    alive = living_periods(cohort)
    eligible = np.flatnonzero(
        alive.clipped(alive.first + washout, MAX_DAY).locate(person, day) >= 0
    )
    chosen = eligible[run_starts(person[eligible])]
    person, day = person[chosen], day[chosen]
    treated, other = (count_between(own.keys, person, day, day) > 0 for own in records)
    return Starts(person, day, treated), treated & other


def _last_covered(records: Records) -> Ints:
    """A record without a supply covers its own day."""
    last = records.day.copy()
    if (supplied := has_supply(records)) is not None:
        last[supplied] = dispensed(records.where(supplied)).last
    return last


def last_days(
    cohort: CohortArrays, starts: Starts, drugs: list[CodeSet], period: RiskPeriod, event: Ints
) -> tuple[Ints, pd.Categorical]:
    """Return each starter's last day of follow-up, and why it ends. `event` is the event's day.

    The day of a switch still counts, or an event that prompts a switch at once would be lost.
    """
    ends = dict.fromkeys(END_REASONS, np.full(len(event), NEVER))
    ends["event"], ends["death"] = event, death_days(cohort)[starts.person]
    ends["end of observation"] = cohort.periods.last[cohort.periods.locate(*starts[:2])]
    if period.last is not None:
        ends["end of window"] = starts.day + period.last
    if period.supply is not None:
        ends["switched"], ends["stopped"] = np.empty((2, len(event)), dtype=np.int64)
        records = [cohort.records_of(own) for own in drugs]
        for arm, (own, other) in ((starts.treated, records), (~starts.treated, records[::-1])):
            these = starts.where(arm)
            episodes = period.supply.episodes(own.where(these.days_since(own) >= 0))
            ends["stopped"][arm] = episodes.last[run_starts(episodes.person)]
            ends["switched"][arm] = these.next_day(other, 0)
    by_reason = np.array(list(ends.values()))
    reason = pd.Categorical.from_codes(by_reason.argmin(axis=0), pd.Index(END_REASONS))
    return by_reason.min(axis=0), reason
