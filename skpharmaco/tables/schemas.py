"""The pandera schemas of the long tables."""

from functools import cache

import numpy as np
import pandas as pd
import pandera.pandas as pa
from pandas.api import types

from skpharmaco.array_types import Mask
from skpharmaco.tables.labels import inexact_labels, missing_labels
from skpharmaco.tables.problems import rule
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.keys import MAX_DURATION

LABEL_COLUMNS = {
    "persons": ("person_id", "match_id"),
    "prescriptions": ("person_id", "drug"),
    "events": ("person_id", "event"),
    "observation": ("person_id",),
}
PERIOD_COLUMNS = ("observation_start", "observation_end")
TIME_COLUMNS = {
    "persons": (*PERIOD_COLUMNS, "birth_date", "death_date", "index_date"),
    "prescriptions": ("date", "end_date"),
    "events": ("date",),
    "observation": PERIOD_COLUMNS,
}
FLAG_COLUMNS = ("censored", "case")

INEXACT = "is not an exact integer or text"
_STILL_OBSERVED = ". If an empty end means 'still observed', pass study_period"
_FILL = "Fill these rows in, or drop them."
_SWAPPED = "Day and month may be swapped. Correct these rows"


def as_numbers(column: pd.Series) -> np.ndarray:
    """Return floats, with NaN for anything that is not a number."""
    if column.dtype.kind in "mM":
        return np.full(len(column), np.nan)
    if not types.is_numeric_dtype(column.dtype):
        column = pd.to_numeric(column.astype(object), errors="coerce")
    return column.to_numpy(dtype=float, na_value=np.nan)


def _label(required: bool = True) -> pa.Column:
    checks = [
        rule(missing_labels, "is missing", _FILL),
        rule(
            inexact_labels,
            INEXACT,
            "Floats lose digits: read the whole column as 64-bit integers, or all of it as text.",
        ),
    ]
    return pa.Column(checks=checks, nullable=True, required=required)


def _time(
    required: bool = True, complete: bool = True, or_else: str = ", or drop these rows"
) -> pa.Column:
    def offends(column: pd.Series) -> Mask:
        times = read_times(column)
        return ~times.known if complete else times.unreadable

    check = rule(
        offends,
        "is missing, or not a date or a whole day number"
        if complete
        else "is not a date or a whole day number",
        f"Use dates (as text: 2020-01-31) or day numbers, one kind throughout{or_else}.",
    )
    return pa.Column(checks=check, nullable=True, required=required)


def _flag() -> pa.Column:
    check = rule(
        lambda column: ~np.isin(as_numbers(column), (0, 1)),
        "is not 0 or 1",
        "Use 0 and 1, or False and True.",
    )
    return pa.Column(checks=check, nullable=True, required=False)


def _order(column: str, other: str, remedy: str) -> pa.Check:
    def offends(table: pd.DataFrame) -> Mask:
        late, early = read_times(table[column]), read_times(table[other])
        comparable = late.known & early.known & (late.are_dates == early.are_dates)
        return comparable & (late.days < early.days)

    return rule(offends, f"is before {other}", remedy, shows=(column, other))


def _bad_supply(column: pd.Series) -> Mask:
    days = as_numbers(column)
    whole = (days == np.floor(days)) & (days >= 0) & (days <= MAX_DURATION)
    return column.notna().to_numpy() & ~whole


def _supply_disagrees(table: pd.DataFrame) -> Mask:
    first, last = read_times(table["date"]), read_times(table["end_date"])
    days = as_numbers(table["days_supply"])
    comparable = first.known & last.known & (first.are_dates == last.are_dates) & (days > 0)
    return comparable & (last.days >= first.days) & (last.days - first.days + 1 != days)


_PERIOD_IN_ORDER = _order("observation_end", "observation_start", f"{_SWAPPED}, or drop them.")

persons_schema = pa.DataFrameSchema(
    {
        "person_id": _label(),
        "observation_start": _time(),
        "observation_end": _time(or_else=_STILL_OBSERVED),
        "birth_date": _time(required=False, complete=False),
        "death_date": pa.Column(nullable=True, required=False),  # `after_death` says if it is read.
        "censored": _flag(),
        "index_date": _time(required=False),
        "case": _flag(),
        "match_id": _label(required=False),
    },
    checks=[_PERIOD_IN_ORDER],
    name="persons",
    description="One row for each observation period of a person.",
)

prescriptions_schema = pa.DataFrameSchema(
    {
        "person_id": _label(),
        "date": _time(),
        "drug": _label(),
        "days_supply": pa.Column(
            checks=rule(
                _bad_supply,
                "is not a whole number of days from 0 to 1,000,000",
                "Round fractions, and leave the value empty where it is unknown.",
            ),
            nullable=True,
            required=False,
        ),
        "end_date": _time(required=False, complete=False),
    },
    checks=[
        _order("end_date", "date", f"{_SWAPPED}, or pass days_supply in place of end_date."),
        rule(
            _supply_disagrees,
            "is not date + days_supply - 1",
            "The first and last days both count. Pass only one of days_supply and end_date.",
            shows=("end_date", "date", "days_supply"),
        ),
    ],
    name="prescriptions",
    description="One row for each prescription.",
)

events_schema = pa.DataFrameSchema(
    {"person_id": _label(), "date": _time(), "event": _label()},
    name="events",
    description="One row for each event.",
)

observation_schema = pa.DataFrameSchema(
    {
        "person_id": _label(),
        "observation_start": _time(),
        "observation_end": _time(or_else=_STILL_OBSERVED),
    },
    checks=[_PERIOD_IN_ORDER],
    name="observation",
    description="One row for each observation period.",
)

SCHEMAS = {
    "persons": persons_schema,
    "prescriptions": prescriptions_schema,
    "events": events_schema,
    "observation": observation_schema,
}


@cache
def lenient_schema(name: str) -> pa.DataFrameSchema:
    """Return a table's schema where something else can say when observation starts and ends."""
    schema = SCHEMAS[name]
    if "observation_end" not in schema.columns:
        return schema
    required = name == "observation"
    periods = {
        "observation_start": _time(required),
        "observation_end": _time(required, complete=False),
    }
    return pa.DataFrameSchema(schema.columns | periods, checks=schema.checks, name=name)
