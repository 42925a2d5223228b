"""A study's bias, as negative controls show it and as a rehearsal does."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.exceptions import DesignError
from skpharmaco.model_selection.calibration import effect_groups, negative_controls
from skpharmaco.plotting.canvas import (
    GUIDE,
    LITERAL,
    label_rows,
    legend,
    matplotlib,
    panels,
    ratio_axis,
)
from skpharmaco.rehearsal.replicates import CAVEAT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = -special.ndtri(0.025)
_WIDEST = np.log(100)  # Wilder estimates would flatten the rest.
_LABELS = ["study", "scenario", "term"]
_FIGURES = ["ratio", "bias", "bias_se", "coverage", "power", "not_estimable"]
_MARKERS = "osD^vP"


def plot_calibration(results: pd.DataFrame, *, ax: Axes | Sequence[Axes] | None = None) -> Any:
    """Plot each estimate against its standard error, with the negative controls set apart.

    Without bias, 95% of the controls lie between the dashed lines. With the most likely bias,
    they lie in the shaded funnel. The legend counts the rows that cannot be drawn.

    Parameters
    ----------
    results : DataFrame
        From `screen` or `calibrate`.
    ax : Axes, optional
        If the pairs have several effects, one for each.

    Returns
    -------
    Axes, or an array of them if there are several effects

    See Also
    --------
    skpharmaco.screen, skpharmaco.calibrate : Make the table.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_calibration
    >>> results = pd.DataFrame({"coef": [-0.2, 0, 0.2, 0.4, 0.6, 1.2], "se": 0.1, "p_value": 0.01})
    >>> results = sp.calibrate(results.assign(negative_control=results.index < 5))
    >>> plot_calibration(results).get_xscale()
    'log'
    """
    negative_controls(results)
    groups = effect_groups(results)
    if any(len(_nulls(results[rows])) > 1 for rows in groups.values()):
        raise DesignError(
            "These rows were calibrated by different controls, so they cannot share one plot. "
            "Plot each screen separately, or pass the joined table through calibrate()."
        )
    axes = panels(ax, len(groups), (7.5, 1 + 3.5 * len(groups)))
    failed = ~np.logical_or.reduce(list(groups.values()))
    for each, (effect, rows) in zip(axes, groups.items(), strict=True):
        _draw_funnel(each, results[rows | failed])
        each.set_title(str(effect), **LITERAL)
    return axes[0] if len(axes) == 1 else axes


def _nulls(results: pd.DataFrame) -> pd.DataFrame:
    return results.reindex(columns=["null_mean", "null_sd", "ease"]).dropna().drop_duplicates()


def _draw_funnel(ax: Any, results: pd.DataFrame) -> None:
    coef, se = (results[key].to_numpy(dtype=float, na_value=np.nan) for key in ("coef", "se"))
    is_control, shown = negative_controls(results), (np.abs(coef) <= _WIDEST) & np.isfinite(se)
    heights = np.linspace(0, 1.1 * se[shown].max() if shown.any() else 1, 100)
    entries = {}
    for name, rows, style in (
        ("Negative controls", is_control, {"marker": "o", "color": "C0"}),
        ("Other pairs", ~is_control, {"marker": "D", "color": "C1"}),
    ):
        if rows.any():
            drawn, n_hidden = rows & shown, np.count_nonzero(rows & ~shown)
            count = f"{drawn.sum():,}" + (f"; {n_hidden:,} not drawn" if n_hidden else "")
            points = ax.scatter(np.exp(coef[drawn]), se[drawn], s=22, alpha=0.75, zorder=3, **style)
            entries[f"{name} ({count})"] = points
    for side in (-1, 1):
        (line,) = ax.plot(np.exp(side * _Z * heights), heights, linestyle="--", **GUIDE)
    entries["p = 0.05, uncalibrated"] = line

    null = _nulls(results)
    if len(null):
        mean, sd, ease = null.iloc[0]
        reach = _Z * np.hypot(sd, heights)
        entries[f"95% under the fitted bias (EASE {ease:.2f})"] = ax.fill_betweenx(
            heights, np.exp(mean - reach), np.exp(mean + reach), color="C0", alpha=0.15, linewidth=0
        )
    ratio_axis(ax, "x", "Ratio")
    ax.set(ylim=(0, heights[-1]), ylabel="Standard error of the log ratio")
    title = None if len(null) else "Not calibrated"
    legend(
        ax, list(entries.values()), entries, title=title, loc="upper left", bbox_to_anchor=(1, 1)
    )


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
        each.set_xlabel(name)
        label_rows(each, labels if each is bias else [""] * len(labels))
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
