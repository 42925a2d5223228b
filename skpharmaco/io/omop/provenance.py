"""Warn of records whose type, status or value says that they may not be what a study counts."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.array_types import Ints, Mask
from skpharmaco.io.omop.cdm_tables import MEASUREMENT, OBSERVATION, is_from, is_reversal
from skpharmaco.io.omop.concepts import ConceptSet
from skpharmaco.messages import Count, Label, Message, Private, shorten
from skpharmaco.tables.nesting import arrow_days

_TYPE, _STATUS = "drug_type_concept_id", "condition_status_concept_id"
_VALUE, _NUMBER = "value_as_concept_id", "value_as_number"
_PRELIMINARY = [32899, 4033240]  # In the vocabulary of statuses, and in SNOMED before it.
_NO_VALUE_OR_YES = [0, 4188539, 45877994]
_SAME_FILL_DAYS, _TOLERATED_SHARE = 14, 0.01


def provenance_warnings(
    records: pa.Table, code: str, sets: Mapping[str, Sequence[ConceptSet]]
) -> Iterator[Message]:
    """Warn of a drug or an event only if no ``where`` selects its records by that column."""

    def unselected(*columns: str) -> Mask:
        names = [
            name
            for name, own in sets.items()
            if not all(each.codes and each.codes.where.keys() & set(columns) for each in own)
        ]
        return np.asarray(pc.is_in(records[code], pa.array(names, pa.string())), dtype=bool)

    if code == "drug":
        yield from _repeated_fills(records, unselected(_TYPE))
        return
    is_preliminary = np.isin(_concepts(records, _STATUS), _PRELIMINARY) & unselected(_STATUS)
    if is_preliminary.any():
        statuses = set(pc.unique(records[_STATUS]).drop_null().to_pylist())
        yield Message(
            "Preliminary diagnoses count as events: {n}. To leave them out, select the statuses "
            "that count with CodeList(..., where={{'condition_status_concept_id': {others}}}). "
            "None stands for the records without a status.",
            n=Count(int(is_preliminary.sum())),
            others=Private([None, *sorted(statuses.difference(_PRELIMINARY))]),
        )
    has_value = ~np.isin(_concepts(records, _VALUE), _NO_VALUE_OR_YES)
    if _NUMBER in records.column_names:
        has_value |= np.asarray(records[_NUMBER].is_valid())
    for table, is_result in ((MEASUREMENT, True), (OBSERVATION, has_value)):
        if n_results := int(
            (is_from(records, table) & is_result & unselected(_VALUE, _NUMBER)).sum()
        ):
            yield Message(
                "Events from {table} count whatever their result: {n}. Select them with "
                "CodeList(..., where=...) by value_as_concept_id or value_as_number, with None "
                "among the values to keep the diagnoses, which have no value. Or pass "
                "ignore_tables=[{table!r}].",
                table=Label(table.name),
                n=Count(n_results),
            )


def _repeated_fills(fills: pa.Table, unselected: Mask) -> Iterator[Message]:
    """Look for one person's records of one drug that are days apart and differ in type."""
    kind = _concepts(fills, _TYPE)
    rows = np.flatnonzero(unselected & (kind != 0) & ~is_reversal(fills))
    if len(rows) == 0 or (kind[rows] == kind[rows[0]]).all():
        return
    names = fills["drug"].combine_chunks().dictionary_encode()
    drug, person = names.indices.to_numpy(), fills["person_id"].to_numpy()
    day = arrow_days(fills["date"])
    rows = rows[np.lexsort([day[rows], person[rows], drug[rows]])]
    one, other = rows[:-1], rows[1:]
    repeats = (drug[one] == drug[other]) & (person[one] == person[other])
    repeats &= (kind[one] != kind[other]) & (day[other] - day[one] <= _SAME_FILL_DAYS)
    n_repeats = np.bincount(drug[one][repeats], minlength=len(names.dictionary))
    for k in np.flatnonzero(n_repeats > _TOLERATED_SHARE * np.bincount(drug)):
        yield Message(
            "{n} records of {drug!r} follow one of another type within {days} days, as when a "
            "prescription is stored both as written and as dispensed. Both count, so supplies "
            "and counts may be doubled. The types are {types}: select one with CodeList(..., "
            "where={{'drug_type_concept_id': ...}}).",
            n=Count(int(n_repeats[k])),
            drug=Label(names.dictionary[k].as_py()),
            days=Label(_SAME_FILL_DAYS),
            types=Private(shorten(np.unique(kind[rows][drug[rows] == k]).tolist())),
        )


def _concepts(records: pa.Table, key: str) -> Ints:
    """Return a column of concepts, with 0 for none."""
    if key not in records.column_names:
        return np.zeros(len(records), dtype=np.int64)
    return np.asarray(records[key].fill_null(0))
