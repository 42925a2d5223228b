"""`plant`: the rate, the effect, and what a scenario does."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import DesignError, DesignWarning
from tests.validation.stress.simulator import simulate

N = 4_000


@cache
def grid(**options):
    """For 1,000 days, even persons have a course of ten packs from day 300, and one from 900."""
    starts = [*range(300, 600, 30), 900]
    fills = pd.MultiIndex.from_product([range(0, N, 2), starts], names=["person_id", "date"])
    fills = fills.to_frame(index=False).assign(drug="A", end_date=lambda x: x["date"] + 29)
    persons = pd.DataFrame({"person_id": range(N), "death_date": [500] + [None] * (N - 1)})
    other = pd.DataFrame({"person_id": range(N), "date": 990, "event": "cough"})
    options = {"after_death": "cut", **options}
    return sp.make_cohort(persons, fills, other, study_period=(0, 999), **options)


def records(cohort, name="events", **codes):
    lists = pd.Series(cohort[name].tolist(), cohort["person_id"]).explode().dropna()
    table = pd.DataFrame(lists.tolist(), lists.index).reset_index()
    return table.query(" and ".join(f"{k} == {v!r}" for k, v in codes.items()))


def planted(cohort=None, *, ratio=1, baseline_rate=0.1, **options):
    cohort = grid() if cohort is None else cohort
    cohort = sp.plant(
        cohort, "A", "bleed", ratio=ratio, baseline_rate=baseline_rate, random_state=0, **options
    )
    return cohort, records(cohort, event="bleed")


def is_near(count, expected):
    return abs(count - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize(
    ("options", "ratio", "days"),
    [
        ({"window": 10}, 4, 110),
        ({"window": "supply"}, 0.25, 330),
        ({"window": "supply", "grace_period": 50}, 3, 430),
        ({"window": (0, 99), "anchor": "episode"}, 3, 130),
    ],
)
def test_events_come_at_the_rate_times_the_ratio(options, ratio, days):
    events = planted(ratio=ratio, baseline_rate=0.365, **options)[1]
    is_user = events["person_id"] % 2 == 0
    assert is_near((~is_user).sum(), N / 2)
    assert is_near(is_user.sum(), N / 2 * (1 + (ratio - 1) * days / 1000))


def test_all_else_stays_and_the_attrition_tells():
    before = grid().copy(deep=True)
    cohort = planted()[0]
    pd.testing.assert_frame_equal(grid(), before)
    pd.testing.assert_frame_equal(cohort.drop(columns="events"), before.drop(columns="events"))
    assert len(records(cohort, event="cough")) == N
    assert sp.SCCSTransformer("A", "bleed").attrition(cohort)["step"].str.contains("simul").any()
    pd.testing.assert_frame_equal(cohort, planted()[0])


@pytest.mark.slow
@pytest.mark.parametrize("after_death", ["cut", "keep"])
def test_a_fatal_event_ends_the_records(after_death):
    cohort, events = planted(grid(after_death=after_death), scenario={"fatal": 0.5})
    dead = cohort.set_index("person_id").dropna(subset="death_date").drop(0)
    assert is_near(len(dead), len(events) / 2)
    lags = dead["death_date"] - events.groupby("person_id")["date"].max()[dead.index]
    assert lags.min() == 0
    assert 11 < lags.mean() < 16
    assert (dead["observation_end"] == (dead["death_date"] if after_death == "cut" else 999)).all()
    assert after_death == "keep" or dead["censored"].all()
    fills = records(cohort, "prescriptions", drug="A").join(dead["death_date"], on="person_id")
    assert not (fills["date"] > fills["death_date"]).any()


def around_first_event(scenario):
    cohort, events = planted(scenario=scenario)
    onset = events.groupby("person_id")["date"].min().rename("onset").drop(0, errors="ignore")
    fills = records(cohort, "prescriptions", drug="A")
    assert (fills["end_date"] == fills["date"] + 29).all()
    assert (
        fills[~fills["person_id"].isin([0, *onset.index])].value_counts("person_id") == 11
    ).all()
    return onset, fills.join(onset, on="person_id", how="inner")


def test_a_stop_ends_the_course_and_spares_the_next():
    fills = around_first_event({"stop": 1})[1].query("300 <= onset < 570")
    assert fills.query("onset < date < 700").empty
    assert (fills.groupby("person_id")["date"].max() >= 900).mean() > 0.95


def test_a_deterred_person_ends_their_course_and_starts_no_other():
    onset, fills = around_first_event({"deter": 1})
    onset = onset[onset.index % 2 == 0]
    expected = np.select([onset < 300, onset < 900], [0, 10], 11)
    assert (fills.value_counts("person_id").reindex(onset.index, fill_value=0) == expected).all()


def test_a_prompted_person_gets_a_real_course():
    onset, fills = around_first_event({"prompt": 1})
    starts = fills[fills["person_id"] % 2 == 1].groupby("person_id")["date"].min()
    lags = (starts - onset)[(onset.index % 2 == 1) & (onset < 960)]
    assert (lags.min(), lags.max(), lags.isna().sum()) == (1, 30, 0)


@pytest.mark.slow
def test_cases_alone_keep_their_counts_and_history_stays():
    days = np.random.default_rng(0).integers([-5, 0, 500], [-4, 500, 1000], (N // 2, 3))
    rows = {"person_id": np.repeat(range(0, N, 2), 3), "date": days.ravel()}
    fills = records(grid(), "prescriptions", drug="A")
    cases = sp.make_cohort(
        None, fills, pd.DataFrame(rows).assign(event="bleed"), study_period=(0, 999)
    )
    events = planted(cases, ratio=2, baseline_rate=None)[1]
    assert (events["date"] == -5).sum() == N // 2
    assert (events.groupby("person_id")["date"].nunique() == 3).all()
    assert is_near(events["date"].between(300, 599).sum(), N * (2 * 280 + 20) / (1000 + 308))
    with pytest.warns(DesignWarning, match="Everybody in this cohort has the event"):
        planted(cases, baseline_rate=None, scenario="observed")
    with pytest.warns(DesignWarning, match="applied to these persons alone"):
        planted(cases, baseline_rate=0.01)


def test_a_rate_that_fills_the_days_is_questioned():
    with pytest.warns(DesignWarning, match="lower than was asked for.*per person-year"):
        sp.plant(grid().iloc[:20], "A", "bleed", ratio=3, baseline_rate=15)


@pytest.mark.parametrize(("drug", "event"), [("A", "drug:A"), ("event:cough", "cough")])
def test_a_record_cannot_be_both_the_drug_and_the_event(drug, event):
    with pytest.raises(DesignError, match="both the drug"):
        sp.plant(grid(), drug, event, ratio=2)


@pytest.mark.slow
def test_the_baseline_is_like_the_real_one():
    real = simulate(["season", "age", "frailty", "weekdays", "repeats"], 20_000, seed=0).cohort()
    fresh = sp.plant(real, "drug", "event", ratio=3, random_state=0)

    def features(cohort):
        events = records(cohort, event="event").astype({"date": "datetime64[s]"})
        gap = events.groupby("person_id")["date"].diff().dt.days
        onsets = events[~(gap <= 90)]
        is_old = cohort["birth_date"].dt.year[onsets["person_id"]] < 1940
        in_winter = onsets["date"].dt.month.isin([12, 1, 2])
        counts = [is_old, in_winter, onsets["date"].dt.day_of_week > 4, gap > 90]
        return np.array([len(onsets), *map(sum, counts)]), len(events) / len(onsets)

    (counts, codes), (real_counts, real_codes) = features(fresh), features(real)
    assert (abs(counts - real_counts) < 3 * np.sqrt(counts + real_counts)).all()
    assert codes == pytest.approx(real_codes, rel=0.06)


def test_an_event_that_never_recurs_is_planted_once():
    rng = np.random.default_rng(0)
    events = pd.DataFrame({"person_id": range(N // 3), "date": rng.integers(0, 1000, N // 3)})
    persons, fills = grid()[["person_id"]], records(grid(), "prescriptions", drug="A")
    cohort = sp.make_cohort(persons, fills, events.assign(event="bleed"), study_period=(0, 999))
    fresh = planted(cohort, baseline_rate=None)[1]
    assert fresh["person_id"].is_unique
    assert is_near(len(fresh), N / 3)


def test_a_marker_drug_is_planted_among_the_prescriptions():
    cohort = sp.plant(grid(), "A", "drug:B*", ratio=1, baseline_rate=0.365, random_state=0)
    assert is_near(len(records(cohort, "prescriptions", drug="B")), N)
    assert cohort["events"].equals(grid()["events"])


def test_steps_that_were_taken_beforehand_are_questioned():
    cohort = planted()[0]
    with pytest.warns(DesignWarning, match="'onset', from the real events"):
        planted(cohort.pharmaco.add_first("onset", event="bleed"))
    users = cohort.pharmaco.add_first("start", drug="A").pharmaco.keep("start", "users")
    planted(users, scenario={"fatal": 0.1})
    with pytest.warns(DesignWarning, match="'start', from the real prescriptions"):
        planted(users, scenario={"deter": 0.1})
    with pytest.raises(DesignError, match="SampleControls"):
        planted(sp.sample_controls(cohort, event="bleed", random_state=0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ratio": 0}, "ratio must be a number above 0"),
        ({"baseline_rate": None}, "bleed"),
        ({"baseline_rate": 50_000}, "per person-year"),
        ({"scenario": {"fatal": 20}}, "from 0 to 1"),
        ({"scenario": {"kill": 0.2}}, "'fatal', 'stop', 'prompt' and 'deter'"),
        ({"window": (-7, -1)}, "before the prescription"),
        ({"window": (800, 900)}, "nobody is observed on days 800 to 900"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(DesignError, match=words):
        planted(**options)
