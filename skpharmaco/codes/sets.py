"""Match the codes that a user names to the codes in the records."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, filterfalse, islice
from typing import Any

import numpy as np

from skpharmaco.array_types import Mask
from skpharmaco.codes.code_list import CodeList, find_items, is_code, widened
from skpharmaco.codes.conditions import Conditions, can_both_hold
from skpharmaco.codes.list_checks import list_problems
from skpharmaco.codes.near_misses import (
    ABOVE,
    IN_A_CELL,
    MISSES,
    SPELLING,
    Miss,
    is_cross_reference,
)
from skpharmaco.codes.spellings import Code, chosen_codes, find, find_each, is_whole, normalized
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.messages import Label, Message, Private, shorten, warn

Pattern = str | CodeList
Pooled = Code | CodeList | Sequence[Code | CodeList]
Codes = Pooled | Mapping[str, Pooled] | None


@dataclass(frozen=True)
class CodeSet:
    """Codes, prefixes (``"N05A*"``) and code lists under one name.

    `table` is "prescriptions" or "events" where the argument could have meant either.
    """

    name: str
    patterns: tuple[Pattern, ...]
    table: str | None = None

    def matches(self, codes: Sequence[Code]) -> Mask:
        """Mark the codes of which a record may match. Integers match by their digits."""
        return np.logical_or.reduce([found for found, _ in self.by_condition(codes)])

    def by_condition(self, codes: Sequence[Code]) -> list[tuple[Mask, Conditions]]:
        """Return matching codes, each time with what their records' other columns must hold."""
        return [
            (find(self.plain, codes), {}),
            *((own.matches(codes), own.where) for own in self.lists),
        ]

    def absent(self, codes: Sequence[Code]) -> list[Pattern]:
        """Return the patterns that match none of the `codes`."""
        found = zip(self.plain, find_each(self.plain, codes), strict=True)
        lists = (each for each in self.lists if not each.matches(codes).any())
        return [*(pattern for pattern, own in found if len(own) == 0), *lists]

    def misses(self, codes: Sequence[Code]) -> dict[Miss, Mask]:
        """Mark the codes that nearly match and are not excluded, each for its first reason."""
        left, misses = ~self.matches(codes), {}
        for miss in MISSES:
            misses[miss] = self._nearly(miss, codes) & left
            left &= ~misses[miss]
        return misses

    def near_misses(self, codes: Sequence[Code]) -> dict[str, Mask]:
        """Return the `misses` by their status in a table of counts."""
        marked: dict[str, Mask] = {}
        for miss, own in self.misses(codes).items():
            marked[miss.status] = marked.get(miss.status, False) | own
        return marked

    def _nearly(self, miss: Miss, codes: Sequence[Code]) -> Mask:
        near = miss.find(self.plain, codes)
        for each in self.lists:
            listed, excluded = widened(each, each.codes), widened(each, each.exclude)
            own = miss.find(listed, codes)
            if miss not in (IN_A_CELL, ABOVE):  # What is near an excluded code is no loss...
                own &= ~miss.find(excluded, codes)
            if miss is SPELLING and excluded:  # ...unless it spells a listed one too.
                own |= miss.find(list(filter(is_whole, listed)), codes)
            near |= own & ~find_items(each, each.exclude, codes)
        return near

    @property
    def plain(self) -> list[str]:
        return [each for each in self.patterns if isinstance(each, str)]

    @property
    def lists(self) -> list[CodeList]:
        return [each for each in self.patterns if isinstance(each, CodeList)]


def separate_sets(spec: Codes, argument: str, known: Sequence[Code]) -> list[CodeSet]:
    """Read an argument like ``drug``: a list gives a set each, and a dict pools under names."""
    if spec is None:
        return [_the_only_one(argument, known)]
    sets = read_sets(spec, argument)
    check_sets(sets, argument, known)
    return sets


def pooled_set(spec: Codes, argument: str, known: Sequence[Code]) -> CodeSet:
    """Read an argument like ``event``, where everything named counts as one."""
    if spec is None:
        return _the_only_one(argument, known)
    pooled = pool(read_sets(spec, argument))
    check_sets([pooled], argument, known)
    if known:
        warn_of_pooled_names(spec, argument)
    return pooled


def read_sets(spec: Codes, argument: str) -> list[CodeSet]:
    """Return the sets that an argument names, whatever the records hold."""
    if isinstance(spec, Mapping):
        sets = [CodeSet(str(name), _patterns(codes, argument)) for name, codes in spec.items()]
    else:
        sets = [CodeSet(label_of(each), (each,)) for each in _patterns(spec, argument)]
    if not sets:
        raise DesignError(f"{argument} is empty. Name at least one code.")
    return sets


def pool(sets: Sequence[CodeSet]) -> CodeSet:
    patterns = tuple(pattern for each in sets for pattern in each.patterns)
    return CodeSet(" or ".join(each.name for each in sets), patterns)


def by_table(sets: Iterable[CodeSet]) -> dict[str, list[CodeSet]]:
    grouped: dict[str, list[CodeSet]] = {}
    for each in sets:
        grouped.setdefault(each.table or "events", []).append(each)
    return grouped


def label_of(pattern: Pattern) -> str:
    return pattern.label if isinstance(pattern, CodeList) else pattern


def check_sets(sets: Sequence[CodeSet], argument: str, known: Sequence[Code]) -> None:
    """Raise for a set that matches nothing. Warn of absent codes, and of near misses."""
    if not known:  # An empty table is a study without cases or exposure, not a misspelling.
        return
    named = pool(sets)
    for each in named.lists:
        for problem in islice(list_problems(each, known), 3):
            _warn(argument, problem)
    absent = named.absent(known)
    unused = set(absent)
    if empty := [each for each in sets if unused.issuperset(each.patterns)]:
        raise _no_record(pool(empty), argument, known)
    if absent:
        problem = Message(
            "no record has the code {codes}. Check the spelling. In a CodeList, codes may be "
            "absent without a warning.",
            codes=Label(shorten(list(map(label_of, absent)))),
        )
        _warn(argument, problem)
    for miss, marked in named.misses(known).items():
        if near := list(filterfalse(is_cross_reference, chosen_codes(known, marked))):
            problem = Message(
                "the records also have {near}, which {relation} codes of {names} and were not "
                "counted. {remedy} If they mean something else, name them in "
                "CodeList(..., exclude=[...]).",
                near=Private(shorten(near)),
                relation=Label(miss.relation),
                names=Label(shorten([each.name for each in sets], 3)),
                remedy=Label(_remedy(miss, named, near)),
            )
            _warn(argument, problem)


def _warn(argument: str, problem: Message) -> None:
    warn(DesignWarning, Message("{argument}: {problem}", argument=Label(argument), problem=problem))


def warn_of_pooled_names(spec: Codes, argument: str) -> None:
    if isinstance(spec, Mapping) and len(spec) > 1:
        message = Message(
            "{argument} has the names {names}, but they are pooled and count as one. For a result "
            "each, run the study once for each name, as screen does. To pool them without this "
            "warning, give a list, or one name.",
            argument=Label(argument),
            names=Label(shorten(list(spec))),
        )
        warn(DesignWarning, message)


def refuse_overlap(sets: Sequence[CodeSet], known: Sequence[Code]) -> None:
    """Raise if one record or one name could enter a model twice."""
    names = [each.name for each in sets]
    suspects = chosen_codes(known, np.sum([each.matches(known) for each in sets], axis=0) > 1)
    shared = np.zeros(len(suspects), dtype=bool)
    parts = [each.by_condition(suspects) for each in sets] if suspects else []
    for ours, theirs in combinations([own for own in parts if any(m.any() for m, _ in own)], 2):
        for found, conditions in ours:
            for also_found, others in theirs:
                shared |= found & also_found & can_both_hold(conditions, others)
    repeated: Sequence[Code] = chosen_codes(suspects, shared)
    if not repeated and len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise DesignError(
            f"{shorten(repeated)} would count for more than one of {shorten(names)}. "
            "Name each code once; a dict {name: [codes]} pools codes."
        )


def _patterns(codes: Any, argument: str) -> tuple[Pattern, ...]:
    is_many = isinstance(codes, Iterable) and not isinstance(codes, str | bytes)
    listed = list(codes) if is_many else [codes]
    if isinstance(codes, set | frozenset):
        listed.sort(key=str)
    if not listed or not all(is_code(code) or isinstance(code, CodeList) for code in listed):
        has_range = any(isinstance(code, tuple) for code in listed)
        raise DesignError(
            f"{argument} must be a code (text or an integer), a CodeList, a list of those, or a "
            f"dict of such lists; got {repr(codes)[:200]}."
            + " A range of codes goes in a CodeList."
            * has_range
        )
    return tuple(code if isinstance(code, CodeList) else str(code) for code in listed)


def _the_only_one(argument: str, known: Sequence[Code]) -> CodeSet:
    if len(known) > 1:
        raise DesignError(
            f"The records have {len(known):,} codes ({shorten(known)}). "
            f"Say which to study with {argument}=..."
        )
    return CodeSet(str(known[0]), (str(known[0]),)) if known else CodeSet(argument, ())


def _remedy(miss: Miss, named: CodeSet, near: Sequence[Code]) -> str:
    if miss is not SPELLING:
        return miss.remedy
    listed = [item for each in named.lists for item in widened(each, each.codes)]
    is_enough = find([*named.plain, *listed], near, normalized).all()
    return "To count them, use CodeList([...], normalize=True)." if is_enough else miss.remedy


def _no_record(absent: CodeSet, argument: str, known: Sequence[Code]) -> DesignError:
    labels = list(map(label_of, absent.patterns))
    what = "a code of" if absent.lists else "the code"
    problem = f"{argument}: no record has {what} {shorten(labels)}."
    first = absent.patterns[0]
    item = first.codes[0] if isinstance(first, CodeList) else first
    code = item[0] if isinstance(item, tuple) else item
    for miss, marked in absent.misses(known).items():
        if near := chosen_codes(known, marked):
            return DesignError(
                f"{problem} The nearest to {code!r} are {shorten(near)}, which {miss.relation} "
                f"codes that you named. {_remedy(miss, absent, near)}"
            )
    by_lower = {each.lower(): each for each in sorted(map(str, known))}
    close = difflib.get_close_matches(code.lower().rstrip("*"), by_lower, n=5, cutoff=0)
    return DesignError(
        f"{problem} The nearest to {code!r} are {shorten([by_lower[each] for each in close])}. "
        "Correct the code or leave it out; end it with * to match a prefix."
    )
