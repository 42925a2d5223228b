import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from tests.designs.trend.tables import COUNTS

pytestmark = pytest.mark.filterwarnings(
    "ignore::skpharmaco.exceptions.RecordWarning",
    "ignore:.*(spill over|from before the start of observation)",
)

ORIGIN = pd.Timestamp("1969-05-17")


def random_records(seed, n=40):
    """Up to three observation periods a person, and records inside and outside of them."""
    rng = np.random.default_rng(seed)
    ids = np.array([f"p{k:02}" for k in range(n)])
    person = np.repeat(np.arange(n), rng.integers(1, 4, n))
    start = rng.integers(0, 400, len(person))
    persons = pd.DataFrame(
        {
            "person_id": ids[person],
            "observation_start": start,
            "observation_end": start + rng.integers(0, 120, len(person)),
            "age": rng.normal(60, 9, n)[person],
            "sex": rng.choice(["F", "M"], n)[person],
        }
    )

    def records(size, **columns):
        columns = {key: rng.choice(values, size) for key, values in columns.items()}
        days = rng.integers(-60, 600, size)
        return pd.DataFrame({"person_id": rng.choice(ids, size), "date": days, **columns})

    prescriptions = records(120, drug=["A1", "A2", "B"], days_supply=[1, 30, 200])
    return persons, prescriptions, records(600, event=["bleed", "fall"])


def in_dates(table):
    times = table.columns.intersection(["date", "observation_start", "observation_end"])
    return table.assign(**{key: ORIGIN + pd.to_timedelta(table[key], "D") for key in times})


def day_by_day(records, stratum, period_of, window, lag=0, stockpiling=False, quarantine=0):
    """Return the persons in each cell and their observed days."""
    persons, prescriptions, events = records
    counts, days = Counter(), Counter()
    for person, spells in persons.groupby("person_id"):
        observed = {
            day
            for spell in spells.itertuples()
            for day in range(spell.observation_start, spell.observation_end + 1)
        }
        covered = set()
        fills = prescriptions[
            (prescriptions["person_id"] == person) & (prescriptions["drug"] != "B")
        ]
        for fill in fills.drop_duplicates().sort_values("date").itertuples():
            start = fill.date + lag
            start = max(start, max(covered, default=-999) + 1) if stockpiling else start
            covered |= set(
                range(start, start + (fill.days_supply if window == "supply" else window or 1))
            )
        if window is None:
            periods = {period_of[day] for day in covered}
            covered = {day for day in observed if period_of[day] in periods}
        own = set(events["date"][(events["person_id"] == person) & (events["event"] == "bleed")])
        new = {day for day in own & observed if not own & set(range(day - quarantine, day))}
        first_event = {period_of[day]: day for day in sorted(new, reverse=True)}
        ill = {(period, day in covered) for period, day in first_event.items()}
        arms = Counter((period_of[day], day in covered) for day in observed)
        for (period, exposed), n_days in arms.items():
            counts[stratum[person], period, f"n{exposed:d}{(period, exposed) in ill:d}"] += 1
            days[stratum[person], period, int(exposed)] += n_days
            days[stratum[person], period, "both"] += exposed and (period, False) in arms
    return counts, days


@pytest.mark.slow
@pytest.mark.parametrize(
    "rules",
    [
        {"window": None},
        {"window": 45, "lag": 1},
        {"window": "supply", "quarantine": 30},
        {"window": "supply", "stockpiling": True, "lag": 3},
    ],
)
@pytest.mark.parametrize(("seed", "period"), list(enumerate([7, 50, "month", "quarter", "year"])))
def test_counts_match_a_day_by_day_count(seed, period, rules):
    records, every_day = random_records(seed), np.arange(-400, 1_000)
    if isinstance(period, str):
        cohort = sp.make_cohort(*map(in_dates, records))
        dates = ORIGIN + pd.to_timedelta(every_day, "D")
        starts = dates.to_period(period[0].upper()).start_time
    else:
        cohort = sp.make_cohort(*records)
        starts = every_day - (every_day - records[0]["observation_start"].min()) % period
    transformer = sp.TrendInTrendTransformer(
        "A*", "bleed", period=period, covariates=["age", "sex"], n_strata=3, **rules
    )
    table = transformer.fit_transform(cohort)
    period_of, length = dict(zip(every_day, starts, strict=True)), Counter(starts)
    counts, days = day_by_day(records, transformer.strata(cohort), period_of, **rules)
    assert table[COUNTS].to_numpy().sum() == counts.total()
    for row in table.to_dict("records"):
        cell = row["stratum"], row["period_start"]
        assert [row[key] for key in COUNTS] == [counts[*cell, key] for key in COUNTS]
        assert row.get("n_both", 0) == days[*cell, "both"]
        for arm in (0, 1):
            person_periods = (row[f"n{arm}1"] + row[f"n{arm}0"]) * row[f"follow_up{arm}"]
            assert person_periods * length[cell[1]] == pytest.approx(days[*cell, arm])
    assert (
        transformer.attrition(cohort)["events"].iloc[-1] == table[["n11", "n01"]].to_numpy().sum()
    )


def study(**arguments):
    defaults = {"drug": "A*", "event": "bleed", "covariates": ["age", "sex"]}
    return sp.TrendInTrendTransformer(**defaults | arguments)


@pytest.fixture(scope="module")
def cohort():
    return sp.make_cohort(*random_records(0))


def test_parts_and_copies_of_a_cohort_add_up(cohort):
    transformer = study().fit(cohort)

    def counts(part):
        return transformer.transform(part).set_index(["stratum", "period"])[COUNTS]

    late = cohort["observation_start"] > 200
    parts = counts(cohort[late]).add(counts(cohort[~late]), fill_value=0)
    assert (parts == counts(cohort)).all(axis=None)
    many = cohort.iloc[np.tile(np.arange(len(cohort)), 2_000)]  # More than one block of persons.
    assert (counts(many) == 2_000 * counts(cohort)).all(axis=None)
    assert list(transformer.transform(cohort.iloc[:0])) == list(transformer.transform(cohort))


def test_stacked_records_give_the_same_table(cohort):
    stacked = sp.stack_records(*random_records(0))
    pd.testing.assert_frame_equal(study().fit_transform(stacked), study().fit_transform(cohort))


def cohort_with(values, exposed):
    persons = pd.DataFrame({"person_id": range(len(values)), "x": values})
    prescriptions = pd.DataFrame({"person_id": np.flatnonzero(exposed), "date": 5, "drug": "A"})
    return sp.make_cohort(persons, prescriptions, study_period=(1, 200))


@pytest.mark.parametrize(
    "model", [None, LinearSVC(), DecisionTreeClassifier(max_depth=2), LogisticRegression(C=1e-6)]
)
def test_the_c_statistic_is_that_of_the_model(model):
    rng = np.random.default_rng(0)
    x = rng.integers(30, size=1_000)
    exposed = rng.random(1_000) < x / 40
    fitted = sp.TrendInTrendTransformer(covariates="x", exposure_model=model)
    fitted.fit(cohort_with(x, exposed))
    if isinstance(model, DecisionTreeClassifier):
        x = DecisionTreeClassifier(max_depth=2).fit(x[:, None], exposed).predict_proba(x[:, None])
        x = x[:, 1]
    assert fitted.c_statistic_ == pytest.approx(roc_auc_score(exposed, x))
    assert not hasattr(model, "classes_")


@pytest.mark.parametrize(
    "spell", [np.array, lambda x: 1e9 + x, lambda x: pd.to_datetime(x, unit="D"), pd.to_timedelta]
)
def test_strata_are_quantiles_of_the_probability(spell):
    x = np.arange(1_000)
    cohort = cohort_with(spell(x), x % 10 > x / 100)  # Use falls with x.
    transformer = sp.TrendInTrendTransformer(covariates="x").fit(cohort)
    assert transformer.strata(cohort).tolist() == (4 - x // 200).tolist()
    assert transformer.strata(cohort.iloc[:10]).tolist() == [4] * 10  # The cuts are not refitted.


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [([500, 500], [0, 1]), ([950, 50], [0, 1]), ([30, 170, 800], [0, 0, 1]), ([1_000], [0])],
)
def test_ties_give_fewer_strata(sizes, expected):
    level = np.repeat(np.arange(len(sizes)), sizes)
    cohort = cohort_with(np.array(list("abc"))[level], np.arange(1_000) % 10 <= 3 * level)
    transformer = sp.TrendInTrendTransformer(covariates="x").fit(cohort)
    assert transformer.strata(cohort).tolist() == np.repeat(expected, sizes).tolist()
    assert transformer.n_strata_ == len(transformer.cut_points_) + 1 == max(expected) + 1


@pytest.mark.parametrize("exposed", [False, True])
def test_nobody_or_everybody_exposed_is_one_stratum(exposed):
    cohort = cohort_with(np.arange(9), np.full(9, exposed))
    transformer = sp.TrendInTrendTransformer(covariates="x")
    assert transformer.fit_transform(cohort)["n10"].tolist() == [9 * exposed, 0, 0]
    assert np.isnan(transformer.c_statistic_)


def test_a_category_that_fit_did_not_see_is_a_warning(cohort):
    with pytest.warns(DesignWarning, match="did not see"):
        study().fit(cohort).transform(cohort.assign(sex="X"))


def test_memory_does_not_grow_with_the_periods():
    cohort = cohort_with(np.arange(20_000), np.arange(20_000) % 2).assign(observation_end=2_000)

    def peak(period):
        tracemalloc.start()
        sp.TrendInTrendTransformer(covariates="x", period=period, window=2_000).fit_transform(
            cohort
        )
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(1) < peak(500) + 20_000 * 2_000 / 8  # Not even a bit a person and period.


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"drug": ["A1", "B"]}, "strata of its own"),
        ({"drug": "C"}, "nearest"),
        ({"period": "month"}, "needs dates"),
        ({"period": "fortnight"}, "'month', 'quarter' or 'year'"),
        ({"period": 0}, "period must be"),
        ({"window": 0}, "window must be"),
        ({"quarantine": -1}, "quarantine must be"),
        ({"n_strata": 0}, "n_strata must be"),
        ({"n_strata": 10**9}, "the limit is"),
        ({"covariates": "height"}, "needs the column 'height'"),
        ({"exposure_model": "logistic"}, "classifier"),
        ({"exposure_model": LogisticRegression}, "classifier"),
    ],
)
def test_bad_arguments_are_refused(cohort, arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        study(**arguments).fit(cohort)


@pytest.mark.parametrize(("value", "problem"), [(np.nan, "missing"), (np.inf, "infinite")])
def test_an_unusable_covariate_names_the_person(cohort, value, problem):
    broken = cohort.assign(age=cohort["age"].mask(cohort["person_id"] == "p07", value))
    with pytest.raises(sp.RecordError, match=f"persons.age is {problem}.*p07"):
        study().fit(broken)
