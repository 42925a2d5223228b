"""Adjusting a case series: for other drugs, with automatic age bands, and with splines."""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.designs.sccs.time_effects import splines
from skpharmaco.exceptions import DesignWarning
from tests.validation.evidence import bias_and_coverage, options, repeat

STRENGTHS = [1, 3, 10]
ALL_SPLINES = dict.fromkeys(["age_bands", "season", "calendar_bands"], "spline")


def cases(rng, rate, prescriptions, start=0, **persons):
    """One event for each row of `rate` (cases, days), as for a rare event."""
    total, ids = np.cumsum(rate, axis=1), np.arange(len(rate))
    day = (total < rng.random((len(rate), 1)) * total[:, -1:]).sum(axis=1)
    observed = {"observation_start": start, "observation_end": start + rate.shape[1] - 1}
    return sp.make_cohort(
        pd.DataFrame({"person_id": ids, **observed, **persons}),
        pd.DataFrame(prescriptions).drop_duplicates(),
        pd.DataFrame({"person_id": ids, "date": start + day, "event": "E"}),
    )


def co_prescribed(seed, n_cases=1_000, n_others=50, ratio=1.0):
    """A quadruples the rate for 28 days. B has `ratio`; 70% of it comes within a week of A."""
    rng, n_days = np.random.default_rng(seed), 730
    twice = np.repeat(np.arange(n_cases), 2)
    harmful, alone = rng.integers(0, n_days, (2, len(twice)))
    studied = np.where(
        rng.random(len(twice)) < 0.7, harmful + rng.integers(0, 7, len(twice)), alone
    )
    log_rate = np.zeros((n_cases, n_days))
    for days, effect in ((harmful, 4), (studied, ratio)):
        lag = np.arange(n_days) - days.reshape(n_cases, 2, 1)
        log_rate += np.log(effect) * ((lag >= 0) & (lag < 28)).any(axis=1)
    others = np.repeat(np.arange(n_cases), 5)
    prescriptions = {
        "person_id": np.r_[twice, twice, others],
        "date": np.r_[harmful, studied, rng.integers(0, n_days, len(others))],
        "drug": np.r_[
            np.repeat(["A", "B"], len(twice)), rng.integers(0, n_others, len(others)).astype(str)
        ],
    }
    return cases(rng, np.exp(log_rate), prescriptions)


def other_drugs(seed, search=True, **world):
    cohort = co_prescribed(seed, **world)
    design = sp.SCCSTransformer("B", confounders="all").fit_transform(cohort)
    fits = {
        "unadjusted": sp.SCCS().fit(sp.SCCSTransformer("B").fit_transform(cohort)),
        "lasso, 1": sp.SCCS(penalty="l1").fit(design),
        "ridge, 1": sp.SCCS(penalty="l2").fit(design),
    }
    if search:
        fits["lasso, 10"] = sp.SCCS(penalty="l1", penalty_strength=10).fit(design)
        study = make_pipeline(sp.SCCSTransformer("B", confounders="all"), sp.SCCS(penalty="l1"))
        grid = GridSearchCV(study, {"sccs__penalty_strength": STRENGTHS}, cv=3)
        fits["lasso, searched"] = grid.fit(cohort).best_estimator_[-1]
    return pd.concat({name: fit.summary() for name, fit in fits.items()}).droplevel(1)


def ageing(seed, n_cases, growth=1.1, ratio=1.0):
    """Ages 40 to 90, three years each. The drug is started and kept; `growth` is a year's."""
    rng, days = np.random.default_rng(seed), np.arange(1_095)
    start = rng.integers(0, len(days), n_cases)
    rate = growth ** (days / 365) * np.where(days >= start[:, None], ratio, 1.0)
    prescriptions = {"person_id": np.arange(n_cases), "date": start, "drug": "A"}
    return cases(rng, rate, prescriptions, birth_date=-rng.integers(40 * 365, 90 * 365, n_cases))


def auto_bands(seed, n_cases, growth, ratio):
    cohort = ageing(seed, n_cases, growth, ratio)
    with warnings.catch_warnings(record=True, action="always") as heard:
        study = make_pipeline(sp.SCCSTransformer(window=1_095), sp.SCCS()).fit(cohort)
    warned = any("age_bands='auto'" in str(each.message) for each in heard)
    other = any(not issubclass(each.category, DesignWarning) for each in heard)
    table = study[-1].summary().set_axis([f"{n_cases} cases, growth {growth}, ratio {ratio}"])
    return table.assign(truth=ratio, bands=len(study[0].age_bands_) + 1, warned=warned, other=other)


def smooth_world(n_cases, season, spike):
    """Infants for two years, whose rate falls with age, peaks in winter, and jumps after a dose."""
    rng, days = np.random.default_rng(0), np.arange(730)
    start, dose = rng.integers(14_610, 14_610 + 4 * 365, n_cases), rng.integers(30, 600, n_cases)
    lag = days - dose[:, None]
    winter = np.exp(2 * (np.cos(2 * np.pi * (start[:, None] + days) / splines.YEAR) - 1))
    rate = np.exp(season * winter - days / 400) * (
        1 + spike * (lag >= 0) * np.exp(-np.abs(lag) / 4)
    )
    born = start.astype("datetime64[D]")
    prescriptions = {"person_id": np.arange(n_cases), "date": born + dose, "drug": "A"}
    return cases(rng, rate, prescriptions, start=born, birth_date=born)


def gap_to_daily(cohort, **arguments):
    """Return the largest gap between a coefficient and the day-by-day one, in standard errors."""
    transformer = sp.SCCSTransformer(**arguments).fit(cohort)
    fit = sp.SCCS().fit(transformer.transform(cohort))
    with mock.patch.object(splines, "_PIECES_BETWEEN_KNOTS", 10_000):
        daily = sp.SCCS().fit(transformer.transform(cohort))
    return np.max(np.abs(fit.coef_ - daily.coef_) / np.sqrt(np.diag(daily.covariance_)))


def accuracy():
    curve = {"window": 90, "window_shape": "spline", "age_bands": []}
    for n_cases, season, spike, arguments in (
        (300, 2, 30, ALL_SPLINES | curve | {"age_bands": "spline"}),
        (10_000, 0, 3, ALL_SPLINES),
        (10_000, 1, 3, ALL_SPLINES),
        (10_000, 3, 3, ALL_SPLINES),
        (10_000, 0, 3, {"age_bands": "spline"}),
        (25_000, 0, 3, curve),
        (25_000, 0, 100, curve),
    ):
        gap = gap_to_daily(smooth_world(n_cases, season, spike), **arguments)
        print(f"{n_cases} cases, {season=}, {spike=}, {list(arguments)}: {gap:.4f}", flush=True)


if __name__ == "__main__":
    parser = options(__doc__, runs=200)
    parser.add_argument("part", choices=["drugs", "bands", "splines"])
    chosen = parser.parse_args()
    if chosen.part == "drugs":
        n_searched = chosen.runs // 4  # A search costs ten fits.
        runs = repeat(lambda seed: other_drugs(seed, seed < n_searched), chosen.runs, chosen.jobs)
        print(bias_and_coverage(runs, 1).round(3))
    elif chosen.part == "bands":
        worlds = [
            (5_000, 1.1, 1),
            (1_000, 1.1, 1),
            (1_000, 1, 3),
            (300, 1.1, 1),
            (300, 1, 3),
            (300, 1.5, 1),
        ]
        studies = (partial(auto_bands, n_cases=n, growth=g, ratio=r) for n, g, r in worlds)
        runs = pd.concat(repeat(study, chosen.runs, chosen.jobs) for study in studies)
        means = runs[["bands", "warned", "other"]].groupby(level=0).mean()
        print(bias_and_coverage(runs).join(means).round(3).to_string())
    else:
        accuracy()
