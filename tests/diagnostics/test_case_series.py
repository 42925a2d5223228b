import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skpharmaco as sp
from tests.series import add_rows, as_dates, base_series, sccs_study

EVENT_DAYS = (45, 50, 1, 51, 100, 20, 30, 35, 60, 90)


def checks(tables, **arguments):
    return sp.diagnose(sccs_study(**arguments), sp.make_cohort(**tables)).set_index("check")


@pytest.mark.slow
@pytest.mark.parametrize("convert", [lambda x: x, lambda x: as_dates(x, "1969-12-01")])
def test_the_added_windows_by_hand(convert):
    report = checks(convert(base_series(EVENT_DAYS)))
    # Days 11 to 40 hold 3 events, and the 60 days that are left outside the window hold 5.
    assert report.loc["pre-exposure", "value"] == pytest.approx((3 / 30) / (5 / 60))
    assert report.loc["pre-exposure", "note"] == "3 events in 300 days"
    # Days 71 to 100 hold 2, and the other 60 hold 6.
    assert report.loc["end of observation", "value"] == pytest.approx((2 / 30) / (6 / 60))


def test_the_models_own_pre_exposure_windows_are_checked():
    tables, window = base_series(EVENT_DAYS), [(-25, -11), (-10, -1), (0, 9)]
    own = sccs_study(window=window).fit(sp.make_cohort(**tables))[-1].summary().iloc[:2]
    report = checks(tables, window=window)
    found = report.loc["pre-exposure"]
    assert found["term"].tolist() == own.index.tolist()
    np.testing.assert_allclose(
        found[["value", "lower", "upper"]], own[["estimate", "lower", "upper"]], rtol=1e-5
    )
    assert report.loc["minimum detectable ratio", "term"] == "A days 0 to 9"


def test_the_last_days_leave_out_a_gap_in_observation():
    tables = base_series((45, 50, 1, 51, 100))
    tables["persons"] = tables["persons"].assign(observation_end=80)
    tables = add_rows(
        tables, "persons", person_id=[1, 2, 3, 4, 5], observation_start=96, observation_end=100
    )
    assert checks(tables).loc["end of observation", "note"] == "1 event in 75 days"  # 5 x (10 + 5)


def test_the_detectable_ratio_counts_exposed_cases_only():
    tables = base_series(np.arange(120) % 100 + 1)
    tables["prescriptions"] = tables["prescriptions"].iloc[:100]
    row = checks(tables).loc["minimum detectable ratio"]
    assert (row["value"], row["verdict"]) == (pytest.approx(2.1958, abs=5e-5), "pass")


@pytest.mark.slow
@pytest.mark.parametrize("window", [(200, 210), (-40, 59)], ids=["nobody", "all time"])
def test_nothing_is_detectable_if_nobody_or_all_time_is_at_risk(window):
    row = checks(base_series(), window=window).loc["minimum detectable ratio"]
    assert (row["value"], row["verdict"]) == (np.inf, "fail")


@pytest.mark.slow
@pytest.mark.parametrize(("n_cases", "verdict"), [(479, "fail"), (269, "pass"), (270, "fail")])
def test_the_outcome_is_rare_up_to_a_tenth(n_cases, verdict):
    tables = base_series(np.arange(2_694) % 100 + 1)
    tables["events"] = tables["events"].iloc[:n_cases]
    row = checks(tables, first_event_only=True, interval="wald").loc["rare outcome"]
    assert (row["value"], row["verdict"]) == (pytest.approx(n_cases / 2_694), verdict)
    assert checks(tables, interval="wald").loc["rare outcome", "verdict"] == "pass"


@pytest.mark.slow
def test_cases_alone_cannot_tell_whether_the_outcome_is_rare():
    row = checks(base_series(), first_event_only=True).loc["rare outcome"]
    assert row["verdict"] == "not evaluated"
    assert "whole population" in row["note"]


@pytest.mark.slow
@pytest.mark.parametrize("calendar_bands", [None, [200, 500]])
def test_time_stability_equals_the_formula_day_by_day(calendar_bands):
    rng, n = np.random.default_rng(0), 400
    start = rng.integers(0, 300, n)
    end = start + rng.integers(40, 600, n)
    day = start + 1 + ((end - start - 1) * rng.random(n) ** 3).astype(int)
    tables = base_series(day)
    tables["persons"] = tables["persons"].assign(observation_start=start, observation_end=end)
    tables["prescriptions"]["date"] = start + 20
    study = sccs_study(calendar_bands=calendar_bands, interval="wald")
    fitted = study.fit(sp.make_cohort(**tables))[-1]

    days = np.arange(end.max() + 1)
    multiplier = np.exp(np.r_[0, fitted.coef_[1:]])[np.digitize(days, calendar_bands or [])]
    rate = ((start[:, None] <= days) & (days <= end[:, None])) * multiplier
    by_day = {"E": (rate.T / rate.sum(axis=1)).sum(axis=1), "O": np.bincount(day, None, len(days))}
    months = pd.DataFrame(by_day).groupby(days.astype("M8[D]").astype("M8[M]")).sum()
    x = np.r_[1.1, np.linspace(1, 10, 9_001)][:, None]
    high, low = (stats.poisson.logpmf(months["O"], months["E"].to_numpy() * k) for k in (x, 1 / x))
    loglik = np.logaddexp(high, low).sum(axis=1)

    row = sp.diagnose(study, sp.make_cohort(**tables)).set_index("check").loc["time stability"]
    assert row["value"] == pytest.approx(x[loglik.argmax(), 0], abs=1e-3)
    assert row["value"] > 1.1
    assert stats.chi2.isf(row["p_value"], 1) == pytest.approx(2 * (loglik.max() - loglik[0]), 1e-3)


def rising_and_ending(n):
    """The rate is four times as high from day 500 on, and three events in ten end observation."""
    rng = np.random.default_rng(0)
    day = rng.integers(0, 500, n) + 500 * (rng.random(n) < 0.8)
    end = day + np.ceil(rng.exponential(np.where(rng.random(n) < 0.3, 20, 3_000)))
    tables = base_series(day)
    tables["persons"] = tables["persons"].assign(
        observation_start=0, observation_end=np.minimum(end, 999), censored=end < 999
    )
    return tables


@pytest.mark.slow
def test_a_weighted_semiparametric_series_is_as_stable_as_one_with_age_bands():
    tables = rising_and_ending(300)
    tables["persons"]["birth_date"] = -20_000 - 13 * np.arange(300)
    tables["prescriptions"]["date"] = 3 * np.arange(300)
    free, banded = (
        sp.diagnose(
            make_pipeline(sp.SCCSTransformer(age_bands=ages), sp.EventDependentSCCS(model="EWI")),
            sp.make_cohort(**tables),
        ).set_index("check")["value"]["time stability"]
        for ages in ("event_times", "auto")
    )
    assert free == pytest.approx(banded, rel=1e-4)


@pytest.mark.slow
def test_a_trend_in_the_users_offset_counts_beside_the_weights():
    tables = rising_and_ending(1_500)

    def stability(ratio):
        def known_trend(X):
            offset = X["offset"] + np.log(ratio) * (X["first_day"] >= 500)
            return X.assign(offset=offset).drop(columns="adjust__calendar")

        steps = sp.SCCSTransformer(calendar_bands=[500]), FunctionTransformer(known_trend)
        study = make_pipeline(*steps, sp.EventDependentSCCS(model="EWI"))
        report = sp.diagnose(study, sp.make_cohort(**tables)).set_index("check")
        return report.loc["time stability", "verdict"]

    assert (stability(4), stability(1)) == ("pass", "fail")


def test_one_month_has_nothing_to_compare():
    tables = base_series((1, 5, 12, 20))
    tables["persons"]["observation_end"], tables["prescriptions"]["date"] = 25, 10
    row = checks(tables).loc["time stability"]
    assert row["verdict"] == "not evaluated"
    assert np.isnan(row["value"])


@pytest.fixture(scope="module")
def cohort():
    return sp.datasets.make_registry(2_000, event_rate=0.03).cohort()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "terms"),
    [
        ({"window": [(-14, -1), "supply"], "washout": 14, "grace_period": 7}, ["N05A* supply"]),
        ({"by": "dose", "modifiers": "sex"}, 2),
        ({"segment_length": "2y", "age_bands": []}, 1),
        ({"window_shape": "spline", "age_bands": "spline"}, ["N05A* days 0 to 27"]),
        ({"age_bands": "event_times"}, 1),
        ({"comparator": "N06A*", "stratify_age_by": "sex", "age_bands": ["65y"]}, 2),
    ],
    ids=str,
)
def test_every_kind_of_series_is_checked(cohort, arguments, terms):
    study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke", **arguments), sp.SCCS())
    report = sp.diagnose(study, cohort)
    assert set(report["verdict"][report["check"] != "late refills"]) == {"pass"}
    found = report["term"][report["check"] == "minimum detectable ratio"].tolist()
    assert (len(found) if isinstance(terms, int) else found) == terms


@pytest.mark.slow
def test_event_dependent_exposure_is_not_asked_for_independent_exposure(cohort):
    transformer = sp.SCCSTransformer("N05A*", "stroke", window=7, first_event_only=True)
    study = make_pipeline(transformer, sp.EventDependentExposureSCCS())
    report = sp.diagnose(study, cohort).set_index("check")
    assert "does not apply" in report.loc["pre-exposure", "note"]
    skipped = ["pre-exposure", "end of treatment", "later treatment", "repeated codes"]
    skipped.append("before the first use")
    assert report["value"].drop(skipped).notna().all()
