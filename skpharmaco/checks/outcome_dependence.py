"""Notice when the choice of a study's days or persons follows from its own event.

A design takes each case's days as given, and any of them as a day on which the event could have
fallen. The cohort's ledger says which cuts and columns to suspect, and the events say whether the
suspicion holds.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from skpharmaco.array_types import Ints, Mask
from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.counting import Tally
from skpharmaco.checks.sequelae import follows_the_event
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import Count, Figure, Label, Message, Persons
from skpharmaco.sampling.record import sampled_codes
from skpharmaco.tables.ledger import Cut, Source
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts
from skpharmaco.timeline.lookups import earliest_on_or_after
from skpharmaco.timeline.windows import Window

_LAST_DAYS = 30
_SHARE_AT_ONE_LAG = 0.2
_SOON, _LEAST_ODDS, _LEVEL, _FEWEST_LOST = 180, 2, 0.001, 3
_BEFORE, _AFTER = (-2 * MAX_DAY, -1), (1, 2 * MAX_DAY)
_USE_CROSSOVER = Message(
    "use a design that reads no day after the event: a case-crossover, or a case-time-control "
    "study if use of the drug has a trend"
)

_Remedy = tuple[Message, dict[str, Any] | None]


class _Problem(NamedTuple):
    """`cut` has the arguments of `restrict` that remove the bias, if there are any."""

    evidence: Message
    remedy: Message
    cause: Cause = Cause.CUT_BY_EVENT
    cut: dict[str, Any] | None = None


def check_cuts(cohort: CohortArrays, events: Records, *, is_series: bool = False) -> None:
    """Warn if the cuts follow from these observed `events`. A case series may be refused."""
    for cut in cohort.ledger.cuts if len(events) else ():
        periods = cohort.periods.where(cohort.has_any(events.person)[cohort.periods.person])
        _warn(_cut_problem(cohort, cut, events, periods, is_series))


def warn_of_selection(
    cohort: CohortArrays, events: Records, days: Intervals, *, is_series: bool = False
) -> None:
    """Warn if the choice of persons changed the events on some of the `days` that a study reads."""
    ledger = cohort.ledger
    by_hand = ledger.size is not None and len(cohort) < ledger.size.persons
    by_step = any(each.removed.persons and not each.set_aside for each in ledger.entries)
    if ledger.sources and len(events) and (by_hand or by_step):
        events = events.where(cohort.first_rows[events.person])
        _warn(_by_event(cohort, events, days, is_series) or _by_sequela(cohort, events, days))


def warn_of_selection_after_use(cohort: CohortArrays, event: CodeSet | None) -> None:
    """A design that looks back from the event loses nothing with the events before a first use."""
    sources = cohort.ledger.sources
    event = event or sampled_codes(cohort.ledger)
    for anchor in dict.fromkeys(each["anchor"] for each in sources.values()):
        if event and anchor in sources and sources[anchor]["drugs"] and anchor in cohort.frame:
            days = cohort.periods.overlap(_around(cohort, anchor, _AFTER))
            warn_of_selection(cohort, cohort.records_of(event), days)


def _warn(found: _Problem | None) -> None:
    if found:
        evidence = Message("This study is biased. {evidence}", evidence=found.evidence)
        warn_of(found.cause, evidence, found.remedy, found.cut)


def _cut_problem(
    cohort: CohortArrays, cut: Cut, events: Records, periods: Intervals, is_series: bool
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
    return _cut_at_date(cohort, cut, events, periods, is_series)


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
    cohort: CohortArrays, cut: Cut, events: Records, periods: Intervals, is_series: bool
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
    if is_series and _reads(cut["source"], events) and not shift and (lags == 0).any():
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


def _by_event(
    cohort: CohortArrays, events: Records, days: Intervals, is_series: bool
) -> _Problem | None:
    """Look for days on which the choice of persons left no event."""
    if not any(_reads(source, events) for source in cohort.ledger.sources.values()):
        return None
    # A rule on a first event says nothing of when later ones fall.
    single = events.where(np.bincount(events.person)[events.person] == 1)
    for where, key, window, remedy in _suspect_days(cohort, single, is_series):
        if (tally := Tally.of(single, days, _around(cohort, key, window))).is_void:
            evidence = Message(
                "Persons seem to have been chosen by the date of their event: the observed days "
                "{where} hold {tally}.",
                where=where,
                tally=tally.note,
            )
            return _Problem(evidence, remedy[0], Cause.CHOSEN_BY_EVENT, remedy[1])
    return None


def _suspect_days(
    cohort: CohortArrays, events: Records, is_series: bool
) -> Iterator[tuple[Message, str, Window, _Remedy]]:
    for name, source in cohort.ledger.sources.items():
        if _reads(source, events) and (read := _look_back(cohort, source, events)):
            yield Message("in the window of {name!r}", name=Label(name)), *read, _remedy(*read)
        elif not source["anchor"] and not _reads(source, events) and name in cohort.frame.columns:
            for side, window in (("before", _BEFORE), ("after", _AFTER)):
                where = Message("{side} {name!r}", side=Label(side), name=Label(name))
                yield where, name, window, _remedy(name, window)
    # Only a case series expects events up to the end, however early that comes.
    for key in filter(cohort.has, ("death_date", "observation_end") * is_series):
        days, known = _dates(cohort, key)
        lags = (days[events.person] - events.day)[known[events.person]]
        if len(lags) and (lag := int(lags.min())) > 0:
            where = Message("under {lag:,} days before {key}", lag=Figure(lag, 1), key=Label(key))
            remedy = Message(
                "Leave those days out too, with restrict(until=({key!r}, {shift})), or the days "
                "that your rule names.",
                key=Label(key),
                shift=Figure(-lag, 1),
            )
            # The shift comes from one person's dates, so it stays in the message, which masks it.
            yield where, key, (1 - lag, 0), (remedy, None)


def _by_sequela(cohort: CohortArrays, events: Records, days: Intervals) -> _Problem | None:
    """Look for a rule that read the records of something that the event starts or stops."""
    sources, events = cohort.ledger.sources, events.where(run_starts(events.person))
    dates = [key for key, own in sources.items() if not own["window"] and key in cohort.frame]
    for name, source in sources.items():
        read = _look_back(cohort, source, events)
        windows = [read] if read else [(key, _BEFORE) for key in dates if not source["window"]]
        # Those who are left have one value in a column that they were chosen by.
        is_alike = bool(read) and name in cohort.frame and cohort.frame[name].nunique() == 1
        for key, window in (each for each in windows if each[0] != name):
            for records in _records_of(cohort, source, events):
                # The rule itself empties its window, and a course thins out beyond it, whatever the
                # event does. So the change must show both with those days and without them.
                unread = cohort.periods.without(_around(cohort, key, window))
                if follows_the_event(events, records, cohort.periods, unread) and (
                    note := _imbalance(cohort, events, records, days, key, window, is_alike)
                ):
                    evidence = Message(
                        "Persons seem to have been chosen by {name!r}, which follows from the "
                        "event: {note}.",
                        name=Label(name),
                        note=note,
                    )
                    remedy, cut = _remedy(key, window)
                    return _Problem(evidence, remedy, Cause.CHOSEN_BY_EVENT, cut)
    return None


def _imbalance(
    cohort: CohortArrays,
    events: Records,
    records: Records,
    days: Intervals,
    key: str,
    window: Window,
    is_alike: bool,
) -> Message | None:
    """Compare the events whose sequelae would fall in the `window` with the other events."""
    following = earliest_on_or_after(records.keys, events.person, events.day)
    lag = np.where(following >= 0, records.day[following] - events.day, MAX_DAY)
    has_sequela = lag <= _SOON
    least, most = np.quantile(lag[has_sequela] if has_sequela.any() else 0, [0.25, 0.75])
    affected = _around(cohort, key, (window[0] - int(most), window[1] - int(least)))
    is_affected = affected.locate(events.person, events.day) >= 0
    own, others = has_sequela[is_affected], has_sequela[~is_affected]
    if (expected := Tally.of(events, days, affected).expected) < _FEWEST_LOST:
        return None
    odds, chance = stats.fisher_exact([[each.sum(), (~each).sum()] for each in (own, others)])
    differs = chance < _LEVEL and not 1 / _LEAST_ODDS < odds < _LEAST_ODDS
    if not (differs or (is_alike and expected * has_sequela.mean() >= _FEWEST_LOST)):
        return None
    return Message(
        "its codes are recorded soon after {n_own} of the {own} events that came in or just before "
        "the days that it read, and after {n_others} of the {others} others",
        n_own=Persons(own.sum()),
        own=Persons(len(own)),
        n_others=Persons(others.sum()),
        others=Persons(len(others)),
    )


def _remedy(key: str, window: Window) -> _Remedy:
    """Days that reach past a start cannot be left out: the days at risk would go with them."""
    if window[1] > 0 and window != _AFTER:
        return Message(
            "Choose the persons without that rule: it reads days that are at risk."
        ), None
    rule, date = "until" if window == _AFTER else "since", key if window[1] else (key, 1)
    remedy = Message(
        "Choose the persons without that rule, or fit a case series on all of the other days, with "
        "restrict({rule}={date!r}).",
        rule=Label(rule),
        date=Label(date),
    )
    return remedy, {rule: date}


def _look_back(cohort: CohortArrays, source: Source, events: Records) -> tuple[str, Window] | None:
    """Return a column's anchor and window, unless those move with the event."""
    anchor, window = source["anchor"], source["window"]
    if not (anchor and window and anchor in cohort.frame.columns):
        return None
    is_onset = _reads(cohort.ledger.sources.get(anchor), events)
    is_onset |= anchor == "index_date" and cohort.has("case")
    return None if is_onset else (anchor, (window[0], window[1]))


def _around(cohort: CohortArrays, key: str, window: Window) -> Intervals:
    days, known = _dates(cohort, key)
    rows = np.flatnonzero(known)
    return Intervals(rows, *(days[rows] + lag for lag in window)).clipped(-MAX_DAY, MAX_DAY)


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


def _reads(source: Source | None, events: Records) -> bool:
    """Return whether a column was made from one of the codes that these events have."""
    if source is None:
        return False
    codes = source["drugs"] if events.name == "prescriptions" else source["events"]
    return not {events.codes[k] for k in np.unique(events.code).tolist()}.isdisjoint(codes)


def _dates(cohort: CohortArrays, key: str | None) -> tuple[Ints, Mask]:
    times = read_times(cohort.frame[key])
    return times.days, times.known
