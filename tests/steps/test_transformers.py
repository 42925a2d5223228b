"""The steps as scikit-learn transformers, and their arguments that name columns or many codes."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from skpharmaco.reporting.run import listed
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.steps import AddFirst, AddHistory, AddMatchedDate, Keep, Restrict, SampleControls
from skpharmaco.tables.ledger import Ledger
from tests.series import as_dates
from tests.steps.test_step_properties import DRUG, EVENT, LENGTH, PERSONS, WINDOW, Study, maybe

SEED = st.integers(0, 9)
ARGUMENTS = {
    AddFirst: {
        "name": st.just("second"),
        "event": EVENT,
        "washout": maybe(LENGTH),
        "since": maybe(st.just("c0")),
        "confirm_within": maybe(st.integers(1, 20)),
    },
    AddMatchedDate: {"name": st.just("day"), "like": st.just("c0"), "random_state": SEED},
    AddHistory: {
        "name": st.fixed_dictionaries({"a": DRUG, "b": st.just("event:x")}),
        "anchor": st.just("c0"),
        "window": WINDOW,
        "measure": st.sampled_from(["any", "count", ("last", "dose")]),
    },
    Keep: {"condition": st.just("c0"), "label": st.just("kept"), "negate": st.booleans()},
    Restrict: {"prior_observation": maybe(LENGTH), "during": maybe(DRUG), "until": st.just("c0")},
    SampleControls: {"event": EVENT, "n_controls": st.integers(1, 2), "random_state": SEED},
}
METHODS = ["add_first", "add_matched_date", "add_history", "keep", "restrict"]


def by_method(kind, cohort, arguments):
    if kind is SampleControls:
        return sp.sample_controls(cohort, **arguments)
    return getattr(cohort.pharmaco, METHODS[list(ARGUMENTS).index(kind)])(**arguments)


@pytest.mark.slow
@settings(max_examples=max(settings().max_examples // 16, 1))
@given(PERSONS, st.data())
def test_a_step_in_a_pipeline_equals_its_method_also_cloned_and_pickled(persons, data):
    with captured_warnings():
        study = Study(persons)
        study.add_first(data.draw)
    cohort, before = study.cohort, study.cohort.copy()
    for kind, strategies in ARGUMENTS.items():
        arguments = data.draw(st.fixed_dictionaries(strategies))
        with captured_warnings() as expected_warnings:
            expected = by_method(kind, cohort, arguments)
        pipeline = pickle.loads(pickle.dumps(clone(make_pipeline(kind(**arguments)))))
        with captured_warnings() as found_warnings:
            fitted = pipeline.fit_transform(cohort)
        with captured_warnings():
            again = pickle.loads(pickle.dumps(pipeline)).transform(cohort)
        assert found_warnings == expected_warnings
        assert pipeline.get_feature_names_out().tolist() == list(expected.columns)
        for found in (fitted, again):
            assert found.equals(expected)
            assert Ledger.of(found) == Ledger.of(expected)
    assert cohort.equals(before)
    assert cohort.attrs == before.attrs


def tables(**persons):
    given = pd.DataFrame({"person_id": [1, 2, 3], "observation_start": 1, "observation_end": 200})
    fills = {"person_id": [1, 1, 1, 2], "date": [10, 100, 120, 50], "drug": "A"}
    events = {
        "person_id": [1, 1, 1, 1, 2, 2],
        "date": [5, 8, 9, 11, 40, 40],
        "event": "visit",
        "weight": [70, 72, None, 99, 60, 61],
        "smokes": ["never", "past", None, "now", "now", "now"],
    }
    return {
        "persons": given.assign(**persons),
        "prescriptions": pd.DataFrame(fills),
        "events": pd.DataFrame(events),
    }


def started(**persons):
    return sp.make_cohort(**tables(**persons)).pharmaco.add_first("start", drug="A")


def values(column):
    return [None if pd.isna(value) else value for value in column]


def test_a_first_record_since_a_date_or_confirmed_by_a_second():
    def first(**arguments):
        return values(AddFirst("x", drug="A", **arguments).fit_transform(started())["x"])

    assert first(since="start") == [10, 50, None]
    assert first(since=("start", 1)) == [100, None, None]
    assert first(confirm_within=90) == [100, None, None]  # Day 100 confirms day 10.
    assert first(confirm_within=89) == [120, None, None]
    assert first(confirm_within=19) == [None, None, None]


def test_the_latest_value_skips_missing_ones_and_tells_of_a_tie():
    def last(column):
        step = AddHistory("x", event="visit", anchor="start", measure=("last", column))
        return values(step.fit_transform(started())["x"])

    assert last("smokes") == ["past", "now", None]
    with pytest.warns(RecordWarning, match="1 persons have different values of weight"):
        assert last("weight") == [72, 61, None]


def test_many_covariates_equal_one_step_each():
    cohort = sp.datasets.make_registry(300, event_rate=0.1).cohort()
    named = {
        f"{codes[-5:]}{k}": codes for k in (1, 2) for codes in ("N05A*", "N06A*", "event:stroke")
    }
    rule = {"anchor": "observation_end", "measure": "count"}
    found = AddHistory(named, **rule).fit_transform(cohort)
    for name, codes in named.items():
        kind, _, code = codes.rpartition(":")
        cohort = cohort.pharmaco.add_history(name, **{kind or "drug": code}, **rule)
    assert found.equals(cohort)
    assert (found[list(named)].sum() > 0).all()
    assert Ledger.of(found).sources == Ledger.of(cohort).sources


@pytest.mark.parametrize(
    ("column", "kept"),
    [
        ([True, False, True], [1, 3]),
        ([0, 1, 0], [2]),
        (pd.Categorical([True, False, False]), [1]),
        ([np.nan, 30, 40], [2, 3]),  # Day numbers.
    ],
)
def test_a_column_is_true_or_a_date_present(column, kept):
    cohort = started(own=column)
    assert Keep("own", "a").fit_transform(cohort)["person_id"].tolist() == kept
    others = Keep("own", "a", negate=True).fit_transform(cohort)["person_id"]
    assert sorted([*kept, *others]) == [1, 2, 3]


def test_a_date_is_present_even_if_it_is_day_0_or_1():
    early = started().pharmaco.add_first("x", drug="A").assign(x=[0, 1, 0])
    assert len(early.pharmaco.keep("x", "all")) == 3
    dated = sp.make_cohort(**as_dates(tables(), "2020-01-01")).pharmaco.add_first("x", drug="A")
    assert dated.pharmaco.keep("x", "users")["person_id"].tolist() == [1, 2]


def test_a_missing_flag_is_neither_true_nor_false():
    cohort = started().pharmaco.add_history("seen", event="visit", anchor="start", window=(-9, -1))
    for negate, kept in ((False, [1]), (True, [2])):
        with pytest.warns(RecordWarning, match="1 persons were left out .* 'seen' is missing"):
            assert Keep("seen", "a", negate=negate).transform(cohort)["person_id"].tolist() == kept


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (Keep("visits", "a"), "neither True and False nor dates"),
        (Keep("sex", "a"), "neither True and False nor dates"),
        (Keep("n", "a"), "neither True and False nor dates"),
        (Keep("start", "a", negate="yes"), "negate"),
        (AddFirst("x", drug="A", confirm_within=0), "confirm_within"),
        (AddFirst("x", drug="A", since="absent"), "since must name a date column"),
        (AddHistory({"a": "A"}, drug="A", anchor="start"), "Leave out drug and event"),
        (AddHistory({"a": "A", "b": "absent"}, anchor="start"), "b: no record has"),
        (AddHistory("a", drug="A", anchor="start", measure=("first", "x")), "measure must be"),
        (
            AddHistory("a", drug="A", anchor="start", measure=("last", "x")),
            "got 'x'. The prescriptions have",
        ),
    ],
)
def test_a_mistake_is_named_by_fit(step, message):
    cohort = started(visits=[0, 2, 5], sex="F")
    cohort = cohort.pharmaco.add_history("n", event="visit", anchor="start", measure="count")
    with pytest.raises(sp.DesignError, match=message):
        step.fit(cohort)


def test_the_attrition_survives_any_output_setting():
    pytest.importorskip("polars")
    steps = make_pipeline(AddFirst("x", drug="A"), Keep("x", "users")).set_output(
        transform="polars"
    )
    with config_context(transform_output="polars"):
        cohort = steps.fit_transform(started())
    assert Ledger.of(cohort).entries[-1].step == "users"


def test_a_fitted_step_holds_no_patients_data():
    cohort = sp.datasets.make_registry(2_000).cohort().pharmaco.add_first("start", drug="N05A*")
    with captured_warnings():
        assert len(pickle.dumps(AddMatchedDate("day", like="start").fit(cohort))) < 1_000


def test_a_reports_record_does_not_list_a_mask():
    assert "True" not in listed(Keep(pd.Series([True, False]), "some").get_params())


@pytest.mark.parametrize("kind", [pd.Series, np.array, list])
def test_a_mask_is_used_and_never_shown(kind):
    cohort = sp.make_cohort(pd.DataFrame({"person_id": [1, 2, 3]}), study_period=(0, 9))
    mask = kind([False, True, True])
    for step in (Keep(mask, "some"), Keep("other", "some").set_params(condition=mask)):
        study = make_pipeline(pickle.loads(pickle.dumps(clone(step))))
        assert study.fit_transform(cohort)["person_id"].tolist() == [2, 3]
        assert "True" not in repr(study)
        assert not re.search(r"False[,\s\d]+True", estimator_html_repr(study))
