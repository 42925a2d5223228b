"""Direct standardisation: weight the strata's rates by a standard population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import is_listlike
from skpharmaco.array_types import Floats
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.messages import Message, Private, shorten, warn
from skpharmaco.rates.strata import AGE_BAND
from skpharmaco.tables.frames import as_pandas

_SIZES = ("population", "person_years")


def read_standard(
    standard: Any, table: pd.DataFrame, strata: list[str]
) -> tuple[list[str], Floats]:
    """Return those of the `strata` that are weighted, and each row's weight. Theirs sum to 1."""
    if not strata:
        raise DesignError("standard weights strata, so it needs age_bands or by.")
    sizes = _sizes(standard, table, strata)
    keys, numbers = list(sizes.index.names), pd.to_numeric(sizes, errors="coerce").astype(float)
    if not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise DesignError("standard needs a number, 0 or more, for each stratum.")
    listed, rows = _names(sizes.index.to_frame()), _names(table[keys])
    weights: dict[Any, float] = dict.fromkeys(listed, 0.0)
    for name, number in zip(listed, numbers, strict=True):
        weights[name] += number  # A finer population, such as one by sex too, is added up.
    present = dict.fromkeys(rows)
    if unlisted := [name for name in present if name not in weights]:
        raise DesignError(
            f"standard has no weight for {shorten(unlisted, 5)}, only for "
            f"{shorten(list(weights), 5)}. Give each stratum one; it may be 0."
        )
    absent = [name for name, weight in weights.items() if weight and name not in present]
    if len(table) and absent:
        message = Message(
            "standard has {strata}, in which nobody is at risk. The rates are standardised to its "
            "other strata, and cannot be compared with rates for the whole of it.",
            strata=Private(shorten(absent, 5)),
        )
        warn(DesignWarning, message)
    total = sum(weights[name] for name in present)
    if len(table) and not total:
        raise DesignError("standard gives no weight to any stratum in which somebody is at risk.")
    return keys, np.array([weights[name] / total for name in rows], dtype=float)


def _names(strata: pd.DataFrame) -> list[Any]:
    """Name each row's stratum, with None for a missing value, which a MultiIndex fails to find."""
    values = strata.astype(object).to_numpy(copy=True)
    values[strata.isna().to_numpy()] = None
    return [tuple(own) if len(own) > 1 else own[0] for own in values]


def _sizes(standard: Any, table: pd.DataFrame, strata: list[str]) -> pd.Series:
    if hasattr(standard, "columns"):
        frame = as_pandas(standard, "standard")
        keys, sizes = ([key for key in own if key in frame.columns] for own in (strata, _SIZES))
        if not (keys and sizes):
            raise DesignError(
                f"As a table, standard needs one or more of the columns {shorten(strata)}, and "
                f"'population' or 'person_years'. It has {shorten(list(frame.columns))}."
            )
        return frame.set_index(keys)[sizes[0]]
    if isinstance(standard, Mapping | pd.Series):
        sizes = pd.Series(standard)
        if set(sizes.index.names) <= set(strata):
            return sizes
        if sizes.index.nlevels == 1:
            best = max(strata, key=lambda key: table[key].astype(object).isin(sizes.index).sum())
            return sizes.rename_axis(best)
        if sizes.index.nlevels == len(strata):
            return sizes.rename_axis(strata)
    elif is_listlike(standard) and AGE_BAND in strata:
        bands, sizes = table[AGE_BAND].cat.categories, list(standard)
        if len(sizes) != len(bands):
            bands = bands[bands.isin(table[AGE_BAND])]
        if len(sizes) != len(bands):
            raise DesignError(
                f"standard has {len(sizes)} weights, but there are {len(bands)} age bands "
                "with persons: "
                f"{shorten(bands.tolist(), 30)}."
            )
        return pd.Series(sizes, pd.Index(bands, name=AGE_BAND))
    raise DesignError(
        "standard must be a list with a weight for each age band, a dict by stratum, or a table "
        f"with some of the columns {shorten(strata)} and 'population'."
    )
