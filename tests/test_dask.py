import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.base.partitioned import PartitionedLikelihood
from skpharmaco.exceptions import RecordWarning, SeparationWarning
from tests.series import add_rows, base_series, sccs_study

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

STUDY = {"drug": "N05A*", "event": "stroke"}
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
    "sccs splines": (sp.SCCSTransformer(**STUDY, age_bands="spline"), sp.SCCS()),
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


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def on_dask(tables, sizes=(2, 3, 1)):
    """Shuffled, so that a person's rows start out in different partitions."""
    return sp.make_cohort(
        *(
            dd.from_pandas(table.sample(frac=1, random_state=0), n, sort=False)
            for table, n in zip(tables, sizes, strict=True)
        )
    )


@pytest.fixture(scope="module")
def cohorts():
    registry = sp.datasets.make_registry(3_000, event_rate=0.05, exposure_trend=1.3)
    repeated = pd.concat([registry.events, registry.events.iloc[:7]])
    tables = (registry.persons, registry.prescriptions, repeated)
    with pytest.warns(RecordWarning, match="duplicate rows in events: 7"):
        return sp.make_cohort(*tables), on_dask(tables)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, rtol=1e-8, atol=1e-8)


def test_the_partitions_hold_the_same_cohort(cohorts):
    whole, partitioned = cohorts
    assert partitioned.npartitions == 3
    gathered = partitioned.compute().sort_values("person_id", ignore_index=True)
    assert_same(gathered.astype({"sex": whole["sex"].dtype}), whole)  # Dask has its own text type.


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize("steps", PIPELINES.values(), ids=PIPELINES)
def test_dask_and_pandas_agree(cohorts, steps):
    whole, partitioned = cohorts
    expected, found = (clone(make_pipeline(*steps)).fit(cohort) for cohort in cohorts)
    assert np.isfinite(expected[-1].coef_[0])
    assert_same(found[-1].summary(nuisance=True), expected[-1].summary(nuisance=True))
    assert_same(found[0].attrition(partitioned), expected[0].attrition(whole))
    assert found.score(partitioned) == pytest.approx(expected.score(whole), abs=1e-8)
    assert_same(
        found[-1].influence(found[0].transform(partitioned)),
        expected[-1].influence(expected[0].transform(whole)),
    )


def test_matched_persons_may_lie_in_different_partitions(cohorts):
    matched = sp.sample_controls(cohorts[0], event="stroke", random_state=0)
    study = make_pipeline(sp.CaseTimeControlTransformer(**STUDY), sp.CaseTimeControl())
    expected = study.fit(matched)[-1].summary()
    tables = matched.pharmaco.tables().values()
    assert_same(study.fit(on_dask(tables))[-1].summary(), expected)


@pytest.mark.parametrize("ids", [None, list("abcde")], ids=["integers", "text"])
def test_more_partitions_than_persons_and_a_profile_under_separation(ids):
    cohort = on_dask(base_series([45] * 5, ids).values(), sizes=(5, 5, 5))
    with pytest.warns(SeparationWarning):
        effect = sccs_study("wald").fit(cohort)[-1].summary().iloc[0]
    assert effect[["estimate", "lower"]].tolist() == pytest.approx([np.inf, 19.22], abs=5e-3)


def test_a_pandas_table_may_stand_beside_dask_ones_with_other_names_and_types():
    tables = base_series()
    events = dd.from_pandas(
        tables["events"].astype({"person_id": "int32"}).rename(columns={"date": "day"}), 3
    )
    cohort = sp.make_cohort(
        tables["persons"], tables["prescriptions"], events, columns={"events": {"date": "day"}}
    )
    assert sccs_study("wald").fit(cohort)[-1].summary()["estimate"].item() == pytest.approx(6)


def test_a_design_whose_partitions_cut_through_a_person_is_refused():
    design = sccs_study("wald")[0].fit_transform(sp.make_cohort(**base_series()))
    scattered = dd.from_pandas(design.sample(frac=1, random_state=0), 3, sort=False)
    with pytest.raises(sp.DesignError, match="persons in more than one partition"):
        sp.SCCS().fit(scattered)
    fitted = sp.SCCS().fit(scattered.shuffle("person_id"))
    assert fitted.summary()["estimate"].item() == pytest.approx(6)


def test_bad_records_are_refused_at_once():
    tables = add_rows(base_series(), "events", person_id=[2], date=[1.5], event="bleed")
    with pytest.raises(sp.RecordError, match=r"(?s)events\.date .*index 5.*1 of 3 have problems"):
        on_dask(tables.values())
    with pytest.raises(sp.RecordError, match="numbers in all tables, or text in all"):
        on_dask((tables | {"events": tables["events"].astype({"person_id": str})}).values())


@pytest.mark.parametrize(
    "steps",
    [
        (sp.SCCSTransformer(**STUDY, age_bands="event_times"), sp.SCCS()),
        (sp.SCCSTransformer(**STUDY, first_event_only=True), sp.EventDependentSCCS()),
        (sp.SCCSTransformer(**STUDY, first_event_only=True), sp.EventDependentExposureSCCS()),
        (sp.CaseCrossoverTransformer(**STUDY), sp.CaseCrossover("vines-farrington")),
        (sp.CaseControlTransformer(**STUDY), sp.CaseControl()),
    ],
)
def test_a_design_that_cannot_run_on_dask_says_so(cohorts, steps):
    with pytest.raises(sp.DesignError, match="Dask"):
        make_pipeline(*steps).fit(cohorts[1])


def test_a_worker_may_end_between_two_newton_steps(cohorts, client, monkeypatch):
    study, evaluate, steps = make_pipeline(*PIPELINES["sccs"]), PartitionedLikelihood.__call__, []

    def end_the_fullest_worker_at_the_third(likelihood, coef):
        steps.append(coef)
        if len(steps) == 3:
            held = client.has_what()
            client.restart_workers([max(held, key=lambda worker: len(held[worker]))])
        return evaluate(likelihood, coef)

    monkeypatch.setattr(PartitionedLikelihood, "__call__", end_the_fullest_worker_at_the_third)
    expected, found = (clone(study).fit(cohort)[-1].summary() for cohort in cohorts)
    assert len(steps) > 3
    assert_same(found, expected)


def test_a_scan_takes_a_partitioned_cohort(cohorts):
    grid = {"sccstransformer__window": [7, 14]}
    scan = sp.WindowScan(make_pipeline(*PIPELINES["sccs"]), grid)
    expected, found = clone(scan).fit(cohorts[0]), scan.set_params(n_jobs=2).fit(cohorts[1])
    assert_same(found.correlation_, expected.correlation_)
    assert_same(found.summary(), expected.summary())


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


def test_designs_are_compared_on_a_partitioned_cohort(cohorts):
    designs = {name: make_pipeline(*PIPELINES[name]) for name in ("sccs", "crossover")}
    expected = sp.compare_designs(designs, cohorts[0])
    assert_same(sp.compare_designs(designs, cohorts[1], n_jobs=2), expected)


def test_cases_without_the_birth_dates_that_others_have_are_refused_as_in_pandas():
    tables = base_series()
    others = {"person_id": [6, 7], "observation_start": 2, "observation_end": 99}
    tables = add_rows(tables, "persons", **others, birth_date=[-5_000, -6_000])
    for cohort in (sp.make_cohort(**tables), on_dask(tables.values(), sizes=(1, 1, 1))):
        with pytest.raises(sp.RecordError, match="birth_date"):
            sp.SCCSTransformer().fit(cohort)


def test_searches_bootstraps_and_screens_run_on_the_cluster(cohorts, client):
    cohort, study = cohorts[0].iloc[:800], sccs_study("wald", **STUDY, age_bands=[])

    def run():
        search = GridSearchCV(study, {"sccstransformer__window": [7, 14]}, cv=2, n_jobs=2)
        yield pd.DataFrame(search.fit(cohort).cv_results_["mean_test_score"])
        yield sp.bootstrap(study, cohort, n_resamples=4, n_jobs=2, random_state=0)
        yield sp.screen(
            study, cohort, drugs=["N05A*", "N06A*"], events=["stroke", "fracture"], n_jobs=2
        )

    with parallel_config(backend="sequential"):
        expected = list(run())
    with parallel_config(backend="dask"):
        results = run()
        for wanted in expected:
            with distributed.get_task_stream(client) as tasks:
                assert_same(next(results), wanted)
            assert tasks.data
