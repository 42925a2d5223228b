"""The baseline rate of a fitted case series: its nuisance terms, without the exposure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats
from skpharmaco.designs.sccs.time_effects.semiparametric import ScoringBands
from skpharmaco.inference.likelihoods.columns import Factor, SparseColumn
from skpharmaco.matrix.columns import ADJUST, numeric_values
from skpharmaco.matrix.layout import TermLayout


@dataclass(frozen=True, repr=False)
class Baseline:
    """The terms of a fit, with finite coefficients as in `score`.

    A semiparametric fit has `age_jumps`, at event times only; `scoring_bands` stand in for them.
    """

    layout: TermLayout
    coef: Floats
    bands_with_events: list[str]
    age_jumps: pd.DataFrame | None = None
    scoring_bands: ScoringBands | None = None

    def log_effects(self, design: pd.DataFrame) -> Floats:
        """Return the sum of each row's effects, which the baseline leaves out."""
        n_effects = self.layout.n_effects
        return _total(self.layout.compact_arrays(design)[:n_effects], self.coef, len(design))

    def log_rates(self, design: pd.DataFrame) -> tuple[pd.DataFrame, Floats]:
        """Return the rows, cut at any `scoring_bands`, and the sum of each one's nuisance terms."""
        if self.scoring_bands is not None:
            design = self.scoring_bands.apply(design)
        first = self.layout.n_effects
        columns = self.layout.compact_arrays(design)[first:]
        return design, _total(columns, self.coef[first:], len(design))


def _total(columns: Sequence[Any], coef: Floats, n_rows: int) -> Floats:
    total = np.zeros(n_rows)
    for column in columns:
        if isinstance(column, Factor):
            own, coef = np.split(coef, [column.n_terms])
            total += np.r_[own, 0.0][column.term_of_level][column.level]
        elif isinstance(column, SparseColumn):
            total[column.rows] += coef[0] * column.values
            coef = coef[1:]
        else:
            total, coef = total + coef[0] * column[:], coef[1:]
    return total


def bands_with_events(design: pd.DataFrame) -> list[str]:
    """Return the labels of the levels of age, season and calendar time that hold an event."""
    names = [name for name in ("age", "season", "calendar") if ADJUST + name in design.columns]
    events = np.flatnonzero(numeric_values(design["outcome"]) != 0)
    columns = {name: design[ADJUST + name].array for name in names}
    return [
        f"{name} {level}"
        for name, column in columns.items()
        if isinstance(column, pd.Categorical)
        for level in column.take(events).unique()
    ]
