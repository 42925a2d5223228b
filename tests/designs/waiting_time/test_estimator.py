import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import IdentifiabilityWarning, SeparationWarning
from tests.contract import FRAME_CHECKS, sklearn_checks
from tests.refills import FAMILIES, SHAPES, scipy_gaps, waiting_design
from tests.validation import waiting_time_simulation as simulation
from tests.validation.evidence import bias_and_coverage, repeat

BY_PACK = {"location": ["large"]}


def design_of(times, window=365):
    return pd.DataFrame({"person_id": range(len(times)), "waiting_time": times, "window": window})


def test_by_hand():
    # With nobody late in the window, p goes to 1 and the times are exponential: the mean gap is
    # their mean, 20, the variance of its log is 1 / n, and the 0.8 quantile is 20 log 5. The
    # log-likelihood is -n (log 20 + 1), and that of uniform times is -n log 3650.
    design = design_of([10.0, 20.0, 30.0] * 2, window=3_650)
    model = sp.WaitingTimeDistribution("exponential").fit(design)
    location = model.summary().loc["location"]
    assert model.prevalence_ == pytest.approx(1, abs=1e-5)
    assert (location["estimate"], location["se"]) == pytest.approx((20, 6**-0.5), rel=1e-5)
    assert model.predict_duration(design) == pytest.approx([20 * np.log(5)] * 6, rel=1e-5)
    assert model.score(design) == pytest.approx(6 * (np.log(3_650 / 20) - 1), rel=1e-5)
    assert model.aic_ == pytest.approx(4 + 12 * (np.log(20) + 1), rel=1e-5)
    assert model.predict_probability(design)[:3] == pytest.approx(np.exp([-0.5, -1, -1.5]), 1e-5)
    assert model.summary().loc["prevalence odds", "note"] == "interval not available"


@pytest.mark.parametrize("family", FAMILIES)
def test_recovers_the_truth_and_fits(family):
    design = waiting_design(family, n=20_000)
    model = sp.WaitingTimeDistribution(family, covariates=BY_PACK).fit(design)
    truth = [np.log(3), np.log(50), np.log(1.5), SHAPES[family]][: len(model.coef_)]
    assert np.abs((model.coef_ - truth) / model.summary()["se"]).max() < 3
    assert model.goodness_of_fit(design)["p_value"] > 0.001
    assert model.density(design).sum().tolist() == pytest.approx([1, 1], abs=1e-4)


def test_a_wrong_family_fails_the_goodness_of_fit():
    design = waiting_design("lognormal", n=5_000)
    measures = sp.WaitingTimeDistribution("exponential").fit(design).goodness_of_fit(design)
    assert measures["p_value"] < 1e-6
    assert measures["distance"] > 0.03
    assert measures["df"] == 17


def test_gamma_agrees_with_a_general_optimiser_on_scipys_density():
    design = waiting_design("gamma", n=1_000)

    def loss(point):
        gaps, share = scipy_gaps("gamma", point[1], point[2]), stats.logistic.cdf(point[0])
        lasting = gaps.sf(design["waiting_time"]) / gaps.mean()
        return -np.log(share * lasting + (1 - share) / 365).sum()

    theirs = optimize.minimize(loss, [1, 4, 1.5])
    ours = sp.WaitingTimeDistribution("gamma", normalize=False).fit(design)
    np.testing.assert_allclose(ours.coef_, theirs.x, atol=1e-4)
    assert ours.loglik_ == pytest.approx(-theirs.fun)


def test_the_calibrated_probability_averages_to_the_share_treated():
    design = waiting_design(n=20_000).query("large == 0")
    model = sp.WaitingTimeDistribution().fit(design)
    treated = 0.75 + 0.25 * scipy_gaps("lognormal", np.log(50), SHAPES["lognormal"]).mean() / 365
    calibrated = model.predict_probability(design, given_no_refill=True)
    assert calibrated.mean() == pytest.approx(treated, abs=0.015)
    assert (calibrated >= model.predict_probability(design)).all()


def test_covariates_may_be_text_shifted_or_shuffled():
    design = waiting_design()
    plain = sp.WaitingTimeDistribution(covariates=["large"]).fit(design)
    for column in (design["large"] + 1e6, design["large"].map({0: "a", 1: "b"})):
        other = design.assign(large=column).sample(frac=1, random_state=0)
        model = sp.WaitingTimeDistribution(covariates="large").fit(other)
        np.testing.assert_allclose(model.coef_[1::2], plain.coef_[1::2], atol=1e-6)
        np.testing.assert_allclose(
            np.diag(model.covariance_)[1::2], np.diag(plain.covariance_)[1::2], rtol=1e-5
        )
        np.testing.assert_allclose(
            model.predict_duration(other.sort_index()), plain.predict_duration(design)
        )


def test_a_collinear_covariate_is_named_and_changes_nothing():
    design = waiting_design().assign(double=lambda rows: 2 * rows["large"])
    plain = sp.WaitingTimeDistribution(covariates=BY_PACK).fit(design)
    with pytest.warns(IdentifiabilityWarning, match="'location: double' is collinear"):
        model = sp.WaitingTimeDistribution(covariates={"mu": ["large", "double"]}).fit(design)
    assert model.aic_ == pytest.approx(plain.aic_)
    np.testing.assert_allclose(model.predict_duration(design), plain.predict_duration(design))


def test_a_group_without_new_users_is_flagged():
    design = waiting_design().query("large == 0 or waiting_time < 90")
    model = sp.WaitingTimeDistribution(covariates={"prevalence": "large"})
    with pytest.warns(SeparationWarning):
        row = model.fit(design).summary().loc["prevalence: large"]
    assert row["estimate"] == np.inf
    assert 1 < row["lower"] < np.inf
    assert np.isfinite(model.score(waiting_design(seed=1)))


@pytest.mark.parametrize("family", FAMILIES[:3])
def test_gaps_of_exactly_thirty_days(family):
    design = design_of(np.r_[np.tile(np.arange(30), 30), np.arange(365)] + 0.5)
    model = sp.WaitingTimeDistribution(family).fit(design)
    assert model.predict_duration(design)[0] == pytest.approx(30, abs=0.5)
    assert model.prevalence_ == pytest.approx(900 / 1265, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("window", [14, 75])
@pytest.mark.parametrize("normalize", [True, False])
def test_a_short_window_warns(family, window, normalize):
    with pytest.warns(IdentifiabilityWarning) as caught:
        sp.WaitingTimeDistribution(family, normalize=normalize).fit(
            waiting_design(family, window=window)
        )
    assert "too short" in str(caught[0].message)


def test_repeating_every_person_leaves_the_robust_variance_alone():
    design = waiting_design(n=500)
    once = sp.WaitingTimeDistribution(interval="robust").fit(design)
    repeated = pd.concat([design] * 4)
    model = sp.WaitingTimeDistribution().fit(repeated)
    influence = model.influence(repeated)
    np.testing.assert_allclose(model.covariance_, once.covariance_, rtol=1e-6)
    np.testing.assert_allclose(influence.T @ influence, model.covariance_)
    with pytest.raises(sp.DesignError, match="several rows"):
        sp.WaitingTimeDistribution(interval="profile").fit(repeated)


def test_profile_limits_approach_walds():
    design = waiting_design(n=20_000)
    wald, profile = (
        sp.WaitingTimeDistribution(covariates=BY_PACK, interval=interval).fit(design).summary()
        for interval in ("wald", "profile")
    )
    np.testing.assert_allclose(profile[["lower", "upper"]], wald[["lower", "upper"]], rtol=0.01)


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(ConvergenceWarning):
        model = sp.WaitingTimeDistribution(max_iter=1).fit(waiting_design())
    assert model.summary()["lower"].isna().all()


def test_an_outlier_in_a_test_fold_leaves_the_score_finite():
    design = waiting_design()
    model = sp.WaitingTimeDistribution(covariates=["large"]).fit(design)
    assert np.isfinite(model.score(design.assign(large=np.resize([1e9, -1e9], len(design)))))


@pytest.mark.parametrize(
    ("arguments", "changes", "message"),
    [
        ({"distribution": "normal"}, {}, "must be one of"),
        ({"covariates": {"scale": "large"}}, {}, "the parameters of this model"),
        ({"covariates": {"mu": "large", "location": "large"}}, {}, "twice"),
        ({"covariates": "age"}, {}, "transformer's covariates"),
        ({"covariates": "large"}, {"large": np.nan}, "X.large is missing"),
        ({"distribution": "exponential", "covariates": {"shape": "large"}}, {}, "no shape"),
        ({}, {"waiting_time": 0}, "above 0"),
        ({}, {"window": 100}, "at most window"),
    ],
)
def test_bad_input_is_refused(arguments, changes, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.WaitingTimeDistribution(**arguments).fit(waiting_design(n=200).assign(**changes))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["lognormal", "weibull"])
def test_a_search_finds_the_family(family):
    design = waiting_design(family, n=200_000).query("large == 0")
    grid = {"distribution": ["lognormal", "weibull", "exponential"]}
    search = GridSearchCV(sp.WaitingTimeDistribution(), grid, cv=2).fit(design)
    assert search.best_params_ == {"distribution": family}


def test_a_search_runs_on_a_cohort():
    study = make_pipeline(sp.WaitingTimeTransformer(), sp.WaitingTimeDistribution())
    grid = {"waitingtimedistribution__distribution": ["exponential", "gamma"]}
    search = GridSearchCV(study, grid, cv=3).fit(simulation.refill_cohort("gamma", 0))
    assert search.best_estimator_[-1].distribution == "gamma"


@pytest.mark.slow
def test_quick_simulation_with_random_index_dates():
    found = bias_and_coverage(repeat(simulation.random_index_dates, 10))
    robust, wald = (found.loc[f"5 random index dates, {each}"] for each in ("auto", "wald"))
    assert (robust["bias"].abs() < 3 * robust["sd"] / np.sqrt(10)).all()
    assert (robust["coverage"] >= 0.8).all()
    assert (robust["mean_se"] > wald["mean_se"]).all()


@pytest.mark.slow
@sklearn_checks(sp.WaitingTimeTransformer(), sp.WaitingTimeDistribution(), sp.DaysSupplyImputer())
def test_generic_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(check):
    cohort = simulation.refill_cohort("lognormal", 0, 1_000)
    cohort["sex"] = np.resize(["F", "M", "M"], len(cohort))
    steps = (
        sp.WaitingTimeTransformer(reverse=False, covariates="sex"),
        sp.WaitingTimeDistribution(covariates={"location": "sex"}),
    )
    check(make_pipeline(*steps), cohort)
