"""A design's windows: as a diagram, and on one person's records."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.array_types import Ints
from skpharmaco.base.description import Diagram, Span, Spans
from skpharmaco.base.pipelines import Parts
from skpharmaco.base.transformer import design_description, question_of
from skpharmaco.codes.sets import pooled_set
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.cohort.parts import each_part
from skpharmaco.exceptions import DesignError
from skpharmaco.partitions.frames import stack
from skpharmaco.plotting.canvas import GUIDE, LITERAL, date_axis, label_rows, matplotlib, one_axes
from skpharmaco.selection.rules import study_drugs, study_event
from skpharmaco.tables.times import write_times
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.windows import days_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LISTED = 4
_LETTERS = 32
_STYLES: dict[str, dict[str, Any]] = {
    "risk": {"fc": "C3", "ec": "w"},
    "reference": {"fc": "C0", "ec": "w"},
    "apart": {"fc": "C1", "ec": "w"},
    "left out": {"fc": "w", "ec": "0.5", "hatch": "////"},
    "required": {"fc": "0.75", "ec": "w"},
}


def plot_design(study: StudyLike, *, ax: Axes | None = None) -> Axes:
    """Draw a study's windows on a time line. It needs no data.

    A window without a fixed length, such as a supply, is drawn with a typical one.

    Parameters
    ----------
    study : transformer, Pipeline or fitted search
        Of any design, fitted or not. A search stands for its ``best_estimator_``.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    plot_timeline : The same windows, on one person's records.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_design
    >>> ax = plot_design(sp.SCCSTransformer(window=[(-14, -1), (0, 27)]))
    >>> ax.get_xlabel()
    'Days from a prescription'
    """
    transformer = Parts.with_transformer("plot_design", study).transformer
    if (diagram := design_description(transformer).diagram) is None:
        raise DesignError(f"{type(transformer).__name__} declares no windows to draw.")
    return draw_diagram(diagram, ax)


def draw_diagram(diagram: Diagram, ax: Axes | None = None) -> Axes:
    lines: dict[str, list[Span]] = {}
    for span in diagram.spans:
        lines.setdefault(span.label, []).append(span)
    labels = [f"{label}\n{_days(spans)}" for label, spans in lines.items()]
    n_text_lines = max(label.count("\n") + 1 for label in labels)
    ax = one_axes(ax, (6.8, 0.75 + (0.2 + 0.17 * n_text_lines) * len(lines)))
    for y, spans in enumerate(lines.values()):
        for span in spans:
            n_days = span.last - span.first + 1
            ax.barh(y, n_days, 0.5, span.first - 0.5, linewidth=0.8, **_STYLES[span.kind])
    ax.axvline(0, **GUIDE | {"zorder": 3})
    first = min(0, *(span.first for span in diagram.spans))
    last = max(0, *(span.last for span in diagram.spans))
    margin = max(0.03 * (last - first), 2)
    ax.set_xlim(first - margin, last + margin)
    label_rows(ax, labels)
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(7, integer=True, steps=[1, 2, 5]))
    ax.set_xlabel(f"Days from {diagram.anchor}", **LITERAL)
    return ax


def _days(spans: list[Span]) -> str:
    texts = list(
        dict.fromkeys(span.days or days_label(span[1:3]).removeprefix("days ") for span in spans)
    )
    if len(texts) > _MOST_LISTED:
        texts = [*texts[:2], "…", texts[-1]]
    has_unit = spans[0].days is not None or spans[0].first == spans[0].last
    if len(texts) == 1:
        return textwrap.fill("days " * (not has_unit) + texts[0], _LETTERS)
    lines = ["days " * (not has_unit) + texts[0]]
    for text in texts[1:]:  # A line breaks between windows, and never inside one.
        fits = len(lines[-1]) + len(text) + 2 <= _LETTERS
        lines[-1:] = [f"{lines[-1]}, {text}"] if fits else [f"{lines[-1]},", text]
    return "\n".join(lines)


def plot_timeline(
    study: StudyLike, cohort: Table, person_id: int | str, *, ax: Axes | None = None
) -> Axes:
    """Plot one person's observation, prescriptions and events, and the design's windows.

    The windows are those in the design matrix, so the plot shows what was really analysed. It
    shows patient-level data, so share it with care.

    Parameters
    ----------
    study : transformer or Pipeline
        Of any design. If it is not fitted, a copy is fitted on `cohort`.
    cohort : DataFrame
    person_id : int or str
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    plot_design : The windows alone, without anybody's data.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_timeline
    >>> cohort = sp.make_cohort(
    ...     prescriptions=pd.DataFrame({"person_id": [1], "date": [41], "drug": ["A"]}),
    ...     events=pd.DataFrame({"person_id": [1], "date": [45], "event": ["bleed"]}),
    ...     study_period=(1, 100),
    ... )
    >>> ax = plot_timeline(sp.SCCSTransformer(window=10), cohort, 1)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['Observed', 'Prescribed: A', 'A days 0 to 9', 'Event: bleed']
    """
    transformer, person = _transformer_and_person(study, cohort, person_id)
    design = transformer.transform(person.frame)
    lanes: list[tuple[str, str, Spans | Ints]] = [
        ("Observed", "0.75", (person.periods.first, person.periods.last))
    ]
    drugs, events = _records(transformer, person)
    lanes += [(f"Prescribed: {name}", "C0", days) for name, days in drugs.items()]
    windows = transformer._timeline(person, design) if len(design) else {}
    lanes += [(name, "C1", spans) for name, spans in windows.items()]
    lanes += [(f"Event: {name}", "C3", days) for name, days in events.items()]

    def at(days: Ints) -> np.ndarray:
        times = write_times(np.asarray(days), person.are_dates)
        return matplotlib("dates").date2num(times) if person.are_dates else times

    ax = one_axes(ax, (9, 1.1 + 0.4 * len(lanes)))
    for y, (_, colour, days) in enumerate(lanes):
        if isinstance(days, tuple):
            spans = Intervals(np.zeros(len(days[0]), dtype=np.int64), *days).merged()
            bars = list(zip(at(spans.first) - 0.5, spans.days, strict=True))
            ax.broken_barh(bars, (y - 0.25, 0.5), color=colour, linewidth=0.4)
        else:
            marker = "X" if colour == "C3" else "|"
            ax.plot(at(days), np.full(len(days), y), marker, color=colour, markersize=10)
    for day in at(np.concatenate([np.empty(0, dtype=np.int64), *events.values()])):
        ax.axvline(day, color="C3", linewidth=0.8, linestyle=":")
    label_rows(ax, [lane[0] for lane in lanes], room=0.1)
    ax.set_xlabel("Date" if person.are_dates else "Day")
    if person.are_dates:
        date_axis(ax)
    left_out = "" if len(design) else " (not in the analysis)"
    ax.set_title(f"Person {person_id}{left_out}", **LITERAL)
    return ax


def _transformer_and_person(study: Any, cohort: Any, person_id: Any) -> tuple[Any, CohortArrays]:
    if len(own := stack(each_part(cohort, _rows_of, person_id))) == 0:
        raise DesignError(
            f"The cohort has no person {person_id!r}. Its ids are {own['person_id'].dtype}."
        )
    parts = Parts.with_transformer("plot_timeline", study, cohort)
    transformer, cohort = parts.prepared(cohort)
    if parts.steps and len(own := stack(each_part(cohort, _rows_of, person_id))) == 0:
        raise DesignError(
            f"The study's steps left out person {person_id!r}. To see that person's records, pass "
            "the design's transformer alone."
        )
    return transformer, CohortArrays(own)


def _rows_of(cohort: CohortArrays, person_id: Any) -> pd.DataFrame:
    frame = cohort.frame
    return frame[(frame["person_id"] == person_id).to_numpy(dtype=bool, na_value=False)]


def _records(transformer: Any, person: CohortArrays) -> tuple[dict[str, Ints], dict[str, Ints]]:
    """Return the days of the study's prescriptions and of its events, by name."""
    arguments, question = transformer.get_params(deep=False), question_of(transformer)

    def days(table: str, codes: Any) -> Ints:
        return np.unique(getattr(person, table).matching(codes).day)

    def sets(table: str, argument: str) -> list[Any]:
        known = person.known_codes(table)
        if arguments.get(argument) is None:  # There is one code, or the design does not choose.
            return [pooled_set(code, argument, known) for code in getattr(person, table).codes]
        return [pooled_set(arguments[argument], argument, known)]

    drugs, outcome = sets("prescriptions", question.drug), arguments.get(question.event)
    if (drug := arguments.get(question.drug)) is not None:
        drugs = [x.codes for x in study_drugs(person, drug, arguments.get(question.comparator))]
    if outcome is not None and question.table == "events":
        event = study_event(person, outcome)  # It may be a marker drug.
        events = {event.name: np.unique(person.records_of(event).day)}
    else:
        events = {x.name: days(question.table, x) for x in sets(question.table, question.event)}
    return {
        x.name: days(x.table or "prescriptions", x) for x in drugs if x.name not in events
    }, events
