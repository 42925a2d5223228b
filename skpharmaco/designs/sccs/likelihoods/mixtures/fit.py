"""Mixtures for several groups of cases, which may share some of their parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.designs.sccs.likelihoods.mixtures.families import (
    DAY,
    Endings,
    Family,
    Mixture,
    MixtureLikelihood,
)
from skpharmaco.inference.intervals.difference import JointObjective
from skpharmaco.inference.solvers.newton import Objective, Optimum, maximize

_MOST_EXPLORED = 2_000  # Cases on which the starts are tried, before the fit to all.
_SAME_OPTIMUM = 1e-4
_HOPELESS = 0.05  # An optimum that is this far behind for each case cannot win on more cases.
_MAX_ITER = 150
_TOLERANCE = 1e-7


@dataclass(frozen=True, repr=False)
class MixtureFit:
    """The best optimum that was found. `late` is the component with the longer times."""

    mixture: Mixture
    point: Floats
    loglik: float
    converged: bool
    late: int

    @property
    def bounded(self) -> Mask:
        """Mark the parameters that ended on a bound."""
        lower, upper = self.mixture.family.bounds[self.mixture.predictor_of].T
        return (self.point <= lower) | (self.point >= upper)

    @property
    def shape_on_bound(self) -> bool:
        return bool(self.bounded[self.mixture.predictor_of >= 3].any())


def fit_mixture(family: Family, endings: Endings, regress: bool) -> MixtureFit:
    """Fit one family to one group of cases. The result does not depend on their order."""
    mixture, (best, *_) = _find_optima(family, endings, regress)
    return _fit_at(mixture, best.point, best.value.loglik, best.converged, endings)


def _fit_at(
    mixture: Mixture, point: Floats, loglik: float, converged: bool, endings: Endings
) -> MixtureFit:
    late = np.argmax(np.median(mixture.component_means(point, endings), axis=1))
    return MixtureFit(mixture, point, loglik, converged, int(late))


def _find_optima(family: Family, endings: Endings, regress: bool) -> tuple[Mixture, list[Optimum]]:
    keys = (endings.start, endings.event, endings.gap, endings.censored)
    endings = endings.where(np.lexsort(keys))
    n_explored = min(len(endings), _MOST_EXPLORED)
    sample = endings.where(((np.arange(n_explored) + 0.5) * len(endings) / n_explored).astype(int))

    mixture = Mixture.of(family.with_early("exponential"), endings, regress=False)
    starts = _starts(family, endings)
    optima = _optima_from(mixture, sample, starts)
    if family != mixture.family:
        # With a shape of 1 it is the exponential, so starting there can only improve on it.
        mixture = Mixture.of(family, endings, regress=False)
        starts = [np.r_[point, 0.0] for point in (*(o.point for o in optima), *starts)]
        optima = _optima_from(mixture, sample, starts)
    if regress:
        mixture = Mixture.of(family, endings, regress=True)
        # A constant fit is a special case, so starting there can only improve on it.
        starts = [optimum.point for optimum in optima] + starts
        optima = _optima_from(mixture, sample, [start[mixture.predictor_of] for start in starts])
    if n_explored < len(endings):
        floor = optima[0].value.loglik - _HOPELESS * n_explored
        optima = _optima_from(
            mixture, endings, [o.point for o in optima if o.value.loglik >= floor]
        )
    return mixture, optima


def _optima_from(mixture: Mixture, endings: Endings, starts: list[Floats]) -> list[Optimum]:
    lower, upper = mixture.family.bounds[mixture.predictor_of].T
    return _optimise(MixtureLikelihood(mixture, endings), starts, lower, upper)


def _optimise(
    likelihood: Objective, starts: list[Floats], lower: Floats, upper: Floats
) -> list[Optimum]:
    """Return the distinct optima, the best first."""
    optima = [
        maximize(
            likelihood,
            start,
            scale=4.0,
            lower=lower,
            upper=upper,
            max_iter=_MAX_ITER,
            tol=_TOLERANCE,
        )
        for start in starts
    ]
    distinct: list[Optimum] = []
    for optimum in sorted(optima, key=lambda each: -each.value.loglik):
        if not distinct or distinct[-1].value.loglik - optimum.value.loglik > _SAME_OPTIMUM:
            distinct.append(optimum)
        elif optimum.converged and not distinct[-1].converged:
            distinct[-1] = optimum
    return distinct


def _starts(family: Family, endings: Endings) -> list[Floats]:
    """Let each component in turn be the early one, on the time scales of these data."""
    slow = endings.gap.sum() / max(np.count_nonzero(endings.censored), 0.5)
    if family.distribution is None:
        return [np.log([slow])]
    early = endings.gap[endings.censored] if endings.censored.any() else endings.gap
    fast = float(np.quantile(early, 0.2))
    if family.of_age:
        age = float(np.mean(endings.event + endings.gap))
        ageing = 5.0 if family.distribution == "weibull" else 60.0
        starts = [
            (fast, 0.3, age, ageing),
            (fast, 0.3, 2 * slow, 1.0),
            (slow, 0.5, age + slow, ageing),
            (2 * slow, 0.7, fast, 1.0),
        ]
    else:
        starts = [
            (fast, 0.3, 2 * slow, 1.0),
            (2 * slow, 0.7, fast, 1.0),
            (slow / 2, 0.5, 2 * slow, 3.0),
            (slow, 0.9, DAY, 5.0),  # The spike on gaps of one day, where there is no optimum.
        ]
    return [
        np.array([np.log(rho), special.logit(pi), np.log(mu), np.log(nu)])
        for rho, pi, mu, nu in starts
    ]


def fit_groups(
    family: Family, groups: Sequence[Endings], levels: Ints, regress: bool
) -> tuple[list[MixtureFit], list[Ints]]:
    """Return each group's fit, and the numbers of its parameters among those of all groups.

    Groups share predictor k where their ``levels[k]``, (n_predictors, n_groups), agree.
    """
    separate = [fit_mixture(family, each, regress) for each in groups]
    if all(len(set(row)) == len(groups) for row in levels.tolist()):  # Nothing is shared.
        return separate, _numbered([fit.mixture for fit in separate], levels)
    pooled, optima = _find_optima(family, _joined(groups), regress)

    def mixture_of(group: int) -> Mixture:
        """A shared line spans the ages of all the groups that share it."""
        sharing = (
            [g for g, same in zip(groups, row == row[group], strict=True) if same] for row in levels
        )
        spans = [Mixture.of(family, _joined(own), regress).spans for own in sharing]
        return Mixture(family, [own[k] for k, own in enumerate(spans)])

    mixtures = [mixture_of(group) for group in range(len(groups))]
    index = _numbered(mixtures, levels)
    selectors = [np.eye(max(map(max, index)) + 1)[own] for own in index]
    likelihoods = [MixtureLikelihood(*each) for each in zip(mixtures, groups, strict=True)]

    def merged(points: Sequence[Floats]) -> Floats:
        """Average, over the groups, the values that they give a parameter."""
        where = np.concatenate(index)
        return np.bincount(where, np.concatenate(points)) / np.bincount(where)

    starts = [merged([m.point_like(pooled, o.point) for m in mixtures]) for o in optima]
    own_optima = zip(mixtures, separate, strict=True)
    starts.append(merged([m.point_like(fit.mixture, fit.point) for m, fit in own_optima]))
    bounds = np.empty((len(starts[0]), 2))
    bounds[np.concatenate(index)] = np.vstack([family.bounds[m.predictor_of] for m in mixtures])
    best = _optimise(JointObjective(list(likelihoods), selectors), starts, *bounds.T)[0]
    fits = [
        _fit_at(mixture, best.point[own], likelihood(best.point[own]).loglik, best.converged, group)
        for mixture, own, likelihood, group in zip(
            mixtures, index, likelihoods, groups, strict=True
        )
    ]
    return fits, index


def _numbered(mixtures: Sequence[Mixture], levels: Ints) -> list[Ints]:
    """Give each end of each predictor's line one number for all the groups at the same level."""
    numbers: dict[tuple[int, int, int], int] = {}
    return [
        np.array(
            [
                numbers.setdefault((k, levels[k, group], end), len(numbers))
                for k, span in enumerate(mixture.spans)
                for end in range(2 if span else 1)
            ]
        )
        for group, mixture in enumerate(mixtures)
    ]


def _joined(groups: Sequence[Endings]) -> Endings:
    return Endings(
        *map(np.concatenate, zip(*(vars(each).values() for each in groups), strict=True))
    )
