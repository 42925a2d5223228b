"""The tables and columns of the model that are read, and the types that they are given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.exceptions import RecordError
from skpharmaco.io.parsing.cells import Column, Sheet, all_true, matches
from skpharmaco.io.parsing.dates import DateColumn, read_typed_dates
from skpharmaco.io.parsing.header import Header
from skpharmaco.io.parsing.ids_and_codes import read_labels

_SECONDS_A_DAY = 86_400
# A timestamp is read only in the rows that lack one of the columns that it stands in for.
_STANDS_IN_FOR = {"birth_datetime": ("year", "month", "day"), "death_datetime": ("date",)}


class MissingTableError(RecordError):
    """The source lacks a table, as opposed to having one that cannot be read."""


@dataclass(frozen=True)
class CdmTable:
    """A table of the model. `required` and `optional` map our short names to its columns."""

    name: str
    required: Mapping[str, str]
    optional: Mapping[str, str] = field(default_factory=dict)
    id_name: str = "concept_id"

    @property
    def columns(self) -> list[str]:
        return [*self.required.values(), *self.optional.values()]

    @property
    def header(self) -> Header:
        return Header(list(self.required.values()), list(self.optional.values()), others=False)

    def typed(self, sheet: Sheet, dayfirst: Mapping[str, bool | None] | None = None) -> pa.Table:
        """Return date32 and numbers under our names; an absent column is all null.

        `dayfirst` holds what other rows of the file showed about each column of dates.
        """
        present = {column.name: column for column in sheet.columns}
        nothing = pa.nulls(len(sheet), pa.string())
        columns: dict[str, pa.Array] = {}
        for ours, key in {**self.required, **self.optional}.items():
            column = present.get(key) or Column.of(key, nothing, sheet.columns[0].rows)
            if key in _STANDS_IN_FOR:
                columns[ours] = _dates_where_null(column, [columns[k] for k in _STANDS_IN_FOR[key]])
            elif key.endswith("_date"):
                columns[ours] = _dates(column, (dayfirst or {}).get(key))
            else:
                columns[ours] = read_ids(column) if key.endswith("_id") else _numbers(column)
        return pa.table(columns)


def _clinical(name: str, concept: str, date: str, **optional: str) -> CdmTable:
    required = {"person_id": "person_id", "concept_id": f"{concept}_concept_id", "date": date}
    return CdmTable(name, required, {**optional, "record_id": f"{name}_id"})


PERSON = CdmTable(
    "person",
    {"person_id": "person_id", "year": "year_of_birth"},
    {
        "month": "month_of_birth",
        "day": "day_of_birth",
        "gender": "gender_concept_id",
        "timestamp": "birth_datetime",
    },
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
    "death", {"person_id": "person_id", "date": "death_date"}, {"timestamp": "death_datetime"}
)
CONCEPT_ANCESTOR = CdmTable(
    "concept_ancestor", {"ancestor": "ancestor_concept_id", "concept_id": "descendant_concept_id"}
)
DRUG_TABLES = {
    name: _clinical(
        name,
        "drug",
        f"{name}_start_date",
        end_date=f"{name}_end_date",
        days_supply="days_supply",
        quantity="quantity",
    )
    for name in ("drug_exposure", "drug_era")
}
_VALUES = {key: key for key in ("value_as_concept_id", "value_as_number")}
CONDITION_OCCURRENCE = _clinical("condition_occurrence", "condition", "condition_start_date")
OBSERVATION = _clinical("observation", "observation", "observation_date", **_VALUES)
MEASUREMENT = _clinical("measurement", "measurement", "measurement_date", **_VALUES)
PROCEDURE_OCCURRENCE = _clinical("procedure_occurrence", "procedure", "procedure_date")
DEVICE_EXPOSURE = _clinical(
    "device_exposure", "device", "device_exposure_start_date", end_date="device_exposure_end_date"
)
# The vocabulary, and not the source data, decides in which table a record lies.
OTHER_DRUG_TABLES = (PROCEDURE_OCCURRENCE, DEVICE_EXPOSURE)
OTHER_EVENT_TABLES = (OBSERVATION, PROCEDURE_OCCURRENCE, MEASUREMENT, DEVICE_EXPOSURE)


def cohort_table(name: str) -> CdmTable:
    """Return a table laid out like COHORT, with the cohort's id in place of a concept."""
    id_name = "cohort_definition_id"
    required = {"person_id": "subject_id", "concept_id": id_name, "date": "cohort_start_date"}
    return CdmTable(name, required, {"end_date": "cohort_end_date"}, id_name)


def rows_with(table: pa.Table, key: str, values: Sequence[int]) -> pa.Table:
    return table.filter(pc.is_in(table[key], pa.array(values, pa.int64())))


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
