"""Which terms a design matrix has, and their columns as arrays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skpharmaco.array_types import Ints, Mask
from skpharmaco.exceptions import DesignError
from skpharmaco.inference.likelihoods.columns import (
    Column,
    Factor,
    Lookup,
    SparseColumn,
    StoredColumn,
    side_by_side,
)
from skpharmaco.limits import check_size
from skpharmaco.matrix.columns import (
    ADJUST,
    CONFOUNDER,
    TERM_PREFIXES,
    effect_columns,
    interactions,
    is_numeric,
    is_sparse,
    named_columns,
    numeric_values,
    term_columns,
    term_label,
)
from skpharmaco.matrix.lookups import LookupArray
from skpharmaco.matrix.strata import Strata
from skpharmaco.messages import shorten
from skpharmaco.timeline.keys import blocks


@dataclass(frozen=True, repr=False)
class TermLayout:
    """The term columns, effects first, and the levels with a dummy in each categorical one."""

    columns: list[str]
    n_effects: int
    dummies: dict[str, pd.Index]

    @classmethod
    def learn(cls, design: pd.DataFrame, bounds: Ints, outcome: Ints) -> "TermLayout":
        """Learn from rows whose stratum s is ``bounds[s]:bounds[s + 1]``."""
        effects = effect_columns(design, required=len(design) > 0)
        nuisance = term_columns(design, ADJUST)
        categorical = [key for key in nuisance if not is_numeric(design[key])]
        dummies = {key: _levels_with_dummies(design[key], bounds, outcome) for key in categorical}
        layout = cls(effects + nuisance + term_columns(design, CONFOUNDER), len(effects), dummies)
        check_size("terms", len(layout.names), "The design matrix")
        return layout

    @cached_property
    def names(self) -> list[str]:
        def labels(key: str) -> list[str]:
            if key not in self.dummies:
                return [term_label(key)]
            return [f"{term_label(key)} {level}" for level in self.dummies[key]]

        return [label for key in self.columns for label in labels(key)]

    @property
    def is_confounder(self) -> Mask:
        """Mark the terms of the ``confounder__*`` columns, which come last."""
        n_terms = len(self.names)
        return np.arange(n_terms) >= n_terms - sum(k.startswith(CONFOUNDER) for k in self.columns)

    def arrays(self, design: pd.DataFrame) -> list[Column]:
        """Return the columns. A level that `learn` never saw counts as the reference."""
        columns = self.compact_arrays(design)
        return [own.dense() if isinstance(own, SparseColumn | Lookup) else own for own in columns]

    def compact_arrays(self, design: pd.DataFrame) -> list[StoredColumn]:
        """As `arrays`, but a sparse or looked-up column stays so."""
        found = term_columns(design, *TERM_PREFIXES)
        if differing := sorted(set(found) ^ set(self.columns)):
            raise DesignError(
                f"The terms {shorten(differing)} differ between this design matrix and the one "
                "passed to fit. Build both with the same fitted transformer."
            )
        columns = named_columns(design)
        return [self._array(key, columns[key]) for key in self.columns]

    def _array(self, key: str, column: pd.Series) -> StoredColumn:
        stored = column.array
        if is_sparse(column):
            return SparseColumn(
                stored.sp_index.to_int_index().indices, stored.sp_values, len(stored)
            )
        if isinstance(stored, LookupArray):
            return stored.lookup
        if key not in self.dummies:
            return numeric_values(column)
        level, levels = _level_codes(column)
        dummies = self.dummies[key]
        return Factor(level, dummies.get_indexer(levels), len(dummies))


def representative_strata(strata: Strata) -> Strata:
    """Return a few strata from which `TermLayout.learn` learns what it would from all."""
    design, bounds, outcome = strata.design, strata.bounds, strata.outcome
    rows = [np.flatnonzero(outcome)[:1]]
    for key in (key for key in term_columns(design, ADJUST) if not is_numeric(design[key])):
        level = _level_codes(design[key])[0]
        previous = np.roll(level, 1)
        previous[bounds[:-1]] = -1
        seen = pd.DataFrame({"level": level, "previous": previous, "event": outcome > 0})
        rows.append(np.flatnonzero(~seen.duplicated().to_numpy()))
    return strata.take(np.unique(np.searchsorted(bounds, np.concatenate(rows), side="right") - 1))


def term_totals(
    columns: Sequence[StoredColumn],
    weights: Mapping[str, NDArray[Any]],
    effects: Sequence[str] = (),
) -> dict[str, Ints]:
    """Add up each of the row `weights` over the rows where each term is not zero.

    `effects` names the first columns. With them, a term that has products with 0/1 modifiers
    counts only the reference group, whose effect it is.
    """
    columns = list(columns)
    for main, products in interactions(effects).items():
        columns[main] = _in_reference_group(columns[main], [columns[k] for k in products])

    totals: dict[str, list[Any]] = {name: [[]] for name in weights}
    for are_sparse, run in groupby(columns, lambda column: isinstance(column, SparseColumn)):
        own: list[Any] = list(run)
        filled = side_by_side(own).astype(bool) if are_sparse else None
        for name, weight in weights.items():
            totals[name] += _totals(own, weight) if filled is None else [filled.T @ (weight * 1.0)]
    return {name: np.rint(np.concatenate(own)).astype(np.int64) for name, own in totals.items()}


def _totals(columns: Sequence[Column | Lookup], weight: NDArray[Any]) -> Iterator[Any]:
    whole = cache(weight.sum)
    for column in columns:
        if isinstance(column, Factor):
            by_level = np.zeros(len(column.term_of_level))
            for rows in blocks(len(weight)):
                by_level += np.bincount(column.level[rows], weight[rows], minlength=len(by_level))
            yield np.bincount(column.term_of_level + 1, by_level, minlength=column.n_terms + 1)[1:]
        elif not _has_zero(column.table if isinstance(column, Lookup) else column):
            yield [whole()]
        else:
            parts = blocks(len(weight))
            yield [sum(weight[rows] @ (column[rows] != 0).astype(float) for rows in parts)]


def _has_zero(values: NDArray[Any]) -> bool:
    return any((values[rows] == 0).any() for rows in blocks(len(values)))


def _in_reference_group(main: StoredColumn, products: list[StoredColumn]) -> SparseColumn:
    """Return `main` without the rows in which a 0/1 modifier is 1. A number has no groups."""
    own = SparseColumn.of(main)
    values = own.values.copy()
    for product in map(SparseColumn.of, products):
        modified = product.dense()[own.rows]
        if ((modified == 0) | (modified == own.values)).all():
            values[modified != 0] = 0
    return SparseColumn(own.rows, values, own.size)


def _level_codes(column: pd.Series) -> tuple[Ints, pd.Index]:
    values = (
        column.array if isinstance(column.dtype, pd.CategoricalDtype) else pd.Categorical(column)
    )
    return values.codes, values.categories.astype(object)


def _levels_with_dummies(column: pd.Series, bounds: Ints, outcome: Ints) -> pd.Index:
    """Leave out one reference, the first level with an event, from each group of levels.

    Only levels that strata link, directly or not, can be compared: men's and women's age bands
    are two groups, and need a reference each.
    """
    level, levels = _level_codes(column)
    n_levels = len(levels)
    moves = level[1:] != level[:-1]
    moves[bounds[1:-1] - 1] = False
    pairs = (
        (level[:-1][rows].astype(np.int64) * n_levels + level[1:][rows]).compress(moves[rows])
        for rows in blocks(len(moves))
    )
    links = np.unique(np.concatenate([np.empty(0, dtype=np.int64), *map(pd.unique, pairs)]))
    graph = sparse.coo_array(
        (np.ones(len(links)), np.divmod(links, max(n_levels, 1))), shape=(n_levels,) * 2
    )
    _, group = connected_components(graph, directed=False)
    if len(links) == 0:
        # Constant within every stratum: keep the dummies, so that they are named as such.
        return levels[np.unique(level[bounds[:-1]])[1:]]
    eventless = np.bincount(level[outcome > 0], minlength=n_levels) == 0
    preferred = np.argsort(eventless, kind="stable")
    references = preferred[np.unique(group[preferred], return_index=True)[1]]
    return levels.delete(references)
