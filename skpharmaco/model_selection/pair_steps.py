"""In a screen, substitute each pair's drug and event into the steps that name the study's."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from skpharmaco.base.transformer import question_of
from skpharmaco.codes.code_list import TABLE_MARKS
from skpharmaco.codes.marked_codes import KnownCodes, unmarked
from skpharmaco.codes.sets import Code, CodeSet, Pattern, chosen_codes, pool, read_sets
from skpharmaco.exceptions import DesignWarning
from skpharmaco.messages import Label, Message, warn
from skpharmaco.model_selection.pairs import Pair
from skpharmaco.steps import SampleControls
from skpharmaco.steps.base import CohortStep

Marked = list[tuple[str, Pattern]]  # Each code or code list, after its "drug:" or "event:".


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
