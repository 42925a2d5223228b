"""The baseline rate's terms for differences between persons, and for real drug effects."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from skpharmaco.array_types import Floats, Ints
from skpharmaco.checks.observed.follow_up import NEVER, Courses, Days, first_days
from skpharmaco.checks.observed.rates import Term
from skpharmaco.codes.sets import CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, pack, run_starts
from skpharmaco.timeline.lookups import latest_on_or_before

_LASTING_DAYS = 90  # A drug may act for this long after a prescription.
_SETTLING_DAYS = 180  # Keeps the share of the first few days from counting as much as a year's.
_MOST_LEVELS, _MOST_CODES = 30, 30


class Adjusted(NamedTuple):
    """What the studies allow for: a `comparator`, person `columns`, and `codes`, or all of them.

    The baseline rate must depend on these, or adjusting for them would gain nothing.
    """

    comparator: CodeSet | None = None
    columns: Sequence[str] = ()
    codes: Sequence[Sequence[CodeSet]] = ()
    all_codes: bool = False


def real_effects(drugs: Sequence[Courses], at_risk: Intervals) -> Term:
    """Return the term that takes up what the drugs did to the real events. It is not planted."""

    def values(on: Days) -> Floats:
        columns = [at_risk.locate(*on) >= 0]
        for courses in drugs:
            latest, is_treated = courses.latest(on)
            since = on.day - np.append(courses.records.day, -NEVER)[latest]
            is_first = np.append(courses.opens, False)[latest]
            columns += [is_treated, is_treated & is_first]
            columns += [since <= days for days in (0, 27, _LASTING_DAYS)]
        return np.column_stack(columns).astype(float)

    return Term(values, prior_sd=1.5)


def use_terms(drugs: Sequence[Courses], periods: Intervals, n_persons: int) -> dict[str, Term]:
    """Return the share of days in a course: of the drug, and of the drug or its comparator.

    An event changes its own case's share, so the share up to some months before is the instrument.
    """
    treated = [periods.overlap(courses.days) for courses in drugs]

    def term(own: Sequence[Intervals]) -> Term:
        def share(person: Ints, until: Ints) -> Floats:
            span = person, np.full_like(person, -MAX_DAY), until
            days = sum(each.covered_days(*span) for each in own)
            return np.asarray(days / (periods.covered_days(*span) + _SETTLING_DAYS))

        whole = share(np.arange(n_persons), np.full(n_persons, MAX_DAY))
        # The rate of a few very heavy users must not run away.
        top = np.quantile(whole[whole > 0], 0.98) if whole.any() else 1.0
        whole = np.minimum(whole / top, 1)
        return Term(
            lambda on: whole[on.person, None],
            lambda on: np.minimum(share(on.person, on.day - _LASTING_DAYS) / top, 1)[:, None],
            prior_sd=1.5,
            needs_evidence=True,
        )

    return {"use": term(treated[:1])} | ({"use of either": term(treated)} if drugs[1:] else {})


def column_terms(cohort: CohortArrays, keys: Sequence[str]) -> dict[str, Term]:
    """Return a term for each column of numbers or of a few levels. A missing value is average."""
    terms = {}
    for key in keys:
        column = cohort.frame[key]
        if types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype):
            values = column.astype(float)
            scores = ((values - values.mean()) / (2 * values.std())).fillna(0).clip(-2, 2)
            terms[f"column {key}"] = Term(_by_person(scores.to_numpy(), lambda x: x), prior_sd=1.0)
        elif 1 < len((found := pd.factorize(column))[1]) <= _MOST_LEVELS:
            dummies = np.arange(len(found[1])).__eq__
            terms[f"column {key}"] = Term(_by_person(found[0], dummies), prior_sd=1.0)
    return terms


def _by_person(values: np.ndarray, expand: Callable[..., Floats]) -> Callable[[Days], Floats]:
    return lambda on: np.asarray(expand(values[on.person, None]), dtype=float)


def code_terms(
    cohort: CohortArrays, adjusted: Adjusted, studied: Sequence[Records], onset: Ints
) -> dict[str, Term]:
    """Return whether each code is ever on record, with whether it already was as the instrument."""
    n_persons = len(cohort)
    firsts = [
        np.minimum.reduce([first_days(cohort.records_of(own), n_persons) for own in sets])
        for sets in adjusted.codes
    ]
    if adjusted.all_codes:
        firsts += [first_days(own, n_persons) for own in _predictive_codes(cohort, studied, onset)]

    def term(first: Ints) -> Term:
        return Term(
            lambda on: (first[on.person, None] < NEVER).astype(float),
            lambda on: (first[on.person] < on.day)[:, None].astype(float),
            prior_sd=1.0,
        )

    return {f"code {k}": term(first) for k, first in enumerate(firsts)}


def _predictive_codes(
    cohort: CohortArrays, studied: Sequence[Records], onset: Ints
) -> list[Records]:
    """Return the records of the codes after which the rate of first events differs the most."""
    periods = cohort.periods
    at_risk = periods.clipped(-MAX_DAY, onset[periods.person])
    is_case = latest_on_or_before(at_risk.last_keys, np.arange(len(cohort)), onset)
    is_case = np.append(at_risk.last, -NEVER)[is_case] == onset
    rate, ranked = is_case.sum() / max(at_risk.days.sum(), 1), []
    for table in (cohort.prescriptions, cohort.events):
        own = [each.code for each in studied if each.name == table.name]
        others = table.where(~np.isin(table.code, np.concatenate([table.code[:0], *own])))
        order = np.argsort(pairs := pack(others.person, others.code), kind="stable")
        first = others.where(order[run_starts(pairs[order])])
        days = at_risk.covered_days(first.person, first.day + 1, np.full(len(first), MAX_DAY))
        observed = np.bincount(first.code, is_case[first.person] & (days > 0))
        expected = np.bincount(first.code, days * rate)
        evidence = np.abs(observed - expected) / np.sqrt(expected + 1)
        ranked += [(evidence[code], first, code) for code in np.flatnonzero(evidence > 3)]
    ranked.sort(key=lambda each: -each[0])
    return [first.where(first.code == code) for _, first, code in ranked[:_MOST_CODES]]
