"""Lay the case period and the control periods before an index day, and say which are exposed.

Periods are numbered back from the case period, 0. Sets of them are `Intervals` of those
numbers, so that the work grows with the records and not with the number of periods.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skpharmaco.arguments import one_of, whole_number
from skpharmaco.array_types import Ints, Mask
from skpharmaco.cohort.arrays import Records
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.supply import Supply, is_supply
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.limits import check_size
from skpharmaco.tables.durations import whole_days
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DURATION

_DAYS_APART = 28
EXPOSURES = ("dispensed", "last_day", "last_day_half", "last_day_any", "any_day")


@dataclass(frozen=True, repr=False)
class Periods:
    """Period k ends ``back[k]`` days before the index day.

    Its last `window` days tell its exposure, and its last `spacing` days must be observed.
    """

    back: Ints
    window: int
    spacing: int
    exposure: str
    supply: Supply

    @classmethod
    def read(cls, arguments: Mapping[str, Any]) -> "Periods":
        window, exposure = arguments["window"], one_of(arguments["exposure"], "exposure", EXPOSURES)
        if (spacing := arguments["spacing"]) is not None:
            spacing = whole_days(spacing, "spacing", minimum=1)
        if is_supply(window):
            window = spacing or _DAYS_APART
            exposure = "last_day" if exposure == "dispensed" else exposure
        window = whole_days(window, "window", minimum=1)
        spacing = spacing or window
        washout = whole_days(arguments["washout"] or 0, "washout")
        if washout < 0 or spacing < window:
            raise DesignError(
                "The periods would overlap. washout must be at least 0, and spacing at least the "
                f"window; got washout={washout}, spacing={spacing} and window={window} days."
            )
        n_periods = whole_number(arguments["n_control_windows"], "n_control_windows") + 1
        check_size("terms", n_periods, "n_control_windows")
        number = np.arange(n_periods)
        lag = whole_days(arguments["lag"] or 0, "lag", minimum=0)
        back = lag + spacing * number + washout * (number > 0)
        if back[-1] + spacing > MAX_DURATION:
            raise DesignError(
                f"The periods reach {back[-1] + spacing:,} days back; the limit is "
                f"{MAX_DURATION:,}. Choose a shorter window, or a lower n_control_windows."
            )
        return cls(back, window, spacing, exposure, Supply.read(arguments))

    @property
    def at_risk(self) -> RiskWindows:
        """The days on which an event has an exposed case period."""
        if self.exposure == "dispensed":
            return RiskWindows.of_length(self.window, int(self.back[0]))
        return RiskWindows.of_supply(self.supply.longer(self.reach), int(self.back[0]))

    @property
    def reach(self) -> int:
        """The days before its last one on which use makes the case period exposed."""
        return self.window - 1 if self.exposure in ("dispensed", "any_day") else 0

    def with_history(self, days: int) -> "Periods":
        """Count a period only if this many days before it are observed too."""
        return replace(self, spacing=self.spacing + days)

    def lasting_longer(self, days: int) -> "Periods":
        """Let every prescription expose this many days more."""
        if self.exposure == "dispensed":
            return replace(self, window=self.window + days)
        return replace(self, supply=self.supply.longer(days))

    def span(self, runs: Intervals, index_day: Ints) -> Intervals:
        """Return the days from the start to the end of each run of periods."""
        day = index_day[runs.person]
        first = day - self.back[runs.last] - (0 if self.exposure == "last_day" else self.window - 1)
        return Intervals(runs.person, first, day - self.back[runs.first]).merged()

    def episodes(self, prescriptions: Records) -> Intervals:
        """Return the runs of days that make a period exposed."""
        if self.exposure == "dispensed":
            return Intervals(prescriptions.person, prescriptions.day, prescriptions.day).merged()
        return self.supply.episodes(prescriptions)

    def observed(self, observation: Intervals, index_day: Ints) -> Intervals:
        """Return the periods that lie wholly inside observation."""
        nearest, farthest = _days_back(observation, index_day)
        first = np.searchsorted(self.back, nearest)
        last = np.searchsorted(self.back + self.spacing - 1, farthest, side="right") - 1
        return Intervals(observation.person, first, last).where(first <= last).merged()

    def with_record(self, records: Records, index_day: Ints) -> Intervals:
        """Return the periods in which a record is dated."""
        days = Intervals(records.person, records.day, records.day)
        return self._touched(days, index_day, self.window).merged()

    def exposed(self, prescriptions: Records, index_day: Ints) -> Intervals:
        """Return the exposed periods, by the definitions in Table 1 of Kubota et al. (2021)."""
        if self.exposure == "dispensed":
            return self.with_record(prescriptions, index_day)
        prescriptions = prescriptions.where(prescriptions.day <= index_day[prescriptions.person])
        supply = self.episodes(prescriptions)
        days_read = np.full(len(self.back), 1 if self.exposure == "last_day" else self.window)
        if self.exposure != "any_day":
            days_read[0] = 1
        touched = self._touched(supply, index_day, days_read)
        if self.exposure == "last_day_half":
            # An episode covers all of the periods that it touches, but for the two at its ends.
            first, last = (
                self._under_half(supply, touched.person, end, index_day)
                for end in (touched.first, touched.last)
            )
            touched = touched.clipped(touched.first + first, touched.last - last)
        return touched.merged()

    def _touched(self, days: Intervals, index_day: Ints, days_read: Ints | int) -> Intervals:
        """Return, for each stretch of days, the periods whose last `days_read` days it meets."""
        nearest, farthest = _days_back(days, index_day)
        reach = self.back + days_read - 1
        near = np.flatnonzero((farthest >= self.back[0]) & (nearest <= reach[-1]))
        first = np.searchsorted(reach, nearest[near])
        last = np.searchsorted(self.back, farthest[near], side="right") - 1
        return Intervals(days.person[near], first, last).where(first <= last)

    def _under_half(self, supply: Intervals, person: Ints, period: Ints, index_day: Ints) -> Mask:
        last_day = index_day[person] - self.back[period]
        covered = supply.covered_days(person, last_day - self.window + 1, last_day)
        return (period > 0) & (2 * covered < self.window)


def _days_back(days: Intervals, index_day: Ints) -> tuple[Ints, Ints]:
    own = index_day[days.person]
    return own - days.last, own - days.first
