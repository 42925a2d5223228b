"""Covariates for each parameter of the mixture, and an early component with a shape."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, special, stats

import skpharmaco as sp
from skpharmaco.designs.sccs.likelihoods.mixtures.families import (
    FAMILIES,
    Mixture,
    MixtureLikelihood,
)
from tests.designs.sccs.test_mixtures import POINTS, endings, point_of, second_component
from tests.validation.end_model_simulation import BOTH, PAPER, RATIO, design_of


def fit(design, model="EWA", **arguments):
    return sp.EventDependentSCCS(model=model, **arguments).fit(design)


@pytest.fixture(scope="module")
def design():
    return design_of(0, 1_200, shape=1.5, male_factor=2.0)


@pytest.mark.parametrize("early", ["weibull", "gamma"])
def test_an_early_shape_has_scipys_likelihood_and_mean(early):
    data, (rho, pi, _, _), later = endings(), POINTS["EWI"], second_component("EWI")
    first = stats.weibull_min(1.5, scale=rho)
    first = first if early == "weibull" else stats.gamma(1.5, scale=rho / 1.5)
    parts = [np.where(data.censored, x.pdf(data.gap), x.sf(data.gap)) for x in (first, later)]
    mixture = Mixture.of(FAMILIES["EWI"].with_early(early), data, regress=False)
    point = np.r_[point_of("EWI"), np.log(1.5)]
    expected = np.log(pi * parts[0] + (1 - pi) * parts[1]).sum()
    assert MixtureLikelihood(mixture, data)(point).loglik == pytest.approx(expected)
    mean = pi * first.mean() + (1 - pi) * later.mean()
    assert mixture.mean_gap(point, data) == pytest.approx(mean)


@pytest.mark.slow
def test_the_papers_model_has_26_parameters_and_its_test_two_degrees_of_freedom(design):
    tied, free = (fit(design, covariates=each, regress=True) for each in (PAPER, BOTH))
    assert [each.models_.loc["EWA", "n_parameters"] for each in (tied, free)] == [26, 28]
    assert tied.parameters_["log_rho"].groupby("dementia").nunique().tolist() == [1, 1]
    test = sp.likelihood_ratio_test(tied, free)
    assert test["df"] == 2
    assert test["p_value"] < 1e-3  # Here men's early deaths take twice as long.
    axes = sp.plotting.plot_mixture_parameters(tied, design)
    assert len(axes[0].lines) == 4
    plt.close(axes[0].figure)


@pytest.mark.slow
def test_shared_parameters_reach_the_optimum_of_a_general_optimiser(design):
    model = fit(design, covariates={"rho": "dementia", "pi": "male"}, interval="robust")
    cases = model.residuals(design)
    gap, age, ended = (cases[key].to_numpy() for key in ("interval", "event_age", "censored"))

    def misfit(x):
        rho, pi = np.exp(x[:2])[cases["dementia"]], special.expit(x[2:4])[cases["male"]]
        later = stats.weibull_min(np.exp(x[5]), scale=np.exp(x[4]))
        late = np.where(ended, later.pdf(age + gap), later.sf(age + gap)) / later.sf(age)
        return -np.log(pi * np.exp(-gap / rho) / rho**ended + (1 - pi) * late).sum()

    best = optimize.minimize(misfit, [-2, -2, 0, 0, 4.4, 2], method="L-BFGS-B", tol=1e-12)
    assert model.models_.loc["EWA", "loglik"] == pytest.approx(-best.fun, abs=1e-3)
    assert model.summary()["lower"].item() < RATIO < model.summary()["upper"].item()


def test_naming_every_parameter_is_the_plain_list(design):
    named = fit(design, covariates=dict.fromkeys(["rho", "pi", "mu", "nu"], "male"))
    assert named.coef_ == pytest.approx(fit(design, covariates="male").coef_)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "differs"), [(1.0, False), (1.5, True)])
def test_the_early_shape_is_found_and_tested(shape, differs):
    design = design_of(1, 1_500, shape)
    plain, shaped = (fit(design, covariates=PAPER, early=e) for e in ("exponential", "weibull"))
    assert np.exp(shaped.parameters_["log_kappa"]).tolist() == pytest.approx([shape] * 4, rel=0.12)
    assert (sp.likelihood_ratio_test(plain, shaped)["p_value"] < 0.01) == differs
    assert shaped.coef_[0] == pytest.approx(plain.coef_[0], abs=0.03)


def test_what_cannot_be_meant_is_refused(design):
    with pytest.raises(sp.DesignError, match="parameters of this model are 'rho'"):
        fit(design, covariates={"lambda": "male"})
    with pytest.raises(sp.DesignError, match="neither is nested"):
        sp.likelihood_ratio_test(fit(design, "exponential"), fit(design))
    with pytest.raises(sp.DesignError, match="not on the same events"):
        sp.likelihood_ratio_test(
            fit(design[design["person_id"] > 0]), fit(design, covariates="male")
        )
