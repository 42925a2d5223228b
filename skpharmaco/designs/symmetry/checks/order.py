"""Check whether the event changes the use of the drug, which would decide their order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, Study, ratio_within, wald_limits
from skpharmaco.checks.counting import rate_ratio
from skpharmaco.designs.symmetry.pairs import PairRules, Sequences
from skpharmaco.messages import Message, Persons
from skpharmaco.selection.attrition import Attrition

_YEAR, _DAYS_BEFORE, _FACTOR_BEFORE = 365, 30, 1.5
# These move first events in time, and so pass for a trend.
AFTERMATH = (Cause.ENDS_OBSERVATION, Cause.DETERS_TREATMENT, Cause.PROMPTS_TREATMENT)


def order_checks(rules: PairRules) -> list[Check]:
    return [
        Check(
            "pre-exposure",
            lambda study: _pre_exposure(rules, study),
            f"the interval overlaps {1 / _FACTOR_BEFORE:.2f} to {_FACTOR_BEFORE}",
            "A blackout removes only part of that.",
            Cause.DELAYS_TREATMENT,
            (Cause.INFERRED_OBSERVATION, Cause.DETERS_TREATMENT, Cause.ENDS_OBSERVATION),
        )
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
        ratio, _, se = rate_ratio(is_near, share)
        note = Message(
            "{n_near} of the {n} events in the year before a first use are in its last month",
            n_near=Persons(is_near.sum()),
            n=Persons(len(is_near)),
        )
        if np.isnan(ratio):
            yield Finding(None, term=term, note=Message("{note}, which gives no ratio", note=note))
            continue
        finding = ratio_within(wald_limits(np.log(ratio), se), _FACTOR_BEFORE, term, note)
        yield replace(finding, cause=Cause.PROMPTS_TREATMENT) if ratio > 1 else finding
