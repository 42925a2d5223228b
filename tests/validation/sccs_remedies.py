"""Set each trap of a case series, see whether the user is warned, and follow the remedy.

Run as ``python -m tests.validation.sccs_remedies --runs 20``.
"""

import argparse
import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.designs.sccs.worlds import DAYS, World, courses, draw_events, since_last

ACUTE = {"mean_fills": 1, "per_year": 0.5}


def fit(cohort, estimator=None, transformer=sp.SCCSTransformer, **arguments):
    """Return the last row of the summary, and the warnings."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        study = make_pipeline(transformer(**arguments), estimator or sp.SCCS()).fit(cohort)
    return study[-1].summary().iloc[-1], " ".join(str(each.message) for each in heard)


def failed_checks(cohort, estimator=None, **arguments):
    study = make_pipeline(sp.SCCSTransformer(**arguments), estimator or sp.SCCS())
    report = sp.diagnose(study, cohort)
    return report[report["verdict"] == "fail"]


@dataclass(frozen=True)
class Trap:
    """The user is warned by the `check` of `diagnose`, or else by a `warning` of `fit`."""

    world: Callable
    remedy: Callable
    truth: float = 1.0
    check: str | None = None
    warning: str | None = None
    arguments: dict = field(default_factory=dict)

    def run(self, seed):
        """Return whether the user is warned, and the estimates before and after the remedy."""
        world = self.world(seed)
        cohort = world.cohort()
        before, heard = fit(cohort, **self.arguments)
        if self.check is None:
            warned = re.search(self.warning, heard) is not None
        else:
            warned = self.check in set(failed_checks(cohort, **self.arguments)["check"])
        return warned, before, self.remedy(world, cohort, self.arguments)


def change(**changed):
    return lambda world, cohort, arguments: fit(cohort, **arguments | changed)[0]


def treated(seed, after, share, **treatment):
    world = World.make(seed, 3_000, **treatment)
    events = world.some_events(share)
    return world.with_fills(events, world.rng.integers(*after, len(events)))


def ruled_out(world, share):
    fills, cases = world.fills, world.some_events(share)["person_id"]
    is_later = fills["date"] > world.event_day(fills["person_id"])
    return replace(world, fills=fills[~(is_later & fills["person_id"].isin(cases))])


def two_drugs(seed, n, first_day):
    """Both drugs go with a threefold rate, from `first_day` to day 27."""
    world = World.make(seed, n, mean_fills=1, per_year=0.25)
    other = courses(world.rng, n, mean_fills=1, per_year=0.25, drug="B")
    fills = pd.concat([world.fills, other], ignore_index=True)

    def ratio(person, day):
        return np.where(since_last(fills, person, day - first_day) < 28 - first_day, 3, 1)

    return replace(world, fills=fills, events=draw_events(world.rng, n, ratio, 3))


def switching(seed):
    world = two_drugs(seed, 30_000, 0)
    events, own = world.some_events(0.5), world.fills[world.fills["drug"] == "A"]
    exposed = since_last(own, events["person_id"].to_numpy(), events["date"].to_numpy()) < 28
    return world.with_fills(events[exposed], 7, "B")


def rising(seed):
    """Both the rate of events and the use of the drug are four times as high from day 730."""
    world = World.make(seed, 3_000, mean_fills=1, per_year=2)
    fills, events = (
        table[(table["date"] >= 730) | (world.rng.random(len(table)) < 0.25)]
        for table in (world.fills, world.events)
    )
    return replace(world, fills=fills, events=events)


def common(seed):
    """Events recur, at a rate that gives most persons one; the drug is used early on."""
    world = World.make(seed, 2_000, mean_fills=1, per_year=2)
    fills = world.fills[world.fills["date"] < 400]
    events = [draw_events(world.rng, 2_000, lambda person, day: 0.1, 1) for _ in range(10)]
    return replace(world, fills=fills, events=pd.concat(events, ignore_index=True))


def fatal(seed):
    """Doses are 200 days apart, and half of the events are fatal."""
    world = World.make(seed, 3_000, ratio=2, gap=200, mean_fills=3, per_year=0.15).dying(0.5)
    births = -20_000 - world.rng.integers(0, 5_000, len(world.persons))
    return replace(world, persons=world.persons.assign(birth_date=births))


def scheduled(seed):
    """Three doses, 20 days apart, triple the rate for 14 days. An event ends the schedule."""
    rng, n = np.random.default_rng(seed), 12_000
    person = np.repeat(np.arange(n), 3)
    day = rng.integers(0, 1_200, n)[person] + np.tile([0, 20, 40], n)
    fills = pd.DataFrame({"person_id": person, "date": day, "began": -1, "drug": "A"})
    events = draw_events(rng, n, lambda *when: np.where(since_last(fills, *when) < 14, 3, 1), 3)
    return replace(World.make(seed, n), fills=fills, events=events).stopping(1)


def marked(seed, gap):
    """The event starts a course of the marker M, eight fills long. Some began before entry."""
    world = World.make(seed, 6_000, ratio=3, **ACUTE)
    earlier = pd.DataFrame({"person_id": range(6_000, 7_000)})
    earlier["date"] = world.rng.integers(-8 * gap, 0, len(earlier))
    onsets = pd.concat([world.events, earlier])
    refills = [onsets.assign(date=onsets["date"] + k * gap) for k in range(8)]
    marker = pd.concat(refills)[["person_id", "date"]].assign(began=0, drug="M", days_supply=gap)
    other = World.make(seed + 1_000, 7_000, **ACUTE)
    fills = pd.concat([world.fills, other.fills.query("person_id >= 6_000"), marker])
    return replace(world, persons=other.persons, fills=fills[fills["date"].between(0, DAYS - 1)])


def dependent_exposure(world, cohort, arguments):
    changed = {"estimator": sp.EventDependentExposureSCCS(), "first_event_only": True}
    return fit(cohort, **arguments | changed)[0]


def planned_ends(world, cohort, arguments):
    persons = world.persons.drop(columns="censored").assign(observation_end=DAYS - 1)
    return dependent_exposure(world, replace(world, persons=persons).cohort(), arguments)


def crossover(world, cohort, arguments, lag=0):
    steps = sp.CaseCrossover(), sp.CaseCrossoverTransformer
    return fit(cohort, *steps, exposure="last_day", lag=lag)[0]


def longer_washouts(world, cohort, arguments):
    for washout in range(30, 200, 30):
        if "risk beyond the window" not in set(failed_checks(cohort, washout=washout)["check"]):
            break
    study = make_pipeline(sp.SCCSTransformer(washout=washout), sp.SCCS())
    return study.fit(cohort)[-1].summary().iloc[0]


def later_start(world, cohort, arguments, **changed):
    days = re.search(r"prior_observation=(\d+)", fit(cohort, **arguments)[1])[1]
    with warnings.catch_warnings(action="ignore"):
        cohort = cohort.pharmaco.restrict(prior_observation=int(days))
    return fit(cohort, **arguments | changed)[0]


COMPARED = {"drug": "A", "comparator": "B", "estimator": sp.ActiveComparator(sp.SCCS())}
PRE_EXPOSURE = change(window=[(-30, -1), (0, 27)])
PLANNED = {"estimator": sp.EventDependentExposureSCCS(), "first_event_only": True}
TRAPS = {
    "Events delay a course, and a fifth stop it": Trap(
        lambda seed: World.make(seed, 2_000).stopping(0.2).barring(30),
        PRE_EXPOSURE,
        check="pre-exposure",
    ),
    "Events prompt treatment": Trap(
        lambda seed: treated(seed, (1, 31), 0.2, **ACUTE),
        change(window=[(-30, -1), (0, 27)], overlap="latest"),
        check="pre-exposure",
        arguments={"window": [(-30, -1), (0, 27)]},
    ),
    "The same, with refills": Trap(
        lambda seed: treated(seed, (1, 31), 0.2),
        crossover,
        check="pre-exposure",
        arguments={"window": [(-30, -1), "supply"]},
    ),
    "Events bar treatment for good": Trap(
        lambda seed: World.make(seed, 4_000, **ACUTE).barring(DAYS),
        dependent_exposure,
        check="pre-exposure",
    ),
    "A third of events rule the drug out": Trap(
        lambda seed: ruled_out(World.make(seed, 3_000, mean_fills=1, per_year=1), 1 / 3),
        crossover,
        check="later treatment",
    ),
    "An illness brings drug and event": Trap(
        lambda seed: two_drugs(seed, 9_000, -30),
        change(**COMPARED),
        check="pre-exposure",
        arguments={"drug": "A"},
    ),
    "Deaths, with the end modelled": Trap(
        fatal,
        change(estimator=sp.EventDependentSCCS(model="EWI"), first_event_only=True),
        truth=2,
        check="end of observation",
    ),
    "Deaths, with the planned ends": Trap(
        fatal, planned_ends, truth=2, warning="censored|last day", arguments=PLANNED
    ),
    "Use and events rise together": Trap(
        rising, change(calendar_bands="6m"), check="time stability"
    ),
    "First events of a common outcome": Trap(
        common,
        change(first_event_only=False),
        check="rare outcome",
        arguments={"first_event_only": True},
    ),
    "The effect lasts for the supply": Trap(
        lambda seed: World.make(seed, 3_000, ratio=3, lasts=90, gap=90, supply=90, mean_fills=4),
        change(window="supply"),
        truth=3,
        check="risk beyond the window",
    ),
    "The effect outlasts the supply": Trap(
        lambda seed: World.make(seed, 4_000, ratio=3, lasts=80, mean_fills=1, per_year=1.5),
        longer_washouts,
        truth=3,
        check="risk beyond the window",
    ),
    "Events end the episode, case-crossover": Trap(
        lambda seed: World.make(seed, 3_000).stopping(1),
        crossover,
        check="end of treatment",
        arguments={"window": [(0, 29), (30, None)], "anchor": "episode", "grace_period": 3},
    ),
    "Events stop refills, dose by dose": Trap(
        lambda seed: World.make(seed, 2_000).stopping(1),
        dependent_exposure,
        check="end of treatment",
    ),
    "A window passes the next dose": Trap(
        scheduled,
        change(window=14),
        truth=3,
        warning="followed by another",
        arguments=PLANNED | {"window": 28},
    ),
    "3% treated on the same day": Trap(
        lambda seed: treated(seed, (0, 1), 0.03, **ACUTE),
        change(window=[(0, 0), (1, 27)]),
        warning=re.escape("window=[(0, 0), (1, 27)]."),
    ),
    "The same, on the supply": Trap(
        lambda seed: treated(seed, (0, 1), 0.03, **ACUTE),
        change(window=[(0, 0), (1, None)], anchor="episode"),
        warning=re.escape("window=[(0, 0), (1, None)], anchor='episode'."),
        arguments={"window": "supply"},
    ),
    "20% start an episode on the same day": Trap(
        lambda seed: treated(seed, (0, 1), 0.2),
        partial(crossover, lag=1),
        warning="With so many",
        arguments={"window": [(0, 0), (1, None)], "anchor": "episode"},
    ),
    "Each event is coded three times": Trap(
        lambda seed: World.make(
            seed, 3_000, ratio=4, lasts=14, mean_fills=1, per_year=2
        ).recoding(),
        change(quarantine=30),
        truth=4,
        warning="quarantine=30,",
        arguments={"window": 14},
    ),
    "A marker drug is refilled": Trap(
        partial(marked, gap=90),
        partial(later_start, first_event_only=True),
        truth=3,
        warning="Refills of the marker.*first_event_only=True",
        arguments={"drug": "A", "event": "drug:M"},
    ),
    "Supplies from before enrolment": Trap(
        lambda seed: World.make(
            seed, 30_000, ratio=3, lasts=90, gap=90, supply=90, mean_fills=6, per_year=0.3
        ).enrolling(),
        later_start,
        truth=3,
        warning="seem to be missing",
        arguments={"window": "supply"},
    ),
    "Cases switch drug, dual users left out": Trap(
        switching,
        change(exclude_dual_users=False),
        warning="switch drugs",
        arguments=COMPARED | {"exclude_dual_users": True},
    ),
}

SOUND = {
    "Single fills": (lambda seed: World.make(seed, 1_500, ratio=3, **ACUTE), {}),
    "Refills": (lambda seed: World.make(seed, 1_000, ratio=3), {"window": [(-30, -1), 28]}),
    "Episodes": (
        lambda seed: World.make(seed, 1_000, ratio=3, lasts=33),
        {"window": [(0, 29), (30, None)], "anchor": "episode", "grace_period": 3},
    ),
    "Recurrences": (common, {"age_bands": []}),
    "No dual users": (
        lambda seed: two_drugs(seed, 3_000, 0),
        COMPARED | {"exclude_dual_users": True},
    ),
}


def alarms(name, seed):
    """Return the checks that fail in a sound world, and any warning."""
    world, arguments = SOUND[name]
    cohort = world(seed).cohort()
    heard = fit(cohort, **arguments)[1]
    return set(failed_checks(cohort, **arguments)["check"]) | ({heard[:40]} - {""})


def main(runs, pattern):
    for name in filter(re.compile(pattern).search, SOUND):
        fired = Counter(each for seed in range(runs) for each in alarms(name, seed))
        print(f"{name}: {dict(fired)} of {runs}", flush=True)
    print("| Trap | Truth | Warned | Before | After | Covered |")
    for name in filter(re.compile(pattern).search, TRAPS):
        trap = TRAPS[name]
        warned, before, after = zip(*map(trap.run, range(runs)), strict=True)
        before, after = pd.DataFrame(before), pd.DataFrame(after)
        covered = (after["lower"] < trap.truth) & (trap.truth < after["upper"])
        means = (f"{np.exp(each['coef'].mean()):.2f}" for each in (before, after))
        cells = [name, f"{trap.truth:g}", f"{sum(warned)}", *means, f"{covered.sum()}"]
        print(f"| {' | '.join(cells)} | +-{after['coef'].sem():.3f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--pattern", default="", help="Only the worlds whose names match.")
    main(**vars(parser.parse_args()))
