"""Arguments in words, for the methods paragraph of a report."""

from collections.abc import Mapping
from typing import Any

from skpharmaco.arguments import is_listlike
from skpharmaco.codes.code_list import CodeList


def days_in_words(n_days: int) -> str:
    return f"{n_days:,} day{'s' * (n_days != 1)}"


def in_words(value: Any, conjunction: str = "and") -> str:
    """Word codes or columns: a dict by its names, and a list with commas."""
    if isinstance(value, CodeList):
        return value.label
    if not (is_listlike(value) or isinstance(value, Mapping)):
        return str(value)
    parts = [in_words(each) for each in value]
    *others, last = (sorted(parts) if isinstance(value, set | frozenset) else parts) or ["none"]
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def records_in_words(drug: Any, event: Any) -> str:
    named = {"prescription of": drug, "record of": event}
    return " or ".join(
        f"{kind} {in_words(codes, 'or')}" for kind, codes in named.items() if codes is not None
    )


def range_in_words(first: Any, last: Any) -> str:
    """None is no limit."""
    if first is None:
        return "without limit" if last is None else f"up to {last}"
    return f"from {first} on" if last is None else f"from {first} to {last}"
