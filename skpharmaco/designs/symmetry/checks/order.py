"""Check whether the event changes the use of the drug, which would decide their order."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, Study, ratio_within
from skpharmaco.checks.counting import rate_ratio
from skpharmaco.designs.symmetry.null_effect import learn_event_rates
from skpharmaco.designs.symmetry.pairs import PairRules, Sequences
from skpharmaco.messages import Message, Persons
from skpharmaco.selection.attrition import Attrition

_YEAR, _MONTH, _WEEK, _FACTOR_BEFORE, _TOLERATED_BIAS = 365, 30, 7, 1.5, 0.07
_DISTORTIONS = (Cause.INFERRED_OBSERVATION, Cause.CUT_BY_EVENT, Cause.CHOSEN_BY_EVENT)
# These move first events in time, and so pass for a trend.
AFTERMATH = (*_DISTORTIONS, Cause.ENDS_OBSERVATION, Cause.DETERS_TREATMENT, Cause.PROMPTS_TREATMENT)


def order_checks(rules: PairRules) -> list[Check]:
    return [
        Check(
            "pre-exposure",
            lambda study: _pre_exposure(rules, study),
            f"the interval overlaps ratios that bias the estimate by under {_TOLERATED_BIAS:.0%}, "
            f"and for a month {1 / _FACTOR_BEFORE:.2f} to {_FACTOR_BEFORE}",
            "A blackout removes only part of that.",
            Cause.DELAYS_TREATMENT,
            (*_DISTORTIONS, Cause.DETERS_TREATMENT, Cause.ENDS_OBSERVATION),
        )
    ]


def sequences_of(rules: PairRules, study: Study) -> Sequences:
    return rules.sequences(study.cohort, Attrition(study.cohort))


def _pre_exposure(rules: PairRules, study: Study) -> Iterator[Finding]:
    """Compare the last days before the first use with the earlier ones of that year.

    Days are weighted by the population's rate of first events, as in the null-effect ratio.
    """
    found, periods = sequences_of(rules, study), rules.settled_periods(study.cohort)
    rate = learn_event_rates(periods, found, np.zeros(len(study.cohort), dtype=np.int64)).get(0)
    window, blackout = rules.lags.window, rules.lags.blackout
    spans = [(1, _MONTH), (blackout + 1, blackout + _MONTH), (blackout + 1, blackout + _WEEK)]
    for (k, drug), (near, far) in product(enumerate(rules.drugs), dict.fromkeys(spans)):
        term, lag = (
            f"{drug.codes.name} days -{far} to -{near}",
            found.starts.day[:, k] - found.events.day,
        )
        kept = found.events.counts & (found.starts.period[:, k] == found.events.period)
        kept &= (lag >= near) & (lag <= blackout + _YEAR)
        own, start = periods.where(found.events.period[kept]), found.starts.day[kept, k]
        tested, every = (
            rate.total(own, start - reach, start - near) if rate else np.zeros(0)
            for reach in (far, blackout + _YEAR)
        )
        is_near = lag[kept] <= far
        limits, chance = rate_ratio(is_near, tested / every)
        note = Message(
            "{n_near} of the {n} events in the year before a first use are on these days",
            n_near=Persons(is_near.sum()),
            n=Persons(len(is_near)),
        )
        if np.isnan(chance):
            yield Finding(None, term=term, note=Message("{note}, which gives no ratio", note=note))
            continue
        # The bias is the ratio's distance from 1, times these days' share of the pairs' days.
        share, is_high = (min(far, window) - blackout) / (window - blackout), limits[0] > 1
        gap = _TOLERATED_BIAS / share if share > 0 else np.inf
        factor = 1 + gap if is_high else 1 / (1 - gap) if gap < 1 else np.inf
        if far - blackout == _MONTH:
            factor = min(factor, _FACTOR_BEFORE)
        cause = Cause.PROMPTS_TREATMENT if is_high else None
        yield replace(ratio_within(limits, factor, term, note), cause=cause, chance=chance)
