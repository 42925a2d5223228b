"""What one look finds: a z with its information, or the counts for an exact binomial test."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.arguments import whole_number
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.base.pipelines import Parts
from skpharmaco.base.summary import Estimates
from skpharmaco.base.transformer import exposures_of
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.new_user import NewUserCohort
from skpharmaco.designs.sccs import SCCS, SCCSTransformer
from skpharmaco.designs.sccs.time_effects.bands import has_no_bands
from skpharmaco.exposure.windows import read_days
from skpharmaco.inference.intervals.likelihood_root import LikelihoodRoot
from skpharmaco.matrix.columns import EXPOSURE
from skpharmaco.monitoring.boundaries import Trials
from skpharmaco.steps.base import RandomStep
from skpharmaco.timeline.windows import days_around


class Root(NamedTuple):
    """The signed root of the likelihood ratio. Its `information` is 0 if it is not known."""

    z: float
    information: float

    @classmethod
    def of(cls, result: Estimates, term: int) -> Root:
        coef, variance = result.coef[term], result.reported_covariance[term, term]
        profile = result.profile if result.converged else None
        root = LikelihoodRoot.of(
            coef, np.sqrt(variance), profile, term, result.few_events.get(term)
        )
        return cls(root.z, float(1 / variance) if variance > 0 else 0.0)


def persisting_share(parts: Parts) -> float:
    """Return the least share of an estimate's variance that the next look inherits.

    Each look draws its controls and its matches afresh, and so has a new chance of a false alarm.
    With m of them for each person, they bring up to 1 / (m + 1) of the variance.
    """
    drawn = [getattr(step, "n_controls", 1) for step in parts.steps if isinstance(step, RandomStep)]
    if isinstance(parts.estimator, NewUserCohort) and parts.estimator.method == "match":
        drawn.append(1)
    return float(np.prod([m / (m + 1) for m in (whole_number(n, "n_controls") for n in drawn)]))


class Counts(NamedTuple):
    """The `exposed` among the events whose windows are over, and those whose windows are not."""

    exposed: int
    settled: Trials
    unsettled: Trials

    @classmethod
    def of(cls, events: Ints, at_risk: Mask, chance: Floats, is_open: Mask) -> Counts:
        settled, unsettled = (
            Trials(int(events[own].sum()), float(events[own] @ chance[own]))
            for own in (~is_open, is_open)
        )
        return cls(int(events[at_risk].sum()), settled, unsettled)


def event_chances(
    series: SCCSTransformer, cohort: CohortArrays, design: pd.DataFrame, last_day: int
) -> tuple[Ints, Mask, Floats, Mask]:
    """Set each row of a risk interval among the days around its own dose, or run of close doses.

    Return the row's events, if those days are of both kinds; whether it is at risk; the share of
    those days that are; and whether more of them come after `last_day`.
    """
    (exposure,) = exposures_of(series)
    windows = exposure.windows.fixed + read_days(series.control_window, "control_window")
    reach = min(first for first, _ in windows), max(last for _, last in windows)
    blocks = days_around(exposure.records(cohort).keys, [reach])
    person = pd.Index(cohort.frame["person_id"]).get_indexer(design["person_id"])
    block = blocks.locate(person, design["first_day"].to_numpy())
    is_followed = cohort.periods.locate(blocks.person, np.full(len(blocks), last_day)) >= 0

    group = design.groupby([design["stratum"].to_numpy(), block]).ngroup().to_numpy()
    at_risk = design.filter(like=EXPOSURE).to_numpy().any(axis=1)
    days = (design["last_day"] - design["first_day"] + 1).to_numpy()
    chance = (np.bincount(group, days * at_risk) / np.bincount(group, days))[group]
    events = design["outcome"].to_numpy() * ((chance > 0) & (chance < 1))
    return events, at_risk, chance, (is_followed & (blocks.last > last_day))[block]


def is_binomial(parts: Parts, cohort: CohortArrays) -> bool:
    """Whether a fitted study is a risk interval with one term, at this and any later look."""
    series, estimator = parts.transformer, parts.estimator
    if not (isinstance(series, SCCSTransformer) and type(estimator) is SCCS) or parts.edits:
        return False
    # These learn their terms from the data, so one look's terms do not tell the next one's.
    learnt = (series.by, series.modifiers, series.confounders, series.season, series.calendar_bands)
    has_ages = cohort.has("birth_date") and not has_no_bands(series.age_bands)
    return (
        series.control_window is not None
        and all(each is None or each is False for each in learnt)
        and not has_ages
        and estimator.interval != "robust"
        and len(estimator.term_names_) == 1
        and not exposures_of(series)[0].windows.on_supply
        and cohort.frame["person_id"].is_unique
    )
