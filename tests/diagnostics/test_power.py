import numpy as np
import pytest
from scipy import special, stats

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning


@pytest.mark.parametrize(
    ("n_events", "risk_share", "expected"),
    [(100, 0.1, 2.1958), (100, 0.5, 1.7650), (1_000, 0.01, 2.0622)],
)
def test_detectable_ratio_has_the_check_values(n_events, risk_share, expected):
    ratio = sp.sccs_detectable_ratio(n_events, risk_share)
    assert ratio == pytest.approx(expected, abs=5e-5)
    assert sp.sccs_power(n_events, risk_share, ratio) == pytest.approx(0.8)


@pytest.mark.parametrize(("n_events", "risk_share"), [(0, 0.1), (100, 0), (100, 1), (1, 0.99)])
def test_nothing_is_detectable_without_events_or_contrast(n_events, risk_share):
    assert sp.sccs_detectable_ratio(n_events, risk_share) == np.inf


def test_sample_size_by_hand():
    # With r = 1/2 and a ratio of 3: D = 2 and q = 3/4, so A = 2 (0.75 log 3 - log 2) = 0.26162
    # and B = (log 3)^2 (3/16) / A = 0.86499. Then n = (1.95996 + 0.84162 sqrt(B))^2 / A = 28.75.
    assert sp.sccs_sample_size(3, 0.5) == 29
    # An exposed person has D = 2 events for an unexposed one's 1. With a fifth exposed, they
    # have 0.4 / (0.4 + 0.8) = a third of all events.
    assert sp.sccs_sample_size(3, 0.5, exposed_share=0.2) == 87


@pytest.mark.parametrize(("ratio", "share"), [(2, 28 / 365), (1.5, 0.3), (0.5, 0.2), (3, 0.01)])
def test_the_sample_size_gives_the_exact_test_its_power(ratio, share):
    n = sp.sccs_sample_size(ratio, share, power=0.9)
    assert sp.sccs_power(n - 1, share, ratio) < 0.9 <= sp.sccs_power(n, share, ratio)
    k = np.arange(n + 1)
    deviance = 2 * (special.rel_entr(k, n * share) + special.rel_entr(n - k, n * (1 - share)))
    at_risk = share * ratio / (share * ratio + 1 - share)
    exact = stats.binom.pmf(k, n, at_risk)[deviance > stats.chi2.isf(0.05, 1)].sum()
    assert exact == pytest.approx(0.9, abs=0.03)  # The counts are discrete.


def test_no_effect_is_detected_at_half_the_level():
    assert sp.sccs_power(100, 0.1, 1.0) == 0.025
    assert sp.sccs_power(100, 0.1, 1.00001) == pytest.approx(0.025, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: sp.sccs_sample_size(1, 0.1), "ratio is 1"),
        (lambda: sp.sccs_sample_size(0, 0.1), "ratio"),
        (lambda: sp.sccs_sample_size(2, 28), "risk_share"),
        (lambda: sp.sccs_sample_size(2, 0.1, power=80), "power"),
        (lambda: sp.sccs_sample_size(2, 0.1, exposed_share=2), "exposed_share"),
        (lambda: sp.sccs_detectable_ratio(-1, 0.1), "n_events"),
        (lambda: sp.sccs_detectable_ratio(10, 0.1, power=0.01), "above alpha"),
        (lambda: sp.sccs_power(10, np.nan, 2), "risk_share"),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises(sp.DesignError, match=named):
        call()


def test_a_confidence_level_in_place_of_alpha_is_noticed():
    with pytest.warns(DesignWarning, match="pass alpha=0.05"):
        sp.sccs_power(100, 0.1, 2.0, alpha=0.95)
