import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, NoCasesWarning
from tests.contract import FRAME_CHECKS, sklearn_checks
from tests.series import add_rows, base_series
from tests.validation.event_dependent_sccs import forward_cohort, supplement_cohort

YEAR = 365.25


def transformer(**arguments):
    return sp.SCCSTransformer(**{"window": "supply", "age_bands": ["70y", "80y"], **arguments})


@pytest.fixture(scope="module")
def cohort():
    cohort = forward_cohort(0, 500, 3)
    return cohort.assign(sex=np.where(cohort["person_id"] % 3, "f", "m"))


@pytest.fixture(scope="module")
def design(cohort):
    return transformer(covariates="sex").fit_transform(cohort)


def ended_early(event_days=(45, 50, 1, 51, 99), **columns):
    tables = base_series(event_days)
    tables["persons"] = tables["persons"].assign(**{"censored": 1, **columns})
    return tables


def design_of(tables, **arguments):
    return sp.SCCSTransformer(window=10, **arguments).fit_transform(sp.make_cohort(**tables))


def test_the_exponential_model_by_hand():
    # The gaps to day 100 are 55, 50, 99, 49 and 1, so tau = 50.8 days. Days 41 to 50 lie 50 to
    # 60 days from the end. They hold two events, and all other days three.
    fit = sp.EventDependentSCCS(model="exponential").fit(design_of(ended_early()))
    at_risk = np.exp(-50 / 50.8) - np.exp(-60 / 50.8)
    baseline = 1 - np.exp(-100 / 50.8) - at_risk
    assert np.exp(fit.parameters_["log_rho"].item()) * YEAR == pytest.approx(50.8)
    assert fit.summary()["estimate"].item() == pytest.approx((2 / at_risk) / (3 / baseline))
    assert fit.summary()["se"].item() == pytest.approx(np.sqrt(1 / 2 + 1 / 3))
    # Each event's day has its share of the weight, times the ratio; a constant rate gives 1/100.
    days = np.exp(-np.array([55, 50, 99, 49, 1]) / 50.8) * -np.expm1(-1 / 50.8)
    chances = days * np.array([2 / at_risk] * 2 + [3 / baseline] * 3) / 5
    assert fit.loglik_ == pytest.approx(np.log(chances).sum())
    assert fit.score(design_of(ended_early())) == pytest.approx(np.log(100 * chances).sum())


def test_an_event_on_the_last_day_gains_one_day():
    fits = [
        sp.EventDependentSCCS(model="exponential").fit(
            design_of(ended_early((45, 50, 1, 51, 100), observation_end=[100] * 4 + [last]))
        )
        for last in (100, 101)
    ]
    assert fits[0].coef_ == pytest.approx(fits[1].coef_)


def w_by_scipy(fit, start, end, censored):
    """Return w as a function of the age at the event, from the public parameters."""
    p, of_age = fit.parameters_.iloc[0], fit.model_.endswith("A")

    def w(t):
        x, origin = np.log(start if of_age else t), t * of_age
        mu, nu = (np.exp(p[k] + p.get(f"{k}_slope", 0) * x) for k in ("log_mu", "log_nu"))
        pi, rho = (
            special.expit(p["logit_pi"] + p.get("logit_pi_slope", 0) * t),
            np.exp(p["log_rho"]),
        )
        family, scale = (stats.weibull_min, mu) if "W" in fit.model_ else (stats.gamma, mu / nu)
        at_end = (family.pdf if censored else family.sf)(origin + end - t, nu, scale=scale)
        early = np.exp(-(end - t) / rho) / (rho if censored else 1)
        return pi * early + (1 - pi) * at_end / family.sf(origin, nu, scale=scale)

    return w


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "regress"), [("EWA", True), ("EWI", False), ("EGA", False), ("EGI", True)]
)
def test_weights_match_adaptive_quadrature(design, model, regress):
    fit = sp.EventDependentSCCS(model=model, regress=regress).fit(design)
    log_weights = fit.log_weights(design.iloc[::-1])
    for censored in (0, 1):
        person = design.loc[design["censored"] == censored, "person_id"].iloc[0]
        rows = design[design["person_id"] == person]
        end = rows["last_day"].max() / YEAR
        w = w_by_scipy(fit, rows["first_day"].min() / YEAR, end, censored)
        for label, row in rows.iloc[[0, -1]].iterrows():
            exact = integrate.quad(w, (row["first_day"] - 1) / YEAR, row["last_day"] / YEAR)[0]
            assert log_weights[label] == pytest.approx(np.log(exact), abs=1e-5)


def test_weights_hold_on_long_rows_beside_a_sharp_peak_and_far_from_it():
    tables = ended_early((4_998, 4_999, 4_997, 4_995, 4_999), observation_end=5_000)
    tables["prescriptions"]["date"] = [4_990, 4_980, 4_998, 4_990, 41]
    design = design_of(tables)
    fit = sp.EventDependentSCCS(model="exponential").fit(design)
    days = design["last_day"] - design["first_day"] + 1
    exact = np.log(-np.expm1(-days / 2.4)) - (5_000 - design["last_day"]) / 2.4
    assert exact.min() < -2_000
    np.testing.assert_allclose(fit.log_weights(design), exact, rtol=0, atol=1e-5)


def test_the_robust_variance_is_equations_5_and_6(cohort):
    design = transformer(age_bands=[]).fit_transform(cohort)
    fit = sp.EventDependentSCCS(model="exponential", interval="robust").fit(design)
    known = sp.SCCS().fit(design.assign(offset=fit.log_weights(design)))
    u = known.influence(design.assign(offset=fit.log_weights(design))).to_numpy().ravel()
    endings = fit.residuals(design)
    s = (endings["interval"] / endings["rho"] - endings["censored"]).to_numpy()
    corrected = u - (u @ s) / (s @ s) * s
    assert fit.covariance_.item() == pytest.approx(corrected @ corrected)
    np.testing.assert_allclose(fit.influence(design).to_numpy().ravel(), corrected, atol=1e-9)
    some = design[design["person_id"] < 20]
    pd.testing.assert_frame_equal(fit.influence(some), fit.influence(design).loc[:19])


def test_each_group_of_covariates_has_its_own_mixture(design):
    fit = sp.EventDependentSCCS(model="EWA", covariates="sex").fit(design)
    alone = {k: sp.EventDependentSCCS(model="EWA").fit(rows) for k, rows in design.groupby("sex")}
    for sex, own in alone.items():
        np.testing.assert_allclose(fit.parameters_.loc[sex], own.parameters_.iloc[0])
    total = sum(own.models_["aic"].item() for own in alone.values())
    assert fit.models_.loc["EWA", "aic"] == pytest.approx(total)
    with pytest.warns(DesignWarning, match="fit did not see"):
        assert np.isfinite(fit.score(design.assign(sex="x")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.SeparationWarning")
def test_the_papers_checks(cohort):
    design = transformer(age_bands="1y").fit_transform(cohort)
    fit = sp.EventDependentSCCS(model="EWA").fit(design)
    coef = fit.sensitivity(design)["coef"].droplevel("term")
    assert coef["EWA"] == pytest.approx(fit.coef_[0])
    assert np.ptp(coef[["EWA", "EWI", "EGA", "EGI"]]) < 0.03
    assert np.ptp(coef[["EWA, pi = 0", "EGA, pi = 0", "standard"]]) < 0.02
    assert coef["standard"] - coef["EWA"] > 0.05

    endings = fit.residuals(design)
    hazards = stats.CensoredData.right_censored(endings["cumulative_hazard"], ~endings["censored"])
    grid = np.array([0.1, 0.3, 0.6])
    np.testing.assert_allclose(stats.ecdf(hazards).sf.evaluate(grid), np.exp(-grid), atol=0.04)
    gaps = stats.CensoredData.right_censored(endings["interval"], ~endings["censored"])
    np.testing.assert_allclose(
        fit.survival(design, grid), stats.ecdf(gaps).sf.evaluate(grid), atol=0.04
    )


@pytest.mark.slow
def test_the_check_drops_the_early_component_whichever_it_is():
    # Early endings are Weibull here, so the exponential takes the late ones.
    rng, ids = np.random.default_rng(0), np.arange(400)
    start = rng.integers(20_000, 30_000, 400)
    event, dose = start + rng.integers(0, 1_000, (2, 400))
    end = event + np.ceil(rng.exponential(np.where(ids < 200, 30 * (25_000 / start) ** 3, 9_000)))
    persons = pd.DataFrame({"person_id": ids, "birth_date": 0, "observation_start": start})
    tables = {
        "persons": persons.assign(
            observation_end=np.minimum(end, start + 999), censored=end < start + 999
        ),
        "prescriptions": pd.DataFrame({"person_id": ids, "date": dose, "drug": "A"}),
        "events": pd.DataFrame({"person_id": ids, "date": event, "event": "x"}),
    }
    design = transformer(window=365, age_bands=[]).fit_transform(sp.make_cohort(**tables))
    fit = sp.EventDependentSCCS(model="EWA").fit(design)
    assert fit.parameters_["log_rho"].item() > 2
    coef = fit.sensitivity(design)["coef"].droplevel("term")
    assert coef["EWA, pi = 0"] == pytest.approx(coef["standard"], abs=0.03)


def test_the_semiparametric_fit_is_the_log_linear_model_of_section_4(cohort):
    design = transformer(age_bands="event_times").fit_transform(cohort.iloc[:200])
    fit = sp.EventDependentSCCS(model="EWA", interval="robust").fit(design)
    ages = pd.DataFrame({"age": design.loc[design["outcome"] == 1, "first_day"].unique()})
    by_person = design.groupby("stratum")
    rows = design.assign(start=by_person["first_day"].transform("min"))
    event = (rows["first_day"] * rows["outcome"]).groupby(rows["stratum"]).transform("max")
    last = by_person["last_day"].transform("max")
    rows["end"] = np.maximum(last, event + 1)
    rows["last_day"] = rows["last_day"].where(rows["last_day"] < last, rows["end"])
    rows = rows.merge(ages, how="cross").query("first_day <= age <= last_day")
    w = [
        w_by_scipy(fit, rows["start"] / YEAR, rows["end"] / YEAR, c)((rows["age"] - 0.5) / YEAR)
        for c in (0, 1)
    ]
    dense = rows[["person_id", "stratum", "exposure__A supply"]].assign(
        outcome=rows["outcome"] * (rows["age"] == rows["first_day"]),
        offset=np.log(np.where(rows["censored"], w[1], w[0])),
        adjust__age=rows["age"].astype("category"),
    )
    expected = sp.SCCS().fit(dense)
    assert fit.coef_[0] == pytest.approx(expected.coef_[0], abs=2e-4)
    assert fit.loglik_ == pytest.approx(
        expected.loglik_ + dense["offset"] @ dense["outcome"], abs=0.01
    )
    assert fit.summary()["se"].item() == pytest.approx(expected.summary()["se"].item(), rel=0.15)
    held_out = transformer(age_bands="event_times").fit_transform(cohort.iloc[200:])
    assert fit.score(held_out) > 0


def test_the_supplements_scheme_biases_only_the_standard_model():
    design = transformer(age_bands=[]).fit_transform(supplement_cohort(0, 2_000, 200, 2))
    standard = sp.SCCS().fit(design).summary().iloc[0]
    weighted = sp.EventDependentSCCS(model="exponential").fit(design)
    assert not standard["lower"] < 2 < standard["upper"]
    assert weighted.summary()["lower"].item() < 2 < weighted.summary()["upper"].item()


def test_deaths_that_follow_events_bias_only_the_standard_model():
    design = transformer(age_bands="2y").fit_transform(forward_cohort(0, 5_000, 1))
    standard, weighted = (
        estimator.fit(design).summary().iloc[0]
        for estimator in (sp.SCCS(), sp.EventDependentSCCS(model="EWA"))
    )
    assert standard["lower"] > 1
    assert weighted["lower"] < 1 < weighted["upper"]


@pytest.mark.slow
def test_a_search_finds_the_window_and_the_kind_of_model(cohort):
    study = make_pipeline(transformer(), sp.EventDependentSCCS())
    grid = {
        "sccstransformer__window": [14, "supply"],
        "eventdependentsccs__model": ["exponential", "EWA"],
    }
    best = GridSearchCV(study, grid, cv=2, error_score="raise").fit(cohort).best_params_
    assert best == {"sccstransformer__window": "supply", "eventdependentsccs__model": "EWA"}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ratio", "interaction"])
def test_works_inside_an_active_comparator(design, method):
    exposed, first_half = design["exposure__A supply"], design["person_id"] % 2 == 0
    two_drugs = design.assign(
        **{
            "exposure__A supply": exposed * first_half,
            "comparator__B supply": exposed * ~first_half,
        }
    )
    estimator = sp.EventDependentSCCS(model="EWA")
    compared = sp.ActiveComparator(estimator, method, interval="robust").fit(two_drugs)
    joint = estimator.fit(two_drugs).coef_
    assert compared.coef_[0] == pytest.approx(joint[0] - joint[1], abs=0.02)
    assert compared.summary()["lower"].item() < 1 < compared.summary()["upper"].item()


def test_weights_vanish_when_nobody_leaves_early(design):
    stayed = design[design["censored"] == 0]
    assert sp.EventDependentSCCS().fit(stayed).coef_[0] == pytest.approx(
        sp.SCCS().fit(stayed.drop(columns="sex")).coef_[0], abs=2e-3
    )


def test_without_ages_only_the_interval_models_are_tried(design):
    ageless = design.drop(columns="age_days")
    assert list(sp.EventDependentSCCS().fit(ageless).models_.index) == ["EWI", "EGI", "exponential"]
    for arguments in ({"model": "EWA"}, {"model": "EWI", "regress": True}):
        with pytest.raises(sp.DesignError, match="birth_date"):
            sp.EventDependentSCCS(**arguments).fit(ageless)


def test_a_spike_on_the_bound_is_reported():
    events = np.r_[np.full(30, 99), np.arange(2, 92, 3)]
    with pytest.warns(DesignWarning, match="no stable optimum"):
        fit = sp.EventDependentSCCS(model="EWI").fit(design_of(ended_early(events)))
    assert fit.models_["on_bound"].item()
    assert np.exp(fit.parameters_["log_nu"].item()) == pytest.approx(20)


@pytest.mark.parametrize(
    ("tables", "arguments", "remedy"),
    [
        (base_series(), {}, "column 'censored'.*use SCCS"),
        (ended_early(), {"segment_length": 60}, "segment_length"),
        (
            add_rows(ended_early(), "events", person_id=[1], date=7, event="bleed"),
            {},
            "first_event",
        ),
        (ended_early([100] * 5), {}, "use EventDependentExposureSCCS"),
    ],
)
def test_data_that_do_not_suit_say_what_to_use(tables, arguments, remedy):
    with pytest.raises(sp.DesignError, match=remedy):
        sp.EventDependentSCCS().fit(design_of(tables, **arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "weibull"}, "model must be one of"),
        ({"regress": "yes"}, "regress must be"),
        ({"covariates": "height"}, "SCCSTransformer's covariates"),
        ({"covariates": "first_day"}, "changes within a stratum"),
        ({"covariates": "person_id"}, "500 groups"),
    ],
)
def test_bad_arguments_are_refused(design, arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.EventDependentSCCS(**arguments).fit(design)


@pytest.mark.filterwarnings("ignore:.*in the cohort more than once")
def test_a_person_drawn_twice_counts_twice(cohort):
    study = make_pipeline(transformer(), sp.EventDependentSCCS(model="EWI"))
    once = study.fit(cohort)[-1].summary()
    twice = study.fit(pd.concat([cohort, cohort]))[-1].summary()
    np.testing.assert_allclose(twice[["coef", "se"]], once[["coef", "se"]] / [1, 2**0.5], rtol=1e-5)


def test_no_cases_is_a_warning(design):
    with pytest.warns(NoCasesWarning):
        fit = sp.EventDependentSCCS().fit(design.iloc[:0])
    assert fit.summary()["estimate"].isna().all()
    assert fit.model_ is None
    assert fit.score(design) == 0
    fitted = sp.EventDependentSCCS(model="EWI").fit(design)
    assert fitted.score(design.iloc[:0]) == 0
    assert fitted.influence(design.iloc[:0]).empty


@pytest.mark.slow
@sklearn_checks(sp.EventDependentSCCS())
def test_generic_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(cohort, check):
    check(make_pipeline(transformer(), sp.EventDependentSCCS(model="EWA")), cohort)
