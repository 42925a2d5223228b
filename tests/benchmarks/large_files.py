"""Read a few codes from 30 million rows of gzipped CSV, and read oversized files."""

import gzip
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import skpharmaco as sp
from tests.benchmarks.harness import in_fresh_process, peak_gigabytes, report

HEADER = b"person_id,date,drug,days_supply,dose\n"
MEMORY_CAP = 4_000_000_000


def a_million_rows():
    """One gzip member, which the files repeat. One row in a hundred has a wanted code."""
    random, n_rows = np.random.default_rng(0), 1_000_000
    codes = np.array([f"{'N05A' if k < 10 else 'C09A'}{k:03}" for k in range(1_000)])
    days = np.arange("2005-01-01", "2025-01-01", dtype="M8[D]").astype(str)
    table = {
        "person_id": np.sort(random.integers(10**8, 10**8 + 100_000, n_rows)),
        "date": random.choice(days, n_rows),
        "drug": random.choice(codes, n_rows),
        "days_supply": random.choice([7, 28, 30, 90], n_rows),
        "dose": random.choice(["0.5", "2.5", "10", "100"], n_rows),
    }
    return gzip.compress(pd.DataFrame(table).to_csv(index=False, header=False).encode(), 4)


def read_codes(path):
    start = time.process_time()
    n_rows = len(sp.read_records(path, "prescriptions", codes="N05A*"))
    return time.process_time() - start, peak_gigabytes(), n_rows


def read_with_pandas(path):
    start = time.process_time()
    pd.read_csv(path)
    return time.process_time() - start, peak_gigabytes()


def large_files(folder):
    member, results = a_million_rows(), {}
    for millions in (3, 30):
        path = folder / f"{millions}.csv.gz"
        path.write_bytes(gzip.compress(HEADER) + member * millions)
        seconds, peak, n_rows = results[millions] = in_fresh_process(read_codes, path)
        report(f"{millions} million rows, {n_rows:,} kept: seconds", seconds)
        report(f"{millions} million rows: GB", peak)
    theirs, their_peak = in_fresh_process(read_with_pandas, path)
    report("pandas.read_csv of 30 million rows: seconds", theirs)
    report("pandas.read_csv of 30 million rows: GB", their_peak)
    report("memory, times that for 3 million rows", peak / results[3][1], at_most=1.5)
    report("time, times pandas.read_csv", seconds / theirs, at_most=1)


def expanding(line):
    member = gzip.compress(line * (10_000_000 // len(line)))
    return gzip.compress(HEADER) + member * (13_000_000 // len(member))


def wide(n_columns):
    names, values = ",".join(f"v{k}" for k in range(n_columns)), ",".join("1" * n_columns)
    return f"person_id,date,drug,{names}\n1,5,A,{values}\n".encode()


def write_far_cells(path, n_rows, n_far):
    book = openpyxl.Workbook()
    book.active.append(["person_id", "date", "drug"])
    for row in range(n_rows):
        book.active.append([row, 5, "A"])
    for row in range(1, n_far + 1):
        book.active[f"XFD{row}"].number_format = "0.0"
    book.save(path)


def read_under_a_cap(paths):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    results = []
    for path in paths:
        start = time.process_time()
        try:
            outcome = f"{len(sp.read_records(path, 'prescriptions')):,} rows"
        except sp.RecordError as error:
            outcome = str(error)
        results.append((outcome, time.process_time() - start))
    return results, peak_gigabytes()


def explosive_files(folder):
    contents = {
        "100,000 columns": wide(100_000),
        "9,990 columns": wide(9_990),
        "gzip of one row": expanding(b"1,2020-01-01,A,28,1\n"),
        "gzip of short rows": expanding(b"1,1,A,,,\n"),
        "gzip of empty lines": expanding(b"\n"),
        "gzip of blank lines": expanding(b" \n"),
        "gzip of zeros": expanding(b"\x00"),
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    write_far_cells(folder / "a cell at XFD1", 10_000, 1)
    write_far_cells(folder / "a column at XFD", 10_000, 10_000)
    paths = sorted(folder.iterdir())
    results, peak = in_fresh_process(read_under_a_cap, paths)
    for path, (outcome, seconds) in zip(paths, results, strict=True):
        report(f"{path.name}: seconds", seconds, at_most=20)
        print(f"    {outcome[:150]}")
    report("the most that any took: GB", peak, at_most=4)


if __name__ == "__main__":
    for benchmark in (explosive_files, large_files):
        with tempfile.TemporaryDirectory() as name:
            benchmark(Path(name))
