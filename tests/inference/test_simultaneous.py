import numpy as np
import pytest
from scipy import integrate, special

from skpharmaco.inference.intervals.simultaneous import LargestZ, influence_correlation


def equicorrelated(k, rho):
    return np.full((k, k), rho) + (1 - rho) * np.eye(k)


def exact_tail(z, k, rho):
    """Given their common part, equally correlated Z are independent."""

    def given(common):
        centre, spread = np.sqrt(rho) * common, np.sqrt(1 - rho)
        beyond = special.ndtr((centre - z) / spread) + special.ndtr((-centre - z) / spread)
        return (1 - (1 - beyond) ** k) * np.exp(-(common**2) / 2) / np.sqrt(2 * np.pi)

    return integrate.quad(given, -12, 12, epsabs=0, epsrel=1e-5, points=[-z, 0, z])[0]


@pytest.mark.parametrize(("k", "rho"), [(2, 0.5), (6, 0.0), (6, 0.9), (40, 0.7)])
@pytest.mark.parametrize("z", [1.0, 2.5, 6.0])
def test_the_tail_is_that_of_quadrature_however_far_out(k, rho, z):
    p_value = LargestZ(equicorrelated(k, rho)).p_value(z)
    assert p_value == pytest.approx(exact_tail(z, k, rho), rel=0.02)


@pytest.mark.parametrize(("k", "dunnett"), [(1, 1.960), (2, 2.212), (5, 2.511), (9, 2.686)])
def test_critical_values_are_dunnetts(k, dunnett):
    assert LargestZ(equicorrelated(k, 0.5)).critical_value(0.05) == pytest.approx(
        dunnett, abs=0.005
    )


def test_copies_of_one_test_cost_nothing_whatever_their_sign():
    signs = np.array([1.0, -1, 1])
    largest = LargestZ(np.outer(signs, signs))
    assert largest.critical_value(0.05) == pytest.approx(1.959964)
    assert largest.p_value(-3) == pytest.approx(2 * special.ndtr(-3))
    assert (largest.p_value(0), largest.p_value(np.inf) < 1e-250) == (1, True)


def test_a_missing_or_zero_influence_counts_as_independent():
    influence = np.array([[3.0, 1, np.nan, 0], [4, 0, np.nan, 0]])
    expected = np.eye(4)
    expected[0, 1] = expected[1, 0] = 3 / 5
    np.testing.assert_allclose(influence_correlation(influence), expected)
