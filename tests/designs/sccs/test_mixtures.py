import numpy as np
import pytest
from scipy import integrate, special, stats

from skpharmaco.designs.sccs.likelihoods.mixtures import tails
from skpharmaco.designs.sccs.likelihoods.mixtures.families import (
    FAMILIES,
    Endings,
    Mixture,
    MixtureLikelihood,
)
from skpharmaco.designs.sccs.likelihoods.mixtures.fit import fit_mixture

POINTS = {
    "EWA": (0.1, 0.3, 80.0, 7.0),
    "EWI": (0.1, 0.3, 4.0, 0.6),
    "EGA": (0.1, 0.3, 78.0, 60.0),
    "EGI": (0.1, 0.3, 4.0, 2.5),
}


def endings(n=60, seed=0):
    rng = np.random.default_rng(seed)
    start = rng.uniform(60, 85, n)
    gap = rng.exponential(np.where(rng.random(n) < 0.4, 0.1, 4.0)) + 0.003
    return Endings(start, start + rng.uniform(0, 5, n), np.minimum(gap, 5), gap < 5)


def point_of(name):
    rho, pi, mu, nu = POINTS.get(name, (2.0, 0.5, 1.0, 1.0))
    point = np.array([np.log(rho), special.logit(pi), np.log(mu), np.log(nu)])
    return point[: len(FAMILIES[name].predictors)]


def second_component(name):
    _, _, mu, nu = POINTS[name]
    return stats.weibull_min(nu, scale=mu) if name[1] == "W" else stats.gamma(nu, scale=mu / nu)


@pytest.mark.parametrize("name", POINTS)
def test_the_likelihood_is_that_of_section_5_3(name):
    data, (rho, pi, _, _), later = endings(), POINTS[name], second_component(name)
    origin = data.event * name.endswith("A")
    at_end = np.where(data.censored, later.pdf(origin + data.gap), later.sf(origin + data.gap))
    early = np.exp(-data.gap / rho) / np.where(data.censored, rho, 1)
    expected = np.log(pi * early + (1 - pi) * at_end / later.sf(origin)).sum()
    likelihood = MixtureLikelihood(Mixture.of(FAMILIES[name], data, regress=False), data)
    assert likelihood(point_of(name)).loglik == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("regress", [False, True])
@pytest.mark.parametrize("early", ["exponential", "weibull", "gamma"])
@pytest.mark.parametrize("name", FAMILIES)
def test_derivatives_match_differences(name, early, regress):
    data = endings()
    mixture = Mixture.of(FAMILIES[name].with_early(early), data, regress)
    likelihood = MixtureLikelihood(mixture, data)
    point = np.r_[point_of(name), -0.3][mixture.predictor_of]
    point += np.linspace(0, 0.05, len(mixture.predictor_of))
    value, step = likelihood(point), 1e-4
    for k, unit in enumerate(np.eye(len(point)) * step):
        above, below = likelihood(point + unit), likelihood(point - unit)
        slope = (above.loglik - below.loglik) / (2 * step)
        assert value.gradient[k] == pytest.approx(slope, rel=1e-5, abs=1e-5)
        curvature = (below.gradient - above.gradient) / (2 * step)
        np.testing.assert_allclose(value.information[k], curvature, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(likelihood.scores(point).sum(axis=0), value.gradient, atol=1e-9)


@pytest.mark.parametrize("name", POINTS)
def test_the_mean_gap_is_the_area_under_the_survival_curve(name):
    data, (rho, pi, _, _), later = endings(3), POINTS[name], second_component(name)
    origins = data.event * name.endswith("A")
    areas = np.array([integrate.quad(later.sf, x, np.inf)[0] / later.sf(x) for x in origins])
    mean = Mixture.of(FAMILIES[name], data, False).mean_gap(point_of(name), data)
    np.testing.assert_allclose(mean, pi * rho + (1 - pi) * areas, rtol=1e-4)


def test_a_gamma_tail_does_not_underflow():
    # With shape 3, the tail is exp(-z) (1 + z + z^2 / 2).
    z = np.array([0.5, 10.0, 700.0, 1e5])
    exact = -z + np.log(1 + z + z**2 / 2)
    np.testing.assert_allclose(tails.log_upper_gamma(np.full(4, 3.0), z), exact, rtol=1e-12)


def test_the_exponential_mean_is_time_over_endings():
    data = endings()
    fit = fit_mixture(FAMILIES["exponential"], data, regress=False)
    assert np.exp(fit.point[0]) == pytest.approx(data.gap.sum() / data.censored.sum())


def test_starts_tried_on_a_sample_end_at_the_optimum_of_all():
    data = endings(5_000)
    fit = fit_mixture(FAMILIES["EWI"], data, regress=False)
    assert np.abs(MixtureLikelihood(fit.mixture, data)(fit.point).gradient).max() < 1e-4
    # Both true components are exponential, so either can take either role.
    np.testing.assert_allclose(np.sort(fit.point[[0, 2]]), np.log([0.1, 4]), atol=0.15)
    backwards = fit_mixture(FAMILIES["EWI"], data.where(np.arange(5_000)[::-1]), regress=False)
    np.testing.assert_array_equal(backwards.point, fit.point)
