"""Read a table of counts, ours or a data owner's, into the cells of the likelihood."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.designs.trend.likelihood import Cells
from skpharmaco.designs.trend.schema import FOLLOW_UP, IN_BOTH
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import TERM_PREFIXES, is_numeric, term_columns
from skpharmaco.messages import Label, Message, shorten, warn
from skpharmaco.tables.problems import row_problem
from skpharmaco.tables.times import month_of, read_times

_SHORT_PERIOD = 0.8
_QUARTER_OR_MONTH = re.compile(r"\s*(\d{4})(?:[- ]?[Qq]([1-4])|[-M](0?[1-9]|1[0-2]))\s*")

Unit = Literal["number", "day", "month"]


@dataclass(frozen=True)
class Clock:
    """Turns the column ``period`` into periods since the middle of the study."""

    unit: Unit
    middle: float
    step: float

    @classmethod
    def learn(cls, period: pd.Series) -> "Clock":
        values, unit = _period_values(period)
        distinct = np.unique(values)
        if unit == "day" and len(distinct) > 1:
            days = distinct.astype(np.int64)
            starts = month_of(days) != month_of(days - 1)
            if starts.all() or (month_of(days) != month_of(days + 1)).all():
                distinct, unit = month_of(days).astype(float), "month"
        if len(distinct) < 2:
            return cls(unit, float(distinct.sum()), 1.0)
        gaps = np.diff(distinct)
        if unit == "number" and distinct[0] > 1900 and gaps.max() > 6.5 * gaps.min():
            jump = int(gaps.argmax())
            warn(
                DesignWarning,
                Message(
                    "design.period jumps from {before:.10g} to {after:.10g}, which is read as that "
                    "many periods passing. If these are codes for a year and its month or quarter, "
                    "write them as '2001-03' or '2001Q1'.",
                    before=Label(distinct[jump]),
                    after=Label(distinct[jump + 1]),
                ),
            )
        return cls(unit, float(distinct[0] + distinct[-1]) / 2, float(gaps.min()))

    def times(self, period: pd.Series) -> Floats:
        values, unit = _period_values(period)
        if (unit, self.unit) == ("day", "month"):
            values = month_of(values.astype(np.int64)).astype(float)
        elif unit != self.unit:
            raise DesignError(
                "design.period has a different type from the one passed to fit. Write the periods "
                "in the same way, or fit again."
            )
        return (values - self.middle) / self.step


@dataclass(frozen=True, repr=False)
class CountTable:
    """The `cells` of a checked table, the table's row of each, and the labels of the `strata`.

    Rows without persons are left out. So are the `short_periods`, whose persons were observed
    for much less of the time than in the median period: fewer prescriptions fall in them, and
    that would pass for a fall in exposure.
    """

    cells: Cells
    rows: Ints
    strata: pd.Index
    short_periods: list[object]

    @classmethod
    def read(cls, design: pd.DataFrame, clock: Clock) -> "CountTable":
        if terms := term_columns(design, *TERM_PREFIXES):
            raise DesignError(
                f"The trend-in-trend model cannot use the columns {shorten(terms)}. Drop these "
                "columns; covariates enter through the strata."
            )
        events = _pairs(design, "n01", "n11")
        persons = events + _pairs(design, "n00", "n10")
        follow_up, time = _pairs(design, *FOLLOW_UP), clock.times(design["period"])
        occupied = persons.any(axis=1)
        in_both = design[IN_BOTH].to_numpy(dtype=float) if IN_BOTH in design.columns else 0.0
        person_time = (persons * follow_up).sum(axis=1)
        short = occupied & _in_short_period(time, persons.sum(axis=1) - in_both, person_time)
        rows = np.flatnonzero(occupied & ~short)
        stratum, labels = pd.factorize(design["stratum"].take(rows), sort=True)
        check_size("terms", 2 * len(labels) + 2, "The strata")
        order = np.lexsort([time[rows], stratum])
        rows = rows[order]
        cells = Cells(stratum[order], time[rows], persons[rows], events[rows], follow_up[rows])
        left_out = design["period"].array[short].unique().tolist() if short.any() else []
        return cls(cells, rows, pd.Index(np.asarray(labels), name="stratum"), left_out)


def drug_name(design: pd.DataFrame) -> str:
    """Return the label of the effect."""
    names = design["drug"].dropna().unique().tolist() if "drug" in design.columns else []
    if len(names) > 1:
        raise DesignError(f"design.drug holds {shorten(names)}. Fit one drug's table at a time.")
    return str(names[0]) if names else "exposure"


def _pairs(design: pd.DataFrame, unexposed: str, exposed: str) -> Floats:
    """Return two columns as (n, 2). One that is absent, as follow-up may be, is 1."""
    pairs = np.ones((len(design), 2))
    for arm, key in enumerate((unexposed, exposed)):
        if key in design.columns:
            pairs[:, arm] = design[key].to_numpy(dtype=float)
    return pairs


def _in_short_period(time: Floats, persons: Floats, person_time: Floats) -> Mask:
    period = np.unique(time, return_inverse=True)[1]
    present = np.bincount(period, persons)
    share = np.bincount(period, person_time) / np.maximum(present, 1)
    usual = np.median(share[present > 0]) if present.any() else 0.0
    return (share < _SHORT_PERIOD * usual)[period]


def _period_values(period: pd.Series) -> tuple[Floats, Unit]:
    if isinstance(period.dtype, pd.PeriodDtype):
        period = period.dt.start_time
    numbers = period.to_numpy(dtype=float) if is_numeric(period) else None
    if numbers is not None and (np.abs(numbers) < 1e7).all():
        return numbers, "number"
    times = read_times(period)
    if times.known.all():
        return times.days.astype(float), "day" if times.are_dates else "number"
    position, labels = pd.factorize(period)
    months = np.array([_first_month(str(label)) for label in labels])[position]
    if not np.isnan(months).any():
        return months, "month"
    if isinstance(period.dtype, pd.CategoricalDtype) and period.dtype.ordered:
        return period.cat.codes.to_numpy(dtype=float), "number"
    bad = np.isnan(months) & ~times.known
    remedy = "Use one of: numbers, dates, text like '2001Q1' or '2001-03', or ordered categories."
    raise DesignError(
        row_problem("design.period", "is not a time", period.to_frame(), bad | ~bad.any(), remedy)
    )


def _first_month(label: str) -> float:
    if not (match := _QUARTER_OR_MONTH.fullmatch(label)):
        return np.nan
    year, quarter, month = match.groups()
    return (int(year) - 1970) * 12 + (3 * int(quarter) - 3 if quarter else int(month) - 1)
