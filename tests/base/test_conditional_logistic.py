import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, cross_validate

import skpharmaco as sp
from skpharmaco.exceptions import IdentifiabilityWarning, NoCasesWarning, SeparationWarning
from tests.contract import sklearn_checks
from tests.reference import assert_effects_match, reference_cases, reference_dir


def fit(X, y, groups, offset=None, **arguments):
    return sp.ConditionalLogisticRegression(**arguments).fit(X, y, groups=groups, offset=offset)


def pairs(case_only, control_only):
    x = [1, 0] * case_only + [0, 1] * control_only
    return pd.DataFrame({"x": x}), [1, 0] * (len(x) // 2), np.arange(len(x)) // 2


@pytest.fixture(params=[1, 3], ids=["one case", "three cases"])
def sets(request):
    rng = np.random.default_rng(0)
    y, groups = np.tile(np.arange(6) < request.param, 80), np.arange(480) // 6
    X = pd.DataFrame({"a": rng.normal(size=480) + y / 2, "b": rng.integers(2, size=480)})
    return X, y, groups


@pytest.mark.slow
@sklearn_checks(sp.ConditionalLogisticRegression())
def test_generic_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("case", reference_cases("ConditionalLogisticRegression"))
def test_matches_the_r_package(case):
    table = pd.read_csv(reference_dir() / "data" / case["data"] / "design.csv")
    data = table[case["columns"]], table["y"], table["stratum"]
    model = fit(*data)
    assert_effects_match(model.summary(), case["effects"], case["tolerance"])
    assert model.loglik_ == pytest.approx(case["loglik"], abs=case["tolerance"])
    gain = case["loglik"] - case["loglik_null"]
    assert model.score(*data) == pytest.approx(gain, abs=case["tolerance"])


def test_two_cases_among_four_by_hand():
    # Two rows are exposed, and so is one of the two cases. The six pairs of rows hold 0, 1 (four
    # times) or 2 exposed, so L = r / (1 + 4 r + r^2). That peaks at r = 1, where the variance of
    # the exposed cases is 1/3. An offset of log 2 on the exposed moves the peak to 1/2.
    x = np.array([1, 0, 1, 0])
    model = fit(x[:, None], [1, 1, 0, 0], ["s"] * 4, offset=np.log(2) * x)
    assert model.summary().loc["x0", ["estimate", "se"]].tolist() == pytest.approx([0.5, 3**0.5])
    assert model.loglik_ == pytest.approx(np.log(1 / 6))


@pytest.mark.parametrize(
    ("counts", "expected"), [((5, 0), [np.inf, 1.2187, np.inf]), ((0, 5), [0, 0, 0.8206])]
)
def test_separation_gives_a_one_sided_interval(counts, expected):
    with pytest.warns(SeparationWarning):
        row = fit(*pairs(*counts)).summary().iloc[0]
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(expected, abs=5e-4)
    assert row["note"] == "separation"


@pytest.mark.parametrize("size", [4, 60, 3_000])
def test_separation_in_a_stratum_of_several_cases(size):
    y = np.arange(size) % 2
    with pytest.warns(SeparationWarning):
        row = fit(pd.DataFrame({"x": y}), y, np.zeros(size)).summary().iloc[0]
    assert row["estimate"] == np.inf
    assert 0 < row["lower"] < np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    "extra",
    [
        lambda X, groups: 1,
        lambda X, groups: groups % 2,
        lambda X, groups: groups * 0.1,
        lambda X, groups: 2 * X["a"],
        lambda X, groups: X["a"] + groups,
    ],
    ids=["intercept", "matched flag", "matched number", "multiple", "shifted by stratum"],
)
def test_a_redundant_covariate_is_named_and_changes_nothing(sets, extra):
    X, y, groups = sets
    with pytest.warns(IdentifiabilityWarning, match="'extra'"):
        summary = fit(X.assign(extra=extra(X, groups)), y, groups).summary()
    assert summary.loc["extra", "note"] == "not estimable"
    pd.testing.assert_frame_equal(summary.iloc[:2], fit(X, y, groups).summary())


def test_strata_without_a_contrast_add_nothing_and_are_counted():
    X, y, groups = pairs(6, 2)
    idle = pd.DataFrame({"x": [1, 0, 1, 0, 1]}), [1, 1, 0, 0, 1], [20, 20, 21, 21, 22]
    model = fit(pd.concat([X, idle[0]]), [*y, *idle[1]], [*groups, *idle[2]])
    assert np.exp(model.coef_) == pytest.approx([3])
    assert model.loglik_ == pytest.approx(6 * np.log(3 / 4) + 2 * np.log(1 / 4))
    assert (model.n_strata_, model.n_informative_strata_) == (11, 8)
    with pytest.warns(IdentifiabilityWarning):
        assert np.isnan(fit(*idle).coef_).all()


def test_a_stratum_of_four_thousand():
    x = np.repeat([1, 0, 1, 0], [1_200, 800, 800, 1_200])
    row = fit(pd.DataFrame({"x": x}), np.repeat([1, 0], 2_000), np.zeros(4_000)).summary().iloc[0]
    assert row[["estimate", "se"]].tolist() == pytest.approx([2.24953, 0.06454], abs=5e-6)


def test_shifting_a_covariate_or_shuffling_rows_changes_nothing(sets):
    X, y, groups = sets
    order = np.random.default_rng(1).permutation(len(X))
    moved = fit((X + 1e6).iloc[order], y[order], [f"set {g}" for g in groups[order]]).summary()
    columns = ["coef", "se"]
    pd.testing.assert_frame_equal(moved[columns], fit(*sets).summary()[columns], rtol=1e-7)


def test_no_convergence_is_flagged(sets):
    with pytest.warns(ConvergenceWarning):
        summary = fit(*sets, max_iter=1).summary()
    assert summary["lower"].isna().all()
    assert summary["note"].str.contains("not available").all()


def test_weights_are_refused(sets):
    with pytest.raises(TypeError, match="sample_weight"):
        sp.ConditionalLogisticRegression().fit(*sets, sample_weight=np.ones(480))


@pytest.mark.parametrize("n_rows", [0, 12])
def test_no_cases_is_a_warning(sets, n_rows):
    with pytest.warns(NoCasesWarning):
        model = fit(sets[0][:n_rows], np.zeros(n_rows), sets[2][:n_rows])
    assert model.summary()["note"].tolist() == ["no cases"] * 2


def test_a_design_matrix_gives_the_same_fit(sets):
    X, y, groups = sets
    design = pd.DataFrame(
        {"stratum": groups, "outcome": y, "exposure__a": X["a"], "adjust__b": X["b"]}
    )
    model = pickle.loads(pickle.dumps(sp.ConditionalLogisticRegression().fit(design)))
    assert model.effect_names_ == ["a"]
    pd.testing.assert_frame_equal(model.summary(nuisance=True), fit(*sets).summary())


def test_influence_is_by_stratum_unless_each_stratum_is_a_persons(sets):
    X, y, groups = sets
    model = fit(*sets, interval="robust")
    influence = model.influence(*sets)
    np.testing.assert_allclose(influence.T @ influence, model.covariance_)
    change = model.coef_ - fit(X[6:], y[6:], groups[6:]).coef_
    np.testing.assert_allclose(influence.loc[0], change, rtol=0.15)
    design = X.add_prefix("exposure__").assign(stratum=groups, outcome=y)
    assert len(model.influence(design.assign(person_id=groups // 2))) == 40
    assert len(model.influence(design.assign(person_id=np.arange(480) % 7))) == 80


def test_cross_validates_with_routed_groups(sets):
    X, y, groups = sets
    with sklearn.config_context(enable_metadata_routing=True):
        model = sp.ConditionalLogisticRegression()
        model.set_fit_request(groups=True).set_score_request(groups=True)
        folds = cross_validate(model, X, y, cv=GroupKFold(2), params={"groups": groups})
    train, test = next(GroupKFold(2).split(*sets))
    by_hand = fit(X.iloc[train], y[train], groups[train]).score(X.iloc[test], y[test], groups[test])
    assert folds["test_score"][0] == pytest.approx(by_hand)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": None}, "groups is missing"),
        ({"y": None}, "y must mark the cases"),
        ({"y": [1, 0]}, "one value for each of the 4 rows"),
        ({"y": [2, 0, 1, 0]}, "is not 0 or 1"),
        ({"y": pd.Series([1, 0, 1, 0], index=[3, 2, 1, 0])}, "another order"),
        ({"groups": [1, 1, None, 2]}, "is missing"),
        ({"offset": [0, 0, np.inf, 0]}, "not a finite number"),
        ({"X": pd.DataFrame({"x": [1, np.nan, 0, 1]})}, "x is not a finite number"),
        ({"X": pd.DataFrame({"x": list("abab")})}, "x is not a finite number"),
        ({"X": [1, 0, 0, 1]}, "rows and columns"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = dict(zip(("X", "y", "groups"), pairs(1, 1), strict=True))
    with pytest.raises(sp.DesignError, match=message):
        fit(**given | change)
