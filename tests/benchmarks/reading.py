"""Read a registry's prescriptions from CSV, and load its cohort, each beside a peer."""

import tempfile
from pathlib import Path

import pandas as pd

import skpharmaco as sp
from tests.benchmarks.harness import report, seconds


def main(n_persons=100_000):
    registry = sp.datasets.make_registry(n_persons)
    fills = registry.prescriptions
    print(f"{n_persons:,} persons, {len(fills):,} prescriptions")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fills.csv")
        for what, separator, spelling in (
            ("ISO", ",", "%Y-%m-%d"),
            ("31.01.2020", ";", "%d.%m.%Y"),
        ):
            position, days = pd.factorize(fills["date"])
            spelled = fills.assign(date=days.strftime(spelling)[position])
            spelled.to_csv(path, sep=separator, index=False)
            told = {"sep": separator, "parse_dates": ["date"], "date_format": spelling}
            ours = seconds(lambda: sp.read_records(path, "prescriptions"))
            theirs = seconds(lambda told=told: pd.read_csv(path, **told))
            report(f"read_records, {what} dates: seconds", ours)
            report(f"read_records, {what} dates: times pandas.read_csv", ours / theirs)

        saved = Path(folder, "cohort.parquet")
        sp.save_cohort(registry.cohort(), saved)
        ours = seconds(lambda: sp.load_cohort(saved))
        report("load_cohort: seconds", ours)
        report(
            "load_cohort: times make_cohort on tables in memory", ours / seconds(registry.cohort)
        )


if __name__ == "__main__":
    main()
