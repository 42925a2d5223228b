"""A fitted case series as curves: the effect of age, and the risk since the prescription."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skpharmaco.api_types import StudyLike
from skpharmaco.base.pipelines import Parts, chosen_pipeline
from skpharmaco.designs.sccs import SCCSTransformer, baseline_curve, risk_curve
from skpharmaco.designs.sccs.design_matrix import builder_of
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting.canvas import date_axis, legend, one_axes, ratio_axis, say_empty
from skpharmaco.plotting.inputs import joined, named
from skpharmaco.tables.durations import DAYS_A_YEAR, Duration, duration_days
from skpharmaco.timeline.windows import OPEN_END

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATIOS = ["estimate", "lower", "upper"]
_WIDEST_BAND = 20.0  # The axis ends at most this many times beyond the estimates.


def plot_age_effects(
    studies: StudyLike | Sequence[StudyLike] | Mapping[str, StudyLike],
    *,
    effect: str = "age",
    reference: Duration | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Plot how the rate of the event changes with age, season or calendar time.

    Bands are steps, and splines are curves, each against its reference. A band without events
    is left blank. Several studies with one `reference` give Figure 4 of Farrington et al.
    (2011).

    Parameters
    ----------
    studies : Pipeline, or a dict of them by name
        A fitted `SCCSTransformer` and its estimator.
    effect : {"age", "season", "calendar"}, default="age"
    reference : duration, optional
        An age, such as "65y", at which every curve is set to 1. The shading is then left out,
        as its limits hold against each fit's own reference only.
    alpha : float, default=0.05
        The shading has level ``1 - alpha``.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    skpharmaco.baseline_curve : The same curve as a table.
    plot_risk_curve : The drug's effect by days since the prescription.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> from skpharmaco.plotting import plot_age_effects
    >>> study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke"), sp.SCCS())
    >>> plot_age_effects(study.fit(sp.datasets.make_registry(2_000).cohort())).get_xlabel()
    'Age (years)'
    """
    curves = []
    for name, study in named(studies):
        table = baseline_curve(study, effect, alpha=alpha)
        is_step = len(table) == 1 or (table["first_day"] != table["last_day"]).any()
        groups = table.assign(is_step=is_step).groupby("group", sort=False, dropna=False)
        curves += [(joined(name, group if len(groups) > 1 else ""), own) for group, own in groups]
    if reference is not None:
        if effect != "age":
            raise DesignError("reference is an age, so it needs effect='age'.")
        age = duration_days(reference, "reference")
        curves = [(name, _relative_to(table, age)) for name, table in curves]
    are_dates = any(table["last_day"].dtype.kind == "M" for _, table in curves)
    in_years = effect == "age" and any(t["last_day"].max() > 3 * DAYS_A_YEAR for _, t in curves)
    ax = _draw(one_axes(ax), curves, DAYS_A_YEAR if in_years else 1)
    labels = {
        "age": "Age (years)" if in_years else "Age (days)",
        "season": "Day of the year",
        "calendar": "Date" if are_dates else "Day",
    }
    ax.set_xlabel(labels[effect])
    if are_dates:
        date_axis(ax)
    return ax


def plot_risk_curve(
    studies: StudyLike | Sequence[StudyLike] | Mapping[str, StudyLike],
    *,
    alpha: float = 0.05,
    simultaneous: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot the relative incidence against the days since the prescription.

    Parameters
    ----------
    studies : Pipeline, or a dict of them by name
        A fitted `SCCSTransformer` and its estimator. ``window_shape="spline"`` gives a curve,
        and fixed windows give steps.
    alpha : float, default=0.05
        The shading has level ``1 - alpha``.
    simultaneous : bool, default=False
        Widen the band of a spline to hold on all days at once.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    skpharmaco.risk_curve : A spline's curve as a table.
    plot_window_search : The effect under each of several windows.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> from skpharmaco.plotting import plot_risk_curve
    >>> transformer = sp.SCCSTransformer("N05A*", "stroke", window=[(0, 13), (14, 27)])
    >>> study = make_pipeline(transformer, sp.SCCS()).fit(sp.datasets.make_registry(2_000).cohort())
    >>> plot_risk_curve(study).get_yscale()
    'log'
    """
    curves, anchors = [], set()
    for name, study in named(studies):
        parts = Parts.of(study := chosen_pipeline(study))
        if not isinstance(transformer := parts.transformer, SCCSTransformer) or not parts.estimator:
            raise DesignError("This plot needs a fitted pipeline that has an SCCSTransformer.")
        anchors.add(transformer.anchor)
        if transformer.window_shape == "spline":
            table = risk_curve(study, alpha=alpha, simultaneous=simultaneous)
            table = table.assign(first_day=table["day"], last_day=table["day"], is_step=False)
        else:
            table = _window_steps(transformer, parts.estimator.summary(alpha)).assign(is_step=True)
        curves += [(joined(name, term), own) for term, own in table.groupby("term", sort=False)]
    ax = _draw(one_axes(ax), curves, 1)
    origin = "start of the episode" if anchors == {"episode"} else "prescription"
    ax.set_xlabel(f"Days since the {origin}")
    return ax


def _relative_to(table: pd.DataFrame, age: float) -> pd.DataFrame:
    at_age = table["estimate"][table["first_day"] <= np.ceil(age)].tail(1).sum()
    if not (0 < at_age < np.inf and age <= table["last_day"].max()):
        raise DesignError(
            f"reference: a curve has no estimate at the age of {age:,.0f} days. Choose an age "
            "with events. Numbers are days: write years as '65y'."
        )
    return table.assign(estimate=table["estimate"] / at_age, lower=np.nan, upper=np.nan)


def _window_steps(transformer: SCCSTransformer, summary: pd.DataFrame) -> pd.DataFrame:
    """Give each row of the summary its days, and take them out of its ``term``."""
    labelled = []
    for exposure in builder_of(transformer).terms.exposures:
        windows = exposure.windows
        is_open = any(last == OPEN_END for _, last in windows.at_risk)
        if is_open or (windows.on_supply and windows.washouts):
            raise DesignError(
                "A supply has no fixed length, so it cannot be drawn against days since the "
                "prescription. Use plot_forest, or windows with a last day."
            )
        pairs = zip(windows.labels, windows.with_washouts(), strict=True)
        labelled += [(exposure.subjects, label, days) for label, days in pairs]
    rows = []
    for term, row in summary.iterrows():
        # Drugs can differ in the days of a washout, and its label ends like a window's.
        matches = [
            (any(f"{term} ".startswith(f"{each} {label} ") for each in subjects), len(label), k)
            for k, (subjects, label, _) in enumerate(labelled)
            if f" {label} " in f"{term} "
        ]
        if matches:
            _, label, (first, last) = labelled[max(matches)[-1]]
            subject = f"{term} ".replace(f" {label} ", " ").strip()
            rows.append({**row, "term": subject, "first_day": first, "last_day": last})
    columns = ["term", "first_day", "last_day", *_RATIOS]
    return pd.DataFrame(rows, columns=columns).sort_values("first_day", kind="stable")


def _draw(ax: Any, curves: list[tuple[str, pd.DataFrame]], days_a_unit: float) -> Any:
    ratios = np.vstack([np.empty((0, 3)), *(table[_RATIOS] for _, table in curves)]).astype(float)
    is_finite = (ratios[:, 0] > 0) & (ratios[:, 0] < np.inf)
    # An estimate of 0 or infinity shows by its one finite limit.
    anchors = np.r_[1.0, ratios[is_finite, 0], ratios[~is_finite].ravel()]
    anchors = anchors[(anchors > 0) & (anchors < np.inf)]
    low, high = anchors.min() / _WIDEST_BAND, anchors.max() * _WIDEST_BAND
    handles = []
    for k, (_, table) in enumerate(curves):
        x, (estimate, lower, upper) = _outline(table)
        x = x if x.dtype.kind == "M" else x / days_a_unit
        estimate = np.where((estimate > 0) & (estimate < np.inf), estimate, np.nan)
        ax.fill_between(x, *np.clip([lower, upper], low, high), color=f"C{k}", alpha=0.18, lw=0)
        handles += ax.plot(x, estimate, color=f"C{k}")
    # A band that goes on must run off the axis, or it would seem to end.
    ends = low if (ratios < low).any() else None, high if (ratios > high).any() else None
    ratio_axis(ax, "y", "Relative incidence", ends)
    if any(name for name, _ in curves):
        legend(ax, handles, [name for name, _ in curves])
    if not is_finite.any():
        say_empty(ax, "No finite estimate")
    return ax


def _outline(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of a curve by day, or the corners of steps with breaks at any gaps."""
    first, last = table["first_day"].to_numpy(), table["last_day"].to_numpy()
    values = table[_RATIOS].to_numpy(dtype=float).T
    if not table["is_step"].any():
        return first, values
    after = last + (np.timedelta64(1, "D") if last.dtype.kind == "M" else 1)
    corners = np.repeat(values, 3, axis=1)
    corners[:, 2::3][:, np.r_[after[:-1] != first[1:], False]] = np.nan
    return np.column_stack([first, after, after]).ravel(), corners
