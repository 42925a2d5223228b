"""`rehearse`: run whole studies on many planted cohorts, and say how they did."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product, repeat
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from joblib import delayed, effective_n_jobs
from scipy import special

from skpharmaco.api_types import Table
from skpharmaco.arguments import is_listlike, positive, warn_of_no_effect, whole_number
from skpharmaco.array_types import Floats
from skpharmaco.base.pipelines import Parts, chosen_pipeline, with_seeds
from skpharmaco.checks.observed.consequences import SHARES
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.cohort.parts import each_part
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.windows import Windows
from skpharmaco.inference.randomness import RandomState, as_generator
from skpharmaco.messages import Figure, Label, Message, as_message, warn
from skpharmaco.rehearsal.planting import (
    effect_of,
    in_memory,
    read_windows,
    swap_of,
    warn_of_earlier_steps,
)
from skpharmaco.rehearsal.question import Trial, adjusted_for, argument
from skpharmaco.rehearsal.scenarios import OBSERVED, Scenario, Shares, read_scenario
from skpharmaco.rehearsal.truth import Truths
from skpharmaco.rehearsal.world import World
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.runtime.workers import progress, workers
from skpharmaco.tables.durations import Duration
from skpharmaco.tables.frames import is_dask

CAVEAT = (
    "A rehearsal cannot show what it does not simulate, above all an indication that comes and "
    "goes."
)
_MOST_PERSONS, _MOST_RECORDS = 1_000_000, 20_000_000  # That are gathered from Dask.
_BATCHES_A_WORKER = 4
_KEYS = ["study", "scenario", "ratio"]

OneScenario = Shares | Literal["observed"] | None


def rehearse(
    study: Any,
    cohort: Table,
    *,
    ratio: float | Sequence[float] = (1, 2),
    window: Windows | None = None,
    anchor: Literal["prescription", "episode"] = "prescription",
    grace_period: Duration = 0,
    stockpiling: bool = False,
    scenario: OneScenario | Mapping[str, OneScenario] = "observed",
    baseline_rate: float | None = None,
    n_replicates: int = 100,
    random_state: RandomState = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Plant a known effect in your own records, run the whole study on them, and repeat.

    This plasmode simulation gives the study's bias, coverage and power with these persons, this use
    of the drug, and what the event seems to do to survival and to treatment. It cannot show what it
    does not simulate, above all an indication that comes and goes.

    Parameters
    ----------
    study : pipeline, or dict of named pipelines
        Steps, a design's transformer and its estimator. All run on the same planted cohorts, so
        they need the same event. For a search, only its best candidate is rehearsed.
    cohort : cohort
        From before the study's steps, with the persons who have no event. From a cohort on Dask, a
        sample is taken if it has over a million persons or 20 million records; a warning says so.
    ratio : float or list of float, default=(1, 2)
        The effects to plant, in the first study's drug; in the first, if it has several.
    window : duration, (first, last), list of those, or "supply", optional
        The days on which the drug acts. By default, the first study's days at risk.
    anchor, grace_period, stockpiling
        For `window`, as in `plant`.
    scenario : "observed", dict of shares, None, or a dict of named ones, default="observed"
        What an event does, as in `plant`. "observed" takes each share that lies over two standard
        errors above 0 in the records.
    baseline_rate : float, optional
        Events per person-year without the drug, in place of the fitted mean. With it, a study can
        be planned before its outcome is seen.
    n_replicates : int, default=100
    random_state : int, Generator, RandomState or None
        One seed gives one table, for any `n_jobs`. It also seeds the steps that have no seed.
    n_jobs : int, optional

    Returns
    -------
    DataFrame
        A row for each ``study``, ``scenario``, ``ratio`` and ``term``. ``truth`` is the mean
        planted ratio over the days that the term covers. ``estimate`` is the median estimate,
        ``bias`` that over ``truth``, less 1, and ``bias_se`` its Monte Carlo error. ``coverage``,
        ``power`` and ``not_estimable`` are the shares of all replicates whose 95% interval holds
        the truth, excludes 1, or is missing. ``attrs["scenario"]`` has the shares that were used,
        by name if the scenarios were named, and ``attrs["window"]`` the planted days in words.

    See Also
    --------
    plant : One planted cohort.
    skpharmaco.plotting.plot_rehearsal : Draws the table.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> registry = sp.datasets.make_registry(5_000)
    >>> cohort = sp.make_cohort(registry.persons, registry.prescriptions, registry.events)
    >>> study = make_pipeline(sp.SCCSTransformer("N05AH03", "stroke"), sp.SCCS())
    >>> table = sp.rehearse(study, cohort, ratio=4, n_replicates=10, random_state=0)
    >>> table[["study", "scenario", "term", "truth", "power"]]
      study  scenario                  term  truth  power
    0  SCCS  observed  N05AH03 days 0 to 27    4.0    1.0
    """
    studies = _read_studies(study, cohort)
    ratios, scenarios = _read_ratios(ratio), _read_scenarios(scenario)
    rate = None if baseline_rate is None else positive(baseline_rate, "baseline_rate")
    n_replicates, rng = whole_number(n_replicates, "n_replicates"), as_generator(random_state)
    windows = None if window is None else read_windows(window, anchor, grace_period, stockpiling)
    if window is None:
        given = {"anchor": anchor != "prescription", "grace_period": grace_period}
        given["stockpiling"] = stockpiling
        warn_of_no_effect([key for key, is_set in given.items() if is_set], "window=...")
    n_workers, seeds = effective_n_jobs(n_jobs), rng.integers(2**31 - 1, size=n_replicates + 1)

    share = _share_to_gather(cohort)
    parts = [Parts.of(each) for each in studies.values()]
    swap = swap_of(in_memory(cohort, share), argument(parts[0], "event"), rate)
    seeded = {name: with_seeds(each, repeat(int(seeds[0]))) for name, each in studies.items()}
    rng = as_generator(int(seeds[0]))
    with captured_warnings():  # They would be about random events.
        trials = {name: Trial.run(each, swap, rng) for name, each in seeded.items()}
        first = next(iter(trials.values()))
        effect = first.effect() if windows is None else effect_of(Exposure(first.drug(), windows))
        adjusted = adjusted_for(parts, swap, effect.drug)
    world = World.learn(swap, effect, adjusted, rate)
    world.baseline.check_size(max(ratios))
    chosen = {name: world.scenario(shares) for name, shares in scenarios.items()}
    warn_of_earlier_steps(world, chosen)
    with captured_warnings():
        truths = {name: Truths.probe(seeded[name], trials[name], world, rng) for name in studies}

    plan = _Plan(world, studies, chosen, ratios)
    n_batches = n_replicates if n_workers == 1 else min(n_replicates, _BATCHES_A_WORKER * n_workers)
    batches = workers(n_jobs)(delayed(plan.run)(x) for x in np.array_split(seeds[1:], n_batches))
    replicates = list(progress(chain.from_iterable(batches), n_replicates, "rehearse"))

    rows = []
    for cell in product(studies, chosen, ratios):
        runs = [replicate[cell] for replicate in replicates]
        _warn_of_failures(cell[0], runs)
        terms = chain(trials[cell[0]].parts.estimator.summary().index, *(x.terms for x in runs))
        for term, truth in truths[cell[0]].of(cell[2], list(dict.fromkeys(terms))).items():
            found = np.array([run.terms.get(term, [np.nan] * 3) for run in runs])
            rows.append(dict(zip(_KEYS, cell, strict=True), term=term) | _performance(truth, found))
    table = pd.DataFrame(rows)
    used = {name: dict(each.shares) for name, each in chosen.items()}
    table.attrs = {
        "scenario": used if _are_named(scenario) else next(iter(used.values())),
        "window": effect.words,
        "n_replicates": n_replicates,
        "sampled_share": share,
        "caveat": CAVEAT,
    }
    return table


class _Run(NamedTuple):
    """Each term's estimate and limits, or the `error` that stopped the study."""

    terms: dict[str, Floats]
    error: Message | None = None


@dataclass(frozen=True, repr=False)
class _Plan:
    world: World
    studies: dict[Any, Any]
    scenarios: dict[Any, Scenario]
    ratios: list[float]

    def run(self, seeds: Sequence[int]) -> list[dict[tuple[Any, Any, float], _Run]]:
        with captured_warnings():
            return [self._replicate(int(seed)) for seed in seeds]

    def _replicate(self, seed: int) -> dict[tuple[Any, Any, float], _Run]:
        """A cell's cohort depends on the seed alone, and not on which other cells there are."""
        runs = {}
        for (name, scenario), ratio in product(self.scenarios.items(), self.ratios):
            planted = self.world.draw(ratio, scenario, np.random.default_rng([seed, 1]))
            for key, study in self.studies.items():
                runs[key, name, ratio] = _attempt(with_seeds(study, repeat(seed)), planted)
        return runs


def _attempt(study: Any, cohort: CohortArrays) -> _Run:
    parts = Parts.of(study)
    try:
        parts.fit(cohort)
        summary = parts.estimator.summary()
    except (ValueError, ArithmeticError) as error:  # Such as too few events for the model.
        return _Run({}, as_message(error))
    limits = np.column_stack([summary[key] for key in ("estimate", "lower", "upper")])
    return _Run(dict(zip(summary.index, limits, strict=True)))


def _performance(truth: float, found: Floats) -> dict[str, float]:
    """Sum up the replicates' estimates and limits. The median tolerates 0 and infinity."""
    estimates, lower, upper = found.T
    is_estimable = ~np.isnan(found).any(axis=1)
    estimates = np.sort(estimates[~np.isnan(estimates)])
    median = se = np.nan
    if n := len(estimates):
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(estimates)
            median = float(np.exp((logs[n // 2] + logs[(n - 1) // 2]) / 2))
            # The quartiles' spread gives the density, and the density the median's error.
            rank = (n + 2) // 4 - (n > 1)
            spread = (logs[-1 - rank] - logs[rank]) / -(
                2 * special.ndtri((rank + 0.625) / (n + 0.25))
            )
            se = float(median / truth * spread * np.sqrt(np.pi / 2 / n))
    return {
        "truth": truth,
        "estimate": median,
        "bias": median / truth - 1,
        "bias_se": se,
        "coverage": np.mean((lower <= truth) & (truth <= upper)) if truth > 0 else np.nan,
        "power": np.mean((lower > 1) | (upper < 1)),
        "not_estimable": np.mean(~is_estimable),
    }


def _warn_of_failures(name: Any, runs: Sequence[_Run]) -> None:
    if errors := [run.error for run in runs if run.error is not None]:
        message = Message(
            "{name!r} failed in {n} of {total} replicates, which count as not estimable. The first "
            "error was: {error}",
            name=Label(name),
            n=Label(len(errors)),
            total=Label(len(runs)),
            error=errors[0],
        )
        warn(DesignWarning, message)


def _read_studies(study: Any, cohort: Table) -> dict[Any, Any]:
    named = study if isinstance(study, Mapping) else {None: study}
    if not named:
        raise DesignError(
            "study is an empty dict, so there is nothing to rehearse. If it comes from advise, no "
            "design is robust to all the causes of bias in these records."
        )
    studies = {}
    for name, each in named.items():
        pipeline = chosen_pipeline(each, cohort)
        estimator = Parts.of(pipeline).require("rehearse").estimator
        studies[name if isinstance(study, Mapping) else type(estimator).__name__] = pipeline
    return studies


def _read_ratios(ratio: Any) -> list[float]:
    ratios = [positive(each, "ratio") for each in (ratio if is_listlike(ratio) else [ratio])]
    if not ratios:
        raise DesignError("ratio is empty. Give the effects to plant, as in ratio=(1, 2).")
    return list(dict.fromkeys(ratios))


def _are_named(scenario: Any) -> bool:
    values = scenario.values() if isinstance(scenario, Mapping) else ()
    return bool(values) and all(x is None or isinstance(x, Mapping | str) for x in values)


def _read_scenarios(scenario: Any) -> dict[Any, Shares | None]:
    if _are_named(scenario):
        return {name: read_scenario(each) for name, each in scenario.items()}
    if (shares := read_scenario(scenario)) is None:
        return {OBSERVED: None}
    return {", ".join(f"{k} {shares[k]:g}" for k in SHARES if shares[k]) or "none": shares}


def _share_to_gather(cohort: Table) -> float:
    if not is_dask(cohort):
        return 1.0
    n_persons, n_records = np.sum(each_part(cohort, _size), axis=0)
    share = min(1.0, _MOST_PERSONS / max(n_persons, 1), _MOST_RECORDS / max(n_records, 1))
    if share < 1:
        share = float(f"{share:.2g}")
        message = Message(
            "The rehearsal takes {share:.2%} of the cohort's persons. Its bias holds for the whole "
            "cohort, but its power and coverage are those of the sample. For all persons, pass "
            "cohort.compute().",
            share=Figure(share),
        )
        warn(DesignWarning, message)
    return share


def _size(part: CohortArrays) -> tuple[int, int]:
    return len(part), len(part.prescriptions) + len(part.events)
