"""What a step does to the persons of one partition, and how that enters the cohort's history."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.api_types import Frame
from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.conditions import WhereCounts, warn_of_conditions
from skpharmaco.codes.marked_codes import exposure_set, outcome_set
from skpharmaco.codes.sets import Codes, CodeSet, chosen_codes, pooled_set
from skpharmaco.codes.wording import date_in_words, days_in_words
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.cohort.parts import on_arrays
from skpharmaco.exceptions import DesignError, NoCasesWarning
from skpharmaco.messages import Count, Label, Message, Persons, shorten, warn
from skpharmaco.partitions.steps import MappedStep
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.frames import is_dask
from skpharmaco.tables.ledger import Ledger, Size, Source
from skpharmaco.tables.nesting import NESTED_COLUMNS
from skpharmaco.tables.problems import refuse_persons
from skpharmaco.tables.times import kind_of_time, read_times
from skpharmaco.timeline.keys import MAX_DAY

DateColumn = str | tuple[str, Duration]  # A pair shifts the date.


@dataclass
class Counts:
    """The size `before` a step, a `ledger` of that step alone, and what to warn of.

    A key of `warnings` is a warning's class and its text, which follows the count.
    """

    before: Size
    ledger: Ledger = field(default_factory=Ledger)
    warnings: dict[tuple[type[Warning], str], int] = field(default_factory=dict)
    conditions: list[WhereCounts] = field(default_factory=list)


class Change(NamedTuple):
    frame: pd.DataFrame
    counts: Counts


def changed(cohort: Any, change: Callable[..., Change], *arguments: Any) -> Frame:
    """Return the cohort after ``change(arrays, *arguments)``, which works person by person."""
    if is_dask(cohort):
        return changed_parts(cohort.to_delayed(), on_arrays, change, *arguments)
    frame, counts = change(cohort, *arguments)
    return _record(Ledger.of(frame), [counts]).store_in(frame)


def changed_parts(parts: Sequence[Any], change: Callable[..., Change], *arguments: Any) -> Frame:
    step = MappedStep.run(change, parts, *arguments)
    return step.frame(_record(Ledger.of(step.header), step.summaries))


def _record(history: Ledger, partitions: Sequence[Counts]) -> Ledger:
    """Add one step to a cohort's history, and give its warnings."""
    before = Size.total([each.before for each in partitions])
    history.settle(before)
    warnings: dict[tuple[type[Warning], str], int] = {}
    for each in partitions:
        history.add(each.ledger)
        warnings |= {key: warnings.get(key, 0) + n for key, n in each.warnings.items()}
    history.sources |= partitions[0].ledger.sources
    history.cuts += partitions[0].ledger.cuts
    history.methods += partitions[0].ledger.methods
    warn_of_conditions(each.conditions for each in partitions)
    for (category, text), n in warnings.items():
        if n:
            what = Persons(n) if text.startswith("persons ") else Count(n)
            warn(category, Message("{n} {text}", n=what, text=Label(text)))
    if before.persons and history.size and not history.size.persons:
        warn(NoCasesWarning, Message("Nobody is left after this restriction."))
    return history


def check_new_column(cohort: CohortArrays, name: str) -> None:
    if not isinstance(name, str) or not name:
        raise DesignError(f"name must be the new column's name, as text; got {name!r}.")
    if name in cohort.frame.columns:
        raise DesignError(
            f"The cohort already has a column {name!r}. Choose another name, or drop it first."
        )


def with_columns(cohort: CohortArrays, columns: Mapping[str, Any], counts: Counts) -> Change:
    frame = pd.concat([cohort.frame, pd.DataFrame(columns, index=cohort.frame.index)], axis=1)
    frame.attrs = cohort.frame.attrs
    return Change(frame, counts)


def named_records(
    cohort: CohortArrays, drug: Codes, event: Codes, counts: Counts, argument: str | None = None
) -> tuple[list[Records], Source]:
    """Return the records of `drug` and of `event`, a table each, and the codes that matched."""
    sets: dict[str, list[CodeSet]] = {"prescriptions": [], "events": []}
    if drug is not None:
        exposure = exposure_set(drug, argument or "drug", cohort.known_codes)
        sets[str(exposure.table)].append(exposure)
    if event is not None and argument is not None:
        sets["events"].append(pooled_set(event, argument, cohort.known_codes("events")))
    elif event is not None:
        outcome = outcome_set(event, cohort.known_codes)
        sets[outcome.table or "events"].append(outcome)
    if not any(sets.values()):
        raise DesignError("Say which records to read, with drug=..., event=... or both.")
    found, codes = [], {}
    for table, own in sets.items():
        if own:
            found.append(getattr(cohort, table).matching(*own))
            counts.conditions += getattr(cohort, table).where_counts(*own)
            known = cohort.known_codes(table)
            matched = np.logical_or.reduce([each.matches(known) for each in own])
            codes[table] = chosen_codes(known, matched)
    drugs, events = (codes.get(table, []) for table in sets)
    return found, Source(drugs=drugs, events=events, anchor=None, window=None)


def date_column(cohort: CohortArrays, key: str, argument: str) -> tuple[Ints, Mask]:
    """Return a person column as days, and where it is known."""
    present = [name for name in cohort.frame.columns if name not in NESTED_COLUMNS]
    if not isinstance(key, str) or key not in present:
        raise DesignError(
            f"{argument} must name a date column of the cohort, such as one from add_first; got "
            f"{repr(key)[:60]}. The cohort has {shorten(present, 20)}."
        )
    times = read_times(cohort.frame[key])
    problem, bad = f"is not {kind_of_time(cohort.are_dates)}", times.unlike(cohort.are_dates)
    remedy = f"{argument} needs times like those in the records."
    refuse_persons(cohort.frame, key, problem, bad, remedy)
    return times.days, times.known


class ShiftedDate(NamedTuple):
    """Each person's day, `shift` days from a `column`. A missing date never comes."""

    days: Ints
    column: str
    shift: int

    @classmethod
    def read(cls, cohort: CohortArrays, date: DateColumn, argument: str) -> "ShiftedDate":
        if isinstance(date, tuple | list) and len(date) != 2:
            raise DesignError(
                f"{argument} must be a date column, or a pair such as ('death_date', '-1y'); got "
                f"{date!r}."
            )
        column, duration = date if isinstance(date, tuple | list) else (date, 0)
        shift = whole_days(duration, f"The shift of {argument}")
        days, known = date_column(cohort, column, argument)
        return cls(np.where(known, days + shift, MAX_DAY + 1), column, shift)

    def words(self, methods: Sequence[str] | None = None) -> str:
        """Name the date by its column, or by its definition in the earlier steps' `methods`."""
        date = self.column if methods is None else date_in_words(self.column, methods)
        side = "after" if self.shift > 0 else "before"
        return f"{days_in_words(abs(self.shift))} {side} {date}" if self.shift else date
