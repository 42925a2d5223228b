"""Age, season and calendar time in a case series, as bands learned in `fit`."""

import calendar
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from skpharmaco.arguments import is_listlike, is_word
from skpharmaco.array_types import Ints
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.sccs.time_effects.auto_bands import auto_cuts, well_crossed
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import ADJUST
from skpharmaco.matrix.covariates import Levels
from skpharmaco.messages import Figure, Label, Message, Private, warn
from skpharmaco.tables.ages import age_labels, even_cuts
from skpharmaco.tables.durations import duration_days
from skpharmaco.tables.times import first_day_of, format_day, month_of, read_day
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.steps import Steps, band_ranges, band_steps

_MOST_LIKELY_BANDS = 300
_SEASON_STARTS = {"month": list(range(1, 13)), "quarter": [1, 4, 7, 10]}


class StepEffect(Protocol):
    """A nuisance effect that changes in steps over a person's time."""

    def steps(self, cohort: CohortArrays, periods: Intervals) -> Steps:
        """Return the effect's level on every day of `periods`."""

    def columns(self, cohort: CohortArrays, person: Ints, level: Ints) -> dict[str, Any]:
        """Return the design's columns, given each row's person and level."""


@dataclass(frozen=True, repr=False)
class AgeGroups:
    """The combinations of the columns in `stratify_age_by`, the first column varying fastest."""

    strata: list[Levels]

    @classmethod
    def learn(cls, keys: list[str], cohort: CohortArrays, cases: Ints) -> "AgeGroups":
        strata = [
            Levels.learn(cohort.column(k, "stratify_age_by", cases).take(cases)) for k in keys
        ]
        n_groups = np.prod([len(levels.values) for levels in strata], dtype=float)
        check_size("terms", n_groups, "stratify_age_by")
        return cls(strata)

    @property
    def suffixes(self) -> list[str]:
        """What each group adds to the label of an age effect."""
        suffixes = [""]
        for stratum in self.strata:
            suffixes = [f"{old}, {new}" for new in stratum.labels for old in suffixes] or suffixes
        return suffixes

    @property
    def labels(self) -> list[str]:
        return [suffix.removeprefix(", ") or "all" for suffix in self.suffixes]

    def codes(self, cohort: CohortArrays, person: Ints) -> Ints | int:
        """Return the group of each `person`, or 0 if there is only one."""
        if not self.strata:
            return 0
        cases, group, size = cohort.has_any(person), np.zeros(len(cohort), dtype=np.int32), 1
        for stratum in self.strata:
            values = cohort.column(stratum.name, "stratify_age_by", person).where(cases)
            level = stratum.codes(values, "the first level's age effects are used for them")
            group += size * np.maximum(level, 0)
            size *= max(len(stratum.values), 1)
        return group[person]


@dataclass(frozen=True, repr=False)
class AgeBands:
    """A new band starts at each age in `cuts`, in days. Each of the `groups` has its own.

    `too_long` marks automatic bands that could not be made short against a case's observation.
    """

    cuts: Ints
    groups: AgeGroups
    span: tuple[int, int]
    too_long: bool = False

    def steps(self, cohort: CohortArrays, periods: Intervals) -> Steps:
        return bands_of(periods, birth_days(cohort, periods.person), self.cuts, "age_bands")

    def columns(self, cohort: CohortArrays, person: Ints, level: Ints) -> dict[str, Any]:
        if self.groups.strata:
            level = level + (len(self.cuts) + 1) * self.groups.codes(cohort, person)
        return _categorical("age", level, self._labels)

    def bands(self) -> pd.DataFrame:
        return _band_frame(self.groups.labels, self._labels, self.cuts, self.span)

    @property
    def _labels(self) -> list[str]:
        return [band + suffix for suffix in self.groups.suffixes for band in age_labels(self.cuts)]


@dataclass(frozen=True, repr=False)
class CalendarBands:
    """A new band starts on each day in `cuts`."""

    cuts: Ints
    are_dates: bool
    span: tuple[int, int]

    def steps(self, cohort: CohortArrays, periods: Intervals) -> Steps:
        return bands_of(periods, 0, self.cuts, "calendar_bands")

    def columns(self, cohort: CohortArrays, person: Ints, level: Ints) -> dict[str, Any]:
        return _categorical("calendar", level, self._labels)

    def bands(self) -> pd.DataFrame:
        return _band_frame(["all"], self._labels, self.cuts, self.span)

    @property
    def _labels(self) -> list[str]:
        starts = [format_day(day, self.are_dates) for day in self.cuts.tolist()]
        return [f"before {starts[0]}", *(f"from {start}" for start in starts)]


@dataclass(frozen=True)
class Seasons:
    """A new season starts on the first of each of the `months` (1 to 12), every year."""

    months: list[int]

    def steps(self, cohort: CohortArrays, periods: Intervals) -> Steps:
        first, last = month_of(np.array(span(periods.first, periods.last)))
        months = np.arange(first - 12, last + 1)
        months = months[np.isin(months % 12 + 1, self.months)]
        bands = bands_of(periods, 0, first_day_of(months), "season")
        return Steps(bands.keys, np.searchsorted(self.months, months % 12 + 1)[bands.values - 1])

    def columns(self, cohort: CohortArrays, person: Ints, level: Ints) -> dict[str, Any]:
        return _categorical("season", level, self._labels)

    def bands(self) -> pd.DataFrame:
        """Return a row for each month, since a season may run over the new year."""
        season = np.searchsorted(self.months, np.arange(1, 13), side="right") - 1
        labels = [self._labels[k] for k in season]
        return _band_frame(["all"], labels, first_day_of(np.arange(1, 12)) + 1, (1, 365))

    @property
    def _labels(self) -> list[str]:
        ends = [(month - 2) % 12 + 1 for month in [*self.months[1:], self.months[0]]]
        return [
            " to ".join(dict.fromkeys(calendar.month_abbr[month] for month in months))
            for months in zip(self.months, ends, strict=True)
        ]


def has_no_bands(spec: Any) -> bool:
    return spec is None or (is_listlike(spec) and len(spec) == 0)


def learn_age_bands(
    spec: Any,
    stratify_by: list[str],
    cohort: CohortArrays,
    periods: Intervals,
    analysed: Intervals,
    events: Records,
) -> AgeBands | None:
    """Read `age_bands` against the cases' `periods`, `analysed` days and `events`."""
    is_auto = is_word(spec, "auto")
    if has_no_bands(spec) or (is_auto and not cohort.has("birth_date")):
        if stratify_by:
            raise DesignError("stratify_age_by needs age bands, and so a birth_date.")
        return None
    ages = periods.shifted(-birth_days(cohort, periods.person))
    youngest, oldest = span(ages.first, ages.last)
    groups = AgeGroups.learn(stratify_by, cohort, events.person)
    too_long = False
    if is_auto:
        event_age = events.day - birth_days(cohort, events.person)
        cuts, too_long = auto_cuts(
            ages, events.person, event_age, groups.codes(cohort, events.person)
        )
        analysed = analysed.shifted(-birth_days(cohort, analysed.person))
        cuts = well_crossed(cuts, analysed, events.person)
    elif is_listlike(spec):
        cuts = _listed_cuts([np.ceil(duration_days(age, "age_bands")) for age in spec], "age_bands")
        if len(periods) and not ((youngest < cuts) & (cuts <= oldest)).any():
            warn(
                DesignWarning,
                Message(
                    "No age in age_bands lies within the cases' ages ({youngest} to {oldest} "
                    "days), so age is not adjusted for. Numbers are days: write years as '40y'.",
                    youngest=Private(youngest),
                    oldest=Private(oldest),
                ),
            )
    else:
        cuts = even_cuts(duration_days(spec, "age_bands", minimum=1), youngest, oldest, "age_bands")
        if isinstance(spec, Real) and len(cuts) > _MOST_LIKELY_BANDS:
            warn(
                DesignWarning,
                Message(
                    "age_bands={width} makes {n:,} bands, because a plain number means days. For "
                    "years write '{width}y', and if you mean days, '{width}d'.",
                    width=Label(spec),
                    n=Figure(len(cuts) + 1),
                ),
            )
    check_size("terms", (len(cuts) + 1) * len(groups.labels), "age_bands and stratify_age_by")
    check_size("bands", len(cuts) + 1, "age_bands")
    return AgeBands(cuts, groups, (youngest, oldest), too_long)


def learn_calendar_bands(
    spec: Any, cohort: CohortArrays, periods: Intervals
) -> CalendarBands | None:
    """Read `calendar_bands`: the days on which a band starts, or one width."""
    if spec is None:
        return None
    if is_listlike(spec):
        days = [read_day(day, "calendar_bands", cohort.are_dates) for day in spec]
        cuts = _listed_cuts(days, "calendar_bands")
    else:
        width = duration_days(spec, "calendar_bands", minimum=1)
        first, last = span(
            cohort.periods.first, periods.last if len(periods) else cohort.periods.last
        )
        cuts = first + even_cuts(width, 0, last - first, "calendar_bands")
    check_size("bands", len(cuts) + 1, "calendar_bands")
    observed = span(periods.first, periods.last)
    return CalendarBands(cuts, cohort.are_dates, observed) if len(cuts) else None


def read_seasons(spec: Any, are_dates: bool) -> Seasons | None:
    """Read `season`: True or "month", "quarter", or the months in which a season starts."""
    if spec is None or spec is False:
        return None
    months = (
        spec if is_listlike(spec) else _SEASON_STARTS.get("month" if spec is True else str(spec))
    )
    if months is None or len(set(months)) < 2 or not set(months) <= set(range(1, 13)):
        raise DesignError(
            "season must be True, 'month', 'quarter', 'spline', or a list of two or more months "
            f"(1 to 12) in which a season starts; got {spec!r}."
        )
    require_dates(are_dates)
    return Seasons(sorted({int(month) for month in months}))


def require_dates(are_dates: bool) -> None:
    if not are_dates:
        raise DesignError(
            "season needs dates, but the records have day numbers. Use dates, or calendar_bands."
        )


def birth_days(cohort: CohortArrays, person: Ints) -> Ints:
    or_else = " Or pass age_bands=[] to fit no effect of age."
    return cohort.days("birth_date", "age_bands", person, or_else)[person]


def bands_of(periods: Intervals, origin: Ints | int, cuts: Ints, argument: str) -> Steps:
    check_size("rows", band_ranges(periods, origin, cuts)[1].sum(), argument)
    return band_steps(periods, origin, cuts)


def span(first: Ints, last: Ints) -> tuple[int, int]:
    return (int(first.min()), int(last.max())) if len(first) else (0, 0)


def _listed_cuts(days: list[Any], argument: str) -> Ints:
    check_size("terms", len(days) + 1, argument)
    return np.unique(np.array(days, dtype=np.int64))


def _band_frame(
    groups: list[str], labels: list[str], cuts: Ints, observed: tuple[int, int]
) -> pd.DataFrame:
    """Lay out each group's bands, the outer ones reaching as far as anybody was `observed`."""
    edges = np.r_[observed[0], cuts, observed[1] + 1]
    edges[0], edges[-1] = min(edges[0], edges[1] - 1), max(edges[-1], edges[-2] + 1)
    days = {"first_day": edges[:-1], "last_day": edges[1:] - 1}
    columns = {key: np.tile(values, len(groups)) for key, values in days.items()}
    return pd.DataFrame({"group": np.repeat(groups, len(cuts) + 1), "label": labels, **columns})


def _categorical(name: str, level: Ints, labels: list[str]) -> dict[str, Any]:
    return {ADJUST + name: pd.Categorical.from_codes(level, labels, validate=False)}
