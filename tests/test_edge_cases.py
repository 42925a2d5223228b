"""Awkward records that every design must bear. What only one design meets is tested with it."""

import copy

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import IdentifiabilityWarning, NoCasesWarning
from skpharmaco.tables.ledger import SAMPLED

QUESTION = {"drug": "N05AH03", "event": "stroke"}
STUDIES = {
    "series": (sp.SCCSTransformer(**QUESTION, season="quarter"), sp.SCCS(interval="robust")),
    "crossover": (sp.CaseCrossoverTransformer(**QUESTION), sp.CaseCrossover(threshold=None)),
    "time control": (sp.CaseTimeControlTransformer(**QUESTION), sp.CaseTimeControl(threshold=None)),
    "case-control": (sp.CaseControlTransformer(**QUESTION), sp.CaseControl()),
    "latent": (
        sp.CaseControlTransformer(**QUESTION, exposure="latent"),
        sp.LatentExposureCaseControl(),
    ),
    "symmetry": (sp.SequenceSymmetryTransformer(**QUESTION, run_in=90), sp.SequenceSymmetry()),
    "waiting time": (sp.WaitingTimeTransformer("N05AH03"), sp.WaitingTimeDistribution()),
    "trend": (sp.TrendInTrendTransformer(**QUESTION, period="1y"), sp.TrendInTrend()),
}
MATCHED = ("time control", "case-control", "latent")
# Twelve leap-year cycles: 2012-02-29 becomes 1964-02-29, and observation runs across 1970.
EARLIER = pd.Timedelta(days=12 * 1_461)

every_design = pytest.mark.parametrize("name", STUDIES)


@pytest.fixture(scope="module")
def tables():
    registry = sp.datasets.make_registry(2_000, event_rate=0.03, exposure_trend=1.2)
    return registry.cohort().pharmaco.tables()


def cohort_for(name, tables, event="stroke"):
    cohort = sp.make_cohort(**tables)
    if name not in MATCHED:
        return cohort
    matched = sp.sample_controls(cohort, event=event, random_state=0)
    return matched.drop(columns="match_id") if name == "latent" else matched


def study_of(name):
    return clone(make_pipeline(*STUDIES[name]))


@pytest.fixture(scope="module")
def expected(tables):
    return {name: study_of(name).fit(cohort_for(name, tables))[-1].summary() for name in STUDIES}


def assert_same_numbers(study, expected):
    summary = study[-1].summary()
    assert np.isfinite(expected["coef"]).all()
    pd.testing.assert_frame_equal(summary.set_axis(expected.index), expected, rtol=1e-6)


@pytest.mark.slow
@every_design
def test_a_restriction_that_leaves_nobody_is_a_plain_outcome(name, tables):
    with pytest.warns(NoCasesWarning):
        nobody = cohort_for(name, tables).pharmaco.restrict(period=("2030-01-01", None))
    with pytest.warns(NoCasesWarning):
        study = study_of(name).fit(nobody)
    assert set(study[-1].summary()["note"]) == {"no cases"}
    assert study[0].attrition(nobody)["persons"].iloc[-1] == 0
    assert study.score(nobody) == 0


@pytest.mark.slow
@every_design
def test_neighbouring_ids_that_a_float_cannot_hold_stay_apart(name, tables, expected):
    moved = {key: t.assign(person_id=t["person_id"] + 2**53 - 1) for key, t in tables.items()}
    cohort = cohort_for(name, moved)
    study = study_of(name).fit(cohort)
    assert_same_numbers(study, expected[name])
    if name != "trend":  # Its table holds counts.
        plain = study[0].transform(cohort_for(name, tables))["person_id"].tolist()
        assert study[0].transform(cohort)["person_id"].tolist() == [k + 2**53 - 1 for k in plain]


@pytest.mark.slow
@every_design
def test_shuffled_rows_give_the_same_fit_each_time_and_are_left_alone(name, tables, expected):
    shuffled = {key: table.sample(frac=1, random_state=0) for key, table in tables.items()}
    before, study = copy.deepcopy(shuffled), study_of(name)
    for _ in range(2):
        assert_same_numbers(study.fit(cohort_for(name, shuffled)), expected[name])
    for key, table in shuffled.items():
        pd.testing.assert_frame_equal(table, before[key])


def earlier(tables):
    return {
        key: table.assign(**{k: table[k] - EARLIER for k in table.select_dtypes("datetime")})
        for key, table in tables.items()
    }


@pytest.mark.slow
@every_design
def test_the_same_calendar_before_1970_gives_the_same_fit(name, tables, expected):
    # The sets are moved whole: on other dates, a seed draws other members of the same risk sets.
    moved = earlier(cohort_for(name, tables).pharmaco.tables())
    assert moved["events"]["date"].min().year == 1962
    assert_same_numbers(study_of(name).fit(sp.make_cohort(**moved)), expected[name])


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")
def test_the_risk_sets_are_the_same_before_1970(tables):
    def members(records):
        cohort = sp.make_cohort(**records).iloc[:300]
        matched = sp.sample_controls(cohort, event="stroke", n_controls=300)
        return sorted(zip(matched["match_id"], matched["person_id"], matched["case"], strict=True))

    assert len(now := members(tables)) > 10_000
    assert members(earlier(tables)) == now


@pytest.mark.slow
@every_design
def test_a_drug_and_an_event_with_one_code_are_not_confused(name, tables, expected):
    numbered = dict(tables)
    for key, code in (("prescriptions", "drug"), ("events", "event")):
        is_studied = tables[key][code] == QUESTION[code]
        numbered[key] = tables[key].assign(**{code: np.where(is_studied, 1, 11)})
    study = study_of(name)
    study[0].set_params(**{key: 1 for key in QUESTION if key in study[0].get_params()})
    assert_same_numbers(study.fit(cohort_for(name, numbered, event=1)), expected[name])


@pytest.mark.slow
@every_design
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")
def test_no_count_rises_after_restrictions_of_persons_with_two_periods(name, tables):
    persons, gap = tables["persons"], pd.to_datetime(["2014-03-01", "2014-06-01"])
    early = persons.assign(observation_end=persons["observation_end"].clip(upper=gap[0]))
    late = persons.assign(observation_start=persons["observation_start"].clip(lower=gap[1]))
    periods = pd.concat([early, late]).query("observation_start <= observation_end")
    cohort = cohort_for(name, tables | {"persons": periods})
    restricted = cohort.pharmaco.restrict(prior_observation=60).pharmaco.restrict(age=("50y", None))
    whole, part = (
        study_of(name)[0].attrition(X).set_index("step").drop(columns="set_aside")
        for X in (cohort, restricted)
    )
    assert whole["persons"].iloc[0] == part["persons"].iloc[0]
    assert len(restricted) < len(cohort)
    assert len(restricted) in part["persons"].tolist()
    for counts in (whole, part):
        # Sampling is no restriction: it repeats a person who serves in several sets.
        changes = counts.diff().iloc[1:].drop(index=SAMPLED, errors="ignore")
        assert (changes <= 0).all(axis=None)


@pytest.mark.slow
@every_design
def test_no_interval_comes_from_a_fit_that_stopped_early(name, tables):
    study = study_of(name)
    study[-1].set_params(max_iter=1)
    with pytest.warns(ConvergenceWarning):
        summary = study.fit(cohort_for(name, tables))[-1].summary()
    assert summary[["lower", "upper", "p_value"]].isna().all(axis=None)
    assert summary["note"].str.contains("not available").all()


@pytest.mark.slow
@every_design
def test_weights_are_refused(name, tables):
    transformer, estimator = study_of(name)
    design = transformer.fit_transform(cohort_for(name, tables))
    with pytest.raises(TypeError, match="sample_weight"):
        estimator.fit(design, sample_weight=np.ones(len(design)))


def one_matched_set():
    exposed = np.repeat([1, 0, 1, 0], [1_200, 800, 800, 1_200])
    columns = {"person_id": range(4_000), "stratum": 1, "outcome": np.repeat([1, 0], 2_000)}
    return pd.DataFrame(columns | {"exposure__A": exposed})


@pytest.mark.parametrize("shift", [0, 1e6])
def test_a_case_control_set_of_thousands_does_not_overflow(shift):
    design = one_matched_set()
    row = sp.CaseControl().fit(design.assign(exposure__A=design["exposure__A"] + shift)).summary()
    assert row[["estimate", "se"]].iloc[0].tolist() == pytest.approx([2.24953, 0.06454], abs=5e-6)


def test_case_control_sets_that_all_lack_a_contrast_give_no_estimate():
    design = one_matched_set()
    with pytest.warns(IdentifiabilityWarning):
        summary = sp.CaseControl().fit(design.assign(stratum=design["outcome"])).summary()
    assert summary["note"].tolist() == ["not estimable"]
