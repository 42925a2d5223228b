"""The table of looks, which is a stored format, and the settings that it belongs to."""

import hashlib
import os
from collections.abc import Mapping
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import csv
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from skpharmaco.arguments import is_number
from skpharmaco.base.pipelines import steps_of
from skpharmaco.codes.code_list import CodeList
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten
from skpharmaco.tables.frames import as_pandas
from skpharmaco.tables.times import read_times

FORMAT = 1
Row = dict[str, Any]

_WHOLE = ["look", "n_events", "format"]
_NUMBERS = ["estimate", "z", "boundary", "alpha_spent"]
BY_ROOT = ["information"]
BY_COUNT = [
    "n_exposed",
    "critical_count",
    "n_settled",
    "expected_settled",
    "n_open",
    "expected_open",
]
_FIRST = ["look", "until", "n_events", *_NUMBERS, "signal"]
_LAST = ["term", "note", "settings", "format"]
_MAY_BE_MISSING = {"estimate", "z"}
# They change how a study is run, and not what it finds.
_NOT_SETTINGS = {"n_jobs", "verbose", "memory"}


def history_table(rows: list[Row]) -> pd.DataFrame:
    own = BY_COUNT if rows and "n_exposed" in rows[0] else BY_ROOT
    return pd.DataFrame(rows, columns=[*_FIRST, *own, *_LAST])


def read_history(history: Any, settings: str) -> tuple[list[Row], bool | None]:
    """Return the looks, with ``until`` as day numbers, and whether those are dates."""
    if isinstance(history, str | os.PathLike):
        # Unlike older pandas, it keeps a float's last digit. A term may be a code such as 00123.
        text_term = csv.ConvertOptions(column_types={"term": "string"})
        history = csv.read_csv(history, convert_options=text_term)
    table = as_pandas(history, "history")
    if "format" in table and (pd.to_numeric(table["format"], errors="coerce") > FORMAT).any():
        raise DesignError("history was written by a later release of skpharmaco. Upgrade.")
    own = BY_COUNT if "n_exposed" in table else BY_ROOT
    if missing := [key for key in (*_FIRST, *own, *_LAST) if key not in table]:
        raise DesignError(
            f"history lacks the columns {shorten(missing)}. Pass the whole of an earlier summary()."
        )
    if others := sorted(set(table["settings"].astype(str)) - {settings}):
        raise DesignError(
            f"history comes from a monitor with other settings, or another study: it has "
            f"{others[0]!r}, and this one {settings!r}. The level holds only if they stay as they "
            "were. Restore them, or start afresh without history."
        )
    times = read_times(table["until"])
    columns = {
        key: pd.to_numeric(table[key], errors="coerce") for key in (*_WHOLE, *_NUMBERS, *own)
    }
    signal = table["signal"].astype(str).str.lower().map({"true": True, "false": False})
    unreadable = {key: values.isna() for key, values in columns.items()}
    unreadable |= {key: unreadable[key] & table[key].notna() for key in _MAY_BE_MISSING}
    for key, bad in (unreadable | {"until": ~times.known, "signal": signal.isna()}).items():
        if bad.any():
            raise DesignError(
                f"history.{key} cannot be read in row {int(np.argmax(bad)) + 1}. Use the file as "
                "summary().to_csv wrote it, with dates such as 2020-01-31."
            )
    in_order = (np.diff(times.days) > 0).all() and (np.diff(columns["alpha_spent"]) >= 0).all()
    if not in_order or columns["look"].tolist() != list(range(1, len(table) + 1)):
        raise DesignError(
            "history must hold every look once, in order, but a row was removed, moved or changed."
        )
    text = {key: table[key].astype(object).fillna("").astype(str) for key in _LAST[:-1]}
    rows = pd.DataFrame({**columns, **text, "until": times.days, "signal": signal.astype(bool)})
    return rows.to_dict("records"), times.are_dates


def stored_term(stored: str, terms: list[str]) -> str:
    """Return the term that a history names. A spreadsheet turns 00123 into 123 or 123.0."""
    number, *numbers = pd.to_numeric(pd.Series([stored, *terms], dtype=object), errors="coerce")
    same = [term for term, own in zip(terms, numbers, strict=True) if own == number]
    return same[0] if len(same) == 1 and stored not in terms else stored


def study_digest(study: Any) -> str:
    """Return a hash of a study's steps and arguments, which is the same in every release."""
    return hashlib.sha256(_spelled(steps_of(study)).encode()).hexdigest()[:12]


def _spelled(value: Any) -> str:
    """Spell only what differs from its default, so that a new argument changes nothing."""
    if isinstance(value, Pipeline):
        return _spelled(steps_of(value))
    if isinstance(value, BaseEstimator):
        given, defaults = value.get_params(deep=False), signature(type(value)).parameters
        changed = {
            key: given[key]
            for key in sorted(given.keys() - _NOT_SETTINGS)
            if key not in defaults or _spelled(given[key]) != _spelled(defaults[key].default)
        }
        return type(value).__name__ + _spelled(changed)
    if isinstance(value, CodeList):
        parts = ("codes", "exclude", "where", "normalize", "descendants")
        own = {key: getattr(value, key) for key in parts if getattr(value, key)}
        return _spelled({k: set(v) if isinstance(v, tuple) else v for k, v in own.items()})
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_spelled(each)}" for key, each in value.items()) + "}"
    if isinstance(value, set | frozenset):
        return "[" + ",".join(sorted(map(_spelled, value))) + "]"
    if isinstance(value, list | tuple | range | np.ndarray | pd.Series | pd.Index):
        return "[" + ",".join(map(_spelled, value)) + "]"
    if is_number(value):
        return f"{float(value):.17g}"
    if value is None or pd.api.types.is_scalar(value):
        return str(value)
    return str(getattr(value, "__name__", type(value).__name__))
