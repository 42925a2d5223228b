"""`diagnose` and `advise`: what is wrong with a study, and which studies would be right."""

from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from skpharmaco.advice.examination import Found, causes_of, examine, fitted_study
from skpharmaco.advice.plans import Plan, design_of
from skpharmaco.advice.search import survivors
from skpharmaco.api_types import StudyLike, Table
from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.base.pipelines import Parts, chosen_pipeline, warn_of_unlike_candidates
from skpharmaco.causes import Cause
from skpharmaco.checks.contract import NOT_CONVERGED, Check, Finding, Study
from skpharmaco.exceptions import DesignWarning
from skpharmaco.messages import Label, Message, warn
from skpharmaco.runtime.warning_capture import captured_warnings

__all__ = ["advise", "diagnose", "findings_table", "fitted_study", "run_checks"]

_VERDICTS = {True: "pass", False: "fail", None: "not evaluated"}


def diagnose(pipeline: StudyLike, cohort: Table) -> pd.DataFrame:
    """Check the assumptions of a study, with the checks that suit its design.

    A check fails only on evidence, so a pass on few cases says little: read the interval too.
    A check that cannot run says why, and the others go on.

    Parameters
    ----------
    pipeline : Pipeline
        A transformer and an estimator of any design, fitted or not. A copy is fitted on
        `cohort`, without its warnings. For a search, its ``best_estimator_`` is checked.
    cohort : DataFrame
        From `make_cohort`, `sample_controls` or `stack_records`, with the non-cases if there
        are any. With an estimator in place of a pipeline, it is the design matrix.

    Returns
    -------
    DataFrame
        A row for each ``check`` and ``term``: its ``value``, with the 95% limits ``lower`` and
        ``upper`` or a ``p_value`` where there is one; the ``threshold`` for a pass; the
        ``verdict``, "pass", "fail" or "not evaluated"; a ``note`` with the counts or the reason;
        and for a failure its ``remedy`` and its ``cause``. All remedies name the same study, the
        first from `advise`. A warning of `fit` that no check repeats has a row too.

    See Also
    --------
    advise : The studies that are robust to the causes that were found.
    report : The checks, with the estimates and the flow chart, on one page.
    sccs_detectable_ratio : The smallest effect that a case series can detect.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> cohort = sp.datasets.make_registry(5_000).cohort()
    >>> study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke", window=14), sp.SCCS())
    >>> sp.diagnose(study, cohort)[["check", "verdict"]].head(5)
                          check verdict
    0              pre-exposure    pass
    1        end of observation    pass
    2            time stability    pass
    3              rare outcome    pass
    4  minimum detectable ratio    pass
    """
    warn_of_unlike_candidates(pipeline)
    with captured_warnings():
        pipeline = chosen_pipeline(pipeline, cohort)
        return findings_table(run_checks(*fitted_study(pipeline, cohort)))


def advise(study: StudyLike, cohort: Table) -> dict[str, Pipeline]:
    """Return studies of the same question that are robust to the causes of bias in these records.

    The causes are those that `diagnose` finds. Each design is changed as they require, and is then
    fitted and checked in its turn. The study's own design comes first, and then the self-controlled
    ones. All keep the study's steps, and so its persons.

    No check sees everything, so `rehearse` what this returns. A case-crossover or case-time-control
    study gives one ratio for all the days at risk, where a case series may give one a window.

    Parameters
    ----------
    study : Pipeline
        Any cohort steps, a design's transformer, and its estimator. A search stands for its best.
    cohort : DataFrame
        What the study is fitted on, with the non-cases if there are any.

    Returns
    -------
    dict
        Pipelines for `cohort` by name, best first. If nothing is wrong, the first is `study`
        itself. If no study qualifies, the dict is empty, and a `DesignWarning` names the causes.

    See Also
    --------
    diagnose : The evidence for each cause.
    compare_designs : Fits these studies side by side.

    Examples
    --------
    Use of this drug doubles every year, which a case-crossover study mistakes for an effect.

    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> cohort = sp.datasets.make_registry(5_000, exposure_trend=2).cohort()
    >>> study = make_pipeline(sp.CaseCrossoverTransformer("N05A*", "stroke"), sp.CaseCrossover())
    >>> list(sp.advise(study, cohort))
    ['case series', 'case-time-control']
    """
    warn_of_unlike_candidates(study)
    with captured_warnings():
        pipeline = chosen_pipeline(study, cohort)
        Parts.of(pipeline).require("advise")
        fit = fitted_study(pipeline, cohort)
        found, given = examine(*fit), Plan.of(*fit)
        plans = dict(survivors(given, fit[0].given, found))
    if not plans:
        warn(DesignWarning, Message("{advice}", advice=Label(_none_survives(found))))
    return {name: pipeline if plan is given else plan.pipeline() for name, plan in plans.items()}


def run_checks(study: Study, fitted: EffectEstimator) -> Found:
    """Return the findings, each failure with its cause's meaning and the advice on them all."""
    with captured_warnings():
        found, advice, plan = examine(study, fitted), "", None
        if causes_of(found) and study.source and design_of(study.transformer, study.estimator):
            given = Plan.of(study, fitted)
            name, plan = next(survivors(given, study.given, found), ("", None))
            advice = _none_survives(found) if plan is None else _use(name, plan, given)

    def advised(check: Check, cause: Cause | None) -> Check:
        if cause is None or cause is Cause.TOO_FEW:
            return check
        by_hand = check.remedy if plan is None and cause is check.cause else ""
        return replace(check, remedy=f"{cause.meaning} {by_hand}".strip(), advice=advice)

    return [(advised(check, finding.cause), finding) for check, finding in found]


def _use(name: str, plan: Plan, given: Plan) -> str:
    return (
        f"Another study is robust to all the causes that were found: {name} "
        f"({plan.in_words(given)}). It is the first that advise(study, cohort) returns."
    )


def _none_survives(found: Found) -> str:
    causes = "; ".join(cause.label for cause in causes_of(found)) or "the fit did not converge"
    return (
        f"No study that advise can build is robust to all the causes that were found: {causes}. "
        "rehearse shows how far they move each design's estimate."
    )


def findings_table(found: Found) -> pd.DataFrame:
    return pd.DataFrame([_row(check, finding) for check, finding in found])


def _row(check: Check, finding: Finding) -> dict[str, Any]:
    passes = None if finding.passes is None else bool(finding.passes)
    remedy = f"{check.remedy} {check.advice}".strip() if passes is False else ""
    if finding.note == NOT_CONVERGED:
        remedy = "Raise max_iter, or simplify the model."
    return {
        "check": check.name,
        "term": str(finding.term),
        **{key: float(getattr(finding, key)) for key in ("value", "lower", "upper", "p_value")},
        "threshold": check.threshold,
        "verdict": _VERDICTS[passes],
        "note": str(finding.note),
        "remedy": remedy,
        "cause": finding.cause.label if finding.cause else "",
    }
