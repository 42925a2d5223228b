"""Within-person rate ratios from counts of events, without fitting a model."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import poisson

from skpharmaco.array_types import Floats, Mask
from skpharmaco.checks.contract import Finding, ratio_within, wald_limits
from skpharmaco.cohort.arrays import Records
from skpharmaco.messages import Count, Figure, Message
from skpharmaco.timeline.intervals import Intervals

_LEVEL = 0.002
_LEAST_EXCESS = 1.5  # Age alone makes late events somewhat more common than early ones.


class Tally(NamedTuple):
    """Events on some days, and how many there would be if each case's days were all alike."""

    observed: int
    expected: float
    persons: int

    @classmethod
    def of(cls, events: Records, periods: Intervals, days: Intervals) -> Tally:
        n_rows = len(events.person_ids)
        events, days = inside(events, periods), periods.overlap(days)
        some, every = (np.bincount(each.person, each.days, n_rows) for each in (days, periods))
        expected = np.sum(some[events.person] / every[events.person])
        found = inside(events, days)
        return cls(len(found), float(expected), len(np.unique(found.person)))

    @property
    def is_excess(self) -> bool:
        is_large = self.observed > _LEAST_EXCESS * self.expected
        return is_large and bool(poisson.sf(self.observed - 1, self.expected) < _LEVEL)

    @property
    def is_void(self) -> bool:
        return self.observed == 0 and self.expected > -np.log(_LEVEL)

    @property
    def note(self) -> Message:
        return Message(
            "{observed:,} events, where {expected:,.1f} were expected",
            observed=Count(self.observed, self.persons),
            expected=Figure(self.expected),
        )


def inside(events: Records, days: Intervals) -> Records:
    return events.where(days.locate(events.person, events.day) >= 0)


def rate_ratio(is_tested: Mask, share: Floats) -> tuple[Floats, float]:
    """Return Mantel and Haenszel's rate ratio with its 95% limits, and its p-value.

    For each event, `share` is the part of its stratum's time that is of the tested kind. If one
    kind has no event, the limit and the p-value are those of a binomial count of 0.
    """
    above, below = (1 - share)[is_tested].sum(), share[~is_tested].sum()
    if above and below:
        log_ratio, se = np.log(above / below), np.sqrt(share @ (1 - share) / (above * below))
        return wald_limits(log_ratio, se), 2 * special.ndtr(-abs(log_ratio) / se)
    if not (n := np.count_nonzero((share > 0) & (share < 1))) or above == below:
        return np.full(3, np.nan), np.nan
    empty = (above + below) / n
    limit = (0.025 ** (-1 / n) - 1) * (1 - empty) / empty
    limits = [0, 0, limit] if below else [np.inf, 1 / limit, np.inf]
    return np.array(limits), min(2 * (1 - empty) ** n, 1)


def not_raised(
    events: Records,
    tested: Intervals,
    reference: Intervals,
    factor: float,
    term: str,
    note: Message,
) -> Finding:
    """Pass unless, within persons, the `tested` days have over `factor` times the others' rate.

    Both kinds of days are observed ones. No lasting trait biases the ratio.
    """
    parts, n_rows = (tested, reference), len(events.person_ids)
    is_tested, is_reference = (each.locate(events.person, events.day) >= 0 for each in parts)
    person = events.person[is_tested | is_reference]
    days, other = (np.bincount(each.person, each.days, n_rows)[person] for each in parts)
    limits, chance = rate_ratio(is_tested[is_tested | is_reference], days / (days + other))
    if np.isnan(chance):
        return Finding(None, term=term, note=Message("too few events in {note}", note=note))
    cases = events.person[is_tested]
    n_tested = Count(len(cases), len(np.unique(cases)))
    note = Message("{n} events in {note}", n=n_tested, note=note)
    return replace(ratio_within(limits, factor, term, note, or_below=True), chance=chance)
