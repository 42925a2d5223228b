"""A diagnosis as the exposure, and arguments that have no effect."""

import warnings

import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.base.transformer import design_description
from skpharmaco.exceptions import DesignWarning

DRUG, OTHER = "N05AH03", "N06AB04"


@pytest.fixture(scope="module")
def registry():
    return sp.datasets.make_registry(600)


@pytest.fixture(scope="module")
def cohort(registry):
    return registry.cohort().assign(dose=lambda c: c["person_id"] % 3)


@pytest.fixture(scope="module")
def recoded(registry):
    """The drug's prescriptions have become diagnoses."""
    fills = registry.prescriptions
    moved = fills.loc[fills["drug"] == DRUG, ["person_id", "date"]].assign(event=DRUG)
    events = pd.concat([registry.events, moved], ignore_index=True)
    return sp.make_cohort(registry.persons, fills[fills["drug"] != DRUG], events)


def for_design(transformer, cohort):
    if isinstance(transformer, sp.CaseControlTransformer | sp.CaseTimeControlTransformer):
        return sp.sample_controls(cohort, event="stroke", n_controls=2, random_state=0)
    return cohort


def quietly(work, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return work(*arguments)


STUDIES = [
    (sp.SCCSTransformer(comparator=OTHER, exclude_dual_users=True, by_order=2), sp.SCCS()),
    (sp.SCCSTransformer(confounders="all"), sp.SCCS()),
    (sp.CaseCrossoverTransformer(confounders=OTHER), sp.CaseCrossover()),
    (sp.CaseTimeControlTransformer(), sp.CaseTimeControl()),
    (sp.CaseControlTransformer(confounders=OTHER), sp.CaseControl()),
    (sp.SequenceSymmetryTransformer(), sp.SequenceSymmetry()),
    (sp.TrendInTrendTransformer(window=28, period="year"), sp.TrendInTrend()),
]


@pytest.mark.slow
@pytest.mark.parametrize("transformer", [each for each, _ in STUDIES], ids=repr)
def test_a_diagnosis_exposes_as_a_prescription_would(transformer, cohort, recoded):
    designs = []
    for code, records in ((DRUG, cohort), (f"event:{DRUG}", recoded)):
        own = clone(transformer).set_params(drug={"x": code}, event="stroke")
        designs.append(quietly(own.fit_transform, for_design(own, records)))
    pd.testing.assert_frame_equal(*designs)
    methods = " ".join(design_description(own).sentences)
    assert "prescription" not in methods
    assert "dispensing" not in methods


@pytest.mark.slow
@pytest.mark.parametrize("steps", [STUDIES[k] for k in (0, 2, 4, 5, 6)], ids=lambda s: repr(s[1]))
def test_the_checks_read_a_diagnosis(steps, recoded):
    study = clone(make_pipeline(*steps))
    study[0].set_params(drug=f"event:{DRUG}", event="stroke")
    checks = quietly(sp.diagnose, study, for_design(study[0], recoded))
    assert not checks["note"].astype(str).str.contains("cannot be used|no record has").any()


@pytest.mark.slow
def test_a_diagnosis_on_dask_and_in_a_report(recoded):
    dd = pytest.importorskip("dask.dataframe")
    tables = recoded.pharmaco.tables()
    partitioned = sp.make_cohort(**{k: dd.from_pandas(v, npartitions=2) for k, v in tables.items()})
    study = make_pipeline(sp.SCCSTransformer(f"event:{DRUG}", "stroke"), sp.SCCS())
    fits = [quietly(clone(study).fit, X)[-1].summary() for X in (partitioned, recoded)]
    pd.testing.assert_frame_equal(*fits)
    assert "from each diagnosis" in quietly(sp.report, study, recoded).methods


def test_a_drug_and_a_diagnosis_have_an_effect_each(cohort, recoded):
    both = [
        quietly(sp.SCCSTransformer({"x": code, "y": OTHER}, "stroke").fit_transform, records)
        for code, records in ((DRUG, cohort), (f"event:{DRUG}", recoded))
    ]
    pd.testing.assert_frame_equal(*both)


@pytest.mark.parametrize(
    ("transformer", "message"),
    [
        (sp.SCCSTransformer("event:fracture", "stroke", window="supply"), "has no supply"),
        (sp.SCCSTransformer("event:stroke", "stroke"), "more than one"),
        (sp.SCCSTransformer("event:fracture", "stroke", confounders="fracture"), "more than one"),
        (sp.SCCSTransformer({"x": [DRUG, "event:fracture"]}, "stroke"), "pools drugs and events"),
        (sp.CaseControlTransformer("event:fracture", exposure="latent"), "a diagnosis is none"),
    ],
)
def test_what_a_diagnosis_cannot_be_is_refused(transformer, message, cohort):
    with pytest.raises(sp.DesignError, match=message):
        transformer.fit(for_design(transformer, cohort))


SERIES, CROSSOVER = sp.SCCSTransformer(DRUG, "stroke"), sp.CaseCrossoverTransformer(DRUG, "stroke")
TREND, CONTROLS = sp.TrendInTrendTransformer(DRUG, "stroke"), sp.CaseControlTransformer(DRUG)
COLUMN = sp.CaseControlTransformer(exposure="dose")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transformer", "name", "value"),
    [
        *((each, "grace_period", 60) for each in (SERIES, CROSSOVER, TREND, CONTROLS, COLUMN)),
        *((each, "stockpiling", True) for each in (SERIES, CROSSOVER, TREND, CONTROLS)),
        *((each, "exclude_dual_users", True) for each in (SERIES, CROSSOVER)),
        (sp.SequenceSymmetryTransformer(DRUG, "stroke"), "exclude_dual_users", True),
        (SERIES, "overlap", "latest"),
        (SERIES, "confounder_window", "supply"),
        (SERIES, "n_knots", 4),
        (SERIES, "segment_start", "2015-01-01"),
        (sp.SCCSTransformer(DRUG, "stroke", age_bands=[]), "stratify_age_by", "sex"),
        (TREND, "lag", 1),
        (TREND, "n_strata", 3),
        (CONTROLS, "bands", [1]),
        (CONTROLS, "confounder_window", 30),
        (CONTROLS, "waiting_time_model", sp.WaitingTimeDistribution()),
        (COLUMN, "lag", 1),
        (COLUMN, "drug", DRUG),
        (COLUMN, "window", [(0, 1), (2, 3)]),
        (COLUMN, "exclude_past_users", True),
    ],
)
def test_an_argument_without_effect_is_told_ignored_and_not_described(
    transformer, name, value, cohort
):
    cohort, given = for_design(transformer, cohort), clone(transformer).set_params(**{name: value})
    with pytest.warns(DesignWarning) as caught:
        design = given.fit_transform(cohort)
    assert [str(x.message).split()[0] for x in caught if "no effect" in str(x.message)] == [name]
    pd.testing.assert_frame_equal(design, quietly(clone(transformer).fit_transform, cohort))
    assert design_description(given).sentences == design_description(transformer).sentences


@pytest.mark.parametrize(
    ("step", "name"),
    [
        (lambda c: c.pharmaco.restrict(grace_period=7), "grace_period"),
        (lambda c: c.pharmaco.restrict(during=DRUG, window=9, stockpiling=True), "stockpiling"),
        (lambda c: c.pharmaco.restrict(window=9), "window"),
        (lambda c: c.pharmaco.restrict(keep_stays_of="stroke"), "keep_stays_of"),
        (lambda c: c.pharmaco.add_first("x", drug=DRUG, grace_period=7), "grace_period"),
        (lambda c: c.pharmaco.add_first("x", drug=DRUG, window=7), "window"),
        (
            lambda c: c.pharmaco.add_first("x", event="stroke", washout=9, stockpiling=True),
            "stockpiling",
        ),
        (
            lambda c: c.pharmaco.add_history(
                "x", drug=DRUG, anchor="observation_end", grace_period=7
            ),
            "grace_period",
        ),
        (lambda c: sp.sample_controls(c, event="stroke", used_within=30), "used_within"),
        (
            lambda c: make_pipeline(clone(SERIES), sp.SCCS(penalty_strength=3)).fit(c),
            "penalty_strength",
        ),
    ],
)
def test_so_is_that_of_a_step(step, name, cohort):
    with warnings.catch_warnings(record=True, action="always") as caught:
        step(cohort)
    assert {str(x.message).split()[0] for x in caught if "no effect" in str(x.message)} == {name}


def test_a_confounders_supply_reads_the_grace_period(cohort):
    series = clone(SERIES).set_params(confounders=OTHER, confounder_window="supply", grace_period=7)
    with warnings.catch_warnings(record=True, action="always") as caught:
        series.fit(cohort)
    assert not [x for x in caught if "no effect" in str(x.message)]
    assert "grace period of 7 days" in " ".join(design_description(series).sentences)
