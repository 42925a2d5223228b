"""`read_code_lists`: published lists of codes, from a file."""

import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from skpharmaco.api_types import FilePath
from skpharmaco.arguments import flag
from skpharmaco.codes.code_list import CodeList, replaced
from skpharmaco.codes.notations import as_meant, is_unclear
from skpharmaco.codes.spellings import Item, is_whole, stem_of
from skpharmaco.exceptions import DesignError, RecordError, RecordWarning
from skpharmaco.io.formats.chunks import Options, join_chunks
from skpharmaco.io.formats.encoding import as_utf8, python_encoding
from skpharmaco.io.formats.file_types import file_chunks
from skpharmaco.io.formats.paths import DataFile, first_bytes, list_files, naming
from skpharmaco.io.parsing.cells import Column
from skpharmaco.io.parsing.header import Header
from skpharmaco.io.parsing.ids_and_codes import read_labels
from skpharmaco.messages import Label, Message, shorten, warn

_SUFFIXES = r"(?i)(\.\w+)?(\.(gz|bz2|xz|zst|zip))?$"
_JSON = re.compile(rb'[\s\0\xbb\xbf\xef\xfe\xff[]*\{[\s\0]*"')  # Perhaps after a byte-order mark.
_EXCLUDE = ("exclude", "excluded", "is_excluded")
_DESCENDANTS = ("descendants", "include_descendants")
_SET_ID, _SET_NAME, _STANDARD = "concept_set_id", "name", "standard_concept"  # As ATLAS has them.
_YES, _NO = ["true", "t", "yes", "y", "1", "x"], ["false", "f", "no", "n", "0"]
_ICD_9_DIGITS = 5


class _Row(NamedTuple):
    """An entry of the list `name`. `has_descendants` is None where the file does not say.

    The row of an OMOP concept has the id of its `concept_set`, or "" if that is not needed to tell
    sets apart, and ATLAS's word on whether the concept is `standard`.
    """

    name: str
    entry: str
    is_excluded: bool
    has_descendants: bool | None
    concept_set: str | None
    standard: str | None


def read_code_lists(
    path: FilePath | Sequence[FilePath],
    *,
    code: str | None = None,
    name: str | None = None,
    normalize: bool = False,
    descendants: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
) -> dict[str, CodeList]:
    """Read lists of codes from a table with a row for each code, or from ATLAS concept sets.

    Unambiguous shorthand is expanded: quotes, the prefixes ``I63*``, ``I63.x`` and
    ``I63%``, the range ``I60-I64``, and several codes in one cell. Any other draws a warning, as
    do rows without a code. Columns named Exclude and Descendants are obeyed.

    Parameters
    ----------
    path : str, Path or list of them
        A file, a folder or a pattern, in any format of `read_records`, or the JSON of a concept
        set or a cohort definition.
    code : str, optional
        The column of codes. A concept set needs none.
    name : str, optional
        The column that says which list a row is in. Without it, each file is one list, named
        after the file, but a file of several concept sets gives each under its own name.
    normalize : bool, default False
        Match codes whatever their dots, letter case and padding, as in `CodeList`.
    descendants : bool, default False
        Each code includes the codes below it, as in `CodeList`. Many published lists of ICD codes
        mean that.
    encoding, sheet : str, optional
        As for `read_records`.

    Returns
    -------
    dict
        A `CodeList` for each name, in the order of the file.

    See Also
    --------
    CodeList : Add ranges, exclusions and conditions to a list.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import skpharmaco as sp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "codes.csv")
    ...     _ = path.write_text("list,icd9\\nsepsis,038.9\\ninfarction,410.10\\ninfarction,411*\\n")
    ...     sp.read_code_lists(path, code="icd9", name="list")["infarction"]
    CodeList(['410.10', '411*'], name='infarction')
    """
    if not isinstance(code, str | None) or not isinstance(name, str | None):
        raise DesignError(f"code and name must each name a column; got {code!r} and {name!r}.")
    settings = flag(normalize, "normalize"), flag(descendants, "descendants")
    encoding = None if encoding is None else python_encoding(encoding)
    lists: dict[str, list[_Row]] = {}
    for file in list_files(path):
        if _JSON.match(first_bytes(file.path)):
            with naming(file.name):
                rows = _concept_sets(file, encoding)
        else:
            rows = _table_rows(file, code, name, encoding, sheet)
        found = defaultdict(list)
        for row in rows:
            found[row.name, row.concept_set].append(row)
        for (label, concept_set), own in found.items():
            if label in lists and concept_set:
                _refuse_another_set(file, label, lists[label], own)
            elif label in lists and name is None:
                raise RecordError(f"{file.name}: Another file is named {label!r} too. Rename one.")
            lists.setdefault(label, []).extend(own)
    _warn_of_similar_names(list(lists))
    return {label: _as_list(label, rows, *settings) for label, rows in lists.items()}


def _refuse_another_set(file: DataFile, label: str, earlier: list[_Row], rows: list[_Row]) -> None:
    """Cohort definitions may repeat a concept set, but two different ones must not be pooled."""
    if {row[:4] for row in earlier} != {row[:4] for row in rows}:
        raise RecordError(
            f"{file.name}: Two different concept sets are named {label!r}. Rename one, or read "
            "their files separately."
        )


def _as_list(label: str, rows: list[_Row], normalize: bool, descendants: bool) -> CodeList:
    if all(row.is_excluded for row in rows):
        template = (
            "Every row of the list {label!r} is marked as excluded, so the marks were ignored and "
            "the list holds those codes."
        )
        warn(RecordWarning, Message(template, label=Label(label)))
        rows = [row._replace(is_excluded=False) for row in rows]
    is_concept_set = _is_concept_set(rows)
    sides = [[row for row in rows if row.is_excluded == side] for side in (False, True)]
    codes, exclude = (
        [item for row in side for item in _items(row, is_concept_set)] for side in sides
    )
    if unclear := list(filter(is_unclear, codes + exclude)):
        message = Message(
            "The list {label!r} has {entries}, which may stand for several codes, but is read as "
            "one. Give each code a row, and end a prefix with *.",
            label=Label(label),
            entries=Label(shorten(unclear)),
        )
        warn(RecordWarning, message)
    read = CodeList(
        codes, exclude=exclude, normalize=normalize, descendants=descendants, name=label
    )
    if not is_concept_set:
        return read
    _warn_of_non_standard(label, sides[0], descendants)
    wide = {(row.is_excluded, row.entry) for row in rows if row.has_descendants or descendants}
    exact = [
        tuple(each for each in own if (is_excluded, each) not in wide)
        for is_excluded, own in ((False, read.codes), (True, read.exclude))
    ]
    return replaced(read, descendants=bool(wide), without_descendants=tuple(exact))


def _is_concept_set(rows: list[_Row]) -> bool:
    """The descendants of an id are in a vocabulary, and those of an ICD-9 code start with it."""
    return (
        all(row.entry.isdigit() for row in rows)
        and any(row.has_descendants is not None for row in rows)
        and any(row.concept_set is not None or len(row.entry) > _ICD_9_DIGITS for row in rows)
    )


def _warn_of_non_standard(label: str, rows: list[_Row], descendants: bool) -> None:
    """A classification concept, such as a class of ATC, has records only by its descendants."""
    unused = [
        row.entry
        for row in rows
        if (kind := (row.standard or "")[:1]) == "N"
        or (kind == "C" and not (row.has_descendants or descendants))
    ]
    if unused:
        message = Message(
            "The concept set {label!r} has the concepts {ids}, which are not standard. read_omop "
            "searches only the columns of standard concepts, so they will match no record. Make "
            "sure that the set also has the standard concepts that they stand for.",
            label=Label(label),
            ids=Label(shorten(unused)),
        )
        warn(RecordWarning, message)


def _items(row: _Row, is_concept: bool) -> list[Item]:
    items = as_meant(row.entry)
    if row.has_descendants and not is_concept:
        return [stem_of(item) + "*" if is_whole(item) else item for item in items]
    return items


def _warn_of_similar_names(names: list[str]) -> None:
    alike = defaultdict(list)
    for name in names:
        alike[re.sub(r"[\s_.-]", "", unicodedata.normalize("NFKC", name).casefold())].append(name)
    for group in (group for group in alike.values() if len(group) > 1):
        message = Message(
            "The names {names} differ only in spelling, and each has a list of its own. If they "
            "are one list, spell them alike.",
            names=Label(shorten(group)),
        )
        warn(RecordWarning, message)


def _file_label(file: DataFile) -> str:
    return re.sub(_SUFFIXES, "", file.path.name, count=1)


def _concept_sets(file: DataFile, encoding: str | None) -> list[_Row]:
    """Read the expression of one concept set, or the several in a cohort definition."""

    def lower_keys(pairs: dict[str, Any]) -> dict[str, Any]:
        return {key.lower().replace("_", ""): value for key, value in pairs.items()}

    text = b"".join(as_utf8(iter([file.path.read_bytes()]), encoding))
    try:
        whole = json.loads(text, object_hook=lower_keys)
        sets = whole.get("conceptsets", [whole | {"name": _file_label(file)}])
        rows = [
            _Row(
                str(each["name"]),
                str(int(item["concept"]["conceptid"])),
                bool(item.get("isexcluded")),
                bool(item.get("includedescendants")),
                str(number),
                item["concept"].get("standardconcept"),
            )
            for number, each in enumerate(sets)
            for item in each.get("expression", each)["items"]
        ]
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise RecordError(
            f"This is not the JSON of an ATLAS concept set ({type(error).__name__}: {error}). "
            "Export the set's expression again."
        ) from None
    if not rows:
        raise RecordError("The concept set holds no concept.")
    return rows


def _table_rows(
    file: DataFile, code: str | None, name: str | None, encoding: str | None, sheet: str | None
) -> list[_Row]:
    given = ["concept_id" if code is None else code, *([] if name is None else [name])]
    keys = Header(given[:1]).translate(given)
    has_concepts = bool(re.search(r"(?i)concept[ _]?id$", keys[0]))
    optional = [*_EXCLUDE, *_DESCENDANTS, *[_SET_ID, _SET_NAME, _STANDARD] * has_concepts]
    optional = [key for key in optional if key not in Header(optional).translate(keys)]
    header = Header(list(dict.fromkeys(keys)), optional, others=False)
    options = Options("code lists", encoding, sheet, keys)
    table = join_chunks(list(file_chunks([file], header, options))).sheet()
    columns = {column.name: column for column in table.columns}
    with naming(file.name):
        codes = _as_text(columns[keys[0]])
        if codes.values.null_count == len(codes.values):
            raise RecordError(f"{keys[0]} holds no code.")
        if codes.blank.any():
            _warn_of_rows(
                file, codes, codes.values.is_null(), "is empty", "These rows were left out."
            )
        filled, entries = ~codes.blank, codes.values.drop_null().to_pylist()
        others = {key: columns[key].where(filled) for key in optional if key in columns}
        unstated: list[Any] = [None] * len(entries)
        excluded, below = (
            next((_marks(file, others[key]) for key in own if key in others), unstated)
            for own in (_EXCLUDE, _DESCENDANTS)
        )
        set_ids, set_names, standard = (
            others[key].text_by_row().to_pylist() if key in others else unstated
            for key in (_SET_ID, _SET_NAME, _STANDARD)
        )
        names = [_file_label(file)] * len(entries)
        if name is not None:
            named = _as_text(columns[keys[1]]).where(filled)
            named.refuse(named.values.is_null(), "is empty", "Give each code the name of its list.")
            names = named.values.to_pylist()
    if _SET_ID in others and below is unstated:
        # ATLAS's included concepts: their descendants would bring back those that it excluded.
        below = [False] * len(entries)
    sets = [""] * len(entries) if has_concepts else unstated
    if code is None and name is None and len(set(set_ids)) > 1:
        names = [own or str(number) for own, number in zip(set_names, set_ids, strict=True)]
        sets = list(map(str, set_ids))
    elif name is None and len(set(set_ids)) > 1:
        template = (
            "{file} holds several concept sets, which were pooled as one list, with all of their "
            "exclusions. For a list each, pass name='Name'."
        )
        warn(RecordWarning, Message(template, file=Label(file.name)))
    return list(map(_Row, names, entries, map(bool, excluded), below, sets, standard))


def _marks(file: DataFile, column: Column) -> list[Any]:
    """Read a column of yes and no, in which an empty cell is no."""
    column = column.as_text()
    text = pc.utf8_lower(column.stated())
    unknown = pc.and_(text.is_valid(), pc.invert(pc.is_in(text, pa.array(_YES + _NO))))
    if pc.any(unknown).as_py():
        _warn_of_rows(file, column, unknown, "is neither true nor false", "It was read as false.")
    return list(column.by_row_mask(pc.is_in(text, pa.array(_YES))).tolist())


def _warn_of_rows(file: DataFile, column: Column, bad: pa.Array, problem: str, remedy: str) -> None:
    found = column.problem(bad, problem, remedy)
    warn(RecordWarning, Message("{file}: {problem}", file=Label(file.name), problem=found))


def _as_text(column: Column) -> Column:
    text = read_labels(column, are_ids=column.name.endswith("concept_id")).cast(pa.large_string())
    return Column(column.name, text, None, column.rows)
