"""Refuse arguments that would exhaust the machine, before any memory is taken."""

import os
from typing import Literal

from skpharmaco.exceptions import DesignError

_DEFAULTS = {"rows": 200_000_000, "terms": 5_000}


def check_size(kind: Literal["rows", "terms"], size: float, cause: str) -> None:
    """Raise if `cause` asks for too many design rows, or too many terms, bands or periods."""
    # An environment variable, unlike a global, reaches the workers of a parallel search.
    variable = f"SKPHARMACO_MAX_{kind.upper()}"
    setting = os.environ.get(variable, _DEFAULTS[kind])
    try:
        limit = float(setting)
    except ValueError:
        raise DesignError(f"{variable} must be a number, not {setting!r}.") from None
    if size > limit:
        unit = "rows" if kind == "rows" else "terms, bands or periods"
        raise DesignError(
            f"{cause} would make {size:,.0f} {unit}; the limit is {limit:,.0f}. "
            f"Choose coarser arguments, or raise the environment variable {variable}."
        )
