"""The checks of a case-control study: counts that `fit` makes, and a model for `diagnose`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.array_types import Ints, Mask
from skpharmaco.causes import Cause, warn_of
from skpharmaco.checks.contract import (
    Check,
    Finding,
    NotEvaluated,
    Study,
    converged,
    ratio_within,
    wald_limits,
)
from skpharmaco.cohort.arrays import Records
from skpharmaco.designs.case_control.exposures import Recency, window_label
from skpharmaco.designs.case_control.look_back import LookBack
from skpharmaco.matrix.columns import ADJUST, COMPARATOR, EXPOSURE, term_label
from skpharmaco.messages import Count, Figure, Label, Message
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.windows import OPEN_END

# Gives the design matrix with more terms, and the names of those columns.
WithEarlierUse = Callable[[Study], tuple[pd.DataFrame, list[str]]]

_TOLERATED_RATIO = 1.1
_FEWEST_NEVER_USERS = 0.1
_PAST_USE_RATIO, _PAST_USE_Z = 1.25, 3.0


def warn_of_later_records(study: LookBack, names: Sequence[str]) -> None:
    """Warn of person columns that `add_history` made from records after the index date."""
    frame, sources = study.cohort.frame, study.cohort.ledger.sources
    for name in (name for name in names if name in sources):
        anchor, window = sources[name]["anchor"], sources[name]["window"]
        if window is None or anchor not in frame.columns:
            continue
        last_read = read_times(frame[anchor]).days[study.person] + window[1]
        if n_late := np.count_nonzero(last_read > study.index_day):
            evidence = Message(
                "The window of {name!r} ends after the index date for {n:,} cases and controls, so "
                "the event itself can change that column.",
                name=Label(name),
                n=Count(n_late),
            )
            remedy = Message(
                "Call add_history after sample_controls, with anchor='index_date' and a window "
                "that ends before day 0."
            )
            warn_of(Cause.ADJUSTED_FOR_CONSEQUENCE, evidence, remedy)


def warn_of_risk_in_past_users(
    study: LookBack, is_case: Mask, stratum: Ints, records: Records, drug: str
) -> None:
    """Compare those whose last dispensing is before the look-back with those who have none.

    No window within the look-back can explain a difference, by Mantel and Haenszel's test.
    """
    rows = ~study.has_record(records)
    past, case, stratum = study.ever(records)[rows], is_case[rows], stratum[rows]
    cells = np.bincount(4 * stratum + 2 * case + past, minlength=4 * (stratum.max(initial=0) + 1))
    cells = cells.reshape(-1, 4).astype(float)
    d, c, b, a = cells[cells.sum(axis=1) > 1].T
    n = a + b + c + d
    above, below = (a * d / n).sum(), (b * c / n).sum()
    variance = ((a + b) * (c + d) * (a + c) * (b + d) / (n * n * (n - 1))).sum()
    if above > _PAST_USE_RATIO * below > 0 and above - below > _PAST_USE_Z * np.sqrt(variance):
        evidence = Message(
            "Past users of {drug!r}, with none in the look-back, have {ratio:.2f} times the odds "
            "of persons who never used it. Users probably differ from non-users in a lasting way. "
            "That inflates the estimate, and a search over window then favours the longest, "
            "whatever the drug does.",
            drug=Label(drug),
            ratio=Figure(above / below),
        )
        remedy = Message(
            "Choose the window and estimate the effect within persons, with SCCSTransformer and "
            "SCCS on the cohort from before sampling."
        )
        warn_of(Cause.USERS_DIFFER, evidence, remedy)


def earlier_use(
    study: LookBack, recency: Recency, records: Records, column: str
) -> dict[str, np.ndarray]:
    """Return terms for the use just before the windows, and for any before that.

    The second makes never-use the reference, so it is left out where nearly all have used the drug.
    """
    days = recency.days
    before = (days, days + max(2 * days, 30) - 1)
    longer = replace(recency, windows=[*recency.windows, before, (before[1] + 1, OPEN_END)])
    *_, recent, past = longer.terms(study, records)
    terms = {f"{column} {window_label(before)}": recent.view(np.int8)}
    if np.count_nonzero(~study.ever(records)) > _FEWEST_NEVER_USERS * len(past):
        terms[f"{ADJUST}past use of {term_label(column)}"] = past.view(np.int8)
    return terms


def beyond_window_check(with_earlier_use: WithEarlierUse) -> Check:
    return Check(
        "risk beyond the window",
        partial(_risk_beyond_window, with_earlier_use),
        f"lower limit at most {_TOLERATED_RATIO}",
        "Use exposure='supply', or lengthen window or grace_period. If the check still fails, "
        "users differ from non-users in a lasting way.",
        Cause.LONG_EFFECT,
        (Cause.FUTURE_USERS, Cause.USERS_DIFFER, Cause.LATE_REFILLS),
    )


def _risk_beyond_window(with_earlier_use: WithEarlierUse, study: Study) -> Iterator[Finding]:
    """What a drug shares with its comparator is no bias, so there the two are contrasted."""
    design, added = with_earlier_use(study)
    for step in study.edits:
        design = step.transform(design)
    if not set(added) <= set(design.columns):
        raise NotEvaluated(Message("a step of the pipeline drops the added term"))
    fit = converged(clone(study.estimator).fit(design))
    place = {key: fit.term_names_.index(term_label(key)) for key in added}
    comparators = [place[key] for key in added if key.startswith(COMPARATOR)]
    for key in (key for key in added if key.startswith(EXPOSURE)):
        terms, label = [place[key], *comparators], term_label(key)
        weights = np.array([1.0, -1.0])[: len(terms)]
        cases = design["person_id"][(design[key] != 0) & (design["outcome"] == 1)]
        note = Message("{n} cases", n=Count(len(cases), cases.nunique()))
        if not np.isfinite(fit.coef_[terms]).all():
            yield Finding(None, term=label, note=Message("{note} give no estimate", note=note))
            continue
        se = np.sqrt(weights @ fit.covariance_[np.ix_(terms, terms)] @ weights)
        limits = wald_limits(weights @ fit.coef_[terms], se)
        if comparators:
            note = Message("{note}, against the comparator's", note=note)
        yield ratio_within(limits, _TOLERATED_RATIO, label, note, or_below=True)
