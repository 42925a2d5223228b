"""Supplies that are too long to believe, or to add up."""

import warnings

import numpy as np

from skpharmaco.array_types import Ints
from skpharmaco.exceptions import RecordError, RecordWarning
from skpharmaco.timeline.episodes import stockpiled
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DURATION

_LONG_DAYS = 730
_LONGEST_DAYS = 3653  # Ten years, which the longest-acting implants last.
_TIMES_THE_MEDIAN = 10
_UNKNOWN = 999


def warn_of_long_supplies(days: np.ndarray, column: str) -> None:
    """Warn of supplies over ten years, or over two and far above the drug's usual one.

    An end_date may close a whole course of many packs, so only the first limit holds for it.
    """
    if days.max(initial=0) <= _LONG_DAYS:
        return
    limit = np.clip(_TIMES_THE_MEDIAN * np.median(days), _LONG_DAYS, _LONGEST_DAYS)
    is_long = days > _LONGEST_DAYS if column == "end_date" else (days > limit) | (days == _UNKNOWN)
    if len(long := days[is_long]):
        warnings.warn(
            f"prescriptions.{column} gives {len(long):,} of {len(days):,} prescriptions an "
            f"implausibly long supply (up to {long.max():,.0f} days), and all of those days count "
            "as exposed. It may be a quantity, or stand for 'unknown'. Correct these supplies, or "
            "use a fixed window.",
            RecordWarning,
            stacklevel=3,
        )


def stockpiled_ends(supplies: Intervals) -> Ints:
    """Return each supply's last day, if it starts once the person's earlier ones are used up."""
    if (np.bincount(supplies.person, supplies.days) > MAX_DURATION).any():
        raise RecordError(
            f"One person's supplies of one drug add up to over {MAX_DURATION:,} days. If a date "
            "such as 9999-12-31 or a number such as 99999 means 'unknown', correct it."
        )
    return stockpiled(supplies).last
