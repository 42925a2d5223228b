"""The quick ways to fit many rows or many terms give what the plain way gives."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import skpharmaco as sp
from skpharmaco.exceptions import IdentifiabilityWarning
from skpharmaco.inference.intervals.profile_likelihood import Profile
from skpharmaco.inference.likelihoods import distinct_rows, terms
from skpharmaco.inference.solvers import concave
from tests.inference.test_penalty import random_design

COLUMNS = ["coef", "se", "lower", "upper", "p_value", "n_events", "n_days"]


def as_sparse(design):
    return design.astype({key: pd.SparseDtype(design[key].dtype, 0) for key in design.columns[4:]})


@pytest.mark.parametrize("bits", [20, 2])
def test_pooling_is_exact_even_when_hashes_collide(bits, monkeypatch):
    monkeypatch.setattr(distinct_rows, "_MOST_BITS", bits)
    matrix = np.random.default_rng(0).choice([0, 1, 1e-30, 1e30], (3_000, 4))
    for pattern, examples in (
        distinct_rows.pool_columns(list(matrix.T)),
        distinct_rows.pool_sparse(sparse.csr_array(matrix)),
    ):
        np.testing.assert_array_equal(matrix[examples][pattern], matrix)


@pytest.mark.slow
@pytest.mark.parametrize("interval", ["robust", "profile"])
@pytest.mark.parametrize("decimals", [0, 9])
def test_many_numeric_rows_fit_as_few_do(decimals, interval, monkeypatch):
    design = random_design(0, 300, 4)
    rng = np.random.default_rng(0)
    design["adjust__x"] = rng.normal(size=len(design)).round(decimals)
    design["adjust__far"] = 1e9 + rng.integers(0, 2, len(design))
    design["adjust__band"] = rng.choice(["a", "b", "c"], len(design))
    design["offset"] = rng.normal(size=len(design))
    design.loc[:7, "outcome"] = 0
    design.loc[9, "outcome"] = 3
    design.loc[16:23, design.columns[4:]] = design.loc[[16] * 8, design.columns[4:]].set_axis(
        range(16, 24)
    )
    plain = sp.SCCS(interval=interval).fit(design)
    monkeypatch.setattr(terms, "_MANY_ROWS", 10)
    quick = sp.SCCS(interval=interval).fit(design)
    pd.testing.assert_frame_equal(quick.summary(nuisance=True), plain.summary(nuisance=True))
    assert quick.n_informative_strata_ == plain.n_informative_strata_ == 298
    assert quick.score(design) == pytest.approx(plain.score(design))


@pytest.mark.parametrize("n_drugs", [5, 40])
def test_sparse_columns_fit_as_dense_ones_do(n_drugs):
    design = random_design(0, 400, n_drugs, share=0.1)
    dense, packed = (sp.SCCS().fit(X) for X in (design, as_sparse(design)))
    pd.testing.assert_frame_equal(packed.summary(nuisance=True), dense.summary(nuisance=True))
    shuffled = sp.SCCS().fit(as_sparse(design).sample(frac=1, random_state=0))
    np.testing.assert_allclose(shuffled.coef_, dense.coef_)


@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_missing_value_in_a_sparse_column_is_refused(fill):
    design = random_design(0, 20, 40)
    values = design["confounder__1"].where(design.index != 3)
    design["confounder__1"] = pd.arrays.SparseArray(values, fill_value=fill)
    with pytest.raises(sp.DesignError, match=r"confounder__1 is not a finite number in 1 row"):
        sp.SCCS().fit(design)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [None, "l1", "l2"])
def test_many_terms_fit_as_few_do(penalty, monkeypatch):
    design = random_design(3, 1_500, 40, share=0.0015)
    if penalty is None:
        design = design.rename(columns=lambda key: key.replace("confounder", "exposure"))
    fits = []
    for limit in (1_000, 10):
        monkeypatch.setattr(concave, "MANY_TERMS", limit)
        monkeypatch.setattr(concave, "SEVERAL_TERMS", limit)
        monkeypatch.setattr(concave, "_MANY_CELLS", limit)
        with warnings.catch_warnings(action="ignore", category=sp.exceptions.SeparationWarning):
            fit = sp.SCCS(penalty=penalty).fit(design)
        fits.append((fit.summary()[COLUMNS], fit.score(design)))
    assert np.isinf(fits[0][0]["coef"]).any() == (penalty is None)
    np.testing.assert_allclose(fits[1][0], fits[0][0], rtol=2e-4, atol=1e-7)
    assert fits[1][1] == pytest.approx(fits[0][1])


def by_levels(reference_has_events, n_levels=6, n_strata=150):
    """A modifier with a few exposed events at each level, but none at the last."""
    rng = np.random.default_rng(0)
    stratum = np.repeat(np.arange(n_strata), 4)
    level, exposed = stratum % n_levels, np.tile([1, 0, 0, 0], n_strata)
    can_be_exposed = (level < n_levels - 1) & ((level > 0) | reference_has_events)
    event = np.where(
        can_be_exposed[::4], rng.integers(0, 4, n_strata), rng.integers(1, 4, n_strata)
    )
    columns = {f"exposure__A x {k}": exposed * (level == k) for k in range(1, n_levels)}
    design = pd.DataFrame({"person_id": stratum, "stratum": stratum, "exposure__A": exposed})
    outcome = (event[:, None] == np.arange(4)).ravel() * 1
    return design.assign(outcome=outcome, offset=0, adjust__x=rng.random(len(stratum)), **columns)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize("estimator", [sp.SCCS, sp.ConditionalLogisticRegression])
@pytest.mark.parametrize("reference_has_events", [True, False])
def test_quick_steps_give_the_limits_of_a_modifier(reference_has_events, estimator, monkeypatch):
    design = by_levels(reference_has_events)
    plain = estimator(interval="profile").fit(design).summary()
    monkeypatch.setattr(concave, "SEVERAL_TERMS", 1)
    monkeypatch.setattr(Profile, "_refitted", None)  # The slow way must never be needed.
    quick = estimator(interval="profile").fit(design)
    assert np.isinf(plain["coef"]).sum() == (1 if reference_has_events else 5)
    pd.testing.assert_frame_equal(quick.summary(), plain, rtol=2e-5)
    pd.testing.assert_frame_equal(quick.summary(), quick.summary(), check_exact=True)


@pytest.mark.parametrize("limit", [1_000, 1])
def test_terms_that_are_separated_only_together_get_the_reason(limit, monkeypatch):
    monkeypatch.setattr(concave, "MANY_TERMS", limit)
    monkeypatch.setattr(concave, "SEVERAL_TERMS", limit)
    pair = np.repeat([1, 2, 3], 2)
    design = pd.DataFrame({"person_id": pair, "stratum": pair, "outcome": [1, 0] * 3, "offset": 0})
    design = design.assign(exposure__A=[1, 0, 2, 0, 1, 0], exposure__B=[2, 0, 1, 0, 1, 0])
    for estimator in (sp.SCCS(), sp.ConditionalLogisticRegression()):
        with pytest.warns(IdentifiabilityWarning, match="'A' shows separation together with 'B'"):
            assert np.isnan(estimator.fit(design).coef_).all()


def test_the_main_row_counts_only_the_reference_group_of_a_modifier():
    design = random_design(0, 300, 4).iloc[:, :5]
    frail, age = design["stratum"] % 3 == 0, design["stratum"] % 7 + 2
    design["exposure__A x frail"] = design["exposure__A"] * frail
    design["exposure__A x age"] = design["exposure__A"] * age
    exposed = design["exposure__A"] == 1
    groups = (exposed & ~frail, exposed & frail, exposed)
    table = sp.SCCS().fit(design).summary()
    assert table["n_events"].tolist() == [design["outcome"][rows].sum() for rows in groups]
    assert table["n_days"].tolist() == [rows.sum() for rows in groups]


@pytest.mark.slow
def test_the_skews_of_many_rare_terms_are_those_of_their_refits(monkeypatch):
    rng, n_strata, n_terms = np.random.default_rng(0), 1_500, 40
    stratum = np.repeat(np.arange(n_strata), 2)
    is_short = np.tile([True, False], n_strata)
    drug = rng.integers(0, n_terms, n_strata)[stratum]
    # Drug 0 is taken on half of the days, and drug 1 mostly together with drug 2.
    share = np.where(drug == 0, 0.5, 0.03)
    columns = {f"exposure__{k}": is_short & (drug == k) for k in range(n_terms)}
    columns["exposure__1"] |= columns["exposure__2"] & (stratum % 3 > 0)
    outcome = (rng.random(n_strata) < share[::2]).repeat(2) == is_short
    design = pd.DataFrame({"person_id": stratum, "stratum": stratum, "outcome": outcome} | columns)
    design = design.astype(int).assign(offset=np.log(np.where(is_short, share, 1 - share)))
    with warnings.catch_warnings(action="ignore", category=sp.exceptions.PharmacoWarning):
        refitted = sp.SCCS().fit(design)
        monkeypatch.setattr(concave, "_MANY_CELLS", 0)
        quick = sp.SCCS().fit(design)
    is_known = ~np.isnan(quick._estimates.skew)
    assert refitted._estimates.skew is None
    assert not is_known[1:3].any()
    assert is_known[list(quick._estimates.few_events)].sum() > 10
    np.testing.assert_allclose(quick.summary()[COLUMNS], refitted.summary()[COLUMNS], rtol=2e-4)
