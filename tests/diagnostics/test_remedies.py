"""Each trap of a case series is reported, and its remedy gives the truth."""

from collections import Counter

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.designs.sccs.worlds import World
from tests.validation.sccs_remedies import ACUTE, SOUND, TRAPS, alarms, failed_checks


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAPS)
def test_the_user_is_told_and_the_remedy_gives_the_truth(name):
    told, _, after = TRAPS[name].run(seed=0)
    assert told
    assert after["se"] < 0.15
    assert abs(after["coef"] - np.log(TRAPS[name].truth)) < 3 * after["se"]


@pytest.mark.slow
def test_sound_worlds_seldom_raise_an_alarm():
    fired = Counter(each for name in SOUND for seed in range(2) for each in alarms(name, seed))
    assert max(fired.values(), default=0) <= 1


@pytest.mark.slow
def test_repeated_codes_are_not_blamed_on_the_calendar():
    world, study = World.make(0, 300), make_pipeline(sp.SCCSTransformer(), sp.SCCS())
    once, repeated = (
        sp.diagnose(study, each.cohort()).set_index("check") for each in (world, world.recoding())
    )
    assert repeated.loc["repeated codes", "verdict"] == "fail"
    for check in ("time stability", "pre-exposure", "risk beyond the window"):
        assert repeated.loc[check, "value"] == pytest.approx(once.loc[check, "value"])


@pytest.mark.slow
def test_the_sample_size_that_is_advised_makes_a_ratio_detectable():
    few, enough = 6, sp.sccs_sample_size(5.0, 28 * 2 / 1_461, exposed_share=0.8)
    for n_cases, fails in [(few, True), (enough, False)]:
        failed = failed_checks(World.make(0, n_cases, **ACUTE).cohort())["check"]
        assert ("minimum detectable ratio" in set(failed)) == fails
