"""A check, the study that it runs on, and what it finds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.causes import Alarm, Cause
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.messages import Figure, Message, as_message

LARGEST_DETECTABLE_RATIO = 10
_Z = special.ndtri(0.975)
NOT_CONVERGED = Message("not available: the fit did not converge")


class NotEvaluated(Exception):
    """A check cannot run. Its argument is a `Message` that says why."""


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """A pipeline's fitted steps, and the data between them.

    `estimator` is a design's own: inside an `ActiveComparator`, it is fitted on both drugs.
    `edits` are the steps between it and the transformer. `source` is the transformer and the
    cohort that it was given, or None if the pipeline starts from a design matrix. The cohort's
    `steps` made that cohort from the `given` one. `alarms` are the warnings that named a cause.
    """

    source: tuple[Any, CohortArrays] | None
    edits: list[Any]
    design: pd.DataFrame
    estimator: Any
    steps: Sequence[Any] = ()
    given: Any = None
    alarms: Sequence[Alarm] = ()

    @property
    def transformer(self) -> Any:
        return self._source[0]

    @property
    def cohort(self) -> CohortArrays:
        return self._source[1]

    @property
    def _source(self) -> tuple[Any, CohortArrays]:
        if self.source is None:
            raise NotEvaluated(
                Message("it needs the cohort, and a pipeline with the design's transformer")
            )
        return self.source


@dataclass(frozen=True)
class Finding:
    """One row of `diagnose`. `passes` is None if the check was not evaluated.

    The `note` is a `Message`. A masked report withholds the row's numbers with any count in it,
    and always if it is plain text. A failure may name another `cause` than its check's, and the
    `detail` that a remedy needs. `chance` is the two-sided p-value against no bias at all, by which
    the tests of one study are judged together.
    """

    passes: bool | None
    value: float = np.nan
    term: str = ""
    lower: float = np.nan
    upper: float = np.nan
    p_value: float = np.nan
    note: str = ""
    cause: Cause | None = None
    detail: Any = None
    chance: float = np.nan


@dataclass(frozen=True)
class Check:
    """`threshold` is the condition for a pass, and a failure points to the `cause`.

    If one of the causes that it is `mimicked_by` is found too, that one is blamed instead.
    `remedy` says what to try within the design. It names no other design: that takes all of the
    causes, and `diagnose` puts it in `advice`.
    """

    name: str
    run: Callable[[Study], Iterable[Finding]]
    threshold: str
    remedy: str
    cause: Cause | None = None
    mimicked_by: tuple[Cause, ...] = ()
    advice: str = ""


def ratio_within(
    limits: Iterable[float], factor: float, term: str, note: str = "", *, or_below: bool = False
) -> Finding:
    """Pass a ratio, with its 95% limits, unless they lie beyond `factor` or its inverse.

    `or_below` passes any low ratio.
    """
    ratio, lower, upper = map(float, limits)
    with np.errstate(divide="ignore", invalid="ignore"):
        coef, nearer = np.log([ratio, lower if ratio > 1 else upper])
        chance = 2 * special.ndtr(-_Z * abs(coef / (coef - nearer)))
    fails = lower > factor or (upper < 1 / factor and not or_below)
    return Finding(not fails, ratio, term, lower, upper, note=note, chance=float(chance))


def wald_limits(log_ratio: float, se: float) -> Floats:
    return np.exp(log_ratio + special.ndtri([0.5, 0.025, 0.975]) * se)


def interval_meets(
    row: pd.Series, factor: float, term: str, note: str = "", *, or_below: bool = False
) -> Finding:
    """As `ratio_within`, for a summary's row."""
    limits = [float(row[key]) for key in ("estimate", "lower", "upper")]
    if np.isnan(limits[1:]).any():
        return Finding(None, limits[0], term, note=row["note"] or Message("interval not available"))
    found = ratio_within(limits, factor, term, note, or_below=or_below)
    return replace(found, chance=float(row.get("p_value", found.chance)))


def gap_within(gap: float, se: float, factor: float, term: str, note: str) -> Finding:
    """Pass a gap between two log ratios unless it exceeds `factor`, and its interval excludes 0."""
    found = ratio_within(wald_limits(gap, se), 1, term, note)
    return replace(found, passes=found.passes or bool(abs(gap) <= np.log(factor)))


def converged(estimator: Any) -> Any:
    """Return a check's own fit, if it can be relied on."""
    if not estimator.converged_:
        raise NotEvaluated(NOT_CONVERGED)
    return estimator


def _precision(study: Study) -> Iterator[Finding]:
    for term, row in study.estimator.summary().iterrows():
        if np.isnan(row["coef"]):
            yield Finding(False, np.inf, term, note=row["note"])
        elif not np.isfinite(row["se"]):
            yield Finding(
                None,
                term=term,
                note=Message("no standard error: {why}", why=as_message(row["note"])),
            )
        else:
            with np.errstate(over="ignore"):
                ratio = np.exp(special.ndtri([0.975, 0.8]).sum() * row["se"])
            note = Message("from the standard error, {se:.3g}", se=Figure(row["se"]))
            yield Finding(ratio < LARGEST_DETECTABLE_RATIO, ratio, term, note=note)


PRECISION_CHECK = Check(
    "minimum detectable ratio",
    _precision,
    f"below {LARGEST_DETECTABLE_RATIO}",
    "Too few cases or controls are exposed. Pool codes, lengthen window, or draw more controls.",
    Cause.TOO_FEW,
)
WARNING_OF_FIT = Check("warning of fit", lambda _: (), "no warning of a bias", "")
