import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skpharmaco as sp
from skpharmaco.exceptions import NoCasesWarning, RecordWarning
from skpharmaco.inference.randomness import draw_distinct
from skpharmaco.timeline.keys import pack
from skpharmaco.timeline.risk_sets import RiskSets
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
        ({"used_within": 5}, "users_of"),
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
