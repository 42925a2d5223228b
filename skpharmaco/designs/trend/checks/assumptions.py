"""The checks of trend-in-trend."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone

from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, NotEvaluated, Study, converged, gap_within
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.designs.trend.statistics import WEAK_TREND
from skpharmaco.messages import Figure, Message

_MISFIT_LEVEL = 0.01
_TOLERATED_FACTOR = 1.04  # The check must fire reliably at a bias of 5%.


def _trend_strength(study: Study) -> Iterator[Finding]:
    strength = study.estimator.trend_strength_
    term = study.estimator.effect_names_[0]
    yield Finding(strength >= WEAK_TREND, strength, term, note=Message(""))


def _trend_fit(study: Study) -> Iterator[Finding]:
    test = study.estimator.goodness_of_fit()
    if np.isnan(test["p_value"]):
        raise NotEvaluated(Message("there is no estimate, or there are too few events for a test"))
    note = Message(
        "chi-square {statistic:.1f} on {df:.0f} degrees of freedom",
        statistic=Figure(test["statistic"]),
        df=Figure(test["df"]),
    )
    dispersion, p_value = test["statistic"] / test["df"], test["p_value"]
    yield Finding(p_value > _MISFIT_LEVEL, dispersion, p_value=p_value, note=note)


def recurrence_check(with_every_event: Callable[[CohortArrays], pd.DataFrame]) -> Check:
    return Check(
        "rare outcome",
        partial(_recurrences, with_every_event),
        f"within {_TOLERATED_FACTOR - 1:.0%} of 1, or the difference is not significant",
        "Only one event a person and period counts. Take a shorter period.",
        Cause.COMMON_EVENT,
        (Cause.REPEATED_CODES,),
    )


def _recurrences(
    with_every_event: Callable[[CohortArrays], pd.DataFrame], study: Study
) -> Iterator[Finding]:
    """Compare the estimate with one that also counts a person's later events in a period."""
    tables = study.design, with_every_event(study.cohort)
    for step in study.edits:
        tables = tables[0], step.transform(tables[1])
    own, full = study.estimator, converged(clone(study.estimator).fit(tables[1]))
    n_own, n_all = (int(each[["n11", "n01"]].to_numpy().sum()) for each in tables)
    if not np.isfinite([own.coef_[0], full.coef_[0]]).all():
        raise NotEvaluated(Message("there is no finite estimate"))
    # The further events bring their share of the variance.
    se = np.sqrt(full.covariance_[0, 0] * (n_all - n_own) / n_all)
    note = Message("{ratio:.3g} with every event", ratio=Figure(np.exp(full.coef_[0])))
    gap = own.coef_[0] - full.coef_[0]
    yield gap_within(gap, se, _TOLERATED_FACTOR, own.effect_names_[0], note)


TREND_CHECKS = [
    Check(
        "strength of the trend",
        _trend_strength,
        f"at least {WEAK_TREND:.0f}",
        "Use of the drug changes too little to identify its effect. Study years in which it rose "
        "or fell, or take fewer strata or longer periods.",
        Cause.MODEL_MISFIT,
    ),
    Check(
        "trend model fit",
        _trend_fit,
        f"p > {_MISFIT_LEVEL}",
        "The events follow a trend that the model lacks, so the interval is too narrow. Leave out "
        "years in which recording changed. If events are seasonal, use period='year'.",
        Cause.MODEL_MISFIT,
        (Cause.REPEATED_CODES,),
    ),
]
