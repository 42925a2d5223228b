"""`diagnose`: fit a study, run the checks of its design, and lay out what they find."""

from typing import Any

import pandas as pd

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.base.estimator import EffectEstimator
from skpharmaco.base.pipelines import (
    Parts,
    chosen_pipeline,
    seeded_copy,
    steps_of,
    warn_of_unlike_candidates,
)
from skpharmaco.checks.contract import (
    NOT_CONVERGED,
    PRECISION_CHECK,
    Check,
    Finding,
    NotEvaluated,
    Study,
)
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.messages import Message, as_message
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.tables.frames import as_pandas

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
        and the ``remedy`` for a failure.

    See Also
    --------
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
        return findings(*fitted_study(pipeline, cohort))


def findings(study: Study, fitted: EffectEstimator) -> pd.DataFrame:
    """Return the table of `diagnose`, for what `fitted_study` returned."""
    return findings_table(run_checks(study, fitted))


def findings_table(found: list[tuple[Check, Finding]]) -> pd.DataFrame:
    return pd.DataFrame([_row(check, finding) for check, finding in found])


def run_checks(study: Study, fitted: EffectEstimator) -> list[tuple[Check, Finding]]:
    converged = fitted.converged_ and study.estimator.converged_
    return [
        (check, finding)
        for check in _checks_of(study, fitted)
        for finding in (_run(check, study) if converged else [Finding(None, note=NOT_CONVERGED)])
    ]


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


def fitted_study(pipeline: Any, X: Any) -> tuple[Study, EffectEstimator]:
    """Fit a copy of a pipeline. Also return its estimator."""
    parts = Parts.of(seeded_copy(pipeline))
    if not isinstance(parts.estimator, EffectEstimator):
        raise DesignError(
            "diagnose needs a pipeline that ends in the estimator of a design, such as SCCS(); "
            f"got {type(steps_of(pipeline)[-1]).__name__}."
        )
    fit = parts.fit(X, gather=True)
    design = as_pandas(fit.design, "The design matrix")
    checked = parts.estimator._checked_estimator(design)
    if parts.transformer is None:
        return Study(None, [], design, checked), parts.estimator
    source = parts.transformer, CohortArrays.of(fit.cohort)
    return Study(source, parts.edits, design, checked), parts.estimator


def _run(check: Check, study: Study) -> list[Finding]:
    try:
        return list(check.run(study)) or [
            Finding(None, note=Message("there is no effect to check"))
        ]
    except (NotEvaluated, DesignError, RecordError) as error:
        return [Finding(None, note=as_message(error))]


def _row(check: Check, finding: Finding) -> dict[str, Any]:
    passes = None if finding.passes is None else bool(finding.passes)
    remedy = check.remedy if passes is False else ""
    if finding.note == NOT_CONVERGED:
        remedy = "Raise max_iter, or simplify the model."
    return {
        "check": check.name,
        "term": finding.term,
        **{key: float(getattr(finding, key)) for key in ("value", "lower", "upper", "p_value")},
        "threshold": check.threshold,
        "verdict": _VERDICTS[passes],
        "note": str(finding.note),
        "remedy": remedy,
    }
