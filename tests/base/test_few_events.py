import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, SeparationWarning
from tests.validation import few_events
from tests.validation.few_events import TOOLS, cohort_of, design_of, result, study_of

TEST = ["lower", "upper", "p_value"]


def mid_p(exposed, events, share):
    """The limits and the p-value, straight from the binomial distribution."""

    def above(ratio):
        counts = stats.binom(events, ratio * share / (ratio * share + 1 - share))
        return counts.sf(exposed) + counts.pmf(exposed) / 2

    def limit(tail):
        return np.exp(optimize.brentq(lambda b: above(np.exp(b)) - tail, -20, 20))

    lower = limit(0.025) if exposed else 0.0
    upper = limit(0.975) if exposed < events else np.inf
    return [lower, upper, 2 * min(above(1), 1 - above(1))]


@pytest.mark.slow
@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("counts", [(3, 3, 1 / 2), (0, 12, 1 / 3), (1, 2, 0.1), (5, 21, 0.1)])
def test_every_tool_gives_the_binomial_mid_p_limits(tool, counts):
    assert result(tool, *counts)[TEST].tolist() == pytest.approx(mid_p(*counts), rel=5e-3)


def test_three_events_against_none_by_hand():
    """Half of the chance 1/8 in each tail. At the limit that is 2.5%, so the share cubed is 5%."""
    share = 0.05 ** (1 / 3)
    row = result(few_events.summary, 3, 3, 1 / 2)
    assert row[TEST].tolist() == pytest.approx([share / (1 - share), np.inf, 0.125])


def test_the_worst_case_of_the_enumeration():
    assert few_events.rejection_rate(few_events.summary, 16, 1 / 2) == pytest.approx(0.0768, 1e-3)


def pairs(first, second):
    """Matched pairs in which only the case, or only the control, is exposed."""
    n = first + second
    exposed = np.c_[np.arange(n) < first, np.arange(n) >= first].ravel().astype(int)
    stratum = np.repeat(np.arange(n), 2)
    return pd.DataFrame(
        {"person_id": stratum, "stratum": stratum, "outcome": [1, 0] * n, "exposure__A": exposed}
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.SeparationWarning")
@pytest.mark.parametrize(("first", "second"), [(3, 0), (7, 1)])
def test_other_designs_have_the_same_rule(first, second):
    design = pairs(first, second)
    orders = design[design["outcome"] == 1].assign(outcome=lambda d: d["exposure__A"])
    fits = [
        sp.CaseCrossover().fit(design),
        sp.CaseCrossover("mantel-haenszel").fit(design),
        sp.ConditionalLogisticRegression().fit(design),
        sp.CaseControl().fit(design.assign(person_id=range(len(design)))),
        sp.SequenceSymmetry().fit(orders.drop(columns="stratum").assign(exposure__A=1)),
    ]
    for fit in fits:
        expected = mid_p(first, first + second, 1 / 2)
        assert fit.summary()[TEST].iloc[0].tolist() == pytest.approx(expected, rel=2e-3), fit


def test_unequal_shares_are_close_to_the_exact_mid_p():
    shares = np.linspace(0.02, 0.4, 10)
    cases = [design_of(int(k in (1, 4, 6, 8, 9)), 1, share) for k, share in enumerate(shares)]
    design = pd.concat([own.assign(person_id=k, stratum=k) for k, own in enumerate(cases)])
    chances = np.array([1.0])
    for share in shares:
        chances = np.convolve(chances, [1 - share, share])
    exact = 2 * chances[6:].sum() + chances[5]
    assert sp.SCCS().fit(design).summary()["p_value"].item() == pytest.approx(exact, rel=0.1)


def test_a_sandwich_on_three_persons_does_not_narrow_the_interval():
    cases = [design_of(1, n, 0.1).assign(person_id=n, stratum=n) for n in (2, 3, 4)]
    row = sp.SCCS(interval="robust").fit(pd.concat(cases)).summary().iloc[0]
    assert row[TEST].tolist() == pytest.approx(mid_p(3, 9, 0.1), rel=2e-3)


def test_a_subgroup_of_few_events_has_the_rule():
    women = design_of(200, 1_000, 0.1).assign(men=0)
    men = design_of(2, 3, 0.1).assign(person_id=2, stratum=2, men=[1, 0])
    fit = sp.SCCS().fit(pd.concat([women, men]).rename(columns={"men": "exposure__A x men"}))
    row = fit.contrast({"A": 1, "A x men": 1}).iloc[0]
    assert row[TEST].tolist() == pytest.approx(mid_p(2, 3, 0.1), rel=2e-3)


def test_the_contrast_of_one_effect_is_its_row():
    fit = sp.SCCS().fit(design_of(2, 5, 0.1))
    assert fit.contrast({"A": 1})[TEST].iloc[0].tolist() == fit.summary()[TEST].iloc[0].tolist()
    own, inverse = fit.summary().iloc[0], fit.contrast({"A": -1}).iloc[0]
    expected = [1 / own["upper"], 1 / own["lower"], own["p_value"], -own["coef"]]
    assert inverse[["lower", "upper", "p_value", "coef"]].tolist() == pytest.approx(expected)


def test_a_profile_interval_by_name_stays_and_warns_when_it_alone_excludes_one():
    with pytest.warns(SeparationWarning), pytest.warns(DesignWarning, match="mid-p interval"):
        study = study_of(1 / 2, interval="profile").fit(cohort_of(3, 3))
    assert study[-1].summary()["lower"].item() == pytest.approx(1.115, abs=1e-3)


def periods(exposed, unexposed, n_controls):
    """Each case is exposed in one period: the case period, or else the first control period."""
    stratum, period = np.divmod(np.arange((exposed + unexposed) * (n_controls + 1)), n_controls + 1)
    columns = {"outcome": period == 0, "exposure__A": period == (stratum >= exposed)}
    return pd.DataFrame({"person_id": stratum, "stratum": stratum, **columns}).astype(int)


@pytest.mark.parametrize(("exposed", "unexposed", "n_controls"), [(4, 1, 4), (1, 2, 20)])
def test_an_exposed_case_counts_once_however_many_pairs_it_has(exposed, unexposed, n_controls):
    design = periods(exposed, unexposed, n_controls)
    exact = pytest.approx(mid_p(exposed, exposed + unexposed, 1 / (n_controls + 1)), rel=0.01)
    for method in ("weighted", "pairwise", "mantel-haenszel"):
        assert sp.CaseCrossover(method).fit(design).summary().iloc[0][TEST].tolist() == exact
    pooled = sp.pool({"only": sp.likelihood_profile(sp.CaseCrossover(), design)}).iloc[0]
    assert [pooled["lower"], pooled["p_value"]] == pytest.approx(exact.expected[::2], rel=0.01)
    assert pooled["upper"] >= exact.expected[1]
