from functools import partial

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from tests.reference import reference_cohort
from tests.series import sccs_study
from tests.validation.evidence import bias_and_coverage, repeat
from tests.validation.sccs_simulation import WINDOWS, estimate, search, simulated_cases

GRID = {"sccstransformer__window": WINDOWS}


@pytest.mark.slow
def test_the_default_search_finds_a_true_window_of_14_days():
    assert (repeat(search, 20) == 14).sum().item() >= 18


@pytest.mark.slow
def test_the_estimate_is_unbiased_and_its_intervals_cover():
    study = partial(estimate, n_cases=300, ratio=3.0, intervals=("wald", "robust"))
    result = bias_and_coverage(repeat(study, 60), 3.0)
    assert (result["bias"].abs() < 3 * result["sd"] / np.sqrt(60)).all()
    assert (result["coverage"] >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 60)).all()
    assert (result["mean_se"] / result["sd"]).between(0.75, 1.33).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize("age_bands", ["auto", 30, [427, 488, 549, 610, 671]])
def test_every_score_is_finite_on_35_children(age_bands):
    grid = GridSearchCV(sccs_study("wald", age_bands=age_bands), GRID, error_score="raise")
    results = grid.fit(reference_cohort("itpdat")).cv_results_
    assert np.isfinite([results[f"split{k}_test_score"] for k in range(5)]).all()


@pytest.mark.slow
def test_two_jobs_give_the_scores_of_one():
    cohort, study = simulated_cases(0, 300), sccs_study("wald", drug="N05A*", event="stroke")
    scores = [
        GridSearchCV(study, {"sccstransformer__window": [14, 28]}, n_jobs=jobs)
        .fit(cohort)
        .cv_results_["mean_test_score"]
        for jobs in (1, 2)
    ]
    np.testing.assert_allclose(*scores)


def test_polars_output_gives_the_same_fit():
    cohort, study = simulated_cases(0, 300), sccs_study("wald", drug="N05A*", event="stroke")
    expected = study.fit(cohort)[-1].coef_[0]
    assert study.set_output(transform="polars").fit(cohort)[-1].coef_[0] == pytest.approx(expected)
