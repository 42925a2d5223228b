import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skpharmaco as sp
from skpharmaco.exceptions import IdentifiabilityWarning
from tests.designs.trend.tables import COUNTS, draw_table, paper_fit, three_periods

pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.SeparationWarning")

PLAN = pd.DataFrame({"stratum": 1, "period": [1, 2, 3], "n1": [0, 20_000, 0]})
PLAN["n0"] = 100_000 - PLAN["n1"]


def test_goodness_of_fit_by_hand():
    # Four periods without exposure have 1,000 +- 50 events, in a pattern without a slope.
    outer = three_periods().iloc[[0, 2]].assign(period=[0, 4], n01=1_050, n00=98_950)
    inner = three_periods().replace({1_000: 950, 99_000: 99_050})
    test = sp.TrendInTrend().fit(pd.concat([outer, inner])).goodness_of_fit()
    assert test.tolist() == pytest.approx([4 * 50**2 / 990, 2, np.exp(-2 * 50**2 / 990)])


def test_a_saturated_model_and_a_single_stratum_leave_nothing_to_test():
    model = sp.TrendInTrend().fit(three_periods())
    for test in (model.goodness_of_fit(), model.heterogeneity()):
        assert test["df"] == 0
        assert np.isnan(test["p_value"])


def test_heterogeneity_agrees_with_the_likelihood_ratio():
    # By symmetry neither stratum has a trend, so they can be fitted apart.
    strata = [three_periods(), three_periods((800, 19_200, 660, 79_340)).assign(stratum=2)]
    together = sp.TrendInTrend().fit(pd.concat(strata))
    deviance = 2 * (sum(sp.TrendInTrend().fit(each).loglik_ for each in strata) - together.loglik_)
    assert together.heterogeneity()["df"] == 1
    assert together.heterogeneity()["statistic"] == pytest.approx(deviance, rel=0.01)


def test_a_stratum_without_a_trend_has_no_ratio_of_its_own():
    flat = three_periods().assign(stratum=3, n11=90, n10=4_910, n01=500, n00=94_500)
    table = pd.concat([three_periods(), three_periods().assign(stratum=2), flat])
    assert sp.TrendInTrend().fit(table).heterogeneity()[["statistic", "df"]].tolist() == (
        pytest.approx([0, 1], abs=1e-6)
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [3_000, 100_000])
def test_p_values_are_uniform_when_the_model_holds(n):
    rng = np.random.default_rng(0)
    fits = [sp.TrendInTrend().fit(draw_table(rng, n=n)) for _ in range(80)]
    for test in ("goodness_of_fit", "heterogeneity"):
        assert stats.kstest([getattr(fit, test)()["p_value"] for fit in fits], "uniform")[1] > 0.01


def test_each_test_finds_its_fault():
    rng = np.random.default_rng(0)
    unequal = draw_table(rng, ratio=[1, 1, 1, 1, 3], n=500_000)
    assert sp.TrendInTrend().fit(unequal).heterogeneity()["p_value"] < 1e-4
    seasonal = draw_table(rng)
    seasonal["n01"] += np.where(seasonal["period"] % 4 == 0, seasonal["n01"] // 4, 0)
    assert sp.TrendInTrend().fit(seasonal).goodness_of_fit()["p_value"] < 1e-4


def test_power_is_that_of_the_expected_table():
    # At a risk of 1%, confounding of 2 and a ratio of 1.25 the exposed expect 500 events.
    expected = three_periods((500, 19_500, 600, 79_400))
    shift = np.sqrt(2 * (paper_fit(expected)[0] - paper_fit(expected, 0.0)[0]))
    power = sp.trend_in_trend_power(PLAN, 1.25, risk={1: 0.01}, confounding=2)
    assert power == pytest.approx(stats.norm.cdf([shift - 1.959964, -shift - 1.959964]).sum())
    # By hand: the total rises by 100, with a variance of about 1,100 + 1,000 / 2.
    assert power == pytest.approx(stats.norm.cdf(100 / 40 - 1.96), abs=0.02)
    assert sp.trend_in_trend_power(PLAN, 1, risk=0.01, alpha=0.1) == pytest.approx(0.1, abs=1e-4)


def test_the_detectable_ratio_has_the_power_asked_for():
    table = draw_table(np.random.default_rng(0))
    ratio = sp.trend_in_trend_detectable_ratio(table, power=0.9, alpha=0.01)
    assert sp.trend_in_trend_power(table, ratio, alpha=0.01) == pytest.approx(0.9)
    totals = table.groupby("stratum")[COUNTS].sum()
    risk = totals["n01"] / (totals["n01"] + totals["n00"])
    assert sp.trend_in_trend_power(table, ratio, risk=risk, alpha=0.01) == pytest.approx(0.9)


def test_nothing_is_detectable_without_a_trend_or_with_too_few_persons():
    flat = PLAN.assign(n1=100, n0=900)
    with pytest.warns(IdentifiabilityWarning):
        assert sp.trend_in_trend_power(flat, 3, risk=0.01) == 0
    with pytest.warns(IdentifiabilityWarning):
        assert sp.trend_in_trend_detectable_ratio(flat, risk=0.01) == np.inf
    few = PLAN.assign(n1=[0, 5, 0], n0=1_000)
    assert sp.trend_in_trend_detectable_ratio(few, risk=0.04) == np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ratio": 2}, "Pass risk"),
        ({"ratio": 0, "risk": 0.01}, "ratio must be"),
        ({"ratio": 200, "risk": 0.01}, "above 1"),
        ({"ratio": 2, "risk": 1.5}, "outside 0 to 1"),
        ({"ratio": 2, "risk": 0.01, "confounding": 6}, "outside 0 to 1"),
        ({"ratio": 2, "risk": {2: 0.01}}, "no value for the strata 1"),
    ],
)
def test_impossible_plans_are_refused(arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.trend_in_trend_power(PLAN, **arguments)
