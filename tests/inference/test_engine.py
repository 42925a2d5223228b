import numpy as np
import pytest
from scipy import optimize

from skpharmaco.inference.likelihoods.columns import Factor
from skpharmaco.inference.likelihoods.conditional_poisson import ConditionalPoisson
from skpharmaco.inference.likelihoods.terms import encode_terms
from skpharmaco.inference.solvers.newton import Evaluation, maximize


def rosenbrock(point):
    return Evaluation(
        -optimize.rosen(point), -optimize.rosen_der(point), optimize.rosen_hess(point)
    )


@pytest.mark.parametrize("start", [(-1.2, 1), (0, 5), (30, -30)])
def test_newton_climbs_a_surface_that_is_not_concave(start):
    optimum = maximize(rosenbrock, np.array(start), max_iter=500)
    assert optimum.converged
    np.testing.assert_allclose(optimum.point, 1, atol=1e-7)


def test_newton_respects_bounds_and_fixed_parameters():
    bounded = maximize(rosenbrock, np.zeros(2), upper=np.array([0.5, np.inf]))
    fixed = maximize(rosenbrock, np.array([0.5, 3]), free=np.array([False, True]))
    np.testing.assert_allclose([bounded.point, fixed.point], [[0.5, 0.25]] * 2, atol=1e-8)


def test_newton_says_when_it_ran_out_of_steps():
    assert not maximize(rosenbrock, np.array([-1.2, 1]), max_iter=3).converged


@pytest.mark.parametrize("n_levels", [3, 40], ids=["dense", "sparse"])
@pytest.mark.parametrize("spread", [0, 1, 5_000], ids=["dummies", "continuous", "overflowing"])
def test_the_likelihood_and_its_derivatives_match_the_plain_formula(n_levels, spread):
    rng = np.random.default_rng(0)
    bounds, n = np.arange(0, 241, 8), 240
    level, outcome, offset = rng.integers(0, n_levels, n), rng.poisson(0.3, n), rng.normal(size=n)
    x = rng.normal(size=n) * spread if spread else rng.integers(0, 2, n)
    factor = Factor(level, np.arange(n_levels) - 1, n_levels - 1)
    likelihood = ConditionalPoisson(encode_terms([x, factor], bounds), bounds, outcome, offset)
    matrix = np.column_stack([x, np.eye(n_levels)[level][:, 1:]])

    def plain(coef):
        totals = np.logaddexp.reduceat(offset + matrix @ coef, bounds[:-1])
        return outcome @ matrix @ coef - np.add.reduceat(outcome, bounds[:-1]) @ totals

    def derivative(function):
        steps = np.diag(1e-5 / likelihood.scale)
        return np.array([(function(coef + h) - function(coef - h)) / (2 * h.sum()) for h in steps])

    coef = rng.normal(size=n_levels) / 3
    value = likelihood(coef)
    assert value.loglik == pytest.approx(plain(coef))
    np.testing.assert_allclose(value.gradient, derivative(plain), rtol=1e-5, atol=1e-5)
    curvature = derivative(lambda at: likelihood(at).gradient)
    scale = np.outer(likelihood.scale, likelihood.scale)
    np.testing.assert_allclose(value.information / scale, -curvature / scale, atol=1e-6)
    np.testing.assert_allclose(
        likelihood.scores(coef, np.eye(n_levels)).sum(axis=0), value.gradient, atol=1e-8
    )
