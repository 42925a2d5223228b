"""Does a rehearsal of one registry predict the bias and the power that fresh registries show?

python -m tests.validation.rehearsal [--power] [worlds]
"""

import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.steps import AddFirst, Keep, SampleControls
from tests.validation.evidence import options
from tests.validation.stress import simulator

N_TRIALS = 10


def study(transformer, estimator, *steps, **arguments):
    return make_pipeline(*steps, transformer("drug", "event", **arguments), estimator)


def users(washout):
    return AddFirst("start", drug="drug", washout=washout), Keep("start", "users")


STUDIES = {
    "case series": study(sp.SCCSTransformer, sp.SCCS()),
    "case-crossover": study(sp.CaseCrossoverTransformer, sp.CaseCrossover()),
    "case-control": study(
        sp.CaseControlTransformer,
        sp.CaseControl(),
        SampleControls(event="event", match_on="birth_year", n_controls=2),
        window=28,
    ),
    "sequence symmetry": study(sp.SequenceSymmetryTransformer, sp.SequenceSymmetry()),
    "new-user cohort": study(
        sp.NewUserTransformer, sp.NewUserCohort(), comparator="comparator", window=(1, 365)
    ),
    "case series of new users": study(sp.SCCSTransformer, sp.SCCS(), *users("1y"), window="supply"),
    "risk interval": study(sp.SCCSTransformer, sp.SCCS(), control_window=(-56, -29)),
    "event-dependent case series of users": study(
        sp.SCCSTransformer, sp.EventDependentExposureSCCS(), *users(0), first_event_only=True
    ),
}


def stress(switches, n_persons, ratio, seed):
    with patch.object(simulator, "RATIO", ratio):
        return simulator.simulate(switches, n_persons, seed).cohort()


def one_course(n_persons, ratio, seed, *, days, events, starts, packs, after):
    """Each person may start one course. A first event multiplies the rate of that by `after`.

    `events` and `starts` are rates a year. Only first events are recorded.
    """
    rng = np.random.default_rng(seed)
    wait, risk = (rng.exponential(365 / rate, n_persons) for rate in (starts, events))
    start = np.ceil(np.where(risk < wait, risk + (wait - risk) / max(after, 1e-9), wait))
    n_packs = rng.geometric(1 / packs, n_persons)
    event = np.floor(risk - (1 - 1 / ratio) * np.clip(risk - start, 0, 28 * n_packs * ratio))
    user = np.repeat(np.arange(n_persons), n_packs)
    day = start[user] + 28 * (np.arange(len(user)) - (np.cumsum(n_packs) - n_packs)[user])
    fills = pd.DataFrame({"person_id": user, "date": day, "drug": "drug", "days_supply": 28})
    cases = pd.DataFrame({"person_id": np.arange(n_persons), "date": event, "event": "event"})
    birth = -rng.integers(70 * 365, 74 * 365, n_persons)
    return sp.make_cohort(
        pd.DataFrame({"person_id": np.arange(n_persons), "birth_date": birth}),
        *(table[table["date"] < days].astype({"date": int}) for table in (fills, cases)),
        study_period=(0, days - 1),
    )


def switched(*switches):
    return partial(stress, switches)


SERIES, CROSSOVER, SYMMETRY = "case series", "case-crossover", "sequence symmetry"
# Each has a registry, its persons, the true ratio, and the studies.
WORLDS = {
    "Frailty": (switched("frailty"), 70_000, 3, [SERIES, "case-control"]),
    "Seasons": (switched("season"), 70_000, 3, [SERIES]),
    "Rising use": (switched("rise"), 70_000, 3, [CROSSOVER]),
    "Fatal events": (switched("fatal"), 70_000, 3, [SERIES]),
    "Events stop refills": (switched("refills", "stop"), 70_000, 3, [SERIES]),
    "Events prompt treatment": (switched("prompt"), 70_000, 3, [SERIES, SYMMETRY]),
    "One long course, deterred": (
        partial(one_course, days=1826, events=0.025, starts=0.2, packs=12, after=0.6),
        50_000,
        1,
        ["case series of new users"],
    ),
    "One dose, deterred": (
        partial(one_course, days=365, events=0.06, starts=1, packs=1, after=0.5),
        100_000,
        1,
        ["risk interval"],
    ),
    "No dose after the event": (
        partial(one_course, days=730, events=0.04, starts=0.5, packs=1, after=0),
        70_000,
        3,
        ["event-dependent case series of users"],
    ),
}
# Smaller registries and weaker effects, so that the power is far from 100%.
POWER_WORLDS = {
    "Frailty": (switched("frailty"), 12_000, 1.3, [SERIES]),
    "Rising use": (switched("rise"), 12_000, 1.3, [CROSSOVER]),
}


def compare(simulate, n_persons, ratio, studies, n_fresh, n_replicates):
    """Fit `n_fresh` registries, and rehearse each of the first ten on its own."""
    fresh, rehearsed = [], []
    for seed in range(n_fresh):
        cohort = simulate(n_persons, ratio, seed)
        for name, each in studies.items():
            row = clone(each).fit(cohort)[-1].summary().iloc[0]
            fresh.append({"study": name, "coef": row["coef"], "power": row["p_value"] < 0.05})
        if seed < N_TRIALS:
            table = sp.rehearse(
                studies, cohort, ratio=ratio, n_replicates=n_replicates, random_state=seed
            )
            rehearsed.append(table.groupby("study").head(1))
    fresh, rows = pd.DataFrame(fresh), {}
    for name, trials in pd.concat(rehearsed).groupby("study", sort=False):
        real = fresh[fresh["study"] == name]
        coef = real["coef"][np.isfinite(real["coef"])]
        bias, power = np.exp(coef.mean()) / trials["truth"].mean() - 1, real["power"].mean()
        allowed = max(0.05 if name.startswith(("case series", "risk")) else 0.08, abs(bias) / 4)
        rows[name] = {
            "real bias": bias,
            "its se": (1 + bias) * coef.sem(),
            "rehearsed": trials["bias"].mean(),
            "lowest": trials["bias"].min(),
            "highest": trials["bias"].max(),
            "bias_se": trials["bias_se"].mean(),
            "trials within": (abs(trials["bias"] - bias) <= allowed).sum(),
            "real power": power,
            "rehearsed power": trials["power"].mean(),
            "powers within": (abs(trials["power"] - power) <= 0.1).sum(),
        }
    return pd.DataFrame(rows).T


def main():
    parser = options(__doc__, runs=24)
    parser.add_argument("--replicates", type=int, default=16, help="of each rehearsal")
    parser.add_argument("--power", action="store_true", help="take the small worlds")
    parser.add_argument("worlds", nargs="*")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    worlds = POWER_WORLDS if given.power else WORLDS
    for name in given.worlds or worlds:
        *world, names = worlds[name]
        table = compare(*world, {key: STUDIES[key] for key in names}, given.runs, given.replicates)
        print(name, table.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
