"""The ways in which a `CodeList` may count other records than its author meant."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress

from skpharmaco.codes.code_list import CodeList, find_items, item_label, spelling_of
from skpharmaco.codes.near_misses import find_below, find_case_twins, find_similar
from skpharmaco.codes.notations import as_meant, is_unclear
from skpharmaco.codes.spellings import (
    Code,
    Item,
    chosen_codes,
    find,
    find_undecided,
    is_whole,
    range_in,
)
from skpharmaco.messages import Label, Message, Private, shorten

_SERIAL_NUMBER = re.compile(r"[1-9]\d{5,}")  # Longer than any code of ICD-9.


def list_problems(codes: CodeList, known: Sequence[Code]) -> Iterator[Message]:
    yield from _range_problems(codes, known)
    yield from _hierarchy_problems(codes, known)
    yield from _notation_problems(codes, known)
    if codes.normalize:
        twins = chosen_codes(known, find_case_twins(codes.codes, known) & codes.matches(known))
        # Records in capitals throughout have lost their case, and need normalize.
        if twins and any(
            str(c) != str(c).upper() for c in chosen_codes(known, codes.matches(known))
        ):
            yield Message(
                "{twins} were counted for {label!r} because normalize ignores letter case, but "
                "Read codes that differ in case are different codes. Leave normalize off for them.",
                twins=Private(shorten(twins)),
                label=Label(codes.label),
            )


def _notation_problems(codes: CodeList, known: Sequence[Code]) -> Iterator[Message]:
    """Word a warning of items that can match no code, such as 433.x1, or I62.x among exclusions."""
    odd = [item for item in codes.codes if is_unclear(item) and _is_itself(item)]
    odd += [item for item in codes.exclude if is_unclear(item) or not _is_itself(item)]
    if odd and not find_similar(odd, known).any():
        yield Message(
            "{label!r} has {items}, each of which is read as one code that no record has. Write "
            "one code in each item, and end a prefix with *.",
            label=Label(codes.label),
            items=Label(shorten(odd)),
        )


def _is_itself(item: Item) -> bool:
    """Shorthand with one meaning is reported with the records that it misses, and ranges apart."""
    return isinstance(item, tuple) or bool(range_in(item)) or as_meant(item) == [item]


def _hierarchy_problems(codes: CodeList, known: Sequence[Code]) -> Iterator[Message]:
    label = Label(codes.label)
    if codes.without_descendants not in (None, (codes.codes, codes.exclude)):
        yield Message(
            "the concept set {label!r} includes descendants, which only read_omop can look up. "
            "Here only its own concept ids were matched.",
            label=label,
        )
    elif codes.descendants and codes.without_descendants is None:
        whole = list(filter(is_whole, codes.codes))
        reached = chosen_codes(known, find_items(codes, whole, known) & codes.matches(known))
        if any(_SERIAL_NUMBER.fullmatch(str(code)) for code in (*whole, *reached)):
            yield Message(
                "descendants=True makes {label!r} match every code that starts with one of its "
                "own, but long numbers such as SNOMED, dm+d or OMOP ids do not start with their "
                "parent's. List each such id, and end the real prefixes with * instead.",
                label=label,
            )
    elif excluded := list(filter(is_whole, codes.exclude)):
        # An exclusion that the list would not match anyway only says that a near miss is known.
        carved_out = list(compress(excluded, find_items(codes, codes.codes, excluded)))
        below = find_below(carved_out, known) & ~find_similar(carved_out, known)
        listed = find(filter(is_whole, codes.codes), known, spelling_of(codes))
        if kept := chosen_codes(known, below & codes.matches(known) & ~listed):
            yield Message(
                "{kept} lie below codes that {label!r} excludes, but were counted. To leave them "
                "out, pass descendants=True or end the excluded code with *. To keep them without "
                "this warning, list them.",
                kept=Private(shorten(kept)),
                label=label,
            )


def _range_problems(codes: CodeList, known: Sequence[Code]) -> Iterator[Message]:
    """Word warnings of codes that a range may or may not hold, and of ranges written as codes."""
    ranges = [item for item in codes.codes if isinstance(item, tuple)]
    plain = (item for item in codes.codes + codes.exclude if isinstance(item, str))
    written = {item: ends for item in plain if (ends := range_in(item))}
    if not ranges and not written:
        return
    matched = codes.matches(known)
    unnamed = ~matched & ~find_items(codes, codes.exclude, known)
    if unsure := chosen_codes(known, find_undecided(ranges, known, spelling_of(codes)) & unnamed):
        yield Message(
            "the records also have {unsure}, which are shorter than the ends of {ranges}, so they "
            "may or may not lie in that range. They were not counted. List them too, or name them "
            "in exclude.",
            unsure=Private(shorten(unsure)),
            ranges=Label(shorten(list(map(item_label, ranges)), 3)),
        )
    if any(range_in(str(code)) for code in chosen_codes(known, matched)):
        return  # The records have such codes, as with NDC.
    for item, ends in written.items():
        at_stake = matched if item in codes.exclude else unnamed
        inside = chosen_codes(known, find_items(codes, [ends], known) & at_stake)
        is_odd = inside and not any("-" in str(code) for code in inside)
        if is_odd and not find_similar([item], known).any():
            yield Message(
                "{item!r} is read as one code, which no record has. If it is a range, write it in "
                "a CodeList as {ends!r}: the records have {inside}.",
                item=Label(item),
                ends=Label(ends),
                inside=Private(shorten(inside)),
            )
