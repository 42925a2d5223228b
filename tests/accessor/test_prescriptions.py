import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import skpharmaco as sp
from skpharmaco.exceptions import RecordWarning
from tests.series import base_series, sccs_study

KEYS = ["person_id", "date", "drug", "days_supply"]
FILLS = pd.DataFrame(
    [(1, 1, "A1", 30), (1, 21, "A1", 30), (1, 66, "A1", 10), (1, 80, "A2", 5)], columns=KEYS
)


def spans(episodes):
    return list(zip(episodes["date"], episodes["end_date"], strict=True))


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({}, [(1, 50), (66, 75), (80, 84)]),
        ({"grace_period": 14}, [(1, 64), (66, 89), (80, 98)]),
        ({"grace_period": 15}, [(1, 90), (80, 99)]),
        ({"stockpiling": True}, [(1, 60), (66, 75), (80, 84)]),
        ({"stockpiling": True, "grace_period": 5}, [(1, 80), (80, 89)]),
        ({"drug": "A*", "grace_period": 4}, [(1, 54), (66, 88)]),
        ({"drug": {"second": ["A2"]}, "days_supply": "1w"}, [(80, 86)]),
    ],
)
def test_episodes_by_hand(arguments, expected):
    assert spans(FILLS.pharmaco.episodes(**arguments)) == expected


def day_by_day(fills, grace, stockpiling):
    """Count the tablets in the cupboard each day."""
    stock, last_taken, runs = 0, -1_000, []
    for day in range(-20, 250):
        today = [days for date, days in fills if date == day]
        stock = stock + sum(today) if stockpiling else max([stock, *today])
        if stock:
            stock, last_taken = stock - 1, day
        if day - last_taken <= grace:
            if not runs or runs[-1][1] < day - 1:
                runs.append([day, day, 0, 0])
            runs[-1][1:] = day, runs[-1][2] + len(today), runs[-1][3] + sum(today)
    return runs


fills = st.tuples(
    st.integers(1, 2), st.integers(-20, 40), st.sampled_from("AB"), st.integers(1, 15)
)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.lists(fills, min_size=1, max_size=12, unique=True), st.integers(0, 5), st.booleans())
def test_episodes_equal_a_count_of_tablets(rows, grace, stockpiling):
    expected = [
        [person, first, drug, *rest]
        for person, drug in sorted({(row[0], row[2]) for row in rows})
        for first, *rest in day_by_day(
            [(row[1], row[3]) for row in rows if (row[0], row[2]) == (person, drug)],
            grace,
            stockpiling,
        )
    ]
    episodes = pd.DataFrame(rows, columns=KEYS).pharmaco.episodes(grace, stockpiling=stockpiling)
    assert episodes.to_numpy().tolist() == expected


@pytest.mark.filterwarnings("ignore:Refills of .* often come late")
def test_episodes_are_the_days_that_a_transformer_calls_supply():
    registry = sp.datasets.make_registry(1_000, event_rate=0.05)
    episodes = registry.prescriptions.pharmaco.episodes("2w")
    assert_frame_equal(
        registry.cohort().take([*range(1_000), 0, 1]).pharmaco.episodes("2w"), episodes
    )
    study = sccs_study("wald", drug="N05AH03", event="stroke", window="supply", age_bands=[])
    joined = study.fit(sp.make_cohort(registry.persons, episodes, registry.events))[-1].coef_
    study.set_params(sccstransformer__grace_period="2w")
    assert study.fit(registry.cohort())[-1].coef_ == pytest.approx(joined)


def test_a_duplicate_is_not_stockpiled():
    with pytest.warns(RecordWarning, match="duplicate"):
        assert spans(FILLS.take([0, 0]).pharmaco.episodes(stockpiling=True)) == [(1, 30)]


def test_episodes_of_no_prescriptions():
    assert len(FILLS.iloc[:0].pharmaco.episodes(stockpiling=True)) == 0


@pytest.mark.filterwarnings("ignore:.*implausibly long supply")
def test_episodes_need_a_sound_supply():
    with pytest.raises(sp.DesignError, match="days_supply"):
        FILLS.drop(columns="days_supply").pharmaco.episodes()
    with pytest.raises(sp.RecordError, match="covers no day"):
        FILLS.assign(days_supply=0).pharmaco.episodes()
    with pytest.raises(sp.RecordError, match="add up to over"):
        FILLS.assign(days_supply=999_999).pharmaco.episodes(stockpiling=True)


def test_validate_names_every_problem_and_changes_nothing():
    table = FILLS.assign(date="2020-01-31")
    assert table.pharmaco.validate()["date"].tolist() == [pd.Timestamp("2020-01-31")] * 4
    assert table["date"].tolist() == ["2020-01-31"] * 4
    with pytest.raises(sp.RecordError, match=r"(?s)2 problems.*prescriptions\.date.*days_supply"):
        FILLS.assign(date=[1, None, 2, 3], days_supply=-1).pharmaco.validate()
    for table in base_series().values():
        assert_frame_equal(table.pharmaco.validate(), table)
