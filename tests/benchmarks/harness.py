"""What the benchmarks share. Run one as ``python -m tests.benchmarks.<name>``.

Times are processor seconds, the best of a few runs, so a busy machine changes them little. Only
the gain from several workers is measured by the clock. Set OMP_NUM_THREADS=1: the peers use one.
"""

import math
import multiprocessing
import resource
import signal
import subprocess
import tempfile
import time
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from functools import partial
from pathlib import Path


def processor_time():
    """The seconds used by this process, and by the children that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def seconds(work, repeats=3):
    return seconds_in_turn(work, repeats=repeats)[0]


def seconds_in_turn(*works, repeats=3):
    """Time each of the `works`. They take turns, so a slow spell of the machine spares a ratio."""
    best = [math.inf] * len(works)
    for _ in range(repeats):
        for k, work in enumerate(works):
            start = processor_time()
            work()
            best[k] = min(best[k], processor_time() - start)
    return best


def peak_gigabytes(field="VmHWM"):
    """The most memory that this process has held; see `in_fresh_process`. "VmRSS" is that now."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak on Linux.
        return int(status.read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(function, *arguments, cap=None):
    """Return what a module-level function returns, or None after `cap` processor seconds."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _limit, (cap,)) as pool:
        try:
            return pool.submit(function, *arguments).result()
        except BrokenProcessPool:
            if cap is None:
                raise
            return None


def _limit(cap):
    """Have the system end this process after `cap` processor seconds."""
    signal.setitimer(signal.ITIMER_PROF, cap or 0)


def r_fit(library, call, table, cap=300):
    """Time one R `call` on `table`, there named ``d``, whose text columns are factors.

    Return (seconds, first coefficient), or None after `cap` processor seconds.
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
        command = ["Rscript", program, data]
        done = subprocess.run(
            command, stdout=subprocess.PIPE, text=True, preexec_fn=partial(_limit, cap), check=False
        )
    if done.returncode == -signal.SIGPROF:
        return None
    done.check_returncode()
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
