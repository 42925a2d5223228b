"""The null-effect ratio: the order that trends in first uses and first events alone would give."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.array_types import Floats, Ints
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.symmetry.pairs import Lags, Onsets, Sequences
from skpharmaco.limits import check_size
from skpharmaco.matrix.covariates import Levels
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, day_of, pack, person_of
from skpharmaco.timeline.lookups import count_between

# With fewer, a pair's own event would raise the rate on its side, and hide the effect.
_EVENTS_A_STEP = 30
# The bands of days since a person's first day that counts.
_BANDS = np.array([0, 15, 30, 60, 90, 120, 180, 270, 365, 730, 1461, 2 * MAX_DAY + 1])
_WHOLE = _BANDS[[0, -1]]
_P_VALUE = 0.001
_MAX_ROUNDS, _TOLERANCE = 100, 1e-3


@dataclass(frozen=True, repr=False)
class EventRate:
    """A calendar `rate` from each of the days `steps`, times a `factor` by time since entry.

    The first and the last rate also hold beyond the days that they were learnt from.
    """

    steps: Ints
    rate: Floats
    bands: Ints
    factor: Floats

    @classmethod
    def learn(
        cls, observed: Intervals, cases: Intervals, event_day: Ints, *, by_entry: bool = True
    ) -> "EventRate":
        """`observed` is everybody's time. `cases` has the period of each first event.

        First events on record pile up after entry if the event recurs, or is a drug with
        refills. Time since entry gets a factor only on evidence, and from within persons, as
        those who stay long may differ from the rest.
        """
        edges = _calendar_steps(observed, event_day)
        n_events = np.diff(np.searchsorted(np.sort(event_day), edges))
        plain = cls(
            edges[:-1], n_events / _person_days(observed, edges, _WHOLE)[0], _WHOLE, np.ones(1)
        )
        if not by_entry:
            return plain
        band = np.searchsorted(_BANDS, event_day - cases.first, side="right") - 1
        by_band = np.bincount(band, minlength=len(_BANDS) - 1)
        model = cls(plain.steps, plain.rate, _BANDS, np.ones(len(by_band)))
        expected = model._events_by_band(cases)
        if not _differ(by_band, expected):
            return plain
        person_days = _person_days(observed, edges, _BANDS)
        for _ in range(_MAX_ROUNDS):
            change = (by_band + 0.5) / (expected + 0.5)
            if np.abs(np.log(change)).max() < _TOLERANCE:
                break
            factor = model.factor * change
            model = cls(plain.steps, n_events / (factor @ person_days), _BANDS, factor)
            expected = model._events_by_band(cases)
        return model

    def total(self, periods: Intervals, first: Ints, last: Ints) -> Floats:
        """Add up the rate over the days `first` to `last` that lie in each of the `periods`."""
        return self._by_band(periods, first, last).sum(axis=0)

    def _by_band(self, periods: Intervals, first: Ints, last: Ints) -> Floats:
        first = np.maximum(first, periods.first)
        stop = np.maximum(np.minimum(last, periods.last) + 1, first)
        edges = np.clip(periods.first + self.bands[:, None], first, stop)
        step = np.maximum(np.searchsorted(self.steps, edges, side="right") - 1, 0)
        at_steps = np.r_[0.0, np.cumsum(self.rate[:-1] * np.diff(self.steps))]
        cumulative = at_steps[step] + self.rate[step] * (edges - self.steps[step])
        return self.factor[:, None] * np.diff(cumulative, axis=0)

    def _events_by_band(self, cases: Intervals) -> Floats:
        """Spread each case's event over their own period."""
        own = self._by_band(cases, cases.first, cases.last)
        return own @ (1 / own.sum(axis=0))


def _calendar_steps(observed: Intervals, event_day: Ints) -> Ints:
    """Return the edges of stretches of days with about equally many events, and never none."""
    ordered = np.sort(event_day)
    n_steps = max(len(ordered) // _EVENTS_A_STEP, 1)
    inner = np.unique(ordered[np.arange(1, n_steps) * len(ordered) // n_steps - 1]) + 1
    return np.r_[observed.first.min(), inner[inner <= ordered[-1]], observed.last.max() + 1]


def _person_days(observed: Intervals, edges: Ints, bands: Ints) -> Floats:
    """Return the days observed in each band of time since entry, and between the `edges`."""

    def days_since(days: Ints) -> Ints:
        ordered = np.sort(days)
        passed = np.searchsorted(ordered, edges)
        return passed * edges - np.r_[0, np.cumsum(ordered)][passed]

    since = [days_since(np.minimum(observed.first + band, observed.last + 1)) for band in bands]
    return -np.diff(np.diff(since, axis=0), axis=1).astype(float)


def _differ(counts: Ints, expected: Floats) -> bool:
    usable = expected >= 5
    pearson = np.sum((counts - expected)[usable] ** 2 / expected[usable])
    return bool(usable.sum() > 1 and special.chdtrc(usable.sum() - 1, pearson) < _P_VALUE)


@dataclass(frozen=True, repr=False)
class TrendGroups:
    """The combinations of the modifiers' levels, each of which has trends of its own."""

    levels: list[Levels]

    @classmethod
    def learn(cls, columns: list[pd.Series]) -> "TrendGroups":
        """A number with more than two values has no levels, and shares its trends."""
        discrete = [c for c in columns if not pd.api.types.is_numeric_dtype(c) or c.nunique() <= 2]
        groups = cls([Levels.learn(column) for column in discrete])
        check_size("terms", groups.size, "The combinations of the modifiers")
        return groups

    @property
    def size(self) -> int:
        return int(np.prod([len(each.values) for each in self.levels], dtype=float))

    def of(self, cohort: CohortArrays) -> Ints:
        """Return each person's group, or `size` for one that `learn` never saw."""
        group, seen = np.zeros(len(cohort), dtype=np.int64), np.ones(len(cohort), dtype=bool)
        for each in self.levels:
            level = each.values.get_indexer(cohort.frame[each.name])
            group, seen = group * len(each.values) + level, seen & (level >= 0)
        return np.where(seen, group, self.size)


def share_one_observation(cohort: CohortArrays) -> bool:
    """Return whether everybody is observed on the same unbroken run of days."""
    periods = cohort.periods
    return len(periods) == 0 or (np.ptp(periods.first) == 0 and np.ptp(periods.last) == 0)


def learn_event_rates(observed: Intervals, found: Sequences, group: Ints) -> dict[int, EventRate]:
    """Return the rate of first events in each group that has any."""
    events, rates = found.events, {}
    for own in np.unique(group[events.counts]).tolist():
        members = found.eligible & (group == own)
        cases = events.counts & members
        rates[own] = EventRate.learn(
            observed.where(members[observed.person]),
            observed.where(events.period[cases]),
            events.day[cases],
        )
    return rates


def own_log_null_effects(
    rates: dict[int, EventRate], periods: Intervals, start: Ints, lags: Lags, group: Ints
) -> Floats:
    """Return each pair's log ratio of the rate over its own days after and before the `start`."""
    log_ratios = np.full(len(start), np.nan)
    for own, rate in rates.items():
        rows = group == own
        after, before = (
            rate.total(periods.where(rows), start[rows] + low, start[rows] + high)
            for low, high in (lags.drug_first, lags.event_first)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            log_ratios[rows] = np.log(after / before)
    return log_ratios


def log_null_effects(
    starts: Onsets, events: Onsets, lags: Lags, group: Ints, n_groups: int
) -> Floats:
    """Return log(F / K) for each drug and group, (n_drugs, n_groups + 1); the last is NaN.

    For persons who share one observation. Pair everybody's first use with everybody's first
    event in the group. F counts the pairs at the lags that put the drug first, and K those at
    the lags that put the event first.
    """
    event_keys = np.sort(pack(group[events.counts], events.day[events.counts]))
    log_ratios = []
    for day, counts in zip(starts.day.T, starts.counts.T, strict=True):
        keys = np.sort(pack(group[counts], day[counts]))
        own, day = person_of(keys), day_of(keys)
        drug_first, event_first = (
            np.bincount(own, count_between(event_keys, own, day + low, day + high), n_groups + 1)
            for low, high in (lags.drug_first, lags.event_first)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            log_ratios.append(np.log(drug_first / event_first))
    return np.array(log_ratios)
