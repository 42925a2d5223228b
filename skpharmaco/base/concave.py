"""Fit a concave likelihood, which gives every kind of interval, and return a frozen result."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skpharmaco.arguments import one_of, whole_number
from skpharmaco.array_types import Floats, Mask
from skpharmaco.base.estimator import INTERVALS, EffectEstimator
from skpharmaco.base.summary import Estimates, Influence, collinearity_reasons
from skpharmaco.inference.intervals.sandwich import robust_covariance
from skpharmaco.inference.solvers.concave import (
    ConcaveFit,
    ConcaveLikelihood,
    Solution,
    fit_concave,
)
from skpharmaco.messages import Message, Private, shorten


class HasLoglik(Protocol):
    def loglik(self, coef: Floats) -> float: ...


@dataclass(frozen=True)
class Penalty:
    """A lasso ("l1") or ridge ("l2") penalty."""

    kind: str
    strength: float

    def weights(self, terms: Mask) -> tuple[Floats, Floats]:
        """Return the lasso and the ridge weight of every term, if `terms` are penalised."""
        weights = self.strength * terms.astype(float)
        return weights * (self.kind == "l1"), weights * (self.kind == "l2")


@dataclass(frozen=True)
class FitOptions:
    """An estimator's checked arguments. `if_constant` says why a lone term is not estimable."""

    interval: str = "wald"
    max_iter: int = 100
    keep_first_collinear: bool = False
    if_constant: str = "does not vary"
    penalty: Penalty | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class ConcaveEstimates(Estimates):
    """A fit that can be applied to other data. A design says how, in a subclass."""

    solution: Solution

    @abstractmethod
    def gain(self, design: pd.DataFrame) -> float:
        """Return the log-likelihood of `design` under the fit, less that of a reference."""

    @abstractmethod
    def influence_on(self, design: pd.DataFrame) -> Influence:
        """Return the influence of the persons in `design` on the effects."""

    @property
    def effect_projection(self) -> Floats:
        """The matrix that turns scores into influences on the effects."""
        return self.solution.inverse[:, : self.n_effects]


def gain_over_zero(likelihood: HasLoglik, coef: Floats) -> float:
    return likelihood.loglik(coef) - likelihood.loglik(np.zeros_like(coef))


def fit_likelihood(
    likelihood: ConcaveLikelihood,
    names: list[str],
    n_effects: int,
    options: FitOptions,
    *,
    influences: Callable[[Solution], Floats],
    counts: Mapping[str, NDArray[Any]],
    has_cases: bool,
    penalized: Mask | None = None,
) -> tuple[Estimates, Solution]:
    """Maximise `likelihood`. `influences` on all terms are asked for only by a robust interval.

    The penalty of `options` is on the `penalized` terms.
    """
    penalty = None
    if penalized is not None and options.penalty is not None:
        penalty = options.penalty.weights(penalized)
    fit = fit_concave(
        likelihood,
        n_effects,
        keep_first_collinear=options.keep_first_collinear,
        max_iter=options.max_iter,
        penalty=penalty,
    )
    covariance = fit.inverse_information
    if options.interval == "robust":
        covariance = robust_covariance(influences(fit.solution), covariance)
    if penalized is not None:
        covariance = np.where(penalized[:, None] | penalized, np.nan, covariance)
    estimates = Estimates(
        names=names,
        n_effects=n_effects,
        coef=fit.coef,
        covariance=covariance,
        loglik=fit.loglik,
        converged=fit.converged,
        n_iter=fit.n_iter,
        counts=counts,
        reasons=_reasons(fit, names, options.if_constant),
        profile=fit.profile,
        profile_all=options.interval not in ("wald", "robust"),
        has_cases=has_cases,
        null_loglik=fit.null_loglik if penalized is None else None,
        penalized=penalized,
        model_variance=np.diag(fit.inverse_information).copy(),
        skew=fit.skew,
    )
    return estimates, fit.solution


def _reasons(fit: ConcaveFit, names: list[str], if_constant: str) -> dict[str, str]:
    """Say, by name, why terms are not estimable."""
    reasons: dict[str, str] = {
        names[term]: (
            Message(
                "shows separation together with {terms}: a combination of these terms predicts the "
                "events perfectly, so its own effect cannot be estimated. Fit the terms one at a "
                "time, or pool them",
                terms=Private(shorten([names[k] for k in others], 3) or "others"),
            )
        )
        for term, others in fit.separated_with.items()
    }
    return reasons | collinearity_reasons(fit.collinear, names, if_constant)


class ConcaveEstimator(EffectEstimator):
    """A design's `_fit` returns `ConcaveEstimates`, which supply `score` and `influence`."""

    _intervals: ClassVar[tuple[str, ...]] = INTERVALS
    _if_constant: ClassVar[str] = "does not vary"
    _estimates: ConcaveEstimates

    def __init__(self, *, interval: str = "wald", max_iter: int = 100) -> None:
        self.interval = interval
        self.max_iter = max_iter

    def _options(self) -> FitOptions:
        return FitOptions(
            interval=one_of(self.interval, "interval", self._intervals),
            max_iter=whole_number(self.max_iter, "max_iter"),
            if_constant=self._if_constant,
        )

    def _score(self, design: pd.DataFrame) -> float:
        return self._estimates.gain(design)

    def _influence(self, design: pd.DataFrame) -> Influence:
        return self._estimates.influence_on(design)
