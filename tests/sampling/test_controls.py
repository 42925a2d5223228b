import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skpharmaco as sp
from skpharmaco.exceptions import NoCasesWarning, RecordWarning
from skpharmaco.inference.randomness import draw_distinct
from skpharmaco.sampling.draws import RiskSets
from skpharmaco.timeline.keys import pack
from tests.series import as_dates

quiet = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")


def small_cohort(periods, events, **columns):
    persons = pd.DataFrame(periods, columns=["person_id", "observation_start", "observation_end"])
    events = pd.DataFrame(events, columns=["person_id", "date"]).assign(event="bleed")
    return sp.make_cohort(persons.assign(**columns), events=events)


def controls_by_case(matched):
    return {
        rows["person_id"].iloc[0]: rows["person_id"].iloc[1:].tolist()
        for _, rows in matched.groupby("match_id")
    }


def random_tables(seed, n=60):
    rng = np.random.default_rng(seed)
    edges = np.sort([rng.choice(np.arange(-70, 70, 2), 4, replace=False) for _ in range(n)])
    persons = pd.DataFrame(
        {
            "person_id": np.repeat(np.arange(n), 2),
            "observation_start": edges[:, ::2].ravel(),
            "observation_end": edges[:, 1::2].ravel(),
            "sex": np.repeat(rng.choice(["F", "M"], n), 2),
        }
    )

    def records(size, **code):
        columns = {"person_id": rng.integers(n, size=size), "date": rng.integers(-70, 70, size)}
        return pd.DataFrame(columns | code).drop_duplicates()

    prescriptions = records(8 * n, drug=rng.choice(["A", "B"], 8 * n))
    return {"persons": persons, "prescriptions": prescriptions, "events": records(n, event="bleed")}


def risk_sets_one_by_one(tables, prior_observation=0, users_of=None, used_within=None):
    periods = list(tables["persons"].itertuples())
    sex = {row.person_id: row.sex for row in periods}
    onset = tables["events"].groupby("person_id")["date"].min().to_dict()
    used = [row for row in tables["prescriptions"].itertuples() if row.drug == users_of]

    def eligible(day):
        observed = {
            row.person_id
            for row in periods
            if row.observation_start + prior_observation <= day <= row.observation_end
        }
        users = {row.person_id for row in used if 0 <= day - row.date < (used_within or np.inf)}
        return observed & users if users_of else observed

    sets = {
        case: sorted(p for p in eligible(day) if sex[p] == sex[case] and onset.get(p, 999) > day)
        for case, day in onset.items()
        if case in eligible(day)
    }
    return {case: controls for case, controls in sets.items() if controls}


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"prior_observation": 9},
        {"users_of": "A"},
        {"users_of": "A", "used_within": 20, "prior_observation": 3},
    ],
)
def test_asking_for_everybody_gives_the_risk_sets_found_one_by_one(seed, rules):
    tables = random_tables(seed)
    matched = sp.sample_controls(sp.make_cohort(**tables), n_controls=99, match_on="sex", **rules)
    assert controls_by_case(matched) == risk_sets_one_by_one(tables, **rules) != {}


@pytest.mark.parametrize("group", [0, 1 << 33])
def test_the_tree_finds_every_interval_that_holds_a_key(group):
    rng, base = np.random.default_rng(0), pack(group, 0)
    first = base + rng.integers(-40, 40, 300)
    last, keys = first + rng.geometric(0.2, 300) - 1, base + np.arange(-45, 60)
    sets = RiskSets.find(first, last, keys)
    for k, (key, size) in enumerate(zip(keys, sets.sizes, strict=True)):
        found = sets.members(np.full(size, k), np.arange(size))
        assert sorted(found) == np.flatnonzero((first <= key) & (key <= last)).tolist()


@pytest.mark.parametrize(("size", "n_subsets"), [(5, 10), (7, 35)])
def test_every_subset_of_a_risk_set_is_equally_likely(size, n_subsets):
    urn, number = draw_distinct(np.random.default_rng(0), np.full(7_000, size), 3)
    assert (urn == np.repeat(np.arange(7_000), 3)).all()
    subsets = Counter(map(frozenset, number.reshape(-1, 3).tolist()))
    assert len(subsets) == n_subsets
    assert stats.chisquare(list(subsets.values())).pvalue > 0.001


def test_short_sets_are_kept_and_a_case_without_controls_is_dropped_and_counted():
    periods = [(1, 1, 100), (2, 1, 40), (3, 1, 40), (4, 50, 100), (5, 50, 100)]
    cohort = small_cohort(periods, [(1, 30), (4, 60), (5, 20)])
    with pytest.warns(RecordWarning, match="without an eligible control"):
        matched = sp.sample_controls(cohort, n_controls=4)
    assert controls_by_case(matched) == {1: [2, 3]}
    attrition = sp.SCCSTransformer().attrition(matched).set_index("step")["set_aside"]
    for reason in ("outside observation", "without an eligible control", "fewer than 4 controls"):
        assert attrition.filter(like=reason).tolist() == [1]


@quiet
def test_a_later_case_is_eligible_and_an_unobserved_or_same_day_one_is_not():
    periods = [(1, 1, 99), (2, 1, 99), (3, 1, 99), (4, 31, 99), (5, 1, 29), (6, 30, 30)]
    cohort = small_cohort([*periods, (7, 1, 29), (7, 31, 99)], [(1, 30), (2, 31), (3, 30)])
    assert controls_by_case(sp.sample_controls(cohort)) == {1: [2, 6], 2: [4, 7], 3: [2, 6]}


@quiet
def test_cases_and_controls_need_the_same_prior_observation():
    cohort = small_cohort([(1, 20, 99), (2, 21, 99), (3, 20, 99), (4, 21, 99)], [(1, 30), (2, 30)])
    assert controls_by_case(sp.sample_controls(cohort, prior_observation=10)) == {1: [3]}


@quiet
def test_a_seed_gives_the_same_sets_for_any_row_order_or_form():
    tables = random_tables(0)
    cohort = sp.make_cohort(**tables)
    before = cohort.copy()

    def sample(records, seed=1):
        return controls_by_case(sp.sample_controls(records, match_on=["sex"], random_state=seed))

    shuffled, dated = cohort.sample(frac=1, random_state=0), as_dates(tables, "1970-01-01")
    for same in (cohort, shuffled, sp.stack_records(**tables), sp.make_cohort(**dated)):
        assert sample(same) == sample(cohort)
    assert sample(cohort, seed=2) != sample(cohort)
    pd.testing.assert_frame_equal(cohort, before)
    assert cohort.attrs == before.attrs


@quiet
def test_sets_share_a_birth_year_a_sex_and_the_day_of_the_event():
    registry = sp.datasets.make_registry(3_000)
    matched = sp.sample_controls(
        registry.cohort(), event="stroke", match_on=("sex", "birth_year"), random_state=0
    )
    assert (matched["birth_year"] == matched["birth_date"].dt.year).all()
    sets = matched.groupby("match_id")
    assert (sets[["sex", "birth_year", "index_date"]].nunique() == 1).all(axis=None)
    assert (sets["case"].sum() == 1).all()
    assert (sets["person_id"].nunique() == sets.size()).all()
    assert sets.size().median() == sets.size().max() == 5
    onset = registry.events.query("event == 'stroke'").groupby("person_id")["date"].min()
    cases = matched[matched["case"]]
    assert (cases["index_date"] == cases["person_id"].map(onset)).all()


@pytest.mark.parametrize("ids", [[2**53, 2**53 + 1], ["007", "7"]])
def test_ids_keep_their_values(ids):
    cohort = small_cohort([(each, 1, 9) for each in ids], [(ids[1], 5)])
    assert sp.sample_controls(cohort, n_controls=1)["person_id"].tolist() == ids[::-1]


@pytest.mark.parametrize("rows", [[], [1], [0]])
def test_no_case_or_no_control_gives_an_empty_cohort(rows):
    cohort = small_cohort([(1, 1, 9), (2, 1, 9)], [(1, 5)], sex="F").take(rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        matched = sp.sample_controls(cohort, match_on="sex")
    assert NoCasesWarning in [each.category for each in caught]
    assert len(matched) == 0
    assert list(matched.columns) == [*cohort.columns, "index_date", "case", "match_id"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_controls": 0}, "n_controls"),
        ({"n_controls": 1.5}, "n_controls"),
        ({"match_on": ["region"]}, "region"),
        ({"match_on": [1]}, "match_on"),
        ({"match_on": "birth_year"}, "birth_date"),
        ({"match_on": "sex"}, "persons.sex is missing"),
        ({"event": "blead"}, "bleed"),
        ({"prior_observation": -1}, "prior_observation"),
        ({"random_state": "seed"}, "random_state"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    cohort = small_cohort([(1, 1, 9), (2, 1, 9)], [(1, 5)], sex=["F", None])
    with pytest.raises((sp.DesignError, sp.RecordError), match=message):
        sp.sample_controls(cohort, **arguments)


def test_a_matched_cohort_is_not_sampled_again():
    matched = sp.sample_controls(small_cohort([(1, 1, 9), (2, 1, 9)], [(1, 5)]), n_controls=1)
    with pytest.raises(sp.DesignError, match="already has"):
        sp.sample_controls(matched)


@quiet
def test_too_many_controls_are_refused_before_they_are_drawn(monkeypatch):
    monkeypatch.setenv("SKPHARMACO_MAX_ROWS", "50")
    with pytest.raises(sp.DesignError, match="the limit is 50"):
        sp.sample_controls(sp.make_cohort(**random_tables(0)), n_controls=10**12)


def test_risk_sets_hold_with_keys_too_large_to_pack_with_their_rows():
    first = (1 << 61) + np.array([5, 0, 9, 3, 4, 1, 2, 8])
    sets = RiskSets.find(first, first + 3, np.array([(1 << 61) + 4]))
    members = sets.members(np.zeros(sets.sizes[0], dtype=int), np.arange(sets.sizes[0]))
    assert sorted(members) == [3, 4, 5, 6]


def entered_tables(seed):
    tables, rng = random_tables(seed, 120), np.random.default_rng(seed)
    columns = {
        "start": np.where(rng.random(120) < 0.2, np.nan, rng.integers(-80, 20, 120)),
        "score": rng.integers(0, 12, 120) / 10,
        "birth_date": rng.integers(-900, -800, 120),
        "visits": rng.integers(3, size=120),
    }
    persons = tables["persons"].assign(**{key: np.repeat(v, 2) for key, v in columns.items()})
    return tables | {"persons": persons}


def nested_sets_one_by_one(tables, caliper, time_scale):
    periods = tables["persons"].dropna().to_dict("records")
    person = {row["person_id"]: row for row in periods}
    onset = tables["events"].groupby("person_id")["date"].min().to_dict()

    def eligible(p, day):
        own = (row for row in periods if row["person_id"] == p)
        seen = any(row["observation_start"] + 2 <= day <= row["observation_end"] for row in own)
        return seen and day >= person[p]["start"]

    members = set()
    for case in (p for p in person if p in onset and eligible(p, onset[p])):
        for p, row in person.items():
            day = onset[case] + (time_scale == "entry") * (row["start"] - person[case]["start"])
            near = all(round(abs(row[k] - person[case][k]), 6) <= d for k, d in caliper.items())
            if near and eligible(p, day) and onset.get(p, 999) > day:
                members |= {(case, case, onset[case]), (case, p, day)}
    return members


def members_of(matched):
    case = matched.groupby("match_id")["person_id"].transform("first")
    return set(zip(case, matched["person_id"], matched["index_date"], strict=True))


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("time_scale", ["calendar", "entry"])
@pytest.mark.parametrize(
    "caliper",
    [
        {},
        {"score": 0.1},
        {"visits": 0, "start": 30},
        {"birth_date": 40, "score": 0.5, "start": 50, "visits": 1},
    ],
)
def test_calipers_and_entry_give_the_risk_sets_found_one_by_one(caliper, time_scale):
    tables = entered_tables(len(caliper))
    cohort, expected = sp.make_cohort(**tables), nested_sets_one_by_one(tables, caliper, time_scale)
    rules = {"caliper": caliper, "entry": "start", "time_scale": time_scale, "prior_observation": 2}
    everybody = sp.sample_controls(cohort, n_controls=10**6, **rules)
    assert members_of(everybody) == expected != set()
    assert len(everybody) == len(expected)
    few = sp.sample_controls(cohort, n_controls=1, random_state=0, **rules)
    assert members_of(few) <= expected
    assert len(few) == 2 * everybody["case"].sum()
    shuffled = sp.sample_controls(cohort[::-1], n_controls=1, random_state=0, **rules)
    assert members_of(shuffled) == members_of(few)


def test_controls_within_a_caliper_are_equally_likely_however_crowded_its_edges():
    score = np.r_[np.full(3_000, 2.0), np.linspace(1, 3, 12), np.tile([0.9, 3.1], 100)]
    periods = [(k, 1, 9) for k in range(len(score))]
    cohort = small_cohort(periods, [(k, 5) for k in range(3_000)], score=score)
    matched = sp.sample_controls(cohort, n_controls=2, caliper={"score": 1}, random_state=0)
    drawn = matched.loc[~matched["case"], "person_id"].value_counts()
    assert sorted(drawn.index) == list(range(3_000, 3_012))
    assert drawn.sum() == 6_000
    assert stats.chisquare(drawn).pvalue > 0.001


@quiet
@pytest.mark.parametrize("caliper", [{"birth_date": "2y"}, {"birth_year": 1}])
def test_a_caliper_on_birth(caliper):
    cohort = sp.datasets.make_registry(2_000).cohort()
    matched = sp.sample_controls(cohort, event="stroke", caliper=caliper, random_state=0)
    (key,) = caliper
    apart = (matched[key] - matched.groupby("match_id")[key].transform("first")).abs().max()
    assert apart == 1 if key == "birth_year" else 700 < apart.days <= 730


def test_those_who_never_enter_and_earlier_cases_reach_the_attrition():
    periods = [(k, 1, 100) for k in range(5)]
    cohort = small_cohort(periods, [(0, 30), (1, 30), (2, 30)], start=[None, 31, 30, 10, 40])
    with pytest.warns(RecordWarning, match="first event is before 'start'"):
        matched = sp.sample_controls(cohort, n_controls=1, entry="start")
    assert controls_by_case(matched) == {2: [3]}
    assert matched["observation_start"].tolist() == [1, 1]
    table = sp.SCCSTransformer().attrition(matched)
    rows = table[table["step"].str.contains("'start'")]
    assert rows[["persons", "days", "set_aside"]].to_numpy().tolist() == [[4, 400, 1]] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"caliper": "2y"}, "each column its distance"),
        ({"caliper": {"sex": 1}}, "numbers or dates"),
        ({"caliper": {"birth_year": "2y"}}, "units of that column"),
        ({"caliper": {"birth_date": -1}}, "must be from 0"),
        ({"caliper": {"weight": 1}}, "needs the column 'weight'"),
        ({"time_scale": "entry"}, "entry=..."),
        ({"time_scale": "age"}, "must be one of"),
        ({"entry": "sex"}, "not a date"),
        ({"entry": "start"}, "needs the column 'start'"),
    ],
)
def test_bad_calipers_and_entries_are_refused(arguments, message):
    cohort = sp.datasets.make_registry(50).cohort()
    with pytest.raises((sp.DesignError, sp.RecordError), match=message):
        sp.sample_controls(cohort, event="stroke", **arguments)


@quiet
def test_an_empty_cohort_takes_a_caliper_and_an_entry():
    cohort = sp.datasets.make_registry(50).cohort().iloc[:0]
    rules = {"caliper": {"birth_date": "1y"}, "entry": "observation_start"}
    with pytest.warns(NoCasesWarning):
        assert len(sp.sample_controls(cohort, event="stroke", **rules)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("caliper", [None, {"birth_date": "20y"}])
def test_a_million_controls_a_case_are_refused(caliper):
    cohort = sp.datasets.make_registry().cohort()
    with pytest.raises(sp.DesignError, match="n_controls"):
        sp.sample_controls(cohort, event="stroke", n_controls=10**6, caliper=caliper)


def test_an_index_named_person_id_changes_no_set():
    cohort = sp.datasets.make_registry(200, event_rate=0.06).cohort()
    indexed = cohort.set_index("person_id", drop=False).sort_values("birth_date")
    sets = [sp.sample_controls(each, event="stroke", random_state=0) for each in (cohort, indexed)]
    pd.testing.assert_frame_equal(*sets)
