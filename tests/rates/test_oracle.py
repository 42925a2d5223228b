"""Rates must equal those of a slow oracle, which looks at every person on every day."""

from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skpharmaco as sp

pytestmark = [
    pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning"),
    pytest.mark.slow,
]

ORIGIN = pd.Timestamp("1969-11-20")
DATES = {day: ORIGIN + pd.Timedelta(days=day) for day in range(-400, 400)}
CUTS = {
    "under 140 days": 0,
    "140 to 149 days": 140,
    "150 to 199 days": 150,
    "200 days and over": 200,
}
STARTS = {
    None: lambda date: None,
    "week": lambda date: date - pd.Timedelta(days=date.weekday()),
    "month": lambda date: date.replace(day=1),
    "quarter": lambda date: date.replace(month=(date.month - 1) // 3 * 3 + 1, day=1),
    "year": lambda date: date.replace(month=1, day=1),
}
PERSON = st.fixed_dictionaries(
    {
        "edges": st.lists(st.integers(0, 150), min_size=2, max_size=6, unique=True).map(sorted),
        "birth": st.integers(-170, 0),
        "sex": st.sampled_from(["F", "M", None]),
        "records": st.dictionaries(st.integers(-20, 160), st.integers(1, 25), max_size=5),
    }
)
PERSONS = st.lists(PERSON, min_size=1, max_size=4)
RULES = st.sampled_from(
    [
        {"event": "E"},
        {"event": "E", "window": 9},
        {"drug": "A"},
        {"drug": "A", "grace_period": 3, "stockpiling": True},
    ]
)
EXAMPLES = settings(max_examples=settings().max_examples // 3)


def spells(person):
    return list(zip(person["edges"][::2], person["edges"][1::2], strict=False))


def observed(person):
    return [day for first, last in spells(person) for day in range(first, last + 1)]


def cohort_of(persons):
    rows = [
        (k, DATES[first], DATES[last], DATES[person["birth"]], person["sex"])
        for k, person in enumerate(persons)
        for first, last in spells(person)
    ]
    columns = ["person_id", "observation_start", "observation_end", "birth_date", "sex"]
    # The last record only makes the codes known.
    records = [(k, DATES[day], n) for k, x in enumerate(persons) for day, n in x["records"].items()]
    records = pd.DataFrame(
        [*records, (0, DATES[399], 1)], columns=["person_id", "date", "days_supply"]
    )
    events = records[["person_id", "date"]].assign(event="E")
    return sp.make_cohort(pd.DataFrame(rows, columns=columns), records.assign(drug="A"), events)


def covered(person, rule, event_days):
    days, used_up = set(), -1000
    for day, supply in sorted(person["records"].items()):
        first = max(day, used_up) if rule.get("stockpiling") else day
        used_up = first + (supply if "drug" in rule else rule.get("window", event_days))
        days |= set(range(first, used_up + rule.get("grace_period", 0)))
    return days


def band(person, day):
    return [label for label, cut in CUTS.items() if day - person["birth"] >= cut][-1]


def by_stratum(table, time, *columns):
    when = table[time] if time in table else [None] * len(table)
    keys = zip(when, table["age_band"], table["sex"].astype(object).fillna("?"), strict=True)
    return dict(zip(keys, zip(*(table[key] for key in columns), strict=True), strict=True))


@pytest.mark.slow
@EXAMPLES
@given(PERSONS, RULES, st.sampled_from(list(STARTS)), st.sampled_from(["all", 0, 1, 12, 12]))
def test_incidence_equals_the_oracle_and_adds_up(persons, rule, period, washout):
    days, events = Counter(), Counter()
    for person in persons:
        used, records = covered(person, rule, 1), person["records"]
        for day in observed(person):
            if washout == "all":
                at_risk = all(day <= record for record in records)
            else:
                at_risk = not used & set(range(day - washout, day))
            if at_risk:
                stratum = STARTS[period](DATES[day]), band(person, day), person["sex"] or "?"
                days[stratum] += 1
                events[stratum] += day in records
    rates = cohort_of(persons).pharmaco.incidence
    table = rates(**rule, washout=washout, period=period, by="sex", age_bands=[140, 150, 200])
    table["days"] = (table["person_years"] * 365.25).round(6)
    assert by_stratum(table, "period", "events", "days") == {k: (events[k], days[k]) for k in days}
    total = rates(**rule, washout=washout)[["events", "person_years"]].sum()
    np.testing.assert_allclose(table[["events", "person_years"]].sum(), total)
    if period is not None:
        seen = {day for person in persons for day in observed(person)}
        short = {STARTS[period](date) for day, date in DATES.items() if day not in seen}
        assert table["partial"].tolist() == [start in short for start in table["period"]]


@pytest.mark.slow
@EXAMPLES
@given(PERSONS, RULES, st.sampled_from([*STARTS, "on", "on"]), st.sets(st.integers(0, 150)))
def test_prevalence_equals_the_oracle_and_adds_up(persons, rule, period, on):
    on, counts = on | {persons[0]["edges"][0]}, defaultdict(lambda: np.zeros(2, dtype=int))
    for person in persons:
        used, by_period = covered(person, rule, 1000), defaultdict(list)
        for day in observed(person):
            if period != "on":
                by_period[STARTS[period](DATES[day])].append(day)
            elif day in on:
                by_period[DATES[day]].append(day)
        for start, days in by_period.items():
            counts[start, band(person, days[0]), person["sex"] or "?"] += (
                bool(used & set(days)),
                1,
            )
    when = {"on": [DATES[day] for day in on]} if period == "on" else {"period": period}
    shares = cohort_of(persons).pharmaco.prevalence
    table = shares(**rule, **when, by="sex", age_bands=[140, 150, 200])
    found = by_stratum(table, "date" if period == "on" else "period", "persons", "population")
    assert found == {stratum: tuple(own) for stratum, own in counts.items()}
    columns = ["persons", "population"]
    assert table[columns].sum().tolist() == shares(**rule, **when)[columns].sum().tolist()
