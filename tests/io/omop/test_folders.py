import pytest
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from tests.io.omop.cdm import CDM, CONCEPTS, STRICT_WARNINGS, rows, typed

pytestmark = STRICT_WARNINGS


def test_a_missing_table_raises_the_public_error(tmp_path):
    with pytest.raises(sp.RecordError, match="has no table person") as caught:
        sp.read_omop(tmp_path, drugs={}, events={})
    assert caught.type is sp.RecordError


def test_a_wrong_source_is_named_and_never_created(tmp_path):
    with pytest.raises(FileNotFoundError):
        sp.read_omop(tmp_path / "absent.sqlite", **CONCEPTS)
    with pytest.raises(sp.RecordError, match="has no table person"):
        sp.read_omop(tmp_path, **CONCEPTS)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["death.snappy.parquet", "Death.zstd.parquet", "death_001.parquet"]
)
def test_a_table_is_found_under_the_names_that_exports_give(source, name):
    folder = source(DEATH=None)
    typed(CDM["DEATH"]).to_parquet(folder / name)
    (folder / f".{name}.crc").write_text("0")
    assert sp.read_omop(folder, **CONCEPTS)["death_date"].count() == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["death.json", "cdm.death.csv", "Deaths.csv", "death (1).csv"])
def test_a_file_that_may_be_a_table_is_not_passed_over(source, name):
    folder = source(DEATH=None)
    (folder / name).write_text(CDM["DEATH"])
    with pytest.raises(sp.RecordError, match=r"may hold the table death.*ignore_tables"):
        sp.read_omop(folder, **CONCEPTS)
    assert sp.read_omop(folder, ignore_tables=["DEATH"], **CONCEPTS)["death_date"].count() == 0


def test_a_damaged_optional_table_is_an_error(source):
    folder = source()
    (folder / "observation.parquet").write_bytes(b"PAR1 cut off")
    with pytest.raises(sp.RecordError, match=r"observation.parquet.*ignore_tables"):
        sp.read_omop(folder, **CONCEPTS)


@pytest.mark.slow
def test_numbered_parts_are_one_table(source):
    folder = source()
    expected = sp.read_omop(folder, **CONCEPTS)
    drugs = typed(CDM["DRUG_EXPOSURE"])
    drugs[:4].to_csv(folder / "drug_exposure_1.csv", index=False)
    drugs[4:].to_parquet(folder / "drug_exposure_2.parquet")
    with pytest.warns(RecordWarning, match="and not from 'drug_exposure_1.csv'"):
        sp.read_omop(folder, **CONCEPTS)
    (folder / "DRUG_EXPOSURE.csv.gz").unlink()
    assert_frame_equal(sp.read_omop(folder, **CONCEPTS), expected)


def test_rows_of_other_concepts_settle_the_order_of_day_and_month(source):
    folder = source(CONDITION_OCCURRENCE=None)
    (folder / "condition_occurrence.csv").write_text(
        "person_id,condition_concept_id,condition_start_date\n1,51,05/02/2010\n2,52,25/02/2010\n"
    )
    events = sp.read_omop(folder, **CONCEPTS).pharmaco.tables()["events"]
    assert rows(events, "date") == [["2010-02-05"]]
