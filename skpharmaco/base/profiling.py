"""Let a caller examine a fit with what the estimator otherwise lets go: its likelihood."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_KEPT: ContextVar[dict[Any, Any] | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_profiles() -> Iterator[None]:
    """Make every fit in this block, a nested one too, keep its profile and so its data.

    The block must fit an estimator only once on a design, and change neither afterwards.
    """
    token = _KEPT.set({})
    try:
        yield
    finally:
        _KEPT.reset(token)


def profiles_are_kept() -> bool:
    return _KEPT.get() is not None


def once(work: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call `work`. Within `keeping_profiles`, a call on the very same objects is not repeated."""
    if (kept := _KEPT.get()) is None:
        return work(*arguments)
    key = (work, *map(id, arguments))
    if key not in kept:
        kept[key] = work(*arguments), arguments  # While they live, their ids are theirs alone.
    return kept[key][0]
