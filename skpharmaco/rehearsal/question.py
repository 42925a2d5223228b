"""Read from pipelines what is to be planted: the event, the drug and its days at risk."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.arguments import is_all
from skpharmaco.array_types import Ints
from skpharmaco.base.pipelines import Parts
from skpharmaco.base.transformer import exposures_of, question_of
from skpharmaco.checks.observed.follow_up import Days, living_periods, spread_days
from skpharmaco.codes.marked_codes import code_terms, exposure_set, outcome_set
from skpharmaco.codes.sets import Codes, CodeSet, pool, read_sets
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.matrix.columns import EXPOSURE, term_columns
from skpharmaco.rehearsal.planting import effect_of
from skpharmaco.rehearsal.swapping import Swap, overlap
from skpharmaco.rehearsal.traits import Adjusted
from skpharmaco.rehearsal.world import Effect
from skpharmaco.steps.controls import SampleControls
from skpharmaco.steps.history import AddHistory
from skpharmaco.tables.nesting import NESTED_COLUMNS
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.lookups import latest_on_or_before, usual_gap

_NO_TRAITS = {"person_id", "birth_year", "censored", *NESTED_COLUMNS}
_NO_TRAITS |= {"birth_date", "death_date", "observation_start", "observation_end"}
_ADJUSTING_ARGUMENTS = ("confounders", "history")


def argument(parts: Parts, role: str) -> Codes:
    """Return a study's "drug", "event" or "comparator".

    A transformer may leave it to the step that draws its controls, or that makes a column it names.
    """
    own = parts.transformer.get_params(deep=False)
    if (codes := own.get(getattr(question := question_of(parts.transformer), role))) is not None:
        if role == "event" and question.table == "prescriptions":
            return ["drug:" + each for each in pool(read_sets(codes, question.event)).patterns]
        return codes
    named = {own.get(key) for key in ("anchor", "exposure")} - {None}
    for step in reversed(parts.steps):
        name = getattr(step, "name", None)
        is_read = isinstance(step, SampleControls) or (isinstance(name, str) and name in named)
        if is_read and (codes := getattr(step, role, None)) is not None:
            return codes
    return None


def adjusted_for(studies: Sequence[Parts], swap: Swap, drug: CodeSet) -> Adjusted:
    cohort = swap.cohort
    steps = [step for parts in studies for step in (*parts.steps, parts.transformer)]
    arguments = [each for step in steps for each in step.get_params(deep=False).items()]
    names = (name for _, value in arguments for name in _names(value))
    columns = [key for key in dict.fromkeys(names) if key not in _NO_TRAITS and cohort.has(key)]

    specs = [value for key, value in arguments if key in _ADJUSTING_ARGUMENTS]
    all_codes = any(map(is_all, specs))
    for step in (step for step in steps if isinstance(step, AddHistory)):
        specs += [codes for own in step._named_codes().values() for codes in own.values()]
    codes = {sets[0].name: sets for spec in specs for sets in _code_sets(spec, cohort)}
    studied = swap.real, cohort.records_of(drug)

    def is_studied(records: Records) -> bool:
        return any(overlap(records, own) for own in studied)

    others = [x for x in codes.values() if not any(map(is_studied, map(cohort.records_of, x)))]
    named = (spec for parts in studies if (spec := argument(parts, "comparator")) is not None)
    comparator = next((exposure_set(x, "comparator", cohort.known_codes) for x in named), None)
    return Adjusted(comparator, columns, others, all_codes)


def _names(value: Any) -> list[str]:
    listed = value if isinstance(value, list | tuple | dict) else [value]
    return [name for name in listed if isinstance(name, str)]


def _code_sets(spec: Codes, cohort: CohortArrays) -> Iterator[list[CodeSet]]:
    if spec is None or is_all(spec):
        return
    try:
        terms = code_terms(spec, "confounders", cohort.known_codes)
    except DesignError:  # The study has accepted it, as it may an empty list or the planted event.
        return
    for term in terms:
        yield [own for own in (term.drugs, term.events) if own.patterns]


class Cases(NamedTuple):
    """The rows of a design matrix that hold an event, and each one's place among the events."""

    rows: pd.DataFrame
    event: Ints

    @classmethod
    def of(cls, design: pd.DataFrame, cohort: CohortArrays, events: Days) -> Cases | None:
        """Match by person, of whom none has two `events`. A table of counts gives None."""
        if not {"person_id", "outcome"} <= set(design.columns):
            return None
        rows = design[(design["outcome"] > 0) & (design.get("case", 1) > 0)]
        event = pd.Index(cohort.person_ids(events.person)).get_indexer(rows["person_id"])
        return cls(rows, event)


@dataclass(frozen=True, repr=False)
class Trial:
    """A study's first run, on events at random. It shows that it works, and what it reads."""

    parts: Parts
    design: pd.DataFrame
    cohort: CohortArrays

    @classmethod
    def run(cls, pipeline: Any, swap: Swap, rng: np.random.Generator) -> Trial:
        cohort, parts = swap.cohort, Parts.of(clone(pipeline))
        n_events = min(max(len(swap.real), 500), 5_000, len(cohort) // 3 + 1)
        events = one_each(spread_days(living_periods(cohort), n_events, rng), rng)[0]
        design = parts.fit(planted := swap.with_events(events, rng)).design
        cases, event = Cases.of(design, cohort, events), argument(parts, "event")
        own = swap.event if event is None else outcome_set(event, planted.known_codes, check=False)
        is_same = np.array_equal(planted.records_of(own).keys, planted.records_of(swap.event).keys)
        if not is_same or (cases is not None and (cases.event < 0).any()):
            raise DesignError(
                f"Some of this study's cases do not come from the records of {swap.event.name!r}, "
                "so it would not see what is planted. Studies that are rehearsed together need one "
                "event. If a column dates the cases, make it in the pipeline, with "
                "skpharmaco.steps.AddFirst."
            )
        return cls(parts, design, cohort)

    def drug(self) -> CodeSet:
        """Of several drugs, return the first: pooled, their days would be those of neither."""
        if exposures := exposures_of(self.parts.transformer):
            return exposures[0].codes
        return exposure_set(argument(self.parts, "drug"), "drug", self.cohort.known_codes)

    def is_inert(self, label: str, planted: CodeSet) -> bool:
        """Return whether the term with this `label` is of another drug than the `planted` one."""
        drugs = [each.codes for each in exposures_of(self.parts.transformer)] or [self.drug()]
        named = [each for each in drugs if label.startswith(each.name)] or drugs[:1]
        drug = max(named, key=lambda each: len(each.name))
        return not overlap(self.cohort.records_of(drug), self.cohort.records_of(planted))

    def effect(self) -> Effect:
        """Return the design's own rule for its days at risk, or else what its matrix shows."""
        drug, design = self.drug(), self.design
        if exposures := exposures_of(self.parts.transformer):
            return effect_of(exposures[0])
        if "period_start" in design.columns:
            starts = np.unique(read_times(design["period_start"]).days)
            edges = np.r_[starts, max(self.cohort.periods.last.max(), starts[-1]) + 1]
            return Effect(drug, partial(_periods, edges), "each period with a prescription")
        records = self.cohort.records_of(drug)
        if windows := self._dated_windows(records):
            return effect_of(Exposure(drug, RiskWindows(windows)))
        gap = usual_gap(records.keys, 180) or 28
        return Effect(drug, partial(_treated, gap), "the days under treatment")

    def _dated_windows(self, records: Records) -> list[tuple[int, int]]:
        """Return the days from a prescription that the matrix exposes, if its rows have dates."""
        design = self.design
        if not {"person_id", "first_day", "last_day"} <= set(design.columns):
            return []
        rows = design[(design[term_columns(design, EXPOSURE)] != 0).any(axis=1)]
        person = pd.Index(self.cohort.frame["person_id"]).get_indexer(rows["person_id"])
        first, last = (read_times(rows[key]).days for key in ("first_day", "last_day"))
        latest = latest_on_or_before(records.keys, person, first)
        lags = Intervals(0 * person, first, last).shifted(-records.day[latest])
        lags = lags.where(latest >= 0).merged()
        return [(int(lags.first[0]), int(lags.last[-1]))] if len(lags) else []


def _periods(edges: Ints, records: Records) -> Intervals:
    period = np.searchsorted(edges, records.day, side="right") - 1
    inside = (period >= 0) & (period < len(edges) - 1)
    person, period = records.person[inside], period[inside]
    return Intervals(person, edges[period], edges[period + 1] - 1).merged()


def _treated(gap: int, records: Records) -> Intervals:
    """A prescription lasts for the usual `gap`, or until a refill that is not much later."""
    return Intervals(records.person, records.day, records.day + gap - 1).merged(gap // 2)


def one_each(days: Days, rng: np.random.Generator) -> tuple[Days, Ints]:
    """Keep one of each person's days, at random. Return those, and how many each stands for."""
    order = rng.permutation(len(days.day))
    _, first, counts = np.unique(days.person[order], return_index=True, return_counts=True)
    return days.where(order[first]), counts
