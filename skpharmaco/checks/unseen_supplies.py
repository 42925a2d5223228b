"""Warn when a design reads days that a supply from before the records began may have covered."""

import numpy as np
from scipy import special

from skpharmaco.array_types import Ints
from skpharmaco.causes import Cause, warn_of
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.messages import Count, Figure, Label, Message
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY
from skpharmaco.timeline.lookups import count_between, earliest_on_or_after

_LONG_SUPPLY_QUANTILE = 0.95
_LONGEST_REFILL = 450
_P_VALUE = 0.01
_LARGEST_SHARE_SEEN = 2 / 3  # A trend in use alone leaves more than this.
_TOLERATED_SHARE = 0.03


def warn_of_unseen_supplies(
    cohort: CohortArrays,
    drug: str,
    prescriptions: Records,
    supplies: Intervals,
    days_read: Intervals,
    *,
    long_baseline: bool = False,
) -> None:
    """Warn if the records lack the supplies that ran into observation, and that matters.

    The evidence is that many more persons have a prescription just after their observation starts
    than just before. It matters if the days so misread are 3% of the exposed days or of the
    unexposed days, whichever are fewer, in the persons who have both.

    Parameters
    ----------
    drug
        The drug's name, for the message.
    prescriptions
        The drug's records, with those outside observation. Only their dates are read.
    supplies
        The days that each prescription covers, with any grace period but without stockpiling.
    days_read
        The sorted, disjoint days on which the design asks whether a person is exposed.
    long_baseline
        Compare with the unexposed days alone. In a case series, misread days only dilute those.
    """
    if len(supplies) == 0 or len(days_read) == 0:
        return
    length = int(np.quantile(supplies.days, _LONG_SUPPLY_QUANTILE, method="higher"))
    if length > _LONGEST_REFILL:  # Such records are whole courses, with no refills to go by.
        return
    waits, n_before = _waits_for_first_prescription(cohort, prescriptions, length)
    n_after = len(waits)
    if n_before >= _LARGEST_SHARE_SEEN * n_after:
        return
    if special.bdtr(n_before, n_before + n_after, 0.5) > _P_VALUE:
        return
    maybe_covered = days_read.covered_days(waits.person, waits.first, waits.last)
    n_misread = maybe_covered.sum() * (1 - n_before / n_after)
    if n_misread <= _TOLERATED_SHARE * _days_compared(supplies, days_read, long_baseline):
        return
    evidence = Message(
        "Supplies of {drug!r} from before the start of observation seem to be missing: "
        "{n_after:,} persons have a prescription in their first {length} days and none in the "
        "{length} days before, but only {n_before} have one before and none after, or one on the "
        "first day. Persons who were already on the drug then count as unexposed until their "
        "first refill, which biases the estimate.",
        drug=Label(drug),
        n_after=Count(n_after, len(np.unique(waits.person))),
        length=Figure(length),
        n_before=Count(n_before),
    )
    remedy = Message(
        "Start observation one supply later: cohort.pharmaco.restrict(prior_observation={length}), "
        "before any sampling of controls.",
        length=Figure(length),
    )
    warn_of(Cause.UNSEEN_SUPPLIES, evidence, remedy, length)


def _waits_for_first_prescription(
    cohort: CohortArrays, prescriptions: Records, length: int
) -> tuple[Intervals, int]:
    """Compare the `length` days on either side of the start of each observation period.

    Return the days up to the first prescription of those who have one only after the start, and
    the number of those who have one only before, or on the first day.
    """
    periods = cohort.periods.where(cohort.has_any(prescriptions.person)[cohort.periods.person])
    keys, person, start = prescriptions.keys, periods.person, periods.first
    following = earliest_on_or_after(keys, person, start)
    next_day = np.where(following >= 0, prescriptions.day[following], start + length + 1)
    before = count_between(keys, person, start - length, start - 1) > 0
    after = next_day <= start + length
    counts = start > _birth_days(cohort, person) + length
    # An extract may move a running supply to the first day, and a new user starts with one.
    on_first_day = next_day == start
    waits = Intervals(person, start, next_day - 1).where(counts & after & ~before & ~on_first_day)
    return waits, int(np.count_nonzero(counts & np.where(before, ~after, on_first_day)))


def _birth_days(cohort: CohortArrays, person: Ints) -> Ints:
    """Nobody has a supply from before birth. An unknown birth counts as long ago."""
    if not cohort.has("birth_date"):
        return np.full(len(person), -MAX_DAY)
    birth = read_times(cohort.frame["birth_date"])
    return np.where(birth.known, birth.days, -MAX_DAY)[person]


def _days_compared(supplies: Intervals, days_read: Intervals, long_baseline: bool) -> float:
    covered = supplies.merged().covered_days(days_read.person, days_read.first, days_read.last)
    exposed = np.bincount(days_read.person, covered)
    unexposed = np.bincount(days_read.person, days_read.days) - exposed
    both = (exposed > 0) & (unexposed > 0)
    if not both.any():  # A design that reads one day for each person compares between persons.
        return float(exposed.sum())
    n_unexposed = unexposed[both].sum()
    return float(n_unexposed if long_baseline else min(n_unexposed, exposed[both].sum()))
