"""The likelihood of a case series whose days are weighted by a model of its end.

The weights are those of Farrington et al. (2011), equation 8: w integrated over intervals. Time
is counted back from the end of observation, where w has its peak. Day d is the stretch from
``end - d`` to ``end - d + 1`` days before the end.
"""

from dataclasses import dataclass, replace

import numpy as np

from skpharmaco.array_types import Floats, Ints
from skpharmaco.base.conditional import StratifiedLikelihood
from skpharmaco.base.estimator import sum_by_person
from skpharmaco.base.summary import Influence
from skpharmaco.designs.sccs.dependent_end.end_model import Cases, EndModel
from skpharmaco.designs.sccs.estimator import CaseSeries
from skpharmaco.designs.sccs.likelihoods.mixtures.families import DAY, Endings
from skpharmaco.designs.sccs.rows import cut_rows, daily_offset, row_days
from skpharmaco.designs.sccs.time_effects.semiparametric import EventAges, is_semiparametric
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.likelihoods.terms import Terms
from skpharmaco.matrix.strata import Strata
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import blocks

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
_DOUBLING_CUTS = 1 - 2 ** np.arange(22, -1, -1)  # Days from the end on which a piece starts.
_STEEP = 1.5  # Four nodes integrate an exponential that changes this much to 1e-7.
_NEGLIGIBLE = 20.0
_SHORTEST = 1 / 64
_LOWEST = -1e4  # A day that a model calls impossible still has a finite log weight.


class Weights:
    """The weights that a model gives to the days of these cases."""

    def __init__(self, model: EndModel, cases: Cases) -> None:
        self.cases, self.rows, self.end = cases, cases.rows, cases.end
        self._model, self._group = model, model.groups.codes(cases.covariates)

    def log_at(self, case: Ints, day: Floats | Ints) -> Floats:
        """Return log w in the middle of each day."""
        parts = self._components(case, self.cases.end[case] - day + 0.5)
        return np.maximum(np.logaddexp.reduce(parts), _LOWEST)

    def log_integral(self, rows: Intervals) -> Floats:
        """Return log W for stretches whose `person` is a case's position; w is taken per year."""
        parts = [self._integrate(rows.where(some)) for some in blocks(len(rows), 1 << 13)]
        return np.maximum(np.concatenate([[], *parts]) + np.log(DAY), _LOWEST)

    def _integrate(self, rows: Intervals) -> Floats:
        """Apply Gauss's rule to pieces, and halve those on which a component is steep."""
        end = self.cases.end[rows.person]
        row, pieces, _ = cut_rows(rows, end, _DOUBLING_CUTS)
        near, length = (end[row] - pieces.last).astype(float), pieces.days.astype(float)

        total = np.full(len(rows), -np.inf)
        final = np.flatnonzero(near == 0)
        closed = self._final_day(pieces.person[final])
        total[row[final]] = closed
        pending = np.ones(len(row), dtype=bool)
        pending[final] = np.isinf(closed)
        row, near, length = row[pending], near[pending], length[pending]
        while len(row):
            before_end = near + length * (1 + _NODES[:, None]) / 2
            case = np.tile(rows.person[row], len(_NODES))
            log_w = self._components(case, before_end.ravel()).reshape(-1, *before_end.shape)
            highest = log_w.max(axis=1)
            top = highest.max(axis=0)
            area = top + np.log(_NODE_WEIGHTS @ np.exp(log_w - top).sum(axis=0) * length / 2)
            largest = total.copy()
            np.maximum.at(largest, row, area)
            matters = highest + np.log(length) > np.maximum(largest[row], _LOWEST) - _NEGLIGIBLE
            steep = (matters & (highest - log_w.min(axis=1) > _STEEP)).any(axis=0)
            steep &= length > _SHORTEST
            np.logaddexp.at(total, row[~steep], area[~steep])
            row, length = np.tile(row[steep], 2), np.tile(length[steep] / 2, 2)
            near = np.r_[near[steep], near[steep] + length[: len(row) // 2]]
        return total

    def _final_day(self, case: Ints) -> Floats:
        """Integrate the last day in closed form where w may be infinite on it; else give -inf."""
        result = np.full(len(case), -np.inf)
        family = self._model.family
        has_shape = family.early != "exponential" or (family.distribution and not family.of_age)
        if has_shape and not self._model.late_only:
            endings = replace(self._endings(case, np.array(0.5)), gap=np.full(len(case), DAY))
            ended = -np.expm1(self._model.log_survival(endings, self._group[case]))
            usable = endings.censored & (ended > 1e-8)
            result[usable] = np.log(ended[usable] / DAY)
        return result

    def _components(self, case: Ints, days_before_end: Floats) -> Floats:
        return self._model.components(self._endings(case, days_before_end), self._group[case])

    def _endings(self, case: Ints, days_before_end: Floats) -> Endings:
        """The cases' endings, had the event come at another time."""
        own, gap = self.cases.endings.where(case), days_before_end * DAY
        return Endings(own.start, own.event + own.gap - gap, gap, own.censored)


@dataclass(frozen=True, repr=False)
class WeightedSeries(CaseSeries):
    """Without an `end`, it is the standard series.

    `correction` is the regression of equation 6 in the training data, for `influence` elsewhere.
    """

    end: EndModel | None
    covariates: list[str]
    needs_age: bool
    correction: Floats | None = None

    def cases(self, strata: Strata) -> Cases:
        return Cases.read(strata, self.covariates, self.needs_age)

    def likelihood(self, strata: Strata, terms: Terms) -> StratifiedLikelihood:
        if self.end is None or not strata.outcome.any():
            return super().likelihood(strata, terms)
        weights = Weights(self.end, self.cases(strata))
        if is_semiparametric(strata.design):
            return EventAges(strata, terms, weights)
        offset = weights.log_integral(weights.cases.rows) + daily_offset(strata, row_days(strata))
        # Measured against the weight of the event's own day, the likelihood is that day's chance.
        events = weights.cases.rows.where(weights.cases.event_row)
        own_day = weights.log_integral(Intervals(events.person, events.first, events.first))
        offset -= own_day[weights.cases.rows.person]
        return ConditionalPoisson(terms, strata.bounds, strata.outcome, offset)

    def influence(
        self, strata: Strata, likelihood: StratifiedLikelihood, point: Floats, projection: Floats
    ) -> Influence:
        scores = likelihood.scores(point, projection)
        if self.end is not None and not self.end.late_only and len(scores):
            # Equation 6: take away what the mixture's scores explain.
            explaining = self.end_scores(self.end, strata)
            slopes = regress(scores, explaining) if self.correction is None else self.correction
            scores = scores - explaining @ slopes
        return sum_by_person(scores, self.clusters(strata))

    def gain(self, strata: Strata, likelihood: StratifiedLikelihood, coef: Floats) -> float:
        if not strata.outcome.any():
            return 0.0
        at_constant_rate = -np.logaddexp.reduceat(strata.offset, strata.bounds[:-1]).sum()
        return likelihood.loglik(coef) - float(at_constant_rate)

    def end_scores(self, end: EndModel, strata: Strata) -> Floats:
        cases = self.cases(strata)
        return end.scores(cases.endings, end.groups.codes(cases.covariates))


def regress(scores: Floats, explaining: Floats) -> Floats:
    return np.linalg.lstsq(explaining, scores, rcond=1e-8)[0]
