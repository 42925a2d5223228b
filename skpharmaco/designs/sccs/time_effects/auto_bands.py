"""Choose the age bands of ``age_bands="auto"``, and warn if the ageing within them matters.

The rate is taken to be constant within a band, so a band that is long against a case's
observation leaves most of their ageing unadjusted. Bands with few events bias the estimate too.
"""

from collections.abc import Iterable

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.exceptions import DesignWarning
from skpharmaco.messages import Label, Message, warn
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import run_starts

_MOST_COARSE_BANDS = 20
_MOST_BANDS = 200
_BANDS_IN_OBSERVATION = 6
_EVENTS_A_BAND = 25
_EVENTS_ACROSS_A_CUT = 3
_CRITICAL_Z = 2.33
_MATERIAL_SHIFT = 0.5  # Standard errors.


def auto_cuts(ages: Intervals, case: Ints, event_age: Ints, group: Ints | int) -> tuple[Ints, bool]:
    """Return the ages at which a band starts, and whether the bands are still too long.

    `ages` are the cases' observed ages. Each event has a `case`, an age and a `group`, whose age
    effects are its own.
    """
    cuts = quantile_cuts(event_age)
    if len(event_age) == 0:
        return cuts, False
    youngest, oldest = _reach(ages, case)
    # Half of the events lie between the quartiles, and so do half of the bands.
    spread = 2 * np.ptp(np.quantile(event_age, [0.25, 0.75]))
    wanted = round(_BANDS_IN_OBSERVATION * spread / np.median(oldest - youngest + 1))
    group = np.broadcast_to(group, len(case))
    sizes = np.bincount(group)
    n_bands = min(wanted, sizes[sizes > 0].min() // _EVENTS_A_BAND, _MOST_BANDS)
    if n_bands >= 1.5 * (len(cuts) + 1):  # That more than halves what the bands miss.
        finer = _between_events(event_age, n_bands)
        for own in (group == k for k in np.flatnonzero(sizes)):
            finer = finer[_is_estimable(finer, youngest[own], event_age[own], oldest[own])]
        cuts = max(cuts, finer, key=len)
    return cuts, 2 * (len(cuts) + 1) < wanted


def well_crossed(cuts: Ints, ages: Intervals, case: Ints) -> Ints:
    """Keep the cuts that enough cases cross, on the analysed days whose `ages` are given.

    The effect of another cut would be fitted to the event that placed it, which inflates the ratio.
    """
    entered, left = (np.searchsorted(np.sort(age), cuts) for age in _reach(ages, case))
    return cuts[entered - left >= 2 * _EVENTS_ACROSS_A_CUT]


def _reach(ages: Intervals, case: Ints) -> tuple[Ints, Ints]:
    first, after = (np.searchsorted(ages.person, case, side) for side in ("left", "right"))
    return ages.first[first], ages.last[after - 1]


def quantile_cuts(ages: Ints) -> Ints:
    """About sqrt(n) / 2 bands, each of which holds an event."""
    if len(ages) == 0:
        return ages
    return _quantiles(ages, min(round(np.sqrt(len(ages)) / 2), _MOST_COARSE_BANDS))


def _quantiles(ages: Ints, n_bands: int) -> Ints:
    cuts = np.unique(np.quantile(ages, np.arange(1, n_bands) / max(n_bands, 1), method="higher"))
    return cuts[cuts > ages.min()].astype(np.int64)


def _between_events(ages: Ints, n_bands: int) -> Ints:
    """Cut halfway between two events. Many bands that each open with an event bias the fit."""
    ages = np.sort(ages)
    after = np.arange(1, n_bands) * len(ages) // n_bands
    # Events on one day cannot be parted, so they go to the side on which most of them lie.
    low, high = (np.searchsorted(ages, ages[after], side) for side in ("left", "right"))
    after = np.unique(np.where(after - low < high - after, low, high))
    after = after[(after > 0) & (after < len(ages))]
    # Where the middle is no whole day, rounding up and down take turns.
    cuts = (ages[after - 1] + ages[after] + 1 + np.arange(len(after)) % 2) // 2
    return cuts.astype(np.int64)


def _is_estimable(cuts: Ints, youngest: Ints, event_age: Ints, oldest: Ints) -> Mask:
    """Mark the cuts with events on both sides among the cases who cross them, or no such case."""
    entered, had_event, left = (
        np.searchsorted(np.sort(age), cuts) for age in (youngest, event_age, oldest)
    )
    before, after = had_event - left, entered - had_event
    return (np.minimum(before, after) >= _EVENTS_ACROSS_A_CUT) | (entered == left)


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
