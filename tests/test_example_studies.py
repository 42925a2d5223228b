"""The eight studies in examples/ are short, leave pandas alone, and find the truth."""

import ast

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import skpharmaco as sp
from tests.validation.example_studies import SCRIPTS, interaction, run_script

# Beside the one on reversed claims. Each script explains its own.
WARNINGS = {
    "antipsychotics": ["separation"],
    "cumulative_dose": ["cases whose first event is before 'start'"],
    "farrington": [],
    "hallas": ["cases who had not used penicillin or roxithromycin"],
    "ji": ["not observed on any of the dates in 'start'"],
    "kubota": [],
    "stovring": ["cases with under 365 days of prior observation"],
    "vaccine": [],
}


@pytest.fixture(scope="module")
def extract(tmp_path_factory):
    return sp.datasets.make_extract(tmp_path_factory.mktemp("extract"))


def assert_near_truth(rows):
    assert len(rows)
    assert (np.abs(rows["coef"] - np.log(rows["truth"])) < 3 * rows["se"]).all()
    assert (rows["se"] < 0.3).all()


def test_there_are_eight():
    assert list(SCRIPTS) == list(WARNINGS)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_study_is_short_and_leaves_pandas_to_keep_and_print(name):
    source = SCRIPTS[name].read_text(encoding="utf-8")
    assert len(source.splitlines()) < 40
    nodes = list(ast.walk(ast.parse(source)))
    imported = {each.name for n in nodes if isinstance(n, ast.Import) for each in n.names}
    imported |= {n.module for n in nodes if isinstance(n, ast.ImportFrom)}
    assert imported - {"skpharmaco.steps"} == {
        "tempfile",
        "matplotlib.pyplot",
        "sklearn.pipeline",
        "skpharmaco",
    }

    conditions = {part for n in nodes if isinstance(n, ast.Lambda) for part in ast.walk(n)}
    used = {n.attr for n in nodes if isinstance(n, ast.Attribute) and n not in conditions}
    of_others = {"items", "values", "transform", "pharmaco", "columns"}  # Dicts, and our own.
    assert used & set(dir(pd.DataFrame)) - of_others == {"to_string"}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_study_finds_its_truth_and_explains_its_warnings(name, extract, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, variables, messages = run_script(name, extract, with_output=name == "antipsychotics")
    plt.close("all")
    messages = list(dict.fromkeys(messages))  # A plot runs the steps again.
    expected = ["cancelled by a reversal", *WARNINGS[name]]
    assert len(messages) == len(expected), messages
    assert all(words in message for words, message in zip(expected, messages, strict=True))
    written = [path.name for path in tmp_path.iterdir()]
    assert written == ["study.html"] * (name == "antipsychotics")

    if name == "antipsychotics":  # One day holds too few events for a standard error.
        day, later = (rows.loc[f"antipsychotic {key}"] for key in ("day 0", "days 1 to 30"))
        mean = later["n_events"] * day["n_days"] / later["n_days"]
        assert poisson.ppf(0.001, mean) <= day["n_events"] <= poisson.ppf(0.999, mean)
        rows = rows.drop(day.name)
    assert_near_truth(rows)
    if name == "vaccine":
        truth = extract.truth["haematuria"]
        assert_near_truth(interaction(variables["cohort"], variables["lists"], truth))
