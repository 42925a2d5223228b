"""From the model's clinical tables, or a cohort table, to our prescriptions and events."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.exceptions import RecordError
from skpharmaco.io.omop.cdm_tables import MEASUREMENT, CdmTable, MissingTableError, rows_with
from skpharmaco.io.omop.concepts import Hierarchy
from skpharmaco.io.omop.persons import complete_rows
from skpharmaco.io.omop.sources import OpenSource
from skpharmaco.messages import shorten
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.nesting import CODE_COLUMNS, arrow_days, arrow_times
from skpharmaco.timeline.keys import MAX_DURATION

_FIELDS = {
    "prescriptions": ("end_date", "days_supply", "quantity", "record_id"),
    "events": ("record_id", "value_as_concept_id", "value_as_number"),
}
_NO_HIERARCHY = (
    "concept_ancestor is empty, or lists none of the concepts in drugs and events, so only exact "
    "ids were matched and any descendants' records are missing. Load the vocabulary, or list "
    "every concept and pass descendants=False."
)


@dataclass(frozen=True)
class Request:
    """The ids of each drug or of each event, and the `tables` to search, the usual one first."""

    id_sets: Mapping[str, list[int]]
    tables: Sequence[CdmTable]
    use_descendants: bool

    @property
    def ids(self) -> set[int]:
        return set().union(*self.id_sets.values())


def read_clinical_tables(
    source: OpenSource, requests: Mapping[str, Request], ignored: Collection[str], ledger: Ledger
) -> tuple[dict[str, pa.Table], list[str]]:
    """Return our tables by name, and what the user must be warned of."""
    ancestors = set().union(*(each.ids for each in requests.values() if each.use_descendants))
    hierarchy = Hierarchy.read(source, sorted(ancestors)) if ancestors else Hierarchy()
    fetched = _fetch(source, list(requests.values()), hierarchy, ignored)
    tables, notes = {}, []
    for name, request in requests.items():
        used = hierarchy if request.use_descendants else Hierarchy()
        ids = list(used.expand(request.ids))
        found = {
            table.name: rows_with(fetched[table.name], "concept_id", ids)
            for table in request.tables
            if table.name in fetched
        }
        if not found:
            raise RecordError(f"ignore_tables leaves no table of {name} to read. Shorten it.")
        records = _stack(found, request.tables[0], _FIELDS[name])
        notes += _unmatched(records, request, used, list(found))
        if n_tests := len(found.get(MEASUREMENT.name, ())):
            notes.append(
                f"Events from measurement count whatever their result: {n_tests:,}. Select them "
                "by value_as_concept_id or value_as_number, or pass ignore_tables=['measurement']."
            )
        records = complete_rows(
            records, ["person_id", "date"], f"{name} without a person or a date", ledger
        )
        if name == "prescriptions":
            records = _with_end_dates(records, ledger)
        families = {label: list(used.expand(each)) for label, each in request.id_sets.items()}
        records = _labelled(records, CODE_COLUMNS[name], families)
        id_name = request.tables[0].id_name
        tables[name] = records.rename_columns(
            [id_name if key == "concept_id" else key for key in records.column_names]
        )
    if ancestors and not hierarchy.descendants:  # It may be why a concept matched nothing.
        notes = [f"{note} {_NO_HIERARCHY}" for note in notes[:1]] + notes[1:] or [_NO_HIERARCHY]
    return tables, notes


def read_if_present(
    source: OpenSource, table: CdmTable, ids: Sequence[int] = ()
) -> pa.Table | None:
    """Return None for a table that is absent. One that cannot be read is an error."""
    try:
        if ids:
            return source.read_matching(table, "concept_id", ids)
        return source.read(table)
    except MissingTableError:
        return None
    except RecordError as error:
        remedy = f"To do without this table, pass ignore_tables=[{table.name!r}]."
        raise RecordError(f"{error} {remedy}") from None


def _fetch(
    source: OpenSource, requests: Sequence[Request], hierarchy: Hierarchy, ignored: Collection[str]
) -> dict[str, pa.Table]:
    """Read each table once, though both drugs and events may lie in it."""
    tables = {table.name: table for request in requests for table in request.tables}
    fetched = {}
    for name in (name for name in tables if name not in ignored):
        table = tables[name]
        asking = [request for request in requests if table in request.tables]
        ids = set().union(*(request.ids for request in asking))
        ids = hierarchy.expand(ids) if asking[0].use_descendants else ids
        if any(request.tables[0] == table for request in asking):
            fetched[name] = source.read_matching(table, "concept_id", sorted(ids))
        elif (rows := read_if_present(source, table, sorted(ids))) is not None:
            fetched[name] = rows
    return fetched


def _stack(found: Mapping[str, pa.Table], usual: CdmTable, fields: Sequence[str]) -> pa.Table:
    """Put the tables' rows together. `cdm_table` tells them apart, if any lie elsewhere."""
    is_mixed = any(len(rows) for name, rows in found.items() if name != usual.name)
    parts = []
    for name, rows in found.items():
        part = rows.select(["person_id", "concept_id", "date"])
        for key in fields:
            values = rows[key] if key in rows.column_names else pa.nulls(len(rows))
            part = part.append_column(key, values)
        parts.append(
            part.append_column("cdm_table", pa.repeat(name, len(rows))) if is_mixed else part
        )
    return pa.concat_tables(parts, promote_options="default")


def _unmatched(
    records: pa.Table, request: Request, hierarchy: Hierarchy, searched: Sequence[str]
) -> list[str]:
    present = set(pc.unique(records["concept_id"]).to_pylist())
    tables, id_name = " or ".join(searched), request.tables[0].id_name
    notes = []
    for name, ids in request.id_sets.items():
        absent = [each for each in ids if present.isdisjoint(hierarchy.expand([each]))]
        if absent == ids:
            kind = "concept" if id_name == "concept_id" else "cohort"
            notes.append(f"No row of {tables} has a {kind} of {name!r}. Check its {kind} ids.")
        elif absent:
            notes.append(
                f"No row of {tables} has the {id_name} {shorten(absent)}, of {name!r}. Its other "
                "ids were found. Correct these, or leave them out if they do not occur here."
            )
    return notes


def _with_end_dates(records: pa.Table, ledger: Ledger) -> pa.Table:
    """Give every prescription an end, and set aside those that cannot be an exposure."""
    supply, quantity = (
        records[key].cast(pa.float64()).fill_null(0).to_numpy()
        for key in ("days_supply", "quantity")
    )
    end = records["end_date"].cast(pa.date32())
    first, has_end = arrow_days(records["date"]), np.asarray(end.is_valid())
    days = np.ceil(supply.clip(1, MAX_DURATION)).astype(np.int64)
    last = np.where(has_end, arrow_days(end), first + days - 1)
    # A negative quantity is a reversal, which `build_cohort` needs in order to cancel its claim.
    is_reversal = quantity < 0
    counted = {
        "with a negative days_supply": supply < 0,
        "given an end by days_supply": ~has_end & (supply > 0),
        "given an end on their first day": ~has_end & (supply == 0),
        "that end before they start": (last < first) & (supply >= 0),
    }
    for reason, rows in counted.items():
        ledger.count(f"prescriptions {reason}", (rows & ~is_reversal).sum())
    records = records.drop_columns(["end_date", "days_supply"])
    records = records.add_column(3, "end_date", arrow_times(np.maximum(last, first), True))
    return records.filter(pa.array(is_reversal | ((supply >= 0) & (last >= first))))


def _labelled(records: pa.Table, code: str, families: Mapping[str, list[int]]) -> pa.Table:
    """Give each row its name; a row that belongs to two names appears under both."""
    leading = ["person_id", "date", code, "concept_id"]
    others = [
        key
        for key in records.column_names
        if key not in leading and (key == "end_date" or records[key].null_count < len(records))
    ]
    concept = records["concept_id"].to_numpy()
    rows = [np.flatnonzero(np.isin(concept, ids)) for ids in families.values()]
    labels = pa.array(list(families)).take(np.repeat(np.arange(len(rows)), list(map(len, rows))))
    return records.take(np.concatenate(rows)).append_column(code, labels).select(leading + others)
