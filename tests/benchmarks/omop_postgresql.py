"""read_omop on 2 million indexed rows of PostgreSQL: many ids or descendants, against a few ids.

The time is this process's and the server's together, which needs Linux.
"""

import math
import time
import warnings
from pathlib import Path

import psycopg

import skpharmaco as sp
from tests.benchmarks.harness import report
from tests.io.omop.postgresql import find_programs, libpq_url, running_server

# One row in a hundred has one of the concepts 1 to 5. The others have one of 10,000 more.
MODEL = """
    SET max_parallel_workers_per_gather = 0;
    CREATE TABLE person AS SELECT k person_id, 1950 year_of_birth FROM generate_series(0, 19999) k;
    CREATE TABLE observation_period AS SELECT person_id,
        date '2010-01-01' observation_period_start_date,
        date '2019-12-31' observation_period_end_date FROM person;
    CREATE TABLE drug_exposure AS SELECT k drug_exposure_id, k / 100 person_id,
        CASE WHEN k % 100 = 0 THEN 1 + k / 100 % 5 ELSE 100000 + k % 10007 END drug_concept_id,
        date '2010-01-01' + k % 3593 drug_exposure_start_date, 30 days_supply
        FROM generate_series(0, 1999999) k;
    CREATE TABLE concept_ancestor AS SELECT 9999 ancestor_concept_id, k descendant_concept_id
        FROM generate_series(1, 4500) k;
    CREATE INDEX ON drug_exposure (drug_concept_id);
    CREATE INDEX ON concept_ancestor (ancestor_concept_id);
    ANALYZE
"""
WAYS = {
    "5 ids": {"drugs": {"a": range(1, 6)}, "descendants": False},
    "4,500 ids": {"drugs": {"a": range(1, 4501)}, "descendants": False},
    "4,500 descendants": {"drugs": {"a": 9999}},
}


def seconds_so_far(connection):
    server = Path(f"/proc/{connection.info.backend_pid}/schedstat").read_text()
    return time.process_time() + int(server.split()[0]) / 1e9


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with running_server(find_programs()) as url, psycopg.connect(libpq_url(url)) as connection:
        connection.execute(MODEL)
        connection.commit()
        best = dict.fromkeys(WAYS, math.inf)
        for way in [*WAYS] * 3:
            start = seconds_so_far(connection)
            cohort = sp.read_omop(connection, events={}, **WAYS[way])
            best[way] = min(best[way], seconds_so_far(connection) - start)
            assert cohort.pharmaco.describe()["prescriptions"] == 20_000
    report("5 ids: seconds", few := best.pop("5 ids"))
    for way, seconds in best.items():
        report(f"{way}: times as long", seconds / few, at_most=2)
