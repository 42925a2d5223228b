import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.cohort.stacked import long_tables


def refills(n_persons=2_000):
    """A pack lasts about as many days as it has tablets; the 0.8 quantile is 1.287 times that."""
    rng = np.random.default_rng(0)
    tablets = np.resize([30, 60], n_persons)[:, None]
    start = rng.uniform(-900, -300, (n_persons, 1))
    dates = start + np.cumsum(tablets * rng.lognormal(0, 0.3, (n_persons, 70)), axis=1)
    person, refill = np.nonzero((dates >= 0) & (dates < rng.uniform(0, 3_000, (n_persons, 1))))
    columns = {"date": dates[person, refill].astype(int), "tablets": tablets[person, 0]}
    return pd.DataFrame({"person_id": person, "drug": "A", **columns}).query("date < 730")


def filled(prescriptions, make=sp.make_cohort, **arguments):
    cohort = make(prescriptions=prescriptions, study_period=(0, 729))
    before = cohort.copy()
    result = sp.DaysSupplyImputer(**arguments).fit_transform(cohort)
    pd.testing.assert_frame_equal(cohort, before)
    assert result.attrs == cohort.attrs
    return long_tables(result)["prescriptions"]


@pytest.mark.slow
@pytest.mark.parametrize("make", [sp.make_cohort, sp.stack_records])
def test_supply_is_the_quantile_of_the_gaps_for_each_pack(make):
    supply = filled(refills(), make, covariates="tablets").groupby("tablets")["days_supply"]
    assert supply.nunique().tolist() == [1, 1]
    assert supply.first().tolist() == pytest.approx([30 * 1.287, 60 * 1.287], rel=0.05)


def test_what_is_recorded_and_other_drugs_are_left_alone():
    extra = pd.DataFrame(
        {
            "person_id": -1,
            "date": [1, 2, 3, 4, 5],
            "drug": list("AAAAB"),
            "days_supply": [7, None, 0, None, None],
            "end_date": [None, 9, None, None, None],
        }
    )
    supply = filled(pd.concat([extra, refills(500)]), drug="A")["days_supply"]
    learnt = supply.iloc[-1]
    assert learnt > 30
    assert supply[:5].fillna(-1).tolist() == [7, -1, learnt, learnt, -1]


def test_each_drug_gets_its_own_model():
    prescriptions = refills(1_000)
    prescriptions["drug"] = prescriptions["tablets"].map({30: "A", 60: "B"})
    supply = filled(prescriptions, drug=["A", "B"], quantile=0.5).groupby("drug")["days_supply"]
    assert supply.first().tolist() == pytest.approx([30, 60], rel=0.08)


def test_a_window_longer_than_observation_is_refused():
    with pytest.raises(sp.DesignError, match="Shorten window"):
        filled(refills(50), window="3y")


def test_a_design_that_needs_supply_runs_on_dates_alone():
    registry = sp.datasets.make_registry(3_000, window=28, event_rate=0.05)
    dates_only = registry.prescriptions.drop(columns="days_supply")
    cohort = sp.make_cohort(registry.persons, dates_only, registry.events)
    study = make_pipeline(
        sp.DaysSupplyImputer("N05AH03"),
        sp.SCCSTransformer("N05AH03", "stroke", window="supply"),
        sp.SCCS(),
    ).set_output(transform="pandas")
    effect = study.fit(cohort)[-1].summary().iloc[0]
    assert effect["lower"] < 3 < effect["upper"]
    assert (cross_val_score(study, cohort, cv=2) > 0).all()
    assert len(study[0].transform(cohort.iloc[:0])) == 0
