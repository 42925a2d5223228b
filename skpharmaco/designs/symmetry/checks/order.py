"""Check whether the event changes the use of the drug, which would decide their order."""

from collections.abc import Iterator

import numpy as np

from skpharmaco.array_types import Floats, Ints
from skpharmaco.checks.contract import Check, Finding, Study
from skpharmaco.cohort.arrays import Records
from skpharmaco.designs.symmetry.pairs import PairRules, Sequences
from skpharmaco.messages import Figure, Message, Persons
from skpharmaco.selection.attrition import Attrition
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.lookups import count_between, latest_on_or_before

_Z = 1.96
_YEAR, _DAYS_BEFORE, _FACTOR_BEFORE = 365, 30, 1.5
_DAYS_OFF = np.array([60, 90, 180, 365, 730])  # Bands of time since the last prescription.
_N_DATES, _LEAST_RESTARTS, _FEWEST_EXPECTED = 8, 0.9, 5
_USE_CROSSOVER = "Use CaseCrossover, which reads nothing after the event."


def order_checks(rules: PairRules) -> list[Check]:
    return [
        Check(
            "pre-exposure",
            lambda study: _pre_exposure(rules, study),
            f"interval meets {1 / _FACTOR_BEFORE:.2f} to {_FACTOR_BEFORE}",
            "Events prompt the first use (above 1) or delay it (below 1), which decides the order. "
            f"A blackout removes only part of that. {_USE_CROSSOVER}",
        ),
        Check(
            "later treatment",
            lambda study: _later_treatment(rules, study),
            f"upper limit at least {_LEAST_RESTARTS}",
            "Past users return to the drug less often after the event. If it prevents a first use "
            f"too, pairs with the event first are lost, which inflates the ratio. {_USE_CROSSOVER}",
        ),
    ]


def sequences_of(rules: PairRules, study: Study) -> Sequences:
    return rules.sequences(study.cohort, Attrition(study.cohort))


def _pre_exposure(rules: PairRules, study: Study) -> Iterator[Finding]:
    """Compare the month before the first use with the rest of that year, by Mantel-Haenszel."""
    found, periods = sequences_of(rules, study), rules.settled_periods(study.cohort)
    for k, drug in enumerate(rules.drugs):
        term = f"{drug.codes.name} days -{_DAYS_BEFORE} to -1"
        both = found.events.counts & (found.starts.period[:, k] == found.events.period)
        start = found.starts.day[both, k]
        lag = start - found.events.day[both]
        days = np.minimum(start - periods.first[found.events.period[both]], _YEAR)
        kept = (lag > 0) & (lag <= days) & (days > _DAYS_BEFORE)
        is_near, share = lag[kept] <= _DAYS_BEFORE, _DAYS_BEFORE / days[kept]
        above, below = (1 - share) @ is_near, share @ ~is_near
        note = Message(
            "{n_near} of the {n} events in the year before a first use are in its last month",
            n_near=Persons(is_near.sum()),
            n=Persons(len(is_near)),
        )
        if not (above and below):
            yield Finding(None, term=term, note=Message("{note}, which gives no ratio", note=note))
            continue
        se = np.sqrt(share @ (1 - share) / (above * below))
        ratio, lower, upper = above / below * np.exp(np.array([0, -_Z, _Z]) * se)
        passes = lower <= _FACTOR_BEFORE and upper >= 1 / _FACTOR_BEFORE
        yield Finding(passes, ratio, term, lower, upper, note=note)


def _later_treatment(rules: PairRules, study: Study) -> Iterator[Finding]:
    """Compare cases who had left the drug with non-cases who had, as long ago and at that date."""
    cohort, events = study.cohort, sequences_of(rules, study).events
    cases = np.flatnonzero(events.counts)
    for drug in rules.drugs:
        own = cohort.records_of(drug.codes)
        observed, expected, variance = _restarts(own, cohort.periods, cases, events.day)
        note = Message(
            "{n:,.0f} past users restart within a year of the event, where {expected:,.0f} are "
            "expected",
            n=Persons(observed),
            expected=Figure(expected),
        )
        if expected < _FEWEST_EXPECTED:
            yield Finding(
                None, term=drug.codes.name, note=Message("{note}, which is too few", note=note)
            )
            continue
        ratio, lower, upper = (observed + np.array([0, -_Z, _Z]) * np.sqrt(variance)) / expected
        passes = upper >= _LEAST_RESTARTS
        yield Finding(passes, ratio, drug.codes.name, max(lower, 0), upper, note=note)


def _restarts(own: Records, periods: Intervals, cases: Ints, event_day: Ints) -> Floats:
    """Return the cases who restart, and the mean and variance of that count by the non-cases."""
    totals, users = np.zeros(3), np.unique(own.person)
    ordered = cases[np.argsort(event_day[cases], kind="stable")]
    for group in filter(len, np.array_split(ordered, _N_DATES)):
        date = event_day[group[len(group) // 2]]
        others = users[event_day[users] > date + _YEAR]
        n_cases, observed = _by_time_off(own, periods, group, event_day[group])
        n_others, restarts = _by_time_off(own, periods, others, np.full(len(others), date))
        known = n_others > 0
        share, n_cases, n_others = (
            restarts[known] / n_others[known],
            n_cases[known],
            n_others[known],
        )
        variance = (n_cases + n_cases**2 / n_others) @ (share * (1 - share))
        totals += observed[known].sum(), n_cases @ share, variance
    return totals


def _by_time_off(own: Records, periods: Intervals, person: Ints, day: Ints) -> tuple[Ints, Ints]:
    """Count, by time off the drug, those observed for the next year, and those who restart."""
    latest = latest_on_or_before(own.keys, person, day)
    kept = (latest >= 0) & (periods.covered_days(person, day + 1, day + _YEAR) == _YEAR)
    person, day = person[kept], day[kept]
    band = np.searchsorted(_DAYS_OFF, day - own.day[latest[kept]])
    restarts = count_between(own.keys, person, day + 1, day + _YEAR) > 0
    size = len(_DAYS_OFF) + 1
    return np.bincount(band, minlength=size)[1:], np.bincount(band[restarts], minlength=size)[1:]
