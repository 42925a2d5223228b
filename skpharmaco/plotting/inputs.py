"""Read what users hand to a plot: pipelines, searches, estimators and tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import StudyLike
from skpharmaco.base.partitioned import gathered
from skpharmaco.base.pipelines import Parts, chosen_pipeline, steps_of
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten
from skpharmaco.tables.frames import is_dask

Result = pd.DataFrame | StudyLike  # A summary, or something fitted that has one.


def named(given: Any) -> list[tuple[str, Any]]:
    """Read one thing, a list, or a dict by name. Only a dict gives names."""
    if isinstance(given, Mapping):
        return [(str(name), each) for name, each in given.items()]
    return [("", each) for each in (given if isinstance(given, list | tuple) else [given])]


def summary_of(result: Any) -> pd.DataFrame:
    """Return a summary as it is, or that of a fitted estimator, pipeline or search."""
    if not isinstance(result, pd.DataFrame):
        model = (
            result if hasattr(result, "summary") else Parts.of(chosen_pipeline(result)).estimator
        )
        if not hasattr(model, "summary"):
            raise DesignError(
                "Pass a summary, or a fitted estimator, pipeline or search that has one; got "
                f"{type(result).__name__}."
            )
        result = model.summary()
    return with_columns(result, ["estimate", "lower", "upper"], "a summary")


def with_columns(table: Any, columns: list[str], what: str) -> pd.DataFrame:
    if missing := [key for key in columns if key not in getattr(table, "columns", ())]:
        raise DesignError(f"This plot needs {what}, with the columns {shorten(missing)}.")
    return table


def fitted_parts(study: Any, *kinds: type) -> Parts:
    """Take apart a study that ends in a fitted estimator of one of these `kinds`."""
    parts = Parts.of(study := chosen_pipeline(study))
    if not isinstance(parts.estimator, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise DesignError(
            f"This plot needs a fitted {wanted}, or a pipeline that ends in one; got "
            f"{type(steps_of(study)[-1]).__name__}."
        )
    check_is_fitted(parts.estimator)
    return parts


def estimator_and_design(study: Any, X: Any, *kinds: type) -> tuple[Any, Any]:
    """Return a fitted study's estimator, and what its other steps make of `X`."""
    parts = fitted_parts(study, *kinds)
    design = parts.design(X)
    return parts.estimator, gathered(design) if is_dask(design) else design


def joined(*parts: Any) -> str:
    """Make one label of the parts that say something."""
    return ": ".join(str(part) for part in parts if part is not None and str(part))
