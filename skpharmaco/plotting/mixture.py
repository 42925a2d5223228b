"""The mixture that models the time from the event to the end of observation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.designs.sccs import EventDependentSCCS
from skpharmaco.designs.sccs.dependent_end.estimator import covariates_by_parameter
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting.canvas import legend, panels
from skpharmaco.plotting.inputs import estimator_and_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARAMETERS = {
    "pi": "Share of the exponential part, π",
    "mu": "Scale of the other part, μ (years)",
    "nu": "Shape of the other part, \N{GREEK SMALL LETTER NU}",
}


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
