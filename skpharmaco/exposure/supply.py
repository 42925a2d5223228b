"""The days that prescriptions cover. Nothing else reads a supply, or an option for one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import flag, warn_of_no_effect
from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.wording import days_in_words
from skpharmaco.cohort.arrays import Records
from skpharmaco.exceptions import DesignError, RecordError, RecordWarning
from skpharmaco.messages import Count, Label, Message, Private, warn
from skpharmaco.tables.durations import whole_days
from skpharmaco.tables.nesting import arrow_days
from skpharmaco.tables.schemas import as_numbers
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DURATION

_LONG_DAYS = 730
_LONGEST_DAYS = 3653  # Ten years, which the longest-acting implants last.
_TIMES_THE_MEDIAN = 10
_UNKNOWN = 999


@dataclass(frozen=True)
class Supply:
    """How long a supply lasts. Each field is an argument wherever a supply is read."""

    grace_period: int = 0
    stockpiling: bool = False

    @classmethod
    def read(cls, arguments: Mapping[str, Any]) -> Supply:
        return cls(
            whole_days(arguments["grace_period"] or 0, "grace_period", minimum=0),
            flag(arguments["stockpiling"], "stockpiling"),
        )

    @property
    def sentences(self) -> list[str]:
        """The options that are set, for a methods paragraph."""
        grace = f"Each supply was extended by a grace period of {days_in_words(self.grace_period)}."
        refill = "An early refill began when the earlier supply ran out."
        return [grace] * bool(self.grace_period) + [refill] * self.stockpiling

    def warn_unread(self, needed: str) -> None:
        """Warn of the options that are set, in a step that reads no supply."""
        given = [key for key, value in vars(self).items() if value != getattr(Supply, key)]
        warn_of_no_effect(given, needed)

    def days(self, prescriptions: Records) -> Intervals:
        """Return the days that each prescription covers.

        The records count as one drug. For stockpiling they must include the earlier ones.
        """
        return self.used(dispensed(prescriptions))

    def episodes(self, prescriptions: Records) -> Intervals:
        """Return the unbroken runs of covered days."""
        return self.days(prescriptions).merged()

    def used(self, given: Intervals) -> Intervals:
        """Apply the options to the supplies as they were dispensed, by person and day."""
        used = _stockpiled(given) if self.stockpiling else given
        return replace(used, last=used.last + self.grace_period) if self.grace_period else used

    def from_own_day(self) -> Supply:
        """Return the options under which no supply depends on an earlier one."""
        return replace(self, stockpiling=False)

    def longer(self, n_days: int) -> Supply:
        return replace(self, grace_period=self.grace_period + n_days)


SUPPLY_OPTIONS = tuple(option.name for option in fields(Supply))


def is_supply(window: Any) -> bool:
    return isinstance(window, str) and window == "supply"


def dispensed(records: Records) -> Intervals:
    """Return each prescription's days as the records give them."""
    if records.name != "prescriptions":
        raise DesignError(
            "A diagnosis has no supply, so it cannot be read by its supply or in episodes. Give "
            "it a window in days, such as window=28."
        )
    columns = _supply_columns(records)
    if len(records) and not columns:
        raise DesignError(
            "This exposure needs the days of supply, but the prescriptions have neither "
            "days_supply nor end_date. Add one of them, or use a fixed window."
        )
    days, name = _days_supplied(records), next(iter(columns), "end_date")
    remedy = "Fill in days_supply or end_date, or use a fixed window."
    records.refuse(pd.Series(days, name=name), days < 1, "is missing or covers no day", remedy)
    each = days
    if "n_prescriptions" in records.table.column_names:  # A row of `episodes` joins many supplies.
        each = days // np.fmax(as_numbers(records.values("n_prescriptions", "")), 1)
    _warn_of_long_supplies(each, name)
    return Intervals(records.person, records.day, records.day + days - 1)


def has_supply(records: Records) -> Mask | None:
    """Mark the records that `dispensed` accepts. Return None if their table has no supplies."""
    return _days_supplied(records) > 0 if _supply_columns(records) else None


def _supply_columns(records: Records) -> list[str]:
    present = records.table.column_names if records.name == "prescriptions" else []
    return [key for key in ("days_supply", "end_date") if key in present]


def _days_supplied(records: Records) -> Ints:
    columns = _supply_columns(records)
    days: Ints = np.zeros(len(records), dtype=np.int64)
    if "days_supply" in columns:
        days = arrow_days(records.table["days_supply"].take(records.rows))
    if "end_date" in columns:
        end = records.table["end_date"].take(records.rows)
        days = np.where(np.asarray(end.is_valid()), arrow_days(end) - records.day + 1, days)
    return days


def _stockpiled(supplies: Intervals) -> Intervals:
    """Put off each supply until the person's earlier ones are used up."""
    days = supplies.days
    if (np.bincount(supplies.person, days) > MAX_DURATION).any():
        raise RecordError(
            f"One person's supplies of one drug add up to over {MAX_DURATION:,} days. If a date "
            "such as 9999-12-31 or a number such as 99999 means 'unknown', correct it."
        )
    # first[i] = max(given[i], first[i-1] + days[i-1]), which is a running maximum once the days
    # supplied before i are taken out. Each person's keys lie above all earlier ones, so it
    # starts afresh with each.
    unsupplied = supplies.first_keys - (np.cumsum(days) - days)
    return supplies.shifted(np.maximum.accumulate(unsupplied) - unsupplied)


def _warn_of_long_supplies(days: np.ndarray, column: str) -> None:
    """Warn of supplies over ten years, or over two and far above the drug's usual one.

    An end_date may close a whole course of many packs, so only the first limit holds for it.
    """
    if days.max(initial=0) <= _LONG_DAYS:
        return
    limit = np.clip(_TIMES_THE_MEDIAN * np.median(days), _LONG_DAYS, _LONGEST_DAYS)
    is_long = days > _LONGEST_DAYS if column == "end_date" else (days > limit) | (days == _UNKNOWN)
    if len(long := days[is_long]):
        message = Message(
            "prescriptions.{column} gives {n_long:,} of {n:,} prescriptions an implausibly long "
            "supply (up to {longest:,.0f} days), and all of those days count as exposed. It may "
            "be a quantity, or stand for 'unknown'. Correct these supplies, or use a fixed window.",
            column=Label(column),
            n_long=Count(len(long)),
            n=Count(len(days)),
            longest=Private(long.max()),
        )
        warn(RecordWarning, message)
