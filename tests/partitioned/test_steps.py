import subprocess
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from skpharmaco.runtime.warning_capture import captured_warnings
from tests.partitioned.both_ways import (
    STUDY,
    assert_same,
    assert_same_rows,
    both_cohorts,
    both_ways,
    in_partitions,
)
from tests.series import add_rows, base_series


def small_cohorts(**changed):
    """Day numbers, and so few persons that some partitions are empty and some have no event."""
    tables = base_series() | changed
    others = {"person_id": [6, 7, 8], "observation_start": 1, "observation_end": 100}
    return both_cohorts(**add_rows(tables, "persons", **others), n_partitions=6)


def held(cohort):
    """Without a cluster, every pass would otherwise repeat the steps before it."""
    return cohort.persist() if isinstance(cohort, dd.DataFrame) else cohort


def new_users(cohort):
    cohort = cohort.pharmaco.add_first("start", drug="N05A*", washout=180)
    cohort = cohort.pharmaco.add_matched_date("baseline", like="start", random_state=1)
    cohort = cohort.pharmaco.add_history("n", drug="N06A*", anchor="baseline", measure="count")
    cohort = cohort[cohort["person_id"] % 10 > 0]
    cohort = cohort.pharmaco.keep(lambda c: c["person_id"] > c["person_id"].mean(), "later ids")
    cohort = cohort.pharmaco.restrict(age=("30y", "80y"), since="baseline", prior_observation=30)
    return cohort.pharmaco.restrict(during=["N05A*", "N06A*"], grace_period=60)


@pytest.mark.slow
def test_a_chain_of_steps_gives_the_rows_ledger_warnings_and_attrition_of_pandas(cohorts):
    whole, partitioned = both_ways(new_users, cohorts)
    assert_same_rows(whole, partitioned)
    tables = both_ways(sp.SCCSTransformer(**STUDY).attrition, (whole, partitioned))
    assert {"selected by hand", "later ids"} < set(tables[0]["step"])
    assert_same(*tables)


@pytest.mark.slow
def test_a_column_that_is_missing_in_some_partitions_has_one_type_in_all():
    def steps(cohort):
        cohort = cohort.pharmaco.add_first("onset", event="bleed")
        cohort = cohort.pharmaco.add_history("used", drug="A", anchor="onset", window=(-60, 0))
        return cohort.pharmaco.keep(lambda c: c["used"] | (c["person_id"] < 7), "users")

    assert_same_rows(*both_ways(steps, small_cohorts(), warns="2 persons were left out"))


@pytest.mark.slow
def test_stays_are_cut_out():
    stays = base_series()["events"].assign(end_date=[60, None, 9, 51, 100])
    results = both_ways(
        lambda c: c.pharmaco.restrict(outside="bleed"), small_cohorts(events=stays), "no end_date"
    )
    assert_same_rows(*results)


@pytest.mark.slow
def test_an_empty_result_warns_once_and_can_be_described():
    cohorts = both_ways(
        lambda c: c.pharmaco.restrict(period=(200, None)), small_cohorts(), "Nobody is left"
    )
    pd.testing.assert_series_equal(*(cohort.pharmaco.describe() for cohort in cohorts))


@pytest.mark.slow
def test_queries_count_the_whole_cohort(cohorts):
    pd.testing.assert_series_equal(*(cohort.pharmaco.describe() for cohort in cohorts))
    lists = {"some": sp.CodeList(["N05A*", "X1", "Stroke"]), "other": ["fracture", "n06ab04"]}
    for codes in (None, lists):
        assert_same(*(cohort.pharmaco.code_counts(codes) for cohort in cohorts))


@pytest.mark.slow
def test_a_code_that_one_partition_has_is_neither_absent_nor_misspelt():
    fills = base_series()["prescriptions"].assign(drug=["A", "A", "a", "B", "A"])
    cohorts = small_cohorts(prescriptions=fills)
    assert_same(*(cohort.pharmaco.code_counts(["A", "B", "C"]) for cohort in cohorts))
    results = both_ways(lambda c: c.pharmaco.add_first("d", drug=["A", "B"]), cohorts, "spelling")
    assert_same_rows(*results)


@pytest.mark.slow
def test_the_tables_make_the_cohort_again_with_its_history():
    def remade(cohort):
        cohort = cohort.pharmaco.keep(cohort["person_id"] > 1, "not the first")
        return sp.make_cohort(**cohort[cohort["person_id"] < 8].pharmaco.tables())

    assert_same(
        *both_ways(lambda c: sp.SCCSTransformer().attrition(held(remade(c))), small_cohorts())
    )


def test_episodes_of_a_cohort_and_of_a_table_that_splits_persons(cohorts, registry):
    fills = registry.prescriptions.iloc[:600]
    for frames in (cohorts, (fills, in_partitions(fills))):
        with captured_warnings():  # Each partition warns of its own late refills.
            results = [each.pharmaco.episodes(10, stockpiling=True) for each in frames]
        assert_same_rows(*results, order=("person_id", "drug", "date"))


@pytest.mark.slow
def test_errors_are_raised_at_once():
    cohort = small_cohorts()[1]
    with pytest.raises(sp.DesignError, match="already has a column 'person_id'"):
        cohort.pharmaco.add_first("person_id", drug="A")
    with pytest.raises(sp.DesignError, match="a Dask Series of that cohort"):
        cohort.pharmaco.keep(np.ones(8, dtype=bool), "all")
    events = in_partitions(base_series([45, 50, 1.5, 51, 100])["events"])
    with pytest.raises(sp.RecordError, match=r"(?s)events\.date.*1 of 3 have problems"):
        events.pharmaco.validate()


@pytest.mark.slow
def test_a_warning_with_one_partitions_counts_says_so():
    fills = base_series()["prescriptions"].assign(days_supply=[9, 9, 9, 9, 9_999])
    with pytest.warns(RecordWarning, match="long supply.*That is one partition; 1 of 5") as caught:
        small_cohorts(prescriptions=fills)[1].pharmaco.restrict(during="A")
    assert len(caught) == 1


@pytest.mark.slow
def test_threads_and_the_shuffle_on_disk_give_the_rows_and_warnings_of_pandas():
    tables = base_series()
    tables["prescriptions"] = tables["prescriptions"].assign(drug=["A", "A", "a", "A", "A"])
    with dask.config.set({"scheduler": "threads", "dataframe.shuffle.method": None}):
        cohorts = both_cohorts(**tables)
        results = both_ways(lambda c: c.pharmaco.add_first("d", drug="A"), cohorts, "spelling")
        assert_same_rows(*results)


def test_folds_are_cut_by_position_across_the_partitions(cohorts):
    cohort = cohorts[1]
    ids, rows = cohort["person_id"].compute().to_numpy(), [0, 3, 700, len(cohorts[0]) - 1]
    assert cohort.take(rows).compute()["person_id"].tolist() == ids[rows].tolist()
    with pytest.raises(sp.DesignError, match="positions of rows"):
        cohort.take([len(ids)])
    assert not hasattr(cohort[["person_id"]], "take")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")
def test_the_counts_of_read_records_count_once_for_each_reading(tmp_path):
    paths = [tmp_path / "first.csv", tmp_path / "second.csv"]
    for k, path in enumerate(paths):
        path.write_text(f"person_id,date,event\n{k + 1},45,bleed\n{k + 3},50,bleed\n5,,bleed\n")

    def read(path):
        return sp.read_records(path, "events", bad_rows="set_aside")

    def described(events):
        return sp.make_cohort(base_series()["persons"], events=events).pharmaco.describe()

    expected = described(read(paths))
    assert expected.filter(like="beforehand").tolist() == [2]
    for events in (dd.from_pandas(read(paths), 3), dd.from_map(read, paths)):
        pd.testing.assert_series_equal(described(events), expected)


@pytest.mark.slow
def test_dask_may_be_imported_later():
    program = """
import sys, pandas as pd, skpharmaco as sp
assert "dask.dataframe" not in sys.modules
import dask.dataframe as dd
events = dd.from_pandas(pd.DataFrame({"person_id": [1], "date": 5, "event": "bleed"}), 1)
assert sp.make_cohort(events=events, study_period=(1, 9)).pharmaco.describe()["events"] == 1
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)
