"""The drugs and events that a study names, and the codes that they matched."""

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from skpharmaco.base.transformer import question_of
from skpharmaco.codes.sets import CodeSet, chosen_codes, pooled_set, read_sets
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import COMPARATOR
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.masking import Masking, Priority, masked
from skpharmaco.sampling.record import sampled_codes
from skpharmaco.selection.rules import study_drugs, study_event, study_terms

_COLUMNS = ["role", "name", "table", "code", "records", "persons"]


class NamedCodes(NamedTuple):
    """`role` is "drug", "comparator", "event", or the argument that names them."""

    role: str
    codes: CodeSet


def study_codes(analysis: Analysis) -> list[NamedCodes]:
    cohort, design = analysis.cohort, analysis.design
    question, arguments = question_of(analysis.study.transformer), design.arguments
    event = None
    if design.has_event and question.event in arguments:
        event = _event(cohort, arguments[question.event], question.table)
    named = []
    if design.has_drug and question.drug in arguments:
        drug, known = arguments[question.drug], cohort.known_codes("prescriptions")
        if drug is None and event is not None and event.table == "prescriptions":
            drug = chosen_codes(known, ~event.matches(known)) or None
        named = [
            NamedCodes(
                "comparator" if each.prefix == COMPARATOR else "drug",
                each.codes,
            )
            for each in study_drugs(cohort, drug, arguments.get(question.comparator))
        ]
    if event is not None:
        named.append(NamedCodes("event", event))
    for role, spec in design.code_arguments.items():
        named += [NamedCodes(role, codes) for codes in _other_codes(cohort, spec, role)]
    return named


def _event(cohort: CohortArrays, spec: Any, table: str) -> CodeSet | None:
    """Without a name, the cases may come from a column. Only the sampling then knows the event."""
    if table == "prescriptions":
        return replace(pooled_set(spec, "marker", cohort.known_codes(table)), table=table)
    if spec is None and (cohort.has("case") or len(cohort.known_codes(table)) != 1):
        return sampled_codes(cohort.ledger) if cohort.has("case") else None
    return study_event(cohort, spec)


def _other_codes(cohort: CohortArrays, spec: Any, role: str) -> list[CodeSet]:
    try:
        terms = study_terms(cohort, spec, role)
    except DesignError:  # The fit took a code that is in both tables, as its argument tells which.
        table = "events" if role == "history" else "prescriptions"
        return [replace(codes, table=table) for codes in read_sets(spec, role)]
    return [codes for term in terms for codes in (term.drugs, term.events) if codes.patterns]


def count_codes(named: list[NamedCodes], analysis: Analysis, masking: Masking) -> pd.DataFrame:
    """Count each code's records and persons in the cohort as given, and register those counts."""
    cohort, rows = analysis.cohort, []
    once = ~cohort.frame["person_id"].duplicated().to_numpy()
    for role, codes in named:
        found = cohort.records_of(codes)
        found = found.where(once[found.person])
        person = analysis.person_of_row[found.person]
        by_code = pd.Series(person).groupby(found.code).indices
        records, persons = [], []
        for code in sorted(by_code, key=lambda code: str(found.codes[code])):
            own = pd.unique(person[by_code[code]])
            records.append(masking.count(len(by_code[code]), own))
            persons.append(masking.count(len(own), own))
            counts = records[-1].value, persons[-1].value
            rows.append((role, codes.name, found.name, str(found.codes[code]), *counts))
        everybody = pd.unique(person)
        masking.add_sum(masking.count(len(found), everybody), records)
        if sum(each.value for each in persons) == len(everybody):
            masking.add_sum(masking.count(len(everybody), everybody), persons)
        masking.offer(sorted(records + persons, key=lambda each: -each.value), Priority.CODES)
    return pd.DataFrame(rows, columns=_COLUMNS)


def codes_table(table: pd.DataFrame, masking: Masking) -> pd.DataFrame:
    counts = ("records", "persons")
    return table.assign(**{key: masked(table[key], masking.hides(table[key])) for key in counts})
