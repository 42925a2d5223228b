"""The simple ratio: each of the drug's effects over the comparator's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from skpharmaco.array_types import Floats, Ints
from skpharmaco.base.summary import Estimates
from skpharmaco.inference.intervals.difference import (
    JointObjective,
    difference_profile,
    normal_profile,
)
from skpharmaco.inference.intervals.few_events import FEW_EVENTS_VARIANCE
from skpharmaco.inference.intervals.profile_likelihood import Profile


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
    sparse = [_has_few_events(side) for side in (drug, comparator)]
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


def _has_few_events(side: Estimates) -> bool:
    variance = np.diag(side.reported_covariance)[: side.n_effects]
    return bool(side.few_events or (variance > FEW_EVENTS_VARIANCE).any())


def _as_normal(estimates: Estimates) -> Profile:
    effects = slice(estimates.n_effects)
    return normal_profile(estimates.coef[effects], estimates.covariance[effects, effects])
