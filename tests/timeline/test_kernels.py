import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpharmaco.timeline import lookups
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DAY, day_of, pack, person_of, search_in_order
from skpharmaco.timeline.steps import Steps, band_steps, subdivide, tabulate

SPANS = st.lists(st.tuples(st.integers(0, 2), st.integers(-10, 20), st.integers(0, 8)), max_size=8)
PERSON, DAY = (grid.ravel() for grid in np.meshgrid(np.arange(4), np.arange(-12, 32)))


def as_intervals(spans):
    person, first, length = np.array(spans, dtype=np.int64).reshape(-1, 3).T
    return Intervals(person, first, first + length)


def days_in(intervals):
    spans = zip(intervals.person, intervals.first, intervals.last, strict=True)
    return [(who, day) for who, first, last in spans for day in range(first, last + 1)]


def test_keys_hold_the_extreme_days():
    person, day = (
        np.array([0, 0, 2**31 - 1], dtype=np.int32),
        np.array([-MAX_DAY, MAX_DAY, -MAX_DAY]),
    )
    keys = pack(person, day)
    assert (person_of(keys).tolist(), day_of(keys).tolist()) == (person.tolist(), day.tolist())
    assert (np.diff(keys) > 0).all()


@given(SPANS)
def test_intervals_agree_with_sets_of_days(spans):
    days, merged = set(days_in(as_intervals(spans))), as_intervals(spans).merged()
    assert days_in(merged) == sorted(days)
    assert len(merged) == sum((who, day - 1) not in days for who, day in days)
    queries = list(zip(PERSON, DAY, strict=True))
    assert (merged.locate(PERSON, DAY) >= 0).tolist() == [query in days for query in queries]
    covered = [sum((who, day + k) in days for k in range(5)) for who, day in queries]
    assert merged.covered_days(PERSON, DAY, DAY + 4).tolist() == covered
    assert sorted(days_in(merged.gaps()) + days_in(merged)) == days_in(merged.merged(100))


@given(SPANS)
def test_lookups_stay_within_the_person(spans):
    records = sorted(span[:2] for span in spans)
    keys = pack(*np.array(records, dtype=np.int64).reshape(-1, 2).T)
    latest, earliest, counts = [], [], []
    for who, day in zip(PERSON, DAY, strict=True):
        own = {k: when for k, (person, when) in enumerate(records) if person == who}
        latest.append(max((k for k in own if own[k] <= day), default=-1))
        earliest.append(min((k for k in own if own[k] >= day), default=-1))
        counts.append(sum(day <= when <= day + 3 for when in own.values()))
    assert lookups.latest_on_or_before(keys, PERSON, DAY).tolist() == latest
    assert lookups.earliest_on_or_after(keys, PERSON, DAY).tolist() == earliest
    assert lookups.count_between(keys, PERSON, DAY, DAY + 3).tolist() == counts


def test_blocks_leave_no_seams():
    rng = np.random.default_rng(0)
    keys, queries = np.sort(rng.integers(0, 9_000, (2, 20_000)))
    for side in ("left", "right"):
        np.testing.assert_array_equal(
            search_in_order(keys, queries, side), np.searchsorted(keys, queries, side)
        )

    first = rng.integers(0, 100, 20_000)
    periods = Intervals(
        rng.integers(0, 5_000, 20_000), first, first + rng.integers(0, 15, 20_000)
    ).merged()
    cuts = np.arange(7, 120, 7)
    pieces, values = tabulate(periods, {"week": band_steps(periods, 0, cuts)})
    assert days_in(pieces) == days_in(periods)
    np.testing.assert_array_equal(values["week"], pieces.first // 7)
    np.testing.assert_array_equal(values["week"], pieces.last // 7)


@pytest.mark.slow
@given(SPANS, st.lists(SPANS, min_size=2, max_size=4))
def test_adding_steps_to_a_table_is_tabulating_them_with_the_others(spans, functions):
    periods = as_intervals(spans).merged()
    keys = [np.sort(as_intervals(each).first_keys) for each in functions]
    steps = {k: Steps(own, np.arange(len(own)) + 1) for k, own in enumerate(keys)}
    expected, expected_values = tabulate(periods, steps)
    first = {0: steps.pop(0)}
    pieces, values = subdivide(*tabulate(periods, first), steps)
    np.testing.assert_equal(vars(pieces), vars(expected))
    np.testing.assert_equal(values, expected_values)


def test_long_intervals_worked_in_blocks_equal_those_worked_at_once(monkeypatch):
    rng = np.random.default_rng(0)
    spans = rng.integers(0, [20, 200, 9], (2, 300, 3))
    ours, theirs = (as_intervals(own[np.argsort(own[:, 0])]) for own in spans)
    monkeypatch.setattr("skpharmaco.timeline.intervals._BLOCK", 7)
    merged = ours.merged()
    assert days_in(merged) == sorted(set(days_in(ours)))
    assert len(merged.gaps()) == len(merged) - len(set(merged.person))
    both = set(days_in(ours)) & set(days_in(theirs))
    assert days_in(merged.overlap(theirs.merged())) == sorted(both)
