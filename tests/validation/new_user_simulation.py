"""Bias and coverage of the new-user cohort, from records with a known effect.

200 of 300 codes affect both the choice of drug and the event, and the arms overlap poorly. Death
competes, and is commoner in the frail. Refills come late, some patients switch anyway, and most
switch or stop within days of an event.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special
from sklearn.ensemble import HistGradientBoostingClassifier

import skpharmaco as sp
from skpharmaco.designs.new_user.checks.fit import warn_of_adjustment
from skpharmaco.designs.new_user.likelihood import FollowUp, TwoArmCox
from skpharmaco.designs.new_user.weights import Method
from skpharmaco.inference.solvers.concave import fit_concave
from tests.validation.evidence import bias_and_coverage, options, repeat

N_CODES, N_CONFOUNDERS, HORIZON, PACK = 300, 200, 180, 90
TERMS = ["hazard ratio", "risk on the drug", "risk difference", "risk ratio"]
_fixed = np.random.default_rng(0)
PREVALENCE = np.exp(_fixed.normal(-3.6, 1, N_CODES)).clip(0.005, 0.3).astype(np.float32)
_sign = _fixed.choice([-1, 1], N_CODES) * (np.arange(N_CODES) < N_CONFOUNDERS)
ON_DRUG = _sign * _fixed.uniform(0.1, 1.1, N_CODES)
ON_EVENT = _sign * _fixed.uniform(0.02, 0.3, N_CODES)
# What the true score must be weighted by, to give the population that each method targets.
TARGETS = {
    "overlap": lambda e: e * (1 - e),
    "ate": np.ones_like,
    "att": lambda e: e,
    "match": lambda e: np.minimum(e, 1 - e),
    "stratify": lambda e: e * (1 - e),
}


@dataclass(frozen=True)
class World:
    n_persons: int = 8_000
    ratio: float = 2.0
    yearly_rate: float = 0.1

    def starters(self, seed, n):
        rng = np.random.default_rng([0, seed])
        codes, age = rng.random((n, N_CODES), dtype=np.float32) < PREVALENCE, rng.normal(size=n)
        on_drug, on_event = (
            codes @ np.c_[ON_DRUG, ON_EVENT] - PREVALENCE @ np.c_[ON_DRUG, ON_EVENT]
        ).T
        score = special.expit(on_drug + 0.5 * age - 0.3)
        return codes, age, score, np.exp(on_event + 0.3 * age), rng.random(n) < score

    def futures(self, rng, frailty, treated):
        """Return the days of the event, of death and of a switch, and the number of packs."""
        rates = [
            self.yearly_rate * frailty * self.ratio**treated,
            0.15 * frailty,
            0.2 + 0 * frailty,
        ]
        days = np.ceil(365 * rng.exponential(size=(3, len(frailty))) / rates).astype(int)
        return *days, rng.geometric(0.25, len(frailty)).clip(max=8)

    def follow_up(self, rng, frailty, treated):
        """Return what the records would give, without making them, and who is a case in time."""
        event, death, switch, n_packs = self.futures(rng, frailty, treated)
        days = np.min([event, death, switch, PACK * n_packs + 29], axis=0)
        is_case = event <= np.minimum(death, HORIZON)
        return FollowUp(treated, days, event == days, (death == days) & (event > days)), is_case

    def cohort(self, seed):
        codes, age, _, frailty, treated = self.starters(seed, self.n_persons)
        rng, ids = np.random.default_rng([1, seed]), np.arange(self.n_persons)
        event, death, switch, n_packs = self.futures(rng, frailty, treated)
        prompted = np.where(rng.random(len(ids)) < 0.7, event + rng.integers(0, 5, len(ids)), 10**6)
        switch, start, end = np.minimum(switch, prompted), 400 + ids % 300, np.minimum(death, 900)
        user, pack = np.nonzero(np.arange(8) < n_packs[:, None])
        day = PACK * pack + rng.integers(0, 20, len(pack)) * (pack > 0) * (pack + 1 < n_packs[user])
        own = (day <= end[user]) & (day < switch[user])
        person = np.r_[user[own], ids[switch <= end]]
        fills = {
            "person_id": person,
            "date": start[person] + np.r_[day[own], switch[switch <= end]],
            "drug": np.where(np.r_[treated[user[own]], ~treated[switch <= end]], "A", "B"),
            "days_supply": PACK,
        }
        carrier, code = np.nonzero(codes)
        person = np.r_[carrier, ids[event <= end]]
        events = {
            "person_id": person,
            "date": start[person] + np.r_[-1 - code, event[event <= end]],
            "event": pd.Categorical.from_codes(
                np.r_[code, np.full(np.sum(event <= end), N_CODES)],
                [*(f"c{k}" for k in range(N_CODES)), "bleed"],
            ),
        }
        persons = pd.DataFrame({"person_id": ids, "observation_start": 1, "age": 70 + 10 * age})
        persons = persons.assign(
            observation_end=start + end, death_date=pd.Series(start + death).where(death <= 900)
        )
        return sp.make_cohort(persons, pd.DataFrame(fills), pd.DataFrame(events))


@cache
def truths(world, n=200_000):
    """Give a large population both drugs, with the same luck. Return ratios by method and term."""
    parts = [world.starters(10**6 + k, n // 10)[2:4] for k in range(10)]
    score, frailty = (np.tile(np.concatenate(own), 4) for own in zip(*parts, strict=True))
    arms = [
        world.follow_up(np.random.default_rng(2), frailty, np.full(len(score), arm))
        for arm in (True, False)
    ]
    persons = FollowUp(*map(np.concatenate, zip(arms[0][0], arms[1][0], strict=True)))
    is_case, treated = np.r_[arms[0][1], arms[1][1]], persons.treated
    score, found = np.tile(score, 2), {}
    for method, target in TARGETS.items():
        weight, stratum = target(score), (50 * score).astype(int) if method == "stratify" else None
        found[method, "hazard ratio"] = np.exp(
            fit_concave(TwoArmCox(persons, weight, stratum), 1).coef[0]
        )
        weight = TARGETS["ate"](score) if method == "stratify" else weight
        risks = [np.average(is_case, weights=weight * arm) for arm in (treated, ~treated)]
        found[method, "risk on the drug"], found[method, "risk ratio"] = (
            risks[0],
            risks[0] / risks[1],
        )
        found[method, "risk difference"] = risks[0] - risks[1]
    return found


def results(own):
    """Return a comparison's hazard ratio and risks, as `summary` and `risks` give them."""
    fit, influence = own.hazard_ratio()
    is_weighted = own.adjustment.stratum is None
    se = np.sqrt(influence @ influence if is_weighted else fit.inverse_information[0, 0])
    estimate, lower, upper = np.exp(fit.coef + np.array([0, -1.959964, 1.959964]) * se)
    return [[estimate, se, lower, upper], *own.risks([HORIZON], 0.05)[0, [0, 2, 3]]]


def study(world, model, methods, n_futures, seed):
    """Fit the default method from records. Other methods, and further futures, reuse its score."""
    starters = sp.NewUserTransformer(
        "A", "bleed", comparator="B", covariates="age", confounders="all", common_period=False
    )
    design, tables = starters.fit_transform(world.cohort(seed)), {}
    with warnings.catch_warnings(record=True, action="always") as of_fit:
        own = (fit := sp.NewUserCohort(exposure_model=model).fit(design))._comparison
    rng, (frailty, treated) = (
        np.random.default_rng([2, seed]),
        world.starters(seed, len(design))[3:],
    )
    futures = [world.follow_up(rng, frailty, treated)[0] for _ in range(n_futures - 1)]
    for name in methods:
        other = replace(
            own, adjustment=Method(name, None, 0.2, 10).adjust(own.starters, own.logit, 0)
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            warn_of_adjustment(other, design, {"method": name})
        rows = [results(replace(other, persons=each)) for each in (own.persons, *futures)]
        truth = [truths(world)[name.replace("crude", "overlap"), term] for term in TERMS]
        table = pd.DataFrame(
            np.vstack(rows), TERMS * n_futures, ["estimate", "se", "lower", "upper"]
        )
        tables[name] = table.assign(truth=truth * n_futures, warned=bool(caught or of_fit))
    tables["from records"] = (
        fit.summary().set_axis(TERMS[:1]).assign(truth=truths(world)["overlap", TERMS[0]])
    )
    return pd.concat(tables)


def evidence(world, model, methods, n_futures, runs, jobs=1):
    """The bias of a ratio is that of its geometric mean, and of a risk that of its mean."""
    found = repeat(partial(study, world, model, methods, n_futures), runs, jobs)
    is_ratio = found.index.get_level_values(1).str.endswith("ratio")
    with np.errstate(all="ignore"):
        error = np.log(found["estimate"] / found["truth"])
    error = error.where(is_ratio, found["estimate"] / found["truth"] - 1)
    table = bias_and_coverage(
        found.assign(coef=error + np.log(found["truth"].abs())), found["truth"]
    )
    shares = found[["truth", "warned"]].astype(float).groupby(level=[0, 1], sort=False).mean()
    return table.drop(columns=["median", "mean_se"]).join(shares)


# A world, its exposure_model, its methods, the futures of each population, and its share of runs.
SCENARIOS = {
    "plain score": (World(), None, [*TARGETS, "crude"], 5, 1),
    "lasso": (World(n_persons=3_000, yearly_rate=0.2), None, ["overlap", "match"], 10, 0.5),
    "boosted score": (World(), HistGradientBoostingClassifier(), ["overlap"], 50, 0.04),
}


if __name__ == "__main__":
    parser = options(__doc__, runs=200)
    parser.add_argument("--only", default="", help="a part of a scenario's name")
    arguments = parser.parse_args()
    for name, (*scenario, share) in SCENARIOS.items():
        if arguments.only in name:
            table = evidence(*scenario, round(share * arguments.runs), arguments.jobs)
            print(f"{name}\n{table.round(3).to_string()}\n", flush=True)
