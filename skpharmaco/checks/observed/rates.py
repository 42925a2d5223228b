"""How the rate of some records moves with calendar time, season, age and persons' traits.

The model is log-linear. An even sample of the observed days stands for all of them, so no
follow-up is ever cut into intervals.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.checks.observed.follow_up import (
    Days,
    Measured,
    known_days,
    living_periods,
    spread_days,
)
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.inference.solvers.newton import Evaluation, maximize
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.timeline.intervals import Intervals

Columns = Callable[[Days], Floats]  # (n_days, n_columns)
Basis = Callable[[Ints], Floats]

_LEVEL = 0.05
_DAYS_AN_EVENT, _DAYS_A_CASE, _MOST_CASES = 20, 40, 8_000
_EVENTS_A_KNOT = 300


class Term(NamedTuple):
    """Columns of the model, whose coefficients are held towards 0 by a normal prior.

    An event may change the `values` of its own case, as it does a person's total use of a drug.
    The term is then fitted through an `instrument` that reads only earlier days. A term that
    `needs_evidence` is left out unless it is significant.
    """

    values: Columns
    instrument: Columns | None = None
    prior_sd: float = 3.0
    needs_evidence: bool = False


@dataclass(frozen=True, repr=False)
class RateFit:
    """The coefficients by term, and the `expected` records in the stretch of each `sampled` day."""

    coef: dict[str, Floats]
    covariance: dict[str, Floats]
    sampled: Days
    expected: Floats


@dataclass(frozen=True, repr=False)
class TimeScales:
    """Bases in the calendar's days, and in days of age. An unknown birth is the median one."""

    calendar: dict[str, Basis]
    age: dict[str, Basis]
    birth: Ints

    @classmethod
    def of(cls, cohort: CohortArrays, periods: Intervals, events: Days) -> TimeScales:
        calendar: dict[str, Basis] = {
            "trend": _years,
            "calendar curve": _curve(periods.first, periods.last, events.day),
            "season": partial(_wave, DAYS_A_YEAR, [1]),
            "season's shape": partial(_wave, DAYS_A_YEAR, [2, 3]),
            "weekday": partial(_wave, 7, [1, 2, 3]),
        }
        birth, known = known_days(cohort, "birth_date")
        if not known.any():
            return cls(calendar, {}, birth)
        birth = np.where(known, birth, int(np.median(birth[known])))
        ages = periods.shifted(-birth[periods.person])
        curve = _curve(ages.first, ages.last, events.day - birth[events.person])
        return cls(calendar, {"age": _years, "age curve": curve}, birth)

    def terms(self, *, needs_evidence: bool) -> dict[str, Term]:
        def term(basis: Basis, origin: Ints) -> Term:
            return Term(lambda on: basis(on.day - origin[on.person]), None, 1.0, needs_evidence)

        epoch = np.zeros_like(self.birth)
        by_day = {name: term(basis, epoch) for name, basis in self.calendar.items()}
        return by_day | {name: term(basis, self.birth) for name, basis in self.age.items()}


class Drift(NamedTuple):
    """Changes in a log rate: for each calendar year, for each year of age, and with the season.

    `season` is the height of a yearly wave above its mean, and `peak` its day of the year, from 0.
    """

    trend: Measured = Measured()
    age: Measured = Measured()
    season: Measured = Measured()
    peak: float = np.nan


def estimate_drift(cohort: CohortArrays, records: Days, run_in: int = 0) -> Drift:
    """Estimate how the rate of these days moves, be they events or the starts of courses.

    The first `run_in` days of each observation period are left out, as a refill would pass for a
    start there. The standard errors take the records to be independent. Within one person, the
    trend and age add up.
    """
    periods = living_periods(cohort)
    periods = periods.clipped(periods.first + run_in, periods.last)
    records = records.where(periods.locate(*records) >= 0)
    if len(records.day) == 0:
        return Drift()
    terms = TimeScales.of(cohort, periods, records).terms(needs_evidence=False)
    fit = fit_rate(periods, records, {k: terms[k] for k in Drift._fields if k in terms})

    def along(name: str, direction: Floats) -> Measured:
        variance = direction @ fit.covariance[name] @ direction
        return Measured(float(direction @ fit.coef[name]), float(np.sqrt(variance)))

    angle = np.arctan2(*fit.coef["season"][::-1])
    return Drift(
        along("trend", np.ones(1)),
        along("age", np.ones(1)) if "age" in terms else Measured(),
        along("season", np.array([np.cos(angle), np.sin(angle)])),
        float(angle / (2 * np.pi) % 1 * DAYS_A_YEAR),
    )


def fit_rate(
    periods: Intervals, events: Days, terms: Mapping[str, Term], *, within_persons: bool = False
) -> RateFit:
    """Fit the `events`, which lie in `periods`; if `within_persons`, given each person's count."""
    n_days = int(np.clip(_DAYS_AN_EVENT * len(events.day), 10_000, 300_000))
    if within_persons:
        cases = np.unique(events.person)
        cases = cases[:: len(cases) // _MOST_CASES + 1]
        periods, n_days = periods.where(np.isin(periods.person, cases)), _DAYS_A_CASE * len(cases)
    sampled = spread_days(periods, n_days)
    stratum, counts = np.zeros(n_days, dtype=np.int64), np.array([len(events.day)])
    if within_persons:
        persons, stratum = np.unique(sampled.person, return_inverse=True)
        events = events.where(np.isin(events.person, persons))
        counts = np.bincount(np.searchsorted(persons, events.person), minlength=len(persons))

    values = [term.values(sampled) for term in terms.values()]
    instruments = [
        own if term.instrument is None else term.instrument(sampled)
        for term, own in zip(terms.values(), values, strict=True)
    ]
    owner = np.repeat(np.arange(len(terms)), [own.shape[1] for own in values])
    totals = [(term.instrument or term.values)(events).sum(axis=0) for term in terms.values()]
    precision = np.array([term.prior_sd**-2 for term in terms.values()])[owner]
    equations = _Equations(
        np.hstack(values),
        np.hstack(instruments),
        np.concatenate(totals),
        precision,
        stratum,
        counts,
    )
    coef, covariance = equations.solve(np.zeros(len(owner)))
    optional = [owner == k for k, term in enumerate(terms.values()) if term.needs_evidence]
    kept = _with_evidence(coef, covariance, optional)
    if not kept.all():
        equations, coef = equations.of_columns(kept), np.where(kept, coef, 0)
        coef[kept], covariance[np.ix_(kept, kept)] = equations.solve(coef[kept])
    columns = {name: owner == k for k, name in enumerate(terms)}
    return RateFit(
        {name: coef[own] for name, own in columns.items()},
        {name: covariance[np.ix_(own, own)] for name, own in columns.items()},
        sampled,
        equations.expected(coef[kept]),
    )


@dataclass(frozen=True, repr=False)
class _Equations:
    """The instruments' `totals` over the events equal their expectation, given strata's `counts`.

    With the values as their own instruments, these are the scores of a Poisson regression.
    """

    values: Floats
    instruments: Floats
    totals: Floats
    precision: Floats
    stratum: Ints
    counts: Ints

    def of_columns(self, kept: Mask) -> _Equations:
        arrays = (self.values, self.instruments, self.totals, self.precision)
        values, instruments, totals, precision = (each[..., kept] for each in arrays)
        return _Equations(values, instruments, totals, precision, self.stratum, self.counts)

    def expected(self, coef: Floats) -> Floats:
        predictor = self.values @ coef
        rate = np.exp(np.maximum(predictor - predictor.max(), -300))
        return np.asarray(rate * (self.counts / np.bincount(self.stratum, rate))[self.stratum])

    def moments(self, coef: Floats, others: Floats) -> tuple[Floats, Floats]:
        """Return the instruments' expected totals, and their covariance with `others`' totals."""
        expected = self.expected(coef)
        by_stratum = sparse.csr_array((expected, (self.stratum, np.arange(len(expected)))))
        sums = by_stratum @ self.instruments
        between = sums.T @ ((by_stratum @ others) / self.counts[:, None])
        return sums.sum(axis=0), (self.instruments.T * expected) @ others - between

    def solve(self, start: Floats) -> tuple[Floats, Floats]:
        """Minimise the weighted squares and the prior's penalty. Return that point's covariance."""
        if len(start) == 0:
            return start, np.zeros((0, 0))
        # The ridge keeps an instrument that hardly varies from being trusted.
        weights = linalg.inv(self.moments(start, self.instruments)[1] + np.diag(self.precision))

        def objective(coef: Floats) -> Evaluation:
            expected, slopes = self.moments(coef, self.values)
            gap, pull = self.totals - expected, self.precision * coef
            return Evaluation(
                -(gap @ weights @ gap + coef @ pull) / 2,
                slopes.T @ weights @ gap - pull,
                slopes.T @ weights @ slopes + np.diag(self.precision),
            )

        found = maximize(objective, start, scale=self.values.std(axis=0), foresee=0.05)
        return found.point, linalg.inv(found.value.information)


def _with_evidence(coef: Floats, covariance: Floats, optional: list[Mask]) -> Mask:
    """Drop the weakest term, one at a time: of two that say the same, one must stay."""
    kept, optional = np.ones(len(coef), dtype=bool), list(optional)
    while optional:
        inverses = [linalg.inv(covariance[np.ix_(own, own)]) for own in optional]
        p_values = [
            special.chdtrc(own.sum(), coef[own] @ inverse @ coef[own])
            for own, inverse in zip(optional, inverses, strict=True)
        ]
        if p_values[weakest := int(np.argmax(p_values))] < _LEVEL:
            break
        own = optional.pop(weakest)
        gain = covariance[:, own] @ inverses[weakest]
        coef, covariance = coef - gain @ coef[own], covariance - gain @ covariance[own]
        kept &= ~own
    return kept


def _years(days: Ints) -> Floats:
    return days[:, None] / DAYS_A_YEAR


def _wave(period: float, harmonics: list[int], days: Ints) -> Floats:
    angles = np.outer(days, harmonics) * (2 * np.pi / period)
    return np.hstack([np.cos(angles), np.sin(angles)])


def _curve(first: Ints, last: Ints, events: Ints) -> Basis:
    """Return a broken line's departures from a straight one, with knots among the events."""
    n_knots = int(np.clip(len(events) // _EVENTS_A_KNOT, 2, 6))
    inner = np.unique(np.quantile(events, np.arange(1, n_knots + 1) / (n_knots + 1)))
    knots = np.r_[first.min() - 1, inner, last.max() + 1]
    return partial(_tents, knots)


def _tents(knots: Floats, days: Ints) -> Floats:
    return np.column_stack([np.interp(days, knots, peak) for peak in np.eye(len(knots))[1:-1]])
