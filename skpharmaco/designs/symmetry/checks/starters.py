"""Check that those who start the drug can share the population's rate of first events."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, Study, gap_within
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.symmetry.checks.order import AFTERMATH, sequences_of
from skpharmaco.designs.symmetry.null_effect import (
    TrendGroups,
    learn_event_rates,
    log_null_effects,
    own_log_null_effects,
    share_one_observation,
)
from skpharmaco.designs.symmetry.pairs import PairRules
from skpharmaco.messages import Figure, Message, Persons
from skpharmaco.tables.times import read_times

_FACTOR, _LARGEST_SHARE, _Z = 1.05, 0.05, 1.96
_FEWEST_OF_EACH_ORDER, _REACH, _AGE_GROUPS = 10, 50.0, 5
_REMEDY = "A shorter window lessens the bias."


def starter_checks(rules: PairRules, groups: TrendGroups) -> list[Check]:
    return [
        Check(
            "early starters",
            lambda study: _early_starters(rules, groups, study),
            f"within {_FACTOR - 1:.0%} of 1, or the difference is not significant",
            _REMEDY,
            Cause.DRIFTING_RISK,
            AFTERMATH,
        ),
        Check(
            "rare outcome",
            lambda study: _rare_outcome(rules, study),
            f"lower limit at most {_LARGEST_SHARE}",
            _REMEDY,
            Cause.COMMON_EVENT,
        ),
    ]


def _early_starters(rules: PairRules, groups: TrendGroups, study: Study) -> Iterator[Finding]:
    """Compare the estimate under one null-effect ratio with that under each pair's own."""
    cohort = study.cohort
    if not share_one_observation(cohort):
        note = Message("persons enter or leave, so each pair has its own ratio")
        yield from (Finding(True, 1.0, drug.codes.name, note=note) for drug in rules.drugs)
        return
    found, group = sequences_of(rules, study), groups.of(cohort)
    periods = rules.settled_periods(cohort)
    rates = learn_event_rates(periods, found, group)
    shared = log_null_effects(found.starts, found.events, rules.lags, group, groups.size)
    for k, drug in enumerate(rules.drugs):
        person = np.flatnonzero(found.paired[:, k])
        start, own_periods = found.starts.day[person, k], periods.where(found.events.period[person])
        drug_first = found.events.day[person] - start >= rules.lags.drug_first[0]
        own = own_log_null_effects(rates, own_periods, start, rules.lags, group[person])
        fits = [_log_ratio(drug_first, each) for each in (shared[k, group[person]], own)]
        if fits[0] is None or fits[1] is None:
            yield Finding(None, term=drug.codes.name, note=Message("too few pairs of each order"))
            continue
        gap, se = fits[0][0] - fits[1][0], float(np.linalg.norm(fits[0][1] - fits[1][1]))
        note = Message(
            "{ratio:.3g} with each pair's own null-effect ratio", ratio=Figure(np.exp(fits[1][0]))
        )
        yield gap_within(gap, se, _FACTOR, drug.codes.name, note)


def _log_ratio(drug_first: Mask, offset: Floats) -> tuple[float, Floats] | None:
    """Return the adjusted log ratio and each pair's influence on it, if there are pairs enough."""
    free = np.isfinite(offset)
    outcome, offset = drug_first[free], offset[free]
    if min(outcome.sum(), (~outcome).sum()) < _FEWEST_OF_EACH_ORDER:
        return None
    coef = optimize.brentq(
        lambda b: special.expit(b + offset).sum() - outcome.sum(), -_REACH, _REACH
    )
    share, influence = special.expit(coef + offset), np.zeros(len(free))
    influence[free] = (outcome - share) / (share @ (1 - share))
    return coef, influence


def _rare_outcome(rules: PairRules, study: Study) -> Iterator[Finding]:
    """The risk that matters is that of a typical case, so each age counts by its events."""
    found, age = sequences_of(rules, study), _age_groups(study.cohort)
    for k, drug in enumerate(rules.drugs):
        lag = found.events.day - found.starts.day[:, k]
        at_risk = found.starts.counts[:, k] & (lag >= rules.lags.drug_first[0])
        starters = np.bincount(age[at_risk], minlength=_AGE_GROUPS + 1)
        cases = np.bincount(age[at_risk & found.paired[:, k]], minlength=_AGE_GROUPS + 1)
        n, n_cases = starters.sum(), cases.sum()
        note = Message(
            "{n_cases:,} of {n:,} first uses are followed by a first event within the window",
            n_cases=Persons(n_cases),
            n=Persons(n),
        )
        if n_cases < 2:
            yield Finding(None, term=drug.codes.name, note=note)
            continue
        risk = cases @ ((cases - 1) / np.maximum(starters - 1, 1)) / n_cases  # Of a case's peers.
        lower, upper = risk * np.exp(np.array([-_Z, _Z]) / np.sqrt(n_cases))
        passes = lower <= _LARGEST_SHARE
        yield Finding(passes, risk, drug.codes.name, lower, min(upper, 1), note=note)


def _age_groups(cohort: CohortArrays) -> Ints:
    """Return each person's quantile of birth. Those without a date share the last group."""
    group = np.full(len(cohort), _AGE_GROUPS)
    if len(cohort) and cohort.has("birth_date"):
        born = read_times(cohort.frame["birth_date"])
        days = born.days[born.known]
        cuts = np.quantile(days, np.arange(1, _AGE_GROUPS) / _AGE_GROUPS)
        group[born.known] = np.searchsorted(cuts, days)
    return group
