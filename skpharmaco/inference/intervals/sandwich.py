"""The one sandwich: influences, summed within clusters, then squared."""

import numpy as np
from scipy import sparse

from skpharmaco.array_types import Floats, Ints


def sum_by_cluster(values: Floats, cluster: Ints, n_clusters: int) -> Floats:
    """Add up the rows of `values` (n, k) that share a cluster; return (n_clusters, k)."""
    n = len(cluster)
    membership = sparse.csc_array((np.ones(n), cluster, np.arange(n + 1)), shape=(n_clusters, n))
    return membership @ values


def sandwich(influence: Floats) -> Floats:
    """Return the covariance (k, k) from independent clusters' influences (n_clusters, k).

    An influence is a cluster's score times the inverse of the scores' negative derivative.
    """
    return influence.T @ influence


def robust_covariance(influence: Floats, model_based: Floats) -> Floats:
    """Return the sandwich, with NaN for a term that it gives next to no variance.

    That happens when a term rests on one person, whose score is zero by construction.
    """
    covariance = sandwich(influence)
    usable = np.diag(covariance) > 1e-9 * np.diag(model_based)
    return np.where(np.outer(usable, usable), covariance, np.nan)
