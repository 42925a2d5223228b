"""Look up codes, prefixes and ranges among the distinct codes of a table."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import TypeGuard

import numpy as np

from skpharmaco.array_types import Ints, Mask

Code = str | int
# A code, a prefix that ends in *, or the two ends of a range.
Item = str | tuple[str, str]
Spelling = Callable[[str], str]

_AFTER_ALL = chr(0x10FFFF)
_DOTS_AND_SPACES = re.compile(r"[.\s]")
# Not the dot of a Read code: without it, Eu32.00 would lie below its own child Eu320.
_ICD_DOT = re.compile(r"^(?!.{4}\.\d\d$)(\d{3}|E\d{3}|[A-Za-z]{1,2}\d\w)\.(?!\.)")
# The dots and the term that fill up a Read code, or the X that fills up a category of ICD-10.
_FILLED = re.compile(r"(?=.{4}\.(?:\d\d)?$)(\w+)\.+\d*|([A-Z]\d\d)X")
_STEM = 3  # The length of a category in ICD, and of a main group in ATC.
_END = r"\d[A-Za-z\d]*(?:\.\d+)?"
_RANGE = re.compile(
    rf"(?P<low>(?P<letters>[A-Za-z]*){_END})(?:\.?[*x])?\s*[-\u2010-\u2015]\s*"
    rf"(?P<high>[A-Za-z]*{_END})(?:\.?[*x])?"
)


def as_written(code: str) -> str:
    return code


def normalized(code: str) -> str:
    """Ignore dots, letter case and padding."""
    return _DOTS_AND_SPACES.sub("", code).upper()


def undotted(code: str) -> str:
    """Ignore the dot after a category of ICD. Any other dot matters: 41.0 is not 410."""
    return _ICD_DOT.sub(r"\1", code)


def is_whole(item: Item) -> TypeGuard[str]:
    """Tell a code from a prefix or a range."""
    return isinstance(item, str) and not item.endswith("*")


def stem_of(code: str) -> str:
    """Return what the codes below this one start with."""
    filled = _FILLED.fullmatch(code)
    return filled[1] or filled[2] if filled else code


def find(items: Iterable[Item], codes: Sequence[Code], spelling: Spelling = as_written) -> Mask:
    """Mark the `codes` that one of the `items` matches, with both put in one `spelling`."""
    found = np.zeros(len(codes), dtype=bool)
    for positions in find_each(items, codes, spelling):
        found[positions] = True
    return found


def find_each(
    items: Iterable[Item], codes: Sequence[Code], spelling: Spelling = as_written
) -> Iterator[Ints]:
    """Yield, for each of the `items`, the positions of the `codes` that it matches."""
    for k, item in enumerate(items):
        if k == 0:  # Without any item, nothing needs sorting.
            texts, order = _sorted_texts(tuple(codes), spelling)
        if isinstance(item, tuple):
            yield order[_in_range(item, texts, spelling)[0]]
        else:
            low = spelling(item.removesuffix("*"))
            high = low + (_AFTER_ALL if item.endswith("*") else "\0")
            yield order[bisect_left(texts, low) : bisect_left(texts, high)]


def chosen_codes(codes: Sequence[Code], mask: Mask) -> list[Code]:
    return [codes[k] for k in np.flatnonzero(mask).tolist()]


def find_undecided(
    ranges: Iterable[tuple[str, str]], codes: Sequence[Code], spelling: Spelling
) -> Mask:
    """Mark the short `codes` of which it is unclear whether one of the `ranges` holds them."""
    texts, order = _sorted_texts(tuple(codes), spelling)
    found = np.zeros(len(texts), dtype=bool)
    for ends in ranges:
        found[order[_in_range(ends, texts, spelling)[1]]] = True
    return found


def _in_range(
    ends: tuple[str, str], texts: Sequence[str], spelling: Spelling
) -> tuple[list[int], list[int]]:
    """Return the places of the sorted `texts` that are in a range, and of those that may be.

    An undivided code, such as I64 in I60.0 to I64.9, is in it if all of its subdivisions are.
    """
    low, high = map(spelling, ends)
    shortest = min(len(low), len(high))
    # "20" sorts between "140" and "239", but is no category.
    stem = min(shortest, *(len(spelling(e.partition(".")[0])) if "." in e else _STEM for e in ends))
    are_numbers = "".join(ends).isdigit()  # 431 may be a category in 4300 to 4389, or a number.
    inside, undecided = list[int](), list[int]()
    for k in range(bisect_left(texts, low[:stem]), bisect_left(texts, high + _AFTER_ALL)):
        text = texts[k]
        if len(text) < stem or (text < low and not low.startswith(text)):
            continue
        is_cut = (low.startswith(text) and low[len(text) :].strip(".0")) or (
            len(text) < shortest and high.startswith(text) and high[len(text) :].strip(".9")
        )
        (undecided if is_cut or (are_numbers and len(text) < shortest) else inside).append(k)
    return inside, undecided


def range_in(code: str) -> tuple[str, str] | None:
    """Return the ends, if text such as "I60-I64" or "430-38" could be a range."""
    if not (match := _RANGE.fullmatch(code.strip())):
        return None
    low, high = match["low"], match["high"]
    if high.isdigit() and len(high) < len(low) and "." not in low:
        if low.isdigit() and len(high) == 1:  # A check digit, as in LOINC.
            return None
        high = low[: -len(high)] + high
    elif match["letters"] and high[0].isdigit():
        high = match["letters"] + high
    shapes = {re.sub(r"\d", "0", re.sub("[A-Za-z]", "A", e.partition(".")[0])) for e in (low, high)}
    return (low, high) if len(shapes) == 1 and low != high and low[: len(high)] <= high else None


@lru_cache(maxsize=32)  # A screen asks of the same codes for each of its pairs.
def _sorted_texts(codes: tuple[Code, ...], spelling: Spelling) -> tuple[list[str], np.ndarray]:
    texts = [spelling(str(code)) for code in codes]
    order = sorted(range(len(texts)), key=texts.__getitem__)
    return [texts[k] for k in order], np.array(order, dtype=np.int64)
