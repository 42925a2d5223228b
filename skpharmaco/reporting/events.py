"""Events and person-years in each window, and the counts behind the histograms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Mask
from skpharmaco.base.tallies import Bars, Binned
from skpharmaco.reporting.masking import Cell, Masking, Priority
from skpharmaco.reporting.support import Support
from skpharmaco.tables.disclosure import masked
from skpharmaco.tables.durations import DAYS_A_YEAR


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
