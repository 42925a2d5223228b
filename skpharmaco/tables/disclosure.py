"""Statistical disclosure control: mask a number by `min_count`, and round it by `round_to`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skpharmaco.arguments import whole_number
from skpharmaco.array_types import Floats, Mask
from skpharmaco.messages import Count, Days, Field, Figure, Label, as_message

MASKED = "masked"


@dataclass(frozen=True)
class Gate:
    """Every method takes the distinct `persons` behind each number, and gives NaN for too few.

    A zero is shown. Work out differences, shares and rates from what the gate returns.
    """

    min_count: int = 1
    round_to: int = 1

    @classmethod
    def read(cls, min_count: Any, round_to: Any) -> Gate:
        """Check the arguments. No count that is not 0 may be rounded to 0."""
        step = 1 if round_to is None else whole_number(round_to, "round_to")
        least = step if min_count is None else whole_number(min_count, "min_count")
        return cls(max(least, (step + 1) // 2), step)

    @property
    def is_on(self) -> bool:
        return self.min_count > 1 or self.rounds

    @property
    def rounds(self) -> bool:
        return self.round_to > 1

    def is_few(self, persons: Any) -> Mask:
        """An unknown number of persons, None or NaN, is too few."""
        n = np.asarray(persons, dtype=float)
        return self.is_on & ~((n == 0) | (n >= self.min_count))

    def counts(self, values: ArrayLike, persons: Any) -> Floats:
        exact = np.asarray(values, dtype=float)
        is_hidden = (self.is_few(persons) | self.is_few(exact)) & (exact != 0)
        return np.where(is_hidden, np.nan, _nearest(exact, self.round_to))

    def time(self, totals: ArrayLike, persons: Any) -> Floats:
        """Round person-time to about that of `round_to` persons, or it would give their number."""
        time = np.asarray(totals, dtype=float)
        if self.rounds:
            each = _significant(time / np.maximum(persons, 1), 1)
            time = _nearest(time, self.round_to * np.where(each > 0, each, 1)).round(9)
        return np.where(self.is_few(persons), np.nan, time)

    def figures(self, values: ArrayLike, persons: Any) -> Floats:
        """For a share or a ratio of exact counts, whose further digits would give those back."""
        exact = np.asarray(values, dtype=float)
        if self.is_on:
            is_count = (exact >= self.min_count) & (exact == np.round(exact))  # It may be one.
            exact = np.where(is_count, _nearest(exact, self.round_to), exact)
            exact = _significant(exact, np.where((exact >= 1) & (exact < 2), 3, 2))
        return np.where(self.is_few(persons), np.nan, exact)

    def text(self, text: object, persons: float | None = None) -> str:
        """Return a message without what may not be shown. `persons` are those of the estimate.

        Exact counts are withheld too, as one could be subtracted from a count in a table.
        """

        def show(field: Field) -> Field | None:
            if isinstance(field, Label):
                return None if self.is_few(field.persons or 0) else field
            if isinstance(field, Count | Figure) and not self.is_on:
                return field
            if isinstance(field, Count) and (self.rounds or field.value == 0):
                count = self.counts(field.value, field.persons)
                if isinstance(field, Days) and field.persons:
                    count = self.counts(self.time(field.value, field.persons), field.persons)
                return None if np.isnan(count) else Count(int(count))
            behind = persons if field.persons is None else field.persons
            if not isinstance(field, Figure) or self.is_few(behind):
                return None
            is_fraction = isinstance(field.value, float)
            return replace(field, value=self.figures(field.value, behind)) if is_fraction else field

        return as_message(text).rendered(show)


def masked(shown: ArrayLike, given: pd.Series) -> pd.Series:
    """Return the column `given` as the gate has `shown` it, with "masked" for what it withheld.

    Every masked cell reads the same, as "under 5" would narrow down the others.
    """
    values = pd.Series(np.asarray(shown, dtype=float), given.index, name=given.name)
    is_hidden = values.isna() & given.notna()
    if given.dtype.kind in "iu":
        values = values.astype("Int64" if values.hasnans else given.dtype)
    return values.astype(object).mask(is_hidden, MASKED) if is_hidden.any() else values


def _nearest(values: Floats, step: Any) -> Floats:
    return np.floor(values / step + 0.5) * step


def _significant(values: Floats, digits: Any) -> Floats:
    size = np.abs(np.where(np.isfinite(values) & (values != 0), values, 1))
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(size)))
    return np.round(values * scale) / scale
