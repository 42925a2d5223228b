"""Three tables to a summary, beside the peers' fit alone on the same design matrix."""

import warnings

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.benchmarks.harness import in_fresh_process, peak_gigabytes, r_fit, report, seconds

CAP = 120
R_CALLS = {
    "survival": "clogit(y ~ x + age + strata(stratum) + offset(offset), data = d)",
    "gnm": "gnm(y ~ x + age + offset(offset), eliminate=factor(stratum), family=poisson, data=d)",
}


def tables(n_cases):
    """Ten years from birth, three prescriptions and one event for each case."""
    rng = np.random.default_rng(0)
    ids = np.arange(n_cases)
    birth = np.datetime64("2000-01-01") + rng.integers(0, 2_000, n_cases)
    filled = birth[:, None] + 1_216 * np.arange(3) + rng.integers(0, 1_188, (n_cases, 3))
    caused = filled[ids, rng.integers(0, 3, n_cases)] + rng.integers(0, 28, n_cases)
    event = np.where(rng.random(n_cases) < 0.05, caused, birth + rng.integers(0, 3_650, n_cases))
    observed = {"observation_start": birth, "observation_end": birth + 3_649, "birth_date": birth}
    return (
        pd.DataFrame({"person_id": ids, **observed}),
        pd.DataFrame({"person_id": np.repeat(ids, 3), "date": filled.ravel(), "drug": "A"}),
        pd.DataFrame({"person_id": ids, "date": event, "event": "E"}),
    )


def transformer():
    return sp.SCCSTransformer(window=28, age_bands=list(range(365, 3_650, 365)))


def whole_path(records):
    return make_pipeline(transformer(), sp.SCCS()).fit(sp.make_cohort(*records))[-1].summary()


def measure(n_cases):
    records = tables(n_cases)
    return seconds(lambda: whole_path(records), repeats=5), peak_gigabytes()


def peer_table(n_cases):
    design = transformer().fit_transform(sp.make_cohort(*tables(n_cases)))
    names = {"outcome": "y", "exposure__A days 0 to 27": "x", "adjust__age": "age"}
    return design.rename(columns=names)[["stratum", "y", "x", "age", "offset"]]


def statsmodels_fit(n_cases):
    from statsmodels.discrete.conditional_models import ConditionalPoisson

    table = peer_table(n_cases)
    terms = pd.get_dummies(table[["x", "age"]], drop_first=True).to_numpy(float)
    fits = []

    def fit():
        model = ConditionalPoisson(
            table["y"].to_numpy(float),
            terms,
            groups=table["stratum"].to_numpy(),
            offset=table["offset"].to_numpy(),
        )
        fits.append(model.fit())

    with warnings.catch_warnings(action="ignore"):
        return seconds(fit, repeats=1), fits[0].params[0]


if __name__ == "__main__":
    (ours, _), (million, memory) = (in_fresh_process(measure, n) for n in (100_000, 1_000_000))
    report("100,000 cases, tables to summary: seconds", ours)
    report("1,000,000 cases: seconds", million)
    report("1,000,000 over 100,000 cases", million / ours, at_most=12)
    report("1,000,000 cases: peak GB", memory, at_most=3)

    table, coef = peer_table(100_000), whole_path(tables(100_000))["coef"].item()
    peers = {library: r_fit(library, call, table, CAP) for library, call in R_CALLS.items()}
    peers["statsmodels"] = in_fresh_process(statsmodels_fit, 100_000, cap=CAP)
    for name, result in peers.items():
        if result is None:
            print(f"{name}: stopped after {CAP} seconds")
        else:
            report(
                f"{name}, fit alone (coef differs by {result[1] - coef:.0e}): seconds", result[0]
            )
    fastest = min((result[0] for result in peers.values() if result), default=CAP)
    report("the fastest peer over ours", fastest / ours, at_least=20)
