"""What the plots share: matplotlib on demand, the axes, the ratio scale and literal text."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np

from skpharmaco.exceptions import DesignError
from skpharmaco.io.extras import optional_module

# Pass to whatever draws a user's text, so that "$" and "_" stay what they are.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "zorder": 1}

_TICKS_BY_DECADES = ((1.3, (1, 1.5, 2, 3, 5, 7)), (3.2, (1, 2, 5)), (np.inf, (1,)))


def matplotlib(name: str = "pyplot") -> Any:
    """Return a module of matplotlib, such as "ticker"."""
    optional_module("matplotlib", "Plotting")
    return optional_module(f"matplotlib.{name}", "Plotting")


def one_axes(ax: Any, size: tuple[float, float] = (7, 4)) -> Any:
    """Return `ax`, or the Axes of a new figure of `size` inches."""
    return panels(ax, 1, size)[0]


def panels(ax: Any, n: int, size: tuple[float, float], *, stacked: bool = True) -> np.ndarray:
    """Return the n Axes in `ax`, or new ones: `stacked` on one x axis, or side by side."""
    if ax is None:
        grid = (n, 1) if stacked else (1, n)
        _, ax = matplotlib().subplots(*grid, sharex=stacked, figsize=size, layout="constrained")
        for each in np.ravel(ax):
            each.spines[["top", "right"]].set_visible(False)
    axes = np.ravel(ax)
    if len(axes) != n or not all(isinstance(each, matplotlib("axes").Axes) for each in axes):
        wanted = "one matplotlib Axes" if n == 1 else f"{n} matplotlib Axes, one for each panel"
        raise DesignError(f"ax must be {wanted}; got {len(axes)} of {type(ax).__name__}.")
    return axes


def ratio_axis(
    ax: Any, which: Literal["x", "y"], label: str, ends: Sequence[float | None] = (None, None)
) -> None:
    """Make an axis logarithmic, with plain numbers and a line at 1. Call it after drawing.

    Of its `ends`, one that is None follows the data.
    """
    ticker, axis = matplotlib("ticker"), getattr(ax, f"{which}axis")
    getattr(ax, f"set_{which}scale")("log")
    (ax.axvline if which == "x" else ax.axhline)(1, **GUIDE)
    ax.autoscale_view()
    if any(ends):
        getattr(ax, f"set_{which}lim")(*ends)
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = next(steps for most, steps in _TICKS_BY_DECADES if decades <= most)
    axis.set_major_locator(ticker.AutoLocator() if decades < 0.6 else ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_label_text(f"{label} (log scale)", **LITERAL)


def label_rows(ax: Any, labels: Sequence[str], room: float = 0.0) -> None:
    """Make the y axis a list of rows, the first on top. `room` is added at both ends."""
    ax.set_yticks(range(len(labels)), labels, **LITERAL)
    ax.set_ylim(max(len(labels), 1) - 0.5 + room, -0.5 - room)
    ax.tick_params(axis="y", length=0)


def date_axis(ax: Any) -> None:
    """Label the x axis with dates that do not run into each other."""
    locator = matplotlib("dates").AutoDateLocator()
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(matplotlib("dates").ConciseDateFormatter(locator))


def legend(ax: Any, handles: Sequence[Any], labels: Iterable[Any], **options: Any) -> Any:
    """Draw a legend whose labels and title are shown as they are, a leading "_" too."""
    box = ax.legend(handles, ["-"] * len(handles), **{"frameon": False, **options})
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=str(label), **LITERAL)
    box.get_title().set(**LITERAL)
    return box


def say_empty(ax: Any, message: str) -> None:
    """Put the reason where the data would have been."""
    ax.text(0.5, 0.6, message, ha="center", color="0.35", transform=ax.transAxes, **LITERAL)


def intervals(
    ax: Any, place: Any, table: Any, which: Literal["x", "y"], label: str, colours: Any = "C0"
) -> None:
    """Draw each row's ``estimate``, ``lower`` and ``upper`` on a ratio axis, at its `place`.

    A limit of 0 or infinity runs to the edge, and ends in an arrow.
    """
    values = table[["estimate", "lower", "upper"]].to_numpy(dtype=float).T
    drawable = (values > 0) & (values < np.inf)
    axis = getattr(ax, f"{which}axis")
    marked = axis.get_data_interval()  # Such as the truth, which the caller has drawn.
    shown = np.log(np.r_[1.0, values[drawable], marked[(marked > 0) & (marked < np.inf)]])
    margin = max(np.ptp(shown), 0.5) * (0.06 if drawable.all() else 0.15)
    low, high = np.exp([shown.min() - margin, shown.max() + margin])
    place, colours = np.asarray(place, dtype=float), np.broadcast_to(colours, len(table))

    def points(rows: Any, ratio: Any, **style: Any) -> None:
        if rows.any():
            pair = np.broadcast_to(ratio, len(rows))[rows], place[rows]
            ax.scatter(*(pair if which == "x" else pair[::-1]), c=colours[rows], zorder=3, **style)

    has_limits = ~np.isnan(values[1:]).any(axis=0)
    if has_limits.any():
        limits = np.clip(values[1:, has_limits], low, high)
        lines = ax.hlines if which == "x" else ax.vlines
        lines(place[has_limits], *limits, colors=colours[has_limits], linewidth=1.8)
    points(drawable[0], values[0], s=32)
    down, up = "<>" if which == "x" else "v^"
    points((values == 0).any(axis=0), low, marker=down, clip_on=False)
    points((values == np.inf).any(axis=0), high, marker=up, clip_on=False)
    ratio_axis(ax, which, label, (low, high))
