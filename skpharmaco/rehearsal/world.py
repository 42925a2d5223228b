"""All that is learnt once from a cohort, and the planted cohorts that are drawn from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skpharmaco.array_types import Ints, Mask
from skpharmaco.checks.observed.consequences import Consequences, estimate_consequences
from skpharmaco.checks.observed.follow_up import (
    NEVER,
    Courses,
    Days,
    holds_cases_alone,
    last_days,
    living_periods,
    spread_days,
)
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.exposure.supply import dispensed, has_supply
from skpharmaco.messages import Label, Message, Persons, warn
from skpharmaco.rehearsal.baseline import Baseline, Episodes
from skpharmaco.rehearsal.scenarios import Donors, Scenario, Shares, rank_in_person
from skpharmaco.rehearsal.swapping import Edit, Swap, overlap
from skpharmaco.rehearsal.traits import Adjusted
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.timeline.intervals import Intervals

_FEW_CASES = 20
_EVENTS_THAT_ACT = 3  # A person's later events no longer change their treatment.


class Effect(NamedTuple):
    """The `drug`, the rule that gives its records' `days` at risk, and that rule in `words`."""

    drug: CodeSet
    days: Callable[[Records], Intervals]
    words: str


@dataclass(frozen=True, repr=False)
class World:
    """`at_risk` are the days of the real `courses` on which the effect is planted."""

    swap: Swap
    effect: Effect
    courses: Courses
    at_risk: Intervals
    episodes: Episodes
    baseline: Baseline

    @classmethod
    def learn(
        cls, swap: Swap, effect: Effect, adjusted: Adjusted, baseline_rate: float | None
    ) -> World:
        cohort, periods = swap.cohort, living_periods(swap.cohort)
        records = cohort.records_of(effect.drug)
        if len(records) == 0 or len(periods) == 0:
            raise DesignError(
                f"There is nothing to plant an effect in: the cohort has no observed day, or no "
                f"record of {effect.drug.name!r}."
            )
        if overlap(records, swap.real):
            raise DesignError(
                f"Some records are both the drug {effect.drug.name!r} and the event "
                f"{swap.event.name!r}, which is drawn afresh. Name codes that do not overlap."
            )
        at_risk, courses = effect.days(records), Courses.of(_movable(records))
        if len(periods.overlap(at_risk)) == 0:
            raise DesignError(
                f"There is nothing to plant an effect in: nobody is observed on {effect.words}. "
                "Check the window."
            )
        episodes = Episodes.of(swap.real, periods)
        onsets = episodes.onsets
        n_cases = len(np.unique(onsets.person[periods.locate(onsets.person, onsets.day) >= 0]))
        if baseline_rate is None:
            _require_cases(n_cases)
        elif holds_cases_alone(cohort, swap.real):
            message = Message(
                "Everybody in this cohort has the event, and baseline_rate is applied to these "
                "persons alone. A population's rate gives them too few events, and so too little "
                "power. Pass the whole population, or leave out baseline_rate."
            )
            warn(DesignWarning, message)

        baseline = Baseline.flat(periods, len(cohort))
        if baseline_rate is None or n_cases >= _FEW_CASES:
            drugs = [courses]
            if adjusted.comparator is not None:
                drugs.append(Courses.of(cohort.records_of(adjusted.comparator)))
            baseline = Baseline.fit(cohort, periods, onsets, drugs, at_risk, adjusted)
        if baseline_rate is not None:
            baseline = baseline.scaled(baseline_rate / DAYS_A_YEAR, spread_days(periods, 20_000))
        return cls(swap, effect, courses, at_risk, episodes, baseline)

    def scenario(self, shares: Shares | None) -> Scenario:
        """Return the scenario with these `shares`, or else with those that the records show."""
        if shares is not None:
            return Scenario(shares)
        real = self.swap.real
        if len(real) == 0 or holds_cases_alone(self.swap.cohort, real):
            message = Message(
                "{who} in this cohort has the event, so the records cannot show what it does to "
                "survival or to treatment, and scenario='observed' plants no such effect. Give the "
                "shares, as in scenario={{'fatal': 0.2}}, or scenario=None for none; or pass the "
                "whole population with its events.",
                who=Label("Everybody" if len(real) else "Nobody"),
            )
            warn(DesignWarning, message)
        return Scenario.observed(self.consequences)

    @cached_property
    def consequences(self) -> Consequences:
        return estimate_consequences(self.swap.cohort, self.courses, self.swap.real, self.at_risk)

    def draw(self, ratio: float, scenario: Scenario, rng: np.random.Generator) -> CohortArrays:
        """Return the cohort with fresh events, and with what follows from them."""
        baseline = self.baseline
        if baseline.counts is None:
            chances = baseline.draw(max(ratio, 1), rng)
            marks = rng.random(len(chances.day)) * max(ratio, 1)
        else:
            chances = baseline.draw_counted(ratio, self.at_risk, rng)
            marks = np.zeros(len(chances.day))

        # A chance becomes an event if its mark lies under the ratio of its day.
        ratios = np.where(self.at_risk.locate(*chances) >= 0, ratio, 1.0)
        if baseline.recurrence < 1:
            is_later = chances.day > self._nth(chances, marks < ratios, 0)[chances.person]
            is_later |= self.swap.has_history[chances.person]
            marks[is_later] /= max(baseline.recurrence, 1e-12)
        treatment = None
        if scenario.changes_treatment:
            treatment = self._treat(chances, marks, ratios, ratio, scenario, rng)
        onsets = chances.where(marks < ratios)

        deaths = scenario.deaths(onsets, self._last_days, rng) if scenario.shares["fatal"] else None
        events = self.episodes.coded(onsets, rng)
        if len(self.episodes.lags):
            events = events.where(baseline.periods.locate(*events) >= 0)
        return self.swap.with_events(events, rng, treatment, deaths)

    def _treat(
        self,
        chances: Days,
        marks: np.ndarray,
        ratios: np.ndarray,
        ratio: float,
        scenario: Scenario,
        rng: np.random.Generator,
    ) -> Edit:
        """Let each event in turn change the treatment, and with it the `ratios` of later days."""
        real, cohort = self.courses.records, self.swap.cohort
        is_case = cohort.has_any(chances.person[marks < ratios])[real.person]
        courses = Courses(real.where(is_case), self.courses.due[is_case])
        dropped = courses.records.rows
        for number in range(_EVENTS_THAT_ACT):
            day = self._nth(chances, marks < ratios, number)
            if len(person := np.flatnonzero(day < NEVER)) == 0:
                break
            courses = scenario.treatment_after(
                Days(person, day[person]), courses, Donors(self.courses), rng, first=number == 0
            )
            if not (later := chances.day > day[chances.person]).any():
                break
            records = courses.records
            with captured_warnings():  # Any warning about the real supplies was given.
                days = self.effect.days(
                    records.where(cohort.has_any(chances.person[later])[records.person])
                )
            ratios[later] = np.where(days.locate(*chances.where(later)) >= 0, ratio, 1)
        records = courses.records
        is_real = (real_days := self.swap.tables[real.name]).day[records.rows] == records.day
        is_real &= real_days.person[records.rows] == records.person
        records = records.where(is_real | (records.day <= self._last_days[records.person]))
        return Edit(real.name, dropped, Days(records.person, records.day), records.rows)

    def _nth(self, chances: Days, happens: Mask, number: int) -> Ints:
        """Return the day of each person's event of that `number`, from 0, or `NEVER`."""
        events, days = chances.where(happens), np.full(len(self.swap.cohort), NEVER)
        events = events.where(rank_in_person(events.person) == number)
        days[events.person] = events.day
        return days

    @cached_property
    def _last_days(self) -> Ints:
        return last_days(self.baseline.periods, len(self.swap.cohort))


def _movable(records: Records) -> Records:
    """Give each supply as a number of days, which stays right when its record is moved."""
    known = has_supply(records)
    if known is None or not known.all():
        return records
    days = np.zeros(records.table.num_rows, dtype=np.int32)
    with captured_warnings():
        days[records.rows] = dispensed(records).days
    return replace(records, table=pa.table({"days_supply": days}))


def _require_cases(n_cases: int) -> None:
    remedy = "Give the events per person-year without the drug, as in baseline_rate=0.01."
    if n_cases == 0:
        raise DesignError(
            "Nobody has the event while observed, so its baseline rate cannot be fitted. Check "
            f"the event's codes. To plan a study before its outcome is seen: {remedy.lower()}"
        )
    if n_cases < _FEW_CASES:
        message = Message(
            "The baseline rate rests on {n} cases, so it is uncertain, and with it the power. "
            "{remedy}",
            n=Persons(n_cases),
            remedy=Label(remedy),
        )
        warn(DesignWarning, message)
