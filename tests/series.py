"""The base series, whose answer can be worked out by hand.

Five persons are observed on days 1 to 100, and at risk on days 41 to 50. Two events fall in
the 10 days at risk and three in the other 90, so the ratio is (2 / 10) / (3 / 90) = 6.
"""

import pandas as pd
from sklearn.pipeline import make_pipeline

import skpharmaco as sp


def base_series(event_days=(45, 50, 1, 51, 100), ids=None):
    ids = list(range(1, len(event_days) + 1)) if ids is None else ids
    return {
        "persons": pd.DataFrame({"person_id": ids, "observation_start": 1, "observation_end": 100}),
        "prescriptions": pd.DataFrame({"person_id": ids, "date": 41, "drug": "A"}),
        "events": pd.DataFrame({"person_id": ids, "date": list(event_days), "event": "bleed"}),
    }


def add_rows(tables, name, **columns):
    return tables | {name: pd.concat([tables[name], pd.DataFrame(columns)], ignore_index=True)}


def as_dates(tables, day_zero):
    def convert(table):
        keys = [key for key in table if key.endswith(("date", "_start", "_end"))]
        days = {key: table[key].to_numpy().astype("timedelta64[D]") for key in keys}
        return table.assign(
            **{key: pd.Timestamp(day_zero) + pd.Series(days[key], table.index) for key in keys}
        )

    return {name: convert(table) for name, table in tables.items()}


def sccs_study(interval="profile", **arguments):
    transformer = sp.SCCSTransformer(**{"window": 10, **arguments})
    return make_pipeline(transformer, sp.SCCS(interval=interval))


def first_effect(tables, **arguments):
    return sccs_study(**arguments).fit(sp.make_cohort(**tables))[-1].summary().iloc[0]
