"""Sampling controls takes time in proportion to the job, not to cases times persons."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from tests.benchmarks.harness import report, seconds


def population(n_persons, n_prescriptions):
    """Staggered entry and exit, `n_prescriptions` a person, and one case in twenty."""
    rng, ids = np.random.default_rng(0), np.arange(n_persons)
    first = rng.integers(0, 2_000, n_persons)
    last = first + rng.integers(365, 3_000, n_persons)
    persons = pd.DataFrame(
        {
            "person_id": ids,
            "observation_start": first,
            "observation_end": last,
            "birth_date": -rng.integers(20 * 365, 80 * 365, n_persons),
            "sex": rng.choice(["F", "M"], n_persons),
        }
    )

    def records(person, **code):
        day = rng.integers(first[person], last[person] + 1)
        return pd.DataFrame({"person_id": person, "date": day, **code}).drop_duplicates()

    cases = rng.choice(ids, n_persons // 20, replace=False)
    return sp.make_cohort(
        persons, records(np.repeat(ids, n_prescriptions), drug="A"), records(cases, event="stroke")
    )


def main():
    warnings.simplefilter("ignore", RecordWarning)  # A few sets at the calendar's edges are short.
    for n_prescriptions in (0, 5):
        small, large = (population(n, n_prescriptions) for n in (200_000, 2_000_000))
        for match_on in ((), ("sex", "birth_year")):
            sample = partial(sp.sample_controls, n_controls=4, match_on=match_on, random_state=0)
            tenth, whole = (seconds(partial(sample, cohort), 5) for cohort in (small, large))
            print(f"{n_prescriptions} prescriptions a person, match_on={match_on}")
            report("10,000 cases from 200,000 persons, seconds", tenth)
            report("100,000 cases from 2,000,000 persons, seconds", whole)
            report("ratio", whole / tenth, at_most=12)


if __name__ == "__main__":
    main()
