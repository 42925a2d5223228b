"""The checks of sequence symmetry that only count records, and so run in `fit`."""

import numpy as np
from scipy import special

from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.counting import inside
from skpharmaco.checks.inferred_observation import warn_of_inferred_observation
from skpharmaco.checks.outcome_dependence import check_cuts, warn_of_selection
from skpharmaco.checks.same_day import warn_of_same_day_treatment
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.symmetry.null_effect import EventRate
from skpharmaco.designs.symmetry.pairs import PairRules, Sequences
from skpharmaco.messages import Figure, Label, Message, Persons
from skpharmaco.timeline.keys import pack, run_starts
from skpharmaco.timeline.windows import days_around

_P_VALUE = 0.01
_SWITCH_DAYS, _SWITCH_FACTOR = 60, 1.5
_LAST_DAYS, _TOLERATED_SHARE = 30, 0.02


def check_records(cohort: CohortArrays, rules: PairRules, found: Sequences) -> None:
    if rules.lags.same_day == "drug_first":
        _warn_of_same_day(rules, found)
    if rules.exclude_dual_users:
        _warn_of_switching(found)
    events, fills = cohort.records_of(rules.event), cohort.records_of(rules.drugs[0].codes)
    if not warn_of_inferred_observation(cohort, events, fills):
        _warn_of_early_ends(cohort, rules, found)
    if cohort.ledger.cuts or cohort.ledger.sources:
        events = inside(events.where(run_starts(events.person)), cohort.periods)
        check_cuts(cohort, events)
        person, drug = np.nonzero(found.starts.counts & found.events.counts[:, None])
        starts = np.sort(pack(person, found.starts.day[person, drug]))
        days = days_around(starts, [rules.lags.event_first, rules.lags.drug_first])
        warn_of_selection(cohort, events, rules.settled_periods(cohort).overlap(days))


def _warn_of_same_day(rules: PairRules, found: Sequences) -> None:
    cases = np.flatnonzero(found.events.counts)
    for drug, day, counts in zip(
        rules.drugs, found.starts.day.T, found.starts.counts.T, strict=True
    ):
        users = np.flatnonzero(counts)
        warn_of_same_day_treatment(
            pack(cases, found.events.day[cases]),
            pack(users, day[users]),
            drug.codes.name,
            Message("Pass same_day='exclude'."),
        )


def _warn_of_switching(found: Sequences) -> None:
    """Leaving out dual users selects on the outcome if the event prompts the second drug."""
    dual = ~found.eligible
    second = np.maximum(found.starts.day[dual, :-1].min(axis=1), found.starts.day[dual, -1])
    lag = second - found.events.day[dual]
    n_after, n_before = (int(np.sum((each > 0) & (each <= _SWITCH_DAYS))) for each in (lag, -lag))
    share = _SWITCH_FACTOR / (1 + _SWITCH_FACTOR)
    if n_after and special.bdtrc(n_after - 1, n_after + n_before, share) < _P_VALUE:
        evidence = Message(
            "Persons seem to switch drug because of the event: {n_after:,} dual users start their "
            "second drug in the {days} days after it, and {n_before:,} in the {days} days before. "
            "Leaving them out then selects on the outcome.",
            n_after=Persons(n_after),
            days=Label(_SWITCH_DAYS),
            n_before=Persons(n_before),
        )
        remedy = Message(
            "Pass exclude_dual_users=False, and use ActiveComparator(..., method='interaction'), "
            "which takes only each person's first drug."
        )
        warn_of(Cause.SWITCHING, evidence, remedy)


def _warn_of_early_ends(cohort: CohortArrays, rules: PairRules, found: Sequences) -> None:
    """Count the first events in the last days of observation, against the population's rate."""
    observed = rules.settled_periods(cohort)
    cases = observed.where(found.events.period[found.events.counts])
    day = found.events.day[found.events.counts]
    early = cases.last < observed.last.max(initial=0)
    at_end = early & (day > cases.last - _LAST_DAYS)
    n_at_end = int(at_end.sum())
    if n_at_end <= _TOLERATED_SHARE * len(cases):
        return
    rate = EventRate.learn(observed, cases, day, by_entry=False)
    share = rate.total(cases, cases.last - _LAST_DAYS + 1, cases.last)
    expected = float(np.sum(early * share / rate.total(cases, cases.first, cases.last)))
    # A person's share is at most 1, so the Poisson tail is cautious.
    if special.pdtrc(n_at_end - 1, expected + _TOLERATED_SHARE * len(cases)) < _P_VALUE:
        evidence = Message(
            "The event seems to end observation, as a fatal one does: {n_at_end:,} of {n:,} first "
            "events fall in a person's last {days} days, where {expected:,.0f} are expected. Those "
            "persons cannot start the drug afterwards, which inflates the sequence ratio.",
            n_at_end=Persons(n_at_end),
            n=Persons(len(cases)),
            days=Label(_LAST_DAYS),
            expected=Figure(expected),
        )
        remedy = Message("Use CaseCrossover, which reads nothing after the event.")
        warn_of(Cause.ENDS_OBSERVATION, evidence, remedy)
