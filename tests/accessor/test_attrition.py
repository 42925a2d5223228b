"""The attrition starts from the extract, and follows a cohort wherever it goes."""

import dask.dataframe as dd
import matplotlib.figure
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from skpharmaco.plotting import plot_attrition

pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")


def extract():
    """Ten persons: 0 is observed too late, 1 to 7 use A on day 10 times their id."""
    ids = pd.Series(range(10))
    start = ids.map({0: 200}).fillna(1).astype(int)
    return {
        "persons": pd.DataFrame(
            {"person_id": ids, "observation_start": start, "observation_end": 300}
        ),
        "prescriptions": pd.DataFrame({"person_id": ids[1:8], "date": ids[1:8] * 10, "drug": "A"}),
        "events": pd.DataFrame({"person_id": [3, 3, 4], "date": [65, 65, 90], "event": "bleed"}),
        "study_period": (1, 100),
    }


def studied():
    cohort = sp.make_cohort(**extract()).pharmaco.add_first("start", drug="A")
    cohort = cohort.pharmaco.keep(lambda c: c["start"].notna(), "users")
    cohort = cohort[cohort["person_id"] != 1]
    cohort = cohort.pharmaco.add_history("bled", event="bleed", anchor="start")
    return cohort.pharmaco.restrict(period=(None, 65), since="start")


def flow(cohort):
    table = sp.SCCSTransformer("A", "bleed", window=5).attrition(cohort)
    return table.iloc[: table["step"].tolist().index("in the cohort") + 1]


def rows(table, *keys):
    return [tuple(None if pd.isna(v) else v for v in row) for row in table[list(keys)].to_numpy()]


def test_the_steps_come_in_the_order_in_which_they_happened():
    assert rows(flow(studied()), "step", "persons", "events", "days", "set_aside") == [
        ("in the extract", 10, None, None, 0),
        ("beforehand: persons never observed in the study period", 9, None, 900, 1),
        ("beforehand: duplicate rows in events", 9, None, 900, 1),
        ("users", 7, None, 700, 0),
        ("selected by hand", 6, None, 600, 0),
        ("beforehand: persons not observed in the period (restrict)", 6, None, 390, 0),
        ("beforehand: persons not observed since start (restrict)", 5, 2, 46 + 36 + 26 + 16 + 6, 1),
        ("in the cohort", 5, 2, 130, 0),
    ]


def test_filters_by_hand_in_a_row_are_one_step():
    table = flow(studied().iloc[:4].iloc[:3])
    assert rows(table.tail(2), "step", "persons") == [("selected by hand", 3), ("in the cohort", 3)]
    assert table["persons"].iloc[0] == 10


def test_a_step_that_leaves_nobody_out_still_shows():
    cohort = studied().pharmaco.keep([True] * 5, "all").pharmaco.keep([True] * 5, "all")
    assert flow(cohort)["step"].tolist()[-3:] == ["all", "all", "in the cohort"]


@pytest.mark.parametrize("make", [sp.make_cohort, sp.stack_records])
@pytest.mark.filterwarnings("error")
def test_it_survives_the_long_tables_and_warns_of_nothing_twice(make):
    with pytest.warns(RecordWarning):
        cohort = studied()
    assert_frame_equal(flow(make(**cohort.pharmaco.tables())), flow(cohort))


def test_it_survives_long_tables_that_were_edited():
    tables = studied().pharmaco.tables()
    tables["persons"] = tables["persons"].merge(pd.DataFrame({"person_id": [2, 3], "sex": "F"}))
    table = flow(sp.make_cohort(**tables))
    assert table["persons"].iloc[0] == 10
    assert table.loc[table["step"] == "selected by hand", "persons"].tolist() == [6, 2]


def test_it_survives_saving_with_the_columns_of_the_steps(tmp_path):
    cohort = studied().pharmaco.add_first("bleed", event="bleed")
    for measure in ("any", "count", "days_since"):
        cohort = cohort.pharmaco.add_history(measure, drug="A", anchor="bleed", measure=measure)
    sp.save_cohort(cohort, tmp_path / "cohort.parquet")
    loaded = sp.load_cohort(tmp_path / "cohort.parquet")
    assert_frame_equal(loaded, cohort)
    assert_frame_equal(flow(loaded), flow(cohort))


@pytest.mark.slow
def test_it_survives_sampling():
    table = flow(sp.sample_controls(studied(), n_controls=2, random_state=0))
    assert rows(table.head(7), "step", "persons") == rows(flow(studied())[:7], "step", "persons")
    assert table["step"].iloc[-2].startswith("sampled into matched sets")
    assert table["persons"].iloc[-2] == 3


@pytest.mark.slow
def test_partitions_add_up_to_the_same_table():
    for tables in (extract(), studied().pharmaco.tables()):
        whole = sp.make_cohort(**tables)
        parts = sp.make_cohort(**tables | {"events": dd.from_pandas(tables["events"], 3)})
        assert_frame_equal(flow(parts), flow(whole))
        assert_frame_equal(*(flow(c[c["person_id"] != 2]) for c in (parts, whole)))


@pytest.mark.slow
@pytest.mark.parametrize("count", ["persons", "events", "days"])
def test_the_plot_calls_persons_persons(count):
    ax = plot_attrition(flow(studied()), count=count, ax=matplotlib.figure.Figure().subplots())
    assert [text.get_text() for text in ax.texts][:4] == [
        "10 persons",
        "9 persons (1 excluded)",
        "1 records set aside",
        "7 persons (2 excluded)",
    ]


def test_a_cohort_that_lost_its_steps_is_not_called_the_extract():
    merged = studied().merge(pd.DataFrame({"person_id": range(10), "region": 1}))
    kept = merged.pharmaco.keep(lambda c: c["person_id"] > 2, "later ids")
    for cohort in (kept, sp.make_cohort(**kept.pharmaco.tables())):
        first = sp.SCCSTransformer("A", "bleed").attrition(cohort).iloc[0]
        assert first["step"] == "as given (any earlier steps are unknown)"
        assert first["persons"] == len(merged)
