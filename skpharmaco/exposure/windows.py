"""Read the arguments that define windows, and lay those windows on records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from skpharmaco.arguments import is_listlike, one_of
from skpharmaco.array_types import Ints
from skpharmaco.cohort.arrays import Records
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.supply import Supply, dispensed, has_supply, is_supply
from skpharmaco.limits import check_size
from skpharmaco.messages import shorten
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import run_starts
from skpharmaco.timeline.steps import Steps
from skpharmaco.timeline.windows import (
    OPEN_END,
    Window,
    days_around,
    days_label,
    fixed_windows,
    supply_windows,
)

DayPair = tuple[Duration, Duration | None]
Windows = Duration | DayPair | Sequence[Duration | DayPair]

_ANCHORS, _OVERLAPS = ("prescription", "episode"), ("risk", "latest")


@dataclass(frozen=True)
class RiskWindows:
    """One drug's windows.

    The `fixed` ones count from each prescription, or from the first day of each episode if a
    supply is read. `whole_supply` is the window "supply". `washouts` follow the last day at risk.
    With `risk_first`, a day at risk stays so before a later prescription. `lag` moves the days at
    risk later, in the designs that have no other windows.
    """

    fixed: list[Window]
    whole_supply: bool = False
    supply: Supply = field(default_factory=Supply)
    washouts: list[Window] = field(default_factory=list)
    by_episode: bool = False
    risk_first: bool = True
    lag: int = 0

    @classmethod
    def read(cls, arguments: Mapping[str, Any], argument: str = "window") -> "RiskWindows":
        """Read `argument`, the options for a supply, and any `washout`, `anchor` and `overlap`."""
        listed, washout = _as_list(arguments[argument]), arguments.get("washout")
        fixed = [each for each in listed if not is_supply(each)]
        anchor = one_of(arguments.get("anchor", _ANCHORS[0]), "anchor", _ANCHORS)
        windows = cls(
            fixed=_disjoint(_read_windows(fixed, argument, 0), argument),
            whole_supply=len(fixed) < len(listed),
            supply=Supply.read(arguments),
            washouts=[] if _is_none(washout) else _read_washouts(washout),
            by_episode=anchor == "episode",
            risk_first=one_of(arguments.get("overlap", "risk"), "overlap", _OVERLAPS) == "risk",
        )
        windows._check(argument)
        return windows

    @classmethod
    def of_supply(cls, supply: Supply, lag: int = 0) -> "RiskWindows":
        return cls([], whole_supply=True, supply=supply, lag=lag)

    @classmethod
    def of_length(cls, n_days: int, lag: int = 0) -> "RiskWindows":
        return cls([(0, n_days - 1)], lag=lag)

    @classmethod
    def read_length(cls, window: Any, supply: Supply, lag: int = 0) -> "RiskWindows":
        """Read a `window` that is "supply", or the days that every record lasts."""
        if is_supply(window):
            return cls.of_supply(supply, lag)
        return cls.of_length(whole_days(window, "window", minimum=1), lag)

    @property
    def on_supply(self) -> bool:
        return self.whole_supply or self.by_episode

    @property
    def before(self) -> list[Window]:
        """The pre-exposure windows."""
        return [window for window in self.fixed if window[1] < 0]

    @property
    def at_risk(self) -> list[Window]:
        return [window for window in self._anchored if window[1] >= 0]

    @property
    def priority(self) -> list[int]:
        """The positions of the windows that beat a later prescription's pre-exposure window."""
        if not (self.risk_first and self.before):
            return []
        return [k for k, (_, last) in enumerate(self.fixed) if last >= 0]

    @property
    def labels(self) -> list[str]:
        washouts = [f"washout {days_label(window)}" for window in self.washouts]
        return [*map(days_label, self.fixed), *["supply"] * self.whole_supply, *washouts]

    @property
    def side_labels(self) -> list[str]:
        """The labels of the pre-exposure windows and washouts, and of a day 0 set apart."""
        apart = [(0, 0)] * ((0, 0) in self.fixed and len(self.at_risk) > 1)
        return replace(self, fixed=self.before + apart, whole_supply=False).labels

    @property
    def main(self) -> int:
        """The position of the window that a risk curve spans."""
        after = [k for k, each in enumerate(self.fixed) if each[1] >= 0 and each != (0, 0)]
        first, last = self.fixed[after[0]] if len(after) == 1 else (0, 0)
        if last in (first, OPEN_END):
            raise DesignError(
                "window_shape='spline' needs one window of two days or more after the "
                "prescription, with a last day, such as window=90. Pre-exposure windows and (0, "
                "0) may be listed with it."
            )
        return after[0]

    def as_argument(self) -> list[Any]:
        """Return the value of `window` that gives these windows."""
        pairs = [(first, None if last == OPEN_END else last) for first, last in self.fixed]
        return [*pairs, *["supply"] * self.whole_supply]

    def without_pre_exposure(self) -> "RiskWindows":
        return replace(self, fixed=[window for window in self.fixed if window[1] >= 0])

    def days(self, records: Records) -> Intervals:
        """Return the days at risk, sorted and disjoint."""
        if not self.on_supply:
            days = days_around(records.keys, self.at_risk)
            if self.before and not self.risk_first:
                days = days.without(days_around(records.keys, self.before))
        elif self.whole_supply:
            days = self.supply.episodes(records)
        else:  # The windows of one episode must not reach into the next.
            steps = self.steps(records)
            numbers = [k + 1 for k, window in enumerate(self.fixed) if window[1] >= 0]
            days = steps.days(np.isin(steps.values, numbers)).merged()
        return days.shifted(self.lag)

    def anchors(self, prescriptions: Records) -> Ints:
        """Return the packed days, distinct and in order, from which the `fixed` windows count."""
        if self.on_supply:
            return self.supply.episodes(prescriptions).first_keys
        keys = prescriptions.keys
        return keys[run_starts(keys)]

    def spans(self, prescriptions: Records) -> Intervals:
        """Return the days from each prescription to the end of its last window or washout."""
        washout = max((last for _, last in self.washouts), default=0)
        if self.on_supply:
            supplies = self.supply.days(prescriptions)
            return replace(supplies, last=supplies.last + washout)
        length = max(0, max(last for _, last in self.fixed) + washout)
        return Intervals(prescriptions.person, prescriptions.day, prescriptions.day + length)

    def lasting(self, records: Records) -> tuple[Intervals, int]:
        """As `spans`, but a record without a supply lasts one day. Also count the missing ones."""
        if not self.on_supply:
            return self.spans(records), 0
        own_days = Intervals(records.person, records.day, records.day.copy())
        if (supplied := has_supply(records)) is None:
            if records.name == "prescriptions" and self.supply != Supply():
                dispensed(records)  # Refuses, as the options cannot be followed.
            return own_days, 0
        own_days.last[supplied] = self.spans(records.where(supplied)).last
        return own_days, int(np.count_nonzero(~supplied))

    def steps(self, prescriptions: Records, level: Ints | None = None) -> Steps:
        """Return 0 on reference days, and otherwise ``1 + level * len(labels) + window``."""
        if level is None:
            level = np.zeros(len(prescriptions), dtype=np.int32)
        elif level.any():
            order = np.lexsort((level, prescriptions.keys))
            prescriptions, level = prescriptions.where(order), level[order]
        if self.on_supply:
            used = self.supply.days(prescriptions)
            return supply_windows(used.first_keys, level, used.last, self._anchored, self.washouts)
        return fixed_windows(prescriptions.keys, level, self.with_washouts(), self.priority)

    def with_washouts(self) -> list[Window]:
        """Return every window in days from its anchor. The washouts of a supply have none."""
        end = max(last for _, last in self.fixed)
        return self.fixed + [(end + first, end + last) for first, last in self.washouts]

    @property
    def _anchored(self) -> list[Window]:
        return self.fixed + [(0, OPEN_END)] * self.whole_supply

    def _check(self, argument: str) -> None:
        if not self._anchored:
            raise DesignError(
                f"{argument} is empty. Give a length in days, (first, last) or 'supply'."
            )
        if self.whole_supply and len(self.before) < len(self.fixed):
            raise DesignError(
                "Only pre-exposure windows, such as (-14, -1), can be listed with 'supply' in "
                f"{argument}. To divide the supply, use anchor='episode' with windows such as "
                "[(0, 29), (30, None)]."
            )
        for first, last in self.fixed:
            if last == OPEN_END and not self.on_supply:
                raise DesignError(
                    f"{argument}: ({first}, None) runs to the end of a treatment episode. Give it "
                    "a last day, or use anchor='episode', which applies to the study drugs."
                )
            if first < 0 <= last and self.on_supply:
                raise DesignError(
                    f"{argument}: {days_label((first, last))} lie both before an episode and in "
                    f"it. Split them into ({first}, -1) and a window from day 0."
                )
        check_size("terms", len(self.labels), f"{argument} and washout")


def windows_of(name: str, spec: Any, argument: str) -> Any:
    """Return the part of an argument that is for `name`: all of it, unless it is a dict."""
    if not isinstance(spec, Mapping):
        return spec
    by_name = {str(key): value for key, value in spec.items()}
    if name not in by_name:
        raise DesignError(
            f"{argument} has no entry for {name!r}, only for {shorten(list(by_name))}. Give "
            "windows for each name, or the same windows for all without a dict."
        )
    return by_name[name]


def each_windows(arguments: Mapping[str, Any], argument: str) -> dict[str, RiskWindows]:
    """Read an argument that may be a dict, by name. Windows that all share have the name ""."""
    spec = arguments[argument]
    return {
        str(name): RiskWindows.read({**arguments, argument: own}, argument)
        for name, own in (spec if isinstance(spec, Mapping) else {"": spec}).items()
        if own is not None
    }


def read_days(spec: Any, argument: str) -> list[Window]:
    """Read an argument that names days from a prescription, and gives them no effect."""
    windows = [] if spec is None else _read_windows(_as_list(spec), argument, 0)
    if any(last == OPEN_END for _, last in windows):
        raise DesignError(f"{argument} needs a last day; got {spec!r}.")
    return windows


def _is_none(washout: Any) -> bool:
    return washout is None or (not is_listlike(washout) and whole_days(washout, "washout") == 0)


def _as_list(spec: Any) -> list[Any]:
    is_pair = isinstance(spec, tuple) and len(spec) == 2 and not any(map(is_listlike, spec))
    return list(spec) if is_listlike(spec) and not is_pair else [spec]


def _read_washouts(spec: Any) -> list[Window]:
    washouts = _disjoint(_read_windows(_as_list(spec), "washout", 1), "washout")
    if any(first < 1 for first, _ in washouts):
        raise DesignError(
            "washout day 1 is the day after the last day at risk, so a washout cannot start "
            "before day 1."
        )
    if any(last == OPEN_END for _, last in washouts):
        raise DesignError(f"washout needs a last day; got {spec!r}.")
    return washouts


def _read_windows(specs: list[Any], name: str, day_one: int) -> list[Window]:
    if len(specs) == 2 and not any(map(is_listlike, specs)):
        overlap = ", which overlap" * (whole_days(specs[0], name) >= 1)
        raise DesignError(
            f"{name}={specs!r} is a list, so it is read as two lengths{overlap}. Write one window "
            f"as a tuple (first, last): {tuple(specs)!r}. To compare lengths, search over them."
        )
    return [_read_window(spec, name, day_one) for spec in specs]


def _disjoint(windows: list[Window], name: str) -> list[Window]:
    for earlier, later in pairwise(sorted(windows)):
        if later[0] <= earlier[1]:
            raise DesignError(
                f"{name}: {days_label(earlier)} and {days_label(later)} overlap. Write one "
                "window as a tuple (first, last), and several as a list of tuples that share no "
                "day. To compare lengths, search over them."
            )
    return windows


def _read_window(spec: Any, name: str, day_one: int) -> Window:
    if not is_listlike(spec):
        return day_one, day_one + whole_days(spec, name, minimum=1) - 1
    days = [OPEN_END if k and day is None else whole_days(day, name) for k, day in enumerate(spec)]
    if len(days) != 2 or days[0] > days[1]:
        raise DesignError(f"{name}: a pair is (first, last), with first <= last; got {spec!r}.")
    return days[0], days[1]
