"""Chance alone raises few alarms, and the checks still see the faults."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.advice.examination import examine, fitted_study
from skpharmaco.checks.contract import Check, ratio_within, wald_limits
from skpharmaco.exposure.late_refills import LateRefills
from skpharmaco.messages import Message
from skpharmaco.steps import AddFirst, Keep, SampleControls
from skpharmaco.timeline.intervals import Intervals
from tests.series import base_series
from tests.validation.stress.cells import ROWS
from tests.validation.stress.studies import DESIGNS, QUESTION, Run


@pytest.mark.parametrize(("n_tests", "verdict"), [(2, "fail"), (10, "pass")])
def test_the_tests_of_one_study_share_one_level(n_tests, verdict):
    """The first ratio is beyond its threshold, with p = 0.012."""

    def ratios(_):
        for coef in [2.5] + [0] * (n_tests - 1):
            yield ratio_within(wald_limits(coef, 1), 1.25, "", Message("a ratio"))

    class Tested(sp.SCCS):
        def _checks(self):
            return [Check("ratios", ratios, "", "")]

    design = sp.SCCSTransformer(window=10).fit_transform(sp.make_cohort(**base_series()))
    row = sp.diagnose(Tested(), design).iloc[0]
    assert row["verdict"] == verdict
    assert ("one of 10 tests" in row["note"]) == (verdict == "pass")


def test_no_automatic_age_band_is_fitted_to_one_event():
    """Only eight weeks of each adult are analysed, so the ratio is 45 / 15."""
    person = np.arange(60)
    persons = pd.DataFrame({"person_id": person, "birth_date": -20_000 - 100 * person})
    doses = pd.DataFrame({"person_id": person, "date": 500, "drug": "A"})
    day = 500 + 11 * person % 28 + 28 * (person % 4 == 0)
    events = pd.DataFrame({"person_id": person, "date": day, "event": "E"})
    cohort = sp.make_cohort(persons, doses, events, study_period=(0, 560))
    study = make_pipeline(sp.SCCSTransformer(window=28, control_window=(28, 55)), sp.SCCS())
    assert study.fit(cohort)[-1].summary()["estimate"].tolist() == pytest.approx([3])


@pytest.mark.parametrize(("mean_gap", "are_late"), [(85, False), (5, True)])
def test_frequent_new_courses_are_not_late_refills(mean_gap, are_late):
    gaps = np.ceil(-mean_gap * np.log(np.linspace(0.004, 0.996, 120))).astype(int)
    first = np.cumsum(np.r_[0, gaps + 28])
    episodes = Intervals(np.zeros_like(first), first, first + 27)
    assert (LateRefills.find(episodes) is not None) == are_late


@pytest.mark.slow
def test_earlier_use_shows_a_frailty_among_entry_death_and_stays():
    heard, _ = Run(ROWS["Together: chronic care"], 300_000, 0).listen(DESIGNS["Case-control"])
    assert heard == ["users differ from non-users"]


@pytest.mark.slow
def test_trend_in_trend_is_told_of_the_recurrences_that_it_leaves_out():
    study = DESIGNS["Trend-in-trend"]
    heard, first_advice = Run({"age", "frailty", *study.needs}, 20_000, 0).listen(study)
    assert heard == ["the event is common"]
    assert "period='month'" in first_advice()[1]


def row_of(check, study, data):
    with warnings.catch_warnings(action="ignore"):
        found = examine(*fitted_study(study, data))
    return next(finding for each, finding in found if each.name == check)


@pytest.mark.slow
def test_a_mild_season_is_seen_in_a_small_series():
    """Use that follows the season by 50%, and events by 25%, raise the ratio by 6%."""
    study = DESIGNS["Case series"].pipeline
    mild, none = (
        row_of("season", study, Run(on, 16_000, 0).data("cohort")) for on in (["season"], [])
    )
    assert (mild.passes, none.passes) == (False, True)
    assert mild.value == pytest.approx(1.25, abs=0.1)


@pytest.mark.slow
def test_time_controls_among_new_users_have_an_uneven_trend():
    design = sp.CaseTimeControlTransformer(**QUESTION, exposure="last_day"), sp.CaseTimeControl()
    users = AddFirst("start", drug="drug", washout="1y"), Keep("start", "new users")
    cohort = Run(["refills", "common"], 40_000, 0).data("cohort")
    everybody, new = (
        row_of("uneven trend", make_pipeline(*steps, *design), cohort)
        for steps in (
            [SampleControls(random_state=0)],
            [*users, SampleControls(entry="start", random_state=0)],
        )
    )
    assert (everybody.passes, new.passes) == (True, False)
    assert new.value < 1
