"""Draw a report's figures, as images to embed."""

import base64
import importlib
import io
import textwrap
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.base.tallies import NamedPlot
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting.canvas import GUIDE, LITERAL, legend, matplotlib, one_axes
from skpharmaco.plotting.flow import plot_flow
from skpharmaco.plotting.forest import plot_forest
from skpharmaco.plotting.window_search import plot_window_search
from skpharmaco.plotting.windows import draw_diagram
from skpharmaco.reporting.analysis import MAIN, Analysis
from skpharmaco.reporting.contents import Contents
from skpharmaco.reporting.counts import Histogram
from skpharmaco.reporting.estimates import RATIOS
from skpharmaco.runtime.warning_capture import captured_warnings

_MOST_FOREST_ROWS = 30
_LABEL_LETTERS = 36
_PIXELS_AN_INCH = 96
_SIZE = (6.4, 3.2)
# Text stays text, in the reader's fonts, and the same study gives the same file.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "skpharmaco", "font.size": 10}


class Figure(NamedTuple):
    """`source` is a data URL, and `width` is in the page's pixels."""

    caption: str
    source: str
    width: int


def draw_figures(contents: Contents, analysis: Analysis) -> dict[str, list[Figure]]:
    """Return the figures of each section."""
    figures: dict[str, list[Figure]] = {key: [] for key in ("design", "flow", "forest", "checks")}

    def add(section: str, caption: str, draw: Callable[[], Any], kind: str = "svg") -> None:
        figures[section].append(drawn(draw, caption, kind))

    if contents.diagram is not None:
        add("design", "The windows of the study.", partial(draw_diagram, contents.diagram))
    add("flow", "From the extract to the analysis.", partial(plot_flow, contents.tables["flow"]))
    if n_rows := len(contents.forest):
        some = f" The first {_MOST_FOREST_ROWS} are drawn." * (n_rows > _MOST_FOREST_ROWS)
        draw = partial(_draw_forest, contents.forest, contents.measure)
        add("forest", f"Estimates with 95% confidence intervals.{some}", draw)
    study = analysis.fitted_pipeline(without=contents.withheld_terms)
    optional = [
        ("checks", p.caption, partial(_draw_named, p, analysis, study)) for p in contents.plots
    ]
    is_whole = not contents.forest["is_withheld"].any()
    if (scan := analysis.scan) is not None and is_whole:
        optional.append(("forest", "The scan's candidates.", partial(plot_window_search, scan)))
    for section, caption, draw in optional:
        try:
            add(section, caption, draw, "png")  # Pixels keep nothing that lies beyond the axes.
        except DesignError:
            continue  # The study has no such effect.
    for each in contents.histograms:
        if any(np.nansum(heights) for heights in each.heights.values()):  # Else no bar is left.
            add("checks", each.bars.caption, partial(_draw_histogram, each))
    return figures


def drawn(draw: Callable[[], Any], caption: str, kind: str = "svg") -> Figure:
    """Draw in the default style, without showing or leaving behind any figure."""
    pyplot, file = matplotlib(), io.BytesIO()
    metadata = {"Date": None, "Creator": None} if kind == "svg" else {"Software": None}
    before = set(pyplot.get_fignums())
    try:
        style = matplotlib("style").context(["default", _STYLE])
        with pyplot.ioff(), style, warnings.catch_warnings(), captured_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = np.ravel(draw())[0].figure
            figure.savefig(file, format=kind, dpi=160, metadata=metadata)
    finally:
        for number in set(pyplot.get_fignums()) - before:
            pyplot.close(number)
    data = base64.b64encode(file.getvalue()).decode()
    source = f"data:image/{'svg+xml' if kind == 'svg' else kind};base64,{data}"
    return Figure(caption, source, round(figure.get_figwidth() * _PIXELS_AN_INCH))


def _draw_forest(rows: pd.DataFrame, measure: str) -> Any:
    """With several analyses of several terms, each analysis gets a row as its heading."""
    rows = rows.head(_MOST_FOREST_ROWS)
    is_alone, has_one_term = (rows["analysis"] == MAIN).all(), rows["term"].nunique() == 1
    label = rows["analysis" if has_one_term and not is_alone else "term"]
    rows = rows.assign(label=label, note=np.where(rows["is_withheld"], "withheld", ""))
    rows = rows[["analysis", "label", *RATIOS, "note"]]
    if not (is_alone or has_one_term):
        parts = []
        for name, own in rows.groupby("analysis", sort=False):
            parts += [pd.DataFrame({"label": [name], "note": " "}), own]
        rows = pd.concat(parts, ignore_index=True)
    labels = [textwrap.fill(label, _LABEL_LETTERS, max_lines=3) for label in rows["label"]]
    n_lines = max(label.count("\n") + 1 for label in labels)
    ax = one_axes(None, (7, 0.9 + (0.1 + 0.16 * n_lines) * len(rows)))
    plot_forest(rows[[*RATIOS, "note"]].set_axis(labels), ax=ax)
    for label, is_heading in zip(ax.get_yticklabels(), rows["analysis"].isna(), strict=True):
        label.set_fontweight("bold" if is_heading else "normal")
    ax.set_xlabel(f"{measure.capitalize()} (log scale)")
    return ax


def _draw_named(plot: NamedPlot, analysis: Analysis, study: Any) -> Any:
    """The plots that know a design are found by name, so that the report imports no design."""
    function = getattr(importlib.import_module("skpharmaco.plotting"), plot.function)
    if plot.of_design_matrix:
        return function(analysis.study.design, **plot.options)
    ax = function(study, ax=one_axes(None, _SIZE), **plot.options)
    if plot.hides_ends:
        first, last = ax.xaxis.get_data_interval()
        fine = matplotlib("ticker").MaxNLocator(60, steps=[1, 2, 5, 10]).tick_values(first, last)
        ticks = [tick for tick in fine if first < tick < last]
        if len(ticks) < 2:
            raise DesignError("The axis has no round numbers to end on.")
        ax.set_xlim(ticks[0], ticks[-1])
    return ax


def _draw_histogram(histogram: Histogram) -> Any:
    bars, ax = histogram.bars, one_axes(None, _SIZE)
    left, width = bars.edges[:-1], np.diff(bars.edges)
    hidden = np.isnan(list(histogram.heights.values())).any(axis=0)
    top = 1.1 * max(np.nan_to_num(list(histogram.heights.values())).max(), 1)
    keys: dict[str, Any] = {}
    for k, (name, heights) in enumerate(histogram.heights.items()):
        colour = "C0" if k == len(histogram.heights) - 1 else "0.65"
        own = ax.bar(left, np.nan_to_num(heights), width, align="edge", color=colour, ec="w")
        keys |= {name: own} if name else {}
    if bars.fitted is not None:
        (keys["Fitted"],) = ax.plot(left + width / 2, bars.fitted, "o-", color="C3", markersize=3)
        top = max(top, 1.1 * np.nan_to_num(bars.fitted).max())
    if hidden.any():
        hatched = {"align": "edge", "fc": "none", "ec": "0.8", "hatch": "///", "linewidth": 0}
        keys["Masked"] = ax.bar(left[hidden], top, width[hidden], **hatched)
    if bars.edges[0] < 0 < bars.edges[-1] and 0 in bars.edges:
        ax.axvline(0, **GUIDE)
    ax.set(xlim=bars.edges[[0, -1]], ylim=(0, top))
    ax.set_xlabel(bars.x_label, **LITERAL)
    ax.set_ylabel(bars.y_label, **LITERAL)
    for axis, is_whole in ((ax.xaxis, np.ptp(bars.edges) > 1), (ax.yaxis, True)):
        ticks = matplotlib("ticker").MaxNLocator(integer=is_whole, steps=[1, 2, 5, 10])
        axis.set_major_locator(ticks)
    if keys:
        legend(ax, list(keys.values()), keys, loc="lower left", bbox_to_anchor=(0, 1), ncols=4)
    return ax
