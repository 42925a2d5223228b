"""Run a step on every partition, and give its errors and warnings in this process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.messages import Label, Message, joined
from skpharmaco.partitions.frames import (
    categorical_types,
    defer,
    from_parts,
    gather,
    gather_singly,
    keep,
    paired,
    with_categories,
    with_common_categories,
)
from skpharmaco.runtime.warning_capture import Captured, captured_warnings, warn_again
from skpharmaco.tables.ledger import Ledger

Summary = TypeVar("Summary")
# Gives a partition, which it may change, the types of the header.
Retype = Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame]


class _Outcome(NamedTuple):
    """An error is returned, as a worker would log it together with the partition's rows."""

    value: Any
    warnings: Captured
    error: RecordError | DesignError | None = None


def gather_step(
    step: Callable[..., Summary], parts: Sequence[Any], *arguments: Any, warn: bool = True
) -> list[Summary]:
    """Return ``step(part, *arguments)`` for every delayed part."""
    return _values(gather_singly(_attempt, parts, step, *arguments), warn)


@dataclass(frozen=True, repr=False)
class MappedStep(Generic[Summary]):
    """The frames that a step made, which stay on the workers, and its `summaries` of them.

    `header` has no rows, but the frames' common types and their ``attrs``.
    """

    outcomes: list[Any]
    header: pd.DataFrame
    summaries: list[Summary]

    @classmethod
    def run(
        cls,
        step: Callable[..., tuple[pd.DataFrame, Summary]],
        parts: Sequence[Any],
        *arguments: Any,
    ) -> "MappedStep[Summary]":
        outcomes = keep(defer(_attempt, parts, step, *arguments))
        headers, sizes, summaries = zip(*_values(gather(_without_rows, outcomes)), strict=True)
        filled = [header for header, size in zip(headers, sizes, strict=True) if size]
        return cls(outcomes, _common_header(filled or headers[:1]), list(summaries))

    def frame(self, ledger: Ledger | None = None, retype: Retype | None = None) -> Any:
        """Return the Dask DataFrame. Each of its partitions carries the whole `ledger`."""
        header = self.header if ledger is None else ledger.store_in(self.header.copy())
        return from_parts(defer(_conform, self.outcomes, header, retype or _widened), header)


def map_step(step: Callable[..., pd.DataFrame], parts: Sequence[Any], *arguments: Any) -> Any:
    """Return the Dask DataFrame of ``step(part, *arguments)``."""
    return MappedStep.run(_without_summary, parts, step, *arguments).frame()


def take_rows(frame: Any, positions: Any, axis: int = 0) -> Any:
    """Return the rows of a Dask DataFrame at these positions, each in its own partition."""
    parts, positions = frame.to_delayed(), np.sort(positions)
    starts = np.cumsum([0, *gather(len, parts)])
    if axis != 0 or not ((positions >= 0) & (positions < starts[-1])).all():
        raise DesignError(f"take needs the positions of rows, from 0 to {starts[-1] - 1:,}.")
    shares = np.split(positions, np.searchsorted(positions, starts[1:-1]))
    own = [share - start for share, start in zip(shares, starts, strict=False)]
    return map_step(_take, paired(parts, own))


def _take(pair: tuple[pd.DataFrame, Any]) -> pd.DataFrame:
    return pair[0].take(pair[1])


def _without_summary(
    part: Any, step: Callable[..., pd.DataFrame], *arguments: Any
) -> tuple[pd.DataFrame, None]:
    return step(part, *arguments), None


def _attempt(part: Any, step: Callable[..., Any], *arguments: Any) -> _Outcome:
    with captured_warnings() as captured:
        try:
            return _Outcome(step(part, *arguments), captured)
        except (RecordError, DesignError) as error:
            return _Outcome(None, [], error.with_traceback(None))


def _without_rows(outcome: _Outcome) -> _Outcome:
    if outcome.error is not None:
        return outcome
    frame, summary = outcome.value
    return outcome._replace(value=(frame.take([]), len(frame), summary))


def _values(outcomes: Sequence[_Outcome], warn: bool = True) -> list[Any]:
    errors = [each.error for each in outcomes if each.error is not None]
    if errors and isinstance(errors[0], RecordError) and len(outcomes) > 1:
        raise RecordError(
            f"{errors[0]}\nThat is one partition; {len(errors)} of {len(outcomes)} have problems."
        )
    if errors:
        raise errors[0]
    if warn:
        warn_again(_distinct_warnings([each.warnings for each in outcomes]))
    return [each.value for each in outcomes]


def _distinct_warnings(by_partition: Sequence[Captured]) -> Captured:
    """Keep one of the warnings that differ only in their counts, and say whose counts they are."""
    alike: dict[tuple[type[Warning], str], list[Message]] = {}
    for captured in by_partition:
        for category, text in dict.fromkeys(captured):
            alike.setdefault((category, text.without_numbers()), []).append(text)
    distinct, n_partitions = [], len(by_partition)
    for (category, _), texts in alike.items():
        if all(texts.count(text) == n_partitions for text in texts):
            distinct += [(category, text) for text in texts]
        else:
            whose = Message(
                "That is one partition; {n} of {n_all} have this problem.",
                n=Label(min(len(texts), n_partitions)),
                n_all=Label(n_partitions),
            )
            distinct.append((category, joined([texts[0], whose])))
    return distinct


def _common_header(headers: Sequence[pd.DataFrame]) -> pd.DataFrame:
    first, *others = with_common_categories(headers)
    return reduce(_widened, others, first.copy())


def _widened(frame: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Take the other's categories, and its nullable types of integers and flags."""
    frame = with_categories(frame, categorical_types(other))
    for key, own, theirs in zip(frame.columns, frame.dtypes, other.dtypes, strict=True):
        is_plain = isinstance(own, np.dtype) and own.kind in "iub"
        if is_plain and own.kind == theirs.kind and not isinstance(theirs, np.dtype):
            frame[key] = frame[key].astype(theirs)
    return frame


def _conform(outcome: _Outcome, header: pd.DataFrame, retype: Retype) -> pd.DataFrame:
    if len(outcome.value[0]) == 0:
        return header
    frame = retype(outcome.value[0].copy(deep=False), header)
    frame.attrs = header.attrs
    return frame
