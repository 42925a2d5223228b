"""Detect observation that was inferred from the records, as from the first to the last of them."""

import numpy as np

from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.contract import Finding
from skpharmaco.checks.counting import Tally
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.messages import Message, as_message
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.lookups import count_between

LEAST_RATIO = 5
_FEWEST_EVENTS, _TOLERATED_SHARE = 5, 0.01


def edges_of_observation(cohort: CohortArrays, events: Records, fills: Records) -> Finding:
    """Fail if too many `events` fall on the first or last day of a period of observation.

    A death puts events on the last day too, but no prescriptions. A study that starts at a dose
    may put them on the first day, but then beside one of these `fills`.
    """
    is_case = cohort.has_any(events.person)
    # In a period of one day, the event could have fallen on no other.
    periods = cohort.periods.where(is_case[cohort.periods.person] & (cohort.periods.days > 1))
    first, last = (Intervals(periods.person, day, day) for day in (periods.first, periods.last))
    fills = fills.where(is_case[fills.person])
    apart = _on_other_days(events, fills)
    opening, closing = Tally.of(apart, periods, first), Tally.of(apart, periods, last)

    def stands_out(tally: Tally, other_side: str) -> bool:
        if any(cut["rule"] != other_side for cut in cohort.ledger.cuts):
            return False  # A step made these days, and has a check of its own.
        least = max(_least_events(events), LEAST_RATIO * tally.expected)
        return tally.observed >= least and tally.is_excess

    def ends_with_fills() -> bool:
        others = _on_other_days(fills, events)
        return stands_out(Tally.of(others, periods, last), "since")

    starts = cohort.periods.first
    is_shared = bool((starts == starts[:1]).all())  # Persons' first records would differ.
    fails = (not is_shared and stands_out(opening, "until")) or (
        stands_out(closing, "since") and ends_with_fills()
    )
    note = Message(
        "the first days of observation hold {opening}, and the last days {closing}",
        opening=opening.note,
        closing=closing.note,
    )
    if not (expected := opening.expected + closing.expected):
        return Finding(None, note=note)
    return Finding(not fails, (opening.observed + closing.observed) / expected, note=note)


def _least_events(events: Records) -> float:
    return max(_FEWEST_EVENTS, _TOLERATED_SHARE * len(events))


def warn_of_inferred_observation(cohort: CohortArrays, events: Records, fills: Records) -> bool:
    """Return whether it warned."""
    periods = cohort.periods
    held = periods.locate(events.person, events.day)
    own, day = periods.where(held[held >= 0]), events.day[held >= 0]
    if np.sum((day == own.first) | (day == own.last)) < _least_events(events):
        return False  # As is usual, and far quicker to find than the whole check.
    if (found := edges_of_observation(cohort, events, fills)).passes is not False:
        return False
    evidence = Message(
        "Observation seems to be inferred from the records: {note}. A person is then observed on "
        "those days only because of the record, which biases the estimate.",
        note=as_message(found.note),
    )
    remedy = Message(
        "Use the dates of enrolment if you have them. Otherwise leave those two days out, with "
        "cohort.pharmaco.restrict(since=('observation_start', 1), until=('observation_end', -1)), "
        "and fit a case series."
    )
    warn_of(Cause.INFERRED_OBSERVATION, evidence, remedy)
    return True


def _on_other_days(records: Records, others: Records) -> Records:
    return records.where(count_between(others.keys, records.person, records.day, records.day) == 0)
