"""Who is left after each rule of a study: as a flow chart, and as bars."""

from __future__ import annotations

import re
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco import model_selection
from skpharmaco.api_types import StudyLike, Table
from skpharmaco.arguments import one_of
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting.canvas import LITERAL, label_rows, matplotlib, one_axes
from skpharmaco.plotting.inputs import with_columns
from skpharmaco.tables.ledger import SAMPLED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH, _LINE = 6.4, 0.18  # Inches. Heights are in lines of text.
_PADDING, _GAP = 0.8, 1.3
_LETTERS, _SIDE_LETTERS = 42, 30
_MAIN, _SIDE = (0.01, 0.55), (0.60, 0.99)
# Why a design's step excludes, by the step's name.
_REASONS = {
    "cases": "no event during follow-up",
    r"one event a person and day.*": "repeated on the same day",
    "one event a person and period": "not the first in its period",
    "a person in several matched sets counts once": "repeated in several matched sets",
    r"not (within .*|on the same day)": r"\1",
    r"first (\w+(?: \w+)?) on record": r"not the first \1 on record",
    "event inside observation": "outside follow-up",
    r"(first use .*) \(not a prevalent user\)": r"prevalent user: no \1",
    r"(first .* (?:of run-in|inside observation))": r"no \1",
    r"(observed .*)": r"not \1",
    "case period wholly observed": "case period not wholly observed",
    "a control period wholly observed": "no control period wholly observed",
    "did not use both drug and comparator": "used both the drug and the comparator",
    "used a study drug": "never used a study drug",
    "both in one observation period": "first use and event in different periods of observation",
    r"more than (.*) apart \(blackout\)": r"first use and event at most \1 apart",
    r"at most (.*) apart": r"first use and event more than \1 apart",
    "a dispensing in the window": "no dispensing in the window",
    "a prescription of either drug": "no prescription of either drug",
    r"a (start .*)": r"no \1",
    "not both drugs on day 0": "started both drugs on the same day",
    "started while both drugs were in use": "started when the other drug was not in use",
    "no earlier event": "event before follow-up",
    "days at risk, to the first event": "not a first event during the time at risk",
    "matched, or not trimmed": "not matched, or trimmed by the propensity score",
    "not a past user": "past user",
    r"selected by hand|after the pipeline's later steps": "by the analyst's own selection",
}


class _Box(NamedTuple):
    """A step's lines of text, and those of each side box on the way to it."""

    lines: list[str]
    removed: list[list[str]]


def plot_flow(
    study: pd.DataFrame | StudyLike, cohort: Table | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a flow chart of the exclusions, each with its reason and with what it left.

    Steps that exclude nobody are not drawn, nor are repairs of the records.

    Parameters
    ----------
    study : DataFrame, transformer or Pipeline
        The table of a transformer's ``attrition``, or a report's ``tables["flow"]``, whose masked
        counts stay masked. Or the study itself, with the `cohort`.
    cohort : DataFrame, optional
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    plot_attrition : The same table as bars.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_flow
    >>> cohort = sp.datasets.make_registry(1_000).cohort()
    >>> ax = plot_flow(sp.SCCSTransformer("N05A*", "stroke").attrition(cohort))
    >>> print(ax.texts[0].get_text())
    In the cohort
    1,000 persons, ... events
    """
    columns = ["step", "persons", "events", "set_aside"]
    table = with_columns(_attrition(study, cohort), columns, "the table from attrition()")
    boxes = _boxes(table)
    gaps = [sum(map(_side_height, box.removed)) or _GAP * (k > 0) for k, box in enumerate(boxes)]
    height = sum(gaps) + sum(len(box.lines) + _PADDING for box in boxes)
    ax = one_axes(ax, (_WIDTH, _LINE * height + 0.15))
    ax.set(xlim=(0, 1), ylim=(height + 0.1, -0.1))
    ax.set_axis_off()
    top, middle = 0.0, sum(_MAIN) / 2
    for box, gap in zip(boxes, gaps, strict=True):
        side_top = top
        for lines in box.removed:
            level = side_top + _side_height(lines) / 2
            _draw_box(ax, _SIDE, side_top + _GAP / 2, lines, "white")
            _draw_arrow(ax, (middle, level), (_SIDE[0], level))
            side_top += _side_height(lines)
        if gap:
            _draw_arrow(ax, (middle, top), (middle, top + gap))
        _draw_box(ax, _MAIN, top + gap, box.lines, "#eaf2f8")
        top += gap + len(box.lines) + _PADDING
    return ax


def _side_height(lines: list[str]) -> float:
    return len(lines) + _PADDING + _GAP


def _attrition(study: Any, cohort: Any) -> Any:
    if cohort is None and isinstance(study, pd.DataFrame):
        return study
    if cohort is None:
        raise DesignError(
            "plot_flow needs the table from attrition(), or a design's transformer and a cohort."
        )
    return model_selection.attrition(study, cohort)


def is_repair(step: str) -> bool:
    """Tell a count of records that were repaired or set aside from one of cases who were lost."""
    return not (plain_step(step).startswith("cases ") and step.endswith("(sample_controls)"))


def plain_step(step: str) -> str:
    """Return a step's name without the call that made it."""
    return re.sub(r"^beforehand: | \((restrict|sample_controls)\)$", "", step)


def _reason(step: str) -> str:
    """A cohort's own steps are named for those who left, and the others for those who stay."""
    if step.startswith("beforehand: "):
        return plain_step(step).removeprefix("persons ")
    for pattern, reason in _REASONS.items():
        if found := re.fullmatch(pattern, step):
            return found.expand(reason)
    return f'did not meet the criterion "{step}"'


def _boxes(table: pd.DataFrame) -> list[_Box]:
    """Return the first box, and one after each step that changed the persons or the events."""
    has_events = any(isinstance(n, str) or (pd.notna(n) and n > 0) for n in table["events"])
    boxes: list[_Box] = []
    removed: list[list[str]] = []
    previous: dict[Any, Any] = {}
    for row in table.to_dict("records"):
        step = str(row["step"])
        persons = row.get("excluded", _fall(previous.get("persons"), row["persons"]))
        events = row.get("events_excluded", _fall(previous.get("events"), row["events"]))
        if step == SAMPLED:  # Its rows are no persons, as a control can serve in several sets.
            persons = events = 0
        if not is_repair(step) and row["set_aside"]:
            removed.append(
                _exclusion(row["set_aside"], "case", _reason(step).removeprefix("cases "))
            )
        elif persons or (events and has_events):
            removed.append(
                _exclusion(persons or events, "person" if persons else "event", _reason(step))
            )
        heading, left = "Remaining", _left(row, has_events)
        if persons or events or step == SAMPLED or row["persons"] != previous.get("persons"):
            if not boxes or step == SAMPLED or not removed:
                heading = _sentence(step)
            boxes.append(_Box([*textwrap.wrap(heading, _LETTERS), left], removed))
            removed = []
        else:
            boxes[-1].lines[-1] = left  # Its events may have become known.
        previous = row
    if boxes and boxes[-1].lines[0] == "Remaining":
        boxes[-1].lines[0] = "Analysed"
    return boxes


def _exclusion(n: Any, unit: str, reason: str) -> list[str]:
    counted = f"{unit}s ({n})" if isinstance(n, str) else _counted(n, unit)
    return [f"Excluded: {counted}", *textwrap.wrap(_sentence(reason), _SIDE_LETTERS)]


def _fall(before: Any, after: Any) -> int:
    """Return by how much a count fell, or 0 if either is masked or unknown."""
    if any(isinstance(n, str) or pd.isna(n) for n in (before, after)):
        return 0
    return max(int(before - after), 0)


def _left(row: dict[Any, Any], has_events: bool) -> str:
    parts = [_counted(row["persons"], "person")]
    if has_events and pd.notna(row["events"]):
        parts.append(_counted(row["events"], "event"))
    return ", ".join(parts)


def _counted(n: Any, unit: str) -> str:
    return f"{unit}s {n}" if isinstance(n, str) else f"{_text(n)} {unit}{'s' * (int(n) != 1)}"


def _text(n: Any) -> str:
    return n if isinstance(n, str) else f"{int(n):,}"


def _sentence(text: str) -> str:
    """Give a capital to a plain word, but not to a code."""
    return text[:1].upper() + text[1:] if text.partition(" ")[0].isalpha() else text


def _draw_box(ax: Any, sides: tuple[float, float], top: float, lines: list[str], fill: str) -> None:
    height, (left, right) = len(lines) + _PADDING, sides
    box = matplotlib("patches").Rectangle((left, top), right - left, height, fc=fill, ec="0.35")
    ax.add_patch(box)
    centre = (left + right) / 2, top + height / 2
    ax.text(*centre, "\n".join(lines), ha="center", va="center", fontsize=9.5, **LITERAL)


def _draw_arrow(ax: Any, start: tuple[float, float], end: tuple[float, float]) -> None:
    style = {"arrowstyle": "-|>", "mutation_scale": 10, "color": "0.35", "shrinkA": 0, "shrinkB": 0}
    ax.add_patch(matplotlib("patches").FancyArrowPatch(start, end, **style))


def plot_attrition(
    attrition: pd.DataFrame, *, count: str = "persons", ax: Axes | None = None
) -> Axes:
    """Plot what is left after each rule, with what each rule removed or set aside.

    Parameters
    ----------
    attrition : DataFrame
        From a transformer's ``attrition``.
    count : {"persons", "events", "days"}, default="persons"
        What the bars measure. The text gives the persons, and the events where known.
    ax : Axes, optional

    Returns
    -------
    Axes

    See Also
    --------
    plot_flow : The same table as a flow chart.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from skpharmaco.plotting import plot_attrition
    >>> cohort = sp.datasets.make_registry(1_000).cohort()
    >>> ax = plot_attrition(sp.SCCSTransformer("N05A*", "stroke").attrition(cohort))
    >>> int(ax.patches[0].get_width())
    1000
    """
    one_of(count, "count", ("persons", "events", "days"))
    needed = list(dict.fromkeys(["step", "persons", "events", count, "set_aside"]))
    table = with_columns(attrition, needed, "the table from a transformer's attrition()")
    ax = one_axes(ax, (9, 0.9 + 0.45 * len(table)))
    place, left = np.arange(len(table)), table[count].to_numpy(dtype=float, na_value=np.nan)
    lost = np.nan_to_num(-np.diff(left, prepend=left[:1])).clip(min=0)
    persons = table["persons"].to_numpy()
    excluded = -np.diff(persons, prepend=persons[:1])
    is_rule = (table["set_aside"].to_numpy() == 0) | (excluded > 0)
    drawn = is_rule & ~np.isnan(left)
    ax.barh(place[drawn], left[drawn], color="C0", height=0.6)
    ax.barh(place[drawn], lost[drawn], left=left[drawn], color="0.87", height=0.6)
    label_rows(ax, [textwrap.fill(str(step), 42) for step in table["step"]])
    ax.set_xlim(0, left[drawn].max(initial=1))
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(4, integer=True))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(f"{count.capitalize()} left (grey: removed by the rule)")
    for y, row in enumerate(table.to_dict("records")):
        ax.annotate(
            _what_is_left(row, excluded[y]) if is_rule[y] else _what_was_set_aside(row),
            (1, y),
            xycoords=("axes fraction", "data"),
            xytext=(8, 0),
            textcoords="offset points",
            va="center",
        )
    return ax


def _what_is_left(row: dict[Any, Any], n_excluded: int) -> str:
    text = f"{row['persons']:,} persons"
    if pd.notna(row["events"]):
        text += f", {int(row['events']):,} events"
    is_before_design = row["set_aside"] or pd.isna(row["events"])
    return f"{text} ({n_excluded:,} excluded)" if is_before_design and n_excluded > 0 else text


def _what_was_set_aside(row: dict[Any, Any]) -> str:
    """A step's name opens with what it counts."""
    first_word = str(row["step"]).removeprefix("beforehand: ").partition(" ")[0]
    if first_word in ("persons", "cases", "sets", "days", "pairs", "births", "gaps"):
        return f"{row['set_aside']:,} {first_word}"
    return f"{row['set_aside']:,} records set aside"
