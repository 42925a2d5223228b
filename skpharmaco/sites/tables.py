"""Read the tables that sites send: likelihood profiles, or summaries."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.interpolate import PPoly

from skpharmaco.api_types import Table
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.meta.likelihood_curves import parabola, through
from skpharmaco.messages import shorten
from skpharmaco.tables.frames import as_pandas

NO_INFORMATION, SEPARATED = "no information", "a ratio of 0 or infinity"
UNNAMED = "effect"

_FEWEST_POINTS = 4


def is_profile(table: object) -> bool:
    columns = set(getattr(table, "columns", ()))
    return {"coef", "loglik"} <= columns and "se" not in columns


def read_site(site: Hashable, given: Table) -> dict[str, PPoly | str]:
    """Return each term's likelihood curve, or why it has none."""
    table = as_pandas(given, f"The table of {site!r}")
    other = "loglik" if is_profile(table) else "se"
    if not {"coef", other} <= set(table.columns):
        raise DesignError(
            f"The table of {site!r} needs the columns coef and loglik, from likelihood_profile, "
            f"or coef and se, from summary(); it has {shorten(list(table.columns))}."
        )
    try:
        numbers = table[["coef", other]].astype(float)
    except (TypeError, ValueError):
        raise DesignError(f"In the table of {site!r}, coef and {other} must be numbers.") from None
    read = _profile if other == "loglik" else _summary
    by_term = numbers.groupby(_terms(table), sort=False)
    return {term: read(rows, f"{term!r} of {site!r}") for term, rows in by_term}


def _terms(table: pd.DataFrame) -> np.ndarray:
    if "term" in table.columns:
        return table["term"].astype(str).to_numpy()
    if "term" in table.index.names:
        return table.index.get_level_values("term").astype(str).to_numpy()
    if table.index.dtype.kind in "iu" or len(table) == 1:
        return np.full(len(table), UNNAMED, dtype=object)
    return table.index.astype(str).to_numpy()


def _profile(rows: pd.DataFrame, name: str) -> PPoly | str:
    coef, loglik = rows.sort_values("coef").to_numpy().T
    if len(coef) < _FEWEST_POINTS or not np.isfinite(coef + loglik).all() or 0 in np.diff(coef):
        raise DesignError(
            f"The profile {name} needs at least {_FEWEST_POINTS} distinct values of coef, each "
            "with a finite loglik. Send the table of likelihood_profile as it is, unrounded."
        )
    return through(coef, loglik - loglik.max()) if np.ptp(loglik) > 1e-9 else NO_INFORMATION


def _summary(rows: pd.DataFrame, name: str) -> PPoly | str:
    if len(rows) > 1:
        raise DesignError(f"The summary has {len(rows)} rows for {name}. Keep one for each term.")
    coef, se = rows.iloc[0]
    if np.isinf(coef):
        return SEPARATED
    if np.isfinite(coef) and not 0 < se < np.inf:
        raise DesignError(
            f"The summary {name} has an estimate, but its se is {se}. Send its "
            "likelihood_profile, or leave the site out."
        )
    return NO_INFORMATION if np.isnan(coef) else parabola(coef, se)
