import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, IdentifiabilityWarning, SeparationWarning
from tests.series import base_series, sccs_study

EFFECT = "exposure__N05A* days 0 to 13"


@pytest.fixture(scope="module")
def cohort():
    return sp.datasets.make_registry(400, event_rate=0.1).cohort()


@pytest.fixture(scope="module")
def design(cohort):
    return sp.SCCSTransformer(
        "N05A*", "stroke", window=14, age_bands="10y", segment_length="5y"
    ).fit_transform(cohort)


def effects(design, **arguments):
    return sp.SCCS(**arguments).fit(design).summary()[["coef", "se"]].to_numpy()


def test_the_base_series_by_hand():
    # At the ratio 6 a person's event is exposed with p = 60 / 150 = 0.4, so the information is
    # 5 p (1 - p) = 1.2 and the scores are 1 - p or -p. An exposed day has probability 6 / 150,
    # another day 1 / 150, and every day 1 / 100 under a constant rate.
    cohort = sp.make_cohort(**base_series())
    study = sccs_study("wald").fit(cohort)
    model, se = study[-1], np.sqrt(1 / 1.2)
    effect = model.summary(alpha=0.1).iloc[0]
    assert effect[["coef", "se"]].tolist() == pytest.approx([np.log(6), se])
    at_limit, at_one = (stats.binom(5, ratio / (ratio + 9)) for ratio in (effect["upper"], 1))
    assert at_limit.cdf(1) + at_limit.pmf(2) / 2 == pytest.approx(0.05, rel=1e-3)
    assert effect["p_value"] == pytest.approx(2 * at_one.sf(2) + at_one.pmf(2), rel=1e-3)
    assert model.loglik_ == pytest.approx(2 * np.log(6 / 150) + 3 * np.log(1 / 150))
    assert study.score(cohort) == pytest.approx(model.loglik_ - 5 * np.log(1 / 100))
    influence = model.influence(study[0].transform(cohort))["A days 0 to 9"]
    assert influence.tolist() == pytest.approx(np.array([0.6, 0.6, -0.4, -0.4, -0.4]) / 1.2)
    profiled = sccs_study("profile").fit(cohort)[-1].summary().iloc[0]
    assert profiled["p_value"] == pytest.approx(stats.chi2.sf(2 * study.score(cohort), 1))


@pytest.mark.slow
def test_it_equals_a_poisson_glm_with_a_dummy_for_each_stratum(design):
    design = design.assign(adjust__noise=np.random.default_rng(0).normal(size=len(design)))
    age = pd.get_dummies(design["adjust__age"], drop_first=True)
    terms = pd.concat(
        [design[EFFECT], age, design["adjust__noise"], pd.get_dummies(design["stratum"])], axis=1
    )
    glm = sm.GLM(
        design["outcome"], terms.to_numpy(float), sm.families.Poisson(), offset=design["offset"]
    )
    clustered = {"groups": design["person_id"], "use_correction": False}
    for interval, options in [
        ("wald", {}),
        ("robust", {"cov_type": "cluster", "cov_kwds": clustered}),
    ]:
        peer, ours = (
            glm.fit(tol=1e-12, **options),
            sp.SCCS(interval=interval).fit(design).summary(nuisance=True),
        )
        np.testing.assert_allclose(ours["coef"], peer.params.iloc[: len(ours)], atol=1e-7)
        np.testing.assert_allclose(ours["se"], peer.bse.iloc[: len(ours)], rtol=1e-5)


def test_a_profile_limit_loses_half_a_chi_square_with_the_nuisance_refitted(design):
    model = sp.SCCS(interval="profile").fit(design)
    for limit in np.log(model.summary().iloc[0][["lower", "upper"]].astype(float)):
        held = design.drop(columns=EFFECT).assign(
            offset=design["offset"] + limit * design[EFFECT], exposure__none=0
        )
        with pytest.warns(IdentifiabilityWarning):
            loglik = (
                sp.SCCS().fit(held).loglik_
                + limit * design[EFFECT].astype(float) @ design["outcome"]
            )
        assert 2 * (model.loglik_ - loglik) == pytest.approx(3.841459, abs=1e-5)


def test_influence_predicts_the_change_from_leaving_a_person_out(design):
    model = sp.SCCS(interval="robust").fit(design)
    influence = model.influence(design).iloc[:, 0]
    assert influence @ influence == pytest.approx(model.covariance_[0, 0])
    person = influence.abs().idxmax()
    without = sp.SCCS().fit(design[design["person_id"] != person])
    assert model.coef_[0] - without.coef_[0] == pytest.approx(influence[person], rel=0.15)


@pytest.mark.filterwarnings("ignore:.*in the cohort more than once")
def test_a_person_resampled_twice_counts_twice(cohort):
    study = sccs_study("wald", drug="N05A*", event="stroke", age_bands="10y")
    once = study.fit(cohort)[-1].summary().iloc[0]
    twice = study.fit(pd.concat([cohort, cohort]))[-1].summary().iloc[0]
    assert [twice["coef"], twice["se"] * np.sqrt(2)] == pytest.approx([once["coef"], once["se"]])


def test_a_hand_made_design_may_be_shuffled_and_use_text(design):
    edited = design.sample(frac=1, random_state=0).astype(
        {"stratum": str, "adjust__age": str, EFFECT: bool}
    )
    np.testing.assert_allclose(effects(edited), effects(design))


@pytest.mark.parametrize(("shift", "unit"), [(1e6, 1), (0, 1e-9), (0, 1e9)])
def test_the_origin_and_unit_of_a_term_do_not_matter(design, shift, unit):
    moved = design.assign(**{EFFECT: design[EFFECT].astype(float) * unit + shift})
    np.testing.assert_allclose(effects(moved) * unit, effects(design))


@pytest.mark.parametrize("extra", ["constant", "text", "double", "shifted"])
def test_a_redundant_term_is_named_and_changes_nothing(design, extra):
    design = design.assign(adjust__x=np.random.default_rng(0).normal(size=len(design)))
    redundant = {
        "constant": design["stratum"] / 3,
        "text": np.where(design["stratum"] % 2, "F", "M"),
        "double": 2 * design["adjust__x"],
        "shifted": design["adjust__x"] + design["stratum"] * 1e3,
    }[extra]
    with pytest.warns(IdentifiabilityWarning, match="left as NaN: 'extra"):
        np.testing.assert_allclose(effects(design.assign(adjust__extra=redundant)), effects(design))


def test_two_drugs_that_always_come_together_do_not_split_or_claim_the_effect(design):
    with pytest.warns(IdentifiabilityWarning, match="collinear"):
        assert np.isnan(effects(design.assign(exposure__twin=design[EFFECT]))).all()


def test_one_wild_value_is_not_taken_for_separation(design):
    x = design["outcome"] + np.random.default_rng(0).normal(size=len(design))
    tame = effects(design.assign(exposure__x=x).drop(index=0))
    assert design["outcome"].iloc[0] == 0
    x.iloc[0] = -9_999_999
    np.testing.assert_allclose(effects(design.assign(exposure__x=x)), tame, rtol=1e-6)


def test_a_huge_finite_ratio_is_not_taken_for_separation():
    design = pd.DataFrame(
        {"person_id": 1, "stratum": 1, "outcome": [10**6, 1], "offset": 0.0, "exposure__A": [1, 0]}
    )
    assert effects(design)[0].tolist() == pytest.approx([np.log(1e6), np.sqrt(1 + 1e-6)])


def test_separation_that_shows_only_in_a_combination_of_terms():
    # Men's events all fall at risk. Women's are the base series, so only their sum is finite.
    tables = base_series([45, 50, 1, 51, 100, 45, 45, 45, 45, 45])
    tables["persons"]["female"] = [1] * 5 + [0] * 5
    with pytest.warns(SeparationWarning):
        summary = sccs_study("wald", modifiers="female").fit(sp.make_cohort(**tables))[-1].summary()
    assert summary["estimate"].tolist() == [np.inf, 0]
    assert summary["lower"].iloc[0] == pytest.approx(10.968, abs=5e-3)
    assert 0 < summary["upper"].iloc[1] < np.inf


def test_an_infinite_coefficient_is_shrunk_for_scoring():
    # With no exposed event, the posterior under N(0, 2^2) peaks where b / 4 = -5 p(b).
    with pytest.warns(SeparationWarning):
        study = sccs_study().fit(sp.make_cohort(**base_series([1] * 5)))
    ratio = np.exp(optimize.brentq(lambda b: b / 4 + 5 * np.exp(b) / (np.exp(b) + 9), -5, 0))
    held_out = sp.make_cohort(**base_series([45]))
    assert study.score(held_out) == pytest.approx(np.log(100 * ratio / (10 * ratio + 90)))


@pytest.mark.parametrize("interval", ["wald", "robust", "profile"])
def test_a_fit_that_did_not_converge_has_no_interval(design, interval):
    with pytest.warns(ConvergenceWarning):
        model = sp.SCCS(interval=interval, max_iter=1).fit(design)
    effect = model.summary().iloc[0]
    assert not model.converged_
    assert effect[["lower", "upper", "se", "p_value"]].isna().all()
    assert "not available" in effect["note"]


def test_a_robust_interval_needs_more_than_one_person(design):
    one = pd.DataFrame(
        {"person_id": 1, "stratum": 1, "outcome": [2, 3], "offset": 0.0, "exposure__A": [1, 0]}
    )
    assert sp.SCCS(interval="robust").fit(one).summary()["note"].tolist() == [
        "interval not available"
    ]
    with pytest.raises(sp.DesignError, match="person_id changes within a stratum"):
        sp.SCCS(interval="robust").fit(one.assign(person_id=[1, 2]))


def test_weights_are_refused(design):
    with pytest.raises(TypeError, match="sample_weight"):
        sp.SCCS().fit(design, sample_weight=np.ones(len(design)))


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("outcome", -1),
        ("outcome", 0.5),
        ("offset", -np.inf),
        ("stratum", None),
        (EFFECT, np.nan),
        ("adjust__age", None),
    ],
)
def test_a_bad_design_names_the_column_and_row(design, column, value):
    bad = design.assign(
        **{column: design[column].astype(object).mask(design.index == 7, value).infer_objects()}
    )
    with pytest.raises(sp.DesignError, match=r"in 1 row \(index 7") as caught:
        sp.SCCS().fit(bad)
    assert f"design.{column} " in str(caught.value)


def test_other_mistakes_are_explained(cohort, design):
    with pytest.raises(sp.DesignError, match="records, not a design matrix"):
        sp.SCCS().fit(cohort)
    with pytest.raises(sp.DesignError, match="no column named exposure__"):
        sp.SCCS().fit(design.drop(columns=EFFECT))
    with pytest.raises(sp.DesignError, match="interval must be one of"):
        sp.SCCS(interval="exact").fit(design)
    with pytest.raises(sp.DesignError, match="same fitted transformer"):
        sp.SCCS().fit(design).score(design.drop(columns="adjust__age"))
    with pytest.warns(DesignWarning, match="two underscores"):
        sp.SCCS().fit(design.assign(adjust_smoking=1))


def test_a_fitted_pipeline_keeps_no_patient_ids(cohort):
    named = cohort.assign(person_id="patient" + cohort["person_id"].astype(str))
    assert b"patient" not in pickle.dumps(
        sccs_study(drug="N05A*", event="stroke", age_bands=[]).fit(named)
    )
