"""Collect the warnings of one fit among many, in a process or in a thread."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from skpharmaco.exceptions import PharmacoWarning
from skpharmaco.messages import Message, as_message, each_warning_once, warn

Captured = list[tuple[type[Warning], Message]]

_OURS = (PharmacoWarning, ConvergenceWarning)

# `warnings.catch_warnings` is process-wide, so the threads share one, and each has its own list.
_lock = threading.Lock()
_catching = ExitStack()
_lists: dict[int, list[Captured]] = {}


@contextmanager
def captured_warnings() -> Iterator[Captured]:
    """Collect this thread's warnings about a study, and let other warnings through."""
    captured: Captured = []
    thread = threading.get_ident()
    with _lock:
        if not _lists:
            _start()
        _lists.setdefault(thread, []).append(captured)
    try:
        with each_warning_once(set()):  # What is captured here has not been given outside.
            yield captured
    finally:
        with _lock:
            _lists[thread].pop()
            if not _lists[thread]:
                del _lists[thread]
            if not _lists:
                _catching.close()


def warn_again(captured: Iterable[tuple[type[Warning], Message]]) -> None:
    """Give each of these warnings once."""
    for category, message in dict.fromkeys(captured):
        warn(category, message)


def _start() -> None:
    _catching.enter_context(warnings.catch_warnings())
    show = warnings.showwarning

    def route(message: Warning | str, category: type[Warning], *place: Any) -> None:
        lists = _lists.get(threading.get_ident())
        if lists and issubclass(category, _OURS):
            lists[-1].append((category, as_message(message)))
        else:
            show(message, category, *place)

    warnings.showwarning = route  # type: ignore[assignment]
    for category in _OURS:
        warnings.simplefilter("always", category)
