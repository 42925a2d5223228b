"""The methods change with an argument if, and only if, the design matrix does."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.base.transformer import design_description
from skpharmaco.checks.contract import Study
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.reporting.codes import study_codes
from skpharmaco.reporting.wording import design_paragraphs
from skpharmaco.steps import AddFirst, AddHistory, AddMatchedDate, Keep, Restrict, SampleControls
from skpharmaco.tables.disclosure import Gate
from tests.reporting.studies import contents_of

pytestmark = pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")

ASKED = {"drug": {"A": ["A1"]}, "event": {"E": ["E1"]}, "comparator": "B"}
SUPPLY = {"grace_period": 10, "stockpiling": True}
PERIODS = ASKED | SUPPLY | {
    "window": 14, "n_control_windows": 2, "washout": 7, "lag": 1, "spacing": 35,
    "exposure": "any_day", "confounders": "C", "exclude_dual_users": True, "anchor": "visit",
}  # fmt: skip
# Another value for every argument.
OTHER = {
    sp.SCCSTransformer: ASKED | SUPPLY | {
        "window": 14, "anchor": "episode", "overlap": "latest", "window_shape": "spline",
        "washout": 7, "control_window": (50, 90), "exclude_window": (50, 60), "by": "dose",
        "by_order": 2, "modifiers": "sex", "confounders": "B", "confounder_window": 9,
        "age_bands": "20y", "stratify_age_by": "sex", "season": "quarter", "calendar_bands": "1y",
        "n_knots": 4, "first_event_only": True, "quarantine": 60, "segment_length": "1y",
        "segment_start": "2011-03-01", "exclude_dual_users": True, "covariates": "sex",
    },
    sp.CaseCrossoverTransformer: PERIODS,
    sp.CaseTimeControlTransformer: PERIODS,
    sp.CaseControlTransformer: ASKED | SUPPLY | {
        "exposure": "supply", "bands": [1], "window": 60, "lag": 3, "look_back": 300,
        "exclude_past_users": True, "covariates": "sex", "confounders": "B",
        "confounder_window": 50, "history": "F", "modifiers": "sex",
        "waiting_time_model": sp.WaitingTimeDistribution("exponential"),
        "partitioned": True,
    },
    sp.SequenceSymmetryTransformer: ASKED | {
        "marker": "C", "window": 100, "blackout": 9, "run_in": 60, "same_day": "drug_first",
        "modifiers": "sex", "exclude_dual_users": True,
    },
    sp.TrendInTrendTransformer: SUPPLY | {
        "drug": ASKED["drug"], "event": ASKED["event"], "period": "month", "covariates": "weight",
        "n_strata": 2, "exposure_model": LogisticRegression(C=1e-4), "window": 20, "lag": 2,
        "quarantine": 200,
    },
    sp.WaitingTimeTransformer: {
        "drug": ASKED["drug"], "start": "2012-02-01", "end": "2012-11-30", "window": 200,
        "reverse": True, "covariates": "sex", "n_index_dates": 2, "random_state": 5,
    },
    sp.NewUserTransformer: ASKED | {
        "comparator": "C", "washout": 30, "window": 100, "grace_period": 5, "stockpiling": True,
        "event_washout": 20, "common_period": False, "covariates": "sex", "confounders": "event:F",
        "confounder_window": (-50, -1), "exclude": "F", "min_prevalence": 0.9,
    },
    AddFirst: SUPPLY | {
        "drug": "A1", "event": "F", "washout": 50, "window": 5, "since": "visit",
        "confirm_within": 60,
    },
    AddHistory: SUPPLY | {
        "drug": "C", "event": "F", "anchor": "visit", "window": (-90, -1), "measure": "count",
    },
    AddMatchedDate: {"like": "visit", "random_state": 5},
    Keep: {"condition": "ill", "label": "another name", "negate": True},
    Restrict: SUPPLY | {
        "period": ("2011-06-01", None), "age": ("50y", None), "prior_observation": 99,
        "since": "visit", "until": ("visit", 9), "during": "B", "window": 50, "outside": "F",
        "keep_stays_of": "F",
    },
    SampleControls: {
        "event": "E1", "n_controls": 2, "match_on": "sex", "caliper": {"birth_date": "9y"},
        "entry": "visit", "time_scale": "entry", "prior_observation": 99, "users_of": "C",
        "used_within": 90, "random_state": 5,
    },
}  # fmt: skip
Q = {"drug": {"A": "A*"}, "event": {"E": "E*"}}
SERIES, SAMPLE = sp.SCCSTransformer(**Q, age_bands=[]), SampleControls(event="E*", random_state=0)
FROM_START = [Restrict(since="start"), SERIES]
WITH_HISTORY = sp.CaseControlTransformer(**Q, covariates="x")
# The step whose arguments change has the steps before it and after it. Each comes plain, where
# many arguments go unread, and with the arguments that the others need.
STUDIES = [
    ([], sp.SCCSTransformer(**Q), []),
    ([], sp.SCCSTransformer(**Q, window=[(-30, -1), (0, 27)], segment_length="2y"), []),
    ([], sp.SCCSTransformer(**Q, window="supply", confounders="C", age_bands="spline"), []),
    ([], sp.CaseCrossoverTransformer(**Q), []),
    ([], sp.CaseCrossoverTransformer(**Q, comparator="C", exposure="last_day"), []),
    ([SAMPLE], sp.CaseTimeControlTransformer(Q["drug"]), []),
    ([SAMPLE], sp.CaseControlTransformer(Q["drug"]), []),
    ([SAMPLE], sp.CaseControlTransformer(Q["drug"], exposure="supply", confounders="C"), []),
    ([SAMPLE], sp.CaseControlTransformer(exposure="weight"), []),
    ([], sp.SequenceSymmetryTransformer(**Q), []),
    ([], sp.SequenceSymmetryTransformer(Q["drug"], marker="B", comparator="C", blackout=3), []),
    ([], sp.TrendInTrendTransformer(**Q), []),
    ([], sp.TrendInTrendTransformer(**Q, window="supply", covariates=["weight", "sex"]), []),
    ([], sp.WaitingTimeTransformer(Q["drug"], start="2012-01-01", end="2012-12-31"), []),
    ([], sp.NewUserTransformer(**Q, comparator="B"), []),
    ([], sp.NewUserTransformer(**Q, comparator="B", washout=9, confounders="all"), []),
    ([], AddFirst("start", drug="A*"), FROM_START),
    ([], AddFirst("start", drug="A*", washout=200), FROM_START),
    ([SAMPLE], AddHistory("x", drug="B"), [WITH_HISTORY]),
    ([SAMPLE], AddHistory("x", drug="B", window="supply"), [WITH_HISTORY]),
    ([AddFirst("a", drug="B")], AddMatchedDate("start", like="a", random_state=0), FROM_START),
    ([AddHistory("x", event="F", anchor="visit")], Keep("x", "had F"), [SERIES]),
    ([], Restrict(), [SERIES]),
    ([], Restrict(during="A*", outside="F*"), [SERIES]),
    ([], SAMPLE, [sp.CaseControlTransformer(Q["drug"])]),
    ([], clone(SAMPLE).set_params(entry="early", users_of="B"), [sp.CaseControlTransformer("A*")]),
]


@cache
def cohort():
    """So many records that every rule which is applied changes something."""
    rng, n = np.random.default_rng(0), 400

    def dates(low, high, size):
        return pd.Timestamp("2011-01-01") + pd.to_timedelta(rng.integers(low, high, size), "D")

    def records(column, codes, size):
        made = {"person_id": rng.integers(n, size=size), "date": dates(0, 1400, size)}
        return pd.DataFrame(made | {column: rng.choice(codes, size)})

    persons = pd.DataFrame({"person_id": range(n), "birth_date": dates(-30_000, -9_000, n)})
    persons = persons.assign(sex=rng.choice(["F", "M"], n), weight=rng.normal(1, 1, n))
    persons = persons.assign(
        visit=dates(300, 900, n), early=dates(0, 200, n), ill=[True, False] * 200
    )
    doses = records("drug", ["A1", "A2", "B", "C"], 2_500)
    doses = pd.concat([doses, doses.assign(date=doses["date"] + pd.Timedelta(days=20))])
    doses = doses.assign(days_supply=40, dose=rng.choice(["low", "high"], len(doses)))
    on_day_zero = doses.query("drug == 'A1'")[:30][["person_id", "date"]].assign(event="E1")
    events = pd.concat([records("event", ["E1", "E2", "F", "F2"], 700), on_day_zero])
    events["end_date"] = events["date"] + pd.Timedelta(days=30)
    return sp.make_cohort(persons, doses, events, study_period=("2011-01-01", "2014-12-31"))


def fingerprint(design):
    return [(key, pd.util.hash_array(np.asarray(own)).tobytes()) for key, own in design.items()]


def design_and_methods(X, steps):
    *steps, transformer = map(clone, steps)
    for step in steps:
        X = step.fit_transform(X)
    arrays = CohortArrays.of(X)
    design = transformer.fit_transform(arrays)
    analysis = SimpleNamespace(
        cohort=arrays,
        study=Study((transformer, arrays), [], design, None),
        design=design_description(transformer),
        is_gathered=False,
    )
    return fingerprint(design), design_paragraphs(analysis, study_codes(analysis), Gate())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "step", "after"), STUDIES, ids=[type(s[1]).__name__ for s in STUDIES]
)
def test_the_methods_change_exactly_when_the_design_matrix_does(before, step, after):
    others, X = OTHER[type(step)], cohort()
    assert set(others) == set(step.get_params(deep=False)) - {"name"}
    for each in before:
        X = clone(each).fit_transform(X)
    design, methods = design_and_methods(X, [step, *after])
    wrong, n_refused = [], 0
    for key, value in others.items():
        try:
            own, text = design_and_methods(X, [clone(step).set_params(**{key: value}), *after])
        except sp.exceptions.DesignError:
            n_refused += 1
            continue
        if (own == design) != (text == methods):
            wrong.append((key, "only the " + ("methods" if (own == design) else "matrix")))
    assert wrong == []
    assert n_refused < len(others) / 2


def test_the_steps_read_as_in_a_paper():
    study = make_pipeline(
        AddFirst("start", drug={"aspirin": ["A1", "A2"]}, washout="1y"),
        Keep("start", "new users"),
        AddHistory("had_f", event="F", anchor="start"),
        Keep("had_f", "no earlier F", negate=True),
        Restrict(age=("40y", None), since="start"),
        SampleControls(
            event=sp.CodeList("E*", exclude="E2", name="bleeding"), match_on="sex", random_state=1
        ),
        sp.CaseControlTransformer("B"),
        sp.CaseControl(),
    )
    methods = contents_of(study, cohort()).methods
    assert "The study period ran from January 2012 to December 2014." in methods
    assert (
        "We included only patients with a first prescription of aspirin (the codes A1 or A2) "
        "during follow-up, after at least 365 days of observation without one. We excluded "
        "patients with a record of F at any time before their first prescription of aspirin. We "
        "followed patients from age 40 years on. Follow-up began no earlier than their first "
        "prescription of aspirin. Cases were the patients with a first record of bleeding (the "
        "code E*, except the code E2), whose date was their index date."
    ) in methods


@pytest.mark.slow
@pytest.mark.parametrize(
    ("after_death", "sentence"),
    [("cut", "Follow-up ended at death"), ("keep", "not censored at death")],
)
def test_gaps_and_deaths_are_stated(after_death, sentence):
    ids = np.arange(20)
    periods = [(1, 100), (105, 200), (300, 400)]
    observation = pd.concat(
        pd.DataFrame({"person_id": ids, "observation_start": first, "observation_end": last})
        for first, last in periods
    )
    records = pd.DataFrame({"person_id": ids, "date": 9 * ids + 1})
    made = sp.make_cohort(
        pd.DataFrame({"person_id": ids, "death_date": pd.array([350] + [None] * 19)}),
        records.assign(drug="A", date=50),
        records.assign(event="E"),
        observation=observation,
        max_gap=10,
        after_death=after_death,
    )
    methods = contents_of(make_pipeline(sp.SCCSTransformer(), sp.SCCS()), made).methods
    phrases = ["from day 1 to day 400", "of up to 10 days as continuous", "Gaps between", sentence]
    assert [each for each in phrases if each not in methods] == []
