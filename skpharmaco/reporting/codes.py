"""The drugs and events that a study names, and the codes that they matched."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.base.transformer import question_of
from skpharmaco.codes.code_list import CodeList
from skpharmaco.codes.sets import CodeSet, chosen_codes, pooled_set, read_sets
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import COMPARATOR
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.masking import Cell, Masking
from skpharmaco.sampling.record import sampled_codes
from skpharmaco.selection.rules import study_drugs, study_event, study_terms
from skpharmaco.tables.disclosure import MASKED, masked
from skpharmaco.tables.ledger import Source

FROM_STEPS = ("column", "restriction")  # The roles whose steps have defined their codes.

_COLUMNS = ["role", "name", "table", "code", "records", "persons"]


class NamedCodes(NamedTuple):
    """`role` is "drug", "comparator", "event", the argument that names them, or a step's kind."""

    role: str
    codes: CodeSet


def study_codes(analysis: Analysis) -> list[NamedCodes]:
    cohort, design = analysis.cohort, analysis.design
    question, arguments = question_of(analysis.study.transformer), design.arguments
    event = None
    if design.has_event and question.event in arguments:
        event = _event(cohort, arguments[question.event], question.table)
    sampled = sampled_codes(cohort.ledger) if design.reads_case_column else None
    if event is not None and sampled is not None and sampled.patterns and cohort.has("case"):
        given, own = (cohort.records_of(each).keys for each in (event, sampled))
        event = event if np.array_equal(given, own) else sampled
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
    if analysis.is_gathered:  # The steps' records stayed on the workers, and cannot be counted.
        return named
    for column, source in cohort.ledger.sources.items():
        role = "drug" if column == design.exposure_column else "column"
        named += [NamedCodes(role, codes) for codes in _source_codes(column, source)]
    for cut in cohort.ledger.cuts:
        if cut["column"] is None and cut["source"]:
            found = _source_codes(cut["rule"], cut["source"])
            named += [NamedCodes("restriction", codes) for codes in found]
    return named


def _source_codes(name: str, source: Source) -> list[CodeSet]:
    """Return the codes that a step read."""
    by_table = {"prescriptions": source["drugs"], "events": source["events"]}
    return [CodeSet(name, (CodeList(own),), table) for table, own in by_table.items() if own]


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


def near_misses_table(
    named: list[NamedCodes], analysis: Analysis, masking: Masking
) -> pd.DataFrame:
    """Count the codes that nearly matched. A rare one may be free text, and is not named."""
    near = []
    for role, codes in named:
        if role not in FROM_STEPS:
            table = analysis.cohort.records_of(codes).name
            known = analysis.cohort.known_codes(table)
            for status, marked in codes.near_misses(known).items():
                if marked.any():
                    own = (CodeList(chosen_codes(known, marked)),)
                    near.append(NamedCodes(status, CodeSet(codes.name, own, table)))
    found = codes_table(near, analysis, masking).rename(columns={"role": "status"})
    return found.assign(code=found["code"].mask(found["persons"] == MASKED, MASKED))


def codes_table(named: list[NamedCodes], analysis: Analysis, masking: Masking) -> pd.DataFrame:
    """Count each code's records and persons in the cohort, once the other counts are decided."""
    cohort = analysis.cohort
    parts = [pd.DataFrame(columns=_COLUMNS)] * (not named)
    for role, codes in named:
        found = cohort.records_of(codes)
        found = found.where(cohort.first_rows[found.person])
        person = analysis.person_of_row[found.person]
        by_code = pd.Series(person).groupby(found.code).indices
        order = sorted(by_code, key=lambda code: str(found.codes[code]))
        records = [Cell.of(len(by_code[code]), person[by_code[code]]) for code in order]
        persons = [Cell(each.persons, each.sources) for each in records]
        table = pd.DataFrame({"role": role, "name": codes.name, "table": found.name}, order)
        table["code"] = [str(found.codes[code]) for code in order]
        for key, cells in (("records", records), ("persons", persons)):
            table[key] = np.array([each.value for each in cells], dtype=np.int64)
        table["shown_records"] = masking.shown_in_long_list(records, adds_up=True)
        # Their difference is the number of repeats.
        is_near = masking.guards_differences & masking.gate.is_few(
            table["records"] - table["persons"]
        )
        is_same = table["shown_records"].isna() & (table["records"] == table["persons"])
        is_partition = table["persons"].sum() == len(pd.unique(person))
        table["shown_persons"] = masking.shown_in_long_list(
            persons, adds_up=is_partition, hide=(is_near | is_same).to_numpy()
        )
        parts.append(table)
    table = pd.concat(parts, ignore_index=True)
    for key in ("records", "persons") if named else ():
        table[key] = masked(table[f"shown_{key}"], table[key])
    return table[_COLUMNS]
