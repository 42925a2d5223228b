"""The shorthand in which published lists write their codes: 'I63.9', I63.x, I63%, I60-I64."""

import re

from skpharmaco.codes.spellings import Item, range_in

_QUOTES = "'\"`\u2018\u2019\u201c\u201d"
_CODE = r"(?:[A-Za-z]{1,3}\d|\d\d)[\w.]*"
_SEVERAL = re.compile(r"\s*[,;|\r\n]\s*|\s+(?:or|OR)\s+")
# Without the dot, an x may be part of a Read code.
_WILDCARD = re.compile(
    r"([A-Z]{1,2}\d\w|E?\d{2,3})\.(?:[xX]+|[%-]|(\d+)[x-]+)|(?P<stem>[A-Za-z]{0,3}\d[\w.]*?)\.*%"
)
_DAGGER = re.compile(r"([A-Z]\d\d[\d.]*) ?[\u2020\u2021+]")
_CERTAIN_RANGE = re.compile(r"[A-Za-z].*[^\w.*][A-Za-z].*|\d+\.\d.*\d\.\d+")
_PLAIN = re.compile(r"[\w.:-]+\*?|\d{4}/\d")  # The second is a morphology in ICD-O.
_LIKE_A_CODE = re.compile(r"[\^%*(\[]*(?:[A-Z]{1,2}\d[\d\[?]|\d{3})")
# Shorthand that has only the characters of a code: 433.x1, 410xx, I63x, I63_, I63.0-9 and I6*9.
_UNCLEAR = re.compile(
    r"[A-Z]?\d{2,3}\.\d*x+\d+|\d{3,4}xx|\d{2,3}x|[A-Z]\d\d(?:_+|xx?)"
    r"|(?:[A-Z]\d\d\.?|\d{3}\.)\d+-\.?\d+|[A-Z]\d[\d.]*\*[\d.]+"
)


def as_meant(entry: str) -> list[Item]:
    """Return the items that an entry stands for, if it has one meaning, and else the entry."""
    entry = _unquoted(entry)
    parts = [_unquoted(part) for part in _SEVERAL.split(entry) if part]
    is_number = re.fullmatch(r"[\d,]+", entry)  # 410,1 and 123,456
    if parts and not is_number and all(len(p) > 2 and re.match(_CODE, p) for p in parts):
        items = list(map(_item, parts))
        if not any(map(is_unclear, items)):
            return items
    return [_item(entry)]


def is_unclear(item: Item) -> bool:
    """Tell whether an item is some notation for codes, and so will match no record."""
    if isinstance(item, tuple) or range_in(item):
        return False
    is_odd = _LIKE_A_CODE.match(item) and not _PLAIN.fullmatch(item)
    return bool(is_odd or _UNCLEAR.fullmatch(item))


def _unquoted(entry: str) -> str:
    """A spreadsheet may have taken the first quote, or the author typed only that one."""
    bare = entry.strip(_QUOTES + " ")
    return bare if bare and (entry[0] in _QUOTES or re.fullmatch(_CODE, bare)) else entry


def _item(entry: str) -> Item:
    if ends := range_in(entry):  # NDC and LOINC are digits and hyphens, like some ranges.
        is_certain = _CERTAIN_RANGE.fullmatch(entry.strip()) or re.search(r"\.x", entry)
        return ends if is_certain else entry
    if wild := _WILDCARD.fullmatch(entry):
        if wild["stem"]:
            return wild["stem"] + "*"
        # 41.x, a group of procedures, must not reach the diagnosis 410.
        return f"{wild[1]}.{wild[2] or ''}*" if wild[2] or len(wild[1]) < 3 else wild[1] + "*"
    return marked[1] if (marked := _DAGGER.fullmatch(entry)) else entry
