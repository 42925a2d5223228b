"""A rehearsal's set-up and replicates against the study's own fit, and their growth."""

import warnings
from functools import partial
from unittest.mock import patch

from sklearn.base import clone

import skpharmaco as sp
from skpharmaco.rehearsal import replicates
from tests.benchmarks.harness import (
    in_fresh_process,
    peak_gigabytes,
    processor_time,
    report,
    seconds_in_turn,
)
from tests.validation.rehearsal import STUDIES
from tests.validation.stress.simulator import simulate

SWITCHES = ("refills", "entry", "frailty", "fatal", "stop", "prompt")
NAMES = ["case series", "case series of new users", "case-crossover", "sequence symmetry"]


def costs(n_persons, names):
    """Return each study's seconds for its own fit, the set-up and a replicate; and the memory."""
    warnings.simplefilter("ignore")
    cohort, found = simulate(SWITCHES, n_persons, seed=0).cohort(), {}
    run = replicates._Plan.run
    for name in names:
        study, start = STUDIES[name], processor_time()
        with patch.object(replicates._Plan, "run", autospec=True, side_effect=run) as spy:
            sp.rehearse(study, cohort, ratio=3, n_replicates=1, random_state=0)
        whole = processor_time() - start
        own, replicate = seconds_in_turn(
            lambda study=study: clone(study).fit(cohort)[-1].summary(),
            partial(run, *spy.call_args.args),
            repeats=5 if n_persons < 1_000_000 else 2,
        )
        found[name] = own, whole - replicate, replicate
    return found, peak_gigabytes()


def main():
    small, _ = in_fresh_process(costs, 100_000, NAMES)
    large, gigabytes = in_fresh_process(costs, 1_000_000, NAMES[:1])
    for persons, found in (("100,000", small), ("1,000,000", large)):
        for name, (own, set_up, replicate) in found.items():
            report(f"{name}, {persons} persons: seconds for its own fit", own)
            report("    set-up, in fits", set_up / own, at_most=30)
            report("    a replicate, in fits", replicate / own, at_most=1.5)
    for k, part in ((1, "set-up"), (2, "replicate")):
        growth = large[NAMES[0]][k] / small[NAMES[0]][k]
        report(f"growth of the {part} for ten times the persons", growth, at_most=12)
    report("gigabytes for a million persons, with the simulation", gigabytes, at_most=4)


if __name__ == "__main__":
    main()
