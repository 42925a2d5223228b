"""The flow chart of a study: what is left after each rule."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.array_types import Mask
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.tables.ledger import Ledger, Size

_COLUMNS = ["step", "persons", "events", "days", "set_aside"]

Row = tuple[str, int, int | None, int | None, int]


class Step(NamedTuple):
    """A row of the table. A "note" is shown only if it set something aside.

    The step that opens a design has the cohort's `history`.
    """

    step: str
    kind: Literal["rule", "note"]
    persons: int
    events: int
    days: int
    set_aside: int
    history: Ledger | None


class Attrition:
    """Collects the steps. A count that a step does not give stays as it was."""

    def __init__(self, cohort: CohortArrays) -> None:
        self._cohort = cohort
        self.steps: list[Step] = []
        self._left = {"persons": 0, "events": 0, "days": 0}

    def start(self, events: int) -> None:
        """Open with the whole cohort, and the steps that led to it."""
        self.step("in the cohort", events=events, **self._cohort.size._asdict())
        self.steps[-1] = self.steps[-1]._replace(history=self._cohort.ledger)

    def step(self, rule: str, **left: int) -> None:
        """Record the `persons`, `events` and `days` that are left after a rule."""
        self._left |= {key: int(count) for key, count in left.items()}
        self.steps.append(Step(rule, "rule", **self._left, set_aside=0, history=None))

    def keep_persons(self, rule: str, kept: Mask, events: int) -> None:
        """Record a rule that keeps the cohort's `kept` rows, with all of their days."""
        periods = self._cohort.periods
        days = periods.days[kept[periods.person]].sum()
        self.step(rule, persons=int(np.count_nonzero(kept)), events=events, days=days)

    def note(self, reason: str, n_records: int) -> None:
        """Record records that are set aside in a way that changes none of the counts."""
        self.steps.append(
            Step(reason, "note", **self._left, set_aside=int(n_records), history=None)
        )

    def table(self) -> pd.DataFrame:
        return total_attrition([self.steps])


def total_attrition(partitions: Sequence[Sequence[Step]]) -> pd.DataFrame:
    """Add up the same steps over partitions, each of which has the whole cohort's history."""
    rows: list[Row] = []
    for same in zip(*partitions, strict=True):
        step, kind, *counts, history = zip(*same, strict=True)
        persons, events, days, set_aside = map(sum, counts)
        if history[0] is not None:
            rows += _earlier_rows(history[0], Size(persons, days), events)
        if kind[0] != "note" or set_aside:
            rows.append((step[0], persons, events, days, set_aside))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    return table.astype({key: "Int64" for key in ("events", "days") if table[key].hasnans})


def _earlier_rows(history: Ledger, left: Size, events: int | None) -> list[Row]:
    """Count backwards from the cohort. The study's events of persons who left are unknown."""
    rows: list[Row] = []
    for entry in reversed(deepcopy(history).settle(left).entries):
        if entry.is_shown():
            rows.append((entry.step, left.persons, events, left.days, entry.set_aside))
        left = Size.total([left, entry.removed])
        events = None if entry.removed.persons else events
    return [(history.start, left.persons, events, left.days, 0), *reversed(rows)] if rows else []
