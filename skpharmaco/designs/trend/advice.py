"""The causes of bias that trend-in-trend survives, and each remedy."""

from typing import Any

from skpharmaco.advice.plans import (
    Design,
    Plan,
    declare,
    unharmed_by,
    with_a_lag,
    with_a_quarantine,
)
from skpharmaco.causes import Cause
from skpharmaco.designs.trend.estimator import TrendInTrend
from skpharmaco.designs.trend.transformer import TrendInTrendTransformer


def _without_day_zero(plan: Plan, _: Any) -> Plan | None:
    return None if plan.arguments["window"] is None else with_a_lag(plan, None)


def _by_day(plan: Plan, _: Any) -> Plan | None:
    return plan.with_arguments(window="supply") if plan.arguments["window"] is None else None


def _with_shorter_periods(plan: Plan, _: Any) -> Plan | None:
    is_long = plan.cohort.are_dates and plan.arguments["period"] in ("auto", "quarter", "year")
    return plan.with_arguments(period="month") if is_long else None


declare(
    Design(
        "trend-in-trend",
        TrendInTrendTransformer,
        TrendInTrend,
        unharmed_by(Cause.ENDS_OBSERVATION, Cause.STOPS_TREATMENT, Cause.PROMPTS_TREATMENT)
        | unharmed_by(Cause.DETERS_TREATMENT, Cause.UNRECORDED_SUPPLIES)
        | unharmed_by(Cause.TREND_IN_USE, Cause.USERS_DIFFER)
        | {Cause.SAME_DAY_TREATMENT: _without_day_zero, Cause.REPEATED_CODES: with_a_quarantine}
        | {Cause.WINDOW_MISFIT: _by_day, Cause.COMMON_EVENT: _with_shorter_periods},
    )
)
