"""`plot_rehearsal`: how studies did on planted effects."""

from __future__ import annotations

from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skpharmaco.exceptions import DesignError
from skpharmaco.plotting.canvas import GUIDE, LITERAL, legend, matplotlib, panels
from skpharmaco.rehearsal.replicates import CAVEAT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = ["study", "scenario", "term"]
_FIGURES = ["ratio", "bias", "bias_se", "coverage", "power", "not_estimable"]
_MARKERS = "osD^vP"


def plot_rehearsal(table: pd.DataFrame, *, ax: Any = None) -> list[Axes]:
    """Plot the bias, the coverage and the power of each study, with a mark for each ratio.

    The bars are 95% limits of the Monte Carlo error, and the band is a bias of up to 5%. A note
    says what a rehearsal cannot show.

    Parameters
    ----------
    table : DataFrame
        From `rehearse`, or some of its rows.
    ax : three Axes, optional

    Returns
    -------
    list of Axes

    See Also
    --------
    skpharmaco.rehearse : Makes the table.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> study = make_pipeline(sp.SCCSTransformer("N05AH03", "stroke"), sp.SCCS())
    >>> table = sp.rehearse(study, sp.datasets.make_registry(2_000).cohort(), n_replicates=2)
    >>> [ax.get_xlabel() for ax in sp.plotting.plot_rehearsal(table)]
    ['Bias', 'Coverage', 'Power']
    """
    if not (isinstance(table, pd.DataFrame) and {*_LABELS, *_FIGURES} <= set(table) and len(table)):
        raise DesignError(
            "plot_rehearsal needs one or more rows of the table that rehearse returns, with all of "
            "its columns."
        )
    keys = [key for key in _LABELS if key == "term" or table[key].nunique() > 1]
    names = table[keys].astype(str).agg(", ".join, axis=1)
    lost = table["not_estimable"].groupby(names.to_numpy(), sort=False).max()
    labels = [
        fill(name, 45) + f"\n(not estimable in up to {x:.0%})" * (x > 0) for name, x in lost.items()
    ]
    ratios = table["ratio"].unique()
    width = 7.5 + 0.075 * max(len(line) for label in labels for line in label.splitlines())
    axes = panels(ax, 3, (width, 1.6 + (0.25 + 0.14 * len(ratios)) * len(labels)), stacked=False)
    bias, coverage, power = axes

    handles = []
    for k, ratio in enumerate(ratios):
        chosen = (table["ratio"] == ratio).to_numpy()
        place = lost.index.get_indexer(names[chosen]) + (k - (len(ratios) - 1) / 2) * 0.6 / len(
            ratios
        )
        rows = table.loc[chosen, _FIGURES].replace(np.inf, np.nan)
        style = {"color": f"C{k}", "marker": _MARKERS[k % len(_MARKERS)], "linestyle": "none"}
        bias.errorbar(rows["bias"], place, xerr=1.96 * rows["bias_se"].fillna(0), **style)
        coverage.plot(rows["coverage"], place, **style)
        handles += power.plot(rows["power"], place, **style)

    bias.axvspan(-0.05, 0.05, color="0.92", zorder=0)
    for each, name, marks in zip(
        axes, ("Bias", "Coverage", "Power"), ([0.0], [0.95], [0.05, 0.8]), strict=True
    ):
        each.set(xlabel=name, ylim=(len(labels) - 0.5, -0.5))
        each.set_yticks(
            range(len(labels)), labels if each is bias else [""] * len(labels), **LITERAL
        )
        each.tick_params(axis="y", length=0)
        each.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        each.xaxis.set_major_formatter(matplotlib("ticker").PercentFormatter(1, decimals=0))
        for mark in marks:
            each.axvline(mark, **GUIDE)
        if each is not bias:
            each.set_xlim(-0.04, 1.04)
    place_legend = {"loc": "upper left", "bbox_to_anchor": (1, 1), "title": "Planted ratio"}
    legend(power, handles, [f"{ratio:g}" for ratio in ratios], **place_legend)
    below = {"xytext": (0, -40), "textcoords": "offset points", "ha": "center", "va": "top"}
    note = coverage.annotate(CAVEAT, (0.5, 0), xycoords="axes fraction", color="0.35", **below)
    note.set_in_layout(False)  # It is wider than its panel, for which the layout would make room.
    coverage.annotate(" ", (0.5, 0), xycoords="axes fraction", **below)
    return list(axes)
