"""Find the codes in the records that a list does not match, though it may mean them."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.notations import as_meant
from skpharmaco.codes.spellings import (
    Code,
    Item,
    chosen_codes,
    find,
    find_each,
    is_whole,
    stem_of,
    undotted,
)

_PUNCTUATION = re.compile(r"[.\s_/,'\"-]")
_WRITTEN_AS_FLOAT = re.compile(r"^(\d{4,})\.0$")  # Up to three digits, it may be ICD-9.
_NDC = re.compile(r"(\d{4,5})-(\d{3,4})-(\d\d?)")
_ATC = re.compile(r"[A-Z]\d\d[A-Z]{2}(?:\d\d)?", re.IGNORECASE)
# Five characters, of which the last may be dots, and perhaps the two digits of a term.
_READ = re.compile(r"(?=[UXY]|.*[\d.])(?:\w{5}|(?=.{4}\.(?:\d\d)?$)\w+\.+)(?:\d\d)?", re.ASCII)
_CATEGORY = re.compile(r"(?:.*:)?(?=.{3})(?:[A-Za-z]\d|[A-Za-z]{2,3}\d.|\d+[A-Za-z]|0\d)[\w.]*")
_SUBDIVISION = re.compile(r"(?:[A-Za-z]{1,2}\d\d|\d{3}\.)[\w.]+")
_ICD_10 = re.compile(r"[A-Z]\d\d")
_ICD_9 = re.compile(r"[1-9]\d\d\.?\d?")
_SURELY_ICD_9 = re.compile(r"0\d{2,4}|V\d{3,4}|E\d{4}")
_EXACT_DIGITS = 15


def find_similar(items: Sequence[Item], codes: Sequence[Code]) -> Mask:
    """Mark the `codes` that match if case, punctuation and padding are ignored."""
    # The leading zeros of a prefix or a range matter: "04*" is not "4*".
    whole = list(filter(is_whole, items))
    at_a_dot = {item for item in items if isinstance(item, str) and item.endswith(".*")}
    others = [item for item in items if item not in at_a_dot]
    found = find(others, codes, _unpunctuated) | find(whole, codes, _unpadded)
    if at_a_dot:  # Without its dot, "1.*" would also be like every longer "10...".
        length = np.array([len(_unpunctuated(str(code))) for code in codes], dtype=np.int64)
        exact = find(at_a_dot, codes)
        fits = length <= length[exact].max() if exact.any() else True
        found |= find(at_a_dot, codes, _unpunctuated) & fits
    categories = [stem_of(item) for item in whole if item.endswith("X")]  # I64X is I64.
    danish = ["D" + item for item in others if isinstance(item, str) and _ICD_10.match(item)]
    found |= find(categories + danish, codes, _unpunctuated)  # Denmark writes I63.9 as DI639.
    return found | find([form for item in whole for form in _ndc_forms(item)], codes, _as_ndc)


def find_case_twins(items: Sequence[Item], codes: Sequence[Code]) -> Mask:
    """Mark the Read codes that match only if case is ignored. They are other codes."""
    twins = find(items, codes, str.upper) & ~find(items, codes)
    is_listed_so = twins.any() and any(_shows_case(str(item)) for item in items)
    return _those(twins, codes, lambda code: _is_read(code) and (is_listed_so or _shows_case(code)))


def find_rounded(items: Sequence[Item], codes: Sequence[Code]) -> Mask:
    """Mark the long ids that are a listed one without records, but for rounding in either."""
    long = {item for item in filter(is_whole, items) if _is_long_id(item)}
    if not long or not (unseen := long - set(map(str, codes))):
        return np.zeros(len(codes), dtype=bool)
    rounded = set().union(*map(_rounded, unseen))
    texts = map(str, codes)
    return np.array(
        [_is_long_id(t) and (t in rounded or not unseen.isdisjoint(_rounded(t))) for t in texts],
        dtype=bool,
    )


def find_meant(items: Sequence[Item], codes: Sequence[Code]) -> Mask:
    """Mark the `codes` for which an item is shorthand, as I63.x is for I63.9."""
    written = (item for item in filter(is_whole, items) if not item.isalnum())
    meant = (own for item in written for own in as_meant(item) if own != item)
    return find([own for own in meant if isinstance(own, str)], codes, _any_case_or_dot)


def find_below(items: Sequence[Item], codes: Sequence[Code]) -> Mask:
    """Mark the `codes` at or below a listed one, in systems whose codes spell out their parents.

    Names and serial numbers do not: 123 is no parent of 1234, unless the codes are ICD-9.
    """
    whole = list(filter(is_whole, items))
    stems = [stem_of(c) for c in whole if stem_of(c) != c or _CATEGORY.fullmatch(c)]
    found = find([stem + "*" for stem in stems], codes, _any_case_or_dot)
    found |= find([code + ".*" for code in whole if code[-1:].isdigit()], codes)
    groups = find([code + "*" for code in whole if len(code) == 1], codes)
    found |= _those(groups, codes, _ATC.fullmatch)
    numbers = list(filter(_ICD_9.fullmatch, whole))
    if not (numbers and _may_be_icd_9(tuple(codes))):
        numbers = [number for number in numbers if "." in number]
    subdivided = find([number + "*" for number in numbers], codes, _any_case_or_dot)
    return found | _those(subdivided, codes, lambda code: len(undotted(code)) <= 5)


def find_above(items: Sequence[Item], codes: Sequence[Code]) -> Mask:
    """Mark the parents of listed codes that the records never subdivide, as I63 is for I63.9."""
    listed = (item.removesuffix("*") for item in items if isinstance(item, str))
    children = map(_any_case_or_dot, filter(_SUBDIVISION.fullmatch, listed))
    parents = list({child[:n] for child in children for n in range(3, len(child))})
    at = find_each(parents, codes, _unfilled)
    at_or_below = find_each([parent + "*" for parent in parents], codes, _unfilled)
    found = np.zeros(len(codes), dtype=bool)
    for own, family in zip(at, at_or_below, strict=True):
        found[own] = len(own) == len(family)
    return found


def find_in_cells(items: Sequence[Item], codes: Sequence[Code]) -> Mask:
    """Mark the `codes` that are several in one, of which one matches."""
    parts, positions = _parts_of_cells(tuple(codes))
    matching = positions[find(items, parts, _any_case_or_dot)]
    return np.bincount(matching, minlength=len(codes)) > 0


def is_cross_reference(code: Code) -> bool:
    """CPRD lists every chapter of the BNF that has a product. That is usual, and no fault."""
    return bool(re.fullmatch(r"\d{8}(?:/\d{8})+", str(code)))


class Miss(NamedTuple):
    """A way to miss a code: its `status` in a table, and its `relation` to the listed codes."""

    find: Callable[[Sequence[Item], Sequence[Code]], Mask]
    status: str
    relation: str
    remedy: str


SPELLING = Miss(
    find_similar,
    "other spelling",
    "differ only in spelling from",
    "To count them, list them too in a CodeList.",
)
IN_A_CELL = Miss(
    find_in_cells,
    "several codes in one",
    "each hold several codes, including",
    "To count them, give each code a row or a column of its own before make_cohort.",
)
ABOVE = Miss(
    find_above,
    "above a listed code",
    "are less detailed than",
    "No record has a code below them, so the records' codes may have been shortened. To count "
    "them, list them too.",
)
MISSES = (
    Miss(
        find_case_twins,
        "other letter case",
        "differ in letter case from",
        "Read codes that differ in case are different codes. Only if software changed the case in "
        "the list or in the records, restore it from the source.",
    ),
    SPELLING,
    Miss(
        find_rounded,
        "other spelling",
        "differ only in their last digits from",
        "A spreadsheet has probably rounded these long ids, in the list or in the records. Export "
        "them again from the source, as text.",
    ),
    IN_A_CELL,
    Miss(
        find_meant,
        "other spelling",
        "are meant by a shorthand such as I63.x in",
        "To count them, write one code in each item, and end a prefix with *, as read_code_lists "
        "does.",
    ),
    Miss(
        find_below,
        "below a listed code",
        "lie below",
        "To count them, pass descendants=True to CodeList or read_code_lists, or end the code "
        "with *.",
    ),
    ABOVE,
)


@lru_cache(maxsize=4)
def _parts_of_cells(codes: tuple[Code, ...]) -> tuple[list[str], Ints]:
    """Return the parts of the codes such as "J18.9, I63.9", and the position of each one's code."""
    parts, positions = list[str](), list[int]()
    for k, code in enumerate(codes):
        if isinstance(code, str) and not code.isalnum():
            own = [part for part in re.findall(r"[\w.-]{3,}", code) if re.search(r"\d", part)]
            if len(own) > 1:
                parts += own
                positions += [k] * len(own)
    return parts, np.array(positions, dtype=np.int64)


def _those(marked: Mask, codes: Sequence[Code], passes: Callable[[str], object]) -> Mask:
    kept = marked.copy()
    kept[marked] = [bool(passes(str(code))) for code in chosen_codes(codes, marked)]
    return kept


def _unpunctuated(code: str) -> str:
    return _PUNCTUATION.sub("", _WRITTEN_AS_FLOAT.sub(r"\1", code)).upper() or code


def _unpadded(code: str) -> str:
    return _unpunctuated(code).lstrip("0")


def _any_case_or_dot(code: str) -> str:
    return undotted(code.strip().upper())


def _unfilled(code: str) -> str:
    return _any_case_or_dot(code).removesuffix("X")


def _ndc_forms(item: str) -> list[str]:
    """An NDC of ten digits lacks a zero before one of its three segments."""
    if len(item) == 10 and item.isdigit():
        return [item[:k] + "0" + item[k:] for k in (0, 5, 9)]
    return [item] if _NDC.fullmatch(item) or (len(item) == 11 and item.isdigit()) else []


def _as_ndc(code: str) -> str:
    if segments := _NDC.fullmatch(code):
        code = segments[1] + segments[2].zfill(4) + segments[3].zfill(2)
    return code.lstrip("0")


def _is_read(code: str) -> bool:
    return bool(_READ.fullmatch(code) and not _ATC.fullmatch(code))


def _shows_case(code: str) -> bool:
    return _is_read(code) and (code[4] == "." or code[1:] != code[1:].upper())


def _is_long_id(code: str) -> bool:
    return len(code) > _EXACT_DIGITS and code.isascii() and code.isdigit()


def _rounded(digits: str) -> set[str]:
    """A spreadsheet cuts an id off after 15 digits or rounds it there, and a float to 53 bits."""
    number, places = int(digits), len(digits) - _EXACT_DIGITS
    forms = number - number % 10**places, round(number, -places), int(float(number))
    return set(map(str, forms))


@lru_cache(maxsize=4)
def _may_be_icd_9(codes: tuple[Code, ...]) -> bool:
    texts = list(map(str, codes))
    fits = all(3 <= len(text) <= 5 for text in texts if text.isdigit())
    return fits or any(map(_SURELY_ICD_9.fullmatch, texts))
