import numpy as np
import pytest

from tests.reference import assert_effects_match, fit_case, reference_cases

pytestmark = pytest.mark.filterwarnings("ignore:.*conditional and Mantel-Haenszel")


def terms(case):
    return case["effects"] + case.get("nuisance", [])


@pytest.mark.slow
@pytest.mark.parametrize("case", reference_cases("CaseCrossover", "CaseTimeControl"))
def test_matches_the_r_packages(case):
    model = fit_case(case)[-1]
    assert_effects_match(model.summary(), case["effects"], case["tolerance"])
    assert_effects_match(model.summary(nuisance=True), terms(case), case["tolerance"])
    assert model.term_names_ == [term["term"] for term in terms(case)]


@pytest.mark.parametrize(
    "case",
    reference_cases("CaseCrossover", where=lambda case: "se_fixed_weights" in terms(case)[0]),
)
def test_the_wald_interval_takes_the_weights_as_known(case):
    case = case | {"estimator_params": {"interval": "wald"}}
    expected = [term["se_fixed_weights"] for term in terms(case)]
    se = fit_case(case)[-1].summary(nuisance=True)["se"]
    np.testing.assert_allclose(se, expected, atol=case["tolerance"])


@pytest.mark.parametrize(
    "case", reference_cases("CaseCrossover", where=lambda case: "bootstrap" in case)
)
def test_the_analytic_interval_is_near_the_bootstrap(case):
    limits = np.log(fit_case(case)[-1].summary(nuisance=True)[["lower", "upper"]])
    expected = [term["bootstrap_interval"] for term in terms(case)]
    np.testing.assert_allclose(limits, expected, atol=case["bootstrap"]["tolerance"])
