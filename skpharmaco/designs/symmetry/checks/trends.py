"""Check the trend in first events from which the null-effect ratio is learnt."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, Study, gap_within
from skpharmaco.designs.symmetry.checks.order import AFTERMATH, sequences_of
from skpharmaco.designs.symmetry.pairs import PairRules, Sequences
from skpharmaco.matrix.columns import term_label
from skpharmaco.messages import Message, Persons
from skpharmaco.timeline.intervals import Intervals

_FACTOR, _FEWEST_EVENTS = 1.05, 30


@dataclass(frozen=True, repr=False)
class _Windows:
    """The observed days `after` and `before` each first use of one drug."""

    after: Intervals
    before: Intervals
    periods: Intervals
    found: Sequences

    @classmethod
    def of(cls, rules: PairRules, study: Study) -> list["_Windows"]:
        found, periods, each = sequences_of(rules, study), rules.settled_periods(study.cohort), []
        for day, period in zip(found.starts.day.T, found.starts.period.T, strict=True):
            own, start = periods.where(period[period >= 0]), day[period >= 0]
            after, before = (
                own.clipped(start + low, start + high)
                for low, high in (rules.lags.drug_first, rules.lags.event_first)
            )
            each.append(cls(after, before, periods, found))
        return each

    def null_effect(self, members: Mask) -> tuple[float, Floats]:
        """Return the log ratio by the `members`' events, and each person's influence on it."""
        cases = np.flatnonzero(self.found.events.counts & members)
        day = self.found.events.day[cases]
        n_observed = _n_covering(self.periods.where(members[self.periods.person]), day)
        after, before = (_n_covering(days, day) / n_observed for days in (self.after, self.before))
        influence = np.zeros(len(members))
        if not (after.any() and before.any()):
            return np.nan, influence
        influence[cases] = after / after.sum() - before / before.sum()
        return float(np.log(after.sum() / before.sum())), influence


def _n_covering(days: Intervals, day: Ints) -> Ints:
    started = np.searchsorted(np.sort(days.first), day, side="right")
    return started - np.searchsorted(np.sort(days.last), day)


def trend_parts(study: Study) -> dict[str, float]:
    """Return each drug's null-effect ratio, over that under a steady rate of events."""
    rules, parts = PairRules.read(study.transformer.get_params(deep=False), study.cohort), {}
    for drug, windows in zip(rules.drugs, _Windows.of(rules, study), strict=True):
        if np.isfinite(log_ratio := windows.null_effect(windows.found.eligible)[0]):
            steady = windows.after.days.sum() / windows.before.days.sum()
            parts[term_label(drug.column)] = float(np.exp(log_ratio) / steady)
    return parts


def own_trend_check(rules: PairRules) -> Check:
    return Check(
        "trend among non-users",
        lambda study: _trend_among_non_users(rules, study),
        f"within {_FACTOR - 1:.0%} of 1, or the difference is not significant",
        "First events follow a different trend among users than among non-users, as when a widely "
        "used drug causes them. The null-effect ratio then holds part of the effect.",
        Cause.MODEL_MISFIT,
        AFTERMATH,
    )


def _trend_among_non_users(rules: PairRules, study: Study) -> Iterator[Finding]:
    for drug, windows in zip(rules.drugs, _Windows.of(rules, study), strict=True):
        cohort, found, name = study.cohort, windows.found, drug.codes.name
        never = found.eligible & ~cohort.has_any(cohort.records_of(drug.codes).person)
        n_events = np.count_nonzero(never & found.events.counts)
        (own, own_influence), (usual, influence) = map(windows.null_effect, (never, found.eligible))
        note = Message("{n:,} first events of persons who never used it", n=Persons(n_events))
        if n_events < _FEWEST_EVENTS or np.isnan(own):
            yield Finding(None, term=name, note=Message("{note} show no trend", note=note))
            continue
        gap, se = own - usual, float(np.linalg.norm(own_influence - influence))
        yield gap_within(gap, se, _FACTOR, name, note)
