"""Which observed days count as exposed."""

from dataclasses import dataclass

import numpy as np

from skpharmaco.arguments import flag
from skpharmaco.cohort.arrays import Records
from skpharmaco.exceptions import DesignError
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import day_of, person_of


@dataclass(frozen=True)
class Exposure:
    """A prescription covers `days` days, or its supply if that is None, from `lag` days after it.

    Unless exposure is counted `by_day`, a prescription exposes the whole period that it falls in.
    """

    by_day: bool
    days: int | None
    lag: int
    stockpiling: bool

    @classmethod
    def read(cls, window: Duration | None, lag: Duration, stockpiling: bool) -> "Exposure":
        on_supply = isinstance(window, str) and window == "supply"
        days = (
            None if on_supply else whole_days(1 if window is None else window, "window", minimum=1)
        )
        shift = whole_days(lag, "lag", minimum=0)
        if flag(stockpiling, "stockpiling") and not on_supply:
            raise DesignError("stockpiling postpones a supply, so it needs window='supply'.")
        if shift and window is None:
            raise DesignError(
                "lag moves the days at risk, so it needs a window: days, or 'supply'."
            )
        return cls(window is not None, days, shift, bool(stockpiling))

    def prescribed(self, records: Records) -> Intervals:
        """Return each prescription's own days, without lag or stockpiling."""
        last = records.supply_end() if self.days is None else records.day + self.days - 1
        return Intervals(records.person, records.day, last)

    def covered(self, records: Records) -> Intervals:
        """Return the days at risk, observed or not."""
        last = (
            records.supply_end(stockpiling=True)
            if self.stockpiling
            else self.prescribed(records).last
        )
        return Intervals(records.person, records.day + self.lag, last + self.lag).merged()


def remainder(whole: Intervals, part: Intervals) -> Intervals:
    """Return the days of `whole` that are not in `part`, which lies within it."""
    starts = np.sort(np.r_[whole.first_keys, part.last_keys + 1], kind="stable")
    ends = np.sort(np.r_[whole.last_keys, part.first_keys - 1], kind="stable")
    return Intervals(person_of(starts), day_of(starts), day_of(ends)).where(starts <= ends)
