"""Fit a study, run its checks, and trace each failure to its cause."""

from dataclasses import replace
from typing import Any

import numpy as np

from skpharmaco.advice.plans import Plan, design_of
from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.base.pipelines import Parts, seeded_copy, steps_of
from skpharmaco.causes import Alarm, Cause
from skpharmaco.checks.contract import (
    NOT_CONVERGED,
    PRECISION_CHECK,
    WARNING_OF_FIT,
    Check,
    Finding,
    NotEvaluated,
    Study,
)
from skpharmaco.checks.record_checks import RecordChecks
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.messages import Label, Message, as_message, joined
from skpharmaco.runtime.warning_capture import captured_warnings, warn_again
from skpharmaco.tables.frames import as_pandas, is_dask

Found = list[tuple[Check, Finding]]

_LEVEL = 0.05


def fitted_study(pipeline: Any, X: Any) -> tuple[Study, EffectEstimator]:
    """Fit a copy of a pipeline. Also return its estimator."""
    parts = Parts.of(seeded_copy(pipeline))
    if not isinstance(parts.estimator, EffectEstimator):
        raise DesignError(
            "diagnose needs a pipeline that ends in the estimator of a design, such as SCCS(); "
            f"got {type(steps_of(pipeline)[-1]).__name__}."
        )
    with captured_warnings() as heard:
        fit = parts.fit(X, gather=True)
        design = as_pandas(fit.design, "The design matrix")
        checked = parts.estimator._checked_estimator(design)
    warn_again(heard)
    alarms = [message for _, message in heard if isinstance(message, Alarm)]
    if parts.transformer is None:
        return Study(None, [], design, checked, alarms=alarms), parts.estimator
    source = parts.transformer, CohortArrays.of(fit.cohort)
    given = X if parts.steps or is_dask(X) else source[1]
    return Study(source, parts.edits, design, checked, parts.steps, given, alarms), parts.estimator


def examine(study: Study, fitted: EffectEstimator) -> Found:
    """Return the findings of the design's checks, of `RecordChecks`, and of the fit's warnings.

    Only a failure has a `cause`, and what the study already allows for is no failure.
    """
    checks, plan = _checks_of(study, fitted), Plan.of(study, fitted) if study.source else None
    design = design_of(plan.transformer, plan.estimator) if plan else None

    def is_allowed_for(cause: Cause | None, detail: Any = None) -> bool:
        return bool(plan and design and cause and design.allows_for(plan, cause, detail))

    if design is not None:
        checks += [each for each in RecordChecks(study).checks() if not is_allowed_for(each.cause)]
    if not (fitted.converged_ and study.estimator.converged_):
        return [(check, Finding(None, note=NOT_CONVERGED)) for check in checks]

    def judged(check: Check, finding: Finding) -> Finding:
        if finding.passes is None or finding.passes:
            return replace(finding, cause=None)
        cause = finding.cause or check.cause
        if is_allowed_for(cause, finding.detail):
            note = joined([finding.note, Message("this study allows for it")], "; ")
            return replace(finding, passes=True, note=note, cause=None)
        return replace(finding, passes=False, cause=cause)

    found = _beyond_chance([(check, each) for check in checks for each in _run(check, study)])
    found = [(check, judged(check, each)) for check, each in found]
    named = causes_of(found)
    for alarm in dict.fromkeys(each for each in study.alarms if each.cause not in named):
        check = replace(WARNING_OF_FIT, remedy=alarm.remedy, cause=alarm.cause)
        finding = Finding(False, note=alarm.evidence, cause=alarm.cause, detail=alarm.detail)
        found.append((check, finding))
    return _traced(found)


def _beyond_chance(found: Found) -> Found:
    """Divide one level among all of a study's tests, as Bonferroni does."""
    n_tests = sum(each.passes is not None and not np.isnan(each.chance) for _, each in found)
    excuse = Message("chance can explain that in one of {n} tests", n=Label(n_tests))

    def judged(finding: Finding) -> Finding:
        if finding.passes is None or finding.passes or not finding.chance * n_tests > _LEVEL:
            return finding
        return replace(finding, passes=True, note=joined([finding.note, excuse], "; "))

    return [(check, judged(each)) for check, each in found]


def causes_of(found: Found) -> dict[Cause, Any]:
    """Return each cause of bias, with a detail if any finding has one."""
    causes: dict[Cause, Any] = {}
    for _, finding in found:
        if finding.cause not in (None, Cause.TOO_FEW) and causes.get(finding.cause) is None:
            causes[finding.cause] = finding.detail
    return causes


def _traced(found: Found) -> Found:
    """Attribute a failure to a cause that mimics its own, if that one is found separately.

    Of two causes that could each explain the other's failures, the first to be met stands.
    """
    suspected = set(causes_of(found))
    firm = {each.cause for check, each in found if suspected.isdisjoint(check.mimicked_by)}

    def traced(check: Check, finding: Finding) -> Finding:
        culprits = [cause for cause in check.mimicked_by if cause in firm]
        if finding.cause is None or finding.cause in firm or not culprits:
            firm.add(finding.cause)
            return finding
        return replace(finding, cause=culprits[0], detail=None)

    return [(check, traced(check, finding)) for check, finding in found]


def _checks_of(study: Study, fitted: EffectEstimator) -> list[Check]:
    """An estimator that wraps a design's adds its own checks, but for the default one."""
    steps = [study.estimator] if study.source is None else [study.transformer, study.estimator]
    wrapper = None if fitted is study.estimator else fitted
    return [
        check
        for step in (steps if wrapper is None else [*steps, wrapper])
        for check in step._checks()
        if not (step is wrapper and check is PRECISION_CHECK)
    ]


def _run(check: Check, study: Study) -> list[Finding]:
    try:
        nothing = Finding(None, note=Message("there is no effect to check"))
        return list(check.run(study)) or [nothing]
    except (NotEvaluated, DesignError, RecordError) as error:
        return [Finding(None, note=as_message(error))]
