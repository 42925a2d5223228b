"""What the benchmarks share. Run one as ``python -m tests.benchmarks.<name>``.

Times are processor seconds, the best of a few runs. Set OMP_NUM_THREADS=1: the peers use one.
"""

import multiprocessing
import resource
import subprocess
import tempfile
import time
from pathlib import Path


def seconds(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def peak_gigabytes():
    """The most memory that this process has held; see `in_fresh_process`."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak on Linux.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(function, *arguments, cap=None):
    """Return what a module-level function returns, or None if it takes over `cap` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(cap)
        except multiprocessing.TimeoutError:
            return None


def r_fit(library, call, table, cap=300):
    """Time one R `call` on `table`, there named ``d``, whose text columns are factors.

    Return (seconds, first coefficient), or None if it takes over `cap` seconds.
    On Debian: apt-get install r-cran-survival r-cran-gnm.
    """
    script = f"""
        suppressMessages(library({library}))
        d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
        used <- system.time(fit <- {call})
        cat(used[["user.self"]] + used[["sys.self"]], format(coef(fit)[[1]], digits = 12))
    """
    with tempfile.TemporaryDirectory() as folder:
        data, program = Path(folder, "table.csv"), Path(folder, "fit.R")
        table.to_csv(data, index=False)
        program.write_text(script)
        try:
            done = subprocess.run(
                ["Rscript", program, data],
                stdout=subprocess.PIPE,
                text=True,
                timeout=cap,
                check=True,
            )
        except subprocess.TimeoutExpired:
            return None
    used, coefficient = done.stdout.split()[-2:]
    return float(used), float(coefficient)


def report(what, value, *, at_most=None, at_least=None):
    """Print a figure beside its target, if it has one."""
    verdict = ""
    if at_most is not None:
        verdict = f"at most {at_most}: {'met' if value <= at_most else 'MISSED'}"
    if at_least is not None:
        verdict = f"at least {at_least}: {'met' if value >= at_least else 'MISSED'}"
    print(f"{what:<72}{value:>10.3f}  {verdict}", flush=True)
