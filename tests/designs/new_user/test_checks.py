"""Each check fails in a world that breaks its assumption, and none does in a sound one."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from tests.designs.new_user.worlds import table


def failures(design, *arguments, **options):
    found = sp.diagnose(sp.NewUserCohort(*arguments, **options), design)
    failed = found[(found["verdict"] == "fail") & (found["check"] != "warning of fit")]
    return dict(zip(failed["check"], failed["term"], strict=True))


def with_codes(design, n_codes, odds=0.0):
    """Add codes that the drug's starters have more often, by these log `odds`."""
    noise = np.random.default_rng(1).logistic(-1.5, size=(len(design), n_codes))
    codes = noise + odds * design[["exposure__A"]].to_numpy() > 0
    return design.join(pd.DataFrame(codes).add_prefix("confounder__"))


def test_a_sound_world_passes():
    found = sp.diagnose(sp.NewUserCohort(), table(ratio=2))
    assert set(found["verdict"]) == {"pass"}
    assert found["check"].nunique() == 7


def test_balance_allows_for_chance_in_a_small_study():
    design = with_codes(table(200, choice=0), 40)
    assert sp.NewUserCohort("crude").fit(design).balance()["after"].abs().max() > 0.25
    assert "covariate balance" not in failures(design, "crude")
    assert failures(table(), "crude") == {"covariate balance": "age"}


def test_a_score_that_leaves_imbalance_is_told():
    weak = LogisticRegression(C=1e-4)
    with pytest.warns(DesignWarning) as caught:
        sp.NewUserCohort(exposure_model=weak).fit(table())
    assert "standardised difference of 'age'" in str(caught[0].message)
    assert failures(table(), exposure_model=LogisticRegression()) == {}


def test_small_imbalances_that_add_up_are_found():
    design = with_codes(table(choice=0), 30, odds=0.2)
    frailty = design.filter(like="confounder__").sum(axis=1)
    design["outcome"] = np.random.default_rng(2).logistic(0.4 * frailty - 4) > 0
    design, weak = design.assign(days=365), LogisticRegression(C=0.002)
    assert list(failures(design, exposure_model=weak)) == ["residual confounding"]
    with pytest.warns(DesignWarning, match="small imbalances that add up"):
        score = sp.NewUserCohort(exposure_model=weak).fit(design).propensity(design)["score"]
    mended = design.assign(adjust__score=np.log(score / (1 - score)).to_numpy())
    assert sp.NewUserCohort().fit(mended).coef_[0] == pytest.approx(0, abs=0.15)


def test_poor_overlap_is_told_where_it_harms():
    design = table(choice=2.5)
    with pytest.warns(DesignWarning, match="overlap poorly"):
        sp.NewUserCohort("ate").fit(design)
    assert {"equipoise", "effective sample size"} <= set(failures(design, "ate"))
    sp.NewUserCohort("ate", trim=0.1).fit(design)
    assert "effective sample size" not in failures(design)


def test_a_code_that_all_but_decides_the_drug_is_named():
    design = table()
    device = (design["exposure__A"] == 1) & (design["person_id"] % 3 == 0)
    found = failures(design.assign(confounder__device=device))
    assert found["covariate that decides the drug"] == "device"


def test_censoring_that_differs_by_arm():
    design = table()
    stop = np.ceil(np.random.default_rng(1).exponential(300, len(design)))
    for rate, expected in ((1, []), (2, ["censoring by arm"])):
        days = np.minimum(design["days"], np.ceil(stop / rate ** design["exposure__A"]))
        own = design.assign(days=days, outcome=design["outcome"] * (days == design["days"]))
        assert list(failures(own)) == expected


def test_censoring_at_one_rate_that_takes_the_old_from_one_arm_and_the_young_from_the_other():
    design = table(choice=0)
    leaves = (design["adjust__age"] > 75) & (design["exposure__A"] == 1)
    leaves |= (design["adjust__age"] < 65) & (design["exposure__A"] == 0)
    design.loc[leaves & (design["days"] > 30), ["days", "outcome"]] = 30, 0
    assert failures(design)["censoring by arm"] == "age"


def test_an_early_effect_is_not_proportional():
    design = table()
    early = (design["exposure__A"] == 1) & (design["person_id"] % 8 == 0)
    design.loc[early, ["days", "outcome"]] = 5, 1
    assert list(failures(design)) == ["proportional hazards"]


def test_checks_with_nothing_to_compare_are_not_evaluated():
    found = sp.diagnose(sp.NewUserCohort(), table(30, rate=0.1).iloc[:, :4]).set_index("check")
    unknown = ["covariate balance", "equipoise", "proportional hazards"]
    assert set(found.loc[unknown, "verdict"]) == {"not evaluated"}
