"""Find the drugs and diagnoses that the event starts or stops.

Adjusting for one of those, or choosing persons by it, conditions on the event itself.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from skpharmaco.array_types import Ints, Mask
from skpharmaco.causes import Cause, warn_of
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.messages import Label, Message, Persons, shorten
from skpharmaco.tables.ledger import Source
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.keys import MAX_DAY, run_starts
from skpharmaco.timeline.lookups import count_between
from skpharmaco.timeline.windows import Window

# Days from the event on which a sequela is recorded more often, and as many on which less often.
# A drug that causes the event is common just before it, so stopping is judged by earlier days.
_CONTRASTS: list[tuple[Window, Window]] = [
    ((0, 30), (-31, -1)),
    ((0, 90), (-91, -1)),
    ((-270, -181), (31, 120)),
]
_LEAST_ODDS, _LEAST_SHARE, _LEVEL = 2, 0.02, 0.001
_SOON = 90


def follow_the_event(cohort: CohortArrays, events: Records, records: Records, term: Ints) -> Ints:
    """Return those terms, of the one that each record has, which the first `events` change.

    This is McNemar's test of having a record on one side of the event and not on the other.
    """
    events = events.where(run_starts(events.person))
    onset = np.full(len(cohort), 2 * MAX_DAY)
    onset[events.person] = events.day
    lag, n_terms = records.day - onset[records.person], int(term.max(initial=0)) + 1
    pair, found = records.person.astype(np.int64) * n_terms + term, np.zeros(n_terms, dtype=bool)
    for windows in _CONTRASTS:
        first, last = np.min(windows), np.max(windows)
        seen = cohort.periods.covered_days(events.person, events.day + first, events.day + last)
        counts = cohort.has_any(events.person[seen > last - first])
        sides = [pair[counts[records.person] & (lag >= a) & (lag <= b)] for a, b in windows]
        more, fewer = (
            np.bincount(np.setdiff1d(*each) % n_terms, minlength=n_terms)
            for each in (sides, sides[::-1])
        )
        is_large = (more > _LEAST_ODDS * fewer) & (more - fewer > _LEAST_SHARE * counts.sum())
        found |= is_large & (special.bdtr(fewer, more + fewer, 0.5) < _LEVEL / n_terms)
    return np.flatnonzero(found)


def follows_the_event(cohort: CohortArrays, events: Records, records: Records) -> bool:
    together = np.zeros(len(records), dtype=np.int64)
    return len(follow_the_event(cohort, events, records, together)) > 0


def warn_of_adjusted_sequelae(names: Sequence[str]) -> None:
    if names:
        evidence = Message(
            "The event seems to start or stop {names}. Adjusting for a consequence of the event "
            "biases the drug's effect.",
            names=Label(shorten(names)),
        )
        remedy = Message("Leave it out of confounders and modifiers.")
        warn_of(Cause.ADJUSTED_FOR_CONSEQUENCE, evidence, remedy, list(names))


def warn_of_selection_by_sequelae(cohort: CohortArrays, events: Records) -> None:
    """Warn if a step kept or dropped the persons in whom a sequela came before some date.

    The cases that are left then have it more or less often after an early event than a late one.
    """
    sources, events = cohort.ledger.sources, events.where(run_starts(events.person))
    dates = [key for key, own in sources.items() if not own["window"] and key in cohort.frame]
    for name, source in sources.items():
        anchor, window = source["anchor"], source["window"]
        limits = [(anchor, window[1] + 1)] if anchor and window else [(k, 0) for k in dates]
        limits = [(key, shift) for key, shift in limits if key != name and key in cohort.frame]
        for records in _records_of(cohort, source, events) if limits else ():
            if follows_the_event(cohort, events, records):
                soon = count_between(records.keys, events.person, events.day, events.day + _SOON)
                for column, shift in limits:
                    _compare_sides(cohort, events, soon > 0, name, column, shift)


def _records_of(cohort: CohortArrays, source: Source, events: Records) -> list[Records]:
    """Return the cases' records that a column was made from, but for the event's own."""
    is_case, found = cohort.has_any(events.person), []
    for table, codes in (("prescriptions", source["drugs"]), ("events", source["events"])):
        if codes:
            records, wanted = getattr(cohort, table), set(codes)
            if table == events.name:
                wanted -= {events.codes[k] for k in np.unique(events.code)}
            is_wanted = np.array([code in wanted for code in records.codes], dtype=bool)
            found.append(records.where(is_wanted[records.code] & is_case[records.person]))
    return found


def _compare_sides(
    cohort: CohortArrays, events: Records, has_sequela: Mask, name: str, column: str, shift: int
) -> None:
    dates = read_times(cohort.frame[column])
    limit, known = dates.days[events.person] + shift, dates.known[events.person]
    early, late = (has_sequela[known & side] for side in (events.day < limit, events.day >= limit))
    table = [[each.sum(), len(each) - each.sum()] for each in (early, late)]
    odds, p_value = stats.fisher_exact(table)
    if p_value >= _LEVEL or 1 / _LEAST_ODDS < odds < _LEAST_ODDS:
        return
    since = (column, shift) if shift else column
    evidence = Message(
        "This case series is biased. Persons seem to have been chosen by {name!r}, which follows "
        "from the event: its codes are recorded soon after {n_early} of the {early} events before "
        "{since!r}, but after {n_late} of the {late} later ones.",
        name=Label(name),
        since=Label(since),
        n_early=Persons(early.sum()),
        early=Persons(len(early)),
        n_late=Persons(late.sum()),
        late=Persons(len(late)),
    )
    remedy = Message("Leave the earlier days out, with restrict(since={at!r}).", at=Label(since))
    warn_of(Cause.CHOSEN_BY_EVENT, evidence, remedy, {"since": since})
