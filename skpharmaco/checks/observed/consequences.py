"""What a first event does to survival and to treatment.

Each case is matched to persons of like age and treatment who were still free of the event on that
day. What follows is then compared: deaths, refills and starts. Frail persons die sooner and start
more courses at any time, so each excess is judged against that at another time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.checks.observed.follow_up import (
    NEVER,
    Courses,
    Days,
    Measured,
    death_days,
    first_days,
    holds_cases_alone,
    known_days,
    last_days,
    living_periods,
    nearest_in_cell,
    spread_days,
)
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, day_of, expand_ranges, pack, person_of
from skpharmaco.timeline.lookups import count_between
from skpharmaco.timeline.windows import Window

SHARES = ("fatal", "stop", "prompt", "deter")
FATAL_DAYS, PROMPT_DAYS = 90, 60

_N_CONTROLS, _N_AGE_BANDS = 10, 4
_LATER_DEATHS = [(181, 365), (366, 730)]
_EARLIER_STARTS = [(-1095, -366), (-365, -PROMPT_DAYS - 1)]
_LAST_LAGS = [0, PROMPT_DAYS, 120, 240, 365, 730, 1095, 1825, 3650]
_LATER_STARTS = [(earlier + 1, last) for earlier, last in pairwise(_LAST_LAGS)]
_DAYS_TO_REFILL = [7, 14, 21, 30, 45, 90]
_UNTREATED, _LATELY_TREATED, _TREATED = range(3)  # The treated have further states above.
_PRIOR_COUNT = 5  # Draws a ratio that only serves as a reference towards 1.
_FEWEST_EARLIER = 30  # With fewer earlier starts, frailty would pass for a rise in starts.
_ENROLMENT_LAG = 31  # Observation may end this long before the death that ended it.


@dataclass(frozen=True)
class Consequences:
    """Four shares, each of which is near 0, or below it, where the event has no such effect.

    `fatal` is of the events, and counts the deaths of `FATAL_DAYS`; without dates of death, the
    early ends of observation. `stop` is of the courses under way. `prompt` is of the untreated
    cases, who start within `PROMPT_DAYS`. `deter` is of the starts that would have come later.
    `deter_first` is of the rate of first uses on days 61 to 365, and below 0 if that rises.
    `lags` has, for "fatal" and "prompt", the share of that excess which has come by each day,
    and for "deter" the share of each day's starts that is lost.
    `prompt_by_use` is `prompt` in those who have never had the drug, and in those who have.
    """

    fatal: Measured = field(default_factory=Measured)
    stop: Measured = field(default_factory=Measured)
    prompt: Measured = field(default_factory=Measured)
    deter: Measured = field(default_factory=Measured)
    deter_first: Measured = field(default_factory=Measured)
    lags: dict[str, Floats] = field(default_factory=dict, repr=False)
    prompt_by_use: tuple[float, ...] = ()


def estimate_consequences(
    cohort: CohortArrays, courses: Courses, events: Records, at_risk: Intervals | None = None
) -> Consequences:
    """Estimate the shares from first `events`. The cohort must hold the persons without one too.

    `at_risk` are the days on which the drug may act, if they can outlast a course by two months.
    """
    if len(events) == 0 or holds_cases_alone(cohort, events):
        return Consequences()
    sets = _Sets.match(cohort, courses, first_days(events, len(cohort)), at_risk)
    if not sets.is_case.any():
        return Consequences()
    fatal, fatal_lags = _fatal(sets, _ends(cohort, sets.periods))
    starts = _starts(sets.where(sets.state == _UNTREATED), courses)
    stop = _stop(sets.where(sets.state >= _TREATED), courses)
    return replace(starts, fatal=fatal, stop=stop, lags=starts.lags | {"fatal": fatal_lags})


class _Ratio(NamedTuple):
    """The cases' count, what their controls' rates predict, and each person's part in those."""

    observed: float
    expected: float
    parts: Floats  # (2, n_persons)

    @classmethod
    def total(cls, ratios: Sequence[_Ratio]) -> _Ratio:
        return cls._make(map(sum, zip(*ratios, strict=True)))

    def shrunk(self) -> _Ratio:
        """Take out of its distance from 1 the part that chance would explain."""
        gap, variance = self.observed - self.expected, float(np.sum(self.influence(1) ** 2))
        return self._replace(observed=self.observed - gap * min(1, variance / max(gap**2, 1e-9)))

    def influence(self, ratio: float) -> Floats:
        """Return each person's part in ``observed - ratio * expected``."""
        return self.parts[0] - ratio * self.parts[1]

    @property
    def steadied(self) -> float:
        return (self.observed + _PRIOR_COUNT) / (self.expected + _PRIOR_COUNT)

    @property
    def steadied_influence(self) -> Floats:
        return self.influence(self.steadied) / (self.expected + _PRIOR_COUNT)

    def deficit(self, reference: _Ratio | None = None) -> Measured:
        """Return the share of the expected count that is missing."""
        if self.expected <= 0:
            return Measured()
        scale = 1.0 if reference is None else reference.steadied
        ratio = self.observed / self.expected / scale
        influence = self.influence(ratio * scale) / self.expected
        if reference is not None:
            influence = influence - ratio * reference.steadied_influence
        # What is missing has no variance of its own, though it may be missing by chance.
        chance = max(1 - ratio, 0) / (self.expected * scale)
        return Measured(1 - ratio, float(np.sqrt(influence @ influence / scale**2 + chance)))


@dataclass(frozen=True, repr=False)
class _Sets:
    """Cases on the day of their event, and their controls on days close by."""

    periods: Intervals
    n_persons: int
    index: Days
    is_case: Mask
    state: Ints

    @classmethod
    def match(
        cls, cohort: CohortArrays, courses: Courses, onset: Ints, at_risk: Intervals | None
    ) -> _Sets:
        periods, person = living_periods(cohort), np.flatnonzero(onset < NEVER)
        cases = Days(person, onset[person]).where(periods.locate(person, onset[person]) >= 0)
        n_cases = len(cases.day)
        event_free = periods.clipped(-MAX_DAY, onset[periods.person] - 1)
        birth, has_birth = known_days(cohort, "birth_date")
        # Ordered by what the records hold, so that the order of the persons changes nothing.
        use = np.bincount(courses.records.person, courses.records.day, len(cohort))
        traits = (each[event_free.person] for each in (birth * has_birth, onset, use))
        event_free = event_free.where(np.lexsort((*traits, event_free.first, event_free.last)))
        pool = spread_days(event_free, int(np.clip(30 * n_cases, 20_000, 1_000_000)))
        # Of the many controls on one day the first are taken, so they must come in no order.
        pool = pool.where(np.random.default_rng(0).permutation(len(pool.day)))
        both = Days(*map(np.concatenate, zip(cases, pool, strict=True)))

        age = np.where(has_birth[both.person], both.day - birth[both.person], 0)
        bands = np.sort(age[:n_cases])[n_cases // _N_AGE_BANDS :: n_cases // _N_AGE_BANDS + 1]
        state = _states(courses, both, at_risk)
        cell = state * (_N_AGE_BANDS + 1) + np.searchsorted(bands, age)
        found = nearest_in_cell(cell[:n_cases], cases.day, cell[n_cases:], pool.day, _N_CONTROLS)
        controls = found[found >= 0]
        # Sorted controls make every later look-up several times faster.
        controls = controls[np.argsort(pack(*pool.where(controls)))]
        rows = np.r_[np.flatnonzero(found[:, 0] >= 0), n_cases + controls]
        return cls(periods, len(cohort), both.where(rows), rows < n_cases, state[rows])

    def where(self, rows: Mask) -> _Sets:
        index, is_case, state = self.index.where(rows), self.is_case[rows], self.state[rows]
        return _Sets(self.periods, self.n_persons, index, is_case, state)

    def compare(self, count: Ints, time: Ints, stratum: Ints) -> _Ratio:
        """Standardise indirectly: give the cases' `time` the controls' rate in each stratum."""
        is_case, person = self.is_case, self.index.person
        case_time, control_time, control_count = (
            np.bincount(stratum, each)[stratum]
            for each in (time * is_case, time * ~is_case, count * ~is_case)
        )
        known, control_time = control_time > 0, np.maximum(control_time, 1)
        count, fitted = count * known, time * control_count / control_time
        predicted = np.where(is_case, fitted, case_time / control_time * (count - fitted))
        parts = np.array(
            [np.bincount(person, x, self.n_persons) for x in (count * is_case, predicted)],
            dtype=float,
        )
        return _Ratio(float(parts[0].sum()), float(fitted[is_case].sum()), parts)

    def rates(self, keys: Ints, window: Window, stratum: Ints) -> _Ratio:
        """Compare the rates of the observed days `keys` in a `window` around the index day."""
        span = self.index.person, self.index.day + window[0], self.index.day + window[1]
        return self.compare(count_between(keys, *span), self.periods.covered_days(*span), stratum)

    def excess(
        self, keys: Ints, window: Window, stratum: Ints, usual: _Ratio, followed: Mask
    ) -> tuple[Measured, Floats]:
        """Return the share of cases with one more of `keys` than is `usual`, and how soon.

        The rows that are `followed` tell how many cases would still be observed at each lag.
        """
        n_cases, (person, day) = int(self.is_case.sum()), self.index
        if not n_cases:
            return Measured(), np.ones(1)
        soon, n_lags = self.rates(keys, window, stratum), window[1] + 1
        start = np.searchsorted(keys, pack(person, day + window[0]))
        row, place = expand_ranges(start, np.searchsorted(keys, pack(person, day + n_lags)) - start)
        own, others = (
            np.bincount((day_of(keys[place]) - day[row])[chosen], minlength=n_lags)
            for chosen in (self.is_case[row], ~self.is_case[row])
        )
        left = np.sort((last_days(self.periods, self.n_persons)[person] - day)[followed])
        n_left = n_cases * (1 - np.searchsorted(left, np.arange(n_lags)) / len(left))
        background = usual.steadied * soon.expected * others / max(others.sum(), 1)
        so_far = np.cumsum((own - background) / np.maximum(n_left, 1))
        influence = soon.influence(usual.steadied) - soon.expected * usual.steadied_influence
        se = np.sqrt(max(float(influence @ influence), 1)) / np.maximum(n_left, 1).mean()
        timing = np.maximum.accumulate(np.clip(so_far / max(so_far[-1], 1e-12), 0, 1))
        return Measured(float(so_far[-1]), float(se)), timing


def _states(courses: Courses, on: Days, at_risk: Intervals | None) -> Ints:
    """The treated are grouped by when a refill is due, and by whether it would be the first."""
    latest, is_treated = courses.latest(on)
    is_recent = count_between(courses.keys, on.person, on.day - PROMPT_DAYS, on.day) > 0
    if at_risk is not None:
        is_recent |= at_risk.locate(*on) >= 0
    state, latest = np.where(is_recent, _LATELY_TREATED, _UNTREATED), latest[is_treated]
    wait = np.searchsorted(_DAYS_TO_REFILL, courses.due[latest] - on.day[is_treated])
    state[is_treated] = _TREATED + 2 * wait + courses.opens[latest]
    return state


def _ends(cohort: CohortArrays, periods: Intervals) -> Ints:
    """Return the packed last days of those who died, or else of those who left early."""
    last, death = last_days(periods, len(cohort)), death_days(cohort)
    ended = death <= last + _ENROLMENT_LAG if (death < NEVER).any() else last < last.max()
    person = np.flatnonzero(ended & (last > -NEVER))
    return pack(person, last[person])


def _fatal(sets: _Sets, ends: Ints) -> tuple[Measured, Floats]:
    together = np.zeros_like(sets.state)
    later = _Ratio.total([sets.rates(ends, each, together) for each in _LATER_DEATHS])
    return sets.excess(ends, (0, FATAL_DAYS), together, later, followed=~sets.is_case)


def _stop(sets: _Sets, courses: Courses) -> Measured:
    """Death would pass for stopping, so only those count who are observed until the refill."""
    (person, day), due = sets.index, courses.due[courses.latest(sets.index)[0]]
    followed = sets.periods.covered_days(person, day + 1, due) == due - day
    refilled = followed & (count_between(courses.keys, person, day + 1, due) > 0)
    return sets.compare(refilled.astype(int), followed.astype(int), sets.state).deficit()


def _starts(sets: _Sets, courses: Courses) -> Consequences:
    """Return what the event does to the starts of the untreated."""
    keys = courses.days.first_keys
    keys = keys[sets.periods.locate(person_of(keys), day_of(keys)) >= 0]

    def use(lag: int) -> Ints:
        """Never used, used or in a course, on the day before `lag`."""
        latest, is_treated = courses.latest(Days(sets.index.person, sets.index.day + lag - 1))
        return (latest >= 0).astype(int) + is_treated

    so_far = use(1)
    earlier = _Ratio.total([sets.rates(keys, each, use(each[0])) for each in _EARLIER_STARTS])
    earlier, bands = earlier.shrunk(), [sets.rates(keys, each, so_far) for each in _LATER_STARTS]
    later = _Ratio.total(bands[1:])
    usual = (
        later if later.deficit(earlier).is_evident or later.steadied > earlier.steadied else earlier
    )

    def prompted(rows: Mask) -> tuple[Measured, Floats]:
        own = sets.where(rows)
        return own.excess(keys, (1, PROMPT_DAYS), so_far[rows], usual, followed=own.is_case)

    prompt, lags = prompted(so_far >= 0)
    by_use = tuple(prompted(rows)[0].value for rows in (so_far == 0, so_far > 0))
    first = int(prompt.is_evident)  # Prompted starts would hide the lost ones of the first days.
    deter = _Ratio.total(bands[first:]).deficit(earlier)
    lost = _lost_by_lag(bands, first, earlier.steadied)
    # Frailty raises the ratio of first uses too, but by less, so only what lies beyond both counts.
    uses = _first_uses(sets.where(so_far == 0), courses)
    deter_first = sorted([uses.deficit(), uses.deficit(earlier), Measured(0, uses.deficit().se)])[1]
    if uses.expected <= 0 or (deter_first.value < 0 and earlier.expected < _FEWEST_EARLIER):
        deter_first = Measured()
    return Consequences(
        prompt=prompt,
        deter=deter,
        deter_first=deter_first,
        lags={"prompt": lags, "deter": lost},
        prompt_by_use=by_use,
    )


def _first_uses(sets: _Sets, courses: Courses) -> _Ratio:
    """Count days only until the first use: where all start in the end, only the rate can differ."""
    (person, day), ratios = sets.index, []
    start = first_days(courses.records, sets.n_persons)[person]
    is_seen = sets.periods.locate(person, np.minimum(start, MAX_DAY)) >= 0
    for first, last in _LATER_STARTS[1:4]:  # The rest of the year: a mere delay comes before.
        days = sets.periods.covered_days(
            person, day + first, np.clip(start, day + first - 1, day + last)
        )
        starts = is_seen & (start >= day + first) & (start <= day + last)
        ratios.append(sets.compare(starts.astype(int), days, np.zeros_like(days)))
    return _Ratio.total(ratios)


def _lost_by_lag(bands: Sequence[_Ratio], first: int, usual: float) -> Floats:
    """Fit a line through the bands' ratios: who starts late is missing only for a time."""
    observed, expected = np.array([each[:2] for each in bands]).T
    expected = usual * expected * (np.arange(len(bands)) >= first) + 1e-9
    observed[:first], years = 0, np.mean(_LATER_STARTS, axis=1) / 365
    years -= np.average(years, weights=expected)
    slope = years @ observed / (expected @ years**2 + _PRIOR_COUNT)
    lost = np.clip(1 - observed.sum() / expected.sum() - slope * years, 0, 1)
    return np.repeat(lost, np.diff([-1, *_LAST_LAGS[1:]]))
