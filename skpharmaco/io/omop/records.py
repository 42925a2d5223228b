"""From the model's clinical tables, or a cohort table, to our prescriptions and events."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.conditions import WhereCounts, levels_of, meeting, warn_of_conditions
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.io.omop import cdm_tables as cdm
from skpharmaco.io.omop.concepts import ConceptSet, Hierarchy
from skpharmaco.io.omop.model import Model
from skpharmaco.io.omop.persons import complete_rows
from skpharmaco.messages import Count, Label, Message, Persons, Private, shorten
from skpharmaco.tables.frames import arrow_to_series
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.nesting import CODE_COLUMNS, arrow_days, arrow_times
from skpharmaco.timeline.keys import MAX_DURATION

_FATAL_DAYS = 28  # A death this close to a record of its cause is that event, and not another.
_TYPE, _STATUS = "drug_type_concept_id", "condition_status_concept_id"
_VALUE, _NUMBER = "value_as_concept_id", "value_as_number"
_PRELIMINARY = [32899, 4033240]  # In the vocabulary of statuses, and in SNOMED before it.
_NO_VALUE_OR_YES = [0, 4188539, 45877994]
_SAME_FILL_DAYS, _TOLERATED_SHARE = 14, 0.01


@dataclass(frozen=True)
class Request:
    """The sets of each drug or of each event, and the `tables` to search, the usual one first."""

    sets: Mapping[str, list[ConceptSet]]
    tables: Sequence[cdm.CdmTable]

    @property
    def every_set(self) -> list[ConceptSet]:
        return [each for own in self.sets.values() for each in own]

    def ids(self, hierarchy: Hierarchy) -> set[int]:
        return set().union(*map(hierarchy.resolve, self.every_set))


def read_clinical_tables(
    model: Model, requests: Mapping[str, Request], deaths: pa.Table | None, ledger: Ledger
) -> tuple[dict[str, pa.Table], list[Message]]:
    """Return our tables by name, and what the user must be warned of."""
    ancestors = set().union(*(own.ancestors for r in requests.values() for own in r.every_set))
    hierarchy = Hierarchy.read(model.source, sorted(ancestors)) if ancestors else Hierarchy()
    fetched = _fetch(model, list(requests.values()), hierarchy)
    if deaths is not None:
        fetched[cdm.DEATH.name] = deaths
    tables, notes = {}, list(_unlisted(ancestors, hierarchy))
    for name, request in requests.items():
        ids = pa.array(list(request.ids(hierarchy)), pa.int64())
        found = {
            table.name: rows.filter(pc.is_in(rows["concept_id"], ids))
            for table in request.tables
            if (rows := fetched.get(table.name)) is not None
        }
        if not found:
            raise RecordError(f"ignore_tables leaves no table of {name} to read. Shorten it.")
        records = _stack(found)
        notes += _unmatched(records, request, hierarchy, list(found))
        reason = f"{name} without a person or a date"
        records = complete_rows(records, ["person_id", "date"], reason, ledger)
        records = _labelled(records, CODE_COLUMNS[name], request, hierarchy)
        if name == "prescriptions":
            records = _with_end_dates(records, ledger)
        else:
            records = _with_possible_ends(_without_repeated_deaths(records, ledger, notes), ledger)
        notes += _doubtful_records(records, CODE_COLUMNS[name], request.sets)
        tables[name] = _tidied(records, name, request.tables[0])
    return tables, notes


def _fetch(model: Model, requests: Sequence[Request], hierarchy: Hierarchy) -> dict[str, pa.Table]:
    """Read each table once, though both drugs and events may lie in it."""
    tables = {table.name: table for request in requests for table in request.tables}
    wanted = [request.ids(hierarchy) for request in requests]
    fetched, origins = {}, []
    for name, table in tables.items():
        if name in model.ignored or table is cdm.DEATH:
            continue
        asked = (ids for r, ids in zip(requests, wanted, strict=True) if table in r.tables)
        ids = sorted(set().union(*asked)) or [-1]  # The exclusions may leave no concept.
        read = partial(model.source.read_matching, table, "concept_id", ids)
        is_required = any(request.tables[0] == table for request in requests)
        if (rows := read() if is_required else model.if_present(table, read)) is not None:
            fetched[name] = rows
            origins.append((table, ids))
    return model.with_visit_kinds(fetched, origins)


def _stack(found: Mapping[str, pa.Table]) -> pa.Table:
    """Put the tables' rows together, with the name of each one's table."""
    parts = []
    for name, rows in found.items():
        names = pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int8), [name])
        parts.append(rows.append_column("cdm_table", names))
    return pa.concat_tables(parts, promote_options="default")


def _unlisted(ancestors: set[int], hierarchy: Hierarchy) -> Iterator[Message]:
    if unlisted := hierarchy.unlisted(ancestors):
        problem = "does not list" if hierarchy.descendants else "is empty, or lists none of"
        yield Message(
            "concept_ancestor {problem} the concepts {ids}, so only these exact ids were matched "
            "and any descendants' records are missing. Use standard concepts and load the whole "
            "vocabulary, or list every concept and pass descendants=False.",
            problem=Label(problem),
            ids=Label(shorten(unlisted)),
        )


def _unmatched(
    records: pa.Table, request: Request, hierarchy: Hierarchy, searched: Sequence[str]
) -> Iterator[Message]:
    """Word warnings of names without records, and of such ids unless they are in a `CodeList`."""
    present = set(pc.unique(records["concept_id"]).to_pylist())
    tables, id_name = Label(" or ".join(searched)), request.tables[0].id_name
    for name, sets in request.sets.items():
        plain = (pair for each in sets if each.codes is None for pair in each.included.items())
        absent = [pair[0] for pair in plain if present.isdisjoint(hierarchy.expand(dict([pair])))]
        if all(present.isdisjoint(hierarchy.resolve(each)) for each in sets):
            yield Message(
                "No row of {tables} has a {kind} of {name!r}. Check its {kind} ids.",
                tables=tables,
                kind=Label("concept" if id_name == "concept_id" else "cohort"),
                name=Label(name),
            )
        elif absent:
            yield Message(
                "No row of {tables} has the {column} {ids}, of {name!r}. Its other ids were "
                "found. Correct these, or leave them out if they do not occur here.",
                tables=tables,
                column=Label(id_name),
                ids=Label(shorten(absent)),
                name=Label(name),
            )


def _labelled(records: pa.Table, code: str, request: Request, hierarchy: Hierarchy) -> pa.Table:
    """Give each row its name; a row that belongs to two names appears under both."""
    rows = []
    for sets in request.sets.values():
        is_named = np.zeros(len(records), dtype=bool)
        for each in sets:
            is_named[_rows_of(records, each, hierarchy)] = True
        rows.append(np.flatnonzero(is_named))
    label = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    labels = pa.array(list(request.sets)).take(label)
    return records.take(np.concatenate(rows)).append_column(code, labels)


def _rows_of(records: pa.Table, concepts: ConceptSet, hierarchy: Hierarchy) -> Ints:
    ids = pa.array(list(hierarchy.resolve(concepts)), pa.int64())
    rows = np.flatnonzero(pc.is_in(records["concept_id"], ids).to_numpy())
    if (codes := concepts.codes) is None or not codes.where:
        return rows
    if unknown := [key for key in codes.where if key not in records.column_names]:
        raise DesignError(
            f"where names the column {unknown[0]!r}, but the records of {codes.label!r} have "
            f"{shorten(records.column_names, 30)}."
        )
    levels = {key: levels_of(arrow_to_series(records[key].take(rows))) for key in codes.where}
    warn_of_conditions([[WhereCounts.of(codes, levels.__getitem__, len(rows))]])
    # A reversal often lacks the type, the route or the visit of the claim that it cancels.
    or_empty = {key: (*values, None, 0) for key, values in codes.where.items()}
    meets, may_meet = (meeting(w, levels.__getitem__, len(rows)) for w in (codes.where, or_empty))
    return rows[np.where(cdm.is_reversal(records)[rows], may_meet, meets)]


def _with_end_dates(records: pa.Table, ledger: Ledger) -> pa.Table:
    """End each prescription by its supply, and set aside those that cannot be an exposure."""
    supply = np.zeros(len(records))
    if "days_supply" in records.column_names:
        supply = records["days_supply"].fill_null(0).to_numpy()
    end = records["end_date"]
    first, has_end = arrow_days(records["date"]), np.asarray(end.is_valid())
    days = np.ceil(supply.clip(1, MAX_DURATION)).astype(np.int64)
    last = np.where(has_end, arrow_days(end), first + days - 1)
    is_procedure = cdm.is_from(records, cdm.PROCEDURE_OCCURRENCE)
    is_unknown = ~has_end & (supply == 0) & ~is_procedure
    is_reversal = cdm.is_reversal(records)  # `assemble` needs these to cancel their claims.
    counted = {
        "with a negative days_supply": supply < 0,
        "given an end by days_supply": ~has_end & (supply > 0),
        "given an end on their first day": is_procedure,
        "kept without an end or a supply": is_unknown,
        "that end before they start": (last < first) & (supply >= 0),
    }
    for reason, rows in counted.items():
        ledger.count(f"prescriptions {reason}", (rows & ~is_reversal).sum())
    records = _with_ends(records, arrow_times(np.maximum(last, first), True, is_unknown))
    return records.filter(pa.array(is_reversal | ((supply >= 0) & (last >= first))))


def _with_possible_ends(events: pa.Table, ledger: Ledger) -> pa.Table:
    if "end_date" not in events.column_names:
        return events
    is_early = pc.less(events["end_date"], events["date"])
    ledger.count(
        "events kept without their end, as it is before their start", pc.sum(is_early).as_py() or 0
    )
    return _with_ends(events, pc.if_else(is_early, None, events["end_date"]))


def _with_ends(records: pa.Table, ends: pa.Array) -> pa.Table:
    return records.set_column(records.column_names.index("end_date"), "end_date", ends)


def _without_repeated_deaths(events: pa.Table, ledger: Ledger, notes: list[Message]) -> pa.Table:
    """Count a death once for each event that caused it, and not beside a record of that event."""
    is_death = cdm.is_from(events, cdm.DEATH)
    if not is_death.any():
        return events
    keys = ["person_id", "event"]
    rows = events.select(keys).to_pandas().assign(day=arrow_days(events["date"]))
    deaths = rows[is_death].sort_values("day").drop_duplicates(keys, keep="last")
    pairs = pd.merge(deaths.reset_index(), rows[~is_death], on=keys)
    recorded = pairs.loc[(pairs["day_x"] - pairs["day_y"]).abs() <= _FATAL_DAYS, "index"]
    kept = ~is_death
    kept[deaths.index.difference(recorded)] = True
    ledger.count("causes of death that repeat a record of the event", (~kept).sum())
    if n_later := pairs.loc[~pairs["index"].isin(recorded), "person_id"].nunique():
        tables = pc.unique(events["cdm_table"].cast(pa.string())).to_pylist()
        message = Message(
            "The cause of death counts as a further event in {n} of the persons who have a record "
            "of that event over {days} days before. If they died of that earlier event, study "
            "first events only, or leave deaths out with CodeList(..., where={{'cdm_table': "
            "{tables}}}).",
            n=Persons(n_later),
            days=Label(_FATAL_DAYS),
            tables=Label(sorted(set(tables) - {cdm.DEATH.name})),
        )
        notes.append(message)
    return events.filter(pa.array(kept))


def _tidied(records: pa.Table, name: str, usual: cdm.CdmTable) -> pa.Table:
    """Drop the empty columns. `cdm_table` stays if any record lies outside the `usual` table."""
    leading = ["person_id", "date", CODE_COLUMNS[name], "concept_id"]
    leading += ["end_date"] * (name == "prescriptions")
    others = [
        key
        for key in records.column_names
        if key not in (*leading, "days_supply", "cdm_table")
        and records[key].null_count < len(records)
    ]
    columns = {usual.id_name if k == "concept_id" else k: records[k] for k in leading + others}
    if not cdm.is_from(records, usual).all():
        columns["cdm_table"] = records["cdm_table"].cast(pa.string())
    return pa.table(columns)


def _doubtful_records(
    records: pa.Table, code: str, sets: Mapping[str, Sequence[ConceptSet]]
) -> Iterator[Message]:
    """Warn of records whose type, status or value says that they may not be what a study counts.

    A ``where`` that selects the records by that column settles it.
    """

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
    for table, is_result in ((cdm.MEASUREMENT, True), (cdm.OBSERVATION, has_value)):
        if n_results := int(
            (cdm.is_from(records, table) & is_result & unselected(_VALUE, _NUMBER)).sum()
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
    rows = np.flatnonzero(unselected & (kind != 0) & ~cdm.is_reversal(fills))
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
