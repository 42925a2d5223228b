"""The diagram of a study's windows."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

from skpharmaco.api_types import StudyLike
from skpharmaco.base.description import Diagram, Span
from skpharmaco.base.pipelines import Parts
from skpharmaco.base.transformer import design_description
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting.canvas import GUIDE, LITERAL, matplotlib, one_axes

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
    ax.set(xlim=(first - margin, last + margin), ylim=(len(lines) - 0.5, -0.5))
    ax.set_yticks(range(len(lines)), labels, **LITERAL)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(7, integer=True, steps=[1, 2, 5]))
    ax.set_xlabel(f"Days from {diagram.anchor}", **LITERAL)
    return ax


def _days(spans: list[Span]) -> str:
    def worded(span: Span) -> str:
        return f"day {span.first}" if span.first == span.last else f"{span.first} to {span.last}"

    texts = list(dict.fromkeys(span.days or worded(span) for span in spans))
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
