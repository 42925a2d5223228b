"""Find the drugs and diagnoses that the event starts or stops.

Adjusting for one of those, or choosing persons by it, conditions on the event itself.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from skpharmaco.array_types import Ints, Mask
from skpharmaco.causes import Cause, warn_of
from skpharmaco.cohort.arrays import Records
from skpharmaco.messages import Label, Message, shorten
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import run_starts
from skpharmaco.timeline.windows import Window

# Days from the event on which a sequela is recorded more often, and as many on which less often.
# A drug that causes the event is common just before it, so stopping is judged by earlier days.
_CONTRASTS: list[tuple[Window, Window]] = [
    ((0, 30), (-31, -1)),
    ((0, 90), (-91, -1)),
    ((0, 180), (-181, -1)),
    ((-270, -181), (31, 120)),
]
_LEAST_ODDS, _LEAST_SHARE, _LEVEL = 2, 0.02, 0.001
_FIRST_LAGS, _LAST_LAGS = np.reshape(_CONTRASTS, (-1, 2)).T
_LAGS = np.arange(_FIRST_LAGS.min(), _LAST_LAGS.max() + 1)[:, None]


def follow_the_event(periods: Intervals, events: Records, records: Records, term: Ints) -> Ints:
    """Return those terms, of the one that each record has, which the first `events` change."""
    return np.flatnonzero(_changes(periods, events, records, term).any(axis=0))


def follows_the_event(events: Records, records: Records, *periods: Intervals) -> bool:
    """Return whether the events change the records in one way, on each of these sets of days."""
    together = np.zeros(len(records), dtype=np.int64)
    found = [_changes(days, events, records, together) for days in periods]
    return bool(np.all(found, axis=0).any())


def _changes(periods: Intervals, events: Records, records: Records, term: Ints) -> Mask:
    """Mark, by contrast and term, what the events change.

    This is McNemar's test of having a record on one side of the event and not on the other, among
    the cases whose `periods` hold both sides. Each window of `_CONTRASTS` is one bit of a byte.
    """
    events = events.where(run_starts(events.person))
    events = events.where(periods.locate(events.person, events.day) >= 0)
    own = periods.where(periods.locate(events.person, events.day)).shifted(-events.day)
    is_seen = (own.first[:, None] <= np.min(_CONTRASTS, axis=(1, 2))) & (
        own.last[:, None] >= np.max(_CONTRASTS, axis=(1, 2))
    )
    origin, seen = np.zeros((2, len(events.person_ids)), dtype=np.int64)
    origin[events.person] = events.day + _LAGS[0] - 1
    seen[events.person] = np.packbits(is_seen.repeat(2, axis=1))
    by_lag = np.r_[0, np.packbits((_LAGS >= _FIRST_LAGS) & (_LAGS <= _LAST_LAGS)), 0]
    bits = by_lag.take(records.day - origin[records.person], mode="clip") & seen[records.person]
    rows, n_terms = np.flatnonzero(bits), int(term.max(initial=0)) + 1
    keys = np.sort((records.person[rows].astype(np.int64) * n_terms + term[rows]) << 8 | bits[rows])
    firsts = np.flatnonzero(run_starts(keys >> 8))
    bits, term = np.bitwise_or.reduceat(keys, firsts), (keys[firsts] >> 8) % n_terms
    found = np.zeros((len(_CONTRASTS), n_terms), dtype=bool)
    for k, n_cases in enumerate(is_seen.sum(axis=0)[::-1]):
        sides = np.bincount(4 * term + (bits >> 2 * k & 3), minlength=4 * n_terms)
        fewer, more = sides[1::4], sides[2::4]
        is_large = (more > _LEAST_ODDS * fewer) & (more - fewer > _LEAST_SHARE * n_cases)
        found[k] = is_large & (special.bdtr(fewer, more + fewer, 0.5) < _LEVEL / n_terms)
    return found


def warn_of_adjusted_sequelae(names: Sequence[str]) -> None:
    if names:
        evidence = Message(
            "The event seems to start or stop {names}. Adjusting for a consequence of the event "
            "biases the drug's effect.",
            names=Label(shorten(names)),
        )
        remedy = Message("Leave it out of confounders and modifiers.")
        warn_of(Cause.ADJUSTED_FOR_CONSEQUENCE, evidence, remedy, list(names))
