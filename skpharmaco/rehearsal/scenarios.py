"""What a planted event does to survival and to treatment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skpharmaco.arguments import is_number
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.checks.observed.consequences import FATAL_DAYS, SHARES, Consequences
from skpharmaco.checks.observed.follow_up import NEVER, Courses, Days
from skpharmaco.exceptions import DesignError
from skpharmaco.timeline.keys import day_of, expand_ranges, pack, person_of, run_starts

Shares = Mapping[str, float]
OBSERVED = "observed"

# The share that has come by each day: deaths after two weeks on average, and starts in a month.
_USUAL_LAGS = {
    "fatal": np.r_[-np.expm1(-np.arange(1, FATAL_DAYS + 1) / 14), 1],
    "prompt": np.arange(31) / 30,
}


def read_scenario(scenario: Any) -> Shares | None:
    """Return all four shares, or None for those that the records show."""
    if isinstance(scenario, str) and scenario == OBSERVED:
        return None
    given = {} if scenario is None else scenario
    if not isinstance(given, Mapping) or not set(given) <= set(SHARES):
        raise DesignError(
            "A scenario is None, 'observed', or a dict of shares with any of the keys 'fatal', "
            f"'stop', 'prompt' and 'deter'; got {scenario!r}."
        )
    for name, share in given.items():
        if not is_number(share) or not 0 <= float(share) <= 1:
            raise DesignError(f"scenario: {name!r} is a share, from 0 to 1; got {share!r}.")
    return {name: float(given.get(name, 0)) for name in SHARES}


@dataclass(frozen=True)
class Scenario:
    """The `shares` of `Consequences`, with their `lags` and `prompt_by_use`."""

    shares: Shares
    lags: Mapping[str, Floats] = field(default_factory=_USUAL_LAGS.copy, repr=False)
    prompt_by_use: tuple[float, ...] = ()
    is_observed: bool = False

    @classmethod
    def observed(cls, found: Consequences) -> Scenario:
        """A share without evidence is 0: its noise would pass for a bias of the study."""
        measured = {name: getattr(found, name) for name in SHARES}
        shares = {
            k: round(min(float(x.value), 1.0), 2) if x.is_evident else 0.0
            for k, x in measured.items()
        }
        is_known = shares["prompt"] and not np.isnan(found.prompt_by_use).any()
        by_use = found.prompt_by_use if is_known else ()
        return cls(shares, found.lags, by_use, is_observed=True)

    @property
    def changes_treatment(self) -> bool:
        return any(self.shares[name] for name in ("stop", "prompt", "deter"))

    def deaths(self, events: Days, last_days: Ints, rng: np.random.Generator) -> Ints:
        """Return the day on which each person dies of an event under observation, or `NEVER`."""
        fatal = events.where(rng.random(len(events.day)) < self.shares["fatal"])
        deaths = np.full(len(last_days), NEVER)
        np.minimum.at(deaths, fatal.person, self._after(fatal, "fatal", rng).day)
        return np.where(deaths <= last_days, deaths, NEVER)

    def treatment_after(
        self, events: Days, courses: Courses, donors: Donors, rng: np.random.Generator, first: bool
    ) -> Courses:
        """Return the `courses` as one event of some persons leaves them. Only a `first` one deters.

        One draw decides both what is stopped and what is lost, so those whom the event takes off
        the drug are also those who do not start it again.
        """
        n_events, records = len(events.day), courses.records
        severity = rng.random(n_events)
        latest, is_treated = courses.latest(events)
        stops = is_treated & (severity < self.shares["stop"])
        never_used, has_used = self.prompt_by_use or [self.shares["prompt"]] * 2
        is_prompted = ~is_treated & (
            rng.random(n_events) < np.where(latest < 0, never_used, has_used)
        )

        def is_lost(event: Ints, start: Ints) -> Mask:
            by_lag = self.lags.get("deter", np.array([self.shares["deter"]]))
            lost = by_lag.take(start - events.day[event], mode="clip")
            return (severity[event] < lost) & bool(first and self.shares["deter"])

        # Each person's later prescriptions: the rest of the course, and then the later courses.
        later = np.searchsorted(courses.keys, pack(*events), side="right")
        end = np.searchsorted(records.person, events.person, side="right")
        event, row = expand_ranges(later, end - later)
        number = np.cumsum(courses.opens) - 1
        start = courses.days.first[number[row]]
        kept = np.ones(len(records), dtype=bool)
        kept[row] = ~np.where(start <= events.day[event], stops[event], is_lost(event, start))

        # Who stops is free to start again sooner, as others do after the end of a course.
        freed, last = np.flatnonzero(stops), latest[stops]
        start, course = donors.restarts(courses.due[last], rng)
        resumes = (start <= courses.days.last[number[last]]) & ~is_lost(freed, start)
        restarts, course = Days(events.person[freed], start).where(resumes), course[resumes]

        prompted = self._after(events.where(is_prompted), "prompt", rng)
        starts = Days(*map(np.concatenate, zip(restarts, prompted, strict=True)))
        course = np.r_[course, rng.integers(len(donors.courses.days), size=len(prompted.day))]
        return donors.grafted(courses, kept, starts, course)

    def _after(self, events: Days, name: str, rng: np.random.Generator) -> Days:
        if len(events.day) == 0:
            return events
        lag = np.searchsorted(self.lags[name], rng.random(len(events.day)), side="right")
        return Days(events.person, events.day + lag)


@dataclass(frozen=True, repr=False)
class Donors:
    """The real courses, which those who start or start again are given."""

    courses: Courses

    def restarts(self, ends: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Give each the pause that followed a random course. Return the next start, and course."""
        days = self.courses.days
        ended = rng.integers(len(days), size=len(ends))
        course = np.minimum(ended + 1, len(days) - 1)
        resumes = (course > ended) & (days.person[course] == days.person[ended])
        return np.where(resumes, ends + days.first[course] - days.last[ended], NEVER), course

    def grafted(self, courses: Courses, kept: Mask, starts: Days, course: Ints) -> Courses:
        """Add each donor's `course` from its new start, in place of what was dispensed then."""
        real, days = self.courses, self.courses.days.where(course)
        shift = pack(*starts) - days.first_keys

        def rows(keys: Ints, moved: Ints | int) -> tuple[Ints, Ints]:
            low = np.searchsorted(keys, days.first_keys + moved)
            return expand_ranges(low, np.searchsorted(keys, days.last_keys + moved, "right") - low)

        kept[rows(courses.keys, shift)[1]] = False
        graft, copied = rows(real.keys, 0)
        keys = np.r_[courses.keys[kept], real.keys[copied] + shift[graft]]
        order = np.argsort(keys, kind="stable")

        def joined(own: Ints, donors: Ints) -> Ints:
            return np.asarray(np.r_[own[kept], donors[copied]][order])

        keys, own = keys[order], courses.records
        lasts = joined(courses.due - own.day, real.due - real.records.day)
        records = replace(
            own,
            person=person_of(keys),
            day=day_of(keys),
            code=joined(own.code, real.records.code),
            rows=joined(own.rows, real.records.rows),
        )
        return Courses(records, day_of(np.maximum.accumulate(keys + lasts)))


def rank_in_person(person: Ints) -> Ints:
    """Number each person's entries, which stand together, from 0."""
    place = np.arange(len(person))
    return place - np.maximum.accumulate(np.where(run_starts(person), place, 0))
