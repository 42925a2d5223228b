"""The profile likelihood of differences between the coefficients of two independent fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from skpharmaco.array_types import Floats, Ints
from skpharmaco.inference.intervals.profile_likelihood import Profile
from skpharmaco.inference.solvers.newton import Evaluation, Objective, invert_information


def normal_profile(coef: Floats, covariance: Floats) -> Profile:
    """Stand in for a likelihood of which only the maximum and the curvature are known."""
    free = np.isfinite(coef) & np.isfinite(np.diag(covariance))
    centre = np.where(free, coef, 0.0)
    information = invert_information(np.nan_to_num(covariance), free)
    return Profile(_Normal(centre, information), 0.0, centre, free, np.ones(len(coef)))


def difference_profile(first: Profile, second: Profile, partner: Ints) -> Profile:
    """Join two fits, with parameter i now ``first[i] - second[partner[i]]`` where that is >= 0."""
    n_first, paired = len(first.start), np.flatnonzero(partner >= 0)

    def joined(field: Callable[[Profile], Floats | np.ndarray | float]) -> np.ndarray:
        return np.concatenate([np.broadcast_to(field(f), len(f.start)) for f in (first, second)])

    kinks = joined(lambda fit: False if fit.kinks is None else fit.kinks)
    to_own = np.eye(n_first + len(second.start))
    to_own[paired, n_first + partner[paired]] = first.free[paired]
    return Profile(
        objective=JointObjective([first.objective, second.objective], np.split(to_own, [n_first])),
        loglik=first.loglik + second.loglik,
        start=linalg.solve_triangular(to_own, joined(lambda fit: fit.start)),
        free=joined(lambda fit: fit.free),
        scale=joined(lambda fit: fit.scale),
        lower=joined(lambda fit: fit.lower),
        upper=joined(lambda fit: fit.upper),
        kinks=kinks if kinks.any() else None,
    )


@dataclass(frozen=True, repr=False)
class _Normal:
    centre: Floats
    information: Floats

    def __call__(self, point: Floats) -> Evaluation:
        gradient = self.information @ (self.centre - point)
        return Evaluation(float(gradient @ (point - self.centre)) / 2, gradient, self.information)


@dataclass(frozen=True, repr=False)
class JointObjective:
    """The sum of independent objectives, each of whose parameters is ``to_own[k] @ point``."""

    objectives: Sequence[Objective]
    to_own: Sequence[Floats]

    def __call__(self, point: Floats) -> Evaluation:
        total = Evaluation(0.0, np.zeros(len(point)), np.zeros((len(point), len(point))))
        for objective, to_own in zip(self.objectives, self.to_own, strict=True):
            own = objective(to_own @ point)
            total += Evaluation(
                own.loglik, own.gradient @ to_own, to_own.T @ own.information @ to_own
            )
        return total
