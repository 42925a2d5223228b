"""Calibration by negative controls, and screens of rare drugs, where the truth is known."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import skpharmaco as sp
from skpharmaco.base.estimator import fit_result
from skpharmaco.model_selection.screening import likelihood_rows
from tests.validation.evidence import options, repeat

DAYS = 1_826


@cache
def pair(exposed, events, window):
    """A screen's row for a drug whose cases share one window, from its sufficient statistics."""
    design = pd.DataFrame({"person_id": 1, "stratum": 1, "outcome": [exposed, events - exposed]})
    design = design.assign(exposure__A=[1, 0], offset=np.log([window, DAYS - window]))
    estimator = sp.SCCS()
    with warnings.catch_warnings(action="ignore"):
        result = fit_result(estimator, design)
    row = likelihood_rows(estimator.summary(), [0], result, 0.05).iloc[0].drop("note")
    z = abs(row["coef"]) / row["se"] if np.isfinite(row["coef"]) else 0.0
    return {**row, "wald_p_value": 2 * special.ndtr(-z)}


def counted(rng, log_ratio, most_events, window=28):
    """Drugs with 3 to `most_events` cases, evenly on the log scale, in twelve steps."""
    events = rng.choice(np.geomspace(3, most_events, 12).astype(int), len(log_ratio))
    exposed = rng.binomial(events, special.expit(log_ratio + np.log(window / (DAYS - window))))
    return pd.DataFrame([pair(a, n, window) for a, n in zip(exposed, events, strict=True)])


def normal(rng, log_ratio):
    se = rng.uniform(0.05, 0.3, len(log_ratio))
    coef = rng.normal(log_ratio, se)
    return pd.DataFrame({"coef": coef, "se": se, "p_value": 2 * special.ndtr(-np.abs(coef) / se)})


def screened(seed, n_controls, spread=0.2, draw=normal):
    """Of 100 pairs, 20 have a ratio of 3. Each log estimate's bias is Normal(0.2, spread ** 2)."""
    rng = np.random.default_rng(seed)
    truth = np.r_[np.full(20, 3.0), np.ones(80 + n_controls)]
    table = draw(rng, np.log(truth) + rng.normal(0.2, spread, len(truth)))
    with warnings.catch_warnings(action="ignore"):
        table = sp.calibrate(table.assign(negative_control=table.index >= 100))[:100]
    truth, found = truth[:100], table["calibrated_q_value"] < 0.05
    covers = (table["calibrated_lower"] <= truth) & (truth <= table["calibrated_upper"])
    is_evaluated = table["null_mean"].notna().all()
    row = {
        "evaluated": is_evaluated,
        "error of the mean": table["null_mean"].iloc[0] - 0.2,
        "coverage": covers.mean() if is_evaluated else np.nan,
        "false discoveries": (found & (truth == 1)).sum() / max(found.sum(), 1),
    }
    return pd.DataFrame([row])


def null_screen(seed):
    """A hundred rare drugs without any effect, and a window of four days in five years."""
    table = counted(np.random.default_rng(seed), np.zeros(100), 40, window=4)
    tests = {"likelihood": table, "wald": table.assign(p_value=table["wald_p_value"])}
    found = {k: sp.calibrate(t.assign(negative_control=False))["q_value"] for k, t in tests.items()}
    return pd.DataFrame([{name: (q < 0.05).any() for name, q in found.items()}])


DRAWS = {
    "normal": normal,
    "3 to 3,000 cases": partial(counted, most_events=3_000),
    "3 to 100 cases": partial(counted, most_events=100),
}
SETTINGS = [
    *[("normal", 5, 0.2), ("normal", 50, 0.2)],
    *[(name, 10, spread) for name in list(DRAWS)[:2] for spread in (0, 0.2, 0.4)],
    *[("3 to 100 cases", 40, spread) for spread in (0, 0.4)],
]

if __name__ == "__main__":
    arguments = options(__doc__, runs=200).parse_args()
    print(repeat(null_screen, 5 * arguments.runs, arguments.jobs).mean().round(3).to_dict())
    for name, n_controls, spread in SETTINGS:
        study = partial(screened, n_controls=n_controls, spread=spread, draw=DRAWS[name])
        results = repeat(study, arguments.runs, arguments.jobs)
        print(name, n_controls, spread, results.mean().round(3).to_dict(), flush=True)
