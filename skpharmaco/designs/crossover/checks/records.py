"""The checks that only count the cases' records, and so run in `fit`."""

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.same_day import warn_of_same_day_treatment
from skpharmaco.checks.unseen_supplies import warn_of_unseen_supplies
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.crossover.periods import Periods
from skpharmaco.messages import Figure, Label, Message
from skpharmaco.selection.rules import StudyDrug
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import pack

_WEEK = 7
_WEEKDAY_P_VALUE = 0.001
_WEEKDAY_FACTOR = 1.05


def check_records(
    cohort: CohortArrays,
    drugs: list[StudyDrug],
    periods: Periods,
    is_case: Mask,
    day: Ints,
    *,
    has_time_controls: bool,
) -> None:
    """Warn of same-day treatment, unseen supplies and weekdays. Nothing after `day` is read."""
    cases = np.flatnonzero(is_case)
    observation = cohort.periods.where(is_case[cohort.periods.person])
    for drug in drugs:
        own, name = cohort.records_of(drug.codes), drug.codes.name
        own = own.where(is_case[own.person] & (own.day <= day[own.person]))
        if periods.back[0] == 0 and _outlasts_day_zero(periods, own):
            remedy = Message("Pass lag=1, which ends the case period on the day before the event.")
            warn_of_same_day_treatment(pack(cases, day[cases]), own.keys, name, remedy)
        if periods.exposure != "dispensed":
            days_read = periods.span(periods.observed(observation, day), day)
            warn_of_unseen_supplies(
                cohort, name, own, periods.supply.from_own_day().days(own), days_read
            )
        if not has_time_controls:  # They have the cases' weekdays, so the pattern divides out.
            _warn_of_weekdays(name, periods, own, day[cases])


def _outlasts_day_zero(periods: Periods, prescriptions: Records) -> bool:
    """If a prescription exposes one day alone, events on that day are the effect in question."""
    if periods.reach or periods.exposure == "dispensed":
        return periods.reach > 0
    return bool((periods.supply.from_own_day().days(prescriptions).days > 1).any())


def _warn_of_weekdays(drug: str, periods: Periods, prescriptions: Records, event_day: Ints) -> None:
    if not ((periods.back - periods.back[0]) % _WEEK).any():
        return
    if not (_depends_on_weekday(event_day) and _depends_on_weekday(prescriptions.day)):
        return
    ratio = weekday_ratio(periods, periods.episodes(prescriptions), event_day)
    if ratio > _WEEKDAY_FACTOR or ratio < 1 / _WEEKDAY_FACTOR:
        spacing = _whole_weeks(periods.spacing)
        washout = _whole_weeks(int(periods.back[1] - periods.back[0]) - periods.spacing)
        evidence = Message(
            "Events and prescriptions of {drug!r} both depend on the day of the week, and the "
            "control periods fall on other weekdays than the case period. That alone multiplies "
            "the odds ratio by about {ratio:.2f}.",
            drug=Label(drug),
            ratio=Figure(ratio),
        )
        remedy = Message(
            "Put the periods whole weeks apart: spacing={spacing}, washout={washout}.",
            spacing=Label(spacing),
            washout=Label(washout),
        )
        warn_of(Cause.WEEKDAYS, evidence, remedy, {"spacing": spacing, "washout": washout})


def weekday_ratio(periods: Periods, episodes: Intervals, event_day: Ints) -> float:
    """Return the odds ratio that events at random, on the weekdays of `event_day`, would give."""
    events = np.bincount((event_day - periods.back[0]) % _WEEK, minlength=_WEEK)
    cumulative = np.r_[0.0, np.cumsum(events)]

    def before(day: Ints) -> Floats:
        return day // _WEEK * cumulative[-1] + cumulative[day % _WEEK]

    # An episode exposes the periods that end on `length` days from its start. Events at the head
    # of that stretch have only the case period exposed, and those just past it a control period.
    kinds, count = np.unique(
        (episodes.days + periods.reach) * _WEEK + episodes.first % _WEEK, return_counts=True
    )
    length, start = np.divmod(kinds, _WEEK)
    case_only = control_only = 0.0
    for gap in (periods.back[1:] - periods.back[0]).tolist():
        discordant, stop = np.minimum(length, gap), start + length + gap
        case_only += float(count @ (before(start + discordant) - before(start)))
        control_only += float(count @ (before(stop) - before(stop - discordant)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(case_only, control_only))


def _depends_on_weekday(day: Ints) -> bool:
    """Dates that all fall within a week or two, as in a campaign, show no weekly pattern."""
    if len(day) == 0 or np.ptp(day) < 2 * _WEEK:
        return False
    counts = np.bincount(day % _WEEK, minlength=_WEEK)
    pearson = _WEEK * counts.var() / counts.mean()
    return bool(special.chdtrc(_WEEK - 1, pearson) < _WEEKDAY_P_VALUE)


def _whole_weeks(days: int) -> int:
    return -(-days // _WEEK) * _WEEK
