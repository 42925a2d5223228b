"""Each step of a cohort against one pandas sort of its prescriptions, and its growth."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import skpharmaco as sp
from tests.benchmarks.harness import report, seconds, seconds_in_turn

STEPS = {
    "add_first": lambda p: p.add_first("x", drug="D0"),
    "add_first, washout": lambda p: p.add_first("x", drug="D0", washout=365),
    "add_first, washout, every drug": lambda p: p.add_first("x", drug="D*", washout=365),
    "add_matched_date": lambda p: p.add_matched_date("x", like="start", random_state=0),
    "add_history": lambda p: p.add_history("x", drug="D1", event="stay", anchor="start"),
    "add_history, a sum of every drug": lambda p: p.add_history(
        "x", drug="D*", anchor="start", measure="days_supply"
    ),
    "keep": lambda p: p.keep(lambda c: c["start"].notna(), "users"),
    "restrict(since)": lambda p: p.restrict(since="start"),
    "restrict(during)": lambda p: p.restrict(during="D0", grace_period=14),
    "restrict(during), every drug": lambda p: p.restrict(during="D*", grace_period=14),
    "restrict(outside)": lambda p: p.restrict(outside="stay"),
    "code_counts(codes)": lambda p: p.code_counts(["D0", "stay"]),
}


def extract(n_persons):
    """Ten prescriptions of five drugs and one stay a person, in no order."""
    rng = np.random.default_rng(0)

    def records(n, **columns):
        where = {"person_id": rng.integers(0, n_persons, n), "date": rng.integers(0, 3_650, n)}
        return pd.DataFrame(where | columns)

    drugs = rng.choice([f"D{k}" for k in range(5)], 10 * n_persons)
    fills, stays = records(len(drugs), drug=drugs, days_supply=30), records(n_persons, event="stay")
    stays["end_date"] = stays["date"] + 7
    cohort = sp.make_cohort(None, fills, stays, study_period=(0, 3_649))
    return cohort.pharmaco.add_first("start", drug="D0"), fills


def main():
    warnings.simplefilter("ignore")
    (small, _), (large, fills) = extract(125_000), extract(500_000)
    sort = seconds(partial(fills.sort_values, ["person_id", "date"]))
    report("pandas' sort of 5,000,000 prescriptions, seconds", sort)
    for name, step in STEPS.items():
        quarter, whole = seconds_in_turn(*(partial(step, c.pharmaco) for c in (small, large)))
        report(f"{name}: sorts", whole / sort, at_most=1)
        report("    growth for four times the persons", whole / quarter, at_most=6)


if __name__ == "__main__":
    main()
