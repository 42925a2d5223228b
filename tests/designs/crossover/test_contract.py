import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.contract import FRAME_CHECKS, sklearn_checks
from tests.designs.crossover.studies import METHODS, random_design

ESTIMATORS = [
    *(sp.CaseCrossover(method) for method in [*METHODS, "vines-farrington"]),
    *(sp.CaseTimeControl(method) for method in METHODS),
]


@pytest.mark.slow
@sklearn_checks(
    sp.CaseCrossoverTransformer(),
    sp.CaseCrossover(),
    sp.CaseTimeControlTransformer(),
    sp.CaseTimeControl(),
)
def test_generic_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module", params=["case-crossover", "case-time-control"])
def study(request):
    cohort = sp.datasets.make_registry(1_500, event_rate=0.1).cohort()
    arguments = {"drug": "N05A*", "event": "stroke", "confounders": "N06AB04"}
    if request.param == "case-crossover":
        steps = sp.CaseCrossoverTransformer(**arguments), sp.CaseCrossover(interval="profile")
        return make_pipeline(*steps), cohort
    matched = sp.sample_controls(cohort, event="stroke", n_controls=2, random_state=0)
    return make_pipeline(sp.CaseTimeControlTransformer(**arguments), sp.CaseTimeControl()), matched


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(check, study):
    check(*study)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
@pytest.mark.parametrize("second", ["adjust__Z", "comparator__B"])
def test_influence_is_the_derivative_in_a_persons_weight(estimator, second):
    time_controls = isinstance(estimator, sp.CaseTimeControl)
    design = random_design(0, n=80, terms=["exposure__A", second], time_controls=time_controls)
    model = clone(estimator).set_params(interval="robust", threshold=None).fit(design)
    influence = model.influence(design)
    n_effects = influence.shape[1]
    np.testing.assert_allclose(influence.T @ influence, model.covariance_[:n_effects, :n_effects])

    # Among 20 copies of the data, one copy more or less of a person moves their weight by 1 / 20.
    copies = pd.concat([design.assign(stratum=design["stratum"] + 100 * k) for k in range(20)])
    for person in (influence["A"].idxmin(), influence["A"].idxmax()):
        more = pd.concat([copies, design[design["stratum"] == person].assign(stratum=-1)])
        fewer = copies[copies["stratum"] != person]
        change = clone(model).fit(more).coef_ - clone(model).fit(fewer).coef_
        np.testing.assert_allclose(10 * change[:n_effects], influence.loc[person], atol=2e-4)
