"""The checks of trend-in-trend."""

from collections.abc import Iterator

import numpy as np

from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, NotEvaluated, Study
from skpharmaco.designs.trend.statistics import WEAK_TREND
from skpharmaco.messages import Figure, Message

_MISFIT_LEVEL = 0.01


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
