"""The strata of a table of rates, and counts of persons, days and records in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.api_types import DayLike
from skpharmaco.arguments import Columns, column_names, is_listlike
from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.cohort.calendar import Calendar, Grid
from skpharmaco.cohort.parts import each_part
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.tables.ages import age_in_days, age_labels, even_cuts
from skpharmaco.tables.durations import DAYS_A_YEAR, Duration, duration_days
from skpharmaco.tables.times import first_day_of, month_of, read_day, write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import day_of, pack, person_of, run_starts
from skpharmaco.timeline.steps import Steps, band_ranges, band_steps, tabulate

AGE_BAND, PERIOD, DATE, PARTIAL = "age_band", "period", "date", "partial"
AgeBands = Duration | Sequence[Duration] | None
Dates = DayLike | Sequence[DayLike] | None
_OWN_COLUMNS = {
    *(AGE_BAND, PERIOD, DATE, PARTIAL, "events", "person_years", "rate", "crude_rate", "cases"),
    *("days", "persons", "population", "share", "lower", "upper"),
}


class _Extent(NamedTuple):
    """The days on which anybody is `observed`, as person 0's, and the least and greatest age."""

    observed: Intervals
    ages: Ints
    are_dates: bool

    @classmethod
    def of(cls, cohort: CohortArrays, with_ages: bool) -> _Extent:
        periods, ages = cohort.periods, np.zeros(0, dtype=np.int64)
        if with_ages and len(periods):
            birth = _births(cohort, periods)
            ages = np.array([(periods.first - birth).min(), (periods.last - birth).max()])
        anybody = replace(periods, person=np.zeros(len(periods), dtype=np.int64))
        return cls(anybody.merged(), ages, cohort.are_dates)


@dataclass(frozen=True, repr=False)
class Strata:
    """Person columns `by`, age bands that start at `cuts`, and a `grid` of periods.

    With `dates`, the grid numbers those. `times` has the table's columns for each of its places.
    """

    by: list[str]
    cuts: Ints | None
    grid: Grid
    dates: Ints | None
    times: dict[str, Any]

    @classmethod
    def read(cls, data: Any, by: Columns, age_bands: AgeBands, period: Any, on: Dates) -> Strata:
        """`data` is `CohortArrays`, or a Dask cohort."""
        names = column_names(by, "by")
        if taken := sorted(_OWN_COLUMNS.intersection(names)):
            raise DesignError(f"by names {taken[0]!r}, which is a column of the result. Rename it.")
        if is_listlike(age_bands) and len(age_bands := list(age_bands)) == 0:  # type: ignore[arg-type]
            age_bands = None
        observed, ages, kinds = zip(
            *each_part(data, _Extent.of, age_bands is not None), strict=True
        )
        cuts = None if age_bands is None else _read_cuts(age_bands, np.concatenate(ages))
        days = np.concatenate([[each.person, each.first, each.last] for each in observed], axis=1)
        covered, are_dates = Intervals(*days).merged(), kinds[0]
        if on is not None:
            if period is not None:
                raise DesignError("Give either period, or the dates on which to count; not both.")
            listed = on if is_listlike(on) else [on]
            dates = np.unique([read_day(day, "on", are_dates) for day in listed]).astype(np.int64)  # type: ignore[union-attr]
            if not len(dates) or (covered.locate(dates * 0, dates) < 0).all():
                raise DesignError("Nobody is observed on any of the dates in on.")
            grid = Grid(np.arange(len(dates)), np.arange(len(dates) + 1))
            return cls(names, cuts, grid, dates, {DATE: write_times(dates, are_dates)})
        if period is None:
            edges = np.array([covered.first[0], covered.last[-1] + 1] if len(covered) else [0, 1])
            return cls(names, cuts, Grid(np.zeros(1, dtype=np.int64), edges), None, {})
        grid = Calendar.learn(period, covered, are_dates).grid(covered)
        starts, lengths = grid.edges[:-1], np.diff(grid.edges)
        is_partial = covered.covered_days(starts * 0, starts, starts + lengths - 1) < lengths
        times = {PERIOD: write_times(starts, are_dates), PARTIAL: is_partial}
        return cls(names, cuts, grid, None, times)

    @property
    def columns(self) -> list[str]:
        """Those that name a stratum."""
        return [*list(self.times)[:1], *[AGE_BAND] * (self.cuts is not None), *self.by]

    def total(self, parts: list[pd.DataFrame]) -> pd.DataFrame:
        """Add up the tables of `Cells`, and name their strata."""
        keys = [PERIOD, AGE_BAND, *self.by]
        table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
        table = table.groupby(keys, dropna=False, observed=True).sum().reset_index()
        place, band = (table.pop(key).to_numpy() for key in (PERIOD, AGE_BAND))
        named = {key: values[place] for key, values in self.times.items()}
        if self.cuts is not None:
            labels = age_labels(self.cuts, in_years=_are_years(self.cuts))
            named[AGE_BAND] = pd.Categorical.from_codes(band, labels, ordered=True)
        table = table.assign(**named)
        return table[[*self.columns, *(key for key in table if key not in self.columns)]]


class Cells:
    """One partition's strata. A count is an array of (groups times age bands, periods)."""

    def __init__(self, cohort: CohortArrays, strata: Strata, *, age_by_period: bool) -> None:
        """With `age_by_period`, persons keep the age of their first observed day in a period."""
        self.strata, periods = strata, cohort.periods
        self.group, self.levels = _groups(cohort, strata.by)
        self.n_bands = 1 if strata.cuts is None else len(strata.cuts) + 1
        self.n_rows = len(self.levels) * self.n_bands
        check_size("rows", 4 * self.n_rows * len(strata.grid), "by, age_bands and period")
        self.bands: Steps | None = None
        if strata.cuts is not None:
            birth = _births(cohort, periods)
            check_size("rows", band_ranges(periods, birth, strata.cuts)[1].sum(), "age_bands")
            by_birthday = cohort.are_dates and _are_years(strata.cuts)
            self.bands = (_birthdays if by_birthday else band_steps)(periods, birth, strata.cuts)
            if age_by_period and strata.dates is None:
                self.bands = _by_period(self.bands, periods, strata.grid)

    def count(self, days: Intervals) -> tuple[Ints, Floats]:
        """Return the distinct persons, and their days. `days` must all be observed."""
        band: Any = np.zeros(len(days), dtype=np.int64)
        if self.bands is not None:
            days, values = tabulate(days, {AGE_BAND: self.bands})
            band = values[AGE_BAND]
        # A person's days in one band are treated as a separate person.
        opens = run_starts(days.person) | run_starts(band)
        row = self.group[days.person[opens]] * self.n_bands + band[opens]
        days = replace(days, person=np.cumsum(opens) - 1)
        if (dates := self.strata.dates) is not None:
            first, after = np.searchsorted(dates, days.first), np.searchsorted(dates, days.last + 1)
            days = Intervals(days.person, first, after - 1).where(first < after)
        return self.strata.grid.count(days, row, self.n_rows)

    def count_records(self, records: Records) -> tuple[Ints, Ints]:
        """Return the distinct persons, and their records, which must all be observed."""
        grid, row = self.strata.grid, self.group[records.person] * self.n_bands
        if self.bands is not None:
            row += self.bands.at(records.keys)
        cell, shape = row * len(grid) + grid.position(records.day), (self.n_rows, len(grid))
        distinct = cell[run_starts(records.person) | run_starts(cell)]
        persons, n = (np.bincount(x, minlength=self.n_rows * len(grid)) for x in (distinct, cell))
        return persons.reshape(shape), n.reshape(shape)

    def table(self, shown: Mask, **counts: Any) -> pd.DataFrame:
        row, place = np.nonzero(shown)
        group, band = np.divmod(row, self.n_bands)
        values = {key: own[row, place] for key, own in counts.items()}
        table = self.levels.take(group).reset_index(drop=True)
        return table.assign(**{PERIOD: place, AGE_BAND: band}, **values)


def _births(cohort: CohortArrays, periods: Intervals) -> Ints:
    return cohort.days("birth_date", "age_bands", periods.person)[periods.person]


def _are_years(cuts: Ints) -> bool:
    return bool((cuts % DAYS_A_YEAR < 1).all())


def _birthdays(periods: Intervals, birth: Ints, cuts: Ints) -> Steps:
    """As `band_steps`, but a band starts on the birthday itself; for 29 February, on 1 March.

    Years of 365.25 days often end a day later. With births dated 1 January, as many registries give
    them, a yearly prevalence would then have all of those persons a year too young.
    """
    born = month_of(birth)
    into_month = birth - first_day_of(born)
    months = replace(
        periods,
        first=_month_of_life(periods.first, into_month),
        last=_month_of_life(periods.last, into_month),
    )
    cuts = 12 * (cuts // DAYS_A_YEAR).astype(np.int64)
    steps, count = band_steps(months, born, cuts), band_ranges(months, born, cuts)[1]
    day = first_day_of(day_of(steps.keys)) + np.repeat(into_month, count)
    day[np.cumsum(count) - count] = periods.first
    return Steps(pack(person_of(steps.keys), day), steps.values)


def _month_of_life(days: Ints, into_month: Ints) -> Ints:
    """Return the calendar month in which the latest month of life began."""
    month = month_of(days)
    return month - (days - first_day_of(month) < into_month)


def _read_cuts(spec: Any, ages: Ints) -> Ints:
    if is_listlike(spec):
        cuts = np.unique([age_in_days(age, "age_bands") for age in spec])
        check_size("bands", len(cuts) + 1, "age_bands")
        return cuts[cuts > 0]
    age_in_days(spec, "age_bands")  # Refuses a number that could be years.
    youngest, oldest = (ages.min(), ages.max()) if len(ages) else (0, 0)
    # The open-ended bands stay empty, so that a band has the same name in any cohort.
    width = duration_days(spec, "age_bands", minimum=1)
    return even_cuts(width, max(youngest - ceil(width), 0), oldest + ceil(width), "age_bands")


def _groups(cohort: CohortArrays, by: list[str]) -> tuple[Ints, pd.DataFrame]:
    """Number the persons' combinations of values, of which a missing one is one; and list them."""
    group = np.zeros(len(cohort), dtype=np.int64)
    if not by:
        return group, pd.DataFrame(index=range(1))
    columns = {key: cohort.column(key, "by", needed=group[:0]) for key in by}
    for column in columns.values():
        position, distinct = pd.factorize(column, use_na_sentinel=False)
        group = pd.factorize(group * len(distinct) + position)[0]
    # The groups are numbered in the order in which they first occur.
    first = np.flatnonzero(run_starts(np.maximum.accumulate(group)))
    return group, pd.DataFrame({key: column.take(first) for key, column in columns.items()})


def _by_period(bands: Steps, observed: Intervals, grid: Grid) -> Steps:
    """Move each change of band to the start of a period: the next, if this one has begun."""
    person, day = person_of(bands.keys), day_of(bands.keys)
    place = grid.position(day)
    # Only a later key of the person can have an observed day before it.
    later = np.flatnonzero(~run_starts(person))
    place[later] += (
        observed.covered_days(person[later], grid.edges[place[later]], day[later] - 1) > 0
    )
    return Steps(pack(person, grid.edges[place]), bands.values)
