import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import special
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, NoCasesWarning, SeparationWarning
from tests.model_selection.studies import DESIGNS, cohort_for, registry_cohort, study_of
from tests.series import base_series, sccs_study
from tests.validation.evidence import repeat
from tests.validation.scan_simulation import rejections

LIMITS = ["lower", "upper", "p_value"]


def scan_series(windows, event_days=(45, 50, 1, 51, 100), **options):
    scan = sp.WindowScan(sccs_study("wald"), {"sccstransformer__window": windows}, **options)
    return scan.fit(sp.make_cohort(**base_series(event_days)))


def scan_registry(design="sccs", windows=(14, 56), **options):
    scan = sp.WindowScan(study_of(design), {"design__window": list(windows)}, **options)
    return scan.fit(cohort_for(design))


def widened(fitted, spread):
    """The limits and the p-value of a profile fit whose root is divided by `spread`."""
    summary = fitted.summary(alpha=2 * special.ndtr(-1.959964 * spread))
    return summary.assign(p_value=2 * special.ndtr(special.ndtri(summary["p_value"] / 2) / spread))


@pytest.mark.parametrize("copies", [1, 3])
def test_one_window_however_often_gets_its_corrected_profile_interval(copies):
    """Twelve of 30 events fall in a tenth of the time: at a ratio r, the share is r / (r + 9).

    The variance is 1 / 12 + 1 / 18, so Williams divides the deviance by 1 + 5 / 216.
    """

    def corrected_deviance(ratio):
        share = ratio / (ratio + 9)
        return 2 * (12 * np.log(0.4 / share) + 18 * np.log(0.6 / (1 - share))) / (1 + 5 / 216)

    row = scan_series([10] * copies, [45, 50, 2, 51, 99] * 6).summary().iloc[-1]
    assert row["lower"] < row["estimate"] == pytest.approx(6)
    assert row["upper"] > 6
    for limit in ("lower", "upper"):
        assert corrected_deviance(row[limit]) == pytest.approx(1.959964**2, rel=1e-4)
    assert row["z"] ** 2 == pytest.approx(corrected_deviance(1))
    assert row["p_value"] == pytest.approx(row["unadjusted_p_value"])


def test_nested_windows_correlate_as_their_residuals_do():
    """Two of five events are in 10 days, and three in 11.

    A person's influence goes with their residual: (3, 3, -2, -2, -2) / 5 for the one window and
    (2, 2, -3, 2, -3) / 5 for the other. The correlation is 20 / 30.
    """
    assert scan_series([10, 11]).correlation_.iloc[0, 1] == pytest.approx(2 / 3)


def test_a_separated_window_is_an_independent_mid_p_test():
    """No event is on day 41: under the null that has the chance 0.99 ** 5.

    Two independent tests each get the level a = 1 - 0.95 ** 0.5. The upper limit r is where
    (99 / (99 + r)) ** 5 = a.
    """
    summary = scan_series([1, 10]).summary()
    level = 1 - np.sqrt(0.95)
    assert summary["note"].tolist() == ["separation", ""]
    assert summary["unadjusted_p_value"].iloc[0] == pytest.approx(0.99**5)
    assert summary["lower"].iloc[0] == 0
    assert summary["upper"].iloc[0] == pytest.approx(99 * (level**-0.2 - 1), rel=1e-3)
    sidak = 1 - (1 - summary["unadjusted_p_value"]) ** 2
    np.testing.assert_allclose(summary["p_value"], sidak, rtol=0.01)


def test_a_separated_window_can_win():
    with pytest.warns(SeparationWarning):
        scan = scan_series([50, 10], event_days=[45] * 4 + [46])
    assert scan.best_params_ == {"sccstransformer__window": 10}
    assert scan.p_value_ == pytest.approx(2 * 0.1**5, rel=1e-3)
    assert 1 < scan.summary()["lower"].iloc[1] < scan.summary()["upper"].iloc[1] == np.inf


def test_a_window_that_is_not_estimable_is_no_test():
    summary = scan_series([(200, 210), 10]).summary()
    assert summary["note"].tolist() == ["not estimable", ""]
    assert summary[LIMITS].iloc[0].isna().all()
    pd.testing.assert_frame_equal(summary[LIMITS][1:], scan_series([10]).summary()[LIMITS])


def test_no_cases_is_a_warning_and_a_summary_of_nan():
    with pytest.warns(NoCasesWarning):
        scan = scan_series([5, 10], event_days=[500] * 5)
    assert np.isnan(scan.p_value_)
    assert scan.summary()["note"].tolist() == ["no cases"] * 2
    assert scan.summary()[LIMITS].isna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_keeps_its_estimates_and_pays_less_than_bonferroni(design):
    windows = (500, 700) if "symmetry" in design else (42, 56)
    scan, cohort = scan_registry(design, windows), cohort_for(design)
    summary = scan.summary()
    plain = [study_of(design, window=window).fit(cohort) for window in windows]
    alone = pd.concat([each[-1].summary() for each in plain])
    kept = alone.columns.drop(LIMITS)
    pd.testing.assert_frame_equal(summary.droplevel(0)[kept], alone[kept], check_exact=True)

    influences = [each[-1].influence(each[0].transform(cohort)).iloc[:, 0] for each in plain]
    first, second = pd.concat(influences, axis=1).fillna(0).to_numpy().T
    expected = first @ second / np.sqrt((first @ first) * (second @ second))
    assert scan.correlation_.iloc[0, len(summary) // 2] == pytest.approx(expected)
    assert expected > 0.1

    own = summary["unadjusted_p_value"]
    assert (own <= summary["p_value"]).all()
    assert (summary["p_value"] < len(summary) * own).all()
    assert scan.p_value_ == summary["p_value"].min() == summary["p_value"].iloc[scan.best_index_]
    np.testing.assert_allclose(summary["z"], summary["coef"] / summary["se"], rtol=0.15)
    assert (summary["z"] != summary["coef"] / summary["se"]).all()
    widths = np.log(summary["upper"] / summary["lower"]) / (2 * summary["se"])
    assert widths.between(2, -special.ndtri(0.025 / len(summary)) + 0.1).all()

    best = plain[windows.index(scan.best_params_["design__window"])]
    pd.testing.assert_frame_equal(scan.best_estimator_[-1].summary(), best[-1].summary())
    assert scan.score(cohort) == pytest.approx(best.score(cohort))
    assert b"Profile" not in pickle.dumps(scan.best_estimator_)


@pytest.mark.parametrize("event", ["stroke", "fracture"])
def test_precise_limits_are_the_profiles_without_its_data(event):
    study, cohort = study_of("sccs", event=event, window=90), registry_cohort()
    fitted = clone(study).set_params(model__interval="profile").fit(cohort)[-1]
    expected = widened(fitted, np.sqrt(1 + 1 / (6 * np.linalg.inv(fitted.covariance_)[0, 0])))
    scan = sp.WindowScan(study, {}).fit(cohort)
    np.testing.assert_allclose(scan.summary()[LIMITS], expected[LIMITS], rtol=2e-3)
    assert b"Profile" not in pickle.dumps(scan)


def test_a_band_without_events_leaves_it_the_profile():
    study = sccs_study(calendar_bands=[52, 90])
    cohort = sp.make_cohort(**base_series([45, 50, 2, 51, 99] * 7))
    with pytest.warns(SeparationWarning, match="nuisance"):
        fitted = clone(study).fit(cohort)[-1]
    with pytest.warns(SeparationWarning, match="nuisance"):
        found = sp.WindowScan(study, {"sccs__interval": ["wald"]}).fit(cohort).summary()
    spread = -special.ndtri(fitted.summary()["p_value"].item() / 2) / found["z"].item()
    assert 1 < spread < np.sqrt(1 + found["se"].item() ** 2 / 6)
    np.testing.assert_allclose(found[LIMITS], widened(fitted, spread)[LIMITS], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:modifiers.*never near 0")
def test_the_correction_for_few_events_ignores_how_a_modifier_is_measured():
    """Far from zero, a modifier makes the main effect's variance huge, on as many events."""
    cohort = registry_cohort().assign(year=2_000 + np.arange(len(registry_cohort())) % 2)
    study = study_of("sccs", modifiers="year").set_params(model__interval="profile")
    own = clone(study).fit(cohort)[-1].summary()
    assert own["se"].iloc[0] > 100
    found = sp.WindowScan(study, {}).fit(cohort).results_
    np.testing.assert_allclose(found["unadjusted_p_value"], own["p_value"], rtol=0.01)


def test_with_estimated_weights_z_is_halfway_between_walds_and_the_rescaled_root():
    study = study_of("crossover", window=3)
    own = clone(study).set_params(model__interval="profile").fit(registry_cohort())[-1].summary()
    halfway = (own["coef"] / own["se"] - special.ndtri(own["p_value"] / 2)) / 2
    halfway /= np.sqrt(1 + own["se"] ** 2 / 6)
    scan = sp.WindowScan(study, {}).fit(registry_cohort())
    assert scan.summary()["z"].item() == pytest.approx(halfway.item(), rel=1e-4)
    assert scan.summary(alpha=scan.p_value_)["lower"].item() == pytest.approx(1, rel=1e-4)


def test_a_limit_is_one_at_the_level_of_the_p_value():
    study = study_of("sccs", event="fracture")
    scan = sp.WindowScan(study, {"design__window": [3, 28, 200]}).fit(registry_cohort())
    p_values = scan.results_["p_value"]
    assert (p_values < 0.9).sum() >= 2
    for row, p_value in p_values[p_values < 0.9].items():
        limits = scan.summary(alpha=p_value).loc[row, ["lower", "upper"]].astype(float)
        assert np.abs(np.log(limits)).min() < 2e-3


@pytest.mark.filterwarnings("ignore:.*in the cohort more than once")
def test_a_robust_standard_error_is_respected():
    """With every person in the cohort four times under one id, only the sandwich knows."""
    fourfold = pd.concat([registry_cohort()] * 4)
    scan = sp.WindowScan(study_of("sccs robust"), {"design__window": [3, 28]})
    once, again = (clone(scan).fit(each).summary() for each in (registry_cohort(), fourfold))
    np.testing.assert_allclose(again[["z", "lower", "upper"]], once[["z", "lower", "upper"]], 5e-3)


def test_effects_narrows_the_family_to_some_rows():
    windows = [[(-14, -1), (0, 6)], [(-14, -1), (0, 13)]]
    everything, last = (scan_registry(windows=windows, effects=each) for each in (None, -1))
    assert last.summary().index.tolist() == everything.summary().index[1::2].tolist()
    assert (last.summary()["lower"].to_numpy() > everything.summary()["lower"][1::2]).all()
    assert last.best_params_ == everything.best_params_ == {"design__window": windows[1]}


def test_fits_whose_units_differ_count_as_independent():
    scan = sp.WindowScan(study_of("case-control"), {"model__conditional": [True, False]})
    assert scan.fit(cohort_for("case-control")).correlation_.iloc[0, 1] == 0


@pytest.mark.slow
def test_workers_wrappers_and_stacked_records_change_nothing():
    expected = scan_registry(windows=(3, 56)).summary()
    with parallel_config("threading"):
        pd.testing.assert_frame_equal(scan_registry(windows=(3, 56), n_jobs=2).summary(), expected)
    with config_context(transform_output="pandas"):
        pd.testing.assert_frame_equal(scan_registry(windows=(3, 56)).summary(), expected)
    registry = sp.datasets.make_registry(3_000, event_rate=0.04)
    stacked = sp.stack_records(registry.persons, registry.prescriptions, registry.events)
    nested = make_pipeline(FunctionTransformer(), "passthrough", study_of("sccs"))
    scan = sp.WindowScan(nested, {"pipeline__design__window": [3, 56]}).fit(stacked)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(scan)).summary()[LIMITS], expected[LIMITS])


def test_a_doubt_about_any_candidate_is_told_once():
    grid = {"design__window": [14, 28], "design__age_bands": [[], [40, 60]]}
    with warnings.catch_warnings(record=True, action="always") as told:
        sp.WindowScan(study_of("sccs"), grid).fit(registry_cohort())
    assert [each.category for each in told] == [DesignWarning]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pipeline": sp.SCCS()}, "needs a pipeline"),
        ({"param_grid": []}, "param_grid is empty"),
        ({"param_grid": {"design__window": 7}}, "param_grid: "),
        ({"param_grid": {"design__window": range(1, 10**6)}}, "the limit is 5,000"),
        ({"param_grid": {"design__window": [7, 0]}}, "the candidate window=0"),
        ({"effects": "N05A*"}, "positions"),
        ({"effects": 1}, "has only 'N05A"),
    ],
)
def test_bad_arguments_are_refused_and_leave_it_unfitted(change, message):
    scan = scan_registry(windows=[7]).set_params(**change)
    with pytest.raises(sp.DesignError, match=message):
        scan.fit(registry_cohort())
    with pytest.raises(NotFittedError):
        scan.summary()


@pytest.mark.slow
def test_the_simulations_tests_are_nested_and_find_a_strong_effect():
    found = repeat(lambda seed: rejections(seed, n_cases=150, ratio=3.0), runs=3)
    assert (found["Bonferroni"] <= found["WindowScan"]).all()
    assert (found["WindowScan"] <= found["best window alone"]).all()
    assert found["WindowScan"].mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "varied",
    [
        {"drug": ["N05A*", "N06A*"]},
        {"comparator": [None, "N06A*"]},
        {"first_event_only": [False, True]},
        {"segment_length": [None, "3y"]},
        {"age_bands": [[], "20y", "spline"]},
        {"season": [None, "quarter"]},
        {"window_shape": ["constant", "spline"]},
        {"washout": [None, 30], "window": ["supply"]},
    ],
    ids=lambda varied: next(iter(varied)),
)
def test_candidates_share_only_the_rows_that_they_have_in_common(varied):
    grid = {f"design__{key}": values for key, values in ({"window": [28, 56]} | varied).items()}
    scan = sp.WindowScan(study_of("sccs"), grid).fit(registry_cohort())
    plain = [study_of("sccs").set_params(**each) for each in ParameterGrid(grid)]
    alone = pd.concat([each.fit(registry_cohort())[-1].summary() for each in plain])
    kept = alone.columns.drop(LIMITS)
    pd.testing.assert_frame_equal(scan.results_.droplevel(0)[kept], alone[kept], check_exact=True)


def test_a_users_subclass_gets_the_frame_with_everybody():
    class OnlyTheFirstHalf(sp.SCCSTransformer):
        def fit_transform(self, X, y=None):
            return super().fit_transform(X.iloc[: len(X) // 2])

    study = study_of("sccs").set_params(design=OnlyTheFirstHalf("N05A*", "stroke"))
    scan = sp.WindowScan(study, {"design__window": [28]}).fit(registry_cohort())
    assert scan.results_["coef"].item() == study.fit(registry_cohort())[-1].coef_[0]
