"""Find the studies that survive the causes of bias, and pass their own checks too."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skpharmaco.advice.examination import Found, causes_of, examine, fitted_study
from skpharmaco.advice.plans import Design, Plan, alternatives, design_of
from skpharmaco.causes import Cause
from skpharmaco.checks.question import StudyQuestion
from skpharmaco.exceptions import DesignError, RecordError

_MOST_FITS = 4


def survivors(given: Plan, cohort: Any, found: Found) -> Iterator[tuple[str, Plan]]:
    """Yield names and plans, best first. Each is fitted only when it is asked for."""
    causes, own = causes_of(found), design_of(given.transformer, given.estimator)
    is_unexplained = any(f.passes is False and f.cause is None for _, f in found)
    if not (causes or is_unexplained) and given.estimator.converged_:
        yield own.name if own else type(given.estimator).__name__, given
    elif own and causes and (plan := _passing_checks(own, given, cohort, causes)):
        yield own.name, plan
    has_event = given.transformer._question().event in given.arguments
    if not has_event or (own and not own.is_replaceable):
        return
    in_records = {cause: detail for cause, detail in causes.items() if cause.in_records}
    for design in (each for each in alternatives() if each is not own):
        is_needed = not design.only_for or not causes.keys().isdisjoint(design.only_for)
        if (adapted := _adapted(design, given) if is_needed else None) and (
            plan := _passing_checks(design, adapted, cohort, in_records)
        ):
            yield design.name + plan.caveat, plan


def _adapted(design: Design, given: Plan) -> Plan | None:
    try:
        return design.adapt(given) if design.adapt else None
    except (DesignError, RecordError):
        return None


def _passing_checks(
    design: Design, plan: Plan, cohort: Any, causes: Mapping[Cause, Any]
) -> Plan | None:
    """Apply remedies and refit until no check fails: one cause can hide another."""
    for n_fits in range(_MOST_FITS):
        try:
            remedied = design.remedied(plan, causes)
            if remedied is None or (n_fits and remedied is plan):
                return None
            study, fitted = fitted_study(remedied.pipeline(), cohort)
        except (DesignError, RecordError):  # The records lack something that this design needs.
            return None
        if not fitted.converged_ or np.isnan(fitted.summary()["coef"]).all():
            return None
        plan = replace(remedied, question=StudyQuestion.of(study), cohort=study.cohort)
        if not (causes := causes_of(examine(study, fitted))):
            return plan
    return None
