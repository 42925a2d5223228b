"""The rate of the event without the drug, fitted to the real events, and days drawn at it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skpharmaco.array_types import Floats, Ints
from skpharmaco.checks.observed.follow_up import (
    NEVER,
    Courses,
    Days,
    first_days,
    holds_cases_alone,
    spread_days,
)
from skpharmaco.checks.observed.rates import Basis, RateFit, TimeScales, fit_rate
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.messages import Label, Message, warn
from skpharmaco.rehearsal.traits import Adjusted, code_terms, column_terms, real_effects, use_terms
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, day_of, expand_ranges, pack, person_of, run_starts
from skpharmaco.timeline.lookups import count_between

_EPISODE_DAYS = 90
_N_BINS = 128
_MOST_DRAWS, _MOST_ROUNDS = 50_000_000, 5_000
_MOST_A_DAY = 0.1  # Events that fall on one day then lower the baseline by 5%.


@dataclass(frozen=True, repr=False)
class _Curve:
    """A factor for each whole number from `start` on."""

    start: int
    values: Floats

    @classmethod
    def of(cls, bases: Mapping[str, Basis], coef: Mapping[str, Floats], span: Intervals) -> _Curve:
        points = np.arange(span.first.min(), span.last.max() + 1)
        log = sum((basis(points) @ coef[name] for name, basis in bases.items()), 0.0 * points)
        return cls(int(points[0]), np.exp(log - log.max()))

    def at(self, points: Ints) -> Floats:
        return self.values[points - self.start]

    def bound(self, first: Ints, last: Ints) -> Floats:
        """Return a little more than the highest value in each range."""
        width = len(self.values) // _N_BINS + 1
        peaks = np.maximum.reduceat(self.values, np.arange(0, len(self.values), width))
        highest = np.maximum.accumulate(np.triu(np.tile(peaks, (len(peaks), 1))), axis=1)
        return highest[(first - self.start) // width, (last - self.start) // width]


@dataclass(frozen=True, repr=False)
class Episodes:
    """The `onsets` of the real events. If events are often coded again, those codes are `lags`.

    Episode i has ``sizes[i]`` of them, after those of the earlier episodes.
    """

    onsets: Records
    sizes: Ints
    lags: Ints

    @classmethod
    def of(cls, events: Records, periods: Intervals) -> Episodes:
        events = events.where(run_starts(events.keys))
        opens = np.diff(events.keys, prepend=-_EPISODE_DAYS - 1) > _EPISODE_DAYS
        onsets = events.where(opens)

        def followed(lag: int) -> tuple[int, int]:
            """Count the onsets with a record in a stretch of days, and those observed on it."""
            span = onsets.person, onsets.day + lag + 1, onsets.day + lag + _EPISODE_DAYS
            seen = periods.covered_days(*span) == _EPISODE_DAYS
            return int(np.sum(seen & (count_between(events.keys, *span) > 0))), int(seen.sum())

        (soon, n_soon), (later, n_later) = followed(0), followed(2 * _EPISODE_DAYS)
        usual = (later + 1) / (n_later + 1) * n_soon
        if soon < usual + max(min(usual, (n_soon - usual) / 2), 4 * np.sqrt(usual + 1)):
            return cls(events, np.zeros(1, dtype=np.int64), events.day[:0])
        episode = np.cumsum(opens) - 1
        return cls(onsets, np.bincount(episode) - 1, (events.day - onsets.day[episode])[~opens])

    def coded(self, onsets: Days, rng: np.random.Generator) -> Days:
        """Give each of these onsets the later codes of a real episode."""
        episode = rng.integers(len(self.sizes), size=len(onsets.day))
        owner, place = expand_ranges(
            (np.cumsum(self.sizes) - self.sizes)[episode], self.sizes[episode]
        )
        return _distinct(np.r_[(keys := pack(*onsets)), keys[owner] + self.lags[place]])


@dataclass(frozen=True, repr=False)
class Baseline:
    """A day's rate is the product of `by_person`, `by_day` and `by_age`, and a gamma frailty.

    An earlier event predicts `recurrence` times the rate: above 1 through the frailty, and below 1
    if the event seldom recurs. In a cohort of cases alone, each person keeps their real `counts`.
    """

    periods: Intervals
    birth: Ints
    by_person: Floats
    by_day: _Curve
    by_age: _Curve
    recurrence: float = 1.0
    counts: Ints | None = None

    @classmethod
    def flat(cls, periods: Intervals, n_persons: int) -> Baseline:
        level = _Curve.of({}, {}, periods)
        return cls(periods, np.zeros(n_persons, dtype=np.int64), np.ones(n_persons), level, level)

    @classmethod
    def fit(
        cls,
        cohort: CohortArrays,
        periods: Intervals,
        onsets: Records,
        drugs: Sequence[Courses],
        at_risk: Intervals,
        adjusted: Adjusted,
    ) -> Baseline:
        """Fit the `onsets` of the living `periods`, of which there must be one."""
        n_persons, cases_alone = len(cohort), holds_cases_alone(cohort, onsets)
        events = Days(onsets.person, onsets.day)
        events = events.where(periods.locate(*events) >= 0)
        first, scales = first_days(onsets, n_persons), TimeScales.of(cohort, periods, events)
        traits = {}
        if not cases_alone:
            traits = use_terms(drugs, periods, n_persons) | column_terms(cohort, adjusted.columns)
            traits |= code_terms(cohort, adjusted, [onsets, *(x.records for x in drugs)], first)
        terms = scales.terms(needs_evidence=True) | traits
        terms["real effects"] = real_effects(drugs, at_risk)

        followed, fit = periods, fit_rate(periods, events, terms, within_persons=cases_alone)
        recurrence = 1.0 if cases_alone else _recurrence(onsets.keys, events, fit)
        is_first = events.day == first[events.person]
        if recurrence < 1 and is_first.any():
            followed = periods.clipped(-MAX_DAY, first[periods.person])
            fit = fit_rate(followed, events.where(is_first), terms)

        everybody = Days(np.arange(n_persons), scales.birth)
        log = sum((x.values(everybody) @ fit.coef[k] for k, x in traits.items()), 0.0 * first)
        by_day = _Curve.of(scales.calendar, fit.coef, periods)
        by_age = _Curve.of(scales.age, fit.coef, periods.shifted(-scales.birth[periods.person]))
        shape = cls(periods, scales.birth, np.exp(log), by_day, by_age, recurrence)
        if cases_alone:
            return replace(shape, counts=np.bincount(events.person, minlength=n_persons))
        real = terms["real effects"].values(fit.sampled) @ fit.coef["real effects"]
        return shape.scaled(fit.expected @ np.exp(-real) / followed.days.sum(), fit.sampled)

    def scaled(self, daily_rate: float, sampled: Days) -> Baseline:
        """Return the baseline whose mean over the `sampled` days is `daily_rate`."""
        by_person = self.by_person * daily_rate / self.rate(sampled).mean()
        return replace(self, by_person=by_person, counts=None)

    def rate(self, on: Days) -> Floats:
        by_age = self.by_age.at(on.day - self.birth[on.person])
        return self.by_person[on.person] * self.by_day.at(on.day) * by_age

    @cached_property
    def _bounds(self) -> Floats:
        """No day of a period has a higher rate than this."""
        periods, ages = self.periods, self.periods.shifted(-self.birth[self.periods.person])
        by_time = self.by_day.bound(periods.first, periods.last)
        return self.by_person[periods.person] * by_time * self.by_age.bound(ages.first, ages.last)

    @cached_property
    def _most_events(self) -> Floats:
        return self._bounds * self.periods.days

    def check_size(self, ratio: float) -> None:
        if self.counts is not None:
            return
        units = "baseline_rate is in events per person-year, not per 1,000 or 100,000."
        if self._most_events.sum() * (times := max(ratio, 1)) > _MOST_DRAWS:
            raise DesignError(
                f"A ratio of {ratio:g} at this baseline rate needs over {_MOST_DRAWS:,} random "
                f"events. {units}"
            )
        if times * self.rate(spread_days(self.periods, 1_000)).mean() > _MOST_A_DAY:
            message = Message(
                "At this ratio and baseline rate, over one in ten days at risk has an event. A day "
                "holds only one, so the planted baseline is lower than was asked for. {units}",
                units=Label(units),
            )
            warn(DesignWarning, message)

    def draw(self, times: float, rng: np.random.Generator) -> Days:
        """Return days, in order, at this many `times` the rate."""
        means = times * self._most_events
        if (variance := self.recurrence - 1) > 0:
            means *= rng.gamma(1 / variance, variance, len(self.birth))[self.periods.person]
        period = np.repeat(np.arange(len(means)), rng.poisson(means))
        days, is_kept = self._thinned(period, rng)
        return _distinct(pack(*days.where(is_kept)))

    def draw_counted(self, ratio: float, at_risk: Intervals, rng: np.random.Generator) -> Days:
        """Return as many days of each person as `counts` says, with `ratio` on those `at_risk`."""
        assert self.counts is not None
        pending = np.repeat(np.arange(len(self.counts)), self.counts)
        # Each person's periods lie side by side, and are chosen by their share of the whole.
        totals = np.bincount(self.periods.person, self._most_events)
        ends = np.cumsum(self._most_events / totals[self.periods.person])
        low, high = (np.searchsorted(self.periods.person, pending, s) for s in ("left", "right"))
        keys, n_rounds = pending[:0], 0
        while len(low):
            period = np.searchsorted(ends, ends[high - 1] - rng.random(len(low)))
            days, is_kept = self._thinned(np.clip(period, low, high - 1), rng)
            own = np.where(at_risk.locate(*days) >= 0, ratio, 1)
            is_kept &= rng.random(len(low)) * max(ratio, 1) < own
            is_kept |= (n_rounds := n_rounds + 1) > _MOST_ROUNDS  # The likely days are all taken.
            if len(kept := np.flatnonzero(is_kept)) == 0:
                continue
            n_before, drawn = len(keys), np.r_[keys, pack(*days.where(kept))]
            keys, first = np.unique(drawn, return_index=True)
            done = kept[first[first >= n_before] - n_before]
            low, high = np.delete(low, done), np.delete(high, done)
        return _distinct(keys)

    def _thinned(self, period: Ints, rng: np.random.Generator) -> tuple[Days, np.ndarray]:
        """Draw a day of each period, and keep it in proportion to its rate."""
        own = self.periods.where(period)
        days = Days(own.person, rng.integers(own.first, own.last, endpoint=True))
        return days, rng.random(len(period)) * self._bounds[period] < self.rate(days)


def _recurrence(keys: Ints, events: Days, fit: RateFit) -> float:
    """Count the earlier events of each event, against those of any day.

    The ratio is 1 plus a frailty's variance, however common the event is.
    """

    def earlier(on: Days) -> Ints:
        return count_between(keys, on.person, np.full_like(on.day, -NEVER), on.day - 1)

    usual = earlier(fit.sampled)
    observed, expected = earlier(events).sum(), fit.expected @ usual
    if abs(observed - expected) <= 2 * np.sqrt(fit.expected @ usual**2 + 1):
        return 1.0
    return float(observed / max(expected, 1))


def _distinct(keys: Ints) -> Days:
    keys = np.sort(keys)
    keys = keys[run_starts(keys)]
    return Days(person_of(keys), day_of(keys))
