"""Size limits: refuse arguments and files that would exhaust the memory, before they do."""

import os
from typing import Literal

from skpharmaco.exceptions import DesignError, RecordError

# The environment variable SKPHARMACO_MAX_<KEY> moves each.
_LIMITS = {
    "rows": 200_000_000,
    "cells": 1_000_000_000,
    "terms": 5_000,
    "bands": 2_000,
    "knots": 50,
    "resamples": 100_000,
    "columns": 10_000,
    "sheet_cells": 50_000_000,
    "line_bytes": 16_000_000,
    "expansion": 200,
}
_UNITS = {"terms": "terms, bands or periods", "cells": "cells (rows times columns)"}
_FILE_PROBLEMS = {
    "columns": ("The table has {} columns", "Export only the columns that you need"),
    "sheet_cells": (
        "The sheet spans at least {} cells, formatted empty ones included",
        "Save it as CSV",
    ),
    "line_bytes": ("A line is longer than {} bytes", "Export the table as CSV or Parquet"),
    "expansion": (
        "The compressed data expand to {} times their size",
        "Real records seldom compress so much. Check the file",
    ),
}
HARMLESS_BYTES = 64_000_000


def check_size(
    kind: Literal["rows", "cells", "terms", "bands", "knots", "resamples"], size: float, cause: str
) -> None:
    """Raise if the argument `cause` asks for too much."""
    if size > _limit(kind):
        problem = f"{cause} would make {size:,.0f} {_UNITS.get(kind, kind)}"
        raise DesignError(_refusal(kind, problem, "Choose coarser arguments"))


def check_file_size(
    kind: Literal["columns", "sheet_cells", "line_bytes", "expansion"], size: float
) -> None:
    if size > _limit(kind):
        problem, remedy = _FILE_PROBLEMS[kind]
        raise RecordError(_refusal(kind, problem.format(f"{size:,.0f}"), remedy))


def check_expansion(unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > HARMLESS_BYTES:
        check_file_size("expansion", unpacked_bytes / max(packed_bytes, 1))


def _limit(kind: str) -> float:
    # An environment variable, unlike a global, reaches the workers of a parallel search.
    setting = os.environ.get(_variable(kind), _LIMITS[kind])
    try:
        return float(setting)
    except ValueError:
        raise DesignError(f"{_variable(kind)} must be a number, not {setting!r}.") from None


def _refusal(kind: str, problem: str, remedy: str) -> str:
    return (
        f"{problem}; the limit is {_limit(kind):,.0f}. "
        f"{remedy}, or raise the environment variable {_variable(kind)}."
    )


def _variable(kind: str) -> str:
    return f"SKPHARMACO_MAX_{kind.upper()}"
