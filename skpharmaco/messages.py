"""The text of warnings and notes, as a template whose fields say what they hold.

A report decides from the kind of each field, and never from the finished text, what may leave a
secure server. It withholds text that is not a `Message`.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral, Number
from types import FrameType
from typing import Any, LiteralString, Self

WITHHELD = "[…]"

# The packages that stand between a user's line and ours.
_INTERMEDIARIES = frozenset(
    {"skpharmaco", "sklearn", "joblib", "pandas", "pandera", "polars", "dask", "distributed"}
    | {"contextlib", "functools", "tqdm"}
)
Given = set[tuple[type[Warning], str]]
_given: ContextVar[Given] = ContextVar("given")


@dataclass(frozen=True, repr=False)
class Field:
    """`persons` is the number of distinct persons behind the value, or a lower bound of it."""

    value: Any
    persons: int | None = None

    def __format__(self, spec: str) -> str:
        return format(self.value, spec)

    def __repr__(self) -> str:
        return repr(self.value)


class Label(Field):
    """A name or a setting that the user wrote, a term's name, or words of our own.

    A name that quotes a value from the records has the `persons` with that value.
    """


class Count(Field):
    """A number of records or events. Without `persons`, a masked report withholds it."""

    def __format__(self, spec: str) -> str:
        return format(self.value, spec or ("," if isinstance(self.value, Integral) else ",.0f"))


class Persons(Count):
    """A number of distinct persons."""

    def __init__(self, value: Any) -> None:
        super().__init__(value, int(value))


class Days(Count):
    """A sum of person-days. In a window of fixed length, it tells the number of persons."""


class Figure(Field):
    """Any other number that is worked out from the records, such as a ratio or a share.

    Without `persons`, it rests on the same persons as the study's estimate.
    """


class Private(Field):
    """A patient's own data: an id, a date, or a value from the records. No report shows it."""


class _Withheld:
    def __format__(self, spec: str) -> str:
        return WITHHELD

    def __repr__(self) -> str:
        return WITHHELD


class Message(str):
    """Text that remembers its `template` and `fields`. A field may be another message.

    Adding or formatting messages gives plain text: use `joined`, or nest them.
    """

    template: str
    fields: dict[str, Field | Message]

    def __new__(cls, template: LiteralString, /, **fields: Field | Message) -> Self:
        message = super().__new__(cls, template.format(**fields))
        message.template, message.fields = template, fields
        return message

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, Field | Message]]:
        return (self.template,), self.fields

    def leaves(self) -> Iterator[Field]:
        """Yield the fields, with those of the messages inside this one."""
        for field in self.fields.values():
            yield from field.leaves() if isinstance(field, Message) else [_typed(field)]

    def rendered(self, show: Callable[[Field], Field | None]) -> str:
        """Return the text with the field that `show` gives for each, or a gap for None."""
        shown = {
            name: each.rendered(show)
            if isinstance(each, Message)
            else show(_typed(each)) or _Withheld()
            for name, each in self.fields.items()
        }
        return self.template.format(**shown)

    def without_numbers(self) -> str:
        """Return the message without its numbers, to match it across parts of the data."""
        return self.rendered(lambda field: None if isinstance(field.value, Number) else field)


def _typed(field: object) -> Field:
    return field if isinstance(field, Field) else Private(field)


def as_message(text: object) -> Message:
    """Return the message of a warning, an error or a note. Other text may hold anything."""
    if isinstance(text, BaseException) and len(text.args) == 1:
        text = text.args[0] if isinstance(text.args[0], Message) else text
    if isinstance(text, Message):
        return text
    return Message("{text}", text=Private(str(text))) if str(text) else Message("")


def joined(messages: Iterable[str], separator: LiteralString = " ") -> Message:
    """Return the messages that are not empty, as one."""
    parts = {f"part{k}": as_message(each) for k, each in enumerate(filter(None, messages))}
    return Message(separator.join(f"{{{name}}}" for name in parts), **parts)


def warn(category: type[Warning], message: Message) -> None:
    """Give a warning that points at the user's line. Its ``args[0]`` is the `message`."""
    given, kind = _given.get(set()), (category, message.without_numbers())
    if kind in given:
        return
    given.add(kind)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERMEDIARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=level)


@contextmanager
def each_warning_once(given: Given | None = None) -> Iterator[Given]:
    """Give no warning twice in this block, nor one that is `given`, or an outer block gave."""
    given = _given.get(set()) if given is None else given
    token = _given.set(given)
    try:
        yield given
    finally:
        _given.reset(token)


def shorten(values: Sequence[Any], most: int = 10) -> str:
    """List the first few values, and count the rest."""
    listed = ", ".join(repr(value) for value in values[:most])
    return listed + (f" and {len(values) - most:,} more" if len(values) > most else "")
