"""The days around each first event: the prescriptions, and the end of observation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from skpharmaco.api_types import Table
from skpharmaco.base.tallies import first_events
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.limits import check_size
from skpharmaco.plotting.canvas import GUIDE, LITERAL, legend, matplotlib, one_axes, say_empty
from skpharmaco.selection.rules import study_drugs, study_event
from skpharmaco.tables.durations import DAYS_A_YEAR, Duration, whole_days

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40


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


def plot_end_of_observation(cohort: Table, event: Codes = None, *, ax: Axes | None = None) -> Axes:
    """Plot the time from each person's first event to the end of their observation.

    A peak near zero among those who left early shows that the event ends observation. The bars
    are split by the persons' ``censored`` column, if there is one.

    Parameters
    ----------
    cohort : DataFrame
    event : code or list, optional
        A list is pooled. None means the only event in the data.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    skpharmaco.EventDependentSCCS : The estimator to use if there is such a peak.
    plot_mixture_fit : Checks its model of these times.

    References
    ----------
    Farrington et al. (2011), Journal of the American Statistical Association 106, 417, Figure 1.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_end_of_observation
    >>> ax = plot_end_of_observation(sp.datasets.make_registry(2_000).cohort(), "stroke")
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Ended early', 'Ended as planned']
    """
    records = CohortArrays.of(cohort)
    codes = study_event(records, event)
    events = first_events(records, codes)
    gap = records.days("observation_end", "This plot")[events.person] - events.day
    width = int(gap.max(initial=0)) // _BINS + 1
    edges = np.arange(0, gap.max(initial=0) + width + 1, width)
    groups = {"": np.ones(len(gap), dtype=bool)}
    if records.has("censored"):
        flags = records.column("censored", "This plot", events.person).take(events.person)
        early = flags.to_numpy(dtype=bool)
        groups = {"Ended early": early, "Ended as planned": ~early}

    unit, days = ("years", DAYS_A_YEAR) if edges[-1] > 2 * DAYS_A_YEAR else ("days", 1.0)
    ax, handles, below = one_axes(ax), [], np.zeros(len(edges) - 1)
    for colour, members in zip(("C0", "0.75"), groups.values(), strict=False):
        above = below + np.histogram(gap[members], edges)[0]
        handles.append(ax.stairs(above, edges / days, baseline=below, fill=True, color=colour))
        below = above
    ax.set(xlim=(0, edges[-1] / days), ylabel=f"Cases per {width} days" if width > 1 else "Cases")
    ax.set_xlabel(f"Time from {codes.name} to the end of observation ({unit})", **LITERAL)
    ax.yaxis.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True))
    if len(groups) > 1:
        legend(ax, handles, groups)
    if len(gap) == 0:
        say_empty(ax, "No cases")
    return ax
