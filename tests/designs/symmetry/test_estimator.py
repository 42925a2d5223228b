import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, IdentifiabilityWarning, SeparationWarning
from tests.contract import FRAME_CHECKS, sklearn_checks
from tests.designs.symmetry.sequences import first_row, fit_study, orders, tables_of


def design_of(drug_first, event_first, null_effect=1.0):
    outcome = [1] * drug_first + [0] * event_first
    columns = {"outcome": outcome, "offset": np.log(null_effect), "exposure__A": 1}
    return pd.DataFrame({"person_id": range(len(outcome)), **columns})


@pytest.fixture(scope="module")
def mixed_design():
    rng, n = np.random.default_rng(0), 600
    age = rng.normal(60, 10, n)
    return pd.DataFrame(
        {
            "person_id": np.arange(n) // 2,
            "outcome": rng.random(n) < special.expit(0.5 + (age - 60) / 20),
            "offset": rng.normal(0, 0.3, n),
            "exposure__A": 1,
            "exposure__A x age": age,
            "adjust__region": rng.choice(list("abc"), n),
        }
    )


@pytest.mark.parametrize("interval", ["wald", "robust"])
def test_the_fit_is_that_of_statsmodels_logistic_regression(mixed_design, interval):
    sm = pytest.importorskip("statsmodels.api")
    terms = pd.get_dummies(mixed_design.iloc[:, 3:], drop_first=True).astype(float)
    clusters = {"groups": mixed_design["person_id"], "use_correction": False}
    peer = sm.GLM(
        mixed_design["outcome"], terms, sm.families.Binomial(), offset=mixed_design["offset"]
    ).fit(**({"cov_type": "cluster", "cov_kwds": clusters} if interval == "robust" else {}))
    ours = sp.SequenceSymmetry(interval=interval).fit(mixed_design)
    np.testing.assert_allclose(ours.coef_, peer.params, rtol=1e-6)
    np.testing.assert_allclose(ours.covariance_, peer.cov_params(), rtol=1e-4)
    assert ours.loglik_ == pytest.approx(peer.llf)


def test_influence_is_what_leaving_a_person_out_changes(mixed_design):
    fitted = sp.SequenceSymmetry(interval="robust").fit(mixed_design)
    influence = fitted.influence(mixed_design)
    np.testing.assert_allclose(influence.T @ influence, fitted.covariance_[:2, :2])
    for person in range(3):
        without = sp.SequenceSymmetry().fit(mixed_design.query("person_id != @person"))
        change = (fitted.coef_ - without.coef_)[:2] - influence.loc[person]
        assert (change.abs() < 0.1 * influence.std()).all()


@pytest.mark.parametrize(("adjust_trend", "null"), [(True, 0.6), (False, 0.5)])
def test_the_score_is_the_gain_over_no_effect(adjust_trend, null):
    fitted = sp.SequenceSymmetry(adjust_trend=adjust_trend).fit(design_of(6, 2, 1.5))
    gain = 3 * np.log(0.75 / null) + 4 * np.log(0.25 / (1 - null))
    assert fitted.score(design_of(3, 4, 1.5)) == pytest.approx(gain)
    assert fitted.score(design_of(0, 0)) == 0


@pytest.mark.parametrize(
    ("interval", "lower"), [("wald", 1.2187), ("robust", 1.2187), ("profile", 2.135)]
)
def test_one_order_only_gives_a_one_sided_interval(interval, lower):
    with pytest.warns(SeparationWarning):
        study = fit_study(tables_of(orders(5, 0)), adjust_trend=False, interval=interval)
    row = study[-1].summary().iloc[0]
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(
        [np.inf, lower, np.inf], abs=1e-3
    )
    assert np.isfinite(study[-1].score(design_of(1, 1)))


def test_jeffreys_limits_hold_the_estimate_and_agree_with_the_p_value():
    with pytest.warns(SeparationWarning):
        up, down = (
            sp.SequenceSymmetry(interval="jeffreys").fit(design_of(*counts)).summary().iloc[0]
            for counts in ((5, 0), (0, 5))
        )
    share = stats.beta.ppf(0.025, 5.5, 0.5)
    assert up[["lower", "upper"]].tolist() == pytest.approx([share / (1 - share), np.inf])
    assert down[["lower", "upper"]].tolist() == pytest.approx([0, (1 - share) / share])
    fitted = sp.SequenceSymmetry(interval="jeffreys").fit(design_of(9, 2, 1.5))
    p_value = fitted.summary()["p_value"].item()
    assert fitted.summary(alpha=p_value)["lower"].item() == pytest.approx(1)


def test_jeffreys_gives_way_to_the_profile_with_modifiers(mixed_design):
    jeffreys, profile = (
        sp.SequenceSymmetry(interval=name).fit(mixed_design).summary()
        for name in ("jeffreys", "profile")
    )
    pd.testing.assert_frame_equal(jeffreys, profile)


def test_a_drug_without_pairs_is_not_estimable_and_spoils_no_other():
    with pytest.warns(IdentifiabilityWarning, match="no pair"):
        study = fit_study(tables_of([*orders(6, 2), {"B": [5]}]), drug=["A", "B"])
    np.testing.assert_allclose(study[-1].crude_ratio_, [3, np.nan])
    assert study[-1].summary()["note"].tolist() == ["", "not estimable"]


def test_an_order_that_the_dates_dictate_is_not_estimable():
    with pytest.warns(DesignWarning, match="one order"), pytest.warns(IdentifiabilityWarning):
        row = first_row(tables_of(orders(5, 0)))
    assert row[["crude_ratio", "null_effect_ratio"]].tolist() == [np.inf, np.inf]
    assert np.isnan(row["estimate"])


@pytest.mark.parametrize(
    ("change", "message"), [({"outcome": 2}, "0 or 1"), ({"offset": "x"}, "not a number")]
)
def test_a_bad_design_matrix_is_refused(change, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.SequenceSymmetry().fit(design_of(3, 3).assign(**change))


@pytest.mark.slow
def test_a_search_finds_the_true_window():
    registry = sp.datasets.make_registry(10_000, event_rate=0.05)
    first_uses = registry.prescriptions.drop_duplicates(["person_id", "drug"])
    rng, days = np.random.default_rng(0), pd.to_timedelta(np.arange(1, 29), "D")
    caused = first_uses.query("drug == 'N06AB04'").sample(400, random_state=0)
    caused = caused[["person_id"]].assign(date=caused["date"] + rng.choice(days, 400))
    events = pd.concat([registry.events, caused.assign(event="fracture")]).drop_duplicates()
    study = make_pipeline(
        sp.SequenceSymmetryTransformer("N06*", "fracture", run_in=180), sp.SequenceSymmetry()
    )
    search = GridSearchCV(study, {"sequencesymmetrytransformer__window": [7, 28, 112]}, cv=3)
    search.fit(sp.make_cohort(registry.persons, first_uses, events))
    assert search.best_params_ == {"sequencesymmetrytransformer__window": 28}


@pytest.mark.slow
@sklearn_checks(sp.SequenceSymmetryTransformer(), sp.SequenceSymmetry())
def test_generic_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(check):
    cohort = sp.datasets.make_registry(1_500, event_rate=0.1).cohort()
    transformer = sp.SequenceSymmetryTransformer("N05A*", "stroke", run_in="1y", modifiers="sex")
    check(make_pipeline(transformer, sp.SequenceSymmetry(interval="jeffreys")), cohort)
