from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from tests.reference import assert_effects_match, fit_case, reference_cases, reference_cohort


def has_no_bands(case):
    return case["transformer_params"]["age_bands"] == "event_times"


@pytest.mark.parametrize(
    "case",
    reference_cases("SCCS", where=has_no_bands) + reference_cases("EventDependentExposureSCCS"),
)
def test_matches_the_r_package(case):
    assert_effects_match(fit_case(case)[-1].summary(), case["effects"], case["tolerance"])


@pytest.mark.slow
@pytest.mark.parametrize("case", reference_cases("EventDependentSCCS"))
def test_reaches_the_best_mixtures_and_their_effects(case):
    # In those data, many infections were recorded on the day of the infarction.
    with (
        pytest.warns(DesignWarning, match="same day") if case["data"] == "midat" else nullcontext()
    ):
        fit, expected = fit_case(case)[-1], case["censoring"]
    assert_effects_match(fit.summary(), case["effects"], case["tolerance"])
    assert fit.model_ == expected["best_model"]
    best = pd.Series(expected["best_loglik"])
    np.testing.assert_allclose(fit.models_.loc[best.index, "loglik"], best, rtol=0, atol=1e-3)
    # The answers leave out exactly the mixtures whose shape ends on its bound.
    mixtures = fit.models_.drop("exponential")
    assert set(mixtures.index[~mixtures["on_bound"]]) == set(best.index)
    parameters = pd.DataFrame(expected["best_model_parameters"])[fit.parameters_.columns]
    np.testing.assert_allclose(fit.parameters_, parameters, rtol=1e-3, atol=1e-3)


def test_a_mixture_without_a_stable_optimum_says_so():
    transformer = sp.SCCSTransformer(window=28, age_bands=[])
    design = transformer.fit_transform(reference_cohort("nrtdat"))
    with pytest.warns(DesignWarning, match="no stable optimum.*shape on the bound"):
        fit = sp.EventDependentSCCS().fit(design)
    assert fit.models_["on_bound"].tolist() == [False, True, False, True, False]
    assert np.isfinite(fit.summary()["se"]).all()
