"""Stack the typed columns of a table's files, so that each column has one type."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.exceptions import RecordError
from skpharmaco.io.parsing.cells import Column, Sheet, all_true, is_text, matches
from skpharmaco.io.parsing.labels import alike
from skpharmaco.io.parsing.numbers import not_numbers
from skpharmaco.io.parsing.roles import Roles
from skpharmaco.messages import shorten
from skpharmaco.tables.frames import one_chunk
from skpharmaco.tables.labels import padded_twins

# Columns that change an analysis, though no schema checks them.
_ALSO_USED = {
    "persons": ("birth_year", "death_date"),
    "prescriptions": ("quantity", "n_prescriptions", "position"),
    "events": ("end_date", "position"),
}


def stack(
    sheets: Sequence[Sheet],
    typed: Sequence[Mapping[str, pa.Array]],
    roles: Roles,
    filtered: Sequence[str],
    notes: list[str],
) -> dict[str, pa.Array]:
    """Return every column of any file. A file that lacks one has empty values in it.

    `filtered` names the columns by which rows will be chosen.
    """
    used = {*roles.header.optional, *_ALSO_USED.get(roles.table, ()), *filtered}
    names = list(dict.fromkeys(name for values in typed for name in values))
    stored = [{column.name: column for column in sheet.columns} for sheet in sheets]
    sources = [sheet.source for sheet in sheets]
    parts = {
        name: [own.get(name, pa.nulls(len(s))) for own, s in zip(typed, sheets, strict=True)]
        for name in names
    }
    codes = [name for name in roles.codes if name in parts]
    if codes:  # Wide columns become one.
        pooled = iter(alike([part for name in codes for part in parts[name]]))
        parts |= {name: [next(pooled) for _ in sheets] for name in codes}
    stacked = {}
    for name in names:
        columns = [own.get(name) for own in stored]
        lacking = [source for source, own in zip(sources, columns, strict=True) if own is None]
        if lacking and name in used:
            notes.append(
                f"{name} is not in {shorten(lacking, 3)}, but in the other files, so it is empty "
                "for those rows. If it has another name there, rename it."
            )
        if name in roles.codes:
            stacked[name] = _concatenated(parts[name])
        elif name in roles.labels:
            stacked[name] = _ids(parts[name], columns)
            if roles.table == "persons" and name == "person_id":  # Else make_cohort refuses them.
                notes.extend(_respelled_ids(stacked[name], sheets))
        elif name in roles.times:
            stacked[name] = _times(name, parts[name], sources)
        else:
            stacked[name] = _other(parts[name], columns)
            if is_text(stacked[name].type) and not roles.is_another_code(name):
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


def _respelled_ids(ids: pa.Array, sheets: Sequence[Sheet]) -> list[str]:
    """Word a warning for 7 in one file of persons and 007 in another."""
    if len(sheets) < 2 or not is_text(ids.type):
        return []
    padded, plain = padded_twins(pc.unique(ids).drop_null())
    if len(padded) == 0:
        return []
    file = np.repeat(np.arange(len(sheets)), [len(sheet) for sheet in sheets])
    ours, theirs = (file[np.asarray(pc.index_in(each, ids))] for each in (padded, plain))
    return [
        f"person_id has {padded[k].as_py()!r} in {sheets[ours[k]].source}, but "
        f"{plain[k].as_py()!r} in {sheets[theirs[k]].source}, and they count as two persons. A "
        "spreadsheet may have changed them. Spell the ids the same way in all files."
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
    texts = [column and column.as_text() for column in columns]
    return _concatenated(
        [
            text.by_row(text.values) if text else pa.nulls(len(part), pa.large_string())
            for part, text in zip(parts, texts, strict=True)
        ]
    )


def _stray_words(columns: Sequence[Column | None], sources: Sequence[str]) -> list[str]:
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
    return [f"{source}: {texts[source].problem(strays[source], 'is not a number', remedy)}"]
