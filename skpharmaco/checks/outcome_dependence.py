"""Notice when the choice of a case series' days or persons follows from its own event.

A case series takes each case's observed days as given, and any of them as a day on which the
event could have fallen. The cohort's ledger says which cuts and columns to suspect, and the
events say whether the suspicion holds.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from skpharmaco.array_types import Ints, Mask
from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.counting import Tally
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import Count, Figure, Label, Message
from skpharmaco.tables.ledger import Cut, Source
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts

_LAST_DAYS = 30
_SHARE_AT_ONE_LAG = 0.2
_USE_CROSSOVER = Message(
    "use a design that reads no day after the event: a case-crossover, or a case-time-control "
    "study if use of the drug has a trend"
)


class _Problem(NamedTuple):
    """`cut` has the arguments of `restrict` that remove the bias, if there are any."""

    evidence: Message
    remedy: Message
    cause: Cause = Cause.CUT_BY_EVENT
    cut: dict[str, Any] | None = None


def check_case_series(cohort: CohortArrays, events: Records) -> None:
    """Raise or warn if the cohort's steps depend on these `events`, which are all observed."""
    ledger = cohort.ledger
    if len(events) == 0 or not (ledger.cuts or ledger.sources):
        return
    periods = cohort.periods.where(cohort.has_any(events.person)[cohort.periods.person])
    found = [_cut_problem(cohort, cut, events, periods) for cut in ledger.cuts]
    for each in filter(None, [*found, _selection(cohort, events, periods)]):
        evidence = Message("This case series is biased. {evidence}", evidence=each.evidence)
        warn_of(each.cause, evidence, each.remedy, each.cut)


def were_persons_chosen(cohort: CohortArrays) -> bool:
    ledger = cohort.ledger
    by_hand = ledger.size is not None and len(cohort) < ledger.size.persons
    return by_hand or any(each.removed.persons and not each.set_aside for each in ledger.entries)


def _cut_problem(
    cohort: CohortArrays, cut: Cut, events: Records, periods: Intervals
) -> _Problem | None:
    if cut["rule"] == "outside":
        return _own_stays(cohort, cut["source"], events, periods)
    if cut["rule"] == "during":
        by_supply = ~_ends_early(cohort, periods)
        for other in (each for each in cohort.ledger.cuts if each["rule"] == "outside"):
            by_supply &= ~_ends_at_admission(cohort, other["source"], periods)
        tally = _before_ends(events, periods, by_supply)
        evidence = Message(
            "restrict(during=...) ends observation with the supply, and the event seems to stop "
            "the drug: the last {days} days on it hold {tally}.",
            days=Label(_LAST_DAYS),
            tally=tally.note,
        )
        remedy = Message("Do not restrict, and {other_design}.", other_design=_USE_CROSSOVER)
        return _Problem(evidence, remedy) if tally.is_excess else None
    return _cut_at_date(cohort, cut, events, periods)


def _ends_at_admission(cohort: CohortArrays, stays: Source | None, periods: Intervals) -> Mask:
    """A stay that was removed leaves its day of admission as the last of a period."""
    codes = set(stays["events"] if stays else ())
    is_stay = np.array([code in codes for code in cohort.events.codes], dtype=bool)
    return np.isin(periods.last_keys, cohort.events.where(is_stay[cohort.events.code]).keys)


def _own_stays(
    cohort: CohortArrays, stays: Source | None, events: Records, periods: Intervals
) -> _Problem | None:
    ends = periods.where(_ends_at_admission(cohort, stays, periods) & ~_ends_early(cohort, periods))
    tally = Tally.of(events, periods, Intervals(ends.person, ends.last, ends.last))
    if not tally.is_excess:
        return None
    evidence = Message(
        "restrict(outside=...) removed the stays that began with {n} of the {n_events} events, so "
        "the days that are left depend on when the event happened.",
        n=Count(tally.observed, tally.persons),
        n_events=Count(len(events), len(np.unique(events.person))),
    )
    return _Problem(evidence, Message("Pass the study's event as keep_stays_of=... in that call."))


def _cut_at_date(
    cohort: CohortArrays, cut: Cut, events: Records, periods: Intervals
) -> _Problem | None:
    shift = cut.get("shift", 0)
    date = (cut["column"], shift) if shift else cut["column"]
    call, is_end = f"restrict({cut['rule']}={date!r})", cut["rule"] == "until"
    other = Message(", or {design}", design=_USE_CROSSOVER) if is_end else Message("")
    remedy = Message("Leave out {call}{other}.", call=Label(call), other=other)
    opens = run_starts(periods.person)
    edge = np.zeros(len(cohort), dtype=np.int64)
    edge[periods.person[opens]] = (
        periods.last[np.roll(opens, -1)] if is_end else periods.first[opens]
    )
    was_cut = np.ones(len(cohort), dtype=bool)
    if cut["column"] in cohort.frame.columns:
        days, known = _dates(cohort, cut["column"])
        was_cut = known & (days + shift == edge)
    own = events.where(was_cut[events.person])
    lags = edge[own.person] - own.day
    if _reads(cut["source"], events) and not shift and (lags == 0).any():
        raise DesignError(
            f"{call} cuts observation at the study's own event, so the event is always on the "
            f"{'last' if is_end else 'first'} day, and a case series is not valid. {remedy}"
        )
    if len(own) == 0 or (cut["source"] and not is_end and not _reads(cut["source"], events)):
        return None  # Events that cluster after a drug's start are what the study looks for.
    values, counts = np.unique(lags, return_counts=True)
    lag, cases = int(values[counts.argmax()]), np.unique(own.person)
    at_lag = Tally.of(own, periods, Intervals(cases, edge[cases] - lag, edge[cases] - lag))
    # The commonest of many lags is common by chance, so it must also be a large share.
    if at_lag.observed >= max(5, _SHARE_AT_ONE_LAG * len(cases)) and at_lag.is_excess:
        evidence = Message(
            "The date of {call} seems to follow from the event: in {n:,} cases it is {lag:,} days "
            "{side} it.",
            call=Label(call),
            n=Count(at_lag.observed, at_lag.persons),
            lag=Figure(abs(lag), at_lag.persons),
            side=Label("after" if is_end else "before"),
        )
        return _Problem(evidence, remedy)
    is_cut_end = was_cut[periods.person] & (periods.last == edge[periods.person])
    if cohort.has("censored"):  # A cut clears the flag, so it did not make these ends.
        is_cut_end &= ~cohort.frame["censored"].to_numpy(bool)[periods.person]
    if is_end and (tally := _before_ends(events, periods, is_cut_end)).is_excess:
        evidence = Message(
            "The date of {call} seems to follow from the event: the last {days} days up to it hold "
            "{tally}.",
            call=Label(call),
            days=Label(_LAST_DAYS),
            tally=tally.note,
        )
        return _Problem(evidence, remedy)
    return None


def _before_ends(events: Records, periods: Intervals, chosen: Mask) -> Tally:
    """Tally the last days of the `chosen` periods. The first days may have a risk of their own."""
    ends, settled = periods.where(chosen), periods.clipped(periods.first + _LAST_DAYS, MAX_DAY)
    return Tally.of(events, settled, ends.clipped(ends.last - _LAST_DAYS + 1, MAX_DAY))


def _ends_early(cohort: CohortArrays, periods: Intervals) -> Mask:
    """Mark the periods that death or censoring ended, and no cut."""
    early = np.zeros(len(periods), dtype=bool)
    if cohort.has("censored"):
        end = cohort.days("observation_end", "censored")[periods.person]
        early |= cohort.frame["censored"].to_numpy(bool)[periods.person] & (periods.last == end)
    if cohort.has("death_date"):
        days, known = _dates(cohort, "death_date")
        early |= known[periods.person] & (periods.last == days[periods.person])
    return early


def _selection(cohort: CohortArrays, events: Records, periods: Intervals) -> _Problem | None:
    """Look for observed days on which the choice of persons left no event."""
    sources = cohort.ledger.sources.values()
    if not (were_persons_chosen(cohort) and any(_reads(source, events) for source in sources)):
        return None
    # A rule on a first event says nothing of when later ones fall.
    single = events.where(np.bincount(events.person)[events.person] == 1)
    for where, days, cut in _suspect_days(cohort, single):
        if (tally := Tally.of(single, periods, days)).is_void:
            evidence = Message(
                "Persons seem to have been chosen by the date of their event: the observed days "
                "{where} hold {tally}.",
                where=where,
                tally=tally.note,
            )
            remedy = Message("Leave those days out too{how}.", how=_cut_in_words(cut))
            # A shift comes from one person's dates, so it stays in the message, which can mask it.
            is_plain = all(isinstance(date, str) for date in cut.values())
            return _Problem(evidence, remedy, Cause.CHOSEN_BY_EVENT, cut if is_plain else None)
    return None


def _cut_in_words(cut: dict[str, Any]) -> Message:
    for rule, date in cut.items():
        if isinstance(date, str):
            return Message(", with restrict({rule}={date!r})", rule=Label(rule), date=Label(date))
        return Message(
            ", with restrict(until=({key!r}, {shift})), or the days that your rule names",
            key=Label(date[0]),
            shift=Figure(date[1], 1),
        )
    return Message("")


def _suspect_days(
    cohort: CohortArrays, events: Records
) -> Iterator[tuple[Message, Intervals, dict[str, Any]]]:
    def around(key: str, first: int, last: int) -> Intervals:
        days, known = _dates(cohort, key)
        rows = np.flatnonzero(known)
        return Intervals(rows, days[rows] + first, days[rows] + last).clipped(-MAX_DAY, MAX_DAY)

    for name, source in cohort.ledger.sources.items():
        anchor, window = source["anchor"], source["window"]
        if anchor and window and _reads(source, events) and anchor in cohort.frame.columns:
            where = Message("in the window of {name!r}", name=Label(name))
            yield where, around(anchor, *window), {"since": anchor} if window[1] <= 0 else {}
        elif not anchor and not _reads(source, events) and name in cohort.frame.columns:
            before, after = around(name, -2 * MAX_DAY, -1), around(name, 1, 2 * MAX_DAY)
            yield Message("before {name!r}", name=Label(name)), before, {"since": name}
            yield Message("after {name!r}", name=Label(name)), after, {"until": name}
    for key in filter(cohort.has, ("death_date", "observation_end")):
        days, known = _dates(cohort, key)
        lags = (days[events.person] - events.day)[known[events.person]]
        if len(lags) and (lag := int(lags.min())) > 0:
            where = Message("under {lag:,} days before {key}", lag=Figure(lag, 1), key=Label(key))
            yield where, around(key, 1 - lag, 0), {"until": (key, -lag)}


def _reads(source: Source | None, events: Records) -> bool:
    """Return whether a column was made from one of the codes that these events have."""
    if source is None:
        return False
    codes = source["drugs"] if events.name == "prescriptions" else source["events"]
    return not {events.codes[k] for k in np.unique(events.code).tolist()}.isdisjoint(codes)


def _dates(cohort: CohortArrays, key: str | None) -> tuple[Ints, Mask]:
    times = read_times(cohort.frame[key])
    return times.days, times.known
