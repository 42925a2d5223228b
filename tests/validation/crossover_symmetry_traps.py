"""Registries that mislead the case-crossover, sequence symmetry and active comparators.

Each trap is run three ways: as a user would first write it, with the remedy that the library
names followed to the letter, and on the same registry without the trap.

    python -m tests.validation.crossover_symmetry_traps --runs 40
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import PharmacoWarning, RecordWarning
from tests.validation.evidence import bias_and_coverage, options, repeat

DAYS, HISTORY = 1_456, 3_000


def courses(rng, n, rate=0.5, fills=1.0, supply=28, drug="A"):
    """Return steady use: `rate` courses a year, each of about `fills` supplies end to end."""
    person = np.repeat(np.arange(n), rng.poisson(rate * (DAYS + HISTORY) / 365, n))
    start = rng.integers(-HISTORY, DAYS, len(person))
    course = np.repeat(np.arange(len(person)), rng.geometric(1 / fills, len(person)))
    number = np.arange(len(course)) - np.searchsorted(course, course)
    table = pd.DataFrame({"person_id": person[course], "date": start[course] + supply * number})
    return table[table["date"].between(-400, DAYS - 1)].assign(drug=drug, days_supply=supply)


def days_since(prescriptions, events):
    """Return the days from the latest prescription to each event; huge if there is none."""
    keys = np.sort(np.r_[-(10**9), prescriptions["person_id"] * 10**5 + prescriptions["date"]])
    own = (events["person_id"] * 10**5 + events["date"]).to_numpy()
    return own - keys[np.searchsorted(keys, own, side="right") - 1]


def rare_events(rng, n, prescriptions=None, ratio=1.0, lasts=28):
    """Return at most one event a person, `ratio` times as likely soon after a prescription."""
    events = pd.DataFrame({"person_id": np.arange(n), "date": rng.integers(DAYS, size=n)})
    if prescriptions is not None:
        events = events[(days_since(prescriptions, events) < lasts) | (rng.random(n) < 1 / ratio)]
    return events.assign(event="E")


def registry(n, prescriptions, events, start=0, end=DAYS - 1, *, history=True):
    """Without `history`, nothing is on record outside observation."""
    persons = pd.DataFrame({"person_id": range(n), "observation_start": start})
    persons["observation_end"] = end
    tables = [prescriptions.drop_duplicates(), events.drop_duplicates()]
    if not history:
        spans = [persons.to_numpy()[table["person_id"], 1:].T for table in tables]
        tables = [own[own["date"].between(*span)] for own, span in zip(tables, spans, strict=True)]
    with warnings.catch_warnings(action="ignore", category=RecordWarning):
        return sp.make_cohort(persons, *tables)


def stays(rng, n):
    """Persons enter throughout, and stay two years on average."""
    start = np.maximum(rng.integers(-DAYS // 2, DAYS - 1, n), 0)
    return start, np.minimum(start + 30 + rng.exponential(700, n).astype(int), DAYS - 1)


def same_day(rng, trap, n=2_000):
    use, events = courses(rng, n), rare_events(rng, n)
    treated = events[rng.random(n) < 0.03 * trap].drop(columns="event")
    return registry(n, pd.concat([use, treated.assign(drug="A", days_supply=28)]), events)


def unseen_supply(rng, trap, n=8_000):
    use = courses(rng, n, 0.15, fills=8, supply=90)
    return registry(n, use, rare_events(rng, n), *stays(rng, n), history=not trap)


def weekdays(rng, trap, n=3_000):
    tables = courses(rng, n, rate=4), rare_events(rng, n)
    week = 5 if trap else 7
    moved = (t.assign(date=t["date"] // 7 * 7 + rng.integers(week, size=len(t))) for t in tables)
    return registry(n, *moved)


def long_effect(rng, trap, n=6_000):
    use = courses(rng, n, 0.4, fills=4, supply=90)
    return registry(n, use, rare_events(rng, n, use, 3, lasts=90 if trap else 28))


def lasting_use(rng, trap, n=5_000):
    use = courses(rng, n, 0.5, fills=6 if trap else 1)
    return registry(n, use, rare_events(rng, n, use, 3))


def rising_use(rng, trap, n=10_000):
    use = courses(rng, n, 2.0)
    use = use[rng.random(len(use)) < (2 ** ((use["date"] - DAYS) / 365) if trap else 0.3)]
    events = rare_events(rng, n // 2, use[use["person_id"] < n // 2], 3)
    return registry(n, use, events)


def switching(rng, trap, n=8_000):
    """Both drugs triple the rate. Half of those with an event on A then start B."""
    use = pd.concat([courses(rng, n, 0.25, drug=drug) for drug in "AB"])
    events = rare_events(rng, n, use, 3)
    on_drug = days_since(use[use["drug"] == "A"], events) < 28
    switchers = events[on_drug & (rng.random(len(events)) < 0.5 * trap)].drop(columns="event")
    later = switchers.assign(date=switchers["date"] + 7, drug="B", days_supply=28)
    return registry(n, pd.concat([use, later]), events)


def first_uses(rng, n, share, drug="A"):
    person = np.flatnonzero(rng.random(n) < share)
    day = rng.integers(DAYS, size=len(person))
    return pd.DataFrame({"person_id": person, "date": day, "drug": drug, "days_supply": 28})


def switching_new_users(rng, trap, n=6_000):
    use = pd.concat([first_uses(rng, n, 0.4, drug) for drug in "AB"])
    events = rare_events(rng, n)
    on_drug = days_since(use[use["drug"] == "A"], events) < 365
    switchers = events[on_drug & (rng.random(n) < 0.5 * trap)].drop(columns="event")
    later = switchers.assign(date=switchers["date"] + 7, drug="B", days_supply=28)
    return registry(n, pd.concat([use, later]), events)


def back_to_back(rng, trap, n=12_000):
    """Both drugs triple the rate. A is common, and every course of B follows one of A."""
    first = courses(rng, n, 0.4)
    second = first[rng.random(len(first)) < 0.3].assign(drug="B")
    second = second.assign(date=second["date"] + 28)
    if not trap:
        second = courses(rng, n, 0.12, drug="B")
    else:  # And as often the other way round, so that neither drug has a trend.
        second["date"] -= 56 * rng.integers(2, size=len(second))
    use = pd.concat([first, second])
    return registry(n, use, rare_events(rng, n, use, 3))


def one_after_another(rng, trap, n=20_000):
    """A multiplies the rate by six, and B, which always follows it, does nothing."""
    first = courses(rng, n, 1.0)
    second = first.assign(date=first["date"] + 28) if trap else courses(rng, n, 1.0)
    use = pd.concat([first, second.assign(drug="B")])
    return registry(n, use, rare_events(rng, n, first, 6))


def unequal_use(rng, trap, n=20_000):
    """An indication triples the rate. A fifth of all persons take A for it, and 3% take B."""
    drug = rng.choice(["", "A", "B"], n, p=[0.77, 0.2, 0.03])
    users = np.flatnonzero(drug != "")
    use = pd.DataFrame({"person_id": users, "date": -1, "drug": drug[users]})
    day = rng.exponential(np.where(drug == "", 30_000, 10_000)).astype(int)
    events = pd.DataFrame({"person_id": range(n), "date": day, "event": "E"})[day < DAYS]
    use = pd.concat([use.assign(date=day) for day in range(-30, DAYS, 90)])
    cohort = registry(n, use, events, start=-400)
    return sp.sample_controls(cohort, random_state=rng.integers(1_000))


def entry_and_exit(rng, trap, n=30_000, ratio=1.0, share=1.0):
    """The drug has refills, so its first use on record is often just after entry."""
    use, (start, end) = courses(rng, n, 0.1, fills=8, supply=90), stays(rng, n)
    seen = use[use["date"] >= start[use["person_id"]]]
    first = seen.groupby("person_id", as_index=False)["date"].min()
    events = rare_events(rng, n, first, ratio, lasts=366)
    return registry(n, use, events[rng.random(len(events)) < share], start, end, history=False)


def marker_with_refills(rng, trap, n=30_000):
    use, marker = (courses(rng, n, 0.1, fills=8, supply=90) for _ in range(2))
    events = marker[["person_id", "date"]].assign(event="E")
    return registry(n, use, events, *stays(rng, n), history=False)


def fatal_event(rng, trap, n=5_000):
    events, (start, end) = rare_events(rng, n), stays(rng, n)
    dies = (rng.random(n) < 0.3 * trap) & events["date"].between(start, end)
    end = np.where(dies, events["date"], end)
    return registry(n, first_uses(rng, n, 1.0), events, start, end, history=False)


def prompted_first_use(rng, trap, n=5_000):
    events = rare_events(rng, n)
    treated = events[rng.random(n) < 0.15 * trap].drop(columns="event")
    treated = treated.assign(date=treated["date"] + rng.integers(1, 31, len(treated)))
    use = pd.concat([courses(rng, n, 0.2), treated.assign(drug="A", days_supply=28)])
    return registry(n, use, events, history=False)


def contraindicated(rng, trap, n=12_000):
    """Half of the persons have the event, and after half of those the drug is never given."""
    use, events = courses(rng, n), rare_events(rng, n // 2)
    barred = events["date"][rng.random(len(events)) < 0.5 * trap]
    return registry(n, use[~(use["date"] > use["person_id"].map(barred))], events, history=False)


def widely_used(rng, trap, n=20_000):
    """Half of all persons, not 3%, start the drug in one year. It triples the rate for a year."""
    use = first_uses(rng, n, 0.5 if trap else 0.03)
    use["date"] = 500 + use["date"] // 4
    return registry(n, use, rare_events(rng, n, use, 3, lasts=366))


def early_starters(rng, trap, n=40_000):
    """Half of all persons start in the first year, and have four times the others' risk."""
    is_early = rng.random(n) < 0.5
    use = pd.DataFrame({"person_id": range(n), "date": rng.integers(np.where(is_early, 365, DAYS))})
    risk = np.where(is_early, 0.16, 0.04) if trap else 0.1
    events = rare_events(rng, n)[rng.random(n) < risk]
    return registry(n, use.assign(drug="A", days_supply=28), events)


def treated_first_events(rng, trap, n=5_000):
    events = rare_events(rng, n)
    treated = events[rng.random(n) < 0.05 * trap].drop(columns="event")
    use = pd.concat([first_uses(rng, n, 0.5), treated.assign(drug="A", days_supply=28)])
    return registry(n, use, events)


def rising_events(rng, trap, n=12_000):
    events = rare_events(rng, n)
    kept = rng.random(n) < (np.exp(0.6 * (events["date"] - DAYS) / 365) if trap else 0.4)
    return registry(n, first_uses(rng, n, 0.7), events[kept])


def with_arguments(**arguments):
    """Return a remedy that sets these arguments in whichever step has them."""

    def remedy(study, cohort, message):
        study = clone(study)
        for key, value in arguments.items():
            next(s for _, s in study.steps if key in s.get_params(False)).set_params(**{key: value})
        return study, cohort

    return remedy


def printed_numbers(message):
    return {key: int(value) for key, value in re.findall(r"(\w+)=(\d+)", message)}


def as_printed(study, cohort, message):
    return with_arguments(**printed_numbers(message))(study, cohort, message)


def restricted(study, cohort, message):
    return study, cohort.pharmaco.restrict(**printed_numbers(message))


def with_time_controls(study, cohort, message):
    with warnings.catch_warnings(action="ignore", category=RecordWarning):
        matched = sp.sample_controls(cohort, random_state=0)
    chart = sp.CaseTimeControlTransformer(**study[0].get_params())
    return make_pipeline(chart, sp.CaseTimeControl()), matched


def as_crossover(study, cohort, message):
    return crossover(), cohort


def as_series(**arguments):
    def remedy(study, cohort, message):
        return make_pipeline(sp.SCCSTransformer(**arguments), sp.SCCS()), cohort

    return remedy


def crossover(method="weighted", **arguments):
    return make_pipeline(sp.CaseCrossoverTransformer(**arguments), sp.CaseCrossover(method))


def symmetry(**arguments):
    return make_pipeline(sp.SequenceSymmetryTransformer(**arguments), sp.SequenceSymmetry())


def compared(study):
    transformer = study[0].set_params(drug="A", comparator="B")
    return make_pipeline(transformer, sp.ActiveComparator(study[1]))


@dataclass(frozen=True)
class Trap:
    """`sign` is text in the warning, or the name of the check. Without one, the fit is right."""

    world: Callable
    study: object
    truth: float = 1.0
    sign: str | None = None
    remedy: Callable | None = None
    needs_diagnose: bool = False


TRAPS = {
    "same-day treatment": Trap(same_day, crossover(), 1, "same day", as_printed),
    "unseen supplies": Trap(
        unseen_supply, crossover(exposure="last_day"), 1, "seem to be missing", restricted
    ),
    "weekdays": Trap(weekdays, crossover(window=2), 1, "day of the week", as_printed),
    "effect outlasts the window": Trap(
        long_effect, crossover(), 3, "risk beyond", with_arguments(exposure="last_day"), True
    ),
    "lasting use, conditional": Trap(
        lasting_use,
        crossover("conditional", n_control_windows=12),
        3,
        "Mantel-Haenszel",
        with_arguments(method="weighted"),
    ),
    "rising use": Trap(rising_use, crossover(), 3, "exposure trend", with_time_controls, True),
    "switching, crossover": Trap(switching, compared(crossover(exclude_dual_users=True))),
    "one drug after the other": Trap(
        back_to_back,
        compared(crossover()),
        1,
        "other drug",
        with_arguments(method="interaction"),
        True,
    ),
    "one drug always follows the other": Trap(
        one_after_another,
        crossover(drug={"B": "B", "A": "A"}, n_control_windows=1),
        1,
        "order of exposures",
        as_series(drug={"B": "B", "A": "A"}),
        True,
    ),
    "unequal use, case-control": Trap(
        unequal_use,
        compared(make_pipeline(sp.CaseControlTransformer(window=90), sp.CaseControl())),
    ),
    "entry and exit": Trap(entry_and_exit, symmetry()),
    "entry and exit, true effect": Trap(partial(entry_and_exit, ratio=2.0), symmetry(), 2),
    "entry and exit, rare event": Trap(
        partial(entry_and_exit, ratio=2.0, share=0.06), symmetry(), 2
    ),
    "marker with refills": Trap(marker_with_refills, symmetry()),
    "fatal event": Trap(fatal_event, symmetry(), 1, "end observation", as_crossover),
    "events prompt the first use": Trap(
        prompted_first_use, symmetry(), 1, "pre-exposure", as_crossover, True
    ),
    "events rule the drug out": Trap(
        contraindicated, symmetry(), 1, "later treatment", as_crossover, True
    ),
    "the drug moves the trend": Trap(
        widely_used, symmetry(), 3, "trend among non-users", as_series(window=366), True
    ),
    "early starters": Trap(
        early_starters, symmetry(), 1, "early starters", with_arguments(window=30), True
    ),
    "same-day pairs kept": Trap(
        treated_first_events,
        symmetry(same_day="drug_first"),
        1,
        "same day",
        with_arguments(same_day="exclude"),
    ),
    "rising events": Trap(
        rising_events, symmetry(), 1, "null-effect ratio", with_arguments(window=90), True
    ),
    "switching, symmetry": Trap(
        switching_new_users,
        compared(symmetry(exclude_dual_users=True)),
        1,
        "switch drug",
        with_arguments(exclude_dual_users=False, method="interaction"),
    ),
}


def analyse(trap, study, cohort):
    """Return the first row of the summary, with what the library said of this trap."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", PharmacoWarning)
        row = clone(study).fit(cohort)[-1].summary().iloc[0]
    said = [str(each.message) for each in heard]
    if trap.needs_diagnose:
        failed = sp.diagnose(study, cohort).query("verdict == 'fail'")
        said += (failed["check"] + ": " + failed["remedy"]).tolist()
    message = next((text for text in said if (trap.sign or "") in text), "")
    return {**row[["estimate", "lower", "upper", "coef", "se"]], "message": message}


def run(name, seed):
    trap = TRAPS[name]
    cohort = trap.world(np.random.default_rng(seed), True)
    rows = {"first try": analyse(trap, trap.study, cohort)}
    if trap.remedy is not None:
        if message := rows["first try"]["message"]:
            rows["remedy"] = analyse(trap, *trap.remedy(trap.study, cohort, message))
        rows["sound"] = analyse(trap, trap.study, trap.world(np.random.default_rng(seed), False))
    return pd.DataFrame.from_dict(rows, orient="index")


def main():
    parser = options(__doc__.splitlines()[0], runs=40)
    parser.add_argument("--only", nargs="+", choices=TRAPS, default=list(TRAPS))
    arguments = parser.parse_args()
    for name in arguments.only:
        results = repeat(partial(run, name), arguments.runs, arguments.jobs)
        table = bias_and_coverage(results, TRAPS[name].truth)
        table["warned"] = (results["message"] != "").groupby(level=0).mean()
        print(f"{name}: the truth is {TRAPS[name].truth}\n{table.round(3)}\n", flush=True)


if __name__ == "__main__":
    main()
