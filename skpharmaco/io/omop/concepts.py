"""The concept sets that a study names, their descendants, and those that match no record."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from skpharmaco.arguments import is_listlike
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.io.omop.cdm_tables import CONCEPT_ANCESTOR, MissingTableError
from skpharmaco.io.omop.sources import OpenSource

Concepts = Mapping[str, int | Iterable[int]]


def read_concept_sets(spec: Concepts, argument: str, are_cohorts: bool) -> dict[str, list[int]]:
    """Check `drugs` or `events`, and return each name's distinct ids."""
    kind = "cohort definition" if are_cohorts else "concept"
    shape = f"{argument} must map names to {kind} ids, as in {{'name': [1118084]}}"
    if not isinstance(spec, Mapping):
        raise DesignError(f"{shape}; got {spec!r}.")
    concepts = {}
    for name, given in spec.items():
        ids: list[Any] = list(given) if is_listlike(given) else [given]  # type: ignore[arg-type]
        if not (name and isinstance(name, str) and ids and all(map(_is_id, ids))):
            raise DesignError(f"{shape}; got {name!r}: {given!r}.")
        if 0 in ids and not are_cohorts:
            raise DesignError(
                f"{argument}[{name!r}] has the concept 0, which stands for every record that "
                "could not be mapped. Leave it out."
            )
        concepts[name] = sorted(set(map(int, ids)))
    return concepts


def _is_id(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and 0 <= int(value) < 2**63


@dataclass(frozen=True)
class Hierarchy:
    """The `descendants` of those concepts that CONCEPT_ANCESTOR lists."""

    descendants: Mapping[int, Collection[int]] = field(default_factory=dict)

    @classmethod
    def read(cls, source: OpenSource, ids: Sequence[int]) -> Hierarchy:
        try:
            pairs = source.read_matching(CONCEPT_ANCESTOR, "ancestor", ids).drop_null()
        except MissingTableError as error:
            remedy = "Or pass descendants=False, to match exact ids only."
            raise RecordError(f"{error} {remedy}") from None
        lists = pairs.group_by("ancestor").aggregate([("concept_id", "list")]).to_pydict()
        members = zip(lists["ancestor"], lists["concept_id_list"], strict=True)
        return cls({ancestor: set(below) - {0} for ancestor, below in members})

    def expand(self, ids: Collection[int]) -> set[int]:
        """Return `ids` and their descendants. Not every concept is listed as its own."""
        return set(ids).union(*(self.descendants.get(each, ()) for each in ids))
