from functools import partial

import numpy as np
import pytest

from tests.validation import hallas_2021, symmetry_simulation
from tests.validation.evidence import bias_and_coverage, repeat


@pytest.mark.slow
def test_the_null_effect_ratio_removes_the_bias_of_a_trend():
    table = bias_and_coverage(repeat(partial(symmetry_simulation.study, 1.0), 20), truth=1.0)
    errors = table["bias"].abs() / (table["mean_se"] / np.sqrt(20))
    assert errors["crude"] > 5
    assert errors["adjusted, Wald"] < 3
    assert table.loc["adjusted, Wald", "coverage"] >= 0.8


@pytest.mark.slow
def test_each_antibiotic_looks_harmful_in_hallas_table_and_no_comparison_does():
    estimates = hallas_2021.study(0, n_persons=100_000)
    assert hallas_2021.table_1(estimates).shape == (4, 4)
    is_comparison = estimates.index.isin(hallas_2021.COMPARISONS, level=1)
    assert (estimates["lower"][~is_comparison] > 1).all()
    adjusted = estimates[is_comparison]
    assert len(adjusted) == 8
    assert (adjusted["coef"].abs() < 2.74 * adjusted["se"]).all()  # 95% for all eight at once.
