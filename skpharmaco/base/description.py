"""The descriptions of a transformer and an estimator, for `report` and for plots of windows."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import pandas as pd

from skpharmaco.arguments import Arguments
from skpharmaco.array_types import Floats, Ints
from skpharmaco.base.tallies import Breakdown, Chart, events_by_effect, persons_in_design
from skpharmaco.checks.contract import Study
from skpharmaco.codes.wording import days_in_words, in_words
from skpharmaco.cohort.arrays import Records
from skpharmaco.exposure.supply import SUPPLY_OPTIONS, Supply
from skpharmaco.matrix.columns import main_effects, term_label
from skpharmaco.tables.durations import whole_days

# For the arguments that mean the same in every design that has them.
_USUAL = {
    "exclude_dual_users": "We excluded patients who used both the drug and the comparator.",
    "modifiers": "We allowed the effect to vary with {}.",
    "quarantine": "A record within {} after the previous one was not counted as a new event.",
}
INTERVALS = {
    "wald": "Wald intervals",
    "robust": "robust (sandwich) intervals",
    "profile": "profile likelihood intervals",
    "jeffreys": "Jeffreys intervals",
}
Spans = tuple[Ints, Ints]  # The first and last days of one person, for `plot_timeline`.


class Span(NamedTuple):
    """Days `first` to `last` from a diagram's anchor. `days` labels days that vary."""

    label: str
    first: int
    last: int
    kind: Literal["risk", "reference", "apart", "left out", "required"]
    days: str | None = None


class Diagram(NamedTuple):
    """A design's windows. `anchor` is what happens on day 0. Spans with one label share a line."""

    anchor: str
    spans: Sequence[Span]


def _nothing(study: Study) -> Iterable[Any]:
    return ()


@dataclass(repr=False)
class Description:
    """Sentences for a methods paragraph, from a step's `arguments`.

    A report lists each argument that is neither `stated` nor at its default, so none is lost.
    `from_data` gives further sentences, for what the data or the fit decided.
    """

    arguments: Arguments
    sentences: list[str] = field(default_factory=list)
    stated: set[str] = field(default_factory=set)
    charts: Callable[[Study], Iterable[Chart]] = _nothing
    from_data: Callable[[Study], Iterable[str]] = _nothing

    def say(self, sentence: str, *stated: str) -> None:
        self.sentences.append(sentence)
        self.stated.update(stated)

    def say_if_set(self, name: str, sentence: str) -> None:
        """State an argument that is not None, False or 0. It takes the place of "{}"."""
        value = self.arguments.get(name)
        if len(value) if isinstance(value, Sized) else value:
            self.say(sentence.replace("{}", in_words(value)), name)

    def say_days_if_set(self, name: str, sentence: str) -> None:
        """Likewise for a duration."""
        if n_days := self.days(name):
            self.say(sentence.replace("{}", days_in_words(n_days)), name)

    def say_as_usual(self, *names: str) -> None:
        """State those that are set of the arguments that designs share."""
        for name in names:
            (self.say_days_if_set if name == "quarantine" else self.say_if_set)(name, _USUAL[name])

    def say_supply(self) -> None:
        """State the options for a supply."""
        self.sentences += Supply.read(self.arguments).sentences
        self.stated.update(SUPPLY_OPTIONS)

    def say_choice(self, name: str, sentences: Mapping[Any, str]) -> None:
        """State an argument, if its value is one of those that have a sentence."""
        value = self.arguments.get(name)
        if isinstance(value, str | bool | None) and value in sentences:
            self.say(sentences[value], name)

    def days(self, name: str) -> int:
        return whole_days(self.arguments.get(name) or 0, name)


@dataclass(repr=False)
class DesignDescription(Description):
    """A transformer's description. It needs no fit, and the report itself names drug and event.

    Terms that end in one of the `side_windows`, such as a washout, are not the study's result.
    `code_arguments` gives the other codes that a study reads, by argument. `analysed` gives the
    cohort's rows for each column of the characteristics, in pairs to compare, and `weights` those
    rows' weights for the columns that have them. `variables` are the design's own
    characteristics, with a value for each row of the cohort. `exposure_column` is a person column,
    if one stands in for the drug. `prescriptions` gives the records that open a term's windows, of
    non-cases too, or None.
    """

    design: str = ""
    diagram: Diagram | None = None
    side_windows: Sequence[str] = ()
    code_arguments: Mapping[str, Any] = field(default_factory=dict)
    has_drug: bool = True
    has_event: bool = True
    reads_case_column: bool = False  # A sample's own event then decides who is a case.
    events: Callable[[Study], Breakdown] = events_by_effect
    analysed: Callable[[Study], Mapping[str, Ints]] = persons_in_design
    weights: Callable[[Study], Mapping[str, Floats]] = lambda study: {}
    variables: Callable[[Study], Mapping[str, pd.Series]] = lambda study: {}
    exposure_column: str | None = None
    prescriptions: Callable[[Study, str], Records | None] = lambda study, term: None

    def call_records(self, noun: str) -> None:
        """Reword what was written of prescriptions, for an exposure that has other records."""
        reworded = partial(re.sub, "prescription|dispensing", noun)
        self.sentences = list(map(reworded, self.sentences))
        if self.diagram is not None:
            self.diagram = self.diagram._replace(anchor=reworded(self.diagram.anchor))


@dataclass(repr=False)
class ModelDescription(Description):
    """A fitted estimator's description. `measure` names what it estimates.

    Only an effect gets an E-value, and only a case series' an attributable fraction.
    `intervals` names the kind of interval. It is a phrase and not a sentence, as a scan has
    intervals of its own.
    """

    measure: str = "ratio"
    is_effect: bool = True
    is_attributable: bool = False
    adjusts: bool = True  # For the covariates of the design matrix.
    intervals: Callable[[Study], str] | None = None

    def say_interval(self, used: str | Callable[[Study], str] | None = None) -> None:
        """State the argument `interval`, or the kind that it was resolved to."""
        kind = used or self.arguments["interval"]
        self.intervals = lambda study: INTERVALS[kind(study) if callable(kind) else kind]
        self.stated.add("interval")


def spans_of(rows: pd.DataFrame) -> Spans:
    return rows["first_day"].to_numpy(), rows["last_day"].to_numpy()


def exposed_spans(design: pd.DataFrame) -> dict[str, Spans]:
    """Return the days of each effect's rows, if the design matrix dates its rows."""
    if not {"first_day", "last_day"} <= set(design.columns):
        return {}
    return {term_label(key): spans_of(design[design[key] != 0]) for key in main_effects(design)}
