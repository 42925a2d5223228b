"""The new-user cohort: a ready table against R, and records with 5,000 codes against one lasso."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.benchmarks.harness import in_fresh_process, peak_gigabytes, r_fit, report, seconds

N_CODES, CODES_A_PERSON, R_SECONDS = 5_000, 50, 70
R_FIT = """{
    terms <- grep("adjust", names(d), value = TRUE)
    e <- fitted(glm(reformulate(terms, "exposure__A"), binomial, d))
    d$w <- ifelse(d$exposure__A == 1, 1 - e, e)
    coxph(Surv(days, outcome) ~ exposure__A, d, weights = w, robust = TRUE)
}"""


def arms_and_events(rng, on_drug, on_event):
    treated = rng.logistic(on_drug - on_drug.mean()) > 0
    event = rng.exponential(5_000 / np.exp(on_event - on_event.mean() + 0.4 * treated))
    end = rng.integers(1, 1_500, len(treated))
    return treated, np.ceil(np.minimum(event, end)).astype(int), event <= end


def ready_table(n):
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=(n, 5)).round(3), rng.random((n, 5)) < 0.3]
    columns = arms_and_events(rng, 0.3 * x.sum(axis=1), 0.2 * x.sum(axis=1))
    table = pd.DataFrame(dict(zip(["exposure__A", "days", "outcome"], columns, strict=True)))
    return table.astype(int).join(pd.DataFrame(x).add_prefix("adjust__")).assign(person_id=range(n))


def against_r(n):
    table, estimator = ready_table(n), sp.NewUserCohort()
    ours = seconds(lambda: estimator.fit(table).summary())
    if (found := r_fit("survival", R_FIT, table, cap=R_SECONDS)) is not None:
        np.testing.assert_allclose(estimator.coef_[0], found[1], atol=1e-6)
    # Reading the file takes R a small part of its limit.
    theirs, how = (found[0], "times") if found else (R_SECONDS / 2, "R gave up; at least, times")
    report(f"{n:,} rows, 10 covariates: seconds", ours)
    report(f"    {how} as fast as R's glm and robust coxph", theirs / ours, at_least=10)


def records(n):
    """A starter has about 50 codes, and 500 of the codes are confounders."""
    rng, ids = np.random.default_rng(0), np.arange(n)
    frequency = 1 / (np.arange(N_CODES) + 300)
    person = np.repeat(ids, rng.poisson(CODES_A_PERSON, n))
    code = rng.choice(N_CODES, len(person), p=frequency / frequency.sum())
    effects = rng.normal(0, 0.4, N_CODES) * (np.arange(N_CODES) % 10 == 0)
    risk = np.bincount(person, effects[code], n)
    treated, days, outcome = arms_and_events(rng, risk, risk / 2)
    fills = {"person_id": ids, "date": 400, "drug": np.where(treated, "A", "B"), "days_supply": 700}
    events = pd.DataFrame(
        {
            "person_id": np.r_[person, ids[outcome]],
            "date": np.r_[rng.integers(40, 400, len(person)), 400 + days[outcome]],
            "event": np.r_[code, np.full(outcome.sum(), N_CODES)],
        }
    ).drop_duplicates()
    persons = pd.DataFrame(
        {"person_id": ids, "observation_start": 1, "observation_end": 400 + days}
    )
    return sp.make_cohort(persons, pd.DataFrame(fills), events)


def study():
    starters = sp.NewUserTransformer("A", N_CODES, comparator="B", confounders="all")
    return make_pipeline(starters, sp.NewUserCohort())


def whole_study(path):
    cohort, fit = sp.load_cohort(path), study()
    used = seconds(lambda: fit.fit(cohort)[-1].summary(), repeats=1)
    return used, peak_gigabytes(), fit[-1].summary()["estimate"].item()


def against_one_lasso(n):
    cohort = records(n)
    with tempfile.TemporaryDirectory() as folder:
        sp.save_cohort(cohort, path := Path(folder, "cohort.parquet"))
        ours, memory, estimate = in_fresh_process(whole_study, path)
    design = study()[0].fit_transform(cohort)
    matrix = sparse.csr_matrix(design.filter(like="confounder__").sparse.to_coo(), dtype=float)
    lasso = LogisticRegression(C=0.1, l1_ratio=1, solver="liblinear", intercept_scaling=100)
    theirs = seconds(lambda: lasso.fit(matrix, design["exposure__A"]), repeats=1)
    report(f"{n:,} starters and {matrix.shape[1]:,} codes, from records: seconds", ours)
    report("    in single lasso fits, by liblinear", ours / theirs, at_most=15)
    report("    peak memory, GB", memory, at_most=3)
    report("    the estimate, of a conditional ratio of 1.49", estimate)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument("--starters", type=int, nargs="*", default=[100_000])
    arguments = parser.parse_args()
    for n in arguments.rows:
        against_r(n)
    for n in arguments.starters:
        against_one_lasso(n)
