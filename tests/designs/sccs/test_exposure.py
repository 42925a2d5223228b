"""Episodes, risk intervals, other drugs and segments, on cases worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning
from tests.series import add_rows, base_series, first_effect, sccs_study


def spans(fills, **arguments):
    """Return each term's runs of days, for one person who is observed on days 1 to 200."""
    prescriptions = pd.DataFrame(fills, columns=["date", "days_supply"]).assign(
        person_id=1, drug="A"
    )
    events = pd.DataFrame({"person_id": [1], "date": 200, "event": "E"})
    cohort = sp.make_cohort(None, prescriptions, events, study_period=(1, 200))
    design, found = sp.SCCSTransformer(**arguments).fit_transform(cohort), {}
    for key in design.filter(like="exposure__"):
        rows = design[design[key] == 1]
        runs = rows.groupby((rows["first_day"] != rows["last_day"].shift() + 1).cumsum())
        edges = zip(runs["first_day"].min(), runs["last_day"].max(), strict=True)
        found[key.removeprefix("exposure__A ")] = list(edges)
    return found


def test_days_at_risk_beat_the_next_doses_pre_exposure_window():
    doses, window = [(50, 1), (71, 1)], [(-14, -1), (0, 17)]
    assert spans(doses, window=window) == {
        "days -14 to -1": [(36, 49), (68, 70)],
        "days 0 to 17": [(50, 67), (71, 88)],
    }
    assert spans(doses, window=window, overlap="latest")["days 0 to 17"] == [(50, 56), (71, 88)]


def test_windows_count_from_the_start_of_an_episode_and_stop_with_it():
    arguments = {"window": [(-5, -1), (0, 14), (15, None)], "anchor": "episode", "washout": 10}
    fills = [(20, 30), (40, 30), (150, 10)]
    assert spans(fills, **arguments) == {
        "days -5 to -1": [(15, 19), (145, 149)],
        "days 0 to 14": [(20, 34), (150, 159)],
        "days 15 to end": [(35, 69)],
        "washout days 1 to 10": [(70, 79), (160, 169)],
    }
    assert spans(fills, **arguments, stockpiling=True)["days 15 to end"] == [(35, 79)]
    assert spans(fills, **arguments, grace_period=7)["days 0 to 14"] == [(20, 34), (150, 164)]


def test_prescriptions_and_episodes_are_numbered_from_the_first_on_record():
    fills = [(-50, 10), (20, 10), (20, 9), (30, 10), (100, 10)]
    assert spans(fills, window=5, by_order=3) == {
        "prescription 1 days 0 to 4": [],
        "prescription 2 days 0 to 4": [(20, 24)],
        "prescription 3+ days 0 to 4": [(30, 34), (100, 104)],
    }
    by_episode = spans(fills, window="supply", anchor="episode", by_order=3)
    assert by_episode["episode 2 supply"] == [(20, 39)]


def test_a_risk_interval_has_only_the_control_window_as_reference():
    # Days 41 to 50 hold two events, and the control days 51 to 70 hold one.
    effect = first_effect(base_series(), control_window=(10, 29))
    assert effect["estimate"] == pytest.approx((2 / 10) / (1 / 20))
    transformer = sp.SCCSTransformer(window=10, control_window=(10, 29))
    last = transformer.attrition(sp.make_cohort(**base_series())).iloc[-1]
    assert last[["persons", "events", "days"]].tolist() == [3, 3, 90]


def test_the_weeks_before_exposure_can_be_left_out():
    effect = first_effect(base_series((45, 50, 1, 51, 100, 30)), exclude_window=(-28, -1))
    assert effect["estimate"] == pytest.approx((2 / 10) / (3 / 62))


def with_second_drug():
    """B covers days 46 to 65. The rates by day are 2/75, 3/5 on A, 4/15 on B, and 6/5 on both."""
    days = [1, 100] + [41] * 3 + [60] * 4 + [48] * 6
    ids = list(range(1, len(days) + 1))
    return add_rows(base_series(days), "prescriptions", person_id=ids, date=46, drug="B")


@pytest.mark.parametrize("confounders", [None, "B"])
def test_a_drug_drug_interaction_is_the_ratio_of_ratios(confounders):
    study = sccs_study(drug="A", modifiers="drug:B", confounders=confounders, confounder_window=20)
    summary = study.fit(sp.make_cohort(**with_second_drug()))[-1].summary()
    alone, with_b = (3 / 5) / (2 / 75), (6 / 5) / (4 / 15)
    assert summary["estimate"].to_dict() == pytest.approx(
        {"A days 0 to 9": alone, "A days 0 to 9 x drug:B": with_b / alone}
    )


def test_a_confounder_adjusts_as_a_second_drug_does_and_as_a_diagnosis_does():
    tables = with_second_drug()
    expected = first_effect(tables, drug=["A", "B"], window={"A": 10, "B": 20})["coef"]
    arguments = {"drug": "A", "event": "bleed", "confounder_window": 20}
    assert first_effect(tables, confounders="B", **arguments)["coef"] == pytest.approx(expected)
    ids = tables["persons"]["person_id"]
    tables = add_rows(tables, "events", person_id=ids, date=46, event="J18.9")
    for confounders in ("event:J18*", {"either": ["event:J18*", "drug:B"]}):
        effect = first_effect(tables, confounders=confounders, **arguments)
        assert effect["coef"] == pytest.approx(expected)


def test_segments_follow_the_calendar_to_the_day():
    dates = ["1998-12-31", "1999-01-01", "2004-06-01"]
    events = pd.DataFrame({"person_id": 1, "date": dates, "event": "E", "drug": "A"})
    cohort = sp.make_cohort(None, events, events, study_period=("1997-03-01", "2010-01-01"))
    transformer = sp.SCCSTransformer(window=(1, 5), segment_length="2y", segment_start="1997-01-01")
    by_stratum = transformer.fit_transform(cohort).groupby("stratum")
    edges = np.column_stack([by_stratum["first_day"].min(), by_stratum["last_day"].max()])
    assert edges.astype("M8[D]").astype(str).tolist() == [
        ["1997-03-01", "1998-12-31"],
        ["1999-01-01", "2000-12-31"],
        ["2003-01-01", "2004-12-31"],
    ]


def test_dual_use_is_judged_on_the_analysed_days():
    tables = add_rows(base_series(), "prescriptions", person_id=[1, 2], date=[-400, 90], drug="B")
    transformer = sp.SCCSTransformer("A", comparator="B", exclude_dual_users=True)
    cohort = sp.make_cohort(**tables)
    assert set(transformer.fit_transform(cohort)["person_id"]) == {1, 3, 4, 5}
    assert transformer.set_params(segment_length=50).fit_transform(cohort)["outcome"].sum() == 5


def test_covariates_that_nothing_reads_draw_a_warning():
    tables = base_series()
    tables["persons"]["sex"] = [0, 1, 0, 1, 0]
    with pytest.warns(DesignWarning, match="covariates=.*sex.*no effect"):
        assert first_effect(tables, covariates="sex")["estimate"] == pytest.approx(6)
    own_term = FunctionTransformer(lambda X: X.assign(exposure__m=X["sex"] * X.iloc[:, -1]))
    study = make_pipeline(sp.SCCSTransformer(window=10, covariates="sex"), own_term, sp.SCCS())
    assert len(study.fit(sp.make_cohort(**tables))[-1].summary()) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": (31, None)}, "anchor='episode'"),
        ({"window": (-3, 3), "anchor": "episode"}, r"Split them into \(-3, -1\)"),
        ({"window": {"a": 10}}, "no entry for 'A'"),
        ({"anchor": "course"}, "anchor must be one of"),
        ({"overlap": "first"}, "overlap must be one of"),
        ({"control_window": (5, 20)}, "overlap days 0 to 9"),
        ({"control_window": [43, 63]}, "as a tuple"),
        ({"control_window": []}, "is empty"),
        ({"exclude_window": (20, None)}, "needs a last day"),
        ({"washout": (1, None)}, "needs a last day"),
        ({"by_order": 0}, "at least 1"),
        ({"confounders": "A"}, "more than one"),
        ({"confounders": "event:bleed"}, "more than one"),
        ({"confounders": "event:flu", "confounder_window": "supply"}, "has no supply"),
        ({"window": (0, None), "anchor": "episode", "window_shape": "spline"}, "with a last day"),
    ],
    ids=str,
)
def test_arguments_that_make_no_study_are_refused(arguments, message):
    tables = add_rows(base_series(), "events", person_id=[1], date=3, event="flu")
    with pytest.raises(sp.DesignError, match=message):
        first_effect(tables, event="bleed", **arguments)


@pytest.mark.parametrize("estimator", [sp.EventDependentSCCS(), sp.EventDependentExposureSCCS()])
@pytest.mark.parametrize("argument", ["control_window", "exclude_window"])
def test_event_dependent_models_need_every_day(estimator, argument):
    study = make_pipeline(sp.SCCSTransformer(window=10, **{argument: (10, 29)}), estimator)
    with pytest.raises(sp.DesignError, match="needs every observed day"):
        study.fit(sp.make_cohort(**base_series()))
