import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import IdentifiabilityWarning
from tests.reference import fit_case, reference_cases, reference_cohort

# wtdr's names; its lnbeta is the log of a rate, where our location is that of a scale.
TERMS = {
    "logitp": ("prevalence", 1),
    "mu": ("location", 1),
    "lnbeta": ("location", -1),
    "lnsigma": ("shape", 1),
    "lnalpha": ("shape", 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", reference_cases("WaitingTimeDistribution"))
def test_agrees_with_wtdr(case):
    model, expected, tolerance = fit_case(case)[-1], case["expected"], case["tolerance"]
    assert model.n_persons_ == expected["n"]
    assert model.loglik_ == pytest.approx(expected["loglik"], abs=tolerance)
    assert model.aic_ == pytest.approx(2 * len(expected["parameters"]) - 2 * model.loglik_)
    for pattern in expected.get("patterns", [expected]):
        row = pd.DataFrame(pattern.get("covariates", {}), index=[0])
        assert model.predict_prevalence(row) == pytest.approx(pattern["prevalence"], rel=tolerance)
        for share, days in pattern["duration_quantiles"].items():
            assert model.predict_duration(row, float(share)) == pytest.approx(days, rel=tolerance)
    if "prevalence" in expected:
        assert model.prevalence_ == pytest.approx(expected["prevalence"], rel=tolerance)

    summary = model.summary().rename({"prevalence odds": "prevalence"})
    for parameter in expected["parameters"]:
        name, _, covariate = parameter["name"].removesuffix(".(Intercept)").partition(".")
        term, sign = TERMS[name]
        row = summary.loc[f"{term}: {covariate}" if covariate else term]
        assert sign * row["coef"] == pytest.approx(parameter["value"], abs=tolerance)
        assert row["se"] == pytest.approx(parameter["se"], rel=0.01)


def reverse_fit(start, normalize):
    transformer = sp.WaitingTimeTransformer(start=start, end="2014-12-31", reverse=True)
    study = make_pipeline(transformer, sp.WaitingTimeDistribution(normalize=normalize))
    return study.fit(reference_cohort("wtd_refills"))[-1]


def test_normalising_moves_the_half_year_fit_as_documented():
    model = reverse_fit("2014-07-01", normalize=True)
    assert model.prevalence_ == pytest.approx(0.8891, abs=1e-4)
    np.testing.assert_allclose(model.predict_duration(pd.DataFrame(index=[0])), 91.02, atol=0.01)


@pytest.mark.parametrize(("normalize", "prevalence"), [(False, 0.62), (True, 1.0)])
def test_a_quarter_of_a_year_is_too_short(normalize, prevalence):
    with pytest.warns(IdentifiabilityWarning, match="too short"):
        model = reverse_fit("2014-10-01", normalize)
    assert model.prevalence_ == pytest.approx(prevalence, abs=0.01)
