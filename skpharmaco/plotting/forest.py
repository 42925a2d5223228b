"""The forest plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting.canvas import LITERAL, intervals, label_rows, one_axes, say_empty
from skpharmaco.plotting.inputs import Result, joined, named, summary_of
from skpharmaco.sites.pooling import site_summary, sites_of
from skpharmaco.sites.tables import is_profile, read_site

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 300
_LABEL_COLUMNS = ("design", "drug", "event", "term")


def plot_forest(
    summaries: Result | Sequence[Result] | Mapping[str, Result],
    *,
    truth: float | Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot estimates and their intervals, a row each, with the figures beside them.

    An interval that reaches 0 or infinity ends in an arrow. A row without an estimate keeps its
    place, and shows its note.

    Parameters
    ----------
    summaries : DataFrame, fitted study, or a list or dict of those
        Any table with ``estimate``, ``lower`` and ``upper``, such as those of ``summary()``,
        `bootstrap` and `compare_designs`. The keys of a dict go into the labels. The table of
        `pool`, given alone, is drawn with its sites; a site's `likelihood_profile` will do too.
    truth : float or list of float, optional
        A ratio to mark, such as the truth in a simulation, or one for each row.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    skpharmaco.compare_designs : One table for several designs.
    skpharmaco.pool : One table for several sites.

    Examples
    --------
    >>> import pandas as pd
    >>> from skpharmaco.plotting import plot_forest
    >>> summary = pd.DataFrame({"estimate": 2.0, "lower": 1.2, "upper": 3.3}, index=["A"])
    >>> ax = plot_forest({"SCCS": summary})
    >>> ax.get_yticklabels()[0].get_text(), ax.get_xscale()
    ('SCCS: A', 'log')
    """
    tables = _with_sites(summaries) or [_rows_of(*each) for each in named(summaries)]
    if not tables:
        raise DesignError("summaries is empty. Pass at least one.")
    rows = pd.concat([each for each in tables if len(each)] or tables, ignore_index=True)
    if len(rows) > _MOST_ROWS:
        raise DesignError(
            f"A forest plot of {len(rows):,} rows cannot be read; the limit is {_MOST_ROWS}. "
            "Choose some, as with .nsmallest(30, 'p_value')."
        )
    truths = None if truth is None else _truths(truth, len(rows))
    figures = [_figures(row) for row in rows.to_dict("records")]
    letters = max(map(len, rows["label"]), default=0) + max(map(len, figures), default=0)
    ax = one_axes(ax, (3.8 + 0.08 * letters, 1.2 + 0.32 * max(len(rows), 1)))

    if truths is not None:
        _mark(ax, truths)
    place = np.arange(len(rows))
    is_pooled = rows["is_pooled"].to_numpy(dtype=bool)
    intervals(ax, place, rows, "x", "Ratio", np.where(is_pooled, "black", "C0"))
    diamonds = is_pooled & (rows["estimate"] > 0) & (rows["estimate"] < np.inf)
    if diamonds.any():
        ax.scatter(rows["estimate"][diamonds], place[diamonds], 70, "black", marker="D", zorder=4)
    label_rows(ax, rows["label"].tolist(), room=0.1)
    beside = {"xytext": (10, 0), "textcoords": "offset points", **LITERAL}
    for y, text in enumerate(figures):
        ax.annotate(text, (1, y), xycoords=("axes fraction", "data"), va="center", **beside)
    heading = {"xycoords": "axes fraction", "va": "bottom", "color": "0.35"}
    ax.annotate("Estimate (interval)", (1, 1), **heading, **beside)
    if len(rows) == 0:
        say_empty(ax, "No estimates")
    return ax


def _truths(truth: Any, n_rows: int) -> Floats:
    ratios = np.asarray(truth)
    fits = ratios.dtype.kind in "iuf" and ratios.shape in ((), (n_rows,))
    if not (fits and ((ratios > 0) & (ratios < np.inf)).all()):
        raise DesignError(
            f"truth must be a ratio above 0, or a list of one for each of the {n_rows} rows; "
            f"got {truth!r}."
        )
    return ratios.astype(float)


def _mark(ax: Axes, truths: Floats) -> None:
    style: dict[str, Any] = {"color": "C3", "linestyle": "--", "linewidth": 1.2, "zorder": 2}
    above: dict[str, Any] = {"color": "C3", "ha": "center", "va": "bottom"}
    if truths.ndim == 0:
        ratio = float(truths)
        ax.axvline(ratio, **style)
        ax.annotate(f"Truth: {ratio:g}", (ratio, 1), xycoords=("data", "axes fraction"), **above)
    else:
        place = np.arange(len(truths))
        style["zorder"] = 2.5  # Over the line at 1.
        ax.vlines(truths, place - 0.45, place + 0.45, **style)
        ax.annotate("Dashed: the truth", (0.5, 1), xycoords="axes fraction", **above)


def _rows_of(name: str, result: Result) -> pd.DataFrame:
    is_site = is_profile(result)
    return _labelled(name, site_summary(read_site(name, result)) if is_site else summary_of(result))


def _with_sites(pooled: Any) -> list[pd.DataFrame]:
    """Return each term's sites, its pooled effect and any prediction; none for another table."""
    if not isinstance(pooled, pd.DataFrame) or not (sites := sites_of(pooled)):
        return []
    tables = []
    for term in pooled.index.intersection([t for own in sites.values() for t in own.index]):
        row = summary_of(pooled).loc[[term]]
        rows = {site: own.loc[[term]] for site, own in sites.items() if term in own.index}
        labelled = [*rows.items(), ("Pooled", row)]
        if row.filter(like="prediction_").notna().any(axis=None):
            limits = {key: row[f"prediction_{key}"] for key in ("lower", "upper")}
            labelled.append(("Predicted for a new site", row.assign(**limits, note="")))
        for k, (name, table) in enumerate(labelled):
            shown = table if len(pooled) > 1 else table.set_axis([""])
            tables.append(_labelled(name, shown).assign(is_pooled=k >= len(rows)))
    return tables


def _labelled(name: str, summary: pd.DataFrame) -> pd.DataFrame:
    keys = [key for key in _LABEL_COLUMNS if key in summary.columns]
    parts = summary[keys] if keys else summary.index.to_frame()
    parts = parts.astype(object).where(parts.notna(), None)
    return pd.DataFrame(
        {
            "label": [_label(name, *row) for row in parts.itertuples(index=False)],
            **{
                key: summary[key].to_numpy(dtype=float, na_value=np.nan)
                for key in ("estimate", "lower", "upper")
            },
            "is_pooled": "n_sites" in summary.columns,
            "note": summary["note"].fillna("").to_numpy() if "note" in summary.columns else "",
        }
    )


def _label(name: str, *parts: Any) -> str:
    """Leave out a part that the last one starts with, as a term does with its drug."""
    *others, last = parts
    return joined(name, *(x for x in others if not f"{last} ".startswith(f"{x} ")), last)


def _figures(row: dict[str, Any]) -> str:
    note = str(row["note"])
    note = note if len(note) <= 45 else note[:44] + "…"
    if np.isnan(row["estimate"]):
        return note or "not estimable"
    if np.isnan([row["lower"], row["upper"]]).any():
        return f"{_ratio(row['estimate'])} ({note or 'no interval'})"
    text = f"{_ratio(row['estimate'])} ({_ratio(row['lower'])} to {_ratio(row['upper'])})"
    return f"{text}; {note}" if note else text


def _ratio(value: float) -> str:
    if value == np.inf:
        return "∞"
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.2f}" if 0.1 <= value < 10 else f"{value:.3g}"
