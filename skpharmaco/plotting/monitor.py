"""A monitor's looks: each z beside its boundary."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from skpharmaco.api_types import Table
from skpharmaco.monitoring.monitor import Monitor
from skpharmaco.plotting.canvas import GUIDE, LITERAL, date_axis, legend, one_axes, say_empty
from skpharmaco.plotting.inputs import with_columns
from skpharmaco.tables.frames import as_pandas
from skpharmaco.tables.times import read_times, write_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
