"""The causes of bias that the two crossover designs survive, and each remedy."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from sklearn.base import clone

from skpharmaco.advice.plans import (
    AFTER_THE_EVENT,
    Design,
    Plan,
    Remedy,
    declare,
    sampled_from_entry,
    unharmed_by,
    with_a_lag,
)
from skpharmaco.causes import Cause
from skpharmaco.designs.crossover.estimator import CaseCrossover, CaseTimeControl
from skpharmaco.designs.crossover.transformer import (
    CaseCrossoverTransformer,
    CaseTimeControlTransformer,
    PeriodTransformer,
)
from skpharmaco.sampling.future_users import entry_column
from skpharmaco.selection.rules import is_sampled
from skpharmaco.steps import SampleControls
from skpharmaco.timeline.windows import OPEN_END

_CONTROLS_A_CASE, _MOST_CONTROLS = (1, 10), 1_000_000
_PERSONS_TO_MATCH_ON_AGE = 10_000


def _arguments(plan: Plan) -> dict[str, Any] | None:
    """Return the arguments that put the study's days at risk in one period, if any do."""
    if isinstance(plan.transformer, PeriodTransformer):
        return plan.arguments | {"event": plan.question.event}
    if (windows := plan.question.windows) is None:
        return None
    at_risk = sorted(windows.at_risk)
    if at_risk[0] == (0, 0) and len(at_risk) > 1:  # A day 0 that is set apart is not the question.
        at_risk = at_risk[1:]
    if any(later[0] > earlier[1] + 1 for earlier, later in pairwise(at_risk)):
        return None
    first, last = at_risk[0][0], at_risk[-1][1]
    shared = plan.question.codes | {"lag": first + windows.lag, "confounders": plan.confounders}
    if not windows.on_supply:
        return shared | {"window": last - first + 1} if first >= 0 else None
    if last != OPEN_END or first > 1:
        return None
    # The grace period of episodes joins late refills, and does not say how long the drug acts.
    supply = replace(windows.supply, grace_period=0) if windows.by_episode else windows.supply
    return shared | vars(supply) | {"exposure": "last_day"}


def _as_crossover(plan: Plan) -> Plan | None:
    arguments = _arguments(plan)
    if arguments is None:
        return None
    return _with_caveat(plan).with_design(CaseCrossoverTransformer(**arguments), CaseCrossover())


def _with_caveat(plan: Plan) -> Plan:
    windows = plan.question.windows
    is_split = windows is not None and len(set(windows.at_risk) - {(0, 0)}) > 1
    is_split |= any(plan.arguments.get(key) is not None for key in ("by", "by_order", "modifiers"))
    is_unadjusted = plan.confounders is None and plan.arguments.get("confounders") is not None
    caveat = ", with one ratio for all days at risk" * is_split
    return replace(plan, caveat=caveat + ", without the confounders" * is_unadjusted)


def _with_time_controls(plan: Plan) -> Plan | None:
    if (arguments := _arguments(plan)) is None:
        return None
    cohort, transformer = plan.cohort, CaseTimeControlTransformer(**arguments)
    plan = _with_caveat(plan).with_design(transformer, CaseTimeControl(), is_matched=True)
    if is_sampled(cohort):
        return plan
    n_cases = max(len(plan.question.events(cohort)), 1)
    has_ages = cohort.has("birth_date") and cohort.frame["birth_date"].notna().all()
    sampling = SampleControls(
        event=plan.question.event,
        n_controls=int(np.clip(_MOST_CONTROLS // n_cases, *_CONTROLS_A_CASE)),
        match_on="birth_year" if has_ages and len(cohort) >= _PERSONS_TO_MATCH_ON_AGE else (),
        entry=entry_column(cohort),
        random_state=0,
    )
    return plan.with_steps(sampling)


def _weighted(plan: Plan, _: Any) -> Plan | None:
    if plan.estimator.method == "weighted":
        return None
    return replace(plan, estimator=clone(plan.estimator).set_params(method="weighted"))


_READS_NOTHING_LATER: dict[Cause, Remedy] = unharmed_by(
    *AFTER_THE_EVENT, Cause.TREND_IN_RISK, Cause.USERS_DIFFER, Cause.FUTURE_USERS
) | {
    Cause.SAME_DAY_TREATMENT: with_a_lag,
    Cause.WEEKDAYS: lambda plan, arguments: plan.with_arguments(**arguments),
    Cause.LASTING_USE: _weighted,
}

declare(
    Design(
        "case-crossover",
        CaseCrossoverTransformer,
        CaseCrossover,
        _READS_NOTHING_LATER,
        _as_crossover,
        rank=3,
    )
)
declare(
    Design(
        "case-time-control",
        CaseTimeControlTransformer,
        CaseTimeControl,
        _READS_NOTHING_LATER
        | unharmed_by(Cause.TREND_IN_USE)
        | {Cause.FUTURE_USERS: lambda plan, _: sampled_from_entry(plan, None) or plan},
        _with_time_controls,
        rank=4,
    )
)
