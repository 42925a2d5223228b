import pytest

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from tests.io.omop.cdm import (
    BIG,
    CDM,
    COHORT,
    CONCEPTS,
    FORMS,
    STRICT_WARNINGS,
    cdm_tables,
    rows,
    store,
)

pytestmark = STRICT_WARNINGS


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_conventions_of_the_model(source, form):
    with pytest.warns(RecordWarning, match=r"days after death: 184; and 9 more.*describe\(\)"):
        cohort = sp.read_omop(source(form), **CONCEPTS)
    tables = cohort.pharmaco.tables()
    keys = ("person_id", "observation_start", "observation_end", "birth_date", "sex", "censored")
    assert rows(tables["persons"], *keys) == [
        ["1", "2010-01-01", "2010-12-31", "1950-04-12", "M", "False"],
        ["1", "2012-01-01", "2012-12-31", "1950-04-12", "M", "False"],
        ["2", "2010-01-01", "2012-06-30", "1960-02-01", "F", "True"],
        ["3", "2010-01-01", "2011-12-31", "1970-06-15", "unknown", "True"],
        ["4", "2010-03-01", "2012-12-31", "2010-03-01", "F", "False"],
        [str(BIG), "1969-12-31", "2012-12-31", "", "M", "False"],
    ]
    assert rows(tables["prescriptions"], "person_id", "drug", "concept_id", "date", "end_date") == [
        ["1", "a", "10", "2010-02-01", "2010-02-11"],
        ["1", "a", "11", "2010-03-01", "2010-03-10"],
        ["2", "a", "12", "2010-03-01", ""],
        ["2", "b'; --", "12", "2010-03-01", ""],
        [str(BIG), "b'; --", "20", "2013-01-01", "2013-01-01"],
    ]
    assert rows(tables["events"], "person_id", "event", "date") == [["1", "bleed", "2010-02-05"]]
    counts = cohort.pharmaco.describe()
    assert counts["prescriptions outside observation"] == 1
    assert counts.filter(like="beforehand").rename(lambda key: key[12:]).to_dict() == {
        "prescriptions without a person or a date": 1,
        "prescriptions given an end by days_supply": 1,
        "prescriptions kept without an end or a supply": 2,
        "prescriptions that end before they start": 1,
        "prescriptions of unknown persons": 1,
        "observation periods of unknown persons": 1,
        "observation periods that end before they start": 1,
        "observation periods cut short at death": 1,
        "days after death": 184,
        "persons kept without a year of birth": 1,
        "births given a month or a day": 3,
        "persons without an observation period": 1,
    }


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "sqlite", "duckdb"])
def test_death_is_optional_and_ancestors_are_unless_asked_for(source, form):
    path = source(form, DEATH=None, CONCEPT_ANCESTOR=None)
    with pytest.raises(sp.RecordError, match=r"concept_ancestor.*descendants=False"):
        sp.read_omop(path, **CONCEPTS)
    cohort = sp.read_omop(path, drugs={"a": 10}, events={}, descendants=False)
    assert cohort.pharmaco.describe()["prescriptions"] == 1


def test_drug_eras_and_a_study_period(source):
    options = {"drug_table": "drug_era", "study_period": ("2010-01-01", "2010-02-28")}
    tables = sp.read_omop(source(), drugs={"a": 10}, events={}, **options).pharmaco.tables()
    assert rows(tables["prescriptions"], "date", "end_date") == [["2010-02-01", "2010-03-10"]]
    assert rows(tables["persons"], "observation_end", "censored") == [["2010-02-28", "False"]] * 4


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "sqlite", "duckdb"])
def test_a_name_without_records_warns_and_keeps_everybody(source, form):
    with pytest.warns(RecordWarning, match="No row of .* concept of 'none'"):
        cohort = sp.read_omop(source(form), drugs={"none": 777}, events={"none": 777})
    assert cohort.pharmaco.describe()[["persons", "prescriptions", "events"]].tolist() == [5, 0, 0]


@pytest.mark.parametrize(
    "drugs", [[10], {"a": []}, {"a": "10"}, {"a": 1.5}, {"a": [10, 0]}, {1: 1}]
)
def test_bad_concepts_are_refused(tmp_path, drugs):
    with pytest.raises(sp.DesignError, match="drugs"):
        sp.read_omop(tmp_path, drugs=drugs, events={})


def test_a_person_with_two_births_is_refused(source):
    with pytest.raises(sp.RecordError, match="person_id is repeated"):
        sp.read_omop(source(PERSON=CDM["PERSON"] + "\n1,8507,1951,4,12"), **CONCEPTS)


ELSEWHERE = {
    "OBSERVATION": """person_id,observation_concept_id,observation_date,value_as_concept_id
        2,50,2010-04-01,4188539
        2,99,2010-04-02,""",
    "PROCEDURE_OCCURRENCE": """procedure_occurrence_id,person_id,procedure_concept_id,procedure_date
        1,3,51,2010-05-01
        2,3,30,2010-06-01""",
    "DEVICE_EXPOSURE": "person_id,device_concept_id,device_exposure_start_date,"
    """device_exposure_end_date
        4,31,2010-07-01,2010-07-09""",
}


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "sqlite", "duckdb"])
def test_records_are_found_in_whichever_table_the_vocabulary_put_them(source, form):
    cohort = sp.read_omop(source(form, **ELSEWHERE), drugs={"v": [30, 31]}, events={"bleed": 50})
    tables = cohort.pharmaco.tables()
    assert rows(tables["events"], "person_id", "date", "cdm_table", "value_as_concept_id") == [
        ["1", "2010-02-05", "condition_occurrence", ""],
        ["2", "2010-04-01", "observation", "4188539"],
        ["3", "2010-05-01", "procedure_occurrence", ""],
    ]
    assert rows(tables["prescriptions"], "person_id", "date", "end_date", "cdm_table") == [
        ["3", "2010-06-01", "2010-06-01", "procedure_occurrence"],
        ["4", "2010-07-01", "2010-07-09", "device_exposure"],
    ]


def test_a_measurement_is_an_event_whatever_its_result_and_that_is_said(source):
    folder = source(
        MEASUREMENT="person_id,measurement_concept_id,measurement_date\n2,51,2010-04-01"
    )
    with pytest.warns(RecordWarning, match="measurement count whatever their result: 1"):
        assert sp.read_omop(folder, **CONCEPTS).pharmaco.describe()["events"] == 2
    cohort = sp.read_omop(folder, ignore_tables="measurement", **CONCEPTS)
    assert cohort.pharmaco.describe()["events"] == 1


def test_a_concept_without_records_is_named_though_its_set_has_some(source):
    with pytest.warns(RecordWarning, match="has the concept_id 777, of 'bleed'"):
        sp.read_omop(source(), drugs={}, events={"bleed": [50, 777]})


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "sqlite", "duckdb"])
def test_an_empty_vocabulary_is_reported(tmp_path, form):
    tables = cdm_tables()
    path = store(tables | {"CONCEPT_ANCESTOR": tables["CONCEPT_ANCESTOR"][:0]}, tmp_path, form)
    with pytest.warns(RecordWarning, match="concept_ancestor is empty.*descendants=False"):
        sp.read_omop(path, drugs={"a": 10}, events={})
    sp.read_omop(path, drugs={"a": 10}, events={}, descendants=False)


def test_a_negative_supply_is_no_exposure(source):
    more = "\n9,4,10,2010-05-01,,-10\n10,4,10,2010-06-01,2010-06-10,-10"
    cohort = sp.read_omop(source(DRUG_EXPOSURE=CDM["DRUG_EXPOSURE"] + more), **CONCEPTS)
    counts = cohort.pharmaco.describe()
    assert counts["prescriptions"] == 5
    assert counts["beforehand: prescriptions with a negative days_supply"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_timestamps_complete_births_and_deaths_and_the_latest_death_counts(source, form):
    person = """person_id,year_of_birth,month_of_birth,day_of_birth,birth_datetime
        1,1950,,,1950-11-23 08:30:00
        2,1960,2,,1960-02-17 00:00:00
        3,1970,,,1900-01-01 00:00:00
        4,2010,1,5,2010-09-09 00:00:00"""
    death = """person_id,death_date,death_datetime
        1,,2012-03-04 10:00:00
        2,2011-01-01,
        2,2012-06-30,
        2,2012-06-30,"""
    cohort = sp.read_omop(source(form, PERSON=person, DEATH=death), drugs={}, events={})
    assert rows(cohort, "birth_date", "death_date", "observation_end") == [
        ["1950-11-23", "2012-03-04", "2012-03-04"],
        ["1960-02-17", "2012-06-30", "2012-06-30"],
        ["1970-06-15", "", "2011-12-31"],
        ["2010-01-05", "", "2012-12-31"],
    ]
    counts = cohort.pharmaco.describe()
    assert counts["beforehand: deaths replaced by a later date of death"] == 1
    assert counts["beforehand: births given a month or a day"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "sqlite", "duckdb"])
def test_drugs_and_events_from_a_cohort_table(source, form):
    path = source(form, COHORT=COHORT)
    cohort = sp.read_omop(path, drugs={"a": 10}, events={"e": 2}, cohort_table="cohort")
    tables = cohort.pharmaco.tables()
    assert rows(tables["prescriptions"], "person_id", "end_date", "cohort_definition_id") == [
        ["3", "2010-09-30", "10"]
    ]
    assert rows(tables["events"], "person_id", "date") == [["4", "2011-01-05"]]
    mixed = sp.read_omop(path, drugs={"a": 10}, events={"e": 2}, cohort_table={"events": "cohort"})
    assert mixed.pharmaco.describe()[["prescriptions", "events"]].tolist() == [3, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"cohort_table": {"outcomes": "cohort"}},
        {"cohort_table": True},
        {"ignore_tables": ["person"]},
        {"vocabulary_schema": "vocabulary"},
    ],
)
def test_a_bad_option_is_named(tmp_path, options):
    with pytest.raises(sp.DesignError, match=next(iter(options))):
        sp.read_omop(tmp_path, **CONCEPTS, **options)


def periods(*ends):
    header = CDM["OBSERVATION_PERIOD"].splitlines()[0]
    return "\n".join([header, *(f"{k},2010-01-01,{end}" for k, end in enumerate(ends, 1))])


def with_periods(source, *ends):
    """Write the periods as text, since pandas 2 has no timestamp in the year 9999."""
    folder = source(OBSERVATION_PERIOD=None, DEATH=None)
    (folder / "observation_period.csv").write_text(periods(*ends))
    return folder


@pytest.mark.parametrize(
    ("ends", "study_end", "censored"),
    [
        (["9999-12-31", "2012-12-31", "2012-12-31", "2011-05-05"], "2012-12-31", [0, 0, 0, 1]),
        (["9999-12-31", "2012-12-31", "2012-12-31", "2011-05-05"], "2013-12-31", [0, 0, 0, 1]),
        (["9999-12-31", "2099-12-31", "2012-06-30", "2011-05-05"], "2012-12-31", [0, 0, 1, 1]),
        (["2012-12-31", "2012-06-30", "2012-01-01", "2011-05-05"], "2012-01-01", [0, 0, 0, 1]),
    ],
)
def test_only_those_who_left_early_are_censored(source, ends, study_end, censored):
    options = {"drugs": {"a": 10}, "events": {}, "study_period": ("2010-01-01", study_end)}
    assert sp.read_omop(with_periods(source, *ends), **options)["censored"].tolist() == censored


def test_an_open_end_without_a_study_period_is_questioned(source):
    with pytest.warns(RecordWarning, match="2099-12-31.*study_period"):
        sp.read_omop(with_periods(source, "2099-12-31", "2012-12-31"), drugs={"a": 10}, events={})


@pytest.mark.filterwarnings("ignore:Some records were set aside")
def test_placeholders_are_questioned_despite_births_and_a_stray_record(tmp_path):
    dates = [f"2010-{month:02}-{day}" for month in range(1, 13) for day in (10, 20)]
    dates += ["1900-01-01", "2015-06-01"]
    tables = {
        "person": ["person_id,year_of_birth", "1,1950"],
        "observation_period": [periods(), "1,1900-01-01,2015-12-31"],
        "drug_exposure": ["person_id,drug_concept_id,drug_exposure_start_date,days_supply"]
        + [f"1,10,{date},5" for date in dates],
    }
    for name, lines in tables.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    with pytest.warns(RecordWarning) as told:
        sp.read_omop(tmp_path, drugs={"a": 10}, events={}, descendants=False)
    for placeholder in ("as early as 1900-01-01", "as late as 2015-12-31"):
        assert any(placeholder in str(each.message) for each in told)


def test_days_before_birth_are_cut(source):
    person = "person_id,year_of_birth,month_of_birth,day_of_birth\n1,2010,1,11\n2,2013,1,1"
    folder = source(PERSON=person, OBSERVATION_PERIOD=periods("2010-12-31", "2010-01-05"))
    cohort = sp.read_omop(folder, drugs={}, events={}, ignore_tables="death")
    assert rows(cohort, "person_id", "observation_start") == [["1", "2010-01-11"]]
    assert cohort.pharmaco.describe()["beforehand: days before birth"] == 10 + 5


def test_a_reversal_cancels_its_claim(source):
    drugs = """person_id,drug_concept_id,drug_exposure_start_date,days_supply,quantity
        1,10,2010-02-01,10,20
        1,10,2010-02-02,-10,-20
        1,10,2010-06-01,10,20"""
    cohort = sp.read_omop(source(DRUG_EXPOSURE=drugs), drugs={"a": 10}, events={})
    assert rows(cohort.pharmaco.tables()["prescriptions"], "date") == [["2010-06-01"]]
