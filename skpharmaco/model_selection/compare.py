"""`compare_designs`: fit several designs to the same question."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from joblib import delayed

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.arguments import significance
from skpharmaco.base.pipelines import Parts, seeded_copy
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten
from skpharmaco.model_selection.batch import attempt, table_of
from skpharmaco.model_selection.scan import WindowScan
from skpharmaco.model_selection.sharing import FitInput, SharedCohort
from skpharmaco.runtime.workers import progress, workers
from skpharmaco.tables.frames import is_dask


def compare_designs(
    pipelines: Mapping[str, StudyLike],
    cohort: "Table | Mapping[str, Table]",
    *,
    alpha: float = 0.05,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit several named pipelines, and return their effects in one table for a forest plot.

    The designs rest on different assumptions, so agreement between them strengthens a finding. They
    share their data: do not pool the estimates as if they were independent.

    Parameters
    ----------
    pipelines : dict
        A name for each pipeline. A `WindowScan` gives its best candidate, with the simultaneous
        intervals. They are cloned.
    cohort : DataFrame, or dict of them
        One cohort for all, or one under each name.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.
    n_jobs : int, optional
        Pipelines fitted at once, through joblib.

    Returns
    -------
    DataFrame
        The summaries, indexed by ``design`` and ``term``. A count that a design lacks is
        missing. A pipeline that fails has one row, with the reason in ``note``, and each fit's
        warnings are in ``warnings``.

    See Also
    --------
    skpharmaco.plotting.plot_forest : Draws the table.
    pool : Combines estimates from different persons, at several sites.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> cohort = sp.datasets.make_registry(5_000).cohort()
    >>> question = {"drug": "N05A*", "event": "stroke", "window": 14}
    >>> designs = {
    ...     "series": make_pipeline(sp.SCCSTransformer(**question), sp.SCCS()),
    ...     "crossover": make_pipeline(sp.CaseCrossoverTransformer(**question), sp.CaseCrossover()),
    ... }
    >>> sp.compare_designs(designs, cohort).index.tolist()
    [('series', 'N05A* days 0 to 13'), ('crossover', 'N05A*')]
    """
    alpha = significance(alpha)
    if not isinstance(pipelines, Mapping) or not pipelines:
        raise DesignError("pipelines must be a dict with a name for each pipeline, and not empty.")
    for name, pipeline in pipelines.items():
        if not isinstance(pipeline, WindowScan):
            Parts.of(pipeline).require(f"compare_designs: {name!r}", "summary")
    cohorts = cohort if isinstance(cohort, Mapping) else dict.fromkeys(pipelines, cohort)
    if lacking := [name for name in pipelines if name not in cohorts]:
        raise DesignError(f"cohort is a dict, but has no cohort for {shorten(lacking)}.")
    distinct = {id(cohorts[name]): cohorts[name] for name in pipelines}
    shared = {key: SharedCohort(each) for key, each in distinct.items()}
    copies = {name: seeded_copy(each) for name, each in pipelines.items()}

    results = workers(n_jobs, map(is_dask, distinct.values()))(
        delayed(attempt)(_effects, each, shared[id(cohorts[name])].input_for(each), alpha)
        for name, each in copies.items()
    )
    outcomes = progress(results, len(pipelines), "compare_designs")
    named = zip(pipelines, outcomes, strict=True)
    rows = ({"design": name, **row} for name, outcome in named for row in outcome.rows)
    return table_of(rows, "design").set_index(["design", "term"])


def _effects(pipeline: Any, X: FitInput, alpha: float) -> pd.DataFrame:
    if not isinstance(pipeline, WindowScan):
        return X.fit(pipeline)[0].summary(alpha)
    summary = pipeline.fit(X.data).summary(alpha).drop(columns=["z", "unadjusted_p_value"])
    best = summary.index[pipeline.best_index_][0]
    candidate = summary.index.get_level_values("candidate")
    rows = summary[candidate == best].droplevel("candidate")
    searched = [key for key in rows.columns if key in pipeline.pipeline.get_params()]
    remark = f"best of {candidate.nunique()} candidates: {best}"
    notes = ["; ".join(filter(None, [note, remark])) for note in rows["note"]]
    return rows.drop(columns=searched).assign(note=notes)
