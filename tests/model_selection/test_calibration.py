import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from statsmodels.stats.multitest import multipletests

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from skpharmaco.inference.meta.empirical_null import Posterior, spread_prior
from skpharmaco.inference.meta.likelihood_curves import CountCurves
from skpharmaco.inference.meta.random_effects import RandomEffects
from tests.reference import reference_dir
from tests.validation.calibration_simulation import DRAWS, counted, screened
from tests.validation.evidence import repeat

CONTROLS = [-0.2, 0, 0.2, 0.4, 0.6]
CALIBRATED = ["calibrated_estimate", "calibrated_lower", "calibrated_upper", "calibrated_p_value"]


def results(controls=CONTROLS, se=0.1):
    """The last row is a ratio of 2, with a standard error of 0.2."""
    table = pd.DataFrame({"coef": controls, "se": se, "negative_control": True})
    table.loc[len(table)] = [np.log(2), 0.2, False]
    return table.assign(p_value=2 * special.ndtr(-table["coef"].abs() / table["se"]))


def test_the_worked_example():
    """The mean is 0.2 and the mean square about it 0.08, of which 0.01 is sampling error."""
    row = sp.calibrate(results()).iloc[-1]
    assert row[["null_mean", "null_sd"]].tolist() == pytest.approx([0.2, np.sqrt(0.07)])
    assert row["ease"] == pytest.approx(0.2687, abs=5e-5)
    assert row["calibrated_estimate"] == pytest.approx(2 * np.exp(-0.2))
    assert confidence(0.0) == pytest.approx(row["calibrated_p_value"] / 2, abs=2e-4)
    limits = np.log(row[["calibrated_lower", "calibrated_upper"]].astype(float))
    assert list(map(confidence, limits)) == pytest.approx([0.025, 0.975], abs=2e-4)


def confidence(value):
    """For the worked example, with the mean integrated out by hand and the spread by quadrature."""

    def weight(log_sd):
        variance = np.exp(2 * log_sd) + 0.01
        return np.exp(spread_prior(np.exp(log_sd)) - 0.4 / (2 * variance)) / variance**2

    def below(log_sd):
        variance = np.exp(2 * log_sd) + (np.exp(2 * log_sd) + 0.01) / 5 + 0.2**2
        return weight(log_sd) * stats.norm.cdf(value, np.log(2) - 0.2, np.sqrt(variance))

    return integrate.quad(below, -6, 1.5)[0] / integrate.quad(weight, -6, 1.5)[0]


def test_controls_that_agree_shift_the_estimate_and_leave_the_doubt_of_their_mean():
    row = sp.calibrate(results([-0.3] * 5), alpha=0.1).iloc[-1]
    assert row[["null_mean", "null_sd", "ease"]].tolist() == pytest.approx([-0.3, 0, 0.3])
    if_no_spread = 2 * np.exp(0.3 + 1.644854 * np.sqrt(0.2**2 + 0.1**2 / 5))
    assert if_no_spread < row["calibrated_upper"] < 1.05 * if_no_spread


def test_unusable_controls_are_dropped_and_counted():
    table = results([*CONTROLS, np.nan, -np.inf, 4.7, 2, 0.1], se=[0.1] * 9 + [np.nan])
    row = sp.calibrate(table.assign(failed_diagnostics=table["coef"] == 2)).iloc[-1]
    assert row[["n_null_used", "n_null_dropped"]].tolist() == [5, 5]
    assert row["calibrated_p_value"] == pytest.approx(2 * confidence(0.0), abs=4e-4)


def test_with_four_controls_left_an_earlier_calibration_is_withdrawn():
    calibrated = sp.calibrate(results())
    with pytest.warns(DesignWarning, match="4 of 4 negative controls"):
        again = sp.calibrate(calibrated[1:])
    assert again[CALIBRATED].isna().all(axis=None)
    assert calibrated[CALIBRATED].notna().all(axis=None)
    pd.testing.assert_frame_equal(again[["coef", "q_value"]], calibrated[1:][["coef", "q_value"]])


def test_each_effect_has_its_own_null_and_a_failed_control_counts_in_all():
    shifted = results(np.add(CONTROLS, 1))
    failed = pd.DataFrame({"negative_control": [True], "effect": ""})
    table = pd.concat([results().assign(effect="early"), shifted.assign(effect="late"), failed])
    found = sp.calibrate(table).query("~negative_control")
    assert found["null_mean"].tolist() == pytest.approx([0.2, 1.2])
    assert found["n_null_dropped"].tolist() == [1, 1]


def test_false_discovery_rates_are_those_of_statsmodels_without_controls_and_failures():
    coef = np.r_[CONTROLS, np.random.default_rng(0).normal(0.3, 0.5, 30), np.nan]
    table = pd.DataFrame({"coef": coef, "se": 0.2, "negative_control": np.arange(36) < 5})
    found = sp.calibrate(table.assign(p_value=2 * special.ndtr(-np.abs(coef) / 0.2)))
    for prefix in ("", "calibrated_"):
        expected = multipletests(found[f"{prefix}p_value"][5:35], method="fdr_bh")[1]
        np.testing.assert_allclose(found[f"{prefix}q_value"], [*[np.nan] * 5, *expected, np.nan])


def test_another_table_is_refused():
    with pytest.raises(sp.DesignError, match="lack the columns 'se'"):
        sp.calibrate(results().drop(columns="se"))
    with pytest.raises(sp.DesignError, match="True or False"):
        sp.calibrate(results().assign(negative_control="no"))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n_controls"), [("normal", 10), ("3 to 100 cases", 40)])
def test_calibration_restores_coverage_under_a_known_bias(name, n_controls):
    runs = repeat(lambda seed: screened(seed, n_controls, 0.3, DRAWS[name]), runs=25)
    assert 0.91 < runs["coverage"].mean() < 0.99
    assert abs(runs["error of the mean"].mean()) < 3 * runs["error of the mean"].sem()


def test_controls_without_an_exposed_event_count_and_survive_a_file(tmp_path):
    table = counted(np.random.default_rng(0), np.zeros(200), 100).assign(negative_control=True)
    assert np.isinf(table["coef"]).mean() > 0.5
    table.to_csv(tmp_path / "screen.csv")
    row = sp.calibrate(pd.read_csv(tmp_path / "screen.csv")).iloc[0]
    assert row["n_null_dropped"] == 0
    assert abs(row["null_mean"]) < 0.3
    with pytest.warns(DesignWarning, match="selected on their outcome.*lr_statistic"):
        assert sp.calibrate(table.drop(columns="lr_skew"))["null_mean"].iloc[0] > 0.6


def test_controls_that_are_all_zero_calibrate_nothing():
    table = counted(np.random.default_rng(0), np.full(6, -30.0), 100).assign(negative_control=True)
    with pytest.warns(DesignWarning, match="all 6 negative controls have a ratio of 0"):
        assert sp.calibrate(table)[CALIBRATED].isna().all(axis=None)


@pytest.mark.parametrize("number", range(3))
def test_the_null_and_its_posterior_are_those_of_the_r_package(number):
    folder = reference_dir() / "extensions"
    case = json.loads((folder / "calibration_null.json").read_text())["cases"][number]
    table = pd.read_csv(folder / case["input"])
    is_control = table["true_coef"] == 0 if "true_coef" in table else table["negative_control"]
    controls = table[is_control].head(case["n_controls"])
    row = sp.calibrate(results(controls["coef"].to_numpy(), controls["se"].to_numpy())).iloc[0]
    expected = [case["maximum_likelihood"][key] for key in ("mean", "sd", "ease")]
    assert row[["null_mean", "null_sd", "ease"]].tolist() == pytest.approx(expected, abs=1e-3)

    # With the peer's prior, the grid must give what its sampler does.
    unknown = np.full(len(controls), np.nan)
    curves = CountCurves.of(
        controls["coef"].to_numpy(), controls["se"].to_numpy(), unknown, unknown
    )
    posterior = Posterior.of(RandomEffects(curves, 0.0), lambda sd: -1e-4 / sd**2)
    mean = np.average(posterior.mean, weights=posterior.mass)
    sd = np.sqrt(np.average((posterior.mean - mean) ** 2, weights=posterior.mass))
    chains = case["bayesian"]["average_of_4_chains"]
    expected = [chains[f"mean_{key}"] for key in ("lower", "median", "upper")]
    assert mean + 1.96 * sd * np.arange(-1, 2) == pytest.approx(expected, rel=0.03, abs=0.003)
