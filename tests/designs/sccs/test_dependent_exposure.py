from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, NoCasesWarning, SeparationWarning
from tests.contract import FRAME_CHECKS, sklearn_checks
from tests.series import add_rows, as_dates, base_series
from tests.validation.event_dependent_sccs import dose_cohort, doses, evidence


def study(**arguments):
    transformer = sp.SCCSTransformer(**{"window": 10, **arguments})
    return make_pipeline(transformer, sp.EventDependentExposureSCCS())


def effect(tables, **arguments):
    return study(**arguments).fit(sp.make_cohort(**tables))[-1].summary().iloc[0]


def two_doses():
    tables = base_series((45, 60, 75, 90))
    return add_rows(tables, "prescriptions", person_id=[3, 4], date=71, drug="A")


def test_one_dose_is_the_case_series_from_the_dose_on():
    # The event on day 1 precedes the dose. Of the others, two are in 10 days and two in 50.
    row = effect(base_series())
    assert row["estimate"] == pytest.approx(5)
    assert row["se"] == pytest.approx(np.sqrt(1 / 2 + 1 / 2))
    assert row["n_events"] == 2


def test_two_doses_by_hand():
    # From dose 1, 10 days of 60 are at risk: they hold one event, and the others 2 + 1/r, since
    # day 75 is in the window of dose 2. From dose 2, 10 of 30: one event in, and one out. So
    # 1 - (3 + 1/r) r / (r + 5) + 1 - 2 r / (r + 2) = 0, which is 3 r^2 + 3 r - 18 = 0, or r = 2.
    row = effect(two_doses())
    assert row["estimate"] == pytest.approx(2)
    # The persons' terms of that sum, and its slope in log r.
    terms = np.array([5 / 7, -2 / 7, -1 / 7 + 1 / 2, -2 / 7 - 1 / 2])
    slope = 3.5 * 10 / 49 - 1 / 7 + 2 / 4
    assert row["se"] == pytest.approx(np.sqrt(terms @ terms) / slope)


def test_later_doses_dates_and_row_order_change_nothing():
    later = add_rows(two_doses(), "prescriptions", person_id=[1, 2], date=[71, 61], drug="A")
    assert effect(as_dates(later, "1969-11-01"))["estimate"] == pytest.approx(2)
    design = study()[0].fit_transform(sp.make_cohort(**later)).sample(frac=1, random_state=0)
    fit = sp.EventDependentExposureSCCS().fit(design)
    assert fit.coef_ == pytest.approx(np.log(2))
    influence = fit.influence(design).to_numpy()
    np.testing.assert_allclose(influence.T @ influence, fit.covariance_)


@pytest.mark.parametrize(("dose", "ratio"), [(1, (2 / 10) / (3 / 90)), (-4, (2 / 5) / (3 / 95))])
def test_a_dose_on_or_before_the_first_day_counts_once(dose, ratio):
    tables = base_series((1, 5, 30, 60, 90))
    tables["prescriptions"]["date"] = dose
    assert effect(tables)["estimate"] == pytest.approx(ratio)


def test_a_dose_in_a_gap_opens_a_series_after_it():
    tables = base_series((46, 50, 60, 70, 80))
    tables["persons"]["observation_end"] = 30
    later = {"person_id": range(1, 6), "observation_start": 46, "observation_end": 100}
    assert effect(add_rows(tables, "persons", **later))["estimate"] == pytest.approx(
        (2 / 5) / (3 / 50)
    )


@pytest.mark.parametrize(("days", "ratio"), [((60, 75 + 9, 90), 0), ((45, 46, 72), np.inf)])
def test_separation_is_zero_or_infinity(days, ratio):
    tables = add_rows(base_series(days), "prescriptions", person_id=[3], date=71, drug="A")
    with pytest.warns(SeparationWarning):
        row = effect(tables)
    assert row["estimate"] == ratio
    assert 0 < row["upper" if ratio == 0 else "lower"] < np.inf


@pytest.mark.parametrize(
    ("tables", "arguments", "remedy"),
    [
        (base_series(), {"window": [(-7, -1), 10]}, "opens before its dose"),
        (
            add_rows(base_series(), "events", person_id=[1], date=7, event="bleed"),
            {},
            "first_event",
        ),
        (base_series([100] * 5), {}, "would have ended without the event"),
    ],
)
def test_data_that_do_not_suit_are_refused(tables, arguments, remedy):
    with pytest.raises(sp.DesignError, match=remedy):
        effect(tables, **arguments)


def test_the_semiparametric_form_and_other_intervals_are_refused():
    cohort = dose_cohort(0, 50, 2)
    with pytest.raises(sp.DesignError, match="no semiparametric form"):
        study(age_bands="event_times").fit(cohort)
    with pytest.raises(sp.DesignError, match="'robust'"):
        study().set_params(eventdependentexposuresccs__interval="wald").fit(cohort)


def test_doubtful_assumptions_are_reported():
    with pytest.warns(DesignWarning, match="2 doses are followed by another"):
        effect(add_rows(two_doses(), "prescriptions", person_id=[2, 4], date=46, drug="A"))
    with pytest.warns(DesignWarning, match="3 events are on the last day"):
        effect(base_series((45, 60, 100, 100, 100)))
    early, late = base_series(), base_series((45, 90, 93, 95, 96, 97, 98, 99))
    early["persons"]["censored"] = late["persons"]["censored"] = 1
    effect(early)  # These ends owe nothing to the events.
    with pytest.warns(DesignWarning, match="seems to end observation"):
        effect(late)


def test_no_cases_is_a_warning():
    design = study()[0].fit_transform(sp.make_cohort(**base_series()))
    with pytest.warns(NoCasesWarning):
        fit = sp.EventDependentExposureSCCS().fit(design.iloc[:0])
    assert fit.summary()["estimate"].isna().all()
    assert fit.score(design) == 0


@pytest.mark.slow
def test_doses_that_stop_bias_only_the_standard_model():
    table = evidence(partial(doses, ratio=3), 1_000, runs=10).droplevel([0, 2])
    assert table.loc["standard", "bias"] > 0.5
    ours = table.loc["doses may stop"]
    assert abs(ours["bias"]) < 3 * ours["mean_se"] / np.sqrt(10)
    assert ours["coverage"] >= 0.8


@pytest.mark.slow
def test_a_search_finds_the_window_with_a_spline_for_age():
    search = GridSearchCV(study(age_bands="spline"), {"sccstransformer__window": [5, 14, 28]}, cv=2)
    assert search.fit(dose_cohort(0, 600, 4)).best_params_ == {"sccstransformer__window": 14}
    assert len(pd.unique(sp.baseline_curve(search)["estimate"])) > 300


@pytest.mark.slow
@sklearn_checks(sp.EventDependentExposureSCCS())
def test_generic_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(check):
    check(study(by="dose", age_bands=[150]), dose_cohort(0, 400, 3))
