"""Check the rate of events on the days around the windows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Mask
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Finding, NotEvaluated, Study, interval_meets
from skpharmaco.cohort.arrays import Records
from skpharmaco.designs.sccs.checks.refits import (
    CheckedModel,
    events_and_days,
    exposures_of,
    fit_added_terms,
    rebuilt,
    with_cases,
)
from skpharmaco.designs.sccs.intervals.exposures import DrugExposure
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.exposure.windows import RiskWindows, read_days
from skpharmaco.messages import Message
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts
from skpharmaco.timeline.lookups import usual_gap
from skpharmaco.timeline.windows import Window, days_around, days_label

TOLERATED_FACTOR, TOLERATED_IN_CONTROL = 1.25, 1.05
_PRE_EXPOSURE = (-30, -1)
TOLERATED_BEFORE_USE = 1.1
_DAYS_BEYOND = 30
_SMALLEST_REST = 0.2
TOLERATED_AT_LAST_REFILL = 1.5
_LONGEST_REFILL_GAP = 180


def pre_exposure(model: CheckedModel, study: Study, given: Any) -> Iterator[Finding]:
    """Look before the start of each spell of exposure: before a refill, a person is treated.

    If the `given` transformer has a control window there, all of its error enters the estimate.
    """
    _require_independent_exposure(model)
    design = _without_pre_exposure(study)

    def findings(windows: list[Window] | None, factor: float, label: str) -> Iterator[Finding]:
        days = {}
        for exposure in exposures_of(study):
            before = windows or exposure.windows.before or [_PRE_EXPOSURE]
            spans = exposure.windows.spans(_prescriptions(study, exposure))
            starts = spans.merged(-min(before)[0] - 1).first_keys
            for window in before:
                term = f"{exposure.drug.codes.name} {label}{days_label(window)}"
                days[term] = days_around(starts, [window])
        summary = fit_added_terms(study, model.template, design, days)
        return map(_by_direction, _findings(summary, factor))

    yield from findings(None, TOLERATED_FACTOR, "")
    control = read_days(getattr(given, "control_window", None), "control_window")
    if near := [each for each in control if _PRE_EXPOSURE[0] <= each[1] < 0]:
        yield from findings(near, TOLERATED_IN_CONTROL, "control ")


def before_first_use(model: CheckedModel, study: Study) -> Iterator[Finding]:
    """Compare the days before a person's first prescription with their reference days after it.

    If the event keeps some persons from ever starting, those who do start had too few before.
    """
    _require_independent_exposure(model)
    design, days, near = with_cases(study), {}, {}
    for exposure in exposures_of(study):
        own, name = _prescriptions(study, exposure), exposure.drug.codes.name
        own = own.where(run_starts(own.person))
        lead = min([_PRE_EXPOSURE, *exposure.windows.before])[0]
        earlier = Intervals(own.person, np.full(len(own), -MAX_DAY), own.day + lead - 1)
        days[f"{name} before day {lead}"] = earlier
        near[name] = Intervals(own.person, own.day + lead, own.day - 1)
    summary = fit_added_terms(study, model.template, design, days | near).loc[list(days)]
    for term, row in summary.iterrows():
        # First events thin out over time, which raises this ratio and does little harm.
        factor = TOLERATED_FACTOR if row["estimate"] > 1 else TOLERATED_BEFORE_USE
        yield _by_direction(interval_meets(row, factor, str(term), events_and_days(row)))


def _by_direction(found: Finding) -> Finding:
    return replace(found, cause=Cause.PROMPTS_TREATMENT) if found.value > 1 else found


def _require_independent_exposure(model: CheckedModel) -> None:
    if model.standard is not None:
        raise NotEvaluated(Message("does not apply: this model lets events change later exposure"))


def risk_beyond_the_window(model: CheckedModel, study: Study, given: Any) -> Iterator[Finding]:
    """Look at the reference days that a supply covers, and at those just after the windows.

    Only the days that the `given` transformer takes as its reference can bias its estimate.
    """
    control, left_out = (
        read_days(getattr(given, k, None), k) for k in ("control_window", "exclude_window")
    )
    design, days = with_cases(study), {}
    for exposure in exposures_of(study):
        name, windows = exposure.drug.codes.name, exposure.windows
        if not windows.at_risk:
            continue
        own = _prescriptions(study, exposure)
        steps, spans = windows.steps(own), windows.spans(own)
        taken, anchors = steps.days(steps.values > 0), windows.anchors(own)
        periods = study.cohort.periods
        if control:
            taken = periods.without(days_around(anchors, control).without(taken))
        if left_out:
            taken = periods.without(periods.without(taken).without(days_around(anchors, left_out)))
        rest = _supply_after_windows(windows, own).without(taken)
        following = Intervals(spans.person, spans.last + 1, spans.last + _DAYS_BEYOND).merged()
        # A few days say little by themselves, so they are left to the next term.
        if _n_observed(study, rest) > _SMALLEST_REST * _n_observed(study, spans.merged()):
            days[f"{name} rest of the supply"] = rest
            following = following.without(rest)
        days[f"{name} next {_DAYS_BEYOND} days"] = following.without(taken)
    if days:
        yield from _findings(fit_added_terms(study, model.template, design, days))


def end_of_treatment(model: CheckedModel, study: Study) -> Iterator[Finding]:
    """Compare the days after the last refill of a course with those after its other refills."""
    _require_independent_exposure(model)
    design = with_cases(study)
    for exposure in exposures_of(study):
        term = f"{exposure.drug.codes.name} last refill"
        refills, is_last = _refills(_prescriptions(study, exposure), study.cohort.periods)
        if is_last.all() or not is_last.any():
            yield Finding(None, term=term, note=Message("there are no refills to compare"))
            continue
        days = {"refills": refills, term: refills.where(is_last)}
        row = fit_added_terms(study, model.template, design, days).loc[term]
        # A risk that wanes during a course makes this ratio low, and does no harm.
        note = events_and_days(row)
        yield interval_meets(row, TOLERATED_AT_LAST_REFILL, term, note, or_below=True)


def later_treatment(model: CheckedModel, study: Study) -> Iterator[Finding]:
    """Compare the reference days after a person's last prescription with those between two.

    An effect that lasts raises both. An event that rules the drug out falls after the last.
    """
    _require_independent_exposure(model)
    design = with_cases(study)
    for exposure in exposures_of(study):
        term = f"{exposure.drug.codes.name} after the last prescription"
        spans = exposure.windows.spans(_prescriptions(study, exposure)).merged(_DAYS_BEYOND)
        if not _n_observed(study, spans.gaps()):
            yield Finding(
                None, term=term, note=Message("there are no days between courses to compare")
            )
            continue
        is_final = np.roll(run_starts(spans.person), -1)
        until = np.where(is_final, MAX_DAY, np.roll(spans.first, -1) - 1)
        off = Intervals(spans.person, spans.last + 1, until)
        days = {"off the drug": off, term: off.where(is_final)}
        row = fit_added_terms(study, model.template, design, days).loc[term]
        yield interval_meets(row, TOLERATED_FACTOR, term, events_and_days(row), or_below=True)


def _refills(own: Records, periods: Intervals) -> tuple[Intervals, Mask]:
    """Return the days from each refill until the next is due, and whether it is the course's last.

    A course ends with twice the usual gap. Refills are left out if so long is not observed.
    """
    own = own.where(run_starts(own.keys))
    before, after = (
        np.diff(own.keys, prepend=-MAX_DAY),
        np.diff(own.keys, append=own.keys[-1:] + MAX_DAY),
    )
    usual = usual_gap(own.keys, _LONGEST_REFILL_GAP)
    is_observed = periods.covered_days(own.person, own.day, own.day + 2 * usual) > 2 * usual
    kept = (before <= 2 * usual) & is_observed
    days = Intervals(own.person, own.day, own.day + np.minimum(after, usual) - 1)
    return days.where(kept), after[kept] > 2 * usual


def _prescriptions(study: Study, exposure: DrugExposure) -> Records:
    cohort = study.cohort
    is_case = cohort.frame["person_id"].isin(study.design["person_id"].unique()).to_numpy()
    own = cohort.records_of(exposure.drug.codes)
    return own.where(is_case[own.person])


def _n_observed(study: Study, days: Intervals) -> int:
    return int(study.cohort.periods.covered_days(days.person, days.first, days.last).sum())


def _findings(summary: pd.DataFrame, factor: float = TOLERATED_FACTOR) -> Iterator[Finding]:
    for term, row in summary.iterrows():
        yield interval_meets(row, factor, str(term), events_and_days(row))


def _without_pre_exposure(study: Study) -> pd.DataFrame:
    design = with_cases(study)
    windows = {each.drug.codes.name: each.windows for each in exposures_of(study)}
    if not any(each.before for each in windows.values()):
        return design
    if not all(each.at_risk for each in windows.values()):
        raise NotEvaluated(Message("the study has no window after the prescription"))
    after = {name: each.without_pre_exposure().as_argument() for name, each in windows.items()}
    return rebuilt(study, window=after)


def _supply_after_windows(windows: RiskWindows, own: Records) -> Intervals:
    """Return the covered days that come after the last window. Without supplies there are none."""
    try:
        supplies = windows.supply.days(own)
    except (DesignError, RecordError):
        supplies = Intervals(own.person, own.day, own.day)
    if windows.on_supply:
        supplies = supplies.merged()
    first = supplies.first + max(last for _, last in windows.at_risk) + 1
    return replace(supplies, first=first).where(first <= supplies.last).merged()
