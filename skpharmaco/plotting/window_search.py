"""The effect and the score against the length of the window."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.array_types import Floats
from skpharmaco.base.pipelines import (
    is_search,
    searched_pipeline,
    seeded_copy,
    warn_of_unlike_candidates,
    with_arguments,
)
from skpharmaco.cohort.stacked import as_cohort
from skpharmaco.exceptions import DesignError
from skpharmaco.model_selection import WindowScan
from skpharmaco.model_selection.splitting import PersonKFold
from skpharmaco.plotting.canvas import LITERAL, intervals, legend, panels, say_empty
from skpharmaco.plotting.inputs import summary_of
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.steps.base import CohortStep
from skpharmaco.tables.durations import Duration, duration_days

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 14
_DAYS = re.compile(r" days? -?\d+(?: to -?\d+)?")
_BEFORE = re.compile(r" (?:day|days -\d+ to) -\d+")


@dataclass(frozen=True, repr=False)
class _Search:
    """Each candidate's `params`, summary and score, and the position of the `best`."""

    params: list[dict[str, Any]]
    summaries: list[pd.DataFrame | None]
    scores: Floats
    best: int


def plot_window_search(
    search: StudyLike,
    cohort: Table | None = None,
    *,
    windows: Sequence[Duration] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Any:
    """Plot each window's effect, and below it the score by which the windows are compared.

    The intervals of a `WindowScan` allow for the search, and its score is the largest ``|z|``.
    The others are each window's own, and the score is that of cross-validation. Any other
    searched argument is held at its best value.

    Parameters
    ----------
    search : WindowScan, GridSearchCV or Pipeline
        A fitted search, or a pipeline to try the `windows` on.
    cohort : DataFrame, optional
        A `WindowScan` does not need it. Without it, a ``GridSearchCV`` shows the effect of its
        winner only.
    windows : list, optional
        For a pipeline: the values of its transformer's ``window``.
    ax : pair of Axes, optional

    Returns
    -------
    ndarray of two Axes

    See Also
    --------
    skpharmaco.WindowScan : A search whose intervals can be reported.
    plot_risk_curve : The effect by days since the prescription, from one fit.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> from skpharmaco.plotting import plot_window_search
    >>> study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke"), sp.SCCS())
    >>> cohort = sp.datasets.make_registry(2_000).cohort()
    >>> effect, score = plot_window_search(study, cohort, windows=[7, "2w", 28])
    >>> [label.get_text() for label in score.get_xticklabels()]
    ['7', '14', '28']
    """
    is_scan = isinstance(search, WindowScan)
    if is_search(search) == (windows is not None):
        raise DesignError("Pass a fitted search, or else a pipeline with a cohort and windows.")
    if windows is not None:
        search = _searched(search, cohort, windows)
    check_is_fitted(search)
    warn_of_unlike_candidates(search)
    found = _of_scan(search) if is_scan else _of_grid(search)
    key = _window_key(searched_pipeline(search), list(found.params[found.best]))
    shown, labels, unit = _along(found, key)
    summaries = [found.summaries[k] for k in shown]
    if not is_scan and cohort is not None:
        pipeline = searched_pipeline(seeded_copy(search))
        summaries = [_refitted(pipeline, found.params[k], cohort) for k in shown]

    axes = effect, score = panels(ax, 2, (7, 5.5))
    _draw_effects(effect, summaries)
    caution = f"Intervals {'allow' if is_scan else 'do not allow'} for the search"
    effect.set_title(caution, loc="right", fontsize="medium", color="0.35")
    if any(each is None for each in summaries):
        say_empty(effect, "Pass the cohort to see the effect of every window")
    place, best = np.arange(len(shown)), shown.index(found.best)
    score.plot(place, found.scores[shown], "o-", color="0.35")
    peak = best, found.scores[found.best]
    score.plot(*peak, "*", color="C3", markersize=14)
    score.annotate("Best", peak, (0, 9), textcoords="offset points", ha="center", color="C3")
    score.set_ylabel("Evidence of an effect, |z|" if is_scan else "Mean held-out score")
    score.margins(y=0.18)
    score.set_xlabel(key.rpartition("__")[2].capitalize() + unit, **LITERAL)
    some = slice(None, None, (len(shown) - 1) // _MOST_TICKS + 1)
    for each in axes:
        each.set_xticks(place[some], labels[some], **LITERAL)
        each.set_xlim(-0.5, len(shown) - 0.5)
    return axes


def _searched(pipeline: Any, cohort: Any, windows: Sequence[Duration]) -> GridSearchCV:
    if cohort is None:
        raise DesignError("A pipeline needs the cohort to try the windows on. Pass cohort=...")
    grid = {_window_key(pipeline, list(pipeline.get_params())): list(windows)}
    search = GridSearchCV(
        seeded_copy(pipeline), grid, cv=PersonKFold(), refit=False, error_score="raise"
    )
    with captured_warnings():  # Small folds warn of what the whole cohort need not have.
        return search.fit(as_cohort(cohort))


def _refitted(pipeline: Any, params: dict[str, Any], cohort: Any) -> pd.DataFrame:
    with captured_warnings():  # The plot shows a sparse fit, as an arrow or a gap.
        return summary_of(with_arguments(pipeline, params).fit(cohort))


def _window_key(pipeline: Any, keys: list[str]) -> str:
    """Return the design's window, before that of a step or of a model inside the design."""
    owners = pipeline.get_params()
    own = sorted(
        (key for key in keys if key.rpartition("__")[2] == "window"),
        key=lambda key: (isinstance(owners.get(key.rpartition("__")[0]), CohortStep), len(key)),
    )
    if not own and len(keys) != 1:
        raise DesignError("This plot needs a search over window, or over one argument only.")
    return (own or keys)[0]


def _of_scan(scan: WindowScan) -> _Search:
    table = scan.summary()
    candidate = pd.factorize(table.index.get_level_values("candidate"))[0]
    tables = [own.droplevel("candidate") for _, own in table.groupby(candidate)]
    return _Search(
        params=[{key: own[key].iloc[0] for key in scan.best_params_} for own in tables],
        summaries=list(tables),
        scores=np.array([own["z"].abs().max() for own in tables]),
        best=int(candidate[scan.best_index_]),
    )


def _of_grid(search: Any) -> _Search:
    results = search.cv_results_
    if "mean_test_score" not in results:
        raise DesignError("This plot needs a search with one scorer.")
    scores, best = results["mean_test_score"], int(np.argmin(results["rank_test_score"]))
    summaries: list[pd.DataFrame | None] = [None] * len(scores)
    if hasattr(search, "best_estimator_"):
        best = int(search.best_index_)
        summaries[best] = summary_of(search.best_estimator_)
    return _Search(list(results["params"]), summaries, scores, best)


def _along(found: _Search, key: str) -> tuple[list[int], list[str], str]:
    """Return the candidates that differ from the best in `key` only, their labels and unit."""

    def others(params: dict[str, Any]) -> str:
        return repr({name: value for name, value in params.items() if name != key})

    held = others(found.params[found.best])
    shown = [k for k, each in enumerate(found.params) if key in each and others(each) == held]
    try:
        days = {k: duration_days(found.params[k][key], key) for k in shown}
    except DesignError:  # Pairs, lists or "supply" stay in the order given.
        return shown, [str(found.params[k][key]) for k in shown], ""
    shown.sort(key=days.__getitem__)
    is_window = key.rpartition("__")[2] == "window"
    labels = [f"{days[k]:.0f}" if is_window else str(found.params[k][key]) for k in shown]
    return shown, labels, " (days)" * is_window


def _draw_effects(ax: Any, summaries: list[pd.DataFrame | None]) -> None:
    """Give one colour to the effects that correspond from one candidate to the next."""
    known = {k: each for k, each in enumerate(summaries) if each is not None and len(each)}
    if not known:
        intervals(ax, [], pd.DataFrame(columns=["estimate", "lower", "upper"]), "y", "Ratio")
        return
    rows = pd.concat(known)
    candidate, terms = rows.index.get_level_values(0), rows.index.get_level_values(-1).astype(str)
    series, names = pd.factorize(_series_names(candidate, terms))
    beside = rows.groupby(level=0)["estimate"]
    sizes = beside.transform("size").to_numpy()
    place = candidate + (beside.cumcount().to_numpy() - (sizes - 1) / 2) * 0.5 / sizes.max()
    intervals(ax, place, rows, "y", "Ratio", np.array([f"C{k}" for k in series], dtype=object))
    marks = [ax.plot([], [], "o", color=f"C{k}")[0] for k in range(len(names))]
    own = [terms[series == k].unique() for k in range(len(names))]
    labels = [each[0] if len(each) == 1 else name for name, each in zip(names, own, strict=True)]
    legend(ax, marks, labels, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)


def _series_names(candidate: pd.Index, terms: pd.Index) -> pd.Series:
    """Name the terms without their days, and number the windows that then share a name."""
    names = pd.Series([_DAYS.sub("", _BEFORE.sub(" pre-exposure", term)) for term in terms])
    number = names.groupby([candidate.to_numpy(), names]).cumcount() + 1
    is_shared = number.groupby(names).transform("max") > 1
    return names.mask(is_shared, names + ", window " + number.astype(str))
