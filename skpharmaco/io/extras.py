"""Import an optional reader when a file first needs it."""

import importlib
from typing import Any


def optional_module(name: str, purpose: str, install: str = "skpharmaco[io]") -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {name}. Run: pip install '{install}'") from error
