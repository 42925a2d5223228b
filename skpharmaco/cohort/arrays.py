"""A cohort as the plain arrays that transformers work on. A person is a row position."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.code_list import replaced
from skpharmaco.codes.conditions import Conditions, WhereCounts, levels_of, meeting
from skpharmaco.codes.sets import Code, CodeSet, by_table
from skpharmaco.cohort.stacked import as_cohort
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten
from skpharmaco.tables.frames import arrow_to_series, one_chunk
from skpharmaco.tables.ledger import Ledger, Size
from skpharmaco.tables.nesting import CODE_COLUMNS, NESTED_COLUMNS, arrow_days, unnest
from skpharmaco.tables.periods import cohort_days, observation_periods
from skpharmaco.tables.problems import refuse_persons, refuse_rows
from skpharmaco.timeline.keys import expand_ranges, pack

_MOST_KEPT = 4_000_000  # Records, of 20 bytes each.


@dataclass(frozen=True, repr=False)
class CodeIndex:
    """The records with code c are ``order[starts[c]:][:counts[c]]``."""

    order: Ints
    starts: Ints
    counts: Ints

    @classmethod
    def of(cls, code: Ints, n_codes: int) -> CodeIndex:
        counts = np.bincount(code, minlength=n_codes)
        narrow = code.astype(np.min_scalar_type(n_codes))  # Up to 16 bits get a radix sort.
        return cls(np.argsort(narrow, kind="stable"), np.cumsum(counts) - counts, counts)

    def find(self, wanted: Mask) -> Ints:
        """Return the positions, in order, of the records with the `wanted` codes."""
        places = expand_ranges(self.starts[wanted], self.counts[wanted])[1]
        return np.sort(self.order[places], kind="stable")


@dataclass(frozen=True, repr=False)
class Records:
    """Some of a cohort's prescriptions or events, sorted by person and day.

    Record i is row ``rows[i]`` of `table`, and has the code ``codes[code[i]]``.
    """

    name: str
    person: Ints
    day: Ints
    code: Ints
    rows: Ints
    codes: list[Code]
    table: pa.Table
    person_ids: pd.Series
    index: CodeIndex | None = None
    # A fit and its checks ask for one drug several times.
    _latest: dict[bytes, Records] = field(default_factory=dict, init=False, compare=False)

    def __len__(self) -> int:
        return len(self.person)

    @property
    def keys(self) -> Ints:
        return pack(self.person, self.day)

    def where(self, keep: Mask | Ints) -> Records:
        if keep.dtype == bool:
            if keep.all():
                return self
            keep = np.flatnonzero(keep)  # Once, where a mask would be searched for each array.
        person, day, code, rows = (a[keep] for a in (self.person, self.day, self.code, self.rows))
        return replace(self, person=person, day=day, code=code, rows=rows, index=None)

    def matching(self, *sets: CodeSet) -> Records:
        """Return the records that are in one of the `sets`."""
        if foreign := [each.name for each in sets if each.table not in (None, self.name)]:
            raise DesignError(f"{shorten(foreign)} cannot be used here, as only {self.name} can.")
        parts = [part for each in sets for part in each.by_condition(self.codes)]
        wanted = np.logical_or.reduce([codes for codes, _ in parts])
        found = self._with_codes(wanted)
        columns = {key for _, conditions in parts for key in conditions}
        if not columns or len(found) == 0:
            return found
        kept = [codes[found.code] & found.meeting(conditions) for codes, conditions in parts]
        return found.where(np.logical_or.reduce(kept))

    def _with_codes(self, wanted: Mask) -> Records:
        if (found := self._latest.get(key := wanted.tobytes())) is None:
            found = self.where(wanted[self.code] if self.index is None else self.index.find(wanted))
            if found is not self and len(found) < _MOST_KEPT:
                self._latest.clear()
                self._latest[key] = found
        return found

    def meeting(self, conditions: Conditions, *, loose: bool = False) -> Mask:
        """Mark the records whose other columns hold one of the values given for each."""
        return meeting(conditions, self.levels, len(self), loose=loose)

    def where_counts(self, *sets: CodeSet) -> list[WhereCounts]:
        """Count, for each code list with a ``where``, the records that meet it."""
        counts = []
        for each in (each for codes in sets for each in codes.lists if each.where):
            found = self.matching(CodeSet(each.label, (replaced(each, where={}),)))
            counts.append(WhereCounts.of(each, found.levels, len(found)))
        return counts

    def levels(self, key: str) -> tuple[Ints, list[Any]]:
        """Return each record's place among a column's distinct values, and those; None is last."""
        return levels_of(self.values(key, "where"))

    def column(self, key: str, argument: str) -> pd.Series:
        """Return the complete column that `argument` names."""
        values = self.values(key, argument)
        self.refuse(values, values.isna().to_numpy(), "is missing", "Fill it in, or drop them.")
        return values

    def values(self, key: str, argument: str) -> pd.Series:
        if key not in self.table.column_names:
            if len(self) == 0:
                return pd.Series([], dtype=float, name=key)
            raise DesignError(
                f"{argument} names {key!r}, but the {self.name} have only "
                f"{shorten(self.table.column_names)}."
            )
        return arrow_to_series(self.table[key].take(self.rows)).rename(key)

    def refuse(self, values: pd.Series, bad: Mask, problem: str, remedy: str) -> None:
        if bad.any():
            rows = values.to_frame().set_axis(pd.Index(self.person_ids.take(self.person)))
            refuse_rows(f"{self.name}.{values.name}", problem, rows, bad, remedy)


class CohortArrays:
    """A read-only view of a cohort or of stacked records, unpacked as far as it is used.

    If it is `indexed`, its records are sorted by code once, which pays over many look-ups.
    """

    def __init__(
        self, X: Any, *, indexed: bool = False, known: dict[str, list[Code]] | None = None
    ) -> None:
        self.frame = as_cohort(X)
        self.periods, self.are_dates = observation_periods(self.frame)
        self._indexed = indexed
        self._known = known or {}

    @classmethod
    def of(cls, X: Any) -> CohortArrays:
        """Unpack `X`, unless a caller that fits many models has done so already."""
        return X if isinstance(X, cls) else cls(X)

    def __len__(self) -> int:
        return len(self.frame)

    def __getstate__(self) -> dict[str, Any]:
        # A worker unpacks the records in less time than it takes to send them twice.
        return {key: v for key, v in vars(self).items() if key not in CODE_COLUMNS}

    def take(self, rows: Ints) -> CohortArrays:
        """Return some rows, which still answer `known_codes` for the whole."""
        known = {name: self.known_codes(name) for name in CODE_COLUMNS}
        return CohortArrays(self.frame.take(rows), indexed=self._indexed, known=known)

    @property
    def size(self) -> Size:
        return Size(len(self), int(self.periods.days.sum()))

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger.of(self.frame)

    @cached_property
    def first_rows(self) -> Mask:
        """Mark each person's first row. Matched sets and resamples repeat persons and records."""
        return ~self.frame["person_id"].duplicated().to_numpy()

    @cached_property
    def repeats_ids(self) -> bool:
        return not pd.Index(self.frame["person_id"]).is_unique

    @cached_property
    def prescriptions(self) -> Records:
        return self._records("prescriptions")

    @cached_property
    def events(self) -> Records:
        return self._records("events")

    def records_of(self, codes: CodeSet) -> Records:
        """Return the records of a drug, an outcome or a term, from the table that it names."""
        return self.table_of(codes).matching(codes)

    def records_by_table(self, sets: Sequence[CodeSet]) -> list[Records]:
        """Return the records that are in one of the `sets`, for each table that those name."""
        return [getattr(self, name).matching(*own) for name, own in by_table(sets).items()]

    def where_counts(self, *sets: CodeSet) -> list[WhereCounts]:
        """As for `Records`, each in the table that `records_of` reads."""
        listed = (codes for codes in sets if any(each.where for each in codes.lists))
        return [own for codes in listed for own in self.table_of(codes).where_counts(codes)]

    def table_of(self, codes: CodeSet) -> Records:
        return self.prescriptions if codes.table == "prescriptions" else self.events

    @cached_property
    def representative_rows(self) -> Ints:
        """A few rows with which some of the cohort has the span and the columns that all of it has.

        They are observed first or last, or are the first with a value in a column.
        """
        periods = self.periods
        ends = [periods.first.argmin(), periods.last.argmax()] if len(periods) else []
        columns = (values for key, values in self.frame.items() if key not in NESTED_COLUMNS)
        filled = [np.flatnonzero(values.notna().to_numpy())[:1] for values in columns]
        return np.concatenate([periods.person[ends], *filled])

    def known_codes(self, name: str) -> list[Code]:
        """The codes in "prescriptions" or "events", with those of the cohort this was cut from.

        A rare code that one fold lacks is thus no misspelling.
        """
        if name not in self._known:
            present = getattr(self, name).codes
            self._known[name] = sorted({*present, *self.ledger.codes.get(name, ())}, key=str)
        return self._known[name]

    def has(self, key: str) -> bool:
        """Return whether the persons have this column, and it is not wholly empty."""
        return key in self.frame.columns and bool(len(self) == 0 or self.frame[key].notna().any())

    def person_ids(self, person: Ints) -> Any:
        ids = self.frame["person_id"]
        return ids.to_numpy()[person] if ids.dtype.kind in "iu" else ids.array.take(person)

    def has_any(self, person: Ints) -> Mask:
        """Mark the rows of the cohort that occur in `person`."""
        found = np.zeros(len(self), dtype=bool)
        found[person] = True
        return found

    def days(self, key: str, argument: str, needed: Ints | None = None, or_else: str = "") -> Ints:
        """Return a time column for every row. It must be known in the `needed` rows."""
        self._require(key, argument)
        return cohort_days(self.frame, key, needed, or_else)

    def column(self, key: str, argument: str, needed: Ints | None = None) -> pd.Series:
        """Return a person column for every row. It must be known in the `needed` rows."""
        self._require(key, argument)
        values = self.frame[key].reset_index(drop=True)
        missing = values.isna().to_numpy()
        if needed is not None and missing.any():
            missing = missing & self.has_any(needed)
        remedy = f"{argument} needs it: fill it in, or leave these persons out."
        refuse_persons(self.frame, key, "is missing", missing, remedy)
        return values

    def _require(self, key: str, argument: str) -> None:
        present = [name for name in self.frame.columns if name not in NESTED_COLUMNS]
        if key not in present:
            raise DesignError(
                f"{argument} needs the column {key!r}, but the persons have {shorten(present)}."
            )

    def _records(self, name: str) -> Records:
        table, person = unnest(self.frame[name])
        encoded = one_chunk(table[CODE_COLUMNS[name]]).dictionary_encode()
        code, codes = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        return Records(
            name=name,
            person=person,
            day=arrow_days(table["date"]),
            code=code,
            rows=np.arange(len(person)),
            codes=codes,
            table=table,
            person_ids=self.frame["person_id"],
            index=CodeIndex.of(code, len(codes)) if self._indexed else None,
        )
