"""Age, season and calendar time without bands: splines, and the semiparametric age curve."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import column_names, is_word
from skpharmaco.array_types import Floats, Ints
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.sccs.schema import AGE_CURVE
from skpharmaco.designs.sccs.time_effects import bands, splines
from skpharmaco.designs.sccs.time_effects.bands import AgeGroups, StepEffect, bands_of, birth_days
from skpharmaco.designs.sccs.time_effects.spline_rows import DistinctRows, SplineRows
from skpharmaco.designs.sccs.time_effects.splines import Spline
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import ADJUST
from skpharmaco.matrix.lookups import is_long, looked_up
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.tables.times import format_day
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import pack
from skpharmaco.timeline.steps import Steps

# Days before the end of observation; each piece is short against its distance from there.
_BEFORE_THE_END = np.unique(np.rint(1.2 ** np.arange(60)).astype(np.int64))
_LONG_SEASON_PIECE = 60


@dataclass(frozen=True, repr=False)
class SplineEffect:
    """A spline in "age", "season" or "calendar" time. It is 0 at each knot without a label.

    It `cuts_time` unless the pieces of the season's spline are short enough for it too.
    """

    name: str
    spline: Spline
    labels: dict[int, str]
    groups: AgeGroups
    span: tuple[int, int]
    cuts_time: bool = True

    def terms(self, group_suffix: str) -> dict[str, int]:
        """Return the knot of each of a group's terms, by label."""
        return {f"{self.name} {label}{group_suffix}": knot for knot, label in self.labels.items()}

    def steps(self, cohort: CohortArrays, periods: Intervals) -> Steps:
        if not self.cuts_time:
            return Steps(periods.first_keys, np.zeros(len(periods), dtype=np.int8))
        origin = self._origin(cohort, periods.person)
        cuts = self.spline.cuts(*bands.span(periods.first - origin, periods.last - origin))
        keys = bands_of(periods, origin, cuts, f"The {self.name} spline").keys
        return Steps(keys, np.zeros(len(keys), dtype=np.int8))

    def columns(self, cohort: CohortArrays, cut: SplineRows, dated: DistinctRows) -> dict[str, Any]:
        """Return the columns on the rows of `cut`. `dated` are those that differ in their dates."""
        positions: Ints | None = dated.positions
        time, group = dated.point, np.zeros(1, dtype=np.int32)
        if self.name == "age":
            birth = birth_days(cohort, cut.pieces.person)
            group = np.broadcast_to(self.groups.codes(cohort, cut.pieces.person), len(birth))
            if is_long(len(dated.positions)):
                own = cut.distinct(pack(group, cut.pieces.first - birth))
                time, group = own.point - birth[own.piece], group[own.piece]
                positions = own.positions
            else:  # Ages repeat too seldom for a table to save time.
                time = time.take(dated.positions) - cut.spread(birth)
                positions, group = None, cut.spread(group) if self.groups.strata else group
        basis = dict(zip(self.labels, self.spline.columns(time, list(self.labels)), strict=True))
        tables = {
            ADJUST + label: basis[knot] * (group == k) if self.groups.strata else basis[knot]
            for k, suffix in enumerate(self.groups.suffixes)
            for label, knot in self.terms(suffix).items()
        }
        return tables if positions is None else looked_up(tables, positions)

    def rows_needed(self, cohort: CohortArrays, pieces: Intervals) -> Ints | int:
        if not self.cuts_time:
            return 1
        start = pieces.first - self._origin(cohort, pieces.person)
        return self.spline.rows_needed(start, pieces.days)

    def _origin(self, cohort: CohortArrays, person: Ints) -> Ints | int:
        return birth_days(cohort, person) if self.name == "age" else 0


@dataclass(frozen=True, repr=False)
class FreeAgeCurves:
    """Tells the estimator, by one column, to give each group a free effect at each event age."""

    groups: AgeGroups

    def steps(self, cohort: CohortArrays, periods: Intervals) -> Steps:
        birth_days(cohort, periods.person)  # Every case needs one.
        return Steps(periods.first_keys, np.zeros(len(periods), dtype=np.int8))

    def columns(self, cohort: CohortArrays, person: Ints, level: Ints) -> dict[str, Any]:
        group = self.groups.codes(cohort, person) + np.zeros(len(person), dtype=np.int32)
        return {AGE_CURVE: pd.Categorical.from_codes(group, self.groups.labels)}


TimeEffect = StepEffect | SplineEffect


def learn_time_effects(
    arguments: dict[str, Any],
    n_knots: dict[str, int],
    cohort: CohortArrays,
    periods: Intervals,
    analysed: Intervals,
    events: Records,
) -> dict[str, TimeEffect]:
    """Read the transformer's arguments for age, season and calendar time."""
    age, season, dates = (arguments[key] for key in ("age_bands", "season", "calendar_bands"))
    stratify_by = column_names(arguments["stratify_age_by"], "stratify_age_by")
    effects: dict[str, TimeEffect | None] = {}

    def spline_in(name: str, groups: AgeGroups, level_ends: bool = False) -> SplineEffect | None:
        born = [birth_days(cohort, x.person) if name == "age" else 0 for x in (events, periods)]
        spline = splines.learn_spline(name, events.day - born[0], n_knots[name])
        if spline is None:
            return None
        if is_word(age, "event_times"):
            spline = replace(spline, finer=4, most_rows=4)  # Its rows must hold on single days.
        labels = dict(enumerate(_knot_labels(name, spline.knots, cohort.are_dates)))
        for knot in (0, len(labels) - 1) if level_ends else (len(labels) // 2,):
            del labels[knot]
        check_size("terms", len(labels) * len(groups.labels), "n_knots and stratify_age_by")
        span = bands.span(periods.first - born[1], periods.last - born[1])
        return SplineEffect(name, spline, labels, groups, span)

    has_no_bands = is_word(age, "spline", "event_times")
    if has_no_bands:
        birth_days(cohort, events.person)
        groups = AgeGroups.learn(stratify_by, cohort, events.person)
        effects["age"] = spline_in("age", groups) if age == "spline" else FreeAgeCurves(groups)
    else:
        effects["age"] = bands.learn_age_bands(age, stratify_by, cohort, periods, analysed, events)
    if is_word(season, "spline"):
        bands.require_dates(cohort.are_dates)
        effects["season"] = spline_in("season", AgeGroups([]))
    else:
        effects["season"] = bands.read_seasons(season, cohort.are_dates)
    if is_word(dates, "spline"):
        # Within a person, age and calendar time rise together: age takes the straight line.
        effects["calendar"] = spline_in("calendar", AgeGroups([]), level_ends=has_no_bands)
    else:
        effects["calendar"] = bands.learn_calendar_bands(dates, cohort, periods)
    longest = season_piece(effects["season"])
    for name, effect in effects.items():
        if name != "season" and isinstance(effect, SplineEffect):
            shortest = np.diff(effect.spline.knots).min() / effect.spline.finer
            effects[name] = replace(effect, cuts_time=bool(shortest < longest))
    return {name: effect for name, effect in effects.items() if effect is not None}


def season_piece(season: TimeEffect | None) -> float:
    """Return the most days that a piece can have, given the effect of the season."""
    if not isinstance(season, SplineEffect):
        return np.inf
    return splines.YEAR / len(season.spline.knots) / season.spline.finer


def steps_towards_the_end(periods: Intervals, longest: float) -> Steps:
    """Cut ever shorter pieces before each person's last day, where weights may be steep.

    Other cuts leave no piece over `longest` days.
    """
    before = _BEFORE_THE_END
    if _LONG_SEASON_PIECE < longest < np.inf:  # A large study, whose rows are many already.
        before = before[::3][np.diff(before[::3], prepend=0) < longest]
    last_period = np.searchsorted(periods.person, periods.person, side="right") - 1
    return bands_of(periods, periods.last[last_period], 1 - before[::-1], "A spline")


def _knot_labels(name: str, knots: Floats, are_dates: bool) -> list[str]:
    if name == "season":
        return [splines.season_label(day) for day in knots]
    if name == "calendar":
        return [format_day(int(day), are_dates) for day in knots]
    if knots[0] > 3 * DAYS_A_YEAR and np.diff(knots).min() > 40:
        return [f"{day / DAYS_A_YEAR:.1f} years" for day in knots]
    return [f"{day:.0f} days" for day in knots]
