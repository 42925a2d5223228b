"""Turn a user's column into numeric terms, the same way in training and in test folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from skpharmaco.array_types import Ints
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignWarning
from skpharmaco.limits import check_size
from skpharmaco.messages import Label, Message, Private, shorten, warn


@dataclass(frozen=True, repr=False)
class Levels:
    """The values that a column took in `fit`: sorted, or in the order of its categories."""

    name: str
    values: pd.Index

    @classmethod
    def learn(cls, column: pd.Series) -> "Levels":
        values = pd.Index(np.asarray(pd.factorize(column, sort=True)[1]))
        check_size("terms", len(values), f"The distinct values of {column.name!r}")
        return cls(str(column.name), values)

    @property
    def labels(self) -> list[str]:
        whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in self.values]
        return [f"{self.name} {value}" for value in whole]

    def codes(self, column: pd.Series, if_unseen: str) -> Ints:
        """Return each row's level, or -1 with a warning that says what becomes of such rows."""
        position, distinct = pd.factorize(column)
        level = self.values.astype(object).get_indexer(np.asarray(distinct, dtype=object))
        if (level < 0).any():
            warn(
                DesignWarning,
                Message(
                    "{name} has values that fit did not see ({values}); {outcome}. That is "
                    "harmless in a test fold, but fit the transformer again before you estimate.",
                    name=Label(self.name),
                    values=Private(shorten(np.asarray(distinct)[level < 0].tolist())),
                    outcome=Label(if_unseen),
                ),
            )
        return np.r_[level, -1][position]


@dataclass(frozen=True, repr=False)
class Covariate:
    """A number or a flag is one term; anything else is a dummy for each level but the first."""

    name: str
    levels: Levels | None
    is_flag: bool = False

    @classmethod
    def learn(cls, column: pd.Series) -> "Covariate":
        numeric = types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype)
        return cls(str(column.name), None if numeric else Levels.learn(column))

    @classmethod
    def learn_modifier(cls, column: pd.Series) -> "Covariate":
        """As `learn`, with a warning if the main effect, which is that at 0, is of nobody."""
        if (modifier := cls.learn(column)).levels is not None:
            return modifier
        values = column.dropna().to_numpy(dtype=float)
        is_flag = bool(np.isin(values, (0, 1)).all())
        if not is_flag and not values.min() <= 0 <= values.max():
            name = modifier.name
            warn(
                DesignWarning,
                Message(
                    "modifiers: {name!r} is a number that is never near 0, but the main effect is "
                    "that at {name} 0. If it codes groups, make it text or a category. Otherwise "
                    "subtract a typical value, or read the effects from subgroups(study, at=...).",
                    name=Label(name),
                ),
            )
        return cls(modifier.name, None, is_flag)

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.levels is None else self.levels.labels[1:]

    def terms(self, column: pd.Series) -> dict[str, NDArray[Any]]:
        if self.levels is None:
            return {self.name: column.to_numpy(dtype=float, na_value=np.nan)}
        level = self.levels.codes(column, "they count as the first level")
        return {label: (level == k).view(np.int8) for k, label in enumerate(self.labels, start=1)}


def with_modifiers(
    effects: Mapping[str, NDArray[Any]],
    modifiers: Sequence[Covariate],
    cohort: CohortArrays,
    person: Ints,
) -> dict[str, NDArray[Any]]:
    """Return the `effects`, then their products with the modifiers of each row's `person`."""
    columns = dict(effects)
    for modifier in modifiers:
        values = cohort.column(modifier.name, "modifiers", person).where(cohort.has_any(person))
        for label, term in modifier.terms(values).items():
            by_row = term[person]
            columns |= {f"{name} x {label}": main * by_row for name, main in effects.items()}
    return columns
