"""Split a pipeline into its parts, and fit it. Every tool that takes a study starts here."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple, Self

import joblib
import numpy as np
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

from skpharmaco.arguments import Arguments
from skpharmaco.base.estimator import EffectEstimator, fit_result
from skpharmaco.base.gathering import gather_for
from skpharmaco.base.partitioned import gathered, refusal
from skpharmaco.base.summary import Estimates
from skpharmaco.base.transformer import (
    Cache,
    CohortTransformer,
    DesignTransformer,
    question_of,
    takes_arrays,
)
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.messages import Label, Message, shorten, warn
from skpharmaco.steps.base import CohortStep, RandomStep, fresh_seed
from skpharmaco.steps.keeping import HiddenMask
from skpharmaco.tables.frames import is_dask


def is_search(study: Any) -> bool:
    """Return whether this is a `WindowScan` or one of scikit-learn's searches."""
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
    warn_of_unlike_candidates(study)
    if cohort is not None and not hasattr(study, "best_params_"):
        study = seeded_copy(study).fit(cohort)
    if hasattr(study, "best_estimator_"):
        return study.best_estimator_
    return with_arguments(searched_pipeline(study), getattr(study, "best_params_", {}))


def warn_of_unlike_candidates(search: Any) -> None:
    """Warn if a cross-validated search compares scores that come from different data."""
    if not hasattr(search, "refit"):  # A scan compares tests, which need not share their data.
        return
    results = getattr(search, "cv_results_", {})
    grid = results.get("params") or ParameterGrid(getattr(search, "param_grid", {}))
    rules = [_selection(Parts.of(with_arguments(search.estimator, each))) for each in grid]
    keys = dict.fromkeys(key for each in rules for key in each)
    varied = [key for key in keys if any(own.get(key) != rules[0].get(key) for own in rules)]
    # If only some candidates have a step, name its class alone.
    if varied := [key for key in varied if key.rpartition(".")[0] not in varied]:
        message = Message(
            "{search} varied {varied}, and with it who or what was scored. Scores of different "
            "data cannot be compared, so the winner need not be the best. Fix that in the "
            "protocol, and show the other choices with WindowScan or report(sensitivity=...).",
            search=Label(type(search).__name__),
            varied=Label(", ".join(varied)),
        )
        warn(DesignWarning, message)
    steps = steps_of(search.estimator)
    if (
        results
        and len(rules) > 1
        and any(isinstance(s, RandomStep) and s.random_state is None for s in steps)
    ):
        message = Message(
            "{search} scored each candidate on another random draw of controls or dates, so chance "
            "helped to choose the winner. Give the steps a random_state.",
            search=Label(type(search).__name__),
        )
        warn(DesignWarning, message)


def _selection(parts: "Parts") -> dict[str, list[str]]:
    """Spell out the arguments that decide who and what is scored, by class and name.

    A step that adds a column counts if a later rule reads that column.
    """
    chosen: list[tuple[Any, dict[str, Any]]] = []
    if (transformer := parts.transformer) is not None:
        given = transformer.get_params(deep=False)
        keys = (question_of(transformer).event, *transformer._selecting_arguments)
        chosen.append((transformer, {key: given[key] for key in keys if key in given}))
    for step in (each for each in reversed(parts.steps) if isinstance(each, CohortStep)):
        later = [value for _, arguments in chosen for value in arguments.values()]
        added = step._added_columns()
        if not added or any(_may_name(value, column) for value in later for column in added):
            chosen.append((step, step.get_params()))
    spelled: dict[str, list[str]] = {}
    for step, arguments in reversed(chosen):
        spelled.setdefault(name := type(step).__name__, []).append("")
        for key in (key for key in arguments if key != "label"):
            spelled.setdefault(f"{name}.{key}", []).append(_spelled(arguments[key]))
    return spelled


def _spelled(argument: Any) -> str:
    if isinstance(argument, HiddenMask):
        return str(joblib.hash(argument))
    is_generator = isinstance(argument, np.random.Generator | np.random.RandomState)
    return "" if is_generator else repr(argument)


def _may_name(argument: Any, column: str) -> bool:
    names = argument if isinstance(argument, list | tuple | dict) else [argument]
    return callable(argument) or any(isinstance(name, str) and name == column for name in names)


def seeded_copy(study: Any) -> Any:
    """Return an unfitted copy of a pipeline or a search, all of whose fits draw the same controls.

    They are those of the study's own fit, if it has one.
    """
    copy = clone(study)
    fitted = iter(steps_of(getattr(study, "best_estimator_", searched_pipeline(study))))
    for step in steps_of(searched_pipeline(copy)):
        seed = getattr(next(fitted, None), "_seed", None)
        if isinstance(step, RandomStep) and step.random_state is None:
            step.random_state = fresh_seed() if seed is None else seed
    return copy


def with_seeds(model: Any, seeds: Iterable[int]) -> Any:
    """Return an unfitted copy in which each ``random_state`` of None takes the next of `seeds`."""
    unseeded = [
        key
        for key, value in model.get_params().items()
        if key.rpartition("__")[2] == "random_state" and value is None
    ]
    return clone(model).set_params(**dict(zip(unseeded, seeds, strict=False)))


def with_arguments(pipeline: Any, arguments: Any) -> Any:
    """Return an unfitted copy with these arguments, which may themselves be estimators."""
    return clone(pipeline).set_params(**clone(dict(arguments), safe=False))


def short_names(arguments: Arguments) -> dict[str, Any]:
    """Drop the steps' names from the keys, unless two would then be the same."""
    short = {key.rpartition("__")[2]: value for key, value in arguments.items()}
    return short if len(short) == len(arguments) else dict(arguments)


def steps_of(pipeline: Any) -> list[Any]:
    """Return the steps that do something, those of nested pipelines too."""
    if not isinstance(pipeline, Pipeline):
        return [pipeline]
    steps = (step for _, step in pipeline.steps if not (step is None or isinstance(step, str)))
    return [inner for step in steps for inner in steps_of(step)]


def leading_steps(steps: list[Any]) -> list[CohortStep]:
    """Return the library's steps with which a pipeline starts. They learn nothing."""
    return list(takewhile(lambda step: isinstance(step, CohortStep), steps))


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

    The `edits` change the design matrix. Without a design's `transformer`, all that follows the
    library's steps is an edit. The `estimator` is None if the last step transforms.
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
        leading = leading_steps(steps)
        return cls(leading, None, steps[len(leading) :], estimator)

    @classmethod
    def with_transformer(cls, caller: str, study: Any, cohort: Any = None) -> Self:
        """Take apart the `chosen_pipeline` of a study, which must have a design's transformer."""
        if (parts := cls.of(chosen_pipeline(study, cohort))).transformer is None:
            raise DesignError(
                f"{caller} needs a design's transformer, or a pipeline that has one; got "
                f"{type(study).__name__}."
            )
        return parts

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

    def fit(self, X: Any, cache: Cache | None = None, *, gather: bool = False) -> Fit:
        """Fit in place, on a cohort or its `CohortArrays`. Fits on one cohort may share a cache.

        With `gather`, what the design and its checks read of a Dask cohort is brought to this
        process after the steps.
        """
        if gather and is_dask(X):
            for step in self.steps:
                if not isinstance(step, CohortStep | CohortTransformer):
                    raise refusal(step, " in this call")
        cohort = design = _fit_transform(self.steps, X)
        if gather and is_dask(cohort):
            reader = [self.transformer] * (self.transformer is not None)
            cohort = design = gather_for(reader, cohort) if reader else gathered(cohort)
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
            X = _fit_transform([seeded_copy(step) for step in self.steps], X)
            return clone(self.transformer).fit(X), X
        for step in self.steps:
            X = step.transform(X)
        return self.transformer, X


def _fit_transform(steps: list[Any], X: Any) -> Any:
    for step in steps:
        needs_frame = isinstance(X, CohortArrays) and not isinstance(step, CohortStep)
        X = step.fit_transform(X.frame if needs_frame else X)
    return X
