import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.designs.sccs.likelihoods.range_sums import RangeSums
from skpharmaco.designs.sccs.time_effects import splines
from skpharmaco.designs.sccs.time_effects.spline_rows import gauss_rows
from skpharmaco.exceptions import (
    DesignWarning,
    IdentifiabilityWarning,
    NoCasesWarning,
    SeparationWarning,
)
from skpharmaco.timeline.intervals import Intervals
from tests.contract import FRAME_CHECKS
from tests.series import as_dates, base_series, sccs_study
from tests.validation.event_dependent_sccs import (
    evidence,
    forward_cohort,
    smooth,
    smooth_cohort,
    true_curve,
)
from tests.validation.sccs_adjustment import gap_to_daily, smooth_world

ALL_SPLINES = {"age_bands": "spline", "season": "spline", "calendar_bands": "spline"}


def study(estimator=None, **arguments):
    return make_pipeline(sp.SCCSTransformer(**arguments), estimator or sp.SCCS())


@pytest.fixture(scope="module")
def registry():
    return sp.datasets.make_registry(500, event_rate=0.08).cohort()


def born(tables, birth_date=0):
    tables["persons"]["birth_date"] = birth_date
    return sp.make_cohort(**tables)


def random_series(seed, n=25):
    """Staggered periods with a gap, recurrent events, two doses and two groups."""
    rng = np.random.default_rng(seed)
    ids, start = np.arange(n), rng.integers(0, 60, n)
    persons = pd.DataFrame(
        {"person_id": np.tile(ids, 2), "observation_start": np.r_[start, start + 40]}
    ).assign(observation_end=lambda table: table["observation_start"] + 30)
    persons = persons.assign(birth_date=-persons["person_id"] % 7 - 7, sex=persons["person_id"] % 2)
    twice = np.tile(ids, 2)
    prescriptions = pd.DataFrame(
        {"person_id": twice, "date": start[twice] + rng.integers(0, 70, 2 * n)}
    )
    who = np.r_[ids, ids[:8]]
    days = start[who] + rng.integers(0, 31, len(who)) + 40 * rng.integers(0, 2, len(who))
    events = pd.DataFrame({"person_id": who, "date": days, "event": "x"})
    return sp.make_cohort(persons, prescriptions.assign(drug="A"), events)


def at_event_ages(design):
    """The semiparametric model written out: a row and a dummy for each age with an event."""
    ages = design.loc[design["outcome"] == 1, ["age_curve", "age_days"]].drop_duplicates()
    rows = design.merge(ages.rename(columns={"age_days": "age"}))
    rows = rows[(rows["age"] - rows["age_days"]).between(0, rows["last_day"] - rows["first_day"])]
    return rows.drop(columns="age_curve").assign(
        outcome=(rows["outcome"] * (rows["age"] == rows["age_days"])).astype(int),
        offset=0.0,
        adjust__age=rows["age_curve"].astype(str) + " " + rows["age"].astype(str),
    )


def test_range_sums_match_a_dense_matrix():
    rng = np.random.default_rng(0)
    times, (first, last) = np.cumsum(rng.integers(1, 9, 37)), np.triu_indices(37)
    height, slope = rng.random((2, len(first)))
    inside = (first[:, None] <= np.arange(37)) & (np.arange(37) <= last[:, None])
    dense = inside * (height[:, None] + slope[:, None] * (times - times[first, None]))
    sums, values = RangeSums(times, first, last, height, slope), np.exp(rng.normal(0, 3, 37))
    np.testing.assert_allclose(sums.matrix @ sums.spread(values), dense @ values, rtol=1e-9)
    np.testing.assert_allclose(sums.gather(sums.matrix.T @ height), dense.T @ height)


def test_the_semiparametric_model_by_hand():
    # Events fall at two ages. Three cases are at risk at the first, of whom two have their event
    # there, and three at the second, also with two. With r the ratio and q that of the jumps,
    # r q = 2 and r / q = 2.
    tables = base_series((10, 10, 60, 60, 60, 10))
    tables["prescriptions"]["date"] = [5, 5, 5, 55, 55, 55]
    fitted = sccs_study("wald", age_bands="event_times").fit(born(tables))
    row = fitted[-1].summary().iloc[0]
    assert row["estimate"] == pytest.approx(2)
    assert row["se"] == pytest.approx(np.sqrt(2 * (1 / 2 + 1)) / 2)
    assert sp.baseline_curve(fitted)["cumulative"].tolist() == pytest.approx([0.5, 1])


@pytest.mark.slow
@pytest.mark.parametrize("interval", ["wald", "robust", "profile"])
@pytest.mark.parametrize("seed", range(3))
def test_the_semiparametric_fit_is_the_dense_one(seed, interval):
    transformer = sp.SCCSTransformer(window=12, age_bands="event_times", stratify_age_by="sex")
    design = transformer.fit_transform(random_series(seed))
    fit = sp.SCCS(interval=interval).fit(design)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Written out, some jumps are infinite or unknown.
        dense = sp.SCCS(interval=interval).fit(at_event_ages(design))
        columns = ["coef", "se", "lower", "upper", "n_events"]
        np.testing.assert_allclose(fit.summary()[columns], dense.summary()[columns], rtol=1e-5)
    assert fit.loglik_ == pytest.approx(dense.loglik_)


def test_exposure_at_one_age_for_all_cannot_be_told_from_a_free_age_effect():
    with pytest.warns(IdentifiabilityWarning):
        fitted = sccs_study(age_bands="event_times").fit(born(base_series()))
    assert np.isnan(fitted[-1].coef_).all()
    assert np.isfinite(fitted.score(born(base_series())))


@pytest.mark.parametrize(("dates", "ratio"), [([5, 55, 5, 55], np.inf), ([55, 5, 55, 5], 0)])
def test_semiparametric_separation(dates, ratio):
    tables = base_series((10, 60, 10, 60))
    tables["prescriptions"]["date"] = dates
    with pytest.warns(SeparationWarning):
        row = sccs_study("wald", age_bands="event_times").fit(born(tables))[-1].summary().iloc[0]
    # The likelihood is (r / (1 + r))^4, or its mirror image. It is 5% at the mid-p limit.
    share = 0.05 ** (1 / 4)
    assert row["estimate"] == ratio
    assert (row["lower"] if ratio else 1 / row["upper"]) == pytest.approx(
        share / (1 - share), rel=1e-4
    )


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_n_rows_sum_a_polynomial_of_degree_n_over_their_days(degree):
    pieces = Intervals(np.arange(70), np.full(70, 5), 5 + np.arange(70))
    piece, rows, point = gauss_rows(pieces, np.minimum(pieces.days, degree))
    exact = [(np.arange(5, last + 1) ** degree).sum() for last in pieces.last]
    np.testing.assert_allclose(np.bincount(piece, rows.days * point**degree), exact)
    assert ((rows.first - 0.5 < point) & (point < rows.last + 0.5)).all()


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("knots", [[0, 100, 200], [0, 1, 2, 50, 51, 300], np.arange(0, 360, 30)])
def test_the_quick_columns_are_the_splines_basis(knots, periodic):
    spline, x = splines.Spline(np.array(knots) * 1.0, periodic), np.linspace(-500, 900, 999)
    np.testing.assert_allclose(spline.columns(x, [0, 2]).T, spline.basis(x)[:, [0, 2]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("season", "arguments"),
    [(0, ALL_SPLINES), (2, {"season": "spline"}), (0, {"window": 90, "window_shape": "spline"})],
)
def test_the_fewer_rows_of_a_large_study_are_accurate_too(season, arguments):
    assert gap_to_daily(smooth_world(2_000, season, spike=20), **arguments) < 1 / 20


def day_by_day(monkeypatch):
    monkeypatch.setattr(splines, "_PIECES_BETWEEN_KNOTS", 10_000)


@pytest.mark.slow
def test_splines_are_accurate_to_the_day(registry, monkeypatch):
    arguments = {"drug": "N05A*", "event": "stroke", "window": 56, "window_shape": "spline"}
    cohort = registry.iloc[:200]
    fitted = study(**arguments, **ALL_SPLINES).fit(cohort)
    n_rows = len(fitted[0].transform(cohort))
    day_by_day(monkeypatch)
    design = fitted[0].transform(cohort)
    assert (design["offset"] == 0).all()
    assert n_rows < len(design) / 4
    exact = sp.SCCS().fit(design)
    np.testing.assert_allclose(fitted[-1].coef_, exact.coef_, atol=2e-4)
    assert fitted[-1].loglik_ == pytest.approx(exact.loglik_, abs=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Supplies of")  # Nobody is on the drug at entry.
def test_weighted_splines_are_accurate_to_the_day(monkeypatch):
    cohort, estimator = forward_cohort(0, 150, 3), sp.EventDependentSCCS(model="EWA")
    fitted = study(estimator, window="supply", age_bands="spline").fit(cohort)
    coef = estimator.coef_
    day_by_day(monkeypatch)
    np.testing.assert_allclose(coef, fitted.fit(cohort)[-1].coef_, atol=1e-3)


def test_the_risk_curve_runs_through_the_summary_and_belongs_to_the_latest_dose():
    tables = base_series()
    tables["prescriptions"] = pd.concat([tables["prescriptions"].assign(date=d) for d in (41, 48)])
    transformer = sp.SCCSTransformer(window=[(-5, -1), (2, 11)], window_shape="spline", n_knots=2)
    design = transformer.fit_transform(sp.make_cohort(**tables)).query("person_id == 1")
    # With two knots the curve is a line, and the last knot's column is (lag - 2) / 9.
    days = np.exp(design["offset"])
    lags = np.r_[2:9, 2:12]  # Days 43 to 47 stay at risk, though they precede the second dose.
    assert days @ design["exposure__A day 11"] == pytest.approx(((lags - 2) / 9).sum())
    assert days @ design["exposure__A days -5 to -1"] == pytest.approx(5)

    fitted = study(window=56, window_shape="spline").fit(smooth_cohort(0, 1_000, true_curve))
    summary, curve = fitted[-1].summary(), sp.risk_curve(fitted).set_index("day")
    knots = [int(label.split()[-1]) for label in summary.index]
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(curve.loc[knots, columns], summary[columns])
    natural = CubicSpline(knots, summary["coef"], bc_type="natural")
    np.testing.assert_allclose(curve["coef"], natural(np.arange(56)))
    band = sp.risk_curve(fitted, simultaneous=True)
    critical = np.log(band["upper"] / band["estimate"]) / band["se"]
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(6), fitted[-1].covariance_[:6, :6], 20_000
    )
    errors = CubicSpline(knots, draws.T, bc_type="natural")(np.arange(56)) / band[["se"]].to_numpy()
    assert 0.945 < (np.abs(errors).max(axis=0) < critical[0]).mean() < 0.965


def test_every_drug_level_and_modifier_has_a_curve(registry):
    arguments = {"drug": "N05A*", "comparator": "N06A*", "event": "stroke", "age_bands": []}
    cohort = registry.assign(odd=np.arange(len(registry)) % 2)
    fitted = study(**arguments, window_shape="spline", n_knots=2, modifiers="odd").fit(cohort)
    terms = sp.risk_curve(fitted)["term"].unique().tolist()
    assert terms == ["N05A*", "N05A* x odd", "N06A*", "N06A* x odd"]


@pytest.mark.slow
def test_age_without_bands_removes_the_bias():
    table = evidence(smooth, 1_000, runs=4).droplevel(1)
    margin = 3 * table["mean_se"] / 2
    assert table.index[table["bias"].abs() > margin].tolist() in (["no age"], ["no age", "band"])


@pytest.mark.slow
@pytest.mark.parametrize("age_bands", ["spline", "event_times"])
def test_held_out_scores_find_the_window_and_the_age_effect(age_bands):
    cohort = smooth_cohort(0, 800, lambda day: np.where((day >= 0) & (day < 28), 3, 1))
    grid = {"sccstransformer__window": [7, 28, 84], "sccstransformer__age_bands": [[], age_bands]}
    search = GridSearchCV(study(), grid, cv=2, error_score="raise").fit(cohort)
    assert list(search.best_params_.values()) == [age_bands, 28]


@pytest.mark.parametrize("age_bands", ["spline", "event_times", 30])
def test_the_age_curve_has_the_true_shape(age_bands):
    cohort = smooth_cohort(0, 3_000, np.ones_like)
    curve = sp.baseline_curve(study(age_bands=age_bands).fit(cohort))
    day = (curve["first_day"] + curve["last_day"]) / 2
    error = (curve["coef"] - 1.5 * np.sin(np.pi * day / 300))[day.between(15, 300)]
    assert error.std() < 0.15


def test_curves_of_bands_seasons_and_calendar_time(registry):
    cohort = registry.assign(odd=np.arange(len(registry)) % 2)
    named = {"drug": "N05A*", "event": "stroke", "stratify_age_by": "odd"}
    banded = study(**named, age_bands=["1y", "70y"], season=[3, 11], calendar_bands="5y").fit(
        cohort
    )
    age = sp.baseline_curve(banded)
    assert age["group"].tolist() == ["odd 0"] * 3 + ["odd 1"] * 3
    np.testing.assert_array_equal(age["coef"].iloc[[0, 1, 3, 4]], [np.nan, 0, np.nan, 0])
    winter = banded[-1].summary(nuisance=True).loc["season Nov to Feb", "coef"]
    assert (
        sp.baseline_curve(banded, "season")["coef"].tolist()
        == [winter] * 2 + [0] * 8 + [winter] * 2
    )
    assert sp.baseline_curve(banded, "calendar")["first_day"].iloc[0] == pd.Timestamp("2010-01-01")

    fitted = study(**named, **ALL_SPLINES, n_knots={"season": 4}).fit(cohort)
    assert np.isfinite(fitted[-1].coef_).all()
    assert len(fitted[-1].coef_) == 1 + 2 * 5 + 3 + 4
    season = sp.baseline_curve(fitted, "season")["coef"]
    assert season.iloc[0] == pytest.approx(season.iloc[-1], abs=0.02)
    with pytest.raises(sp.DesignError, match="window_shape"):
        sp.risk_curve(fitted)
    with pytest.raises(sp.DesignError, match="pipeline"):
        sp.baseline_curve(fitted[-1])


@pytest.mark.parametrize("argument", ALL_SPLINES)
@pytest.mark.parametrize("event_days", [(45, 50, 1, 51, 100), (45, 45, 45, 45, 45)])
def test_more_knots_than_event_times_is_reported(argument, event_days):
    tables = base_series(event_days)
    tables["persons"]["birth_date"] = 0
    tables["prescriptions"]["date"] = [41, 41, 41, 41, 11]
    cohort = sp.make_cohort(**as_dates(tables, "2020-01-01"))
    with pytest.warns(DesignWarning, match="cannot have 6 knots with [15] distinct event time"):
        fitted = sccs_study("wald", **{"age_bands": [], argument: "spline"}).fit(cohort)
    assert np.isfinite(fitted[-1].summary()[["coef", "se", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"age_bands": "spline"}, "birth_date"),
        ({"age_bands": "event_times"}, "birth_date"),
        ({"season": "spline"}, "needs dates"),
        ({"window_shape": "spline", "window": "supply"}, "needs one window"),
        ({"window_shape": "spline", "window": [(0, 3), (4, 9)]}, "needs one window"),
        ({"window_shape": "smooth"}, "window_shape must be"),
        ({"n_knots": 1}, "at least 2"),
        ({"n_knots": 10**9}, "the limit is"),
        ({"n_knots": {"ages": 4}}, "A key of n_knots"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((sp.DesignError, sp.RecordError), match=message):
        sp.SCCSTransformer(**arguments).fit(sp.make_cohort(**base_series()))


@pytest.mark.parametrize("age_bands", ["spline", "event_times"])
def test_no_cases_is_a_warning_and_an_empty_fold_scores_zero(age_bands):
    smooth_study = sccs_study(age_bands=age_bands, window_shape="spline", n_knots=2)
    nobody = born(base_series((200, 300)))
    with pytest.warns(NoCasesWarning):
        assert smooth_study.fit(nobody)[-1].summary()["estimate"].isna().all()
    assert smooth_study.fit(smooth_cohort(0, 200, true_curve)).score(nobody) == 0


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(check):
    smooth_study = study(age_bands="event_times", window_shape="spline", n_knots=3)
    check(smooth_study, smooth_cohort(0, 200, true_curve))
