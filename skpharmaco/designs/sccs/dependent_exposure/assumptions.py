"""What the design matrix shows of the assumptions of `EventDependentExposureSCCS`."""

import numpy as np
import pandas as pd

from skpharmaco.causes import Cause, warn_of
from skpharmaco.designs.sccs.dependent_exposure.dose_series import DoseSeries
from skpharmaco.exceptions import DesignError
from skpharmaco.matrix.columns import COMPARATOR, EXPOSURE, numeric_values, term_columns
from skpharmaco.messages import Count, Figure, Message, Persons

_TOLERATED_SHARE_CUT_SHORT = 0.03
_LATEST_MEAN_PLACE = 0.53  # Age alone puts events a little after the middle of observation.
_Z = 2.33
_PLANNED_ENDS = Message(
    "Set observation_end to the day on which it would have ended without the event."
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
