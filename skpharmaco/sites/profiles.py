"""`likelihood_profile`: all that a site needs to send of its study."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.base.estimator import EffectEstimator, fit_result
from skpharmaco.base.partitioned import gathered
from skpharmaco.base.pipelines import (
    Parts,
    is_search,
    seeded_copy,
)
from skpharmaco.base.summary import Estimates
from skpharmaco.exceptions import DesignError, SeparationWarning
from skpharmaco.inference.intervals.scaled_profile import scaled_to
from skpharmaco.inference.meta.likelihood_curves import through
from skpharmaco.partitions.frames import has_cluster
from skpharmaco.runtime.warning_capture import captured_warnings, warn_again
from skpharmaco.sites.tables import GRID
from skpharmaco.tables.frames import is_dask

_SHOWN_BY_THE_PROFILE = (SeparationWarning,)
_NEAR = np.arange(-6, 6.1, 0.5)  # Standard errors from the estimate.


def likelihood_profile(study: StudyLike, cohort: Table) -> pd.DataFrame:
    """Return each effect's profile log-likelihood, as a small table for `pool`.

    Unlike an estimate and its standard error, the table keeps all of the site's information on the
    effect, even when no event is exposed. For a working likelihood, or with
    ``interval="robust"``, it is scaled so that its curvature gives the robust variance. The
    weighted case-crossover is profiled as the pairwise method, since its weights differ by site.

    The table holds no patient's records. It does reveal about as much as the exposed and unexposed
    counts would, however small they are: check that your data owner allows that.

    Parameters
    ----------
    study : Pipeline
        A transformer and an estimator of any design. A copy is fitted.
    cohort : DataFrame
        With an estimator in place of a pipeline, it is the design matrix.

    Returns
    -------
    DataFrame
        About 90 rows for each ``term``: a log ratio ``coef``, and the ``loglik`` there less the
        highest. It is 0 throughout for an effect that the site's data say nothing about. A
        scaled profile adds the ``dispersion`` by which it was divided.

    See Also
    --------
    pool : Combines the sites' tables.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> study = make_pipeline(sp.SCCSTransformer("N05A*", "stroke", window=14), sp.SCCS())
    >>> table = sp.likelihood_profile(study, sp.datasets.make_registry(2_000).cohort())
    >>> table.columns.tolist(), float(table["loglik"].max().round(6) + 0)
    (['term', 'coef', 'loglik'], 0.0)
    """
    if is_search(study):
        raise DesignError(
            "likelihood_profile does not accept a search: every site must fit the same windows. "
            "Pass the pipeline with the arguments that the protocol fixes."
        )
    if not isinstance((parts := Parts.of(seeded_copy(study))).estimator, EffectEstimator):
        raise DesignError("likelihood_profile needs a study that ends in a design's estimator.")
    parts = replace(parts, estimator=parts.estimator._for_pooling())
    with captured_warnings() as captured:
        result = _fit(parts, cohort)
    warn_again(each for each in captured if each[0] not in _SHOWN_BY_THE_PROFILE)
    if result is None or not result.converged:
        raise DesignError(
            "The fit did not converge, so it has no profile. Raise max_iter, or simplify the model."
        )
    tables = [_table(result, k) for k in range(result.n_effects)]
    table = pd.concat(tables, ignore_index=True)
    table.attrs = dict(result.attrs)
    return table.drop(columns="dispersion") if (table["dispersion"] == 1).all() else table


def _fit(parts: Parts, cohort: Table) -> Estimates | None:
    """Without a cluster, each of a profile's hundreds of passes would build the design again."""
    if not is_dask(cohort) or has_cluster():
        return parts.fit(cohort).result
    design = cohort
    for step in parts.transformers:
        design = step.fit_transform(design)
    return fit_result(parts.estimator, gathered(design) if is_dask(design) else design)


def _table(result: Estimates, index: int) -> pd.DataFrame:
    coef, se = result.coef[index], np.sqrt(result.reported_covariance[index, index])
    table = {"term": result.names[index], "coef": GRID, "loglik": 0.0, "dispersion": 1.0}
    if np.isnan(coef):
        return pd.DataFrame(table)
    if result.profile is None or np.isnan(se):
        raise DesignError(
            f"The fit has no likelihood or no variance for {result.names[index]!r}, as when a "
            "robust interval rests on one person. Use another interval, or send its summary."
        )
    profile, unit = scaled_to(se, result.profile, index, coef), result.profile.scale[index]
    grid = GRID / unit
    if np.isfinite(coef):
        near = coef + _NEAR * min(se, 0.5 / unit)
        margin = near[1] - near[0]
        grid = np.r_[grid[grid < near[0] - margin], near, grid[grid > near[-1] + margin]]
    loglik = np.array([-profile.deviance(index, value) / 2 for value in grid])
    # A refit far out in a tail may fail. Without its row, the table would look cut off.
    known = np.isfinite(loglik)
    loglik = np.where(known, loglik, np.minimum(through(grid[known], loglik[known])(grid), 0.0))
    dispersion = round(profile.dispersion(index), 9)
    return pd.DataFrame(table | {"coef": grid, "loglik": loglik, "dispersion": dispersion})
