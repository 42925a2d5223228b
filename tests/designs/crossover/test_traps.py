"""Each warning and check fires in its trap, and its remedy gives the truth."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.designs.crossover.checks.beyond_window import log_ratio_beyond
from skpharmaco.designs.crossover.checks.records import weekday_ratio
from skpharmaco.designs.crossover.periods import Periods
from skpharmaco.exceptions import DesignWarning
from skpharmaco.exposure.supply import Supply
from skpharmaco.timeline.intervals import Intervals
from tests.designs.crossover.studies import tables
from tests.validation import crossover_symmetry_traps as traps


@pytest.mark.slow
@pytest.mark.parametrize("name", traps.TRAPS)
def test_a_trap_is_right_or_told_and_the_remedy_gives_the_truth(name):
    trap, results = traps.TRAPS[name], traps.run(name, seed=0)
    told = results["message"] != ""
    if trap.remedy is not None:
        assert told.to_dict() == {"first try": True, "remedy": False, "sound": False}
    final = results.loc["first try" if trap.remedy is None else "remedy"]
    assert final["message"] == ""
    assert abs(final["coef"] - np.log(trap.truth)) < 3 * final["se"]  # 95% for all at once.


@pytest.mark.parametrize(("exposure", "reach"), [("dispensed", 1), ("last_day", 0)])
def test_the_weekday_ratio_is_that_of_an_event_on_every_day(exposure, reach):
    periods = Periods(np.array([1, 4, 6]), 2, 2, exposure, Supply())
    episodes = Intervals(np.arange(3), np.array([20, 22, 31]), np.array([20, 30, 33]))
    events_by_weekday = [3, 1, 0, 2, 5, 0, 0]
    sides = {(True, False): 0, (False, True): 0, (True, True): 0, (False, False): 0}
    for first, last in zip(episodes.first, episodes.last, strict=True):
        for day in range(70):
            case, *controls = (bool(first <= day - k <= last + reach) for k in periods.back)
            for control in controls:
                sides[case, control] += events_by_weekday[day % 7]
    ratio = weekday_ratio(periods, episodes, np.repeat(range(7), events_by_weekday))
    assert ratio == pytest.approx(sides[True, False] / sides[False, True])


def test_the_counting_checks_run_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    dask = pytest.importorskip("dask")
    with dask.config.set({"dataframe.convert-string": False}):
        cohort = dd.from_pandas(traps.same_day(np.random.default_rng(0), True), npartitions=3)
    with pytest.warns(DesignWarning, match="lag=1"):
        sp.CaseCrossoverTransformer().fit(cohort)


def test_observation_that_starts_with_a_prescription_has_no_unseen_supply():
    rng, n = np.random.default_rng(0), 2_000
    use = traps.courses(rng, n, 0.15, fills=8, supply=90)
    use = use[use["date"] > -90].assign(date=lambda table: table["date"].clip(0))
    sp.CaseCrossoverTransformer(exposure="last_day").fit(
        traps.registry(n, use, traps.rare_events(rng, n))
    )


def test_the_interaction_is_checked_against_like_terms():
    # With one control period the methods agree: A has 6 to 2, and B has 3 to 2.
    drug = ["10"] * 6 + ["01"] * 2 + ["00"] * 5
    cohort = sp.make_cohort(**tables(drug, B=["00"] * 8 + ["10"] * 3 + ["01"] * 2))
    study = make_pipeline(
        sp.CaseCrossoverTransformer("A", comparator="B", window=10),
        sp.ActiveComparator(sp.CaseCrossover("conditional"), "interaction"),
    )
    check = study.fit(cohort)[-1].interaction_estimator_.cross_check_
    np.testing.assert_allclose(check, [[2, 2, 0], [1.5, 1.5, 0]], atol=1e-6)


def test_the_remedy_for_failed_positivity_uses_all_cases():
    given = tables(["100"] * 6 + ["010", "001", "110"], ["100", "010", "010", "110"])
    design = sp.CaseCrossoverTransformer(window=10).fit_transform(sp.make_cohort(**given))
    with pytest.warns(DesignWarning, match="method='weighted' uses all"):
        sp.CaseCrossover("vines-farrington").fit(design)
    model = sp.CaseCrossover("weighted").fit(design)
    assert model.n_informative_strata_ == 9
    assert np.exp(model.coef_) == pytest.approx([13 / 2])


def test_an_anchor_says_who_is_a_case_and_when():
    given = tables(["10", "01", "10"])
    given["persons"]["onset"] = pd.array([1_000, 1_000, None], dtype="Int64")
    given["events"] = pd.concat([given["events"], given["events"].assign(date=500)])
    cohort = sp.make_cohort(**given)
    for event in (None, "Y"):
        design = sp.CaseCrossoverTransformer("A", event, window=10, anchor="onset")
        assert design.fit_transform(cohort)["exposure__A"].tolist() == [1, 0, 0, 1]
    with pytest.raises(sp.DesignError, match="onset is not the day"):
        design.fit(cohort.assign(onset=cohort["onset"] - 1))
    with pytest.raises(sp.DesignError, match="anchor needs the column 'start'"):
        design.set_params(anchor="start").fit(cohort)


def test_the_ratio_beyond_the_window_allows_for_states_that_follow_each_other():
    # Use goes round: unexposed, exposed, beyond. The rates are 1, 3 and 2, so of the cases, 10 go
    # from beyond to unexposed, 30 from unexposed to exposed, and 20 from exposed to beyond.
    state = np.repeat([[0, 2], [1, 0], [2, 1]], [10, 30, 20], axis=0).ravel()
    coef, variance = log_ratio_beyond(np.arange(120) // 2, np.arange(120) % 2 == 0, state)
    assert [np.exp(coef), variance] == pytest.approx([2, 1 / 20 + 1 / 10])
