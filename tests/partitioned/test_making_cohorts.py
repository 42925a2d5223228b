import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import SeparationWarning
from tests.partitioned.both_ways import assert_same_rows, both_ways, in_partitions
from tests.series import add_rows, base_series, sccs_study


def on_dask(tables, sizes=(2, 3, 1)):
    return sp.make_cohort(*map(in_partitions, tables, sizes))


@pytest.mark.slow
def test_the_partitions_hold_the_same_cohort(registry):
    repeated = pd.concat([registry.events, registry.events.iloc[:7]])
    tables = (registry.persons, registry.prescriptions, repeated)
    whole, partitioned = both_ways(
        lambda make: make(tables),
        (lambda own: sp.make_cohort(*own), on_dask),
        warns="duplicate rows in events: 7",
    )
    assert partitioned.npartitions == 3
    assert_same_rows(whole, partitioned)


@pytest.mark.slow
@pytest.mark.parametrize("ids", [None, list("abcde")], ids=["integers", "text"])
def test_more_partitions_than_persons_and_a_profile_under_separation(ids):
    cohort = on_dask(base_series([45] * 5, ids).values(), sizes=(5, 5, 5)).persist()
    with pytest.warns(SeparationWarning):
        effect = sccs_study("wald").fit(cohort)[-1].summary().iloc[0]
    assert effect[["estimate", "lower"]].tolist() == pytest.approx([np.inf, 10.968], abs=5e-3)


@pytest.mark.slow
def test_a_pandas_table_may_stand_beside_dask_ones_with_other_names_and_types():
    tables = base_series()
    events = dd.from_pandas(
        tables["events"].astype({"person_id": "int32"}).rename(columns={"date": "day"}), 3
    )
    cohort = sp.make_cohort(
        tables["persons"], tables["prescriptions"], events, columns={"events": {"date": "day"}}
    )
    assert sccs_study("wald").fit(cohort.persist())[-1].summary()[
        "estimate"
    ].item() == pytest.approx(6)


def test_bad_records_are_refused_at_once():
    tables = add_rows(base_series(), "events", person_id=[2], date=[1.5], event="bleed")
    with pytest.raises(sp.RecordError, match=r"(?s)events\.date .*index 5.*1 of 3 have problems"):
        on_dask(tables.values())
    with pytest.raises(sp.RecordError, match="numbers in all tables, or text in all"):
        on_dask((tables | {"events": tables["events"].astype({"person_id": str})}).values())


def test_cases_without_the_birth_dates_that_others_have_are_refused_as_in_pandas():
    tables = base_series()
    others = {"person_id": [6, 7], "observation_start": 2, "observation_end": 99}
    tables = add_rows(tables, "persons", **others, birth_date=[-5_000, -6_000])
    for cohort in (sp.make_cohort(**tables), on_dask(tables.values(), sizes=(1, 1, 1))):
        with pytest.raises(sp.RecordError, match="birth_date"):
            sp.SCCSTransformer().fit(cohort)
