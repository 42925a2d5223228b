"""What `sample_controls` leaves in the ledger for a report: its rules in words, and its event."""

import datetime
from collections.abc import Sequence

from skpharmaco.codes.code_list import CodeList
from skpharmaco.codes.marked_codes import outcome_set
from skpharmaco.codes.sets import CodeSet, chosen_codes
from skpharmaco.codes.wording import (
    date_in_words,
    days_in_words,
    duration_in_words,
    in_words,
    named_codes,
    records_in_words,
)
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.sampling.risk_sets import SamplingRules
from skpharmaco.tables.durations import whole_days
from skpharmaco.tables.ledger import Ledger, SampledEvent


def note_sampling(
    ledger: Ledger, rules: SamplingRules, n_controls: int, source: CohortArrays
) -> None:
    outcome = outcome_set(rules.event, source.known_codes, check=False)
    ledger.methods += _sentences(rules, n_controls, outcome, ledger.methods)
    table = outcome.table or "events"
    known = source.known_codes(table)
    lists = [
        (chosen_codes(known, found), dict(where))
        for found, where in outcome.by_condition(known)
        if found.any()
    ]
    values = [value for _, where in lists for own in where.values() for value in own]
    if any(isinstance(value, datetime.date) for value in values):
        lists = []  # JSON holds no date, and the codes without their condition would count wrong.
    ledger.sampled_event = SampledEvent(name=outcome.name, table=table, lists=lists)


def sampled_codes(ledger: Ledger) -> CodeSet | None:
    """Return the event on which a cohort was sampled, if it was."""
    if (event := ledger.sampled_event) is None:
        return None
    lists = tuple(CodeList(codes, where=where) for codes, where in event["lists"])
    return CodeSet(event["name"], lists, event["table"])


def _sentences(
    rules: SamplingRules, n_controls: int, event: CodeSet, earlier: Sequence[str]
) -> list[str]:
    entry = None if rules.entry is None else date_in_words(rules.entry, earlier)
    time = f"at the same time since {entry}" if rules.since_entry else "on the case's index date"
    matched = [key.replace("_", " ") for key in rules.match_on]
    for key, distance in rules.caliper.items():
        within = duration_in_words(distance) if isinstance(distance, str) else distance
        matched.append(f"{key.replace('_', ' ')} (within {within})")
    codes = named_codes({event.name: list(event.patterns)})
    sentences = [f"Patients entered the risk sets at {entry}."] * (entry is not None)
    sentences.append(
        f"Cases were the patients with a first record of {codes}, whose date was their index date. "
        f"For each case we randomly selected up to {n_controls} control{'s' * (n_controls != 1)} "
        f"from the patients still at risk {time}"
        + f", matched on {in_words(matched)}" * bool(matched)
        + "."
    )
    if prior := whole_days(rules.prior_observation or 0, "prior_observation"):
        sentences.append(
            f"Cases and controls had to have {days_in_words(prior)} of prior observation."
        )
    if rules.users_of is not None:
        when = "by the index date"
        if rules.used_within is not None:
            days = days_in_words(whole_days(rules.used_within, "used_within"))
            when = f"in the {days} up to the index date"
        use = records_in_words(rules.users_of, None)
        sentences.append(f"Cases and controls had to have a {use} {when}.")
    return sentences
