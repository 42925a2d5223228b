"""The designs that are built partition by partition, and the tools that make many fits."""

import dask.dataframe as dd
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.inference.likelihoods import terms
from tests.partitioned.both_ways import STUDY, assert_same, both_cohorts, both_ways
from tests.series import base_series, sccs_study

pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")

BOTH = {**STUDY, "comparator": "N06A*"}
PIPELINES = {
    "sccs": (sp.SCCSTransformer(**STUDY, window=14), sp.SCCS()),
    "sccs with everything": (
        sp.SCCSTransformer(
            **STUDY,
            window="supply",
            washout=30,
            by="dose",
            modifiers="sex",
            age_bands="15y",
            stratify_age_by="sex",
            season="quarter",
            calendar_bands="3y",
            segment_length="4y",
        ),
        sp.SCCS(interval="robust"),
    ),
    "sccs ratio": (
        sp.SCCSTransformer(**BOTH, window=180, age_bands=[], exclude_dual_users=True),
        sp.ActiveComparator(sp.SCCS(), interval="robust"),
    ),
    "sccs interaction": (
        sp.SCCSTransformer(**BOTH, age_bands=[]),
        sp.ActiveComparator(sp.SCCS(), "interaction"),
    ),
    "crossover": (sp.CaseCrossoverTransformer(**STUDY, confounders="N06A*"), sp.CaseCrossover()),
    "symmetry": (
        sp.SequenceSymmetryTransformer(**BOTH, modifiers="sex"),
        sp.ActiveComparator(sp.SequenceSymmetry()),
    ),
    "waiting time": (
        sp.WaitingTimeTransformer("N05A*", end="2015-12-31"),
        sp.WaitingTimeDistribution(),
    ),
    "trend": (
        sp.TrendInTrendTransformer(**STUDY, covariates="sex", period="1y"),
        sp.TrendInTrend(interval="wald"),
    ),
}


def assert_agree(cohorts, steps):
    whole, partitioned = cohorts
    expected, found = both_ways(lambda c: clone(make_pipeline(*steps)).fit(c), cohorts)
    assert np.isfinite(expected[-1].coef_[0])
    assert_same(expected[-1].summary(nuisance=True), found[-1].summary(nuisance=True))
    assert_same(expected[0].attrition(whole), found[0].attrition(partitioned))
    design, parts = expected[0].transform(whole), found[0].transform(partitioned)
    parts = parts.persist() if isinstance(parts, dd.DataFrame) else parts
    assert found[-1].score(parts) == pytest.approx(expected[-1].score(design), abs=1e-8)
    assert_same(expected[-1].influence(design), found[-1].influence(parts))


@pytest.mark.slow
@pytest.mark.parametrize("steps", PIPELINES.values(), ids=PIPELINES)
def test_dask_and_pandas_agree(cohorts, steps):
    assert_agree(cohorts, steps)


@pytest.mark.slow
@pytest.mark.parametrize("many_rows", [100, 10**9], ids=["row by row", "by pattern"])
def test_splines_agree_whichever_likelihood_their_size_chooses(cohorts, many_rows, monkeypatch):
    monkeypatch.setattr(terms, "_MANY_ROWS", many_rows)
    monkeypatch.setattr(terms, "rows_repeat", lambda keys: False)
    assert_agree(cohorts, (sp.SCCSTransformer(**STUDY, age_bands="spline"), sp.SCCS()))


@pytest.mark.slow
def test_matched_persons_may_lie_in_different_partitions(cohorts):
    matched = sp.sample_controls(cohorts[0], event="stroke", n_controls=1, random_state=0)
    study = make_pipeline(sp.CaseTimeControlTransformer(**STUDY), sp.CaseTimeControl())
    partitioned = both_cohorts(*matched.pharmaco.tables().values())[1]
    assert_same(*both_ways(lambda c: study.fit(c)[-1].summary(), (matched, partitioned)))


def test_a_design_whose_partitions_cut_through_a_person_is_refused():
    design = sccs_study("wald")[0].fit_transform(sp.make_cohort(**base_series()))
    scattered = dd.from_pandas(design.sample(frac=1, random_state=0), 3, sort=False)
    with pytest.raises(sp.DesignError, match="persons in more than one partition"):
        sp.SCCS().fit(scattered)
    fitted = sp.SCCS().fit(scattered.shuffle("person_id"))
    assert fitted.summary()["estimate"].item() == pytest.approx(6)


def test_vines_and_farringtons_method_says_that_it_cannot_run_on_dask(cohorts):
    study = make_pipeline(
        sp.CaseCrossoverTransformer(**STUDY), sp.CaseCrossover("vines-farrington")
    )
    with pytest.raises(sp.DesignError, match="not on Dask"):
        study.fit(cohorts[1])


@pytest.mark.slow
def test_a_scan_takes_a_partitioned_cohort(cohorts):
    grid = {"sccstransformer__window": [7, 14]}
    scan = sp.WindowScan(make_pipeline(*PIPELINES["sccs"]), grid)
    expected, found = clone(scan).fit(cohorts[0]), scan.set_params(n_jobs=2).fit(cohorts[1])
    assert_same(found.correlation_, expected.correlation_)
    assert_same(found.summary(), expected.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps",
    [
        (sp.SCCSTransformer(calendar_bands="3y"), sp.SCCS()),
        (sp.SCCSTransformer(first_event_only=True), sp.EventDependentSCCS(model="exponential")),
        (sp.CaseCrossoverTransformer(), sp.CaseCrossover()),
        (sp.SequenceSymmetryTransformer(), sp.SequenceSymmetry()),
    ],
)
def test_a_screen_takes_a_partitioned_cohort_and_resumes(cohorts, steps, tmp_path):
    study, events = make_pipeline(*steps), ["stroke", "fracture", "strike"]
    expected = sp.screen(study, cohorts[0], events=events)
    assert expected["note"].str.startswith("failed").sum() == 2
    assert_same(sp.screen(study, cohorts[1], events=events, cache=tmp_path), expected)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert_same(sp.screen(study, cohorts[1], events=events, cache=tmp_path), expected)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == written
    assert len(written) == 4


@pytest.mark.slow
def test_designs_are_compared_on_a_partitioned_cohort(cohorts):
    designs = {name: make_pipeline(*PIPELINES[name]) for name in ("sccs", "crossover")}
    expected = sp.compare_designs(designs, cohorts[0])
    assert_same(sp.compare_designs(designs, cohorts[1], n_jobs=2), expected)
