"""A small hand-made OMOP database, and the forms in which it can be stored."""

import sqlite3
from contextlib import closing

import duckdb
import pandas as pd
import pytest

BIG = 2**53 + 1
CDM = {
    "PERSON": f"""person_id,gender_concept_id,year_of_birth,month_of_birth,day_of_birth
        1,8507,1950,4,12
        2,8532,1960,2,
        3,0,1970,,
        4,8532,2010,,
        5,8507,1980,1,1
        {BIG},8507,,,""",
    "OBSERVATION_PERIOD": f"""person_id,observation_period_start_date,observation_period_end_date
        1,2010-01-01,2010-06-30
        1,2010-07-01,2010-12-31
        1,2012-01-01,2012-12-31
        2,2010-01-01,2012-12-31
        3,2010-01-01,2011-12-31
        3,2012-05-01,2012-04-01
        4,2010-03-01,2012-12-31
        9,2010-01-01,2012-12-31
        {BIG},1969-12-31,2012-12-31""",
    "DEATH": """person_id,death_date
        2,2012-06-30""",
    "CONCEPT_ANCESTOR": """ancestor_concept_id,descendant_concept_id
        10,11
        10,11
        10,12
        10,0
        20,20
        20,12
        50,51""",
    "DRUG_EXPOSURE": "drug_exposure_id,person_id,drug_concept_id,drug_exposure_start_date,"
    f"""drug_exposure_end_date,days_supply
        1,1,10,2010-02-01,2010-02-11,10
        1,1,11,2010-03-01,,10
        2,2,12,2010-03-01,,0
        3,2,11,2010-03-01,2010-02-01,
        4,3,0,2010-03-01,,
        5,3,99,2010-03-01,,
        6,9,10,2010-03-01,2010-03-01,
        7,3,10,,,
        8,{BIG},20,2013-01-01,2013-01-01,""",
    "DRUG_ERA": """person_id,drug_concept_id,drug_era_start_date,drug_era_end_date
        1,10,2010-02-01,2010-03-10""",
    "CONDITION_OCCURRENCE": """person_id,condition_concept_id,condition_start_date
        1,51,2010-02-05
        2,52,2010-02-05""",
}
COHORT = """cohort_definition_id,subject_id,cohort_start_date,cohort_end_date
    10,3,2010-09-01,2010-09-30
    11,3,2010-10-01,2010-10-30
    2,4,2011-01-05,2011-01-06"""
CONCEPTS = {"drugs": {"a": [10, 11], "b'; --": 20}, "events": {"bleed": [50]}}
FORMS = ("csv", "parquet", "sqlite", "sqlite text", "sqlite seconds", "duckdb")
STRICT_WARNINGS = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:Some records were set aside",
    "ignore:These tables were not found",
    "ignore:concept_ancestor (does not list|is empty)",
    # The few records here all lie years from these two days.
    "ignore:The observation_(start|end) of .* as (1969|2012)-12-31",
)


def typed(text):
    header, *rows = (line.strip().split(",") for line in text.splitlines())
    table = {}
    for name, values in zip(header, zip(*rows, strict=True), strict=True):
        if name.endswith(("_date", "_datetime")):
            table[name.upper()] = pd.to_datetime(list(values))
        else:
            table[name.upper()] = pd.array([int(v) if v else None for v in values], "Int64")
    return pd.DataFrame(table)


def cdm_tables(**changed):
    """The tables of CDM, with some replaced, or left out where None is given."""
    return {name: typed(text) for name, text in (CDM | changed).items() if text}


def store(tables, folder, form):
    """Write the tables, and return the path to give read_omop."""
    path = folder / "cdm.db"
    if form == "duckdb":
        with duckdb.connect(str(path)) as database:
            for name, table in tables.items():
                database.from_df(table).create(name)
        return path
    for name, table in tables.items():
        if form == "csv":
            table.to_csv(folder / f"{name}.csv.gz", index=False)
        elif form == "parquet":
            table.to_parquet(folder / f"{name.lower()}.parquet")
        else:
            if form == "sqlite text":  # As the .import command leaves it.
                table = table.astype("string").fillna("")
            for key in table.select_dtypes("datetime") if form == "sqlite seconds" else ():
                table = table.assign(**{key: (table[key] - pd.Timestamp(0)).dt.total_seconds()})
            with closing(sqlite3.connect(path)) as database:
                table.to_sql(name, database, index=False)
    return path if path.exists() else folder


def rows(table, *keys):
    return table[list(keys)].astype("string").fillna("").to_numpy().tolist()


def whole_report(error):
    """The text of an error and of every error that it links to, shown or suppressed."""
    if error is None:
        return ""
    return f"{error!r} {error} {whole_report(error.__cause__)} {whole_report(error.__context__)}"
