"""The warnings and checks of the case-control and trend-in-trend designs.

Each trap is a world with one source of bias. The table gives how often the study is warned of it,
how often the same world without it is, and the estimate before and after the remedy.

    python -m tests.validation.between_person_remedies --runs 20
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.validation.dispensing_world import World
from tests.validation.evidence import options, repeat


def case_control(cohort, **arguments):
    with warnings.catch_warnings(action="ignore", category=sp.exceptions.RecordWarning):
        sample = sp.sample_controls(cohort, match_on="x", random_state=0)
    transformer = sp.CaseControlTransformer(**arguments)
    return make_pipeline(transformer, sp.CaseControl()), sample


def trend(cohort, **arguments):
    transformer = sp.TrendInTrendTransformer(covariates="x", **arguments)
    return make_pipeline(transformer, sp.TrendInTrend()), cohort


def case_series(cohort, **arguments):
    return make_pipeline(sp.SCCSTransformer(**arguments), sp.SCCS()), cohort


def one_supply_later(study):
    def remedied(cohort):
        with warnings.catch_warnings(action="ignore", category=sp.exceptions.RecordWarning):
            return study(cohort.pharmaco.restrict(prior_observation=180))

    return remedied


def observed_throughout(cohort):
    def throughout(c):
        start, end = c["observation_start"], c["observation_end"]
        return (start == start.min()) & (end == end.max())

    return by_day(cohort.pharmaco.keep(throughout, "observed throughout"))


def window_from_a_case_series(cohort):
    grid = {"sccstransformer__window": [30, 90, 365]}
    (window,) = sp.WindowScan(case_series(cohort)[0], grid).fit(cohort).best_params_.values()
    return trend(cohort, window=window)


@dataclass(frozen=True)
class Trap:
    """`warned` is a check's name, or words of a warning. `sound` takes the bias out of `world`."""

    warned: str
    world: World
    study: Callable
    remedy: Callable
    sound: dict = field(default_factory=dict)


by_day = partial(trend, window="supply")
on_supply = partial(case_control, exposure="supply")
unseen = partial(on_supply, window=1)
searched = partial(case_control, window=14, look_back=180)
USE = World(n=12_000, use=0.08)
FRAIL = replace(USE, hidden=1.0, supply=14, use=0.03)
PEAK = World(n=40_000, trend="peak", use=0.3, hidden=0.25)
CLAIMS = {"supply": 180, "n_fills": 3, "turnover": True, "records_start_at_entry": True}

CASE_CONTROL = {
    "same-day treatment": Trap(
        "on the same day",
        replace(USE, ratio=1, same_day=0.05),
        case_control,
        partial(case_control, lag=1),
        {"same_day": 0},
    ),
    "effect outlasts the window": Trap(
        "risk beyond the window",
        replace(USE, ratio=3, supply=90, n_fills=4, use=0.25),
        case_control,
        on_supply,
        {"supply": 30},
    ),
    "supplies before entry unseen": Trap(
        "seem to be missing",
        replace(USE, n=25_000, ratio=3, use=0.3, **CLAIMS),
        unseen,
        one_supply_later(unseen),
        {"records_start_at_entry": False},
    ),
    "frail users, in a search": Trap(
        "favours the longest",
        FRAIL,
        searched,
        partial(case_series, window=14),
        {"hidden": 0},
    ),
    "frail users, in diagnose": Trap(
        "risk beyond the window",
        FRAIL,
        partial(case_control, window=14),
        partial(case_series, window=14),
        {"hidden": 0},
    ),
    "frail users, by earlier use": Trap(
        "earlier use",
        replace(USE, hidden=0.3),
        case_control,
        partial(case_series, window=30),
        {"hidden": 0},
    ),
}

TREND = {
    "supplies spill over": Trap(
        "spill over", replace(PEAK, supply=90), trend, by_day, {"supply": 7}
    ),
    "periods are not supplies": Trap(
        "exposure by period", replace(PEAK, supply=14), trend, by_day, {"ratio": 1, "hidden": 0}
    ),
    "effect outlasts the window": Trap(
        "risk beyond the window",
        replace(PEAK, supply=90),
        partial(trend, window=45),
        by_day,
        {"risk_days": 45},
    ),
    "window outlasts the effect": Trap(
        "risk within the window",
        replace(PEAK, use=0.1, ratio=3),
        partial(trend, window=365),
        window_from_a_case_series,
        {"risk_days": 365, "ratio": 1.5},
    ),
    "deaths among the frail": Trap(
        "ends early",
        replace(PEAK, ratio=1, trend="launch", deaths=0.08, hidden=0.5),
        by_day,
        observed_throughout,
        {"deaths": 0, "turnover": True},
    ),
    "same-day treatment": Trap(
        "on the same day",
        replace(PEAK, same_day=0.05),
        by_day,
        partial(by_day, lag=1),
        {"same_day": 0},
    ),
    "repeated codes": Trap(
        "look repeated",
        replace(PEAK, repeats=2),
        by_day,
        partial(by_day, quarantine=30),
        {"repeats": 0},
    ),
    "supplies before entry unseen": Trap(
        "seem to be missing",
        replace(PEAK, n=80_000, **CLAIMS),
        by_day,
        one_supply_later(by_day),
        {"records_start_at_entry": False},
    ),
    "a season": Trap(
        "trend model fit",
        replace(PEAK, season=0.4),
        by_day,
        partial(by_day, period=364),
        {"season": 0},
    ),
    "a common event": Trap(
        "event is common",
        replace(PEAK, n=15_000, rate=0.1),
        partial(by_day, period=364),
        partial(by_day, period=28),
        {"rate": 0.02},
    ),
}
TRAPS = {
    f"{design}: {name}": trap
    for design, traps in (("case-control", CASE_CONTROL), ("trend-in-trend", TREND))
    for name, trap in traps.items()
}


def analyse(study, cohort, warned):
    """Return the first effect, and whether a warning or a failed check says `warned`."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        pipeline, X = study(cohort)
        row = pipeline.fit(X)[-1].summary().iloc[0]
    is_warned = any(warned in str(each.message) for each in caught)
    if warned in {check.name for _, step in pipeline.steps for check in step._checks()}:
        report = sp.diagnose(pipeline, X)
        is_warned = (report["verdict"][report["check"] == warned] == "fail").any()
    return {"warned": bool(is_warned), **row[["estimate", "lower", "upper", "coef", "se"]]}


def assert_remedy_works(trap):
    """The quick version, for the tests: one study, whose limits are three standard errors."""
    cohort = trap.world.cohort(0)
    assert analyse(trap.study, cohort, trap.warned)["warned"]
    after = analyse(trap.remedy, cohort, trap.warned)
    assert not after["warned"]
    assert abs(after["coef"] - np.log(trap.world.ratio)) < 3 * after["se"] < 1


def one_run(trap, seed):
    cohort, sound = trap.world.cohort(seed), replace(trap.world, **trap.sound).cohort(seed)
    rows = {
        "sound": analyse(trap.study, sound, trap.warned),
        "trap": analyse(trap.study, cohort, trap.warned),
        "remedy": analyse(trap.remedy, cohort, trap.warned),
    }
    return pd.DataFrame(rows).T.astype(float)


def main():
    parser = options(__doc__.splitlines()[0], runs=20)
    parser.add_argument("--only", default="", help="words of the traps to run")
    arguments = parser.parse_args()
    print("Trap | Truth | Warned: sound, trap, remedied | Median: trap, remedied | Coverage")
    for name, trap in TRAPS.items():
        if arguments.only in name:
            runs = repeat(partial(one_run, trap), arguments.runs, arguments.jobs)
            warned = ", ".join(
                f"{v:.0%}" for v in runs.groupby(level=0, sort=False)["warned"].mean()
            )
            before, after, truth = runs.loc[["trap"]], runs.loc[["remedy"]], trap.world.ratio
            medians = ", ".join(f"{np.median(each['estimate']):.2f}" for each in (before, after))
            covers = ((after["lower"] <= truth) & (truth <= after["upper"])).mean()
            print(f"{name} | {truth:g} | {warned} | {medians} | {covers:.0%}", flush=True)


if __name__ == "__main__":
    main()
