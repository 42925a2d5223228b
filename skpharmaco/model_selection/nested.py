"""`likelihood_ratio_test`: does the larger of two nested models fit better?"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from skpharmaco.api_types import StudyLike
from skpharmaco.base.estimator import EffectEstimator, NestedFit, stored_result
from skpharmaco.base.pipelines import steps_of
from skpharmaco.base.summary import Estimates
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.matrix.columns import interactions
from skpharmaco.messages import Label, Message, shorten, warn


def likelihood_ratio_test(smaller: StudyLike, larger: StudyLike) -> pd.Series:
    """Compare two nested fits to the same events and days.

    The `smaller` model must be a special case of the `larger`, which adds terms, or splits a window
    or a band. Where the terms' labels differ, nesting cannot be checked: make sure of it yourself.
    The test takes the events to be independent, as ``interval="wald"`` does.

    Parameters
    ----------
    smaller, larger : Pipeline or estimator
        Fitted, and of the same design.

    Returns
    -------
    Series
        The ``statistic``, its degrees of freedom ``df``, and the ``p_value``.

    See Also
    --------
    subgroups : The effect at each level of the modifiers.

    Examples
    --------
    Does the effect differ by sex?

    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> cohort = sp.datasets.make_registry(5_000).cohort()
    >>> fits = [
    ...     make_pipeline(sp.SCCSTransformer("N05A*", "stroke", window=14, modifiers=m), sp.SCCS())
    ...     for m in (None, "sex")
    ... ]
    >>> test = sp.likelihood_ratio_test(*(each.fit(cohort) for each in fits))
    >>> float(test["df"]), bool(test["p_value"] > 0.05)
    (1.0, True)
    """
    first, second = _estimator(smaller, "smaller"), _estimator(larger, "larger")
    if type(first) is not type(second):
        raise DesignError(
            f"smaller is a {type(first).__name__} and larger a {type(second).__name__}, whose "
            "likelihoods are not comparable. Use the same estimator for both."
        )
    test = _test(*first._nested_fits(second))
    if redefined := _redefined_effects(stored_result(first), stored_result(second)):
        warn(
            DesignWarning,
            Message(
                "smaller is not nested in larger, so the p-value is not valid: {terms} covers "
                "other days or events in each. Define the shared terms alike, with the same codes "
                "and the same rules for the supply.",
                terms=Label(shorten(redefined)),
            ),
        )
    return test


def _redefined_effects(small: Estimates, large: Estimates) -> list[str]:
    """Name the effects whose label is in both fits, with counts that cannot be of the same rows."""
    ours, theirs = (fit.names[: fit.n_effects] for fit in (small, large))
    position = {name: k for k, name in enumerate(theirs)}
    had_products, products = interactions(ours), interactions(theirs)
    counted = {"n_events", "n_days"} & set(small.counts) & set(large.counts)
    found = []
    for (k, name), key in product(enumerate(ours), counted):
        if name in position and k not in had_products:
            counts = large.counts[key]
            # A term with products may count only its reference group. Theirs then have the rest.
            rest = small.counts[key][k] - counts[position[name]]
            parts = counts[products.get(position[name], [])]
            if rest and not (len(parts) and parts.min() <= rest <= parts.sum()):
                found.append(name)
    return list(dict.fromkeys(found))


def _estimator(study: StudyLike, name: str) -> EffectEstimator:
    if not isinstance(estimator := steps_of(study)[-1], EffectEstimator):
        raise DesignError(
            f"{name} must be a design's fitted estimator, or a pipeline that ends in one; got "
            f"{type(estimator).__name__}."
        )
    return estimator


def _test(small: NestedFit, large: NestedFit) -> pd.Series:
    if not np.isclose(small.null_loglik, large.null_loglik, rtol=1e-9, atol=1e-6):
        raise DesignError(
            "The two fits are not on the same events and days, so their likelihoods are not "
            "comparable. Use one cohort, and the same rules for who is studied: see attrition()."
        )
    df, statistic = large.n_parameters - small.n_parameters, 2 * (large.loglik - small.loglik)
    if df < 1 or statistic < -1e-4:
        raise DesignError(
            f"smaller is not nested in larger: they have {small.n_parameters} and "
            f"{large.n_parameters} estimable terms, and the log-likelihoods {small.loglik:.2f} "
            f"and {large.loglik:.2f}. Pass the simpler fit first. Compare models that are not "
            "nested by cross-validation."
        )
    statistic = max(statistic, 0.0)
    return pd.Series({"statistic": statistic, "df": df, "p_value": special.chdtrc(df, statistic)})
