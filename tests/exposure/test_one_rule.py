"""Every design and step must expose the days that one slow, day-by-day oracle does."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skpharmaco as sp
from skpharmaco.base.transformer import exposures_of
from skpharmaco.cohort.arrays import CohortArrays

FIRST, LAST = -30, 120
DAYS = range(1, LAST + 1)


def oracle(fills, window, grace_period=0, stockpiling=False):
    """Take a tablet a day. `fills` are (day, tablets)."""
    if window != "supply":
        return {day + k for day, _ in fills for k in range(window)}
    covered, cupboard = set(), 0
    for today in range(FIRST, 400):
        bought = [tablets for day, tablets in fills if day == today]
        cupboard = cupboard + sum(bought) if stockpiling else max([cupboard, *bought])
        if cupboard:
            cupboard -= 1
            covered.update(range(today, today + grace_period + 1))
    return covered


def twins(fills, as_diagnosis=False):
    """Person d has these records, and the event on day d: each is a probe of that day."""
    persons = pd.DataFrame({"person_id": DAYS, "index_date": DAYS, "case": 1})
    records = pd.DataFrame(fills, columns=["date", "days_supply"])
    records = persons[["person_id"]].merge(records, how="cross")
    events = pd.DataFrame({"person_id": DAYS, "date": DAYS, "event": "E"})
    if as_diagnosis:
        events = pd.concat(
            [events, records[["person_id", "date"]].assign(event="A").drop_duplicates()]
        )
    comparator = pd.DataFrame({"person_id": [1], "date": 399, "drug": "B", "days_supply": 1})
    drugs = pd.concat([records.assign(drug="other" if as_diagnosis else "A"), comparator])
    return sp.make_cohort(persons, drugs, events, study_period=(-400, LAST))


def days_in(first, last):
    return {day for a, b in zip(first, last, strict=True) for day in range(a, b + 1)} & set(DAYS)


def exposed_cases(transformer, cohort):
    design = transformer.fit_transform(cohort)
    is_exposed = design.filter(like="exposure__").any(axis=1)
    return set(design["person_id"][is_exposed & (design["outcome"] == 1)])


def at_risk(transformer, cohort):
    days = exposures_of(transformer)[0].days(CohortArrays(cohort))
    return days_in(days.first[days.person == 0], days.last[days.person == 0])


FILLS = st.lists(st.tuples(st.integers(FIRST, 100), st.integers(1, 30)), min_size=1, max_size=6)
RULES = st.one_of(
    st.fixed_dictionaries({"window": st.integers(1, 30)}),
    st.fixed_dictionaries(
        {
            "window": st.just("supply"),
            "grace_period": st.integers(0, 9),
            "stockpiling": st.booleans(),
        }
    ),
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.DesignWarning")
@settings(max_examples=settings().max_examples // 8)
@given(FILLS.map(set).map(sorted), RULES, st.integers(0, 3), st.booleans())
def test_every_design_and_step_exposes_the_days_of_the_oracle(fills, rule, lag, as_diagnosis):
    as_diagnosis &= rule["window"] != "supply"
    sampled, drug = twins(fills, as_diagnosis), "event:A" if as_diagnosis else "A"
    cohort, covered = sampled.drop(columns=["index_date", "case"]), oracle(fills, **rule)
    expected, later = covered & set(DAYS), {day + lag for day in covered} & set(DAYS)

    series = sp.SCCSTransformer(drug, "E", **rule)
    assert exposed_cases(series, cohort) == at_risk(series, cohort) == expected
    for design in (
        sp.CaseCrossoverTransformer,
        sp.CaseTimeControlTransformer,
        sp.CaseControlTransformer,
    ):
        transformer = design(drug, "E", lag=lag, **rule)
        assert exposed_cases(transformer, sampled) == at_risk(transformer, sampled) == later
    trend = sp.TrendInTrendTransformer(drug, "E", period=1, lag=lag, **rule)
    table = trend.fit_transform(cohort)
    assert set(table["period_start"][table["n11"] > 0]) == at_risk(trend, cohort) == later

    kept = cohort.pharmaco.restrict(during=drug, **rule).pharmaco.tables()["persons"]
    assert days_in(kept["observation_start"], kept["observation_end"]) == expected
    window = {"window": "supply" if rule["window"] == "supply" else (1 - rule["window"], 0)}
    using = sampled.pharmaco.add_history("using", drug=drug, **rule | window)
    assert set(using["person_id"][using["using"]]) == expected
    starts = [day for day, _ in fills if day > 5 and not covered & set(range(day - 5, day))]
    observed = cohort.pharmaco.restrict(period=(1, None))
    first = observed.pharmaco.add_first("start", drug=drug, washout=5, **rule)["start"]
    assert first.dropna().unique().tolist() == starts[:1]
    if rule["window"] == "supply":
        episodes = cohort.pharmaco.episodes(rule["grace_period"], stockpiling=rule["stockpiling"])
        assert days_in(episodes["date"], episodes["end_date"]) == expected
        start = fills[0][0]
        first_episode = {day for day in expected if day > start and covered >= {*range(start, day)}}
        new_users = sp.NewUserTransformer(drug, "E", comparator="B", common_period=False, **rule)
        assert exposed_cases(new_users, cohort) == first_episode


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.DesignWarning")
@pytest.mark.parametrize(
    ("transformer", "days"),
    [
        (
            sp.SCCSTransformer("A", "E", window=[(-5, -1), (0, 1), (20, 22)]),
            [10, 11, 30, 31, 32, 33, 34, 53, 54, 55],
        ),
        (
            sp.SCCSTransformer("A", "E", window=[(-2, -1), (21, 23)], overlap="latest"),
            [33, 54, 55, 56],
        ),
        (
            sp.SCCSTransformer("A", "E", window=[(1, 1), (3, None)], anchor="episode"),
            [11, 13, 14, 34, 36, 37],
        ),
        (
            sp.CaseCrossoverTransformer("A", "E", window=2, exposure="any_day"),
            [*range(10, 16), *range(33, 39)],
        ),
        (sp.CaseControlTransformer("A", window=[(2, 3)]), [12, 13, 35, 36]),
        (
            sp.CaseControlTransformer("A", window=[(1, 2)], exposure="supply"),
            [*range(11, 17), *range(34, 40)],
        ),
    ],
)
def test_a_design_hands_over_its_days_at_risk(transformer, days):
    cohort = twins([(10, 5), (33, 5)])
    design = transformer.fit_transform(cohort)
    is_at_risk = design.filter(regex="exposure__(?!A days -)").any(axis=1) & (
        design["outcome"] == 1
    )
    assert sorted(at_risk(transformer, cohort)) == sorted(design["person_id"][is_at_risk]) == days


def test_sequence_symmetry_puts_the_days_after_the_first_use_at_risk():
    cohort = twins([(10, 5), (33, 5)], as_diagnosis=True)
    pairs = sp.SequenceSymmetryTransformer("event:A", "E", window=4, blackout=1)
    with warnings.catch_warnings(action="ignore"):
        assert exposed_cases(pairs, cohort) == at_risk(pairs, cohort) == {12, 13, 14}


def test_restrict_follows_a_stockpile():
    cohort = twins([(1, 30), (11, 30), (21, 30)])
    ends = [
        cohort.pharmaco.restrict(during="A", stockpiling=x)["observation_end"]
        for x in (False, True)
    ]
    assert np.unique(ends).tolist() == [50, 90]
