"""The tables and columns of the model that are read, and the types that they are given."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.array_types import Mask
from skpharmaco.exceptions import RecordError, RecordWarning
from skpharmaco.io.parsing.cells import Column, Sheet, all_true, matches
from skpharmaco.io.parsing.dates import DateColumn, read_typed_dates
from skpharmaco.io.parsing.header import Header
from skpharmaco.io.parsing.ids_and_codes import read_labels
from skpharmaco.messages import Label, Message, as_message, warn

_SECONDS_A_DAY = 86_400
ENDLESS = "9999-12-31"  # What the date 'infinity' is read as.
_WITH_ZONE = r".*\d[T ]\d\d:.*(?:Z|[+-]\d\d(?::?\d\d)?)"
# A timestamp is read only in the rows that lack one of the columns that it stands in for.
_STANDS_IN_FOR = {"birth_datetime": ("year", "month", "day"), "death_datetime": ("date",)}
# By the last word of a column's name. The other columns hold numbers.
_TYPES = {"id": pa.int64(), "date": pa.date32(), "datetime": pa.date32(), "version": pa.string()}


class MissingTableError(RecordError):
    """The source lacks a table, as opposed to having one that cannot be read."""


@dataclass(frozen=True)
class CdmTable:
    """A table of the model. `required` and `optional` map our short names to its columns.

    So do its `details`, which a study can do without if they cannot be read.
    """

    name: str
    required: Mapping[str, str]
    optional: Mapping[str, str] = field(default_factory=dict)
    details: Mapping[str, str] = field(default_factory=dict)
    id_name: str = "concept_id"

    @property
    def columns(self) -> dict[str, str]:
        return {**self.required, **self.optional, **self.details}

    @property
    def header(self) -> Header:
        return Header(list(self.required.values()), list(self.columns.values()), others=False)

    def typed(self, sheet: Sheet, dayfirst: Mapping[str, bool | None] | None = None) -> pa.Table:
        """Return date32 and numbers under our names; an absent column is all null.

        `dayfirst` holds what other rows of the file showed about each column of dates.
        """
        present = {column.name: column for column in sheet.columns}
        columns: dict[str, pa.Array] = {}
        for ours, key in self.columns.items():
            kind = _TYPES.get(key.rpartition("_")[2], pa.float64())
            columns[ours] = pa.nulls(len(sheet), kind)
            if key not in present:
                continue
            try:
                columns[ours] = _typed(present[key], kind, columns, (dayfirst or {}).get(key))
            except RecordError as error:
                if ours not in self.details:
                    raise
                template = "A column of {table} was left empty. {problem}"
                message = Message(template, table=Label(self.name), problem=as_message(error))
                warn(RecordWarning, message)
        return pa.table(columns)


def _clinical(
    name: str, domain: str, start: str, optional: Mapping[str, str], *kept: str, **details: str
) -> CdmTable:
    """The columns that are `kept` have the model's own names, as the record's type has."""
    required = {"person_id": "person_id", "concept_id": f"{domain}_concept_id", "date": start}
    own = {key: key for key in (f"{domain}_type_concept_id", *kept)}
    details = {**own, "visit_id": "visit_occurrence_id", **details}
    return CdmTable(name, required, {**optional, "record_id": f"{name}_id"}, details)


PERSON = CdmTable(
    "person",
    {"person_id": "person_id", "year": "year_of_birth"},
    {
        "month": "month_of_birth",
        "day": "day_of_birth",
        "gender": "gender_concept_id",
        "timestamp": "birth_datetime",
    },
    {"death": "death_datetime"},  # Version 6.0 has it here, and no table DEATH.
)
OBSERVATION_PERIOD = CdmTable(
    "observation_period",
    {
        "person_id": "person_id",
        "first": "observation_period_start_date",
        "last": "observation_period_end_date",
    },
)
DEATH = CdmTable(
    "death",
    {"person_id": "person_id", "date": "death_date"},
    {"timestamp": "death_datetime"},
    {"concept_id": "cause_concept_id", "death_type_concept_id": "death_type_concept_id"},
)
CDM_SOURCE = CdmTable("cdm_source", {"version": "cdm_version"})
CONCEPT_ANCESTOR = CdmTable(
    "concept_ancestor", {"ancestor": "ancestor_concept_id", "concept_id": "descendant_concept_id"}
)
DRUG_TABLES = {
    name: _clinical(
        name,
        "drug",
        f"{name}_start_date",
        {"end_date": f"{name}_end_date", "days_supply": "days_supply", "quantity": "quantity"},
        "route_concept_id",
    )
    for name in ("drug_exposure", "drug_era")
}
CONDITION_OCCURRENCE = _clinical(
    "condition_occurrence",
    "condition",
    "condition_start_date",
    {},
    "condition_status_concept_id",
    end_date="condition_end_date",
)
_VALUES = {key: key for key in ("value_as_concept_id", "value_as_number")}
OBSERVATION, MEASUREMENT = (
    _clinical(name, name, f"{name}_date", _VALUES, "unit_concept_id")
    for name in ("observation", "measurement")
)
PROCEDURE_OCCURRENCE = _clinical("procedure_occurrence", "procedure", "procedure_date", {})
DEVICE_EXPOSURE = _clinical(
    "device_exposure",
    "device",
    "device_exposure_start_date",
    {"end_date": "device_exposure_end_date"},
)
VISIT_OCCURRENCE = _clinical(
    "visit_occurrence", "visit", "visit_start_date", {"end_date": "visit_end_date"}
)
VISIT_KINDS = CdmTable(
    VISIT_OCCURRENCE.name, {"visit_id": "visit_occurrence_id", "concept_id": "visit_concept_id"}
)
# The vocabulary, and not the source data, decides in which table a record lies.
OTHER_DRUG_TABLES = (PROCEDURE_OCCURRENCE, DEVICE_EXPOSURE)
OTHER_EVENT_TABLES = (
    OBSERVATION,
    PROCEDURE_OCCURRENCE,
    MEASUREMENT,
    DEVICE_EXPOSURE,
    VISIT_OCCURRENCE,
    DEATH,
)


def cohort_table(name: str) -> CdmTable:
    """Return a table laid out like COHORT, with the cohort's id in place of a concept."""
    id_name = "cohort_definition_id"
    required = {"person_id": "subject_id", "concept_id": id_name, "date": "cohort_start_date"}
    return CdmTable(name, required, {"end_date": "cohort_end_date"}, id_name=id_name)


def is_from(records: pa.Table, table: CdmTable) -> Mask:
    return np.asarray(pc.equal(records["cdm_table"], table.name), dtype=bool)


def is_reversal(records: pa.Table) -> Mask:
    """Mark the negative quantities, by which a claim is withdrawn."""
    if "quantity" not in records.column_names:
        return np.zeros(len(records), dtype=bool)
    return np.asarray(records["quantity"].fill_null(0)) < 0


def _typed(
    column: Column, kind: pa.DataType, earlier: Mapping[str, pa.Array], dayfirst: bool | None
) -> pa.Array:
    if others := [earlier[key] for key in _STANDS_IN_FOR.get(column.name, ()) if key in earlier]:
        return _dates_where_null(column, others)
    if kind == pa.date32():
        return _dates(column, dayfirst)
    if kind == pa.string():
        return column.text_by_row().cast(kind)
    return read_ids(column) if kind == pa.int64() else _numbers(column)


def read_ids(column: Column) -> pa.Array:
    ids = read_labels(column, are_ids=True)
    if ids.type != pa.int64():
        column = column.as_text()
        column.refuse(
            pc.invert(matches(column.values, r"0|-?[1-9]\d{0,17}")),
            "is not a 64-bit integer",
            "OMOP ids are integers; read other tables with read_records.",
        )
    return ids.cast(pa.int64())


def _numbers(column: Column) -> pa.Array:
    column = column.as_text()
    text = column.stated()
    is_number = matches(text, r"-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
    column.refuse(pc.invert(is_number), "is not a number", "Correct these rows, or empty them.")
    return column.by_row(text.cast(pa.float64()))


def _dates_where_null(column: Column, others: Sequence[pa.Array]) -> pa.Array:
    needed = np.logical_or.reduce([np.asarray(each.is_null()) for each in others])
    return _dates(column.where(needed)).take(pa.array(np.cumsum(needed) - 1, mask=~needed))


def _dates(column: Column, dayfirst: bool | None = None) -> pa.Array:
    column = _without_infinity(column.decoded())
    if (in_utc := _midnights_in_utc(column)) is not None:
        return in_utc
    if pa.types.is_temporal(column.values.type):
        return read_typed_dates(column)
    column = column.as_text()
    text = column.stated()
    if all_true(matches(text, r"-?\d{1,12}(\.0)?")):
        # OHDSI's R tools keep dates in SQLite as seconds since 1970.
        seconds = text.cast(pa.float64())
        days = pc.floor(pc.divide(seconds, float(_SECONDS_A_DAY))).cast(pa.int64())
        are_midnights = all_true(
            pc.equal(pc.multiply(days, _SECONDS_A_DAY), seconds.cast(pa.int64()))
        )
        has_clock = column.name in _STANDS_IN_FOR and not DateColumn.of(column).are_dates
        if are_midnights or has_clock:
            return column.by_row(days.cast(pa.int32()).view(pa.date32()))
    dates = DateColumn.of(column, dayfirst)
    remedy = "Store it as a date, or as text such as 2020-01-31."
    if dates.is_ambiguous:
        column.refuse(text.is_valid(), "could have the day or the month first", remedy)
    days = dates.read()
    if not pa.types.is_date(days.type):
        column.refuse(text.is_valid(), "is a number of days from an unknown origin", remedy)
    return days


def _without_infinity(column: Column) -> Column:
    """PostgreSQL exports an open end as a word, and DuckDB gives the largest value of its type."""
    values = column.values
    if column.is_text:
        return replace(column, values=pc.if_else(matches(values, "(?i)infinity"), ENDLESS, values))
    if not (pa.types.is_date32(values.type) or pa.types.is_timestamp(values.type)):
        return column
    bits = values.type.bit_width
    is_endless = pc.equal(
        values.view(pa.int32() if bits == 32 else pa.int64()), 2 ** (bits - 1) - 1
    )
    if not pc.any(is_endless).as_py():
        return column
    finite = _dates(replace(column, values=pc.if_else(is_endless, None, values)))
    return replace(column, values=pc.if_else(is_endless, date.fromisoformat(ENDLESS), finite))


def _midnights_in_utc(column: Column) -> pa.Array | None:
    """Read dates that were stored as midnight in UTC, whichever zone a connection shows them in."""
    if not (column.is_text or getattr(column.values.type, "tz", None)):
        return None
    column = column.as_text()
    text = column.stated()
    is_endless = pc.starts_with(text, ENDLESS)
    stamps = pc.if_else(is_endless, None, text)
    if stamps.null_count == len(stamps) or not all_true(matches(stamps, _WITH_ZONE)):
        return None
    with suppress(pa.ArrowInvalid):
        in_utc = stamps.cast(pa.timestamp("us", "UTC"))
        if all_true(pc.equal(in_utc, pc.floor_temporal(in_utc, unit="day"))):
            days = in_utc.cast(pa.date32())
            return column.by_row(pc.if_else(is_endless, date.fromisoformat(ENDLESS), days))
    if column.name.endswith("_date") and not all_true(matches(stamps, r".*[T ]00:00.*")):
        message = Message(
            "{column} holds times with a time zone that are not midnight, so their dates may be a "
            "day off. Read them in the time zone of the records, or store them as dates.",
            column=Label(column.name),
        )
        warn(RecordWarning, message)
    return None
