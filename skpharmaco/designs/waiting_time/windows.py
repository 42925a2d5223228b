"""Find the dispensing that gives each window its waiting time, and that one's covariates."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints, Mask
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import refuse_reserved
from skpharmaco.messages import shorten
from skpharmaco.tables.nesting import NESTED_COLUMNS
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.lookups import earliest_on_or_after, latest_on_or_before


@dataclass(frozen=True)
class Carried:
    """The columns that covariates come from: the persons', and the prescriptions'."""

    of_person: list[str]
    of_prescription: list[str]

    @classmethod
    def learn(cls, cohort: CohortArrays, names: Sequence[str], taken: Collection[str]) -> "Carried":
        personal = [key for key in cohort.frame.columns if key not in NESTED_COLUMNS]
        dispensed = cohort.prescriptions.table.column_names if names else []
        refuse_reserved(names, taken)
        for name in names:
            if name in personal and name in dispensed:
                raise DesignError(
                    f"covariates: both the persons and the prescriptions have {name!r}. Rename one."
                )
            if name not in personal and name not in dispensed:
                raise DesignError(
                    f"covariates names {name!r}, but the persons have {shorten(personal)}, and "
                    f"the prescriptions {shorten(dispensed)}."
                )
        return cls(
            [name for name in names if name in personal],
            [name for name in names if name not in personal],
        )

    def columns(self, cohort: CohortArrays, records: Records) -> dict[str, Any]:
        """Return the covariates of each of `records`."""
        person = records.person
        return {
            key: cohort.column(key, "covariates", person).array.take(person)
            for key in self.of_person
        } | {key: records.column(key, "covariates").array for key in self.of_prescription}


def observed_throughout(cohort: CohortArrays, windows: Intervals) -> Mask:
    return cohort.periods.covered_days(windows.person, windows.first, windows.last) == windows.days


def dispensing_in(windows: Intervals, records: Records, reverse: bool) -> Ints:
    """Return the position of each window's first record (its last if `reverse`), or -1."""
    if reverse:
        found = latest_on_or_before(records.keys, windows.person, windows.last)
    else:
        found = earliest_on_or_after(records.keys, windows.person, windows.first)
    day = np.r_[records.day, 0][found]
    return np.where((windows.first <= day) & (day <= windows.last), found, -1)


def waiting_times(
    cohort: CohortArrays, windows: Intervals, records: Records, reverse: bool, carried: Carried
) -> tuple[pd.DataFrame, Mask]:
    """Return a row for each of the `windows` that holds a record, and mark those windows."""
    found = dispensing_in(windows, records, reverse)
    windows, chosen = windows.where(found >= 0), records.where(found[found >= 0])
    days = windows.last - chosen.day if reverse else chosen.day - windows.first
    columns = {
        "person_id": cohort.person_ids(windows.person),
        "waiting_time": days + 0.5,  # At noon, so that no time is zero.
        "window": windows.days,
    }
    return pd.DataFrame(columns | carried.columns(cohort, chosen)), found >= 0
