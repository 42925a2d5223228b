import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from statsmodels.discrete.conditional_models import ConditionalLogit

import skpharmaco as sp
from skpharmaco.exceptions import IdentifiabilityWarning, SeparationWarning
from tests.contract import FRAME_CHECKS, sklearn_checks
from tests.validation.case_control_simulation import matched_cohort, matched_study
from tests.validation.evidence import bias_and_coverage, repeat


def table(cases, controls):
    """From the (exposed, unexposed) counts of each group."""
    counts = [*cases, *controls]
    columns = {"outcome": [1, 1, 0, 0], "exposure__A": [1, 0, 1, 0]}
    design = pd.DataFrame({key: np.repeat(values, counts) for key, values in columns.items()})
    return design.assign(person_id=design.index)


def random_design(n=400):
    rng = np.random.default_rng(0)
    age, outcome = rng.normal(60, 10, n), np.arange(n) % 4 == 0
    return pd.DataFrame(
        {
            "person_id": rng.integers(300, size=n),
            "stratum": np.arange(n) // 4,
            "outcome": outcome,
            "exposure__A": rng.random(n) < 0.2 + 0.2 * outcome,
            "adjust__age": age + 4 * outcome,
            "adjust__region": rng.choice(["e", "n", "w"], n),
        }
    )


def peer_columns(design):
    terms = design.filter(like="__")
    return pd.get_dummies(terms, drop_first=True).astype(float)


def test_a_two_by_two_table_by_hand():
    # The odds ratio is ad / bc, and the variance of its log 1/a + 1/b + 1/c + 1/d (Woolf). The
    # score is half of the G statistic: the sum of observed log(observed / expected).
    design = table((30, 20), (10, 40))
    model = sp.CaseControl().fit(design)
    row = model.summary().loc["A"]
    assert row["estimate"] == pytest.approx(6)
    assert row["se"] ** 2 == pytest.approx(1 / 30 + 1 / 20 + 1 / 10 + 1 / 40)
    assert (row["n_cases"], row["n_controls"]) == (30, 10)
    observed, expected = np.array([30, 20, 10, 40]), np.array([20, 30, 20, 30])
    assert model.score(design) == pytest.approx(observed @ np.log(observed / expected))


def test_matched_pairs_by_hand():
    # Six pairs with only the case exposed, two with only the control, four with both: 6 / 2.
    exposed = [1, 0] * 6 + [0, 1] * 2 + [1, 1] * 4
    design = pd.DataFrame(
        {"person_id": range(24), "outcome": [1, 0] * 12, "exposure__A": exposed}
    ).assign(match_id=np.arange(24) // 2)
    model = sp.CaseControl(interval="profile").fit(design)
    limits = model.summary().loc["A", ["estimate", "lower", "upper"]].tolist()
    assert limits == pytest.approx([3, 0.691, 20.47], rel=1e-3)
    assert model.score(design) == pytest.approx(6 * np.log(1.5) + 2 * np.log(0.5))
    assert np.exp(sp.CaseControl(conditional=False).fit(design).coef_) == pytest.approx(5)


@pytest.mark.parametrize("interval", ["wald", "robust"])
def test_the_ordinary_fit_agrees_with_statsmodels(interval):
    design = random_design()
    clusters = {"groups": design["person_id"], "use_correction": False}
    robust = {"cov_type": "cluster", "cov_kwds": clusters} if interval == "robust" else {}
    outcome, columns = design["outcome"].astype(float), sm.add_constant(peer_columns(design))
    theirs = sm.Logit(outcome, columns).fit(disp=False, **robust)
    without = sm.Logit(outcome, columns.drop(columns="exposure__A")).fit(disp=False)
    shifted = design.assign(adjust__age=design["adjust__age"] + 1e6)
    ours = sp.CaseControl(conditional=False, interval=interval).fit(shifted)
    assert ours.term_names_ == ["A", "age", "region n", "region w"]
    np.testing.assert_allclose(ours.coef_, theirs.params[1:], rtol=1e-6)
    np.testing.assert_allclose(ours.summary(nuisance=True)["se"], theirs.bse[1:], rtol=1e-6)
    assert ours.score(shifted) == pytest.approx(theirs.llf - without.llf)


def test_the_conditional_fit_agrees_with_statsmodels():
    design = random_design()
    outcome, columns = design["outcome"].astype(int), peer_columns(design)
    theirs, without = (
        ConditionalLogit(outcome, terms, groups=design["stratum"]).fit(method="newton", disp=False)
        for terms in (columns, columns.drop(columns="exposure__A"))
    )
    ours = sp.CaseControl().fit(design.sample(frac=1, random_state=0))
    np.testing.assert_allclose(ours.coef_, theirs.params, rtol=1e-5)
    assert ours.score(design) == pytest.approx(theirs.llf - without.llf)


@pytest.mark.parametrize(("conditional", "unit"), [(True, "stratum"), (False, "person_id")])
def test_influence_is_the_change_from_leaving_one_out(conditional, unit):
    design = random_design()
    model = sp.CaseControl(conditional=conditional, interval="robust").fit(design)
    influence = model.influence(design)["A"]
    assert influence @ influence == pytest.approx(model.covariance_[0, 0])
    for label in influence.abs().nlargest(3).index:
        change = model.coef_[0] - clone(model).fit(design[design[unit] != label]).coef_[0]
        assert influence[label] == pytest.approx(change, rel=0.15)


@pytest.mark.parametrize(
    ("cases", "controls", "estimate"), [((5, 5), (0, 10), np.inf), ((0, 10), (5, 5), 0)]
)
def test_separation_gives_a_one_sided_interval(cases, controls, estimate):
    with pytest.warns(SeparationWarning):
        model = sp.CaseControl().fit(table(cases, controls))
    row = model.summary().loc["A"]
    assert row["estimate"] == estimate
    assert 1 < max(row["lower"], 1 / row["upper"]) < np.inf
    assert np.isfinite(model.score(table((5, 5), (5, 5))))


@pytest.mark.parametrize(
    ("cases", "controls"), [((5, 0), (9, 0)), ((0, 5), (0, 9)), ((3, 4), (0, 0))]
)
def test_no_contrast_is_not_estimable(cases, controls):
    with pytest.warns(IdentifiabilityWarning):
        model = sp.CaseControl().fit(table(cases, controls))
    assert model.summary()["note"].tolist() == ["not estimable"]
    assert model.score(table((5, 5), (5, 5))) == 0


def test_constant_and_collinear_covariates_are_named():
    design = random_design().drop(columns="stratum")
    padded = design.assign(adjust__one=0.1, adjust__months=12 * design["adjust__age"] + 6)
    with pytest.warns(IdentifiabilityWarning, match="'one' does not vary.*'months' is collinear"):
        model = sp.CaseControl().fit(padded)
    np.testing.assert_allclose(model.coef_[:4], sp.CaseControl().fit(design).coef_, rtol=1e-6)


def test_designs_that_do_not_suit_are_refused():
    design = table((3, 2), (2, 3))
    with pytest.raises(sp.DesignError, match="needs matched sets"):
        sp.CaseControl(conditional=True).fit(design)
    with pytest.raises(sp.DesignError, match="LatentExposureCaseControl"):
        sp.CaseControl().fit(design.assign(waiting_time=3.5))
    with pytest.raises(sp.DesignError, match="exposure='latent'"):
        sp.LatentExposureCaseControl().fit(design)


@pytest.fixture(scope="module")
def sample():
    return matched_cohort(0, n_persons=12_000)


@pytest.mark.slow
@pytest.mark.parametrize("conditional", [True, False])
def test_a_search_finds_the_window_although_long_ones_lose_persons(sample, conditional):
    transformer = sp.CaseControlTransformer("A", covariates="frail")
    study = make_pipeline(transformer, sp.CaseControl(conditional=conditional))
    grid = {"casecontroltransformer__window": [7, 30, 90, 700]}
    search = GridSearchCV(study, grid, cv=sp.PersonKFold(3), error_score="raise").fit(sample)
    assert search.best_estimator_[0].window_ == 30
    assert len(transformer.set_params(window=700).fit_transform(sample)) < 0.5 * len(sample)


def test_look_back_gives_every_window_the_same_persons(sample):
    short, long = (
        sp.CaseControlTransformer("A", window=window, look_back=400).fit_transform(sample)
        for window in (7, 400)
    )
    pd.testing.assert_frame_equal(short.iloc[:, :3], long.iloc[:, :3])


def test_an_active_comparator_is_a_second_exposure(sample):
    design = sp.CaseControlTransformer("A", comparator="B").fit_transform(sample)
    joint = sp.CaseControl().fit(design).coef_  # The reference is use of neither drug.
    ratio = sp.ActiveComparator(sp.CaseControl()).fit(design)
    assert ratio.coef_[0] == pytest.approx(joint[0] - joint[1])


@pytest.mark.slow
def test_quick_simulation():
    found = bias_and_coverage(repeat(matched_study, 10), 3)
    assert (found["bias"].abs() < 3 * found["mean_se"] / np.sqrt(10)).all()
    assert (found["coverage"] >= 0.8).all()


@pytest.mark.slow
@sklearn_checks(sp.CaseControlTransformer(), sp.CaseControl(), sp.LatentExposureCaseControl())
def test_generic_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(check, sample):
    transformer = sp.CaseControlTransformer("A", covariates="frail", confounders="B")
    check(make_pipeline(transformer, sp.CaseControl()), sample.iloc[:1_000])
