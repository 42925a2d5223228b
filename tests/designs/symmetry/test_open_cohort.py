"""Sequence symmetry when persons enter and leave."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.designs.symmetry.null_effect import EventRate
from skpharmaco.exceptions import DesignWarning
from skpharmaco.timeline.intervals import Intervals
from tests.designs.symmetry.sequences import fit_study, orders, tables_of
from tests.validation import crossover_symmetry_traps as traps


def test_a_pairs_null_effect_ratio_is_its_own_days_after_over_those_before():
    # So few events have one rate. All start on day 500, and 100 days count on either side.
    tables = tables_of(orders(2, 2), observation_start=[0, 450, 480, 0])
    tables["persons"]["observation_end"] = [1000, 1000, 540, 500]
    transformer, cohort = sp.SequenceSymmetryTransformer(window=100), sp.make_cohort(**tables)
    assert np.exp(transformer.fit_transform(cohort)["offset"]).tolist() == pytest.approx(
        [1, 2, 2, 0]
    )
    step = transformer.attrition(cohort).iloc[-1]
    assert ("only one order" in step["step"], step["set_aside"]) == (True, 1)
    # The score equation r / (1 + r) + 2 * 2r / (1 + 2r) = 2 gives 2r^2 - r - 2 = 0.
    row = fit_study(tables, window=100)[-1].summary().iloc[0]
    ratio = (1 + 17**0.5) / 4
    shown = ["estimate", "crude_ratio", "null_effect_ratio"]
    assert row[shown].tolist() == pytest.approx([ratio, 1, 1 / ratio])
    crude = fit_study(tables, window=100, adjust_trend=False)[-1].summary().iloc[0]
    assert crude[shown].tolist() == pytest.approx([1, 1, 1 / ratio])


def test_observation_from_the_first_use_is_told():
    tables = tables_of(orders(3, 0), observation_start=500, observation_end=[600, 700, 800])
    with (
        pytest.warns(sp.exceptions.IdentifiabilityWarning),
        pytest.warns(DesignWarning, match="observation on both sides"),
    ):
        fit_study(tables)


def test_the_rate_equals_a_day_by_day_count():
    rng = np.random.default_rng(0)
    first = rng.integers(0, 40, 3_000)
    observed = Intervals(np.arange(3_000), first, first + rng.integers(0, 40, 3_000))
    day = rng.integers(0, 80, 3_000)
    is_case = (observed.first <= day) & (day <= observed.last)
    model = EventRate.learn(observed, observed.where(is_case), day[is_case])
    days = np.arange(observed.last.max() + 1)
    seen = (observed.first[:, None] <= days) & (days <= observed.last[:, None])
    step = np.searchsorted(model.steps, days, side="right") - 1
    rate = (np.bincount(step[day[is_case]]) / np.bincount(step, seen.sum(axis=0)))[step]
    assert len(model.steps) > 10
    inside = seen & (days >= 25) & (days <= 45)
    totals = model.total(observed, np.full(3_000, 25), np.full(3_000, 45))
    np.testing.assert_allclose(totals, inside @ rate, atol=1e-12)


@pytest.mark.parametrize("outcome", [[1, 1, 0, 1, 0, 1], [1, 1, 1, 1, 1, 0]])
def test_jeffreys_limits_cut_the_tails_off_the_posterior(outcome):
    offset = np.array([-1.0, 0.0, 0.5, 2.0, 0.3, -0.2])
    design = pd.DataFrame({"person_id": range(6), "outcome": outcome, "offset": offset})
    fitted = sp.SequenceSymmetry(interval="jeffreys").fit(design.assign(exposure__A=1))
    row = fitted.summary().iloc[0]

    def density(coef):
        p = special.expit(coef + offset)
        return np.prod(np.where(outcome, p, 1 - p)) * np.sqrt(np.sum(p * (1 - p)))

    limits = [*np.log(row[["lower", "upper"]].tolist()), 0, 30]
    *below, whole = (integrate.quad(density, -30, limit)[0] for limit in limits)
    assert np.divide(below, whole) == pytest.approx([0.025, 0.975, row["p_value"] / 2], abs=1e-4)


def test_dask_learns_the_same_rates():
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    cohort = traps.marker_with_refills(np.random.default_rng(0), True, n=3_000)
    with dask.config.set({"dataframe.convert-string": False}):
        parts = dd.from_pandas(cohort, npartitions=3)
    study = make_pipeline(sp.SequenceSymmetryTransformer(), sp.SequenceSymmetry())
    pd.testing.assert_frame_equal(*(study.fit(each)[-1].summary() for each in (cohort, parts)))


@pytest.mark.slow
def test_a_rare_outcome_is_judged_at_the_ages_of_the_cases():
    """Of 1,000 starters, 41 have the event, and all of those are among the oldest 200."""
    ids = np.arange(1_000)
    persons = pd.DataFrame({"person_id": ids, "observation_start": 0, "observation_end": 999})
    doses = pd.DataFrame({"person_id": ids, "date": 500, "drug": "A"})
    events = pd.DataFrame({"person_id": ids[:50], "date": [600] * 41 + [400] * 9, "event": "E"})
    study = make_pipeline(sp.SequenceSymmetryTransformer(), sp.SequenceSymmetry())

    def check(persons):
        report = sp.diagnose(study, sp.make_cohort(persons, doses, events)).set_index("check")
        return tuple(report.loc["rare outcome", ["value", "verdict"]])

    assert check(persons) == (pytest.approx(40 / 990), "pass")
    assert check(persons.assign(birth_date=ids - 30_000)) == (pytest.approx(40 / 190), "fail")
