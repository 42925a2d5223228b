"""Pictures of a design matrix: the trends, the pairs of first uses, and the waiting times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.designs.case_control import LatentExposureCaseControl
from skpharmaco.designs.symmetry.schema import sequence_symmetry_schema
from skpharmaco.designs.trend.schema import IN_BOTH, trend_schema
from skpharmaco.designs.trend.table import Clock, CountTable, drug_name
from skpharmaco.designs.waiting_time import WaitingTimeDistribution
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import check_design, main_effects, numeric_values, term_label
from skpharmaco.plotting.canvas import (
    GUIDE,
    LITERAL,
    date_axis,
    legend,
    matplotlib,
    one_axes,
    panels,
    say_empty,
)
from skpharmaco.plotting.inputs import estimator_and_design, with_columns
from skpharmaco.tables.durations import Duration, whole_days

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS_A_SIDE = 12
_MOST_BARS = 53  # Weeks, in a window of a year: pharmacies have a weekly rhythm.


def plot_trends(X: Table, *, ax: Axes | Sequence[Axes] | None = None) -> Any:
    """Plot the share exposed, and below it the events of exposed and unexposed together.

    If the drug causes the event, the lower curves rise and fall with the upper ones, most of
    all in the stratum with the most use. The periods that `TrendInTrend` leaves out as short
    are left out here too.

    Parameters
    ----------
    X : table
        From `TrendInTrendTransformer`, or any table of counts that `TrendInTrend` takes.
    ax : pair of Axes, optional
        For exposure and for events. By default, those of a new figure.

    Returns
    -------
    ndarray of two Axes

    See Also
    --------
    skpharmaco.TrendInTrend : Estimates the effect from these trends.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_trends
    >>> cohort = sp.datasets.make_registry(2_000, exposure_trend=1.3).cohort()
    >>> first_stage = sp.TrendInTrendTransformer("N05A*", "stroke", covariates="sex")
    >>> exposure, events = plot_trends(first_stage.fit_transform(cohort))
    >>> len(exposure.lines)
    2
    """
    design = check_design(X, trend_schema)
    table = CountTable.read(design, Clock.learn(design["period"]))
    axes = panels(ax, 2, (7, 5.5))

    cells = table.cells
    column = design["period_start" if "period_start" in design.columns else "period"]
    when = column.take(table.rows)
    is_label = when.dtype.kind not in "iufM"
    x = cells.time if is_label else when.to_numpy()
    exposed = 100 * cells.prevalence
    events = 1000 * cells.events.sum(axis=1) / cells.person_time.sum(axis=1)
    colours = matplotlib("cm").viridis(np.linspace(0.85, 0, len(table.strata)))
    handles = []
    for stratum, colour in enumerate(colours):
        own = cells.stratum == stratum
        handles += axes[0].plot(x[own], exposed[own], color=colour, marker=".")
        axes[1].plot(x[own], events[own], color=colour, marker=".")

    axes[0].set_ylabel(f"Exposed (% of {'days' if IN_BOTH in design.columns else 'persons'})")
    axes[0].set_title(drug_name(design), **LITERAL)
    axes[1].set_ylabel("Events per 1,000 person-periods")
    in_days = column.name == "period_start" and when.dtype.kind != "M"
    axes[1].set_xlabel("Start of period (day)" if in_days else "Period")
    for each in axes:
        each.set_ylim(bottom=0)
        if is_label:
            times, first = np.unique(cells.time, return_index=True)
            shown = slice(None, None, len(times) // 7 + 1)
            each.set_xticks(times[shown], when.iloc[first[shown]].astype(str), **LITERAL)
        elif when.dtype.kind == "M":
            date_axis(each)
        elif when.dtype.kind in "iu":
            each.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True))
    legend(axes[0], handles, table.strata, title="Stratum", ncols=len(colours) // 7 + 1)
    if not handles:
        say_empty(axes[0], "No persons")
    return axes


def plot_sequence_symmetry(
    X: Table, *, bin_width: Duration | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the pairs by the days from the first use of the drug to the event.

    Without an effect or a trend, the two sides mirror each other. The legend gives each drug's
    pairs with the drug first and with the event first.

    Parameters
    ----------
    X : DataFrame
        From `SequenceSymmetryTransformer`.
    bin_width : duration, optional
        By default, a twelfth of the longest lag. The last bin ends at that lag, so it is from
        half to one and a half times as wide, and its height is scaled to this width.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    skpharmaco.SequenceSymmetry : Estimates the ratio of the two sides.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_sequence_symmetry
    >>> cohort = sp.datasets.make_registry(5_000).cohort()
    >>> pairs = sp.SequenceSymmetryTransformer("N05A*", "stroke").fit_transform(cohort)
    >>> plot_sequence_symmetry(pairs, bin_width="4w").get_ylabel()
    'Pairs per 28 days'
    """
    design = check_design(X, sequence_symmetry_schema)
    with_columns(design, ["lag"], "the design matrix of SequenceSymmetryTransformer")
    distance = np.maximum(np.abs(numeric_values(design["lag"])), 1)
    drug_first, reach = numeric_values(design["outcome"]) == 1, int(distance.max(initial=1))
    width = -(-reach // _BINS_A_SIDE)
    if bin_width is not None:
        width = whole_days(bin_width, "bin_width", minimum=1)
    check_size("terms", 2 * reach / width, "bin_width")
    # A sliver of a bin would scale one pair up into a peak.
    side = np.r_[np.arange(width, reach - (width - 1) // 2, width), max(reach, width)]
    edges, lag = np.r_[-side[::-1], 0, side], np.where(drug_first, 1, -1) * (distance - 0.5)

    ax, handles, labels = one_axes(ax), [], []
    for k, key in enumerate(main_effects(design)):
        own = numeric_values(design[key]) != 0
        heights = np.histogram(lag[own], edges)[0] * width / np.diff(edges)
        ax.stairs(heights, edges, fill=True, color=f"C{k}", alpha=0.2)
        handles.append(ax.stairs(heights, edges, color=f"C{k}", linewidth=1.6))
        n_after, n_before = np.sum(own & drug_first), np.sum(own & ~drug_first)
        labels.append(f"{term_label(key)}: {n_after:,} drug first, {n_before:,} event first")
    ax.axvline(0, **GUIDE)
    ax.set(xlim=edges[[0, -1]], ylabel=f"Pairs per {width:,} days" if width > 1 else "Pairs a day")
    ax.set_xlabel("Days from the first use of the drug to the event (negative: event first)")
    ax.yaxis.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True))
    legend(ax, handles, labels, loc="lower left", bbox_to_anchor=(0, 1))
    if len(design) == 0:
        say_empty(ax, "No pairs")
    return ax


def plot_waiting_time(
    study: StudyLike, X: Table, *, ax: Axes | Sequence[Axes] | None = None
) -> Any:
    """Draw the fitted density of the waiting times over their histogram.

    Parameters
    ----------
    study : WaitingTimeDistribution, LatentExposureCaseControl or Pipeline
        Fitted. The density is averaged over the covariates in `X`.
    X : DataFrame
        The design matrix, or the cohort if `study` is a pipeline.
    ax : matplotlib Axes, optional
        By default, that of a new figure.

    Returns
    -------
    matplotlib Axes

    See Also
    --------
    skpharmaco.WaitingTimeDistribution : Its ``goodness_of_fit`` tests the same fit.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_waiting_time
    >>> cohort = sp.datasets.make_registry(5_000).cohort()
    >>> times = sp.WaitingTimeTransformer("N05AH03", start="2015-01-01").fit_transform(cohort)
    >>> model = sp.WaitingTimeDistribution("exponential").fit(times)
    >>> plot_waiting_time(model, times).get_ylabel()
    'Density (% of persons a day)'
    """
    kinds = WaitingTimeDistribution, LatentExposureCaseControl
    estimator, design = estimator_and_design(study, X, *kinds)
    density = 100 * estimator.density(design)
    if len(density) == 0:
        raise DesignError("X has no waiting times to draw. See the transformer's attrition().")
    ax = one_axes(ax)
    width = int(np.ceil(len(density) / _MOST_BARS))
    edges = np.r_[0 : len(density) - width + 1 : width, len(density)]  # The last bar is wider.
    heights = np.add.reduceat(density["observed"].to_numpy(), edges[:-1]) / np.diff(edges)
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", color="0.8", ec="w", label="Observed")
    ax.plot(density.index, density["fitted"], label=f"Fitted ({estimator.distribution} gaps)")
    ax.set_xlim(0, len(density))
    ax.set_xlabel("Waiting time (days)")
    ax.set_ylabel("Density (% of persons a day)")
    ax.legend(frameon=False)
    return ax
