"""The record of a run: every argument, the versions and the digests."""

import datetime
import inspect
import platform
import sys
from collections.abc import Mapping
from importlib.metadata import version
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.base.pipelines import steps_of
from skpharmaco.base.transformer import DesignTransformer
from skpharmaco.codes.code_list import CodeList
from skpharmaco.model_selection.cache import code_digest, cohort_digest
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.steps.base import CohortStep
from skpharmaco.tables.disclosure import Gate

_PACKAGES = ("numpy", "pandas", "pyarrow", "scikit-learn", "scipy")


def run_record(analysis: Analysis, gate: Gate) -> pd.DataFrame:
    rows = []
    for step in steps_of(analysis.pipeline):
        if is_ours(step):
            for key, value in step.get_params(deep=False).items():
                rows.append((type(step).__name__, key, spelled(_without_data(key, value))))
        else:
            rows.append((type(step).__name__, "step", spelled(step)))
    if (search := analysis.search) is not None:
        given = [key for key in ("param_grid", "effects") if hasattr(search, key)]
        rows += [(type(search).__name__, key, spelled(getattr(search, key))) for key in given]
    rows += [("sensitivity", name, listed(own.changes)) for name, own in analysis.variants.items()]
    rows += [("report", key, spelled(n if n > 1 else None)) for key, n in vars(gate).items()]
    rows += versions()
    rows.append(("digests", "data", cohort_digest(analysis.cohort.frame)))
    rows.append(("digests", "skpharmaco's source", code_digest()))
    return pd.DataFrame(rows, columns=["part", "item", "value"])


def versions() -> list[tuple[str, str, str]]:
    own = {"skpharmaco": own_version(), "Python": platform.python_version()}
    return [("versions", *each) for each in (own | {k: version(k) for k in _PACKAGES}).items()]


def own_version() -> str:
    return str(sys.modules["skpharmaco"].__version__)


def spelled(value: Any) -> str:
    """Write an argument out in full. Another library's step may hold data, so only its numbers."""
    if isinstance(value, np.generic):
        return repr(str(value) if isinstance(value, np.datetime64) else value.item())
    if isinstance(value, datetime.date | datetime.timedelta):
        return repr(str(value))
    if value is None or isinstance(value, str | Number | range):
        return repr(value)
    if isinstance(value, CodeList):
        given = {
            key: getattr(value, key)
            for key in ("exclude", "where", "normalize", "descendants", "name")
        }
        others = listed({key: own for key, own in given.items() if own})
        return f"CodeList({spelled(list(value.codes))}{', ' * bool(others)}{others})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{spelled(k)}: {spelled(v)}" for k, v in value.items()) + "}"
    if isinstance(value, tuple):
        return f"({', '.join(map(spelled, value))}{',' * (len(value) == 1)})"
    if isinstance(value, list | np.ndarray | pd.Index | pd.Series):
        return f"[{', '.join(map(spelled, value))}]"
    if isinstance(value, set | frozenset):
        return f"[{', '.join(sorted(map(spelled, value)))}]"
    if isinstance(value, BaseEstimator):
        changed = {
            key: own if is_ours(value) or np.isscalar(own) or callable(own) else ...
            for key, own in value.get_params(deep=False).items()
            if spelled(own) != spelled(default_of(value, key))
        }
        return f"{type(value).__name__}({listed(changed)})"
    return "..." if value is ... else getattr(value, "__name__", type(value).__name__)


def default_of(step: Any, key: str) -> Any:
    *outer, name = key.split("__")
    for each in outer:
        step = getattr(step, each)
    parameter = inspect.signature(type(step)).parameters.get(name)
    return None if parameter is None else parameter.default


def listed(arguments: Mapping[str, object]) -> str:
    return ", ".join(
        f"{key}={spelled(_without_data(key, value))}" for key, value in arguments.items()
    )


def _without_data(key: str, value: Any) -> Any:
    """A condition that is a mask has a value for each person."""
    return ... if key.endswith("condition") and np.ndim(value) else value


def is_ours(step: Any) -> bool:
    return isinstance(step, CohortStep | DesignTransformer | EffectEstimator)
