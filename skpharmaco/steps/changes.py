"""What a step does to a cohort, apart from the history that it adds to.

Every step is a function from `CohortArrays` to a `Change`, and reads no other person's rows.
The changes to the partitions of one cohort are therefore recorded together.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.conditions import WhereCounts, warn_of_conditions
from skpharmaco.codes.marked_codes import exposure_set, outcome_set
from skpharmaco.codes.sets import Codes, CodeSet, chosen_codes, pooled_set
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError, NoCasesWarning, RecordError
from skpharmaco.messages import shorten
from skpharmaco.tables.ledger import Ledger, Size, Source
from skpharmaco.tables.nesting import NESTED_COLUMNS
from skpharmaco.tables.problems import row_problem
from skpharmaco.tables.times import read_times


@dataclass
class Counts:
    """The size `before` a step, a `ledger` of that step alone, and what to warn of.

    A key of `doubts` is a warning's class and its text, which follows the count.
    """

    before: Size
    ledger: Ledger = field(default_factory=Ledger)
    doubts: dict[tuple[type[Warning], str], int] = field(default_factory=dict)
    conditions: list[WhereCounts] = field(default_factory=list)

    @classmethod
    def of(cls, cohort: CohortArrays) -> "Counts":
        return cls(Size(len(cohort), int(cohort.periods.days.sum())))


@dataclass(frozen=True, repr=False)
class Change:
    frame: pd.DataFrame
    counts: Counts

    def recorded(self) -> pd.DataFrame:
        """Return the new cohort, with this step in its history."""
        return record(Ledger.of(self.frame), [self.counts]).store_in(self.frame)


def record(history: Ledger, partitions: Sequence[Counts]) -> Ledger:
    """Add one step to a cohort's history, and give its warnings."""
    before = Size.total([each.before for each in partitions])
    history.settle(before)
    doubts: dict[tuple[type[Warning], str], int] = {}
    for each in partitions:
        history.add(each.ledger)
        doubts |= {key: doubts.get(key, 0) + n for key, n in each.doubts.items()}
    history.sources |= partitions[0].ledger.sources
    history.cuts += partitions[0].ledger.cuts
    history.methods += partitions[0].ledger.methods
    warn_of_conditions(each.conditions for each in partitions)
    for (category, text), n in doubts.items():
        if n:
            warnings.warn(f"{n:,} {text}", category, stacklevel=5)
    if before.persons and history.size and not history.size.persons:
        warnings.warn("Nobody is left after this restriction.", NoCasesWarning, stacklevel=5)
    return history


def check_new_column(cohort: CohortArrays, name: str) -> None:
    if not isinstance(name, str) or not name:
        raise DesignError(f"name must be the new column's name, as text; got {name!r}.")
    if name in cohort.frame.columns:
        raise DesignError(
            f"The cohort already has a column {name!r}. Choose another name, or drop it first."
        )


def with_column(cohort: CohortArrays, name: str, values: object, counts: Counts) -> Change:
    frame = cohort.frame.copy()
    frame[name] = values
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
    bad = times.unreadable | (times.known & (times.are_dates != cohort.are_dates))
    if bad.any():
        problem = f"is not {'a date' if cohort.are_dates else 'a day number'}"
        rows = cohort.frame[[key]].set_axis(pd.Index(cohort.frame["person_id"]))
        remedy = f"{argument} needs times like those in the records."
        raise RecordError(row_problem(f"persons.{key}", problem, rows, bad, remedy))
    return times.days, times.known
