"""Every design, with its defaults, against every complication of real records.

    python -m tests.validation.stress

It measures every cell afresh, in under an hour of one core, and prints the tables. With --resume
it adds registries to the cells that are not settled, and keeps the commit of the earlier ones.
"""

import argparse
import subprocess

from tests.validation.stress import measure, verdicts
from tests.validation.stress.results import Results
from tests.validation.stress.studies import DESIGNS

PARTS = ("estimates", "advice", "sound")
SOUND_RUNS = {3_000: 40, 40_000: 20, 200_000: 3}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--seeds", type=int, default=25, help="the most registries of one world")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    options = parser.parse_args()
    describe = ["git", "describe", "--always", "--dirty", "--exclude", "*"]
    commit = subprocess.run(describe, capture_output=True, text=True, check=True).stdout.strip()
    results = Results.load() if options.resume else Results()
    for seed in range(len(results.seeds), options.seeds) if "estimates" in options.parts else ():
        for world, cells in results.worlds.items():
            measure.add_a_registry(world, cells, seed, options.designs)
        results.seeds.append(commit)
        results.save()
    if "advice" in options.parts:
        results.advice_commit = commit
        for world, cells in results.worlds.items():
            for cell in cells.values():
                cell.heard, cell.heard_if_large, cell.advice = [], [], None
            wrong = [name for name, cell in cells.items() if not verdicts.is_right(cell)]
            measure.listen_and_follow(world, cells, wrong)
            quiet = [name for name in wrong if not measure.is_usual(cells[name].heard)]
            measure.listen_and_follow(world, cells, quiet, is_large=True)
            results.save()
    if "sound" in options.parts:
        results.sound = {}
        for n_persons, runs in SOUND_RUNS.items():
            results.sound[str(n_persons)] = measure.false_alarms(n_persons, runs)
            results.save()
    if results.sound:
        print(*verdicts.tables(results), sep="\n\n")


if __name__ == "__main__":
    main()
