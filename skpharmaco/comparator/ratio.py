"""The simple ratio: each of the drug's effects over the comparator's."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.base.summary import Estimates
from skpharmaco.inference.intervals.difference import (
    JointObjective,
    difference_profile,
    normal_profile,
)
from skpharmaco.inference.intervals.profile_likelihood import Profile

_FEW_EVENTS = 10
_EVENT_COUNTS = ("n_events", "n_cases", "n_cases_exposed", "n_drug_first")


def has_few_events(side: Estimates) -> Mask:
    """Mark the effects that are no more precise than the log of a count of ten."""
    effects = slice(side.n_effects)
    variance = np.diag(side.reported_covariance)[effects]
    counts = [n[effects] for key, n in side.counts.items() if key in _EVENT_COUNTS]
    # A sandwich on a handful of events can be far too small, so the counts are read too.
    few = np.min(counts, axis=0) < _FEW_EVENTS if counts else False
    return (variance > 1 / _FEW_EVENTS) | few


def with_cautious_limits(estimates: Estimates, sparse: Mask) -> Estimates:
    """Give the `sparse` effects the wider of Wald's and the profile limit, on each side.

    Wald's test rejects too often when a count of one or two is above its expectation, and the
    likelihood-ratio test when it is below. At a count of zero, the likelihood ratio is the
    chance of that count, and so is itself the two-sided mid-p value.
    """
    sparse = sparse & ~np.isnan(estimates.coef[: len(sparse)])
    if estimates.profile is None or estimates.profile_all or not sparse.any():
        return estimates
    profile = _CautiousProfile(
        **{each.name: getattr(estimates.profile, each.name) for each in fields(Profile)},
        likelihood=estimates.profile,
        coef=estimates.coef,
        se=np.sqrt(np.diag(estimates.reported_covariance)),
        sparse=sparse,
    )
    return replace(estimates, profile=profile, profile_all=True)


@dataclass(frozen=True, repr=False, kw_only=True)
class _CautiousProfile(Profile):
    """`sparse` has an entry for each effect. Other finite terms keep Wald's limits."""

    likelihood: Profile
    coef: Floats
    se: Floats
    sparse: Mask

    def deviance(self, index: int, value: float) -> float:
        return self.likelihood.deviance(index, value)

    def limits(self, index: int, coef: float, se: float, alpha: float) -> tuple[float, float]:
        wald = coef + np.array([1, -1]) * special.ndtri(alpha / 2) * self._se(index)
        if not self._is_profiled(index):
            return wald[0], wald[1]
        if np.isinf(coef):
            alpha = float(special.chdtrc(1, -2 * np.log(alpha)))
        lower, upper = self.likelihood.limits(index, coef, se if se > 0 else np.nan, alpha)
        return np.fmin(lower, wald[0]), np.fmax(upper, wald[1])

    def p_value(self, index: int) -> float:
        if np.isinf(self.coef[index]):
            return float(np.exp(-self.deviance(index, 0.0) / 2))
        wald = 2 * special.ndtr(-abs(self.coef[index]) / self._se(index))
        own = self.likelihood.p_value(index) if self._is_profiled(index) else np.nan
        return float(np.fmax(wald, own))

    def _se(self, index: int) -> float:
        return float(self.se[index]) if 0 < self.se[index] < np.inf else np.nan

    def _is_profiled(self, index: int) -> bool:
        return index < len(self.sparse) and bool(self.sparse[index] or np.isinf(self.coef[index]))


def independent_covariance(drug: Estimates, comparator: Estimates) -> Floats:
    sides = (drug, comparator)
    return linalg.block_diag(*(s.reported_covariance[: s.n_effects, : s.n_effects] for s in sides))


def ratio_of(
    drug: Estimates, comparator: Estimates, covariance: Floats, partner: Ints
) -> Estimates:
    """Return the ratios, then each side's own effects, whose joint `covariance` is given."""
    own = np.concatenate([each.coef[: each.n_effects] for each in (drug, comparator)])
    names = drug.names[: drug.n_effects] + comparator.names[: comparator.n_effects]
    # Term t is own[plus[t]] - own[minus[t]], where -1 points at an added zero.
    plus = np.r_[np.arange(drug.n_effects), np.arange(len(own))]
    minus = np.r_[np.where(partner < 0, -1, drug.n_effects + partner), np.full(len(own), -1)]
    own, covariance = np.pad(own, (0, 1)), np.pad(covariance, (0, 1))
    with np.errstate(invalid="ignore"):  # Infinity over infinity is not estimable.
        coef, by_row = own[plus] - own[minus], covariance[plus] - covariance[minus]
        covariance = by_row[:, plus] - by_row[:, minus]
    counts = {
        key: np.r_[drug.counts[key][: drug.n_effects], values[: comparator.n_effects]]
        for key, values in counts_of(comparator).items()
    }
    return Estimates(
        names=[names[k] for k in plus],
        n_effects=drug.n_effects,
        coef=coef,
        covariance=covariance,
        loglik=drug.loglik + comparator.loglik,
        converged=drug.converged and comparator.converged,
        n_iter=max(drug.n_iter, comparator.n_iter),
        counts={key: values[plus] for key, values in counts.items()}
        | {f"{key}_comparator": np.r_[values, 0][minus] for key, values in counts.items()},
        has_cases=drug.has_cases or comparator.has_cases,
    )


def counts_of(estimates: Estimates) -> Mapping[str, NDArray[Any]]:
    """Return the counts, without other columns that would not hold for a comparison."""
    return {key: values for key, values in estimates.counts.items() if key.startswith("n_")}


def separate_profile(drug: Estimates, comparator: Estimates, partner: Ints) -> Profile | None:
    """Beside a side with few events, one with many counts as normal, with its own variance."""
    sparse = [has_few_events(side).any() for side in (drug, comparator)]
    first, second = (
        side.profile if is_sparse or not any(sparse) else _as_normal(side)
        for side, is_sparse in zip((drug, comparator), sparse, strict=True)
    )
    return None if first is None or second is None else difference_profile(first, second, partner)


def joint_profile(joint: Estimates, partner: Ints) -> Profile | None:
    """Return the profile of the ratios in one fit of the drug's and the comparator's effects."""
    if (own := joint.profile) is None:
        return None
    paired, to_own = np.flatnonzero(partner >= 0), np.eye(len(own.start))
    to_own[paired, len(partner) + partner[paired]] = own.free[paired]
    return replace(
        own,
        objective=JointObjective([own.objective], [to_own]),
        start=linalg.solve_triangular(to_own, own.start),
        inverse=None,
    )


def _as_normal(estimates: Estimates) -> Profile:
    effects = slice(estimates.n_effects)
    return normal_profile(estimates.coef[effects], estimates.covariance[effects, effects])
