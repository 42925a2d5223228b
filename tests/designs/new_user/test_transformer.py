import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from skpharmaco.steps import AddFirst, AddHistory, Keep
from tests.designs.new_user.oracle import Person, cohort_of
from tests.designs.new_user.worlds import QUESTION, cohort

pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.RecordWarning")

PERSONS = [
    Person(fills=[(20, "A", 10), (32, "A", 10)], events=[(15, "x"), (40, "bleed")]),
    Person(fills=[(20, "B", 10), (25, "A", 10), (12, "C", 1)], events=[(25, "bleed"), (20, "x")]),
    Person(fills=[(20, "B", 10), (40, "B", 10)], events=[(45, "bleed"), (11, "C")]),
    Person(fills=[(20, "A", 10)], death=24),
    Person([(1, 20)], fills=[(20, "A", 10)]),
    Person(fills=[(20, "A", 10), (20, "B", 10)]),
    Person(fills=[(5, "B", 6), (20, "A", 10)]),  # The earlier supply covers day 10.
    Person(fills=[(20, "A", 10)], events=[(20, "bleed")]),
    Person(fills=[(40, "A", 10)]),  # Nobody starts B so late.
]


def starters(**arguments):
    return sp.NewUserTransformer(
        **{"drug": "A", "event": "bleed", "comparator": "B", "washout": 10} | arguments
    )


@pytest.fixture(scope="module")
def small():
    return cohort_of(PERSONS)


def test_a_cohort_by_hand(small):
    transformer = starters(grace_period=2)
    assert transformer.fit_transform(small).to_numpy().tolist() == [
        [0, 1, 20, 1, 0, "event"],
        [1, 0, 5, 1, 0, "event"],  # On the day of the switch.
        [2, 0, 11, 0, 0, "stopped"],
        [3, 1, 4, 0, 1, "death"],
        [4, 1, 0, 0, 0, "end of observation"],
    ]
    flow = transformer.attrition(small)
    assert flow["persons"].tolist()[-7:] == [10, 10, 8, 7, 6, 5, 5]
    assert flow[["events", "days"]].iloc[-1].tolist() == [2, 40]
    assert starters(window=25).fit_transform(small)["days"].tolist() == [20, 5, 25, 4, 0]


def test_confounders_by_name_and_all(small):
    def columns(**arguments):
        found = starters(**arguments).fit_transform(small).filter(like="confounder__")
        return {key.split("__")[1]: np.flatnonzero(own).tolist() for key, own in found.items()}

    assert columns(confounders="all") == {"drug:C": [1], "event:C": [2], "x": [0]}
    assert columns(confounders="all", exclude=["drug:C", "x"]) == {"C": [2]}
    assert columns(confounders="all", confounder_window=(-5, 0), min_prevalence=0.4) == {
        "x": [0, 1]
    }
    assert columns(confounders="all", min_prevalence=0.5) == {}
    assert columns(confounders={"ill": ["drug:C", "x"]}) == {"ill": [0, 1]}
    assert isinstance(
        starters(confounders="all").fit_transform(small)["confounder__x"].dtype, pd.SparseDtype
    )


def test_other_persons_get_the_columns_and_the_period_of_the_fit(small):
    fitted = starters(confounders="all").fit(small)
    found = fitted.transform(small.iloc[[3, 8]])
    assert found["person_id"].tolist() == [3]
    assert (
        list(found.columns) == list(fitted.get_feature_names_out()) == list(fitted.transform(small))
    )


def test_age_and_year_are_those_of_day_0():
    persons = pd.DataFrame({"person_id": [1, 2], "birth_date": "1965-01-01", "sex": ["F", "M"]})
    fills = pd.DataFrame(
        {"person_id": [1, 2], "date": ["1969-12-31", "1970-01-01"], "drug": ["A", "B"]}
    )
    events = pd.DataFrame({"person_id": [1], "date": ["1970-03-01"], "event": "bleed"})
    records = sp.make_cohort(persons, fills, events, study_period=("1968-01-01", "1971-01-01"))
    found = starters(
        window=90, common_period=False, covariates=["age", "year", "sex"]
    ).fit_transform(records)
    assert found.filter(like="adjust__").to_numpy().tolist() == [
        [1825 / 365.25, 1969, "F"],
        [1826 / 365.25, 1970, "M"],
    ]


def test_a_diagnosis_can_be_an_arm(small):
    found = starters(
        drug="event:x", comparator="event:C", window=9, common_period=False
    ).fit_transform(small)
    assert found.iloc[:, :4].to_numpy().tolist() == [[0, 1, 9, 0], [1, 1, 5, 1], [2, 0, 9, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"comparator": None}, "immortal time"),
        ({"comparator": "A"}, "more than one"),
        ({"drug": ["A", "D"]}, "a cohort of its own"),
        ({"window": (-5, 10)}, "first day of window"),
        ({"window": (10, 5)}, "last day of window"),
        ({"window": [(1, 5), (6, 9), (10, 20)]}, "one pair"),
        ({"confounders": "x", "confounder_window": (-10, 1)}, "result of the drug"),
        ({"confounders": "x", "confounder_window": (-10, 0), "window": (0, 9)}, "the event itself"),
        ({"confounders": "all", "min_prevalence": 5}, "min_prevalence"),
        ({"covariates": "age"}, "birth_date"),
    ],
)
def test_bad_arguments_are_refused(small, arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        starters(**arguments).fit(small).transform(small)


@pytest.mark.parametrize(
    "arguments",
    [
        {"window": 9, "grace_period": 5},
        {"window": 9, "stockpiling": True},
        {"exclude": "x"},
        {"min_prevalence": 0.1},
        {"confounder_window": (-9, -1)},
    ],
)
def test_an_argument_without_effect_is_told(small, arguments):
    with pytest.warns(DesignWarning, match=f"{list(arguments)[-1]} has no effect"):
        starters(**arguments).fit(small)


@pytest.mark.filterwarnings("ignore:.*not observed on every day")
def test_a_covariate_from_after_day_0_is_told(small):
    dated = AddFirst("start", drug=["A", "B"], washout=10).fit_transform(small)

    def fit(window):
        added = AddHistory("ill", event="x", anchor="start", window=window).fit_transform(dated)
        return starters(covariates="ill").fit(added)

    fit((-10, -1))
    with pytest.warns(DesignWarning, match="'ill' reads records from after day 0 for 5 starters"):
        fit((-10, 10))


def test_cases_alone_and_matched_sets_are_no_cohort():
    transformer = sp.NewUserTransformer(**QUESTION)
    cases = cohort().pharmaco.add_first("onset", event="stroke").pharmaco.keep("onset", "cases")
    with pytest.warns(DesignWarning, match="extract of cases"):
        transformer.fit(cases)
    with pytest.raises(sp.DesignError, match="before sampling"):
        transformer.fit(cohort().assign(match_id=1, case=True))


@pytest.mark.filterwarnings("ignore:.*not observed on every day")
def test_persons_who_were_chosen_by_later_records_are_told():
    def fit(*steps, negate=False):
        chosen = Keep("it", "chosen", negate=negate)
        make_pipeline(*steps, chosen, sp.NewUserTransformer(**QUESTION)).fit(cohort())

    def history(last):
        start = AddFirst("start", drug=["N05A*", "N06A*"])
        return start, AddHistory("it", event="fracture", anchor="start", window=(-365, last))

    fit(AddFirst("it", drug=["N05A*", "N06A*"]))
    fit(*history(-1), negate=True)
    for steps, negate in [
        ([AddFirst("it", drug="N05A*")], False),
        ([AddFirst("it", event="fracture")], True),
        (history(365), True),
    ]:
        with pytest.warns(DesignWarning, match="chosen by 'it', which reads records from after"):
            fit(*steps, negate=negate)
