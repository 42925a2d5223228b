"""Look up each person's records in a window that ends at their index date."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skpharmaco.array_types import Ints, Mask
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.waiting_time.windows import Carried, dispensing_in, waiting_times
from skpharmaco.timeline.intervals import Intervals


@dataclass(frozen=True, repr=False)
class LookBack:
    """The persons in a study. Each has one window, which ends `lag` days before the index date."""

    cohort: CohortArrays
    windows: Intervals
    lag: int = 0

    @classmethod
    def of(cls, cohort: CohortArrays, days: int) -> "LookBack":
        index_day = cohort.days("index_date", "A case-control study")
        return cls(cohort, Intervals(np.arange(len(cohort)), index_day - days + 1, index_day))

    @property
    def person(self) -> Ints:
        return self.windows.person

    @property
    def index_day(self) -> Ints:
        return self.windows.last + self.lag

    def where(self, keep: Mask) -> "LookBack":
        return replace(self, windows=self.windows.where(keep))

    def with_length(self, days: int, lag: int | None = None) -> "LookBack":
        """Return windows of so many `days`; with a `lag`, they end that long before the index."""
        lag = self.lag if lag is None else lag
        last = self.index_day - lag
        return LookBack(self.cohort, Intervals(self.person, last - days + 1, last), lag)

    def before_index_date(self) -> "LookBack":
        """Return the windows without the index date itself."""
        windows = replace(self.windows, last=self.index_day - max(self.lag, 1))
        return LookBack(self.cohort, windows, max(self.lag, 1))

    def known(self, records: Records) -> Records:
        """Return these persons' records up to the end of their windows."""
        latest = np.full(len(self.cohort), np.iinfo(np.int64).min)
        latest[self.person] = self.windows.last
        return records.where(records.day <= latest[records.person])

    def ever(self, records: Records) -> Mask:
        """Mark those with a record at any time up to the end of the window."""
        return self.cohort.has_any(self.known(records).person)[self.person]

    def has_record(self, records: Records) -> Mask:
        """Mark those with a record in the window."""
        return dispensing_in(self.windows, records, reverse=True) >= 0

    def waiting_times(self, records: Records, carried: Carried) -> tuple[pd.DataFrame, Mask]:
        """Return a row for each person with a record in the window, and mark those persons."""
        return waiting_times(self.cohort, self.windows, records, True, carried)

    def column(self, key: str, argument: str) -> pd.Series:
        return self.cohort.column(key, argument, self.person).take(self.person)


def spread(values: pd.Series, rows: Mask) -> NDArray[Any]:
    """Put `values` in the marked `rows`, and leave the others missing."""
    return values.array.take(np.where(rows, np.cumsum(rows) - 1, -1), allow_fill=True)
