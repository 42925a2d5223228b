"""Covariates from the records in a window around a date column."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, cast

import numpy as np
import pandas as pd

from skpharmaco.api_types import Frame
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.codes.sets import Codes
from skpharmaco.codes.wording import (
    date_in_words,
    days_from,
    definition,
    records_in_words,
)
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError, DesignWarning, RecordWarning
from skpharmaco.exposure.supply import Supply, is_supply
from skpharmaco.messages import shorten
from skpharmaco.partitions.frames import stack
from skpharmaco.steps.base import CohortStep
from skpharmaco.steps.changes import (
    Change,
    Counts,
    changed,
    check_new_column,
    date_column,
    named_records,
    with_columns,
)
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.timeline.keys import MAX_DAY
from skpharmaco.timeline.windows import OPEN_END

DaysFromAnchor = tuple[Duration | None, Duration | None] | Literal["supply"]
Measure = str | tuple[Literal["last"], str]

_WORTH_AN_INDEX = 5  # Sorting the records by code costs about as much as this many searches.
_MEASURES = {
    "any": "a",
    "count": "the number of times that a patient had a",
    "days_since": "the days since the last",
}
_UNOBSERVED = (
    "persons are not observed on {days} of the window of {names}, so their records may be "
    "incomplete. Shorten the window, or require that much observation before {anchor!r}, with "
    "AddFirst(washout=...) or SampleControls(prior_observation=...). Put AddHistory before "
    "Restrict, which makes days unobserved."
)
_TIED = (
    "persons have different values of {column} on the latest day that has one, so {name!r} is "
    "the highest of them. To use another, keep one record a day before make_cohort."
)


class AddHistory(CohortStep):
    """Add a covariate from the records that are dated in a window around a date column.

    Records outside observation count too. A `DesignWarning` counts the persons whose window
    is not wholly observed or, if it has an open end, not observed at all.

    Parameters
    ----------
    name : str or dict
        The new column. It is missing where `anchor` is. ``{name: codes, ...}`` adds many in one
        pass, without `drug` and `event`: codes are drugs, or events as in ``"event:I63*"``.
    drug, event : code, list or CodeList
        The records to read. Everything named is pooled.
    anchor : str, default="index_date"
        The date column that is day 0.
    window : (first, last) or "supply", default=(None, -1)
        Days from `anchor`. Both count, and None is no limit. "supply" reads the prescriptions
        whose supply covers `anchor`: current use.
    measure : {"any", "count", "days_since"}, a column or ("last", column), default="any"
        Whether there is a record; how many there are; the days from the latest to `anchor`,
        which are missing without one; the sum of a column of the records; or its latest value,
        as of a weight or a test. Of several values on that day, the highest counts.
    grace_period, stockpiling
        As in the designs.

    See Also
    --------
    AddFirst, AddMatchedDate : Make a date column.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> fills = pd.DataFrame({"person_id": 1, "date": [20, 50, 90], "drug": ["B", "B", "A"]})
    >>> cohort = sp.make_cohort(prescriptions=fills, study_period=(1, 365))
    >>> cohort = sp.steps.AddFirst("start", drug="A").fit_transform(cohort)
    >>> step = sp.steps.AddHistory("n", drug="B", anchor="start", measure="count")
    >>> step.fit_transform(cohort)["n"].item()
    2
    """

    _code_arguments: ClassVar = {"drug": ("drug",), "event": ("event",)}

    def __init__(
        self,
        name: str | Mapping[str, Codes],
        *,
        drug: Codes = None,
        event: Codes = None,
        anchor: str = "index_date",
        window: DaysFromAnchor = (None, -1),
        measure: Measure = "any",
        grace_period: Duration = 0,
        stockpiling: bool = False,
    ) -> None:
        self.name = name
        self.drug = drug
        self.event = event
        self.anchor = anchor
        self.window = window
        self.measure = measure
        self.grace_period = grace_period
        self.stockpiling = stockpiling

    def _named_codes(self) -> dict[str, dict[str, Codes]]:
        if isinstance(self.name, Mapping):
            return {"drug": {"name": cast(Codes, self.name)}, "event": {}}
        return super()._named_codes()

    def _apply(self, cohort: Any) -> Frame:
        supply = Supply.read(vars(self))
        if not is_supply(self.window):
            supply.warn_unread("window='supply'")
        if not isinstance(self.name, Mapping):
            return changed(cohort, _add_history, self, [(self.name, self.drug, self.event)], supply)
        if not self.name or self.drug is not None or self.event is not None:
            raise DesignError(
                "A dict as name must give each new column its codes, as in {'statin': 'C10AA*', "
                "'stroke': 'event:I63*'}. Leave out drug and event."
            )
        columns = [(name, codes, None) for name, codes in self.name.items()]
        return changed(cohort, _add_history, self, columns, supply)


def _add_history(
    cohort: CohortArrays, step: AddHistory, named: list[tuple[str, Codes, Codes]], supply: Supply
) -> Change:
    """Add a column for each name, drug and event."""
    anchor, on_supply, measure = step.anchor, is_supply(step.window), step.measure
    what, offsets = _in_words(measure), [-OPEN_END, 0] if on_supply else _read_window(step.window)
    date = date_in_words(anchor, cohort.ledger.methods)
    since, until = (None if abs(day) == OPEN_END else day for day in offsets)
    when = f"whose supply covered {date}" if on_supply else days_from(since, until, date)
    origin, known = date_column(cohort, anchor, "anchor")
    first, last = (np.clip(origin + offset, -MAX_DAY, MAX_DAY) for offset in offsets)
    counts, columns = Counts(cohort.size), {}
    if len(named) >= _WORTH_AN_INDEX:
        cohort = CohortArrays(cohort.frame, indexed=True)
    for name, drug, event in named:
        check_new_column(cohort, name)
        found, source = named_records(cohort, drug, event, counts, name if len(named) > 1 else None)
        found = [
            each.where(
                known[each.person]
                & (each.day >= first[each.person])
                & (each.day <= last[each.person])
            )
            for each in found
        ]
        if on_supply:
            found = [_covering(each, supply, origin) for each in found]
        source["anchor"], source["window"] = anchor, offsets
        counts.ledger.sources[name] = source
        if isinstance(measure, str):
            columns[name] = _measure(found, measure, origin, known)
        else:
            columns[name], n_tied = _latest_values(found, measure[1], len(cohort))
            counts.warnings[RecordWarning, _TIED.format(column=measure[1], name=name)] = n_tied
        meaning = f"{what} {records_in_words(drug, event)} {when}"
        counts.ledger.methods.append(definition(name, meaning))
    counts.ledger.methods += supply.sentences * on_supply

    observed = cohort.periods.covered_days(np.arange(len(cohort)), first, last)
    is_open = OPEN_END in map(abs, offsets)
    short = observed == 0 if is_open else observed <= last - first
    which, names = "any day" if is_open else "every day", shorten(list(columns), 3)
    text = _UNOBSERVED.format(days=which, names=names, anchor=anchor)
    counts.warnings[DesignWarning, text] = int(np.count_nonzero(short & known))
    return with_columns(cohort, columns, counts)


def _in_words(measure: Measure) -> str:
    if isinstance(measure, str):
        return _MEASURES.get(measure, f"the sum of {measure} over every")
    if isinstance(measure, tuple | list) and len(measure) == 2 and measure[0] == "last":
        return f"the {measure[1]} of the last"
    raise DesignError(
        "measure must be 'any', 'count', 'days_since', a column to sum, or ('last', column); got "
        f"{measure!r}."
    )


def _covering(earlier: Records, supply: Supply, day: Ints) -> Records:
    """Return the prescriptions whose supply is in use on each person's `day`."""
    used, own = supply.days(earlier), day[earlier.person]
    return earlier.where((used.first <= own) & (own <= used.last))


def _read_window(window: DaysFromAnchor) -> list[int]:
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise DesignError(
            "window must be a pair (first, last) of days from the anchor, such as (-365, -1), "
            f"with None for no limit, or 'supply'; got {window!r}."
        )
    first = -OPEN_END if window[0] is None else whole_days(window[0], "window")
    last = OPEN_END if window[1] is None else whole_days(window[1], "window")
    if last < first:
        raise DesignError(
            f"window ends before it starts: {window!r}. Days before the anchor are negative, as "
            "in (-365, -1)."
        )
    return [first, last]


def _measure(found: list[Records], measure: str, origin: Ints, known: Mask) -> object:
    """Return the column's values, which are missing where the anchor is."""
    n_rows = len(origin)
    if measure in ("any", "count"):
        count = np.sum([np.bincount(each.person, minlength=n_rows) for each in found], axis=0)
        if measure == "any":
            return count > 0 if known.all() else pd.arrays.BooleanArray(count > 0, ~known)
        return count if known.all() else pd.arrays.IntegerArray(count, ~known)
    if measure == "days_since":
        latest = np.full(n_rows, -OPEN_END)
        for each in found:
            np.maximum.at(latest, each.person, each.day)
        return np.where(latest > -OPEN_END, origin - latest, np.nan)
    sums = [np.bincount(each.person, _amounts(each, measure), n_rows) for each in found]
    return np.where(known, np.sum(sums, axis=0), np.nan)


def _latest_values(found: list[Records], column: str, n_rows: int) -> tuple[object, int]:
    """Return each person's latest value, and the number who have several on that day."""
    for own in found:
        _check_column(own, column)
    rows = stack(
        [
            pd.DataFrame(
                {"person": own.person, "day": own.day, "value": own.values(column, "measure")}
            )
            for own in found
        ]
    ).dropna()
    rows = rows[rows["day"] == rows.groupby("person")["day"].transform("max")].drop_duplicates()
    tied = rows["person"].duplicated(keep=False)
    highest = rows[tied].sort_values("value").drop_duplicates("person", keep="last")
    values = stack([rows[~tied], highest]).set_index("person")["value"]
    if values.dtype.kind in "iu":  # The type must not depend on whether anybody lacks a value.
        values = values.astype(float)
    elif pd.api.types.infer_dtype(values) == "boolean":
        values = values.astype("boolean")
    return values.reindex(range(n_rows)).array, len(highest)


def _check_column(records: Records, column: str) -> None:
    if column not in records.table.column_names:
        raise DesignError(
            "measure must be 'any', 'count', 'days_since' or a column to sum, or ('last', column); "
            f"got {column!r}. The {records.name} have {shorten(records.table.column_names)}."
        )


def _amounts(records: Records, measure: str) -> Floats:
    _check_column(records, measure)
    values = records.column(measure, "measure")
    if len(values) and values.dtype.kind not in "iufb":
        raise DesignError(
            f"measure sums {records.name}.{measure}, which holds {values.dtype}. Convert it to "
            "numbers before make_cohort."
        )
    return np.asarray(values, dtype=float)
