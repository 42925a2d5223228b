"""Find events that were treated with the drug on the same day, and so pass for its effect."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from skpharmaco.array_types import Ints
from skpharmaco.causes import Cause, warn_of
from skpharmaco.messages import Count, Label, Message
from skpharmaco.timeline.keys import expand_ranges, person_of, run_starts

# Day 0 may be this much busier than the days after it: an effect can fade from its first day,
# and records that are made on weekdays only give a ratio of 7 / 5.
TOLERATED_RATIO = 1.5
LEVEL = 0.01
_DAYS_AFTER = 7
_NEXT_DAY_LEVEL = 0.1


@dataclass(frozen=True)
class SameDayCounts:
    """The events on the day of a prescription, on the day after one, and in the week after one.

    A true effect that starts on day 0 raises all three. Treatment of the event raises the first.
    """

    same_day: int
    next_day: int
    next_week: int
    same_day_persons: int | None = None
    next_week_persons: int | None = None

    @classmethod
    def of(cls, event_keys: Ints, prescription_keys: Ints) -> "SameDayCounts":
        """Both are packed keys, the prescriptions' in order. None after an event is read."""
        event, prescription = _pairs(event_keys, prescription_keys)
        lag = event_keys[event] - prescription_keys[prescription]
        counts = np.bincount(lag[run_starts(event) | run_starts(lag)], minlength=2)
        persons = (len(np.unique(person_of(event_keys[event[on]]))) for on in (lag == 0, lag > 0))
        return cls(int(counts[0]), int(counts[1]), int(counts[1:].sum()), *persons)

    @property
    def ratio(self) -> float:
        """The events on day 0, over those on an average day of the next week."""
        if self.next_week == 0:
            return np.inf if self.same_day else np.nan
        return _DAYS_AFTER * self.same_day / self.next_week

    @property
    def p_value(self) -> float:
        """Of a ratio above the tolerated one."""
        return _excess(self.same_day, self.next_week, _DAYS_AFTER / TOLERATED_RATIO)

    @property
    def stands_out(self) -> bool:
        """Day 0 must exceed day 1 too, or an effect that lasts two days would pass for this."""
        beats_day_one = _excess(self.same_day, self.next_day, 1 / TOLERATED_RATIO)
        return self.p_value < LEVEL and beats_day_one < _NEXT_DAY_LEVEL

    @property
    def note(self) -> Message:
        return Message(
            "{same_day:,} events fall on the day of a prescription, against {next_week} in the "
            "following 7 days",
            same_day=Count(self.same_day, self.same_day_persons),
            next_week=Count(self.next_week, self.next_week_persons),
        )


def warn_of_same_day_treatment(
    event_keys: Ints, prescription_keys: Ints, drug: str, remedy: Message, detail: Any = None
) -> None:
    """For a design that counts day 0 as exposed. `remedy` says how to set that day apart."""
    counts = SameDayCounts.of(event_keys, prescription_keys)
    if counts.stands_out:
        evidence = Message(
            "{drug}: {counts}. The drug may have been prescribed on the same day because of the "
            "event. Day 0 counts as exposed, so that would inflate the estimate.",
            drug=Label(drug),
            counts=counts.note,
        )
        warn_of(Cause.SAME_DAY_TREATMENT, evidence, remedy, detail)


def _pairs(event_keys: Ints, prescription_keys: Ints) -> tuple[Ints, Ints]:
    start = np.searchsorted(prescription_keys, event_keys - _DAYS_AFTER)
    stop = np.searchsorted(prescription_keys, event_keys, side="right")
    return expand_ranges(start, stop - start)


def _excess(count: int, other: int, expected_ratio: float) -> float:
    """Return the binomial tail of `count`, if `other` is expected to be that many times it."""
    if count == 0:
        return 1.0
    return float(special.betainc(count, other + 1, 1 / (1 + expected_ratio)))
