"""A `CodeList`'s ``where``: which values meet it, and the warnings for those that do not."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.code_list import CodeList, Value
from skpharmaco.exceptions import DesignWarning
from skpharmaco.messages import Count, Label, Message, Private, shorten, warn

Conditions = Mapping[str, tuple[Value, ...]]
# For a column's name: each record's place among the distinct values, and those; None is last.
Levels = Callable[[str], tuple[Ints, list[Any]]]

_NUMBER = re.compile(r"[+-]?\d{1,15}(?:\.\d+|,(?!\d{3}$)\d+)?")  # 1,000 may be 1 or 1000.
_SEPARATORS = re.compile(r"[\s_]|(?<=[a-z])[.-](?=[a-z])")  # 2.5 is not 25, nor is -1 like 1.
_N_SHOWN = 5


def levels_of(column: pd.Series) -> tuple[Ints, list[Any]]:
    level, values = pd.factorize(column)
    return level, [*values.tolist(), None]


def meeting(conditions: Conditions, levels: Levels, n_records: int, *, loose: bool = False) -> Mask:
    """Mark the records that meet all `conditions`; if `loose`, in any spelling."""
    meets, test = np.ones(n_records, dtype=bool), _is_like if loose else is_among
    for key, wanted in conditions.items():
        level, values = levels(key)
        meets &= np.array([test(value, wanted) for value in values], dtype=bool)[level]
    return meets


def is_among(value: object, wanted: Iterable[Value]) -> bool:
    """Compare as `where` does: a number or a flag also matches the text that it is read from."""
    return any(
        value == each or (None not in (value, each) and _is_written_as(value, each))
        for each in wanted
    )


def can_both_hold(one: Conditions, other: Conditions) -> bool:
    return all(
        any(is_among(a, [b]) or is_among(b, [a]) for a, b in product(one[key], other[key]))
        for key in one.keys() & other.keys()
    )


@dataclass(frozen=True, repr=False)
class WhereCounts:
    """Of the records with one of the `codes`, how many meet its ``where``. Partitions add up.

    By column, `held` has the first few values, and `near` those that miss only by their spelling.
    """

    codes: CodeList
    n_records: int
    n_met: int
    held: dict[str, list[Any]]
    near: dict[str, list[Any]]

    @classmethod
    def of(cls, codes: CodeList, levels: Levels, n_records: int) -> WhereCounts:
        own = {key: levels(key) for key in codes.where}
        alike = meeting(codes.where, own.__getitem__, n_records, loose=True)
        held, near = {}, {}
        for key, (level, values) in own.items():
            held[key] = _first_few(values[k] for k in pd.unique(level))
            similar = (values[k] for k in pd.unique(level[alike]))
            near[key] = _first_few(v for v in similar if not is_among(v, codes.where[key]))
        n_met = int(meeting(codes.where, own.__getitem__, n_records).sum())
        return cls(codes, n_records, n_met, held, near)

    def __add__(self, other: WhereCounts) -> WhereCounts:
        held, near = (
            {key: _first_few(ours[key] + theirs[key]) for key in ours}
            for ours, theirs in ((self.held, other.held), (self.near, other.near))
        )
        n_records, n_met = self.n_records + other.n_records, self.n_met + other.n_met
        return WhereCounts(self.codes, n_records, n_met, held, near)

    def problem(self) -> Message | None:
        label, where = Label(self.codes.label), Label(self.codes.where)
        if self.n_records and not self.n_met:
            return Message(
                "None of the {n} records with a code of {label!r} meets its where={where!r}. In "
                "those records, {held}. Check the values.",
                n=Count(self.n_records),
                label=label,
                where=where,
                held=Private(_listed(self.held)),
            )
        if any(self.near.values()):
            return Message(
                "In some records with a code of {label!r}, {near}, which differs only in spelling "
                "from its where={where!r}. They were not counted. To count them, list those values "
                "too.",
                label=label,
                near=Private(_listed(self.near)),
                where=where,
            )
        return None


def warn_of_conditions(partitions: Iterable[Sequence[WhereCounts]]) -> None:
    """Judge each list on all of the `partitions`, which count the same lists in the same order."""
    for first, *others in zip(*partitions, strict=True):
        if problem := sum(others, first).problem():
            warn(DesignWarning, problem)


def _is_written_as(value: object, wanted: object) -> bool:
    if isinstance(value, bool) or isinstance(wanted, bool):
        return str(value).lower() == str(wanted).lower()
    if isinstance(value, int | float) and isinstance(wanted, str) and _NUMBER.fullmatch(wanted):
        return value == float(wanted.replace(",", "."))
    return _text(value) == _text(wanted)


def _is_like(value: object, wanted: Iterable[Value]) -> bool:
    return is_among(value, wanted) or _loosely(value) in map(_loosely, wanted)


def _loosely(value: object) -> str | float:
    text = "" if value is None else _SEPARATORS.sub("", _text(value).casefold())
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else text


def _text(value: object) -> str:
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return str(whole).removesuffix(" 00:00:00")


def _first_few(values: Iterable[Any]) -> list[Any]:
    return sorted(set(values), key=repr)[: _N_SHOWN + 1]


def _listed(values: Mapping[str, Sequence[Any]]) -> str:
    return "; ".join(f"{key} is {shorten(own, _N_SHOWN)}" for key, own in values.items() if own)
