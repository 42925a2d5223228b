import itertools

import numpy as np
import pandas as pd
import pytest

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, NoCasesWarning
from tests.designs.symmetry.sequences import (
    EIGHT_PERSONS,
    first_row,
    fit_study,
    orders,
    tables_of,
)
from tests.series import as_dates

WORKED = {"drug": "A", "marker": "B", "window": 365, "blackout": 7, "run_in": 180}


def test_the_worked_example_gives_the_three_ratios_and_jeffreys_limits():
    # Pairing the 7 new users of A with the 8 of B gives 24 lags of 8 to 365 days, and 14 of
    # -365 to -8. So the adjusted ratio is (3 / 1) / (24 / 14) = 1.75.
    row = first_row(tables_of(EIGHT_PERSONS), interval="jeffreys", **WORKED)
    assert row[["n_drug_first", "n_event_first"]].tolist() == [3, 1]
    shown = ["crude_ratio", "null_effect_ratio", "estimate", "lower", "upper"]
    assert row[shown].tolist() == pytest.approx([3, 24 / 14, 1.75, 0.231096, 19.905427], abs=1e-6)
    assert row["se"] == pytest.approx(np.sqrt(1 / 3 + 1))
    crude = first_row(tables_of(EIGHT_PERSONS), interval="jeffreys", adjust_trend=False, **WORKED)
    assert crude[shown].tolist() == pytest.approx([3, 24 / 14, 3, 0.396164, 34.123588], abs=1e-6)


@pytest.mark.parametrize(("window", "expected"), [(548, 33 / 16), (365, 25 / 14)])
def test_without_a_blackout_the_null_effect_ratio_is_that_of_cohort_symmetry(window, expected):
    fitted = fit_study(tables_of(EIGHT_PERSONS), **WORKED | {"window": window, "blackout": 0})
    assert fitted[-1].null_effect_ratio_ == pytest.approx([expected])


def test_attrition_shows_each_rule_of_the_worked_example():
    table = sp.SequenceSymmetryTransformer(**WORKED).attrition(
        sp.make_cohort(**tables_of(EIGHT_PERSONS))
    )
    lost = -table.set_index("step")["persons"].diff()
    assert [step[:12] for step in lost.index[lost == 1]] == [
        "first use af",
        "not on the s",
        "more than 7 ",
        "at most 365 ",
    ]
    assert table.iloc[-1][["persons", "events", "days"]].tolist() == [4, 4, 4004]
    assert (table[["persons", "events", "days"]].diff().iloc[1:] <= 0).all(axis=None)


def test_dates_text_ids_stacked_records_and_the_only_other_drug_change_nothing():
    tables = tables_of(EIGHT_PERSONS)
    renamed = {
        name: table.assign(person_id="p" + table["person_id"].astype(str)).iloc[::-1]
        for name, table in as_dates(tables, "1969-01-01").items()
    }
    study = fit_study(tables, **WORKED | {"drug": None, "window": "1y"})
    for records in (sp.make_cohort(**renamed), sp.stack_records(**tables)):
        assert study.fit(records)[-1].summary()["estimate"].item() == pytest.approx(1.75)


@pytest.mark.filterwarnings("ignore:.*in the cohort more than once")
def test_a_person_who_is_in_the_cohort_twice_counts_twice():
    cohort = sp.make_cohort(**tables_of(EIGHT_PERSONS))
    row = fit_study(tables_of(EIGHT_PERSONS), **WORKED).fit(pd.concat([cohort] * 2))[-1].summary()
    assert row.iloc[0][["estimate", "n_drug_first"]].tolist() == pytest.approx([1.75, 6])


@pytest.mark.parametrize(
    ("same_day", "crude", "persons"),
    [("exclude", 6 / 2, 8), ("drug_first", 9 / 2, 11), ("event_first", 6 / 5, 11)],
)
def test_same_day_pairs_follow_the_rule_and_are_counted(same_day, crude, persons):
    tables = tables_of(orders(6, 2, same_day=3))
    study = fit_study(tables, same_day=same_day)
    assert study[-1].crude_ratio_ == pytest.approx([crude])
    assert study[0].attrition(sp.make_cohort(**tables))["persons"].iloc[-1] == persons


@pytest.mark.parametrize("code", ["A", "bleed"])
@pytest.mark.parametrize("early_day", [-5, 99])
def test_a_prevalent_user_is_not_restarted_at_a_later_dispensing(code, early_day):
    prevalent = {"A": [500], "bleed": [510]}
    prevalent[code] = [early_day, *prevalent[code]]
    tables = tables_of([*orders(6, 2), prevalent, {"A": [100], "bleed": [101]}])
    assert first_row(tables, run_in=100)["n_drug_first"] == 7


def count_one_by_one(tables, drug, window, blackout, run_in, same_day):
    periods = list(tables["persons"].itertuples())

    def onsets(records):
        return {
            person: (day, row.Index)
            for person, day in records.groupby("person_id")["date"].min().items()
            for row in periods
            if row.person_id == person
            and row.observation_start + run_in <= day <= row.observation_end
        }

    def order(lag):
        if lag == 0:
            return same_day
        return ("drug_first" if lag > 0 else "event_first") * (blackout < abs(lag) <= window)

    starts = onsets(tables["prescriptions"].query("drug == @drug"))
    events = onsets(tables["events"])
    everybody = [
        order(e - s) for (s, _), (e, _) in itertools.product(starts.values(), events.values())
    ]
    own = [
        order(events[person][0] - day)
        for person, (day, period) in starts.items()
        if person in events and events[person][1] == period
    ]
    null_effect = everybody.count("drug_first") / everybody.count("event_first")
    return [own.count("drug_first"), own.count("event_first"), null_effect]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("blackout", "same_day"),
    [(0, "exclude"), (2, "exclude"), (0, "drug_first"), (0, "event_first")],
)
def test_pairs_and_null_effect_match_a_count_one_by_one(seed, blackout, same_day):
    rng, n = np.random.default_rng(seed), 200
    tables = tables_of(
        [
            {code: set(rng.integers(-5, 45, rng.poisson(1.5))) for code in ("A", "B", "bleed")}
            for _ in range(n)
        ]
    )
    gap = rng.integers(10, 38, n)
    tables["persons"] = pd.DataFrame(
        {
            "person_id": np.tile(np.arange(n), 2),
            "observation_start": np.r_[rng.integers(-3, 3, n), gap + 2],
            "observation_end": np.r_[gap, np.full(n, 40)],
        }
    )
    rules = {"window": 12, "blackout": blackout, "run_in": 3, "same_day": same_day}
    shared = tables["persons"][:n].assign(observation_start=0, observation_end=40)
    # Only a shared observation has one null-effect ratio to count.
    for own, n_counted in ((tables, 2), (tables | {"persons": shared}, 3)):
        summary = fit_study(own, drug=["A", "B"], **rules)[-1].summary()
        for drug, row in summary.iterrows():
            found = row[["n_drug_first", "n_event_first", "null_effect_ratio"]].tolist()
            expected = count_one_by_one(own, drug, **rules)
            assert found[:n_counted] == pytest.approx(expected[:n_counted])
            assert row["estimate"] == pytest.approx(found[0] / found[1] / found[2])


@pytest.mark.parametrize(
    ("values", "label"), [(["F", "M"], "sex M"), ([0, 1], "sex"), ([False, True], "sex")]
)
def test_each_level_of_a_modifier_has_its_own_trend(values, label):
    # With the lone events, the null-effect ratios are 6 / 6 for women and 8 / 2 for men.
    women = [*orders(6, 2), *[{"bleed": [480]}] * 4]
    men = [*orders(4, 2), *[{"bleed": [520]}] * 4]
    tables = tables_of(women + men, sex=np.repeat(values, [len(women), len(men)]))
    summary = fit_study(tables, modifiers="sex")[-1].summary()
    assert summary.index.tolist() == ["A", f"A x {label}"]
    assert summary["crude_ratio"].tolist() == pytest.approx([3, 2 / 3])
    assert summary["null_effect_ratio"].tolist() == pytest.approx([1, 4])
    assert summary["estimate"].tolist() == pytest.approx([3, 2 / 3 / 4])
    assert summary["se"].iloc[1] == pytest.approx(np.sqrt(1 / 6 + 1 / 2 + 1 / 4 + 1 / 2))


def test_a_test_fold_gets_the_trend_of_the_training_data_and_may_hold_a_new_level():
    cohort = sp.make_cohort(**tables_of(orders(6, 2) + orders(1, 1), sex=["F"] * 8 + ["M"] * 2))
    transformer = sp.SequenceSymmetryTransformer(modifiers="sex").fit(cohort.iloc[:8])
    with pytest.warns(DesignWarning, match="did not see"):
        offset = transformer.transform(cohort.iloc[7:])["offset"]
    np.testing.assert_allclose(offset, [np.log(3), np.nan, np.nan])


def test_dual_users_can_be_left_out_of_the_pairs_and_the_trend():
    single = orders(6, 2) + orders(3, 2, drug="B")
    dual = [{"A": [500], "B": [900], "bleed": [510]}, {"A": [480], "B": [-9]}]
    drugs = {"drug": "A", "comparator": "B"}
    study = fit_study(tables_of(single + dual), exclude_dual_users=True, **drugs)
    pd.testing.assert_frame_equal(
        study[-1].summary(), fit_study(tables_of(single), **drugs)[-1].summary()
    )


@pytest.mark.parametrize("rows", [slice(0), slice(1, None)])
def test_no_pair_is_a_warning_and_an_empty_estimate(rows):
    tables = tables_of(orders(1, 0, same_day=2), sex="F")
    study = sp.SequenceSymmetryTransformer(modifiers="sex")
    with pytest.warns(NoCasesWarning):
        design = study.fit_transform(sp.make_cohort(**tables).iloc[rows])
    with pytest.warns(NoCasesWarning):
        row = sp.SequenceSymmetry(interval="jeffreys").fit(design).summary().iloc[0]
    assert row[["estimate", "lower", "upper", "crude_ratio"]].isna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"event": "bleed"}, "not both"),
        ({"marker": "A"}, "more than one"),
        ({"marker": "C"}, "no record has the code"),
        ({"window": 0}, "window"),
        ({"blackout": 365}, "covers the whole window"),
        ({"run_in": -1}, "run_in"),
        ({"same_day": "keep"}, "same_day"),
        ({"same_day": "drug_first"}, "blackout"),
        ({"modifiers": "region"}, "region"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(sp.DesignError, match=message):
        fit_study(tables_of(EIGHT_PERSONS), **WORKED | arguments)
