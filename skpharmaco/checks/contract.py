"""A check, the study that it runs on, and what it finds."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.messages import Figure, Message, as_message

LARGEST_DETECTABLE_RATIO = 10
NOT_CONVERGED = Message("not available: the fit did not converge")


class NotEvaluated(Exception):
    """A check cannot run. Its argument is a `Message` that says why."""


@dataclass(frozen=True, repr=False)
class Study:
    """A pipeline's fitted steps, and the data between them.

    `estimator` is a design's own: inside an `ActiveComparator`, it is fitted on both drugs.
    `edits` are the steps between it and the transformer. `source` is the transformer and the
    cohort that it was given, or None if the pipeline starts from a design matrix.
    """

    source: tuple[Any, CohortArrays] | None
    edits: list[Any]
    design: pd.DataFrame
    estimator: Any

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
    and always if it is plain text.
    """

    passes: bool | None
    value: float = np.nan
    term: str = ""
    lower: float = np.nan
    upper: float = np.nan
    p_value: float = np.nan
    note: str = ""


@dataclass(frozen=True)
class Check:
    """`threshold` is the condition for a pass, and `remedy` what to do about a failure."""

    name: str
    run: Callable[[Study], Iterable[Finding]]
    threshold: str
    remedy: str


def interval_meets(row: pd.Series, factor: float, term: str, note: str = "") -> Finding:
    """Pass a summary's row unless its whole interval lies beyond `factor` or its inverse."""
    estimate, lower, upper = (float(row[key]) for key in ("estimate", "lower", "upper"))
    if np.isnan([lower, upper]).any():
        return Finding(None, estimate, term, note=row["note"] or Message("interval not available"))
    return Finding(lower <= factor and upper >= 1 / factor, estimate, term, lower, upper, note=note)


def gap_within(gap: float, margin: float, factor: float, term: str, note: str) -> Finding:
    """Pass a gap between two log ratios unless it exceeds both `factor` and its 95% `margin`."""
    ratio, lower, upper = np.exp([gap, gap - margin, gap + margin])
    return Finding(abs(gap) <= max(np.log(factor), margin), ratio, term, lower, upper, note=note)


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
)
