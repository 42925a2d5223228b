"""The trend-in-trend likelihood: Ji et al. (2017), equations 4 to 7, with observed prevalence.

In stratum g and period t, with exposure prevalence q, the risks of the event are

    exposed:    a_g r_g exp(b1 + b2 t)
    unexposed:  a_g exp(b2 t) (1 - q r_g) / (1 - q)

The solver sees ``contrast = tanh(b1 / 2)``, b2, and for each stratum ``rest = a (1 - r max q)``
and ``both = a r (1 + exp(b1))``. Risks are linear in the last two, and every limit that sparse
data can reach (a risk of 0, a ratio of 0 or infinity) is then a plain bound.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.inference.intervals.profile_likelihood import Profile
from skpharmaco.inference.solvers.newton import Evaluation, invert_information, maximize
from skpharmaco.timeline.keys import run_starts

_NEARLY_CERTAIN = 1e-4
_STIFFNESS = 1e3
_MAX_LOG_TREND = 40.0  # Over the whole study; only keeps exp() finite.
_FEW_EVENTS = 50
_OTHER_STARTS = (0.03, 0.1, 0.3, 30.0)


@dataclass(frozen=True, repr=False)
class Cells:
    """The n strata-by-periods that hold somebody, sorted by `stratum` (0, 1, ...) and `time`.

    The other arrays are (n, 2): unexposed, then exposed. `follow_up` is the mean share of the
    period that the persons were observed for.
    """

    stratum: Ints
    time: Floats
    persons: Floats
    events: Floats
    follow_up: Floats

    @property
    def person_time(self) -> Floats:
        return self.persons * self.follow_up

    @property
    def prevalence(self) -> Floats:
        return self.person_time[:, 1] / self.person_time.sum(axis=1)

    def by_stratum(self, values: Floats) -> Floats:
        """Add up `values` (n, ...) within each stratum."""
        return np.add.reduceat(values, np.flatnonzero(run_starts(self.stratum)))


@dataclass(frozen=True, repr=False)
class RiskModel:
    """Each stratum's risks at time 0, and their common log `trend`.

    Without the drug, everybody's risk would be `baseline` (a) and that of the exposed would be
    `untreated` (a r). With it, theirs is `treated`.
    """

    baseline: Floats
    untreated: Floats
    treated: Floats
    trend: float

    def risks(self, cells: Cells) -> Floats:
        """Return (n, 2). On other cells than those fitted, they may lie outside 0 to 1."""
        g, q = cells.stratum, cells.prevalence
        unexposed = (self.baseline[g] - q * self.untreated[g]) / np.where(q < 1, 1 - q, 1)
        drift = np.exp(np.minimum(self.trend * cells.time, _MAX_LOG_TREND))
        return np.column_stack([unexposed, self.treated[g]]) * drift[:, None] * cells.follow_up


class TrendLikelihood:
    """A function of (contrast, b2, each stratum's `rest`, each stratum's `both`).

    The last two are in units of the stratum's crude risk. The likelihood is that of the
    person-periods, without binomial coefficients, so it compares between stratifications.
    """

    def __init__(self, cells: Cells) -> None:
        self._totals = cells.by_stratum(cells.events), cells.by_stratum(cells.person_time)
        self.n_strata = n = len(self._totals[0])
        self._unit = np.maximum(self._totals[0].sum(axis=1), 1) / self._totals[1].sum(axis=1)
        self._span = max(float(np.ptp(cells.time)), 1.0)
        q = np.where(cells.persons[:, 0] > 0, cells.prevalence, 0.0)
        self._peak = np.maximum.reduceat(q, np.flatnonzero(run_starts(cells.stratum)))

        # A row is the exposed or the unexposed of one cell.
        self.cell, arm = np.nonzero(cells.persons)
        self._stratum, self._time = cells.stratum[self.cell], cells.time[self.cell]
        self._starts = np.flatnonzero(run_starts(self._stratum))
        self._events = cells.events[self.cell, arm]
        self._others = cells.persons[self.cell, arm] - self._events
        self._size = self._unit[self._stratum] * cells.follow_up[self.cell, arm]
        q, exposed = q[self.cell], arm == 1
        self._on_rest = np.where(exposed, 0.0, 1 / (1 - q))
        self._on_both = np.where(exposed, 0.5, (self._peak[self._stratum] - q) / (1 - q) / 2)
        self._on_contrast = np.where(exposed, self._on_both, -self._on_both)
        own = np.arange(n)
        self.slots = np.column_stack([0 * own, 0 * own + 1, 2 + own, 2 + n + own])

    def __call__(self, point: Floats) -> Evaluation:
        risk, jacobian, mixed = self._derivatives(point)
        loglik, slope, curvature = _bernoulli(self._events, self._others, risk)
        gradient, information = self._sums(jacobian, slope, curvature)
        with_time = np.add.reduceat(jacobian * (slope * self._time)[:, None], self._starts)
        information[:, 1, :] -= with_time
        information[:, :, 1] = information[:, 1, :]
        information[:, 0, 3] -= np.add.reduceat(slope * mixed, self._starts)
        information[:, 3, 0] = information[:, 0, 3]
        return _assemble(loglik, gradient, information, self.slots)

    def expected(self, point: Floats, slots: Ints) -> Evaluation:
        """Evaluate with Fisher's information. `slots` (strata, 4) says which terms are shared."""
        risk, jacobian, _ = self._derivatives(point)
        loglik, slope, _ = _bernoulli(self._events, self._others, risk)
        variance = risk * np.maximum(1 - risk, _NEARLY_CERTAIN)
        weight = (self._events + self._others) / np.where(risk > 0, variance, np.inf)
        return _assemble(loglik, *self._sums(jacobian, slope, weight), slots)

    def scores(self, point: Floats, direction: Floats) -> Floats:
        """Return each cell's gradient along `direction`."""
        risk, jacobian, _ = self._derivatives(point)
        slope = _bernoulli(self._events, self._others, risk)[1]
        along = (jacobian * direction[self.slots][self._stratum]).sum(axis=1)
        return np.bincount(self.cell, slope * along).astype(float)

    def model(self, point: Floats) -> RiskModel:
        rest, both = point[2:].reshape(2, -1) * self._unit
        untreated, treated = both * (1 - point[0]) / 2, both * (1 + point[0]) / 2
        return RiskModel(rest + self._peak * untreated, untreated, treated, float(point[1]))

    def start(self, ratio: float) -> Floats:
        """Return the point with this ratio and each stratum's crude risks."""
        events, person_time = self._totals
        unexposed, exposed = (events / np.maximum(person_time, 1e-9)).T / self._unit
        both = exposed * (1 + 1 / ratio) if ratio else unexposed * (self._peak > 0)
        return np.r_[(ratio - 1) / (ratio + 1), 0.0, unexposed * (1 - self._peak), both]

    def bounds(self) -> tuple[Floats, Floats, Floats]:
        """Return the lower bounds, the upper ones and the scale, as `maximize` takes them."""
        steepest, ones = _MAX_LOG_TREND / self._span, np.ones(2 * self.n_strata)
        return (
            np.r_[-1.0, -steepest, 0 * ones],
            np.r_[1.0, steepest, np.inf * ones],
            np.r_[1.0, self._span, ones / 4],
        )

    def has_persons(self) -> Mask:
        """Mark the strata's constants on which the data hold information."""
        return self._totals[1].T.ravel() > 0

    def _derivatives(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the risks, their derivatives (rows, 4), and that in `contrast` and `both`."""
        rest, both = point[2:].reshape(2, -1)[:, self._stratum]
        size = self._size * np.exp(point[1] * self._time)
        mixed = size * self._on_contrast
        jacobian = np.empty((len(size), 4))
        jacobian[:, 0] = mixed * both
        jacobian[:, 2] = size * self._on_rest
        jacobian[:, 3] = size * self._on_both + mixed * point[0]
        risk = jacobian[:, 2] * rest + jacobian[:, 3] * both
        jacobian[:, 1] = risk * self._time
        return risk, jacobian, mixed

    def _sums(self, jacobian: Floats, slope: Floats, weight: Floats) -> tuple[Floats, Floats]:
        products = jacobian[:, :, None] * (jacobian * weight[:, None])[:, None, :]
        gradient = np.add.reduceat(jacobian * slope[:, None], self._starts)
        return gradient, np.add.reduceat(products, self._starts)


@dataclass(frozen=True, repr=False)
class LogRatioProfile(Profile):
    """The profile of a `TrendLikelihood`, with its first parameter given as a log ratio.

    `drift` is how the other parameters follow the first, which gives a refit a head start.
    """

    drift: Floats | float = 0.0

    def deviance(self, index: int, value: float) -> float:
        if index > 0:
            return super().deviance(index, value)
        contrast = np.tanh(value / 2)
        start = self.start + self.drift * (contrast - self.start[0])
        is_near = (np.abs(start - self.start)[2:] <= self.start[2:] / 2).all()
        return Profile.deviance(replace(self, start=start) if is_near else self, 0, contrast)


@dataclass(frozen=True, repr=False)
class TrendFit:
    """`coef` and `covariance` are those of (b1, b2). `point` is in the solver's terms, and
    `sensitivity` turns a gradient there into a change in b1."""

    likelihood: TrendLikelihood
    point: Floats
    coef: Floats
    covariance: Floats
    sensitivity: Floats
    loglik: float
    converged: bool
    n_iter: int
    profile: Profile

    @property
    def model(self) -> RiskModel:
        return self.likelihood.model(self.point)


def fit_trend(cells: Cells, *, null: bool = False, max_iter: int = 100) -> TrendFit:
    """Maximise the likelihood of cells that have an event; if `null`, with a ratio of 1."""
    likelihood = TrendLikelihood(cells)
    lower, upper, scale = likelihood.bounds()
    free = np.r_[not null, np.ptp(cells.time) > 0, likelihood.has_persons()]
    start = likelihood.start(1.0 if null or cells.events[:, 1].any() else 0.0)
    optimise = partial(
        maximize, likelihood, free=free, scale=scale, lower=lower, upper=upper, max_iter=max_iter
    )
    optimum = optimise(start)
    if not null and 0 < cells.events[:, 1].sum() < _FEW_EVENTS:  # There may be several peaks.
        for ratio in _OTHER_STARTS:
            other = optimise(likelihood.start(ratio))
            if other.converged and other.value.loglik > optimum.value.loglik + 1e-8:
                optimum = other
    point, loglik = optimum.point, optimum.value.loglik
    interior = free & (lower < point) & (point < upper)
    inverse = invert_information(optimum.value.information, interior)
    # Off the bounds, where a refit with another ratio could find an event impossible.
    inside = np.r_[point[:2], np.maximum(point[2:], start[2:] / 10)]
    drift = inverse[0] / inverse[0, 0] if interior[0] else 0.0
    profile = LogRatioProfile(likelihood, loglik, inside, free, scale, lower, upper, drift)

    with np.errstate(divide="ignore"):
        log_ratio = 2 * np.arctanh(point[0])
    stretch = np.array([2 / (1 - point[0] ** 2) if interior[0] else np.nan, 1.0])
    if np.isinf(log_ratio) and profile.is_flat(0):
        log_ratio = np.nan
    return TrendFit(
        likelihood=likelihood,
        point=point,
        coef=np.array([log_ratio, point[1] if interior[1] else np.nan]),
        covariance=inverse[:2, :2] * np.outer(stretch, stretch),
        sensitivity=inverse[0] * stretch[0],
        loglik=loglik,
        converged=optimum.converged,
        n_iter=optimum.n_iter,
        profile=profile,
    )


def cell_loglik(cells: Cells, risks: Floats) -> float:
    """Return the log-likelihood of the person-periods under `risks` (n, 2)."""
    others = cells.persons - cells.events
    return float((special.xlogy(cells.events, risks) + special.xlog1py(others, -risks)).sum())


def _bernoulli(events: Floats, others: Floats, risk: Floats) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, and its slope and negative curvature in each risk.

    Near a risk of 1 a steep parabola takes over. It holds back a cell in which everybody has
    the event, which no bound on a single parameter could.
    """
    spared = np.maximum(1 - risk, _NEARLY_CERTAIN)
    excess = spared - (1 - risk)
    inverse = 1 / np.maximum(risk, 1e-100)
    pull, push = events * inverse, others / spared
    stiffness = push / spared + _STIFFNESS * events * (excess > 0)
    parabola = excess * (push + stiffness * excess / 2)
    loglik = (special.xlogy(events, risk) + others * np.log(spared) - parabola).sum()
    return float(loglik), pull - push - stiffness * excess, pull * inverse + stiffness


def _assemble(loglik: float, gradient: Floats, information: Floats, slots: Ints) -> Evaluation:
    """Add each stratum's gradient (4,) and information (4, 4) into its `slots`."""
    p = int(slots.max()) + 1
    pairs = slots[:, :, None] * p + slots[:, None, :]
    return Evaluation(
        loglik,
        np.bincount(slots.ravel(), gradient.ravel(), p).astype(float, copy=False),
        np.bincount(pairs.ravel(), information.ravel(), p * p).astype(float).reshape(p, p),
    )
