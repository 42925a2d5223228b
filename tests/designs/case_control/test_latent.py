import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, IdentifiabilityWarning, SeparationWarning
from tests.contract import FRAME_CHECKS
from tests.refills import FAMILIES, SHAPES, numerical_gradient, scipy_gaps
from tests.validation.stovring_2020 import (
    METHODS,
    SCENARIOS,
    Scenario,
    cell,
    latent_design,
    simulate,
)

EVERY_PARAMETER = dict.fromkeys(("p_v", "p_x", "mu", "sigma"), "x")


def cohort_of(n_persons, scenario=SCENARIOS[0]):
    return sp.make_cohort(*simulate(scenario, 0, n_persons))


@pytest.fixture(scope="module")
def design():
    return sp.CaseControlTransformer(exposure="latent").fit_transform(cohort_of(1_500))


def printed_terms(coef, design, family):
    """The paper's likelihood of each person, split into its exposed and its unexposed part."""
    effect, outcome, use, continuing, *gap = coef
    p_v, p_x, gaps = special.expit(use), special.expit(continuing), scipy_gaps(family, *gap)
    y, r = design["outcome"].to_numpy(), design["waiting_time"].to_numpy()
    unexposed, exposed = (np.exp(b) ** y / (1 + np.exp(b)) for b in (outcome, outcome + effect))
    type_1 = p_x * p_v * gaps.sf(r) / gaps.mean() * exposed
    type_2a = (1 - p_x) * p_v / 365 * gaps.sf(r) * exposed
    type_2b = (1 - p_x) * p_v / 365 * gaps.cdf(r) * unexposed
    type_3 = (1 - p_v) * unexposed
    return np.nan_to_num(type_1 + type_2a), np.where(np.isnan(r), type_3, type_2b)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_maximises_the_printed_likelihood(design, family):
    def loglik(coef):
        return np.log(sum(printed_terms(coef, design, family))).sum()

    model = sp.LatentExposureCaseControl(family, normalize=False).fit(design)
    theirs = optimize.minimize(lambda coef: -loglik(coef), model.coef_.round(1))
    np.testing.assert_allclose(model.coef_, theirs.x, atol=1e-3)
    assert model.loglik_ == pytest.approx(-theirs.fun)
    hessian = numerical_gradient(lambda c: numerical_gradient(loglik, c, 1e-3), model.coef_, 1e-3)
    np.testing.assert_allclose(np.diag(model.covariance_), -np.diag(np.linalg.inv(hessian)), 1e-3)
    exposed, unexposed = printed_terms(model.coef_, design, family)
    np.testing.assert_allclose(
        model.predict_probability(design), exposed / (exposed + unexposed), atol=1e-12
    )


def test_by_hand():
    # Every gap is 30 days, so those dispensed in the last 30 days are exposed, and nobody else.
    # Exposed: 120 cases, 60 controls. Stopped: 100 and 100. No dispensing: 50 and 200. The odds
    # ratio is (120 / 60) / (150 / 300), with Woolf's variance, and p_v is 380 / 630.
    recent, long_ago = np.arange(30) + 0.5, np.linspace(60.5, 357.5, 100)
    times = np.r_[np.tile(recent, 6), np.tile(long_ago, 2), np.full(250, np.nan)]
    design = pd.DataFrame(
        {
            "person_id": range(630),
            "outcome": np.repeat([1, 0, 1, 0, 1, 0], [120, 60, 100, 100, 50, 200]),
            "waiting_time": times,
            "window": 365,
            "exposure__A": 1 - np.isnan(times),
        }
    )
    model = sp.LatentExposureCaseControl().fit(design)
    rows = model.summary(nuisance=True)
    assert rows["note"].str.contains("too narrow").tolist() == [False] * 4 + [True] * 2
    assert rows["estimate"][:3].tolist() == pytest.approx([4, 0.5, 380 / 250], rel=1e-3)
    # Sigma stops at its floor of 0.01, which leaves a little doubt about the 30th day.
    assert 1 < rows["se"]["A"] ** 2 / (1 / 120 + 1 / 60 + 1 / 150 + 1 / 300) < 1.005
    posterior, last_day = model.predict_probability(design), times == 29.5
    np.testing.assert_allclose(posterior[~last_day], (times < 30)[~last_day], atol=1e-5)
    assert (posterior[last_day] > 0.95).all()
    assert rows.loc["A", ["n_cases", "n_controls"]].tolist() == [220, 160]


def with_covariates(family, n):
    """x acts on every parameter and modifies the effect. Return the design and the truth."""
    rng, noon = np.random.default_rng(1), np.arange(365) + 0.5
    x, time, exposed = np.arange(n) % 2, np.empty(n), np.empty(n, dtype=bool)
    for level in (0, 1):
        lasting = scipy_gaps(family, 4 + 0.3 * level, SHAPES[family] + 0.2 * level).sf(noon)
        p_x = special.expit(1 - 0.5 * level)
        joint = np.r_[
            lasting * (p_x / lasting.sum() + (1 - p_x) / 365), (1 - lasting) * (1 - p_x) / 365
        ]
        drawn = rng.choice(730, n // 2, p=joint)
        time[x == level], exposed[x == level] = noon[drawn % 365], drawn < 365
    user = rng.random(n) < special.expit(-0.5 + 0.6 * x)
    log_odds = -1 + 0.4 * x + (1 - 0.7 * x) * (exposed & user)
    columns = {
        "person_id": range(n),
        "outcome": rng.random(n) < special.expit(log_odds),
        "waiting_time": np.where(user, time, np.nan),
        "window": 365,
        "exposure__A": user,
        "exposure__A x x": user * x,
        "adjust__x": x,
    }
    truth = [1, -0.7, -1, 0.4, -0.5, 0.6, 1, -0.5, 4, 0.3, SHAPES[family], 0.2]
    return pd.DataFrame(columns), np.array(truth), exposed & user


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES[:3])
def test_recovers_covariates_on_every_parameter_and_a_modifier(family):
    design, truth, exposed = with_covariates(family, 60_000)
    model = sp.LatentExposureCaseControl(family, covariates=EVERY_PARAMETER).fit(design)
    error = model.coef_ - truth
    assert special.chdtrc(12, error @ np.linalg.solve(model.covariance_, error)) > 0.001
    posterior, influence = model.predict_probability(design), model.influence(design)
    unsure = (posterior > 0.1) & (posterior < 0.9)
    assert posterior[unsure].mean() == pytest.approx(exposed[unsure].mean(), abs=0.03)
    np.testing.assert_allclose(influence.T @ influence, model.covariance_[:2, :2], rtol=0.05)


def test_derivatives_match_numerical_ones():
    design, truth, _ = with_covariates("weibull", 2_000)
    model = sp.LatentExposureCaseControl("weibull", covariates=EVERY_PARAMETER).fit(design)
    likelihood = model._likelihood(design).pooled()
    value, slope = likelihood(truth), numerical_gradient(likelihood.finite_loglik, truth)
    np.testing.assert_allclose(value.gradient, slope, atol=1e-5)
    curvature = numerical_gradient(lambda coef: likelihood(coef).gradient, truth)
    np.testing.assert_allclose(-value.information, curvature, atol=1e-5)


def test_a_prescriptions_column_acts_on_the_gaps_and_a_persons_on_the_outcome():
    persons, prescriptions = simulate(Scenario(), 0, 3_000)
    persons["sex"] = np.resize(["F", "M"], len(persons))
    prescriptions["pack"] = np.resize(["large", "small"], len(prescriptions))
    transformer = sp.CaseControlTransformer(exposure="latent", covariates=["sex", "pack"])
    design = transformer.fit_transform(sp.make_cohort(persons, prescriptions))
    model = sp.LatentExposureCaseControl(covariates={"location": "pack"}).fit(design)
    assert [name for name in model.term_names_ if ":" in name] == [
        "outcome: sex M",
        "location: pack small",
    ]
    assert len(model.set_params(covariates={"outcome": []}).fit(design).coef_) == 6
    with pytest.raises(sp.DesignError, match="pack is missing"):
        model.set_params(covariates={"use": "pack"}).fit(design)


@pytest.mark.slow
@pytest.mark.parametrize(("kept", "estimate"), [(1, np.inf), (0, 0)])
def test_separation_gives_a_one_sided_interval(design, kept, estimate):
    one_sided = design[design["waiting_time"].isna() | (design["outcome"] == kept)]
    with pytest.warns(SeparationWarning):
        model = sp.LatentExposureCaseControl().fit(one_sided)
    row = model.summary().loc["A"]
    assert row["estimate"] == estimate
    assert 1 < max(row["lower"], 1 / row["upper"]) < np.inf
    assert np.isfinite(model.score(design))


@pytest.mark.parametrize("rows", ["exposure__A == 0", "outcome == 1"])
def test_without_users_or_controls_nothing_is_estimable(design, rows):
    with pytest.warns(IdentifiabilityWarning):
        model = sp.LatentExposureCaseControl().fit(design.query(rows))
    assert model.summary()["note"].tolist() == ["not estimable"]
    assert model.score(design) == 0


def test_the_three_intervals_nearly_agree(design):
    limits = [
        sp.LatentExposureCaseControl(interval=interval).fit(design).summary()[["lower", "upper"]]
        for interval in ("wald", "robust", "profile")
    ]
    np.testing.assert_allclose(limits[1:], [limits[0]] * 2, rtol=0.02)


def test_it_says_when_it_does_not_converge_or_ignores_matching(design):
    with pytest.warns(ConvergenceWarning):
        model = sp.LatentExposureCaseControl(max_iter=1).fit(design)
    assert model.summary()["lower"].isna().all()
    with pytest.warns(DesignWarning, match="matching variables"):
        sp.LatentExposureCaseControl().fit(design.assign(stratum=design.index // 2))


@pytest.mark.slow
def test_a_search_over_the_distribution():
    study = make_pipeline(
        sp.CaseControlTransformer(exposure="latent"), sp.LatentExposureCaseControl()
    )
    grid = {"latentexposurecasecontrol__distribution": ["weibull", "lognormal"]}
    search = GridSearchCV(study, grid, cv=2, error_score="raise").fit(cohort_of(200_000))
    assert search.best_estimator_[-1].distribution == "lognormal"


def test_the_examples_shortcut_gives_the_design_that_the_records_give():
    persons, prescriptions = simulate(Scenario(), 0, 1_000)
    cohort = sp.make_cohort(persons, prescriptions)
    design = sp.CaseControlTransformer(exposure="latent").fit_transform(cohort)
    pd.testing.assert_frame_equal(latent_design(persons), design, check_dtype=False)


@pytest.mark.slow
def test_the_papers_worst_cell_in_a_few_runs():
    # Table 1, median 2 months, sigma exp(-0.25), 1:1. A median of five has an error of 1.7%.
    table = cell(Scenario(1, 2, -0.25, 1), METHODS, runs=5)
    np.testing.assert_allclose(table["bias %"], [0, 0, 1.7, 14.1, -9.2, -14.5], atol=5)
    np.testing.assert_allclose(table["se"], [0.027, 0.03, 0.03, 0.037, 0.03, 0.042], atol=0.001)
    assert table["bias %"].iloc[2] - table["bias %"].iloc[1] == pytest.approx(1.7, abs=0.7)
    assert not table[["failed", "warned"]].to_numpy().any()


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(check):
    steps = sp.CaseControlTransformer(exposure="latent"), sp.LatentExposureCaseControl()
    check(make_pipeline(*steps), cohort_of(1_500))
