import numpy as np
import pytest
from scipy import integrate

from skpharmaco.designs.waiting_time.likelihood import FAMILIES, WaitingTimes
from skpharmaco.inference.likelihoods.logistic import Logistic
from skpharmaco.inference.solvers.autodiff import Differentiable
from skpharmaco.inference.solvers.predictors import PredictorLikelihood, Rows, consecutive_blocks
from tests.refills import SHAPES, numerical_gradient, scipy_gaps


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("location", [2.0, 4.0, 6.0, 9.0])
@pytest.mark.parametrize("shape", [-1.0, 0.0, 1.0])
def test_families_agree_with_scipy(family, location, shape):
    ours, theirs = FAMILIES[family], scipy_gaps(family, location, shape)
    at, time = (
        {"location": Differentiable(location), "shape": Differentiable(shape)},
        np.array([0.5, 40.5, 364.5]),
    )
    np.testing.assert_allclose(ours.survival(at, np.log(time)).value, theirs.sf(time), atol=1e-13)
    assert ours.mean(at).value == pytest.approx(theirs.mean())
    assert ours.quantile(at, 0.8) == pytest.approx(theirs.ppf(0.8))
    nodes = 200 * np.linspace(0, 1, 4_001) ** 3
    integral = integrate.simpson(theirs.sf(nodes), x=nodes)
    assert ours.restricted_mean(at, 200.0).value == pytest.approx(integral, rel=1e-6)


def test_weibull_gaps_that_all_outlast_the_window_fill_it():
    at = {"location": Differentiable(np.array([14.0, 1.0])), "shape": Differentiable(4.6)}
    found = FAMILIES["weibull"].restricted_mean(at, np.array([100.0, 100.0])).value
    np.testing.assert_allclose(found, [100, scipy_gaps("weibull", 1.0, 4.6).mean()])


def waiting_likelihood(family, normalize):
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(300), rng.integers(2, size=300)])
    names = ["prevalence", "location", "shape"]
    model = WaitingTimes(FAMILIES[family], normalize)
    data = (rng.integers(20, size=300) * 6 + 0.5, np.full(300, 120.0))
    rows = Rows(model.log_density, dict.fromkeys(names, matrix), data)
    point = np.array([0.8, -0.3, 4.0, 0.3, SHAPES[family], 0.2])
    return PredictorLikelihood(consecutive_blocks(dict.fromkeys(names, 2)), [rows]), point


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("normalize", [True, False])
def test_derivatives_match_numerical_ones(family, normalize):
    likelihood, point = waiting_likelihood(family, normalize)
    value = likelihood(point)
    slope = numerical_gradient(likelihood.finite_loglik, point)
    curvature = numerical_gradient(lambda coef: likelihood(coef).gradient, point)
    np.testing.assert_allclose(value.gradient, slope, atol=1e-6)
    np.testing.assert_allclose(-value.information, curvature, atol=1e-5)
    np.testing.assert_allclose(likelihood.scores(point, np.eye(6))[0].sum(axis=0), value.gradient)


def test_pooling_equal_rows_changes_nothing():
    likelihood, point = waiting_likelihood("gamma", True)
    pooled = likelihood.pooled()
    assert len(pooled.parts[0]) == 40
    assert pooled(point).loglik == pytest.approx(likelihood(point).loglik)
    np.testing.assert_allclose(pooled(point).information, likelihood(point).information)


def test_logistic_derivatives_match_numerical_ones():
    rng = np.random.default_rng(0)
    likelihood = Logistic(rng.normal(size=(30, 2)), rng.integers(4, size=30), 3, rng.random(30))
    point = np.array([0.4, -1.0])
    value = likelihood(point)
    np.testing.assert_allclose(value.gradient, numerical_gradient(likelihood.loglik, point))
    curvature = numerical_gradient(lambda coef: likelihood(coef).gradient, point)
    np.testing.assert_allclose(-value.information, curvature)
    np.testing.assert_allclose(likelihood.scores(point, np.eye(2)).sum(axis=0), value.gradient)
