"""`read_omop`: a cohort from the OMOP Common Data Model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

from skpharmaco.arguments import flag, is_listlike, one_of
from skpharmaco.cohort.making import assemble
from skpharmaco.cohort.observation import CohortOptions, StudyPeriod
from skpharmaco.cohort.plausibility import DataQuality
from skpharmaco.exceptions import RecordError, RecordWarning
from skpharmaco.io.omop import cdm_tables as cdm
from skpharmaco.io.omop.concepts import Concepts, read_concept_sets
from skpharmaco.io.omop.model import Model
from skpharmaco.io.omop.persons import persons_table
from skpharmaco.io.omop.records import Request, read_clinical_tables
from skpharmaco.io.omop.sources import Source, check_sql_name, open_source, read_source
from skpharmaco.messages import warn
from skpharmaco.tables.ledger import Ledger
from skpharmaco.tables.nesting import arrow_days

_OUR_TABLES = {"drugs": "prescriptions", "events": "events"}
_IGNORABLE = [table.name for table in (cdm.CONDITION_OCCURRENCE, *cdm.OTHER_EVENT_TABLES)]


def read_omop(
    source: Source,
    *,
    drugs: Concepts,
    events: Concepts,
    descendants: bool = True,
    drug_table: str = "drug_exposure",
    schema: str | None = None,
    vocabulary_schema: str | None = None,
    cohort_table: str | Mapping[str, str] | None = None,
    ignore_tables: str | Iterable[str] = (),
    study_period: StudyPeriod | None = None,
) -> pd.DataFrame:
    """Read a cohort from the OMOP Common Data Model, version 5.3 or 5.4.

    Every person with an observation period is kept, with or without records. Observation is cut
    at birth and at death. A drug without an end date lasts its days of supply.
    A `RecordWarning` and the attrition count every row that was filled in or set aside.

    Parameters
    ----------
    source : path, URL, engine or connection
        A folder with a file, numbered files or a folder for each table; a SQLite or DuckDB
        file; a SQLAlchemy URL, engine or connection; or a DB-API connection. A database
        filters the records itself. A connection is left open, and its transaction intact.
    drugs, events : dict
        A name for each drug or event, mapped to one concept id, several, or a `CodeList` of
        them, such as a concept set from `read_code_lists`. Its exclusions and its ``where`` are
        applied. The names are the cohort's codes. Either dict may be empty. Drugs are looked for
        in `drug_table`, PROCEDURE_OCCURRENCE and DEVICE_EXPOSURE; events in CONDITION_OCCURRENCE,
        OBSERVATION, MEASUREMENT, VISIT_OCCURRENCE, the causes in DEATH, and those two.
    descendants : bool, default=True
        Include each concept's descendants, from CONCEPT_ANCESTOR. An ATLAS concept set, and a
        `CodeList` with ``descendants=True``, keep to their own settings.
    drug_table : {"drug_exposure", "drug_era"}, default="drug_exposure"
    schema : str, optional
        The database schema that holds the tables.
    vocabulary_schema : str, optional
        The schema that holds CONCEPT_ANCESTOR, if it is not `schema`.
    cohort_table : str or dict, optional
        A table of OHDSI cohorts, such as ``"results.cohort"``. The ids in `drugs` and `events`
        are then cohort definition ids. ``{"events": "results.cohort"}`` takes only the events
        from it, and ``{"drugs": ...}`` only the drugs.
    ignore_tables : str or list of str, default=()
        Tables to leave unread, such as a large ``"measurement"``. Otherwise a table that is
        absent draws a warning, and one that cannot be read is an error.
    study_period : (first, last), optional
        Clips observation, as in `make_cohort`.

    Returns
    -------
    DataFrame
        A cohort with ``birth_date``, ``sex``, ``death_date`` and ``censored`` (observation
        ended by death, or before both the study and the data did). Records keep their
        ``concept_id``, ``record_id``, ``end_date`` and ``quantity``, the model's columns of type,
        status, route and value, and the ``visit_concept_id`` of their visit.

    See Also
    --------
    make_cohort : A cohort from tables of any other layout.
    read_records : One such table, from files.

    References
    ----------
    OHDSI, OMOP Common Data Model, https://ohdsi.github.io/CommonDataModel/

    Examples
    --------
    >>> import sqlite3
    >>> import skpharmaco as sp
    >>> database = sqlite3.connect(":memory:")
    >>> _ = database.executescript('''
    ...     CREATE TABLE person AS SELECT 1 person_id, 1950 year_of_birth,
    ...         4 month_of_birth, 12 day_of_birth;
    ...     CREATE TABLE observation_period AS SELECT 1 person_id,
    ...         '2010-01-01' observation_period_start_date,
    ...         '2019-12-31' observation_period_end_date;
    ...     CREATE TABLE condition_occurrence AS SELECT 1 person_id,
    ...         192671 condition_concept_id, '2015-06-01' condition_start_date;
    ... ''')
    >>> absent = ["death", "device_exposure", "measurement", "observation",
    ...           "procedure_occurrence", "visit_occurrence"]
    >>> cohort = sp.read_omop(
    ...     database, drugs={}, events={"bleed": 192671}, descendants=False, ignore_tables=absent
    ... )
    >>> cohort.pharmaco.tables()["events"]
       person_id       date  event  concept_id
    0          1 2015-06-01  bleed      192671
    >>> database.close()
    """
    source = read_source(source)
    usual_drugs = cdm.DRUG_TABLES[one_of(drug_table, "drug_table", cdm.DRUG_TABLES)]
    descendants = flag(descendants, "descendants")
    cohort_tables, ignored = _cohort_tables(cohort_table), _ignored_tables(ignore_tables)
    options = CohortOptions.read(study_period, after_death="cut")
    requests = {}
    for argument, spec, searched in (
        ("drugs", drugs, (usual_drugs, *cdm.OTHER_DRUG_TABLES)),
        ("events", events, (cdm.CONDITION_OCCURRENCE, *cdm.OTHER_EVENT_TABLES)),
    ):
        defined = cohort_tables.get(argument)
        sets = read_concept_sets(spec, argument, descendants, are_cohorts=defined is not None)
        requests[_OUR_TABLES[argument]] = Request(sets, [defined] if defined else searched)
    ledger = Ledger(codes={name: sorted(each.sets) for name, each in requests.items()})
    requests = {name: each for name, each in requests.items() if each.sets}

    with _as_record_error(), open_source(source, schema, vocabulary_schema) as opened:
        person, periods = opened.read(cdm.PERSON), opened.read(cdm.OBSERVATION_PERIOD)
        model = Model(opened, ignored)
        deaths = model.deaths(person)
        tables, notes = read_clinical_tables(model, requests, deaths, ledger)
    for note in (*model.notes(), *notes):
        warn(RecordWarning, note)
    days = np.concatenate(
        [np.empty(0, np.int64), *(arrow_days(t["date"]) for t in tables.values())]
    )
    study_end, quality = options.study_days[1], DataQuality()
    persons = persons_table(person.drop_columns("death"), periods, deaths, days, study_end, ledger)
    cohort = assemble({"persons": persons, **tables}, ledger, quality, options)
    quality.warn()
    ledger.warn()
    return cohort


@contextmanager
def _as_record_error() -> Iterator[None]:
    """Unlink a driver's error, which may quote a password, and hide our private error class."""
    try:
        yield
    except RecordError as error:
        public = RecordError(str(error))
        try:
            raise public from None
        finally:
            public.__context__ = None


def _cohort_tables(spec: str | Mapping[str, str] | None) -> dict[str, cdm.CdmTable]:
    """Return the cohort table of the drugs and of the events, where they have one."""
    if spec is None:
        return {}
    names = spec if isinstance(spec, Mapping) else dict.fromkeys(_OUR_TABLES, spec)
    for argument, name in names.items():
        one_of(argument, "A key of cohort_table", _OUR_TABLES)
        check_sql_name(name, "cohort_table")
    return {argument: cdm.cohort_table(name) for argument, name in names.items()}


def _ignored_tables(spec: str | Iterable[str]) -> set[str]:
    names = spec if is_listlike(spec) else [spec]
    return {one_of(str(name).lower(), "Each of ignore_tables", _IGNORABLE) for name in names}
