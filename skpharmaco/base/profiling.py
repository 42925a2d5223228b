"""Let a caller reach the likelihood of a fit, which an estimator otherwise lets go."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_KEPT = ContextVar("profiles_are_kept", default=False)


@contextmanager
def keeping_profiles() -> Iterator[None]:
    """Make every fit in this block, a nested one too, keep its profile and so its data."""
    token = _KEPT.set(True)
    try:
        yield
    finally:
        _KEPT.reset(token)


def profiles_are_kept() -> bool:
    return _KEPT.get()
