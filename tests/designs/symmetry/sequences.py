"""Small cohorts whose sequence ratios can be counted by hand."""

import pandas as pd
from sklearn.pipeline import make_pipeline

import skpharmaco as sp

# Each person's dispensings of A and of the marker B. All are observed on days 0 to 1000.
EIGHT_PERSONS = [
    {"A": [250], "B": [300]},  # A first
    {"A": [400], "B": [700]},  # A first
    {"A": [600], "B": [520]},  # B first
    {"A": [450], "B": [450]},  # on the same day
    {"A": [220], "B": [900]},  # too far apart
    {"A": [150, 260], "B": [350]},  # A first used in the run-in
    {"A": [500], "B": [865]},  # A first, by exactly 365 days
    {"A": [800], "B": [805]},  # in the blackout
]


def tables_of(histories, **columns):
    """The code "bleed" is an event, and any other a drug."""
    rows = [
        (person, day, code)
        for person, history in enumerate(histories)
        for code, days in history.items()
        for day in days
    ]
    records = pd.DataFrame(rows, columns=["person_id", "date", "code"])
    is_event = records["code"] == "bleed"
    observed = {"person_id": range(len(histories)), "observation_start": 0, "observation_end": 1000}
    return {
        "persons": pd.DataFrame(observed | columns),
        "prescriptions": records[~is_event].rename(columns={"code": "drug"}),
        "events": records[is_event].rename(columns={"code": "event"}),
    }


def orders(drug_first, event_first, same_day=0, drug="A"):
    days = [510] * drug_first + [490] * event_first + [500] * same_day
    return [{drug: [500], "bleed": [day]} for day in days]


def fit_study(tables, adjust_trend=True, interval="wald", **arguments):
    estimator = sp.SequenceSymmetry(adjust_trend=adjust_trend, interval=interval)
    study = make_pipeline(sp.SequenceSymmetryTransformer(**arguments), estimator)
    return study.fit(sp.make_cohort(**tables))


def first_row(tables, **arguments):
    return fit_study(tables, **arguments)[-1].summary().iloc[0]
