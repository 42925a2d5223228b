"""Cubic splines in age, season and calendar time, and rows on which they are accurate to the day.

A spline's coefficients are its values at its knots. Time is cut into pieces at and between
the knots, and each piece into up to four rows that take the spline's values at the
points of Gauss's rule, so that their sum is that over the days.
"""

from __future__ import annotations

import calendar
import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from skpharmaco.arguments import one_of, whole_number
from skpharmaco.array_types import Floats, Ints
from skpharmaco.designs.sccs.time_effects.spline_rows import MOST_ROWS
from skpharmaco.exceptions import DesignWarning
from skpharmaco.limits import check_size
from skpharmaco.messages import Count, Label, Message, warn
from skpharmaco.timeline.keys import blocks

YEAR = 365.2425  # The calendar's own mean year, so that a season does not drift.
_DEFAULT_KNOTS = 6
_FEWEST_KNOTS = {"age": 2, "season": 3, "calendar": 2, "window": 2}
_PIECES_BETWEEN_KNOTS = 1
_MOST_POWER_KNOTS = 12  # Truncated powers lose digits as the knots close in.
_MANY_EVENTS = 2_000  # With fewer, a spline can be very steep, and more rows cost little.
_WEAK_SEASON, _STRONG_SEASON = 6, 40  # Roots of the chi-square of the events' months.
_SLIGHT_SEASON = 0.4
_TIMES_A_KNOT = 3


@dataclass(frozen=True, repr=False)
class Spline:
    """A natural cubic spline, straight beyond its outer knots, or one that repeats every year.

    There are `finer` pieces between two knots. One that spanned them would need `most_rows`.
    """

    knots: Floats
    periodic: bool = False
    finer: int = 4
    most_rows: int = MOST_ROWS

    def basis(self, x: Floats | Ints) -> Floats:
        """Return the weight of each knot's value in the spline's value at `x`, (n, n_knots)."""
        unit = np.eye(len(self.knots))
        if self.periodic:
            return CubicSpline(self._edges, np.r_[unit, unit[:1]], bc_type="periodic")(x)
        spline = CubicSpline(self.knots, unit, bc_type="natural")
        inside = np.clip(x, self.knots[0], self.knots[-1])
        values, beyond = spline(inside), np.flatnonzero(x != inside)
        values[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], 1)
        return values

    def columns(self, x: Floats | Ints, knots: list[int]) -> Floats:
        """Return some `knots`' part of `basis`, transposed: faster, but with more rounding."""
        if len(self.knots) > _MOST_POWER_KNOTS:
            return np.ascontiguousarray(self.basis(x).T[knots])
        # Every cubic spline is a sum of truncated powers, whose weights a few points settle.
        edges = self._edges
        probes = np.linspace(edges[:-1], edges[1:], 5).ravel()
        weights = np.linalg.lstsq(self._powers(probes).T, self.basis(probes), rcond=None)[0].T[
            knots
        ]
        columns = np.empty((len(knots), len(x)))
        for rows in blocks(len(x), 1 << 13):
            own = x[rows] - YEAR * np.floor(x[rows] / YEAR) if self.periodic else x[rows]
            np.matmul(weights, self._powers(own), out=columns[:, rows])
        return columns

    def cuts(self, lowest: int, highest: int) -> Ints:
        """Return the days from `lowest` to `highest` on which a piece starts."""
        n_pieces = self.finer * _PIECES_BETWEEN_KNOTS
        widths = np.maximum(np.diff(self.knots) / n_pieces, 1)
        between = [np.linspace(left, right, n_pieces + 1) for left, right in pairwise(self.knots)]
        below = np.arange(self.knots[0], lowest, -widths[0])
        above = np.arange(self.knots[-1], highest + 1, widths[-1])
        cuts = np.unique(np.rint(np.concatenate([below, *between, above])).astype(np.int64))
        return cuts[(cuts > lowest) & (cuts <= highest)]

    def rows_needed(self, start: Ints, days: Ints) -> Ints:
        """Return how many rows sum the spline accurately over pieces of `days` from `start`."""
        widths = np.diff(self._edges)
        width = (
            widths[0]
            if self.periodic
            else widths[np.searchsorted(self.knots[1:-1], start, "right")]
        )
        share = (days - 1) / width
        # The error of each rule grows with a power of the share; these keep them alike.
        limits = [0, *((n / self.most_rows) ** 2 for n in range(2, self.most_rows))]
        n_rows = np.ones(len(days), dtype=np.int32)
        for limit in limits:
            n_rows += share > limit
        return n_rows

    @property
    def _edges(self) -> Floats:
        return np.r_[self.knots, self.knots[0] + YEAR] if self.periodic else self.knots

    def _powers(self, x: Floats | Ints) -> Floats:
        """Return 1, x, its square, and its cube beyond each knot; all straight past the ends."""
        edges = self._edges
        knots, x = ((each - edges[0]) / (edges[-1] - edges[0]) for each in (edges[:-1], x))
        inside = np.clip(x, 0, 1)
        powers = np.empty((3 + len(knots), len(x)))
        powers[0], powers[1], powers[2] = 1, x, inside * (2 * x - inside)
        beyond = 3 * np.maximum(x - 1, 0)
        for power, knot in zip(powers[3:], knots, strict=True):
            past = np.maximum(inside, knot)
            past -= knot
            np.add(past, beyond, out=power)
            power *= past
            power *= past
        return powers


def knot_counts(spec: Any) -> dict[str, int]:
    """Read `n_knots`: one number for every spline, or a number for some by name."""
    given = spec if isinstance(spec, Mapping) else dict.fromkeys(_FEWEST_KNOTS, spec)
    counts = dict.fromkeys(_FEWEST_KNOTS, _DEFAULT_KNOTS)
    for name, count in given.items():
        one_of(name, "A key of n_knots", _FEWEST_KNOTS)
        counts[name] = max(whole_number(count, "n_knots", minimum=2), _FEWEST_KNOTS[name])
        check_size("knots", counts[name], "n_knots")
    return counts


def learn_spline(name: str, days: Ints, n_knots: int) -> Spline | None:
    """Place knots among the events' `days`; fewer, with a warning, if those are too few."""
    times = np.unique(days % int(YEAR) if name == "season" else days)
    supported = max(len(times) // _TIMES_A_KNOT, _FEWEST_KNOTS[name])
    kept = min(n_knots, supported) if len(times) >= _FEWEST_KNOTS[name] else 0
    if kept < n_knots and len(times):
        outcome = (
            Message("it has {n}", n=Count(kept))
            if kept
            else Message("{name} is not adjusted for", name=Label(name))
        )
        warn(
            DesignWarning,
            Message(
                "The {name} spline cannot have {n_knots} knots with {n} distinct event times, so "
                "{outcome}. Lower n_knots, or use bands.",
                name=Label(name),
                n_knots=Label(n_knots),
                n=Count(len(times)),
                outcome=outcome,
            ),
        )
    if kept == 0:
        return None
    if name == "season":
        return _season_spline(np.arange(kept) * YEAR / kept, days)
    return Spline(np.quantile(times, np.linspace(0.025, 0.975, kept), method="nearest") * 1.0)


def window_spline(first: int, last: int, n_knots: int, n_events: int) -> Spline:
    """Place knots over a risk window, closer where it opens: risks change fastest there."""
    knots = first + (last - first) * np.linspace(0, 1, n_knots) ** 1.5
    return Spline(np.unique(np.rint(knots)), finer=8 if n_events < _MANY_EVENTS else 1)


def season_label(day: float) -> str:
    """Name a day of the year, counted from 0."""
    date = datetime.date(1970, 1, 1) + datetime.timedelta(min(round(day), 364))
    return f"{date.day} {calendar.month_abbr[date.month]}"


def _season_spline(knots: Floats, days: Ints) -> Spline:
    """A season makes most of a design's rows, so a weak one in a large study gets fewer."""
    counts = np.histogram(days % YEAR, bins=12, range=(0, YEAR))[0]
    unevenness = np.sqrt(((counts - counts.mean()) ** 2).sum() / counts.mean())
    if len(days) < _MANY_EVENTS or unevenness > _STRONG_SEASON:
        return Spline(knots, periodic=True, finer=2)
    # In standard errors, a rule errs by the season's squared amplitude times the root of the count.
    is_weak = unevenness < _WEAK_SEASON or unevenness**2 / np.sqrt(len(days)) < _SLIGHT_SEASON
    return Spline(knots, periodic=True, finer=1, most_rows=3 if is_weak else 4)
