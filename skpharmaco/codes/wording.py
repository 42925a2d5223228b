"""Arguments in words, for the methods paragraph of a report."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from skpharmaco.arguments import is_listlike
from skpharmaco.codes.code_list import CodeList, item_label

_MOST_CODES = 12
_MARK = re.compile(r"\b(?:drug|event):")
_DATES = {
    "index_date": "the index date",
    "observation_start": "the start of observation",
    "observation_end": "the end of observation",
    "birth_date": "birth",
    "death_date": "death",
}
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
        words += " and the codes below them" * each.descendants
        words += f", except {_the_codes(each.exclude)}" * bool(each.exclude)
        words += ", ignoring dots, spaces and case" * bool(each.normalize)
        values = [f"{key} was {in_words(list(own), 'or')}" for key, own in each.where.items()]
        parts.append(words + f", in records whose {in_words(values)}" * bool(values))
    words = "; or ".join(parts)
    return "" if words == f"the code {unless}" else words


def _the_codes(codes: Sequence[Any]) -> str:
    labels = [_MARK.sub("", item_label(each)) for each in codes]
    if len(labels) > _MOST_CODES:
        return f"a list of {len(labels):,} codes ({', '.join(labels[:3])} and others)"
    return f"the code{'s' * (len(labels) != 1)} {in_words(labels, 'or')}"


def named_codes(spec: Any) -> str:
    """Word an argument's codes, with those that a name stands for in brackets."""
    if isinstance(spec, Mapping):
        own = {name: codes if is_listlike(codes) else [codes] for name, codes in spec.items()}
        return in_words([_with_codes(str(name), codes) for name, codes in own.items()], "or")
    if isinstance(spec, CodeList):
        return _with_codes(spec.name, [spec]) if spec.name else codes_in_words([spec])
    if is_listlike(spec):
        return in_words(sorted(map(named_codes, spec)), "or")
    return _MARK.sub("", str(spec))


def _with_codes(name: str, codes: Iterable[Any]) -> str:
    words = codes_in_words(codes, unless=name)
    return f"{name} ({words})" if words else name


def records_in_words(drug: Any, event: Any) -> str:
    """Return words such as "prescription of A or record of B"."""
    named = [("prescription", drug), ("record", event)]
    return " or ".join(
        f"{'record' if _MARK.search(repr(codes)) else kind} of {named_codes(codes)}"
        for kind, codes in named
        if codes is not None
    )


def definition(name: str, meaning: str) -> str:
    """Define a column, in a sentence that `meaning_of` reads back."""
    return f"We defined {name} as {meaning}."


def meaning_of(name: str, sentences: Sequence[str]) -> str | None:
    """Return what the sentences of the earlier steps define a column as, if they do."""
    opening = definition(name, "").removesuffix(".")
    found = [each for each in sentences if each.startswith(opening)]
    return found[-1].removeprefix(opening).removesuffix(".") if found else None


def date_in_words(column: str, sentences: Sequence[str]) -> str:
    """Word a date column by what happened on it, as in "their first prescription of A"."""
    meaning = meaning_of(column, sentences) or ""
    found = re.fullmatch("the (first .*?) during follow-up(,.*)?", meaning)
    if found and sum(f" as the {found[1]} during" in each for each in sentences) == 1:
        return "their " + re.sub(r" \((the codes?|a list of) .*?\)(?= or|$)", "", found[1])
    return _DATES.get(column, column)


def days_from(first: int | None, last: int | None, date: str) -> str:
    """Word the days from `first` to `last`, counted from a `date`. None is no limit."""
    if first is None and last is None:
        return "at any time"
    if last in (-1, 0) and (first is None or first < 0):
        span = "at any time" if first is None else f"in the {days_in_words(last - first + 1)}"
        return f"{span} {'before' if last else 'up to and including the day of'} {date}"
    if first == 1:
        return f"{'at any time' if last is None else f'in the {days_in_words(last)}'} after {date}"
    days = range_in_words(*(None if day is None else f"day {day}" for day in (first, last)))
    return f"{days}, counted from {date}"


def seed_in_words(random_state: Any) -> list[str]:
    return [f"The random seed was {random_state}."] * isinstance(random_state, Integral)


def range_in_words(first: Any, last: Any) -> str:
    """None is no limit."""
    if first is None:
        return "without limit" if last is None else f"up to {last}"
    return f"from {first} on" if last is None else f"from {first} to {last}"
