"""The warnings about age bands, splines and mixtures, followed to the letter, give the truth."""

import re
from dataclasses import replace

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from tests.designs.sccs.worlds import DAYS, World
from tests.validation.sccs_adjustment import ageing


def series(cohort, **arguments):
    return make_pipeline(sp.SCCSTransformer(**arguments), sp.SCCS()).fit(cohort)[-1]


def errors_from(truth, fit):
    """How many standard errors the estimate is from the truth."""
    row = fit.summary().iloc[0]
    return abs(row["coef"] - np.log(truth)) / row["se"]


def test_a_spline_removes_the_ageing_within_long_automatic_bands():
    cohort = ageing(0, 300, growth=1.8)
    with pytest.warns(DesignWarning, match="Use age_bands='spline'"):
        banded = series(cohort, window=1_095)
    smooth = series(cohort, window=1_095, age_bands="spline")
    assert errors_from(1, smooth) < 3 < errors_from(1, banded)


def test_ages_written_as_years_are_adjusted_for():
    cohort, ages = ageing(0, 1_500, growth=1.3), np.arange(40.5, 93, 0.5).tolist()
    with pytest.warns(DesignWarning, match="write years as '40y'"):
        in_days = series(cohort, window=1_095, age_bands=ages)
    in_years = series(cohort, window=1_095, age_bands=[f"{age}y" for age in ages])
    assert errors_from(1, in_years) < 3 < errors_from(1, in_days)


def test_a_band_width_written_as_years_gives_the_truth():
    cohort = ageing(0, 600, growth=1, ratio=3)
    with pytest.warns(DesignWarning, match="For years write '10y'"):
        sp.SCCSTransformer(window=1_095, age_bands=10).fit(cohort)
    assert errors_from(3, series(cohort, window=1_095, age_bands="10y")) < 3


def test_fewer_knots_suit_few_events():
    cohort = World.make(0, 150, ratio=3, mean_fills=1, per_year=3).cohort()
    with pytest.warns(DesignWarning, match="Lower n_knots, or use bands") as heard:
        series(cohort, calendar_bands="spline", n_knots=50)
    n_knots = int(re.search(r"it has (\d+)", str(heard[0].message))[1])
    assert errors_from(3, series(cohort, calendar_bands="spline", n_knots=n_knots)) < 3
    assert errors_from(3, series(cohort, calendar_bands="1y")) < 3


@pytest.mark.slow
def test_a_stable_mixture_gives_the_truth():
    """Half of the cases leave exactly 30 days after the event."""
    world = World.make(0, 1_000, ratio=2, mean_fills=1, per_year=3)
    persons, rng = world.persons, world.rng
    end = (world.event_day(persons["person_id"]) + 30).where(rng.random(len(persons)) < 0.5)
    persons = persons.assign(
        observation_end=np.fmin(end, DAYS - 1).astype(int),
        censored=end < DAYS - 1,
        birth_date=-rng.integers(20_000, 25_000, len(persons)),
    )
    cohort = replace(world, persons=persons).cohort()
    design = sp.SCCSTransformer(first_event_only=True).fit_transform(cohort)
    with pytest.warns(DesignWarning, match="choose one that is stable in models_"):
        models = sp.EventDependentSCCS().fit(design).models_
    stable = models.query("converged and not on_bound")["aic"].idxmin()
    assert errors_from(2, sp.EventDependentSCCS(model=stable).fit(design)) < 3
