import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skpharmaco as sp
from tests.designs.sccs.oracle import days_of_cases
from tests.series import as_dates, sccs_study

pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")

DAYS = st.integers(-15, 60)
PERSONS = st.integers(0, 3)


@st.composite
def registries(draw):
    """Messy on purpose: overlaps, gaps, duplicates, nested supplies and unknown persons."""
    periods = draw(st.lists(st.tuples(PERSONS, DAYS, st.integers(0, 70)), min_size=1, max_size=7))
    fills = st.tuples(
        PERSONS, DAYS, st.sampled_from("AAABC"), st.integers(1, 25), st.integers(1, 3)
    )
    prescriptions = [
        (0, 70, "A", 1, 1),
        (0, 70, "B", 1, 1),
        (0, 70, "C", 1, 1),
        *draw(st.lists(fills, min_size=10, max_size=30)),
    ]
    diagnoses = st.tuples(PERSONS, DAYS, st.sampled_from("EEEF"))
    events = [(0, 70, "E"), (0, 70, "F"), *draw(st.lists(diagnoses, min_size=6, max_size=18))]
    return {
        "persons": pd.DataFrame(
            [(who, first, first + length, -20 - 3 * who) for who, first, length in periods],
            columns=["person_id", "observation_start", "observation_end", "birth_date"],
        ),
        "prescriptions": pd.DataFrame(
            prescriptions, columns=["person_id", "date", "drug", "days_supply", "dose"]
        ),
        "events": pd.DataFrame(events, columns=["person_id", "date", "event"]),
    }


@st.composite
def disjoint_windows(draw, lowest, highest, min_size=0):
    edges = sorted(draw(st.sets(st.integers(lowest, highest), min_size=2, max_size=5)))
    windows = [(edges[k], edges[k + 1] - 1) for k in range(len(edges) - 1)]
    return draw(st.lists(st.sampled_from(windows), min_size=min_size, unique=True))


@st.composite
def drug_windows(draw, anchor):
    if draw(st.integers(0, 3)) == 0:
        return [*draw(disjoint_windows(-12, 0)), "supply"]
    if anchor == "prescription":
        return draw(disjoint_windows(-12, 25, 1) | st.just([(-12, -1), (0, 9)]))
    open_ended = draw(st.sampled_from([[], [(12, None)]]))
    return draw(disjoint_windows(-12, 0)) + draw(disjoint_windows(0, 12, 1)) + open_ended


@st.composite
def study_arguments(draw):
    anchor = draw(st.sampled_from(["prescription", "episode"]))
    window = {name: draw(drug_windows(anchor)) for name in "AB"}
    drug, comparator = draw(st.sampled_from([(["A"], None), (["B", "A"], None), (["A"], "B")]))
    on_supply = anchor == "episode" or "supply" in window["A"]
    second_drug = draw(st.sampled_from([[(0, 9)], [(2, 4)], ["supply"]]))
    segment_length = draw(st.sampled_from([None, None, 1, 20]))
    return {
        "drug": drug,
        "event": "E",
        "comparator": comparator,
        "exclude_dual_users": bool(comparator) and draw(st.booleans()),
        "window": window,
        "anchor": anchor,
        "overlap": draw(st.sampled_from(["risk", "latest"])),
        "washout": draw(disjoint_windows(1, 15)),
        "grace_period": draw(st.integers(0, 5)) * on_supply,
        "stockpiling": on_supply and draw(st.booleans()),
        "control_window": draw(st.sampled_from([None, None, [(41, 60)], [(-30, -15), (45, 50)]])),
        "exclude_window": draw(st.sampled_from([None, None, [(-20, -13)]])),
        "by_order": draw(st.sampled_from([None, 2, 3])),
        "modifiers": draw(st.sampled_from([None, "drug:C"])),
        "confounders": draw(st.sampled_from([None, {"ill": "event:F"}, {"C": "C", "ill": "F"}])),
        "confounder_window": {"C": second_drug, "drug:C": second_drug, "ill": [(-2, 6)]},
        "segment_length": segment_length,
        "segment_start": segment_length and draw(st.none() | DAYS),
        "by": draw(st.sampled_from([None, "dose"])),
        "age_bands": draw(st.lists(st.integers(0, 90), unique=True, max_size=3)),
        "calendar_bands": draw(st.lists(DAYS, unique=True, max_size=2)),
        "first_event_only": draw(st.booleans()),
        "quarantine": draw(st.sampled_from([0, 1, 10])),
    }


def days_of_design(design):
    days = {}
    exposures = design.filter(regex="^(exposure|comparator|confounder)__|^adjust__drug")
    starts = design.groupby("stratum")["first_day"].transform("min")
    bands = [
        design[key].cat.codes if key in design else np.zeros(len(design), dtype=int)
        for key in ("adjust__age", "adjust__calendar")
    ]
    flags = exposures.to_numpy() == 1
    for k, row in enumerate(
        design[["person_id", "outcome", "offset", "first_day", "last_day"]].to_dict("records")
    ):
        assert np.exp(row["offset"]) == pytest.approx(row["last_day"] - row["first_day"] + 1)
        exposed = set(exposures.columns[flags[k]])
        for day in range(row["first_day"], row["last_day"] + 1):
            assert (row["person_id"], day) not in days
            event = row["outcome"] == 1 and day == row["first_day"]
            days[row["person_id"], day] = (starts[k], event, exposed, bands[0][k], bands[1][k])
    return days


@pytest.mark.slow
@given(registries(), study_arguments())
def test_the_transformer_equals_a_day_by_day_oracle(tables, arguments):
    transformer = sp.SCCSTransformer(**arguments)
    design = transformer.fit_transform(sp.make_cohort(**tables))
    sp.schemas.sccs_schema.validate(design)
    assert days_of_design(design) == days_of_cases(tables, arguments)
    assert list(transformer.get_feature_names_out()) == list(design.columns)


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 2)
@given(registries(), study_arguments(), st.integers(-40_000, 40_000), st.integers(0, 99))
def test_order_ids_and_the_calendar_change_no_estimate(tables, arguments, shift, seed):
    def summary(tables, build=sp.make_cohort):
        study = sccs_study("wald", **arguments | {"calendar_bands": None, "segment_start": None})
        study.fit(records := build(**tables))
        assert study[-1].converged_
        assert np.isfinite(study.score(records))
        return study[-1].summary()[["coef", "se", "n_events", "n_days"]]

    names = dict(enumerate(np.random.default_rng(seed).permutation(["007", "70", "x", "é"])))
    disguised = {
        name: table.sample(frac=1, random_state=seed).assign(
            person_id=lambda t: t["person_id"].map(names)
        )
        for name, table in as_dates(tables, np.datetime64(shift, "D")).items()
    }
    expected = summary(tables)
    pd.testing.assert_frame_equal(summary(disguised), expected, atol=1e-6)
    pd.testing.assert_frame_equal(summary(disguised, sp.stack_records), expected, atol=1e-6)
