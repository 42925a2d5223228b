"""Models for the time from an event to the end of observation (Farrington 2011, section 5.3).

With probability pi the event ends observation after an exponential time of mean rho.
Otherwise the age at the end (age models) or the interval to it (interval models) is Weibull or
gamma. The first component may have a shape kappa too. All times are in years.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.designs.sccs.likelihoods.mixtures import tails
from skpharmaco.inference.solvers.newton import Evaluation

DAY = 1 / 365.25
_INSTANT = 1e-3 * DAY  # Stands in for an age or an interval of zero, which has no logarithm.
PREDICTORS = ("log_rho", "logit_pi", "log_mu", "log_nu", "log_kappa")
EARLY = ("exponential", "weibull", "gamma")
_TAILS = {"weibull": tails.weibull, "gamma": tails.gamma}
_MEANS = {"weibull": tails.weibull_mean_beyond, "gamma": tails.gamma_mean_beyond}


@dataclass(frozen=True, repr=False)
class Endings:
    """The ages at the `start` and the `event`, and the `gap` from there to the end."""

    start: Floats
    event: Floats
    gap: Floats
    censored: Mask

    def __len__(self) -> int:
        return len(self.gap)

    def where(self, rows: Mask | Ints) -> Endings:
        return Endings(self.start[rows], self.event[rows], self.gap[rows], self.censored[rows])


@dataclass(frozen=True)
class Family:
    """The second component's `distribution`, or None where the exponential stands alone."""

    distribution: str | None
    of_age: bool
    early: str = "exponential"

    def with_early(self, early: str) -> Family:
        return replace(self, early=early) if self.distribution else self

    @property
    def predictors(self) -> tuple[str, ...]:
        return PREDICTORS[: 1 if not self.distribution else 4 + (self.early in _TAILS)]

    @property
    def bounds(self) -> Floats:
        """The lowest and highest value of each predictor, (n_predictors, 2)."""
        of_interval = np.log([0.05, 20.0])
        shape = np.log([0.01, 1000.0]) if self.of_age else of_interval
        bounds = np.array([(-9.0, 30.0), (-30.0, 30.0), (-20.0, 30.0), shape, of_interval])
        return bounds[: len(self.predictors)]

    def first(
        self, endings: Endings, log_rho: Floats, *shape: Floats, derivatives: bool = False
    ) -> Floats:
        """Return the first component's log-likelihood, laid out as in `tails`."""
        if shape:
            gap = np.maximum(endings.gap, _INSTANT)
            return _TAILS[self.early](gap, log_rho, shape[0], endings.censored, derivatives)
        elapsed = endings.gap * np.exp(-log_rho)
        value, none = -elapsed - endings.censored * log_rho, np.zeros(len(endings))
        if not derivatives:
            return value[None]
        return np.array([value, elapsed - endings.censored, none, -elapsed, none, none])

    def regressors(self, endings: Endings) -> list[Floats | None]:
        """Return what each predictor is linear in, when it depends on age."""
        log_age = np.log(np.maximum(endings.start if self.of_age else endings.event, DAY / 2))
        if not self.distribution:
            return [log_age]
        return [None, endings.event, log_age, log_age, None][: len(self.predictors)]

    def second(self, endings: Endings, m: Floats, v: Floats, derivatives: bool = False) -> Floats:
        """Return the second component's log-likelihood, laid out as in `tails`."""
        log_of = _TAILS[str(self.distribution)]
        if not self.of_age:
            return log_of(np.maximum(endings.gap, _INSTANT), m, v, endings.censored, derivatives)
        event = np.maximum(endings.event, _INSTANT)
        at_end = log_of(event + endings.gap, m, v, endings.censored, derivatives)
        return at_end - log_of(event, m, v, np.zeros(len(event), dtype=bool), derivatives)


FAMILIES = {
    "EWA": Family("weibull", of_age=True),
    "EWI": Family("weibull", of_age=False),
    "EGA": Family("gamma", of_age=True),
    "EGI": Family("gamma", of_age=False),
    "exponential": Family(None, of_age=False),
}


@dataclass(frozen=True, repr=False)
class Mixture:
    """A family, and how its predictors follow from a vector of parameters.

    A predictor whose span is None is one parameter. Any other is the line through two: its
    values at the two ends of the span of its regressor. So a box bounds it at every age.
    """

    family: Family
    spans: list[tuple[float, float] | None]

    @classmethod
    def of(cls, family: Family, endings: Endings, regress: bool) -> Mixture:
        return cls(
            family,
            [
                (x.min(), x.max()) if regress and x is not None and np.ptp(x) > 0 else None
                for x in family.regressors(endings)
            ],
        )

    @property
    def predictor_of(self) -> Ints:
        """The predictor that each parameter belongs to."""
        return np.repeat(np.arange(len(self.spans)), [2 if span else 1 for span in self.spans])

    def basis(self, endings: Endings) -> Floats:
        """Return the derivative of its predictor in each parameter, (n_parameters, n)."""
        rows = []
        for span, x in zip(self.spans, self.family.regressors(endings), strict=True):
            if span is None or x is None:
                rows.append(np.ones(len(endings)))
            else:
                share = (x - span[0]) / (span[1] - span[0])
                rows += [1 - share, share]
        return np.array(rows)

    def predictors(self, point: Floats, endings: Endings) -> list[Floats]:
        """Return each predictor, with one value for everyone unless it depends on age."""
        ends = [point[self.predictor_of == k] for k in range(len(self.spans))]
        if not any(self.spans):
            return ends
        return [
            values
            if span is None or x is None
            else np.clip(values[0] + np.diff(values) * (x - span[0]) / np.diff(span), *bounds)
            for values, span, x, bounds in zip(
                ends, self.spans, self.family.regressors(endings), self.family.bounds, strict=True
            )
        ]

    def point_like(self, other: Mixture, point: Floats) -> Floats:
        """Return the parameters here that give the lines of `other` at `point`, within bounds."""
        lines, values = other.coefficients(point), []
        for name, span in zip(self.family.predictors, self.spans, strict=True):
            values += [lines[name] + lines.get(f"{name}_slope", 0.0) * x for x in span or [0.0]]
        return np.clip(values, *self.family.bounds[self.predictor_of].T)

    def coefficients(self, point: Floats) -> dict[str, float]:
        """Return each predictor's intercept, and its slope if it has one."""
        intercepts, slopes = {}, {}
        for k, (name, span) in enumerate(zip(self.family.predictors, self.spans, strict=True)):
            values = point[self.predictor_of == k]
            intercepts[name] = values[0]
            if span:
                slopes[f"{name}_slope"] = slope = (values[1] - values[0]) / (span[1] - span[0])
                intercepts[name] -= slope * span[0]
        return intercepts | slopes

    def components(self, point: Floats, endings: Endings) -> Floats:
        """Return the log of each component's part in w, the likelihood of equation 4."""
        log_rho, *others = self.predictors(point, endings)
        first = self.family.first(endings, log_rho, *others[3:])[0]
        if not others:
            return first[None]
        logit, m, v = others[:3]
        second = self.family.second(endings, m, v)[0]
        return np.array([first + special.log_expit(logit), second + special.log_expit(-logit)])

    def mean_gap(self, point: Floats, endings: Endings) -> Floats:
        """Return the expected time to the end, were there no planned end."""
        means = self.component_means(point, endings)
        if len(means) == 1:
            return means[0]
        logit = self.predictors(point, endings)[1]
        return special.expit(logit) * means[0] + special.expit(-logit) * means[1]

    def component_means(self, point: Floats, endings: Endings) -> list[Floats]:
        log_rho, *others = self.predictors(point, endings)
        means = [np.broadcast_to(np.exp(log_rho), len(endings))]
        if self.family.early in _MEANS:
            means = [_MEANS[self.family.early](np.full(len(endings), 1e-300), log_rho, others[3])]
        if others:
            origin = np.maximum(endings.event * self.family.of_age, 1e-300)
            means.append(_MEANS[str(self.family.distribution)](origin, *others[1:3]))
        return means


class MixtureLikelihood:
    """The log-likelihood of the endings, with its first and second derivatives."""

    def __init__(self, mixture: Mixture, endings: Endings) -> None:
        self._mixture, self._endings = mixture, endings
        self._basis, self._predictor = mixture.basis(endings), mixture.predictor_of

    def __call__(self, point: Floats) -> Evaluation:
        loglik, slopes, curvatures, contrast = self._by_predictor(point)
        spread = contrast[self._predictor] * self._basis
        information = -spread @ spread.T
        for (j, k), curvature in curvatures.items():
            rows, columns = self._predictor == j, self._predictor == k
            block = (self._basis[rows] * curvature) @ self._basis[columns].T
            information[np.ix_(rows, columns)] -= block
            if j != k:
                information[np.ix_(columns, rows)] -= block.T
        gradient = np.einsum("pn,pn->p", slopes[self._predictor], self._basis)
        return Evaluation(float(loglik.sum()), gradient, information)

    def scores(self, point: Floats) -> Floats:
        """Return each case's gradient, (n, n_parameters)."""
        return (self._by_predictor(point)[1][self._predictor] * self._basis).T

    def _by_predictor(
        self, point: Floats
    ) -> tuple[Floats, Floats, dict[tuple[int, int], Floats], Floats]:
        """Each case's log-likelihood and derivatives in the predictors.

        The Hessian is the components' own curvatures, averaged by the chance of each, plus the
        outer product of the last result: the variance of their slopes.
        """
        endings = self._endings
        log_rho, *others = self._mixture.predictors(point, endings)
        first, d_rho, d_k, d_rr, d_rk, d_kk = self._mixture.family.first(
            endings, log_rho, *others[3:], derivatives=True
        )
        if not others:
            return first, d_rho[None], {(0, 0): d_rr}, np.zeros((1, len(endings)))
        logit, m, v = others[:3]
        second, d_m, d_v, d_mm, d_mv, d_vv = self._mixture.family.second(endings, m, v, True)
        pi = special.expit(logit)
        first, second = first + special.log_expit(logit), second + special.log_expit(-logit)
        loglik = np.logaddexp(first, second)
        early, late = np.exp(first - loglik), np.exp(second - loglik)
        slopes = np.array([early * d_rho, early - pi, late * d_m, late * d_v, early * d_k])
        curvatures = {
            (0, 0): early * d_rr,
            (1, 1): -pi * (1 - pi),
            (2, 2): late * d_mm,
            (2, 3): late * d_mv,
            (3, 3): late * d_vv,
        }
        if others[3:]:
            curvatures |= {(0, 4): early * d_rk, (4, 4): early * d_kk}
        contrast = np.array([d_rho, np.ones(len(endings)), -d_m, -d_v, d_k])
        return loglik, slopes, curvatures, np.sqrt(early * late) * contrast
