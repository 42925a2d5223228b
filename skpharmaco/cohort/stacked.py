"""The records as one long frame, and the way between that form and a cohort."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from skpharmaco.api_types import Table
from skpharmaco.cohort.making import assemble, make_cohort
from skpharmaco.cohort.observation import CohortOptions, StudyPeriod
from skpharmaco.cohort.plausibility import DataQuality
from skpharmaco.exceptions import RecordError
from skpharmaco.tables.columns import ColumnNames
from skpharmaco.tables.durations import Duration
from skpharmaco.tables.frames import arrow_to_series, as_pandas
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.nesting import NESTED_COLUMNS, unnest
from skpharmaco.tables.periods import observation_periods, uses_dates
from skpharmaco.tables.problems import refuse_rows
from skpharmaco.tables.schemas import SCHEMAS, TIME_COLUMNS
from skpharmaco.tables.times import read_times, write_times

_KINDS = {"persons": "person", "prescriptions": "prescription", "events": "event"}
_OWN_COLUMNS = ("record", "n_records")


def stack_records(
    persons: Table | None = None,
    prescriptions: Table | None = None,
    events: Table | None = None,
    *,
    observation: Table | None = None,
    columns: ColumnNames | None = None,
    study_period: StudyPeriod | None = None,
    max_gap: Duration = 0,
    after_death: Literal["warn", "cut", "keep"] = "warn",
    bad_rows: Literal["raise", "set_aside"] = "raise",
) -> pd.DataFrame:
    """Check the long tables, and stack them into one frame that transformers accept.

    The rules are those of `make_cohort`. Split the result with `PersonKFold`.

    Parameters
    ----------
    persons, prescriptions, events, observation : table, optional
        As for `make_cohort`.
    columns, study_period, max_gap, after_death, bad_rows
        As for `make_cohort`.

    Returns
    -------
    DataFrame
        The columns of all three tables. ``record`` is "person", "prescription" or "event".
        ``n_records`` counts the person's rows, so that a split through a person is noticed.

    See Also
    --------
    make_cohort : The same records with one row for each person.
    PersonKFold : Splits stacked records without splitting a person.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> events = pd.DataFrame({"person_id": [7], "date": [45], "event": ["stroke"]})
    >>> sp.stack_records(events=events, study_period=(1, 100))["record"].tolist()
    ['person', 'event']
    """
    cohort = make_cohort(**locals())
    tables = long_tables(as_pandas(cohort, "A table"))
    for name, table in tables.items():
        if taken := [key for key in _OWN_COLUMNS if key in table.columns]:
            raise RecordError(f"{name} has a column {taken[0]!r}, which stacking needs. Rename it.")
    parts = [_with_nullable_types(t).assign(record=_KINDS[name]) for name, t in tables.items()]
    stacked = pd.concat(parts, ignore_index=True)
    stacked.insert(0, "record", stacked.pop("record").astype(pd.CategoricalDtype(_KINDS.values())))
    stacked["n_records"] = _rows_of_person(stacked)
    return Ledger.of(cohort).attach(stacked)


def as_cohort(X: Any) -> pd.DataFrame:
    """Return a cohort frame, given one or a stacked frame."""
    frame = as_pandas(X, "X")
    required = {"person_id", "observation_start", "observation_end"}
    if required | set(NESTED_COLUMNS) <= set(frame.columns):
        return frame
    if {"record", "person_id"} <= set(frame.columns):
        return _unstack(frame)
    lacking = sorted((required | set(NESTED_COLUMNS)) - set(frame.columns))
    raise RecordError(
        f"X is not a cohort: it lacks the columns {lacking}. Pass the result of "
        "make_cohort(persons, prescriptions, events), or of stack_records."
    )


def long_tables(cohort: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {name: long_table(cohort, name) for name in _KINDS}


def long_table(cohort: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return a cohort's "persons" (a row for each period), "prescriptions" or "events"."""
    if name == "persons":
        periods, are_dates = observation_periods(cohort)
        table = cohort.drop(columns=list(NESTED_COLUMNS)).take(periods.person)
        table["observation_start"] = write_times(periods.first, are_dates)
        table["observation_end"] = write_times(periods.last, are_dates)
        table.attrs = {}
        return table.reset_index(drop=True)
    once = cohort.loc[~cohort["person_id"].duplicated().to_numpy(), ["person_id", name]]
    records, person = unnest(once[name])
    fields = {key: arrow_to_series(records[key]) for key in records.column_names}
    table = pd.DataFrame({"person_id": once["person_id"].array.take(person), **fields})
    for key in fields.keys() & TIME_COLUMNS[name]:
        times = read_times(fields[key])
        table[key] = write_times(times.days, uses_dates(cohort), times.missing)
    return table


def _with_nullable_types(table: pd.DataFrame) -> pd.DataFrame:
    """Stacking pads with nulls, which would turn integers into floats."""
    padded = [key for key in table.columns if key != "person_id" and table[key].dtype.kind in "iub"]
    table = table.copy(deep=False)
    for key in padded:
        table[key] = table[key].convert_dtypes()
    return table


def _rows_of_person(stacked: pd.DataFrame) -> np.ndarray:
    """Count each person's rows. In matched data a fold may hold only some of a person's sets."""
    person = pd.factorize(stacked["person_id"], use_na_sentinel=False)[0]
    counted = (stacked["record"] != "person").to_numpy() | ("match_id" not in stacked.columns)
    return np.bincount(person, weights=counted).astype(np.int64)[person]


def _unstack(stacked: pd.DataFrame) -> pd.DataFrame:
    unknown = ~stacked["record"].isin(_KINDS.values()).to_numpy()
    problem = "is not 'person', 'prescription' or 'event'"
    refuse_rows("X.record", problem, stacked[["record"]], unknown, "Use stack_records.")
    _refuse_cut_persons(stacked)
    tables = {}
    for name, kind in _KINDS.items():
        rows = stacked[(stacked["record"] == kind).to_numpy()]
        required = [key for key, column in SCHEMAS[name].columns.items() if column.required]
        filled = [key for key in rows.columns if key in required or rows[key].notna().any()]
        table = rows[[key for key in filled if key not in _OWN_COLUMNS]]
        tables[name] = table if len(table) or name == "persons" else None
    options = CohortOptions.read(None, after_death="keep")
    return assemble(tables, Ledger.of(stacked), DataQuality(), options)


def _refuse_cut_persons(stacked: pd.DataFrame) -> None:
    ids = stacked["person_id"]
    cut = ~ids.isin(ids[(stacked["record"] == "person").to_numpy()]).to_numpy()
    if "n_records" in stacked.columns:
        cut |= _rows_of_person(stacked) != stacked["n_records"].to_numpy()
    problem = "is cut off from other records of that person"
    remedy = (
        "Split stacked records with cv=PersonKFold(), or use make_cohort, which any splitter can "
        "split. Filter the tables before stack_records, not after."
    )
    refuse_rows("X.person_id", problem, stacked[["person_id"]], cut, remedy)
