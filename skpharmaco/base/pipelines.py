"""Take a study apart, and fit it. Every tool that is handed a pipeline or a search starts here."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skpharmaco.base.estimator import EffectEstimator, fit_result
from skpharmaco.base.summary import Estimates
from skpharmaco.base.transformer import Cache, DesignTransformer, takes_arrays
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError
from skpharmaco.messages import shorten
from skpharmaco.tables.frames import is_dask


def is_search(study: Any) -> bool:
    """Tell a `WindowScan`, or one of scikit-learn's searches, from a pipeline."""
    return hasattr(study, "param_grid") or hasattr(study, "refit")


def searched_pipeline(study: Any) -> Any:
    """Return the pipeline that a search varies, and anything else as it is."""
    if not is_search(study):
        return study
    return study.pipeline if hasattr(study, "pipeline") else study.estimator


def chosen_pipeline(study: Any, cohort: Any = None) -> Any:
    """Return a search's best candidate, and anything else as it is.

    A copy of an unfitted search is run on `cohort`. Without one, it stands for its pipeline.
    """
    if not is_search(study):
        return getattr(study, "best_estimator_", study)
    if cohort is not None and not hasattr(study, "best_params_"):
        study = clone(study).fit(cohort)
    if hasattr(study, "best_estimator_"):
        return study.best_estimator_
    return with_arguments(searched_pipeline(study), getattr(study, "best_params_", {}))


def with_arguments(pipeline: Any, arguments: Any) -> Any:
    """Return an unfitted copy with these arguments, which may themselves be estimators."""
    return clone(pipeline).set_params(**clone(dict(arguments), safe=False))


def steps_of(pipeline: Any) -> list[Any]:
    """Return the steps that do something, those of nested pipelines too."""
    if not isinstance(pipeline, Pipeline):
        return [pipeline]
    steps = (step for _, step in pipeline.steps if not (step is None or isinstance(step, str)))
    return [inner for step in steps for inner in steps_of(step)]


class Fit(NamedTuple):
    """The `cohort` that the transformer was given, the estimator's `design`, and its `fit_result`.

    `cohort` is `CohortArrays`, unless it is on Dask or the transformer needs a frame.
    """

    cohort: Any
    design: Any
    result: Estimates | None


@dataclass(frozen=True, repr=False)
class Parts:
    """A pipeline's own objects, in order: cohort steps, transformer, edits, and estimator.

    The `edits` change the design matrix. Without a design's `transformer`, all that stands before
    the estimator is an edit. The `estimator` is None if the last step transforms.
    """

    steps: list[Any]
    transformer: Any
    edits: list[Any]
    estimator: Any

    @classmethod
    def of(cls, pipeline: Any) -> Self:
        """Take apart a pipeline or a single step. For a search, pass its `chosen_pipeline`."""
        steps = steps_of(pipeline)
        estimator = steps.pop() if steps and not hasattr(steps[-1], "fit_transform") else None
        for k, step in enumerate(steps):
            if isinstance(step, DesignTransformer):
                return cls(steps[:k], step, steps[k + 1 :], estimator)
        return cls([], None, steps, estimator)

    @property
    def transformers(self) -> list[Any]:
        """All that stands before the estimator."""
        return [*self.steps, *[self.transformer] * (self.transformer is not None), *self.edits]

    def require(self, caller: str, *methods: str) -> Self:
        """Refuse all but a design's transformer and estimator.

        Given `methods`, any transformer will do, in front of any estimator that has them.
        """
        if methods:
            suits = bool(self.transformers) and all(hasattr(self.estimator, m) for m in methods)
        else:
            suits = self.transformer is not None and isinstance(self.estimator, EffectEstimator)
        if not suits:
            given = [*self.transformers, *[self.estimator] * (self.estimator is not None)]
            raise DesignError(
                f"{caller} needs a pipeline of a design's transformer and its estimator, as in "
                "make_pipeline(SCCSTransformer(), SCCS()); got "
                f"{shorten([type(step).__name__ for step in given])}."
            )
        return self

    def fit(self, X: Any, cache: Cache | None = None) -> Fit:
        """Fit in place, on a cohort or its `CohortArrays`. Fits on one cohort may share a cache."""
        cohort = design = _fit_transform(self.steps, X)
        if takes_arrays(self.transformer) and not is_dask(cohort):
            cohort = CohortArrays.of(cohort)
            # Any other step may rely on `set_output`, which only the public call honours.
            if cache is not None and not self.edits and isinstance(self.estimator, EffectEstimator):
                design = self.transformer._fit_transform(cohort, cache)
            else:
                design = self.transformer.fit_transform(cohort)
        elif self.transformer is not None:
            design = _fit_transform([self.transformer], cohort)
        design = _fit_transform(self.edits, design)
        return Fit(cohort, design, fit_result(self.estimator, design))

    def design(self, X: Any) -> Any:
        """Return what a fitted pipeline hands to its estimator."""
        for step in self.transformers:
            X = step.transform(X)
        return X

    def prepared(self, X: Any) -> tuple[Any, Any]:
        """Return the transformer and the cohort after the steps; fitted copies, if need be."""
        if not self.transformer.__sklearn_is_fitted__():
            X = _fit_transform([clone(step) for step in self.steps], X)
            return clone(self.transformer).fit(X), X
        for step in self.steps:
            X = step.transform(X)
        return self.transformer, X


def _fit_transform(steps: list[Any], X: Any) -> Any:
    for step in steps:
        X = step.fit_transform(X.frame if isinstance(X, CohortArrays) else X)
    return X
