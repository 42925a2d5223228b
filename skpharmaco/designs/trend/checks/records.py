"""The checks that read the records: counts that `fit` makes, and those of the window."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.contract import Check, Finding, NotEvaluated, Study
from skpharmaco.checks.counting import not_raised, rate_ratio
from skpharmaco.checks.inferred_observation import warn_of_inferred_observation
from skpharmaco.checks.repeated_codes import warn_of_marker_refills, warn_of_repeated_codes
from skpharmaco.checks.same_day import warn_of_same_day_treatment
from skpharmaco.checks.unseen_supplies import warn_of_unseen_supplies
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.cohort.calendar import Grid
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.exposure.supply import Supply
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.messages import Figure, Label, Message
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts

_MOST_SPILLED = 0.15
_MOST_MISMATCHED = 0.1
_DAYS_A_WEEK = 7
_LAST_DAYS = 30  # An event in a person's last days may itself have ended observation.
_LEAST_DRIFT, _LEAVERS_LEVEL = 0.03, 0.003
_TOLERATED_RATIO = 1.1
_BY_DAY = Message("Count each day by its own exposure, with window='supply' or the days at risk.")


@dataclass(frozen=True, repr=False)
class StudyRecords:
    """The `drug`'s prescriptions, and the events that count. Without `windows`, periods count."""

    cohort: CohortArrays
    grid: Grid
    windows: RiskWindows | None
    drug: str
    prescriptions: Records
    events: Records

    def prescribed(self) -> Intervals:
        """Return each prescription's own days, without a lag or stockpiling."""
        windows = self.windows or RiskWindows.of_length(1)
        return replace(windows, supply=windows.supply.from_own_day()).spans(self.prescriptions)

    def warn_of_biases(self, quarantine: int) -> None:
        cohort, own, windows = self.cohort, self.prescriptions, self.windows
        if windows is None:
            self._warn_of_spilling_supplies()
        # Records that are dated by their month or period all share a day.
        has_exact_dates = (np.diff(np.unique(self.events.day)) < _DAYS_A_WEEK).any()
        if has_exact_dates and not (windows and windows.lag):
            needed = "lag=1" if windows else "lag=1 and a window: days, or 'supply'"
            remedy = Message("Leave that day out with {needed}.", needed=Label(needed))
            warn_of_same_day_treatment(self.events.keys, own.keys, self.drug, remedy)
        if windows and windows.at_risk != [(0, 0)]:
            warn_of_unseen_supplies(cohort, self.drug, own, self.prescribed(), cohort.periods)
        count_once = "Count each event once, with quarantine={days}."
        if not warn_of_marker_refills(self.events, cohort.periods, "quarantine={days}"):
            warn_of_repeated_codes(self.events.keys, cohort.periods, count_once, quarantine)
        if not warn_of_inferred_observation(cohort, self.events, own):
            self._warn_of_selective_exit()

    def supply_mismatch(self) -> tuple[float, float]:
        """Compare the observed days of supply with the periods in which a prescription falls.

        Return the share of each that lies outside the other, or NaN without a supply on record.
        """
        own, observed = self.prescriptions, self.cohort.periods
        try:
            with captured_warnings():  # The study itself does not read the supplies.
                supplied = observed.overlap(Supply().episodes(own))
        except (DesignError, RecordError):
            return np.nan, np.nan
        exposed = self.grid.touched(observed, self.prescribed())
        if len(supplied) == 0 or len(exposed) == 0:
            return np.nan, np.nan
        shared = exposed.covered_days(supplied.person, supplied.first, supplied.last).sum()
        return float(1 - shared / supplied.days.sum()), float(1 - shared / exposed.days.sum())

    def _warn_of_spilling_supplies(self) -> None:
        if (spilled := self.supply_mismatch()[0]) > _MOST_SPILLED:
            evidence = Message(
                "{share:.0%} of the days of supply of {drug!r} spill over into periods without a "
                "prescription, which count as unexposed. Events that the drug causes on those days "
                "would exaggerate its effect.",
                share=Figure(spilled),
                drug=Label(self.drug),
            )
            warn_of(Cause.WINDOW_MISFIT, evidence, _BY_DAY)

    def _warn_of_selective_exit(self) -> None:
        """Compare, period by period, the event rates of those who leave early and who stay."""
        observed, grid = self.cohort.periods, self.grid
        end = np.full(len(self.cohort), -MAX_DAY)
        np.maximum.at(end, observed.person, observed.last)
        leaves = (end < end.max(initial=0)).astype(np.int64)
        events = self.events.where(self.events.day <= end[self.events.person] - _LAST_DAYS)
        if len(events) == 0:
            return
        days = grid.count(observed.clipped(-MAX_DAY, end[observed.person] - _LAST_DAYS), leaves, 2)[
            1
        ]
        period = grid.position(events.day)
        share = days[1, period] / days[:, period].sum(axis=0)
        (ratio, _, _), chance = rate_ratio(leaves[events.person] == 1, share)
        if chance < _LEAVERS_LEVEL and leaves.mean() * abs(ratio - 1) > _LEAST_DRIFT:
            evidence = Message(
                "The {share:.0%} of persons whose observation ends early, as by death, have "
                "{ratio:.2f} times the event rate of those who stay. The mix of frail and healthy "
                "persons then drifts, which trend-in-trend mistakes for an effect of the drug.",
                share=Figure(leaves.mean(), leaves.sum()),
                ratio=Figure(ratio, leaves.sum()),
            )
            remedy = Message(
                "Study those who are observed throughout: cohort.pharmaco.keep(lambda c: "
                "(c['observation_start'] == c['observation_start'].min()) & (c['observation_end'] "
                "== c['observation_end'].max()), 'observed throughout')."
            )
            warn_of(Cause.DRIFTING_RISK, evidence, remedy)


def window_checks(
    windows: RiskWindows | None, read: Callable[[CohortArrays], StudyRecords]
) -> list[Check]:
    if windows is None:
        return [
            Check(
                "exposure by period",
                partial(_exposure_by_period, read),
                f"at most {_MOST_MISMATCHED}, or no evidence of an effect",
                _BY_DAY,
                Cause.WINDOW_MISFIT,
            )
        ]
    threshold = f"lower limit at most {_TOLERATED_RATIO}"
    beyond = Check(
        "risk beyond the window",
        partial(_risk_beyond_window, windows, read),
        threshold,
        "Use window='supply', or lengthen window until this check passes.",
        Cause.LONG_EFFECT,
        (Cause.LATE_REFILLS,),
    )
    within = Check(
        "risk within the window",
        partial(_risk_within_window, windows, read),
        threshold,
        "The risk is highest early in the window, so its later days dilute the effect. Choose the "
        "window with a WindowScan of SCCS; the score of trend-in-trend favours long windows.",
        Cause.WINDOW_MISFIT,
    )
    return [beyond] if windows.on_supply else [beyond, within]


def _exposure_by_period(
    read: Callable[[CohortArrays], StudyRecords], study: Study
) -> Iterator[Finding]:
    records, effect = read(study.cohort), study.estimator.summary().iloc[0]
    spilled, uncovered = records.supply_mismatch()
    if np.isnan(spilled):
        raise NotEvaluated(Message("the prescriptions have no days of supply"))
    has_effect = effect["lower"] > 1 or effect["upper"] < 1
    note = Message(
        "{spilled:.0%} of supplied days count as unexposed, and {uncovered:.0%} of exposed days "
        "have no supply",
        spilled=Figure(spilled),
        uncovered=Figure(uncovered),
    )
    worst = max(spilled, uncovered)
    yield Finding(worst <= _MOST_MISMATCHED or not has_effect, worst, records.drug, note=note)


def _risk_beyond_window(
    windows: RiskWindows, read: Callable[[CohortArrays], StudyRecords], study: Study
) -> Iterator[Finding]:
    """Compare the days just after the window with the same persons' later unexposed days."""
    records = read(study.cohort)
    covered = windows.days(records.prescriptions)
    length = max([30, *(last + 1 for _, last in windows.fixed)])
    longer = Intervals(covered.person, covered.first, covered.last + length).merged()
    first = longer.where(run_starts(longer.person))
    since_first = Intervals(first.person, first.first, np.full(len(first), MAX_DAY + length))
    later = since_first.without(longer)
    note = Message("the {days} days after the window, against later days", days=Label(length))
    yield _within_persons(records, longer.without(covered), later, note)


def _risk_within_window(
    windows: RiskWindows, read: Callable[[CohortArrays], StudyRecords], study: Study
) -> Iterator[Finding]:
    records = read(study.cohort)
    own = records.prescriptions
    if not (length := (windows.fixed[0][1] + 1) // 4):
        raise NotEvaluated(Message("the window is too short to divide"))
    early = RiskWindows.of_length(length, windows.lag).days(own)
    note = Message("the first {days} days of the window, against the others", days=Label(length))
    yield _within_persons(records, early, windows.days(own).without(early), note)


def _within_persons(
    records: StudyRecords, tested: Intervals, reference: Intervals, note: Message
) -> Finding:
    observed = [records.cohort.periods.overlap(each) for each in (tested, reference)]
    return not_raised(
        records.events, observed[0], observed[1], _TOLERATED_RATIO, records.drug, note
    )
