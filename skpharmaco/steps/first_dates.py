"""Date columns: a person's first record, and a matching date for those who have none."""

import numpy as np
import pandas as pd

from skpharmaco.arguments import warn_of_no_effect
from skpharmaco.array_types import Floats, Ints
from skpharmaco.codes.marked_codes import names_a_drug
from skpharmaco.codes.sets import Codes
from skpharmaco.codes.wording import days_in_words, records_in_words
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import RecordWarning
from skpharmaco.exposure.supply import Supply, dispensed, has_supply, is_supply
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.steps.changes import (
    Change,
    Counts,
    check_new_column,
    date_column,
    named_records,
    with_column,
)
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.times import write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts

_NO_SUPPLY = (
    "prescriptions have no days of supply, so the washout counts from the day on which they were "
    "dispensed. Fill in days_supply or end_date to count from the end of their supply."
)
_NO_MATCH = (
    "persons are not observed on any of the dates in {like!r}, so {name!r} is missing for them. "
    "Leave them out with keep."
)


def washout_windows(
    drug: Codes, event: Codes, washout: Duration | None, window: Duration, supply: Supply
) -> RiskWindows:
    """Return how long an earlier record lasts, and warn of the arguments that go unread."""
    has_washout = whole_days(washout or 0, "washout", minimum=0) > 0
    if not (has_washout and is_supply(window) and names_a_drug(drug, event)):
        supply.warn_unread("a drug, a washout and window='supply'")
    if not (has_washout or is_supply(window)):
        warn_of_no_effect(["window"], "a washout")
    return RiskWindows.read_length(window, supply)


def add_first(
    cohort: CohortArrays,
    name: str,
    drug: Codes,
    event: Codes,
    washout: Duration | None,
    windows: RiskWindows,
) -> Change:
    check_new_column(cohort, name)
    free_days = 0 if washout is None else whole_days(washout, "washout", minimum=0)
    counts = Counts.of(cohort)
    found, counts.ledger.sources[name] = named_records(cohort, drug, event, counts)
    after = f", after {days_in_words(free_days)} observed without one" * bool(free_days)
    counts.ledger.methods.append(
        f"We defined {name} as the first {records_in_words(drug, event)} in observation{after}."
    )
    if free_days:
        if windows.on_supply:
            counts.ledger.methods += windows.supply.sentences * (found[0].name == "prescriptions")
        else:
            n_days = days_in_words(windows.fixed[0][1] + 1)
            counts.ledger.methods.append(f"Each earlier record counted for {n_days}.")
        used = Intervals(
            np.concatenate([each.person for each in found]),
            np.concatenate([each.day for each in found]),
            np.concatenate([_last_days(each, windows, counts) for each in found]),
        ).merged(max_gap=free_days - 1)
        candidates = [(used.person, used.first)]
    else:
        candidates = [(each.person, each.day) for each in found]

    eligible = cohort.periods.clipped(cohort.periods.first + free_days, MAX_DAY)
    first = np.full(len(cohort), MAX_DAY + 1)
    for person, day in candidates:
        chosen = np.flatnonzero(eligible.locate(person, day) >= 0)
        chosen = chosen[run_starts(person[chosen])]
        first[person[chosen]] = np.minimum(first[person[chosen]], day[chosen])
    return with_column(cohort, name, write_times(first, cohort.are_dates, first > MAX_DAY), counts)


def _last_days(records: Records, windows: RiskWindows, counts: Counts) -> Ints:
    """Return the end of each window. A record without the supply that it needs lasts one day."""
    if not windows.on_supply:
        return windows.spans(records).last
    if (supplied := has_supply(records)) is None:
        if records.name == "prescriptions" and windows.supply != Supply():
            dispensed(records)  # Refuses, as the options cannot be followed.
        return records.day
    counts.doubts[RecordWarning, _NO_SUPPLY] = int(np.count_nonzero(~supplied))
    last = records.day.copy()
    last[supplied] = windows.spans(records.where(supplied)).last
    return last


def known_dates(cohort: CohortArrays, like: str) -> Ints:
    """Return the dates that `add_matched_date` draws from."""
    days, known = date_column(cohort, like, "like")
    return days[known]


def add_matched_date(cohort: CohortArrays, name: str, like: str, pool: Ints, seed: int) -> Change:
    """Draw from those days of `pool` on which each person is observed."""
    check_new_column(cohort, name)
    days, known = date_column(cohort, like, "like")
    pool, periods = np.sort(pool), cohort.periods.where(~known[cohort.periods.person])
    start = np.searchsorted(pool, periods.first)
    n_in_period = np.searchsorted(pool, periods.last, side="right") - start
    n_choices = np.bincount(periods.person, n_in_period, len(cohort)).astype(np.int64)
    drawing = np.flatnonzero(n_choices)
    rank = (_uniform(cohort.frame["person_id"], seed) * n_choices).astype(np.int64)
    # Every person's choices are laid end to end, period by period.
    place, ends = (np.cumsum(n_choices) - n_choices + rank)[drawing], np.cumsum(n_in_period)
    period = np.searchsorted(ends, place, side="right")
    days[drawing] = pool[start[period] + place - (ends - n_in_period)[period]]

    missing, counts = ~known & (n_choices == 0), Counts.of(cohort)
    counts.doubts[RecordWarning, _NO_MATCH.format(like=like, name=name)] = int(missing.sum())
    counts.ledger.methods.append(
        f"We defined {name} as {like}, drawn at random from the others' for those without one."
    )
    if like in cohort.ledger.sources:
        counts.ledger.sources[name] = cohort.ledger.sources[like]
    return with_column(cohort, name, write_times(days, cohort.are_dates, missing), counts)


def _uniform(ids: pd.Series, seed: int) -> Floats:
    """Return a number in [0, 1) for each id, whichever row or partition it is in."""
    mixed = pd.util.hash_array(ids.to_numpy(), categorize=False) ^ np.uint64(seed)
    return (pd.util.hash_array(mixed) >> np.uint64(11)) / 2.0**53
