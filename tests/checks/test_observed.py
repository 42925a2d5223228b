"""What the records show of an event's consequences, and of how rates move."""

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.checks.observed.consequences import SHARES, estimate_consequences
from skpharmaco.checks.observed.follow_up import Courses, Days, spread_days
from skpharmaco.checks.observed.rates import estimate_drift
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.timeline.intervals import Intervals
from tests.validation.stress.simulator import simulate


def consequences(frame):
    cohort = CohortArrays(frame)
    courses = Courses.of(cohort.prescriptions.matching(CodeSet("", ("drug",))))
    return estimate_consequences(cohort, courses, cohort.events)


def test_a_course_outlasts_a_late_refill():
    # The usual gap is 35 days, so a refill is due within 35 + 17.
    fills = pd.DataFrame({"person_id": 1, "date": [0, 30, 65, 117, 170], "drug": "drug"})
    fills = pd.concat([fills, fills[:3].assign(person_id=2)]).assign(days_supply=28)
    cohort = CohortArrays(sp.make_cohort(prescriptions=fills, study_period=(0, 400)))
    days = Courses.of(cohort.prescriptions).days
    assert (days.first.tolist(), days.last.tolist()) == ([0, 170, 0], [169, 222, 117])


def test_spread_days_take_one_day_of_each_stretch():
    sampled = spread_days(Intervals(np.array([0, 3]), np.array([5, -2]), np.array([7, -1])), 5)
    assert (sampled.person.tolist(), sampled.day.tolist()) == ([0, 0, 0, 3, 3], [5, 6, 7, -2, -1])


def test_shares_by_hand():
    # All are refilled on day 100 and every 30 days. Of 40 cases on day 205, 10 die on day 207, and
    # 15 of the other 30 stop. So a quarter are fatal, and half stop: the dead do not count.
    ids = np.arange(400)
    persons = pd.DataFrame({"person_id": ids, "death_date": np.where(ids < 10, 207, np.nan)})
    fills = pd.MultiIndex.from_product([ids, range(100, 600, 30)], names=["person_id", "date"])
    fills = fills.to_frame(index=False).query("person_id >= 25 or date < 205")
    found = consequences(
        sp.make_cohort(
            persons,
            fills.assign(drug="drug", days_supply=30),
            pd.DataFrame({"person_id": ids[:40], "date": 205, "event": "event"}),
            study_period=(0, 600),
            after_death="cut",
        )
    )
    # A few controls are cases on an earlier day.
    assert found.fatal.value == pytest.approx(0.25, abs=0.02)
    assert found.stop.value == pytest.approx(0.5, abs=0.02)
    assert found.lags["fatal"][:3] == pytest.approx([0, 0, 1], abs=0.05)
    assert np.isnan(found.prompt.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("switches", "truth"),
    [
        (("refills", "frailty", "death", "entry", "age", "rise"), {}),
        (("refills", "fatal", "stop"), {"fatal": 0.25, "stop": 0.3, "deter": 0.3}),
        # Half of all persons take the comparator. Of the other half, 15% have had the drug lately.
        (("refills", "prompt"), {"prompt": 0.15 * 0.85 / (1 + 0.85)}),
    ],
)
def test_shares_are_those_of_the_simulator(switches, truth):
    found = consequences(simulate(switches, 40_000, seed=0).cohort())
    for name in SHARES:
        share = getattr(found, name)
        assert share.se < (0.15 if name == "deter" else 0.05)
        assert abs(share.value - truth.get(name, 0)) < 3 * share.se, name


def test_cases_alone_tell_nothing():
    cohort = simulate(["fatal"], 2_000, seed=0).cohort()
    found = consequences(cohort[cohort["events"].list.len() > 0])
    assert np.isnan([getattr(found, name) for name in SHARES]).all()


def test_drift_is_that_of_the_simulator():
    cohort = CohortArrays(simulate(["season", "age", "rare"], 30_000, seed=0).cohort())
    drift = estimate_drift(cohort, Days(cohort.events.person, cohort.events.day))
    for found, truth in zip(drift[:3], (0, np.log(2) / 6, 0.25), strict=True):
        assert abs(found.value - truth) < 3 * found.se < 0.1
    assert (drift.peak + 30) % 365 < 90  # In mid-January.
