"""Let the fits of one scan or screen reuse a costly result, such as a propensity score."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")
Store = dict[Hashable, Any]

_MOST_RESULTS = 100
_store: ContextVar[Store | None] = ContextVar("store", default=None)


@contextmanager
def reusing(store: Store | None) -> Iterator[None]:
    """Keep results in `store`. They may hold patients' data, so the caller owns it."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


def reused(key: Callable[[], Hashable], compute: Callable[[], Result]) -> Result:
    """Return ``compute()``; or, inside `reusing`, what it gave before for the same `key`."""
    if (store := _store.get()) is None:
        return compute()
    if (result := store.get(own := key())) is None:
        result = store[own] = compute()
        for oldest in list(store)[:-_MOST_RESULTS]:
            store.pop(oldest, None)
    return result
