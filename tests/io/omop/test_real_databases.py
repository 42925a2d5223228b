"""The base series as a model, whose ratio is 6. Concept 11 is below 10, and 21 and 22 below 20."""

import sqlite3
from contextlib import closing

import duckdb
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, RecordWarning
from tests.io.omop import admissions
from tests.series import sccs_study

pytestmark = pytest.mark.filterwarnings(
    "ignore:Some records were set aside", "ignore:These tables were not found"
)
IDS = [1, 2, 3, 4, 5]
DAYS = ["2020-02-14", "2020-02-19", "2020-01-01", "2020-02-20", "2020-04-09"]


@pytest.fixture
def model():
    columns = {
        "person": {"year_of_birth": 1950, "month_of_birth": 3, "day_of_birth": 4},
        "observation_period": {
            "observation_period_start_date": "2020-01-01",
            "observation_period_end_date": "2020-04-09",
        },
        "drug_exposure": {
            "drug_concept_id": 11,
            "drug_exposure_start_date": "2020-02-10",
            "days_supply": 10,
            "quantity": 10,
        },
        "condition_occurrence": {"condition_concept_id": 21, "condition_start_date": DAYS},
    }
    pairs = {
        "ancestor_concept_id": [10, 10, 20, 20, 22],
        "descendant_concept_id": [11, 12, 21, 22, 22],
    }
    tables = {name: pd.DataFrame({"person_id": IDS, **own}) for name, own in columns.items()}
    return tables | {"concept_ancestor": pd.DataFrame(pairs)}


@pytest.fixture
def read(model, tmp_path):
    def write_and_read(source=None, **arguments):
        for name, table in model.items():
            table.to_csv(tmp_path / f"{name}.csv", index=False)
        arguments = {"drugs": {"A": 10}, "events": {"E": 20}} | arguments
        return sp.read_omop(source or tmp_path, **arguments)

    return write_and_read


def add(model, table, **columns):
    model[table] = pd.concat([model.get(table), pd.DataFrame(columns)], ignore_index=True)


def add_diagnosis(model, concept, **columns):
    columns |= {"condition_concept_id": concept, "condition_start_date": "2020-02-12"}
    add(model, "condition_occurrence", person_id=[3], **columns)


def ratio(cohort, drug="A", event="E", **arguments):
    study = sccs_study(drug=drug, event=event, age_bands=[], **arguments)
    return round(study.fit(cohort)[-1].summary()["estimate"].iloc[0], 3)


@pytest.mark.slow
def test_the_example_of_the_manual_equals_a_plain_loop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    records = admissions.simulate()
    (tmp_path / "cdm").mkdir()
    for name, table in admissions.model_tables(*records).items():
        table.to_csv(tmp_path / "cdm" / f"{name}.csv", index=False)
    expected = admissions.ratio_of_a_plain_loop(*records)
    assert admissions.ratio_of_the_example("cdm/") == pytest.approx(expected)


def test_a_fill_that_is_both_written_and_dispensed_is_told(model, read):
    fills = model["drug_exposure"]
    model["drug_exposure"] = pd.concat(fills.assign(drug_type_concept_id=k) for k in (32825, 32838))
    where = {"drug_type_concept_id": 32825}
    with pytest.warns(RecordWarning, match="5 records of 'A'.*written and as dispensed"):
        cohort = read()
    assert ratio(cohort, sp.CodeList("A", where=where), window="supply", stockpiling=True) == 6
    selected = read(drugs={"A": sp.CodeList(10, where=where)})
    assert ratio(selected, window="supply", stockpiling=True) == 6


def test_types_that_differ_between_persons_are_quiet(model, read):
    model["drug_exposure"]["drug_type_concept_id"] = [32825, 32838, 32825, 32838, 0]
    assert ratio(read()) == 6


def test_a_preliminary_diagnosis_is_told(model, read):
    model["condition_occurrence"]["condition_status_concept_id"] = 32902
    add_diagnosis(model, 21, condition_status_concept_id=32899)
    with pytest.warns(RecordWarning, match=r"Preliminary diagnoses .*: 1.*\[None, 32902\]"):
        cohort = read()
    assert ratio(cohort, event=sp.CodeList("E", where={"condition_status_concept_id": 32902})) == 6
    with pytest.warns(DesignWarning, match="condition_status_concept_id is 32899, 32902"):
        read(events={"E": sp.CodeList(20, where={"condition_status_concept_id": 1})})
    with pytest.raises(sp.DesignError, match="where names the column 'status'"):
        read(events={"E": sp.CodeList(20, where={"status": 1})})


def test_an_observation_whose_value_is_no_is_told(model, read):
    row = {"observation_concept_id": 21, "observation_date": "2020-02-12"}
    add(model, "observation", person_id=[3], value_as_concept_id=4188540, **row)
    with pytest.warns(RecordWarning, match="observation count whatever their result: 1"):
        read()
    assert ratio(read(events={"E": sp.CodeList(20, where={"value_as_concept_id": None})})) == 6


def test_stays_are_read_from_visits_and_from_a_cohort_table(model, read):
    starts, ends = ["2020-02-29"] * 5, ["2020-03-31"] * 5
    visits = {"visit_concept_id": 9201, "visit_start_date": starts, "visit_end_date": ends}
    add(model, "visit_occurrence", person_id=IDS, **visits)
    add(model, "concept_ancestor", ancestor_concept_id=[9201], descendant_concept_id=9201)
    dates = {"cohort_start_date": DAYS + starts, "cohort_end_date": DAYS + ends}
    add(model, "cohort", cohort_definition_id=[1] * 5 + [2] * 5, subject_id=IDS * 2, **dates)
    for cohort in (
        read(events={"E": 20, "stay": 9201}),
        read(events={"E": 1, "stay": 2}, cohort_table={"events": "cohort"}),
    ):
        assert ratio(cohort.pharmaco.restrict(outside="stay")) == round((2 / 10) / (3 / 59), 3)


def test_what_earlier_releases_left_unread_does_not_stop_a_study(model, read):
    model["drug_exposure"]["route_concept_id"] = "oral"
    model["visit_occurrence"] = pd.DataFrame({"person_id": IDS})
    with pytest.warns(RecordWarning) as told:
        assert ratio(read()) == 6
    for problem in ("route_concept_id is not a 64-bit integer", "Visits were not read"):
        assert any(problem in str(each.message) for each in told)


def test_exclusions_are_obeyed_and_unused_concepts_are_quiet(model, read):
    add_diagnosis(model, 22)
    assert ratio(read(events={"E": sp.CodeList(20, exclude=22)})) == 6
    assert (
        ratio(read(events={"E": sp.CodeList([21, 777])}, drugs={"A": 11}, descendants=False)) == 6
    )
    with pytest.warns(RecordWarning, match="No row of .* concept of 'E'"):
        read(events={"E": sp.CodeList(20, exclude=20)})
    with pytest.raises(sp.DesignError, match="concept ids"):
        read(events={"E": sp.CodeList("I63*")})


def test_each_concept_that_the_hierarchy_lacks_is_told(model, read):
    model["concept_ancestor"] = model["concept_ancestor"][:2]
    model["condition_occurrence"]["condition_concept_id"] = [20, 20, 21, 20, 21]
    with pytest.warns(RecordWarning, match="concept_ancestor does not list the concepts 20,"):
        read()


def test_a_table_that_is_hidden_is_told_and_the_remedy_is_quiet(model, read, recwarn):
    class Cursor(sqlite3.Cursor):
        def execute(self, sql):
            if "death " in sql.lower():
                raise RuntimeError("ORA-00942: table or view does not exist")
            return super().execute(sql)

    with closing(sqlite3.connect(":memory:")) as database:
        for name, table in model.items():
            table.to_sql(name, database, index=False)
        oracle = type("Connection", (), {"cursor": lambda _: database.cursor(Cursor)})()
        with pytest.warns(
            RecordWarning, match="taken as absent: 'death'.*not been granted"
        ) as told:
            read(oracle, ignore_tables="measurement")
        names = str(told[0].message).partition("ignore_tables=")[2].strip("[].").replace("'", "")
        assert len(names.split(", ")) == 6
        recwarn.clear()
        read(oracle, ignore_tables=names.split(", "))
    assert not any("absent" in str(each.message) for each in recwarn)


def test_another_version_is_told_and_its_deaths_are_read(model, read):
    model["cdm_source"] = pd.DataFrame(
        {"cdm_version": ["v5.3.1", "CDM v531", "2023 build of v5.4"]}
    )
    read()
    model["cdm_source"]["cdm_version"] = "CDM v5.2"
    with pytest.warns(RecordWarning, match="version is 5.2"):
        read()
    model["observation_period"]["observation_period_end_date"] = "2021-01-09"
    model["person"]["death_datetime"] = "2020-04-09 08:00:00"
    with pytest.warns(RecordWarning, match="version is 6.0"):
        assert ratio(read()) == 6


def test_a_cause_of_death_is_an_event_once(model, read):
    model["condition_occurrence"] = model["condition_occurrence"][:4]
    add(model, "death", person_id=[5, 5], death_date=DAYS[4], cause_concept_id=[21, 22])
    assert ratio(read()) == 6
    add(model, "death", person_id=[4], death_date="2020-03-19", cause_concept_id=21)
    assert read().pharmaco.describe()["events"] == 5


def test_a_death_long_after_a_record_of_its_cause_is_told(model, read):
    add(model, "death", person_id=[4], death_date=DAYS[4], cause_concept_id=21)
    with pytest.warns(RecordWarning, match=r"further event in 1 .*\['condition_occurrence'\]"):
        assert ratio(read()) == 4.5
    living = sp.CodeList(20, where={"cdm_table": ["condition_occurrence"]})
    assert ratio(read(events={"E": living})) == 6


def test_the_included_concepts_of_atlas_gain_no_descendants(model, read, tmp_path):
    add_diagnosis(model, 22)
    (tmp_path / "included.csv").write_text("Concept Set ID,Name,Concept ID\n7,E,20\n7,E,21\n")
    included = sp.read_code_lists(tmp_path / "included.csv")["included"]
    assert ratio(read(events={"E": included})) == 6
    assert ratio(read(events={"E": sp.CodeList(included, descendants=True)})) == 9


@pytest.mark.slow
@pytest.mark.parametrize("kind", [None, 0, 32810])
def test_a_reversal_need_not_have_the_type_of_its_claim(model, read, kind):
    model["drug_exposure"]["drug_type_concept_id"] = 32825
    fill = {"drug_concept_id": 11, "drug_exposure_start_date": DAYS[2], "days_supply": 10}
    kinds = [32825, kind]
    add(model, "drug_exposure", person_id=3, quantity=[10, -10], drug_type_concept_id=kinds, **fill)
    assert ratio(read()) == 6
    if not kind:
        assert ratio(read(drugs={"A": sp.CodeList(10, where={"drug_type_concept_id": 32825})})) == 6


@pytest.mark.slow
def test_dates_do_not_follow_the_time_zone_of_the_connection(model, read):
    model["observation_period"].loc[0, "observation_period_end_date"] = "infinity"
    options = {"study_period": ("2020-01-01", "2020-04-09")}
    assert ratio(read(**options)) == 6
    with duckdb.connect() as database:
        for name, table in model.items():
            database.from_df(table.astype(object)).create(name)
        database.execute("""SET TimeZone = 'UTC';
            ALTER TABLE condition_occurrence ALTER condition_start_date TYPE timestamptz;
            ALTER TABLE observation_period ALTER observation_period_end_date TYPE date;
            ALTER TABLE person ADD gender_concept_id decimal(38, 9) DEFAULT 0;
            SET TimeZone = 'America/New_York'""")
        assert ratio(read(database, **options)) == 6
        database.execute(
            "UPDATE condition_occurrence SET condition_start_date = condition_start_date - "
            "INTERVAL 1 HOUR"
        )
        with pytest.warns(RecordWarning, match="condition_start_date .* may be a day off"):
            read(database, **options)


def test_a_reversal_cancels_its_own_product(model, read):
    dates = {"drug_exposure_start_date": ["2020-02-01", "2020-02-11"]}
    amounts = {"quantity": [10, -10], "days_supply": [10, -10]}
    add(model, "drug_exposure", person_id=1, drug_concept_id=12, **dates, **amounts)
    assert ratio(read()) == 6


@pytest.mark.parametrize(
    ("ends", "censored"),
    [
        (["04-10", "04-09", "04-09", "04-09", "03-01"], [0, 0, 0, 0, 1]),
        (["12-31", "04-09", "04-09", "04-09", "04-08"], [0, 0, 0, 0, 1]),
        (["12-31", "12-31", "04-09", "04-09", "04-09"], [0, 0, 1, 1, 1]),
    ],
)
def test_a_period_that_runs_on_does_not_censor_the_rest(model, read, ends, censored):
    model["observation_period"]["observation_period_end_date"] = [f"2020-{end}" for end in ends]
    assert read()["censored"].tolist() == censored


def test_a_drug_without_an_end_or_a_supply_has_none(model, read):
    model["drug_exposure"]["days_supply"] = [None, None, 10, 10, 10]
    cohort = read()
    assert ratio(cohort) == 6
    with pytest.raises(sp.RecordError, match="end_date is missing or covers no day in 2 rows"):
        ratio(cohort, window="supply")
