"""Fit each group of persons alone, and report differences between the groups' coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from skpharmaco.array_types import Floats, Ints
from skpharmaco.designs.crossover.likelihood import PeriodSets
from skpharmaco.designs.crossover.methods import Method, learn_method
from skpharmaco.inference.intervals.difference import JointObjective
from skpharmaco.inference.intervals.profile_likelihood import Profile
from skpharmaco.inference.solvers.concave import ConcaveFit, fit_concave

TREND = " (trend)"


@dataclass(frozen=True, repr=False)
class GroupFit:
    """One method's fit to the cases, or to the time controls."""

    method: Method
    fit: ConcaveFit

    @classmethod
    def of(cls, name: str, sets: PeriodSets, n_effects: int, max_iter: int) -> "GroupFit":
        method = learn_method(name, sets, n_effects)
        return cls(method, fit_concave(method.likelihood(sets), n_effects, max_iter=max_iter))

    def ratios(self, n_effects: int) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(self.fit.coef[:n_effects])


@dataclass(frozen=True, repr=False)
class Contrasts:
    """The reported terms are `matrix` times the groups' coefficients, laid end to end."""

    names: list[str]
    matrix: Floats

    @classmethod
    def of_cases(cls, names: list[str]) -> "Contrasts":
        return cls(names, np.eye(len(names)))

    @classmethod
    def net_of_trend(cls, names: list[str], n_effects: int) -> "Contrasts":
        """Cases less controls, and the controls' own trend, for every term. Effects go first."""
        n = len(names)
        effects, others = np.arange(n_effects), np.arange(n_effects, n)
        order = np.r_[effects, n + effects, np.column_stack([others, n + others]).ravel()]
        labels = names + [name + TREND for name in names]
        matrix = np.eye(2 * n) - np.eye(2 * n, k=n)
        return cls([labels[row] for row in order], matrix[order])

    @property
    def leading(self) -> Ints:
        """The position of the group's coefficient that each reported term starts from."""
        return np.nonzero(self.matrix > 0)[1]

    def coef(self, groups: Sequence[GroupFit]) -> Floats:
        """An infinite or missing coefficient reaches only the terms that it is part of."""
        stacked = np.concatenate([group.fit.coef for group in groups])
        with np.errstate(invalid="ignore"):
            return np.where(self.matrix != 0, self.matrix * stacked, 0.0).sum(axis=1)

    def covariance(self, blocks: Sequence[Floats]) -> Floats:
        return self.matrix @ linalg.block_diag(*blocks) @ self.matrix.T

    def profile(self, groups: Sequence[GroupFit], inflation: Floats) -> Profile:
        parts = [group.fit.profile for group in groups]
        maps = np.split(np.linalg.inv(self.matrix), len(parts))
        return _RescaledProfile(
            objective=JointObjective([part.objective for part in parts], maps),
            loglik=sum(part.loglik for part in parts),
            start=self.matrix @ np.concatenate([part.start for part in parts]),
            free=np.concatenate([part.free for part in parts])[self.leading],
            scale=np.concatenate([part.scale for part in parts])[self.leading],
            inflation=inflation,
        )


@dataclass(frozen=True, repr=False, kw_only=True)
class _RescaledProfile(Profile):
    """The deviance of a working likelihood, over each term's true to nominal variance."""

    inflation: Floats

    def deviance(self, index: int, value: float) -> float:
        return super().deviance(index, value) / self.dispersion(index)

    def dispersion(self, index: int) -> float:
        return float(self.inflation[index])
