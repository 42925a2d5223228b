"""Notice observation that was inferred from the records, as from the first to the last of them."""

import numpy as np

from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.counting import Tally
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.messages import Count, Message
from skpharmaco.timeline.intervals import Intervals

_FEWEST_EVENTS, _TOLERATED_SHARE, _LEAST_RATIO = 5, 0.01, 5


def warn_of_inferred_observation(cohort: CohortArrays, events: Records, fills: Records) -> bool:
    """Warn if too many `events` fall on the first or last day of observation, and say so.

    A death puts events on the last day too, but no prescriptions. A study that starts at a dose
    may put them on the first day, but then beside one of these `fills`.
    """
    if len(events) < _FEWEST_EVENTS:
        return False
    is_case = cohort.has_any(events.person)
    periods = cohort.periods.where(is_case[cohort.periods.person])
    first, last = (Intervals(periods.person, day, day) for day in (periods.first, periods.last))
    apart = events.where(~np.isin(events.keys, fills.keys))
    opening, closing = Tally.of(apart, periods, first), Tally.of(apart, periods, last)

    def stands_out(tally: Tally, other_side: str) -> bool:
        if any(cut["rule"] != other_side for cut in cohort.ledger.cuts):
            return False  # A step made these days, and has a check of its own.
        least = max(_FEWEST_EVENTS, _TOLERATED_SHARE * len(events), _LEAST_RATIO * tally.expected)
        return tally.observed >= least and tally.is_excess

    if not stands_out(opening, "until"):
        fills = fills.where(is_case[fills.person])
        fills = fills.where(~np.isin(fills.keys, events.keys))
        if not all(stands_out(k, "since") for k in (closing, Tally.of(fills, periods, last))):
            return False
    evidence = Message(
        "Observation seems to be inferred from the records: its first days hold {opening}, and "
        "its last days {n_closing}. A person is then observed on those days only because of the "
        "record, which biases the estimate.",
        opening=opening.note,
        n_closing=Count(closing.observed, closing.persons),
    )
    remedy = Message(
        "Use the dates of enrolment if you have them. Otherwise leave those two days out, with "
        "cohort.pharmaco.restrict(since=('observation_start', 1), until=('observation_end', -1)), "
        "and fit a case series."
    )
    warn_of(Cause.INFERRED_OBSERVATION, evidence, remedy)
    return True
