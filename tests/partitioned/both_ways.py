"""Run a call on a pandas cohort and on the same one in partitions, and compare what they give."""

import dask.dataframe as dd
import pandas as pd

import skpharmaco as sp
from skpharmaco.runtime.warning_capture import captured_warnings
from skpharmaco.tables.ledger import Ledger

STUDY = {"drug": "N05A*", "event": "stroke"}


def in_partitions(table, n_partitions=3):
    """Shuffled, so that a person's rows start out in different partitions."""
    return dd.from_pandas(table.sample(frac=1, random_state=0), n_partitions, sort=False)


def both_cohorts(persons, prescriptions, events, n_partitions=3):
    tables = persons, prescriptions, events
    with captured_warnings():
        partitioned = sp.make_cohort(*(in_partitions(table, n_partitions) for table in tables))
        return sp.make_cohort(*tables), partitioned.persist()


def both_ways(call, cohorts, warns=None):
    """Return both results, which must come with the same warnings. One must contain `warns`."""
    results, messages = [], []
    for cohort in cohorts:
        with captured_warnings() as captured:
            results.append(call(cohort))
        messages.append(set(captured))
    assert messages[1] == messages[0]
    assert warns is None or any(warns in text for _, text in messages[0]), messages[0]
    return results


def assert_same(expected, found, tolerance=1e-8):
    pd.testing.assert_frame_equal(found, expected, rtol=tolerance, atol=tolerance)


def assert_same_rows(expected, partitioned, order=("person_id",)):
    """The ledgers must be equal too. Dask has a text type of its own."""
    found = partitioned.compute()
    assert found.dtypes.equals(partitioned.dtypes)
    assert Ledger.of(found) == Ledger.of(expected)
    text = {key: expected[key].dtype for key in found if found[key].dtype == "string"}
    assert_same(
        *(
            each.astype(text).sort_values(list(order), kind="stable", ignore_index=True)
            for each in (expected, found)
        )
    )
