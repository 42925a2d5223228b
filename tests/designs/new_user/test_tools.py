"""The new-user cohort in scikit-learn's contract, and in every tool that takes a study."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from skpharmaco.steps import Keep
from tests.contract import FRAME_CHECKS, sklearn_checks
from tests.designs.new_user.worlds import cohort, registry, study, table
from tests.partitioned.both_ways import assert_same, both_cohorts, both_ways


class Counting(LogisticRegression):
    fits: ClassVar[list] = []

    def fit(self, X, y):
        self.fits.append(len(y))
        return super().fit(X, y)


@pytest.fixture
def counted():
    Counting.fits.clear()
    return sp.NewUserCohort(exposure_model=Counting())


@pytest.mark.slow
@sklearn_checks(sp.NewUserTransformer(comparator="B"), sp.NewUserCohort())
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_frame_checks(check):
    check(study(confounders="all"), cohort())


def test_a_scan_fits_a_score_once_for_the_same_persons(counted):
    grid = {"newusertransformer__window": [300, 1_000], "newusertransformer__washout": [180, 365]}
    scan = sp.WindowScan(study(counted), grid).fit(cohort())
    assert len(Counting.fits) == len(set(Counting.fits)) == 2
    alone, found = study(counted).fit(cohort())[-1].summary().iloc[0], scan.summary().iloc[-1]
    assert found["coef"] == alone["coef"]
    assert found["lower"] < alone["lower"]


@pytest.mark.slow
def test_a_screen_fits_a_score_once_and_calibrates(counted):
    rng, events = np.random.default_rng(0), registry().events
    persons = registry().persons.sample(3_000, replace=True, random_state=0)
    names = [f"control {k}" for k in range(5)]
    span = persons["observation_end"] - persons["observation_start"]
    dates = (persons["observation_start"] + rng.random(len(span)) * span).dt.floor("D")
    controls = persons[["person_id"]].assign(date=dates, event=rng.choice(names, len(span)))
    records = sp.make_cohort(
        registry().persons,
        registry().prescriptions,
        pd.concat([events, controls.drop_duplicates()]),
    )
    pipeline = study(counted, event_washout=0)
    found = sp.screen(pipeline, records, events=["stroke", *names], negative_controls=names)
    assert len(Counting.fits) == 1
    assert found["coef"].iloc[0] == pipeline.fit(records)[-1].coef_[0]
    assert found["calibrated_p_value"].between(0, 1).iloc[0]


def test_a_search_runs_and_tells_if_it_scored_other_persons():
    search = GridSearchCV(
        study(), {"newusertransformer__washout": [180, 365]}, cv=sp.PersonKFold(2)
    )
    with pytest.warns(DesignWarning, match="washout"):
        sp.plotting.plot_forest(search.fit(cohort()))


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich():
    found = sp.bootstrap(study(), cohort(), n_resamples=39, random_state=0).iloc[0]
    assert found["se"] == pytest.approx(study().fit(cohort())[-1].summary()["se"].item(), rel=0.3)


def test_sites_pool_to_the_estimate_of_one_study_even_if_an_arm_has_no_event():
    design, fit = table(6_000, ratio=0.5, rate=0.1), sp.NewUserCohort()
    sites = [
        design[:3_000],
        design[3_000:5_900],
        design[5_900:].query("exposure__A * outcome == 0"),
    ]
    profiles = {
        name: sp.likelihood_profile(fit, own) for name, own in zip("abc", sites, strict=True)
    }
    pooled, whole = sp.pool(profiles).iloc[-1], fit.fit(pd.concat(sites)).summary().iloc[0]
    assert pooled["coef"] == pytest.approx(whole["coef"], abs=0.02)
    assert pooled["se"] == pytest.approx(whole["se"], rel=0.03)


@pytest.mark.slow
def test_dask_gives_the_same_behind_steps():
    pipeline = make_pipeline(Keep(lambda c: c["sex"] == "F", "women"), *study(confounders="all"))
    cohorts = both_cohorts(registry().persons, registry().prescriptions, registry().events)
    assert pipeline[:-1].fit_transform(cohorts[1]).npartitions == 3
    assert_same(*both_ways(lambda own: clone(pipeline).fit(own)[-1].summary(), cohorts))
    assert_same(*both_ways(lambda own: sp.attrition(pipeline, own), cohorts))


def test_advice_keeps_a_sound_study_and_replaces_poor_weights():
    assert next(iter(sp.advise(study(), cohort()).values()))[-1].method == "overlap"
    starters = study()[0].fit_transform(cohort()).set_index("person_id")["exposure__N05A*"]
    noise = np.random.default_rng(0).normal(size=len(cohort()))
    records = cohort().assign(ill=noise + 1.5 * cohort()["person_id"].map(starters).fillna(0))
    advised = sp.advise(study(sp.NewUserCohort("ate"), covariates="ill"), records)
    assert [(e[-1].method, e[-1].trim) for e in advised.values()] == [("overlap", "equipoise")]


@pytest.mark.slow
def test_a_report_shows_both_arms_before_and_after_and_names_the_population():
    done = sp.report(study(sp.NewUserCohort("att")), cohort())
    assert "the estimate applies to the starters of the drug" in done.methods
    ages = done.tables["characteristics"].query("characteristic == 'age'").set_index("group")
    assert list(ages.index) == ["drug", "comparator", "drug, weighted", "comparator, weighted"]
    design = (fitted := study(sp.NewUserCohort("att")).fit(cohort()))[0].transform(cohort())
    weight = fitted[-1].propensity(design)["weight"].to_numpy() * (1 - design["exposure__N05A*"])
    assert ages["mean"].iloc[-1] == round(np.average(design["adjust__age"], weights=weight), 1)


def test_the_plots_draw_the_fits_own_numbers():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = sp.NewUserCohort().fit(table().rename(columns={"exposure__A": "exposure__$a_$"}))
    ax = sp.plotting.plot_risks(fit, 300)
    ends = [line.get_ydata()[-1] / 100 for line in ax.lines]
    assert ends == pytest.approx(fit.risks(300)["estimate"].tolist()[:2])
    ax.figure.canvas.draw()
    before, after = sp.plotting.plot_balance(fit).collections[-2:]
    drawn = np.c_[before.get_offsets()[:, 0], after.get_offsets()[:, 0]]
    np.testing.assert_allclose(drawn, fit.balance())
    heights = [bars.get_data().values.sum() for bars in sp.plotting.plot_scores(fit).patches[1:]]
    assert heights == pytest.approx([100, 100, -100, -100])
    row = study().fit(cohort())[0].transform(cohort()).query("days > 0").iloc[0]
    timeline = sp.plotting.plot_timeline(study(), cohort(), row["person_id"])
    assert any("at risk on" in label.get_text() for label in timeline.get_yticklabels())
    assert sp.plotting.plot_design(study(confounders="all")).get_xlabel().endswith("either drug")
    pyplot.close("all")
