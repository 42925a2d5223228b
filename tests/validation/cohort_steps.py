"""Rules that depend on the outcome: the bias of a case series, and how often the user is warned.

Run as ``python -m tests.validation.cohort_steps [runs]``.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning

TRUTH, WINDOW, N_DAYS = 2.0, 28, 1_500


def world(seed, n=800):
    """Cases who enter late and may die. Drug A comes in courses, more often towards the end.

    The event opens a stay, and half of the time it starts "switch" and stops "fragile" within a
    month. Drug "steady", the stays for "other" and "cancer" have nothing to do with it.
    """
    rng, ids, days = np.random.default_rng(seed), np.arange(n), np.arange(N_DAYS)
    first, death = rng.integers(0, 300, n), rng.integers(900, 2_100, n)
    last = np.minimum(death, N_DAYS - 1)
    person = np.repeat(ids, rng.poisson(4, n))
    start = (last[person] + 30 - rng.exponential(900, len(person))).astype(int)
    refill = np.arange(3) < rng.integers(1, 4, len(person))[:, None]
    person, date = np.repeat(person, refill.sum(axis=1)), (start[:, None] + [0, 30, 60])[refill]
    change = np.zeros((n, N_DAYS + 1), dtype=np.int8)
    for shift, step in ((0, 1), (WINDOW, -1)):
        np.add.at(change, (person, np.clip(date + shift, 0, N_DAYS)), step)
    exposed = change.cumsum(axis=1, dtype=np.int8)[:, :-1] > 0
    observed = (days >= first[:, None]) & (days <= last[:, None])
    hazard = (np.where(exposed, TRUTH, 1) * observed).cumsum(axis=1)
    event = (hazard < rng.random((n, 1)) * hazard[:, -1:]).sum(axis=1).clip(first)

    reacts, soon = rng.random(n) < 0.5, event + rng.integers(1, 30, n)
    began, ended = rng.integers(0, 400, n), rng.integers(900, N_DAYS, n)
    stopped = np.where(reacts & (event >= began), np.minimum(soon, ended), ended)
    other = rng.integers(0, N_DAYS, n)

    def records(who, day, end, **code):
        return pd.DataFrame({"person_id": who, "date": day, "end_date": end, **code})

    fills = [
        records(person, date, date + WINDOW - 1, drug="A").drop_duplicates(),
        records(ids, began, ended, drug="steady"),
        records(ids, began, stopped, drug="fragile"),
        records(ids, soon, soon, drug="switch")[reacts],
    ]
    discharge = event + rng.integers(5, 60, n)
    events = [
        records(ids, event, discharge, event="stroke"),
        records(ids, event, discharge, event="stay"),
        records(ids, other, other + 30, event="other"),
        records(ids, other, other, event="cancer")[::2],
    ]
    persons = pd.DataFrame({"person_id": ids, "observation_start": first, "observation_end": last})
    persons["death_date"] = pd.Series(death, dtype="Int64").where(death < N_DAYS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cohort = sp.make_cohort(persons, pd.concat(fills), pd.concat(events))
    cohort = cohort.pharmaco.add_first("stroke", event="stroke")
    return cohort.pharmaco.add_first("start", drug="A")


def until(cohort, **codes):
    return cohort.pharmaco.add_first("end", **codes).pharmaco.restrict(until="end")


def without_earlier(cohort, event):
    cohort = cohort.pharmaco.keep(lambda c: c["start"].notna(), "users")
    cohort = cohort.pharmaco.add_history("earlier", event=event, anchor="start")
    return cohort.pharmaco.keep(lambda c: ~c["earlier"], "none earlier")


def survivors(cohort):
    died = (cohort["death_date"] - cohort["stroke"] < 365).fillna(False)
    return cohort.pharmaco.keep(~died, "alive a year later")


def series():
    return make_pipeline(sp.SCCSTransformer("A", "stroke", window=WINDOW), sp.SCCS())


def crossover():
    design = sp.CaseCrossoverTransformer("A", "stroke", window=WINDOW)
    return make_pipeline(design, sp.CaseCrossover())


TRAPS = {
    "outside the event's own stay": lambda c: c.pharmaco.restrict(outside=["stay", "other"]),
    "until 90 days after the event": lambda c: c.pharmaco.restrict(until=("stroke", 90)),
    "until a switch that it prompts": lambda c: until(c, drug="switch"),
    "during a drug that it stops": lambda c: c.pharmaco.restrict(during="fragile"),
    "no event before the start": lambda c: without_earlier(c, "stroke"),
    "alive a year after the event": survivors,
}
REMEDIES = {
    "keep_stays_of the event": lambda c: c.pharmaco.restrict(
        outside=["stay", "other"], keep_stays_of="stroke"
    ),
    "no event before the start, since it": lambda c: without_earlier(c, "stroke").pharmaco.restrict(
        since="start"
    ),
    "alive, until a year before death": lambda c: survivors(c).pharmaco.restrict(
        until=("death_date", "-1y")
    ),
}
SOUND = {
    "no restriction": lambda c: c,
    "outside other stays": lambda c: c.pharmaco.restrict(outside="other"),
    "until another diagnosis": lambda c: until(c, event="cancer"),
    "during another drug": lambda c: c.pharmaco.restrict(during="steady"),
    "since the start": lambda c: c.pharmaco.restrict(since="start"),
    "no other diagnosis before the start": lambda c: without_earlier(c, "cancer"),
}


def analyse(cohort, study):
    """Return the log estimate, whether its interval covers the truth, and if the user is warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DesignWarning)
        row = study.fit(cohort)[-1].summary().iloc[0]
    warned = any("study is biased" in str(each.message) for each in caught)
    return np.log(row["estimate"]), row["lower"] <= TRUTH <= row["upper"], warned


def main(runs=100):
    warnings.simplefilter("ignore")
    rows = []
    for seed in range(runs):
        cohort = world(seed)
        for name, rule in (TRAPS | REMEDIES | SOUND).items():
            rows.append((name, *analyse(rule(cohort), series())))
        rows.append(("case-crossover, no restriction", *analyse(cohort, crossover())))
    table = pd.DataFrame(rows, columns=["rule", "estimate", "coverage", "warned"])
    table = table.groupby("rule", sort=False).mean()
    print(table.assign(estimate=np.exp(table["estimate"])).round(2).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
