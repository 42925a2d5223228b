"""False alarms, power and the time to a signal, over twelve monthly looks.

    python -m tests.validation.monitoring_simulation [runs] [name ...]

Many studies lie side by side in one cohort, which is cut and transformed once for each look.
A test holds that shortcut to `Monitor.look`.
"""

import sys
import warnings
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.monitoring.evidence import Counts, Root, event_chances
from skpharmaco.monitoring.records import as_it_was, needed_delay

LOOKS = range(30, 361, 30)
END = LOOKS[-1]
APART = 100_000  # The ids of study k start at k times this.


class World(NamedTuple):
    persons: pd.DataFrame
    prescriptions: pd.DataFrame
    events: pd.DataFrame
    first_day: int

    def cohort(self, until=END):
        """Return the cohort with the events that have arrived by `until`."""
        events = self.events[self.events["arrives"] <= until].drop(columns="arrives")
        events = events.drop_duplicates()
        return sp.make_cohort(
            self.persons, self.prescriptions, events, study_period=(self.first_day, END)
        )


def ids(runs, n):
    return (APART * np.arange(runs)[:, None] + np.arange(n)).ravel()


def draw_events(rng, mean, dose, window, ratio, mean_wait=0):
    """Return the row and the day of Poisson events, `ratio` times as common after each `dose`."""
    row = np.repeat(np.arange(len(dose)), rng.poisson(mean * ratio, len(dose)))
    day = rng.integers(1, END + 1, len(row))
    since = day[:, None] - dose[row]
    kept = ((since >= window[0]) & (since <= window[1])).any(axis=1) | (
        rng.random(len(row)) < 1 / ratio
    )
    row, day = row[kept], day[kept]
    return row, pd.DataFrame(
        {"date": day, "event": "E", "arrives": day + rng.exponential(mean_wait, len(row)).round()}
    )


def of_cases(rng, runs, n, mean, dose, window, ratio, first_day=1, mean_wait=0):
    person = ids(runs, n)
    row, events = draw_events(rng, mean, dose, window, ratio, mean_wait)
    cases = np.unique(row)
    fills = pd.DataFrame(
        {"person_id": np.repeat(person[cases], dose.shape[1]), "date": dose[cases].ravel()}
    )
    fills = fills[fills["date"] <= END].drop_duplicates().assign(drug="A")
    return World(
        pd.DataFrame({"person_id": person[cases]}),
        fills,
        events.assign(person_id=person[row]),
        first_day,
    )


def vaccine(n, window, mean_wait=0, second_dose=None):
    """Seven in ten are vaccinated during the year, on any day."""

    def world(rng, runs, ratio):
        dose = rng.integers(1, round(END / 0.7), (runs * n, 1))
        if second_dose:
            dose = np.c_[dose, dose + second_dose]
        return of_cases(rng, runs, n, 0.5, dose, window, ratio, mean_wait=mean_wait)

    return world


def passing_use(rng, runs, ratio):
    dose = rng.integers(-200, 1200, (runs * 3000, 3))
    return of_cases(rng, runs, 3000, 0.15, dose, (0, 27), ratio, first_day=-200)


def new_users(rng, runs, ratio):
    """The frail, who are on record as such, have twice the rate and are given A more often."""
    person = ids(runs, 1000)
    frail, start = rng.random(len(person)) < 0.4, rng.integers(1, END, len(person))
    treated = rng.random(len(person)) < np.where(frail, 0.65, 0.35)
    day = start + np.ceil(rng.exponential(1000 / (1 + frail) / np.where(treated, ratio, 1))).astype(
        int
    )
    events = pd.DataFrame({"person_id": person, "date": day, "event": "E", "arrives": day})
    fills = pd.DataFrame({"person_id": person, "date": start, "drug": np.where(treated, "A", "B")})
    return World(pd.DataFrame({"person_id": person, "frail": frail}), fills, events, -400)


class Situation(NamedTuple):
    """`max_events` is nine tenths of the null's mean, so that most studies spend all of alpha."""

    world: object
    study: object
    max_events: int
    ratio: float
    delay: int = 0


def series(**arguments):
    return make_pipeline(sp.SCCSTransformer("A", "E", **arguments), sp.SCCS())


INTERVAL = series(window=(1, 21), control_window=(43, 63))
CROSSOVER = make_pipeline(sp.CaseCrossoverTransformer("A", "E"), sp.CaseCrossover())
COHORT = make_pipeline(
    sp.NewUserTransformer(
        "A", "E", comparator="B", window=(1, 90), covariates="frail", common_period=False
    ),
    sp.NewUserCohort(),
)
SITUATIONS = {
    "case series": Situation(vaccine(1500, (0, 27)), series(window=28), 675, 1.5),
    "risk interval": Situation(vaccine(2000, (1, 21)), INTERVAL, 64, 1.75),
    "five exposed": Situation(vaccine(250, (1, 21)), INTERVAL, 8, 4),
    "two doses": Situation(vaccine(1200, (1, 21), second_dose=70), INTERVAL, 68, 1.75),
    "five exposed, by the root": Situation(
        vaccine(250, (1, 21)),
        series(window=(1, 21), control_window=(43, 63), washout=[(1, 21)]),
        12,
        4,
    ),
    "case-crossover": Situation(passing_use, CROSSOVER, 375, 1.75),
    "new-user cohort": Situation(new_users, COHORT, 84, 1.6),
    "late": Situation(vaccine(2000, (1, 21), mean_wait=30), INTERVAL, 58, 1.75),
    "late, with the delay": Situation(vaccine(2000, (1, 21), mean_wait=30), INTERVAL, 46, 1.75, 77),
}


def monitor_all(situation, world, runs, is_exact):
    """Return each study's monitor, and one that looks once: at `max_events`, or the last month."""
    transformer, estimator = clone(situation.study)
    fresh = (sp.Monitor(situation.study, max_events=n) for n in (situation.max_events, 1))
    monitors, finals = (
        [deepcopy(each, {id(each.study): None}) for _ in range(runs)] for each in fresh
    )
    is_late = (world.events["arrives"] > world.events["date"]).any()
    whole = CohortArrays(world.cohort())
    for until in LOOKS:
        last_day = until - situation.delay
        if last_day < 1:
            continue
        known = CohortArrays(world.cohort(until)) if is_late else whole
        cohort = CohortArrays(as_it_was(known, last_day, False))
        design = transformer.fit_transform(cohort)
        edges = np.searchsorted(design["person_id"], APART * np.arange(runs + 1))
        outcome = design["outcome"].to_numpy()
        chances = event_chances(transformer, cohort, design, last_day) if is_exact else ()
        for monitor, final, *ends in zip(monitors, finals, edges, edges[1:], strict=False):
            rows = slice(*ends)
            n_events = int(outcome[rows].sum())
            is_final = not final._rows and (n_events >= situation.max_events or until == END)
            testers = [monitor] * (not (monitor.signal_ or monitor.finished_)) + [final] * is_final
            if not testers:
                continue
            if is_exact:
                evidence = Counts.of(*(each[rows] for each in chances))
            else:
                evidence = Root.of(estimator._fit(design.iloc[rows]).with_few_events(), 0)
            for each in testers:
                each._test({"until": until, "n_events": n_events}, evidence)
    return monitors, finals


def simulate(name, ratio, runs, seed):
    """Return the share that signal and their mean month: with monthly looks, and with one."""
    situation, rng, found = SITUATIONS[name], np.random.default_rng(seed), ([], [])
    for size in np.diff([*range(0, runs, 250), runs]):
        world = situation.world(rng, size, ratio)
        both = monitor_all(situation, world, size, situation.study is INTERVAL)
        for months, monitors in zip(found, both, strict=True):
            months += [each._rows[-1]["until"] / 30 for each in monitors if each.signal_]
    return [x for months in found for x in (len(months) / runs, np.mean(months or np.nan))]


def advised_delays(a_week, mean_wait, runs, seed, season=0.0):
    """Return the delay that a look with none advises, or 0, given a year of weekly records."""
    rng, age = np.random.default_rng(seed), np.arange(364).reshape(52, 7) + 0.5
    arrived = -np.expm1(-age / mean_wait).mean(axis=1) if mean_wait else 1
    waves = (
        1 + season * np.cos(2 * np.pi * (np.arange(52) / 52 + rng.random())) for _ in range(runs)
    )
    found = [needed_delay(rng.poisson(a_week * arrived * wave), np.ones(52), 0) for wave in waves]
    return np.array([each[0] if each else 0 for each in found])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = int(sys.argv[1]) if sys.argv[1:] else 1000
    for name in sys.argv[2:] or SITUATIONS:
        for ratio, n in ((1, runs), (SITUATIONS[name].ratio, runs // 4)):
            share, month, final, final_month = simulate(name, ratio, n, seed=0)
            print(
                f"{name:<26} ratio {ratio:<5} {n:>5} runs: signal {share:.1%}, mean month "
                f"{month:.1f}; one final look {final:.1%}, month {final_month:.1f}",
                flush=True,
            )
    for a_week, wait, season in (
        []
        if sys.argv[2:]
        else [(5, 30, 0), (20, 30, 0), (200, 30, 0), (20, 0, 0), (200, 0, 0.5), (5000, 0, 0.5)]
    ):
        delays = advised_delays(a_week, wait, 500, 0, season)
        spread = np.percentile(delays[delays > 0], [5, 50, 95]) if delays.any() else ""
        print(
            f"{a_week} a week, wait {wait}, season {season}: warned {np.mean(delays > 0):.1%}",
            spread,
        )
