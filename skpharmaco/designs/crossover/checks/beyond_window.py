"""The odds ratio of the periods that follow exposure, for the check of the window's length."""

import numpy as np

from skpharmaco.array_types import Ints, Mask
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.crossover.period_terms import PeriodRules
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.exposure.supply import dispensed

UNEXPOSED, EXPOSED, BEYOND = range(3)
_FEWEST_DAYS_BEYOND = 28


def days_beyond(rules: PeriodRules, cohort: CohortArrays) -> int:
    """Look two windows further, or to the end of the usual supply if that is later."""
    periods = rules.periods
    if periods.exposure != "dispensed":
        return _FEWEST_DAYS_BEYOND
    days = max(2 * periods.window, _FEWEST_DAYS_BEYOND)
    own = cohort.records_by_table([drug.codes for drug in rules.drugs])[0]
    try:
        supply = dispensed(own).days
    except (DesignError, RecordError):  # This exposure needs no supplies, so they may be missing.
        return days
    return max(days, int(np.median(supply)) - periods.window) if len(supply) else days


def log_ratio_beyond(stratum: Ints, is_case_period: Mask, state: Ints) -> tuple[float, float]:
    """Return the log odds ratio of `BEYOND` against `UNEXPOSED`, and its variance; NaN if none.

    The states follow each other in one direction, which biases a conditional or a pairwise
    likelihood whenever the drug has an effect. This needs only steady use: once each case is
    weighted by the inverse of their rate ratio, every state is as common in case periods as in
    control periods. Those equations are linear in the weights. Rows are sorted by stratum.
    """
    stratum = np.unique(stratum, return_inverse=True)[1]
    own = np.eye(3)[state[is_case_period]]
    cells = (3 * stratum + state)[~is_case_period]
    controls = np.bincount(cells, minlength=own.size).reshape(own.shape)
    excess = (own * controls.sum(axis=1, keepdims=True) - controls)[:, EXPOSED:]
    totals = excess.T @ own
    n_sides = np.array([np.sum(excess[:, -1] > 0), np.sum(excess[:, -1] < 0)])
    if not n_sides.all() or np.linalg.matrix_rank(totals[:, EXPOSED:]) < 2:
        return np.nan, np.nan
    inverse = np.linalg.inv(totals[:, EXPOSED:])
    weight = np.r_[1.0, -inverse @ totals[:, UNEXPOSED]]
    if weight[BEYOND] <= 0:
        return np.nan, np.nan
    influence = (own @ weight) * (excess @ inverse[-1]) / weight[BEYOND]
    # A sandwich on few cases can be far too small.
    return -float(np.log(weight[BEYOND])), float(max(influence @ influence, np.sum(1 / n_sides)))
