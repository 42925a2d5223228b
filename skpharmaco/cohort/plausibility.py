"""What looks wrong in a cohort's tables. The counts of partitions add up before they are judged."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

from skpharmaco.cohort.observation import DAYS_AFTER_DEATH, EndOfRecords, Spans
from skpharmaco.exceptions import RecordWarning
from skpharmaco.messages import Count, Days, Message, Persons, Private, warn
from skpharmaco.tables.midnights import ClockTimes
from skpharmaco.tables.times import format_day

DEAD, UNREADABLE_DEATHS, NO_YEAR = "persons after death", "unreadable deaths", "bad birth years"


@dataclass(repr=False)
class DataQuality:
    """The counts from which `make_cohort` warns of implausible dates.

    `counts` has the keys above. `births` counts, by day, the persons observed from birth.
    `before_birth` has each partition's `starts_before_birth`.
    """

    are_dates: bool = True
    counts: Counter[str] = field(default_factory=Counter)
    clocks: dict[str, ClockTimes] = field(default_factory=dict)
    spans: Spans | None = None
    births: pd.Series = field(default_factory=lambda: pd.Series([], dtype=int))
    before_birth: list[pd.DataFrame] = field(default_factory=list)

    def add(self, other: DataQuality) -> None:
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
            warn(RecordWarning, message)

    def _of_persons(self) -> list[Message]:
        counts = self.counts
        messages = {
            DEAD: Message(
                "Observation goes on after the death_date of {n:,} persons, and those {days:,} "
                "days count as time at risk. Pass after_death='cut' to end observation at death, "
                "or after_death='keep' for a design that needs the planned end.",
                n=Persons(counts[DEAD]),
                days=Days(counts[DAYS_AFTER_DEATH], counts[DEAD]),
            ),
            UNREADABLE_DEATHS: Message(
                "persons.death_date cannot be read for {n:,} persons, so days after their death "
                "may count as time at risk. Write it like the other times, and pass "
                "after_death='cut'.",
                n=Persons(counts[UNREADABLE_DEATHS]),
            ),
            NO_YEAR: Message(
                "persons.birth_year is not a year of four digits for {n:,} persons, so they have "
                "no birth_date and no age. Correct it, or rename the column.",
                n=Persons(counts[NO_YEAR]),
            ),
        }
        return [message for key, message in messages.items() if counts[key]]

    def _of_spans(self) -> list[Message]:
        if self.spans is None or len(self.spans.records) == 0:
            return []
        messages = []
        if len(ends := self.spans.far_ends(self.are_dates)):
            last = self.spans.last_record(self.are_dates)
            messages.append(
                Message(
                    "The observation_end of {n:,.0f} persons is as late as {end}, but the last "
                    "record{strays} is on {last}. If it stands for 'still observed', days without "
                    "any data count as time at risk. Pass study_period=(first, last) with the last "
                    "day that the data cover.",
                    n=Persons(ends.sum()),
                    end=Private(self._day(ends.index[-1])),
                    strays=_but_for_strays(last),
                    last=Private(self._day(last.day)),
                )
            )
        starts = self.spans.far_starts().sub(self.births, fill_value=0)
        starts = starts[starts > 0]
        if self.before_birth:
            cut = self.spans.far_before_birth(pd.concat(self.before_birth, ignore_index=True))
            starts = starts.add(cut, fill_value=0).sort_index()
        if len(starts := starts[starts > 0]):
            first = self.spans.first_record()
            messages.append(
                Message(
                    "The observation_start of {n:,.0f} persons is as early as {start}, but the "
                    "first record{strays} is on {first}. If it stands for 'unknown', days without "
                    "any data count as time at risk. Pass study_period=(first, last) with the "
                    "first day that the data cover.",
                    n=Persons(starts.sum()),
                    start=Private(self._day(starts.index[0])),
                    strays=_but_for_strays(first),
                    first=Private(self._day(-first.day)),
                )
            )
        return messages

    def _day(self, day: int) -> str:
        return format_day(day, self.are_dates)


def _but_for_strays(horizon: EndOfRecords) -> Message:
    return (
        Message(", but for {n:,.0f} far from the rest,", n=Count(horizon.strays.sum()))
        if len(horizon.strays)
        else Message("")
    )
