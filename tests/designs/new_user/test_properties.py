"""Random records against the day-by-day oracle, and random scores against a plain loop."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skpharmaco as sp
from skpharmaco.designs.new_user.weights import closest_pairs
from tests.designs.new_user.oracle import LAST_DAY, Person, cohort_of, day_zero, design_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::skpharmaco.exceptions.RecordWarning", "ignore::skpharmaco.exceptions.NoCasesWarning"
)


def random_person(rng):
    def days(most):
        return rng.integers(-8, LAST_DAY + 5, rng.integers(most + 1)).tolist()

    a, b, c, d = np.sort(rng.choice(np.arange(1, LAST_DAY, 2), 4, replace=False)).tolist()
    observed = [[(1, LAST_DAY)], [(a, d)], [(a, b), (c, d)]][rng.choice(3, p=[0.6, 0.2, 0.2])]
    fills = [(day, "AAABBCD"[rng.integers(7)], int(rng.integers(1, 9))) for day in days(7)]
    fills += [(day + int(rng.integers(1, 9)), drug, 5) for day, drug, _ in fills[:2]]
    events = [(day, ["bleed", "C", "x"][rng.integers(3)]) for day in days(4)]
    death = int(rng.integers(observed[0][0], LAST_DAY + 5)) if rng.random() < 0.3 else None
    once = {fill[:2]: fill for fill in fills}
    return Person(observed, list(once.values()), list(set(events)), death)


fewer_examples = settings(max_examples=settings().max_examples // 8)  # Each has 40 persons.
seeds = st.integers(0, 2**32)
shared = {
    "washout": st.sampled_from([0, 1, 5, 12]),
    "event_washout": st.sampled_from(["all", 0, 1, 6]),
    "common_period": st.booleans(),
    "confounder_window": st.sampled_from([(-12, -1), (-30, -5)]),
}
on_supply = {"window": st.just("supply"), "grace_period": st.integers(0, 4)}
fixed = {"window": st.sampled_from([(0, None), (0, 0), (1, 10), (1, None), (4, 20), (9, None)])}
studies = st.fixed_dictionaries(
    shared | on_supply | {"stockpiling": st.booleans()}
) | st.fixed_dictionaries(shared | fixed)


def transformer(arguments):
    return sp.NewUserTransformer("A", "bleed", comparator="B", confounders="all", **arguments)


def codes_of(design):
    """Return each row's set of codes, with their marks."""
    flags = design.filter(like="confounder__").rename(columns=lambda key: key.split("__")[1])
    names = np.array([key.rpartition(":")[2] for key in flags.columns], dtype=object)
    return [sorted(names[row == 1]) for row in flags.to_numpy()]


@pytest.mark.slow
@fewer_examples
@given(seeds, studies)
def test_the_design_matrix_is_the_oracles(seed, arguments):
    rng = np.random.default_rng(seed)
    persons = [random_person(rng) for _ in range(40)]
    design, expected = (
        transformer(arguments).fit_transform(cohort_of(persons)),
        design_of(persons, **arguments),
    )
    assert codes_of(design) == [
        sorted(c.partition(":")[2] for c in row.pop("codes")) for row in expected
    ]
    assert design.iloc[:, :6].to_dict("records") == expected


@pytest.mark.slow
@fewer_examples
@given(seeds, studies)
def test_no_record_after_day_0_changes_who_is_in_or_a_covariate(seed, arguments):
    rng = np.random.default_rng(seed)

    def with_another_future(person):
        if (start := day_zero(person, arguments["washout"])) is None:
            return person
        day, other = start[0], random_person(rng)
        *earlier, (first, _) = (period for period in person.observed if period[0] <= day)
        return replace(
            person,
            observed=[*earlier, (first, day + int(rng.integers(3)) * 10)],
            death=day + int(rng.integers(1, 20)),
            **{
                key: [each for each in getattr(person, key) if each[0] <= day]
                + [each for each in getattr(other, key) if each[0] > day]
                for key in ("fills", "events")
            },
        )

    persons = [random_person(rng) for _ in range(40)]
    one, other = (
        transformer(arguments | {"covariates": "year"}).fit_transform(cohort_of(own))
        for own in (persons, map(with_another_future, persons))
    )
    later = ["days", "outcome", "competing", "end_reason"]
    pd.testing.assert_frame_equal(one.drop(columns=later), other.drop(columns=later))


@given(seeds, st.sampled_from([0.05, 0.5, 100]), st.sampled_from([0, 1, 12]))
def test_matching_takes_the_closest_free_pair_each_time(seed, caliper, decimals):
    rng = np.random.default_rng(seed)
    treated = rng.random(40) < rng.random()
    score = rng.normal(treated * 1.0).round(decimals)
    one, other = closest_pairs(score, treated, caliper, np.arange(40))
    assert (treated[one] & ~treated[other]).all()
    assert len({*one, *other}) == 2 * len(one)
    gaps = np.where(np.outer(treated, ~treated), np.abs(score[:, None] - score), np.inf)
    for i, j in sorted(zip(one, other, strict=True), key=lambda pair: gaps[pair]):
        assert gaps[i, j] == gaps.min() <= caliper
        gaps[i], gaps[:, j] = np.inf, np.inf
    assert gaps.min() > caliper
