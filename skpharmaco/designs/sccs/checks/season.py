"""A season that is too mild for "time stability" still confounds a drug whose use follows it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special
from sklearn.base import clone

from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, NotEvaluated, Study, converged
from skpharmaco.checks.counting import inside
from skpharmaco.checks.observed.follow_up import Days, living_periods
from skpharmaco.checks.observed.rates import TimeScales, fit_rate
from skpharmaco.checks.question import StudyQuestion
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.sccs.checks.refits import rebuilt
from skpharmaco.messages import Figure, Message
from skpharmaco.selection.rules import is_sampled
from skpharmaco.tables.frames import is_dask
from skpharmaco.timeline.keys import run_starts

_FACTOR, _LEVEL = 1.03, 0.05  # The check must fire reliably at a bias of 5%.
_MOST_DRUGS, _FEWEST_EVENTS = 5, 30


def _season(study: Study) -> Iterator[Finding]:
    """If the events have a yearly wave, see how far it moves the most precise effect."""
    if not study.cohort.are_dates or study.transformer.season:
        raise NotEvaluated(Message("it needs dates, and a model without a season"))
    found = _judged(study, study.cohort)
    if found.p_value > _LEVEL and study.steps and not is_dask(study.given):
        # The persons and days that the steps left out may show a wave that the rest cannot.
        with suppress(NotEvaluated):
            if not (wider := _judged(study, CohortArrays.of(study.given))).passes:
                found = wider
    yield found


def _judged(study: Study, cohort: CohortArrays) -> Finding:
    height, p_value = _wave(study, cohort)
    found = Finding(
        True, height, p_value=p_value, note=Message("chance can explain this wave"), chance=p_value
    )
    if p_value > _LEVEL:
        return found
    own = study.estimator.summary().sort_values("se")["coef"]
    adjusted = converged(clone(study.estimator).fit(rebuilt(study, season=True))).summary()["coef"]
    term = own.index[0]
    if not np.isfinite([own[term], adjusted[term]]).all():
        raise NotEvaluated(Message("there is no finite estimate"))
    shift = np.exp(own[term] - adjusted[term])
    note = Message("the estimate is {shift:.2f} times that with season=True", shift=Figure(shift))
    return replace(found, passes=bool(1 / _FACTOR <= shift <= _FACTOR), term=term, note=note)


def _wave(study: Study, cohort: CohortArrays) -> tuple[float, float]:
    """Return the peak rate of first events off the drug over the usual one, and its p-value."""
    question = StudyQuestion.of(study)
    if is_sampled(cohort) or len(question.exposures) > _MOST_DRUGS:
        raise NotEvaluated(Message("it needs a cohort that is no sample, and a few drugs"))
    periods = living_periods(cohort)
    for exposure in question.exposures:
        periods = periods.without(exposure.days(cohort))
    records = question.events(cohort)
    records = inside(records.where(run_starts(records.person)), periods)
    if len(records) < _FEWEST_EVENTS:
        raise NotEvaluated(Message("too few first events fall outside the windows"))
    events = Days(records.person, records.day)
    terms = TimeScales.of(cohort, periods, events).terms(needs_evidence=False)
    # The fit samples these days, and the order of the persons must change nothing.
    periods = periods.where(np.lexsort((periods.first, periods.last)))
    fit = fit_rate(periods, events, {key: terms[key] for key in ("trend", "season")})
    wave = fit.coef["season"]
    p_value = special.chdtrc(2, wave @ np.linalg.solve(fit.covariance["season"], wave))
    return float(np.exp(np.hypot(*wave))), float(p_value)


SEASON_CHECK = Check(
    "season",
    _season,
    f"not significant, or it moves the estimate by at most {_FACTOR - 1:.0%}",
    "Add season to the transformer.",
    Cause.TREND_IN_RISK,
    (Cause.INFERRED_OBSERVATION,),
)
