"""Prescriptions and first uses in the days around the event."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from skpharmaco.api_types import Table
from skpharmaco.base.tallies import first_events
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.symmetry.schema import sequence_symmetry_schema
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import check_design, main_effects, numeric_values, term_label
from skpharmaco.plotting.canvas import GUIDE, LITERAL, legend, matplotlib, one_axes, say_empty
from skpharmaco.plotting.inputs import with_columns
from skpharmaco.selection.rules import study_drugs, study_event
from skpharmaco.tables.durations import DAYS_A_YEAR, Duration, whole_days

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS_A_SIDE = 12


def plot_prescription_density(
    cohort: Table,
    drug: Codes = None,
    event: Codes = None,
    *,
    comparator: Codes = None,
    window: Duration = "30w",
    bin_width: Duration = "1w",
    ax: Axes | None = None,
) -> Axes:
    """Plot the rate of prescriptions before and after each person's first event.

    A peak before the event is an effect, or an indication that causes it; a comparator with the
    same peak points to the second. A dip or a peak after it shows that events change exposure.
    The rate is per day observed, so persons who leave make no dip.

    Parameters
    ----------
    cohort : DataFrame
    drug, event, comparator : code, list or dict, optional
        As for the transformers.
    window : duration, default="30w"
        The days shown on each side, rounded up to whole bins.
    bin_width : duration, default="1w"
        The day of the event is the first of a bin.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    skpharmaco.diagnose : Tests whether events change exposure.
    skpharmaco.ActiveComparator : Divides out a peak that the comparator shares.

    References
    ----------
    Hallas et al. (2021), American Journal of Epidemiology 190, 2181, Figure 2,
    doi:10.1093/aje/kwab110.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_prescription_density
    >>> cohort = sp.datasets.make_registry(2_000).cohort()
    >>> ax = plot_prescription_density(cohort, "N05A*", "stroke", comparator="N06A*")
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['N05A*', 'N06A*']
    """
    width = whole_days(bin_width, "bin_width", minimum=1)
    n_bins = -(-whole_days(window, "window", minimum=1) // width)
    check_size("terms", 2 * n_bins, "window and bin_width")
    records, edges = CohortArrays.of(cohort), width * np.arange(-n_bins, n_bins + 1)
    codes, drugs = study_event(records, event), study_drugs(records, drug, comparator, event=event)
    events = first_events(records, codes)
    onset, is_case = np.zeros(len(records), dtype=np.int64), records.has_any(events.person)
    onset[events.person] = events.day

    periods = records.periods.where(is_case[records.periods.person])
    opened, closed = (
        np.bincount(np.clip(day - onset[periods.person], edges[0], edges[-1]) - edges[0], None, n)
        for day, n in ((periods.first, np.ptp(edges) + 1), (periods.last + 1, np.ptp(edges) + 1))
    )
    years = np.cumsum(opened - closed)[:-1].reshape(-1, width).sum(axis=1) / DAYS_A_YEAR

    ax, handles = one_axes(ax), []
    for k, each in enumerate(drugs):
        own = records.records_of(each.codes)
        own = own.where(periods.locate(own.person, own.day) >= 0)
        counts = np.histogram(own.day - onset[own.person] + 0.5, edges)[0]
        rate = counts / np.where(years > 0, years, np.nan)
        handles.append(ax.stairs(rate, edges, baseline=None, linewidth=1.6, color=f"C{k}"))
    ax.axvline(0, **GUIDE)
    ax.set(xlim=edges[[0, -1]], ylim=(0, None), ylabel="Prescriptions per person-year")
    ax.set_xlabel(f"Days from the first event ({codes.name}; {len(events):,} cases)", **LITERAL)
    legend(ax, handles, [each.codes.name for each in drugs])
    if len(events) == 0:
        say_empty(ax, "No cases")
    return ax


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
