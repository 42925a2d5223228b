"""Maximum likelihood for concave models, whose maximum may be infinite or not unique."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, cast

import numpy as np
from scipy import linalg

from skpharmaco.array_types import Floats, Mask
from skpharmaco.inference.intervals.profile_likelihood import Profile
from skpharmaco.inference.intervals.wide_profile import QuickDeviance, RareTerms, curvature_nearby
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.solvers.newton import (
    Evaluation,
    Objective,
    Optimum,
    invert_information,
    maximize,
)
from skpharmaco.inference.solvers.penalty import Penalized
from skpharmaco.inference.solvers.wide import KnownInverse, QuickSteps, WideObjective

SHRINKAGE_SD = 2.0
_COLLINEAR = 1e-9  # The share of a term's information that the earlier terms must leave.
_SETTLED = 1e-4  # Where a pass over the rows is costly, a step this small needs no other.
_CONFIRMED = 1e-5
# Beyond these, quick steps find a profile, and the maximum itself, sooner than Newton's.
SEVERAL_TERMS, MANY_TERMS = 32, 128
_MANY_CELLS = 100_000
_QUICK_ROUNDS, _QUICK_STEPS = 3, 20


class ConcaveLikelihood(Protocol):
    """A log-likelihood that is concave in the coefficients of p terms."""

    @property
    def scale(self) -> Floats:
        """Each term's range (p,), or 1 where it has none."""

    def __call__(self, coef: Floats) -> Evaluation: ...


@dataclass(frozen=True, repr=False)
class Solution:
    """The finite coefficients behind a fit, with which it can be applied to other data.

    `point` is where the solver stopped, and `inverse` turns scores there into influences.
    `shrunk` is `point` with the infinite coefficients refitted under a normal prior.
    """

    point: Floats
    shrunk: Floats
    inverse: Floats


@dataclass(frozen=True, repr=False)
class ConcaveFit:
    """A fit of p terms.

    `coef` is infinite under separation, and NaN where it is not estimable. `point` is the
    finite place where the solver stopped, and `inverse_information` belongs to it. `shrunk`
    is `point` with the infinite coefficients refitted under a normal prior. `collinear` maps
    each term that was left out to the terms that it is a combination of. `separated_with` maps each
    effect that is NaN because terms diverged together to the others. `loglik` has no penalty in it.
    """

    coef: Floats
    point: Floats
    shrunk: Floats
    inverse_information: Floats
    loglik: float
    null_loglik: float
    converged: bool
    n_iter: int
    collinear: dict[int, list[int]]
    profile: Profile
    separated_with: dict[int, list[int]]
    skew: Floats | None  # Of each effect's likelihood, where it is known without a refit.

    @property
    def solution(self) -> Solution:
        return Solution(self.point, self.shrunk, self.inverse_information)


def fit_concave(
    likelihood: ConcaveLikelihood,
    n_effects: int,
    *,
    keep_first_collinear: bool = False,
    max_iter: int = 100,
    penalty: tuple[Floats, Floats] | None = None,
) -> ConcaveFit:
    """Fit the terms. The first `n_effects` terms are of interest, the others nuisance.

    An effect that is a combination of other terms is NaN. So are the effects in that
    combination, unless `keep_first_collinear`: they would carry its share as well as their own.
    `penalty` holds each term's lasso and ridge weights. A penalised term is always estimable.
    """
    scale = likelihood.scale
    zero = np.zeros(len(scale))
    objective: Objective = likelihood
    start = zero if penalty is not None else _start_from_sample(likelihood, n_effects)
    kinks, penalized = None, zero > 0
    has_slope = isinstance(likelihood, WideObjective)
    is_wide = has_slope and len(scale) > MANY_TERMS
    if penalty is not None:
        objective = with_penalty = Penalized(likelihood, *penalty, is_wide)
        penalized = with_penalty.terms
        kinks = with_penalty.kinks if with_penalty.kinks.any() else None
    initial = objective(start)
    null_loglik = cast(Any, likelihood).loglik(zero) if start.any() else initial.loglik
    free, collinear = independent_terms(initial, scale, n_effects, penalized)
    settle = _SETTLED if is_rowwise(likelihood) and kinks is None else 0.0
    optimise = partial(
        _maximize_wide if is_wide else maximize,
        free=free,
        scale=scale,
        max_iter=max_iter,
        kinks=kinks,
        settle=_CONFIRMED if is_wide else settle,
    )
    optimum = optimise(objective, start, initial=initial)
    point, information = optimum.point, optimum.value.information
    moving = _moving(point, free, kinks)
    inverse = invert_information(information, moving)

    at_zero = invert_information(initial.information, free & ~penalized)
    unbounded = _unbounded(optimum, inverse, at_zero) & ~penalized
    shrunk = point
    if unbounded.any():
        precision = np.where(unbounded, (scale / SHRINKAGE_SD) ** 2, 0.0)
        shrunk = optimise(with_prior(objective, precision), zero).point
    regular = optimum.converged and not unbounded.any()
    profile = Profile(
        objective,
        optimum.value.loglik,
        shrunk,
        free,
        scale,
        inverse=inverse if regular else None,
        kinks=kinks,
    )
    skew = None
    if has_slope and len(scale) > SEVERAL_TERMS and optimum.converged:
        curvature = inverse
        if unbounded.any():
            curvature = curvature_nearby(information, initial.information, unbounded, moving)
        is_large = isinstance(objective, ConditionalPoisson) and objective.n_cells > _MANY_CELLS
        rare = RareTerms(cast(ConditionalPoisson, objective), point, inverse) if is_large else None
        shortcut = QuickDeviance(point, inverse, unbounded, KnownInverse(curvature), rare)
        profile = replace(profile, shortcut=shortcut)
        if rare is not None and n_effects > SEVERAL_TERMS:
            skew = rare.skews()[:n_effects]

    entangled = {} if keep_first_collinear else collinear
    coef = reported_coef(point, unbounded, entangled, profile, n_effects)
    return ConcaveFit(
        coef=coef,
        point=point,
        shrunk=shrunk,
        inverse_information=inverse,
        loglik=optimum.value.loglik + (0.0 if penalty is None else with_penalty.cost(point)),
        null_loglik=null_loglik,
        converged=optimum.converged,
        n_iter=optimum.n_iter,
        collinear=collinear,
        profile=profile,
        separated_with=_separated_with(np.isnan(coef) & unbounded, unbounded, inverse),
        skew=skew,
    )


def is_rowwise(likelihood: ConcaveLikelihood) -> bool:
    """Tell whether each evaluation passes over all rows, and not only their distinct patterns."""
    return getattr(likelihood, "is_rowwise", False)


def _start_from_sample(likelihood: ConcaveLikelihood, n_effects: int) -> Floats:
    """Return a point near the maximum, or zero unless a sample of the strata settles every term.

    If it does, no term is collinear or separated in the whole either.
    """
    zero = np.zeros(len(likelihood.scale))
    if (sample := getattr(likelihood, "sample", lambda: None)()) is None:
        return zero
    initial = sample(zero)
    if independent_terms(initial, sample.scale, n_effects)[1]:
        return zero
    near = maximize(sample, zero, scale=sample.scale, initial=initial, max_iter=8, settle=0.01)
    before, after = (np.diag(invert_information(at.information)) for at in (initial, near.value))
    if not (near.converged and (after < 100 * before).all()):
        return zero
    # The first step on all strata needs only a rough information, which includes the sample's.
    rough = cast(Any, likelihood)(near.point, every=4)
    step = rough.newton_step(np.ones(len(zero), dtype=bool))
    return np.asarray(near.point + step * (np.abs(step * sample.scale).max() < 1))


def _moving(point: Floats, free: Mask, kinks: Mask | None) -> Mask:
    return free if kinks is None else free & ~(kinks & (point == 0))


def _maximize_wide(
    objective: Objective,
    start: Floats,
    *,
    max_iter: int,
    initial: Evaluation | None = None,
    **options: Any,
) -> Optimum:
    """Take cheap steps for as long as they gain, and let Newton's own confirm the maximum."""
    initial = objective(start) if initial is None else initial
    wide, point, n_iter = cast(WideObjective, objective), start, 0
    for _ in range(_QUICK_ROUNDS):
        moving = _moving(point, options["free"], options["kinks"])
        inverse = KnownInverse(invert_information(initial.information, moving))
        size = wide.slope(point).information if options["kinks"] is None else None
        n_steps = min(_QUICK_STEPS, max_iter - n_iter)
        near = maximize(QuickSteps(wide, inverse, size), point, max_iter=n_steps, **options)
        point, n_iter, initial = near.point, n_iter + near.n_iter, objective(near.point)
        if near.converged:
            break
    optimum = maximize(objective, point, max_iter=max_iter - n_iter, initial=initial, **options)
    return replace(optimum, n_iter=n_iter + optimum.n_iter)


def _separated_with(not_estimable: Mask, unbounded: Mask, inverse: Floats) -> dict[int, list[int]]:
    """Return, for each term `not_estimable`, the other unbounded ones, most correlated first."""
    others = np.flatnonzero(unbounded)
    partners = {}
    for term in np.flatnonzero(not_estimable).tolist():
        tie = np.abs(inverse[term, others]) / np.sqrt(inverse[term, term] * inverse[others, others])
        order = np.argsort(-tie, kind="stable")
        order = order[others[order] != term]
        partners[term] = others[order[tie[order] >= tie[order].max(initial=0.0) / 100]].tolist()
    return partners


def reported_coef(
    point: Floats,
    unbounded: Mask,
    collinear: dict[int, list[int]],
    profile: Profile,
    n_effects: int,
) -> Floats:
    """Return `point`, infinite where it has diverged and NaN where it is not estimable."""
    coef = np.where(profile.free, point, np.nan)
    for term in np.flatnonzero(unbounded).tolist():
        # Once other terms have diverged, no information on this one may be left. Showing
        # that takes a refit, which only the effects are worth.
        not_estimable = term < n_effects and profile.is_flat(term)
        coef[term] = np.nan if not_estimable else np.copysign(np.inf, coef[term])
    coef[[term for terms in collinear.values() for term in terms if term < n_effects]] = np.nan
    return coef


def independent_terms(
    initial: Evaluation, scale: Floats, n_effects: int, penalized: Mask | None = None
) -> tuple[Mask, dict[int, list[int]]]:
    """Cholesky's method, skipping each term that is collinear with earlier ones.

    Nuisance terms go first, so that an effect never takes the place of a confounder. The
    `penalized` terms explain none, and are all kept.
    """
    order = np.roll(np.arange(len(scale)), -n_effects)
    order = order if penalized is None else order[~penalized[order]]
    information = initial.information[np.ix_(order, order)] / np.outer(scale[order], scale[order])
    left_out = _dependent_terms(information, rounding=1e-14 * (1 + abs(initial.loglik)))
    collinear = {int(order[k]): sorted(order[others].tolist()) for k, others in left_out.items()}
    return ~np.isin(np.arange(len(scale)), list(collinear)), collinear


def _dependent_terms(information: Floats, rounding: float) -> dict[int, list[int]]:
    """Map each collinear term to the earlier terms that it is a combination of."""
    size = np.diag(information)
    varies = size > rounding
    with suppress(linalg.LinAlgError):  # Nearly always, one factorisation shows that all is well.
        pivots = np.diag(np.linalg.cholesky(information[varies][:, varies])) ** 2
        if (pivots > _COLLINEAR * size[varies] + rounding).all():
            return {term: [] for term in np.flatnonzero(~varies).tolist()}
    factor = np.zeros_like(information)
    kept: list[int] = []
    collinear: dict[int, list[int]] = {}
    for term in range(len(size)):
        rank = len(kept)
        residual = information[term] - factor[term, :rank] @ factor[:, :rank].T
        if residual[term] > _COLLINEAR * size[term] + rounding:
            factor[:, rank] = residual / np.sqrt(residual[term])
            kept.append(term)
        elif size[term] <= rounding or not kept:
            collinear[term] = []
        else:
            weights = linalg.solve_triangular(factor[kept, :rank].T, factor[term, :rank])
            involved = np.abs(weights) * np.sqrt(size[kept] / size[term]) > 1e-6
            collinear[term] = sorted(np.array(kept)[involved].tolist())
    return collinear


def _unbounded(optimum: Optimum, inverse: Floats, inverse_at_zero: Floats) -> Mask:
    """Mark the terms whose variance has exploded and dwarfs the coefficient itself.

    Neither test depends on a term's units. A strong finite effect can pass the first, and a
    null effect the second, but only a coefficient on an endless plateau passes both.
    """
    variance = np.diag(inverse)
    exploded = variance > 1e3 * np.diag(inverse_at_zero)
    return optimum.converged & exploded & (optimum.point**2 < 1e-3 * variance)


def with_prior(objective: Objective, precision: Floats) -> Objective:
    return Penalized(objective, np.zeros(len(precision)), precision)
