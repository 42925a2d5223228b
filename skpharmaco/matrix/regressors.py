"""Model matrices for the estimators in which each parameter has covariates of its own."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import Columns, column_names
from skpharmaco.array_types import Floats
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import ADJUST, is_numeric, not_finite
from skpharmaco.matrix.covariates import Covariate
from skpharmaco.messages import shorten
from skpharmaco.tables.problems import row_problem

ColumnsByParameter = Mapping[str, Columns] | Columns


@dataclass(frozen=True, repr=False)
class Regressors:
    """An intercept, and covariates measured from the `centre` that they had in `fit`."""

    covariates: list[Covariate]
    centre: Floats

    @classmethod
    def learn(cls, frame: pd.DataFrame, names: Sequence[str]) -> "Regressors":
        covariates = [Covariate.learn(_column(frame, name)) for name in names]
        n_terms = sum(len(covariate.labels) for covariate in covariates)
        check_size("terms", n_terms, "The covariates")
        uncentred = cls(covariates, np.zeros(n_terms))
        if len(frame) == 0:
            return uncentred
        values = uncentred.matrix(frame)[:, 1:]
        # From the first row, so that a constant becomes exactly zero.
        return replace(uncentred, centre=values[0] + (values - values[0]).mean(axis=0))

    @property
    def labels(self) -> list[str]:
        """The labels of the terms after the intercept."""
        return [label for covariate in self.covariates for label in covariate.labels]

    @property
    def basis(self) -> Floats:
        """The matrix that turns coefficients of `matrix` into those of the raw covariates."""
        basis = np.eye(1 + len(self.centre))
        basis[0, 1:] = -self.centre
        return basis

    def matrix(self, frame: pd.DataFrame) -> Floats:
        terms = [
            values
            for covariate in self.covariates
            for values in covariate.terms(_as_in_fit(frame, covariate)).values()
        ]
        matrix = np.array([np.ones(len(frame)), *terms], dtype=float).T
        matrix[:, 1:] -= self.centre
        return matrix


def columns_by_parameter(
    covariates: Any, parameters: Collection[str], symbols: Mapping[str, str]
) -> dict[str, list[str]]:
    """Read a dict of lists, whose keys may be `symbols`, or one list for all `parameters`."""
    if not isinstance(covariates, Mapping):
        return dict.fromkeys(parameters, column_names(covariates, "covariates"))
    named = {
        symbols.get(key, key): column_names(names, f"covariates[{key!r}]")
        for key, names in covariates.items()
    }
    if len(named) < len(covariates):
        raise DesignError(f"covariates names a parameter twice: {shorten(list(covariates))}.")
    if unknown := [key for key in named if key not in parameters]:
        raise DesignError(
            f"covariates has the keys {shorten(unknown)}, but the parameters of this model are "
            f"{shorten(list(parameters))}."
        )
    return named


def _as_in_fit(frame: pd.DataFrame, covariate: Covariate) -> pd.Series:
    column = _column(frame, covariate.name)
    if covariate.levels is None and len(column) and not is_numeric(column):
        raise DesignError(
            f"The covariate {covariate.name!r} held numbers in fit, but not here. Convert it to "
            "numbers."
        )
    return column


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the complete column `name`, which may be a nuisance term of a design matrix."""
    key = name if name in frame.columns else ADJUST + name
    if key not in frame.columns:
        raise DesignError(
            f"covariates names {name!r}, but X has only {shorten(list(frame.columns))}. "
            "Name it in the transformer's covariates too."
        )
    column = frame[key]
    if column.dtype.kind in "mM":
        raise DesignError(f"The covariate {name!r} holds times. Turn it into a number, or a band.")
    bad = not_finite(column) if is_numeric(column) else column.isna().to_numpy()
    if bad.any():
        remedy = "Fill it in, or drop these rows."
        raise DesignError(
            row_problem(f"X.{key}", "is missing or infinite", frame[[key]], bad, remedy)
        )
    return column.infer_objects().rename(name)
