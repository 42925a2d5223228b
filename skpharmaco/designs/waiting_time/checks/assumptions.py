"""The checks of a waiting time distribution, alone or within a case-control study."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.causes import Cause
from skpharmaco.checks.contract import Check, Finding, Study, converged
from skpharmaco.designs.waiting_time.checks.goodness_of_fit import (
    MOST_BEYOND_WINDOW,
    MOST_OF_WINDOW,
)
from skpharmaco.messages import Count, Figure, Message

# Gives each drug's name, its fitted model, and the waiting times of its users who are no cases.
Fits = Callable[[Study], Iterable[tuple[str, Any, pd.DataFrame]]]

_MISFIT_LEVEL, _MISFIT_DISTANCE = 0.01, 0.02
_LATENT_MISFIT = 0.09  # Users who stop and restart give 0.08, and leave the odds ratio right.


def waiting_time_checks(fits: Fits, *, is_latent: bool = False) -> list[Check]:
    """The latent exposure model estimates an odds ratio, which can stand a worse fit."""
    tolerated = _LATENT_MISFIT if is_latent else _MISFIT_DISTANCE
    return [
        Check(
            "waiting time fit",
            partial(_waiting_time_fit, fits, tolerated),
            f"at most {tolerated}, or the difference is not significant",
            "The gaps between dispensings do not follow this distribution. Try another, or give it "
            "covariates such as the quantity dispensed. plot_waiting_time shows where it misses. "
            "If users often stop and restart, none may fit: in a case-control study, use a fixed "
            "window or the days of supply.",
            Cause.MODEL_MISFIT,
        ),
        Check(
            "waiting time window",
            partial(_waiting_time_window, fits),
            f"at most {MOST_OF_WINDOW:.2f}, and {MOST_BEYOND_WINDOW:.0%} of gaps beyond it",
            "The gaps between dispensings nearly fill the window. Take one several gaps long.",
            Cause.MODEL_MISFIT,
        ),
    ]


def _goodness(fits: Fits, study: Study) -> Iterator[tuple[str, pd.Series, Count]]:
    """Yield each model's drug, its goodness of fit, and the number of waiting times."""
    for drug, model, users in fits(study):
        n_times = Count(len(users), users["person_id"].nunique() if "person_id" in users else None)
        if len(users) == 0:
            yield (
                drug,
                pd.Series(np.nan, ["distance", "p_value", "beyond_window", "usual_gap"]),
                n_times,
            )
        else:
            fit = converged(model).goodness_of_fit(users)
            fit["usual_gap"] = np.mean(model.predict_duration(users, 0.8) / users["window"])
            yield drug, fit, n_times


def _waiting_time_fit(fits: Fits, tolerated: float, study: Study) -> Iterator[Finding]:
    for drug, fit, n_times in _goodness(fits, study):
        distance, p_value, note = (
            fit["distance"],
            fit["p_value"],
            Message("{n:,} waiting times", n=n_times),
        )
        if np.isnan(p_value):
            yield Finding(
                None, distance, drug, note=Message("{note} are too few for a test", note=note)
            )
        else:
            # Chance adds to a true misfit, by up to about one over the root of the number.
            chance = n_times.value**-0.5 if tolerated > _MISFIT_DISTANCE else 0
            passes = distance <= tolerated + chance or p_value > _MISFIT_LEVEL
            yield Finding(passes, distance, drug, p_value=p_value, note=note)


def _waiting_time_window(fits: Fits, study: Study) -> Iterator[Finding]:
    for drug, fit, n_times in _goodness(fits, study):
        usual, beyond = fit["usual_gap"], fit["beyond_window"]
        if np.isnan(usual + beyond):
            yield Finding(
                None, term=drug, note=Message("{n:,} waiting times give no fit", n=n_times)
            )
        else:
            passes = usual <= MOST_OF_WINDOW and beyond <= MOST_BEYOND_WINDOW
            yield Finding(
                passes,
                usual,
                drug,
                note=Message(
                    "{share:.1%} of the gaps outlast the window",
                    share=Figure(beyond, n_times.persons),
                ),
            )
