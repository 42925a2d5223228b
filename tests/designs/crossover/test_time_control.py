import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import IdentifiabilityWarning, NoCasesWarning, SeparationWarning
from tests.designs.crossover.studies import (
    METHODS,
    SIX_TO_TWO,
    limits,
    random_design,
    tables,
    time_control,
)

THREE_TO_TWO = ["10"] * 3 + ["01"] * 2


@pytest.mark.parametrize("method", METHODS)
def test_six_to_two_over_three_to_two(method):
    model = time_control(tables(SIX_TO_TWO, [*THREE_TO_TWO, "00", "11"]), method)
    summary = model.summary(nuisance=True)
    assert summary["estimate"].to_dict() == pytest.approx({"A": 2, "A (trend)": 1.5})
    assert (summary["se"] ** 2).tolist() == pytest.approx([1 / 6 + 1 + 1 / 3, 1 / 3 + 1 / 2])
    assert summary.filter(like="n_").iloc[0].tolist() == [6, 2, 3, 2]
    assert [model.case_ratio_["A"], model.trend_ratio_["A"]] == pytest.approx([3, 1.5])


@pytest.mark.parametrize("method", METHODS)
def test_without_a_discordant_control_nothing_is_estimable(method):
    with pytest.warns(IdentifiabilityWarning, match="among the controls"):
        model = time_control(tables(SIX_TO_TWO, ["00", "11"]), method)
    assert np.isnan(model.coef_).all()
    assert model.case_ratio_["A"] == pytest.approx(3)
    assert model.score(random_design(0, terms=["exposure__A"], time_controls=True)) == 0


def as_interaction(design):
    terms = design.filter(regex="^(exposure|adjust)__").astype(int)
    trends = terms.rename(columns=lambda key: f"adjust__{key.split('__')[1]} (trend)")
    products = terms.mul(design["case"], axis=0)
    return pd.concat([design[["stratum", "outcome"]], products, trends], axis=1)


@pytest.mark.parametrize("interval", ["wald", "robust", "profile"])
def test_conditional_is_the_regression_with_interactions(interval):
    terms = ["exposure__A", "exposure__B", "adjust__Z"]
    design = random_design(0, n=120, terms=terms, time_controls=True)
    model = sp.CaseTimeControl("conditional", interval=interval, threshold=None).fit(design)
    peer = sp.ConditionalLogisticRegression(interval=interval).fit(as_interaction(design))
    assert model.term_names_ == ["A", "B", "A (trend)", "B (trend)", "Z", "Z (trend)"]
    ours, theirs = (each.summary(nuisance=True).loc[:, :"p_value"] for each in (model, peer))
    pd.testing.assert_frame_equal(ours, theirs, check_like=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("cases", "controls"), [(["10"] * 5, THREE_TO_TWO), (SIX_TO_TWO, ["10"] * 5)]
)
def test_separation_in_one_group_gives_the_profile_of_the_interaction(method, cases, controls):
    given = tables(cases, controls)
    design = sp.CaseTimeControlTransformer(window=10).fit_transform(sp.make_cohort(**given))
    with pytest.warns(SeparationWarning):
        model = time_control(given, method)
    with pytest.warns(SeparationWarning):
        peer = sp.ConditionalLogisticRegression().fit(as_interaction(design))
    assert np.isinf(model.coef_[0])
    assert limits(model) == pytest.approx(limits(peer), rel=1e-5)


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.SeparationWarning")
def test_separation_the_same_way_in_both_groups_is_not_estimable():
    with pytest.warns(IdentifiabilityWarning):
        assert np.isnan(time_control(tables(["10"] * 3, ["10"] * 3)).coef_[0])


def test_controls_alone_are_no_cases():
    design = random_design(0, n=60, time_controls=True).assign(case=0)
    with pytest.warns(NoCasesWarning):
        assert np.isnan(sp.CaseTimeControl().fit(design).coef_[0])


def test_cases_who_simply_use_more_show_no_effect():
    # Weights pooled over the two groups would compare the persons, and give a ratio near 3.
    rng, stratum = np.random.default_rng(0), np.arange(44_000) // 11
    design = pd.DataFrame({"person_id": stratum, "stratum": stratum, "case": stratum % 2})
    design["outcome"] = design.index % 11 == 0
    design["exposure__A"] = rng.random(len(design)) < 0.25 + 0.25 * design["case"]
    _, lower, upper = limits(sp.CaseTimeControl().fit(design))
    assert 0.7 < lower < 1 < upper < 1.4


def test_a_control_drawn_twice_tells_no_more_than_once():
    design = random_design(1, time_controls=True)
    again = design[design["case"] == 0].eval("stratum = stratum + 1000")
    once, twice = (sp.CaseTimeControl().fit(d) for d in (design, pd.concat([design, again])))
    np.testing.assert_allclose(twice.covariance_, once.covariance_)


def test_score_is_the_cases_gain_over_the_trend():
    given = tables(SIX_TO_TWO, THREE_TO_TWO)
    design = sp.CaseTimeControlTransformer(window=10).fit_transform(sp.make_cohort(**given))
    expected = 6 * np.log(0.75 / 0.6) + 2 * np.log(0.25 / 0.4)
    assert time_control(given).score(design) == pytest.approx(expected)
    assert time_control(given).score(design[design["case"] == 0]) == 0


def test_vines_farrington_is_not_offered():
    with pytest.raises(sp.DesignError, match="method must be one of"):
        time_control(tables(SIX_TO_TWO, THREE_TO_TWO), "vines-farrington")
