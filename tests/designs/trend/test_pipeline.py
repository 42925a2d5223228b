import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import IdentifiabilityWarning
from tests.contract import FRAME_CHECKS, sklearn_checks
from tests.designs.trend.tables import COUNTS
from tests.validation import trend_in_trend_simulation as simulation


def study(**arguments):
    first_stage = sp.TrendInTrendTransformer(covariates=simulation.COVARIATES[2:], **arguments)
    return make_pipeline(first_stage, sp.TrendInTrend())


def open_cohort(n, ratio, trend=True, last_day=999):
    """Half enter during the study. Use and events are by the day; a frailty raises both."""
    rng = np.random.default_rng(0)
    first = rng.integers(-900, 900, n).clip(0)
    x = rng.standard_normal((n, 3))
    frailty = np.exp(0.4 * x[:, 2]) * rng.gamma(6, 1 / 6, n)
    shares = np.array([0, 0, 1, 3, 5, 6, 5, 2, 0, 0] if trend else [3] * 10) / 20
    exposed = rng.random((n, 10)) < shares * frailty[:, None].clip(max=3)
    person, period = np.nonzero(exposed)
    date = 100 * period + rng.integers(100, size=len(period))
    prescriptions = pd.DataFrame({"person_id": person, "date": date, "drug": "A"})
    person, period = np.nonzero(rng.random((n, 10)) < 0.02 * frailty[:, None] * ratio**exposed)
    date = 100 * period + rng.integers(100, size=len(period))
    events = pd.DataFrame({"person_id": person, "date": date, "event": "bleed"})
    persons = pd.DataFrame(x, columns=simulation.COVARIATES[2:]).assign(
        person_id=range(n), observation_start=first, observation_end=last_day
    )
    return sp.make_cohort(persons, prescriptions, events)


@pytest.fixture(scope="module")
def cohort():
    return open_cohort(9_000, 1.5)


@pytest.mark.slow
@sklearn_checks(sp.TrendInTrendTransformer(), sp.TrendInTrend())
def test_generic_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(check, cohort):
    check(study(period=100, n_strata=3), cohort)


def test_an_open_cohort_that_ends_within_a_period_gives_the_true_ratio():
    fitted = study(period=100).fit(open_cohort(150_000, 2.0, last_day=919))[-1]
    row = fitted.summary().iloc[0]
    assert fitted.short_periods_ == [9]
    assert 1.7 < row["lower"] < 2 < row["upper"] < row["cohort_lower"]
    assert fitted.goodness_of_fit()["p_value"] > 0.01


def test_steady_use_is_not_identified_even_if_the_last_period_is_short():
    cohort = open_cohort(20_000, 2.0, trend=False)
    with pytest.warns(IdentifiabilityWarning, match="flat"):
        assert np.isnan(study(period=300).fit(cohort)[-1].coef_[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize("model", [None, LogisticRegression()])
def test_a_search_over_strata_and_the_exposure_model_prefers_neither_extreme(cohort, model):
    grid = {"n_strata": [1, 4, 100], "exposure_model__C": [0.01, 1.0]}
    grid = {f"trendintrendtransformer__{key}": values for key, values in grid.items()}
    search = GridSearchCV(study(period=100, exposure_model=model), grid, cv=2, error_score="raise")
    best = search.fit(cohort).best_estimator_[0]
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert best.n_strata_ == 4
    assert search.best_params_["trendintrendtransformer__exposure_model__C"] == (
        best.exposure_model_.C
    )


def test_the_reference_of_the_score_does_not_change_with_the_strata(cohort):
    fits = [study(period=100, **each).fit(cohort) for each in ({}, {"n_strata": 2})]
    first, second = (fit[-1].loglik_ - fit.score(cohort) for fit in fits)
    # Only the follow-up of a cell's persons, which is averaged, can move it.
    assert first == pytest.approx(second, rel=1e-4)


@pytest.mark.slow
def test_bootstrap_refits_both_stages(cohort):
    samples = []

    class Recording(LogisticRegression):
        def fit(self, X, y):
            samples.append(y.sum())
            return super().fit(X, y)

    pipeline = study(period=100, n_strata=3, exposure_model=Recording())
    row = sp.bootstrap(pipeline, cohort, n_resamples=39, random_state=0).iloc[0]
    assert len(samples) == 40
    assert len(set(samples)) > 20
    assert row["n_failed"] == 0
    assert row["se"] == pytest.approx(pipeline.fit(cohort)[-1].summary()["se"].iloc[0], rel=0.35)


def test_the_six_columns_suffice_for_a_closed_cohort():
    rng = np.random.default_rng(0)
    population = simulation.draw_population(rng, 30_000, risk=0.01)
    cohort = population.cohort(population.event_drawer(1.5)(rng))
    pipeline = study().fit(cohort)
    counts = pipeline[0].transform(cohort)[["stratum", "period", *COUNTS]]
    assert sp.TrendInTrend().fit(counts).coef_ == pytest.approx(pipeline[-1].coef_)
    # The simulation's short cut to the profile interval's coverage.
    upper = pipeline[-1].summary()["upper"].iloc[0]
    covers = [simulation.analyse(pipeline[-1], upper * k)["profile_covers"] for k in (0.99, 1.01)]
    assert covers == [True, False]


@pytest.mark.slow
def test_the_papers_simulation_in_short():
    results = simulation.study(0, "fixed", 150, ratios=[2.0], hidden=[4], strata=[5])
    row = simulation.tabulate(results).iloc[0]
    assert row["cohort"] > 1.5
    assert row["trend"] == pytest.approx(1, abs=0.07)  # Three standard errors of the median.
    assert 0.9 < row["profile_coverage"] < 1
