"""Let the steps that name a screen's own drug or event name each pair's in its place."""

from collections.abc import Iterator, Mapping
from typing import Any

from skpharmaco.codes.marked_codes import TABLE_MARKS, KnownCodes, unmarked
from skpharmaco.codes.sets import Code, CodeSet, Pattern, chosen_codes, pool, read_sets
from skpharmaco.exceptions import DesignWarning
from skpharmaco.messages import Label, Message, warn
from skpharmaco.steps import SampleControls
from skpharmaco.steps.base import CohortStep

Marked = list[tuple[str, Pattern]]  # Each code or code list, after its "drug:" or "event:".


def marked(codes: Any, kind: str) -> Marked:
    """Spell out an argument whose codes are of this `kind`, unless they have a mark."""
    if codes is None:
        return []
    mark_of = {table: mark for mark, table in TABLE_MARKS.items()}
    located = (unmarked(each, lambda _: [], []) for each in pool(read_sets(codes, kind)).patterns)
    return [(mark_of[table] if table else f"{kind}:", pattern) for table, pattern in located]


class PairSteps:
    """`own` has the study's "drug", "event" and "comparator", each empty if it names none."""

    def __init__(self, own: Mapping[str, Marked]) -> None:
        self._own = own

    def roles(self, steps: list[Any]) -> list[str]:
        """Return which of "drug" and "event" the steps follow, in the order of the steps."""
        return list(dict.fromkeys(role for *_, role in self._arguments(steps) if role))

    def follow(self, steps: list[Any], pair: Mapping[str, Marked]) -> None:
        """Set the steps' arguments to the `pair`'s "drug" and "event"."""
        for step, key, column, kind, codes, role in self._arguments(steps):
            if role is None:
                continue
            comparator = [each for each in codes if each in self._own["comparator"]]
            new = [
                pattern if mark == f"{kind}:" else mark + pattern
                for mark, pattern in pair[role] + comparator
            ]
            step.set_params(**{key: new if column is None else {**getattr(step, key), column: new}})

    def warn_of_fixed(
        self, steps: list[Any], screened: Mapping[str, list[Marked]], known: KnownCodes
    ) -> None:
        """Warn of the steps that seem meant for each pair, and yet read the same for all."""
        for role, each_pair in screened.items():
            if len(each_pair) == 1 and (
                not self._own[role] or _same(each_pair[0], self._own[role])
            ):
                continue
            studied = _matched(self._own[role] or [c for own in each_pair for c in own], known)
            allowed = studied | _matched(self._own["comparator"], known)
            for step, key, column, _, codes, followed in self._arguments(steps):
                found = _matched(codes, known)
                if followed is None and found & studied and found <= allowed:
                    message = Message(
                        "screen: {step}({argument}=...) names a studied {role}, and reads that "
                        "same one for every pair. To let it read each pair's own {role}, give the "
                        "transformer exactly the same codes. To keep it as it is without this "
                        "warning, give the transformer another {role}.",
                        step=Label(type(step).__name__),
                        argument=Label(column or key),
                        role=Label(role),
                    )
                    warn(DesignWarning, message)

    def _arguments(
        self, steps: list[Any]
    ) -> Iterator[tuple[Any, str, str | None, str, Marked, str | None]]:
        """Yield each step, argument, column of a dict, kind, codes, and the role that they have."""
        for step in (each for each in steps if isinstance(each, CohortStep)):
            is_sampling = isinstance(step, SampleControls)
            if is_sampling:  # Its cases must be those of the pair, whichever event it names.
                yield step, "event", None, "event", [], "event"
            for kind, arguments in step._named_codes().items():
                for key, given in arguments.items():
                    by_column: Any = given if key == "name" else {None: given}
                    for column, spec in by_column.items():
                        if not (is_sampling and key == "event"):
                            codes = marked(spec, kind)
                            yield step, key, column, kind, codes, self._role(codes)

    def _role(self, codes: Marked) -> str | None:
        drug, event, comparator = (self._own[key] for key in ("drug", "event", "comparator"))
        if drug and (_same(codes, drug) or _same(codes, drug + comparator)):
            return "drug"
        return "event" if _same(codes, event) else None


def _same(ours: Marked, theirs: Marked) -> bool:
    return all(each in theirs for each in ours) and all(each in ours for each in theirs)


def _matched(codes: Marked, known: KnownCodes) -> set[tuple[str, Code]]:
    found = set()
    for mark, table in TABLE_MARKS.items():
        if patterns := tuple(pattern for own, pattern in codes if own == mark):
            matches = CodeSet("", patterns).matches(present := known(table))
            found |= {(table, code) for code in chosen_codes(present, matches)}
    return found
