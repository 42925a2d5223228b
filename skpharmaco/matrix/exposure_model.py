"""A user's classifier as the model of who is exposed: its input, its output and its c-statistic."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.linear_model import LogisticRegression

from skpharmaco.array_types import Floats, Ints
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError
from skpharmaco.tables.problems import refuse_persons
from skpharmaco.tables.times import read_times

# Matrix products can give equal rows probabilities that differ in the last bits.
TIE = 1e-10


def check_classifier(model: Any) -> None:
    if isinstance(model, type) or not hasattr(model, "get_params") or not is_classifier(model):
        raise DesignError(
            "exposure_model must be a scikit-learn classifier, such as LogisticRegression(); "
            f"got {model!r}."
        )


def with_default_model(params: dict[str, object], current: Any) -> dict[str, object]:
    """Without a model, let arguments like ``exposure_model__C`` reach a `LogisticRegression`."""
    is_default = params.get("exposure_model", current) is None
    if is_default and any(key.startswith("exposure_model__") for key in params):
        return {**params, "exposure_model": LogisticRegression()}
    return params


def predictor_column(cohort: CohortArrays, key: str, needed: Ints | None = None) -> pd.Series:
    """Return a person column, with times as numbers. It must be finite in the `needed` rows."""
    values = cohort.column(key, "covariates", needed)
    if values.dtype.kind == "M" or pd.api.types.infer_dtype(values) in ("date", "datetime"):
        return pd.Series(read_times(values).days, name=key)
    if values.dtype.kind == "m":
        return values.dt.total_seconds()
    if values.dtype.kind == "f":
        infinite = np.isinf(values.to_numpy(dtype=float))
        infinite = infinite if needed is None else infinite & cohort.has_any(needed)
        remedy = "Correct it, or leave these persons out."
        refuse_persons(cohort.frame, key, "is infinite", infinite, remedy)
    return values


def centre_and_spread(term: Floats) -> tuple[float, float]:
    """Return the mean and the standard deviation; for a constant, 1 in place of the latter."""
    mean, sd = float(term.mean()), float(term.std())
    return mean, sd if sd > TIE * abs(mean) else 1.0


def predicted(model: Any, terms: Any) -> Floats:
    """Return the probability of exposure, or else what the classifier ranks persons by."""
    if hasattr(model, "predict_proba"):
        return np.asarray(model.predict_proba(terms)[:, 1], dtype=float)
    return np.array(getattr(model, "decision_function", model.predict)(terms), dtype=float)


def concordance(everybody: Floats, exposed: Floats) -> float:
    """Return the c-statistic, by Mann and Whitney's ranks, from two sorted arrays."""
    margin = TIE * np.abs(exposed)
    below = np.searchsorted(everybody, exposed - margin)
    ranks = (below + np.searchsorted(everybody, exposed + margin, side="right")) / 2
    return float((ranks.mean() - len(exposed) / 2) / (len(everybody) - len(exposed)))
