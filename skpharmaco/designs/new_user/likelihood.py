"""Cox's weighted partial likelihood for two arms, from a table by stratum, arm and day."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.solvers.newton import Evaluation
from skpharmaco.timeline.keys import expand_ranges

_LARGEST_COEF = 200.0  # The search for a limit may stray further, where exp() would overflow.


class FollowUp(NamedTuple):
    """One entry a person. A person is at risk on day `days`, and events precede censorings."""

    treated: Mask
    days: Floats
    event: Mask
    competing: Mask


def from_end(leaving: Floats) -> Floats:
    """Turn those who leave on each day, along the last axis, into those at risk on it."""
    return np.cumsum(leaving[..., ::-1], axis=-1)[..., ::-1]


class TwoArmCox:
    """With R the weight at risk in each arm, D that of a day's m events, and b the log ratio,

        loglik = b sum D1 - sum_days (D0 + D1) / m sum_{k < m} log(S0 + exp(b) S1),

    where S = R - D k / m by Efron's rule for ties. By Breslow's S = R, so a day has one term.
    """

    scale = np.ones(1)

    def __init__(
        self, persons: FollowUp, weight: Floats, stratum: Ints | None = None, efron: bool = True
    ) -> None:
        self._factor = 1.0
        self._weight, self._cases = weight, np.flatnonzero(persons.event & (weight > 0))
        event_days = np.unique(persons.days[self._cases])
        # Day 0 of the table holds those who leave before the first event.
        n_days, n_strata = len(event_days) + 1, 1 if stratum is None else stratum.max(initial=0) + 1
        self._shape = (2, n_strata, n_days)
        group = persons.treated if stratum is None else persons.treated * n_strata + stratum
        self._cell = group * n_days + np.searchsorted(event_days, persons.days, side="right")

        own = self._cell[self._cases]
        n_tied = self._tabulate(own).sum(axis=0).astype(np.int64)
        n_terms = n_tied if efron else np.minimum(n_tied, 1)
        self._day, k = expand_ranges(np.zeros_like(n_terms), n_terms)
        self._share = 1 / n_terms[self._day]
        self._gone = k * self._share
        events = self._tabulate(own, weight[self._cases])
        self._observed, self._mass = events[1].sum(), events.sum(axis=0)[self._day] * self._share
        self._at_risk = self._remaining(weight)

    def __call__(self, coef: Floats) -> Evaluation:
        shares, loglik = self._shares(coef)[1:]
        gradient = self._observed - self._mass @ shares[1]
        information = self._mass @ (shares[0] * shares[1])
        return Evaluation(
            self._factor * loglik,
            np.array([self._factor * gradient]),
            np.array([[self._factor * information]]),
        )

    def loglik(self, coef: Floats) -> float:
        return self._factor * self._shares(coef)[2]

    def scores(self, coef: Floats) -> Floats:
        """Return each person's weight times the gradient's derivative by that weight."""
        hazard, shares, _ = self._shares(coef)
        surprise = np.array([-shares[1], shares[0]])  # The arm, less its mean among those at risk.
        expected = hazard * surprise
        by_day = self._by_day(expected).reshape(self._shape)
        scores = -np.cumsum(by_day, axis=-1).ravel()[self._cell]
        of_event = self._by_day(surprise * self._share + expected * self._gone).ravel()
        scores[self._cases] += of_event[self._cell[self._cases]]
        return self._factor * self._weight * scores

    def calibrated(self, coef: Floats) -> Self:
        """Rescale, so that the information at `coef` is the gradient's variance under the model.

        That frees a weighted likelihood of the weights' units, and leaves an unweighted one as it
        is. Unlike a sandwich, it needs no event in either arm.
        """
        hazard, shares, _ = self._shares(coef)
        variance = np.sum(hazard * self._remaining(self._weight**2) * shares[::-1] ** 2)
        other = copy(self)
        other._factor = self._mass @ (shares[0] * shares[1]) / variance if variance > 0 else 1.0
        return other

    def _shares(self, coef: Floats) -> tuple[Floats, Floats, float]:
        """Return each arm's hazard and share of the risk (2, n_terms), and the log-likelihood."""
        log_ratio = np.clip(coef[0], -_LARGEST_COEF, _LARGEST_COEF)
        ratio = np.exp([[0.0], [log_ratio]])
        risk = ratio * self._at_risk
        total = risk[0] + risk[1]
        loglik = float(log_ratio * self._observed - self._mass @ np.log(total))
        return ratio * (self._mass / total), risk / total, loglik

    def _remaining(self, values: Floats) -> Floats:
        """Add up `values` over each arm's persons at risk in each term: (2, n_terms)."""
        at_risk = from_end(self._tabulate(self._cell, values).reshape(self._shape)).reshape(2, -1)
        events = self._tabulate(self._cell[self._cases], values[self._cases])
        return at_risk.take(self._day, axis=1) - self._gone * events.take(self._day, axis=1)

    def _tabulate(self, cell: Ints, values: Floats | None = None) -> Floats:
        return np.bincount(cell, values, np.prod(self._shape)).astype(float).reshape(2, -1)

    def _by_day(self, terms: Floats) -> Floats:
        size = self._shape[1] * self._shape[2]
        return np.array([np.bincount(self._day, own, minlength=size) for own in terms], dtype=float)


class Incidence:
    """Aalen and Johansen's weighted risk in one arm; without competing deaths, Kaplan and Meier's.

    With S the share free of both, and h the hazard of the event, F(t) = sum_{u <= t} S(u-) h(u).
    """

    def __init__(self, persons: FollowUp, weight: Floats) -> None:
        """`weight` is 0 in the other arm."""
        self._persons, self._weight = persons, weight
        self._ends = ends = (persons.event | persons.competing) & (weight > 0)
        self._days = np.unique(persons.days[ends])
        self._day = day = np.searchsorted(self._days, persons.days, side="right")
        leaving, events, ended = (
            np.bincount(day, weight * own, len(self._days) + 1).astype(float)
            for own in (True, persons.event, ends)
        )
        self._at_risk = np.maximum(from_end(leaving), np.finfo(float).tiny)
        self._hazard, self._either = events / self._at_risk, ended / self._at_risk
        self._free = np.r_[1.0, np.cumprod(1 - self._either)]  # Before each day, and at the end.
        self._risk = np.cumsum(self._free[:-1] * self._hazard)

    @property
    def last_day(self) -> float:
        """The last day on which the risk is known."""
        followed = self._persons.days[self._weight > 0].max(initial=-1)
        return np.inf if self._free[-1] < 1e-12 else float(followed)

    def at(self, horizon: float) -> tuple[float, Floats]:
        """Return the risk, and each person's weight times its derivative by that weight."""
        last = np.searchsorted(self._days, horizon, side="right")
        counts = (np.arange(len(self._risk)) <= last) / self._at_risk
        # An event adds to the risk. It and a death take away the risk that was still to come.
        gained = self._free[:-1] * counts
        lost = (self._risk[last] - self._risk) / np.maximum(1 - self._either, 1e-12) * counts
        expected = np.cumsum(gained * self._hazard - lost * self._either)
        own = gained[self._day] * self._persons.event - lost[self._day] * self._ends
        return float(self._risk[last]), self._weight * (own - expected[self._day])
