"""A fitted case series as curves: risk by day since the prescription, and the baseline's course."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import StudyLike
from skpharmaco.arguments import flag, one_of, significance
from skpharmaco.array_types import Floats
from skpharmaco.base.pipelines import Parts, chosen_pipeline
from skpharmaco.base.summary import wald_limits
from skpharmaco.designs.sccs.dependent_exposure.estimator import EventDependentExposureSCCS
from skpharmaco.designs.sccs.design_matrix import builder_of
from skpharmaco.designs.sccs.estimator import SCCS
from skpharmaco.designs.sccs.time_effects.smooth import FreeAgeCurves, SplineEffect
from skpharmaco.designs.sccs.transformer import SCCSTransformer
from skpharmaco.exceptions import DesignError


def risk_curve(
    study: StudyLike, *, alpha: float = 0.05, simultaneous: bool = False
) -> pd.DataFrame:
    """Return the relative incidence on each day since the prescription, with its band.

    Parameters
    ----------
    study : Pipeline
        A fitted `SCCSTransformer` with ``window_shape="spline"``, and its estimator.
    alpha : float, default=0.05
        The band has level ``1 - alpha``.
    simultaneous : bool, default=False
        Widen the band to hold on all days at once, by the tube formula. Use this band to decide
        which days are at risk.

    Returns
    -------
    DataFrame
        ``term`` (the drug, with any level of `by` or modifier), ``day``, the ratios
        ``estimate``, ``lower`` and ``upper``, and ``coef`` and ``se`` on the log scale. A day
        that rests on an infinite or unknown coefficient is NaN.

    See Also
    --------
    baseline_curve : The effects of age, season and calendar time.
    skpharmaco.plotting.plot_risk_curve : Draws this curve.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> transformer = sp.SCCSTransformer("N05A*", "stroke", window=42, window_shape="spline")
    >>> study = make_pipeline(transformer, sp.SCCS()).fit(sp.datasets.make_registry().cohort())
    >>> curve = sp.risk_curve(study).set_index("day")
    >>> (curve.loc[[5, 35], "lower"] > 1).tolist()  # The true window is days 0 to 13.
    [True, False]
    """
    transformer, estimator = _fitted(study)
    alpha, simultaneous = significance(alpha), flag(simultaneous, "simultaneous")
    terms = builder_of(transformer).terms
    labels = (label for each in terms.modifiers + terms.changing_modifiers for label in each.labels)
    modifiers = [f" x {label}" for label in labels]
    tables = []
    for exposure in terms.exposures:
        if exposure.curve is None:
            raise DesignError("There is no risk curve. Give the transformer window_shape='spline'.")
        knots = exposure.curve.knots.astype(int)
        days = np.arange(knots[0], knots[-1] + 1)
        basis = exposure.curve.basis(days * 1.0)
        for subject in exposure.subjects:
            for suffix in ["", *modifiers]:
                names = [f"{subject} day {knot}{suffix}" for knot in knots]
                band = _band(estimator, names, basis, alpha, simultaneous)
                tables.append(pd.DataFrame({"term": subject + suffix, "day": days, **band}))
    return pd.concat(tables, ignore_index=True)


def baseline_curve(study: StudyLike, effect: str = "age", *, alpha: float = 0.05) -> pd.DataFrame:
    """Return how the rate of the event changes with age, season or calendar time.

    Parameters
    ----------
    study : Pipeline
        A fitted `SCCSTransformer` and its estimator.
    effect : {"age", "season", "calendar"}, default="age"
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.

    Returns
    -------
    DataFrame
        The ``group`` of `stratify_age_by`; ``first_day`` and ``last_day`` as days of age, days
        of the year (1 to 365) or the records' own dates; the ratios ``estimate``, ``lower`` and
        ``upper`` against the reference band or knot; and ``coef`` and ``se``. A row is a band, or
        a day of a spline. For ``age_bands="event_times"`` it is an age with an event: there
        ``cumulative`` is the cumulative age effect, scaled to end at 1, and ``estimate`` is a
        smoothed daily rate relative to its median, without limits.

    See Also
    --------
    risk_curve : The drug's effect by days since the prescription.
    skpharmaco.plotting.plot_age_effects : Draws this curve.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> transformer = sp.SCCSTransformer("N05A*", "stroke", window=14, age_bands=["60y", "75y"])
    >>> study = make_pipeline(transformer, sp.SCCS()).fit(sp.datasets.make_registry().cohort())
    >>> sp.baseline_curve(study)["estimate"].is_monotonic_increasing
    True
    """
    transformer, estimator = _fitted(study)
    one_of(effect, "effect", ("age", "season", "calendar"))
    alpha, model = significance(alpha), builder_of(transformer).splitter.time_effects.get(effect)
    if model is None:
        raise DesignError(f"The study does not adjust for {effect}, so it has no such curve.")
    if isinstance(model, FreeAgeCurves):
        return _jump_table(estimator._baseline.age_jumps)
    if isinstance(model, SplineEffect):
        table = _spline_table(model, estimator, alpha)
    else:
        table = _band_table(effect, model, estimator, alpha)
    if effect == "calendar" and transformer._are_dates:
        for key in ("first_day", "last_day"):
            table[key] = table[key].to_numpy().astype("datetime64[D]").astype("datetime64[s]")
    return table


def _fitted(study: Any) -> tuple[SCCSTransformer, Any]:
    parts = Parts.of(chosen_pipeline(study))
    transformer, estimator = parts.transformer, parts.estimator
    if not isinstance(transformer, SCCSTransformer) or estimator is None:
        raise DesignError("study must be a fitted pipeline of SCCSTransformer and an estimator.")
    if not isinstance(estimator, SCCS | EventDependentExposureSCCS):
        raise DesignError(
            f"Curves come from a case-series estimator, not from {type(estimator).__name__}. For "
            "ActiveComparator, fit its estimator alone: that gives a curve for each drug."
        )
    check_is_fitted(transformer)
    check_is_fitted(estimator)
    return transformer, estimator


def _band(
    estimator: Any, names: list[str], basis: Floats, alpha: float, simultaneous: bool = False
) -> dict[str, Floats]:
    """Return the columns for the combinations `basis` (n, k) of the k named coefficients."""
    terms = pd.Index(estimator.term_names_).get_indexer(names)
    if (terms < 0).any():
        raise DesignError(
            f"{type(estimator).__name__} has no term {names[terms.argmin()]!r}. Curves need a "
            "fit on the transformer's own columns."
        )
    coef, covariance = estimator.coef_[terms], estimator.covariance_[np.ix_(terms, terms)]
    used = np.abs(basis) > 1e-12
    known = np.where(np.isfinite(covariance), covariance, 0.0)
    value = basis @ np.where(np.isfinite(coef), coef, 0.0)
    value[used @ ~np.isfinite(coef)] = np.nan
    se = np.sqrt(np.maximum(((basis @ known) * basis).sum(axis=1), 0.0))
    se[used @ ~np.isfinite(np.diag(covariance))] = np.nan
    if simultaneous and (se > 0).all():
        alpha = _pointwise_level(basis / se[:, None], known, alpha)
    elif simultaneous:
        alpha /= len(se)
    lower, upper, _ = wald_limits(value, se, alpha)
    limits = np.where(se == 0, value, [lower, upper])
    with np.errstate(over="ignore"):
        estimate, lower, upper = np.exp([value, *limits])
    return {"estimate": estimate, "lower": lower, "upper": upper, "coef": value, "se": se}


def _pointwise_level(standardised: Floats, covariance: Floats, alpha: float) -> float:
    """Return the level on each day at which all days hold together, by the tube formula."""
    correlation = ((standardised[1:] @ covariance) * standardised[:-1]).sum(axis=1)
    length = np.arccos(np.clip(correlation, -1, 1)).sum()
    critical = np.linspace(0, 10, 10_001)
    pointwise = 2 * special.ndtr(-critical)
    anywhere = pointwise + length / np.pi * np.exp(-(critical**2) / 2)
    return max(float(np.interp(alpha, anywhere[::-1], pointwise[::-1])), alpha / len(standardised))


def _spline_table(model: SplineEffect, estimator: Any, alpha: float) -> pd.DataFrame:
    is_season = model.name == "season"
    days = np.arange(365) if is_season else np.arange(model.span[0], model.span[1] + 1)
    basis, days = model.spline.basis(days * 1.0), days + is_season
    tables = []
    for group, suffix in zip(model.groups.labels, model.groups.suffixes, strict=True):
        terms = model.terms(suffix)
        band = _band(estimator, list(terms), basis[:, list(terms.values())], alpha)
        tables.append(pd.DataFrame({"group": group, "first_day": days, "last_day": days, **band}))
    return pd.concat(tables, ignore_index=True)


def _band_table(effect: str, model: Any, estimator: Any, alpha: float) -> pd.DataFrame:
    bands = model.bands()
    names = (f"{effect} " + bands.pop("label")).to_numpy()
    fitted = np.isin(names, estimator.term_names_)
    terms = list(dict.fromkeys(names[fitted]))
    basis = (names[:, None] == np.array(terms, dtype=object)).astype(float)
    table = pd.DataFrame(_band(estimator, terms, basis, alpha))
    # A band without a term is a reference, or else nobody was observed in it.
    table.loc[~fitted & ~np.isin(names, estimator._baseline.bands_with_events)] = np.nan
    empty = np.isin(names, np.array(estimator.term_names_)[estimator.coef_ == -np.inf])
    table.loc[empty, ["estimate", "coef"]] = 0.0, -np.inf
    return pd.concat([bands, table], axis=1)


def _jump_table(jumps: pd.DataFrame | None) -> pd.DataFrame:
    if jumps is None:
        raise DesignError("There were no cases in fit, so there is no age curve.")
    tables = []
    for group, own in jumps.groupby("group", sort=False):
        day, total = own["day"].to_numpy(), np.r_[0, np.cumsum(own["jump"].to_numpy())]
        # Each jump stands for the days that are nearer to its age than to any other.
        edges = np.r_[day[0] - 0.5, (day[1:] + day[:-1]) / 2, day[-1] + 0.5]
        reach, position = round(np.sqrt(len(day))), np.arange(len(day))
        low, high = np.maximum(position - reach, 0), np.minimum(position + reach + 1, len(day))
        rate = (total[high] - total[low]) / (edges[high] - edges[low])
        rate /= np.median(rate)
        columns = {"estimate": rate, "lower": np.nan, "upper": np.nan, "coef": np.log(rate)}
        columns |= {"se": np.nan, "cumulative": total[1:] / total[-1]}
        tables.append(pd.DataFrame({"group": group, "first_day": day, "last_day": day, **columns}))
    return pd.concat(tables, ignore_index=True)
