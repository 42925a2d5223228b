"""Join supplies into treatment episodes."""

import numpy as np

from skpharmaco.timeline.intervals import Intervals


def stockpiled(supplies: Intervals) -> Intervals:
    """Put off each supply until the person's earlier ones are used up.

    The supplies are sorted by person and first day, and may overlap. One person's supplies
    must add up to at most `MAX_DURATION`.
    """
    # first[i] = max(given[i], first[i-1] + days[i-1]), which is a running maximum once the days
    # supplied before i are taken out. Each person's keys lie above all earlier ones, so it
    # starts afresh with each.
    days = supplies.days
    unsupplied = supplies.first_keys - (np.cumsum(days) - days)
    delay = np.maximum.accumulate(unsupplied) - unsupplied
    return Intervals(supplies.person, supplies.first + delay, supplies.last + delay)


def treatment_episodes(supplies: Intervals, grace_period: int, stockpiling: bool) -> Intervals:
    """Return the runs of days that are covered, once `grace_period` is added to every supply."""
    used = stockpiled(supplies) if stockpiling else supplies
    return Intervals(used.person, used.first, used.last + grace_period).merged()
