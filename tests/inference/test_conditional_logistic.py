from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy import special, stats

from skpharmaco.inference.likelihoods.columns import Factor
from skpharmaco.inference.likelihoods.conditional_logistic import ConditionalLogistic
from skpharmaco.inference.likelihoods.terms import as_dense, encode_terms


def by_enumeration(x, y, offset, coef):
    """One stratum's log-likelihood, gradient and information, from every subset of its rows."""
    subsets = [list(rows) for rows in combinations(range(len(y)), y.sum())]
    totals = np.array([x[rows].sum(axis=0) for rows in subsets])
    logs = totals @ coef + [offset[rows].sum() for rows in subsets]
    share = special.softmax(logs)
    spread = totals - share @ totals
    loglik = y @ (x @ coef + offset) - special.logsumexp(logs)
    return loglik, y @ x - share @ totals, spread.T @ (spread * share[:, None])


@pytest.mark.parametrize("n_levels", [3, 40], ids=["dense", "sparse"])
@pytest.mark.parametrize("size_of_coef", [0, 1, 30, 500])
def test_equals_the_sum_over_all_subsets(n_levels, size_of_coef):
    rng = np.random.default_rng(0)
    bounds = np.r_[0, np.cumsum(rng.integers(1, 11, 40))]
    n = bounds[-1]
    factor = Factor(rng.integers(n_levels, size=n), np.arange(n_levels) - 1, n_levels - 1)
    terms = encode_terms([rng.normal(size=n), rng.integers(2, size=n), factor], bounds)
    x = as_dense(terms.matrix)[terms.pattern]
    y, offset = rng.integers(2, size=n), rng.normal(size=n)
    coef = size_of_coef * rng.normal(size=x.shape[1])
    strata = [slice(a, b) for a, b in pairwise(bounds)]
    loglik, scores, information = zip(
        *(by_enumeration(x[s], y[s], offset[s], coef) for s in strata), strict=True
    )

    likelihood = ConditionalLogistic(terms, bounds, y, offset)
    value = likelihood(coef)
    assert value.loglik == pytest.approx(sum(loglik), rel=1e-12)
    assert likelihood.loglik(coef) == pytest.approx(value.loglik)
    np.testing.assert_allclose(value.gradient, sum(scores), atol=1e-9)
    np.testing.assert_allclose(value.information, sum(information), atol=1e-9)
    np.testing.assert_allclose(likelihood.scores(coef, np.eye(len(coef))), scores, atol=1e-9)
    assert likelihood.informative.tolist() == [0 < y[s].mean() < 1 for s in strata]


@pytest.mark.parametrize(("n", "n_cases"), [(90, 45), (4_000, 2_000), (30_000, 3), (500, 499)])
@pytest.mark.parametrize("log_ratio", [0.0, 0.8, -6.0])
def test_a_large_stratum_follows_the_noncentral_hypergeometric(n, n_cases, log_ratio):
    rng = np.random.default_rng(1)
    x, y = rng.integers(2, size=n), (np.arange(n) < n_cases).astype(int)
    support = np.arange(n_cases + 1)
    logs = stats.hypergeom.logpmf(support, n, x.sum(), n_cases) + log_ratio * support
    share = special.softmax(logs)
    mean = share @ support
    n_subsets = special.gammaln([n + 1, n_cases + 1, n - n_cases + 1]) @ [1, -1, -1]

    bounds = np.array([0, n])
    likelihood = ConditionalLogistic(encode_terms([x], bounds), bounds, y, np.zeros(n))
    value = likelihood(np.array([log_ratio]))
    expected = log_ratio * (x @ y) - special.logsumexp(logs) - n_subsets
    assert value.loglik == pytest.approx(expected, rel=1e-10)
    assert value.gradient[0] == pytest.approx(x @ y - mean, abs=1e-7)
    assert value.information[0, 0] == pytest.approx(share @ (support - mean) ** 2, rel=1e-7)
