"""Age, season and calendar time in a case series, as bands learned in `fit`."""

import calendar
import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import pandas as pd

from skpharmaco.base.arguments import is_listlike
from skpharmaco.base.covariates import Levels
from skpharmaco.base.design_matrix import ADJUST
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.limits import check_size
from skpharmaco.records.arrays import CohortArrays, Records
from skpharmaco.records.durations import DAYS_A_YEAR, duration_days
from skpharmaco.records.times import first_day_of, format_day, month_of, read_day
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import Ints
from skpharmaco.timeline.steps import Steps, band_ranges, band_steps

_MOST_AUTO_BANDS = 20
_SEASON_STARTS = {"month": list(range(1, 13)), "quarter": [1, 4, 7, 10]}


class TimeEffect(Protocol):
    """A nuisance effect that changes over a person's time."""

    def steps(self, cohort: CohortArrays, periods: Intervals) -> Steps:
        """Return the effect's level on every day of `periods`."""

    def columns(self, cohort: CohortArrays, person: Ints, level: Ints) -> dict[str, Any]:
        """Return the design's columns, given each row's person and level."""


@dataclass(frozen=True, repr=False)
class AgeBands:
    """A new band starts at each age in `cuts`, in days. Each group of `strata` has its own."""

    cuts: Ints
    strata: list[Levels]

    def steps(self, cohort: CohortArrays, periods: Intervals) -> Steps:
        return bands_of(periods, birth_days(cohort, periods.person), self.cuts, "age_bands")

    def columns(self, cohort: CohortArrays, person: Ints, level: Ints) -> dict[str, Any]:
        labels = _age_labels(self.cuts)
        for stratum in self.strata:
            values = cohort.column(stratum.name, "stratify_age_by", person)
            cases = cohort.has_any(person)
            group = stratum.codes(values.where(cases), "they take the first value's age effects")
            level = level + len(labels) * np.maximum(group, 0)[person]
            labels = [f"{band}, {value}" for value in stratum.labels for band in labels] or labels
        return _categorical("age", level, labels)


@dataclass(frozen=True, repr=False)
class CalendarBands:
    """A new band starts on each day in `cuts`."""

    cuts: Ints

    def steps(self, cohort: CohortArrays, periods: Intervals) -> Steps:
        return bands_of(periods, 0, self.cuts, "calendar_bands")

    def columns(self, cohort: CohortArrays, person: Ints, level: Ints) -> dict[str, Any]:
        starts = [format_day(day, cohort.are_dates) for day in self.cuts.tolist()]
        labels = [f"before {starts[0]}", *(f"from {start}" for start in starts)]
        return _categorical("calendar", level, labels)


@dataclass(frozen=True)
class Seasons:
    """A new season starts on the first of each of the `months` (1 to 12), every year."""

    months: list[int]

    def steps(self, cohort: CohortArrays, periods: Intervals) -> Steps:
        span = np.array([periods.first.min(), periods.last.max()] if len(periods) else [0, 0])
        first, last = month_of(span)
        months = np.arange(first - 12, last + 1)
        months = months[np.isin(months % 12 + 1, self.months)]
        bands = bands_of(periods, 0, first_day_of(months), "season")
        return Steps(bands.keys, np.searchsorted(self.months, months % 12 + 1)[bands.values - 1])

    def columns(self, cohort: CohortArrays, person: Ints, level: Ints) -> dict[str, Any]:
        ends = [(month - 2) % 12 + 1 for month in [*self.months[1:], self.months[0]]]
        labels = [
            " to ".join(dict.fromkeys(calendar.month_abbr[month] for month in span))
            for span in zip(self.months, ends, strict=True)
        ]
        return _categorical("season", level, labels)


def learn_age_bands(
    spec: Any, stratify_by: list[str], cohort: CohortArrays, periods: Intervals, events: Records
) -> AgeBands | None:
    """Read `age_bands` against the cases' `periods` and `events`; None for no age effect."""
    is_auto = isinstance(spec, str) and spec == "auto"
    if (
        spec is None
        or (is_listlike(spec) and len(spec) == 0)
        or (is_auto and not cohort.has("birth_date"))
    ):
        if stratify_by:
            raise DesignError("stratify_age_by needs age bands, and so a birth_date.")
        return None
    birth = birth_days(cohort, periods.person)
    youngest, oldest = _span(periods.first - birth, periods.last - birth)
    if is_auto:
        cuts = _quantile_cuts(events.day - birth_days(cohort, events.person))
    elif is_listlike(spec):
        cuts = _listed_cuts([np.ceil(duration_days(age, "age_bands")) for age in spec], "age_bands")
        if len(periods) and not ((youngest < cuts) & (cuts <= oldest)).any():
            warnings.warn(
                f"No age in age_bands lies within the cases' ages ({youngest} to {oldest} days), "
                "so age is not adjusted for. Numbers are days: write years as '40y'.",
                DesignWarning,
                stacklevel=2,
            )
    else:
        cuts = even_cuts(duration_days(spec, "age_bands", minimum=1), youngest, oldest, "age_bands")
    strata = [
        Levels.learn(cohort.column(key, "stratify_age_by", events.person).take(events.person))
        for key in stratify_by
    ]
    n_groups = np.prod([len(levels.values) for levels in strata], dtype=float)
    check_size("terms", (len(cuts) + 1) * n_groups, "age_bands and stratify_age_by")
    return AgeBands(cuts, strata)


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
        first, last = _span(
            cohort.periods.first, periods.last if len(periods) else cohort.periods.last
        )
        cuts = first + even_cuts(width, 0, last - first, "calendar_bands")
    return CalendarBands(cuts) if len(cuts) else None


def read_seasons(spec: Any, are_dates: bool) -> Seasons | None:
    """Read `season`: True or "month", "quarter", or the months in which a season starts."""
    if spec is None or spec is False:
        return None
    months = (
        spec if is_listlike(spec) else _SEASON_STARTS.get("month" if spec is True else str(spec))
    )
    if months is None or len(set(months)) < 2 or not set(months) <= set(range(1, 13)):
        raise DesignError(
            "season must be True, 'month', 'quarter', or a list of two or more months (1 to 12) "
            f"in which a season starts; got {spec!r}."
        )
    if not are_dates:
        raise DesignError(
            "season needs dates, but the records have day numbers. Use dates, or calendar_bands."
        )
    return Seasons(sorted({int(month) for month in months}))


def birth_days(cohort: CohortArrays, person: Ints) -> Ints:
    return cohort.days("birth_date", "age_bands", person)[person]


def bands_of(periods: Intervals, origin: Ints | int, cuts: Ints, argument: str) -> Steps:
    check_size("rows", band_ranges(periods, origin, cuts)[1].sum(), argument)
    return band_steps(periods, origin, cuts)


def even_cuts(width: float, lowest: int, highest: int, argument: str) -> Ints:
    """Return the first whole day of each multiple of `width` above `lowest`, up to `highest`."""
    first, last = int(lowest // width) + 1, int(highest // width)
    check_size("terms", last - first + 2, argument)
    return np.ceil(np.arange(first, last + 1) * width).astype(np.int64)


def _span(first: Ints, last: Ints) -> tuple[int, int]:
    return (int(first.min()), int(last.max())) if len(first) else (0, 0)


def _listed_cuts(days: list[Any], argument: str) -> Ints:
    check_size("terms", len(days) + 1, argument)
    return np.unique(np.array(days, dtype=np.int64))


def _quantile_cuts(ages: Ints) -> Ints:
    """About sqrt(n) / 2 bands, each of which holds an event."""
    if len(ages) == 0:
        return ages
    n_bands = min(round(np.sqrt(len(ages)) / 2), _MOST_AUTO_BANDS)
    cuts = np.unique(np.quantile(ages, np.arange(1, n_bands) / max(n_bands, 1), method="higher"))
    return cuts[cuts > ages.min()].astype(np.int64)


def _age_labels(cuts: Ints) -> list[str]:
    if len(cuts) == 0:
        return ["all"]
    if cuts[0] > 3 * DAYS_A_YEAR and np.diff(cuts).min(initial=365) > 40:
        years = [f"{day / DAYS_A_YEAR:.1f}".removesuffix(".0") for day in cuts]
        middle = [f"{first} to under {after} years" for first, after in pairwise(years)]
        return [f"under {years[0]} years", *middle, f"{years[-1]} years and over"]
    middle = [f"{first} to {after - 1} days" for first, after in pairwise(cuts)]
    return [f"under {cuts[0]} days", *middle, f"{cuts[-1]} days and over"]


def _categorical(name: str, level: Ints, labels: list[str]) -> dict[str, Any]:
    return {ADJUST + name: pd.Categorical.from_codes(level, labels, validate=False)}
