"""Put other events, prescriptions and deaths into a cohort, without making it again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from skpharmaco.array_types import Ints, Mask
from skpharmaco.checks.observed.follow_up import NEVER, Days, death_days, first_days
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignError
from skpharmaco.tables.frames import arrow_to_series
from skpharmaco.tables.nesting import CODE_COLUMNS, arrow_times, nest
from skpharmaco.tables.times import read_times, write_times
from skpharmaco.timeline.keys import pack


class Edit(NamedTuple):
    """The rows of one table that are `dropped`, and copies of its `rows` on the days `added`."""

    table: str
    dropped: Ints
    added: Days
    rows: Ints


@dataclass(frozen=True, repr=False)
class Swap:
    """A cohort whose `real` events make way for others, which copy their codes and columns.

    Events from before a person's observation stay, as history. `tables` has the records from which
    rows are copied; without a real event, one is made up and appended.
    """

    cohort: CohortArrays
    event: CodeSet
    real: Records
    tables: dict[str, Records]
    templates: Ints
    replaced: Ints

    @classmethod
    def of(cls, cohort: CohortArrays, event: CodeSet) -> Swap:
        real = cohort.records_of(event)
        tables = {name: getattr(cohort, name) for name in CODE_COLUMNS}
        entry = cohort.days("observation_start", "plant")
        templates, replaced = real.rows, real.rows[real.day >= entry[real.person]]
        if len(real) == 0:
            templates = replaced = np.array([len(tables[real.name])])
            tables[real.name] = _with_template(tables[real.name], event, len(cohort) - 1)
        return cls(cohort, event, real, tables, templates, replaced)

    @cached_property
    def has_history(self) -> Mask:
        entry = self.cohort.days("observation_start", "plant")
        return first_days(self.real, len(self.cohort)) < entry

    def with_events(
        self,
        events: Days,
        rng: np.random.Generator,
        treatment: Edit | None = None,
        deaths: Ints | None = None,
    ) -> CohortArrays:
        """Return the new cohort. `deaths` has a day for everybody, mostly `NEVER`."""
        rows = rng.choice(self.templates, len(events.day))
        edits = [Edit(self.real.name, self.replaced, events, rows), *filter(None, [treatment])]
        frame, tables = self.cohort.frame.copy(deep=False), dict(self.tables)
        if deaths is not None:
            self._record_deaths(frame, deaths)
        for name, records in self.tables.items():
            if (own := [edit for edit in edits if edit.table == name]) or deaths is not None:
                tables[name] = records = _edited(records, own, deaths, self.cohort.are_dates)
                frame[name] = nest(records.table, records.person, len(frame))
        planted = CohortArrays(frame)
        planted.prescriptions, planted.events = tables["prescriptions"], tables["events"]
        return planted

    def _record_deaths(self, frame: pd.DataFrame, deaths: Ints) -> None:
        """End observation at death, unless the cohort keeps the planned ends of those who died."""
        (real, end), are_dates = self._ends, self.cohort.are_dates
        death = np.minimum(real, deaths)
        frame["death_date"] = write_times(death, are_dates, death == NEVER)
        if 2 * np.sum(end > real) <= np.sum(real < NEVER):
            frame["observation_end"] = write_times(np.minimum(end, deaths), are_dates)
            if "censored" in frame.columns:
                frame["censored"] = frame["censored"] | (deaths <= end)

    @cached_property
    def _ends(self) -> tuple[Ints, Ints]:
        return death_days(self.cohort), self.cohort.days("observation_end", "plant")


def overlap(ours: Records, theirs: Records) -> bool:
    """Return whether some record of one cohort is among both."""
    return ours.name == theirs.name and bool(np.isin(ours.rows, theirs.rows).any())


def _edited(records: Records, edits: list[Edit], deaths: Ints | None, are_dates: bool) -> Records:
    kept = np.ones(len(records), bool) if deaths is None else records.day <= deaths[records.person]
    none = records.rows[:0]
    person, day, rows = none, none, none
    for edit in edits:
        kept[edit.dropped] = False
        person, day = np.r_[person, edit.added.person], np.r_[day, edit.added.day]
        rows = np.r_[rows, edit.rows]
    order = np.argsort(keys := pack(person, day), kind="stable")
    if deaths is not None:
        order = order[(day <= deaths[person])[order]]
    # Most records stay as they are, so the new ones are merged in, and nothing else is sorted.
    staying = np.flatnonzero(kept)
    places = np.searchsorted(staying, np.searchsorted(records.keys, keys[order], side="right"))
    copied = records.where(np.insert(staying, places, rows[order]))
    new = places + np.arange(len(places))
    copied.person[new], copied.day[new] = person[order], day[order]

    columns = {}
    for key, values in zip(records.table.column_names, records.table.columns, strict=True):
        if key == "date":
            columns[key] = arrow_times(copied.day, are_dates)
        elif key == "end_date":
            ends = read_times(arrow_to_series(values.take(copied.rows)))
            moved = ends.days + copied.day - records.day[copied.rows]
            columns[key] = arrow_times(moved, are_dates, ~ends.known)
        else:
            columns[key] = values.take(copied.rows)
    return replace(copied, table=pa.table(columns), rows=np.arange(len(copied)))


def _with_template(records: Records, event: CodeSet, last_person: int) -> Records:
    """Append a record that the `event` matches."""
    pattern, key = event.patterns[0], CODE_COLUMNS[records.name]
    items, where = ([pattern], {}) if isinstance(pattern, str) else (pattern.codes, pattern.where)
    spelled = [(item if isinstance(item, str) else item[0]).rstrip("*") for item in items]
    code = spelled[int(np.argmax(event.matches(spelled)))]
    row = {key: code} | {column: next(iter(values)) for column, values in where.items()}
    table = records.table if len(records) else records.table.select(["date"])
    try:
        template = pa.Table.from_pylist([row])
        shared = [table.field(k) if k in table.column_names else template.field(k) for k in row]
        template = template.cast(pa.schema(shared))
    except pa.ArrowException as error:
        raise DesignError(
            f"No record has the event {event.name!r}, and none could be made up, as it does not "
            "suit the types of the records' columns. Name a code like those in the records."
        ) from error
    return replace(
        records,
        person=np.r_[records.person, last_person],
        day=np.r_[records.day, NEVER],
        code=np.r_[records.code, len(records.codes)],
        rows=np.arange(len(records) + 1),
        codes=[*records.codes, template[key][0].as_py()],
        table=pa.concat_tables([table, template], promote_options="default").combine_chunks(),
        index=None,
    )
