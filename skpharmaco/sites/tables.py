"""Read the tables that sites send: likelihood profiles, or summaries.

A profile has the columns ``term``, ``coef`` and ``loglik`` (format 1). That of a working
likelihood adds the ``dispersion`` by which ``loglik`` was divided (format 2).
"""

import os
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import PPoly

from skpharmaco.api_types import Table
from skpharmaco.array_types import Floats
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.inference.meta.likelihood_curves import levelled_off, parabola, through
from skpharmaco.messages import Label, Message, shorten, warn
from skpharmaco.tables.frames import as_pandas

NO_INFORMATION, SEPARATED = "no information", "a ratio of 0 or infinity"
UNNAMED = "effect"
GRID = np.arange(-8, 8.1, 0.25)  # Log ratios; for a term that is not 0/1, over its range.

_FEWEST_POINTS = 4
_LEVEL_SLOPE = 1e-3
_NAMES_A_WINDOW = re.compile(r" (days? -?\d|supply\b)")


@dataclass(frozen=True, repr=False)
class Curve:
    """One site's log-likelihood for one term. Outside the log ratios in `known`, it is a guess."""

    loglik: PPoly
    is_profile: bool = False
    counts_events: bool = False
    dispersion: float = 1.0
    known: tuple[float, float] = (-np.inf, np.inf)


def is_profile(table: object) -> bool:
    columns = set(getattr(table, "columns", ()))
    return {"coef", "loglik"} <= columns and "se" not in columns


def read_site(site: Hashable, given: Table) -> dict[str, Curve | str]:
    """Return each term's likelihood curve, or why it has none."""
    if isinstance(given, str | os.PathLike):
        raise DesignError(f"The table of {site!r} is a path. Read it with pandas.read_csv first.")
    table = as_pandas(given, f"The table of {site!r}")
    other = "loglik" if is_profile(table) else "se"
    if not {"coef", other} <= set(table.columns):
        raise DesignError(
            f"The table of {site!r} needs the columns coef and loglik, from likelihood_profile, "
            f"or coef and se, from summary(); it has {shorten(list(table.columns))}."
        )
    try:
        numbers = table.filter(["coef", other, "dispersion"]).astype(float)
    except (TypeError, ValueError):
        raise DesignError(f"In the table of {site!r}, coef and {other} must be numbers.") from None
    if table.empty:
        raise DesignError(f"The table of {site!r} has no rows. Ask the site to send it again.")
    read = _profile if other == "loglik" else _summary
    by_term = numbers.groupby(_terms(table), sort=False)
    return {term: read(rows, f"{term!r} of {site!r}") for term, rows in by_term}


def _terms(table: pd.DataFrame) -> np.ndarray:
    if "term" in table.columns:
        return table["term"].astype(str).to_numpy()
    if "term" in table.index.names:
        return table.index.get_level_values("term").astype(str).to_numpy()
    # An index that lost its name is saved as "Unnamed: 0". One row's label may be the site's.
    labels = pd.Index(table.get("Unnamed: 0", table.index))
    if labels.dtype.kind in "iu" or (
        len(table) == 1 and not _NAMES_A_WINDOW.search(str(labels[0]))
    ):
        return np.full(len(table), UNNAMED, dtype=object)
    return labels.astype(str).to_numpy()


def _profile(rows: pd.DataFrame, name: str) -> Curve | str:
    rows = rows.sort_values("coef")
    coef, loglik = rows["coef"].to_numpy(), rows["loglik"].to_numpy()
    if len(coef) < _FEWEST_POINTS or not np.isfinite(coef + loglik).all() or 0 in np.diff(coef):
        raise DesignError(
            f"The profile {name} needs at least {_FEWEST_POINTS} distinct values of coef, each "
            "with a finite loglik. Send the table of likelihood_profile as it is, unrounded."
        )
    dispersion = rows["dispersion"].iloc[0] if "dispersion" in rows.columns else 1.0
    if not 0 < dispersion < np.inf:
        raise DesignError(f"The profile {name} needs a dispersion above 0; got {dispersion}.")
    step, is_whole = _check_grid(coef, loglik, name)
    if _has_a_dip(loglik[1:-1]) or (step is not None and _has_a_hole(coef, step)):
        message = Message(
            "pool: the profile {name} lacks some rows or has a second peak, so it may be damaged, "
            "and the result wrong. Ask the site to send the table of likelihood_profile again.",
            name=Label(name),
        )
        warn(DesignWarning, message)
    if np.ptp(loglik) <= 1e-9:
        return NO_INFORMATION
    if is_whole:
        coef, loglik = levelled_off(coef, loglik)
        backwards, loglik = levelled_off(-coef[::-1], loglik[::-1])
        coef, loglik = -backwards[::-1], loglik[::-1]
    curve = through(coef, loglik - loglik.max())
    is_open = is_whole | (np.abs(np.diff(loglik) / np.diff(coef))[[0, -1]] < _LEVEL_SLOPE)
    first, last = np.where(is_open, [-np.inf, np.inf], coef[[0, -1]])
    counts_events = step is None or bool(np.isclose(step, GRID[1] - GRID[0]))
    return Curve(curve, True, counts_events, dispersion, (first, last))


def _has_a_dip(loglik: Floats) -> bool:
    """A lost sign or decimal point makes one. Rounding, or a poor refit in a tail, does not."""
    rim = np.minimum(np.maximum.accumulate(loglik), np.maximum.accumulate(loglik[::-1])[::-1])
    return bool((rim - loglik > 1 + (loglik.max() - rim) / 10).any())


def _has_a_hole(coef: Floats, step: float) -> bool:
    """Where the rows near the peak meet the `GRID`, a gap may be two steps wide."""
    on_grid = coef[np.abs(coef) <= step * len(GRID) / 2]
    return bool((np.diff(on_grid) > 2.5 * step).any())


def _check_grid(coef: Floats, loglik: Floats, name: str) -> tuple[float | None, bool]:
    """Return the step of a table on the `GRID`, or None, and whether both of its ends are there."""
    for values, heights in ((coef, loglik), (-coef[::-1], loglik[::-1])):
        step = values[1] - values[0]
        if not np.isclose(values[0] / step, GRID[0] / (GRID[1] - GRID[0])):
            continue
        is_short = values[-1] < -values[0] - 1.01 * step
        lost_digits = heights[-2] < min(heights[-3], 5 * heights[-1], -2)
        if is_short and heights[-1] == heights.max() < -1:
            raise DesignError(
                f"The profile {name} was cut off before its peak. Ask the site to send the whole "
                "table of likelihood_profile again."
            )
        if is_short or lost_digits:
            message = Message(
                "pool: the profile {name} seems to have been cut off, so the result may be wrong. "
                "Ask the site to send the whole table of likelihood_profile again.",
                name=Label(name),
            )
            warn(DesignWarning, message)
        return step, not is_short
    return None, False


def _summary(rows: pd.DataFrame, name: str) -> Curve | str:
    if len(rows) > 1:
        raise DesignError(f"The summary has {len(rows)} rows for {name}. Keep one for each term.")
    coef, se = rows[["coef", "se"]].iloc[0]
    if np.isinf(coef):
        return SEPARATED
    if np.isfinite(coef) and not 0 < se < np.inf:
        raise DesignError(
            f"The summary {name} has an estimate, but its se is {se}. Send its "
            "likelihood_profile, or leave the site out."
        )
    return NO_INFORMATION if np.isnan(coef) else Curve(parabola(coef, se))
