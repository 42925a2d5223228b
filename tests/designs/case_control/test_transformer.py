import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, IdentifiabilityWarning, NoCasesWarning
from tests.validation.stovring_2020 import Scenario, simulate

EXPOSURES = ["window", "supply", "probability", "latent"]


def random_tables(seed, n=150):
    """Short lives with a gap, so that every boundary is met."""
    rng, ids = np.random.default_rng(seed), np.arange(n)
    cut = rng.integers(0, 70, n)
    first = pd.DataFrame({"person_id": ids, "observation_start": 0, "observation_end": cut})
    second = first.assign(observation_start=cut + rng.integers(1, 3, n), observation_end=80)
    traits = first[["person_id"]].assign(
        index_date=rng.integers(5, 84, n), case=rng.integers(2, size=n)
    )

    def records(column, codes):
        rows = {"person_id": rng.choice(ids, 4 * n), "date": rng.integers(-5, 90, 4 * n)}
        return pd.DataFrame({**rows, column: rng.choice(codes, 4 * n)}).drop_duplicates()

    prescriptions = records("drug", ["A", "A", "B"])
    prescriptions["days_supply"] = rng.integers(1, 25, len(prescriptions))
    return pd.concat([first, second]).merge(traits), prescriptions, records("event", ["x", "y"])


def day_by_day(persons, prescriptions, events, exposure, exclude_past_users):
    rows = []
    for person, periods in persons.groupby("person_id"):
        index = periods["index_date"].iloc[0]
        seen = {day for p in periods.itertuples() for day in range(p[2], p[3] + 1)}
        if not set(range(index - 11, index + 1)) <= seen:
            continue
        own = [r for r in prescriptions.itertuples() if r.person_id == person and r.date <= index]
        drug = [r for r in own if r.drug == "A"]
        lasts = [r.days_supply + 2 if exposure == "supply" else 10 for r in drug]
        exposed = any(index < r.date + days for r, days in zip(drug, lasts, strict=True))
        if exclude_past_users and drug and not exposed:
            continue
        row = {"person_id": person, "outcome": periods["case"].iloc[0]}
        if exposure == "latent":
            row["waiting_time"] = index - max(r.date for r in drug) + 0.5 if exposed else np.nan
            row["window"] = 10
        earlier = (events["person_id"] == person) & (events["date"] < index)
        row["exposure__A"] = int(exposed)
        row["adjust__B use"] = int(any(r.drug == "B" and index - r.date < 12 for r in own))
        row["adjust__y history"] = int((events["event"][earlier] == "y").any())
        rows.append(row)
    return pd.DataFrame(rows)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Supplies of 'A' from before")
@pytest.mark.parametrize("exposure", ["window", "supply", "latent"])
@pytest.mark.parametrize("exclude_past_users", [False, True])
def test_agrees_with_a_day_by_day_oracle(exposure, exclude_past_users):
    tables = random_tables(len(exposure))
    transformer = sp.CaseControlTransformer(
        "A",
        exposure=exposure,
        window=10,
        grace_period=2 * (exposure == "supply"),
        confounders="B",
        confounder_window=12,
        history="y",
        exclude_past_users=exclude_past_users,
    )
    expected = day_by_day(*tables, exposure, exclude_past_users)
    cohort, stacked = sp.make_cohort(*tables), sp.stack_records(*tables)
    for X in (cohort, stacked):
        pd.testing.assert_frame_equal(transformer.fit_transform(X), expected, check_dtype=False)
    attrition = transformer.attrition(cohort)
    assert attrition[["persons", "events"]].iloc[-1].tolist() == [
        len(expected),
        expected["outcome"].sum(),
    ]
    assert (attrition[["persons", "events", "days"]].diff().dropna() <= 0).all(axis=None)


@pytest.fixture(scope="module")
def tables():
    persons, prescriptions = simulate(Scenario(), 0, 3_000)
    persons["sex"] = np.resize(["F", "M"], len(persons))
    packs = prescriptions["person_id"] % 3 + 1
    return persons, prescriptions.assign(days_supply=30 * packs, packs=packs)


@pytest.mark.parametrize("exposure", EXPOSURES)
def test_nothing_after_the_index_date_is_read(tables, exposure):
    persons, prescriptions = tables
    later = prescriptions["date"] > persons["index_date"].to_numpy()[prescriptions["person_id"]]
    spoiled = prescriptions.assign(days_supply=prescriptions["days_supply"].mask(later))
    events = persons[["person_id"]].assign(date=persons["index_date"] + 1, event="x")
    ended = persons.assign(observation_end=persons["index_date"])
    transformer = sp.CaseControlTransformer(exposure=exposure, history="x")
    pd.testing.assert_frame_equal(
        transformer.fit_transform(sp.make_cohort(persons, spoiled, events)),
        transformer.fit_transform(sp.make_cohort(ended, prescriptions[~later])),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "arguments",
    [
        {"window": 10, "exclude_past_users": True},
        {"window": 10, "lag": 2, "comparator": "B"},
        {"exposure": "supply", "stockpiling": True, "grace_period": 2},
        {"exposure": "latent", "window": 10, "confounders": "B", "confounder_window": 12},
    ],
)
def test_deleting_the_records_after_the_index_date_changes_nothing(arguments, seed):
    persons, *records = random_tables(seed)
    index = persons.groupby("person_id")["index_date"].first()
    known = [table[table["date"] <= table["person_id"].map(index)] for table in records]
    ended = persons[persons["observation_start"] <= persons["index_date"]]
    ended = ended.assign(observation_end=ended[["observation_end", "index_date"]].min(axis=1))
    transformer = sp.CaseControlTransformer("A", history="y", **arguments)
    design = transformer.fit_transform(sp.make_cohort(persons, *records))
    assert len(design) > 30
    pd.testing.assert_frame_equal(design, transformer.fit_transform(sp.make_cohort(ended, *known)))


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize("sampling", [{}, {"users_of": "B"}, {"users_of": "B", "used_within": 20}])
def test_deleting_the_records_after_the_event_changes_no_sampled_set(sampling):
    persons, *records = random_tables(0, n=300)
    persons = persons.drop(columns=["index_date", "case"])
    onset = records[1].query("event == 'x'").groupby("person_id")["date"].min()
    known = [table[~(table["date"] > table["person_id"].map(onset))] for table in records]
    transformer = sp.CaseControlTransformer("A", "x", window=10, history="y")
    whole, cut = (
        transformer.fit_transform(
            sp.sample_controls(
                sp.make_cohort(persons, *each), event="x", random_state=0, **sampling
            )
        )
        for each in (records, known)
    )
    assert whole["outcome"].sum() > 20
    pd.testing.assert_frame_equal(whole, cut)


def test_supply_needs_the_longest_supply_as_look_back(tables):
    transformer = sp.CaseControlTransformer(exposure="supply", grace_period=5)
    assert transformer.fit(sp.make_cohort(*tables)).look_back_ == 95


def test_the_probability_comes_from_the_training_controls_alone(tables):
    cohort = sp.make_cohort(*tables)
    train, test = cohort.iloc[:2_000], cohort.iloc[2_000:]
    model = sp.WaitingTimeDistribution("weibull", covariates={"location": ["packs", "sex"]})
    transformer = sp.CaseControlTransformer(exposure="probability", waiting_time_model=model)
    design = transformer.fit(train).transform(test)
    assert not hasattr(model, "coef_")

    times = sp.WaitingTimeTransformer(window=365, covariates=["packs", "sex"])
    alone = make_pipeline(times, model).fit(train.query("not case"))
    users = times.transform(test)
    expected = pd.Series(alone[-1].predict_probability(users), users["person_id"])
    expected = expected.reindex(design["person_id"], fill_value=0)
    np.testing.assert_allclose(design["exposure__A"], expected)


def test_the_waiting_time_model_may_use_terms_from_the_records(tables):
    events = pd.DataFrame({"person_id": range(0, 3_000, 3), "date": 0, "event": "ulcer"})
    model = sp.WaitingTimeDistribution(covariates={"location": "ulcer history"})
    transformer = sp.CaseControlTransformer(
        exposure="probability", history="ulcer", waiting_time_model=model
    ).fit(sp.make_cohort(*tables, events))
    assert "location: ulcer history" in transformer.waiting_time_models_["A"].term_names_


def test_no_user_among_the_controls_leaves_the_probability_not_estimable(tables):
    persons, prescriptions = tables
    of_cases = prescriptions[persons["case"].to_numpy()[prescriptions["person_id"]]]
    study = make_pipeline(sp.CaseControlTransformer(exposure="probability"), sp.CaseControl())
    with pytest.warns(NoCasesWarning), pytest.warns(IdentifiabilityWarning):
        study.fit(sp.make_cohort(persons, of_cases))
    assert study[-1].summary()["note"].tolist() == ["not estimable"]


def test_modifiers_multiply_the_exposure_and_are_adjusted_for(tables):
    design = sp.CaseControlTransformer(modifiers="sex").fit_transform(sp.make_cohort(*tables))
    product = design["exposure__A"] * (design["adjust__sex"] == "M")
    np.testing.assert_array_equal(design["exposure__A x sex M"], product)


def small_cohort(**columns):
    ids = [9007199254740992, 9007199254740993]
    persons = pd.DataFrame({"person_id": ids, "index_date": "1970-01-01", **columns})
    records = pd.DataFrame({"person_id": ids, "date": ["1969-12-31", "1970-01-01"]})
    return sp.make_cohort(
        persons,
        records.assign(drug=[1, 2], dose=1),
        records.assign(event=1),
        study_period=("1968-01-01", "1970-12-31"),
    )


@pytest.mark.parametrize(("window", "exposed"), [(1, [0, 0]), (2, [1, 0])])
def test_the_event_marks_the_cases_when_no_column_does(window, exposed):
    design = sp.CaseControlTransformer(1, 1, window=window).fit_transform(small_cohort())
    assert design.to_dict("list") == {
        "person_id": [9007199254740992, 9007199254740993],
        "outcome": [0, 1],
        "exposure__1": exposed,
    }


def test_cases_without_the_named_event_are_reported():
    with pytest.warns(DesignWarning, match="1 cases have no event '1'"):
        sp.CaseControlTransformer(1, 1).fit(small_cohort(case=[1, 0]))


def test_one_sided_sets_are_counted():
    attrition = sp.CaseControlTransformer(1).attrition(small_cohort(case=[1, 0], match_id=[1, 2]))
    assert attrition["set_aside"].tolist()[-2:] == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("exposure", EXPOSURES)
@pytest.mark.parametrize("matched", [False, True])
def test_nobody_left_is_a_plain_outcome(tables, exposure, matched):
    cohort = sp.make_cohort(*tables)
    cohort = cohort.assign(match_id=cohort["person_id"] // 4) if matched else cohort
    transformer = sp.CaseControlTransformer(exposure=exposure, look_back="20y", covariates="sex")
    estimator = sp.LatentExposureCaseControl() if exposure == "latent" else sp.CaseControl()
    study = make_pipeline(transformer, estimator)
    with pytest.warns(NoCasesWarning):
        study.fit(cohort)
    assert study[-1].summary()["note"].tolist() == ["no cases"]
    assert study.score(cohort) == 0
    assert len(study[-1].influence(study[0].transform(cohort))) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exposure": "ever"}, "must be one of"),
        ({"exposure": "latent", "comparator": 2}, "one drug"),
        ({"exposure": "supply"}, "days_supply"),
        ({"exposure": "probability", "waiting_time_model": "gamma"}, "must be a Waiting"),
        ({"window": 0}, "window must be"),
        ({"covariates": "dose"}, "non-users"),
        ({"covariates": "index_date"}, "holds times"),
        ({"confounders": 1}, "more than one"),
        ({"history": "ulcer"}, "no record has"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.CaseControlTransformer(1, **arguments).fit_transform(small_cohort())


def test_bad_cohorts_are_refused():
    with pytest.raises(sp.DesignError, match="sample_controls"):
        sp.CaseControlTransformer(1).fit(small_cohort().drop(columns="index_date"))
    with pytest.raises(sp.RecordError, match="case is not 0 or 1"):
        sp.CaseControlTransformer(1).fit(small_cohort().assign(case=[1, 2]))
