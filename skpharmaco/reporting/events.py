"""Events and person-years in each window, and the counts behind the histograms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skpharmaco.array_types import Floats, Mask
from skpharmaco.base.tallies import Bars, Binned
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.masking import Masking, Priority, masked
from skpharmaco.tables.durations import DAYS_A_YEAR

_YEARS_GIVE_PERSONS = "years give persons"


def count_events(analysis: Analysis, masking: Masking) -> pd.DataFrame:
    """Add up the design's breakdown, and register its counts."""
    given = analysis.design.events(analysis.study)
    windows = list(given.windows.values())
    person = analysis.persons(given.person_id, len(windows[0]))
    table = pd.DataFrame({"window": list(given.windows)})
    families = list(_disjoint_families(given.windows))
    for name, values in given.counts.items():
        weight = np.asarray(values, dtype=np.int64)
        counted = weight > 0
        parts = [masking.count(weight[rows].sum(), person[rows & counted]) for rows in windows]
        total = masking.count(weight.sum(), person[counted])
        for family in families:
            masking.add_sum(total, [parts[k] for k in family])
        masking.offer(parts, Priority.EVENTS)
        table[name] = [part.value for part in parts]
    if given.days is not None:
        table["person_years"] = [given.days[rows].sum() / DAYS_A_YEAR for rows in windows]
    if given.days is not None and given.person_id is not None:
        days = [pd.Series(given.days[rows]).groupby(person[rows]).sum() for rows in windows]
        persons = [masking.count(len(each), each.index.to_numpy()) for each in days]
        masking.offer(persons, Priority.CHARACTERISTICS)
        table["persons"] = [each.value for each in persons]
        # So it is where nearly all spend the window's whole length in it.
        table[_YEARS_GIVE_PERSONS] = [
            abs(each.sum() / each.median() - len(each)) < 1 for each in days
        ]
    return table


def events_table(table: pd.DataFrame, masking: Masking) -> pd.DataFrame:
    """Person-years are masked with any count in their row: with an estimate, they give it back."""
    table = table.copy()
    give_persons = table.pop(_YEARS_GIVE_PERSONS) if _YEARS_GIVE_PERSONS in table else False
    counts = [key for key in table.columns if key not in ("window", "person_years")]
    hidden = {key: masking.hides(table[key]) for key in counts}
    shown = table.assign(**{key: masked(table[key], own) for key, own in hidden.items()})
    if "person_years" not in table.columns:
        return shown
    is_revealing = pd.Series(False, table.index)
    for key, own in hidden.items():
        is_revealing |= own & (table[key].map(masking.is_few) | give_persons | (key != "persons"))
    others = table["person_years"][~is_revealing & (table["person_years"] > 0)]
    if is_revealing.sum() == 1 and len(others):  # The flow has the total.
        is_revealing[others.idxmax()] = True
    years = table["person_years"].round(1) if masking.is_on else table["person_years"]
    return shown.assign(person_years=masked(years, is_revealing))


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
    totals: list[int]

    @classmethod
    def count(cls, bars: Bars, analysis: Analysis, masking: Masking) -> "Histogram":
        counted = {name: _bin(own, bars, analysis, masking) for name, own in bars.series.items()}
        heights = {name: own[:-1] for name, own in counted.items()}
        totals = [int(own.sum()) for own in counted.values()]
        return cls(replace(bars, series={}), heights, totals)

    def masked(self, masking: Masking) -> "Histogram":
        """A fitted line adds up to the total, and so goes if that is masked."""
        heights = {
            name: np.where(masking.hides(pd.Series(own)), np.nan, own)
            for name, own in self.heights.items()
        }
        fitted = self.bars.fitted if all(map(masking.shows, self.totals)) else None
        return Histogram(replace(self.bars, fitted=fitted), heights, [])


def _bin(series: Binned, bars: Bars, analysis: Analysis, masking: Masking) -> Floats:
    """Return the count in each bar, and last the count beyond them."""
    n_bars, n_rows = len(bars.edges) - 1, len(series.x)
    bar = np.searchsorted(bars.edges, series.x, side="right") - 1
    bar[bar < 0] = n_bars
    weight = np.ones(n_rows) if series.weight is None else series.weight
    heights = np.bincount(bar, weight, minlength=n_bars + 1).astype(float)
    if masking.is_on:
        person, counted = analysis.persons(series.person_id, n_rows), weight > 0
        parts = [masking.count(n, person[counted & (bar == k)]) for k, n in enumerate(heights)]
        masking.add_sum(masking.count(heights.sum(), person[counted]), parts)
        masking.offer(sorted(parts[:-1], key=lambda part: -part.value), Priority.FIGURES)
    return heights
