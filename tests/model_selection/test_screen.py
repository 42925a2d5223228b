import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.cohort import arrays
from skpharmaco.exceptions import DesignWarning
from tests.model_selection.studies import DESIGNS, MATCHED, cohort_for, registry_cohort, study_of
from tests.series import add_rows, base_series, sccs_study

DRUGS, EVENTS = ["N05A*", "N06A*"], ["stroke", "fracture"]


def assert_rows_are(rows, summary):
    """A screen has the likelihood's limits and p-values; test_sparse_screen.py checks those."""
    same = summary.drop(columns=["lower", "upper", "p_value"])
    found = rows.set_index("term")[same.columns]
    pd.testing.assert_frame_equal(found, same, check_exact=True, check_dtype=False)


def plain_summary(study, cohort):
    with warnings.catch_warnings(action="ignore"):
        return study.fit(cohort)[-1].summary()


def series_with_others():
    """Person 6 is no case of "bleed", and has the only "rash", outside observation."""
    tables = add_rows(
        base_series(), "persons", person_id=[6], observation_start=[-30], observation_end=[100]
    )
    tables = add_rows(tables, "prescriptions", person_id=[6, 6], date=[41, 9], drug=["A", "B"])
    return add_rows(tables, "events", person_id=[6], date=[500], event=["rash"])


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_a_pairs_estimates_are_exactly_the_plain_pipelines(design):
    study = study_of(design, None, None)
    drugs = DRUGS if study[0].comparator is None else DRUGS[:1]
    cohorts = {event: cohort_for(design, event) for event in EVENTS}
    cohort = cohorts if design in MATCHED else registry_cohort()
    found = sp.screen(study, cohort, drugs=drugs, events=EVENTS)
    assert found["coef"].notna().all()
    for drug, event in [(drugs[0], "stroke"), (drugs[-1], "fracture")]:
        expected = plain_summary(study_of(design, drug, event), cohorts[event])
        rows = found[(found["drug"] == drug) & (found["event"] == event)]
        expected = expected[expected.index.str.startswith(drug)]
        assert_rows_are(rows, expected)
        # The likelihood's limits lie near Wald's, whatever the design's kind of variance.
        apart = np.log(rows[["lower", "upper"]].to_numpy() / expected[["lower", "upper"]])
        assert (apart.abs().max(axis=1) < expected["se"]).all()


@pytest.mark.parametrize(
    "arguments",
    [
        {"by": "dose"},
        {"calendar_bands": 45},
        {"comparator": "B", "exclude_dual_users": True},
        {"drug": "B"},
    ],
)
def test_what_only_a_non_case_shows_still_counts(arguments):
    tables = series_with_others()
    tables["prescriptions"]["dose"] = [5] * 5 + [10, 10]
    cohort = sp.make_cohort(**tables)
    cohort.attrs = {}
    study = sccs_study(**{"drug": "A", "event": "bleed"} | arguments)
    assert_rows_are(sp.screen(study, cohort, effects=-1), plain_summary(study, cohort)[-1:])


def test_cases_without_a_birth_date_are_refused_as_in_a_plain_fit():
    tables = series_with_others()
    tables["persons"]["birth_date"] = pd.array([None] * 5 + [-9_000], dtype="Int64")
    with pytest.warns(DesignWarning, match="every pair failed.*birth_date"):
        sp.screen(sccs_study(drug="A", event="bleed"), sp.make_cohort(**tables))


def test_the_batch_carries_on_past_no_cases_and_past_errors():
    cohort = sp.make_cohort(**series_with_others())
    found = sp.screen(sccs_study(), cohort, drugs=["typo", "A"], events=["rash", "blead", "bleed"])
    assert found["note"][:3].str.contains("failed: DesignError: .* no record has the code").all()
    assert found["note"][3] == "no cases"
    assert "no cases to analyse" in found["warnings"][3]
    assert "nearest to 'blead' are 'bleed'" in found["note"][4]
    assert found["estimate"][:5].isna().all()
    assert found.loc[5, ["estimate", "n_events"]].tolist() == pytest.approx([6, 2])
    assert found["q_value"][5] == found["p_value"][5]


def test_calibration_is_not_evaluated_when_no_negative_control_is_estimable():
    tables = series_with_others()
    names = list("CDEFG")
    tables = add_rows(tables, "prescriptions", person_id=6, date=[1, 2, 3, 4, 5], drug=names)
    study, cohort = sccs_study(drug="A", event="bleed"), sp.make_cohort(**tables)
    with pytest.warns(DesignWarning, match="not evaluated.* 0 of 5 negative controls"):
        found = sp.screen(study, cohort, negative_controls=[(name, "bleed") for name in names])
    assert found["note"].tolist() == ["", *["not estimable"] * 5]
    assert found.loc[0, ["estimate", "lower", "upper"]].tolist() == pytest.approx(
        [6, 0.790, 36.20], rel=1e-3
    )
    assert found.filter(like="calibrated_").isna().all(axis=None)


def test_the_records_are_unpacked_once_and_each_events_cases_once(monkeypatch):
    sizes, unnest = [], arrays.unnest

    def counting(column):
        sizes.extend([len(column)] * (column.name == "prescriptions"))
        return unnest(column)

    monkeypatch.setattr(arrays, "unnest", counting)
    sp.screen(study_of("sccs", None, None), registry_cohort())
    assert [size > 1_500 for size in sizes] == [True, False, False]
    sizes.clear()
    sp.screen(study_of("symmetry", None, None), registry_cohort())
    assert sizes == [3_000]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_change_nothing_and_keep_each_warning_with_its_pair(backend):
    cohort = sp.make_cohort(**series_with_others())
    expected = sp.screen(sccs_study(), cohort)
    assert (expected["warnings"] == "").tolist() == [True, False, False, False]
    filters = list(warnings.filters)
    with parallel_config(backend):
        pd.testing.assert_frame_equal(sp.screen(sccs_study(), cohort, n_jobs=2), expected)
    assert warnings.filters == filters


def test_dicts_pool_codes_and_the_transformers_own_are_the_default():
    drug, cohort = {"either": DRUGS}, registry_cohort()
    expected = plain_summary(study_of("sccs", drug, EVENTS), cohort)
    named = sp.screen(study_of("sccs"), cohort, drugs=drug, events={"any": EVENTS})
    own = sp.screen(study_of("sccs", drug, EVENTS), cohort)
    for found, event in ((named, "any"), (own, "stroke or fracture")):
        assert found[["drug", "event", "effect"]].to_numpy().tolist() == [
            ["either", event, "days 0 to 27"]
        ]
        assert_rows_are(found, expected)


def test_with_a_marker_the_events_are_drugs():
    study = study_of("symmetry", "N05A*", None, marker="N06A*")
    found = sp.screen(study, registry_cohort(), drugs="N06A*", events="N05A*")
    swapped = study_of("symmetry", "N06A*", None, marker="N05A*")
    assert_rows_are(found, plain_summary(swapped, registry_cohort()))


def test_integer_codes_keep_all_their_digits():
    tables, code = base_series(), 2**53 + 1
    tables["prescriptions"]["drug"] = code
    with pytest.warns(DesignWarning, match="not evaluated"):
        found = sp.screen(
            sccs_study(),
            sp.make_cohort(**tables),
            drugs=np.array([code, code - 1]),
            negative_controls=[(str(code), "bleed")],
        )
    assert found["drug"].tolist() == [code, code - 1]
    assert found["negative_control"].tolist() == found["coef"].notna().tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controls", "marked"),
    [
        (["rash"], [1, 3]),
        ("B", [2, 3]),
        ([("B", "bleed"), ["B", "bleed"]], [2]),
        (pd.DataFrame({"event": ["rash"], "drug": ["A"]}), [1]),
    ],
)
def test_negative_controls_are_pairs_names_or_a_table(controls, marked):
    cohort = sp.make_cohort(**series_with_others())
    with pytest.warns(DesignWarning, match="not evaluated"):
        found = sp.screen(sccs_study(), cohort, negative_controls=controls)
    assert np.flatnonzero(found["negative_control"]).tolist() == marked


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pipeline": sp.SCCS()}, "needs a pipeline"),
        (
            {"pipeline": make_pipeline(sp.DaysSupplyImputer(), sp.SCCS())},
            "arguments drug and event",
        ),
        ({"drugs": []}, "drugs is empty"),
        ({"events": [EVENTS]}, "To pool codes"),
        ({"negative_controls": ["cough"]}, "Write it as a pair"),
        ({"negative_controls": {"N05A*": "fracture"}}, "must be a list"),
        ({"alpha": 5}, "alpha"),
        ({"cache": __file__}, "must be a directory"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(change, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.screen(**{"pipeline": study_of("sccs"), "cohort": registry_cohort()} | change)


def test_controls_sampled_for_one_event_are_not_used_for_another():
    study, matched = study_of("case-control"), cohort_for("case-control")
    with pytest.raises(sp.DesignError, match="belong to one event"):
        sp.screen(study, matched, events=EVENTS)
    with pytest.raises(sp.DesignError, match="no cohort for 'fracture'"):
        sp.screen(study, {"stroke": matched}, events=EVENTS)
