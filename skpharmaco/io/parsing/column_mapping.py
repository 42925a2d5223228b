"""Which of a file's columns hold a table's ids, codes and times, going by `columns`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.io.parsing.header import Header
from skpharmaco.messages import Label, Message, shorten
from skpharmaco.tables.columns import ColumnNames, ColumnSource, column_sources, source_names
from skpharmaco.tables.nesting import CODE_COLUMNS
from skpharmaco.tables.schemas import LABEL_COLUMNS, PERIOD_COLUMNS, SCHEMAS, TIME_COLUMNS


@dataclass(frozen=True)
class ColumnMapping:
    """The `sources` of our columns, and their kinds, all under the names that `header` gives."""

    table: str
    header: Header
    sources: Mapping[str, ColumnSource]
    labels: Sequence[str]
    times: Sequence[str]
    date_parts: Sequence[str]
    codes: Sequence[str]

    @classmethod
    def of(cls, table: str, columns: ColumnNames | None) -> ColumnMapping:
        given = column_sources(table, columns)
        if not all(isinstance(name, str) for s in given.values() for name in source_names(s)):
            raise DesignError(
                "columns must map skpharmaco's column names to the file's, as in {'person_id': "
                f"'pnr'}}; got {columns!r}."
            )
        known = dict(SCHEMAS[table].columns)
        if "death_date" not in given:  # Programs rely on DEATHDATE being read as deathdate.
            known.pop("death_date", None)
        plain: dict[str, str] = {}
        for ours, source in given.items():
            taken = Header([], theirs=plain)
            if isinstance(source, str) and not taken.renames(source):
                plain[ours] = source
        header = Header([], list(known), plain)
        sources = {ours: _translated(source, header) for ours, source in given.items()}

        def origins(names: Sequence[str]) -> list[str]:
            found = (key for name in names for key in source_names(sources.get(name, name)))
            return list(dict.fromkeys(found))

        from_parts = [name for name, source in sources.items() if isinstance(source, Mapping)]
        times = origins([name for name in TIME_COLUMNS[table] if name not in from_parts])
        codes = origins([CODE_COLUMNS[table]]) if table in CODE_COLUMNS else []
        # study_period, or a table of periods, may stand in for the persons' observation.
        needed = ["person_id"] if table == "persons" else [k for k in known if known[k].required]
        combined = [name for name in sources if name not in plain]
        shared = _meant_for_another_table(table, columns)
        required = origins([*needed, *(name for name in combined if name not in shared)])
        required = [name for name in required if name not in codes[1:]]
        optional = [name for name in (*known, *plain, *origins(combined)) if name not in required]
        header = replace(header, required=required, optional=optional, may_lack=shared)
        labels = origins(LABEL_COLUMNS[table])
        return cls(table, header, sources, labels, times, origins(from_parts), codes)

    def sources_among(self, present: Sequence[str]) -> dict[str, ColumnSource]:
        """Return the `sources` that the files turned out to have. Raise for a wide one absent."""
        if absent := [name for name in self.codes if name not in present]:
            raise RecordError(
                f"columns lists {shorten(absent)}, but the {self.table} have {shorten(present)}."
            )
        found = set(present)
        return {k: source for k, source in self.sources.items() if found >= {*source_names(source)}}

    def overlooked(self, present: Sequence[str]) -> list[Message]:
        """Word a warning for a column that looks like the date of death, but is not read as it."""
        used = {name for source in self.sources.values() for name in source_names(source)}
        if self.table != "persons" or "death_date" in present or "death_date" in self.sources:
            return []
        alike = zip(present, Header(["death_date"]).translate(present), strict=True)
        return [
            Message(
                "persons.{name} was read as a covariate, so days after death could count as time "
                "at risk. If it is the date of death, add 'death_date': {name!r} to columns.",
                name=Label(name),
            )
            for name, ours in alike
            if ours == "death_date" and name not in used
        ]

    def is_another_code(self, name: str) -> bool:
        """Recognise dx2 where dx1 was mapped: as a number, 410.10 would become 410.1."""
        first = self.header.theirs.get(CODE_COLUMNS.get(self.table, ""), "")
        stems = {_stem(code) for code in (first, *self.codes)} - {""}
        return _stem(name) in stems


def _translated(source: ColumnSource, header: Header) -> ColumnSource:
    if isinstance(source, str):
        return header.translate([source])[0]
    if isinstance(source, Mapping):
        return dict(zip(source, header.translate(list(source.values())), strict=True))
    return header.translate(list(source))


def _meant_for_another_table(table: str, columns: ColumnNames | None) -> list[str]:
    """Return the names in a mapping for all tables that this table's file need not have."""
    own = (columns or {}).get(table)
    common = [
        name
        for name in columns or {}
        if name not in SCHEMAS and not (isinstance(own, Mapping) and name in own)
    ]
    if table == "persons":
        return list(PERIOD_COLUMNS) if set(PERIOD_COLUMNS) <= set(common) else []
    if table == "observation":
        return [name for name in common if name not in ("person_id", *PERIOD_COLUMNS)]
    return []


def _stem(name: str) -> str:
    numbered = re.fullmatch(r"(.*?)\d+", re.sub(r"[\W_]", "", name.casefold()))
    return numbered[1] if numbered else ""
