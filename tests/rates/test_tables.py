import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, RecordWarning
from skpharmaco.inference.intervals.counts import binomial_limits, poisson_limits

STRATA = {"by": "sex", "age_bands": ["60y", "75y"], "period": "year"}


@pytest.fixture(scope="module")
def registry():
    return sp.datasets.make_registry(600)


@pytest.fixture(scope="module")
def cohort(registry):
    return registry.cohort()


def groups(events, sizes, days=1461):
    """In group k, `events[k]` of `sizes[k]` persons have an event on the last of four years."""
    group = np.repeat(list("abcdef")[: len(sizes)], sizes)
    persons = pd.DataFrame({"person_id": range(len(group)), "group": group})
    cases = persons[persons.groupby("group").cumcount() < np.repeat(events, sizes)]
    records = cases[["person_id"]].assign(date=days, event="E")
    return sp.make_cohort(persons, events=records, study_period=(1, days))


def test_a_rate_and_its_limits_by_hand():
    # 10 events in 25 persons times 4 years. R's poisson.test(10, 100) gives these limits.
    (row,) = groups([10], [25]).pharmaco.incidence(per=1).to_numpy()
    np.testing.assert_allclose(row, [10, 100, 0.1, 0.04795389, 0.18390356], rtol=1e-6)


def test_a_share_and_its_limits_by_hand():
    # R's binom.test(10, 25).
    (row,) = groups([10], [25]).pharmaco.prevalence(event="E").to_numpy()
    np.testing.assert_allclose(row, [10, 25, 0.4, 0.2112548, 0.6133465], rtol=1e-6)


def test_the_limits_cover_at_least_their_level():
    counts = np.arange(200.0)
    lower, upper = poisson_limits(counts, 0.05)
    assert (lower[0], upper[0]) == pytest.approx((0, -np.log(0.025)))
    for mean in np.geomspace(0.1, 100, 50):
        assert stats.poisson.pmf(counts, mean) @ ((lower <= mean) & (mean <= upper)) >= 0.95
    lower, upper = binomial_limits(counts[:31], np.full(31, 30.0), 0.05)
    for share in np.linspace(0, 1, 51):
        assert (
            stats.binom.pmf(counts[:31], 30, share) @ ((lower <= share) & (share <= upper)) >= 0.95
        )


@pytest.mark.parametrize(
    "standard",
    [
        {"a": 3, "b": 1},
        pd.Series([25, 75], pd.Index(["b", "a"], name="group")),
        pd.DataFrame({"group": list("aab"), "region": list("xyx"), "population": [1, 2, 1]}),
    ],
)
def test_a_standardised_rate_by_hand(standard):
    # The rates are 2 / 40 and 30 / 200, so an event weighs 0.75 / 40 or 0.25 / 200.
    table = groups([2, 30], [10, 50]).pharmaco.incidence(by="group", standard=standard, per=1)
    rate, variance, most = 0.075, 2 * 0.01875**2 + 30 * 0.00125**2, 0.01875
    lower = variance / (2 * rate) * stats.chi2.ppf(0.025, 2 * rate**2 / variance)
    mean, variance = rate + most, variance + most**2
    upper = variance / (2 * mean) * stats.chi2.ppf(0.975, 2 * mean**2 / variance)
    np.testing.assert_allclose(table.to_numpy(), [[32, 240, rate, lower, upper, 32 / 240]])


def test_standardised_to_its_own_time_a_rate_is_the_crude_one(cohort):
    own = cohort.pharmaco.incidence(event="stroke", by="sex", age_bands="20y")
    table = cohort.pharmaco.incidence(event="stroke", by="sex", age_bands="20y", standard=own)
    crude = cohort.pharmaco.incidence(event="stroke")
    pd.testing.assert_frame_equal(table.drop(columns="crude_rate"), crude)


def test_the_strata_that_a_standard_does_not_name_stay(cohort):
    strata = cohort.pharmaco.incidence(event="stroke", **STRATA)
    table = cohort.pharmaco.incidence(event="stroke", **STRATA, standard=[5, 3, 2])
    weighted = strata["rate"] * np.array([0.5, 0.3, 0.2])[strata["age_band"].cat.codes]
    np.testing.assert_allclose(
        table["rate"], weighted.groupby([strata["period"], strata["sex"]]).sum()
    )
    assert list(table.columns[[0, 1, -1]]) == ["period", "sex", "partial"]


def test_a_band_has_the_same_name_in_any_cohort(cohort):
    def bands(cohort, spec):
        return cohort.pharmaco.incidence(event="stroke", age_bands=spec)["age_band"].tolist()

    some = cohort.pharmaco.restrict(age=("55y", "70y"))
    assert bands(some, "10y") == [f"{age} to under {age + 10} years" for age in (50, 60, 70)]
    assert bands(some, ["0y", "1y", "60y"]) == ["1 to under 60 years", "60 years and over"]


def test_a_stratum_of_the_standard_without_persons_is_told():
    cohort = groups([2, 30], [10, 50])
    with pytest.warns(DesignWarning, match="'z', in which nobody is at risk"):
        table = cohort.pharmaco.incidence(by="group", standard={"a": 3, "b": 1, "z": 9}, per=1)
    assert table["rate"].item() == pytest.approx(0.075)
    cohort["observation_end"] = np.where(cohort["group"] == "a", 1000, 1461)
    with pytest.warns(DesignWarning, match="no standardised rate"):
        table = cohort.pharmaco.incidence(by="group", standard={"a": 3, "b": 1}, period=1000)
    assert table["rate"].isna().tolist() == [False, True]


def test_few_are_masked_and_the_rest_follows_from_rounded_counts():
    cohort = groups([3, 12, 0, 1], [101, 52, 20, 2])
    table = cohort.pharmaco.incidence(by="group", per=1, min_count=8, round_to=5)
    assert table["group"].tolist() == ["a", "b", "c", "masked"]
    assert table["events"].tolist() == ["masked", 10, 0, "masked"]
    assert table["person_years"].tolist() == [400, 200, 80, "masked"]
    assert table["rate"].tolist() == ["masked", 0.05, 0, "masked"]
    assert table["upper"].tolist()[:2] == ["masked", pytest.approx(18.390356 / 200)]
    shares = cohort.pharmaco.prevalence(event="E", by="group", min_count=8, round_to=5)
    assert shares["share"].tolist() == ["masked", 0.2, 0, "masked"]
    assert shares["population"].tolist() == [100, 50, 20, "masked"]
    weights = {"a": 1, "b": 0, "c": 0, "d": 0}
    row = cohort.pharmaco.incidence(by="group", standard=weights, min_count=8).iloc[0]
    assert set(row) == {"masked"}


def test_min_count_goes_by_persons_and_not_by_events():
    events = pd.DataFrame({"person_id": 0, "date": range(1, 21), "event": "E"})
    cohort = sp.make_cohort(
        pd.DataFrame({"person_id": range(50)}), events=events, study_period=(1, 99)
    )
    assert cohort.pharmaco.incidence(washout=0, min_count=5)["events"].item() == "masked"
    nearly_all = groups([48], [50]).pharmaco.prevalence(event="E", min_count=5)
    assert nearly_all[["persons", "population"]].iloc[0].tolist() == ["masked", 50]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["incidence", "prevalence"])
def test_polars_and_dask_give_the_same(method, registry, cohort):
    dd, pl = pytest.importorskip("dask.dataframe"), pytest.importorskip("polars")
    sp.register_polars()
    arguments = {"drug": "N05A*", "min_count": 5, **STRATA, "age_bands": "10y"}
    expected = getattr(cohort.pharmaco, method)(**arguments)
    tables = (registry.persons, registry.prescriptions, registry.events)
    partitioned = sp.make_cohort(*(dd.from_pandas(table, npartitions=3) for table in tables))
    found = getattr(partitioned.pharmaco, method)(**arguments)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    stacked = pl.from_pandas(sp.stack_records(*tables))
    found = getattr(stacked.pharmaco, method)(**arguments)
    assert found["lower"].to_list() == [str(value) for value in expected["lower"]]
    assert found.schema["period"] == pl.Date
    plt.close(sp.plotting.plot_rates(found).figure)


def told(work):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work()
    return " ".join(str(each.message) for each in caught)


def test_users_whose_earlier_records_are_missing_are_told_of():
    rng = np.random.default_rng(0)
    start = rng.integers(-1000, 3000, 1000)
    days = (start[:, None] + 60 * np.arange(15)).ravel()
    fills = pd.DataFrame({"person_id": np.repeat(range(1000), 15), "date": days, "drug": "A"})
    persons = pd.DataFrame({"person_id": range(5000)})
    whole, cut = (
        sp.make_cohort(persons, own, study_period=(1, 2000)) for own in (fills, fills[days > 0])
    )
    assert "prior_observation" in told(lambda: cut.pharmaco.incidence(drug="A"))
    truth = whole.pharmaco.incidence(drug="A").iloc[0]
    mended = cut.pharmaco.restrict(prior_observation="1y").pharmaco.incidence(drug="A")
    assert truth["lower"] < mended["rate"].item() < truth["upper"]


def test_a_missing_supply_is_told_of_and_counts_for_a_day():
    fills = pd.DataFrame({"person_id": [1, 2], "date": 5, "drug": "A", "days_supply": [9, None]})
    cohort = sp.make_cohort(prescriptions=fills, study_period=(1, 99))
    with pytest.warns(RecordWarning, match="1 prescriptions have no days of supply"):
        assert cohort.pharmaco.prevalence(drug="A", on=[5, 6])["persons"].tolist() == [2, 1]
    bare = sp.make_cohort(prescriptions=fills.iloc[:, :3], study_period=(1, 99))
    assert bare.pharmaco.prevalence(drug="A", period=50)["persons"].tolist() == [2, 0]
    with pytest.raises(sp.DesignError, match="needs the days of supply"):
        bare.pharmaco.prevalence(drug="A", on=6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"drug": "N05A*"}, "either a drug or an event"),
        ({"age_bands": [18, 65]}, "could be years or days"),
        ({"age_bands": 5}, "could be years or days"),
        ({"period": "decade"}, "may also be 'week'"),
        ({"washout": "ever"}, "may also be 'all'"),
        ({"by": "region"}, "needs the column 'region'"),
        ({"by": "period"}, "a column of the result"),
        ({"per": 0}, "per must be"),
        ({"window": "supply"}, "no supply"),
        ({"standard": [1, 2]}, "needs age_bands or by"),
        ({"standard": [1, 2, 3], "age_bands": ["60y"]}, "there are 2 age bands"),
        ({"standard": {"F": 1}, "by": "sex"}, "no weight for"),
        ({"standard": [1, -2], "age_bands": ["60y"]}, "0 or more"),
    ],
)
def test_a_bad_argument_is_explained(arguments, message, cohort):
    with pytest.raises(sp.DesignError, match=message):
        cohort.pharmaco.incidence(event="stroke", **arguments)


def test_an_argument_without_effect_is_told(cohort):
    assert "grace_period has no" in told(
        lambda: cohort.pharmaco.incidence(drug="N05A*", grace_period=9)
    )
    assert "window has no" in told(lambda: cohort.pharmaco.incidence(event="stroke", window=9))
    assert "stockpiling has no" in told(
        lambda: cohort.pharmaco.prevalence(event="stroke", stockpiling=True)
    )


def test_an_empty_cohort_gives_an_empty_table(cohort):
    for method in (cohort.iloc[:0].pharmaco.incidence, cohort.iloc[:0].pharmaco.prevalence):
        for strata in ({}, STRATA, {"age_bands": "5y"}):
            assert method(event="stroke", **strata).empty
    plt.close(sp.plotting.plot_rates(method(event="stroke")).figure)


def test_the_plot_has_a_line_for_each_stratum_and_marks_a_partial_period(cohort):
    later = cohort.pharmaco.restrict(period=("2015-07-01", None))
    table = later.pharmaco.incidence(event="stroke", by="sex", period="year")
    ax = sp.plotting.plot_rates(table)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table["rate"][table["sex"] == "M"])
    assert [len(each.get_offsets()) for each in ax.collections[1::2]] == [1, 1]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["F", "M"]
    plt.close(ax.figure)


def test_a_band_starts_on_the_birthday():
    births = pd.to_datetime(["1955-01-01", "1956-02-29", "1955-03-01", "1954-12-31", "1956-01-31"])
    spells = [
        ("2019-02-28", "2020-02-10"),
        ("2020-02-20", "2021-02-28"),
        ("2021-03-02", "2022-03-01"),
    ]
    persons = pd.DataFrame(
        [(k, k, birth, *spell) for k, birth in enumerate(births) for spell in spells],
        columns=["person_id", "who", "birth_date", "observation_start", "observation_end"],
    )
    events = pd.DataFrame({"person_id": [0], "date": "2022-03-01", "event": "E"})
    rates = sp.make_cohort(persons, events=events).pharmaco
    days = pd.DatetimeIndex(np.concatenate([pd.date_range(*spell) for spell in spells]))
    table = rates.incidence(by="who", age_bands="1y")
    for k, birth in enumerate(births):
        is_before = days.month * 100 + days.day < birth.month * 100 + birth.day
        ages, n_days = np.unique(days.year - birth.year - is_before, return_counts=True)
        own = table[table["who"] == k]
        assert own["age_band"].tolist() == [f"{age} to under {age + 1} years" for age in ages]
        np.testing.assert_allclose(own["person_years"] * 365.25, n_days)
    yearly = rates.prevalence(age_bands=["65y"], period="year").set_index("age_band")
    assert yearly.loc["65 years and over", "population"].tolist() == [2, 3, 5]


def test_a_table_that_is_its_own_standard_gives_the_crude_rate_with_missing_values_too(cohort):
    some = cohort.assign(sex=cohort["sex"].mask(cohort["person_id"] % 3 == 0))
    strata = {"event": "stroke", "by": "sex", "age_bands": ["60y", "75y"]}
    row = some.pharmaco.incidence(**strata, standard=some.pharmaco.incidence(**strata)).iloc[0]
    assert row["rate"] == pytest.approx(row["crude_rate"])


def test_an_extract_of_cases_has_no_denominator():
    with pytest.warns(DesignWarning, match="extract of cases"):
        groups([40], [40]).pharmaco.incidence()
