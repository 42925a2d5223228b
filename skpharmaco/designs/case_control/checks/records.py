"""The checks of a case-control study: counts that `fit` makes, and a model for `diagnose`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.arguments import Arguments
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
from skpharmaco.checks.outcome_dependence import warn_of_selection_after_use
from skpharmaco.checks.same_day import warn_of_same_day_treatment
from skpharmaco.checks.unseen_supplies import warn_of_unseen_supplies
from skpharmaco.cohort.arrays import Records
from skpharmaco.designs.case_control.checks.earlier_use import (
    earlier_use_check,
    later_use_check,
    warn_of_users_alone,
    with_past_users,
)
from skpharmaco.designs.case_control.design_matrix import MatrixBuilder
from skpharmaco.designs.case_control.exposures import Recency, window_label
from skpharmaco.designs.case_control.look_back import LookBack
from skpharmaco.designs.waiting_time.checks.assumptions import waiting_time_checks
from skpharmaco.designs.waiting_time.estimator import WaitingTimeDistribution
from skpharmaco.matrix.columns import ADJUST, COMPARATOR, EXPOSURE, term_label
from skpharmaco.messages import Count, Figure, Label, Message
from skpharmaco.selection.attrition import Attrition
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import pack
from skpharmaco.timeline.windows import OPEN_END

_TOLERATED_RATIO = 1.1
_FEWEST_NEVER_USERS = 0.1
_PAST_USE_RATIO, _PAST_USE_Z = 1.25, 3.0


def case_control_checks(builder: MatrixBuilder, has_comparator: bool) -> list[Check]:
    found = []
    if (probability := builder.probability) is not None:

        def controls(study: Study) -> Iterator[tuple[str, WaitingTimeDistribution, pd.DataFrame]]:
            eligible, is_case = builder.eligible(study.cohort, Attrition(study.cohort))
            return probability.fits(eligible.where(~is_case))

        found += waiting_time_checks(controls)
    if builder.has_windows:
        found.append(_beyond_window_check(builder))
    # What users share with those of a comparator is no bias.
    if builder.drugs and not has_comparator:
        found.append(earlier_use_check(builder))
    return found + [later_use_check(builder)] * bool(builder.drugs)


def warn_of_biases(
    builder: MatrixBuilder, arguments: Arguments, study: LookBack, is_case: Mask
) -> None:
    """`arguments` are the transformer's, and `study` the persons who are analysed."""
    cohort, recency, adjusted = study.cohort, builder.recency, builder.adjustment.carried.of_person
    _warn_of_later_records(study, [arguments["exposure"]] * (not builder.drugs) + adjusted)
    warn_of_selection_after_use(cohort, builder.cases.event)
    # A look-back beyond the window is how a search over windows is set up.
    is_search = builder.exposure == "window" and builder.look_back > builder.lag + builder.window
    is_crude = not (adjusted or builder.adjustment.derived) and arguments["comparator"] is None
    if each_drug := builder.records(cohort):
        warn_of_users_alone(study, each_drug)
    for drug, records in zip(builder.drugs, each_drug, strict=True):
        name = drug.codes.name
        if recency.mixes_day_zero and not builder.lag:
            event_keys = pack(study.person, study.index_day)[is_case]
            remedy = Message("Leave that day out with lag=1.")
            warn_of_same_day_treatment(event_keys, records.keys, name, remedy)
        if recency.on_supply and arguments["window"] is not None and not recency.labelled:
            days_read = Intervals(study.person, study.windows.last, study.windows.last)
            supplies = recency.supply.from_own_day().days(study.known(records))
            warn_of_unseen_supplies(cohort, name, records, supplies, days_read)
        if is_search and is_crude and not recency.labelled:
            whole = study.with_length(builder.look_back - builder.lag)
            _warn_of_risk_in_past_users(whole, is_case, _sets(builder, study), records, name)


def _sets(builder: MatrixBuilder, study: LookBack) -> Ints:
    if not builder.matched:
        return np.zeros(len(study.person), dtype=np.int64)
    return pd.factorize(study.column("match_id", "A matched study"))[0]


def _warn_of_later_records(study: LookBack, names: Sequence[str]) -> None:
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


def _warn_of_risk_in_past_users(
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


def _earlier_terms(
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


def _beyond_window_check(builder: MatrixBuilder) -> Check:
    return Check(
        "risk beyond the window",
        partial(_risk_beyond_window, builder),
        f"lower limit at most {_TOLERATED_RATIO}",
        "Use exposure='supply', or lengthen window or grace_period. If the check still fails, "
        "users differ from non-users in a lasting way.",
        Cause.LONG_EFFECT,
        (Cause.FUTURE_USERS, Cause.USERS_DIFFER, Cause.LATE_REFILLS),
    )


def _risk_beyond_window(builder: MatrixBuilder, study: Study) -> Iterator[Finding]:
    """What a drug shares with its comparator is no bias, so there the two are contrasted."""
    cohort, eligible = study.cohort, with_past_users(builder, study.cohort)
    columns: dict[str, np.ndarray] = {}
    for drug, records in zip(builder.drugs, builder.records(cohort), strict=True):
        columns |= _earlier_terms(eligible, builder.recency, records, drug.column)
    added = [key for key in columns if not key.startswith(ADJUST)]
    design = builder.build(cohort, Attrition(cohort)).assign(**columns)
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
