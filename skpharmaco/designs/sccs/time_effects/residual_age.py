"""Warn when automatic age bands are long, and the ageing within them moves the estimate."""

from collections.abc import Iterable

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.exceptions import DesignWarning
from skpharmaco.messages import Label, Message, warn
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import run_starts

_CRITICAL_Z = 2.33
_MATERIAL_SHIFT = 0.5  # Standard errors.


def warn_of_residual_age(
    rows: Intervals, is_event: Mask, exposed: Mask, band: list[Ints], terms: Iterable[Ints]
) -> None:
    """`band` holds each row's stratum and age band, and `terms` all that the model tells apart.

    Where no term changes, the model spreads events evenly, so their mean position there measures
    the trend that it misses. That matters only if exposure comes early or late within a band.
    """
    new_band = np.logical_or.reduce([run_starts(values) for values in band])
    events = np.flatnonzero(is_event & ~new_band)  # A band may have been cut at an event.
    if len(events) == 0:
        return
    opens = np.r_[True, rows.first[1:] != rows.last[:-1] + 1]
    opens |= np.logical_or.reduce([new_band, *map(run_starts, terms)])
    stretch = np.cumsum(opens)[events] - 1
    first, last = rows.first[opens][stretch], rows.last[np.roll(opens, -1)][stretch]
    score = (rows.first[events] - (first + last) / 2).sum()
    information = (((last - first + 1.0) ** 2 - 1) / 12).sum()
    if score**2 <= _CRITICAL_Z**2 * information:
        return

    cell, days, day = np.cumsum(new_band) - 1, rows.days, (rows.first + rows.last) / 2

    def mean(values: Floats | Mask) -> Floats:
        return (np.bincount(cell, days * values) / np.bincount(cell, days))[cell[events]]

    share = mean(exposed)
    covariance, variance = (mean(exposed * day) - share * mean(day)).sum(), share @ (1 - share)
    if variance > 0 and abs(score / information * covariance) > _MATERIAL_SHIFT * np.sqrt(variance):
        warn(
            DesignWarning,
            Message(
                "age_bands='auto' has too few events to make bands much shorter than a case's "
                "observation. Events still come {side} within the bands than they should, and "
                "exposure changes with time there, so the estimate is likely to be confounded by "
                "age. Use age_bands='spline'.",
                side=Label("later" if score > 0 else "earlier"),
            ),
        )
