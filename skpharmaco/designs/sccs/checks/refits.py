"""Refit a case series with other arguments or further terms, as its checks do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.array_types import Floats, Ints
from skpharmaco.checks.contract import NotEvaluated, Study, converged
from skpharmaco.checks.repeated_codes import RepeatedCodes
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.sccs.baseline import Baseline
from skpharmaco.designs.sccs.design_matrix import builder_of
from skpharmaco.designs.sccs.intervals.exposures import DrugExposure
from skpharmaco.matrix.columns import EXPOSURE, numeric_values, term_label
from skpharmaco.messages import Count, Days, Figure, Label, Message, as_message
from skpharmaco.tables.times import first_day_of, month_of
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import day_of, expand_ranges, pack, sorted_union

_ALL_DAYS = {"control_window": None, "exclude_window": None}


def days_of_rows(design: pd.DataFrame) -> tuple[Ints, Ints]:
    if not {"first_day", "last_day"} <= set(design.columns):
        raise NotEvaluated(Message("the design matrix lacks first_day or last_day"))
    first, last = (numeric_values(design[k]).astype(np.int64) for k in ("first_day", "last_day"))
    return first, last


def persons_of_rows(design: pd.DataFrame, cohort: CohortArrays) -> Ints:
    """Return each row's position in the cohort: the first, for a person who is in it twice."""
    ids = cohort.frame["person_id"]
    first = np.flatnonzero(~ids.duplicated().to_numpy())
    found = pd.Index(ids.take(first)).get_indexer(design["person_id"])
    if (found < 0).any():
        raise NotEvaluated(Message("the design matrix has a person_id that the cohort lacks"))
    return first[found]


def with_indicators(
    design: pd.DataFrame, person: Ints, days: Mapping[str, Intervals]
) -> pd.DataFrame:
    """Add a column for each of `days`, which is 1 on them."""
    edges = [keys for each in days.values() for keys in (each.first_keys, each.last_keys + 1)]
    design, person = _cut(design, person, sorted_union(*edges))
    first = design["first_day"].to_numpy()
    return design.assign(
        **{key: (each.locate(person, first) >= 0).view(np.int8) for key, each in days.items()}
    )


def within_months(design: pd.DataFrame) -> pd.DataFrame:
    """Cut the rows on the first day of each month."""
    first, last = days_of_rows(design)
    starts = first_day_of(np.arange(month_of(first).min(), month_of(last).max() + 1))
    cuts = pack(np.zeros_like(starts), starts)
    return _cut(design, np.zeros_like(first), cuts)[0]


def _cut(design: pd.DataFrame, person: Ints, cuts: Ints) -> tuple[pd.DataFrame, Ints]:
    """Open a new row on each of the packed `cuts`. An event stays on the day that dates it."""
    first, last = days_of_rows(design)
    low, high = (np.searchsorted(cuts, pack(person, day), side="right") for day in (first, last))
    row, cut = expand_ranges(low, high - low + 1)
    opens, closes = cut == low[row], cut == high[row]
    cut_days = np.r_[day_of(cuts), 0]
    new_first = np.where(opens, first[row], cut_days[cut - 1])
    new_last = np.where(closes, last[row], cut_days[cut] - 1)
    pieces = design.take(row).reset_index(drop=True)
    share = (new_last - new_first + 1) / (last - first + 1)[row]
    columns = {
        "first_day": new_first,
        "last_day": new_last,
        "offset": pieces["offset"] + np.log(share),
        "outcome": pieces["outcome"] * opens,
    }
    if "age_days" in pieces.columns:
        columns["age_days"] = pieces["age_days"] + (new_first - first[row])
    return pieces.assign(**columns), person[row]


@dataclass(frozen=True, repr=False)
class CheckedModel:
    """What the checks need to know of a fitted case-series estimator.

    `template` is refitted with added terms. `log_weights` are those of a model of the end of
    observation. A model that lets events change later exposure names a `standard` one.
    """

    template: Any
    baseline: Baseline
    first_event_only: bool = False
    log_weights: Callable[[pd.DataFrame], pd.Series] | None = None
    standard: Any = None


def on_all_days(model: CheckedModel, study: Study) -> tuple[CheckedModel, Study]:
    """Put back the days that a control window or an excluded one left out of the design."""
    if study.source is None or all(getattr(study.transformer, k, None) is None for k in _ALL_DAYS):
        return model, study
    transformer = clone(study.transformer).set_params(**_ALL_DAYS).fit(study.cohort)
    study = replace(study, source=(transformer, study.cohort))
    design = rebuilt(study)
    estimator = converged(clone(model.template).fit(design))
    return replace(model, baseline=estimator._baseline), replace(study, design=design)


def with_cases(study: Study) -> pd.DataFrame:
    if not study.design["outcome"].any():
        raise NotEvaluated(Message("no cases"))
    return study.design


def exposures_of(study: Study) -> list[DrugExposure]:
    return builder_of(study.transformer).terms.exposures


def rebuilt(study: Study, **arguments: Any) -> pd.DataFrame:
    """Return the design matrix that other arguments of the transformer give."""
    design = clone(study.transformer).set_params(**arguments).fit_transform(study.cohort)
    for step in study.edits:
        try:
            design = clone(step).fit_transform(design)
        except (KeyError, ValueError, AttributeError) as error:
            raise NotEvaluated(
                Message(
                    "the step {step} fails with other terms in the design: {error}",
                    step=Label(type(step).__name__),
                    error=as_message(error),
                )
            ) from error
    return design


def fit_added_terms(
    study: Study, estimator: Any, design: pd.DataFrame, days: Mapping[str, Intervals]
) -> pd.DataFrame:
    """Refit with an indicator for each of `days`, and return their rows of the summary."""
    # As effects, they get a one-sided interval if no event falls in them.
    columns = {f"{EXPOSURE}check: {term}": each for term, each in days.items()}
    design = without_repeats(study, design)
    design = with_indicators(design, persons_of_rows(design, study.cohort), columns)
    summary = converged(clone(estimator).fit(design)).summary()
    summary = summary.loc[list(map(term_label, columns))].set_axis(list(days))
    ids, has_event = design["person_id"], design["outcome"] > 0
    summary["n_persons"] = [ids[design[key] == 1].nunique() for key in columns]
    summary["n_cases"] = [ids[has_event & (design[key] == 1)].nunique() for key in columns]
    summary.loc[summary["n_days"] == 0, "note"] = Message("no such day is analysed")
    return summary


def find_repeats(study: Study, design: pd.DataFrame) -> tuple[RepeatedCodes, Floats]:
    """Also return the days since the stratum's previous event, for the rows that have one."""
    rows = Intervals(pd.factorize(design["stratum"])[0], *days_of_rows(design))
    events = np.flatnonzero(numeric_values(design["outcome"]))
    events = events[np.argsort(rows.where(events).first_keys)]
    keys, gap = rows.where(events).first_keys, np.full(len(design), np.inf)
    gap[events[1:]] = np.diff(keys)
    rules = None if study.source is None else builder_of(study.transformer).splitter.rules
    return RepeatedCodes.of(keys, rows, rules.quarantine if rules else 0), gap


def without_repeats(study: Study, design: pd.DataFrame) -> pd.DataFrame:
    """Count a run of repeated codes once, or it would fail the checks of other assumptions."""
    found, gap = find_repeats(study, design)
    if not found.stands_out:
        return design
    return design.assign(outcome=design["outcome"] * (gap > found.quarantine))


def events_and_days(row: pd.Series) -> Message:
    return Message(
        "{events} event{s} in {days} days",
        s=Figure("s" * int(row["n_events"] != 1), row["n_cases"]),
        events=Count(row["n_events"], row["n_cases"]),
        days=Days(row["n_days"], row["n_persons"]),
    )
