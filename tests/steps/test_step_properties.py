"""Each step, and random chains of them, against the day-by-day oracle."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skpharmaco as sp
from tests.steps import oracle

pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")

DAY, LENGTH = st.integers(0, 40), st.integers(0, 8)


def records(codes):
    rows = st.lists(st.tuples(DAY, st.sampled_from(codes), LENGTH, st.integers(1, 3)), max_size=6)
    return rows.map(lambda own: sorted({(day, c, day + n, dose) for day, c, n, dose in own}))


def maybe(values):
    return st.none() | values


PERSONS = st.lists(
    st.tuples(
        st.lists(st.tuples(st.integers(-5, 25), st.integers(5, 40)), min_size=1, max_size=3),
        records("AB"),
        records("xy"),
    ),
    min_size=2,
    max_size=6,
)
DRUG, EVENT = st.sampled_from([["A"], ["A", "B"]]), st.sampled_from([["x"], ["y"], ["x", "y"]])
CODES = st.tuples(DRUG, maybe(EVENT)) | st.tuples(st.none(), EVENT)
WINDOW = st.tuples(maybe(st.integers(-15, 0)), maybe(st.integers(-1, 5))).filter(
    lambda pair: pair != (0, -1)
)


class Study:
    """A cohort and its oracle, side by side."""

    def __init__(self, persons):
        persons = [*persons, ([(0, 40)], *([(9, c, 9, 1) for c in own] for own in ("AB", "xy")))]
        periods = [(k, a, a + n) for k, own in enumerate(persons) for a, n in own[0]]
        fills, events = (
            pd.DataFrame(
                [(k, *row) for k, own in enumerate(persons) for row in own[place]],
                columns=["person_id", "date", code, "end_date", "dose"],
            )
            for place, code in ((1, "drug"), (2, "event"))
        )
        names = ["person_id", "observation_start", "observation_end"]
        self.cohort = sp.make_cohort(pd.DataFrame(periods, columns=names), fills, events)
        self.persons = {
            k: oracle.Person({a + d for a, n in spells for d in range(n + 1)}, *own)
            for k, (spells, *own) in enumerate(persons)
        }
        self.n_extract, self.dates, self.columns, self.kept = len(persons), [], [], {}

    def add_first(self, draw):
        name, (drug, event) = f"c{len(self.columns)}", draw(CODES)
        arguments = {"drug": drug, "event": event, "washout": draw(maybe(LENGTH))}
        if self.dates:
            since = st.tuples(st.sampled_from(self.dates), st.integers(-5, 5))
            arguments |= {
                "since": draw(maybe(since)),
                "confirm_within": draw(maybe(DAY.filter(bool))),
            }
        self.cohort = self.cohort.pharmaco.add_first(name, **arguments)
        for person in self.persons.values():
            oracle.add_first(person, name, **arguments)
        self.dates.append(name)
        self.columns.append(name)

    def add_history(self, draw):
        name, (drug, event) = f"c{len(self.columns)}", draw(CODES)
        arguments = {
            "drug": drug,
            "event": event,
            "anchor": draw(st.sampled_from(self.dates)),
            "window": draw(WINDOW),
            "measure": draw(
                st.sampled_from(["any", "count", "days_since", "dose", ("last", "dose")])
            ),
        }
        self.cohort = self.cohort.pharmaco.add_history(name, **arguments)
        for person in self.persons.values():
            oracle.add_history(person, name, **arguments)
        self.columns.append(name)

    def keep(self, draw):
        key, label = draw(st.sampled_from(self.columns)), f"step {len(self.kept)}"
        self.cohort = self.cohort.pharmaco.keep(lambda c: c[key] > 0, label)
        self.persons = {k: p for k, p in self.persons.items() if (p.columns[key] or 0) > 0}
        self.kept[label] = [len(self.persons), sum(len(p.days) for p in self.persons.values())]

    def restrict(self, draw):
        column = st.sampled_from(self.dates)
        date = column | st.tuples(column, st.integers(-10, 10))
        choices = {
            "prior_observation": LENGTH,
            "period": st.tuples(st.integers(0, 15), st.integers(15, 50)),
            "since": date,
            "until": date,
            "during": DRUG,
            "outside": EVENT,
        }
        chosen = draw(st.sets(st.sampled_from(list(choices)), min_size=1, max_size=3))
        rules = {key: draw(choices[key]) if key in chosen else None for key in choices}
        rules["grace_period"] = draw(LENGTH) if "during" in chosen else 0
        spare = draw(maybe(EVENT)) if "outside" in chosen else None
        self.cohort = self.cohort.pharmaco.restrict(**rules, keep_stays_of=spare)
        for person in self.persons.values():
            oracle.restrict(person, **rules, spare=spare)
        self.persons = {k: person for k, person in self.persons.items() if person.days}

    def check(self):
        days = {}
        for row in self.cohort.pharmaco.tables()["persons"].itertuples():
            own = range(row.observation_start, row.observation_end + 1)
            days.setdefault(row.person_id, set()).update(own)
        assert days == {k: person.days for k, person in self.persons.items()}
        for key in self.columns:
            found = [None if pd.isna(value) else value for value in self.cohort[key]]
            assert found == [person.columns[key] for person in self.persons.values()]


@pytest.mark.slow
@given(PERSONS, st.data())
def test_any_chain_of_steps_is_the_oracles_and_so_is_its_attrition(persons, data):
    study = Study(persons)
    steps = st.sampled_from([study.add_first, study.add_history, study.keep, study.restrict])
    for step in [study.add_first, *data.draw(st.lists(steps, min_size=2, max_size=4))]:
        step(data.draw)
        study.check()
    table = sp.CaseCrossoverTransformer("A", "x", window=2).attrition(study.cohort)
    assert table["persons"].iloc[0] == study.n_extract
    assert table["persons"].is_monotonic_decreasing
    assert not table["step"].str.contains("by hand").any()
    kept = table[table["step"].isin(study.kept)]
    assert list(kept["step"]) == list(study.kept)
    assert kept[["persons", "days"]].to_numpy().tolist() == list(study.kept.values())


@pytest.mark.slow
@settings(max_examples=max(settings().max_examples // 4, 1))
@given(PERSONS, st.data())
def test_a_matched_date_is_an_observed_day_that_somebody_has(persons, data):
    study = Study(persons)
    study.add_first(data.draw)
    found = study.cohort.pharmaco.add_matched_date("day", like="c0", random_state=0)["day"]
    pool = {person.columns["c0"] for person in study.persons.values()}
    for day, person in zip(found, study.persons.values(), strict=True):
        own = person.columns["c0"]
        allowed = {own} if own is not None else (pool & person.days or {None})
        assert (None if pd.isna(day) else day) in allowed
