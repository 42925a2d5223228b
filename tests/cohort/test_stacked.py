import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, cross_validate

import skpharmaco as sp
from skpharmaco.cohort.stacked import as_cohort
from tests.series import sccs_study


@pytest.fixture(scope="module")
def tables():
    registry = sp.datasets.make_registry(600, event_rate=0.1)
    return registry.persons, registry.prescriptions, registry.events


@pytest.mark.slow
def test_stacked_records_and_a_cohort_score_alike_in_every_fold(tables):
    study = sccs_study(
        "wald", drug="N05A*", event="stroke", window="supply", by="dose", modifiers="sex"
    )
    folds = sp.PersonKFold(3, shuffle=True, random_state=0)
    stacked, nested = (
        cross_validate(study, records, cv=folds, error_score="raise")["test_score"]
        for records in (
            sp.stack_records(*tables).sample(frac=1, random_state=0),
            sp.make_cohort(*tables),
        )
    )
    np.testing.assert_allclose(stacked, nested)


@pytest.mark.parametrize("shuffle", [False, True])
def test_both_sides_of_another_splitters_cut_name_person_k_fold(tables, shuffle):
    stacked = sp.stack_records(*tables)
    for rows in (rows for fold in KFold(5, shuffle=shuffle).split(stacked) for rows in fold):
        with pytest.raises(sp.RecordError, match="PersonKFold"):
            sp.SCCSTransformer("N05A*", "stroke").fit(stacked.iloc[rows])


def matched_tables(controls):
    n = len(controls)
    persons = pd.DataFrame(
        {
            "person_id": np.r_[np.arange(n), controls],
            "match_id": np.tile(np.arange(n), 2),
            "case": np.repeat([1, 0], n),
        }
    ).assign(observation_start=1, observation_end=100, index_date=lambda t: t["match_id"] + 1)
    record = persons[["person_id"]].drop_duplicates().assign(date=5, drug="A")
    return persons, record


@pytest.mark.slow
@pytest.mark.parametrize("build", [sp.make_cohort, sp.stack_records])
@pytest.mark.parametrize("n_controls", [20, 1], ids=["few links", "all linked"])
def test_matched_sets_stay_whole(build, n_controls):
    records = build(*matched_tables(100 + np.arange(40) % n_controls))
    tested = []
    for train, test in sp.PersonKFold(4).split(records):
        sets = [set(records["match_id"].iloc[rows].dropna()) for rows in (train, test)]
        assert not sets[0] & sets[1]
        assert len(sets[1]) == 10
        tested += sets[1]
        persons = [set(records["person_id"].iloc[rows]) for rows in (train, test)]
        assert bool(persons[0] & persons[1]) == (n_controls == 1)
        assert len(as_cohort(records.iloc[test])) == 20
    assert sorted(tested) == list(range(40))


def test_too_few_persons_for_the_folds_is_an_error():
    with pytest.raises(sp.DesignError, match="2 persons or matched sets cannot fill 5 folds"):
        next(sp.PersonKFold().split(pd.DataFrame({"person_id": [1, 2, 2]})))
