"""A cohort's history, kept in ``cohort.attrs`` so that it follows every slice.

Each entry holds what one step removed, so the ledgers of partitions add up, and what was left
after each step is counted backwards from the cohort in hand.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

import pandas as pd

from skpharmaco.exceptions import RecordWarning
from skpharmaco.messages import Count, Label, Message, joined, warn
from skpharmaco.tables.frames import attributes
from skpharmaco.tables.periods import observation_periods

_KEY = "skpharmaco"
_ORIGIN_KEY = "skpharmaco.origin"
_REASONS_SHOWN = 3
_BEFOREHAND = "beforehand: "
SELECTED_BY_HAND = "selected by hand"
SAMPLED = "sampled into matched sets (a person counts once in each)"


class Size(NamedTuple):
    """A cohort's rows, and their observed days if those are known."""

    persons: int
    days: int | None

    @classmethod
    def of(cls, cohort: pd.DataFrame) -> Size:
        return cls(len(cohort), int(observation_periods(cohort)[0].days.sum()))

    @classmethod
    def total(cls, sizes: Sequence[Size]) -> Size:
        known = [size.days for size in sizes if size.days is not None]
        days = sum(known) if len(known) == len(sizes) else None
        return cls(sum(size.persons for size in sizes), days)

    def less(self, other: Size) -> Size:
        days = None if self.days is None or other.days is None else self.days - other.days
        return Size(self.persons - other.persons, days)


NOTHING = Size(0, 0)


class Entry(NamedTuple):
    """A step, with what it `removed`."""

    step: str
    removed: Size
    set_aside: int = 0
    always_shown: bool = False

    def is_shown(self) -> bool:
        return self.always_shown or bool(self.set_aside) or any(self.removed)


class Source(TypedDict):
    """The codes that a column was made from. A look-back has its anchor and its window of days."""

    drugs: list[str | int]
    events: list[str | int]
    anchor: str | None
    window: list[int] | None


class Cut(TypedDict):
    """A cut in observation by `restrict`, with its date column and that column's source."""

    rule: Literal["since", "until", "during", "outside"]
    column: str | None
    source: Source | None
    shift: NotRequired[int]  # Days from the column's date to the cut.


class SampledEvent(TypedDict):
    """The event of `sample_controls`: lists of the codes that matched, each with its `where`."""

    name: str
    table: str
    lists: list[tuple[list[str | int], dict[str, Any]]]


@dataclass
class Ledger:
    """What happened between the extract and a cohort.

    `set_aside` totals the counts by reason, and `entries` lists the steps in order, from the
    row named `start`. `size` is what they left, and `codes` are those of each whole table.
    `methods` has the steps' rules in sentences, for a report.
    """

    set_aside: dict[str, int] = field(default_factory=dict)
    codes: dict[str, list[str | int]] = field(default_factory=dict)
    start: str = "in the extract"
    entries: list[Entry] = field(default_factory=list)
    size: Size | None = None
    sources: dict[str, Source] = field(default_factory=dict)
    cuts: list[Cut] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    sampled_event: SampledEvent | None = None

    def __post_init__(self) -> None:
        self._n_settled = len(self.entries)  # Only later entries may be added to.
        self._new: dict[str, int] = {}

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Ledger:
        stored = json.loads(attributes(frame).get(_KEY, "{}"))
        if not stored:  # A merge, or another library, may have dropped the steps.
            return cls(start="as given (any earlier steps are unknown)")
        if "entries" not in stored:
            return _from_format_1(stored, is_matched="match_id" in frame.columns)
        entries = [
            Entry(step, Size(*lost), *rest) for step, lost, *rest in stored.pop("entries", ())
        ]
        size = stored.pop("size", None)
        return cls(**stored, entries=entries, size=size and Size(*size))

    @classmethod
    def of_cohort(cls, cohort: pd.DataFrame) -> Ledger:
        """Return a cohort's ledger, with a step for what the user has done by hand since."""
        return cls.of(cohort).settle(Size.of(cohort))

    @classmethod
    def of_tables(cls, tables: Iterable[Any]) -> Ledger:
        """Start from what long tables carry: an earlier cohort's history, and readers' counts."""
        found = [cls.of(table) for table in tables]
        ledger = next((each for each in found if each.size is not None), cls())
        for each in found:
            if each.size is None:
                ledger.add(each)
        return ledger

    def count(self, reason: str, n_rows: int) -> None:
        """Count rows that were set aside, merged or filled in, at the cost of no person."""
        self._total(reason, int(n_rows))
        self._enter(Entry(_BEFOREHAND + reason, NOTHING, int(n_rows)))

    def exclude(self, reason: str, n_persons: int, days: int | None = None) -> None:
        """Count persons who were left out, and the observed `days` that were, if known."""
        n_persons = int(n_persons)
        lost_days = int(days) if days is not None else None if n_persons else 0
        self._total(reason, n_persons)
        self._enter(Entry(_BEFOREHAND + reason, Size(n_persons, lost_days), n_persons))

    def add(self, other: Ledger) -> None:
        """Take in the counts of another table, or of other persons."""
        for reason, n_rows in other.set_aside.items():
            self._total(reason, n_rows)
        place = len(self.entries)
        for entry in reversed(other.entries):  # A step that is new here goes before its successor.
            place = self._enter(entry, place)
        for name, codes in other.codes.items():
            self.codes[name] = sorted({*self.codes.get(name, ()), *codes}, key=str)

    def add_partitions(self, parts: Sequence[Ledger]) -> None:
        """Take in the settled ledgers of all the partitions of one cohort."""
        for part in parts:
            self.add(part)
        self.settle(Size.total([part.size or NOTHING for part in parts]))

    def settle(self, size: Size, step: str | None = None) -> Ledger:
        """End a stage with a cohort of this size.

        What the entries do not account for is the work of `step`, or else was done by hand.
        """
        removed = NOTHING if self.size is None else self.size.less(size)
        if self.size is not None:  # A first stage keeps its idle steps, to align partitions by.
            stage = slice(self._n_settled, None)
            self.entries[stage] = filter(Entry.is_shown, self.entries[stage])
        if step is not None:
            self.entries.append(Entry(step, removed, always_shown=True))
        elif removed.persons or removed.days:
            self.entries.insert(self._n_settled, Entry(_by_hand(removed), removed))
        self.size, self._n_settled = size, len(self.entries)
        return self

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Make this the only attribute of a new frame."""
        frame.attrs = {}
        return self.store_in(frame)

    def store_in(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Replace a frame's ledger, and keep the user's own attributes."""
        # As text, because pandas deep-copies attrs in every operation.
        stored = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        frame.attrs = frame.attrs | {_KEY: json.dumps(stored)}
        return frame

    def warn(self) -> None:
        """Warn of the counts that are new since the ledger was read."""
        if not self._new:
            return
        largest = sorted(self._new, key=self._new.__getitem__, reverse=True)[:_REASONS_SHOWN]
        counts = [
            Message("{reason}: {n}", reason=Label(reason), n=Count(n))
            for reason, n in self._new.items()
            if reason in largest
        ]
        if n_more := len(self._new) - len(largest):
            template = "and {n} more. For all of the counts, see cohort.pharmaco.describe()"
            counts.append(Message(template, n=Label(n_more)))
        message = Message(
            "Some records were set aside or merged. {counts}.", counts=joined(counts, "; ")
        )
        warn(RecordWarning, message)

    def _total(self, reason: str, n_rows: int) -> None:
        if n_rows:
            for counts in (self.set_aside, self._new):
                counts[reason] = counts.get(reason, 0) + n_rows

    def _enter(self, entry: Entry, place: int | None = None) -> int:
        """Add to this stage's entry of the same name, or insert one. Return its position."""
        if self.size is not None:
            self.size = self.size.less(entry.removed)
        for position in range(self._n_settled, len(self.entries)):
            if (same := self.entries[position]).step == entry.step:
                self.entries[position] = same._replace(
                    removed=Size.total([same.removed, entry.removed]),
                    set_aside=same.set_aside + entry.set_aside,
                )
                return position
        place = len(self.entries) if place is None else place
        self.entries.insert(place, entry)
        return place


def mark_origin(table: pd.DataFrame, files: Any) -> pd.DataFrame:
    """Tag a reader's counts with their `files`, so that equal counts of others differ."""
    table.attrs[_ORIGIN_KEY] = str(zlib.crc32(ascii(files).encode()))
    return table


def ledger_identity(table: pd.DataFrame) -> tuple[tuple[str, str], ...]:
    """Return the attrs that hold a table's ledger, and say where it came from."""
    return tuple((key, table.attrs[key]) for key in (_KEY, _ORIGIN_KEY) if key in table.attrs)


def _by_hand(removed: Size) -> str:
    if removed.persons == 0:
        return "observation changed by hand"
    return SELECTED_BY_HAND if removed.persons > 0 else "added or repeated by hand"


def _from_format_1(stored: dict[str, Any], is_matched: bool) -> Ledger:
    """Format 1 has totals by reason, but knows neither the extract nor what was done by hand."""
    start = "in the saved cohort" if is_matched else "in the extract (at least)"
    ledger = Ledger(codes=stored.get("codes", {}), start=start)
    for reason, n_rows in stored.get("set_aside", {}).items():
        lost_persons = reason.endswith("(restrict)") or reason in (
            "persons never observed in the study period",
            "persons without an observation period",
        )
        (ledger.exclude if lost_persons and not is_matched else ledger.count)(reason, n_rows)
    return Ledger(ledger.set_aside, ledger.codes, start, ledger.entries)
