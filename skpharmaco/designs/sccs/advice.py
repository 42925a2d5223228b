"""The causes of bias that the three kinds of case series survive, and each remedy."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skpharmaco.advice.plans import (
    Design,
    Plan,
    Remedy,
    declare,
    from_entry,
    unharmed_by,
    with_a_quarantine,
    without_first_and_last_day,
)
from skpharmaco.arguments import is_word
from skpharmaco.causes import Cause
from skpharmaco.checks.counting import inside
from skpharmaco.checks.observed.follow_up import NEVER, Courses, death_days, first_days
from skpharmaco.codes.sets import read_sets
from skpharmaco.designs.sccs.checks.records import pools_day_zero, windows_with_day_zero_apart
from skpharmaco.designs.sccs.dependent_end.estimator import EventDependentSCCS
from skpharmaco.designs.sccs.dependent_exposure.estimator import EventDependentExposureSCCS
from skpharmaco.designs.sccs.estimator import SCCS
from skpharmaco.designs.sccs.time_effects.splines import knot_counts
from skpharmaco.designs.sccs.transformer import SCCSTransformer
from skpharmaco.exposure.windows import RiskWindows, each_windows, read_days
from skpharmaco.steps import Restrict
from skpharmaco.timeline.keys import MAX_DAY, run_starts

_WASHOUTS = (30, 90, 365)
_TOLERATED_SHARE = 0.05  # Of the starts, for those that are not a person's first.
_DELAY = (-28, -1)
_DAYS_A_KNOT, _N_KNOTS = 60, (6, 50)


def _windows(plan: Plan) -> list[RiskWindows]:
    return list(each_windows(plan.arguments, "window").values())


def _with_windows(plan: Plan, change: Callable[[RiskWindows], Any], **others: Any) -> Plan:
    changed = {name: change(each) for name, each in each_windows(plan.arguments, "window").items()}
    is_by_name = isinstance(plan.arguments["window"], Mapping)
    return plan.with_arguments(window=changed if is_by_name else changed[""], **others)


def _controls(plan: Plan) -> list[tuple[int, int]]:
    return read_days(plan.arguments["control_window"], "control_window")


def _looks_only_ahead(plan: Plan) -> bool:
    """A risk interval whose control days follow the dose reads no day that precedes a start."""
    return bool(_controls(plan)) and min(_controls(plan))[0] > 0


def _with_controls_ahead(plan: Plan) -> Plan:
    ahead = [each for each in _controls(plan) if each[0] > 0]
    end = max(last for each in _windows(plan) for _, last in each.with_washouts())
    length = sum(last - first + 1 for first, last in _controls(plan))
    mirrored = max(end + 1, -max(_controls(plan))[1])
    windows = ahead or [(mirrored, mirrored + length - 1)]
    return _with_windows(
        plan, lambda each: each.without_pre_exposure().as_argument(), control_window=windows
    )


def _if_it_looks_ahead(plan: Plan, _: Any) -> Plan | None:
    if _looks_only_ahead(plan):
        return plan
    return _with_controls_ahead(plan) if _controls(plan) and not _reads_supply(plan) else None


def _if_the_delay_is_left_out(plan: Plan, _: Any) -> Plan | None:
    left_out = read_days(plan.arguments["exclude_window"], "exclude_window")
    covers = any(first <= _DELAY[0] and last >= _DELAY[1] for first, last in left_out)
    return plan if covers else _if_it_looks_ahead(plan, None)


def _from_the_only_start(plan: Plan, _: Any) -> Plan | None:
    """No later start can be lost if hardly anybody has a second."""
    if _controls(plan):
        return _if_it_looks_ahead(plan, None)
    for exposure in plan.question.exposures:
        starts = Courses.of(exposure.records(plan.cohort)).days
        if len(starts) == 0 or run_starts(starts.person).mean() < 1 - _TOLERATED_SHARE:
            return None
    return _from_entry(plan) if plan.question.exposures else None


def _from_entry(plan: Plan) -> Plan | None:
    if _days_before_first_use(plan) == 0:
        return plan
    if any(each.before for each in _windows(plan)):
        plan = _with_windows(plan, lambda each: each.without_pre_exposure().as_argument())
    return from_entry(plan)


def _days_before_first_use(plan: Plan) -> int:
    first, periods = _first_uses(plan), plan.cohort.periods
    return int(periods.clipped(-MAX_DAY, first[periods.person] - 1).days.sum())


def _first_uses(plan: Plan) -> Any:
    days = [
        first_days(each.records(plan.cohort), len(plan.cohort)) for each in plan.question.exposures
    ]
    return np.min([np.full(len(plan.cohort), NEVER), *days], axis=0)


def _with_the_unexposed(plan: Plan, _: Any = None) -> Plan | None:
    """These models need the cases who never started, or else must begin at the start."""
    return _from_entry(plan) if (_first_uses(plan) < NEVER).all() else plan


def _reads_supply(plan: Plan) -> bool:
    return any(each.on_supply for each in _windows(plan))


def _with_day_zero_apart(plan: Plan, too_many: bool | None) -> Plan | None:
    if too_many or not any(map(pools_day_zero, _windows(plan))):
        return None if too_many else plan
    anchor = "episode" if _reads_supply(plan) else plan.arguments["anchor"]

    def effects_first(windows: RiskWindows) -> list[Any]:
        return sorted(windows_with_day_zero_apart(windows), key=lambda each: each[0] <= 0)

    return _with_windows(plan, effects_first, anchor=anchor)


def _with_smooth_time_effects(plan: Plan) -> Plan | None:
    """Within one band, a risk window and its control window would count as alike."""
    arguments, periods = plan.arguments, plan.cohort.periods
    if plan.cohort.are_dates and arguments["season"] != "spline":
        return plan.with_arguments(season="spline")
    if is_word(arguments["calendar_bands"], "spline"):
        return None
    n_knots = np.clip((periods.last.max() - periods.first.min()) // _DAYS_A_KNOT, *_N_KNOTS)
    knots = knot_counts(arguments["n_knots"]) | {"calendar": int(n_knots)}
    return plan.with_arguments(calendar_bands="spline", n_knots=knots)


def _with_time_effects(plan: Plan, _: Any) -> Plan | None:
    if _controls(plan):
        return _with_smooth_time_effects(plan)
    if not plan.arguments["season"] and plan.cohort.are_dates:
        return plan.with_arguments(season=True)
    return (
        plan.with_arguments(calendar_bands="3m") if not plan.arguments["calendar_bands"] else None
    )


def _with_a_longer_washout(plan: Plan, _: Any) -> Plan | None:
    present = max((last for each in _windows(plan) for _, last in each.washouts), default=0)
    if not (washout := next((days for days in _WASHOUTS if days > present), 0)):
        return None
    shift = washout - present
    moved = [(a + shift, b + shift) if a > 0 else (a, b) for a, b in _controls(plan)]
    return plan.with_arguments(washout=washout, control_window=moved or None)


def _with_single_events(plan: Plan, days: int) -> Plan:
    return plan if plan.arguments["first_event_only"] else with_a_quarantine(plan, days)


def _with_new_use_of_the_marker(plan: Plan, days: int) -> Plan | None:
    return plan.with_arguments(first_event_only=True).with_steps(Restrict(prior_observation=days))


def _with_recurrences(plan: Plan, _: Any) -> Plan | None:
    events = inside(plan.question.events(plan.cohort), plan.cohort.periods)
    can_recur = plan.arguments["first_event_only"] and not run_starts(events.person).all()
    return plan.with_arguments(first_event_only=False) if can_recur else None


def _without_those_days(plan: Plan, cut: dict[str, Any] | None) -> Plan | None:
    return plan.with_steps(Restrict(**cut)) if cut else None


def _without_confounders(plan: Plan, names: list[str]) -> Plan | None:
    if plan.arguments["confounders"] is None:
        return None
    given = read_sets(plan.arguments["confounders"], "confounders")
    kept = {each.name: list(each.patterns) for each in given if each.name not in names}
    return plan.with_arguments(confounders=kept or None) if len(kept) < len(given) else None


def _with_planned_ends(plan: Plan, _: Any) -> Plan | None:
    periods = plan.cohort.periods
    outlasts_death = (periods.last > death_days(plan.cohort)[periods.person]).any()
    return _dose_by_dose(plan, None) if outlasts_death else None


def _dose_by_dose(plan: Plan, _: Any) -> Plan | None:
    """The end of a supply or an episode depends on the refills after the event."""
    return None if _reads_supply(plan) else _with_the_unexposed(plan)


def _posed_to(estimator: Any, **arguments: Any) -> Callable[[Plan], Plan | None]:
    def adapt(plan: Plan) -> Plan | None:
        if isinstance(plan.transformer, SCCSTransformer):
            return replace(plan.with_arguments(**arguments), estimator=estimator)
        if (windows := plan.question.windows) is None:
            return None
        first, last = (day + windows.lag for day in windows.at_risk[0])
        window = "supply" if windows.on_supply else (first, last) if first else last + 1
        own = plan.question.codes | vars(windows.supply) | arguments
        own["confounders"] = plan.confounders
        return plan.with_design(SCCSTransformer(window=window, **own), estimator)

    return adapt


_ANY_SERIES: dict[Cause, Remedy] = unharmed_by(Cause.TREND_IN_USE, Cause.USERS_DIFFER) | {
    Cause.SAME_DAY_TREATMENT: _with_day_zero_apart,
    Cause.TREND_IN_RISK: _with_time_effects,
    Cause.LONG_EFFECT: _with_a_longer_washout,
    Cause.REPEATED_CODES: _with_single_events,
    Cause.MARKER_REFILLS: _with_new_use_of_the_marker,
    Cause.INFERRED_OBSERVATION: without_first_and_last_day,
    Cause.CHOSEN_BY_EVENT: _without_those_days,
    Cause.ADJUSTED_FOR_CONSEQUENCE: _without_confounders,
}
_STANDARD = _ANY_SERIES | {
    Cause.PROMPTS_TREATMENT: _if_it_looks_ahead,
    Cause.DELAYS_TREATMENT: _if_the_delay_is_left_out,
    Cause.DETERS_TREATMENT: _from_the_only_start,
    Cause.FUTURE_USERS: lambda plan, _: _from_entry(plan),
}
_CHANGES_TO_TREATMENT = (
    Cause.STOPS_TREATMENT,
    Cause.PROMPTS_TREATMENT,
    Cause.DELAYS_TREATMENT,
    Cause.DETERS_TREATMENT,
    Cause.FUTURE_USERS,
)

declare(
    Design(
        "case series",
        SCCSTransformer,
        SCCS,
        _STANDARD | {Cause.COMMON_EVENT: _with_recurrences},
        _posed_to(SCCS()),
        rank=0,
    )
)
declare(
    Design(
        "case series for event-dependent observation",
        SCCSTransformer,
        EventDependentSCCS,
        _STANDARD | {Cause.ENDS_OBSERVATION: _with_the_unexposed},
        _posed_to(EventDependentSCCS(), first_event_only=True),
        rank=1,
        only_for=(Cause.ENDS_OBSERVATION,),
    )
)
declare(
    Design(
        "case series for event-dependent exposure",
        SCCSTransformer,
        EventDependentExposureSCCS,
        _ANY_SERIES
        | dict.fromkeys(_CHANGES_TO_TREATMENT, _dose_by_dose)
        | {Cause.ENDS_OBSERVATION: _with_planned_ends},
        _posed_to(EventDependentExposureSCCS(), first_event_only=True),
        rank=2,
        only_for=(Cause.ENDS_OBSERVATION, *_CHANGES_TO_TREATMENT),
    )
)
