import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import IdentifiabilityWarning, NoCasesWarning


def cohort_of(dates, persons=None, study_period=("2014-01-01", "2014-12-31"), **columns):
    rows = [(person, day, "A") for person, days in dates.items() for day in days]
    prescriptions = pd.DataFrame(rows, columns=["person_id", "date", "drug"]).assign(**columns)
    return sp.make_cohort(persons, prescriptions, study_period=study_period)


@pytest.mark.parametrize(("reverse", "times"), [(False, [0.5, 364.5]), (True, [364.5, 0.5])])
def test_the_first_and_last_day_are_kept_with_a_finite_likelihood(reverse, times):
    cohort = cohort_of({1: ["2014-01-01"], 2: ["2014-12-31"]})
    transformer = sp.WaitingTimeTransformer(start="2014-01-01", end="2014-12-31", reverse=reverse)
    design = transformer.fit_transform(cohort)
    assert design["waiting_time"].tolist() == times
    assert design["window"].tolist() == [365, 365]
    with pytest.warns(IdentifiabilityWarning):
        assert np.isfinite(sp.WaitingTimeDistribution().fit(design).loglik_)


@pytest.mark.parametrize(("reverse", "time", "quantity"), [(False, 5.5, 2), (True, 10.5, 3)])
def test_one_dispensing_a_person_gives_the_time_and_the_covariates(reverse, time, quantity):
    dates = {1: [9, 15, 30, 41], 2: [9, 41]}
    cohort = cohort_of(dates, study_period=(1, 50), quantity=[1, 2, 3, 4, None, None])
    transformer = sp.WaitingTimeTransformer(
        start=10, end=40, reverse=reverse, covariates="quantity"
    )
    assert transformer.fit_transform(cohort).to_numpy().tolist() == [[1, time, 31, quantity]]
    assert transformer.attrition(cohort)["persons"].tolist() == [2, 2, 1]


def test_no_dispensing_in_the_window_is_a_plain_outcome():
    cohort = cohort_of({1: [5]}, study_period=(1, 400))
    study = make_pipeline(sp.WaitingTimeTransformer(start=10), sp.WaitingTimeDistribution())
    with pytest.warns(NoCasesWarning):
        study.fit(cohort)
    model, design = study[-1], study[0].transform(cohort)
    assert model.summary()["estimate"].isna().all()
    assert np.isnan([model.prevalence_, model.aic_, *model.predict_duration(cohort)]).all()
    assert model.goodness_of_fit(design).isna().all()
    assert study.score(cohort) == 0


def test_a_person_must_be_observed_on_every_day_of_the_window():
    persons = pd.DataFrame(
        [(1, 10, 40), (2, 11, 40), (3, 10, 39), (4, 1, 20), (4, 22, 50)],
        columns=["person_id", "observation_start", "observation_end"],
    )
    cohort = cohort_of({person: [15] for person in range(1, 5)}, persons, None)
    transformer = sp.WaitingTimeTransformer(start=10, end=40)
    assert transformer.fit_transform(cohort)["person_id"].tolist() == [1]
    assert transformer.attrition(cohort)["persons"].tolist() == [4, 1, 1]


@pytest.mark.parametrize(("reverse", "times"), [(None, [0.5, 29.5]), (False, [9.5, 0.5])])
def test_windows_end_on_each_index_date(reverse, times):
    persons = pd.DataFrame({"person_id": [1, 2, 3], "index_date": [50, 80, 80]})
    cohort = cohort_of({1: [30, 50, 51], 2: [51], 3: [50, 81]}, persons, (1, 100))
    design = sp.WaitingTimeTransformer(window=30, reverse=reverse).fit_transform(cohort)
    assert design["waiting_time"].tolist() == times


@pytest.mark.parametrize(
    ("arguments", "period"),
    [({}, (136, 500)), ({"start": 7}, (7, 371)), ({"end": 400, "window": "4w"}, (373, 400))],
)
def test_the_calendar_window_is_completed_by_default(arguments, period):
    fitted = sp.WaitingTimeTransformer(**arguments).fit(cohort_of({1: [5]}, None, (1, 500)))
    assert (fitted.start_, fitted.end_) == period


@pytest.mark.parametrize(("reverse", "expected"), [(False, [8, 9, 10]), (True, [0, 1, 2])])
def test_random_index_dates_open_or_close_a_window(reverse, expected):
    # The dates are 20, 21 or 22; a window of 11 days holds day 30, or day 20.
    cohort = cohort_of({1: [20 if reverse else 30], 2: [1]}, study_period=(1, 100))
    transformer = sp.WaitingTimeTransformer(
        start=20, end=22, window=11, reverse=reverse, n_index_dates=300, random_state=0
    )
    design = transformer.fit_transform(cohort)
    counts = (design["waiting_time"] - 0.5).value_counts().sort_index()
    assert counts.index.tolist() == expected
    assert counts.sum() == 300
    assert counts.min() > 70
    assert transformer.attrition(cohort)["set_aside"].sum() == 300
    pd.testing.assert_frame_equal(transformer.fit(cohort).transform(cohort), design)


def test_random_windows_that_outrun_observation_are_dropped():
    cohort = cohort_of({1: [30]}, study_period=(1, 31))
    transformer = sp.WaitingTimeTransformer(
        start=20, end=22, window=11, n_index_dates=50, random_state=0
    )
    assert set(transformer.fit_transform(cohort)["waiting_time"]) == {9.5, 10.5}


def test_large_ids_leap_days_and_stacked_records():
    ids = [9007199254740992, 9007199254740993]
    prescriptions = pd.DataFrame({"person_id": ids, "date": "1968-03-01", "drug": "A"})
    records = sp.stack_records(None, prescriptions, study_period=("1968-01-01", "1968-12-31"))
    design = sp.WaitingTimeTransformer(start="1968-01-01", end="1968-12-31").fit_transform(records)
    assert design["person_id"].tolist() == ids
    assert design.iloc[0, 1:].tolist() == [60.5, 366]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 9, "end": 8}, "before start"),
        ({"start": 1, "end": 50, "window": 30}, "two of the three"),
        ({"start": "2014-01-01"}, "day number"),
        ({"window": 30}, "index_date"),
        ({"n_index_dates": 2}, "needs start and end"),
        ({"start": 1, "n_index_dates": 10**9}, "the limit is"),
        ({"covariates": "dose"}, "names 'dose'"),
        ({"covariates": "window"}, "needs the name"),
        ({"drug": ["A", "B"]}, "one drug"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    cohort = cohort_of({1: [5, 6]}, study_period=(1, 400), drug=["A", "B"])
    with pytest.raises(sp.DesignError, match=message):
        sp.WaitingTimeTransformer(**{"drug": "A", **arguments}).fit_transform(cohort)
