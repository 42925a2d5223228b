import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.comparator.pairing import Pairing
from skpharmaco.exceptions import IdentifiabilityWarning, NoCasesWarning, SeparationWarning
from tests.contract import FRAME_CHECKS, sklearn_checks
from tests.designs.symmetry.sequences import orders, tables_of
from tests.validation.sparse_comparator import rejection_rate

DRUG, COMPARATOR = "N05AH03", "N06AB04"
METHODS = ["ratio", "interaction"]
DESIGNS = {
    "sccs": (sp.SCCSTransformer(window=[(-7, -1), 14], by="dose", modifiers="sex"), sp.SCCS()),
    "dependent": (
        sp.SCCSTransformer(window=14, first_event_only=True, age_bands=[]),
        sp.EventDependentSCCS(model="EWI"),
    ),
    "crossover": (sp.CaseCrossoverTransformer(window=14, n_control_windows=4), sp.CaseCrossover()),
    "time control": (
        sp.CaseTimeControlTransformer(window=14, n_control_windows=4),
        sp.CaseTimeControl(),
    ),
    "symmetry": (sp.SequenceSymmetryTransformer(modifiers="sex"), sp.SequenceSymmetry()),
}


@pytest.fixture(scope="module")
def cohort():
    return sp.datasets.make_registry(4_000, event_rate=0.1).cohort()


@pytest.fixture(scope="module", params=DESIGNS)
def study(request, cohort):
    """A function from drugs to a design matrix, and the estimator for it."""
    transformer, estimator = DESIGNS[request.param]
    if request.param == "time control":
        with pytest.warns(sp.exceptions.RecordWarning):
            cohort = sp.sample_controls(
                cohort, event="stroke", prior_observation=70, random_state=0
            )

    def design_of(drug=DRUG, comparator=COMPARATOR):
        own = clone(transformer).set_params(drug=drug, comparator=comparator, event="stroke")
        return own.fit_transform(cohort)

    return design_of, estimator


def symmetry_design(drug_orders, comparator_orders):
    tables = tables_of(orders(*drug_orders) + orders(*comparator_orders, drug="B"))
    transformer = sp.SequenceSymmetryTransformer("A", comparator="B")
    design = transformer.fit_transform(sp.make_cohort(**tables))
    return design.drop(columns=["offset", "first_drug_offset"])


def test_the_ratio_reproduces_the_papers_check_value():
    # Penicillin 3.35 (3.23, 3.49) over roxithromycin 3.56 (3.30, 3.83) is 0.94 (0.87, 1.03).
    def counts(ratio, lower, upper):  # se^2 = 1 / n1 + 1 / n2, with n1 = ratio * n2.
        n2 = (1 + 1 / ratio) / (np.log(upper / lower) / 2 / 1.96) ** 2
        return round(ratio * n2), round(n2)

    design = symmetry_design(counts(3.35, 3.23, 3.49), counts(3.56, 3.30, 3.83))
    row = sp.ActiveComparator(sp.SequenceSymmetry()).fit(design).summary().iloc[0]
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(
        [0.94, 0.87, 1.03], abs=0.008
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_case_series_worked_out_by_hand(method):
    # 10 days of 100 are at risk. Users of A have 2 events in them and 3 outside: (2/10) / (3/90)
    # = 6. Users of B have 1 and 3: 3. The variance is 1/2 + 1/3 + 1/1 + 1/3.
    design = pd.DataFrame(
        {
            "person_id": [1, 1, 2, 2],
            "stratum": [1, 1, 2, 2],
            "outcome": [2, 3, 1, 3],
            "offset": np.log([10, 90, 10, 90]),
            "exposure__A": [1, 0, 0, 0],
            "comparator__B": [0, 0, 1, 0],
        }
    )
    fitted = sp.ActiveComparator(sp.SCCS(), method).fit(design)
    row = fitted.summary().loc["A vs B"]
    assert row[["estimate", "se", "n_events"]].tolist() == pytest.approx([2, np.sqrt(13 / 6), 2])
    assert row.filter(like="n_events_").tolist() == [1 if method == "ratio" else 3]
    assert fitted.drug_estimator_.summary().loc["A", "estimate"] == pytest.approx(6)
    assert fitted.comparator_estimator_.summary().loc["B", "estimate"] == pytest.approx(3)
    own_gains = 2 * np.log(0.4 / 0.1) + 3 * np.log(0.6 / 0.9) + np.log(2.5) + 3 * np.log(0.75 / 0.9)
    assert fitted.score(design) == pytest.approx(own_gains)


@pytest.mark.slow
def test_the_ratio_is_that_of_two_separate_studies(study):
    design_of, estimator = study
    designs = [design_of(drug, None) for drug in (DRUG, COMPARATOR)]
    drug, comparator = (clone(estimator).fit(design) for design in designs)
    fitted = sp.ActiveComparator(estimator).fit(design_of())
    summary, own = fitted.summary(), [drug.summary(), comparator.summary()]
    assert summary.index.tolist() == [
        f"{a} vs {b}" for a, b in zip(*(s.index for s in own), strict=True)
    ]
    np.testing.assert_allclose(summary["coef"], own[0]["coef"] - own[1]["coef"].array, atol=1e-5)
    np.testing.assert_allclose(summary["se"], np.hypot(own[0]["se"], own[1]["se"].array), rtol=1e-4)
    separate_scores = drug.score(designs[0]) + comparator.score(designs[1])
    assert fitted.score(design_of()) == pytest.approx(separate_scores, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_influence_is_what_leaving_persons_out_changes(study, method):
    design_of, estimator = study
    design, model = design_of(), sp.ActiveComparator(estimator, method, interval="robust")
    fitted = clone(model).fit(design)
    influence, n = fitted.influence(design), len(fitted.effect_names_)
    np.testing.assert_allclose(influence.T @ influence, fitted.covariance_[:n, :n], atol=1e-12)
    left_out = influence.iloc[:, -1].sort_values().index[[-3, -2]]
    change = (
        fitted.coef_[n - 1] - model.fit(design[~design["person_id"].isin(left_out)]).coef_[n - 1]
    )
    assert change == pytest.approx(influence.loc[left_out].iloc[:, -1].sum(), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "arguments",
    [
        {"anchor": "episode", "window": [(-14, -1), (0, 13), (14, None)], "washout": [(1, 14)]},
        {"window": 14, "by_order": 2},
        {"window": {DRUG: [(0, 6), (7, 13)], COMPARATOR: [(0, 13), (14, 27)]}},
        {"window": 14, "confounders": "event:fracture", "control_window": (15, 200)},
    ],
)
@pytest.mark.filterwarnings("ignore:Refills of .* often come late")
def test_each_term_of_a_case_series_meets_the_comparators(cohort, arguments, method):
    series = sp.SCCSTransformer(DRUG, "stroke", comparator=COMPARATOR, age_bands=[], **arguments)
    design = series.fit_transform(cohort)
    summary = sp.ActiveComparator(sp.SCCS(), method).fit(design).summary()
    drug, comparator = (
        [key.split("__")[1] for key in design.filter(like=prefix)]
        for prefix in ("exposure__", "comparator__")
    )
    assert summary.index.tolist() == [f"{a} vs {b}" for a, b in zip(drug, comparator, strict=True)]
    assert np.isfinite(summary["se"]).all()


def test_one_exposed_event_is_no_discovery():
    assert rejection_rate(0.1) < 0.05 < rejection_rate(0.1, "wald")


@pytest.mark.slow
def test_no_event_on_the_comparator_is_no_discovery_where_two_were_expected():
    assert rejection_rate(2) < 0.05


def test_the_robust_interval_allows_for_persons_who_used_both():
    # Ten persons have both drugs first, ten neither, and two only the one. Each drug has 11 to
    # 11, so a person's influence on it is +-1/11: it cancels but for the last two, with 2/11.
    outcome = [1, 1] * 10 + [0, 0] * 10 + [1, 0, 0, 1]
    design = pd.DataFrame({"person_id": np.arange(44) // 2, "outcome": outcome})
    design = design.assign(exposure__A=[1, 0] * 22, comparator__B=[0, 1] * 22)
    for interval, variance in ((None, 4 / 11), ("robust", 2 * (2 / 11) ** 2)):
        fitted = sp.ActiveComparator(sp.SequenceSymmetry(), interval=interval).fit(design)
        assert fitted.covariance_[0, 0] == pytest.approx(variance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sccs", "crossover"])
def test_the_interaction_modifies_exposure_to_either_drug(cohort, name):
    transformer, estimator = DESIGNS[name]
    design = clone(transformer).set_params(drug=DRUG, comparator=COMPARATOR, event="stroke")
    design = design.fit_transform(cohort)
    by_hand = design.copy()
    for key in design.filter(like="comparator__"):
        drug = design[key.replace(f"comparator__{COMPARATOR}", f"exposure__{DRUG}")]
        by_hand[key] = np.maximum(design[key], drug)
    fitted = sp.ActiveComparator(estimator, "interaction").fit(design)
    expected = clone(estimator).fit(by_hand)
    np.testing.assert_allclose(fitted.coef_, expected.coef_)
    np.testing.assert_allclose(fitted.covariance_, expected.covariance_)
    assert fitted.score(design) == pytest.approx(expected.score(by_hand))
    assert len(fitted.summary()) == len(expected.summary()) / 2


def test_in_sequence_symmetry_the_interaction_takes_each_persons_first_drug():
    single = orders(6, 2) + orders(3, 2, drug="B") + [{"bleed": [470]}] * 4
    dual = [{"A": [520], "B": [500], "bleed": [530]}, {"A": [500], "B": [500], "bleed": [510]}]
    without_later_uses = [{"B": [500], "bleed": [530]}, {"bleed": [510]}]

    def fit(histories, method):
        transformer = sp.SequenceSymmetryTransformer("A", comparator="B", window=25)
        study = make_pipeline(transformer, sp.ActiveComparator(sp.SequenceSymmetry(), method))
        return study.fit(sp.make_cohort(**tables_of(histories)))[-1].summary()[["coef", "se"]]

    pd.testing.assert_frame_equal(
        fit(single + dual, "interaction"), fit(single + without_later_uses, "ratio")
    )


@pytest.mark.parametrize(
    ("drugs", "comparators", "partner"),
    [
        (["drug 1", "drug 3"], ["drug 2"], [0, 0]),
        (["A b", "A b x sex M", "C", "C x sex M"], ["B or D", "B or D x sex M"], [0, 1, 0, 1]),
        (
            ["A dose 5 supply", "A dose 10 supply", "A dose 15 supply"],
            ["B dose 10 supply", "B dose 5 supply", "B dose 20 supply"],
            [1, 0, -1],
        ),
        (["A dose 5 supply", "A dose 10 supply"], ["B dose 10 supply"], [-1, 0]),
        (["A dose 5 supply", "A dose 10 supply"], ["B dose 150 supply"], [0, 0]),
        (["A dose high", "A dose very high"], ["B dose low", "B dose high"], [1, -1]),
        (["A days 0 to 6", "A days 7 to 16"], ["B days 7 to 16", "B days 0 to 6"], [1, 0]),
        (["A days 0 to 6", "A days 7 to 13"], ["B days 14 to end", "B days 0 to 13"], [1, 0]),
        (["A days -7 to -1", "A supply"], ["B days 0 to 27"], [-1, 0]),
        (["A supply", "A washout days 1 to 7"], ["B days 0 to 9", "B washout days 1 to 9"], [0, 1]),
    ],
)
def test_columns_are_paired_by_level_window_and_modifier(drugs, comparators, partner):
    columns = [f"exposure__{key}" for key in drugs] + [f"comparator__{key}" for key in comparators]
    assert Pairing.learn(pd.DataFrame(columns=columns)).partner.tolist() == partner


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("interval", [None, "robust"])
def test_a_level_that_the_comparator_lacks_is_not_estimable(method, interval):
    names = [
        "exposure__A dose 1",
        "exposure__A dose 2",
        "comparator__B dose 2",
        "comparator__B dose 3",
    ]
    design = pd.DataFrame(np.repeat(np.eye(4), 3, axis=0), columns=names)
    design = design.assign(person_id=range(12), outcome=[1, 0, 0] + [1, 1, 0] + [1, 0, 0] * 2)
    with pytest.warns(IdentifiabilityWarning, match="no column of the comparator"):
        fitted = sp.ActiveComparator(sp.SequenceSymmetry(), method, interval=interval).fit(design)
    np.testing.assert_allclose(fitted.summary()["estimate"], [np.nan, 4])
    assert fitted.influence(design).isna().all().tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_separation_gives_a_one_sided_mid_p_interval(method):
    def deviance(difference):  # 5 to 0 for the drug, and 40 to 40 for the comparator.
        def loss(own):
            comparator = 40 * special.log_expit([own, -own]).sum() - 80 * np.log(0.5)
            return -2 * (5 * special.log_expit(own + difference) + comparator)

        return optimize.minimize_scalar(loss).fun

    limit = np.exp(optimize.brentq(lambda value: deviance(value) + 2 * np.log(0.05), -2, 3))
    model = sp.ActiveComparator(sp.SequenceSymmetry(), method)
    with pytest.warns(SeparationWarning):
        up, down = (
            model.fit(symmetry_design(*counts)).summary().iloc[0]
            for counts in (((5, 0), (40, 40)), ((40, 40), (5, 0)))
        )
    limits = ["estimate", "lower", "upper"]
    assert up[limits].tolist() == pytest.approx([np.inf, limit, np.inf], rel=1e-3)
    assert down[limits].tolist() == pytest.approx([0, 0, 1 / limit], rel=1e-3)
    assert up["p_value"] == pytest.approx(np.exp(-deviance(0) / 2), rel=1e-2)  # About 1 / 2**5.
    assert np.isfinite(model.score(symmetry_design((1, 1), (1, 1))))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.SeparationWarning")
@pytest.mark.parametrize("method", METHODS)
def test_infinity_over_infinity_or_an_unused_comparator_is_not_estimable(method):
    for design in (symmetry_design((5, 0), (4, 0)), symmetry_design((5, 2), (1, 0)).iloc[:7]):
        with pytest.warns(IdentifiabilityWarning):
            fitted = sp.ActiveComparator(sp.SequenceSymmetry(), method).fit(design)
        assert fitted.summary()["note"].tolist() == ["not estimable"]


@pytest.mark.parametrize("method", METHODS)
def test_few_events_get_mid_p_limits_unless_wald_is_asked_for(method):
    counts = [1, 200, 30, 30_000]
    design = pd.DataFrame({"outcome": [1, 0, 1, 0], "exposure__A": [1, 1, 0, 0]}).iloc[
        np.repeat(range(4), counts)
    ]
    design = design.assign(comparator__B=1 - design["exposure__A"], person_id=range(len(design)))
    wald, row = (
        sp.ActiveComparator(sp.SequenceSymmetry(), method, interval=interval)
        .fit(design)
        .summary()
        .iloc[0]
        for interval in ("wald", None)
    )

    # Given the margins, the drug's count is hypergeometric.
    def mid_p(ratio):
        count = stats.nchypergeom_fisher(sum(counts), 31, 201, ratio)
        return count.sf(1) + count.pmf(1) / 2

    assert [mid_p(row["lower"]), mid_p(row["upper"])] == pytest.approx([0.025, 0.975], abs=1e-3)
    assert row["p_value"] == pytest.approx(2 * mid_p(1), rel=0.02)
    assert wald["lower"] == pytest.approx(np.exp(wald["coef"] - 1.959964 * wald["se"]))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_in_a_case_control_study_the_reference_is_use_of_neither(method):
    # Cases to controls: 60 to 40 on A, 30 to 40 on B, and 50 to 200 on neither.
    counts = [60, 40, 30, 40, 50, 200]
    design = pd.DataFrame(
        {
            "outcome": np.repeat([1, 0] * 3, counts),
            "exposure__A": np.repeat([1, 1, 0, 0, 0, 0], counts),
            "comparator__B": np.repeat([0, 0, 1, 1, 0, 0], counts),
            "person_id": range(420),
        }
    )
    fitted = sp.ActiveComparator(sp.CaseControl(), method).fit(design)
    se = np.sqrt(1 / 60 + 1 / 40 + 1 / 30 + 1 / 40)
    assert fitted.summary().iloc[0][["estimate", "se"]].tolist() == pytest.approx([2, se])
    own = [fitted.drug_estimator_.coef_[0], fitted.comparator_estimator_.coef_[0]]
    assert np.exp(own) == pytest.approx([6, 3])
    assert fitted.score(design) == pytest.approx(sp.CaseControl().fit(design).score(design))
    assert np.linalg.norm(fitted.influence(design)) == pytest.approx(se, rel=0.01)
    with pytest.warns(SeparationWarning):
        fitted.fit(design.query("not (outcome == 1 and comparator__B == 1)"))

    def loglik(odds, ratio):  # 60 cases to 40 controls on A, and none to 40 on B.
        return 60 * np.log(odds) - 100 * np.log1p(odds) - 40 * np.log1p(odds / ratio)

    best = loglik(np.linspace(1, 2, 1001), fitted.summary()["lower"].item()).max()
    assert np.exp(best - loglik(1.5, np.inf)) == pytest.approx(0.05, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_no_cases_is_a_warning(study, method):
    design_of, estimator = study
    design = design_of()
    with pytest.warns(NoCasesWarning):
        fitted = sp.ActiveComparator(estimator, method, interval="robust").fit(design.iloc[:0])
    assert (fitted.summary()["note"] == "no cases").all()
    assert fitted.score(design) == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_search_finds_the_true_window(cohort, method):
    study = make_pipeline(
        sp.SCCSTransformer(DRUG, "stroke", comparator=COMPARATOR, age_bands=[]),
        sp.ActiveComparator(sp.SCCS(), method),
    )
    search = GridSearchCV(study, {"sccstransformer__window": [7, 14, 28]}, cv=2).fit(cohort)
    assert search.best_params_ == {"sccstransformer__window": 14}
    row = search.best_estimator_[-1].summary().iloc[0]
    assert row["lower"] < 3 < row["upper"]


@pytest.mark.parametrize(
    ("arguments", "dropped", "message"),
    [
        ({"method": "difference"}, [], "method"),
        ({"interval": "exact"}, [], "interval"),
        ({"estimator": sp.SCCSTransformer()}, [], "goes before"),
        ({}, ["comparator__B"], "comparator="),
        ({}, ["outcome"], "outcome"),
    ],
)
def test_bad_input_is_refused(arguments, dropped, message):
    model = sp.ActiveComparator(sp.SequenceSymmetry()).set_params(**arguments)
    with pytest.raises(sp.DesignError, match=message):
        model.fit(symmetry_design((2, 1), (1, 2)).drop(columns=dropped))


@pytest.mark.slow
@sklearn_checks(sp.ActiveComparator(sp.SCCS()))
def test_generic_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(cohort, check, method):
    transformer = sp.SCCSTransformer(DRUG, "stroke", comparator=COMPARATOR, age_bands=[])
    check(make_pipeline(transformer, sp.ActiveComparator(sp.SCCS(), method)), cohort.iloc[:600])
