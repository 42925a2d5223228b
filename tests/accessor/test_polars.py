import datetime

import polars as pl
import pytest

import skpharmaco as sp
from tests.series import as_dates, base_series, sccs_study


@pytest.fixture(autouse=True)
def registered():
    sp.register_polars()


@pytest.mark.filterwarnings("error")
def test_polars_has_the_methods_of_pandas_however_often_it_is_registered():
    sp.register_polars()
    frames = (pl.DataFrame(), base_series()["events"])
    ours, theirs = ({name for name in dir(f.pharmaco) if name[0] != "_"} for f in frames)
    assert ours == theirs


def test_prescriptions_in_polars():
    day = datetime.date(2020, 1, 31)
    fills = pl.DataFrame(
        {"person_id": 2**53 + 1, "date": day, "drug": "A", "days_supply": [10, 20]}
    )
    assert fills.pharmaco.validate().equals(fills)
    assert fills.pharmaco.episodes(stockpiling=True).rows() == [
        (2**53 + 1, day, "A", datetime.date(2020, 2, 29), 2, 30)
    ]


def test_a_cohort_in_polars():
    cohort = pl.from_pandas(sp.make_cohort(**as_dates(base_series(), "2019-12-31")))
    assert dict(cohort.pharmaco.describe().rows())["persons"] == 5
    assert cohort.pharmaco.code_counts()["records"].to_list() == [5, 5]
    assert cohort.pharmaco.tables()["events"].shape == (5, 3)
    restricted = cohort.pharmaco.restrict(period=("2020-01-31", "2020-02-29"))
    assert isinstance(restricted, pl.DataFrame)
    assert sccs_study().fit(restricted)[-1].summary()["estimate"].iloc[0] == pytest.approx(4)
