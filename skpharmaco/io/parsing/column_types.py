"""Give each column its type, in one file and then across all of a table's files."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.exceptions import RecordError
from skpharmaco.io.formats.chunks import Chunk
from skpharmaco.io.parsing.cells import Column, Sheet, all_true, is_text, matches, plain_numbers
from skpharmaco.io.parsing.column_mapping import ColumnMapping
from skpharmaco.io.parsing.dates import DateColumn, has_clock, read_date_part, read_typed_dates
from skpharmaco.io.parsing.ids_and_codes import alike, read_labels
from skpharmaco.io.parsing.numbers import NumberColumn, not_numbers
from skpharmaco.messages import Label, Message, Private, shorten
from skpharmaco.tables.frames import arrow_to_series, one_chunk
from skpharmaco.tables.labels import padded_twins
from skpharmaco.tables.midnights import ClockTimes
from skpharmaco.tables.schemas import FLAG_COLUMNS

_BOOLEANS = {"true": True, "false": False}
_FLAGS = _BOOLEANS | {"t": True, "f": False, "yes": True, "no": False, "y": True, "n": False}
_NAME_OF_CODES = re.compile(r"dx|diag|dgns|icd|code")
# Columns that change an analysis, though no schema checks them.
_ALSO_USED = {
    "persons": ("birth_year", "death_date"),
    "prescriptions": ("quantity", "n_prescriptions", "position"),
    "events": ("end_date", "position"),
}
_LATE_EVENING = {22 * 3_600, 23 * 3_600}
_Choice = TypeVar("_Choice")
_SAMPLED_VALUES = 2_000


class Conventions:
    """The order of day and month, and the decimal sign.

    The caller's arguments count first, then a file's own columns, then the other files.
    """

    def __init__(self, dayfirst: bool | None, decimal: str | None) -> None:
        self.dayfirst, self.decimal = dayfirst, decimal
        self._orders = defaultdict[str, set[bool | None]](set)
        self._signs = defaultdict[str, set[str | None]](set)
        self._separators: dict[str, str] = {}
        self._column_orders: dict[tuple[str, str], bool | None] = {}

    def learn_dates(self, source: str, dates: DateColumn) -> None:
        self._orders[source].add(dates.dayfirst)

    def learn_numbers(self, source: str, separator: str, numbers: NumberColumn) -> None:
        self._signs[source].add(numbers.decimal)
        self._separators[source] = separator

    def learn_before_filtering(self, chunk: Chunk, mapping: ColumnMapping) -> None:
        """Look at rows that `codes` may drop, since the few that are kept may prove nothing."""
        is_first = chunk.source not in self._separators
        self._separators[chunk.source] = chunk.separator
        for name, values in chunk.columns:
            if name in mapping.times:
                if self.dayfirst is None and (chunk.source, name) not in self._column_orders:
                    self._learn_order(chunk.source, name, values)
            elif is_first and is_text(values.type) and name not in mapping.labels:
                sample = _sample(name, values[: 10 * _SAMPLED_VALUES])
                self.learn_numbers(chunk.source, chunk.separator, NumberColumn.of(sample))

    def _learn_order(self, source: str, name: str, values: pa.Array | pa.ChunkedArray) -> None:
        if pa.types.is_temporal(values.type) or values.type == pa.float32():
            return
        dates = DateColumn.of(_sample(name, values))
        if dates.has_both_orders:
            self._orders[source] |= {True, False}
            self._column_orders[source, name] = None
        elif len(dates.readings) == 1:
            order = self._column_orders[source, name] = next(iter(dates.readings))
            self._orders[source].add(order)

    def required_order(self, source: str, name: str) -> bool | None:
        """Return the order that a column's dates must have, whatever else they could be."""
        return self._column_orders.get((source, name)) if self.dayfirst is None else self.dayfirst

    def order(self, source: str) -> bool | None:
        """Return the order for a file's dates that could have either."""
        if self.dayfirst is not None:
            return self.dayfirst
        return _agreed(self._orders[source], self._orders.values())

    def sign(self, source: str) -> str | None:
        """Return the decimal sign for a file's numbers that could have either."""
        separator = self._separators.get(source)
        similar = (own for key, own in self._signs.items() if self._separators[key] == separator)
        return _agreed(self._signs.get(source, ()), similar)


def _agreed(
    own: Collection[_Choice | None], everyone: Iterable[Collection[_Choice | None]]
) -> _Choice | None:
    shown = set(own) - {None} or {each for found in everyone for each in found} - {None}
    return shown.pop() if len(shown) == 1 else None


def _sample(name: str, values: pa.Array | pa.ChunkedArray) -> Column:
    distinct = pc.unique(values)
    step = len(distinct) // _SAMPLED_VALUES + 1
    at = np.arange(0, len(distinct), step)
    return Column.of(name, distinct.take(at), at)


class FileValues:
    """One file's columns. All files show their `conventions` before any of them is `read`."""

    def __init__(self, sheet: Sheet, mapping: ColumnMapping, conventions: Conventions) -> None:
        self._sheet, self._mapping, self._conventions = sheet, mapping, conventions
        self._times: dict[str, DateColumn] = {}
        self._numbers: dict[str, NumberColumn] = {}
        for column in sheet.columns:
            name = column.name
            if name in mapping.times:
                if not pa.types.is_temporal(column.values.type):
                    order = conventions.required_order(sheet.source, name)
                    self._times[name] = DateColumn.of(column, order)
                    conventions.learn_dates(sheet.source, self._times[name])
            elif column.is_text and name not in (*mapping.labels, *mapping.date_parts):
                self._numbers[name] = NumberColumn.of(column, conventions.decimal)
                conventions.learn_numbers(sheet.source, sheet.separator, self._numbers[name])

    def read(self) -> dict[str, pa.Array]:
        order = self._conventions.order(self._sheet.source)
        sign = self._conventions.sign(self._sheet.source)
        return {column.name: self._read(column, order, sign) for column in self._sheet.columns}

    def _read(self, column: Column, order: bool | None, sign: str | None) -> pa.Array:
        name, mapping = column.name, self._mapping
        if name in mapping.labels:
            return read_labels(column, are_ids=name not in mapping.codes)
        if name in self._times:
            return self._times[name].read(order)
        if name in mapping.times:
            return read_typed_dates(column)
        if name in mapping.date_parts:
            return read_date_part(column)
        if name not in self._numbers:
            return plain_numbers(column.values)
        numbers = self._numbers[name]
        if not numbers.readings:
            return _read_words(numbers, order)
        if self._holds_codes(numbers):
            return column.by_row(column.values)
        if len(numbers.readings) > 1:
            sign = _open_decimal(column, self._sheet.separator, sign)
        return numbers.read(sign)

    def _holds_codes(self, numbers: NumberColumn) -> bool:
        """Recognise diagnoses that were not mapped: as numbers, 410.10 and 410.1 would be one."""
        name, values = numbers.column.name, next(iter(numbers.readings.values()))
        if all(pa.types.is_integer(each.type) for each in numbers.readings.values()):
            return False
        is_lossy = pc.count_distinct(values) != pc.count_distinct(numbers.text)
        return self._mapping.is_another_code(name) or bool(is_lossy and _NAME_OF_CODES.search(name))


def _open_decimal(column: Column, separator: str, proven: str | None) -> str | None:
    """Read 1.234 as a decimal, unless semicolons or other columns suggest otherwise."""
    if separator == ";" or pc.any(pc.match_substring(column.values, ",")).as_py():
        return proven
    return "." if separator == "," else proven or "."


def _read_words(numbers: NumberColumn, dayfirst: bool | None) -> pa.Array:
    """Read a column that is not all numbers: as true and false, as dates, or as it stands."""
    column, text = numbers.column, numbers.text
    words = _FLAGS if column.name in FLAG_COLUMNS else _BOOLEANS
    position = pc.index_in(text, pa.array(list(words), text.type))
    if position.null_count == text.null_count:
        return column.by_row(pa.array(list(words.values())).take(position))
    has_years = all_true(pc.match_substring_regex(text, r"\d{4}"))
    if has_years and not has_clock(column) and not all_true(pc.utf8_is_digit(text)):
        dates = DateColumn.of(column)
        if dates.are_dates:
            with suppress(RecordError):  # No design needs it, so if ambiguous it stays text.
                return dates.read(dayfirst)
    return column.by_row(column.values)


def stack(
    sheets: Sequence[Sheet],
    typed: Sequence[Mapping[str, pa.Array]],
    mapping: ColumnMapping,
    filtered: Sequence[str],
    notes: list[Message],
) -> dict[str, pa.Array]:
    """Return every column of any file. A file that lacks one has empty values in it.

    `filtered` names the columns by which rows will be chosen.
    """
    used = {*mapping.header.optional, *_ALSO_USED.get(mapping.table, ()), *filtered}
    names = list(dict.fromkeys(name for values in typed for name in values))
    stored = [{column.name: column for column in sheet.columns} for sheet in sheets]
    sources = [sheet.source for sheet in sheets]
    parts = {
        name: [own.get(name, pa.nulls(len(s))) for own, s in zip(typed, sheets, strict=True)]
        for name in names
    }
    codes = [name for name in mapping.codes if name in parts]
    if codes:  # Wide columns become one.
        pooled = iter(alike([part for name in codes for part in parts[name]]))
        parts |= {name: [next(pooled) for _ in sheets] for name in codes}
    stacked = {}
    for name in names:
        columns = [own.get(name) for own in stored]
        lacking = [source for source, own in zip(sources, columns, strict=True) if own is None]
        if lacking and name in used:
            notes.append(
                Message(
                    "{name} is not in {files}, but in the other files, so it is empty "
                    "for those rows. If it has another name there, rename it.",
                    name=Label(name),
                    files=Label(shorten(lacking, 3)),
                )
            )
        if name in mapping.codes:
            stacked[name] = _concatenated(parts[name])
        elif name in mapping.labels:
            stacked[name] = _ids(parts[name], columns)
            if mapping.table == "persons" and name == "person_id":  # Else make_cohort refuses them.
                notes.extend(_respelled_ids(stacked[name], sheets))
        elif name in mapping.times:
            stacked[name] = _times(name, parts[name], sources)
        else:
            stacked[name] = _other(parts[name], columns)
            if is_text(stacked[name].type) and not mapping.is_another_code(name):
                notes.extend(_stray_words(columns, sources))
    return stacked


def _concatenated(parts: Sequence[pa.Array]) -> pa.Array:
    return one_chunk(pa.chunked_array(parts))


def _is_filled(part: pa.Array) -> bool:
    return bool(part.null_count < len(part))


def _ids(parts: Sequence[pa.Array], columns: Sequence[Column | None]) -> pa.Array:
    ids = _concatenated(alike(parts))
    if not ids.null_count or not is_text(ids.type) or all_true(matches(ids, r"-?\d+")):
        return ids
    # NA is missing only among numbers, and one file may hold no other id.
    return pc.coalesce(ids, _as_written(parts, [c if c and c.is_text else None for c in columns]))


def _respelled_ids(ids: pa.Array, sheets: Sequence[Sheet]) -> list[Message]:
    """Word a warning for 7 in one file of persons and 007 in another."""
    if len(sheets) < 2 or not is_text(ids.type):
        return []
    padded, plain = padded_twins(pc.unique(ids).drop_null())
    if len(padded) == 0:
        return []
    file = np.repeat(np.arange(len(sheets)), [len(sheet) for sheet in sheets])
    ours, theirs = (file[np.asarray(pc.index_in(each, ids))] for each in (padded, plain))
    return [
        Message(
            "person_id has {padded!r} in {file}, but {plain!r} in {other}, and they count as two "
            "persons. A spreadsheet may have changed them. Spell the ids alike in all files.",
            padded=Private(padded[k].as_py()),
            plain=Private(plain[k].as_py()),
            file=Label(sheets[ours[k]].source),
            other=Label(sheets[theirs[k]].source),
        )
        for k in np.flatnonzero(ours != theirs)[:1]
    ]


def _times(name: str, parts: Sequence[pa.Array], sources: Sequence[str]) -> pa.Array:
    files = {p.type: source for p, source in zip(parts, sources, strict=True) if _is_filled(p)}
    if len(files) > 1:
        raise RecordError(
            f"{name} holds dates in {files[pa.date32()]}, but plain numbers in "
            f"{files[pa.int64()]}. They may be years, or a spreadsheet's serials such as 43861: "
            "save them as dates."
        )
    return _concatenated(alike(parts))


def _other(parts: Sequence[pa.Array], columns: Sequence[Column | None]) -> pa.Array:
    if len(parts) == 1:
        return parts[0]
    filled = [part for part in parts if _is_filled(part)] or [parts[0]]
    kinds = {part.type for part in filled}
    if len(kinds) > 1 and any(map(pa.types.is_dictionary, kinds)):
        parts = [p.dictionary_decode() if pa.types.is_dictionary(p.type) else p for p in parts]
        return _other(parts, columns)
    with suppress(pa.ArrowException):
        kind = _common_type(kinds)
        if not is_text(kind):
            cast = [p.cast(kind) if _is_filled(p) else pa.nulls(len(p), kind) for p in parts]
            return _concatenated(cast)
    return _as_written(parts, columns)


def _common_type(kinds: set[pa.DataType]) -> pa.DataType:
    """Raise an Arrow error if there is none."""
    if len(kinds) > 1:  # Formats without flags or dates store them as numbers and timestamps.
        wider = {pa.bool_(): pa.int64(), pa.date32(): pa.timestamp("s")}
        kinds = {wider.get(kind, kind) for kind in kinds}
    schemas = [pa.schema([("values", kind)]) for kind in kinds]
    return pa.unify_schemas(schemas, promote_options="permissive").field(0).type


def _as_written(parts: Sequence[pa.Array], columns: Sequence[Column | None]) -> pa.Array:
    texts = [
        column.text_by_row() if column else pa.nulls(len(part), pa.large_string())
        for part, column in zip(parts, columns, strict=True)
    ]
    return _concatenated(texts)


def _stray_words(columns: Sequence[Column | None], sources: Sequence[str]) -> list[Message]:
    """Word a warning if a few values keep a column of numbers from being read as numbers."""
    texts = {s: c.as_text() for s, c in zip(sources, columns, strict=True) if c is not None}
    strays = {source: not_numbers(column) for source, column in texts.items()}
    n_stray = sum(texts[s].by_row_mask(marks).sum() for s, marks in strays.items())
    n_fit = sum(texts[s].by_row_mask(pc.invert(marks)).sum() for s, marks in strays.items())
    if not 0 < n_stray <= n_fit / 4:
        return []
    if any(pc.any(matches(column.values, r"0\d+")).as_py() for column in texts.values()):
        return []  # Leading zeros make it a column of codes.
    source = next(source for source, marks in strays.items() if pc.any(marks).as_py())
    remedy = "The column was read as text; correct these rows to have it read as numbers."
    problem = texts[source].problem(strays[source], "is not a number", remedy)
    return [Message("{file}: {problem}", file=Label(source), problem=problem)]


def local_midnights(sheets: Sequence[Sheet], mapping: ColumnMapping) -> Iterator[Message]:
    """Word a warning for each such column. A file is judged alone: its exporter may differ."""
    for name in mapping.times:
        columns = [(s.source, c) for s in sheets for c in s.columns if c.name == name]
        suspects = [source for source, column in columns if _clock(column).look_like_midnights]
        if suspects:
            yield Message(
                "{files}: the times of day in {name} look like local midnights stored in UTC, "
                "such as 22:00 and 23:00, so the dates are a day early. Export the column in the "
                "time zone of the records, or as dates.",
                files=Label(shorten(suspects, 3)),
                name=Label(name),
            )


def _clock(column: Column) -> ClockTimes:
    column = column.decoded()
    if pa.types.is_timestamp(column.values.type):
        clock = ClockTimes.of(arrow_to_series(column.values))
    elif column.is_text and has_clock(column):
        text = pc.replace_substring_regex(column.stated(), r"(?i) ?(utc|gmt)$", "Z")
        clock = ClockTimes.of(arrow_to_series(column.by_row(text)))
    else:
        return ClockTimes()
    # Spark stores UTC without saying so.
    return replace(clock, in_utc=True) if clock.seconds <= _LATE_EVENING else clock
