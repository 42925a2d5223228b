import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from tests.model_selection.studies import DESIGNS, cohort_for, study_of
from tests.reference import reference_dir
from tests.validation.evidence import repeat
from tests.validation.pooling_simulation import DRAWS, pooled, profile

LIMITS = ["estimate", "lower", "upper"]


def summaries(coef, se):
    table = pd.DataFrame({"term": "A", "coef": coef, "se": se})
    return {f"site {k}": table.iloc[[k]] for k in range(len(table))}


def test_summaries_by_hand():
    """Equal variances 0.01 and a sample variance 0.16: tau**2 is 0.15, and se**2 is 0.16 / 3."""
    row = sp.pool(summaries([0.1, 0.5, 0.9], 0.1), model="random").iloc[0]
    expected = [0.5, np.sqrt(0.16 / 3), np.sqrt(0.15), 32, 0.15 / 0.16]
    assert row[["coef", "se", "tau", "q", "i_squared"]].tolist() == pytest.approx(expected)
    assert np.log(row["upper"]) == pytest.approx(0.5 + 4.302653 * np.sqrt(0.16 / 3))


def test_sites_without_an_exposed_event_count():
    """Two of 20 events in a tenth of the time are a ratio of 1, wherever they fall."""
    row = sp.pool({"a": profile(2, 5), "b": profile(0, 7), "c": profile(0, 8)}).iloc[0]
    assert row["estimate"] == pytest.approx(1, abs=1e-4)
    assert row["se"] == pytest.approx((20 * 0.1 * 0.9) ** -0.5, rel=2e-3)
    assert (row["n_sites"], row["note"]) == (3, "")


@pytest.mark.parametrize("model", ["fixed", "random"])
def test_no_exposed_event_anywhere_gives_the_one_sided_interval(model):
    row = sp.pool({"a": profile(0, 2), "b": profile(0, 3)}, model=model).iloc[0]
    assert row[LIMITS].tolist() == pytest.approx([0, 0, 7.385], abs=3e-3)
    assert row["note"] == "separation"


@pytest.mark.slow
def test_twelve_sites_of_a_dozen_cases_equal_the_fit_on_all(tmp_path):
    cohort = sp.datasets.make_registry(3_000).cohort()
    transformer = sp.SCCSTransformer("N05A*", "stroke", window=7, age_bands=[])
    cases = transformer.fit_transform(cohort)["person_id"].unique()[:144]
    study, sites = make_pipeline(transformer, sp.SCCS(interval="profile")), {}
    for k, ids in enumerate(cases.reshape(12, 12)):
        with warnings.catch_warnings(action="ignore"):
            table = sp.likelihood_profile(study, cohort[cohort["person_id"].isin(ids)])
        table.to_csv(tmp_path / "site.csv")
        sites[k] = pd.read_csv(tmp_path / "site.csv")
    assert any(table["loglik"][0] > -0.01 for table in sites.values())  # No exposed event.
    whole = study.fit(cohort[cohort["person_id"].isin(cases)])[-1].summary()
    columns = [*LIMITS, "se", "p_value"]
    pd.testing.assert_frame_equal(sp.pool(sites)[columns], whole[columns], rtol=2e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_every_designs_profile_gives_its_estimate_and_variance_back(design):
    study, cohort = study_of(design), cohort_for(design)
    with warnings.catch_warnings(action="ignore"):
        own, table = study.fit(cohort)[-1].summary(), sp.likelihood_profile(study, cohort)
    assert table.columns.drop("dispersion", errors="ignore").tolist() == ["term", "coef", "loglik"]
    found = sp.pool({"only": table})
    assert found["coef"].tolist() == pytest.approx(own["coef"].tolist(), abs=2e-3)
    assert found["se"].tolist() == pytest.approx(own["se"].tolist(), rel=0.01)


@pytest.mark.parametrize("number", range(2))
def test_summaries_are_pooled_as_metafor_does(number):
    folder = reference_dir() / "extensions"
    case = json.loads((folder / "meta_analysis.json").read_text())["cases"][number]
    table = pd.read_csv(folder / case["input"])
    sites = summaries(table["coef"], table["se"])
    with warnings.catch_warnings(action="ignore"):
        fixed, random = (sp.pool(sites, model=model).iloc[0] for model in ("fixed", "random"))
    floored = case["reml_hartung_knapp_floored"]
    wider = max(case["reml"], case["reml_hartung_knapp"], key=lambda fit: fit["upper"])
    for row, fit, limits in ((fixed, case["fixed"], case["fixed"]), (random, floored, wider)):
        found = [*row[["coef", "se", "q", "q_p_value"]], row.get("tau", 0) ** 2, row["i_squared"]]
        expected = [fit[key] for key in ("coef", "se", "Q", "Q_p_value", "tau2")]
        assert found == pytest.approx([*expected, fit["I2_percent"] / 100], abs=1e-6)
        found = [np.log(row["lower"]), np.log(row["upper"])]
        assert found == pytest.approx([limits["lower"], limits["upper"]], abs=1e-6)
    larger = max(case[name]["p_value"] for name in ("reml", "reml_hartung_knapp"))
    assert fixed["p_value"] == pytest.approx(case["fixed"]["p_value"], rel=1e-4)
    assert random["p_value"] == pytest.approx(larger, rel=1e-4)
    expected = floored["prediction_k_minus_2_upper"]
    assert np.log(random["prediction_upper"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_random_effects_of_small_sites_are_unbiased_and_cover():
    runs = repeat(lambda seed: pooled(seed, 8, 0.3, DRAWS["profiles of 12 cases"]), runs=30)
    assert runs["coverage"].mean() >= 0.87
    assert abs(runs["bias"].mean()) < 3 * runs["bias"].sem()


def test_what_is_left_out_is_said():
    with pytest.warns(DesignWarning, match="'site 2'.*selects sites.*likelihood_profile"):
        row = sp.pool(summaries([0.5, np.nan, -np.inf], [0.2, np.nan, np.inf])).iloc[0]
    assert row["n_sites"] == 1
    assert "no information: 'site 1'" in row["note"]
    with pytest.warns(DesignWarning, match="have no term"):
        sp.pool({"a": profile(1, 5), "b": profile(1, 6).assign(term="B")})
    with pytest.warns(DesignWarning, match="differ.*model='random'"):
        sp.pool(summaries([0.1, 0.9], 0.1))


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ([pd.DataFrame()], "must be a dict"),
        ({"a": pd.DataFrame({"estimate": [2]})}, "needs the columns"),
        ({"a": pd.DataFrame({"coef": ["<5"], "se": 1})}, "must be numbers"),
        ({"a": pd.DataFrame({"coef": [1, 2], "se": 1})}, "Keep one"),
        ({"a": pd.DataFrame({"coef": [1], "se": 0})}, "its se is 0"),
        ({"a": pd.DataFrame({"coef": [0, 0, 1, 2], "loglik": 0})}, "unrounded"),
    ],
)
def test_other_tables_are_refused(sites, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.pool(sites)


def test_the_forest_shows_the_sites_and_the_pooled_effect():
    sites = {"$a$": profile(2, 5), "b": profile(0, 7), "c": profile(3, 20)}
    ax = sp.plotting.plot_forest(sp.pool(sites, model="random"))
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == ["$a$", "b", "c", "Pooled", "Predicted for a new site"]
    assert ax.texts[0].get_text() == "6.00 (0.72 to 40.2)"
    assert len(sp.plotting.plot_forest({**sites, "all": sp.pool(sites)}).get_yticklabels()) == 4
    plt.close("all")


def test_a_site_with_another_reference_group_is_left_out():
    both = pd.DataFrame({"term": ["A", "A x sex M"], "coef": [0, 2.0], "se": 0.3})
    men = pd.DataFrame({"term": ["A"], "coef": 2.0, "se": 0.1})
    with pytest.warns(DesignWarning, match="'men' lack a subgroup"):
        found = sp.pool({"both": both, "men": men})
    assert found["coef"].tolist() == pytest.approx([0, 2], abs=1e-6)
    assert set(found["note"]) == {"left out for other subgroups: 'men'"}


@pytest.mark.parametrize("largest", [0.02, 0.003, 0.0002])
def test_the_spread_is_found_beside_a_far_larger_site(largest):
    coef, se = np.array([0.1, 0.5, 0.9]), np.array([largest, 0.2, 0.3])
    tau = np.linspace(0, 2, 20_001)[:, None]
    weight = 1 / (se**2 + tau**2)
    mean = (weight * coef).sum(1) / weight.sum(1)
    misfit = (weight * (coef - mean[:, None]) ** 2 - np.log(weight)).sum(1) + np.log(weight.sum(1))
    row = sp.pool(summaries(coef, se), model="random").iloc[0]
    best = misfit.argmin()
    assert [row["coef"], row["tau"]] == pytest.approx([mean[best], tau[best, 0]], abs=2e-4)


def test_case_crossover_sites_add_up_to_one_fit(tmp_path):
    cohort = sp.datasets.make_registry(8_000).cohort()
    design = sp.CaseCrossoverTransformer("N05A*", "stroke", exposure="last_day")
    design, sites = design.fit_transform(cohort), {}
    for site, own in design.groupby(design["person_id"] % 6):
        sp.likelihood_profile(sp.CaseCrossover(), own).to_csv(tmp_path / "site.csv", index=False)
        sites[site] = pd.read_csv(tmp_path / "site.csv")
    whole, row = sp.CaseCrossover().fit(design).summary().iloc[0], sp.pool(sites).iloc[0]
    assert row["coef"] == pytest.approx(whole["coef"], abs=1e-4)
    assert row["se"] == pytest.approx(whole["se"], rel=0.03)


def test_a_profile_that_was_cut_off_is_refused_or_told():
    whole = profile(20, 100)
    peak, other = whole["loglik"].idxmax(), profile(10, 100)
    with pytest.raises(sp.DesignError, match="'a' was cut off before its peak"):
        sp.pool({"a": whole[: peak - 5], "b": other})
    lost_digits = whole.assign(loglik=[*whole["loglik"][:-1], -5.0])
    for damaged in (whole[:-1][:-1], whole[: peak + 8], whole[peak - 8 :], lost_digits):
        with pytest.warns(DesignWarning, match="seems to have been cut off"):
            sp.pool({"a": damaged, "b": profile(18, 90)})


def test_a_profile_that_lost_rows_a_sign_or_a_decimal_point_is_told():
    whole = profile(20, 100)
    peak = whole["loglik"].idxmax()
    slipped = whole.assign(loglik=whole["loglik"].mask(whole.index == peak - 3, -1125.0))
    gap = whole.drop(whole.index[peak - 14 : peak + 14])
    for damaged in (slipped, gap, whole.assign(loglik=-whole["loglik"])):
        with pytest.warns(DesignWarning) as heard:
            sp.pool({"a": damaged})
        assert any("may be damaged" in str(each.message) for each in heard)
    sp.pool({"a": whole.round(2)})


def test_summaries_of_few_events_are_told_where_they_decide_the_result():
    with pytest.warns(DesignWarning, match="'site 0', 'site 1', whose se.*likelihood_profile"):
        sp.pool(summaries([0.5, 0.7], 0.8))
    sp.pool(summaries([0.5, 0.7], [0.8, 0.2]))


def test_a_peak_beyond_the_grid_is_not_separation():
    coef = np.linspace(-1, 1, 9)
    table = pd.DataFrame({"term": "A", "coef": coef, "loglik": -((coef - 2) ** 2)})
    with pytest.warns(DesignWarning, match="lies beyond"):
        row = sp.pool({"a": table}).iloc[0]
    assert np.isnan(row["estimate"])
    assert row["note"] == "not estimable"


def test_a_table_that_was_sent_twice_is_told(tmp_path):
    profile(20, 100).to_csv(tmp_path / "site.csv")
    with pytest.warns(DesignWarning, match="'a', 'again' are the same"):
        sp.pool({"a": profile(20, 100), "again": pd.read_csv(tmp_path / "site.csv")})


def test_summaries_of_other_windows_are_told_though_their_index_has_no_name():
    short = pd.DataFrame({"coef": 1.0, "se": 0.1}, index=["A days 0 to 13"])
    long = pd.DataFrame({"Unnamed: 0": ["A days 0 to 27"], "coef": 0.9, "se": 0.1})
    with pytest.warns(DesignWarning, match="the same windows"):
        assert sp.pool({"a": short, "b": long})["n_sites"].tolist() == [1, 1]


def test_other_windows_are_told_though_the_terms_do_not_name_them():
    cohort = sp.datasets.make_registry(3_000).cohort()
    short, long = (
        make_pipeline(sp.CaseCrossoverTransformer("N05A*", "stroke", window=w), sp.CaseCrossover())
        for w in (14, 28)
    )
    with warnings.catch_warnings(action="ignore"):
        sites = {"a": short.fit(cohort)[-1].summary(), "b": sp.likelihood_profile(long, cohort)}
    with pytest.warns(DesignWarning, match="different days at risk .'a': days 0 to 13"):
        sp.pool(sites)


@pytest.mark.parametrize("number", [1, 2])
def test_a_stored_profile_of_each_format_opens(number):
    """Twelve persons have 20 of 72 events in a tenth of their time. The variance is robust."""
    table = pd.read_csv(Path(__file__).parent / "data" / f"profile_format_{number}.csv")
    scatter = np.var([1, 2, 0, 3, 1, 1, 2, 0, 4, 2, 1, 3]) * 12
    expected = [np.log(9 * 20 / 52), np.sqrt(scatter) * (1 / 20 + 1 / 52)]
    assert sp.pool({"a": table}).iloc[0][["coef", "se"]].tolist() == pytest.approx(expected, 2e-3)


def test_a_rounded_copy_is_still_a_copy():
    with pytest.warns(DesignWarning, match="'a', 'c' are the same"):
        sp.pool({"a": profile(9, 50), "b": profile(10, 50), "c": profile(9, 50).round(4)})


def test_a_spread_among_separated_sites_has_a_note():
    sites = {"a": profile(0, 30), "b": profile(3, 3), "c": profile(0, 20), "d": profile(2, 9)}
    assert "tau is poorly known" in sp.pool(sites, model="random")["note"].iloc[0]
    assert sp.pool({key: sites[key] for key in "ad"}, model="random")["note"].iloc[0] == ""
    scaled = {"a": profile(0, 3), "b": profile(0, 2), "d": profile(2, 9).assign(dispersion=0.5)}
    assert "robust variance is poorly known" in sp.pool(scaled)["note"].iloc[0]
