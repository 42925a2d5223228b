"""The checks that need counts and no model, which `SCCSTransformer` runs in `fit`."""

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.array_types import Ints
from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.inferred_observation import warn_of_inferred_observation
from skpharmaco.checks.outcome_dependence import warn_of_selection
from skpharmaco.checks.repeated_codes import warn_of_marker_refills, warn_of_repeated_codes
from skpharmaco.checks.same_day import SameDayCounts, warn_of_same_day_treatment
from skpharmaco.checks.sequelae import follows_the_event, warn_of_adjusted_sequelae
from skpharmaco.checks.unseen_supplies import warn_of_unseen_supplies
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.sccs.intervals.exposure_terms import ExposureTerms
from skpharmaco.designs.sccs.intervals.follow_up import CaseRules, FollowUp
from skpharmaco.exceptions import DesignWarning
from skpharmaco.exposure.late_refills import warn_of_late_refills
from skpharmaco.exposure.windows import RiskWindows
from skpharmaco.messages import Count, Label, Message, shorten, warn
from skpharmaco.selection.attrition import Attrition
from skpharmaco.timeline.windows import days_around

_CARRIED = "skpharmaco.covariates"
_TOLERATED_SHARE = 0.05
_SWITCH_SPANS = (7, 30, 90)
_SWITCH_RATIO = 1.3  # First prescriptions thin out over time, also without a cause.
_SWITCH_LEVEL = 0.01


def warn_of_biases(
    cohort: CohortArrays,
    rules: CaseRules,
    cases: FollowUp,
    terms: ExposureTerms,
    prescriptions: list[Records],
) -> None:
    """`prescriptions` are the cases' own, of each of the study drugs."""
    events = cases.events.keys
    remedy = "Set quarantine={days}, or first_event_only=True."
    if not warn_of_marker_refills(cases.events, cases.periods, "first_event_only=True"):
        warn_of_repeated_codes(events, cases.periods, remedy, rules.quarantine)
    for exposure, own in zip(terms.exposures, prescriptions, strict=True):
        name, windows = exposure.drug.codes.name, exposure.windows
        if pools_day_zero(windows) or windows.on_supply:
            _warn_of_same_day(events, name, windows, day_zeros(windows, own))
        if windows.on_supply:
            given = windows.supply.from_own_day().days(own)
            # An unseen supply also makes a refill pass for the start of an episode.
            only_dilutes = windows.whole_supply and not windows.before
            warn_of_unseen_supplies(
                cohort, name, own, given, cases.periods, long_baseline=only_dilutes
            )
        if windows.by_episode:
            warn_of_late_refills(windows.supply.episodes(own), windows.supply, name)
    warn_of_inferred_observation(cohort, cases.events, prescriptions[0])
    _warn_of_switching(cohort, rules)
    _warn_of_sequelae(cohort, cases.events, terms)
    days = cases.periods
    if controls := terms.analysed_days.windows.get("control_window"):
        left_out = days
        for exposure, own in zip(terms.exposures, prescriptions, strict=True):
            left_out = left_out.without(days_around(exposure.windows.anchors(own), controls))
            left_out = left_out.without(exposure.windows.days(own))
        days = days.without(left_out)
    warn_of_selection(cohort, cases.events, days, is_series=True)


def _warn_of_sequelae(cohort: CohortArrays, events: Records, terms: ExposureTerms) -> None:
    sequelae = [
        term.codes.name
        for term in terms.confounders + terms.changing_modifiers
        for codes in (term.codes.drugs, term.codes.events)
        if codes.patterns and follows_the_event(events, cohort.records_of(codes), cohort.periods)
    ]
    warn_of_adjusted_sequelae(list(dict.fromkeys(sequelae)))


def pools_day_zero(windows: RiskWindows) -> bool:
    """Return whether day 0 shares an effect with other days."""
    return any(first <= 0 and first < last for first, last in windows.at_risk)


def day_zeros(windows: RiskWindows, own: Records) -> Ints:
    """Return the packed days on which a prescription opens windows."""
    return windows.anchors(own) if windows.on_supply else own.keys


def empties_the_reference(windows: RiskWindows, counts: SameDayCounts, n_events: int) -> bool:
    """Only the untreated can start an episode, so its day 0 takes reference events alone."""
    return windows.on_supply and counts.same_day - counts.next_day > _TOLERATED_SHARE * n_events


def windows_with_day_zero_apart(windows: RiskWindows) -> list[tuple[int, int | None]]:
    pairs: list[tuple[int, int | None]] = []
    for first, last in ((0, None) if each == "supply" else each for each in windows.as_argument()):
        if first <= 0 and (last is None or last >= 0):
            pairs += [(first, -1)] * (first < 0) + [(0, 0)] + [(1, last)] * (last != 0)
        else:
            pairs.append((first, last))
    return pairs


def _day_zero_remedy(windows: RiskWindows, too_many: bool) -> Message:
    if too_many:
        return Message(
            "With so many, setting day 0 of each episode apart inflates the ratio too. Use "
            "CaseCrossover, with CaseCrossoverTransformer(exposure='last_day', lag=1)."
        )
    anchor = ", anchor='episode'" * windows.on_supply
    return Message(
        "Give day 0 an effect of its own: window={pairs}{anchor}.",
        pairs=Label(windows_with_day_zero_apart(windows)),
        anchor=Label(anchor),
    )


def _warn_of_same_day(events: Ints, name: str, windows: RiskWindows, days: Ints) -> None:
    counts = SameDayCounts.of(events, days)
    too_many = empties_the_reference(windows, counts, len(events))
    if counts.stands_out and (too_many or pools_day_zero(windows)):
        remedy = _day_zero_remedy(windows, too_many)
        warn_of_same_day_treatment(events, days, name, remedy, too_many)


def _warn_of_switching(cohort: CohortArrays, rules: CaseRules) -> None:
    """Leaving out those who switch because of the event selects on the outcome."""
    if rules.exclusive_drugs is None:
        return
    cases = rules.with_dual_users(cohort, Attrition(cohort))
    events = cases.events
    second_drug = cases.dual_use_from(cohort, rules.exclusive_drugs)[cases.stratum_of(events)]
    lag = second_drug - events.day

    def starts_and_days(first: int, last: int) -> tuple[int, int]:
        days = cases.periods.covered_days(events.person, events.day + first, events.day + last)
        return int(np.count_nonzero((first <= lag) & (lag <= last))), int(days.sum())

    for span in _SWITCH_SPANS:
        n_soon, days_soon = starts_and_days(1, span)
        n_later, days_later = starts_and_days(span + 1, 3 * span)
        share = _SWITCH_RATIO * days_soon / max(_SWITCH_RATIO * days_soon + days_later, 1)
        if n_soon and special.betainc(n_soon, n_later + 1, share) < _SWITCH_LEVEL:
            evidence = Message(
                "Cases seem to switch drugs because of the event: {n_soon:,} start the second drug "
                "within {span} days after an event, and {n_later:,} in the {later} days after "
                "that. Leaving them out removes exposed events, and biases the comparison.",
                n_soon=Count(n_soon),
                span=Label(span),
                n_later=Count(n_later),
                later=Label(2 * span),
            )
            remedy = Message(
                "Set exclude_dual_users=False, or use a case-crossover design, which reads nothing "
                "after the event."
            )
            warn_of(Cause.SWITCHING, evidence, remedy)
            return


def mark_covariates(design: pd.DataFrame, covariates: list[str]) -> None:
    """Note the columns that were only carried along, and the design's width at that time."""
    if covariates:
        design.attrs[_CARRIED] = {"names": covariates, "n_columns": design.shape[1]}


def warn_of_unused_covariates(design: pd.DataFrame) -> None:
    """For an estimator that reads no covariates. A step that added a column may have used them."""
    marked = design.attrs.get(_CARRIED)
    if marked and marked["n_columns"] == design.shape[1]:
        warn(
            DesignWarning,
            Message(
                "covariates={names} has no effect on this estimator. What is constant within a "
                "person is controlled for by the design, so leave the argument out. For an effect "
                "that differs between groups use modifiers, and for other drugs or diagnoses use "
                "confounders.",
                names=Label(shorten(marked["names"])),
            ),
        )
