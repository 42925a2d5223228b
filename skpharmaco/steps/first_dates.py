"""Date columns: a person's first record, and a matching date for those who have none."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skpharmaco.api_types import Frame
from skpharmaco.arguments import warn_of_no_effect
from skpharmaco.array_types import Floats, Ints
from skpharmaco.codes.marked_codes import names_a_drug
from skpharmaco.codes.sets import Codes
from skpharmaco.codes.wording import (
    date_in_words,
    days_in_words,
    definition,
    records_in_words,
    seed_in_words,
)
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.cohort.parts import each_part
from skpharmaco.exceptions import RecordWarning
from skpharmaco.exposure.supply import Supply, is_supply
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.inference.randomness import RandomState
from skpharmaco.steps.base import CohortStep, RandomStep
from skpharmaco.steps.changes import (
    Change,
    Counts,
    DateColumn,
    ShiftedDate,
    changed,
    check_new_column,
    date_column,
    named_records,
    with_columns,
)
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.times import write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, day_of, pack, person_of, run_starts, sorted_union

_NO_SUPPLY = (
    "prescriptions have no days of supply, so the washout counts from the day on which they were "
    "dispensed. Fill in days_supply or end_date to count from the end of their supply."
)
_NO_MATCH = (
    "persons are not observed on any of the dates in {like!r}, so {name!r} is missing for them. "
    "Leave them out with Keep."
)


class AddFirst(CohortStep):
    """Add the date of each person's first record inside observation, or a missing value.

    Parameters
    ----------
    name : str
        The new column.
    drug, event : code, list or CodeList
        The records to read. Everything named is pooled.
    washout : duration, optional
        Take the first record that follows this many observed days in a row without a record or
        a supply of these codes, to find new users or incident events.
    window : "supply" or duration, default="supply"
        How long an earlier record lasts, before the washout begins. An event has no supply,
        and lasts one day.
    grace_period, stockpiling
        As in the designs.
    since : str or (str, duration), optional
        Take the first record on or after this date column, as for a second-line drug. A pair
        shifts the date. Earlier records still break a `washout`. Without the date, there is none.
    confirm_within : duration, optional
        Require a second record, on a later observed day, within this time. The date is that of
        the second record, which avoids immortal time.

    See Also
    --------
    Keep : Leaves out the persons without a date.
    AddHistory : Covariates at that date.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> fills = pd.DataFrame({"person_id": [1, 1, 2], "date": [20, 300, 90], "drug": "A"})
    >>> cohort = sp.make_cohort(prescriptions=fills, study_period=(1, 365))
    >>> sp.steps.AddFirst("start", drug="A", washout=180).fit_transform(cohort)["start"].tolist()
    [300, <NA>]
    """

    _code_arguments: ClassVar = {"drug": ("drug",), "event": ("event",)}

    def __init__(
        self,
        name: str,
        *,
        drug: Codes = None,
        event: Codes = None,
        washout: Duration | None = None,
        window: Duration = "supply",
        grace_period: Duration = 0,
        stockpiling: bool = False,
        since: DateColumn | None = None,
        confirm_within: Duration | None = None,
    ) -> None:
        self.name = name
        self.drug = drug
        self.event = event
        self.washout = washout
        self.window = window
        self.grace_period = grace_period
        self.stockpiling = stockpiling
        self.since = since
        self.confirm_within = confirm_within

    def _apply(self, cohort: Any) -> Frame:
        free_days = 0 if self.washout is None else whole_days(self.washout, "washout", minimum=0)
        supply = Supply.read(vars(self))
        if not (free_days and is_supply(self.window) and names_a_drug(self.drug, self.event)):
            supply.warn_unread("a drug, a washout and window='supply'")
        if not (free_days or is_supply(self.window)):
            warn_of_no_effect(["window"], "a washout")
        return changed(
            cohort, _add_first, self, free_days, RiskWindows.read_length(self.window, supply)
        )


def _add_first(
    cohort: CohortArrays, step: AddFirst, free_days: int, windows: RiskWindows
) -> Change:
    """`windows` say how long an earlier record lasts."""
    name, drug, event = step.name, step.drug, step.event
    check_new_column(cohort, name)
    counts = Counts(cohort.size)
    found, counts.ledger.sources[name] = named_records(cohort, drug, event, counts)
    after = f", after at least {days_in_words(free_days)} of observation without one"
    meaning = f"the first {records_in_words(drug, event)} during follow-up{after * bool(free_days)}"
    counts.ledger.methods.append(definition(name, meaning))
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
    if step.since is not None:
        since = ShiftedDate.read(cohort, step.since, "since")
        eligible = eligible.clipped(since.days[eligible.person], MAX_DAY)
        counts.ledger.methods.append(
            f"That record had to fall on or after {since.words(cohort.ledger.methods)}."
        )
    candidates = [_inside(eligible, *each) for each in candidates]
    if step.confirm_within is not None:
        within = whole_days(step.confirm_within, "confirm_within", minimum=1)
        observed = (_inside(cohort.periods, each.person, each.day) for each in found)
        keys = sorted_union(*(pack(*each) for each in observed))
        candidates = [_confirmations(keys, pack(*each), within) for each in candidates]
        counts.ledger.methods.append(
            f"A second record had to follow within {days_in_words(within)}, and gave the date."
        )
    first = np.full(len(cohort), MAX_DAY + 1)
    for person, day in candidates:
        opens = run_starts(person)
        first[person[opens]] = np.minimum(first[person[opens]], day[opens])
    dates = write_times(first, cohort.are_dates, first > MAX_DAY)
    return with_columns(cohort, {name: dates}, counts)


def _inside(days: Intervals, person: Ints, day: Ints) -> tuple[Ints, Ints]:
    kept = np.flatnonzero(days.locate(person, day) >= 0)
    return person[kept], day[kept]


def _confirmations(keys: Ints, candidates: Ints, within: int) -> tuple[Ints, Ints]:
    """Return the person and the day of the next of the `keys`, where it comes soon enough."""
    after = np.searchsorted(keys, candidates, side="right")
    first, second = candidates[after < len(keys)], keys[after[after < len(keys)]]
    second = second[(person_of(second) == person_of(first)) & (second - first <= within)]
    return person_of(second), day_of(second)


def _last_days(records: Records, windows: RiskWindows, counts: Counts) -> Ints:
    """Return the end of each window. A record without the supply that it needs lasts one day."""
    days, n_missing = windows.lasting(records)
    if n_missing:
        counts.warnings[RecordWarning, _NO_SUPPLY] = n_missing
    return days.last


class AddMatchedDate(RandomStep):
    """Copy a date column, and give the persons without a date that of a random other person.

    The unexposed thus have their covariates measured at the same calendar times as the
    exposed. A person's date is drawn from those on which that person is observed; without
    any, it stays missing.

    Parameters
    ----------
    name : str
        The new column.
    like : str
        A date column, such as the first prescription from `AddFirst`.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same dates, in whatever order the persons come.

    See Also
    --------
    AddHistory : Covariates at that date.

    References
    ----------
    Ji et al. (2017), Epidemiology 28, 529, doi:10.1097/EDE.0000000000000579.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> fills = pd.DataFrame({"person_id": [1, 2], "date": [20, 90], "drug": ["A", "B"]})
    >>> cohort = sp.make_cohort(prescriptions=fills, study_period=(1, 365))
    >>> cohort = sp.steps.AddFirst("start", drug="A").fit_transform(cohort)
    >>> matched = sp.steps.AddMatchedDate("baseline", like="start").fit_transform(cohort)
    >>> matched["baseline"].tolist()
    [20, 20]
    """

    def __init__(self, name: str, *, like: str, random_state: RandomState = None) -> None:
        self.name = name
        self.like = like
        self.random_state = random_state

    def _apply(self, cohort: Any) -> Frame:
        seed = int(self._generator().integers(2**63))
        pool = np.concatenate(each_part(cohort, _known_dates, self.like)).astype(np.int32)
        return changed(
            cohort, _add_matched_date, self.name, self.like, np.sort(pool), seed, self.random_state
        )


def _known_dates(cohort: CohortArrays, like: str) -> Ints:
    days, known = date_column(cohort, like, "like")
    return days[known]


def _add_matched_date(
    cohort: CohortArrays, name: str, like: str, pool: Ints, seed: int, given_seed: object
) -> Change:
    """Draw from those days of the sorted `pool` on which each person is observed."""
    check_new_column(cohort, name)
    days, known = date_column(cohort, like, "like")
    periods = cohort.periods.where(~known[cohort.periods.person])
    start = np.searchsorted(pool, periods.first)
    n_in_period = np.searchsorted(pool, periods.last, side="right") - start
    n_choices = np.bincount(periods.person, n_in_period, len(cohort)).astype(np.int64)
    drawing = np.flatnonzero(n_choices)
    rank = (_uniform(cohort.frame["person_id"], seed) * n_choices).astype(np.int64)
    # Every person's choices are laid end to end, period by period.
    place, ends = (np.cumsum(n_choices) - n_choices + rank)[drawing], np.cumsum(n_in_period)
    period = np.searchsorted(ends, place, side="right")
    days[drawing] = pool[start[period] + place - (ends - n_in_period)[period]]

    missing, counts = ~known & (n_choices == 0), Counts(cohort.size)
    counts.warnings[RecordWarning, _NO_MATCH.format(like=like, name=name)] = int(missing.sum())
    date = date_in_words(like, cohort.ledger.methods)
    meaning = f"the date of {date} or, for patients without one, such a date drawn at random"
    counts.ledger.methods += [definition(name, meaning), *seed_in_words(given_seed)]
    if like in cohort.ledger.sources:
        counts.ledger.sources[name] = cohort.ledger.sources[like]
    return with_columns(cohort, {name: write_times(days, cohort.are_dates, missing)}, counts)


def _uniform(ids: pd.Series, seed: int) -> Floats:
    """Return a number in [0, 1) for each id, whichever row or partition it is in."""
    mixed = pd.util.hash_array(ids.to_numpy(), categorize=False) ^ np.uint64(seed)
    return (pd.util.hash_array(mixed) >> np.uint64(11)) / 2.0**53
