"""Warn of a cohort of users whose days before their first prescription are still at risk."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skpharmaco.causes import Cause, warn_of
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.messages import Figure, Label, Message
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, pack

TOLERATED_SHARE = 0.05
_FEWEST_PERSONS = 20


def entry_column(cohort: CohortArrays) -> str | None:
    """Return a column from `add_first` on whose date every person has a prescription."""
    for name, source in cohort.ledger.sources.items():
        if source["drugs"] and not source["window"] and name in cohort.frame.columns:
            dates = read_times(cohort.frame[name])
            keys = pack(np.arange(len(cohort)), dates.days)
            if dates.known.all() and np.isin(keys, cohort.prescriptions.keys).all():
                return name
    return None


class FutureUse(NamedTuple):
    """The `days` at risk of some `persons`, and those that lie `before` the date in `column`."""

    column: str | None = None
    persons: int = 0
    days: int = 0
    before: int = 0

    @classmethod
    def of(cls, cohort: CohortArrays, at_risk: Intervals) -> FutureUse:
        if (column := entry_column(cohort)) is None:
            return cls(None, len(cohort))
        start = read_times(cohort.frame[column]).days[at_risk.person]
        before = at_risk.clipped(-MAX_DAY, start - 1)
        return cls(column, len(cohort), int(at_risk.days.sum()), int(before.days.sum()))


def warn_of_future_users(partitions: Iterable[FutureUse]) -> None:
    """For `sample_controls`, which does not know the drug of the study."""
    parts = [each for each in partitions if each.persons]
    columns = {each.column for each in parts}
    persons, days, before = np.sum([(0, 0, 0), *(each[1:] for each in parts)], axis=0).tolist()
    if len(columns) != 1 or None in columns or persons < _FEWEST_PERSONS:
        return
    if before > TOLERATED_SHARE * days:
        evidence = Message(
            "Every person in this cohort has a date in {column!r}, but {share:.0%} of the days "
            "from which cases and controls are drawn lie before it. Anybody whom the event killed "
            "or kept off the drug is missing from those days, which makes the drug look harmful.",
            column=(column := Label(columns.pop())),
            share=Figure(before / days, persons),
        )
        remedy = Message("Pass entry={column!r} to sample_controls.", column=column)
        warn_of(Cause.FUTURE_USERS, evidence, remedy)
