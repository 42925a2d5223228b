"""The one Newton solver: damped, with box bounds, and safe where the surface is not concave."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from skpharmaco.array_types import Floats, Mask

_RIDGE = 1e-13  # On a unit diagonal: only keeps a vanishing curvature invertible.
_FIRST_RADIUS = 4.0
_HALVES = 0.5 ** np.arange(40)
_LEAP = 8.0


@dataclass(frozen=True)
class Evaluation:
    """A log-likelihood, its gradient (p,), and minus its Hessian (p, p)."""

    loglik: float
    gradient: Floats
    information: Floats

    def __add__(self, other: Evaluation) -> Evaluation:
        return Evaluation(
            self.loglik + other.loglik,
            self.gradient + other.gradient,
            self.information + other.information,
        )

    def newton_step(self, moving: Mask) -> Floats:
        """Return the step of the `moving` parameters. A subclass may do without a dense matrix."""
        return solve_information(self.information[np.ix_(moving, moving)], self.gradient[moving])


Objective = Callable[[Floats], Evaluation]


@dataclass(frozen=True)
class Optimum:
    """Where the solver stopped, and the objective there."""

    point: Floats
    value: Evaluation
    converged: bool
    n_iter: int


def maximize(
    objective: Objective,
    start: Floats,
    *,
    free: Mask | None = None,
    scale: Floats | float = 1.0,
    lower: Floats | float = -np.inf,
    upper: Floats | float = np.inf,
    max_iter: int = 100,
    tol: float = 1e-10,
    initial: Evaluation | None = None,
    foresee: float = 0.0,
    settle: float = 0.0,
    kinks: Mask | None = None,
) -> Optimum:
    """Maximise from `start`, moving only the `free` parameters and staying inside the bounds.

    ``step * scale`` should be about the change in a linear predictor; early steps are limited
    on that scale. The fit has converged when a Newton step would gain less than `tol`. An
    objective may return a log-likelihood of -inf for a point that is not allowed. `initial`
    is the objective at `start`, if the caller has it. A caller who needs only the highest
    log-likelihood saves evaluations: a step that gains less than `foresee` is taken without
    evaluating its end point. So is one that changes no linear predictor by `settle`, the error left
    in the information. The parameters in `kinks` have a lasso penalty, so no step carries one
    across zero.
    """
    point = np.clip(np.asarray(start, dtype=float), lower, upper)
    value = objective(point) if initial is None else initial
    if not _is_finite(value):
        return Optimum(point, value, False, 0)
    radius, previous_gain = _FIRST_RADIUS, np.inf
    for iteration in range(1, max_iter + 1):
        low, high, movable = lower, upper, free
        if kinks is not None:
            side = np.where(point == 0, value.gradient, point)
            low, high = (
                np.where(kinks & (side >= 0), 0, lower),
                np.where(kinks & (side <= 0), 0, upper),
            )
            movable = (low < high) & (True if free is None else free)
        step = _bounded_step(value, point <= low, point >= high, movable)
        gain = float(value.gradient @ step)
        noise = tol + 1e-14 * abs(value.loglik)
        reach = float(np.abs(step * scale).max(initial=0.0))
        if reach == 0:
            return Optimum(point, value, True, iteration)
        if 0 <= gain < foresee or reach < settle:
            foreseen = replace(value, loglik=value.loglik + gain / 2)
            return Optimum(np.clip(point + step, low, high), foreseen, True, iteration)
        lengths = min(1.0, radius / reach) * _HALVES[: 1 if gain < noise else None]
        # Towards a supremum at infinity each step gains 1/e of the last: leap ahead.
        if noise < gain < 1e-2 and 0.3 < gain / previous_gain < 0.45:
            lengths = np.r_[_LEAP, lengths]
        if kinks is not None:
            lengths = _with_first_zero(lengths, point[kinks], step[kinks])
        for length in lengths:
            trial_point = np.clip(point + length * step, low, high)
            trial = objective(trial_point)
            if _is_finite(trial) and trial.loglik >= value.loglik - noise:
                point, value = trial_point, trial
                radius = max(2 * length * reach, _FIRST_RADIUS / 4)
                break
        else:
            return Optimum(point, value, gain < noise, iteration)
        if gain < noise:
            return Optimum(point, value, True, iteration)
        previous_gain = gain
    return Optimum(point, value, False, max_iter)


def solve_information(information: Floats, right: Floats) -> Floats:
    """Solve ``information @ x = right``; negative curvature counts as positive."""
    if len(information) == 0:
        return np.zeros_like(right)
    unit, root = on_unit_diagonal(information)
    scaled = (right.T / root).T
    try:
        solved = linalg.cho_solve(linalg.cho_factor(unit), scaled, check_finite=False)
    except linalg.LinAlgError:
        curvature, directions = linalg.eigh(unit)
        solved = directions / np.maximum(np.abs(curvature), _RIDGE) @ (directions.T @ scaled)
    return (solved.T / root).T


def invert_information(information: Floats, free: Mask | None = None) -> Floats:
    """Invert the block of the `free` parameters; the other rows and columns are zero."""
    kept = np.arange(len(information)) if free is None else np.flatnonzero(free)
    inverse = np.zeros(information.shape)
    if len(kept) == 0:
        return inverse
    block = information.take(kept, axis=0).take(kept, axis=1)
    unit, root = on_unit_diagonal(block)
    factor, failed = linalg.lapack.dpotrf(np.asarray_chkfinite(unit), clean=True)
    if failed:
        half = solve_information(block, np.eye(len(kept))) / 2
    else:  # One triangle, in a third of the time of solving for each column.
        half = linalg.lapack.dpotri(factor, overwrite_c=True)[0] / root / root[:, None]
        half[np.diag_indices(len(kept))] /= 2
    inverse[np.ix_(kept, kept)] = half + half.T
    return inverse


def on_unit_diagonal(information: Floats) -> tuple[Floats, Floats]:
    root = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-100))
    unit = information / np.outer(root, root)
    unit[np.diag_indices(len(root))] += _RIDGE
    return unit, root


def _bounded_step(value: Evaluation, at_lower: Mask, at_upper: Mask, free: Mask | None) -> Floats:
    """The Newton step, holding still the parameters that it would push through a bound."""
    moving = np.ones(len(at_lower), dtype=bool) if free is None else free.copy()
    moving &= ~((at_lower & (value.gradient < 0)) | (at_upper & (value.gradient > 0)))
    while True:
        step = np.zeros(len(moving))
        step[moving] = value.newton_step(moving)
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            return step
        moving &= ~blocked


def _with_first_zero(lengths: Floats, point: Floats, step: Floats) -> Floats:
    """Add the length at which a parameter first reaches zero: halving would only creep up to it."""
    closing = point * step < 0
    first = np.min(-point[closing] / step[closing], initial=np.inf) * (1 + 1e-9)
    return np.sort(np.r_[lengths, first])[::-1] if first < lengths[0] else lengths


def _is_finite(value: Evaluation) -> bool:
    return math.isfinite(value.loglik) and all(
        np.isfinite(part).all() for part in (value.gradient, value.information)
    )
