"""A new-user cohort's scores, balance and risks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from skpharmaco.api_types import StudyLike
from skpharmaco.arguments import significance, whole_number
from skpharmaco.designs.new_user.comparison import Comparison
from skpharmaco.designs.new_user.covariates import LARGEST_IMBALANCE
from skpharmaco.designs.new_user.estimator import NewUserCohort
from skpharmaco.designs.new_user.weights import preference
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting.canvas import GUIDE, LITERAL, legend, one_axes
from skpharmaco.plotting.inputs import fitted_parts
from skpharmaco.tables.durations import Duration, whole_days

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("C3", "C0")
_N_BINS, _N_DAYS = 25, 150
_ABOVE = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}


def plot_scores(study: StudyLike, *, ax: Axes | None = None) -> Axes:
    """Plot the preference scores of both arms: the drug's upwards, the comparator's downwards.

    The preference score is the propensity score that a person would have if both drugs were equally
    common. Bars show the starters, and lines the arms after adjustment, which should mirror each
    other. The shaded range is that of equipoise.

    Parameters
    ----------
    study : NewUserCohort, Pipeline or search
        Fitted.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    plot_balance : What the score did for each covariate.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> starters = sp.NewUserTransformer("N05A*", "stroke", comparator="N06A*", covariates="age")
    >>> cohort = sp.datasets.make_registry(5_000).cohort()
    >>> study = make_pipeline(starters, sp.NewUserCohort()).fit(cohort)
    >>> sp.plotting.plot_scores(study).get_xlabel()
    'Preference score'
    """
    own, names = _fitted(study)
    ax, treated, edges = one_axes(ax), own.persons.treated, np.linspace(0, 1, _N_BINS + 1)
    score, handles = special.expit(preference(treated, own.logit)), []
    ax.axvspan(0.3, 0.7, color="0.94", zorder=0)
    for arm, sign, colour in zip((treated, ~treated), (100, -100), _COLOURS, strict=True):
        before, after = (
            sign * np.histogram(score, edges, weights=weight / weight.sum())[0]
            for weight in (arm * 1.0, arm * own.adjustment.weight)
        )
        handles.append(ax.stairs(before, edges, fill=True, color=colour, alpha=0.45))
        line = ax.stairs(after, edges, color="0.15", linewidth=1.2)
    ax.axhline(0, **GUIDE)
    ax.set(xlim=(0, 1), xlabel="Preference score", ylabel="Share of the arm (%)")
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    legend(ax, [*handles, line], [*names, "after adjustment"], **_ABOVE)
    return ax


def plot_balance(study: StudyLike, *, n_covariates: int = 20, ax: Axes | None = None) -> Axes:
    """Plot the covariates' standardised differences, before and after adjustment.

    Parameters
    ----------
    study : NewUserCohort, Pipeline or search
        Fitted.
    n_covariates : int, default=20
        The most to draw. Half are those that differ most after adjustment, and the rest those
        that differed most before it.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    skpharmaco.NewUserCohort.balance : The same numbers, for all covariates.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> starters = sp.NewUserTransformer("N05A*", "stroke", comparator="N06A*", covariates="age")
    >>> cohort = sp.datasets.make_registry(5_000).cohort()
    >>> study = make_pipeline(starters, sp.NewUserCohort()).fit(cohort)
    >>> sp.plotting.plot_balance(study).get_yticklabels()[0].get_text()
    'age'
    """
    found, most = _fitted(study)[0].balance, whole_number(n_covariates, "n_covariates")
    if not found.labels:
        raise DesignError("The study has no covariates. Give it covariates= or confounders=.")
    by_before, by_after = (np.argsort(-np.abs(own.round(4))) for own in (found.before, found.after))
    worst = [k for k in by_after[: most // 2].tolist() if abs(found.after[k]) > 1e-4]
    rows = by_before[np.isin(by_before, list(dict.fromkeys([*worst, *by_before.tolist()]))[:most])]
    ax, y = one_axes(ax, (7, 1.3 + 0.24 * len(rows))), np.arange(len(rows))
    ax.axvspan(-LARGEST_IMBALANCE, LARGEST_IMBALANCE, color="0.94", zorder=0)
    ax.axvline(0, **GUIDE)
    ax.hlines(y, found.before[rows], found.after[rows], color="0.8", linewidth=1)
    before = ax.scatter(found.before[rows], y, facecolors="w", edgecolors="0.35", zorder=3)
    after = ax.scatter(found.after[rows], y, color="C0", zorder=4)
    ax.set_yticks(y, [found.labels[k] for k in rows], **LITERAL)
    some = f" ({len(rows)} of {len(found.labels):,} covariates)" * (len(rows) < len(found.labels))
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"Standardised difference{some}")
    legend(ax, [before, after], ["before adjustment", "after adjustment"], **_ABOVE)
    return ax


def plot_risks(
    study: StudyLike, days: Duration | None = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Plot each arm's adjusted cumulative risk, with a pointwise band. Death is a competing risk.

    Parameters
    ----------
    study : NewUserCohort, Pipeline or search
        Fitted.
    days : duration, optional
        The last day to draw. By default, that to which a tenth of each arm is followed.
    alpha : float, default=0.05
        The bands have level ``1 - alpha``.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    skpharmaco.NewUserCohort.risks : The risks on one day, with their difference and ratio.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> starters = sp.NewUserTransformer("N05A*", "stroke", comparator="N06A*", covariates="age")
    >>> cohort = sp.datasets.make_registry(5_000).cohort()
    >>> study = make_pipeline(starters, sp.NewUserCohort()).fit(cohort)
    >>> sp.plotting.plot_risks(study, 90).get_ylabel()
    'Cumulative risk (%)'
    """
    own, names = _fitted(study)
    if days is None:
        last = min(float(np.quantile(own.persons.days[arm], 0.9)) for arm in own.arms)
    else:
        last = whole_days(days, "days", minimum=1)
    x = np.linspace(0, last, _N_DAYS + 1)
    table, ax, handles = 100 * own.risks(x, significance(alpha)), one_axes(ax), []
    for k, colour in enumerate(_COLOURS):
        risk, _, lower, upper = table[:, k].T
        ax.fill_between(x, lower, upper, step="post", color=colour, alpha=0.18, linewidth=0)
        handles += ax.step(x, risk, where="post", color=colour)
    ax.set(xlabel="Days of follow-up", ylabel="Cumulative risk (%)")
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    legend(ax, handles, names, loc="upper left")
    return ax


def _fitted(study: StudyLike) -> tuple[Comparison, list[str]]:
    """Return the two arms, and their names."""
    estimator = fitted_parts(study, NewUserCohort).estimator
    own = estimator._comparison
    if not all(arm.any() for arm in own.arms):
        raise DesignError("One of the study's arms has nobody to compare, so there is no plot.")
    return own, [estimator.effect_names_[0], "comparator"]
