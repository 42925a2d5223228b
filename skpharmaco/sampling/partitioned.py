"""`sample_controls` on a partitioned cohort: one draw, from every partition's candidates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.array_types import Ints
from skpharmaco.codes.conditions import warn_of_conditions
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.partitions.frames import paired, stack
from skpharmaco.partitions.steps import MappedStep, gather_step
from skpharmaco.sampling.future_users import warn_of_future_users
from skpharmaco.sampling.record import note_sampling
from skpharmaco.sampling.risk_sets import (
    Candidates,
    MatchedSets,
    SamplingRules,
    in_order_of_id,
    with_records,
)
from skpharmaco.tables.ledger import Ledger, Size
from skpharmaco.timeline.intervals import Intervals


class _Survey(NamedTuple):
    """One partition's candidates, and its counts of those who never enter and of `lost` cases."""

    ids: pd.DataFrame
    candidates: Candidates
    history: Ledger
    size: Size
    never_enter: Ledger
    lost: Ledger


def sample_partitions(
    cohort: Any, rules: SamplingRules, rng: np.random.Generator, n_controls: int, lost: Ledger
) -> tuple[MappedStep[Size], Ledger]:
    """Return the members of the sets, each in that person's partition, and the ledger so far."""
    parts = cohort.to_delayed()
    surveys = gather_step(_survey, parts, rules, n_controls)
    warn_of_conditions(each.candidates.where_counts for each in surveys)
    warn_of_future_users(each.candidates.future_use for each in surveys)
    ledger = surveys[0].history.settle(Size.total([each.size for each in surveys]))
    for each in surveys:
        ledger.add(each.never_enter)
        lost.add(each.lost)
    ids = stack([each.ids for each in surveys])["person_id"]
    order = ids.sort_values(kind="stable").index.to_numpy()
    starts = np.cumsum([0, *(len(each.ids) for each in surveys)])
    candidates = _joined([each.candidates for each in surveys], starts, order)
    del surveys, ids
    sets = candidates.draw(rng, n_controls, lost)
    shares = _by_partition(replace(sets, rows=order[sets.rows]), starts)
    return MappedStep.run(_members, paired(parts, shares), rules), ledger


def _survey(partition: pd.DataFrame, rules: SamplingRules, n_controls: int) -> _Survey:
    source, never_enter, lost = CohortArrays(in_order_of_id(partition)), Ledger(), Ledger()
    candidates = _narrowed(rules.candidates(source, never_enter, lost))
    ids, size = source.frame[["person_id"]], Size.of(source.frame)
    history = Ledger.of(source.frame)
    note_sampling(history, rules, n_controls, source)
    return _Survey(ids, candidates, history, size, never_enter, lost)


def _narrowed(own: Candidates) -> Candidates:
    """The driver holds everybody's several times over, so halve them."""
    days = own.at_risk
    person, first, last, onset, origin = (
        each.astype(np.int32)
        for each in (days.person, days.first, days.last, own.onset, own.origin)
    )
    return replace(own, at_risk=Intervals(person, first, last), onset=onset, origin=origin)


def _joined(parts: Sequence[Candidates], starts: Ints, order: Ints) -> Candidates:
    """Person k of the result is number ``order[k]`` of the partitions laid end to end."""
    place = np.empty(len(order), dtype=np.int32)
    place[order] = np.arange(len(order))

    def persons(own: Sequence[Ints]) -> Ints:
        return np.concatenate([place[each + n] for each, n in zip(own, starts, strict=False)])

    def values(own: Sequence[Any]) -> Any:
        return np.concatenate(own)[order]

    def column(own: Sequence[pd.Series]) -> pd.Series:
        return stack([each.to_frame("values") for each in own])["values"].take(order)

    at_risk = Intervals(
        persons([each.at_risk.person for each in parts]),
        np.concatenate([each.at_risk.first for each in parts]),
        np.concatenate([each.at_risk.last for each in parts]),
    )
    return Candidates(
        at_risk=at_risk.where(np.argsort(at_risk.person, kind="stable")),
        cases=np.sort(persons([each.cases for each in parts])).astype(np.int64),
        onset=values([each.onset for each in parts]),
        origin=values([each.origin for each in parts]),
        match_on=list(map(column, zip(*(each.match_on for each in parts), strict=True))),
        calipers=[
            replace(own[0], values=values([each.values for each in own]))
            for own in zip(*(each.calipers for each in parts), strict=True)
        ],
    )


def _by_partition(sets: MatchedSets, starts: Ints) -> list[tuple[MatchedSets, Ints]]:
    """Return each partition's members, and their places among all. Narrow types travel faster."""
    owner = np.searchsorted(starts, sets.rows, side="right") - 1
    bounds = np.cumsum(np.bincount(owner, minlength=len(starts) - 1))[:-1]
    places = np.split(np.argsort(owner, kind="stable").astype(np.int32), bounds)
    rows, days, match_id = (
        each.astype(np.int32) for each in (sets.rows - starts[owner], sets.index_day, sets.match_id)
    )
    return [
        (MatchedSets(rows[own], sets.is_case[own], days[own], match_id[own]), own) for own in places
    ]


def _members(
    pair: tuple[pd.DataFrame, tuple[MatchedSets, Ints]], rules: SamplingRules
) -> tuple[pd.DataFrame, Size]:
    partition, (sets, places) = pair
    matched = with_records(CohortArrays(in_order_of_id(partition)), sets, rules)
    return matched.set_axis(pd.Index(places.astype(np.int64))), Size.of(matched)
