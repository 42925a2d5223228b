"""The pairs of a drug and an event that a screen fits, and the steps that follow each pair."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.arguments import is_listlike
from skpharmaco.base.transformer import question_of
from skpharmaco.codes.code_list import TABLE_MARKS
from skpharmaco.codes.marked_codes import KnownCodes, unmarked
from skpharmaco.codes.sets import Code, CodeList, CodeSet, Pattern, chosen_codes, pool, read_sets
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.limits import check_size
from skpharmaco.messages import Label, Message, shorten, warn
from skpharmaco.steps import SampleControls
from skpharmaco.steps.base import CohortStep

Named = dict[Code, Any]  # The name in the table, and the argument for the transformer.
Marked = list[tuple[str, Pattern]]  # Each code or code list, after its "drug:" or "event:".


@dataclass(frozen=True)
class Pair:
    """The names of a drug and an event, and the codes that they stand for."""

    drug: Code
    event: Code
    drug_codes: Any
    event_codes: Any
    is_control: bool


def read_names(spec: Any, argument: str) -> Named:
    """Read a code, a list of codes, or a dict that pools codes under names."""
    named: Named
    if isinstance(spec, Mapping):
        named = {_code(name, argument): {name: codes} for name, codes in spec.items()}
    else:
        listed = list(spec) if is_listlike(spec) else [spec]
        if isinstance(spec, set | frozenset):
            listed.sort(key=str)
        names = {str(name): name for name in (_code(code, argument) for code in listed)}
        named = {name: name for name in names.values()}
        named = _with_code_lists(named, listed, argument)
    if not named:
        raise DesignError(f"{argument} is empty. Name at least one code.")
    return named


def list_pairs(drugs: Named, events: Named, negative_controls: Any) -> list[Pair]:
    """Return every drug with every event, and then any other negative controls."""
    check_size("rows", len(drugs) * len(events), "drugs and events")
    controls = dict.fromkeys(_read_controls(negative_controls, drugs, events))
    grid = dict.fromkeys((drug, event) for drug in drugs for event in events)
    if isinstance(negative_controls, list | tuple | set):
        given = [parts for parts in map(_parts, negative_controls) if len(parts) == 2]
        drugs = _with_code_lists({}, [drug for drug, _ in given], "negative_controls") | drugs
        events = _with_code_lists({}, [event for _, event in given], "negative_controls") | events
    return [
        Pair(
            drug, event, drugs.get(drug, drug), events.get(event, event), (drug, event) in controls
        )
        for drug, event in grid | controls
    ]


def _read_controls(spec: Any, drugs: Named, events: Named) -> list[tuple[Code, Code]]:
    if spec is None:
        return []
    if isinstance(spec, pd.DataFrame) and {"drug", "event"} <= set(spec.columns):
        spec = list(zip(spec["drug"], spec["event"], strict=True))
    elif isinstance(spec, pd.DataFrame | Mapping):
        raise DesignError(
            "negative_controls must be a list of (drug, event) pairs or of names, or a table "
            "with the columns drug and event."
        )
    # Integers match by their digits, as they do in the records.
    drug_of, event_of = ({str(name): name for name in named} for named in (drugs, events))
    pairs: list[tuple[Code, Code]] = []
    for control in spec if is_listlike(spec) else [spec]:
        names = [_code(name, "negative_controls") for name in _parts(control)]
        drug, event = drug_of.get(str(names[0])), event_of.get(str(names[-1]))
        if len(names) == 2:
            pairs.append((names[0] if drug is None else drug, names[1] if event is None else event))
        elif len(names) == 1 and drug is not None and event is None:
            pairs += [(drug, each) for each in events]
        elif len(names) == 1 and event is not None and drug is None:
            pairs += [(each, event) for each in drugs]
        else:
            raise DesignError(
                "negative_controls: expected a (drug, event) pair, or one name from the drugs "
                f"({shorten(list(drugs), 3)}) or the events ({shorten(list(events), 3)}) that is "
                f"not in both; got {control!r}. Write it as a pair, or add it to one of those."
            )
    return pairs


def _with_code_lists(named: Named, listed: Sequence[Any], argument: str) -> Named:
    """Let the label of each code list stand for that list."""
    lists: Named = {each.label: each for each in listed if isinstance(each, CodeList)}
    labels = ((each, _code(each, argument)) for each in listed)
    if twice := sorted({str(name) for each, name in labels if lists.get(str(name), each) != each}):
        raise DesignError(f"{argument}: {shorten(twice)} names different codes. Name each list.")
    return {**named, **lists}


def _parts(control: Any) -> Sequence[Any]:
    return (list(control) if is_listlike(control) else None) or [control]


def _code(value: Any, argument: str) -> Code:
    if isinstance(value, CodeList):
        return value.label
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
        raise DesignError(
            f"{argument}: {value!r} is no code or name (text or an integer). To pool codes, "
            "give drugs or events as a dict {name: [codes]}."
        )
    return str(value) if isinstance(value, str) else int(value)


class _Argument(NamedTuple):
    """A step's `codes` in its argument `key`, or in one `column` of that dict.

    Without a mark they are of this `kind`. They follow the pair's "drug" or "event", their `role`.
    """

    step: CohortStep
    key: str
    column: str | None
    kind: str
    codes: Marked
    role: str | None


class PairSteps:
    """A pipeline's steps, and which of them name the transformer's drug or event."""

    def __init__(self, steps: Sequence[Any], transformer: Any) -> None:
        self._steps = [step for step in steps if isinstance(step, CohortStep)]
        self._question = question = question_of(transformer)
        sampled = [step.event for step in self._steps if isinstance(step, SampleControls)]
        events = (getattr(transformer, question.event), *sampled)
        self.event = next((codes for codes in events if codes is not None), None)
        self._drug = getattr(transformer, question.drug)
        self._comparator = getattr(transformer, question.comparator, None)

    def roles(self) -> list[str]:
        """Return which of "drug" and "event" the steps follow, in the order of the steps."""
        return list(dict.fromkeys(each.role for each in self._arguments() if each.role))

    def follow(self, pair: Pair) -> None:
        """Change the steps in place."""
        for step, key, column, kind, codes, role in list(self._arguments()):
            if role is not None:
                comparator = [each for each in codes if each in self._own["comparator"]]
                marked = self._marked(role, getattr(pair, f"{role}_codes")) + comparator
                new: Any = [code if mark == f"{kind}:" else mark + code for mark, code in marked]
                step.set_params(**{key: {**getattr(step, key), column: new} if column else new})

    def warn_of_fixed(self, pairs: Sequence[Pair], known: KnownCodes) -> None:
        """Warn of the steps that seem meant for each pair, and yet read the same for all."""
        fixed = [each for each in self._arguments() if each.role is None]
        for role in ("drug", "event") * bool(fixed):
            by_name = {getattr(pair, role): getattr(pair, f"{role}_codes") for pair in pairs}
            screened = [each for codes in by_name.values() for each in self._marked(role, codes)]
            own = self._own[role]
            if len(by_name) == 1 and (not own or _same(screened, own)):
                continue
            studied = _matched(own or screened, known)
            allowed = studied | _matched(self._own["comparator"], known)
            for argument in fixed:
                if (found := _matched(argument.codes, known)) & studied and found <= allowed:
                    message = Message(
                        "screen: {step}({argument}=...) names a studied {role}, and reads that "
                        "same one for every pair. To let it read each pair's own {role}, give the "
                        "transformer exactly the same codes. To keep it as it is without this "
                        "warning, give the transformer another {role}.",
                        step=Label(type(argument.step).__name__),
                        argument=Label(argument.column or argument.key),
                        role=Label(role),
                    )
                    warn(DesignWarning, message)

    @cached_property
    def _own(self) -> dict[str, Marked]:
        given = {"drug": self._drug, "event": self.event, "comparator": self._comparator}
        return {role: self._marked(role, codes) for role, codes in given.items()}

    def _marked(self, role: str, codes: Any) -> Marked:
        is_event = role == "event" and self._question.table == "events"
        return _with_marks(codes, "event" if is_event else "drug")

    def _arguments(self) -> Iterator[_Argument]:
        for step in self._steps:
            named = step._named_codes()
            if isinstance(step, SampleControls):  # Its cases must be the pair's, whatever it names.
                named["event"] = {}
                yield _Argument(step, "event", None, "event", [], "event")
            for kind, arguments in named.items():
                for key, value in arguments.items():
                    by_column: Any = value if key == "name" else {None: value}
                    for column, given in by_column.items():
                        codes = _with_marks(given, kind)
                        yield _Argument(step, key, column, kind, codes, self._role(codes))

    def _role(self, codes: Marked) -> str | None:
        drug, event, comparator = self._own.values()
        if drug and (_same(codes, drug) or _same(codes, drug + comparator)):
            return "drug"
        return "event" if event and _same(codes, event) else None


def _with_marks(codes: Any, kind: str) -> Marked:
    if codes is None:
        return []
    mark_of = {table: mark for mark, table in TABLE_MARKS.items()}
    located = (unmarked(each, lambda _: [], []) for each in pool(read_sets(codes, kind)).patterns)
    return [(mark_of[table] if table else f"{kind}:", pattern) for table, pattern in located]


def _same(ours: Marked, theirs: Marked) -> bool:
    return all(each in theirs for each in ours) and all(each in ours for each in theirs)


def _matched(codes: Marked, known: KnownCodes) -> set[tuple[str, Code]]:
    found = set()
    for mark, table in TABLE_MARKS.items():
        if patterns := tuple(pattern for own, pattern in codes if own == mark):
            matches = CodeSet("", patterns).matches(present := known(table))
            found |= {(table, code) for code in chosen_codes(present, matches)}
    return found
