"""Arguments whose codes may be drugs or events: ``"drug:C03CA01"``, ``"event:J18*"``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from skpharmaco.codes.code_list import TABLE_MARKS, CodeList, replaced
from skpharmaco.codes.sets import (
    Code,
    Codes,
    CodeSet,
    Pattern,
    by_table,
    check_sets,
    label_of,
    pool,
    pooled_set,
    read_sets,
    warn_of_pooled_names,
)
from skpharmaco.codes.spellings import Item
from skpharmaco.exceptions import DesignError

# Gives the codes of "prescriptions" or "events", as `CohortArrays.known_codes` does.
KnownCodes = Callable[[str], Sequence[Code]]


@dataclass(frozen=True)
class CodeTerm:
    """One term of a model, which some `drugs` or some `events` set. Either may be empty."""

    name: str
    drugs: CodeSet
    events: CodeSet


def outcome_set(spec: Codes, known: KnownCodes, *, check: bool = True) -> CodeSet:
    """Read the argument ``event``: events, or with "drug:" the prescriptions of a marker drug."""
    return _pooled(spec, "event", known, "events", check)


def exposure_set(spec: Codes, argument: str, known: KnownCodes) -> CodeSet:
    """Read an argument like ``comparator``: prescriptions, or with "event:" a diagnosis."""
    return _pooled(spec, argument, known, "prescriptions", check=True)


def exposure_sets(spec: Codes, argument: str, known: KnownCodes) -> list[CodeSet]:
    """Likewise for an argument like ``drug``, which gives a set for each name."""
    if spec is None:
        return [exposure_set(None, argument, known)]
    named = read_sets(spec, argument)
    sets = [_in_one_table(each, argument, known, "prescriptions") for each in named]
    for table, own in by_table(sets).items():
        check_sets(own, argument, known(table))
    return sets


def _pooled(spec: Codes, argument: str, known: KnownCodes, usual: str, check: bool) -> CodeSet:
    if spec is None:
        return replace(pooled_set(None, argument, known(usual)), table=usual)
    pooled = _in_one_table(pool(read_sets(spec, argument)), argument, known, usual)
    if check:
        check_sets([pooled], argument, known(str(pooled.table)))
        warn_of_pooled_names(spec, argument)
    return pooled


def marked_tables(drug: Codes, event: Codes) -> set[str]:
    """Return the tables that these arguments read, to judge by their marks alone."""
    return {
        TABLE_MARKS[_mark(item) or f"{argument}:"]
        for argument, spec in {"drug": drug, "event": event}.items()
        if spec is not None
        for pattern in pool(read_sets(spec, argument)).patterns
        for item in _items(pattern)
    }


def names_a_drug(drug: Codes, event: Codes) -> bool:
    return "prescriptions" in marked_tables(drug, event)


def _in_one_table(named: CodeSet, argument: str, known: KnownCodes, usual: str) -> CodeSet:
    located = [unmarked(each, known, [usual]) for each in named.patterns]
    tables = {table or usual for table, _ in located}
    if len(tables) > 1:
        mark = next(mark for mark, table in TABLE_MARKS.items() if table != usual)
        raise DesignError(
            f"{argument} pools drugs and events ({named.name}). It must be one or the other: "
            f"start all of its codes with {mark!r}, or none."
        )
    return CodeSet(named.name, tuple(pattern for _, pattern in located), tables.pop())


def code_terms(spec: Codes, argument: str, known: KnownCodes) -> list[CodeTerm]:
    """Read an argument like ``confounders``. A code without a mark is sought in both tables."""
    terms = []
    for named in read_sets(spec, argument):
        absent_from = {name: set(named.absent(known(name))) for name in TABLE_MARKS.values()}
        located = [_located(each, argument, known, absent_from) for each in named.patterns]
        drugs, events = (
            CodeSet(named.name, tuple(own for where, own in located if where == table), table)
            for table in TABLE_MARKS.values()
        )
        terms.append(CodeTerm(named.name, drugs, events))
        if absent := tuple(own for where, own in located if where is None):
            everything = [code for table in TABLE_MARKS.values() for code in known(table)]
            present = tuple(own for where, own in located if where is not None)
            check_sets([CodeSet(named.name, absent + present)], argument, everything)
            continue
        for own in (drugs, events):
            if own.patterns:
                check_sets([own], argument, known(str(own.table)))
    return terms


def is_marked(value: object) -> bool:
    """Tell a code list, or a code with "drug:" or "event:", from the name of a column."""
    return isinstance(value, CodeList) or str(value).startswith(tuple(TABLE_MARKS))


def _located(
    pattern: Pattern, argument: str, known: KnownCodes, absent_from: dict[str, set[Pattern]]
) -> tuple[str | None, Pattern]:
    table, bare = unmarked(pattern, known, list(TABLE_MARKS.values()))
    if table is not None:
        return table, bare
    tables = [name for name, absent in absent_from.items() if pattern not in absent]
    if len(tables) > 1:
        drug, event = (
            repr(mark + pattern) if isinstance(pattern, str) else f"{mark!r} + the list"
            for mark in TABLE_MARKS
        )
        raise DesignError(
            f"{argument}: {label_of(pattern)!r} is both a drug and an event in these records. "
            f"Write {drug} or {event}."
        )
    return next(iter(tables), None), pattern


def unmarked(pattern: Pattern, known: KnownCodes, tables: list[str]) -> tuple[str | None, Pattern]:
    """Return the table that a mark names, if any, and the pattern without the mark.

    A code that occurs as written in one of `tables` has no mark.
    """
    items = _items(pattern)
    marks = {_mark(item) for item in items}
    if marks == {""} or any(_occurs(pattern, known(table)) for table in tables if len(marks) == 1):
        return None, pattern
    if len(marks) > 1:
        raise DesignError(
            f"Only some codes of {label_of(pattern)!r} start with {max(marks)!r}. Mark the whole "
            f"list, as in {max(marks)!r} + CodeList([...])."
        )
    mark = marks.pop()
    if isinstance(pattern, str):
        return TABLE_MARKS[mark], pattern.removeprefix(mark)
    codes, exclude = ([_without(mark, item) for item in own] for own in (items, pattern.exclude))
    return TABLE_MARKS[mark], replaced(pattern, codes=tuple(codes), exclude=tuple(exclude))


def _items(pattern: Pattern) -> Sequence[Item]:
    return pattern.codes if isinstance(pattern, CodeList) else (pattern,)


def _occurs(pattern: Pattern, codes: Sequence[Code]) -> bool:
    return bool(CodeSet("", (pattern,)).matches(codes).any())


def _mark(item: Item) -> str:
    first = item[0] if isinstance(item, tuple) else item
    return next((mark for mark in TABLE_MARKS if first.startswith(mark)), "")


def _without(mark: str, item: Item) -> Item:
    if isinstance(item, tuple):
        return item[0].removeprefix(mark), item[1].removeprefix(mark)
    return item.removeprefix(mark)
