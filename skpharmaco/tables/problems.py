"""Run a pandera schema, and turn its failures into error messages with a remedy."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pandera.pandas as pa
from pandera.errors import SchemaError, SchemaErrors

from skpharmaco.array_types import Mask
from skpharmaco.exceptions import RecordError
from skpharmaco.messages import Count, Label, Message, Private, shorten

_SHOWN_ROWS = 3
_SHOWN_PROBLEMS = 20
_NO_STRUCTURE = "Add that column, or make the design matrix with this estimator's own transformer."
_NO_RECORD_COLUMN = "Add that column, or map its name to yours, as in columns={'person_id': 'pnr'}."


def rule(
    offends: Callable[[Any], Any], problem: str, remedy: str, shows: Sequence[str] = ()
) -> pa.Check:
    """Make a check from a function that marks the offending rows of a column or a table.

    A rule on a whole table names the columns that it `shows`, the one at fault first, and is
    skipped when one of them is absent.
    """

    def passes(data: Any) -> Any:
        if shows and not set(shows) <= set(data.columns):
            return True
        offending = np.asarray(offends(data), dtype=bool)
        return pd.Series(~offending, index=data.index) if offending.any() else True

    return pa.Check(
        passes,
        name=problem,
        error=problem,
        description=remedy,
        title=" ".join(shows),
        ignore_na=False,
        n_failure_cases=_SHOWN_ROWS,
    )


def schema_problems(schema: pa.DataFrameSchema, table: pd.DataFrame) -> list[str]:
    """Return one short message for each way in which `table` fails `schema`."""
    if not table.columns.is_unique:
        repeated = shorten(table.columns[table.columns.duplicated()].unique().tolist())
        return [f"{schema.name} has more than one column named {repeated}. Rename or drop them."]
    return [_word(error, str(schema.name), table) for error in _errors(schema, table)]


def failing_rows(schema: pa.DataFrameSchema, table: pd.DataFrame) -> list[tuple[str, str, Mask]]:
    """Return the column, the problem and the rows of each rule that `table` breaks."""
    errors = _errors(schema, table) if table.columns.is_unique else []
    return [
        (_shown(error)[0], str(error.check.error), ~error.check_output.to_numpy(dtype=bool))
        for error in errors
        if _is_of_rows(error)
    ]


def _errors(schema: pa.DataFrameSchema, table: pd.DataFrame) -> list[SchemaError]:
    try:
        # A fresh index keeps pandera's reports cheap, whatever the caller's index holds.
        positional = table.copy(deep=False)
        positional.index = pd.RangeIndex(len(table))
        # A copy, since a failure renames the schema's regex columns in some releases of pandera.
        copy.deepcopy(schema).validate(positional, lazy=True, inplace=True)
    except SchemaErrors as errors:
        return list(errors.schema_errors)
    return []


def _is_of_rows(error: SchemaError) -> bool:
    return isinstance(error.check, pa.Check) and isinstance(error.check_output, pd.Series)


def _shown(error: SchemaError) -> list[str]:
    title = error.check.title
    return title.split() if title else [error.column_name or error.schema.name]


def row_problem(subject: str, problem: str, rows: pd.DataFrame, bad: Mask, remedy: str) -> Message:
    """State a problem: what, in how many rows, which ones, the first one's values, the remedy."""
    positions = np.flatnonzero(bad)
    labels = ", ".join(_short(label) for label in rows.index[positions[:_SHOWN_ROWS]])
    more = ", ..." if len(positions) > _SHOWN_ROWS else ""
    values = ", ".join(_short(rows.iloc[positions[0], k]) for k in range(rows.shape[1]))
    return Message(
        "{subject} in {n} {unit} ({index} {rows}; first: {values}). {remedy}",
        subject=Label(f"{subject} {problem}"),
        n=Count(len(positions)),
        unit=Label("rows" if len(positions) > 1 else "row"),
        index=Label(rows.index.name or "index"),
        rows=Private(labels + more),
        values=Private(values),
        remedy=Label(remedy),
    )


def refuse_rows(subject: str, problem: str, rows: pd.DataFrame, bad: Mask, remedy: str) -> None:
    if bad.any():
        raise RecordError(row_problem(subject, problem, rows, bad, remedy))


def refuse_persons(cohort: pd.DataFrame, key: str, problem: str, bad: Mask, remedy: str) -> None:
    """Refuse the `bad` rows of a cohort's column, and name them by their ids."""
    if bad.any():
        rows = cohort[[key]].set_axis(pd.Index(cohort["person_id"]))
        refuse_rows(f"persons.{key}", problem, rows, bad, remedy)


def join_problems(problems: Sequence[str]) -> str:
    if len(problems) == 1:
        return problems[0]
    listed = "".join(f"\n- {problem}" for problem in problems[:_SHOWN_PROBLEMS])
    return f"{len(problems)} problems:{listed}" + "\n- ..." * (len(problems) > _SHOWN_PROBLEMS)


def _word(error: SchemaError, name: str, table: pd.DataFrame) -> str:
    check = error.check
    if check == "column_in_dataframe":
        return (
            f"{name} has no column {error.failure_cases!r}; it has {shorten(list(table.columns))}. "
            + (_NO_STRUCTURE if name == "design" else _NO_RECORD_COLUMN)
        )
    if not _is_of_rows(error):
        return f"{name}: {str(error)[:300]}"
    shown = _shown(error)
    bad = ~error.check_output.to_numpy(dtype=bool)
    return row_problem(
        f"{name}.{shown[0]}", str(check.error), table[shown], bad, str(check.description)
    )


def _short(value: Any) -> str:
    text = str(value).removesuffix(" 00:00:00")
    text = text if len(text) <= 40 else text[:37] + "..."
    return repr(text) if isinstance(value, str) else text
