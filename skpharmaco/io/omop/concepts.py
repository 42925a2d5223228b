"""The concept sets that a study names, and their descendants."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from skpharmaco.arguments import is_listlike
from skpharmaco.codes.code_list import CodeList
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.io.omop.cdm_tables import CONCEPT_ANCESTOR, MissingTableError
from skpharmaco.io.omop.sources import OpenSource

Concepts = Mapping[str, int | CodeList | Iterable[int | CodeList]]


@dataclass(frozen=True)
class ConceptSet:
    """The ids that are `included` and `excluded`, each with whether its descendants are too.

    `codes` is the list that it was given as, if any.
    """

    included: Mapping[int, bool]
    excluded: Mapping[int, bool] = field(default_factory=dict)
    codes: CodeList | None = None

    @property
    def ancestors(self) -> set[int]:
        return {each for own in (self.included, self.excluded) for each in own if own[each]}


def read_concept_sets(
    spec: Concepts, argument: str, descendants: bool, are_cohorts: bool
) -> dict[str, list[ConceptSet]]:
    """Check `drugs` or `events`, and return the sets that each name pools."""
    kind = "cohort definition" if are_cohorts else "concept"
    shape = f"{argument} must map names to {kind} ids or CodeLists, as in {{'name': [1118084]}}"
    if not isinstance(spec, Mapping):
        raise DesignError(f"{shape}; got {spec!r}.")
    concepts = {}
    for name, given in spec.items():
        parts: list[Any] = list(given) if is_listlike(given) else [given]  # type: ignore[arg-type]
        if not (name and isinstance(name, str) and parts and all(map(_is_of_ids, parts))):
            raise DesignError(f"{shape}; got {name!r}: {given!r}.")
        sets = [_from_list(p, descendants, are_cohorts) for p in parts if isinstance(p, CodeList)]
        if ids := sorted(int(part) for part in parts if not isinstance(part, CodeList)):
            sets.append(ConceptSet(dict.fromkeys(ids, descendants and not are_cohorts)))
        if any(0 in each.included for each in sets) and not are_cohorts:
            raise DesignError(
                f"{argument}[{name!r}] has the concept 0, which stands for every record that "
                "could not be mapped. Leave it out."
            )
        concepts[name] = sets
    return concepts


def _is_of_ids(value: Any) -> bool:
    if isinstance(value, CodeList):
        items = value.codes + value.exclude
        return all(isinstance(i, str) and i.isdecimal() and _is_of_ids(int(i)) for i in items)
    return isinstance(value, Integral) and not isinstance(value, bool) and 0 <= int(value) < 2**63


def _from_list(codes: CodeList, descendants: bool, are_cohorts: bool) -> ConceptSet:
    is_wide = (descendants or codes.descendants) and not are_cohorts
    exact = map(set, codes.without_descendants or ((), ()))
    included, excluded = (
        {int(str(item)): is_wide and item not in alone for item in items}
        for items, alone in zip((codes.codes, codes.exclude), exact, strict=True)
    )
    return ConceptSet(included, excluded, codes)


@dataclass(frozen=True)
class Hierarchy:
    """The `descendants` of those concepts that CONCEPT_ANCESTOR lists."""

    descendants: Mapping[int, Collection[int]] = field(default_factory=dict)

    @classmethod
    def read(cls, source: OpenSource, ids: Sequence[int]) -> Hierarchy:
        try:
            pairs = source.read_matching(CONCEPT_ANCESTOR, "ancestor", ids).drop_null()
        except MissingTableError as error:
            remedy = "Or list every concept and pass descendants=False, to match exact ids only."
            raise RecordError(f"{error} {remedy}") from None
        lists = pairs.group_by("ancestor").aggregate([("concept_id", "list")]).to_pydict()
        members = zip(lists["ancestor"], lists["concept_id_list"], strict=True)
        return cls({ancestor: set(below) - {0} for ancestor, below in members})

    def expand(self, ids: Mapping[int, bool]) -> set[int]:
        """Return `ids`, and the descendants of those marked. Not every concept is its own."""
        return set(ids).union(*(self.descendants.get(each, ()) for each in ids if ids[each]))

    def resolve(self, concepts: ConceptSet) -> set[int]:
        return self.expand(concepts.included) - self.expand(concepts.excluded)

    def unlisted(self, ids: set[int]) -> list[int]:
        """Return the `ids` that are neither an ancestor nor a descendant of one."""
        return sorted(ids.difference(self.descendants, *self.descendants.values()))
