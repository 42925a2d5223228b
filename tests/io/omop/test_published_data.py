import sqlite3
import warnings
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import PharmacoWarning, RecordWarning
from tests.io.omop.cdm import (
    STRICT_WARNINGS,
    store,
)
from tests.reference import reference_dir

pytestmark = STRICT_WARNINGS


GIBLEED = {
    "drugs": {"celecoxib": 1118084, "diclofenac": 1124300, "acetaminophen": 1125315},
    "events": {"bleed": 192671},
}


@pytest.fixture(scope="module")
def gibleed():
    with pytest.warns(RecordWarning, match="observation periods of unknown persons: 2,649"):
        return sp.read_omop(reference_dir() / "omop" / "gibleed", **GIBLEED)


@pytest.mark.slow
@pytest.mark.parametrize("drug_table", ["drug_exposure", "drug_era"])
def test_the_counts_of_gibleed(drug_table):
    cohort = sp.read_omop(reference_dir() / "omop" / "gibleed", drug_table=drug_table, **GIBLEED)
    tables = cohort.pharmaco.tables()
    assert cohort["sex"].value_counts().to_dict() == {"F": 1_373, "M": 1_321}
    assert (cohort["observation_start"] < "1970").sum() == 1_971
    assert len(tables["events"]) == 479
    fills = tables["prescriptions"].merge(tables["persons"])
    assert drug_table == "drug_era" or (fills["drug"] == "acetaminophen").sum() == 14_205
    counts = {"celecoxib": [1_844, 355, 113, 109, 44], "diclofenac": [850, 124, 46, 46, 20]}
    for drug, expected in counts.items():
        users = fills[fills["drug"] == drug]
        pairs = users.merge(tables["events"], on="person_id")
        lag = (pairs["date_y"] - pairs["date_x"]).dt.days
        late = users["date"] > users["observation_end"]
        found = [
            len(users),
            len(lag),
            lag.between(0, 30).sum(),
            lag.between(0, 29).sum(),
            late.sum(),
        ]
        assert found == expected


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sqlite", "duckdb"])
def test_gibleed_is_the_same_from_a_database(gibleed, tmp_path, form):
    files = (reference_dir() / "omop" / "gibleed").iterdir()
    tables = {
        path.name.split(".")[0]: pd.read_csv(path) for path in files if "ERA" not in path.name
    }
    connect = sqlite3.connect if form == "sqlite" else duckdb.connect
    with closing(connect(str(store(tables, tmp_path, form)))) as database:
        cohort = sp.read_omop(database, **GIBLEED)
    assert_frame_equal(cohort, gibleed)
    assert cohort.attrs == gibleed.attrs


def summary_and_warnings(transformer, estimator, cohort):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PharmacoWarning)
        summary = make_pipeline(transformer, estimator).fit(cohort)[-1].summary()
    return summary.iloc[0], [each.category.__name__ for each in caught]


def test_a_case_series_on_gibleed(gibleed):
    transformer = sp.SCCSTransformer("celecoxib", "bleed", window=31, age_bands=[])
    effect, _ = summary_and_warnings(transformer, sp.SCCS(), gibleed)
    assert effect["n_events"] == 113
    assert 1 < effect["lower"] < effect["upper"] < np.inf
    effect, caught = summary_and_warnings(transformer.set_params(window=91), sp.SCCS(), gibleed)
    assert (effect["estimate"], effect["n_events"]) == (np.inf, 355)
    assert "SeparationWarning" in caught


def test_a_case_crossover_on_gibleed(gibleed):
    # Every lag is under 90 days, so each exposed case has one exposed period of the five.
    # Then the odds ratio is 4 x (exposed in the case period) / (exposed in a control period).
    transformer = sp.CaseCrossoverTransformer("celecoxib", "bleed", window=30)
    effect, _ = summary_and_warnings(transformer, sp.CaseCrossover(), gibleed)
    assert effect["estimate"] == pytest.approx(4 * 109 / (355 - 109))


def test_sequence_symmetry_on_gibleed_says_that_every_bleed_follows_the_drug(gibleed):
    transformer = sp.SequenceSymmetryTransformer("celecoxib", "bleed")
    effect, caught = summary_and_warnings(transformer, sp.SequenceSymmetry(), gibleed)
    assert effect["estimate"] == np.inf
    assert 1 < effect["lower"] < np.inf
    assert "SeparationWarning" in caught


def test_an_extract_with_an_empty_concept_ancestor_says_so():
    folder = reference_dir().parent / "extracts" / "omop_synthea27nj"
    if not folder.is_dir():
        pytest.skip("the extracts are absent")
    concepts = {"drugs": {"amoxicillin": 19073183}, "events": {"otitis": 372328}}
    with pytest.warns(RecordWarning, match="concept_ancestor is empty"):
        sp.read_omop(folder, **concepts)
    tables = sp.read_omop(folder, descendants=False, **concepts).pharmaco.tables()
    drugs, conditions = (
        pd.read_csv(folder / f"{name}.csv") for name in ("DRUG_EXPOSURE", "CONDITION_OCCURRENCE")
    )
    assert len(tables["prescriptions"]) == (drugs["drug_concept_id"] == 19073183).sum() > 0
    assert len(tables["events"]) == (conditions["condition_concept_id"] == 372328).sum() > 0
    assert tables["persons"]["death_date"].count() == 3
