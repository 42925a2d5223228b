"""Match the codes that a user names to the codes in the records."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from typing import Any

import numpy as np

from skpharmaco.array_types import Mask
from skpharmaco.codes.code_list import CodeList, find_items, is_code, item_label, spelling_of
from skpharmaco.codes.conditions import Conditions, can_both_hold
from skpharmaco.codes.spellings import Code, Item, find, find_similar, find_undecided, range_in
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.messages import shorten

__all__ = ["Code", "CodeList", "CodeSet", "Codes", "pooled_set", "refuse_overlap", "separate_sets"]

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
        plain = find([each for each in self.patterns if isinstance(each, str)], codes)
        return [(plain, {}), *((each.matches(codes), each.where) for each in self.lists)]

    def near_misses(self, codes: Sequence[Code]) -> Mask:
        """Mark the codes that differ from a match only in spelling, and are not excluded."""
        items: list[Item] = [each for each in self.patterns if isinstance(each, str)]
        near = find_similar(items, codes)
        for each in self.lists:
            # Another spelling of an excluded code is no loss, unless it spells a listed one too.
            listed = [code for code in each.codes if isinstance(code, str) and code[-1] != "*"]
            wanted = find_similar(each.codes, codes) & ~find_similar(each.exclude, codes)
            near |= (wanted | find_similar(listed, codes)) & ~find_items(each, each.exclude, codes)
        return near & ~self.matches(codes)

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
    """Raise for a set that matches nothing. Warn of absent codes, and of other spellings."""
    if not known:  # An empty table is a study without cases or exposure, not a misspelling.
        return
    for each in pool(sets).lists:
        for problem in islice(_range_problems(each, known), 3):
            warnings.warn(f"{argument}: {problem}", DesignWarning, stacklevel=3)
    if empty := [each for each in sets if not each.matches(known).any()]:
        raise _no_record(pool(empty), argument, known)
    named = pool(sets)
    if absent := [each for each in named.patterns if not CodeSet("", (each,)).matches(known).any()]:
        warnings.warn(
            f"{argument}: no record has the code {shorten(list(map(label_of, absent)))}. Check "
            "the spelling. In a CodeList, codes may be absent without a warning.",
            DesignWarning,
            stacklevel=3,
        )
    if near := chosen_codes(known, named.near_misses(known)):
        warnings.warn(
            f"{argument}: the records also have {shorten(near)}, which differ only in spelling "
            f"from codes of {shorten([each.name for each in sets], 3)} and were not counted. "
            + _spelling_remedy(named, near)
            + " If they mean something else, name them in CodeList(..., exclude=[...]).",
            DesignWarning,
            stacklevel=3,
        )


def _range_problems(codes: CodeList, known: Sequence[Code]) -> Iterator[str]:
    """Word warnings of codes that a range may or may not hold, and of ranges written as codes."""
    ranges = [item for item in codes.codes if isinstance(item, tuple)]
    plain = (item for item in codes.codes + codes.exclude if isinstance(item, str))
    written = {item: ends for item in plain if (ends := range_in(item))}
    if not ranges and not written:
        return
    matched = codes.matches(known)
    unnamed = ~matched & ~find_items(codes, codes.exclude, known)
    if unsure := chosen_codes(known, find_undecided(ranges, known, spelling_of(codes)) & unnamed):
        yield (
            f"the records also have {shorten(unsure)}, which are shorter than the ends of "
            f"{shorten(list(map(item_label, ranges)), 3)}, so they may or may not lie in that "
            "range. They were not counted. List them too, or name them in exclude."
        )
    if any(range_in(str(code)) for code in chosen_codes(known, matched)):
        return  # The records have such codes, as with NDC.
    for item, ends in written.items():
        at_stake = matched if item in codes.exclude else unnamed
        inside = chosen_codes(known, find_items(codes, [ends], known) & at_stake)
        is_odd = inside and not any("-" in str(code) for code in inside)
        if is_odd and not find_similar([item], known).any():
            yield (
                f"{item!r} is read as one code, which no record has. If it is a range, write it "
                f"in a CodeList as {ends!r}: the records have {shorten(inside)}."
            )


def warn_of_pooled_names(spec: Codes, argument: str) -> None:
    if isinstance(spec, Mapping) and len(spec) > 1:
        warnings.warn(
            f"{argument} has the names {shorten(list(spec))}, but they are pooled and count as "
            "one. For a result each, run the study once for each name, as screen does. To pool "
            "them without this warning, give a list, or one name.",
            DesignWarning,
            stacklevel=3,
        )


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


def chosen_codes(codes: Sequence[Code], mask: Mask) -> list[Code]:
    return [codes[k] for k in np.flatnonzero(mask).tolist()]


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


def _spelling_remedy(named: CodeSet, near: Sequence[Code]) -> str:
    items = [each for each in named.patterns if isinstance(each, str) and each.strip(". ")]
    listed = [*items, *(item for each in named.lists for item in each.codes)]
    if listed and CodeList(listed, normalize=True).matches(near).all():
        return "To count them, use CodeList([...], normalize=True)."
    return "To count them, list them too in a CodeList."


def _no_record(absent: CodeSet, argument: str, known: Sequence[Code]) -> DesignError:
    labels = list(map(label_of, absent.patterns))
    what = "a code of" if absent.lists else "the code"
    problem = f"{argument}: no record has {what} {shorten(labels)}."
    first = absent.patterns[0]
    item = first.codes[0] if isinstance(first, CodeList) else first
    code = item[0] if isinstance(item, tuple) else item
    if near := chosen_codes(known, absent.near_misses(known)):
        return DesignError(
            f"{problem} The nearest to {code!r} are {shorten(near)}, which differ only in "
            f"spelling. {_spelling_remedy(absent, near)}"
        )
    by_lower = {each.lower(): each for each in sorted(map(str, known))}
    close = difflib.get_close_matches(code.lower().rstrip("*"), by_lower, n=5, cutoff=0)
    return DesignError(
        f"{problem} The nearest to {code!r} are {shorten([by_lower[each] for each in close])}. "
        "Correct the code or leave it out; end it with * to match a prefix."
    )
