"""The flow chart of a study, as boxes."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.exceptions import DesignError
from skpharmaco.model_selection.attrition import attrition
from skpharmaco.plotting.canvas import LITERAL, matplotlib, one_axes
from skpharmaco.plotting.inputs import with_columns
from skpharmaco.tables.ledger import SAMPLED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH, _LINE = 6.4, 0.18  # Inches. Heights are in lines of text.
_PADDING, _GAP = 0.8, 1.3
_LETTERS, _SIDE_LETTERS = 42, 30
_MAIN, _SIDE = (0.01, 0.55), (0.60, 0.99)


class _Box(NamedTuple):
    """A step's lines of text, and those of each side box on the way to it."""

    lines: list[str]
    removed: list[list[str]]


def plot_flow(
    study: pd.DataFrame | StudyLike, cohort: Table | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a flow chart, with a box for what is left after each rule, and for what it removed.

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
    return attrition(study, cohort)


def _boxes(table: pd.DataFrame) -> list[_Box]:
    """A step that only sets records aside has no box of its own, unless it is the last.

    Such steps share a side box, apart from the next rule's, whose reasons they are not.
    """
    has_events = any(isinstance(n, str) or (pd.notna(n) and n > 0) for n in table["events"])
    boxes: list[_Box] = []
    set_aside: list[str] = []
    previous: dict[Any, Any] = {}
    for row in table.to_dict("records"):
        step = str(row["step"]).removeprefix("beforehand: ")
        n_persons = row.get("excluded", _fall(previous.get("persons"), row["persons"]))
        n_events = _fall(previous.get("events"), row["events"]) if has_events else 0
        if step == SAMPLED:  # Its rows are no persons, as a control can serve in several sets.
            n_persons = n_events = 0
        heading, named = step, f"{_sentence(step)}: "
        if row["set_aside"] and not n_persons:
            set_aside += textwrap.wrap(named + _text(row["set_aside"]), _SIDE_LETTERS)
            continue
        if step != row["step"] and not n_persons and row["persons"] == previous.get("persons"):
            set_aside += textwrap.wrap(f"{named}0", _SIDE_LETTERS)  # It cost only days.
            continue
        removed = []
        if n_persons and step != row["step"]:  # Such a step is named for those who left.
            removed = textwrap.wrap(named + _text(n_persons), _SIDE_LETTERS)
            heading = "remaining"
        elif n_persons:
            removed = [f"Persons excluded: {_text(n_persons)}"]
        elif n_events:
            removed = [f"Events left out: {_text(n_events)}"]
        lines = textwrap.wrap(_sentence(heading), _LETTERS) + _left(row, has_events)
        boxes.append(_Box(lines, [side for side in (set_aside, removed) if side]))
        set_aside, previous = [], row
    if set_aside:
        boxes.append(_Box(["Analysed", *_left(previous, has_events)], [set_aside]))
    return boxes


def _fall(before: Any, after: Any) -> int:
    """Return by how much a count fell, or 0 if either is masked or unknown."""
    if any(isinstance(n, str) or pd.isna(n) for n in (before, after)):
        return 0
    return max(int(before - after), 0)


def _left(row: dict[Any, Any], has_events: bool) -> list[str]:
    parts = [_counted(row["persons"], "person")]
    if has_events and pd.notna(row["events"]):
        parts.append(_counted(row["events"], "event"))
    return [", ".join(parts)]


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
