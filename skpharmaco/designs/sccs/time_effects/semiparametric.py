"""The semiparametric case series: a free age effect at each age at which somebody has an event."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints
from skpharmaco.designs.sccs import rows as design_rows
from skpharmaco.designs.sccs.likelihoods.free_baseline import Events, FreeBaseline
from skpharmaco.designs.sccs.likelihoods.range_sums import RangeSums, RangeTable
from skpharmaco.designs.sccs.schema import AGE_CURVE
from skpharmaco.designs.sccs.time_effects.auto_bands import quantile_cuts
from skpharmaco.inference.likelihoods.terms import Terms
from skpharmaco.matrix.columns import ADJUST
from skpharmaco.matrix.covariates import Levels
from skpharmaco.matrix.strata import Strata
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import day_of, pack, person_of, run_starts

_NEEDS_AGE = "age_bands='event_times' needs every case's birth_date."
_QUADRUPLING_CUTS = 1 - 4 ** np.arange(11, -1, -1)
_MOST_BEND = 2e-3  # How far w may leave a straight line on one piece, as a share of itself.
_NEGLIGIBLE = 18.0
_LOWEST = -200.0


class Weights(Protocol):
    """The weights of an event-dependent model, on the `rows` of cases observed until `end`."""

    @property
    def rows(self) -> Intervals: ...

    @property
    def end(self) -> Ints: ...

    def log_at(self, case: Ints, day: Floats | Ints) -> Floats: ...


def is_semiparametric(design: pd.DataFrame) -> bool:
    return AGE_CURVE in design.columns and bool(design["outcome"].any())


class EventAges(FreeBaseline):
    """The likelihood of a design's strata. `weights` are those of an event-dependent model.

    Jumps at two ages can be compared only if each is linked to the other through cases who
    were observed at one and had their event at the next. Otherwise the likelihood is highest
    with one infinitely far below the other, so each case keeps the ages of their own set only.
    """

    def __init__(self, strata: Strata, terms: Terms, weights: Weights | None = None) -> None:
        observed = design_rows.row_days(strata)
        rows = observed if weights is None else weights.rows
        birth = design_rows.birth_of_strata(strata, _NEEDS_AGE)
        curve, labels = pd.factorize(strata.first_values(AGE_CURVE), sort=True)
        event_row = np.flatnonzero(strata.outcome)
        case, count = rows.person[event_row], strata.outcome[event_row].astype(float)
        event_age = rows.first[event_row] - birth[case]
        self._has_event = np.bincount(case, minlength=len(birth)) > 0

        parent: Ints = np.flatnonzero(self._has_event[rows.person])
        pieces = rows.where(parent)
        if weights is not None:
            end = weights.end[rows.person]
            parent, pieces, _ = design_rows.cut_rows(rows, end, _QUADRUPLING_CUTS)
        ages = pieces.shifted(-birth[pieces.person])
        linked = _linked_sets(ages, curve, case, event_age)
        keys, time = np.unique(pack(linked[case], event_age), return_inverse=True)
        self._age, self._set = day_of(keys), person_of(keys)
        self._curve = np.empty(len(keys), dtype=np.int64)
        self._curve[time], self._labels = curve[case], np.asarray(labels)

        kept, first, last = _ranges(keys, linked[ages.person], ages)
        parent, slope = parent[kept], None
        log_height = design_rows.daily_offset(strata, observed)
        at_events = log_height[event_row]
        if weights is None:
            log_height = log_height[parent]
        else:
            lines = _straighten(weights, rows.person[parent], birth, self._age, first, last)
            piece, first, last, log_w, slope = lines
            parent = parent[piece]
            log_height = log_height[parent] + log_w
            at_events = at_events + weights.log_at(case, rows.first[event_row])
        bounds = np.r_[np.flatnonzero(run_starts(rows.person[parent])), len(parent)]
        largest = np.maximum.reduceat(log_height, bounds[:-1])
        height = np.exp(np.maximum(log_height - np.repeat(largest, np.diff(bounds)), _LOWEST))
        stratum = (np.cumsum(self._has_event) - 1)[case]
        super().__init__(
            Terms(terms.pattern[parent], terms.matrix),
            bounds,
            RangeSums(self._age, first, last, height, None if slope is None else slope * height),
            Events(stratum, terms.pattern[event_row], time, count, at_events - largest[stratum]),
        )

    def scores(self, coef: Floats, projection: Floats) -> Floats:
        scores = np.zeros((len(self._has_event), projection.shape[1]))
        scores[self._has_event] = super().scores(coef, projection)
        return scores

    def jumps(self, coef: Floats) -> pd.DataFrame:
        """Return the `group`, `day` of age and `jump` in each age curve's largest linked set."""
        sizes = np.bincount(self._set, self._at_time)[self._set]
        order = np.lexsort((self._age, -sizes, self._curve))
        kept = np.isin(self._set, self._set[order[run_starts(self._curve[order])]])
        order = order[kept[order]]
        jump = np.exp(self.baseline(coef))[order]
        return pd.DataFrame(
            {"group": self._labels[self._curve[order]], "day": self._age[order], "jump": jump}
        )


@dataclass(frozen=True, repr=False)
class ScoringBands:
    """Age bands that stand in for the jumps, which give no chance to an event at a new age."""

    cuts: Ints
    curves: Levels

    @classmethod
    def learn(cls, design: pd.DataFrame) -> ScoringBands:
        ages = design["age_days"][design["outcome"].to_numpy() > 0]
        return cls(quantile_cuts(ages.to_numpy(dtype=np.int64)), Levels.learn(design[AGE_CURVE]))

    def apply(self, design: pd.DataFrame) -> pd.DataFrame:
        """Return the design with these bands as its last term, in place of the free curves."""
        remedy = "Build it with the same fitted transformer as the one passed to fit."
        design_rows.require_column(design, AGE_CURVE, remedy)
        strata = Strata.of(design)
        rows = design_rows.row_days(strata)
        birth = design_rows.birth_of_strata(strata, _NEEDS_AGE)[rows.person]
        parent, pieces, band = design_rows.cut_rows(rows, birth, self.cuts)
        curve = self.curves.codes(
            strata.design[AGE_CURVE], "the first group's age curve is used for them"
        )
        level = np.maximum(curve, 0)[parent] * (len(self.cuts) + 1) + band
        columns = {
            "outcome": strata.outcome[parent] * (pieces.first == rows.first[parent]),
            "offset": design_rows.daily_offset(strata, rows)[parent] + np.log(pieces.days),
            "first_day": pieces.first,
            "last_day": pieces.last,
            "age_days": pieces.first - birth[parent],
            ADJUST + AGE_CURVE: pd.Categorical(level),
        }
        return strata.design.drop(columns=AGE_CURVE).take(parent).assign(**columns)


def _ranges(keys: Ints, group: Ints, ages: Intervals) -> tuple[Ints, Ints, Ints]:
    """Return the stretches of `ages` that hold any of their group's keys, the first and last."""
    first = np.searchsorted(keys, pack(group, ages.first))
    last = np.searchsorted(keys, pack(group, ages.last), side="right") - 1
    kept = np.flatnonzero(first <= last)
    return kept, first[kept], last[kept]


def _linked_sets(ages: Intervals, curve: Ints, case: Ints, event_age: Ints) -> Ints:
    """Return the set of ages that each stratum's events belong to."""
    keys, time = np.unique(pack(curve[case], event_age), return_inverse=True)
    periods = ages.merged()
    kept, first, last = _ranges(keys, curve[periods.person], periods)
    own_time = np.zeros(len(curve), dtype=np.int64)
    own_time[case] = time
    # A case's events lead to one of them, and that one to all of the case's ages.
    source = np.r_[own_time[periods.person[kept]], time]
    first, last = np.r_[first, own_time[case]], np.r_[last, own_time[case]]
    return RangeTable(len(keys)).strong_components(source, first, last)[own_time]


def _straighten(
    weights: Weights, case: Ints, birth: Ints, age: Ints, first: Ints, last: Ints
) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    """Halve ranges of `age` until w is straight on each.

    Return, in order, each piece's range, its first and last position, the line's log height
    at the first, and its slope as a share of that height.
    """
    source, done = np.arange(len(case)), []
    peak = np.full(len(birth), -np.inf)
    while len(source):
        own, low, high = case[source], age[first], age[last]
        logs = np.array(
            [weights.log_at(own, birth[own] + x) for x in (low, (low + high) / 2, high)]
        )
        top = logs.max(axis=0)
        np.maximum.at(peak, own, top)
        start, middle, stop = np.exp(np.maximum(logs - top, _LOWEST))
        bend, steps = middle - (start + stop) / 2, last - first
        # Raise the chord by the mean height of a parabola above it at evenly spaced ages.
        lift = bend * 2 / 3 * np.maximum(steps - 1, 0) / np.maximum(steps, 1)
        straight = (np.abs(bend) <= _MOST_BEND * middle) & (np.abs(logs[0] - logs[2]) < 1)
        negligible = ~straight & (top < peak[own] - _NEGLIGIBLE)
        finished = straight | negligible | (steps == 0)
        height = np.where(negligible, middle, np.where(straight, start + lift, 1.0))
        slope = straight * (stop - start) / np.maximum(high - low, 1) / height
        done.append([x[finished] for x in (source, first, last, top + np.log(height), slope)])
        source, first, last = source[~finished], first[~finished], last[~finished]
        half = (first + last) // 2
        source, first, last = np.tile(source, 2), np.r_[first, half + 1], np.r_[half, last]
    source, first, last, log_height, slope = map(np.concatenate, zip(*done, strict=True))
    order = np.lexsort((first, source))
    return source[order], first[order], last[order], log_height[order], slope[order]
