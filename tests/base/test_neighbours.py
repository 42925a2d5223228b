"""Settings of scikit-learn and joblib change no result, and a pickle holds no ids."""

import pickle

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from joblib import parallel_config
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp

GRID = {"sccstransformer__window": [56, 14]}


@pytest.fixture(scope="module")
def registry():
    return sp.datasets.make_registry(3_000, event_rate=0.05)


def series(**arguments):
    return make_pipeline(sp.SCCSTransformer("N05A*", "stroke", **arguments), sp.SCCS())


@pytest.mark.slow
def test_metadata_routing_changes_no_score(registry):
    cohort = registry.cohort()
    usual = GridSearchCV(series(), GRID, cv=2).fit(cohort).cv_results_["mean_test_score"]
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(series(), GRID, cv=2, error_score="raise").fit(cohort)
    assert search.cv_results_["mean_test_score"] == pytest.approx(usual)


@pytest.mark.slow
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_set_output_leaves_a_dask_design_alone(registry, output):
    tables = (registry.persons, registry.prescriptions, registry.events)
    partitioned = sp.make_cohort(*(dd.from_pandas(table, npartitions=2) for table in tables))
    study = series(age_bands=[]).set_output(transform=output)
    usual = series(age_bands=[]).fit(registry.cohort())[-1].coef_
    assert study.fit(partitioned)[-1].coef_ == pytest.approx(usual)
    kind = {"pandas": pd, "polars": pl}[output].DataFrame
    assert isinstance(study[0].fit_transform(registry.cohort()), kind)


@pytest.mark.slow
def test_the_multiprocessing_backend_changes_no_result(registry):
    cohort = registry.cohort()

    def results(n_jobs):
        return [
            sp.WindowScan(series(), GRID, n_jobs=n_jobs).fit(cohort).results_,
            sp.screen(series(), cohort, events=["stroke", "fracture"], n_jobs=n_jobs),
            sp.compare_designs({"a": series(), "b": series(window=7)}, cohort, n_jobs=n_jobs),
            sp.bootstrap(series(), cohort, n_resamples=4, random_state=0, n_jobs=n_jobs),
        ]

    with parallel_config(backend="multiprocessing"):
        found = results(2)
    for own, usual in zip(found, results(None), strict=True):
        pd.testing.assert_frame_equal(own, usual)


@pytest.mark.parametrize(
    "dtype", ["category", pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string())), "string"]
)
def test_a_pickle_holds_no_value_of_a_column_that_it_never_used(registry, dtype):
    cohort = registry.cohort()
    ids = ("national-" + cohort["person_id"].astype(str)).astype(dtype)
    fitted = series(modifiers="sex").fit(cohort.assign(national_id=ids).set_index(pd.Index(ids)))
    assert b"national-" not in pickle.dumps(fitted)


def test_a_subclass_with_its_own_fit_is_scanned_through_it(registry):
    class Counting(sp.SCCS):
        def fit(self, X, y=None):
            self.n_rows_ = len(X)
            return super().fit(X)

    study = make_pipeline(series()[0], Counting())
    assert sp.WindowScan(study, GRID).fit(registry.cohort()).best_estimator_[-1].n_rows_ > 0
