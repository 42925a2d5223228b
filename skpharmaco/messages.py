"""The text of warnings and notes, as a template whose fields say what they hold.

A report decides from the kind of each field, and never from the finished text, what may leave a
secure server.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any, LiteralString, Self

# The packages that stand between a user's line and ours.
_INTERMEDIARIES = frozenset(
    ["skpharmaco", "sklearn", "joblib", "pandas", "polars", "dask", "contextlib", "functools"]
)


@dataclass(frozen=True)
class Field:
    value: Any

    def __format__(self, spec: str) -> str:
        return format(self.value, spec)


class Label(Field):
    """A name or a setting that the user wrote, a term's name, or words of our own."""


class Count(Field):
    """A number of persons, or of their records, events or days."""


class Figure(Field):
    """Any other number that is worked out from the records, such as a ratio or a share."""


class Private(Field):
    """A patient's own data: an id, a date, or a value from the records."""


class Message(str):
    """Text that remembers its `template` and `fields`. A field may be another message."""

    template: str
    fields: dict[str, Field | Message]

    def __new__(cls, template: LiteralString, /, **fields: Field | Message) -> Self:
        message = super().__new__(cls, template.format(**fields))
        message.template, message.fields = template, fields
        return message

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, Field | Message]]:
        return (self.template,), self.fields

    def rendered(self, show: Callable[[Field], Any]) -> str:
        """Return the text with what `show` makes of each field."""
        shown = {
            name: field.rendered(show) if isinstance(field, Message) else show(field)
            for name, field in self.fields.items()
        }
        return self.template.format(**shown)


def joined(messages: Iterable[Message], separator: LiteralString = " ") -> Message:
    """Return the messages that are not empty, as one."""
    parts = {f"part{k}": message for k, message in enumerate(filter(None, messages))}
    return Message(separator.join(f"{{{name}}}" for name in parts), **parts)


def warn(category: type[Warning], message: Message) -> None:
    """Give a warning that points at the user's line. Its ``args[0]`` is the `message`."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERMEDIARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=level)


def shorten(values: Sequence[Any], most: int = 10) -> str:
    """List the first few values, and count the rest."""
    listed = ", ".join(repr(value) for value in values[:most])
    return listed + (f" and {len(values) - most:,} more" if len(values) > most else "")
