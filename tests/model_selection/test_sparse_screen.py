"""A screen's tests and intervals hold for rare drugs."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.inference.meta.likelihood_curves import CountCurves
from tests.series import base_series, sccs_study
from tests.validation.calibration_simulation import DAYS, null_screen, pair
from tests.validation.evidence import repeat


def test_the_base_series_gets_its_likelihood_ratio_test():
    """Two of five events in a tenth of the time: 2 (2 log(0.4 / 0.1) + 3 log(0.6 / 0.9))."""
    row = sp.screen(sccs_study(), sp.make_cohort(**base_series())).iloc[0]
    assert row[["lower", "upper"]].tolist() == pytest.approx([0.790, 36.20], rel=1e-3)
    assert row["lr_statistic"] == pytest.approx(4 * np.log(4) + 6 * np.log(2 / 3))
    assert row["p_value"] == pytest.approx(0.0777, abs=1e-4)


@pytest.mark.parametrize(("exposed", "events"), [(0, 30), (1, 4), (7, 200), (9, 10), (3, 3)])
def test_two_numbers_give_a_binomial_likelihood_back(exposed, events):
    row = pair(exposed, events, 365)
    curve = CountCurves.of(*(np.array([row[k]]) for k in ("coef", "se", "lr_statistic", "lr_skew")))
    found = [curve.hits[0], curve.total[0], curve.offset[0]]
    assert found == pytest.approx([exposed, events, np.log(365 / (DAYS - 365))], rel=2e-3)


@pytest.mark.slow
def test_screens_of_rare_drugs_seldom_make_a_false_discovery():
    shares = repeat(null_screen, runs=100).mean()
    assert shares["likelihood"] <= 0.05
    assert shares["wald"] > 0.3


def test_a_robust_variance_rescales_the_likelihood():
    registry = sp.datasets.make_registry(4_000)
    twice = pd.concat(
        [
            registry.events,
            registry.events.assign(date=registry.events["date"] + pd.Timedelta(days=1)),
        ]
    )
    cohort = sp.make_cohort(registry.persons, registry.prescriptions, twice.drop_duplicates())
    rows = [
        sp.screen(
            make_pipeline(sp.SCCSTransformer("N05A*", "stroke"), sp.SCCS(interval=interval)), cohort
        ).iloc[0]
        for interval in ("wald", "robust")
    ]
    inflation = (rows[1]["se"] / rows[0]["se"]) ** 2
    assert inflation > 1.5
    assert rows[1]["lr_statistic"] == pytest.approx(rows[0]["lr_statistic"] / inflation, rel=1e-3)
