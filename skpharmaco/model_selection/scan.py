"""`WindowScan`: a search whose intervals and p-values allow for the search."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from joblib import delayed
from scipy import special
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.model_selection import ParameterGrid
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.arguments import significance
from skpharmaco.array_types import Floats
from skpharmaco.base.estimator import influence_table
from skpharmaco.base.pipelines import Parts, seeded_copy, short_names, with_arguments
from skpharmaco.exceptions import DesignError, IdentifiabilityWarning, SeparationWarning
from skpharmaco.inference.intervals.likelihood_root import LikelihoodRoot
from skpharmaco.inference.intervals.simultaneous import LargestZ, influence_correlation
from skpharmaco.limits import check_size
from skpharmaco.messages import Message
from skpharmaco.model_selection.batch import Positions, chosen_rows, read_positions
from skpharmaco.model_selection.sharing import FitInput, SharedCohort
from skpharmaco.runtime.warning_capture import Captured, captured_warnings, warn_again
from skpharmaco.runtime.workers import progress, workers
from skpharmaco.steps.base import CohortStep, are_alike

Grid = Mapping[str, Sequence[object]]

_SHOWN_IN_NOTES = (SeparationWarning, IdentifiabilityWarning)


class WindowScan(MetaEstimatorMixin, BaseEstimator):
    """Fit every candidate on the whole cohort, with intervals that hold for all of them at once.

    Whichever row you report after looking, its interval and p-value allow for the choice. The
    estimates do not: the best one is still too far from 1 on average.

    Each effect's z is the signed root of its likelihood ratio, with Williams' correction.
    With a robust standard error that root is first rescaled and averaged with Wald's z.
    With few events z is that of the mid-p-value.

    The z are taken to be jointly normal, with the correlations of their `influence`. An effect
    without one counts as independent of the others, which is conservative; one that is not
    estimable is left out of the correction.

    Parameters
    ----------
    pipeline : Pipeline
        Any steps, and a transformer and an estimator of any design. It is cloned.
    param_grid : dict or list of dicts
        The candidates, as for ``GridSearchCV``. Any argument may vary, a step's too.
    effects : int or list of int, optional
        Which rows of each candidate's summary to scan, by position; -1 is the last. By default
        all, so a pre-exposure window or a comparator's own effect counts too.
    n_jobs : int, optional
        Candidates fitted at once, through joblib. The result does not depend on it.

    Attributes
    ----------
    p_value_ : float
        The test of no effect in any row. It is NaN if none is estimable.
    best_index_ : int
        The position in `summary` of the row with the largest ``|z|``, harmful or protective.
    best_params_ : dict
        That row's candidate.
    best_estimator_ : Pipeline
        That candidate, fitted. Its own ``summary()`` does not allow for the search.
    results_ : DataFrame
        The `summary` without its limits, which take longer to find than the rest.
    correlation_ : DataFrame
        The correlations between the rows' estimates.

    See Also
    --------
    skpharmaco.plotting.plot_window_search : Draws the result.
    risk_curve : The effect as a smooth curve, without choosing a window.
    screen : Many drugs and events, with one window.

    References
    ----------
    Pipper, Ritz and Bisgaard (2012), Journal of the Royal Statistical Society C 61, 315,
    doi:10.1111/j.1467-9876.2011.01005.x.

    Williams (1976), Biometrika 63, 33, doi:10.1093/biomet/63.1.33.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> cohort = sp.datasets.make_registry(5_000, relative_incidence=3.0, window=14).cohort()
    >>> study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke"), sp.SCCS())
    >>> scan = sp.WindowScan(study, {"sccstransformer__window": [3, 14, 56]}).fit(cohort)
    >>> scan.best_params_
    {'sccstransformer__window': 14}
    >>> best = scan.summary().iloc[scan.best_index_]
    >>> bool(best["lower"] < scan.best_estimator_[-1].summary()["lower"].iloc[0])
    True
    """

    __metadata_request__score: ClassVar = {"sample_weight": None}  # As in EffectEstimator.

    def __init__(
        self,
        pipeline: StudyLike,
        param_grid: Grid | Sequence[Grid],
        *,
        effects: Positions = None,
        n_jobs: int | None = None,
    ) -> None:
        self.pipeline = pipeline
        self.param_grid = param_grid
        self.effects = effects
        self.n_jobs = n_jobs

    def fit(self, X: Table, y: object = None) -> Self:
        """Fit on a cohort or on stacked records. `y` is ignored."""
        self._is_fitted = False
        Parts.of(self.pipeline).require("WindowScan", "summary", "influence")
        grid, positions = _read_grid(self.param_grid), read_positions(self.effects)
        _check_names(grid, self.pipeline)
        shared = SharedCohort(X)
        pipeline = seeded_copy(self.pipeline)
        candidates = [with_arguments(pipeline, each) for each in grid]
        results = workers(self.n_jobs, map(shared.stays_on_dask, candidates))(
            delayed(_examine)(each, shared.input_for(each), positions, _label(params))
            for each, params in zip(candidates, grid, strict=True)
        )
        fits = list(progress(results, len(grid), "WindowScan"))

        self._roots = [root for fit in fits for root in fit.roots]
        check_size("terms", len(self._roots), "param_grid")
        owner = np.repeat(np.arange(len(fits)), [len(fit.roots) for fit in fits])
        self.results_ = _stacked(fits, [grid[k] for k in owner])
        self._test(influence_correlation(_aligned(_influences(fits))))

        best = owner[self.best_index_]
        self.best_params_, self.best_estimator_ = grid[best], fits[best].pipeline
        self._is_fitted = True
        others = [each for fit in fits for each in fit.captured if each[0] not in _SHOWN_IN_NOTES]
        warn_again(fits[best].captured + others)
        return self

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each candidate, and for each effect if it has several.

        Parameters
        ----------
        alpha : float, default=0.05
            The chance that any of the intervals misses its true value.

        Returns
        -------
        DataFrame
            The candidates' summaries, indexed by ``candidate`` and ``term``, with simultaneous
            ``lower``, ``upper`` and ``p_value``. ``z`` and ``unadjusted_p_value`` are each
            row's own test, and each searched argument has a column.
        """
        check_is_fitted(self)
        alpha, correlation = significance(alpha), self._tested_correlation
        critical = LargestZ(correlation).critical_value(alpha) if len(correlation) else np.nan
        with np.errstate(over="ignore"):
            lower, upper = np.exp([root.limits(critical) for root in self._roots]).T
        table = self.results_.assign(lower=lower, upper=upper)
        unexplained = np.isnan(lower + upper) & (table["note"] == "")
        table["note"] = table["note"].mask(unexplained, Message("interval not available"))
        return table[list(dict.fromkeys(["estimate", "lower", "upper", *table.columns]))]

    def score(self, X: Table, y: object = None) -> float:
        """Return the score of `best_estimator_`."""
        check_is_fitted(self)
        return float(self.best_estimator_.score(X))

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_is_fitted", False)

    def _test(self, correlation: Floats) -> None:
        z = self.results_["z"].to_numpy()
        tested = ~np.isnan(z)
        self._tested_correlation = correlation[np.ix_(tested, tested)]
        p_value = np.full(len(z), np.nan)
        if tested.any():
            largest = LargestZ(self._tested_correlation)
            p_value[tested] = [largest.p_value(each) for each in z[tested]]
        self.results_["p_value"] = p_value
        self.best_index_ = int(np.argmax(np.where(tested, np.abs(z), -1)))
        self.p_value_ = float(p_value[self.best_index_])
        index = self.results_.index
        known = np.where(np.outer(tested, tested), correlation, np.nan)
        self.correlation_ = pd.DataFrame(known, index=index, columns=index)


@dataclass(frozen=True, repr=False)
class _Fit:
    """One fitted candidate, its scanned effects and its warnings."""

    pipeline: Any
    summary: pd.DataFrame
    roots: list[LikelihoodRoot]
    influence: pd.DataFrame
    captured: Captured


def _read_grid(param_grid: Any) -> list[dict[str, Any]]:
    try:
        grid = ParameterGrid(param_grid)
    except (TypeError, ValueError) as error:
        raise DesignError(f"param_grid: {error}") from None
    if len(grid) == 0:
        raise DesignError("param_grid is empty. Give a dict of lists, as for GridSearchCV.")
    check_size("terms", len(grid), "param_grid")
    return list(grid)


def _check_names(grid: list[dict[str, Any]], pipeline: Any) -> None:
    known = pipeline.get_params()
    for key in {key for params in grid for key in params if "__" not in key} - set(known):
        if meant := [name for name in known if name.endswith(f"__{key}")]:
            raise DesignError(f"param_grid: {key!r} needs its step's name, as in {meant[0]!r}.")


def _label(params: dict[str, Any]) -> str:
    return ", ".join(f"{k}={value}" for k, value in short_names(params).items()) or "as given"


def _examine(pipeline: Any, X: FitInput, positions: list[int] | None, label: str) -> _Fit:
    try:
        with captured_warnings() as captured:
            estimator, (_, design, result) = X.fit(pipeline)
            summary = estimator.summary()
            rows = chosen_rows(summary, positions)
            if result is None or result.influence is None:
                influence = estimator.influence(design)
            else:
                influence = influence_table(result, result.influence())
    except Exception as error:
        error.add_note(f"WindowScan was fitting the candidate {label}.")
        raise
    profile = result.profile if result is not None and result.converged else None
    few_events = {} if result is None else result.few_events
    coef, se = (summary[key].to_numpy(dtype=float) for key in ("coef", "se"))
    return _Fit(
        pipeline=pipeline,
        summary=pd.concat({label: summary.iloc[rows]}, names=["candidate"]),
        roots=[LikelihoodRoot.of(coef[k], se[k], profile, k, few_events.get(k)) for k in rows],
        influence=influence.iloc[:, rows],
        captured=captured,
    )


def _stacked(fits: list[_Fit], params: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.concat([fit.summary for fit in fits]).drop(columns=["lower", "upper"])
    z = np.array([root.z for fit in fits for root in fit.roots])
    note = table.pop("note") if "note" in table.columns else ""
    searched = pd.DataFrame(params, index=table.index, dtype=object).infer_objects()
    own_tests = table.assign(z=z, unadjusted_p_value=2 * special.ndtr(-np.abs(z)))
    return pd.concat([own_tests, searched], axis=1).assign(note=note)


def _influences(fits: list[_Fit]) -> list[pd.DataFrame]:
    """Steps number sets and strata afresh, so only fits that choose alike have those in common."""
    selections: list[list[Any]] = []
    influences = []
    for fit in fits:
        steps = [step for step in Parts.of(fit.pipeline).steps if isinstance(step, CohortStep)]
        while steps and steps[-1]._added_columns():
            steps.pop()
        same = (k for k, other in enumerate(selections) if are_alike(steps, other))
        if (number := next(same, len(selections))) == len(selections):
            selections.append(steps)
        unit = fit.influence.index.name
        is_person = unit == "person_id"
        influences.append(fit.influence.rename_axis(unit if is_person else f"{unit} {number}"))
    return influences


def _aligned(influences: list[pd.DataFrame]) -> Floats:
    """Set influences side by side. Whoever is not in a fit has no influence on it.

    Persons cannot be paired with matched sets, so fits that differ in that share no row.
    """
    blocks = [np.empty((0, sum(each.shape[1] for each in influences)))]
    for unit in dict.fromkeys(each.index.name for each in influences if len(each)):
        own = [each if each.index.name == unit else each.iloc[:0] for each in influences]
        first, *others = (each.index for each in own if len(each))
        everybody = first.append([ids for ids in others if not ids.equals(first)]).unique()
        blocks.append(np.hstack([each.reindex(everybody, fill_value=0.0) for each in own]))
    return np.vstack(blocks)
