"""What looks wrong in a cohort's tables. The counts of partitions add up before they are judged."""

from __future__ import annotations

import warnings
from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

from skpharmaco.cohort.observation import DAYS_AFTER_DEATH, Horizon, Spans
from skpharmaco.exceptions import RecordWarning
from skpharmaco.tables.midnights import ClockTimes
from skpharmaco.tables.times import format_day

DEAD, UNREADABLE_DEATHS, NO_YEAR = "persons after death", "unreadable deaths", "bad birth years"


@dataclass(repr=False)
class Doubts:
    """`counts` has the keys above. `births` counts, by day, the persons observed from birth.

    `before_birth` has each partition's `starts_before_birth`.
    """

    are_dates: bool = True
    counts: Counter[str] = field(default_factory=Counter)
    clocks: dict[str, ClockTimes] = field(default_factory=dict)
    spans: Spans | None = None
    births: pd.Series = field(default_factory=lambda: pd.Series([], dtype=int))
    before_birth: list[pd.DataFrame] = field(default_factory=list)

    def add(self, other: Doubts) -> None:
        self.counts.update(other.counts)
        for column, clock in other.clocks.items():
            self.clocks[column] = self.clocks.get(column, ClockTimes()) + clock
        if other.spans is not None and len(other.spans.ends):
            self.are_dates = other.are_dates
            self.spans = other.spans if self.spans is None else self.spans + other.spans
        self.births = self.births.add(other.births, fill_value=0)
        self.before_birth += other.before_birth

    def warn(self) -> None:
        clocks = [own.message(key) for key, own in self.clocks.items() if own.look_like_midnights]
        for message in (*clocks, *self._of_persons(), *self._of_spans()):
            warnings.warn(message, RecordWarning, stacklevel=3)

    def _of_persons(self) -> list[str]:
        counts = self.counts
        messages = {
            DEAD: f"Observation goes on after the death_date of {counts[DEAD]:,} persons, and "
            f"those {counts[DAYS_AFTER_DEATH]:,} days count as time at risk. Pass "
            "after_death='cut' to end observation at death, or after_death='keep' for a design "
            "that needs the planned end.",
            UNREADABLE_DEATHS: f"persons.death_date cannot be read for "
            f"{counts[UNREADABLE_DEATHS]:,} persons, so days after their death may count as time "
            "at risk. Write it like the other times, and pass after_death='cut'.",
            NO_YEAR: f"persons.birth_year is not a year of four digits for {counts[NO_YEAR]:,} "
            "persons, so they have no birth_date and no age. Correct it, or rename the column.",
        }
        return [message for key, message in messages.items() if counts[key]]

    def _of_spans(self) -> list[str]:
        if self.spans is None or len(self.spans.records) == 0:
            return []
        messages = []
        if len(ends := self.spans.far_ends(self.are_dates)):
            last = self.spans.last_record(self.are_dates)
            messages.append(
                f"The observation_end of {ends.sum():,.0f} persons is as late as "
                f"{self._day(ends.index[-1])}, but the last record{_but_for_strays(last)} is on "
                f"{self._day(last.day)}. If it stands for 'still observed', days "
                "without any data count as time at risk. Pass study_period=(first, last) with the "
                "last day that the data cover."
            )
        starts = self.spans.far_starts().sub(self.births, fill_value=0)
        starts = starts[starts > 0]
        if self.before_birth:
            cut = self.spans.far_before_birth(pd.concat(self.before_birth, ignore_index=True))
            starts = starts.add(cut, fill_value=0).sort_index()
        if len(starts := starts[starts > 0]):
            first = self.spans.first_record()
            messages.append(
                f"The observation_start of {starts.sum():,.0f} persons is as early as "
                f"{self._day(starts.index[0])}, but the first record{_but_for_strays(first)} is on "
                f"{self._day(-first.day)}. If it stands for 'unknown', days "
                "without any data count as time at risk. Pass study_period=(first, last) with the "
                "first day that the data cover."
            )
        return messages

    def _day(self, day: int) -> str:
        return format_day(day, self.are_dates)


def _but_for_strays(horizon: Horizon) -> str:
    return (
        f", but for {horizon.strays.sum():,.0f} far from the rest," if len(horizon.strays) else ""
    )
