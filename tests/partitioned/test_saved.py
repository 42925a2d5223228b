from pathlib import Path

import dask.dataframe as dd
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.io.saved import file as saved_file
from tests.io.test_saved import varied_cohort
from tests.partitioned.both_ways import assert_same, assert_same_rows
from tests.series import base_series

DATA = Path(__file__).parents[1] / "io" / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cohort.parquet"


def test_a_partitioned_cohort_opens_either_way(cohorts, path):
    whole, partitioned = (cohort.pharmaco.restrict(age=("40y", None)) for cohort in cohorts)
    sp.save_cohort(partitioned, path)
    assert list(path.parent.iterdir()) == [path]
    assert_same(partitioned.compute(), sp.load_cohort(path))
    loaded = sp.load_cohort(path, partitioned=True)
    assert loaded.npartitions == 3
    assert_same_rows(whole, loaded)


def test_every_type_passes_through_partitions(path, monkeypatch):
    monkeypatch.setattr(saved_file, "_ROWS_A_GROUP", 1)
    cohort = varied_cohort()
    sp.save_cohort(cohort, path)
    loaded = sp.load_cohort(path, partitioned=True)
    assert loaded.npartitions == len(cohort)
    sp.save_cohort(loaded, path)
    again = sp.load_cohort(path)
    pd.testing.assert_frame_equal(again, cohort, check_exact=True)
    assert again.attrs == cohort.attrs


@pytest.mark.slow
def test_partitions_may_have_categories_of_their_own(path):
    tables = base_series()
    fills = tables["prescriptions"].assign(form=list("abcde"))
    tables["prescriptions"] = dd.from_pandas(fills, 5).astype({"form": "category"})
    cohort = sp.make_cohort(**tables)
    sp.save_cohort(cohort.assign(site=cohort["person_id"].astype(str).astype("category")), path)
    loaded = sp.load_cohort(path).sort_values("person_id")
    assert loaded["site"].tolist() == list("12345")
    assert loaded.pharmaco.tables()["prescriptions"]["form"].tolist() == list("abcde")


@pytest.mark.slow
def test_a_person_in_several_sets_is_loaded_into_one_partition(cohorts, path, monkeypatch):
    monkeypatch.setattr(saved_file, "_ROWS_A_GROUP", 700)
    matched = sp.sample_controls(cohorts[0], event="stroke", random_state=0)
    sp.save_cohort(matched, path)
    loaded = sp.load_cohort(path, partitioned=True)
    ids = loaded["person_id"].map_partitions(pd.Series.drop_duplicates).compute()
    assert loaded.npartitions > 1
    assert ids.is_unique
    assert_same(matched, loaded.compute().sort_index().set_axis(matched.index))
    assert_same_rows(matched, loaded, order=("match_id", "person_id"))


@pytest.mark.parametrize("file", sorted(DATA.glob("*.parquet")), ids=lambda file: file.stem)
def test_the_released_formats_open_in_partitions(file):
    expected, found = sp.load_cohort(file), sp.load_cohort(file, partitioned=True).compute()
    assert_same(expected, found)
    assert found.attrs == expected.attrs


def test_an_empty_cohort(cohorts, path):
    sp.save_cohort(cohorts[1][cohorts[1]["person_id"] < 0], path)
    loaded = sp.load_cohort(path, partitioned=True)
    assert len(loaded) == 0
    assert loaded.dtypes.equals(cohorts[1].dtypes)


def test_a_file_that_is_damaged_or_replaced_is_noticed(cohorts, path):
    sp.save_cohort(cohorts[0], path)
    loaded, contents = sp.load_cohort(path, partitioned=True), bytearray(path.read_bytes())
    sp.save_cohort(cohorts[0].iloc[:9], path)
    with pytest.raises(OSError, match="has changed since load_cohort"):
        loaded.compute()
    contents[len(contents) // 2] ^= 0xFF
    path.write_bytes(contents)
    with pytest.raises(sp.RecordError, match="damaged"):
        sp.load_cohort(path, partitioned=True)
