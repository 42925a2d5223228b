"""Many drugs at once, and automatic age bands."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.designs.sccs.intervals import exposure_terms
from skpharmaco.exceptions import DesignWarning
from tests.validation.evidence import bias_and_coverage, repeat
from tests.validation.sccs_adjustment import ageing, co_prescribed, other_drugs

CODES = ["A", "B", "C", "D"]
WINDOWS = [
    {"window": [(-9, -1), (0, 0), (1, 20)]},
    {"window": "supply", "grace_period": 3, "stockpiling": True},
]


@pytest.fixture(scope="module")
def cohort():
    """Overlapping prescriptions, some outside observation, and persons who are no cases."""
    rng = np.random.default_rng(0)
    prescriptions = pd.DataFrame(
        {
            "person_id": np.r_[rng.integers(0, 100, 1_200), 99],
            "date": rng.integers(-100, 400, 1_201),
            "drug": [*rng.choice(CODES, 1_200), "only a non-case's"],
            "days_supply": rng.integers(1, 40, 1_201),
        }
    ).drop_duplicates(["person_id", "date"])
    events = pd.DataFrame({"person_id": range(90), "date": rng.integers(0, 365, 90), "event": "E"})
    persons = pd.DataFrame(
        {"person_id": range(100), "observation_start": 0, "observation_end": 364}
    )
    return sp.make_cohort(
        persons.assign(birth_date=-persons["person_id"] - 500), prescriptions, events
    )


def dense(design):
    sparse = [key for key, dtype in design.dtypes.items() if isinstance(dtype, pd.SparseDtype)]
    assert sparse
    return design.assign(**{key: design[key].sparse.to_dense() for key in sparse})


@pytest.mark.parametrize(
    "arguments",
    [
        *WINDOWS,
        {"confounder_window": [(0, 4), (5, 30)], "comparator": "B"},
        {"control_window": (40, 90)},
        {"age_bands": "spline", "n_knots": 3},
    ],
)
def test_all_other_drugs_are_those_that_could_be_named(cohort, arguments):
    others = CODES[2:] if "comparator" in arguments else CODES[1:]
    every, named = (sp.SCCSTransformer("A", confounders=c, **arguments) for c in ("all", others))
    design = every.fit_transform(cohort)
    pd.testing.assert_frame_equal(dense(design), named.fit_transform(cohort), check_like=True)
    assert list(every.get_feature_names_out()) == list(design.columns)


@pytest.mark.parametrize("arguments", [*WINDOWS, {"window": "supply", "washout": 9}])
def test_many_study_drugs_get_the_columns_that_few_get(cohort, arguments, monkeypatch):
    transformer = sp.SCCSTransformer(CODES[:3], comparator="D", **arguments)
    few = transformer.fit_transform(cohort)
    monkeypatch.setattr(exposure_terms, "_MANY_DRUGS", 1)
    pd.testing.assert_frame_equal(dense(transformer.fit_transform(cohort)), few)


def test_a_marker_outcome_and_a_modifier_are_not_among_all_other_drugs(cohort):
    transformer = sp.SCCSTransformer("A", "drug:B", modifiers="drug:C", confounders="all")
    design = transformer.fit_transform(cohort.iloc[:90])
    assert list(design.filter(like="confounder__")) == ["confounder__D"]


@pytest.mark.parametrize("age_bands", ["auto", "event_times"])
def test_a_penalised_score_is_that_of_the_fitted_coefficients(cohort, age_bands):
    transformer = sp.SCCSTransformer("A", confounders="all", age_bands=age_bands)
    heavy = make_pipeline(transformer, sp.SCCS(penalty="l1", penalty_strength=1e3)).fit(cohort)
    without = make_pipeline(sp.SCCSTransformer("A", age_bands=age_bands), sp.SCCS()).fit(cohort)
    assert heavy.score(cohort) == pytest.approx(without.score(cohort))


@pytest.mark.slow
def test_all_other_drugs_on_dask(cohort):
    dd = pytest.importorskip("dask.dataframe")
    study = make_pipeline(sp.SCCSTransformer("A", confounders="all"), sp.SCCS(penalty="l1"))
    expected = study.fit(cohort)[-1].summary(nuisance=True)
    found = study.fit(dd.from_pandas(cohort, npartitions=2))[-1].summary(nuisance=True)
    pd.testing.assert_frame_equal(found, expected)


def test_a_scan_profiles_the_penalised_objective(cohort):
    study = make_pipeline(sp.SCCSTransformer("A", confounders="all"), sp.SCCS(penalty="l1"))
    scan = sp.WindowScan(study, {"sccstransformer__window": [7, 28]}).fit(cohort)
    alone, row = study.fit(cohort)[-1].summary().iloc[0], scan.summary().iloc[1]
    assert row["coef"] == alone["coef"]
    assert row["unadjusted_p_value"] == pytest.approx(alone["p_value"], abs=0.01)


@pytest.mark.slow
def test_the_lasso_clears_an_innocent_drug_that_is_given_with_a_harmful_one():
    table = bias_and_coverage(repeat(lambda seed: other_drugs(seed, search=False), 3), 1)
    assert table.loc["unadjusted", "median"] > 2
    assert (table["bias"].abs() < 3 * table["mean_se"] / np.sqrt(3)).iloc[1:].all()


def test_a_search_keeps_the_harmful_drug_in_the_model():
    study = make_pipeline(sp.SCCSTransformer("B", confounders="all"), sp.SCCS(penalty="l1"))
    grid = {"sccs__penalty_strength": [3, 1_000]}
    search = GridSearchCV(study, grid, cv=2, error_score="raise").fit(co_prescribed(0))
    assert search.best_params_ == {"sccs__penalty_strength": 3}


def test_automatic_bands_are_short_against_the_observation():
    cohort = ageing(0, 5_000, growth=1.5)  # Steep, so that long bands would be far off.
    auto, smooth = (
        make_pipeline(sp.SCCSTransformer(window=1_095, age_bands=bands), sp.SCCS()).fit(cohort)
        for bands in ("auto", "spline")
    )
    assert np.median(np.diff(auto[0].age_bands_)) < 1_095 / 5
    assert auto[-1].coef_[0] == pytest.approx(
        smooth[-1].coef_[0], abs=auto[-1].summary()["se"].item()
    )


@pytest.mark.parametrize(("growth", "ratio", "told"), [(1.8, 1, True), (1, 5, False)])
def test_long_automatic_bands_are_reported_only_if_age_shows(growth, ratio, told):
    with warnings.catch_warnings(record=True, action="always", category=DesignWarning) as heard:
        sp.SCCSTransformer(window=1_095).fit_transform(ageing(0, 300, growth, ratio))
    assert any("age_bands='spline'" in str(each.message) for each in heard) == told


@pytest.mark.parametrize("arguments", [{"age_bands": "1w"}, {"season": "spline", "n_knots": 4_000}])
def test_explosive_time_effects_are_refused(arguments):
    with pytest.raises(sp.DesignError, match="the limit is"):
        sp.SCCSTransformer(**arguments).fit(ageing(0, 300))
