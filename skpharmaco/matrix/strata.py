"""A design matrix, sorted into its strata."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import numeric_values
from skpharmaco.tables.problems import row_problem
from skpharmaco.timeline.keys import run_starts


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

    def every(self, step: int) -> "Strata":
        """Return the first stratum, and each `step`-th after it."""
        sizes = np.diff(self.bounds)
        rows = np.flatnonzero(np.repeat(np.arange(len(sizes)) % step == 0, sizes))
        return Strata(self.design.take(rows), np.r_[0, np.cumsum(sizes[::step])])

    def first_values(self, key: str) -> pd.Series:
        return self.design[key].take(self.bounds[:-1])

    def changes(self, key: str) -> Mask:
        """Mark the rows in which a complete column differs from the stratum's row before."""
        changes = run_starts(self.design[key].array)
        changes[self.bounds[:-1]] = False
        return changes

    def require_constant(self, key: str, remedy: str) -> None:
        if (changes := self.changes(key)).any():
            rows = self.design[list(dict.fromkeys([key, "stratum"]))]
            raise DesignError(
                row_problem(f"design.{key}", "changes within a stratum", rows, changes, remedy)
            )
