"""Each warning or failed check, followed to the letter, gives the truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, IdentifiabilityWarning
from tests.validation.between_person_remedies import PEAK, TREND, assert_remedy_works, by_day
from tests.validation.dispensing_world import N_DAYS


@pytest.mark.slow
@pytest.mark.parametrize("name", TREND)
def test_a_trap_is_told_and_its_remedy_gives_the_truth(name):
    assert_remedy_works(TREND[name])


@pytest.mark.slow
def test_the_first_fill_of_a_marker_drug_gives_the_truth():
    """Each event starts a course of four fills, 60 days apart."""
    persons, fills, events = replace(PEAK, rate=0.01).cohort(0).pharmaco.tables().values()
    marker = [events.assign(date=events["date"] + 60 * k) for k in range(4)]
    marker = pd.concat(marker).drop(columns="event").assign(drug="M", days_supply=60)
    fills = pd.concat([fills, marker[marker["date"] < N_DAYS].drop_duplicates()])
    cohort, question = sp.make_cohort(persons, fills), {"drug": "A", "event": "drug:M"}
    with pytest.warns(DesignWarning, match=r"Refills.*quarantine=180.*prior_observation=180"):
        by_day(cohort, **question)[0][0].fit(cohort)
    later = cohort.pharmaco.restrict(prior_observation=180)
    row = by_day(later, quarantine=180, **question)[0].fit(later)[-1].summary().iloc[0]
    assert abs(row["coef"] - np.log(2)) < 3 * row["se"] < 1


@pytest.mark.slow
def test_daily_exposure_gives_one_answer_whatever_the_period():
    cohort = PEAK.cohort(0)
    fits = [by_day(cohort, period=days)[0].fit(cohort)[-1] for days in (7, 91, 182)]
    assert np.ptp([fit.coef_[0] for fit in fits]) < 0.08
    assert [fit.short_periods_ for fit in fits] == [[]] * 3


def expected_table(shares, periods, size=100_000):
    """Users have 1.5 times the usual risk of 0.01 anyway, and the drug doubles it."""
    n1 = np.round(size * np.asarray(shares))
    n11, n01 = np.round(0.03 * n1), np.round(0.01 * size - 0.015 * n1)
    counts = {"n11": n11, "n10": n1 - n11, "n01": n01, "n00": size - n1 - n01}
    return pd.DataFrame({"stratum": 0, "period": periods, **counts})


def test_years_in_which_use_rose_and_fell_identify_the_effect():
    table = expected_table([0, 0.1, 0.2, 0.203, 0.2, 0.1, 0], range(7))
    with pytest.warns(IdentifiabilityWarning, match="Study years in which use rose or fell"):
        sp.TrendInTrend().fit(table.iloc[2:5])
    assert sp.diagnose(sp.TrendInTrend(), table.iloc[2:5])["verdict"][0] == "fail"
    assert np.exp(sp.TrendInTrend().fit(table).coef_[0]) == pytest.approx(2, rel=1e-3)


def test_longer_periods_strengthen_a_weak_trend():
    table = expected_table(np.repeat([0.2, 0.206, 0.2], 12), range(36))
    with pytest.warns(IdentifiabilityWarning, match="longer periods"):
        sp.TrendInTrend().fit(table)
    longer = table.assign(period=table["period"] // 12).groupby(["stratum", "period"]).sum()
    assert np.exp(sp.TrendInTrend().fit(longer.reset_index()).coef_[0]) == pytest.approx(
        2, rel=1e-3
    )


def test_quarters_written_as_text_give_the_truth():
    quarters = [(year, quarter) for year in (2001, 2002) for quarter in (1, 2, 3, 4)]
    table = expected_table([0, 0.1, 0.2, 0.3, 0.3, 0.2, 0, 0], [10 * y + q for y, q in quarters])
    with pytest.warns(DesignWarning, match="write them as"):
        sp.TrendInTrend().fit(table)
    written = table.assign(period=[f"{y}Q{q}" for y, q in quarters])
    assert np.exp(sp.TrendInTrend().fit(written).coef_[0]) == pytest.approx(2, rel=1e-3)


def test_dask_gives_the_same_table_and_the_same_warning():
    dd = pytest.importorskip("dask.dataframe")
    config = pytest.importorskip("dask").config
    cohort = TREND["repeated codes"].world.cohort(0).iloc[:4_000]
    with config.set({"dataframe.convert-string": False, "scheduler": "sync"}):
        tables = []
        for X in (cohort, dd.from_pandas(cohort, npartitions=3)):
            with pytest.warns(DesignWarning, match="look repeated"):
                tables.append(by_day(X, lag=1, stockpiling=True)[0][0].fit_transform(X))
    pd.testing.assert_frame_equal(*tables, check_dtype=False)
