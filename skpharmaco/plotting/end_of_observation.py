"""The time from the event to the end of observation, and the mixture that models it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.base.tallies import first_events
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.sccs import EventDependentSCCS
from skpharmaco.designs.sccs.dependent_end.estimator import covariates_by_parameter
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting.canvas import LITERAL, legend, matplotlib, one_axes, panels, say_empty
from skpharmaco.plotting.inputs import estimator_and_design
from skpharmaco.selection.rules import study_event
from skpharmaco.tables.durations import DAYS_A_YEAR

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40
_PARAMETERS = {
    "pi": "Share of the exponential part, π",
    "mu": "Scale of the other part, μ (years)",
    "nu": "Shape of the other part, \N{GREEK SMALL LETTER NU}",
}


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


def plot_mixture_fit(study: StudyLike, X: Table, *, ax: Axes | Sequence[Axes] | None = None) -> Any:
    """Plot how well the model of the end of observation fits, in three panels.

    The first has the Kaplan-Meier curve of the time to an early end, and the model's. In the
    second, the fitted cumulative hazards should follow the line of a unit exponential. The third
    has the residuals from the time expected without a planned end, so they lie low if
    follow-up is short; those of planned ends are only lower bounds.

    Parameters
    ----------
    study : Pipeline or EventDependentSCCS
        Fitted.
    X : DataFrame
        The cohort for a pipeline, and the design matrix for an estimator.
    ax : three Axes, optional

    Returns
    -------
    ndarray of three Axes

    See Also
    --------
    plot_end_of_observation : The same times, without a model.
    plot_mixture_parameters : How the model depends on age.

    References
    ----------
    Farrington et al. (2011), Journal of the American Statistical Association 106, 417, Figure 2.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_mixture_fit
    >>> series = sp.SCCSTransformer("N05A*", "stroke", first_event_only=True)
    >>> design = series.fit_transform(sp.datasets.make_registry(2_000).cohort())
    >>> model = sp.EventDependentSCCS(model="exponential").fit(design)
    >>> survival, hazards, residuals = plot_mixture_fit(model, design)
    >>> survival.get_xlabel()
    'Time since the event (years)'
    """
    model, design = estimator_and_design(study, X, EventDependentSCCS)
    cases = model.residuals(design)
    early = cases["censored"].to_numpy(dtype=bool)
    axes = survival, hazards, residuals = panels(ax, 3, (11, 3.6), stacked=False)

    longest = cases["interval"].max()
    time, share = _kaplan_meier(cases["interval"], early)
    handles = survival.step(np.r_[0, time], np.r_[1, share], where="post", color="C0")
    fitted = model.survival(design, longest * np.linspace(0, 1, 60) ** 2)
    handles += survival.plot(fitted.index, fitted.to_numpy(), "--", color="C3")
    survival.set(xlabel="Time since the event (years)", ylabel="Share still observed", ylim=(0, 1))
    legend(survival, handles, ["Kaplan-Meier", f"Model {model.model_}"])

    time, share = _kaplan_meier(cases["cumulative_hazard"], early)
    handles = hazards.plot(time[share > 0], np.log(share[share > 0]), ".", ms=3, color="C0")
    handles += hazards.plot([0, time.max()], [0, -time.max()], "--", color="C3")
    hazards.set(xlabel="Fitted cumulative hazard", ylabel="Log of the share above it")
    legend(hazards, handles, ["Cases", "Unit exponential"])

    handles = []
    for own, style in ((early, {"color": "C0"}), (~early, {"color": "0.6", "fillstyle": "none"})):
        points = cases["expected"][own], cases["residual"][own]
        handles += residuals.plot(*points, "o", ms=2.5, mew=0.5, rasterized=True, **style)
    residuals.set(xlabel="Expected time to the end (years)", ylabel="Observed - expected (years)")
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2, "markerscale": 2}
    legend(residuals, handles, ["Ended early", "As planned"], **above)
    return axes


def plot_mixture_parameters(
    study: StudyLike, X: Table, *, ax: Axes | Sequence[Axes] | None = None
) -> Any:
    """Plot the mixture's parameters against age, with a line for each group of covariates.

    The lines are flat unless the model has ``regress=True``.

    Parameters
    ----------
    study, X, ax
        As for `plot_mixture_fit`.

    Returns
    -------
    ndarray of three Axes

    See Also
    --------
    plot_mixture_fit : How well the model fits.

    References
    ----------
    Farrington et al. (2011), Journal of the American Statistical Association 106, 417, Figure 3.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_mixture_parameters
    >>> series = sp.SCCSTransformer("N05A*", "stroke", first_event_only=True)
    >>> design = series.fit_transform(sp.datasets.make_registry(2_000).cohort())
    >>> model = sp.EventDependentSCCS(model="EWI", regress=True).fit(design)
    >>> plot_mixture_parameters(model, design)[0].get_xlabel()
    'Age at the event (years)'
    """
    model, design = estimator_and_design(study, X, EventDependentSCCS)
    cases = model.residuals(design)
    if not {"event_age", *_PARAMETERS} <= set(cases.columns):
        raise DesignError(
            "This plot needs a mixture that depends on age. Give the persons a birth_date, and "
            "fit one of 'EWA', 'EWI', 'EGA' and 'EGI' with regress=True."
        )
    keys = covariates_by_parameter(model.covariates)[1]
    groups = list(cases.groupby(keys, observed=True)) if keys else [((), cases)]
    axes = panels(ax, 3, (11, 3.6), stacked=False)
    for each, (parameter, label) in zip(axes, _PARAMETERS.items(), strict=True):
        at_start = parameter != "pi" and model.model_.endswith("A")
        age = "start_age" if at_start else "event_age"
        for k, (_, own) in enumerate(groups):
            line = own.drop_duplicates(age).sort_values(age)
            each.plot(line[age], line[parameter], color=f"C{k}")
        moment = "the start of observation" if at_start else "the event"
        each.set(xlabel=f"Age at {moment} (years)", ylabel=label)
        each.set_ylim(0, 1.08 * cases[parameter].max())
    if keys:
        pairs = (zip(keys, values, strict=True) for values, _ in groups)
        legend(axes[0], axes[0].lines, [", ".join(f"{k} = {v}" for k, v in p) for p in pairs])
    return axes


def _kaplan_meier(time: pd.Series, ended: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    curve = stats.ecdf(stats.CensoredData.right_censored(time.to_numpy(), ~ended)).sf
    return curve.quantiles, curve.probabilities
