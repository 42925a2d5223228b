"""The rows of a report's tables and histograms. The report adds them up, and masks small counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.checks.contract import Study
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.matrix.columns import main_effects, numeric_values, term_label
from skpharmaco.selection.attrition import Attrition
from skpharmaco.selection.rules import StudyDrug, observed_events

BASELINE = "baseline"


@dataclass(frozen=True, repr=False)
class Breakdown:
    """The table of events, before it is added up. Every array has an entry for each row.

    `windows` marks the rows of each line of the table, with the baseline last; they may overlap.
    `counts` has a column of the table each. Rows without a `person_id` are sums over persons.
    No estimate rests on the columns named in `aside`.
    """

    windows: Mapping[str, Mask]
    counts: Mapping[str, NDArray[Any]]
    days: NDArray[Any] | None = None
    person_id: Any = None
    aside: Sequence[str] = ()


class Binned(NamedTuple):
    """Rows that fall at `x`, and count `weight` times each. Some may lie beyond the bars."""

    x: NDArray[Any]
    person_id: Any = None
    weight: NDArray[Any] | None = None


@dataclass(frozen=True, repr=False)
class Bars:
    """A histogram, whose `series` share no bar. No edge may come from one person's records."""

    caption: str
    x_label: str
    y_label: str
    edges: NDArray[Any]
    series: Mapping[str, Binned]
    fitted: Floats | None = None


@dataclass(frozen=True)
class NamedPlot:
    """A function of `skpharmaco.plotting`, for the fitted pipeline or else for its design matrix.

    It must draw no single person. One that `shows_counts`, as all of the design matrix do, is left
    out under `min_count`; in the others a term of too few persons is blank. One that raises a
    `DesignError` does not apply to the study. With `hides_ends` the x axis stops at round numbers,
    short of the youngest or the earliest.
    """

    function: str
    caption: str
    options: Mapping[str, Any] = field(default_factory=dict)
    of_design_matrix: bool = False
    hides_ends: bool = False
    shows_counts: bool = False


Chart = Bars | NamedPlot


def effect_rows(design: pd.DataFrame) -> dict[str, Mask]:
    """Mark the rows of each effect, and last those of none."""
    windows = {}
    for key in main_effects(design):
        values = np.asarray(numeric_values(design[key]))
        is_binary = np.isin(values, (0, 1)).all()
        windows[term_label(key) + ("" if is_binary else ", not 0")] = values != 0
    return with_baseline(windows, len(design))


def with_baseline(windows: Mapping[str, Mask], n_rows: int) -> dict[str, Mask]:
    exposed = np.logical_or.reduce([np.zeros(n_rows, dtype=bool), *windows.values()])
    named = {name + " (the drug)" * (name == BASELINE): rows for name, rows in windows.items()}
    return {**named, BASELINE: ~exposed}


def days_of_rows(design: pd.DataFrame) -> Ints | None:
    if not {"first_day", "last_day"} <= set(design.columns):
        return None
    return numeric_values(design["last_day"]) - numeric_values(design["first_day"]) + 1


def events_by_effect(study: Study) -> Breakdown:
    """Count the outcomes, and the days if rows are dated, of each effect and of the baseline."""
    design = study.design
    counts = {"events": numeric_values(design["outcome"])} if "outcome" in design.columns else {}
    return Breakdown(effect_rows(design), counts, days_of_rows(design), design.get("person_id"))


def persons_in_design(study: Study) -> dict[str, Ints]:
    """Return a row of the cohort for each person in the design matrix; all, if it names none."""
    ids = study.cohort.frame["person_id"]
    kept = ~ids.duplicated()
    if "person_id" in study.design.columns:
        kept &= ids.isin(study.design["person_id"].unique())
    return {"analysed": np.flatnonzero(kept.to_numpy())}


def bin_width(n_items: int, n_days: int, widths: Sequence[int]) -> int:
    """Take the least of the `widths` that gives a bar 20 items on average, so few are masked."""
    return next((width for width in widths if n_items * width >= 20 * n_days), widths[-1])


def first_events(cohort: CohortArrays, event: CodeSet) -> Records:
    """Return each person's first event, if it is observed; once, though matched data repeat it."""
    events = observed_events(cohort, event, Attrition(cohort), first_only=True)
    return events.where(cohort.first_rows[events.person])


def prescriptions_around(
    cohort: CohortArrays, drug: StudyDrug, rows: Ints, day: Ints, span: tuple[int, int]
) -> Binned:
    """Return the prescriptions in a `span` of days from the `day` of each of the cohort's `rows`.

    Only those observed on all of these days count, so that persons who leave make no dip.
    """
    first, last = span
    stays = cohort.periods.covered_days(rows, day + first, day + last) == last - first + 1
    anchor = np.zeros(len(cohort), dtype=np.int64)
    anchor[rows] = day
    own = cohort.records_of(drug.codes)
    lag = own.day - anchor[own.person]
    kept = cohort.has_any(rows[stays])[own.person] & (first <= lag) & (lag <= last)
    return Binned(lag[kept], cohort.person_ids(own.person[kept]))
