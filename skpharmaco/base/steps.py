"""The steps of a study, however its pipeline is nested or wrapped in a search."""

from typing import Any

from sklearn.pipeline import Pipeline


def study_steps(study: Any) -> list[Any]:
    """Return the steps in order. A fitted search stands for its winner, an estimator for itself."""
    study = getattr(study, "best_estimator_", study)
    if not isinstance(study, Pipeline):
        return [study]
    active = [step for _, step in study.steps if step is not None and not isinstance(step, str)]
    return [inner for step in active for inner in study_steps(step)] or [study]
