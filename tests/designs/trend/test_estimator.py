import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from statsmodels.stats.contingency_tables import StratifiedTable

import skpharmaco as sp
from skpharmaco.designs.trend.likelihood import TrendLikelihood
from skpharmaco.designs.trend.table import Clock, CountTable
from skpharmaco.exceptions import (
    DesignWarning,
    IdentifiabilityWarning,
    NoCasesWarning,
    SeparationWarning,
)
from tests.designs.trend.tables import COUNTS, draw_table, paper_fit, three_periods


@pytest.fixture(scope="module")
def table():
    return draw_table(np.random.default_rng(0), n_strata=3, n_periods=12, n=200_000)


def effect(table, **arguments):
    return sp.TrendInTrend(**arguments).fit(table).summary().iloc[0]


def test_three_periods_by_hand():
    # Without exposure there are 1,000 events a period, and no trend. In the middle period the
    # unexposed have 600, so the exposed would have had B = 400, and had E = 800: E / B = 2.
    # The baseline is the mean of two counts, each of variance 1,000 x 0.99.
    variance = 0.96 / 800 + (990 / 2 + 600 * 0.9925) / 400**2
    row = effect(three_periods(), interval="wald")
    assert row["estimate"] == pytest.approx(2)
    assert row["se"] == pytest.approx(variance**0.5)
    assert row["upper"] == pytest.approx(2 * np.exp(1.959964 * variance**0.5))
    assert row["cohort_estimate"] == pytest.approx((800 / 20_000) / (600 / 80_000))
    assert (row["n_events"], row["n_person_periods"], row["note"]) == (800, 20_000, "")


def test_trend_strength_by_hand():
    # Prevalences 0, 1/5 and 0 about a mean of 1/15, on two degrees of freedom.
    found = 100_000 * (2 * (1 / 15) ** 2 + (2 / 15) ** 2)
    strength = sp.TrendInTrend().fit(three_periods()).trend_strength_
    assert strength == pytest.approx(found / (2 * (1 / 15) * (14 / 15)))


@pytest.mark.slow
def test_fit_and_profile_match_the_papers_equations_under_a_general_optimiser(table):
    model = sp.TrendInTrend().fit(table)
    best, b1, b2 = paper_fit(table)
    n11, n10, n01, n00 = table[COUNTS].to_numpy().T
    ways = special.gammaln(np.r_[n11 + n10, n01 + n00] + 1).sum()
    ways -= special.gammaln(table[COUNTS].to_numpy() + 1).sum()
    assert model.coef_ == pytest.approx([b1, b2], abs=1e-4)
    assert model.loglik_ + ways == pytest.approx(best, abs=1e-5)
    row = model.summary(alpha=0.1).iloc[0]
    for limit in (row["lower"], row["upper"]):
        deviance = 2 * (best - paper_fit(table, np.log(limit))[0])
        assert deviance == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-3)
    null = 2 * (best - paper_fit(table, 0.0)[0])
    assert row["p_value"] == pytest.approx(stats.chi2.sf(null, 1), rel=1e-3)


@pytest.mark.parametrize("level", [1.0, 150.0])  # The second puts some risks beyond 1.
def test_derivatives_match_numerical_ones(table, level):
    table = table.assign(follow_up1=0.9, follow_up0=np.linspace(0.85, 1, len(table)))
    likelihood = TrendLikelihood(CountTable.read(table, Clock.learn(table["period"])).cells)
    point = likelihood.start(1.7) * np.r_[1, 1, np.full(6, level)] + 0.02
    value = likelihood(point)

    def central(function):
        steps = 1e-6 * np.eye(len(point))
        return np.array([function(point + h) - function(point - h) for h in steps]) / 2e-6

    gradient, hessian = (
        central(lambda x: likelihood(x).loglik),
        central(lambda x: likelihood(x).gradient),
    )
    np.testing.assert_allclose(value.gradient, gradient, atol=1e-6 * np.abs(gradient).max())
    np.testing.assert_allclose(value.information, -hessian, atol=1e-6 * np.abs(hessian).max())


def test_cohort_estimate_matches_statsmodels(table):
    peer = StratifiedTable(table[COUNTS].to_numpy().T.reshape(2, 2, -1))
    assert effect(table)["cohort_estimate"] == pytest.approx(peer.riskratio_pooled)


def test_cohort_interval_of_one_informative_cell_is_the_usual_one():
    se = np.sqrt(1 / 800 - 1 / 20_000 + 1 / 600 - 1 / 80_000)
    row = sp.TrendInTrend().fit(three_periods()).summary(alpha=0.2).iloc[0]
    assert row["cohort_lower"] == pytest.approx(16 / 3 * np.exp(-1.2815516 * se))


QUARTERS = pd.period_range("2001Q3", periods=12, freq="Q")
SPELLINGS = {
    "years": 2001.5 + np.arange(12) / 4,
    "periods": QUARTERS,
    "text": QUARTERS.astype(str),
    "months": QUARTERS.asfreq("M").astype(str),
    "first days": QUARTERS.start_time,
    "last days": QUARTERS.end_time.strftime("%Y-%m-%d"),
    "yyyymmdd": QUARTERS.start_time.strftime("%Y%m%d").astype(int),
    "weeks": pd.date_range("2001-01-03", periods=12, freq="7D").date,
    "ordered": pd.Categorical.from_codes(range(12), list("zyxwvutsrqpo"), ordered=True),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_and_order_of_the_table_gives_the_same_fit(table, spelling):
    other = table.assign(
        period=SPELLINGS[spelling][table["period"].to_numpy()],
        stratum=table["stratum"].map({0: "low", 1: "mid", 2: "high"}),
    ).sample(frac=1, random_state=0)
    model, expected = sp.TrendInTrend().fit(other), sp.TrendInTrend().fit(table)
    assert model.coef_ == pytest.approx(expected.coef_)
    assert model.score(other) == pytest.approx(expected.score(table))


def test_arrow_and_nullable_tables_are_read(table):
    for other in (pa.Table.from_pandas(table), table.astype("Int64"), table.astype(float)):
        assert effect(other)["coef"] == pytest.approx(effect(table)["coef"])


def test_narrow_integers_do_not_overflow():
    table = three_periods((100, 30_000, 60, 30_000)).replace({99_000: 32_700, 1_000: 70})
    assert effect(table.astype(np.int16))["coef"] == pytest.approx(effect(table)["coef"])


def test_periods_coded_as_year_and_quarter_are_questioned(table):
    coded = (QUARTERS.year * 10 + QUARTERS.quarter)[table["period"]]
    with pytest.warns(DesignWarning, match="jumps from 20014 to 20021"):
        sp.TrendInTrend().fit(table.assign(period=coded))


def test_empty_cells_and_strata_without_events_or_exposure_add_nothing():
    extra = pd.DataFrame(
        [("empty", 1, 0, 0, 0, 0), ("a", 4, 0, 0, 0, 0), ("well", 2, 0, 50, 0, 900)]
        + [("unexposed", period, 0, 0, 30, 5_000) for period in (1, 2, 3)]
        + [("exposed", period, 3, 500, 0, 0) for period in (1, 2, 3)],
        columns=["stratum", "period", *COUNTS],
    )
    row = effect(pd.concat([three_periods().assign(stratum="a"), extra]))
    assert (row["estimate"], row["se"]) == pytest.approx((2, effect(three_periods())["se"]))


def test_a_cell_in_which_everybody_has_the_event_cannot_take_a_risk_above_one():
    lone = three_periods((1, 0, 1_000, 99_000)).assign(stratum=2)
    model = sp.TrendInTrend().fit(pd.concat([three_periods(), lone]))
    assert model.converged_
    assert model.summary()["estimate"].iloc[0] == pytest.approx(2, abs=0.01)
    assert model._result.model.treated[1] == pytest.approx(1, abs=0.002)


def test_follow_up_scales_the_risks():
    # Twice the exposed, each seen for half of the period: the same person-time and events.
    table = three_periods((800, 39_200, 600, 79_400)).assign(follow_up1=0.5)
    assert effect(table)["estimate"] == pytest.approx(2)
    assert effect(table)["cohort_estimate"] == pytest.approx(16 / 3)


def test_a_short_period_is_left_out_and_named():
    stub = pd.DataFrame([(1, 4, 9, 991, 50, 98_950, 0.07, 0.07)])
    stub.columns = ["stratum", "period", *COUNTS, "follow_up1", "follow_up0"]
    model = sp.TrendInTrend().fit(pd.concat([three_periods(), stub]).fillna(1.0))
    assert model.short_periods_ == [4]
    assert model.summary().iloc[0][["estimate", "note"]].tolist() == [
        pytest.approx(2),
        "1 short period left out",
    ]


@pytest.mark.parametrize("interval", ["wald", "profile"])
@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda rng: draw_table(rng, shares=0.1), "flat"),
        (lambda rng: draw_table(rng).assign(n11=30, n10=970, n01=90, n00=8_910), "flat"),
        (lambda rng: draw_table(rng).query("period == 14"), "only one period"),
        (lambda rng: draw_table(rng, shares=0.0), "nobody"),
        (lambda rng: three_periods().assign(n01=[0, 600, 0]), "fall in one period"),
    ],
)
def test_an_effect_that_is_not_identified_is_flagged_and_has_no_estimate(make, reason, interval):
    table = make(np.random.default_rng(0))
    with pytest.warns(IdentifiabilityWarning, match=f"not identified.*{reason}"):
        model = sp.TrendInTrend(interval=interval).fit(table)
    row = model.summary().iloc[0]
    assert row[["estimate", "lower", "upper", "p_value"]].isna().all()
    assert row["note"] == "not estimable"
    assert np.isnan([model.goodness_of_fit()["p_value"], model.heterogeneity()["p_value"]]).all()
    assert np.isfinite(model.score(table))
    assert model.influence(table).isna().all(axis=None)


def test_a_weak_trend_is_flagged():
    table = three_periods((400, 19_600, 800, 79_200))
    table.loc[[0, 2], COUNTS] = [390, 19_110, 805, 79_695]
    with pytest.warns(IdentifiabilityWarning, match="weak"):
        row = effect(table)
    assert "weak trend" in row["note"]
    assert row["upper"] == np.inf


def test_a_common_event_is_said_to_give_a_risk_ratio():
    table = three_periods((8_000, 12_000, 6_000, 74_000)).replace({1_000: 10_000, 99_000: 90_000})
    with pytest.warns(DesignWarning, match="risk ratio"):
        assert effect(table)["estimate"] == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("interval", ["wald", "profile"])
@pytest.mark.parametrize(
    ("middle", "ratio", "open_end", "closed_end"),
    [
        ((800, 19_200, 1_050, 78_950), np.inf, "upper", "lower"),
        ((0, 20_000, 600, 79_400), 0.0, "lower", "upper"),
    ],
)
def test_an_unbounded_ratio_has_a_one_sided_interval(middle, ratio, open_end, closed_end, interval):
    table = three_periods(middle)
    with pytest.warns(SeparationWarning):
        row = effect(table, interval=interval)
    assert row["estimate"] == row[open_end] == ratio
    supremum = paper_fit(table, 14.0 if ratio else -25.0)[0]
    deviance = 2 * (supremum - paper_fit(table, np.log(row[closed_end]))[0])
    # At the mid-p limit the likelihood ratio itself is 5%.
    assert deviance == pytest.approx(3.8415 if interval == "profile" else 5.9915, abs=0.01)


def test_no_exposed_event_and_no_fall_in_the_others_tells_nothing():
    with pytest.warns(IdentifiabilityWarning):
        assert np.isnan(effect(three_periods((0, 20_000, 1_050, 78_950)))["estimate"])


@pytest.mark.parametrize("rows", [slice(None), slice(0)])
def test_no_cases_is_a_warning(rows):
    table = three_periods().assign(n11=0, n01=0).iloc[rows]
    with pytest.warns(NoCasesWarning):
        model = sp.TrendInTrend().fit(table)
    assert model.summary(nuisance=True)["note"].tolist() == ["no cases"] * 2
    assert model.score(three_periods()) == 0
    assert np.isnan(model.goodness_of_fit()["p_value"])


def test_a_fit_that_stops_early_says_so(table):
    with pytest.warns(ConvergenceWarning):
        assert np.isnan(effect(table, max_iter=1)["lower"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_sparse_tables_reach_the_highest_peak(seed):
    rng = np.random.default_rng(seed)
    table, other = (draw_table(rng, 0.5, 400, 0.002, 3, 8, np.arange(8) / 20) for _ in range(2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SeparationWarning)
        warnings.simplefilter("ignore", IdentifiabilityWarning)
        model = sp.TrendInTrend().fit(table)
    profile = model._result.profile
    peaks = [
        -optimize.minimize(
            lambda x: (-(at := profile.objective(x)).loglik, -at.gradient),
            np.r_[contrast, 0.0, np.ones(6)],
            jac=True,
            bounds=[(-0.999, 0.999), (-1, 1)] + [(1e-9, None)] * 6,
        ).fun
        for contrast in (-0.9, 0.0, 0.9)
    ]
    assert model.converged_
    assert model.loglik_ > max(peaks) - 1e-6
    assert np.isfinite(model.score(other))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="n00"), "no column 'n00'"),
        (lambda t: t.assign(n11=[0, -1, 0]), "n11 is not a count"),
        (lambda t: t.assign(n01=["<5", "7", "9"]), "n01 is not a count"),
        (lambda t: t.assign(period=[1, 2, 2]), "period is repeated"),
        (lambda t: t.assign(period=[1, 2, None]), "period is missing"),
        (lambda t: t.assign(period=[1, 2, np.inf]), "period is not a time"),
        (lambda t: t.assign(period=["Q1", "Q2", "Q10"]), "period is not a time"),
        (lambda t: t.assign(follow_up0=2.0), "follow_up0 is not above 0"),
        (lambda t: t.assign(adjust__age=1), "cannot use the columns 'adjust__age'"),
        (lambda t: t.assign(drug=["A", "A", "B"]), "one drug"),
    ],
)
def test_a_bad_table_is_refused(change, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.TrendInTrend().fit(change(three_periods()))


def test_a_robust_interval_is_refused_with_the_remedy():
    with pytest.raises(sp.DesignError, match="bootstrap"):
        sp.TrendInTrend(interval="robust").fit(three_periods())


def test_score_is_the_gain_over_one_risk_for_all():
    # The model is saturated here, so its risks are the observed ones.
    def loglik(events, persons):
        return events * np.log(events / persons) + (persons - events) * np.log1p(-events / persons)

    fitted = 2 * loglik(1_000, 100_000) + loglik(800, 20_000) + loglik(600, 80_000)
    model = sp.TrendInTrend().fit(three_periods())
    assert model.score(three_periods()) == pytest.approx(fitted - loglik(3_400, 300_000))
    halves = pd.concat([three_periods().assign(stratum=k) for k in (1, 2)])
    halves[COUNTS] //= 2
    assert sp.TrendInTrend().fit(halves).score(halves) == pytest.approx(
        model.score(three_periods())
    )


def test_score_is_finite_on_what_the_fit_thought_impossible():
    well = three_periods().assign(stratum=2, n11=0, n01=0)
    model = sp.TrendInTrend().fit(pd.concat([three_periods(), well]))
    assert -np.inf < model.score(three_periods().assign(stratum=2)) < 0
    assert np.isfinite(model.score(three_periods((5, 900, 3, 2))))
    assert np.isfinite(model.score(three_periods().assign(period=[1e5, 2e5, -3e5])))
    assert model.score(three_periods().assign(stratum=3)) == 0
    assert model.score(well) == 0


def test_influence_predicts_the_fit_without_a_share_of_a_cell(table):
    model = sp.TrendInTrend().fit(table)
    influence = model.influence(table)["exposure"]
    row = int(np.argmax(influence.abs()))
    larger = table.assign(
        **{key: table[key] * np.where(table.index == row, 99, 100) for key in COUNTS}
    )
    change = model.coef_[0] - sp.TrendInTrend().fit(larger).coef_[0]
    assert influence.iloc[row] / 100 == pytest.approx(change, rel=0.02)
    with pytest.raises(sp.DesignError, match="table that was fitted"):
        model.influence(table.iloc[1:])
