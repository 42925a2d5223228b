"""A simulated model for the example in docs/omop.md, and that study as a plain loop."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq

N_DAYS, FIRST_DAY = 1000, pd.Timestamp("2015-01-01")
# Of the descendants of 10 and of 20, the concept sets exclude 12 with its child 13, and 22 alone.
ANCESTORS = {10: [10, 11, 12, 13], 12: [12, 13], 20: [20, 21, 22, 23], 22: [22, 23]}
ANCESTORS |= {9201: [9201], 262: [262]}
SETS = {
    "nsaid": [(10, False, True), (12, True, True)],
    "bleed": [(20, False, True), (22, True, False)],
}


def simulate(n_persons=150):
    """Return fills, visits and diagnoses as lists of tuples, with days counted from FIRST_DAY."""
    random = np.random.default_rng(0)
    fills, visits, diagnoses = [], [], []
    for person in range(n_persons):
        days = random.integers(0, N_DAYS, 4).tolist()
        for day in days:
            fills.append(
                (person, random.choice([11, 11, 12, 13]), day, random.choice([32825, 32838]))
            )
        for day in (min(days[0] + random.integers(40), N_DAYS - 1), *random.integers(0, N_DAYS, 4)):
            visit = len(visits)
            visits.append(
                (visit, person, random.choice([9201, 262, 9202]), day, day + random.integers(9))
            )
            concept, status = random.choice([21, 22, 23, 99]), random.choice([32902, 32908])
            diagnoses.append((person, concept, day, status, visit))
    return fills, visits, diagnoses


def model_tables(fills, visits, diagnoses):
    ids = sorted({person for person, *_ in fills})

    def table(rows, names):
        frame = pd.DataFrame(rows, columns=names.split())
        dates = frame.filter(like="_date")
        return frame.assign(**{k: FIRST_DAY + pd.to_timedelta(dates[k], "D") for k in dates})

    tables = {
        "person": table(
            [(k, 1950, 1, 1) for k in ids], "person_id year_of_birth month_of_birth day_of_birth"
        ),
        "observation_period": table(
            [(k, 0, N_DAYS - 1) for k in ids],
            "person_id observation_period_start_date observation_period_end_date",
        ),
        "drug_exposure": table(
            [(*fill, fill[2] + 29) for fill in fills],
            "person_id drug_concept_id drug_exposure_start_date drug_type_concept_id "
            "drug_exposure_end_date",
        ),
        "visit_occurrence": table(
            visits, "visit_occurrence_id person_id visit_concept_id visit_start_date visit_end_date"
        ),
        "condition_occurrence": table(
            diagnoses,
            "person_id condition_concept_id condition_start_date condition_status_concept_id "
            "visit_occurrence_id",
        ),
    }
    pairs = [(ancestor, each) for ancestor, below in ANCESTORS.items() for each in below]
    return tables | {"concept_ancestor": table(pairs, "ancestor_concept_id descendant_concept_id")}


def ratio_of_the_example(source, **arguments):
    """Run the example as it stands, in the working directory, but without age bands."""
    for name, items in SETS.items():
        listed = [
            {"concept": {"CONCEPT_ID": each}, "isExcluded": out, "includeDescendants": below}
            for each, out, below in items
        ]
        Path(f"{name}.json").write_text(json.dumps({"items": listed}))
    page = (Path(__file__).parents[3] / "docs" / "omop.md").read_text()
    code = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    names = {"source": source, "arguments": arguments}
    exec(code.replace('"cdm/",', "source, **arguments,"), names)
    study = names["study"].set_params(sccstransformer__age_bands=[])
    return study.fit(names["cohort"])[-1].summary()["estimate"].iloc[0]


def ratio_of_a_plain_loop(fills, visits, diagnoses):
    cases = []
    for person in sorted({person for person, *_ in fills}):
        own = [day for p, drug, day, kind in fills if (p, drug, kind) == (person, 11, 32825)]
        supplied = {day + k for day in own for k in range(30)}
        if not any(day >= 365 and supplied.isdisjoint(range(day - 365, day)) for day in own):
            continue
        stays = {v: (a, b) for v, p, kind, a, b in visits if p == person and kind != 9202}
        bleeds = [
            day
            for _, concept, day, status, visit in diagnoses
            if visit in stays and concept in (21, 23) and status == 32902
        ]
        observed = set(range(N_DAYS))
        for first, last in stays.values():
            if first not in bleeds:
                observed -= set(range(first + 1, last + 1))
        if bleeds and min(bleeds) in observed:
            cases.append(
                (min(bleeds) in supplied, len(observed & supplied), len(observed - supplied))
            )
    return brentq(lambda r: sum(hit - r * on / (r * on + off) for hit, on, off in cases), 0.01, 100)
