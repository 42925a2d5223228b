"""The counts of the flow chart, of the events in each window, and behind the histograms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Mask
from skpharmaco.base.tallies import Bars, Binned
from skpharmaco.plotting.flow import is_repair, plain_step
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.masking import Cell, Masking, Priority
from skpharmaco.reporting.support import Support
from skpharmaco.tables.disclosure import masked
from skpharmaco.tables.durations import DAYS_A_YEAR
from skpharmaco.tables.ledger import SAMPLED


class FlowCounts:
    """The attrition, registered. Who is in a step is known only for those who were analysed."""

    def __init__(self, analysis: Analysis, masking: Masking) -> None:
        table = _with_later_steps(analysis, analysis.study.transformer.attrition(analysis.cohort))
        table = _with_those_compared(analysis, table)
        self._table, self._masking = table, masking
        analysed = analysis.person_of_row[analysis.analysed_rows]
        is_matched = analysis.cohort.has("case")
        # The rows of a sample repeat persons, and so do events.
        is_sample = (table["step"] == SAMPLED).cummax() | (SAMPLED not in set(table["step"]))
        at_least = len(np.unique(analysed)) * (is_sample & is_matched)
        self._persons = [
            masking.count(n, analysed if n == len(analysed) else None, least)
            for n, least in zip(table["persons"], at_least, strict=True)
        ]
        n_cases = analysis.support.n_cases
        self._events = [
            None if pd.isna(n) else masking.count(n, at_least=n_cases) for n in table["events"]
        ]
        pairs = zip(self._persons, self._events, strict=True)
        rows = [[each for each in pair if each is not None] for pair in pairs]
        for row in rows if is_matched else ():  # The events are the cases; the rest are controls.
            masking.add_sum(row[0], row[1:])
        masking.offer(rows[-1], Priority.ANALYSED)
        masking.offer([each for row in rows for each in row], Priority.FLOW)
        records = table["set_aside"].mask(table["set_aside"] == self._fall(table["persons"]), 0)
        self._set_aside = [masking.count_apart(n) for n in records]
        masking.offer(self._set_aside, Priority.SET_ASIDE)

    def tables(self) -> dict[str, pd.DataFrame]:
        table, masking = self._table, self._masking
        years = table["days"].astype(float) / DAYS_A_YEAR
        shown_years = masking.gate.time(years, [each.persons for each in self._persons]).round(1)
        shown_years[np.isnan(masking.shown(self._persons))] = np.nan
        # Any number of days may be one person's, and then it dates a birth or a death.
        are_days = table["step"].str.contains("days (?:before birth|after death)")
        set_aside = np.where(are_days & masking.gate.is_on, np.nan, masking.shown(self._set_aside))
        records = pd.Series([each.value for each in self._set_aside])
        flow = pd.DataFrame(
            {
                "step": table["step"],
                "persons": masking.column(self._persons),
                "events": masking.column(self._events),
                "person_years": masked(shown_years, years),
                "excluded": self._excluded("persons", self._persons),
                "events_excluded": self._excluded("events", self._events),
                "set_aside": masked(set_aside * (records > 0), records),
            }
        )
        repairs = flow[(records > 0) & table["step"].map(is_repair)].reset_index(drop=True)
        repairs = {"records": repairs["step"].map(plain_step), "number": repairs["set_aside"]}
        return {"flow": flow, "repairs": pd.DataFrame(repairs)}

    def _fall(self, counts: pd.Series) -> pd.Series:
        """A sample's rows are no persons, as a control can serve in several sets."""
        return (-counts.astype(float).diff()).clip(lower=0).where(self._table["step"] != SAMPLED, 0)

    def _excluded(self, column: str, cells: list[Cell] | list[Cell | None]) -> pd.Series:
        """Subtract the counts as they are shown, so that the chart adds up."""
        gate, exact = self._masking.gate, self._fall(self._table[column]).fillna(0).astype(int)
        shown: Floats = self._fall(pd.Series(self._masking.shown(cells))).to_numpy()
        is_hidden = gate.is_few(exact) | gate.is_few(shown)
        return masked(np.where(exact == 0, 0, np.where(is_hidden, np.nan, shown)), exact)


def _with_later_steps(analysis: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    """A user's step between the transformer and the estimator may drop persons."""
    study = analysis.study
    if not study.edits or "person_id" not in study.design.columns:
        return table
    before = study.transformer.transform(study.cohort)
    if before["person_id"].nunique() == study.design["person_id"].nunique():
        return table
    n_left = len(analysis.analysed_rows)
    row = {"step": "after the pipeline's later steps", "persons": n_left, "set_aside": 0}
    return _with_row(table, row)


def _with_those_compared(analysis: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    """An estimator that matches or trims leaves some of its rows out."""
    support = analysis.support
    n_left, days = len(support.person), support.breakdown.days
    if not analysis.weights or n_left == len(analysis.analysed_rows):
        return table
    row = {"step": "matched, or not trimmed", "persons": n_left, "set_aside": 0}
    events = support.events and support.events.value
    return _with_row(table, row | {"events": events, "days": None if days is None else days.sum()})


def _with_row(table: pd.DataFrame, row: dict[str, object]) -> pd.DataFrame:
    return pd.concat([table, pd.DataFrame([row])], ignore_index=True).astype(
        {"events": "Int64", "days": "Int64"}
    )


class EventCounts:
    """The design's breakdown, added up and registered."""

    def __init__(self, support: Support, masking: Masking) -> None:
        given, self._masking = support.breakdown, masking
        self._windows = list(given.windows)
        self._counts = {name: list(own.values()) for name, own in support.cells.items()}
        families = list(_disjoint_families(given.windows))
        for name, parts in self._counts.items():
            total = masking.add(support.cell(name))
            for family in families:
                masking.add_sum(total, [parts[k] for k in family])
            masking.offer(parts[:-1], Priority.EXPOSED)
            masking.offer(map(masking.add, parts), Priority.EVENTS)
        self._days: list[pd.Series] = []  # Of each person, in each window.
        self._persons: list[Cell] = []
        if given.days is not None:
            for rows in given.windows.values():
                self._days.append(pd.Series(given.days[rows]).groupby(support.person[rows]).sum())
        if given.person_id is not None:
            self._persons = [masking.count(len(own), own.index.to_numpy()) for own in self._days]
            masking.offer(self._persons, Priority.CHARACTERISTICS)

    def table(self) -> pd.DataFrame:
        columns = {name: self._masking.column(own) for name, own in self._counts.items()}
        if self._days:
            years = pd.Series([own.sum() / DAYS_A_YEAR for own in self._days])
            columns["person_years"] = masked(self._person_years(years.to_numpy()), years)
        if self._persons:
            columns["persons"] = self._masking.column(self._persons)
        return pd.DataFrame({"window": self._windows, **columns})

    def _person_years(self, years: Floats) -> Floats:
        masking = self._masking
        behind = self._persons or list(self._counts.values())[-1]
        shown = masking.gate.time(years, [each.persons for each in behind])
        if not masking.guards_differences:
            return shown
        # With an estimate, exact years reveal a masked count.
        is_hidden = np.isnan(shown + sum(map(masking.shown, self._counts.values())))
        if self._persons:  # So they do alone, if nearly all spend the window's whole length in it.
            is_fixed = [abs(own.sum() / own.median() - len(own)) < 1 for own in self._days]
            is_hidden |= np.isnan(masking.shown(self._persons)) & is_fixed
        if is_hidden.sum() == 1:  # The flow has the total.
            is_hidden[np.argmax(years * ~is_hidden)] = True
        return np.where(is_hidden, np.nan, years.round(1))


def _disjoint_families(windows: Mapping[str, Mask]) -> Iterator[list[int]]:
    """Yield the positions of lines that a reader may add up, each time with the baseline."""
    *others, _ = windows.values()
    yield list(range(len(windows)))
    families: list[list[int]] = []
    taken = np.zeros(0, dtype=bool)
    for k, rows in enumerate(others):
        if not families or (taken & rows).any():
            families.append([])
            taken = np.zeros_like(rows)
        families[-1].append(k)
        taken |= rows
    if len(families) > 1:
        yield from ([*family, len(others)] for family in families)


@dataclass(frozen=True, repr=False)
class Histogram:
    """The `heights` of each series of `bars`, which itself keeps no data. NaN is masked."""

    bars: Bars
    heights: Mapping[str, Floats]


class BarCounts:
    """A histogram's counts, registered. Each series has its bars, and last its total."""

    def __init__(self, bars: Bars, support: Support, masking: Masking) -> None:
        self._bars, self._masking = replace(bars, series={}), masking
        self._cells = {name: self._bin(own, support) for name, own in bars.series.items()}

    def histogram(self) -> Histogram:
        """A fitted line adds up to the total, and so is scaled to the one that is shown."""
        shown = {name: self._masking.shown(own) for name, own in self._cells.items()}
        fitted, exact = self._bars.fitted, sum(own[-1].value for own in self._cells.values())
        if fitted is not None:
            total = sum(own[-1] for own in shown.values())
            fitted = fitted * total / exact if total > 0 else None
        heights = {name: own[:-1] for name, own in shown.items()}
        return Histogram(replace(self._bars, fitted=fitted), heights)

    def _bin(self, series: Binned, support: Support) -> list[Cell]:
        masking, n_bars, n_rows = self._masking, len(self._bars.edges) - 1, len(series.x)
        bar = np.searchsorted(self._bars.edges, series.x, side="right") - 1
        bar[bar < 0] = n_bars  # The last part holds the rows beyond the bars.
        weight = np.ones(n_rows) if series.weight is None else series.weight
        heights = np.bincount(bar, weight, minlength=n_bars + 1)
        person, counted = support.numbered(series.person_id, n_rows), weight > 0
        parts = [masking.count(n, person[counted & (bar == k)]) for k, n in enumerate(heights)]
        total = masking.count(heights.sum(), person[counted])
        masking.add_sum(total, parts)
        masking.offer(sorted(parts[:-1], key=lambda part: -part.value), Priority.FIGURES)
        return [*parts[:-1], total]
