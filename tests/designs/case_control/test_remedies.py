"""Each warning or failed check, followed to the letter, gives the truth."""

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from tests.validation.between_person_remedies import CASE_CONTROL, assert_remedy_works
from tests.validation.dispensing_world import World
from tests.validation.stovring_2020 import Scenario, simulate


@pytest.mark.slow
@pytest.mark.parametrize("name", CASE_CONTROL)
def test_a_trap_is_told_and_its_remedy_gives_the_truth(name):
    assert_remedy_works(CASE_CONTROL[name])


def study(**arguments):
    return make_pipeline(sp.CaseControlTransformer("A", **arguments), sp.CaseControl())


def is_near(row, truth):
    return abs(row["coef"] - np.log(truth)) < 3 * row["se"]


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")
def test_more_controls_make_a_ratio_detectable():
    cohort = World(n=1_500, use=0.01, ratio=8).cohort(0)
    sample = sp.sample_controls(cohort, n_controls=40, prior_observation=30, random_state=0)
    exposed = study()[0].fit_transform(sample)["exposure__A"].to_numpy() == 1
    controls = np.flatnonzero(~sample["case"] & exposed)[:1], np.flatnonzero(~exposed)[1::40]
    few = sample.iloc[np.unique(np.r_[np.flatnonzero(sample["case"]), *controls])]
    unmatched = [each.drop(columns="match_id") for each in (few, sample)]
    verdicts = [sp.diagnose(study(), X).set_index("check")["verdict"] for X in unmatched]
    assert [each["minimum detectable ratio"] for each in verdicts] == ["fail", "pass"]
    assert is_near(study().fit(sample)[-1].summary().iloc[0], 8)


def test_controls_sampled_for_the_named_event_give_its_own_effect():
    registry = sp.datasets.make_registry(6_000, event_rate=0.02).cohort()
    transformer = sp.CaseControlTransformer("N05AH03", "fracture", window=14, comparator="N06AB04")
    pipeline = make_pipeline(transformer, sp.ActiveComparator(sp.CaseControl()))
    with pytest.warns(DesignWarning, match="sample controls for that one"):
        pipeline.fit(sp.sample_controls(registry, event="stroke", random_state=0))
    pipeline.fit(sp.sample_controls(registry, event="fracture", random_state=0))
    assert is_near(pipeline[-1].summary().iloc[0], 1)


def test_the_joint_likelihood_takes_the_matching_variable_as_a_covariate():
    """Two groups have different shares of cases and of users, and one odds ratio."""
    persons, prescriptions = simulate(Scenario(), 0, 8_000)
    group = persons["person_id"] % 2
    is_user = persons["person_id"].isin(prescriptions["person_id"])
    draws = np.random.default_rng(0).random((2, len(persons)))
    kept = (group == 0) | ((is_user | (draws[0] < 0.3)) & (persons["case"] | (draws[1] < 0.3)))
    cohort = sp.make_cohort(persons.assign(group=group, match_id=group), prescriptions)[
        kept.to_numpy()
    ]
    transformer = sp.CaseControlTransformer(exposure="latent")
    pipeline = make_pipeline(transformer, sp.LatentExposureCaseControl())
    with pytest.warns(DesignWarning, match="matching variables belong among the covariates"):
        pipeline.fit(cohort)
    transformer.set_params(covariates="group")
    unmatched = pipeline.fit(cohort.drop(columns="match_id"))[-1].summary().iloc[0]
    assert is_near(unmatched, 3)
    pipeline[-1].set_params(conditional=False)
    assert pipeline.fit(cohort)[-1].coef_[0] == pytest.approx(unmatched["coef"])
    pipeline[-1].set_params(conditional=True)
    with pytest.raises(sp.DesignError, match="no conditional form"):
        pipeline.fit(cohort)
