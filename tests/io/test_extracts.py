"""Synthetic extracts that other projects published, in `extracts` beside the reference data.

The three studies' figures come from a plain day-by-day script.
"""

import warnings

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.io.formats import sas_stata_spss
from skpharmaco.io.formats.chunks import Options, join_chunks
from skpharmaco.io.formats.file_types import file_chunks
from skpharmaco.io.formats.paths import list_files
from skpharmaco.io.parsing.header import Header
from tests.reference import reference_dir
from tests.series import sccs_study

pytestmark = pytest.mark.filterwarnings(
    "ignore::skpharmaco.exceptions.PharmacoWarning", "error:.*the records also have"
)


def extract(name):
    folder = reference_dir().parent / "extracts" / name
    if not folder.is_dir():
        pytest.skip(f"{folder} is absent")
    return folder


def figures(cohort, **arguments):
    """Persons and days; cases, events and days; exposed events and days; the ratio."""
    study = sccs_study(age_bands=[], **arguments).fit(cohort)
    design, totals = study[0].transform(cohort), cohort.pharmaco.describe()
    design["days"] = design["last_day"] - design["first_day"] + 1
    (term,) = study[-1].summary().index
    exposed = design[design.filter(like=term).iloc[:, 0] == 1]
    return (
        (len(cohort), round(totals["person-years"] * 365.25)),
        (design["person_id"].nunique(), design["outcome"].sum(), design["days"].sum()),
        (exposed["outcome"].sum(), exposed["days"].sum()),
        round(study[-1].summary()["estimate"].iloc[0], 4),
    )


@pytest.mark.slow
def test_cprd_gold():
    folder = extract("cprd_gold_rehr")
    columns = {"person_id": "patid", "date": "eventdate", "drug": "bnfcode", "event": "medcode"}
    patients = sp.read_records(folder / "ehr_Patient.txt", "persons", columns=columns)
    cancer = sp.read_code_lists(folder / "clinical_codes.csv", code="medcode", name="list")[
        "Cancer"
    ]
    cohort = sp.make_cohort(
        patients.merge(pd.read_csv(folder / "ehr_Practice.txt", sep="\t"), on="practid"),
        sp.read_records(
            folder / "ehr_Therapy.txt.gz", "prescriptions", columns=columns, codes="04*"
        ),
        sp.read_records(folder / "ehr_Clinical.txt", "events", columns=columns),
        columns={
            "observation_start": ["crd", "uts"],
            "observation_end": ["tod", "deathdate", "lcd"],
        },
        bad_rows="set_aside",
    )
    assert len(cancer.codes) == 558
    assert figures(cohort, drug="04*", event=cancer, window=28) == (
        (245, 944_848),
        (89, 143, 411_177),
        (16, 9_103),
        4.7467,
    )


@pytest.mark.slow
def test_synthea():
    folder = extract("synthea_csv")
    records = {"person_id": "patient", "date": "start", "drug": "code", "event": "code"}
    persons = {"person_id": "id", "observation_start": "birthdate", "observation_end": "deathdate"}
    persons |= {"birth_date": "birthdate", "death_date": "deathdate"}
    cohort = sp.make_cohort(
        sp.read_records(folder / "patients.csv", "persons", columns=persons),
        sp.read_records(folder / "medications.csv", "prescriptions", columns=records),
        sp.read_records(folder / "conditions.csv", "events", columns=records),
        study_period=("2016-01-01", "2025-08-15"),
    )
    assert figures(cohort, drug=562251, event=444814009, window=14) == (
        (108, 342_453),
        (59, 81, 198_196),
        (17, 252),
        481.5316,
    )


@pytest.mark.slow
def test_conception():
    folder = extract("conception_ecvm")
    parts = ("year", "month", "day")
    columns = {
        "persons": {f"{k}_date": {p: f"{p}_of_{k}" for p in parts} for k in ("birth", "death")},
        "observation": {"observation_start": "op_start_date", "observation_end": "op_end_date"},
        "prescriptions": {"date": "vx_admin_date", "drug": "vx_atc"},
        "events": {"date": "start_date_record", "event": "event_code"},
    }
    files = {
        "persons": "PERSONS",
        "observation": "OBSERVATION_PERIODS",
        "prescriptions": "VACCINES",
        "events": "EVENTS_*",
    }
    tables = {
        table: sp.read_records(
            folder / f"{name}.csv.gz", table, columns=columns, bad_rows="set_aside"
        )
        for table, name in files.items()
    }
    cohort = sp.make_cohort(**tables, study_period=("2020-01-01", "2021-06-30"), after_death="cut")
    failure = sp.CodeList("518.81", normalize=True)
    assert figures(cohort, drug="J07BX03", event=failure, window=28) == (
        (8_408, 4_297_007),
        (66, 80, 30_506),
        (3, 1_172),
        1.2234,
    )


def test_us_claims_with_a_file_of_persons_for_each_year():
    folder = extract("desynpuf_etlcms")
    columns = {
        "person_id": "desynpuf_id",
        "birth_date": "bene_birth_dt",
        "death_date": "bene_death_dt",
        "prescriptions": {
            "date": "srvc_dt",
            "drug": "prod_srvc_id",
            "days_supply": "days_suply_num",
        },
        "events": {"date": "clm_admsn_dt", "event": [f"icd9_dgns_cd_{k}" for k in range(1, 11)]},
    }
    files = {"persons": "Beneficiary", "prescriptions": "Prescription", "events": "Inpatient"}
    tables = {t: sp.read_records(folder / f"*{f}*", t, columns=columns) for t, f in files.items()}
    assert len(tables["persons"]) == 6
    assert len(tables["events"]) == 18
    assert tables["events"].query("position == 6")["event"].tolist() == ["0416", "V065"]
    period = ("2008-01-01", "2010-12-31")
    with pytest.raises(sp.RecordError, match="differ"):  # Each year has its own payments.
        sp.make_cohort(**tables, study_period=period)
    tables["persons"] = tables["persons"][["person_id", "birth_date", "death_date"]]
    assert len(sp.make_cohort(**tables, study_period=period)) == 2


@pytest.mark.slow
def test_cprd_aurum_with_each_table_in_several_files():
    folder = extract("cprd_aurum_rcprd")
    columns = {
        "person_id": "patid",
        "observation_start": "regstartdate",
        "observation_end": "regenddate",
        "prescriptions": {"date": "issuedate", "drug": "prodcodeid", "days_supply": "duration"},
        "events": {"date": "obsdate", "event": "medcodeid"},
    }
    files = {"persons": "patient", "prescriptions": "drugissue", "events": "observation"}
    tables = {t: sp.read_records(folder / f"*_{f}_*", t, columns=columns) for t, f in files.items()}
    assert [len(table) for table in tables.values()] == [12, 300, 300]
    (listed,) = sp.read_code_lists(folder / "edh_sbp_medcodeid.csv", code="medcodeid").values()
    kept = sp.read_records(folder / "*_observation_*", "events", columns=columns, codes=listed)
    written = pd.concat(pd.read_csv(f, sep="\t", dtype=str) for f in folder.glob("*_observation_*"))
    assert len(kept) == written["medcodeid"].isin(listed.codes).sum() > 0
    assert len(sp.make_cohort(**tables, bad_rows="set_aside")) > 0


def test_uk_biobank_with_empty_codes():
    path = extract("ukb_ukbwranglr") / "dummy_gp_clinical.txt"
    columns = {"person_id": "eid", "date": "event_dt", "event": ["read_2", "read_3"]}
    with pytest.raises(sp.RecordError, match="dayfirst"):
        sp.read_records(path, "events", columns=columns)
    events = sp.read_records(path, "events", columns=columns, dayfirst=True)
    cohort = sp.make_cohort(events=events, study_period=("1990-01-01", "2017-12-31"))
    assert (len(events), len(cohort)) == (12, 5)


def test_adherer_as_r_writes_it():
    folder = extract("adherer")
    columns = {"person_id": "patient_id", "drug": "category", "days_supply": "duration"}
    fills = sp.read_records(folder / "med.tsv", "prescriptions", columns=columns)
    assert_frame_equal(fills, sp.read_records(folder / "med.csv", "prescriptions", columns=columns))
    assert len(sp.make_cohort(None, fills, study_period=("2030-01-01", "2045-12-31"))) == 100
    with pytest.raises(sp.RecordError, match="R data file"):
        sp.read_records(folder / "medevents.rda", "prescriptions", columns=columns)


@pytest.mark.parametrize("cells", [20, 5_000_000])
@pytest.mark.parametrize("name", ["comp_deleted", "all_rand_normal_with_deleted2"])
def test_rows_deleted_in_sas_stay_deleted(monkeypatch, name, cells):
    monkeypatch.setattr(sas_stata_spss, "CELLS_A_CHUNK", cells)
    expected = pd.read_csv(extract("sas_parso") / f"{name}.csv")
    key = expected.columns[0]
    path = extract("sas_parso") / f"{name}.sas7bdat"
    read = sp.read_records(path, "persons", columns={"person_id": key}, encoding="latin-1")
    assert_frame_equal(read.set_axis(expected.columns, axis=1), expected, check_dtype=False)


def test_every_sas_format_of_a_date_gives_the_same_day():
    files = list_files(extract("sas_parso") / "date_formats.sas7bdat")
    columns = join_chunks(list(file_chunks(files, Header([]), Options("formats")))).columns
    days = {name: str(values[0].as_py()) for name, values in columns if "tod" not in name}
    assert len(days) == 66
    assert len(set(days.values())) == 1


@pytest.mark.parametrize(
    ("file", "code", "n_codes", "meant", "not_meant"),
    [
        ("*/ICD_myo*", "ICD10code", 5, ["I21.9", "I219", "I25.2", "I241"], ["I25.1", "I24"]),
        ("*/ICD_Isch*", "ICD10code", 9, ["I63.9", "I639", "I6390"], ["I63.6", "I64"]),
        ("*/CPRD_AF*", "Readcode", 23, ["G573.00", "9Os..00"], ["G573Z00", "G57..00"]),
        ("*/opensafely*", "id", 216, [3175911000001100], [3175911000001101]),
        ("*/gi_cancer*", "icd_cm", 119, ["1500", "C7A092"], ["150"]),
        ("*/triptans*", "ndc", 529, ["00173052300"], ["173052300"]),
        ("*/*.json", None, 1, [3], [4, 30]),
    ],
)
def test_published_code_lists(file, code, n_codes, meant, not_meant):
    path = extract("code_lists") / file
    with warnings.catch_warnings(action="error"):
        (codes,) = sp.read_code_lists(path, code=code, descendants=code == "ICD10code").values()
    assert len(codes.codes) == n_codes
    assert codes.matches(meant).all()
    assert not codes.matches(not_meant).any()
