import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from tests.series import base_series, sccs_study


@pytest.fixture(scope="module")
def cohort():
    return sp.datasets.make_registry(3_000, event_rate=0.1).cohort()


def fit(cohort, **arguments):
    return sccs_study("wald", **{"drug": "N05A*", "event": "stroke", **arguments}).fit(cohort)


def test_rows_go_by_drug_then_dose_then_window_then_washout(cohort):
    drugs = {"b": "N06A*", "a": "N05A*"}
    study = fit(
        cohort, drug=drugs, window=[(-7, -1), "supply"], washout="1w", by="dose", modifiers="sex"
    )
    windows = ["days -7 to -1", "supply", "washout days 1 to 7"]
    main = [
        f"{drug} dose {dose} {window}" for drug in "ba" for dose in (5, 10) for window in windows
    ]
    assert study[-1].summary().index.tolist() == main + [f"{term} x sex M" for term in main]


def test_a_modifier_with_stratified_ages_equals_separate_fits(cohort):
    joint = fit(cohort, age_bands="10y", modifiers="sex", stratify_age_by="sex")[-1].coef_
    women, men = (fit(cohort[cohort["sex"] == sex], age_bands="10y")[-1].coef_[0] for sex in "FM")
    assert [joint[0], joint[0] + joint[1]] == pytest.approx([women, men])


def test_a_comparator_is_fitted_like_a_second_drug(cohort):
    study = fit(cohort, comparator="N06A*")
    assert "comparator__N06A* days 0 to 9" in study[0].get_feature_names_out()
    pd.testing.assert_frame_equal(
        study[-1].summary(), fit(cohort, drug=["N05A*", "N06A*"])[-1].summary()
    )


def test_seasons_and_calendar_bands_hold_the_right_days(cohort):
    transformer = sp.SCCSTransformer("N05A*", "stroke", season=[12, 3, 6, 9], calendar_bands="4y")
    design = transformer.fit_transform(cohort)
    for edge in ("first_day", "last_day"):
        date = pd.to_datetime(design[edge], unit="D").dt
        seasons = np.array(["Dec to Feb", "Mar to May", "Jun to Aug", "Sep to Nov"])
        bands = np.array(["before 2014-01-01", "from 2014-01-01", "from 2018-01-01"])
        assert (design["adjust__season"] == seasons[date.month % 12 // 3]).all()
        assert (design["adjust__calendar"] == bands[(date.year - 2010) // 4]).all()


def test_age_cuts_are_learned_in_fit_and_kept_for_other_folds(cohort):
    transformer = sp.SCCSTransformer("N05A*", "stroke").fit(cohort)
    design = transformer.transform(cohort)
    events = design.groupby("adjust__age", observed=False)["outcome"].sum()
    assert len(events) == len(transformer.age_bands_) + 1 == 20
    assert events.max() - events.min() <= 3
    assert (
        transformer.transform(cohort.iloc[:9])["adjust__age"].dtype == design["adjust__age"].dtype
    )


def test_what_event_dependent_models_need_is_carried_along():
    tables = base_series([45])
    tables["persons"] = tables["persons"].assign(birth_date=-1000, censored=1, age="old")
    design = sp.SCCSTransformer(window=(2, 9), covariates="age").fit_transform(
        sp.make_cohort(**tables)
    )
    assert design["first_day"].tolist() == [1, 41, 43, 45, 51]
    assert design["prescription_day"].fillna(-1).tolist() == [-1, 41, 41, 41, 41]
    event = design[design["outcome"] == 1].iloc[0]
    assert event[["age_days", "censored", "age"]].tolist() == [1045, True, "old"]


def test_moving_the_cohorts_start_moves_observation():
    cohort = sp.make_cohort(**base_series()).assign(observation_start=41)
    assert sccs_study().fit(cohort)[-1].summary()["estimate"].item() == pytest.approx(
        (2 / 10) / (2 / 50)
    )


def test_a_dose_unseen_in_fit_is_reported(cohort):
    tables = base_series()
    tables["prescriptions"]["dose"] = [1, 1, 1, 1, 2]
    cohort = sp.make_cohort(**tables)
    with pytest.warns(DesignWarning, match="dose has values that fit did not see"):
        sp.SCCSTransformer(by="dose").fit(cohort.iloc[:4]).transform(cohort)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": 0}, "window must be from 1"),
        ({"window": [15, 35]}, "overlap. Write one window as a tuple"),
        ({"window": (9, 3)}, "first <= last"),
        ({"window": []}, "window is empty"),
        ({"window": "supply"}, "neither days_supply nor end_date"),
        ({"window": [7, "supply"]}, "Only pre-exposure"),
        ({"washout": (0, 7)}, "washout day 1"),
        ({"age_bands": [50]}, "needs the column 'birth_date'"),
        ({"stratify_age_by": "sex"}, "needs age bands"),
        ({"season": True}, "season needs dates"),
        ({"season": "winter"}, "season must be"),
        ({"calendar_bands": ["2020-01-01"]}, "must be a whole day number"),
        ({"by": "dose"}, "by names 'dose'"),
        ({"modifiers": "sex"}, "modifiers needs the column 'sex'"),
        ({"covariates": "offset"}, "needs the name 'offset'"),
        ({"first_event_only": "no"}, "True or False"),
        ({"drug": "A", "comparator": "A*"}, "more than one"),
    ],
)
def test_a_bad_argument_is_explained(arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.SCCSTransformer(**arguments).fit_transform(sp.make_cohort(**base_series()))


@pytest.mark.parametrize(
    ("table", "column", "arguments"),
    [
        ("persons", "birth_date", {}),
        ("persons", "weight", {"modifiers": "weight"}),
        ("prescriptions", "dose", {"by": "dose"}),
        ("prescriptions", "days_supply", {"window": "supply"}),
    ],
)
def test_a_missing_value_that_the_study_needs_names_the_person(table, column, arguments):
    tables = base_series()
    tables[table][column] = [1, 1, None, 1, 1]
    with pytest.raises(sp.RecordError, match=rf"{table}.{column} is missing.*\(person_id 3;"):
        sp.SCCSTransformer(**arguments).fit_transform(sp.make_cohort(**tables))


def test_arguments_that_would_explode_are_refused_and_the_limit_can_be_raised(cohort, monkeypatch):
    with pytest.raises(sp.DesignError, match=r"age_bands would make [\d,]+ terms.*limit is 5,000"):
        fit(cohort, age_bands=1)
    monkeypatch.setenv("SKPHARMACO_MAX_ROWS", "1000")
    with pytest.raises(sp.DesignError, match=r"rows; the limit is 1,000.*SKPHARMACO_MAX_ROWS"):
        fit(cohort)


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")
@pytest.mark.filterwarnings("ignore:.*observation ends early")  # A sample is no population.
def test_a_matched_cohort_does_not_count_a_person_for_each_of_their_sets(cohort):
    matched = sp.sample_controls(cohort, event="stroke", random_state=0)
    whole = cohort[cohort["person_id"].isin(matched["person_id"])]
    pd.testing.assert_frame_equal(fit(matched)[-1].summary(), fit(whole)[-1].summary())
    for transformer in (sp.SequenceSymmetryTransformer, sp.TrendInTrendTransformer):
        with pytest.warns(DesignWarning, match="needs the whole population"):
            transformer("N05A*", "stroke").fit(matched)
