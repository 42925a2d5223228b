"""Conditional logistic regression and the weighted case-crossover, against survival::clogit."""

import numpy as np
import pandas as pd
from scipy import special
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.benchmarks.harness import r_fit, report, seconds


def against_clogit(what, ours, formula, table, coef, at_least=None):
    """Time clogit's default, the exact method, and its Breslow method where that is exact too."""
    report(f"{what}: seconds", ours)
    one_case = table.groupby("stratum")["y"].sum().max() == 1
    for method in ("exact", "breslow") if one_case else ("exact",):
        call = f"clogit(y ~ {formula} + strata(stratum), d, method = '{method}')"
        if (peer := r_fit("survival", call, table, cap=240)) is None:
            print(f"  clogit, {method}: no answer within 240 seconds")
            continue
        np.testing.assert_allclose(coef, peer[1], atol=1e-5)
        report(f"  clogit, {method}: seconds", peer[0])
        report("  times as fast", peer[0] / ours, at_least=at_least if method == "exact" else None)


def matched_sets(n_sets, size, n_cases, at_least=None):
    rng, n = np.random.default_rng(0), n_sets * size
    y = (np.arange(n) % size < n_cases).astype(int)
    X = pd.DataFrame(
        {
            "drug": (rng.random(n) < special.expit(y - 1)).astype(int),
            "smoker": rng.integers(2, size=n),
            "score": rng.normal(0.2 * y),
        }
    )
    groups, model = np.arange(n) // size, sp.ConditionalLogisticRegression()
    ours = seconds(lambda: model.fit(X, y, groups))
    what = f"{n_sets:,} sets of {n_cases}:{size - n_cases}, three covariates"
    table = X.assign(y=y, stratum=groups)
    against_clogit(what, ours, " + ".join(X), table, model.coef_[0], at_least)


def daily_periods(n_cases=10_000, n_days=180):
    rng, ids = np.random.default_rng(0), np.arange(n_cases)
    filled = {"person_id": ids.repeat(3), "date": rng.integers(-30, n_days + 1, 3 * n_cases)}
    records = (
        pd.DataFrame({"person_id": ids, "observation_start": 1, "observation_end": n_days}),
        pd.DataFrame(filled).drop_duplicates().assign(drug="A", days_supply=28),
        pd.DataFrame({"person_id": ids, "date": n_days, "event": "fall"}),
    )
    chart = sp.CaseCrossoverTransformer(window=1, n_control_windows=n_days - 1, exposure="last_day")
    study = make_pipeline(chart, sp.CaseCrossover())
    ours = seconds(lambda: study.fit(sp.make_cohort(*records)))
    design = chart.transform(sp.make_cohort(*records))
    table = design[["stratum", "outcome", "exposure__A"]].set_axis(["stratum", "y", "x"], axis=1)
    conditional = np.log(study[-1].cross_check_.loc["A", "conditional"])
    what = f"weighted case-crossover from records, {n_cases:,} cases x {n_days} days"
    against_clogit(what, ours, "x", table, conditional, at_least=10)


if __name__ == "__main__":
    matched_sets(100_000, 5, 1, at_least=10)
    matched_sets(200, 200, 50)
    daily_periods()
