"""Whose time enters a case series, and in which strata."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skpharmaco.array_types import Ints, Mask
from skpharmaco.checks.outcome_dependence import check_cuts
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.sccs.time_effects.bands import bands_of, span
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import StudyDrug, is_sampled, observed_events
from skpharmaco.tables.ages import even_cuts
from skpharmaco.tables.durations import DAYS_A_YEAR, duration_days
from skpharmaco.tables.times import first_day_of, month_of, read_day
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts
from skpharmaco.timeline.steps import tabulate

_ARGUMENT = "segment_length"


@dataclass(frozen=True)
class Segments:
    """Segments of `length` days, from the day `start` or else from each person's first day.

    If `months` is not 0, they are that many calendar months long.
    """

    length: float
    start: int | None
    months: int

    @classmethod
    def read(cls, length: Any, start: Any, are_dates: bool) -> "Segments | None":
        if length is None:
            return None
        days = duration_days(length, _ARGUMENT, minimum=1)
        if start is None:
            return cls(days, None, 0)
        months = days * 12 / DAYS_A_YEAR
        in_months = are_dates and isinstance(length, str) and months.is_integer()
        return cls(days, read_day(start, "segment_start", are_dates), int(months) * in_months)

    def cut(self, cohort: CohortArrays, periods: Intervals) -> tuple[Intervals, Ints]:
        """Return the pieces of `periods`, and the segment of each, numbered from 0."""
        origin: Ints | int = 0
        if self.start is None:
            origin = cohort.days("observation_start", _ARGUMENT)[periods.person]
            cuts = even_cuts(self.length, 0, (periods.last - origin).max(initial=0), _ARGUMENT)
        else:
            cuts = self._calendar_cuts(self.start, *span(periods.first, periods.last))
        pieces, values = tabulate(periods, {"segment": bands_of(periods, origin, cuts, _ARGUMENT)})
        return pieces, np.cumsum(run_starts(pieces.person) | run_starts(values["segment"])) - 1

    def _calendar_cuts(self, start: int, first: int, last: int) -> Ints:
        if not self.months:
            return start + even_cuts(self.length, first - start - 1, last - start, _ARGUMENT)
        own, low, high = month_of(np.array([start, first, last]))
        month = own + even_cuts(self.months, low - own - 1, high - own, _ARGUMENT)
        day_of_month = start - first_day_of(np.array([own]))
        return np.minimum(first_day_of(month) + day_of_month, first_day_of(month + 1) - 1)


@dataclass(frozen=True, repr=False)
class FollowUp:
    """The cases' observed `periods`, the `stratum` of each, and the `events` in them."""

    periods: Intervals
    stratum: Ints
    events: Records

    @property
    def n_strata(self) -> int:
        return int(self.stratum.max(initial=-1)) + 1

    def stratum_of(self, records: Records) -> Ints:
        """Return the stratum that holds each record's day, or -1."""
        return np.r_[self.stratum, -1][self.periods.locate(records.person, records.day)]

    def keep_strata(self, kept: Mask) -> "FollowUp":
        events, own = self.events.where(kept[self.stratum_of(self.events)]), kept[self.stratum]
        return FollowUp(self.periods.where(own), self.stratum[own], events)

    def dual_use_from(self, cohort: CohortArrays, drugs: list[StudyDrug]) -> Ints:
        """Return the day by which each stratum has had a drug and the comparator, or `MAX_DAY`."""
        first_days = np.full((2, self.n_strata + 1), MAX_DAY)  # The last is for other days.
        for first_day, side in zip(first_days, (drugs[:-1], drugs[-1:]), strict=True):
            for own in cohort.records_by_table([each.codes for each in side]):
                np.minimum.at(first_day, self.stratum_of(own), own.day)
        return first_days.max(axis=0)[:-1]


@dataclass(frozen=True)
class CaseRules:
    """The rules that pick events and time. None of them looks at a risk window."""

    event: CodeSet
    first_event_only: bool
    quarantine: int
    segments: Segments | None
    exclusive_drugs: list[StudyDrug] | None

    def follow(self, cohort: CohortArrays, attrition: Attrition) -> FollowUp:
        cases = self.with_dual_users(cohort, attrition)
        if self.exclusive_drugs is None:
            return cases
        cases = cases.keep_strata(cases.dual_use_from(cohort, self.exclusive_drugs) == MAX_DAY)
        attrition.step(
            "did not use both drug and comparator",
            persons=int(np.count_nonzero(cohort.has_any(cases.events.person))),
            events=len(cases.events),
            days=cases.periods.days.sum(),
        )
        return cases

    def with_dual_users(self, cohort: CohortArrays, attrition: Attrition) -> FollowUp:
        """Apply every rule but the last."""
        events = observed_events(
            cohort,
            self.event,
            attrition,
            first_only=self.first_event_only,
            quarantine=self.quarantine,
        )
        if is_sampled(cohort):
            events = events.where(cohort.first_rows[events.person])
            attrition.step("a person in several matched sets counts once", events=len(events))
        check_cuts(cohort, events, is_series=True)
        is_case = cohort.has_any(events.person)
        attrition.keep_persons("cases", is_case, len(events))
        periods = cohort.periods.where(is_case[cohort.periods.person])
        if self.segments is None:
            return FollowUp(periods, periods.person, events)
        cases = FollowUp(*self.segments.cut(cohort, periods), events)
        cases = cases.keep_strata(np.bincount(cases.stratum_of(events), None, cases.n_strata) > 0)
        attrition.step("segments with an event", days=cases.periods.days.sum())
        return cases
