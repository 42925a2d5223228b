import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skpharmaco as sp
from tests.series import base_series, sccs_study

QUESTION = {"drug": "N05A*", "event": "stroke"}
COMPARED = QUESTION | {"comparator": "N06A*"}
YEAR = {"start": "2015-01-01", "end": "2015-12-31"}
STUDIES = {
    "series": (sp.SCCSTransformer(**QUESTION), sp.SCCS(), 18),
    "crossover": (sp.CaseCrossoverTransformer(**QUESTION), sp.CaseCrossover(), 5),
    "time control": (sp.CaseTimeControlTransformer(**QUESTION), sp.CaseTimeControl(), 6),
    "symmetry": (sp.SequenceSymmetryTransformer(**QUESTION), sp.SequenceSymmetry(), 11),
    "waiting time": (sp.WaitingTimeTransformer("N05A*", **YEAR), sp.WaitingTimeDistribution(), 2),
    "case-control": (sp.CaseControlTransformer(**QUESTION), sp.CaseControl(), 5),
    "probability": (
        sp.CaseControlTransformer(**QUESTION, exposure="probability"),
        sp.CaseControl(),
        6,
    ),
    "latent": (
        sp.CaseControlTransformer(**QUESTION, exposure="latent"),
        sp.LatentExposureCaseControl(),
        6,
    ),
    "trend": (sp.TrendInTrendTransformer(**QUESTION), sp.TrendInTrend(), 4),
    "compared series": (sp.SCCSTransformer(**COMPARED), sp.ActiveComparator(sp.SCCS()), 30),
    "compared crossover": (
        sp.CaseCrossoverTransformer(**COMPARED),
        sp.ActiveComparator(sp.CaseCrossover(), "interaction"),
        11,
    ),
    "compared symmetry": (
        sp.SequenceSymmetryTransformer(**COMPARED),
        sp.ActiveComparator(sp.SequenceSymmetry()),
        20,
    ),
}


@pytest.fixture(scope="module")
def registry():
    return sp.datasets.make_registry(2_000, event_rate=0.03, exposure_trend=1.2)


@pytest.fixture(scope="module")
def cohort(registry):
    return registry.cohort()


def study_and_cohort(name, cohort):
    if name in ("time control", "case-control", "probability", "latent"):
        cohort = sp.sample_controls(cohort, event="stroke", random_state=0)
    return make_pipeline(*STUDIES[name][:2]), cohort


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_every_design_is_checked_and_left_as_it_was(name, cohort):
    study, cohort = study_and_cohort(name, cohort)
    before = pickle.dumps(study)
    report = sp.diagnose(study, cohort)
    assert pickle.dumps(study) == before
    assert len(report) == STUDIES[name][2]
    assert set(report["verdict"]) <= {"pass", "fail"}
    assert np.isfinite(report["value"]).all()
    assert ((report["verdict"] == "fail") == (report["remedy"] != "")).all()
    assert ((report["verdict"] == "fail") == (report["cause"] != "")).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_nothing_passes_without_cases(name, cohort):
    study, cohort = study_and_cohort(name, cohort)
    report = sp.diagnose(study, cohort.iloc[:0])
    assert len(report)
    assert "pass" not in set(report["verdict"])
    assert (report["note"][report["verdict"] == "not evaluated"] != "").all()


@pytest.mark.parametrize("name", ["series", "crossover", "symmetry", "compared series", "latent"])
def test_a_fit_that_did_not_converge_is_not_available(name, cohort):
    study, cohort = study_and_cohort(name, cohort)
    study = pickle.loads(pickle.dumps(study))
    study.set_params(**{key: 1 for key in study.get_params() if key.endswith("max_iter")})
    report = sp.diagnose(study, cohort)
    assert set(report["verdict"]) == {"not evaluated"}
    assert report["note"].str.startswith("not available").all()
    assert report["value"].isna().all()


@pytest.mark.slow
def test_fitted_searched_stacked_shuffled_and_renamed_agree(registry, cohort):
    study = make_pipeline(sp.SCCSTransformer(**QUESTION, window=14), sp.SCCS())
    expected, grid = sp.diagnose(study, cohort), {"sccstransformer__window": [14]}
    stacked = sp.stack_records(registry.persons, registry.prescriptions, registry.events)
    renamed = cohort.assign(person_id="p" + cohort["person_id"].astype(str))
    for pipeline, X in [
        (GridSearchCV(study, grid, cv=2), cohort),
        (sp.WindowScan(study, grid).fit(cohort), stacked),
        (study.fit(cohort.iloc[:1_000]), renamed.sample(frac=1, random_state=0)),
    ]:
        pd.testing.assert_frame_equal(sp.diagnose(pipeline, X), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_resampled_person_counts_twice():
    cohort = sp.make_cohort(**base_series((45, 50, 1, 20, 100)))
    once, twice = (sp.diagnose(sccs_study(), pd.concat([cohort] * n)).iloc[0] for n in (1, 2))
    assert twice["value"] == pytest.approx(once["value"])
    assert (once["note"], twice["note"]) == ("1 event in 150 days", "2 events in 300 days")


def test_a_check_that_cannot_run_says_why_and_the_rest_go_on(cohort):
    undated = FunctionTransformer(lambda X: X.drop(columns=["first_day", "last_day"]))
    report = sp.diagnose(make_pipeline(sp.SCCSTransformer(**QUESTION), undated, sp.SCCS()), cohort)
    verdicts = report["verdict"].tolist()
    assert verdicts == ["not evaluated"] * 3 + ["pass"] * 2 + ["not evaluated"] * 6 + ["pass"] * 7
    assert report["note"][:3].str.contains("first_day").all()


def test_the_trend_in_use_needs_non_cases():
    study = make_pipeline(sp.CaseCrossoverTransformer(window=10), sp.CaseCrossover())
    row = sp.diagnose(study, sp.make_cohort(**base_series())).iloc[1]
    assert (row["verdict"], "cases only" in row["note"]) == ("not evaluated", True)


def test_an_estimator_alone_takes_its_design_matrix(cohort):
    study = make_pipeline(sp.TrendInTrendTransformer(**QUESTION), sp.TrendInTrend())
    alone = sp.diagnose(study[-1], study[0].fit_transform(cohort))
    whole = sp.diagnose(study, cohort)  # It adds the checks that read the records.
    assert len(alone) == 2
    of_the_fit = whole[whole["check"].isin(alone["check"])].reset_index(drop=True)
    pd.testing.assert_frame_equal(alone, of_the_fit)


def test_a_study_that_cannot_be_fitted_is_an_error(cohort):
    with pytest.raises(sp.DesignError, match="ends in the estimator"):
        sp.diagnose(sp.SCCSTransformer(**QUESTION), cohort)
    with pytest.raises(sp.DesignError, match="no record has the code"):
        sp.diagnose(make_pipeline(sp.SCCSTransformer("X", "stroke"), sp.SCCS()), cohort)
