import json

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, SeparationWarning
from tests.reference import reference_dir

A, B = "exposure__A", "confounder__B"


def two_strata():
    """A and B each have 6 of a stratum's 8 events in half of its time."""
    columns = {"person_id": [1, 1, 2, 2], "stratum": [1, 1, 2, 2], "outcome": [6, 2, 6, 2]}
    return pd.DataFrame({**columns, "offset": 0.0, A: [1, 0, 0, 0], B: [0, 0, 1, 0]})


def random_design(seed, n_cases, n_drugs, n_rows=8, share=0.2):
    rng = np.random.default_rng(seed)
    terms = (rng.random((n_cases * n_rows, n_drugs)) < share).astype(np.int8)
    terms[:, 0] = np.where(rng.random(len(terms)) < 0.5, terms[:, 1], rng.random(len(terms)) < 0.2)
    rate = np.exp(terms[:, :4] @ [0.3, 1, -1, 0.7]).reshape(n_cases, n_rows)
    outcome = rng.multinomial(1, rate / rate.sum(axis=1, keepdims=True)).ravel()
    stratum = np.repeat(np.arange(n_cases), n_rows)
    structure = {"person_id": stratum, "stratum": stratum, "outcome": outcome, "offset": 0.0}
    names = [A, *(f"confounder__{k}" for k in range(1, n_drugs))]
    return pd.concat([pd.DataFrame(structure), pd.DataFrame(terms, columns=names)], axis=1)


def gradient(design, coef):
    terms = design.iloc[:, 4:].to_numpy(float)
    rate = pd.Series(np.exp(terms @ coef))
    expected = rate / rate.groupby(design["stratum"]).transform("sum")
    return (design["outcome"] - expected).to_numpy() @ terms


@pytest.mark.parametrize(("strength", "ratio"), [(0, 3), (1, 5 / 3), (2, 1), (5, 1)])
def test_the_lasso_by_hand(strength, ratio):
    # B's score is 6 - 8 r / (1 + r). It equals the strength, unless it is less at r = 1.
    fit = sp.SCCS(penalty="l1", penalty_strength=strength).fit(two_strata())
    assert np.exp(fit.coef_) == pytest.approx([3, ratio])
    share = ratio / (1 + ratio)
    assert fit.loglik_ == pytest.approx(np.log([0.75, 0.25, share, 1 - share]) @ [6, 2, 6, 2])


def test_ridge_by_hand():
    strength = (6 - 8 * 2 / 3) / np.log(2)
    fit = sp.SCCS(penalty="l2", penalty_strength=strength).fit(two_strata())
    assert np.exp(fit.coef_) == pytest.approx([3, 2])


def test_only_unpenalised_terms_have_intervals_and_those_are_profiled():
    design = two_strata().eval("outcome = 10 * outcome")  # Few events would get mid-p limits.
    table = sp.SCCS(penalty="l1").fit(design).summary(nuisance=True)
    plain = sp.SCCS(interval="profile").fit(design).summary()
    columns = ["lower", "upper", "se", "p_value"]
    np.testing.assert_allclose(table.loc[["A"], columns], plain[columns], rtol=1e-6)
    assert table.loc["B", columns].isna().all()
    assert table["note"].tolist() == ["", "penalised"]


@pytest.mark.parametrize("number", range(7))
def test_cyclops(number):
    folder = reference_dir() / "extensions"
    case = json.loads((folder / "cyclops_penalised.json").read_text())["cases"][number]
    table = pd.read_csv(folder / "cyclops_design.csv")
    names = {key: f"confounder__{key}" for key in table.columns[4:]} | {"D00": A}
    design = table.rename(columns=names).assign(
        person_id=table["stratum"], offset=np.log(table["days"])
    )
    arguments = {"interval": "profile"}
    if case["prior"] == "laplace":
        arguments = {"penalty": "l1", "penalty_strength": np.sqrt(2 / case["variance"])}
    elif case["prior"] == "normal":
        arguments = {"penalty": "l2", "penalty_strength": 1 / case["variance"]}
    fit = sp.SCCS(**arguments).fit(design)
    np.testing.assert_allclose(fit.coef_, case["coef"], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(fit.coef_ == 0, np.array(case["coef"]) == 0)
    constant = design["outcome"] @ design["offset"] - 42.635327
    assert fit.loglik_ + constant == pytest.approx(case["loglik"], abs=1e-5)
    limits = np.log(fit.summary().loc["A", ["lower", "upper"]].to_numpy(float))
    np.testing.assert_allclose(limits, case["D00_profile_95"], rtol=0, atol=0.002)


@pytest.mark.parametrize(
    ("n_cases", "n_drugs", "share", "strength"),
    [(200, 20, 0.2, 2), (20, 60, 0.1, 0.3), (300, 200, 0.01, 0.5), (40, 200, 0.02, 0.1)],
)
def test_the_lasso_meets_the_conditions_for_a_maximum(n_cases, n_drugs, share, strength):
    design = random_design(0, n_cases, n_drugs, share=share)
    design = design.assign(
        confounder__twin=design["confounder__1"],
        confounder__sum=design["confounder__2"] + design["confounder__3"],
        confounder__never=0,
    )
    fit = sp.SCCS(penalty="l1", penalty_strength=strength).fit(design)
    score, coef = gradient(design, fit.coef_), fit.coef_[1:]
    assert score[0] == pytest.approx(0, abs=1e-5)
    np.testing.assert_allclose(score[1:][coef != 0], strength * np.sign(coef[coef != 0]), atol=1e-5)
    assert np.abs(score).max() < strength + 1e-5
    assert np.isfinite(fit.summary()[["lower", "upper", "p_value"]]).all(axis=None)


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_the_drug_of_interest_can_still_be_separated(penalty):
    with pytest.warns(SeparationWarning):
        row = sp.SCCS(penalty=penalty).fit(two_strata().assign(outcome=[4, 0, 3, 0])).summary()
    share = 0.05 ** (1 / 4)  # The mid-p limit.
    assert row.loc["A", ["estimate", "lower"]].tolist() == pytest.approx(
        [np.inf, share / (1 - share)], rel=1e-4
    )


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_influence_is_the_change_from_counting_a_case_twice(penalty):
    design = random_design(1, 600, 6)
    estimator = sp.SCCS(penalty=penalty, penalty_strength=6)
    coef, influence = estimator.fit(design).coef_[0], estimator.influence(design)["A"]
    case = influence.abs().idxmax()
    twice = pd.concat([design, design[design["stratum"] == case].assign(stratum=-1)])
    assert estimator.fit(twice).coef_[0] - coef == pytest.approx(influence[case], rel=0.05)


def test_dask_gives_the_same_penalised_fit():
    dd = pytest.importorskip("dask.dataframe")
    design = random_design(2, 100, 6)
    fits = [sp.SCCS(penalty="l1").fit(X) for X in (design, dd.from_pandas(design, npartitions=2))]
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-8)


def test_a_penalty_without_confounders_is_reported():
    with pytest.warns(DesignWarning, match="changes no estimate"):
        sp.SCCS(penalty="l1").fit(two_strata().drop(columns=B))


@pytest.mark.parametrize(
    "bad", [{"penalty": "lasso"}, *({"penalty_strength": x} for x in (-1, np.nan, "1"))]
)
def test_bad_penalties_are_refused(bad):
    with pytest.raises(sp.DesignError, match="penalty"):
        sp.SCCS(**bad).fit(two_strata())
