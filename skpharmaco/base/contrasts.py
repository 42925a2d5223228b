"""Estimates and intervals for weighted sums of a fit's coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats
from skpharmaco.base.summary import Estimates, summarize
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.intervals.difference import JointObjective
from skpharmaco.inference.intervals.profile_likelihood import Profile
from skpharmaco.inference.intervals.scaled_profile import scaled_to
from skpharmaco.inference.solvers.concave import fit_concave
from skpharmaco.inference.solvers.newton import Evaluation, Objective
from skpharmaco.messages import shorten


def contrast_summary(
    estimates: Estimates, weights: Mapping[str, float], alpha: float
) -> pd.DataFrame:
    """Return the one row of the sum of ``weight * coef``, with the fit's kind of interval."""
    weight = _read_weights(weights, estimates.names)
    used = np.flatnonzero(weight)
    if len(used) == 1 and weight[used[0]] != 1:
        row = contrast_summary(estimates, {estimates.names[used[0]]: 1}, alpha)
        return _to_the_power(row, weight[used[0]]).rename(lambda _: _label(weights))
    with np.errstate(invalid="ignore"):  # Infinity less infinity is not known yet.
        coef = float(weight[used] @ estimates.coef[used])
        variance = weight[used] @ estimates.reported_covariance[np.ix_(used, used)] @ weight[used]
    profile, is_separated = estimates.profile, np.isinf(estimates.coef[used]).any()
    of_effects = used.max() < estimates.n_effects
    has_few_events = of_effects and not estimates.few_events.keys().isdisjoint(used.tolist())
    is_profiled = estimates.profile_all or (is_separated and of_effects) or has_few_events
    own: Profile | None = None
    if profile is not None and is_profiled and estimates.converged:
        own = _with_sum_first(profile, weight)
    is_known = not np.isnan(estimates.coef[used]).any()
    if own is not None and is_separated and is_known and own.kinks is None:
        # Two infinite terms can have a finite sum, as when only the reference group has no event.
        refit = fit_concave(_Scaled(own.objective, own.scale), 1, keep_first_collinear=True)
        coef, variance, own = refit.coef[0], refit.inverse_information[0, 0], refit.profile
    elif own is not None and np.isfinite(variance):
        own = scaled_to(float(np.sqrt(variance)), own, 0, coef)
    elif not is_separated:
        own = None
    combined = Estimates(
        names=[_label(weights)],
        n_effects=1,
        coef=np.array([coef]),
        covariance=np.array([[variance]]),
        loglik=estimates.loglik,
        converged=estimates.converged,
        n_iter=estimates.n_iter,
        profile=own,
        profile_all=own is not None and (estimates.profile_all or bool(is_separated)),
        has_cases=estimates.has_cases,
        as_named=estimates.as_named,
    )
    if len(used) == 1 and has_few_events:
        combined = replace(combined, few_events={0: estimates.few_events[int(used[0])]})
    elif has_few_events or (is_separated and of_effects):
        combined = replace(replace(combined, counts=estimates.counts).with_few_events(), counts={})
    return summarize(combined, alpha, 1)


def _to_the_power(row: pd.DataFrame, weight: float) -> pd.DataFrame:
    with np.errstate(divide="ignore", over="ignore"):
        estimate, *limits = (row[key] ** weight for key in ("estimate", "lower", "upper"))
    lower, upper = limits if weight > 0 else limits[::-1]
    logs = {"coef": row["coef"] * weight, "se": row["se"] * abs(weight)}
    return row.assign(estimate=estimate, lower=lower, upper=upper, **logs)


@dataclass(frozen=True, repr=False)
class _Scaled:
    objective: Objective
    scale: Floats

    def __call__(self, coef: Floats) -> Evaluation:
        return self.objective(coef)


def _with_sum_first(profile: Profile, weights: Floats) -> Profile | None:
    """Reparametrise so that the sum is the first parameter. Bounds and kinks cannot be summed."""
    if np.isfinite(profile.lower).any() or np.isfinite(profile.upper).any():
        return None
    weight = np.pad(weights, (0, len(profile.start) - len(weights)))
    if profile.kinks is not None and profile.kinks[weight != 0].any():
        return None
    pivot = int(np.argmax(np.abs(weight)))
    order = np.r_[pivot, np.delete(np.arange(len(weight)), pivot)]
    to_new = np.vstack([weight, np.eye(len(weight))[order[1:]]])
    scale = profile.scale[order] / np.r_[abs(weight[pivot]), np.ones(len(order) - 1)]
    objective = JointObjective([profile.objective], [np.linalg.inv(to_new)])
    start, kinks = to_new @ profile.start, None if profile.kinks is None else profile.kinks[order]
    return Profile(objective, profile.loglik, start, profile.free[order], scale, kinks=kinks)


def _read_weights(weights: Mapping[str, float], names: list[str]) -> Floats:
    is_dict = isinstance(weights, Mapping)
    if not is_dict or not all(isinstance(w, Real) and np.isfinite(w) for w in weights.values()):
        raise DesignError(f"weights must be a dict of terms and finite numbers; got {weights!r}.")
    if unknown := [term for term in weights if term not in names]:
        raise DesignError(f"weights names {shorten(unknown)}, but the terms are {shorten(names)}.")
    if repeated := [term for term in weights if names.count(term) > 1]:
        raise DesignError(f"The fit has several terms named {shorten(repeated)}. Rename one.")
    if not any(weights.values()):
        raise DesignError("weights needs a term whose weight is not 0.")
    return np.array([weights.get(name, 0.0) for name in names], dtype=float)


def _label(weights: Mapping[str, float]) -> str:
    parts = (
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}({term})"
        for term, weight in weights.items()
        if weight
    )
    return " ".join(parts).removeprefix("+ ")
