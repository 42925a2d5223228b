import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from statsmodels.stats.contingency_tables import StratifiedTable

import skpharmaco as sp
from skpharmaco.exceptions import (
    DesignWarning,
    IdentifiabilityWarning,
    NoCasesWarning,
    SeparationWarning,
)
from tests.designs.crossover.studies import (
    METHODS,
    SIX_TO_TWO,
    crossover,
    limits,
    random_design,
    tables,
)

STICKY = ["100"] * 2 + ["110"] * 4 + ["011", "001"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("concordant", [[], ["11"] * 5 + ["00"] * 20])
def test_six_against_two(method, concordant):
    given = tables(SIX_TO_TWO + concordant)
    model = crossover(given, method, "profile")
    assert limits(model) == pytest.approx([3, 0.691, 20.47], rel=1e-3)
    assert (model.n_strata_, model.n_informative_strata_) == (8 + len(concordant), 8)
    for interval in ("auto", "wald", "robust"):
        row = crossover(given, method, interval).summary().iloc[0]
        assert row["se"] ** 2 == pytest.approx(1 / 6 + 1 / 2)
        assert row[["n_cases_exposed", "n_cases_unexposed"]].tolist() == [6, 2]


@pytest.mark.parametrize("method", ["weighted", "pairwise", "mantel-haenszel"])
def test_two_control_periods_by_hand(method):
    # The exposed cases have 2, 2, 1, 1, 1, 1 unexposed control periods, 8 in all. The unexposed
    # have 2 and 1 exposed ones. A case's influence on log(8 / 3) is their share of their sum.
    row = crossover(tables(STICKY), method, "robust").summary().iloc[0]
    assert row["estimate"] == pytest.approx(8 / 3)
    assert row["se"] ** 2 == pytest.approx((2 * 4 + 4) / 8**2 + (4 + 1) / 3**2)


def test_the_conditional_method_warns_when_it_strays():
    # Three cases have one exposed period and five have two, and six case periods are exposed:
    # 6 = 3 r / (r + 2) + 10 r / (2 r + 1), or 4 r^2 - 7 r - 12 = 0. That is 5.8% above 8 / 3.
    ratio = (7 + 241**0.5) / 8
    design = sp.CaseCrossoverTransformer(window=10).fit_transform(sp.make_cohort(**tables(STICKY)))
    assert np.exp(sp.CaseCrossover("conditional").fit(design).coef_) == pytest.approx([ratio])
    with pytest.warns(DesignWarning, match=r"more than 5% for 'A' \(2.82 against 2.67\)"):
        sp.CaseCrossover("conditional", threshold=0.05).fit(design)
    check = sp.CaseCrossover(threshold=0.05).fit(design).cross_check_
    assert check.loc["A"].tolist() == pytest.approx([ratio, 8 / 3, ratio * 3 / 8 - 1])


def test_vines_farrington_by_hand():
    # Among non-cases with one exposed period, it is the case period in 1 of 3. So 6 / 2 is
    # 6 times those odds. No non-case has two exposed periods and an unexposed case period.
    cases, others = ["100"] * 6 + ["010", "001", "110"], ["100", "010", "010", "110"]
    with pytest.warns(DesignWarning, match="Positivity fails for 1 of 9"):
        model = crossover(tables(cases, others), "vines-farrington")
    assert model.summary().iloc[0][["estimate", "se"]].tolist() == pytest.approx(
        [6, (2 / 3) ** 0.5]
    )
    assert model.n_informative_strata_ == 8


@pytest.mark.parametrize("others", [[], ["10", "11", "00"]])
def test_vines_farrington_needs_positivity(others):
    with pytest.raises(sp.DesignError, match="Positivity fails"):
        crossover(tables(SIX_TO_TWO, others), "vines-farrington")


@pytest.mark.parametrize("method", METHODS)
def test_no_discordant_case_is_not_estimable(method):
    with pytest.warns(IdentifiabilityWarning, match="no discordant"):
        model = crossover(tables(["11", "00", "111"]), method)
    assert model.summary()["note"].tolist() == ["not estimable"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("history", "expected"), [("10", [np.inf, 1.2187, np.inf]), ("01", [0, 0, 0.8206])]
)
def test_separation_gives_a_one_sided_interval(method, history, expected):
    with pytest.warns(SeparationWarning):
        model = crossover(tables([history] * 5), method)
    assert limits(model) == pytest.approx(expected, abs=5e-4)
    assert 0 < model.score(random_design(0, terms=[]).eval("exposure__A = outcome")) ** 2 < np.inf


@pytest.mark.parametrize("method", ["weighted", "pairwise", "mantel-haenszel"])
def test_under_separation_a_case_weighs_no_more_than_one_pair(method):
    with pytest.warns(SeparationWarning):
        model = crossover(tables(["10000"] * 5), method)
    assert limits(model)[1] == pytest.approx(1.2187, abs=5e-4)


@pytest.mark.parametrize("method", [*METHODS, "vines-farrington"])
def test_no_cases_is_a_warning(method):
    with pytest.warns(NoCasesWarning):
        model = crossover(tables(SIX_TO_TWO), method, window=30)
    assert model.summary()["note"].tolist() == ["no cases"]


def test_no_convergence_is_flagged():
    with pytest.warns(ConvergenceWarning):
        model = sp.CaseCrossover(max_iter=1).fit(random_design(0))
    assert model.summary()["lower"].isna().all()
    assert model.cross_check_.isna().all(axis=None)


def test_weighted_is_conditional_regression_with_kubotas_offsets():
    design = random_design(0)
    x = design["exposure__A"].astype(int)
    m1, n = (x.groupby(design["stratum"]).transform(how) for how in ("sum", "size"))
    cases = (design["outcome"] == 1) & (m1 > 0) & (m1 < n)
    pi = m1[cases & (x == 0)].mean() / (n - m1)[cases & (x == 1)].mean()
    offset = np.log((pi / m1).where(x == 1, 1 / (n - m1)))
    expected = sp.ConditionalLogisticRegression().fit(
        design.assign(offset=offset)[(m1 > 0) & (m1 < n)]
    )
    model = sp.CaseCrossover(interval="wald").fit(design)
    np.testing.assert_allclose(model.coef_, expected.coef_)
    np.testing.assert_allclose(model.covariance_, expected.covariance_)


@pytest.mark.parametrize("extra", ["exposure__B", "adjust__dose", "adjust__ward"])
def test_pairwise_is_conditional_regression_on_all_pairs(extra):
    design = random_design(1)
    n_values = {"exposure__B": 4, "adjust__dose": 100, "adjust__ward": 40}[extra]
    design[extra] = np.random.default_rng(0).integers(n_values, size=len(design))
    if extra == "adjust__ward":  # Enough dummies to be held sparse.
        design[extra] = design[extra].astype("category")
    controls = design[design["outcome"] == 0]
    cases = design[design["outcome"] == 1].set_index("stratum").loc[controls["stratum"]]
    pairs = pd.concat([part.assign(stratum=range(len(part))) for part in (cases, controls)])
    expected = sp.ConditionalLogisticRegression(interval="robust").fit(pairs)
    model = sp.CaseCrossover("pairwise").fit(design.sample(frac=1, random_state=0))
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-8)
    np.testing.assert_allclose(model.covariance_, expected.covariance_, atol=1e-8)
    by_default = sp.CaseCrossover().fit(design)
    assert by_default.method_ == ("pairwise" if extra == "exposure__B" else "weighted")


def test_mantel_haenszel_stratifies_each_effect_by_the_other_terms():
    design = random_design(2, terms=["exposure__A", "comparator__B", "adjust__Z"])
    summary = sp.CaseCrossover("mantel-haenszel").fit(design).summary(nuisance=True)
    assert summary.index.tolist() == ["A", "B"]
    for own, other in [("exposure__A", "comparator__B"), ("comparator__B", "exposure__A")]:
        table = design.groupby(["stratum", other, "adjust__Z"]).ngroup()
        counts = np.zeros((2, 2, table.max() + 1))
        np.add.at(counts, (design["outcome"], design[own].astype(int), table), 1)
        peer = StratifiedTable(counts)
        expected = [peer.logodds_pooled, peer.logodds_pooled_se]
        assert summary.loc[own[-1], ["coef", "se"]].tolist() == pytest.approx(expected)


def test_a_dose_is_fitted_pairwise():
    design = random_design(3).eval("exposure__A = 10 * exposure__A")
    model, binary = (
        sp.CaseCrossover(*m).fit(d) for m, d in [((), design), (["pairwise"], random_design(3))]
    )
    assert model.method_ == "pairwise"
    assert 10 * model.coef_[0] == pytest.approx(binary.coef_[0])
    assert np.isnan(model.cross_check_["difference"]).all()
    with pytest.raises(sp.DesignError, match="columns of 0 and 1"):
        sp.CaseCrossover("mantel-haenszel").fit(design)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["weighted", "mantel-haenszel", "pairwise"])
def test_score_averages_each_cases_pairs(method):
    model = crossover(tables(SIX_TO_TWO), method)
    chart = sp.CaseCrossoverTransformer(window=10)
    design = chart.fit_transform(sp.make_cohort(**tables(["10", "10000", "00110", "11"])))
    assert model.score(design) == pytest.approx(2 * np.log(2 * 3 / 4) + np.log(2 / 4) / 2)
    assert model.score(design[:0]) == 0


def test_the_conditional_score_is_its_likelihood_ratio():
    design = random_design(4)
    model = sp.CaseCrossover("conditional", threshold=None).fit(design)
    null = -np.log(design.groupby("stratum").size()).sum()
    assert model.score(design) == pytest.approx(model.loglik_ - null)


@pytest.mark.parametrize(
    ("arguments", "change", "message"),
    [
        ({"method": "mh"}, {}, "method must be one of"),
        ({"interval": "exact"}, {}, "interval must be one of"),
        ({"threshold": -1}, {}, "threshold must be"),
        ({}, {"offset": 1.0}, "offset cannot be used"),
        ({}, {"outcome": 0}, "exactly one case period"),
        ({}, {"outcome": 1}, "exactly one case period"),
        ({}, {"person_id": lambda d: d.index}, "person_id changes within a stratum"),
        ({}, {"case": lambda d: d["stratum"] % 2}, "Fit with CaseTimeControl"),
        ({"method": "vines-farrington"}, {"permutation_weight": -1}, "permutation_weight"),
    ],
)
def test_bad_input_is_refused(arguments, change, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.CaseCrossover(**arguments).fit(random_design(0, n=30).assign(**change))
