"""Stack a case series once from the start and once from each dose (Farrington et al. 2009).

The stack also shows which of that method's assumptions fail.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats
from skpharmaco.causes import Cause, warn_of
from skpharmaco.designs.sccs import rows as design_rows
from skpharmaco.designs.sccs.schema import AGE_CURVE
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import COMPARATOR, EXPOSURE, numeric_values, term_columns
from skpharmaco.matrix.strata import Strata
from skpharmaco.messages import Count, Figure, Message, Persons
from skpharmaco.timeline.keys import expand_ranges, run_starts

_NO_DOSE = -np.inf
_PRE_EXPOSURE = re.compile(r" days? -\d")
_TOLERATED_SHARE_CUT_SHORT = 0.03
_LATEST_MEAN_PLACE = 0.53  # Age alone puts events a little after the middle of observation.
_Z = 2.33
_PLANNED_ENDS = Message(
    "Set observation_end to the day on which it would have ended without the event."
)


@dataclass(frozen=True, repr=False)
class DoseSeries:
    """A stratum for each series, in which no later dose counts as exposure.

    `later` (n_series, n_effects) is the exposure from later doses at each series' event.
    `n_cut_short` counts the doses up to an event whose windows may reach past the next dose,
    and `share_cut_short` is the share of all windows' days that lie there.
    """

    strata: Strata
    later: Floats
    n_cut_short: int
    share_cut_short: float
    n_cases: int
    n_ending_at_event: int

    @classmethod
    def of(cls, design: pd.DataFrame) -> DoseSeries:
        _check_columns(design)
        strata = Strata.of(design)
        rows = design_rows.row_days(strata)
        order = np.lexsort((rows.first, rows.person))
        strata, rows = Strata(strata.design.take(order), strata.bounds), rows.where(order)
        design = strata.design
        event_row = design_rows.single_events(
            strata,
            rows,
            "The method is for a first event: pass first_event_only=True to SCCSTransformer.",
        )
        dose = design["prescription_day"].to_numpy(dtype=float, na_value=_NO_DOSE)
        effects = {k: numeric_values(design[k]) for k in term_columns(design, EXPOSURE, COMPARATOR)}
        exposed = np.any([np.zeros(len(design)), *effects.values()], axis=0)
        if (exposed & (dose == _NO_DOSE)).any() or any(map(_PRE_EXPOSURE.search, effects)):
            raise DesignError(
                "A window opens before its dose. A pre-exposure window depends on doses after the "
                "event, which this method does not use: remove it from window."
            )

        opens_case = run_starts(rows.person)
        new_dose = np.where(opens_case, dose == rows.first, run_starts(dose))
        doses = np.flatnonzero(new_dose & (np.arange(len(dose)) <= event_row[rows.person]))
        # A dose before observation is known at its start, so it belongs to the first series.
        starts = strata.bounds[:-1]
        own_dose = np.r_[np.where(new_dose[starts], _NO_DOSE, dose[starts]), dose[doses]]
        starts = np.r_[starts, doses]
        case = rows.person[starts]
        sizes = strata.bounds[case + 1] - starts
        check_size("rows", sizes.sum(), "A series from every dose")
        series, parent = expand_ranges(starts, sizes)
        is_own = dose[parent] == own_dose[series]
        stacked = design.take(parent).assign(
            stratum=series, **{key: values[parent] * is_own for key, values in effects.items()}
        )
        bounds, events = np.r_[0, np.cumsum(sizes)], event_row[case]
        later = np.array([values[events] for values in effects.values()], dtype=float)

        reach = (rows.last - dose)[exposed].max(initial=-1)
        follows = np.flatnonzero(new_dose & ~opens_case)
        follows = follows[dose[follows - 1] <= rows.first[event_row[rows.person[follows]]]]
        days_lost = np.maximum(reach + 1 - (dose[follows] - dose[follows - 1]), 0)
        ends_at_event = design_rows.last_days(rows, strata.bounds) == rows.first[event_row]
        return cls(
            Strata(stacked, bounds),
            later.reshape(len(effects), len(events)).T * (dose[events] != own_dose)[:, None],
            int(np.count_nonzero(days_lost)),
            float(days_lost.sum() / max(np.count_nonzero(own_dose > _NO_DOSE) * (reach + 1), 1)),
            len(event_row),
            int(np.count_nonzero(ends_at_event)),
        )


def _check_columns(design: pd.DataFrame) -> None:
    remedy = "Build it with SCCSTransformer, which dates the doses."
    design_rows.require_column(design, "prescription_day", remedy)
    design_rows.require_all_days(design, "EventDependentExposureSCCS")
    if AGE_CURVE in design.columns:
        raise DesignError(
            "EventDependentExposureSCCS has no semiparametric form. Give SCCSTransformer age "
            "bands, or age_bands='spline'."
        )


def check_assumptions(series: DoseSeries, design: pd.DataFrame) -> None:
    if 0 < series.n_cases == series.n_ending_at_event:
        raise DesignError(f"Every event is on the last day of observation. {_PLANNED_ENDS}")
    if series.n_ending_at_event > 1 + series.n_cases / 10:
        evidence = Message(
            "EventDependentExposureSCCS: {n:,} events are on the last day of observation.",
            n=Persons(series.n_ending_at_event),
        )
        warn_of(Cause.ENDS_OBSERVATION, evidence, _PLANNED_ENDS)
    elif "censored" in design.columns:
        _warn_of_early_ends(design[design["censored"].to_numpy(bool)])
    if series.share_cut_short > _TOLERATED_SHARE_CUT_SHORT:
        evidence = Message(
            "EventDependentExposureSCCS: {n:,} doses are followed by another before their windows "
            "close. Their windows then depend on later doses, which biases the estimate.",
            n=Count(series.n_cut_short),
        )
        remedy = Message(
            "Choose windows that end before the next dose is due. If the effect lasts longer than "
            "that, use CaseCrossover."
        )
        warn_of(Cause.OVERLAPPING_DOSES, evidence, remedy)
    if series.n_cases and design["prescription_day"].notna().groupby(design["stratum"]).any().all():
        _warn_of_missing_cases(design)


def _warn_of_early_ends(censored: pd.DataFrame) -> None:
    """An end that owes nothing to the event leaves it anywhere in the case's observation."""
    cases = censored.assign(day=censored["first_day"].where(censored["outcome"] > 0))
    cases = cases.groupby("stratum").agg({"first_day": "min", "day": "min", "last_day": "max"})
    first, day, last = cases.dropna().to_numpy(dtype=float).T
    place = (day - first + 0.5) / (last - first + 1)
    if len(place) and place.mean() > _LATEST_MEAN_PLACE + _Z / np.sqrt(12 * len(place)):
        evidence = Message(
            "EventDependentExposureSCCS: the event seems to end observation. In the {n} cases that "
            "are marked as censored, it comes {place:.0%} of the way through on average.",
            n=Persons(len(place)),
            place=Figure(place.mean(), len(place)),
        )
        warn_of(Cause.ENDS_OBSERVATION, evidence, _PLANNED_ENDS)


def _warn_of_missing_cases(design: pd.DataFrame) -> None:
    """Every case has a dose. That is harmless only if the days before it hold their events."""
    effects = term_columns(design, EXPOSURE, COMPARATOR)
    rows = design[~np.any([numeric_values(design[key]) != 0 for key in effects], axis=0)]
    stratum, is_early = pd.factorize(rows["stratum"])[0], rows["prescription_day"].isna().to_numpy()
    days, outcome = np.exp(numeric_values(rows["offset"])), rows["outcome"].to_numpy(float)
    share = (np.bincount(stratum, days * is_early) / np.bincount(stratum, days))[stratum]
    observed, expected = outcome @ is_early, outcome @ share
    if abs(observed - expected) > _Z * np.sqrt(outcome @ (share * (1 - share))) + 0.5:
        evidence = Message(
            "EventDependentExposureSCCS needs the cases who were never exposed, but every case "
            "here has a dose. The days before the first hold {n} events, where {expected:,.0f} "
            "were expected, so the estimate is biased.",
            n=Persons(int(observed)),
            expected=Figure(expected),
        )
        remedy = Message(
            "Fit the whole cohort, unexposed cases included. If there are only users, start "
            "observation at the first dose, with restrict(since=...)."
        )
        warn_of(Cause.FUTURE_USERS, evidence, remedy)
