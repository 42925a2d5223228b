"""The counts of one fitted analysis, and the distinct persons on whom each estimate rests."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints, Mask
from skpharmaco.base.tallies import Breakdown
from skpharmaco.base.transformer import design_description
from skpharmaco.checks.contract import Study
from skpharmaco.matrix.columns import (
    NUISANCE,
    effect_columns,
    interactions,
    numeric_values,
    term_columns,
    term_label,
)
from skpharmaco.reporting.masking import Cell


def fewest(persons: Iterable[float]) -> float:
    """Return the smallest group. An empty one discloses nothing, and does not count."""
    return min((n for n in persons if n), default=0)


def adjusted_for(study: Study) -> list[str]:
    """Name what the model adjusts for, without the levels and knots, which come from the data."""
    if not study.estimator._description().adjusts:
        return []
    known = sorted({*map(str, study.cohort.frame.columns), "age", "season", "calendar"}, key=len)
    names = ["age"] * ("age_curve" in study.design.columns)
    for label in map(term_label, term_columns(study.design, *NUISANCE)):
        names.append([label, *(k for k in known if f"{label} ".startswith(f"{k} "))][-1])
    return ["calendar time" if name == "calendar" else name for name in dict.fromkeys(names)]


class Support:
    """Persons are numbered as in the `main` analysis, if this is another."""

    def __init__(self, study: Study, main: "Support | None" = None) -> None:
        self.study, self._design = study, study.design
        self.description = design_description(study.transformer)
        self.breakdown: Breakdown = self.description.events(study)
        self._person_ids: pd.Index
        if main is not None and main.study.cohort is study.cohort:
            self._person_ids = main._person_ids
        else:
            ids = pd.Index(study.cohort.frame["person_id"])
            self._person_ids = (ids if main is None else main._person_ids.append(ids)).unique()

    def numbered(self, ids: Any, n_rows: int) -> Ints:
        """Return these persons' numbers; for rows that are sums, a negative one for each row."""
        return -1 - np.arange(n_rows) if ids is None else self._person_ids.get_indexer(ids)

    @cached_property
    def person(self) -> Ints:
        """The person of each row of the `breakdown`."""
        n_rows = len(next(iter(self.breakdown.windows.values())))
        return self.numbered(self.breakdown.person_id, n_rows)

    def cell(self, name: str, rows: Mask | bool = True) -> Cell:
        """Add up a column of the `breakdown` over these rows."""
        weight = np.asarray(self.breakdown.counts[name], dtype=np.int64)
        counted = np.flatnonzero(rows & (weight > 0))
        return Cell.of(weight[counted].sum(), self.person[counted])

    @cached_property
    def cells(self) -> dict[str, dict[str, Cell]]:
        """The table of events, by column and window."""
        windows = self.breakdown.windows.items()
        return {k: {w: self.cell(k, rows) for w, rows in windows} for k in self.breakdown.counts}

    @cached_property
    def events(self) -> Cell | None:
        return self.cell("events") if "events" in self.cells else None

    @cached_property
    def n_cases(self) -> int:
        """The persons on whom the fit as a whole rests."""
        return int(fewest(self.cell(name).persons for name in list(self.cells)[:1]))

    def exposed_events(self, term: str) -> Cell | None:
        """Return the events in a term's window. Of a comparison, those are the drug's."""
        windows = self._windows_of(term.partition(" vs ")[0])
        return self.cells["events"][windows[0]] if windows and "events" in self.cells else None

    def of_summary(self, summary: pd.DataFrame) -> list[float]:
        """A summary's own counts, such as the discordant cases, may be the smallest group."""
        counts = summary[[key for key in summary.columns if str(key).startswith("n_")]]
        return [
            fewest([self.of_term(str(term)), *row.dropna()]) or self.n_cases
            for term, row in counts.iterrows()
        ]

    def of_term(self, term: str) -> float:
        """Return the persons in the smallest of the groups that an effect compares."""
        sides = term.split(" vs ")
        mains = [self._main.get(side, side) for side in sides]
        windows = [window for main in mains for window in self._windows_of(main)]
        *others, baseline = self.breakdown.windows
        windows = [*(windows or others), baseline]
        compared = [own for name, own in self.cells.items() if name not in self.breakdown.aside]
        return fewest(
            [own[window].persons for own in compared for window in windows]
            + [self._of_column(each) for each in {*sides, *mains} if each in self._columns]
        )

    def of_subgroup(self, term: str, subgroup: str) -> float:
        """`subgroup` lists a level of each modifier, as in "sex M, frail 1"."""
        levels = [level for level in subgroup.split(", ") if not level.endswith(" 0")]
        products = [
            product
            for product, main in self._main.items()
            if main in term.split(" vs ")
            if any(f"{main} x {level} ".startswith(f"{product} ") for level in levels)
        ]
        return fewest(map(self._of_column, products)) if products else self.of_term(term)

    def of_levels(self) -> Iterator[dict[str, int]]:
        """Yield, for each category that is adjusted for, the cases of each of its levels."""
        design = self._design
        if {"outcome", "person_id"} <= set(design.columns):
            cases = design[self._has_event]
            for key in term_columns(design, *NUISANCE):
                if isinstance(design[key].dtype, pd.CategoricalDtype):
                    n_cases = cases.groupby(key, observed=True)["person_id"].nunique()
                    yield {f"{term_label(key)} {level}": n for level, n in n_cases.items()}

    def _windows_of(self, term: str) -> list[str]:
        return [w for w in self.breakdown.windows if w == term or w.startswith(f"{term}, ")]

    @cached_property
    def _columns(self) -> dict[str, str]:
        """The effects' columns by their terms, if the rows say whose outcomes they hold."""
        if not {"outcome", "person_id"} <= set(self._design.columns):
            return {}
        return {term_label(key): key for key in effect_columns(self._design, required=False)}

    @cached_property
    def _main(self) -> dict[str, str]:
        """The main effect of each product."""
        terms = list(self._columns)
        return {terms[k]: terms[main] for main, own in interactions(terms).items() for k in own}

    @cached_property
    def _has_event(self) -> Mask:
        return np.asarray(numeric_values(self._design["outcome"])) > 0

    def _values(self, term: str) -> np.ndarray:
        return np.asarray(numeric_values(self._design[self._columns[term]]))

    def _of_column(self, term: str) -> float:
        """A main effect with products is that of the reference group."""
        rows = self._values(term) != 0
        for product in (each for each, main in self._main.items() if main == term):
            if np.isin(values := self._values(product), (0, 1)).all():
                rows &= values == 0
        groups = [rows & self._has_event, rows & ~self._has_event]
        if "stratum" in self._design.columns:  # Only the strata with exposure are compared.
            stratum = self._design["stratum"]
            groups.append(self._has_event & ~rows & stratum.isin(stratum[rows].unique()).to_numpy())
        return fewest(self._design["person_id"][own].nunique() for own in groups)
