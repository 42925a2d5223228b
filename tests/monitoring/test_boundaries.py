import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.monitoring.boundaries import BinomialPaths, NormalPaths, Trials, allowed_alpha
from tests.reference import reference_dir


def reference(name):
    return json.loads((reference_dir() / "surveillance/sequential" / name).read_text())


def boundaries(fractions, alpha, spending):
    spent = [allowed_alpha(alpha, spending, fraction) for fraction in fractions]
    paths, found = NormalPaths(), []
    for fraction, cost in zip(fractions, np.diff(spent, prepend=0), strict=True):
        found.append(paths.boundary(fraction, cost))
        paths = paths.after(fraction, found[-1])
    return np.array(found), np.array(spent)


def test_two_looks_by_the_bivariate_normal():
    (first, second), _ = boundaries([0.25, 1], 0.05, 1.0)
    assert first == pytest.approx(stats.norm.isf(0.0125))
    neither = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([first, second])
    assert neither == pytest.approx(0.95, abs=1e-5)


@pytest.mark.parametrize("spending", [0.5, "pocock", "obrien-fleming"])
def test_random_walks_cross_as_often_as_alpha_is_spent(spending):
    fractions = np.array([0.1, 0.15, 0.151, 0.4, 0.7, 0.95, 1])
    found, spent = boundaries(fractions, 0.05, spending)
    steps = (
        np.random.default_rng(0).normal(size=(200_000, 7)) * np.diff(fractions, prepend=0) ** 0.5
    )
    crossed = np.logical_or.accumulate(steps.cumsum(axis=1) / fractions**0.5 >= found, axis=1)
    np.testing.assert_allclose(crossed.mean(axis=0), spent, atol=0.0015)


def test_the_boundaries_of_ldbounds():
    for case in reference("spending_boundaries.json")["cases"]:
        spending = case["rho"] if case["spending"] == "power" else case["spending"]
        # A two-sided test has two such sides, and hardly a path crosses both.
        found, spent = boundaries(case["fractions"], case["alpha"] / case["sides"], spending)
        expected = np.array(case["upper"], dtype=float)
        np.testing.assert_allclose(found[expected < 4], expected[expected < 4], atol=0.005)
        np.testing.assert_allclose(spent * case["sides"], case["spent"], atol=1e-6)


def test_exact_looks_by_hand():
    # Five fair coins: only five heads, 1 / 32, are within 0.04.
    none, paths = Trials(0, 0.0), BinomialPaths().with_events(Trials(5, 2.5))
    assert paths.critical_count(none, 0.04) == pytest.approx((5, 1 / 32))
    assert paths.critical_count(none, 0.03) == (np.inf, 0)
    assert paths.z(none, 5) == pytest.approx(stats.norm.isf(1 / 64))
    # With three more, 7 of 8 are first reached by four heads and then three: 5 / 32 / 8.
    paths = paths.after(none, 5).with_events(Trials(8, 4.0))
    assert paths.critical_count(none, 0.02) == pytest.approx((7, 5 / 256))


def test_an_open_event_is_drawn_afresh_at_each_look():
    paths = BinomialPaths().with_events(Trials(2, 1.0))
    assert paths.critical_count(Trials(1, 0.8), 0.25) == pytest.approx((3, 0.2))
    np.testing.assert_allclose(paths.after(Trials(1, 0.8), 3).mass, [0.25, 0.5, 0.25 * 0.2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
def test_the_looks_of_sequential_from_records():
    series = sp.SCCSTransformer("A", "E", window=(1, 10), control_window=(11, 30))
    for case in reference("binomial_looks.json")["cases"]:
        # Each look's cases are observed for z times as many control days as days at risk.
        rows = [
            (100 * k + 1, 100 * k + 11 + int(10 * z), 100 * k + 1 + since)
            for k, (z, *counts) in enumerate(
                zip(case["z"], case["exposed"], case["unexposed"], strict=True)
            )
            for since in np.repeat([5, 12], counts)
        ]
        persons = pd.DataFrame(rows, columns=["observation_start", "observation_end", "date"])
        persons = persons.rename_axis("person_id").reset_index()
        events = persons[["person_id", "date"]].assign(event="E")
        doses = events[["person_id"]].assign(date=persons["observation_start"], drug="A")
        cohort = sp.make_cohort(persons.drop(columns="date"), doses, events)
        monitor = sp.Monitor(
            make_pipeline(series, sp.SCCS()),
            max_events=case["max_events"],
            alpha=case["alpha"],
            spending=case["rho"],
        )
        for k in range(len(case["z"])):
            monitor.look(cohort, until=100 * k + 99)
        table = monitor.summary()
        assert table["critical_count"].tolist() == [n or np.inf for n in case["critical_count"]]
        assert table["signal"].tolist() == case["signal"]
        np.testing.assert_allclose(table["alpha_spent"], case["actual_alpha"], atol=1e-4)
        np.testing.assert_allclose(table["estimate"], case["ratio"], atol=0.01)
