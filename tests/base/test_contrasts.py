"""Contrasts, subgroups and tests of nested fits, on a table small enough to work by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning

LIMITS = ["estimate", "lower", "upper"]


def groups(women=(1, 9), men=(2, 3)):
    """Events at risk and outside it. A tenth of the time is at risk, so the ratios are 1 and 6."""
    design = pd.DataFrame({"person_id": [1, 1, 2, 2], "outcome": [*women, *men]})
    terms = {"exposure__A": [1, 0, 1, 0], "exposure__A x male": [0, 0, 1, 0]}
    return design.assign(stratum=design["person_id"], offset=np.log([10, 90] * 2), **terms)


def fit(design, **arguments):
    with warnings.catch_warnings(action="ignore"):
        return sp.SCCS(**arguments).fit(design)


def test_a_sum_has_the_subgroups_own_standard_error():
    row = fit(groups()).contrast({"A": 1, "A x male": 1})
    assert row.index.tolist() == ["(A) + (A x male)"]
    assert row[["estimate", "se"]].iloc[0].tolist() == pytest.approx([6, np.sqrt(1 / 2 + 1 / 3)])


@pytest.mark.parametrize(
    ("design", "interval", "expected"),
    [
        (groups(), "profile", [6, 0.790, 36.20]),
        (groups(women=(0, 9)), "wald", [6, 0.7135, 40.35]),  # Both terms are infinite.
        (groups(men=(0, 5)), "wald", [0, 0, 7.385]),
    ],
)
def test_a_sum_has_the_subgroups_own_profile_interval(design, interval, expected):
    row = fit(design, interval=interval).contrast({"A": 1, "A x male": 1}).iloc[0]
    assert row[LIMITS].tolist() == pytest.approx(expected, rel=1e-3)


def test_a_weight_scales_the_profile_interval():
    model = fit(groups(), interval="profile")
    own = model.summary(0.1).loc["A", LIMITS].to_numpy(dtype=float)
    row = model.contrast({"A": -2}, alpha=0.1).iloc[0]
    assert row[LIMITS].tolist() == pytest.approx(own[[0, 2, 1]] ** -2, rel=1e-4)


def test_a_term_that_is_not_estimable_spreads_only_to_sums_that_use_it():
    model = fit(groups().assign(exposure__B=0))
    assert model.contrast({"A": 1, "B": 1})["note"].item() == "not estimable"
    assert model.contrast({"A": 1, "B": 0})["estimate"].item() == pytest.approx(1)


@pytest.mark.parametrize("weights", [{"Z": 1}, {}, {"A": "1"}, {"A": np.nan}, [1, 1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(sp.DesignError, match="weights"):
        fit(groups()).contrast(weights)


def test_the_test_of_a_modifier_is_the_g_test_of_its_table():
    design = groups()
    test = sp.likelihood_ratio_test(fit(design.drop(columns="exposure__A x male")), fit(design))
    observed, expected = np.array([1, 9, 2, 3]), np.array([2, 8, 1, 4])
    assert test["statistic"] == pytest.approx(2 * observed @ np.log(observed / expected))
    assert test["df"] == 1


def test_fits_that_do_not_compare_are_refused():
    design = groups()
    smaller = design.drop(columns="exposure__A x male")
    with pytest.raises(sp.DesignError, match="not nested"):
        sp.likelihood_ratio_test(fit(design), fit(smaller))
    with pytest.raises(sp.DesignError, match="not on the same events"):
        sp.likelihood_ratio_test(fit(smaller), fit(groups(men=(2, 4))))
    with pytest.warns(DesignWarning, match="interval='robust'"):
        sp.likelihood_ratio_test(fit(smaller), fit(design, interval="robust"))


@pytest.fixture(scope="module")
def cohort():
    cohort = sp.datasets.make_registry(6_000, event_rate=0.05).cohort()
    return cohort.assign(score=cohort["person_id"] % 3)


def test_a_split_window_is_nested_though_its_rows_and_labels_differ(cohort):
    fits = [
        make_pipeline(sp.SCCSTransformer("N05A*", "stroke", window=window), sp.SCCS()).fit(cohort)
        for window in (28, [(0, 13), (14, 27)])
    ]
    test = sp.likelihood_ratio_test(*fits)
    difference = fits[1][-1].contrast(dict(zip(fits[1][-1].effect_names_, [1, -1], strict=True)))
    assert test["statistic"] == pytest.approx(
        (difference["coef"] / difference["se"]).item() ** 2, rel=0.2
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [sp.SCCS(), sp.ActiveComparator(sp.SCCS())])
def test_subgroups_equal_separate_studies(cohort, estimator):
    question = {"drug": "N05A*", "event": "stroke", "comparator": "N06A*", "age_bands": []}
    study = make_pipeline(sp.SCCSTransformer(**question, modifiers="sex"), estimator).fit(cohort)
    found = sp.subgroups(study)
    for sex in "FM":
        alone = make_pipeline(sp.SCCSTransformer(**question), estimator)
        expected = alone.fit(cohort[cohort["sex"] == sex])[-1].summary()[LIMITS]
        pd.testing.assert_frame_equal(found.xs(f"sex {sex}", level=1)[LIMITS], expected)


def test_subgroups_combine_levels_and_take_numbers_where_asked(cohort):
    transformer = sp.SCCSTransformer("N05A*", "stroke", modifiers=["sex", "score"])
    study = make_pipeline(transformer, sp.SCCS()).fit(cohort)
    found = sp.subgroups(study, at={"score": [0, 2]}).droplevel("term")
    assert len(found) == 4
    assert found.loc["sex M, score 2", "coef"] == pytest.approx(study[-1].coef_[:3] @ [1, 1, 2])
    with pytest.raises(sp.DesignError, match="numeric modifiers are 'score'"):
        sp.subgroups(study, at={"sex": [0]})
    with pytest.raises(sp.DesignError, match="Say at which values"):
        sp.subgroups(study)


def test_a_modifier_that_is_never_zero_is_told_and_a_category_is_the_remedy(cohort):
    coded = cohort.assign(gender=1 + (cohort["sex"] == "M"))
    study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke", modifiers="gender"), sp.SCCS())
    with pytest.warns(DesignWarning, match="'gender' is a number that is never near 0"):
        expected = sp.subgroups(study.fit(coded), at={"gender": [1, 2]})
    found = sp.subgroups(study.fit(coded.astype({"gender": "category"})))
    pd.testing.assert_frame_equal(found[LIMITS], expected[LIMITS])


def test_a_day_is_in_one_window_of_a_modifier(cohort):
    transformer = sp.SCCSTransformer(
        "N05A*", "stroke", modifiers={"B": "drug:N06A*"}, confounder_window=[(0, 99), (100, 999)]
    )
    study = make_pipeline(transformer, sp.SCCS()).fit(cohort)
    found = sp.subgroups(study).droplevel("term")["coef"]
    assert found.index.tolist() == ["B none", "B days 0 to 99", "B days 100 to 999"]
    main, *products = study[-1].coef_[:3]
    assert found.tolist() == pytest.approx(main + np.array([0, *products]))


@pytest.mark.slow
@pytest.mark.parametrize("modifiers", ["sex", "score", ["sex", "score"]])
def test_a_term_that_keeps_its_label_and_changes_its_days_is_not_nested(cohort, modifiers):
    def study(**arguments):
        series = sp.SCCSTransformer("N05A*", "stroke", window="supply", age_bands=[], **arguments)
        return make_pipeline(series, sp.SCCS()).fit(cohort)

    larger = study(modifiers=modifiers)
    assert sp.likelihood_ratio_test(study(), larger)["df"] == np.size(modifiers)
    with pytest.warns(DesignWarning, match="not nested.*'N05A\\* supply'"):
        sp.likelihood_ratio_test(study(grace_period=400), larger)
