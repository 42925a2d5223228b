"""Each check fails on a registry that breaks its assumption, and its remedy mends that."""

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.validation import diagnostics_simulation as simulation


@pytest.mark.slow
@pytest.mark.parametrize("scenario", simulation.SCENARIOS, ids=lambda each: each.__name__)
@pytest.mark.parametrize(("broken", "verdict"), [(False, "pass"), (True, "fail")])
def test_a_check_fails_only_where_its_assumption_is_broken(scenario, broken, verdict):
    (row,) = simulation.finding(scenario, broken, seed=0).to_dict("records")
    assert row["verdict"] == verdict
    assert bool(row["remedy"]) == broken


def broken(scenario):
    return scenario(True, np.random.default_rng(0))


def checks(study, cohort):
    return sp.diagnose(study, cohort).set_index("check")


@pytest.mark.slow
def test_a_season_in_the_model_restores_time_stability():
    study, cohort = broken(simulation.seasonal_events)
    study.set_params(sccstransformer__season="quarter")
    assert checks(study, cohort).loc["time stability", "verdict"] == "pass"


@pytest.mark.slow
def test_weights_absorb_the_end_of_observation():
    study, cohort = broken(simulation.events_end_observation)
    transformer = study[0].set_params(first_event_only=True)
    report = checks(make_pipeline(transformer, sp.EventDependentSCCS(model="EWI")), cohort)
    assert report.loc["end of observation", "lower"] < 1 < report.loc["end of observation", "upper"]
    assert report.loc["time stability", "verdict"] == "pass"


@pytest.mark.slow
def test_the_weighted_method_allows_for_lasting_use():
    study, cohort = broken(simulation.lasting_use)
    row = checks(study.set_params(casecrossover__method="weighted"), cohort).iloc[0]
    assert row["value"] > 0.1
    assert row["verdict"] == "pass"
    assert "allows for lasting use" in row["note"]


@pytest.mark.slow
def test_time_controls_divide_out_the_trend():
    study, cohort = broken(simulation.rising_use)
    matched = sp.sample_controls(cohort, event="stroke", n_controls=20, random_state=0)
    transformer = sp.CaseTimeControlTransformer(**study[0].get_params())
    controlled = make_pipeline(transformer, sp.CaseTimeControl())
    row = checks(controlled, matched).loc["exposure trend among non-cases"]
    assert row["value"] == pytest.approx(controlled.fit(matched)[-1].trend_ratio_.iloc[0])
    assert row["lower"] > 1.05
    assert row["verdict"] == "pass"
    assert checks(study, matched).loc["exposure trend among non-cases", "verdict"] == "fail"


@pytest.mark.slow
def test_events_that_delay_treatment_fail_below_one():
    registry = sp.datasets.make_registry(10_000)
    pairs = registry.prescriptions.reset_index().merge(simulation.strokes(registry), on="person_id")
    delayed = pairs["index"][(pairs["date_x"] - pairs["date_y"]).dt.days.between(1, 30)]
    cohort = sp.make_cohort(registry.persons, registry.prescriptions.drop(delayed), registry.events)
    row = checks(simulation.series(), cohort).loc["pre-exposure"]
    assert (row["value"], row["verdict"]) == (0, "fail")


@pytest.mark.slow
def test_refills_do_not_fail_a_pre_exposure_window_of_the_model():
    cohort = sp.datasets.make_registry(10_000).cohort()
    study = simulation.series(window=[(-30, -1), (0, 13)], overlap="latest").fit(cohort)
    assert study[-1].summary()["lower"].iloc[0] > 1.25  # It holds days at risk.
    assert checks(study, cohort).loc["pre-exposure", "verdict"] == "pass"
