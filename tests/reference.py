"""Public data sets with established packages' answers, found by SKPHARMACO_REFERENCE_DIR."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp

_SETTING = os.environ.get("SKPHARMACO_REFERENCE_DIR")
TABLES = ("persons", "prescriptions", "events")


def reference_dir():
    if not _SETTING:
        pytest.skip("SKPHARMACO_REFERENCE_DIR is not set")
    return Path(_SETTING)


def reference_cases(*estimators, where=lambda case: True):
    """Parameters for the cases of these estimators. Without the folder, the test is skipped."""
    if not _SETTING:
        return []
    paths = sorted(Path(_SETTING, "cases").glob("*.json"))
    cases = {path.stem: json.loads(path.read_text()) for path in paths}
    chosen = [
        pytest.param(case, id=name)
        for name, case in cases.items()
        if case["estimator"] in estimators and where(case)
    ]
    assert chosen, f"no case of {estimators} in {_SETTING}"
    return chosen


def reference_tables(name):
    return [pd.read_csv(reference_dir() / "data" / name / f"{table}.csv") for table in TABLES]


def reference_cohort(name):
    return sp.make_cohort(*reference_tables(name))


def fit_case(case):
    transformer = getattr(sp, case["transformer"])(**case["transformer_params"])
    estimator = getattr(sp, case["estimator"])(**case["estimator_params"])
    return make_pipeline(transformer, estimator).fit(reference_cohort(case["data"]))


def assert_effects_match(summary, effects, tolerance):
    assert len(summary) == len(effects)
    for column in ("coef", "se"):
        expected = np.array([effect[column] for effect in effects], dtype=float)
        given = ~np.isnan(expected)
        np.testing.assert_allclose(summary[column][given], expected[given], rtol=0, atol=tolerance)
