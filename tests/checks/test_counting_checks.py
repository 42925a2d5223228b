import numpy as np
import pytest

from skpharmaco.checks.repeated_codes import RepeatedCodes, warn_of_repeated_codes
from skpharmaco.checks.same_day import SameDayCounts, warn_of_same_day_treatment
from skpharmaco.exceptions import DesignWarning
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import pack, person_of


def keys(person, day):
    return np.unique(pack(np.asarray(person), np.asarray(day)))


def test_same_day_counts_by_hand():
    prescriptions = pack(np.array([0, 0, 0, 1, 2]), np.array([10, 10, 13, 10, 11]))
    counts = SameDayCounts.of(keys([0, 0, 1, 1, 2], [10, 14, 17, 18, 10]), prescriptions)
    # Lags: 0; 4 and 1; 7; none, as 8 is too long; none, as the prescription comes later.
    assert counts == SameDayCounts(1, 1, 3, same_day_persons=1, next_week_persons=2)


@pytest.mark.parametrize("lasts", [2, 3, 14])
@pytest.mark.parametrize("n", [100, 5_000])
def test_an_effect_that_starts_on_day_zero_is_no_same_day_treatment(n, lasts):
    rng, rate = np.random.default_rng(0), np.where(np.arange(100) < lasts, 10.0, 1.0)
    person, prescriptions = np.arange(n), keys(np.arange(n), np.zeros(n, dtype=int))
    fired = [
        SameDayCounts.of(keys(person, rng.choice(100, n, p=rate / rate.sum())), prescriptions)
        for _ in range(50)
    ]
    assert sum(each.stands_out for each in fired) <= 2


def test_same_day_treatment_warns():
    person = np.arange(1_000)
    day = np.where(person < 50, 0, person % 200)
    with pytest.warns(DesignWarning, match="A: 54 events fall on the day.*Do this"):
        warn_of_same_day_treatment(keys(person, day), keys(person, 0 * person), "A", "Do this.")


def observed(n, days):
    return Intervals(np.arange(n), np.zeros(n, dtype=int), np.full(n, days - 1))


def test_repeated_codes_by_hand():
    # Of the 190 pairs of 20 days, 78 are more than 7 days apart.
    found = RepeatedCodes.of(keys([0, 0, 0], [0, 1, 5]), observed(1, 20))
    assert (found.span, found.observed, found.expected) == (7, 3, pytest.approx(3 * 112 / 190))


@pytest.mark.parametrize(
    ("days", "within", "quarantine"), [(1461, 30, 30), (120, 5, 7), (3000, 80, 90)]
)
def test_repeats_warn_and_independent_recurrences_do_not(days, within, quarantine):
    rng, n = np.random.default_rng(0), 300
    for _ in range(20):
        person = np.repeat(np.arange(n), rng.poisson(2, n))
        day = rng.integers(0, days - within, len(person))
        warn_of_repeated_codes(keys(person, day), observed(n, days), "")
    again = keys(np.r_[person, person], np.r_[day, day + rng.integers(1, within + 1, len(day))])
    lone = again[np.isin(person_of(again), np.flatnonzero(np.bincount(person) == 1))]
    with pytest.warns(DesignWarning, match=f"look repeated.*Wait {quarantine} days"):
        warn_of_repeated_codes(lone, observed(n, days), "Wait {days} days.")
