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
    optional_module("matplotlib", "Plotting", "skpharmaco[plot]")
    return optional_module(f"matplotlib.{name}", "Plotting", "skpharmaco[plot]")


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


def ratio_axis(ax: Any, which: Literal["x", "y"], label: str) -> None:
    """Make an axis logarithmic, with plain numbers and a line at 1. Call it after drawing."""
    ticker, axis = matplotlib("ticker"), getattr(ax, f"{which}axis")
    getattr(ax, f"set_{which}scale")("log")
    (ax.axvline if which == "x" else ax.axhline)(1, **GUIDE)
    ax.autoscale_view()
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = next(steps for most, steps in _TICKS_BY_DECADES if decades <= most)
    axis.set_major_locator(ticker.AutoLocator() if decades < 0.6 else ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_label_text(f"{label} (log scale)", **LITERAL)


def legend(ax: Any, handles: Sequence[Any], labels: Iterable[Any], **options: Any) -> Any:
    """Draw a legend whose labels and title are shown as they are, a leading "_" too."""
    box = ax.legend(handles, ["-"] * len(handles), **{"frameon": False, **options})
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=str(label), **LITERAL)
    box.get_title().set(**LITERAL)
    return box
