"""Arguments in words, for the methods paragraph of a report."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from skpharmaco.arguments import is_listlike
from skpharmaco.codes.code_list import CodeList, item_label

_MOST_CODES = 12
_UNITS = {"d": "day", "w": "week", "m": "month", "y": "year"}


def days_in_words(n_days: int) -> str:
    return f"{n_days:,} day{'s' * (n_days != 1)}"


def duration_in_words(duration: Any) -> str:
    """Spell out the unit of "10y", or of a number of days."""
    if found := re.fullmatch(r"\s*([\d.]+)\s*(?:([dwmy])[a-z]*)?\s*", str(duration).lower()):
        return f"{found[1]} {_UNITS[found[2] or 'd']}{'s' * (float(found[1]) != 1)}"
    return str(duration)


def in_words(value: Any, conjunction: str = "and") -> str:
    """Word codes or columns: a dict by its names, and a list with commas."""
    if isinstance(value, CodeList):
        return value.label
    if not (is_listlike(value) or isinstance(value, Mapping)):
        return str(value)
    parts = [in_words(each) for each in value]
    *others, last = (sorted(parts) if isinstance(value, set | frozenset) else parts) or ["none"]
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def codes_in_words(patterns: Iterable[Any], unless: str | None = None) -> str:
    """Word codes as in "the codes A1 or A2, except A12"; "" for the one code `unless`."""
    patterns = list(patterns)
    plain = [each for each in patterns if not isinstance(each, CodeList)]
    parts = [_the_codes(plain)] * bool(plain)
    for each in (own for own in patterns if isinstance(own, CodeList)):
        words = _the_codes(each.codes)
        words += " and the codes below them" * bool(getattr(each, "descendants", False))
        words += f", except {_the_codes(each.exclude)}" * bool(each.exclude)
        words += ", ignoring dots, spaces and case" * bool(each.normalize)
        values = [f"{key} was {in_words(list(own), 'or')}" for key, own in each.where.items()]
        parts.append(words + f", in records whose {in_words(values)}" * bool(values))
    words = "; or ".join(parts)
    return "" if words == f"the code {unless}" else words


def _the_codes(codes: Sequence[Any]) -> str:
    labels = [item_label(each) for each in codes]
    if len(labels) > _MOST_CODES:
        return f"a list of {len(labels):,} codes ({', '.join(labels[:3])} and others)"
    return f"the code{'s' * (len(labels) != 1)} {in_words(labels, 'or')}"


def records_in_words(drug: Any, event: Any) -> str:
    named = {"prescription of": drug, "record of": event}
    return " or ".join(
        f"{kind} {in_words(codes, 'or')}" for kind, codes in named.items() if codes is not None
    )


def seed_in_words(random_state: Any) -> list[str]:
    return [f"The random seed was {random_state}."] * isinstance(random_state, Integral)


def range_in_words(first: Any, last: Any) -> str:
    """None is no limit."""
    if first is None:
        return "without limit" if last is None else f"up to {last}"
    return f"from {first} on" if last is None else f"from {first} to {last}"
