"""`CodeList`: many codes that stand for one drug or one event."""

from __future__ import annotations

import copy
import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from skpharmaco.arguments import flag
from skpharmaco.array_types import Mask
from skpharmaco.codes.spellings import (
    Code,
    Item,
    Spelling,
    as_written,
    find,
    find_each,
    is_whole,
    normalized,
    stem_of,
    undotted,
)
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.messages import Label, Message, warn

# What a code may start with, to say which table it is in.
TABLE_MARKS = {"drug:": "prescriptions", "event:": "events"}

Items = Code | Iterable[Code | tuple[Code, Code]]
Value = str | float | bool | datetime.date | None


class CodeList:
    """Codes that count as one drug or one event. It goes wherever a code does.

    Codes that never occur in the records are normal; it is an error if none occurs. As an
    outcome or a confounder, ``"drug:" + codes`` and ``"event:" + codes`` say which table is meant.

    Parameters
    ----------
    codes : code, list of items, or CodeList
        An item is a code, a prefix such as ``"I21*"``, or a range such as ``("I60", "I64")``,
        which includes the codes below both ends (I60.1, I64.9). Integers match by their digits.
        Another list is copied with its settings, to which the arguments below add.
    exclude : code, or list of items, optional
        Left out, though `codes` matches them.
    where : dict, optional
        Keeps only the records with these values in their other columns, as in
        ``{"position": 1}``. A list means any of its values, and None an empty value.
    normalize : bool, default False
        Ignore dots, letter case and padding with spaces. Leave it off for Read codes, which
        differ by case.
    descendants : bool, default False
        Each code, in `exclude` too, includes the codes that start with it: I63 includes I63.9,
        I639 and I63X. For ICD, ATC, Read version 2 and BNF, whose codes spell out their parents.
        The dot in an ICD code is then ignored. `read_omop` looks descendants up in the vocabulary.
    name : str, optional
        The label in results. By default it is made of the first codes.

    See Also
    --------
    read_code_lists : Read published lists from a file.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> stroke = sp.CodeList([("I60", "I64")], exclude="I62*", normalize=True, name="stroke")
    >>> stroke.matches(["I60.1", "i639", "I62.0", "I65"]).tolist()
    [True, True, False, False]
    >>> sp.CodeList(["I21", "I252"], descendants=True).matches(["I21.9", "I25.2", "I25"]).tolist()
    [True, True, False]
    """

    codes: tuple[Item, ...]
    exclude: tuple[Item, ...]
    where: dict[str, tuple[Value, ...]]
    normalize: bool
    name: str | None
    descendants: bool = False
    # Only an OMOP concept set has these: those of its codes, and of its exclusions, that are exact.
    without_descendants: tuple[tuple[Item, ...], tuple[Item, ...]] | None = None

    def __init__(
        self,
        codes: Items | CodeList,
        *,
        exclude: Items = (),
        where: Mapping[str, Value | Iterable[Value]] | None = None,
        normalize: bool = False,
        descendants: bool = False,
        name: str | None = None,
    ) -> None:
        normalize, self.descendants = flag(normalize, "normalize"), flag(descendants, "descendants")
        self.without_descendants = None
        if name is not None and not (is_code(name) and str(name)):
            raise DesignError(f"A CodeList's name must be text; got {name!r}.")
        if isinstance(codes, CodeList):
            exclude = [*codes.exclude, *_read_items(exclude, "exclude", codes.normalize)]
            where = {**codes.where, **_read_where(where)}
            normalize, name = normalize or codes.normalize, codes.name if name is None else name
            if codes.without_descendants is not None:
                self.without_descendants = ((), ()) if descendants else codes.without_descendants
            self.descendants |= codes.descendants
            codes = list(codes.codes)
        self.normalize = normalize
        self.codes = _read_items(codes, "codes", self.normalize)
        self.exclude = _read_items(exclude, "exclude", self.normalize)
        self.where = _read_where(where)
        self.name = None if name is None else str(name)
        if not self.codes:
            raise DesignError("A CodeList needs at least one code.")

    @property
    def label(self) -> str:
        """The `name`, or else the first codes."""
        if self.name is not None:
            return self.name
        more = f" or {len(self.codes) - 3:,} more" if len(self.codes) > 3 else ""
        kept = "".join(f", {key} {'/'.join(map(str, own))}" for key, own in self.where.items())
        return " or ".join(map(item_label, self.codes[:3])) + more + kept

    def matches(self, codes: Iterable[Code]) -> Mask:
        """Tell which of some codes are in the list. `where` plays no part."""
        listed = list(codes)
        return find_items(self, self.codes, listed) & ~find_items(self, self.exclude, listed)

    def __radd__(self, mark: str) -> CodeList:
        if not isinstance(mark, str) or mark not in TABLE_MARKS:
            raise DesignError(f"Only 'drug:' or 'event:' can go before a CodeList; got {mark!r}.")
        marked = [
            (mark + item[0], mark + item[1]) if isinstance(item, tuple) else mark + item
            for item in self.codes
        ]
        return replaced(self, codes=tuple(marked))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CodeList) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.codes, self.exclude, self.normalize, self.name))

    def __repr__(self) -> str:
        shown = [_abridged(self.codes)]
        shown += [f"exclude={_abridged(self.exclude)}"] * bool(self.exclude)
        where = {key: own[0] if len(own) == 1 else list(own) for key, own in self.where.items()}
        others: dict[str, Any] = {
            "where": where,
            "normalize": self.normalize,
            "descendants": self.descendants,
        }
        others["name"] = self.name
        shown += [f"{key}={value!r}" for key, value in others.items() if value]
        return f"CodeList({', '.join(shown)})"


def is_code(value: object) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def item_label(item: Item) -> str:
    return "-".join(item) if isinstance(item, tuple) else item


def find_items(owner: CodeList, items: Iterable[Item], codes: Sequence[Code]) -> Mask:
    """Mark the `codes` that `items` match, in the spelling of their `owner`."""
    return find(widened(owner, items), codes, spelling_of(owner))


def widened(owner: CodeList, items: Iterable[Item]) -> list[Item]:
    """Make a prefix of each code, if their `owner` includes the codes below them."""
    if not _matches_below(owner):
        return list(items)
    return [stem_of(item) + "*" if is_whole(item) else item for item in items]


def spelling_of(owner: CodeList) -> Spelling:
    return normalized if owner.normalize else undotted if _matches_below(owner) else as_written


def unused_items(owner: CodeList, codes: Sequence[Code]) -> list[Item]:
    """Return the items that match none of the `codes`, less the list's exclusions."""
    allowed = ~find_items(owner, owner.exclude, codes)
    found = find_each(widened(owner, owner.codes), codes, spelling_of(owner))
    return [item for item, own in zip(owner.codes, found, strict=True) if not allowed[own].any()]


def replaced(model: CodeList, **attributes: Any) -> CodeList:
    """Return a copy of a list with some attributes changed."""
    changed = copy.copy(model)
    vars(changed).update(attributes)
    return changed


def _matches_below(owner: CodeList) -> bool:
    return owner.descendants and owner.without_descendants is None


def _listed(given: Any) -> list[Any]:
    if isinstance(given, set | frozenset):
        return sorted(given, key=str)
    is_many = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    return list(given) if is_many and getattr(given, "ndim", 1) == 1 else [given]


def _read_items(given: Any, argument: str, normalize: bool) -> tuple[Item, ...]:
    items = tuple(dict.fromkeys(_read_item(each, argument, normalize) for each in _listed(given)))
    if isinstance(given, tuple) and len(items) == 2 and all(map(is_code, given)):
        low, high = map(str, given)
        if len(low) == len(high) and low < high and "*" not in low + high:
            message = Message(
                "{argument}={given!r} was read as two codes. Write [{given!r}] for the range "
                "between them, or {both!r} for these two alone.",
                argument=Label(argument),
                given=Label(given),
                both=Label(list(given)),
            )
            warn(DesignWarning, message)
    return items


def _read_item(item: Any, argument: str, normalize: bool) -> Item:
    spelling = normalized if normalize else as_written
    if is_code(item) and spelling(str(item)).strip():
        return str(item)
    if not (isinstance(item, tuple) and len(item) == 2 and all(map(is_code, item))):
        raise DesignError(
            f"Each item of {argument} must be a code (text or an integer), a prefix such as "
            f"'I21*', or a range such as ('I60', 'I64'); got {repr(item)[:60]}. Drop empty "
            "values, and read codes as text."
        )
    ends = str(item[0]).removesuffix("*"), str(item[1]).removesuffix("*")
    low, high = (end.rpartition(":")[2] for end in ends)
    if low.isdigit() and high.isdigit() and len(low) != len(high):
        raise DesignError(
            f"The range {item!r} is compared digit by digit, so its ends need the same number of "
            "digits. Pad them as the records do, or list the codes, as with range(first, last + 1)."
        )
    if not (low and high) or spelling(low)[: len(spelling(high))] > spelling(high):
        raise DesignError(f"The range {item!r} is empty. Write it as (first, last).")
    return ends


def _read_where(where: Any) -> dict[str, tuple[Value, ...]]:
    if where is None:
        return {}
    problem = DesignError(
        "where must map column names to a value or a list of values, as in {'position': 1}; "
        f"got {repr(where)[:100]}."
    )
    if not isinstance(where, Mapping) or not all(isinstance(key, str) for key in where):
        raise problem
    read = {
        key: tuple(v.item() if isinstance(v, np.generic) else v for v in _listed(where[key]))
        for key in sorted(where)
    }
    kinds = (str, int, float, datetime.date, type(None))
    if not all(own and all(isinstance(value, kinds) for value in own) for own in read.values()):
        raise problem
    return {key: tuple(None if v != v else v for v in own) for key, own in read.items()}


def _abridged(items: Sequence[Item], most: int = 6) -> str:
    more = f", ... {len(items) - most:,} more" if len(items) > most else ""
    return f"[{', '.join(map(repr, items[:most]))}{more}]"
