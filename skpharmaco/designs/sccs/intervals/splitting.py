"""Cut the cases' time into the rows of a case series."""

from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np

from skpharmaco.array_types import Ints
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.sccs.intervals.follow_up import CaseRules, FollowUp
from skpharmaco.designs.sccs.time_effects.smooth import (
    SplineEffect,
    TimeEffect,
    season_piece,
    steps_towards_the_end,
)
from skpharmaco.selection.rules import StudyDrug
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, day_of, pack, person_of, run_starts, sorted_union
from skpharmaco.timeline.steps import Steps, subdivide, tabulate

StepName = str | tuple[str, int]
NEVER = -MAX_DAY - 1


@dataclass(frozen=True, repr=False)
class Splitter:
    """All that decides the cuts in a cohort, but for the windows. A scan makes those cuts once."""

    rules: CaseRules
    drugs: list[StudyDrug]
    time_effects: dict[str, TimeEffect]
    has_splines: bool
    may_be_censored: bool

    def split(
        self,
        cohort: CohortArrays,
        cases: FollowUp,
        prescriptions: list[Records],
        windows: dict[StepName, Steps],
        cache: dict[str, Any] | None = None,
    ) -> tuple[Intervals, dict[StepName, Ints]]:
        """Return the rows and their values. `rules` chose the cases, and `drugs` the records."""
        if cache is None:
            return tabulate(cases.periods, self._steps(cohort, cases, prescriptions) | windows)
        key = joblib.hash(self)
        if (table := cache.get(key)) is None:
            cache.clear()
            table = tabulate(cases.periods, self._steps(cohort, cases, prescriptions))
            cache[key] = table
        return subdivide(table[0], table[1], windows)

    def _steps(
        self, cohort: CohortArrays, cases: FollowUp, prescriptions: list[Records]
    ) -> dict[StepName, Steps]:
        # Events and prescriptions open a row, so that a row's first day dates them.
        steps: dict[StepName, Steps] = {
            "stratum": Steps(cases.periods.first_keys, cases.stratum.astype(np.int32)),
            "event": _latest_day(cases.events.keys),
            "prescription": _latest_day(sorted_union(*(own.keys for own in prescriptions))),
        }
        for name, effect in self.time_effects.items():
            steps[name] = effect.steps(cohort, cases.periods)
        if self.has_splines:  # An event's day is a row of its own, so its terms are exact.
            steps["after event"] = _latest_day(cases.events.keys + 1)
        if self.may_be_censored and self.time_splines:
            longest = season_piece(self.time_effects.get("season"))
            steps["end"] = steps_towards_the_end(cases.periods, longest)
        return steps

    @property
    def time_splines(self) -> list[SplineEffect]:
        return [each for each in self.time_effects.values() if isinstance(each, SplineEffect)]


def _latest_day(keys: Ints) -> Steps:
    """Return the day of the person's latest record, or `NEVER`."""
    persons = person_of(keys)
    persons = persons[run_starts(persons)] + 1
    resets = pack(np.r_[0, persons], np.array(NEVER))
    keys = sorted_union(keys, resets)
    return Steps(keys, day_of(keys).astype(np.int32))
