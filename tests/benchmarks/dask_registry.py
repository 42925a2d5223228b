"""Studies from Parquet to summary, on a registry larger than all of the workers' memory."""

import argparse
import os
import signal
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.benchmarks.harness import in_fresh_process, peak_gigabytes, report

TABLES = ("persons", "prescriptions", "events")
N_FILES, PERSONS_A_FILE = 64, 50_000
N_WORKERS, WORKER_GB = 2, 1.0


def write_registry(folder):
    """Write the three tables, and return the gigabytes that they take in pandas."""
    size = 0
    for number in range(N_FILES):
        registry = sp.datasets.make_registry(PERSONS_A_FILE, random_state=number)
        for name in TABLES:
            table = getattr(registry, name)
            table["person_id"] += number * PERSONS_A_FILE
            size += table.memory_usage(deep=True).sum()
            Path(folder, name).mkdir(exist_ok=True)
            table.to_parquet(Path(folder, name, f"{number:03}.parquet"), index=False)
    return size / 1e9


def case_series(cohort):
    return make_pipeline(sp.SCCSTransformer("N05A*", "stroke", window=14), sp.SCCS()).fit(cohort)


def nested_case_control(cohort, partitioned=False):
    adults = cohort.pharmaco.restrict(age=("18y", None))
    matched = sp.sample_controls(
        adults, event="stroke", match_on=["sex", "birth_year"], random_state=0
    )
    transformer = sp.CaseControlTransformer(
        "N05A*", "stroke", window=14, confounders="N06A*", partitioned=partitioned
    )
    return make_pipeline(transformer, sp.CaseControl()).fit(matched)


STUDIES = {
    "case-control": nested_case_control,
    "case-control-partitioned": partial(nested_case_control, partitioned=True),
    "case-series": case_series,
}


def fit(study, read, folder):
    cohort = sp.make_cohort(*(read(Path(folder, name)) for name in TABLES))
    return study(cohort)[-1].summary(nuisance=True)[["coef", "se"]].to_numpy()


def on_pandas(study, folder):
    start = time.perf_counter()
    return fit(study, pd.read_parquet, folder), time.perf_counter() - start, peak_gigabytes()


def on_cluster(study, folder, end_a_worker_after=None):
    # Arrow's own pool keeps freed memory, which Dask cannot spill, and then pauses the worker.
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
    options = {"threads_per_worker": 1, "memory_limit": WORKER_GB * 1e9, "dashboard_address": None}
    cluster = LocalCluster(n_workers=N_WORKERS, host="127.0.0.1", silence_logs=50, **options)
    with cluster, Client(cluster) as client:
        workers = set(client.nthreads())
        if end_a_worker_after is not None:
            victim = cluster.workers[0].pid
            threading.Timer(end_a_worker_after, os.kill, (victim, signal.SIGKILL)).start()
        start = time.perf_counter()
        result = fit(study, dd.read_parquet, folder)
        n_lost = len(workers - set(client.nthreads()))
        return result, time.perf_counter() - start, peak_gigabytes(), n_lost


def compare(study, folder, kill):
    expected, seconds, memory = in_fresh_process(on_pandas, study, folder)
    report("pandas: wall seconds", seconds)
    report("pandas: peak GB", memory)
    delay = None
    for run in ["Dask", "Dask, a worker killed part-way"][: 1 + kill]:
        found, seconds, memory, n_lost = on_cluster(study, folder, delay)
        report(f"{run}: wall seconds", seconds)
        report(f"{run}: workers lost", n_lost)
        report(f"{run}: the driver's peak GB", memory, at_most=1.5)
        report(
            f"{run}: largest difference, in 1e-12",
            np.abs(found - expected).max() * 1e12,
            at_most=1e4,
        )
        delay = 0.8 * seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--kill", action="store_true", help="run again, and kill a worker")
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        size = in_fresh_process(write_registry, folder)
        n_persons = N_FILES * PERSONS_A_FILE
        report(f"GB of records, {n_persons:,} persons", size, at_least=N_WORKERS * WORKER_GB)
        compare(STUDIES[chosen.study], folder, chosen.kill)
