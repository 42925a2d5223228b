"""Read which pairs of a drug and an event a screen is to fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.arguments import is_listlike
from skpharmaco.codes.sets import Code, CodeList
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.messages import shorten

Named = dict[Code, Any]  # The name in the table, and the argument for the transformer.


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
