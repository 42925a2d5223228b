"""`subgroups`: the effect at each level of the modifiers."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from math import prod

import pandas as pd

from skpharmaco.api_types import StudyLike
from skpharmaco.arguments import significance
from skpharmaco.base.contrasts import contrast_summary
from skpharmaco.base.estimator import stored_result
from skpharmaco.base.pipelines import Parts, chosen_pipeline
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.matrix.covariates import Covariate
from skpharmaco.messages import shorten

Level = tuple[str, dict[str, float]]  # Its name, and the value of each of the modifier's terms.


def subgroups(
    study: StudyLike, *, at: Mapping[str, Sequence[float]] | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Return the effect, with its interval, in each subgroup of a study that has ``modifiers``.

    A summary gives the effect in the reference group, and ratios of ratios beside it. This
    multiplies them out, for every combination of the modifiers' levels.

    Parameters
    ----------
    study : Pipeline
        Fitted, with a transformer that has ``modifiers``.
    at : dict, optional
        The values at which to give the effect, for each numeric modifier that is not a flag.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.

    Returns
    -------
    DataFrame
        A summary, indexed by ``term`` and ``subgroup``.

    See Also
    --------
    likelihood_ratio_test : Tests whether the subgroups differ.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> transformer = sp.SCCSTransformer("N05A*", "stroke", window=14, modifiers="sex")
    >>> study = make_pipeline(transformer, sp.SCCS()).fit(sp.datasets.make_registry().cohort())
    >>> sp.subgroups(study).index.get_level_values("subgroup").tolist()
    ['sex F', 'sex M']
    """
    parts = Parts.of(chosen_pipeline(study)).require("subgroups")
    transformer, estimator = parts.transformer, parts.estimator
    result, alpha, at = stored_result(estimator), significance(alpha), dict(at or {})
    if not (modifiers := transformer._subgroup_columns()):
        raise DesignError("The study has no subgroups. Give the transformer modifiers=...")
    numeric = [modifier.name for modifier in modifiers if modifier.levels is None]
    if unknown := [name for name in at if name not in numeric]:
        raise DesignError(
            f"at names {shorten(unknown)}, but the numeric modifiers are {shorten(numeric)}."
        )
    if unset := [name for name in quantities(modifiers) if name not in at]:
        raise DesignError(
            f"The modifiers {shorten(unset)} are numbers. Say at which values to give the effect, "
            f"as in at={{{unset[0]!r}: [1, 2]}}."
        )
    levels = [_levels(modifier, at.get(modifier.name, (0, 1))) for modifier in modifiers]
    check_size("terms", prod(map(len, levels)), "The combinations of the modifiers")
    labels = [label for modifier in modifiers for label in modifier.labels]
    rows = {}
    for main, products in _products(estimator.effect_names_, labels).items():
        for group in product(*levels):
            values = {label: value for _, own in group for label, value in own.items()}
            weights = {main: 1.0} | {term: values.get(key, 0.0) for key, term in products.items()}
            name = ", ".join(level for level, _ in group)
            rows[main, name] = contrast_summary(result, weights, alpha)
    return pd.concat(rows, names=["term", "subgroup", None]).droplevel(-1)


def quantities(modifiers: Sequence[Covariate]) -> list[str]:
    """Name the modifiers that are neither a flag nor a category."""
    return [each.name for each in modifiers if each.levels is None and not each.is_flag]


def _levels(modifier: Covariate, values: Sequence[float] | float) -> list[Level]:
    if modifier.levels is None:
        listed = list(values) if isinstance(values, Iterable) else [values]
        return [(f"{modifier.name} {value}", {modifier.name: value}) for value in listed]
    return [(label, {label: 1.0}) for label in modifier.levels.labels]


def _products(effects: list[str], labels: list[str]) -> dict[str, dict[str, str]]:
    """Return each main effect's products, by the modifier's label.

    A comparison has the label on both sides: "A x sex M vs B x sex M".
    """
    found: dict[str, dict[str, str]] = {}
    for term in effects:
        endings = [label for label in labels if term.endswith(f" x {label}")]
        label = max(endings, key=len, default=None)
        main = term if label is None else term.replace(f" x {label}", "")
        if label is None:
            found.setdefault(main, {})
        elif main in effects:
            found.setdefault(main, {})[label] = term
    return {main: products for main, products in found.items() if products or not labels}
