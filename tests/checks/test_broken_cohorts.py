"""Rows that were repeated or cut outside the library, and a matrix in the wrong estimator."""

import pandas as pd
import pytest
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, RecordWarning
from skpharmaco.steps import AddFirst, Keep
from tests.series import add_rows, base_series, sccs_study


@pytest.fixture(scope="module")
def everybody():
    return sp.datasets.make_registry(600, event_rate=0.05).cohort()


@pytest.fixture(scope="module")
def matched(everybody):
    return sp.sample_controls(everybody, event="stroke", random_state=0)


def ratio(cohort):
    return sccs_study().fit(cohort)[-1].summary()["estimate"].item()


def test_overlapping_parts_are_told_and_the_remedy_gives_the_truth():
    cohort = sp.make_cohort(**base_series())
    joined = pd.concat([cohort, cohort[:2]])
    with pytest.warns(RecordWarning, match=r"2 persons .* more than once.*\(\['person_id'\]\)"):
        assert ratio(joined) == pytest.approx(12)
    assert ratio(joined.drop_duplicates(["person_id"])) == pytest.approx(6)


def test_parts_that_share_no_day_are_not():
    cohort = sp.make_cohort(**base_series())
    early, late = (cohort.pharmaco.restrict(period=days) for days in ((1, 47), (48, 100)))
    assert len(sp.SCCSTransformer(window=10).fit_transform(pd.concat([early, late])))


def test_repeats_are_told_before_and_after_sampling(everybody, matched):
    with pytest.warns(RecordWarning, match="9 persons are in the cohort more than once"):
        sp.sample_controls(pd.concat([everybody, everybody[:9]]), event="stroke", random_state=0)
    with pytest.warns(RecordWarning, match="5 persons are in the cohort more than once"):
        sp.CaseControlTransformer("N05A*").fit(pd.concat([matched, matched[:5]]))


@pytest.mark.parametrize("design", [sp.CaseControlTransformer, sp.CaseTimeControlTransformer])
def test_a_split_through_matched_sets_is_told(matched, design):
    train, _ = train_test_split(matched, test_size=0.5, random_state=0)
    lost = train["match_id"].nunique() - train["case"].sum()
    with pytest.warns(RecordWarning, match=f"{lost} of .* sets have lost their case"):
        design("N05A*").fit(train)
    with pytest.warns(RecordWarning, match="lost their case"):
        make_pipeline(AddFirst("start", drug="N05A*"), design("N05A*")).fit(train)


def test_whole_sets_and_exclusions_on_purpose_are_not(matched):
    rows, _ = next(sp.PersonKFold(2).split(matched))
    women = Keep(lambda c: c["sex"] == "F", "women").fit_transform(matched)
    for cohort in (matched.take(rows), women):
        assert len(sp.CaseControlTransformer("N05A*").fit_transform(cohort))


def test_logistic_regression_on_a_case_series_is_right_or_told():
    study = make_pipeline(sp.SCCSTransformer(window=10), sp.ConditionalLogisticRegression())
    tables = base_series()
    study.fit(sp.make_cohort(**tables))
    assert study[-1].summary()["estimate"].item() == pytest.approx(6)
    recurrent = add_rows(tables, "events", person_id=[1], date=[80], event="bleed")
    with pytest.warns(DesignWarning, match="given a case series.* with SCCS"):
        study.fit(sp.make_cohort(**recurrent))
