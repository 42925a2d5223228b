"""The checks of the case-crossover and the case-time-control design."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.array_types import Mask
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import (
    Check,
    Finding,
    NotEvaluated,
    Study,
    converged,
    interval_meets,
    ratio_within,
    wald_limits,
)
from skpharmaco.designs.crossover.checks.beyond_window import (
    BEYOND,
    EXPOSED,
    UNEXPOSED,
    log_ratio_beyond,
)
from skpharmaco.designs.crossover.checks.persistence import USUAL_THRESHOLD
from skpharmaco.designs.crossover.index_days import has_index_dates
from skpharmaco.designs.crossover.transformer import CaseTimeControlTransformer, PeriodTransformer
from skpharmaco.matrix.columns import COMPARATOR, EXPOSURE, numeric_values, term_columns, term_label
from skpharmaco.messages import Count, Figure, Label, Message, Persons
from skpharmaco.selection.rules import study_event
from skpharmaco.steps.controls import sample_controls

_TREND_FACTOR = 1.03  # The check must fire reliably at a bias of 5%.
_BEYOND_FACTOR = 1.1
_CONTROLS_WANTED, _CONTROLS_A_CASE = 200_000, (1, 50)


def crossover_checks(
    estimator: Any, differs: Mask, crossover: Any, has_controls: bool
) -> list[Check]:
    """`crossover` is the plain estimator with which the non-cases' trend is measured.

    `differs` marks the terms whose two odds ratios differ by more than chance can explain.
    """
    return [
        Check(
            "conditional against Mantel-Haenszel",
            partial(_conditional_against_mantel_haenszel, differs),
            f"within {_tolerated_difference(estimator):.0%}, or a method that allows for it",
            "Use method='weighted'.",
            Cause.LASTING_USE,
        ),
        Check(
            "exposure trend among non-cases",
            partial(_exposure_trend, crossover, has_controls),
            f"within {_TREND_FACTOR - 1:.0%} of 1, or not significant, or time controls are used",
            "That multiplies the odds ratio by about this check's value.",
            Cause.TREND_IN_USE,
        ),
        Check(
            "risk beyond the window",
            _risk_beyond_the_window,
            f"the interval overlaps {1 / _BEYOND_FACTOR:.2f} to {_BEYOND_FACTOR}",
            "If it lasts as long as the supply, use exposure='last_day'. Otherwise lengthen "
            "window, or grace_period if exposure follows the supply, until this check passes.",
            Cause.LONG_EFFECT,
            (Cause.TREND_IN_USE, Cause.LATE_REFILLS, Cause.UNRECORDED_SUPPLIES),
        ),
    ]


def _tolerated_difference(estimator: Any) -> float:
    return USUAL_THRESHOLD if estimator.threshold is None else estimator.threshold


def _conditional_against_mantel_haenszel(differing: Mask, study: Study) -> Iterator[Finding]:
    estimator = study.estimator
    for (term, row), differs in zip(estimator.cross_check_.iterrows(), differing, strict=True):
        note = Message(
            "{conditional:.3g} against {mantel_haenszel:.3g}",
            conditional=Figure(row["conditional"]),
            mantel_haenszel=Figure(row["mantel_haenszel"]),
        )
        if not np.isfinite(row["difference"]):
            yield Finding(
                None,
                term=term,
                note=Message("it needs two finite odds ratios; got {note}", note=note),
            )
            continue
        passes = abs(row["difference"]) <= _tolerated_difference(estimator)
        if not passes and estimator.method_ != "conditional":
            passes, note = (
                True,
                Message(
                    "{note}; method={method!r} allows for lasting use",
                    note=note,
                    method=Label(estimator.method_),
                ),
            )
        elif not passes and estimator.threshold is not None and not differs:
            passes, note = True, Message("{note}, which chance can explain", note=note)
        yield Finding(passes, row["difference"], term, note=note)


def _exposure_trend(crossover: Any, is_removed: bool, study: Study) -> Iterator[Finding]:
    design = study.design if is_removed else _time_controls(study)
    controls = design[numeric_values(design["case"]) == 0].drop(columns="case")
    if len(controls) == 0:
        raise NotEvaluated(Message("no non-case is observed in the cases' periods"))
    fit = converged(clone(crossover).fit(controls))
    note = Message("{n:,} time controls", n=Persons(controls["person_id"].nunique()))
    for term, row in fit.summary().iterrows():
        finding = interval_meets(row, 1, term, note)
        if finding.passes is False and abs(row["coef"]) <= np.log(_TREND_FACTOR):
            finding = replace(finding, passes=True)
        if is_removed and finding.passes is False:
            finding = replace(
                finding, passes=True, note=Message("{note}; their trend is divided out", note=note)
            )
        yield finding


def _risk_beyond_the_window(study: Study) -> Iterator[Finding]:
    """Estimate the ratio in the periods that would be exposed if the effect lasted longer."""
    transformer = study.transformer
    if not isinstance(transformer, PeriodTransformer):
        raise NotEvaluated(Message("it needs the design's own transformer"))
    days, design, longer = transformer._with_longer_exposure(study.cohort)
    if len(design) == 0:
        raise NotEvaluated(
            Message(
                "no case is observed for {days} days before a control period", days=Figure(days)
            )
        )
    stratum, outcome = design["stratum"].to_numpy(), design["outcome"].to_numpy() == 1
    groups = [np.ones(len(design), dtype=bool)]
    if "case" in design.columns:  # The time controls' ratio is divided out.
        groups = [design["case"].to_numpy() == value for value in (1, 0)]
    for key in term_columns(design, EXPOSURE, COMPARATOR):
        state = np.select([design[key] == 1, longer[key] == 1], [EXPOSED, BEYOND], UNEXPOSED)
        fits = np.array([log_ratio_beyond(stratum[g], outcome[g], state[g]) for g in groups])
        coef, se = fits[0, 0] - fits[1:, 0].sum(), np.sqrt(fits[:, 1].sum())
        cases = design["person_id"][groups[0] & outcome & (state == BEYOND)]
        note = Message(
            "{n} events in the next {days} days",
            n=Count(len(cases), cases.nunique()),
            days=Figure(days),
        )
        if np.isnan(coef + se):
            yield Finding(None, term=term_label(key), note=Message("too few discordant cases"))
        else:
            yield ratio_within(wald_limits(coef, se), _BEYOND_FACTOR, term_label(key), note)


def _time_controls(study: Study) -> pd.DataFrame:
    """Classify exposure in the cases' periods for persons who had not had the event by then."""
    cohort, arguments = study.cohort, study.transformer.get_params(deep=False)
    n_cases, matched = int(study.design["outcome"].sum()), cohort.frame
    if n_cases == 0:
        raise NotEvaluated(Message("no cases"))
    if arguments["anchor"] is not None and "case" not in cohort.frame.columns:
        raise NotEvaluated(
            Message("with an anchor, it needs time controls: rows whose case is False")
        )
    if arguments["anchor"] is None and not has_index_dates(cohort):
        events = cohort.records_of(study_event(cohort, arguments["event"]))
        if cohort.has_any(events.person).all():
            raise NotEvaluated(Message("it needs non-cases, and the cohort has cases only"))
        n_controls = int(np.clip(_CONTROLS_WANTED // n_cases, *_CONTROLS_A_CASE))
        matched = sample_controls(
            cohort.frame, event=arguments["event"], n_controls=n_controls, random_state=0
        )
    return CaseTimeControlTransformer(**arguments).fit_transform(matched)
