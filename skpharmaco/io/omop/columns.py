"""The tables and columns of the model that are read, and the types that they are given."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.io.cells import Column, Sheet, all_true, matches
from skpharmaco.io.dates import DateColumn, read_typed_dates
from skpharmaco.io.header import Header
from skpharmaco.io.labels import read_labels

_SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class CdmTable:
    """A table of the model. `required` and `optional` map our short names to its columns."""

    name: str
    required: Mapping[str, str]
    optional: Mapping[str, str] = field(default_factory=dict)

    @property
    def header(self) -> Header:
        return Header(list(self.required.values()), list(self.optional.values()), others=False)

    def typed(self, sheet: Sheet) -> pa.Table:
        """Return date32 and numbers under our names; an absent column is all null."""
        present = {column.name: column for column in sheet.columns}
        nothing = pa.nulls(len(sheet), pa.string())
        columns = {}
        for ours, key in {**self.required, **self.optional}.items():
            column = present.get(key) or Column.of(key, nothing, sheet.columns[0].rows)
            read = _dates if key.endswith("_date") else _ids if key.endswith("_id") else _numbers
            columns[ours] = read(column)
        return pa.table(columns)


PERSON = CdmTable(
    "person",
    {"person_id": "person_id", "year": "year_of_birth"},
    {"month": "month_of_birth", "day": "day_of_birth", "gender": "gender_concept_id"},
)
OBSERVATION_PERIOD = CdmTable(
    "observation_period",
    {
        "person_id": "person_id",
        "first": "observation_period_start_date",
        "last": "observation_period_end_date",
    },
)
DEATH = CdmTable("death", {"person_id": "person_id", "date": "death_date"})
CONCEPT_ANCESTOR = CdmTable(
    "concept_ancestor", {"ancestor": "ancestor_concept_id", "concept_id": "descendant_concept_id"}
)
CONDITION_OCCURRENCE = CdmTable(
    "condition_occurrence",
    {
        "person_id": "person_id",
        "concept_id": "condition_concept_id",
        "date": "condition_start_date",
    },
    {"record_id": "condition_occurrence_id"},
)
DRUG_TABLES = {
    name: CdmTable(
        name,
        {"person_id": "person_id", "concept_id": "drug_concept_id", "date": f"{name}_start_date"},
        {
            "end_date": f"{name}_end_date",
            "days_supply": "days_supply",
            "quantity": "quantity",
            "record_id": f"{name}_id",
        },
    )
    for name in ("drug_exposure", "drug_era")
}


def _ids(column: Column) -> pa.Array:
    ids = read_labels(column, are_ids=True)
    if ids.type != pa.int64():
        column = column.as_text()
        column.refuse(
            pc.invert(matches(column.values, r"0|-?[1-9]\d{0,17}")),
            "is not a 64-bit integer",
            "The model's ids are integers; read other tables with read_records.",
        )
    return ids.cast(pa.int64())


def _numbers(column: Column) -> pa.Array:
    column = column.as_text()
    text = column.stated()
    is_number = matches(text, r"-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
    column.refuse(pc.invert(is_number), "is not a number", "Correct these rows, or empty them.")
    return column.by_row(text.cast(pa.float64()))


def _dates(column: Column) -> pa.Array:
    if pa.types.is_temporal(column.values.type):
        return read_typed_dates(column)
    column = column.as_text()
    text = column.stated()
    if all_true(matches(text, r"-?\d{1,12}(\.0)?")):
        # OHDSI's R tools keep dates in SQLite as seconds since 1970.
        seconds = text.cast(pa.float64()).cast(pa.int64())
        days = pc.divide(seconds, _SECONDS_A_DAY)
        if all_true(pc.equal(pc.multiply(days, _SECONDS_A_DAY), seconds)):
            return column.by_row(days.cast(pa.int32()).view(pa.date32()))
    dates = DateColumn.of(column)
    remedy = "Store it as a date, or as text such as 2020-01-31."
    if dates.is_ambiguous:
        column.refuse(text.is_valid(), "could have the day or the month first", remedy)
    days = dates.read()
    if not pa.types.is_date(days.type):
        column.refuse(text.is_valid(), "is a number of days from an unknown origin", remedy)
    return days
