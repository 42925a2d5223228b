import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.datasets import make_registry


def test_a_seed_fixes_the_registry():
    first, again, other = (make_registry(200, random_state=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.cohort(), again.cohort())
    assert not first.events.equals(other.events)


@pytest.mark.slow
@pytest.mark.parametrize(("event", "truth"), [("stroke", [2, 1]), ("fracture", [1, 1])])
def test_the_case_series_finds_the_truth(event, truth):
    registry = make_registry(relative_incidence=2, window="4w", event_rate=0.05)
    transformer = sp.SCCSTransformer("N05A*", event, comparator="N06A*", window=28)
    summary = sp.SCCS().fit(transformer.fit_transform(registry.cohort())).summary(alpha=0.001)
    assert ((summary["lower"] < truth) & (truth < summary["upper"])).all()
    assert (summary["se"] < 0.06).all()


def test_frailty_confounds_a_comparison_of_users_with_non_users():
    registry = make_registry(relative_incidence=1)
    ids = registry.persons["person_id"]
    user = ids.isin(registry.prescriptions.query("drug == 'N05AH03'")["person_id"])
    events = ids.map(registry.events["person_id"].value_counts()).fillna(0)
    days = (registry.persons["observation_end"] - registry.persons["observation_start"]).dt.days
    rates = events.groupby(user).sum() / days.groupby(user).sum()
    assert rates[True] / rates[False] > 1.5


def test_the_exposure_trend_is_a_ratio_a_year():
    prescriptions = make_registry(exposure_trend=1.3).prescriptions
    counts = pd.crosstab(prescriptions["date"].dt.year, prescriptions["drug"]).loc[2010:]
    slope = np.polyfit(counts.index, np.log(counts["N05AH03"] / counts["N06AB04"]), 1)[0]
    assert np.exp(slope) == pytest.approx(1.3, abs=0.02)


@pytest.mark.slow
def test_the_quickstart_prints_the_effect_beside_the_truth(capsys):
    runpy.run_path(
        str(Path(__file__).parents[2] / "examples" / "quickstart.py"), run_name="__main__"
    )
    assert "14 days (truth: 14)" in capsys.readouterr().out


def test_every_prescription_that_acts_in_a_long_window_is_on_record():
    registry = make_registry(5_000, window="4y", event_rate=0.2)
    design = sp.SCCSTransformer("N05A*", "stroke", window="4y").fit_transform(registry.cohort())
    row = sp.SCCS().fit(design).summary(alpha=0.001).iloc[0]
    assert 2.5 < row["lower"] < 3 < row["upper"]
