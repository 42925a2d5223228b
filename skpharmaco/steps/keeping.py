"""Keep the persons who meet a condition, and count the others."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skpharmaco.array_types import Mask
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError, RecordWarning
from skpharmaco.steps.changes import Change, Counts
from skpharmaco.tables.ledger import Entry, Size

Flags: TypeAlias = pd.Series | Mask | Sequence[bool]
Condition: TypeAlias = Flags | Callable[[pd.DataFrame], Flags]

_UNDECIDED = (
    "persons were left out at {label!r} because the condition is missing for them. To keep them, "
    "end the condition with .fillna(True); to leave them out without this warning, .fillna(False)."
)


def keep(cohort: CohortArrays, condition: Condition, label: str) -> Change:
    if not isinstance(label, str) or not label.strip():
        raise DesignError(f"label must be text, to name this step in the attrition; got {label!r}.")
    given = condition(cohort.frame.copy()) if callable(condition) else condition
    flags = _read_flags(given, cohort.frame.index)
    kept, counts = flags.to_numpy(dtype=bool, na_value=False), Counts.of(cohort)
    counts.doubts[RecordWarning, _UNDECIDED.format(label=label)] = int(flags.isna().sum())
    lost_days = int(cohort.periods.days[~kept[cohort.periods.person]].sum())
    removed = Size(int(np.count_nonzero(~kept)), lost_days)
    counts.ledger.entries.append(Entry(label, removed, always_shown=True))
    counts.ledger.methods.append(f'We kept the persons who met the condition "{label}".')
    return Change(cohort.frame.take(np.flatnonzero(kept)), counts)


def _read_flags(given: Any, index: pd.Index) -> pd.Series:
    if np.ndim(given) != 1 or len(given) != len(index):
        raise DesignError(
            f"condition must give True or False for each of the cohort's {len(index):,} rows; got "
            f"{type(given).__name__} of shape {np.shape(given)}. In a chain of steps, pass a "
            "function, such as lambda c: c['start'].notna()."
        )
    if isinstance(given, pd.Series) and not given.index.equals(index):
        if not (given.index.is_unique and index.isin(given.index).all()):
            raise DesignError(
                "condition has another index than the cohort, so its rows may be other persons. "
                "Pass a function of the cohort, such as lambda c: c['start'].notna()."
            )
        given = given.reindex(index)
    flags = pd.Series(given)
    if pd.api.types.infer_dtype(flags) not in ("boolean", "empty") and len(flags):
        raise DesignError(
            f"condition must be True or False, but holds {flags.dtype}. Compare it with a value, "
            "as in c['n'] > 0, or use .notna() for a date."
        )
    return flags.astype("boolean")
