"""A screen's cost for a pair, against a fit on a cohort that was cut down beforehand.

With --cores, the elapsed time of one worker against two instead. That needs a quiet machine.
"""

import argparse
import time
from functools import partial

import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from tests.benchmarks.harness import report, seconds

DRUGS = [f"D{k:02}" for k in range(50)]
EVENTS = [f"E{k:02}" for k in range(20)]


def tables(n_persons):
    """Ten years, with ten prescriptions a person and each event in about 0.5% of them."""
    rng = np.random.default_rng(0)

    def records(n, key, codes):
        code = pd.Series(codes).array.take(rng.integers(len(codes), size=n))
        columns = {
            "person_id": rng.integers(n_persons, size=n),
            "date": rng.integers(3_650, size=n),
        }
        table = pd.DataFrame(columns | {key: code})
        return table.drop_duplicates(["person_id", "date"])

    birth = -rng.integers(35 * 365, 80 * 365, n_persons)
    persons = pd.DataFrame({"person_id": np.arange(n_persons), "birth_date": birth})
    persons = persons.assign(observation_start=0, observation_end=3_649)
    return (
        persons,
        records(10 * n_persons, "drug", DRUGS),
        records(n_persons // 10, "event", EVENTS),
    )


def study(drug=None, event=None):
    return make_pipeline(sp.SCCSTransformer(drug, event), sp.SCCS())


def fit(cohort):
    return study().fit(cohort)[-1].summary()


def cut_down(persons, prescriptions, events, drug, event):
    events = events[events["event"] == event]
    own = (persons, prescriptions[prescriptions["drug"] == drug], events)
    return sp.make_cohort(*(table[table["person_id"].isin(events["person_id"])] for table in own))


def cost_of_a_pair(records, run_screen):
    start = time.process_time()
    found = run_screen().set_index(["drug", "event"])
    screened = (time.process_time() - start) / len(found)
    alone = []
    for pair in zip(DRUGS, EVENTS, strict=False):
        cohort = cut_down(*records, *pair)
        np.testing.assert_allclose(fit(cohort)["coef"], found.loc[pair, "coef"], atol=1e-10)
        alone.append(seconds(partial(fit, cohort), repeats=1))
    report("A fit on a cohort cut down beforehand, seconds", np.mean(alone))
    report("A pair in the screen, in such fits", screened / np.mean(alone), at_most=1.5)


def gain_of_two_cores(run_screen):
    """The best of three turns each. Every turn starts its workers afresh."""
    elapsed = {1: [], 2: []}
    for n_jobs in [1, 2] * 3:
        start = time.perf_counter()
        run_screen(n_jobs=n_jobs)
        elapsed[n_jobs].append(time.perf_counter() - start)
        report(f"The screen with n_jobs={n_jobs}, elapsed seconds", elapsed[n_jobs][-1])
        get_reusable_executor().shutdown(wait=True)
    report("Two cores against one", min(elapsed[1]) / min(elapsed[2]), at_least=1.6)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--persons", type=int, default=1_000_000)
    parser.add_argument("--cores", action="store_true")
    arguments = parser.parse_args()
    records = tables(arguments.persons)
    run_screen = partial(sp.screen, study(), sp.make_cohort(*records), drugs=DRUGS, events=EVENTS)
    if arguments.cores:
        gain_of_two_cores(run_screen)
    else:
        cost_of_a_pair(records, run_screen)
