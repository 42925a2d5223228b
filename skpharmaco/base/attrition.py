"""The flow chart of a study: what is left after each rule."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skpharmaco.records.arrays import CohortArrays
from skpharmaco.timeline.keys import Mask

_COUNTS = ("persons", "events", "days")


class Attrition:
    """Collects the steps. A count that a step does not give stays as it was."""

    def __init__(self, cohort: CohortArrays) -> None:
        self._cohort = cohort
        self._steps: list[dict[str, str | int]] = []
        self._left = dict.fromkeys(_COUNTS, 0)

    def start(self, events: int) -> None:
        """Open with the whole cohort, and with what had been set aside in making it."""
        days = int(self._cohort.periods.days.sum())
        self.step("in the cohort", persons=len(self._cohort), events=events, days=days)
        for reason, n_rows in self._cohort.ledger.set_aside.items():
            self.note(f"beforehand: {reason}", n_rows)

    def step(self, rule: str, **left: int) -> None:
        """Record the `persons`, `events` and `days` that are left after a rule."""
        self._left |= {key: int(count) for key, count in left.items()}
        self._steps.append({"step": rule, **self._left, "set_aside": 0})

    def keep_persons(self, rule: str, kept: Mask, events: int) -> None:
        """Record a rule that keeps the cohort's `kept` rows, with all of their days."""
        periods = self._cohort.periods
        days = periods.days[kept[periods.person]].sum()
        self.step(rule, persons=int(np.count_nonzero(kept)), events=events, days=days)

    def note(self, reason: str, n_records: int) -> None:
        """Record, if there are any, records set aside in a way that changes none of the counts."""
        if n_records:
            self._steps.append({"step": reason, **self._left, "set_aside": int(n_records)})

    @property
    def left(self) -> Mapping[str, int]:
        return self._left

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._steps)
