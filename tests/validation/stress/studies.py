"""The designs as a first-time user would run them, and what they report."""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.advice.examination import examine, fitted_study
from skpharmaco.advice.plans import Plan
from skpharmaco.advice.search import survivors
from skpharmaco.steps import AddFirst, Keep, Restrict
from tests.validation.stress.simulator import (
    PACK,
    RATIO,
    TREATED_RATIO,
    ratio_on_treatment,
    simulate,
)

GRACE = 10
QUESTION = {"drug": "drug", "event": "event"}
COMPARED = QUESTION | {"comparator": "comparator"}


@dataclass(frozen=True, eq=False)
class Study:
    """`needs` are the switches without which the design does not apply at all."""

    pipeline: object
    data: str = "cohort"
    needs: tuple = ()

    @classmethod
    def of(cls, *steps, **fields):
        return cls(make_pipeline(*steps), **fields)


def series(**arguments):
    return sp.SCCSTransformer(**QUESTION | arguments)


SERIES = {
    "Case series": Study.of(series(), sp.SCCS()),
    "Dependent end": Study.of(series(first_event_only=True), sp.EventDependentSCCS()),
    "Dependent exposure": Study.of(series(first_event_only=True), sp.EventDependentExposureSCCS()),
    "Risk interval": Study.of(series(control_window=(PACK, 2 * PACK - 1)), sp.SCCS()),
    "New users' episodes": Study.of(
        AddFirst("start", drug="drug", washout="1y"),
        Keep("start", "new users"),
        Restrict(age=("65y", None)),
        series(
            anchor="episode",
            grace_period=14,
            stockpiling=True,
            window=[(0, PACK - 1), (PACK, None)],
        ),
        sp.SCCS(),
    ),
    "With comparator": Study.of(series(**COMPARED), sp.ActiveComparator(sp.SCCS())),
}
OTHERS = {
    "Case-crossover": Study.of(sp.CaseCrossoverTransformer(**QUESTION), sp.CaseCrossover()),
    "Case-time-control": Study.of(
        sp.CaseTimeControlTransformer(**QUESTION), sp.CaseTimeControl(), data="matched"
    ),
    "Sequence symmetry": Study.of(
        sp.SequenceSymmetryTransformer(**QUESTION), sp.SequenceSymmetry()
    ),
    "Case-control": Study.of(
        sp.CaseControlTransformer(**QUESTION, window=PACK), sp.CaseControl(), data="matched"
    ),
    "Latent exposure": Study.of(
        sp.CaseControlTransformer(**QUESTION, exposure="latent", covariates=["age", "quarter"]),
        sp.LatentExposureCaseControl(),
        data="unmatched",
        needs=("refills",),
    ),
    "Trend-in-trend": Study.of(
        sp.TrendInTrendTransformer(**QUESTION, window=PACK, covariates=["indication", "region"]),
        sp.TrendInTrend(),
        needs=("launch", "common"),
    ),
    "New-user cohort": Study.of(
        sp.NewUserTransformer(
            **COMPARED, washout=90, grace_period=GRACE, covariates=["age", "year"]
        ),
        sp.NewUserCohort(),
        needs=("refills",),
    ),
}
DESIGNS = SERIES | OTHERS


class Run:
    """One simulated registry, and the cohorts that the studies make of it."""

    def __init__(self, switches, n_persons, seed):
        self.registry = simulate(switches, n_persons, seed)
        self.switches, self.seed = switches, seed
        self.data = cache(self._data)

    def _data(self, kind):
        if kind == "cohort":
            return self.registry.cohort()
        if kind == "unmatched":
            matched = self.data("matched")  # What it was matched on must be adjusted for.
            matched = matched[~matched[["person_id", "index_date"]].duplicated()]
            quarter = matched["index_date"].dt.to_period("Q").astype("category")
            return matched.drop(columns="match_id").assign(
                quarter=quarter.cat.rename_categories(str)
            )
        cohort = self.data("cohort")
        with warnings.catch_warnings(action="ignore"):  # Sampling counts its short sets.
            return sp.sample_controls(
                cohort, event="event", match_on="birth_year", random_state=self.seed
            )

    def _truth_and_luck(self, transformer):
        """The luck is the error of the best estimate that this registry allows, and its variance.

        It is 0 on average, and every design of the same ratio shares it. Taking it off leaves a
        design's bias as it is, and removes much of the noise.
        """
        if isinstance(transformer, sp.SequenceSymmetryTransformer):
            return self.registry.first_year_ratio, 0.0, 0.0
        arguments, luck = transformer.get_params(), self.registry.luck
        own, other = luck["drug"], luck["comparator" if arguments.get("comparator") else "other"]
        truth = TREATED_RATIO if arguments.get("exposure") == "latent" else RATIO
        if isinstance(transformer, sp.NewUserTransformer):
            truth = ratio_on_treatment(GRACE, "late" in self.switches)
        return truth, own[0] - other[0], own[1] + other[1]

    def error(self, study):
        """Return the first effect's log error and its variance, net of luck, and if it covers."""
        with warnings.catch_warnings(action="ignore"):
            row = clone(study.pipeline).fit(self.data(study.data))[-1].summary().iloc[0]
        estimate, lower, upper = row[["estimate", "lower", "upper"]].to_numpy(dtype=np.float64)
        truth, luck, shared = self._truth_and_luck(study.pipeline[-2])
        with np.errstate(divide="ignore", invalid="ignore"):
            error, variance = np.log(estimate / truth) - luck, (np.log(upper / lower) / 3.92) ** 2
        return float(error), float(max(variance - shared, 1e-4)), bool(lower <= truth <= upper)

    def listen(self, study):
        """Return the warnings and failed checks, and a function that gives the first advice.

        This is what `diagnose` and `advise` do, less the work on studies that are not first.
        """
        data = self.data(study.data)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = fitted_study(study.pipeline, data)
        with warnings.catch_warnings(action="ignore"):
            found = examine(*fit)
        heard = {each.cause.label for _, each in found if each.passes is False}
        heard |= {str(w.message)[:40] for w in caught if not hasattr(w.message.args[0], "cause")}

        def first_advice():
            given = Plan.of(*fit)
            with warnings.catch_warnings(action="ignore"):
                name, plan = next(survivors(given, fit[0].given, found), (None, None))
            return plan and (name, plan.in_words(given), Study(plan.pipeline(), study.data))

        return sorted(heard), first_advice
