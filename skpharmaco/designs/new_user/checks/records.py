"""Warn if the cohort's persons or covariates depend on what happened after day 0."""

from collections.abc import Sequence

import numpy as np

from skpharmaco.array_types import Mask
from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.observed.follow_up import holds_cases_alone
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.new_user.starters import Starts
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import Label, Message, Persons
from skpharmaco.tables.times import read_times

_FEWEST_CASES = 30
_TOLERATED_SHARE = 0.01  # A step's rule for a start may differ a little from the design's.


def refuse_matched_sets(cohort: CohortArrays) -> None:
    if {"match_id", "case"} <= set(cohort.frame.columns):
        raise DesignError(
            "A new-user cohort needs all starters, but these are cases and their sampled controls. "
            "Use the cohort from before sampling. To match the arms, use NewUserCohort('match')."
        )


def warn_of_selection(cohort: CohortArrays, starts: Starts, events: Records) -> None:
    """Repeated events can be so common that all have one, but then few starters are left."""
    if len(starts.person) < _FEWEST_CASES:
        return
    if holds_cases_alone(cohort, events):
        warn_of(
            Cause.CHOSEN_BY_EVENT,
            Message("Nearly everybody in this cohort has the event, as in an extract of cases."),
            Message("A new-user cohort is biased without the other starters: include them."),
        )
    else:
        _warn_of_later_selection(cohort, starts)


def _warn_of_later_selection(cohort: CohortArrays, starts: Starts) -> None:
    """A step's column that is alike for all who are left is one that they were chosen by."""
    selections = [step for step in cohort.ledger.entries if step.removed.persons]
    if not selections:
        return
    has_keep = any(not step.set_aside for step in selections)
    for key, source in cohort.ledger.sources.items():
        if key not in cohort.frame.columns:
            continue
        column, is_date = cohort.frame[key], source["anchor"] is None
        if (column.isna() if is_date else column).nunique(dropna=False) > 1:
            continue
        # That a person has no first record is known only once all of the records are read.
        is_never = is_date and has_keep and column.isna().all()
        if is_never or np.mean(_reads_later(cohort, starts, key)) > _TOLERATED_SHARE:
            evidence = Message(
                "The persons seem to have been chosen by {key!r}, which reads records from after "
                "day 0. Who is in then depends on what followed the start, as on surviving until "
                "that record, and the estimate is biased.",
                key=Label(key),
            )
            remedy = Message(
                "Choose by earlier records alone: AddFirst for the start of either drug, "
                "AddHistory with that anchor, and then Keep."
            )
            warn_of(Cause.CHOSEN_BY_EVENT, evidence, remedy)


def _reads_later(cohort: CohortArrays, starts: Starts, key: str) -> Mask:
    """A date, or a column from `AddHistory`, tells up to which day it read the records."""
    source, anchor, reach = cohort.ledger.sources.get(key), key, 0
    if source and source["anchor"] and source["window"]:
        anchor, reach = source["anchor"], source["window"][1]
    if not cohort.has(anchor) or not (source or cohort.frame[key].dtype.kind == "M"):
        return np.zeros(len(starts.person), dtype=bool)
    times = read_times(cohort.frame[anchor])
    return times.known[starts.person] & (times.days[starts.person] + reach > starts.day)


def warn_of_later_covariates(cohort: CohortArrays, starts: Starts, names: Sequence[str]) -> None:
    for key in filter(cohort.has, names):
        if n_later := int(_reads_later(cohort, starts, key).sum()):
            evidence = Message(
                "covariates: {key!r} reads records from after day 0 for {n} starters. It may "
                "follow from the drug or from the event, and adjusting for it biases the estimate.",
                key=Label(key),
                n=Persons(n_later),
            )
            remedy = Message("Name its codes in confounders=, which reads only earlier days.")
            warn_of(Cause.ADJUSTED_FOR_CONSEQUENCE, evidence, remedy)
