"""The one sandwich: influences, summed within clusters, then squared."""

import numpy as np
from scipy import sparse

from skpharmaco.inference.newton import Floats
from skpharmaco.timeline.keys import Ints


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
