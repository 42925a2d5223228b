"""A design matrix, sorted into its strata."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import numeric_values
from skpharmaco.tables.problems import row_problem
from skpharmaco.timeline.keys import expand_ranges, run_starts


@dataclass(frozen=True, repr=False)
class Strata:
    """A design matrix whose stratum s is the rows ``bounds[s]:bounds[s + 1]``."""

    design: pd.DataFrame
    bounds: Ints

    @classmethod
    def of(cls, design: pd.DataFrame) -> "Strata":
        column = design["stratum"]
        in_order = column.dtype.kind in "iu" and column.is_monotonic_increasing
        stratum = column.to_numpy() if in_order else pd.factorize(column)[0]
        if not in_order:
            order = np.argsort(stratum, kind="stable")
            design, stratum = design.take(order), stratum[order]
        return cls(design, np.r_[np.flatnonzero(run_starts(stratum)), len(design)])

    @property
    def outcome(self) -> Ints:
        return numeric_values(self.design["outcome"])

    @property
    def offset(self) -> Floats:
        if "offset" not in self.design.columns:
            return np.zeros(len(self.design))
        return numeric_values(self.design["offset"]).astype(float, copy=False)

    def take(self, chosen: Ints | slice) -> "Strata":
        sizes = np.diff(self.bounds)[chosen]
        rows = expand_ranges(self.bounds[:-1][chosen], sizes)[1]
        return Strata(self.design.take(rows), np.r_[0, np.cumsum(sizes)])

    def first_values(self, key: str) -> pd.Series:
        return self.design[key].take(self.bounds[:-1])

    def changes(self, key: str) -> Mask:
        """Mark the rows in which a complete column differs from the stratum's row before."""
        changes = run_starts(self.design[key].array)
        changes[self.bounds[:-1]] = False
        return changes

    def require_constant(self, key: str, remedy: str) -> None:
        self.refuse(key, "changes within a stratum", self.changes(key), remedy, [key, "stratum"])

    def refuse(
        self, key: str, problem: str, bad: Mask, remedy: str, shown: Sequence[str] = ()
    ) -> None:
        """Refuse the `bad` rows of a column. By default it is `shown` after the person's id."""
        if bad.any():
            rows = self.design[list(dict.fromkeys(shown or ["person_id", key]))]
            raise DesignError(row_problem(f"design.{key}", problem, rows, bad, remedy))
