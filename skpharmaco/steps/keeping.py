"""`Keep`: the persons who meet a condition. The others are counted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skpharmaco.api_types import Frame
from skpharmaco.arguments import flag, is_listlike
from skpharmaco.array_types import Mask
from skpharmaco.codes.wording import meaning_of
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError, RecordWarning
from skpharmaco.partitions.frames import paired
from skpharmaco.steps.base import CohortStep
from skpharmaco.steps.changes import Change, Counts, changed, changed_parts
from skpharmaco.tables.frames import is_dask
from skpharmaco.tables.ledger import Entry, Size
from skpharmaco.tables.schemas import TIME_COLUMNS
from skpharmaco.tables.times import read_times

Flags: TypeAlias = pd.Series | Mask | Sequence[bool]
Condition: TypeAlias = str | Flags | Callable[[pd.DataFrame], Flags]

_UNDECIDED = (
    "persons were left out at {label!r} because the condition is missing for them. To keep them, "
    "end the condition with .fillna(True); to leave them out without this warning, .fillna(False)."
)
_UNKNOWN = (
    "persons were left out at {label!r} because {column!r} is missing for them. Fill it in, or "
    "leave them out in an earlier step, such as one that keeps those with its anchor date."
)


@dataclass(frozen=True, eq=False)
class HiddenMask:
    """A mask has a value for each patient, and scikit-learn prints every argument of a step."""

    flags: Flags

    def __repr__(self) -> str:
        return "<mask>"

    def __sklearn_clone__(self) -> "HiddenMask":
        return self  # It is only read, and a Dask Series cannot be deep-copied.


class Keep(CohortStep):
    """Keep the persons who meet a condition, as a step of every later attrition table.

    Parameters
    ----------
    condition : str, function or mask
        A column's name keeps those for whom it is true or, if it holds dates, present. A function
        of the cohort gives True or False for each row. A mask is those values, and so fits only
        one cohort. Persons for whom the condition is missing are left out, with a warning.
    label : str
        The step's name in the attrition. It says who remains, as in "new users".
    negate : bool, default=False
        Keep those who do not meet the condition.

    See Also
    --------
    Restrict : Keeps days rather than persons.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.steps import Keep
    >>> cohort = sp.datasets.make_registry(100).cohort()
    >>> some = Keep(lambda c: c["person_id"] <= 60, "the first sixty").fit_transform(cohort)
    >>> sp.SCCSTransformer("N05A*", "stroke").attrition(some)[["step", "persons"]].head(3)
                  step  persons
    0   in the extract      100
    1  the first sixty       60
    2    in the cohort       60
    """

    def __init__(self, condition: Condition, label: str, *, negate: bool = False) -> None:
        self.condition = condition
        self.label = label
        self.negate = negate

    def __setattr__(self, key: str, value: Any) -> None:
        is_mask = key == "condition" and (is_dask(value) or is_listlike(value))
        super().__setattr__(key, HiddenMask(value) if is_mask else value)

    def _apply(self, cohort: Any) -> Frame:
        label, negate = self.label, flag(self.negate, "negate")
        given: Any = self.condition
        condition = given.flags if isinstance(given, HiddenMask) else given
        if not isinstance(label, str) or not label.strip():
            raise DesignError(
                f"label must be text, to name this step in the attrition; got {label!r}."
            )
        if isinstance(condition, str) or not is_dask(cohort):
            return changed(cohort, _keep, condition, label, negate)
        # A function gets the Dask frame, so that a median in it is that of all partitions.
        flags: Any = condition(cohort) if callable(condition) else condition
        if not is_dask(flags) or getattr(flags, "npartitions", 0) != cohort.npartitions:
            raise DesignError(
                "On a partitioned cohort, condition must be a column's name, a Dask Series of that "
                "cohort, or a function that gives one, such as lambda c: c['age'] > 18; got "
                f"{type(flags).__name__}."
            )
        pairs = paired(cohort.to_delayed(), flags.to_delayed())
        return changed_parts(pairs, _keep_flagged, label, negate)


def _keep_flagged(pair: tuple[pd.DataFrame, pd.Series], label: str, negate: bool) -> Change:
    return _keep(CohortArrays(pair[0]), pair[1], label, negate)


def _keep(cohort: CohortArrays, condition: Condition, label: str, negate: bool) -> Change:
    if isinstance(condition, str):
        flags = _column_flags(cohort, condition)
        undecided = _UNKNOWN.format(label=label, column=condition)
    else:
        given = condition(cohort.frame.copy()) if callable(condition) else condition
        flags, undecided = _read_flags(given, cohort.frame.index), _UNDECIDED.format(label=label)
    kept, counts = (flags ^ negate).to_numpy(dtype=bool, na_value=False), Counts(cohort.size)
    counts.warnings[RecordWarning, undecided] = int(flags.isna().sum())
    lost_days = int(cohort.periods.days[~kept[cohort.periods.person]].sum())
    removed = Size(int(np.count_nonzero(~kept)), lost_days)
    counts.ledger.entries.append(Entry(label, removed, always_shown=True))
    who = _who(cohort, condition, label)
    counts.ledger.methods.append(f"We {'excluded' if negate else 'included only'} patients {who}.")
    return Change(cohort.frame.take(np.flatnonzero(kept)), counts)


def _who(cohort: CohortArrays, condition: Condition, label: str) -> str:
    """Describe a column by its definition. Only the label says what a function or a mask does."""
    if not isinstance(condition, str):
        return f'who met the criterion "{label}"'
    meaning = meaning_of(condition, cohort.ledger.methods) or ""
    if meaning.startswith("the first "):
        return f"with a {meaning.removeprefix('the ')}"
    if meaning.startswith("a "):
        return f"with {meaning}"
    return "who died" if condition == "death_date" else f"with {condition}"


def _column_flags(cohort: CohortArrays, key: str) -> pd.Series:
    """Among day numbers, only a column's origin or its type tells a date from a count or a flag."""
    values = cohort.column(key, "condition", np.zeros(0, dtype=np.int64))
    source, known = cohort.ledger.sources.get(key), values.dropna()
    is_history = source is not None and source["anchor"] is not None
    is_date = key in TIME_COLUMNS["persons"] or (source is not None and not is_history)
    if not is_date and values.dtype.kind != "M" and known.isin([0, 1, False, True]).all():
        return pd.Series(np.where(values.isna(), None, values.isin([1, True])), dtype="boolean")
    times = read_times(values)
    is_complete = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu"
    is_number = is_history or (is_complete and not is_date and not cohort.are_dates)
    if is_number or times.unreadable.any() or times.are_dates not in (None, cohort.are_dates):
        raise DesignError(
            f"condition names {key!r}, which holds neither True and False nor dates. Compare it "
            f"with a value, as in lambda c: c[{key!r}] > 0."
        )
    return pd.Series(times.known, dtype="boolean")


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
