"""The rules that designs share for choosing drugs, events and cases."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass

import numpy as np

from skpharmaco.array_types import Mask
from skpharmaco.codes.conditions import warn_of_conditions
from skpharmaco.codes.marked_codes import (
    CodeTerm,
    code_terms,
    exposure_set,
    exposure_sets,
    outcome_set,
)
from skpharmaco.codes.sets import (
    Codes,
    CodeSet,
    by_table,
    refuse_overlap,
)
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignWarning
from skpharmaco.matrix.columns import COMPARATOR, EXPOSURE
from skpharmaco.messages import Count, Label, Message, warn
from skpharmaco.selection.attrition import Attrition
from skpharmaco.timeline.keys import run_starts


@dataclass(frozen=True)
class StudyDrug:
    """A drug's codes, and the prefix of its columns in the design matrix."""

    prefix: str
    codes: CodeSet

    @property
    def column(self) -> str:
        return self.prefix + self.codes.name


def study_drugs(
    cohort: CohortArrays, drug: Codes, comparator: Codes = None, *, event: Codes = None
) -> list[StudyDrug]:
    """Resolve the shared arguments `drug` and `comparator`; a list of comparators is pooled.

    With "event:" they are diagnoses. The outcome that `event` names is none of them.
    """
    known = cohort.known_codes("prescriptions")
    outcomes = [] if event is None else [outcome_set(event, cohort.known_codes, check=False)]
    markers = [each for each in outcomes if each.table == "prescriptions"]
    if markers and drug is None and len(others := np.flatnonzero(~markers[0].matches(known))) == 1:
        drug = known[others[0]]
    drugs = [StudyDrug(EXPOSURE, each) for each in exposure_sets(drug, "drug", cohort.known_codes)]
    if comparator is not None:
        pooled = exposure_set(comparator, "comparator", cohort.known_codes)
        drugs.append(StudyDrug(COMPARATOR, pooled))
    for table, own in by_table(each.codes for each in drugs).items():
        refuse_overlap(own + by_table(outcomes).get(table, []), cohort.known_codes(table))
    warn_of_unmet_conditions(cohort, *(each.codes for each in drugs))
    return drugs


def study_event(cohort: CohortArrays, event: Codes) -> CodeSet:
    """Resolve the shared argument `event`. `CohortArrays.records_of` finds its records."""
    outcome = outcome_set(event, cohort.known_codes)
    warn_of_unmet_conditions(cohort, outcome)
    return outcome


def study_terms(
    cohort: CohortArrays,
    spec: Codes,
    argument: str,
    drugs: Sequence[StudyDrug] = (),
    event: CodeSet | None = None,
) -> list[CodeTerm]:
    """Resolve other drugs and events, such as `confounders`: none of `drugs`, nor the `event`."""
    if spec is None or (isinstance(spec, Sized) and len(spec) == 0):
        return []
    terms = code_terms(spec, argument, cohort.known_codes)
    of_terms = [own for term in terms for own in (term.drugs, term.events)]
    named = [each.codes for each in drugs] + of_terms
    sets = by_table(named if event is None else [event, *named])
    for table, own in sets.items():
        refuse_overlap(own, cohort.known_codes(table))
    warn_of_unmet_conditions(cohort, *of_terms)
    return terms


def warn_of_unmet_conditions(cohort: CohortArrays, *sets: CodeSet) -> None:
    """Warn of a ``where`` that no record meets, or that some miss only by their spelling."""
    warn_of_conditions([cohort.where_counts(*sets)])


def observed_events(
    cohort: CohortArrays,
    event: CodeSet,
    attrition: Attrition,
    *,
    first_only: bool = False,
    quarantine: int = 0,
) -> Records:
    """Open the attrition table, and return the events that count.

    An event on record before observation is history: it makes a later event a recurrence.
    """
    events = cohort.records_of(event)
    attrition.start(len(events))
    events = events.where(run_starts(events.keys))
    attrition.step("one event a person and day (duplicates count once)", events=len(events))
    if quarantine:
        events = events.where(np.diff(events.keys, prepend=-quarantine - 1) > quarantine)
        attrition.step(f"not within {quarantine} days after another event", events=len(events))
    if first_only:
        events = events.where(run_starts(events.person))
        attrition.step("first event on record", events=len(events))
    events = events.where(cohort.periods.locate(events.person, events.day) >= 0)
    attrition.step("event inside observation", events=len(events))
    return events


def is_sampled(cohort: CohortArrays) -> bool:
    """Return whether rows are persons on an index date, so that one person may have several."""
    return not {"index_date", "match_id"}.isdisjoint(cohort.frame.columns)


def warn_if_sampled(cohort: CohortArrays, design: str) -> None:
    """For a design that takes the cohort to be the population."""
    if is_sampled(cohort) and (n_repeats := int(cohort.frame["person_id"].duplicated().sum())):
        warn(
            DesignWarning,
            Message(
                "{design} needs the whole population, each person once, but this is a matched "
                "cohort in which {n:,} rows repeat a person. Use the cohort from before sampling.",
                design=Label(design),
                n=Count(n_repeats),
            ),
        )


def dual_users(cohort: CohortArrays, drugs: list[StudyDrug]) -> Mask:
    """Mark the persons with both a study drug and the comparator anywhere in their records."""
    users = [cohort.has_any(cohort.records_of(each.codes).person) for each in drugs]
    return np.logical_or.reduce(users[:-1]) & users[-1]
