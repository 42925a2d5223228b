"""The tables of Kubota et al. (2021), and quick versions of the simulations."""

from functools import partial

import numpy as np
import pytest

import skpharmaco as sp
from tests.validation import crossover_coverage as coverage
from tests.validation import crossover_window_search as search
from tests.validation import kubota_tables
from tests.validation.evidence import bias_and_coverage, repeat

# The conditional estimate and limits; the limits of Vines-Farrington, and of Mantel-Haenszel.
TABLE_2 = {
    1: (4.00, 2.45, 6.53, 2.45, 6.53, 2.45, 6.53),
    2: (4.00, 2.74, 5.85, 2.74, 5.85, 2.74, 5.85),
    3: (3.55, 2.47, 5.10, 2.64, 6.06, 2.73, 5.86),
    4: (3.84, 2.72, 5.41, 2.80, 5.71, 2.81, 5.69),
    5: (4.28, 3.04, 6.03, 2.86, 5.59, 2.85, 5.61),
    6: (4.60, 3.27, 6.48, 2.80, 5.71, 2.89, 5.53),
    7: (4.38, 3.10, 6.20, np.nan, np.nan, 2.87, 5.57),
    8: (4.73, 3.34, 6.70, 2.34, 6.84, 2.89, 5.54),
    9: (5.01, 3.53, 7.10, 2.58, 6.20, 2.91, 5.50),
    10: (4.86, 3.41, 6.94, np.nan, np.nan, 2.89, 5.54),
    11: (5.09, 3.57, 7.26, 2.00, 8.00, 2.91, 5.51),
    12: (5.33, 3.73, 7.62, 2.49, 6.42, 2.92, 5.48),
    13: (5.54, 3.88, 7.92, 2.64, 6.06, 2.93, 5.46),
    14: (5.39, 3.75, 7.73, np.nan, np.nan, 2.92, 5.49),
    15: (5.60, 3.90, 8.05, 2.34, 6.84, 2.92, 5.47),
    16: (5.79, 4.02, 8.33, 2.58, 6.20, 2.93, 5.46),
    17: (5.66, 3.92, 8.18, np.nan, np.nan, 2.92, 5.48),
    18: (5.83, 4.03, 8.43, 2.00, 8.00, 2.93, 5.46),
    19: (6.00, 4.14, 8.69, 2.49, 6.42, 2.93, 5.45),
    20: (6.16, 4.25, 8.92, 2.64, 6.06, 2.94, 5.44),
    21: (6.02, 4.14, 8.75, np.nan, np.nan, 2.93, 5.46),
}
TABLE_4 = {
    1: (6.02, 4.14, 8.75, np.nan, np.nan, 2.93, 5.46),
    2: (5.30, 3.73, 7.53, 2.58, 6.20, 2.92, 5.48),
    3: (4.60, 3.27, 6.48, 2.80, 5.71, 2.89, 5.53),
    4: (5.23, 3.65, 7.50, 2.45, 6.53, 2.87, 5.57),
    7: (6.61, 3.27, 13.33, np.nan, np.nan, 2.19, 7.29),
    11: (4.00, 2.45, 6.53, 2.45, 6.53, 2.45, 6.53),
}


@pytest.fixture(scope="module")
def population():
    return kubota_tables.population(n_non_cases=5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rebuild", "printed"), [(kubota_tables.table_2, TABLE_2), (kubota_tables.table_4, TABLE_4)]
)
def test_the_papers_tables_to_two_decimals(population, rebuild, printed):
    table = rebuild(population).round(2)
    for row, figures in printed.items():
        expected = [figures[:3], [4 + 0 * figures[3], *figures[3:5]], [4, *figures[5:]]]
        np.testing.assert_array_equal(table.loc[row].iloc[:3], expected)
        assert table.loc[(row, "weighted"), "estimate"] == 4


@pytest.mark.slow
def test_the_bias_of_long_studies_and_the_bootstraps_limits(population):
    table = kubota_tables.table_2(population, [21, 69, 139]).round(2)
    assert table.loc[69, "conditional"].tolist() == [7.92, 5.22, 12.03]
    assert table.loc[139, "conditional"].tolist() == [8.71, 5.59, 13.57]
    assert table.loc[21, "weighted"].tolist() == pytest.approx([4, 2.85, 5.66], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        partial(coverage.one_drug, methods=["weighted", "conditional"]),
        coverage.with_confounder,
        coverage.two_drugs_and_a_sticky_confounder,
        coverage.time_controls_under_a_trend,
        coverage.strata_of_several_cases,
    ],
)
def test_only_the_conditional_method_is_biased_by_sticky_use(scenario):
    runs = 20
    for (method, _), row in bias_and_coverage(repeat(scenario, runs)).iterrows():
        biased = abs(row["bias"]) > 3 * row["mean_se"] / runs**0.5
        assert biased == (method == "conditional")
        assert biased or row["coverage"] >= 0.8


@pytest.mark.slow
def test_a_search_finds_the_true_window():
    assert search.best_window(*search.short_courses(0)) == 14


@pytest.mark.slow
def test_with_long_courses_the_search_needs_a_fixed_spacing():
    study = search.long_courses(0)
    assert search.best_window(*study, spacing=56) == 14
    assert search.best_window(*study) == 56


def test_a_fixed_spacing_compares_the_same_days_where_look_back_runs_out():
    cohort, drug, event = search.short_courses(0)
    short, long = (
        sp.CaseCrossoverTransformer(drug, event, window=days, spacing=180).fit_transform(cohort)
        for days in (7, 180)
    )
    assert short.groupby("stratum").size().nunique() == 4
    assert short[["person_id", "last_day"]].equals(long[["person_id", "last_day"]])
