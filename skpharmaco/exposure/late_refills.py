"""Find refills that come a little late, and so break a course into several episodes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skpharmaco.causes import Cause, warn_of
from skpharmaco.exposure.supply import Supply
from skpharmaco.messages import Count, Figure, Label, Message
from skpharmaco.timeline.intervals import Intervals

_DELAYS = np.array([7, 14, 30, 60])
_LEVEL = 0.001
_LATER_SHARE = 0.4  # Where new courses are frequent, long gaps are somewhat rarer than short ones.
_TOLERATED_SHARE, _NEGLIGIBLE_SHARE = 0.1, 0.02  # Of the episodes.


@dataclass(frozen=True, repr=False)
class LateRefills:
    """The `gaps` between episodes that a longer grace period, by `days`, would close."""

    gaps: Intervals
    days: int
    n_episodes: int

    @classmethod
    def find(cls, episodes: Intervals) -> LateRefills | None:
        """A new course is about as likely in one week as in the next, and a late refill is not.

        The delay is the shortest beyond which hardly any excess of short gaps is left.
        """
        gaps = episodes.gaps()
        up_to = np.cumsum(np.bincount(np.minimum(gaps.days, 999), minlength=1000))
        early, later = up_to[_DELAYS], up_to[2 * _DELAYS] - up_to[_DELAYS]
        excess = early - later
        p_value = special.bdtr(later, early + later, _LATER_SHARE)
        is_evident = (early > 2 * later) & (p_value < _LEVEL)
        if not (is_evident & (excess > _TOLERATED_SHARE * len(episodes))).any():
            return None
        suffices = excess >= excess[is_evident].max() - _NEGLIGIBLE_SHARE * len(episodes)
        days = int(_DELAYS[np.argmax(suffices)])
        return cls(gaps.where(gaps.days <= days), days, len(episodes))

    @property
    def note(self) -> Message:
        persons = len(np.unique(self.gaps.person))
        return Message(
            "{n} of {n_episodes} episodes start within {days} days of the end of the one before",
            n=Count(len(self.gaps), persons),
            n_episodes=Count(self.n_episodes, persons),
            days=Figure(self.days),
        )


def warn_of_late_refills(episodes: Intervals, supply: Supply, drug: str) -> None:
    """For a step that takes the start or the end of an episode for that of a treatment."""
    if (late := LateRefills.find(episodes)) is None:
        return
    needed = supply.grace_period + late.days
    evidence = Message(
        "Refills of {drug} often come late: {note}. Each such refill counts as a new start, and "
        "the days before it as untreated.",
        drug=Label(drug),
        note=late.note,
    )
    remedy = Message("Join them with grace_period={days}.", days=Figure(needed))
    warn_of(Cause.LATE_REFILLS, evidence, remedy, needed)
