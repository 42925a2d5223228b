from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import skpharmaco as sp
from skpharmaco.designs.new_user.likelihood import FollowUp, Incidence, TwoArmCox
from skpharmaco.designs.new_user.logistic import _Lasso
from skpharmaco.exceptions import (
    DesignWarning,
    IdentifiabilityWarning,
    NoCasesWarning,
    SeparationWarning,
)
from tests.designs.new_user.worlds import rows, table
from tests.validation import new_user_simulation

KINDS = ["overlap", "match", "stratify"]  # Each has a likelihood or a variance of its own.


def effect(design, *arguments, **options):
    return sp.NewUserCohort(*arguments, **options).fit(design).summary().iloc[0]


def test_a_hazard_ratio_by_hand():
    """Day 1: an event on the drug among 2 and 1. Day 2: one on the comparator among 1 and 1.

    The likelihood r / (2 r + 1) / (r + 1) is highest where 2 r**2 = 1.
    """
    found = effect(rows((1, 1, 1), (1, 3, 0), (0, 2, 1)), "crude")
    ratio = 2**-0.5
    information = 2 * ratio / (2 * ratio + 1) ** 2 + ratio / (ratio + 1) ** 2
    assert [found["estimate"], found["se"]] == pytest.approx([ratio, information**-0.5])


@pytest.mark.parametrize(("method", "old"), [("overlap", 1 / 2), ("ate", 1 / 2), ("att", 3 / 4)])
def test_weighted_risks_by_hand(method, old):
    """Of 16 old, 12 get the drug; of 16 young, 4. Either way, risks are 1/2 and 1/4."""
    sizes = {(1, 1): (6, 6), (0, 1): (2, 2), (1, 0): (1, 3), (0, 0): (3, 9)}
    persons = [
        (arm, is_old, outcome)
        for (arm, is_old), counts in sizes.items()
        for outcome, count in zip((1, 0), counts, strict=True)
        for _ in range(count)
    ]
    design = rows(*[(arm, 5, y) for arm, _, y in persons], adjust__old=[p[1] for p in persons])
    fit, risk = sp.NewUserCohort(method).fit(design), old / 2 + (1 - old) / 4
    assert fit.risks(5)["estimate"].tolist() == pytest.approx([risk, risk, 0, 1], abs=1e-8)
    assert fit.balance().loc["old"].tolist() == pytest.approx([0.5 / np.sqrt(3 / 16), 0], abs=1e-8)


def test_death_competes_by_hand():
    """One of 4 dies and one is censored. The event then takes half of the 3/4 who are alive."""
    arm = [(1, 0, 1), (2, 0, 0), (3, 1, 0), (4, 0, 0)]
    design = rows(*[(treated, *person) for treated in (0, 1) for person in arm])
    for given, risk in ((design, 3 / 8), (design.drop(columns="competing"), 1 / 2)):
        assert sp.NewUserCohort().fit(given).risks(3).loc["drug", "estimate"] == pytest.approx(risk)


@pytest.mark.parametrize("efron", [True, False])
def test_influences_are_derivatives_by_each_weight(efron):
    rng = np.random.default_rng(0)
    end, weight, stratum = (
        rng.integers(3, size=40),
        rng.uniform(0.2, 3, 40),
        rng.integers(2, size=40),
    )
    persons = FollowUp(rng.random(40) < 0.5, rng.integers(5, size=40) * 1.0, end == 1, end == 2)
    nudged = weight * (1 + 1e-6 * np.eye(40))
    risk, influence = Incidence(persons, weight).at(3)
    slopes = [(Incidence(persons, own).at(3)[0] - risk) / 1e-6 for own in nudged]
    np.testing.assert_allclose(influence, slopes, atol=1e-7)

    likelihood, coef = TwoArmCox(persons, weight, stratum, efron), np.array([0.3])
    here, there = likelihood(coef), likelihood(coef + 1e-6)
    assert (there.loglik - here.loglik) / 1e-6 == pytest.approx(here.gradient[0], abs=1e-5)
    assert (here.gradient - there.gradient) / 1e-6 == pytest.approx(here.information[0], abs=1e-5)
    if not efron:  # Efron's residuals give tied events their mean weight, as in R.
        slopes = [TwoArmCox(persons, own, stratum, efron)(coef).gradient[0] for own in nudged]
        np.testing.assert_allclose(
            likelihood.scores(coef), (slopes - here.gradient) / 1e-6, atol=1e-5
        )


def test_the_lasso_meets_its_optimality_conditions():
    rng = np.random.default_rng(0)
    matrix = np.c_[np.ones(2_000), rng.random((2_000, 30)) < 0.2]
    treated, weights = rng.logistic(matrix[:, 1:6].sum(axis=1) - 1) > 0, np.r_[0, 0, np.ones(29)]
    coef = _Lasso(matrix, treated, weights).fit(0.005, np.zeros(31))
    slope = (treated - special.expit(matrix @ coef)) @ matrix / 2_000
    assert 5 < np.count_nonzero(coef) < 25
    np.testing.assert_allclose(
        slope[coef != 0], (0.005 * weights * np.sign(coef))[coef != 0], atol=4e-4
    )
    assert np.abs(slope[coef == 0]).max() < 0.0052


@pytest.mark.parametrize("method", KINDS)
def test_the_order_of_the_rows_changes_nothing_and_influences_give_the_variance(method):
    design = table(600).round({"adjust__age": -1})  # Many scores are equal.
    fit, shuffled = (
        sp.NewUserCohort(method, interval="robust").fit(design),
        design.sample(frac=1, random_state=0),
    )
    pd.testing.assert_series_equal(
        effect(shuffled, method, interval="robust"), fit.summary().iloc[0]
    )
    assert (fit.influence(shuffled) ** 2).sum().item() == pytest.approx(fit.covariance_.item())


def test_a_flexible_score_is_cross_fitted_and_a_linear_one_is_not():
    design, tree = table(600), DecisionTreeClassifier(min_samples_leaf=25)
    fit = sp.NewUserCohort(exposure_model=tree).fit(design)
    assert len(fit.exposure_models_) == 5
    assert list(fit.exposure_models_[0].feature_names_in_) == ["age", "sex M"]
    in_sample = sp.NewUserCohort(exposure_model=tree, cv=None).fit(design)
    assert fit.c_statistic_ < in_sample.c_statistic_ - 0.03
    assert (fit.influence(design[::-1]) ** 2).sum().item() == pytest.approx(fit.covariance_.item())
    assert effect(design, exposure_model=tree)["coef"] == fit.coef_[0]
    assert effect(design, exposure_model=tree, random_state=1)["coef"] != fit.coef_[0]
    search = GridSearchCV(LogisticRegression(), {"C": [1, 10]}, cv=2, scoring="neg_log_loss")
    for linear in (search, LinearSVC()):
        fit = sp.NewUserCohort(exposure_model=linear).fit(design)
        assert len(fit.exposure_models_) == 1
        assert fit.coef_[0] == pytest.approx(effect(design)["coef"], abs=0.01)


def test_an_unpenalised_logistic_regression_is_the_plain_score():
    design = table(600)
    pd.testing.assert_series_equal(
        effect(design, exposure_model=LogisticRegression(C=np.inf)), effect(design)
    )
    assert effect(design)["se"] < effect(design, interval="robust")["se"]


@pytest.mark.slow
@pytest.mark.parametrize("model", [None, HistGradientBoostingClassifier(max_iter=2)])
def test_sparse_and_dense_columns_give_the_same(model):
    flags = pd.DataFrame(np.random.default_rng(0).random((300, 60)) < 0.1).add_prefix(
        "confounder__"
    )
    one, other = (
        effect(table(300, choice=0).join(own), exposure_model=model, cv=2)["coef"]
        for own in (flags, flags.astype(int).astype(pd.SparseDtype(int, 0)))
    )
    assert one == pytest.approx(other)


def test_more_useless_codes_than_persons_leave_the_score_to_the_named_covariates():
    design, noise = table(200), np.random.default_rng(0).random((200, 300)) < 0.05
    found = effect(design.join(pd.DataFrame(noise).add_prefix("confounder__")))
    assert found["coef"] == pytest.approx(effect(design)["coef"], abs=0.002)


def test_constant_collinear_and_shifted_covariates_change_nothing():
    design = table(600)
    age = design["adjust__age"]
    other = design.assign(
        adjust__age=age + 1e6, adjust__twice=2 * age, adjust__k=7, confounder__no=0
    )
    assert effect(other)[["coef", "se"]].tolist() == pytest.approx(
        effect(design)[["coef", "se"]].tolist()
    )


@pytest.mark.parametrize("method", KINDS)
def test_an_arm_without_events_has_a_one_sided_interval(method):
    design = table(600, choice=0)
    design.loc[design["exposure__A"] == 1, ["days", "outcome"]] = 365, 0
    with pytest.warns(SeparationWarning):
        fit = sp.NewUserCohort(method).fit(design)
    found, risks = fit.summary().iloc[0], fit.risks(365)
    # Three events are the most that may be expected where none is seen.
    upper = 3 / found["n_comparator_events"] * found["n_comparator_days"] / found["n_days"]
    assert found[["estimate", "lower", "upper"]].tolist() == pytest.approx([0, 0, upper], rel=0.15)
    assert risks.loc["drug", "upper"] == pytest.approx(3 / found["n_persons"], rel=0.1)
    assert risks.loc["ratio", "lower"] == 0 < risks.loc["ratio", "upper"] < 0.06
    assert risks.loc["difference", "lower"] < risks.loc["difference", "upper"] < 0
    with pytest.warns(SeparationWarning):
        mirrored = sp.NewUserCohort(method).fit(
            design.assign(exposure__A=1 - design["exposure__A"])
        )
    assert mirrored.summary()["upper"].item() == mirrored.risks(365).loc["ratio", "upper"] == np.inf


def test_few_events_get_the_mid_p_limits_whatever_the_weights_units():
    design = table(400, choice=0, rate=0.02).drop(columns=["adjust__age", "adjust__sex"])
    limits = [
        effect(design, method)[["lower", "upper"]].tolist() for method in ("crude", "overlap")
    ]
    found = effect(design, "crude")
    assert limits[0] == pytest.approx(limits[1], rel=0.05)
    assert limits[0][1] / limits[0][0] > 1.05 * np.exp(2 * 1.96 * found["se"])


@pytest.mark.parametrize("method", ["overlap", "ate", "match"])
def test_arms_that_a_covariate_tells_apart_are_not_compared(method):
    design = table(200)
    with pytest.warns(IdentifiabilityWarning, match="do not overlap.*most in 'ward'"):
        found = effect(design.assign(confounder__ward=design["exposure__A"]), method)
    assert found["note"] == "not estimable"


@pytest.mark.parametrize("method", KINDS)
def test_no_persons_no_events_and_one_arm(method):
    design = table(50, choice=0)
    for empty in (design[:0], design.assign(outcome=0)):
        with pytest.warns(NoCasesWarning):
            fit = sp.NewUserCohort(method).fit(empty)
        assert fit.summary()["note"].item() == "no cases"
        assert fit.score(empty) == 0
    with pytest.warns(IdentifiabilityWarning, match="both the drug and the comparator"):
        sp.NewUserCohort(method).fit(design.assign(exposure__A=1))


def test_a_risk_beyond_follow_up_is_unknown():
    fit = sp.NewUserCohort().fit(table(200))
    pd.testing.assert_frame_equal(fit.risks("1y"), fit.risks(365))
    with pytest.warns(IdentifiabilityWarning, match="nobody is followed for 366 days"):
        assert fit.risks(366).isna().all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"person_id": 1}, "person_id is repeated"),
        ({"days": -1}, "days is not a number of days"),
        ({"competing": 1}, "competing is 1 together with outcome"),
        ({"exposure__A": 2}, "exposure__A is not 0 or 1"),
        ({"exposure__B": 0}, "needs one column"),
        ({"adjust__age": np.nan}, "adjust__age is missing"),
    ],
)
def test_a_bad_table_is_refused(change, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.NewUserCohort().fit(table(50).assign(**change))


@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "iptw"},
        {"interval": "wald"},
        {"trim": 0.6},
        {"trim": [0.1, 0.9]},
        {"cv": 1},
        {"caliper": -1},
        {"ties": "exact"},
        {"exposure_model": "lasso"},
    ],
)
def test_a_bad_argument_is_refused(arguments):
    with pytest.raises(sp.DesignError, match=next(iter(arguments))):
        sp.NewUserCohort(**arguments).fit(table(50))


@pytest.mark.parametrize(
    "arguments", [{"caliper": 0.1}, {"n_strata": 5}, {"method": "crude", "cv": 3}]
)
def test_an_argument_without_effect_is_told(arguments):
    with pytest.warns(DesignWarning, match=f"{list(arguments)[-1]} has no effect"):
        sp.NewUserCohort(**arguments).fit(table(200))


def test_covariates_without_their_prefix_are_told():
    with pytest.warns(DesignWarning, match="not adjusted.*'age', 'sex'"):
        sp.NewUserCohort().fit(table(200).rename(columns=lambda key: key.removeprefix("adjust__")))


@pytest.mark.slow
def test_quick_simulation():
    world = new_user_simulation.World(n_persons=3_000, yearly_rate=0.2)
    found = new_user_simulation.evidence(world, None, ["overlap", "match", "crude"], 15, runs=2)
    errors = found["bias"].abs() / (found["sd"] / np.sqrt(found["runs"]))
    assert (errors["crude"] > 10).all()
    assert (errors[["overlap", "match"]] < 3).all()
    assert (found.loc[["overlap", "match"], "coverage"] >= 0.8).all()


@pytest.mark.parametrize("n_strata", [2, 10])
@pytest.mark.parametrize("arm", [0, 1])
def test_a_common_score_does_not_share_its_stratum_with_a_rare_one(arm, n_strata):
    design = table().drop(columns="adjust__sex")
    design["adjust__age"] = design["adjust__age"] > 85
    design["exposure__A"] = design["exposure__A"] == arm
    fit = sp.NewUserCohort("stratify", n_strata=n_strata).fit(design)
    assert abs(fit.balance()["before"].item()) > 0.2
    assert fit.balance()["after"].item() == 0


def test_numbers_and_times_of_any_type_are_no_categories():
    design = table()
    age = design["adjust__age"] = (design["adjust__age"] * 30).round()
    expected, days = sp.NewUserCohort().fit(design).coef_, pd.to_timedelta(age, "D")
    dates = pd.Timestamp("2000-01-01") + days
    for column in (age.astype(object), age.map(Decimal), days, dates, dates.dt.date):
        fit = sp.NewUserCohort().fit(design.assign(adjust__age=column))
        assert fit.coef_ == pytest.approx(expected)
    with pytest.warns(DesignWarning, match="'age' holds numbers or dates as text"):
        sp.NewUserCohort().fit(design.assign(adjust__age=age.astype(str)))
    sp.NewUserCohort().fit(design.assign(adjust__age=(age // 60).astype(str).astype("category")))
