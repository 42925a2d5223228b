"""Validate arguments, with the same error messages everywhere."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np

from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.messages import Label, Message, shorten, warn

Arguments = Mapping[str, Any]  # Of a step or a function, by name.
Columns = str | Sequence[str] | None
_LOWEST_USUAL_LEVEL = 0.8


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise DesignError(f"{name} must be one of {shorten(list(choices))}; got {value!r}.")
    return value


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise DesignError(f"{name} must be a whole number, at least {minimum}; got {value!r}.")
    return int(value)


def positive(value: Any, name: str) -> float:
    if not is_number(value) or not 0 < float(value) < np.inf:
        raise DesignError(f"{name} must be a number above 0; got {value!r}.")
    return float(value)


def fraction(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DesignError(f"{name} must lie between 0 and 1; got {value!r}.")
    return float(value)


def significance(alpha: Any) -> float:
    """Read the shared argument `alpha`."""
    if (level := fraction(alpha, "alpha")) >= _LOWEST_USUAL_LEVEL:
        warn(
            DesignWarning,
            Message(
                "alpha={alpha:g} asks for a level of {level:g}%. For {meant:g}%, pass "
                "alpha={advised:g}.",
                alpha=Label(level),
                level=Label(100 * (1 - level)),
                meant=Label(100 * level),
                advised=Label(1 - level),
            ),
        )
    return level


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DesignError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def warn_of_no_effect(names: Sequence[str], needed: str) -> None:
    """Warn of the arguments `names`, which have no effect without what is `needed`."""
    for name in names:
        template = "{name} has no effect here, and was ignored: it needs {needed}."
        warn(DesignWarning, Message(template, name=Label(name), needed=Label(needed)))


def column_names(value: Any, name: str) -> list[str]:
    """Read None, one column's name, or several."""
    if value is None:
        return []
    names = list(value) if is_listlike(value) else [value]
    if not all(isinstance(key, str) for key in names) or len(set(names)) < len(names):
        raise DesignError(
            f"{name} must be a column's name or a list of distinct ones; got {value!r}."
        )
    return names


def is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_listlike(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | dict)


def is_word(value: Any, *words: str) -> bool:
    """Compare an argument that may also be an array, on which ``==`` would not give a flag."""
    return isinstance(value, str) and value in words


def is_all(value: Any) -> bool:
    return is_word(value, "all")
