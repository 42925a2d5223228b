"""Warn if the cohort's persons or covariates depend on what happened after day 0."""

from collections.abc import Sequence

import numpy as np

from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.observed.follow_up import holds_cases_alone
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.new_user.starters import Starts
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import Label, Message, Persons
from skpharmaco.tables.times import read_times

_FEWEST_CASES = 30


def refuse_matched_sets(cohort: CohortArrays) -> None:
    if {"match_id", "case"} <= set(cohort.frame.columns):
        raise DesignError(
            "A new-user cohort needs all starters, but these are cases and their sampled controls. "
            "Use the cohort from before sampling. To match the arms, use NewUserCohort('match')."
        )


def warn_of_cases_alone(cohort: CohortArrays, events: Records, n_starters: int) -> None:
    """Repeated events can be so common that all have one, but then few starters are left."""
    if n_starters >= _FEWEST_CASES and holds_cases_alone(cohort, events):
        warn_of(
            Cause.CHOSEN_BY_EVENT,
            Message("Nearly everybody in this cohort has the event, as in an extract of cases."),
            Message("A new-user cohort is biased without the other starters: include them."),
        )


def warn_of_later_covariates(cohort: CohortArrays, starts: Starts, names: Sequence[str]) -> None:
    """A date, or a column from `AddHistory`, tells up to which day it read the records."""
    for key in filter(cohort.has, names):
        source = cohort.ledger.sources.get(key)
        anchor, reach = key, 0
        if source and source["anchor"] and source["window"]:
            anchor, reach = source["anchor"], source["window"][1]
        elif not source and cohort.frame[key].dtype.kind != "M":
            continue
        if not cohort.has(anchor):
            continue
        read_until = read_times(cohort.frame[anchor]).days[starts.person] + reach
        if n_later := int(np.sum(read_until > starts.day)):
            evidence = Message(
                "covariates: {key!r} reads records from after day 0 for {n} starters. It may "
                "follow from the drug or from the event, and adjusting for it biases the estimate.",
                key=Label(key),
                n=Persons(n_later),
            )
            remedy = Message("Name its codes in confounders=, which reads only earlier days.")
            warn_of(Cause.ADJUSTED_FOR_CONSEQUENCE, evidence, remedy)
