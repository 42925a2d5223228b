import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from tests.designs.case_control.test_transformer import random_tables, small_cohort
from tests.validation.case_control_simulation import DOSE_BANDS, dose_study, matched_cohort

RECENCY = [(0, 29), (30, 89), (90, None)]


@st.composite
def rules(draw):
    edges = sorted(draw(st.lists(st.integers(0, 14), min_size=2, max_size=5, unique=True)))
    windows = [(first, after - 1) for first, after in pairwise(edges)]
    windows += [(edges[-1] + draw(st.integers(0, 2)), None)] * draw(st.booleans())
    exposure = draw(st.sampled_from(["window", "supply"]))
    return {
        "exposure": exposure,
        "window": draw(st.permutations(windows)),
        "lag": draw(st.integers(0, 3)),
        "grace_period": draw(st.integers(0, 2)),
        "stockpiling": exposure == "supply" and draw(st.booleans()),
        "exclude_past_users": draw(st.booleans()),
    }


def day_by_day(persons, prescriptions, events, look_back, exposure, window, lag, **rule):
    windows, rows = sorted(window, key=lambda pair: pair[0]), []
    for person, periods in persons.groupby("person_id"):
        index = periods["index_date"].iloc[0]
        seen = {day for p in periods.itertuples() for day in range(p[2], p[3] + 1)}
        if not set(range(index - look_back + 1, index + 1)) <= seen:
            continue
        end = index - lag
        own = [r for r in prescriptions.itertuples() if r.person_id == person and r.date <= end]
        used, used_up = set(), -99
        for fill in sorted((r for r in own if r.drug == "A"), key=lambda r: r.date):
            start = max(fill.date, used_up) if rule["stockpiling"] else fill.date
            used_up = start + fill.days_supply
            used |= (
                set(range(start, used_up + rule["grace_period"]))
                if exposure == "supply"
                else {start}
            )
        hits = [
            any(first <= end - day <= (999 if last is None else last) for day in used)
            for first, last in windows
        ]
        if rule["exclude_past_users"] and used and not any(hits):
            continue
        before = min(end, index - 1)
        ill = [r for r in events.itertuples() if r.person_id == person and r.date <= before]
        other = [r.date for r in own if r.drug == "B"]
        recent = any(end - day < 4 for day in other + [r.date for r in ill if r.event == "x"])
        ever = any(day <= before for day in other) or any(r.event == "y" for r in ill)
        terms = [hit and not any(hits[:k]) for k, hit in enumerate(hits)]
        rows.append([person, periods["case"].iloc[0], *terms, recent, ever])
    return rows


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@settings(max_examples=20)
@given(st.integers(0, 99), rules())
def test_any_mix_of_rules_agrees_with_the_oracle_and_reads_nothing_later(seed, rules):
    persons, prescriptions, events = tables = random_tables(seed, 50)
    transformer = sp.CaseControlTransformer(
        "A",
        confounders={"recent": ["drug:B", "event:x"]},
        confounder_window=4,
        history={"ever": ["drug:B", "y"]},
        **rules,
    )
    design = transformer.fit_transform(sp.make_cohort(*tables))
    assert design.to_numpy().tolist() == day_by_day(*tables, transformer.look_back_, **rules)

    last_read = persons.groupby("person_id")["index_date"].first() - rules["lag"]
    earlier = [t[t["date"] <= t["person_id"].map(last_read)] for t in (prescriptions, events)]
    pd.testing.assert_frame_equal(
        transformer.fit_transform(sp.make_cohort(persons, *earlier)), design
    )


def by_hand(**columns):
    """The index date is day 100. The last dispensings are 0, 29, 30 and 90 days before it."""
    persons = pd.DataFrame({"person_id": range(5), "index_date": 100, "case": [1, 0, 1, 0, 0]})
    fills = pd.DataFrame({"person_id": [0, 0, 1, 2, 3], "date": [50, 100, 71, 70, 10], "drug": "A"})
    fills = fills.assign(days_supply=30, ddd=[10, 20, 30, 100, 500])
    return sp.make_cohort(persons.assign(**columns), fills, study_period=(-100, 200))


def test_current_recent_and_past_use_by_hand():
    transformer = sp.CaseControlTransformer(window=RECENCY)
    assert transformer.fit_transform(by_hand()).iloc[:, 2:].to_dict("list") == {
        "exposure__A days 0 to 29": [1, 1, 0, 0, 0],
        "exposure__A days 30 to 89": [0, 0, 1, 0, 0],
        "exposure__A days 90 or more": [0, 0, 0, 1, 0],
    }
    assert transformer.look_back_ == 90
    lagged = transformer.set_params(lag=1).fit_transform(by_hand())
    assert lagged.iloc[:, 2:].to_numpy().argmax(axis=1)[:4].tolist() == [1, 0, 0, 1]
    assert transformer.look_back_ == 91
    assert transformer.set_params(exposure="supply").fit(by_hand()).look_back_ == 120


def test_a_lag_moves_the_waiting_time():
    transformer = sp.CaseControlTransformer(exposure="latent", window=60, lag=1)
    times = transformer.fit_transform(by_hand())["waiting_time"]
    np.testing.assert_array_equal(times, [49.5, 28.5, 29.5, np.nan, np.nan])


def test_a_cumulative_dose_as_a_number_in_bands_or_as_categories():
    cohort = by_hand().pharmaco.add_history("dose", drug="A", measure="ddd")

    def terms(X, **arguments):
        design = sp.CaseControlTransformer(exposure="dose", **arguments).fit_transform(X)
        return design.iloc[:, 2:].to_dict("list")

    assert terms(cohort) == {"exposure__dose": [10, 30, 100, 500, 0]}
    assert terms(cohort, bands=[1, 100]) == {
        "exposure__dose 1 to under 100": [1, 1, 0, 0, 0],
        "exposure__dose 100 or more": [0, 0, 1, 1, 0],
    }
    levels = pd.Categorical(["low", "low", "high", "high", "low"], ["low", "high"])
    assert terms(by_hand(dose=levels)) == {"exposure__dose high": [0, 0, 1, 1, 0]}


@pytest.mark.parametrize("argument", ["exposure", "covariates"])
def test_a_column_from_records_after_the_index_date_warns_until_it_is_anchored_there(argument):
    transformer = sp.CaseControlTransformer(**{argument: "n"})
    add = by_hand().pharmaco.add_history
    with pytest.warns(DesignWarning, match="ends after the index date for 5"):
        transformer.fit(add("n", drug="A", anchor="observation_end", measure="count"))
    design = transformer.fit_transform(add("n", drug="A", measure="count"))
    assert design.iloc[:, -1].tolist() == [1, 1, 1, 1, 0]


def test_age_is_that_on_the_index_date_unless_there_is_a_column():
    transformer = sp.CaseControlTransformer(covariates="age")
    born = by_hand(birth_date=100 - 1461 * np.arange(1, 6))
    assert transformer.fit_transform(born)["adjust__age"].tolist() == [4, 8, 12, 16, 20]
    assert transformer.fit_transform(born.assign(age=7))["adjust__age"].tolist() == [7] * 5


def test_a_code_of_both_tables_stays_an_event_in_history():
    with warnings.catch_warnings(action="error"):
        design = sp.CaseControlTransformer(2, 1, history=1).fit_transform(small_cohort())
    marked = sp.CaseControlTransformer(2, 1, history="drug:2").fit_transform(small_cohort())
    assert design["adjust__1 history"].tolist() == [1, 0]
    assert marked["adjust__drug:2 history"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": [(0, 30), (30, 60)]}, "overlap"),
        ({"window": [(0, None), (30, 60)]}, "overlap"),
        ({"window": (-30, -1)}, "days before the index date"),
        ({"window": [30, 90]}, "pairs of days"),
        ({"window": []}, "pairs of days"),
        ({"window": RECENCY, "exposure": "latent"}, "one length"),
        ({"lag": -1}, "lag must be"),
        ({"exposure": "dose", "bands": [2, 1]}, "rising numbers"),
        ({"exposure": "sex", "bands": [1]}, "needs numbers"),
        ({"exposure": "prescriptions"}, "person column"),
        ({"exposure": "dose", "covariates": "dose"}, "both the exposure"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        sp.CaseControlTransformer(**arguments).fit(by_hand(dose=1.0, sex="F"))


@pytest.fixture(scope="module")
def sample():
    return matched_cohort(0)


def study(*estimator, **arguments):
    transformer = sp.CaseControlTransformer("A", covariates="frail", **arguments)
    return make_pipeline(transformer, *estimator or [sp.CaseControl()])


def test_only_current_use_has_an_effect_alone_or_against_a_comparator(sample):
    compared = study(sp.ActiveComparator(sp.CaseControl()), window=RECENCY, comparator="B")
    for pipeline in (study(window=RECENCY), compared):
        rows = pipeline.fit(sample)[-1].summary().iloc[:3]
        assert (np.abs(rows["coef"] - np.log([3, 1, 1])) < 3 * rows["se"]).all()
    assert rows.index[2] == "A days 90 or more vs B days 90 or more"
    report = sp.diagnose(compared.set_params(casecontroltransformer__window=RECENCY[:2]), sample)
    assert report.iloc[0][["term", "verdict"]].tolist() == ["A days 90 to 269", "pass"]


@pytest.mark.slow
def test_the_new_arguments_can_be_searched_scanned_and_screened(sample):
    grid = {"lag": [0, 30], "window": [30, RECENCY[:2]]}
    grid = {f"casecontroltransformer__{key}": values for key, values in grid.items()}
    search = GridSearchCV(study(), grid, cv=sp.PersonKFold(2), error_score="raise").fit(sample)
    scan = sp.WindowScan(study(), grid).fit(sample)
    assert search.best_estimator_[0].lag == scan.best_estimator_[0].lag == 0
    assert len(scan.summary()) == 6
    screened = sp.screen(study(window=RECENCY, lag=1), sample, drugs=["A", "B"], events=["bleed"])
    assert screened["estimate"].notna().all()


def test_a_timeline_shows_each_window():
    plotting = pytest.importorskip("skpharmaco.plotting")
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    plotting.plot_timeline(sp.CaseControlTransformer(window=RECENCY), by_hand(), 0, ax=axes)
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels[-1] == "Before the index date: days 90 or more"
    assert len(labels) == 5


def test_a_nested_study_of_cumulative_dose_finds_each_bands_ratio():
    rows = dose_study(0)
    assert len(rows) == len(DOSE_BANDS)
    assert (np.abs(rows["coef"] - np.log(rows["truth"])) < 3 * rows["se"]).all()
    assert (rows["se"] < 0.15).all()


def test_a_likelihood_ratio_test_of_an_unmatched_fit_finds_the_covariate(sample):
    design = study()[0].fit_transform(sample.drop(columns="match_id"))
    smaller, larger = (sp.CaseControl().fit(X) for X in (design.iloc[:, :-1], design))
    test = sp.likelihood_ratio_test(smaller, larger)
    assert (test["df"], test["p_value"] < 0.001) == (1, True)
    with pytest.raises(sp.DesignError, match="not on the same"):
        sp.likelihood_ratio_test(smaller, sp.CaseControl().fit(design.iloc[1:]))
