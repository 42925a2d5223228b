"""``astype("category")`` gives each partition only the categories that it holds."""

import dask.dataframe as dd
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.partitions.frames import stack
from tests.partitioned.both_ways import STUDY, assert_same, both_ways


@pytest.fixture(scope="module")
def regional(cohorts):
    """The regions are numbered, and only the last partition has region 3."""
    last = cohorts[1].partitions[-1]["person_id"].compute().tolist()

    def with_region(cohort):
        ids = cohort["person_id"]
        return cohort.assign(region=(ids % 2 * 3 + 7).mask(ids.isin(last), 3).astype("category"))

    return [with_region(cohort) for cohort in cohorts]


def summary(*steps):
    return lambda cohort: make_pipeline(*steps).fit(cohort)[-1].summary(nuisance=True)


@pytest.mark.slow
def test_numbered_groups_stay_groups_in_a_case_series(regional):
    series = sp.SCCSTransformer(**STUDY, modifiers="region", age_bands=[])
    expected, found = both_ways(summary(series, sp.SCCS()), regional)
    assert len(expected) == 3
    assert_same(expected, found)


@pytest.mark.slow
def test_numbered_groups_stay_groups_in_matched_sets(regional):
    matched = [sp.sample_controls(each, event="stroke", random_state=0) for each in regional]
    assert matched[1].dtypes["region"].categories.tolist() == [3, 7, 10]
    assert matched[1].partitions[0].compute()["region"].cat.categories.tolist() == [3, 7, 10]
    adjusted = sp.CaseControlTransformer(**STUDY, covariates="region")
    expected, found = both_ways(summary(adjusted, sp.CaseControl()), matched)
    assert expected.index[1:].tolist() == ["region 7", "region 10"]
    assert_same(expected, found)


def test_they_are_saved_as_categories(regional, tmp_path):
    sp.save_cohort(regional[1], tmp_path / "cohort.parquet")
    loaded = sp.load_cohort(tmp_path / "cohort.parquet").sort_values("person_id", ignore_index=True)
    pd.testing.assert_series_equal(loaded["region"], regional[0]["region"])


def test_an_order_that_one_partition_has_in_full_is_kept():
    levels = (["low"], ["low", "high"], [])
    frames = [pd.DataFrame({"dose": pd.Categorical(own or [None], own)}) for own in levels]
    assert stack(frames)["dose"].cat.categories.tolist() == ["low", "high"]


@pytest.mark.parametrize("regions", [[1, 1, 2, 2, 3, 3], [1, 1, 2, None, 3, 3], list("aabbcc")])
def test_they_outlast_the_shuffle_of_the_tables(regions):
    persons = pd.DataFrame({"person_id": range(6), "region": pd.array(regions)})
    persons = dd.from_pandas(persons, 3).astype({"region": "category"})
    events = pd.DataFrame({"person_id": [0], "date": [5], "event": "E"})
    expected, found = (
        sp.make_cohort(table, events=events, study_period=(1, 9))
        for table in (persons.compute(), persons)
    )
    found = found.compute().sort_values("person_id", ignore_index=True)
    pd.testing.assert_series_equal(found["region"], expected["region"])
