"""The trend-in-trend fit against a binomial GLM, and the whole study at registry size."""

import os
import time

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.benchmarks.harness import in_fresh_process, peak_gigabytes, report, seconds
from tests.designs.trend.tables import draw_table, prevalence

COVARIATES = ["age", "score", "sex", "region"]


def glm(table):
    """Fit stratum, period and exposure to the same 200 cells; only `fit` and its model count."""
    counts = np.vstack([table[["n11", "n10"]], table[["n01", "n00"]]])
    strata = pd.get_dummies(np.tile(table["stratum"], 2), dtype=float)
    exposed = np.repeat([1.0, 0.0], len(table))
    terms = np.column_stack([exposed, np.tile(table["period"], 2), strata])
    occupied = counts.any(axis=1)
    return lambda: sm.GLM(counts[occupied], terms[occupied], sm.families.Binomial()).fit()


def records(n_persons):
    """Persons who enter and leave, with a prescription in each of their exposed quarters."""
    rng = np.random.default_rng(0)
    start = np.datetime64("2000-01-01", "s")
    day = np.timedelta64(86_400, "s")
    persons = pd.DataFrame(
        {
            "person_id": np.arange(n_persons),
            "observation_start": start + rng.integers(-2_000, 600, n_persons).clip(0) * day,
            "observation_end": start + rng.integers(1_200, 4_000, n_persons).clip(0, 1_826) * day,
            "age": rng.integers(18, 90, n_persons),
            "score": rng.standard_normal(n_persons),
            "sex": pd.Categorical.from_codes(rng.integers(2, size=n_persons), ["F", "M"]),
            "region": pd.Categorical.from_codes(rng.integers(4, size=n_persons), list("NESW")),
        }
    )
    frailty = np.exp(0.02 * (persons["age"].to_numpy() - 54) + 0.5 * persons["score"].to_numpy())
    by_day = np.repeat(prevalence(20), 91)

    def draw(mean, chances):
        person = np.repeat(np.arange(n_persons), rng.poisson(mean * frailty / frailty.mean()))
        days = rng.choice(len(chances), len(person), p=chances / chances.sum())
        return pd.DataFrame({"person_id": person, "date": start + days * day})

    prescriptions = draw(1.0, by_day).assign(drug="coxib").drop_duplicates()
    return persons, prescriptions, draw(0.1, np.ones(1_827)).assign(event="MI").drop_duplicates()


def study(n_persons):
    """Return the seconds in all, outside the kernel and in the pipeline, and the peak memory."""
    tables = records(n_persons)
    pipeline = make_pipeline(sp.TrendInTrendTransformer(covariates=COVARIATES), sp.TrendInTrend())
    pipeline.fit(sp.make_cohort(*records(50_000)))  # Imports and caches are not the study's cost.

    def once():
        start, user = time.process_time(), os.times().user
        cohort = sp.make_cohort(*tables)
        fitting = seconds(lambda: pipeline.fit(cohort)[-1].summary(), repeats=1)
        return time.process_time() - start, os.times().user - user, fitting

    return *np.min([once() for _ in range(3)], axis=0), peak_gigabytes()


def sampling(n_persons):
    """Return the share ever exposed, and the seconds without and with the paper's sampling."""
    tables = records(n_persons)
    is_user = tables[0]["person_id"] % 10 == 0  # A rarer drug, as in the paper's application.
    tables = (tables[0], tables[1][is_user.to_numpy()[tables[1]["person_id"]]], tables[2])
    pipeline = make_pipeline(sp.TrendInTrendTransformer(covariates=COVARIATES), sp.TrendInTrend())
    exposed = np.bincount(tables[1]["person_id"], minlength=n_persons) > 0
    kept = exposed | (np.random.default_rng(0).random(n_persons) < 9 * exposed.mean())

    def timed(rows):
        start = time.process_time()
        cohort = sp.make_cohort(*tables)
        pipeline.fit(cohort if rows is None else cohort[rows])
        return time.process_time() - start

    return exposed.mean(), min(timed(None) for _ in range(2)), min(timed(kept) for _ in range(2))


def main():
    table = draw_table(np.random.default_rng(0))
    peer = seconds(glm(table), repeats=30)
    ours = seconds(lambda: sp.TrendInTrend().fit(table), repeats=30)
    report("fit of a 5 by 20 table, milliseconds", 1e3 * ours)
    report("  times a statsmodels binomial GLM", ours / peer, at_most=10)
    for interval in ("wald", "profile"):
        model = sp.TrendInTrend(interval=interval)
        whole = seconds(lambda model=model: model.fit(table).summary(), repeats=30)
        report(f"  with its summary and a {interval} interval, times the GLM", whole / peer)

    small, large = (in_fresh_process(study, n) for n in (500_000, 5_000_000))
    report("500,000 persons, tables to summary, seconds", small[0])
    report("5,000,000 persons, tables to summary, seconds", large[0])
    report("  times as long as 500,000", large[0] / small[0], at_most=12)
    report("  the same without the kernel's time (fresh pages)", large[1] / small[1])
    report("  the same for the pipeline alone", large[2] / small[2], at_most=12)
    report("  peak gigabytes, with the three tables", large[3], at_most=4)

    share, everybody, sampled = in_fresh_process(sampling, 1_000_000)
    report(f"1,000,000 persons, {share:.0%} of them ever exposed, seconds", everybody)
    report("  with nine unexposed sampled for each exposed, seconds", sampled)


if __name__ == "__main__":
    main()
