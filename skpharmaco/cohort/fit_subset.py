"""A cohort with only some of its persons and records."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.array_types import Mask
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.tables.nesting import CODE_COLUMNS, nest


class FitSubset(NamedTuple):
    """The `persons` that are kept, and their records that are; None keeps none.

    The `events` of a marker outcome are prescriptions, and are kept as such. The `others` may be
    of either table.
    """

    persons: Mask
    prescriptions: Records | None = None
    events: Records | None = None
    others: Sequence[Records] = ()

    @property
    def records(self) -> list[Records]:
        """The records that are kept. One may be in several."""
        given = (self.prescriptions, self.events, *self.others)
        return [own.where(self.persons[own.person]) for own in given if own is not None]

    def union(self, other: "FitSubset") -> "FitSubset":
        return FitSubset(self.persons | other.persons, others=self.records + other.records)

    def of(self, cohort: CohortArrays) -> pd.DataFrame:
        frame = cohort.frame.drop(columns=list(CODE_COLUMNS)).take(np.flatnonzero(self.persons))
        position, chosen = np.cumsum(self.persons) - 1, self.records
        for whole in (cohort.prescriptions, cohort.events):
            kept = np.zeros(len(whole), dtype=bool)
            for records in (each for each in chosen if each.name == whole.name):
                kept[records.rows] = True
            own = whole.where(kept)
            frame[own.name] = nest(own.table.take(own.rows), position[own.person], len(frame))
        return frame[cohort.frame.columns]


def first_of_each(records: Records, *columns: np.ndarray) -> Mask:
    """Mark the first record of each code and combination of `columns`."""
    chosen_by = [records.levels(key)[0] for key in records.chosen_by]
    keys = (records.code, *chosen_by, *columns)
    return ~pd.DataFrame(dict(enumerate(keys))).duplicated().to_numpy()
