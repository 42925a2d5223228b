"""A cluster of two workers, which are threads of this process and talk over the loopback."""

import dask
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.base.partitioned import PartitionedLikelihood
from tests.partitioned.both_ways import STUDY, assert_same, both_cohorts, both_ways
from tests.series import sccs_study

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module", autouse=True)
def client(in_this_process):
    options = {"threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with (
        dask.config.set({"scheduler": None, "dataframe.shuffle.method": None}),
        distributed.LocalCluster(
            n_workers=2, host="127.0.0.1", protocol="tcp://", **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def cohorts(registry, client):
    return both_cohorts(registry.persons, registry.prescriptions, registry.events)


@pytest.mark.slow
def test_a_nested_case_control_study(cohorts, client, tmp_path):
    def results(cohort):
        path, is_partitioned = tmp_path / "matched.parquet", not isinstance(cohort, pd.DataFrame)
        adults = cohort.pharmaco.restrict(age=("30y", None))
        matched = sp.sample_controls(adults, event="stroke", match_on="sex", random_state=0)
        sp.save_cohort(matched, path)
        matched = sp.load_cohort(path, partitioned=is_partitioned)
        transformer = sp.CaseControlTransformer(**STUDY, partitioned=True)
        study = make_pipeline(transformer, sp.CaseControl()).fit(matched)
        return study[-1].summary(), study[0].attrition(matched), sp.diagnose(study, matched)

    with distributed.get_task_stream(client) as tasks:
        expected, found = both_ways(results, cohorts)
    assert tasks.data
    for pair in zip(expected, found, strict=True):
        assert_same(*pair)


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_worker_may_end_between_two_newton_steps(cohorts, client, monkeypatch):
    study = make_pipeline(sp.SCCSTransformer(**STUDY, window=14), sp.SCCS())
    evaluate, steps = PartitionedLikelihood.__call__, []

    def end_the_fullest_worker_at_the_third(likelihood, coef):
        steps.append(coef)
        if len(steps) == 3:
            fullest = max(client.cluster.workers.values(), key=lambda worker: len(worker.data))
            client.sync(fullest.close)  # What it held is lost.
        return evaluate(likelihood, coef)

    monkeypatch.setattr(PartitionedLikelihood, "__call__", end_the_fullest_worker_at_the_third)
    expected, found = both_ways(lambda c: clone(study).fit(c)[-1].summary(), cohorts)
    assert len(steps) > 3
    assert len(client.nthreads()) == 1
    assert_same(expected, found)
