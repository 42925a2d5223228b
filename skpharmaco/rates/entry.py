"""Warn when an incidence is too high, as earlier records or the other persons are missing."""

from itertools import pairwise

import numpy as np
from scipy import special

from skpharmaco.array_types import Floats
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.exceptions import DesignWarning
from skpharmaco.messages import Figure, Label, Message, warn
from skpharmaco.tables.times import read_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, run_starts

_EARLY_DAYS = 90
_TOLERATED_RATIO = 1.5
_P_VALUE = 0.001
_FEW_BEFORE = 0.25  # Of the records in as many days after the start.
_FEWEST_PERSONS, _NEARLY_ALL = 30, 0.99


def counts_at_entry(
    cohort: CohortArrays, records: Records, new: Records, at_risk: Intervals
) -> Floats:
    """Count around the first observed day of all but the newborn.

    Return the `records` just before and just after it; the `new` ones just after it and later; and
    the days `at_risk` just after it and later.
    """
    if any(cut["rule"] in ("since", "during") for cut in cohort.ledger.cuts):
        return np.zeros(6)  # Observation then starts with a treatment, which may raise the rate.
    entry = cohort.periods.where(run_starts(cohort.periods.person))
    start = np.full(len(cohort), MAX_DAY)
    start[entry.person] = entry.first
    if cohort.has("birth_date"):
        birth = read_times(cohort.frame["birth_date"])
        start[birth.known & (start - birth.days < _EARLY_DAYS)] = MAX_DAY

    def split(own: Records, *edges: int) -> list[int]:
        since = own.day - start[own.person]
        return [int(np.sum((first <= since) & (since < after))) for first, after in pairwise(edges)]

    own = start[at_risk.person]
    early = np.maximum(np.minimum(at_risk.last + 1, own + _EARLY_DAYS) - at_risk.first, 0)
    days = early[own < MAX_DAY].sum(), (at_risk.days - early)[own < MAX_DAY].sum()
    around = split(records, -_EARLY_DAYS, 0, _EARLY_DAYS)
    return np.r_[around, split(new, 0, _EARLY_DAYS, MAX_DAY), days].astype(float)


def warn_of_unseen_history(counts: Floats) -> None:
    """`counts` is the sum of `counts_at_entry` over the partitions."""
    before, after, early, later, early_days, later_days = counts
    if before >= _FEW_BEFORE * after or not (early and later_days):
        return
    share = _TOLERATED_RATIO * early_days / (_TOLERATED_RATIO * early_days + later_days)
    if special.betainc(early, later + 1, share) < _P_VALUE:  # The chance of so many early ones.
        message = Message(
            "The rate in the first {n} days of observation is {ratio:.1f} times the later one, and "
            "there are hardly any records from before. Persons whose earlier records are missing "
            "seem to count as new. Leave out the start of observation first, as with "
            "cohort.pharmaco.restrict(prior_observation='1y').",
            n=Label(_EARLY_DAYS),
            ratio=Figure(early * later_days / (max(later, 1) * early_days)),
        )
        warn(DesignWarning, message)


def warn_of_no_denominator(n_first_records: int, n_at_risk: int) -> None:
    if n_at_risk >= _FEWEST_PERSONS and n_first_records >= _NEARLY_ALL * n_at_risk:
        message = Message(
            "Nearly everybody at risk has a first record, as in an extract of cases or of users. "
            "The rate is then far above the population's. Give make_cohort a persons table with "
            "everybody, whether or not they have a record."
        )
        warn(DesignWarning, message)
