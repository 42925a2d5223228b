"""A population over time: its incidence and prevalence, and a monitor's looks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skpharmaco.api_types import Table
from skpharmaco.monitoring.monitor import Monitor
from skpharmaco.plotting.canvas import GUIDE, LITERAL, date_axis, legend, one_axes, say_empty
from skpharmaco.plotting.inputs import with_columns
from skpharmaco.rates.strata import AGE_BAND, DATE, PARTIAL, PERIOD
from skpharmaco.tables.frames import as_pandas
from skpharmaco.tables.times import read_times, write_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 12


def plot_rates(table: Table, *, ax: Axes | None = None) -> Axes:
    """Plot an incidence or a prevalence with its limits, by period or else by the first stratum.

    Each combination of the other strata is a line. A period that the data cover only in part has
    a hollow marker, and a masked rate leaves a gap.

    Parameters
    ----------
    table : table
        From ``cohort.pharmaco.incidence`` or ``cohort.pharmaco.prevalence``.
    ax : Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes

    See Also
    --------
    plot_monitor : Tests for a rise in risk as the data arrive.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> cohort = sp.datasets.make_registry(1_000).cohort()
    >>> rates = cohort.pharmaco.incidence(event="stroke", by="sex", period="year", per=1000)
    >>> sp.plotting.plot_rates(rates).get_ylabel()
    'Rate per 1,000 person-years'
    """
    per, frame = getattr(table, "attrs", {}).get("per"), as_pandas(table, "table")
    is_share = "share" in frame.columns
    count, *shown = ("persons", "share") if is_share else ("events", "rate")
    with_columns(frame, [count, *shown, "lower", "upper"], "an incidence or a prevalence")
    values = frame[[*shown, "lower", "upper"]].apply(pd.to_numeric, errors="coerce")
    value, lower, upper = values.to_numpy(dtype=float).T * (100 if is_share else 1)
    along, *others = frame.columns[: frame.columns.get_loc(count)].tolist() or [None]
    is_time = along in (PERIOD, DATE)
    if is_time:
        x, ticks = frame[along].to_numpy(), None
    else:
        x, ticks = pd.factorize(_labels(frame, [along] if along else []))
    line, names = pd.factorize(_labels(frame, others))
    is_partial = np.asarray(frame.get(PARTIAL, np.zeros(len(frame))), dtype=bool)

    ax, handles = one_axes(ax), []
    for k in range(len(names)):
        own, colour = np.flatnonzero(line == k), f"C{k}"
        at = x[own] if is_time else x[own] + 0.4 * ((k + 0.5) / len(names) - 0.5)
        is_curve = (is_time or along == AGE_BAND) and len(own) > 1
        style: dict[str, Any] = {"color": colour, "marker": "o", "markersize": 4}
        handles += ax.plot(at, value[own], linestyle="-" if is_curve else "none", **style)
        if is_time and is_curve:
            ax.fill_between(at, lower[own], upper[own], color=colour, alpha=0.15, linewidth=0)
        else:
            ax.vlines(at, lower[own], upper[own], color=colour)
        hollow = is_partial[own]
        ax.scatter(at[hollow], value[own][hollow], 40, "white", edgecolors=colour, zorder=3)

    unit = f" per {per:,g} person-years" if per else ""
    ax.set_ylabel("Prevalence (%)" if is_share else f"Rate{unit}")
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    note = " (hollow: covered in part)" * bool(is_partial.any())
    titles = {None: "", PERIOD: f"Start of period{note}", DATE: "Date", AGE_BAND: "Age"}
    ax.set_xlabel(titles.get(along, along), **LITERAL)
    if ticks is not None:
        labelled = slice(None, None, len(ticks) // _MOST_LABELS + 1)
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(ticks) > 4 else {}
        ax.set_xticks(np.arange(len(ticks))[labelled], ticks[labelled], **slant, **LITERAL)
        ax.set_xlim(-0.5, max(len(ticks), 1) - 0.5)
    elif x.dtype.kind == "M":
        date_axis(ax)
    if others and 0 < len(names) <= _MOST_LABELS:
        title = ", ".join("age" if key == AGE_BAND else key for key in others)
        legend(ax, handles, names, title=title, loc="upper left", bbox_to_anchor=(1, 1))
    if np.isnan(value).all():
        say_empty(ax, "No rate to show")
    return ax


def _labels(frame: pd.DataFrame, keys: list[str]) -> pd.Series:
    rows = frame[keys].astype(object).fillna("missing").to_numpy()
    return pd.Series([", ".join(map(str, row)) or "All" for row in rows], dtype=object)


def plot_monitor(monitor: Monitor | Table, *, ax: Axes | None = None) -> Axes:
    """Plot each look's z, and the boundary at or above which it signals.

    A look that could not signal has no boundary.

    Parameters
    ----------
    monitor : Monitor or table
        A monitor, or its ``summary()``.
    ax : Axes, optional
        By default, that of a new figure.

    Returns
    -------
    Axes

    See Also
    --------
    skpharmaco.Monitor : Makes the looks.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> import skpharmaco as sp
    >>> cohort = sp.datasets.make_registry(1_000).cohort()
    >>> study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke", age_bands=[]), sp.SCCS())
    >>> monitor = sp.Monitor(study, max_events=500).look(cohort, until="2014-12-31")
    >>> sp.plotting.plot_monitor(monitor).get_title()
    'N05A* days 0 to 27'
    """
    table = monitor.summary() if isinstance(monitor, Monitor) else as_pandas(monitor, "monitor")
    with_columns(table, ["until", "z", "boundary", "signal"], "a monitor, or its summary")
    times = read_times(table["until"])
    until = write_times(times.days, bool(times.are_dates))
    z, boundary = table[["z", "boundary"]].to_numpy(dtype=float).T
    boundary, signal = (
        np.where(np.isfinite(boundary), boundary, np.nan),
        table["signal"].to_numpy(bool),
    )

    ax = one_axes(ax)
    ax.axhline(0, **GUIDE)
    lines = {
        "z": ax.plot(until, z, color="C0", marker="o", markersize=4)[0],
        "Boundary": ax.plot(until, boundary, color="C3", linestyle="--", marker="_")[0],
    }
    if signal.any():
        first = slice(signal.argmax(), signal.argmax() + 1)
        lines["First signal"] = ax.scatter(until[first], z[first], 160, "C3", marker="*", zorder=3)
    ax.set(xlabel="Look" if times.are_dates else "Look (day)", ylabel="Evidence of harm (z)")
    if len(table) and "term" in table.columns:
        ax.set_title(str(table["term"].iloc[-1]), **LITERAL)
    if times.are_dates:
        date_axis(ax)
    legend(ax, list(lines.values()), lines)
    if not len(table):
        say_empty(ax, "No look yet")
    return ax
