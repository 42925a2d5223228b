import io
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignWarning, RecordWarning
from skpharmaco.monitoring.evidence import Root
from skpharmaco.steps import AddFirst, Keep, SampleControls
from tests.validation import monitoring_simulation as simulation
from tests.validation.monitoring_simulation import INTERVAL, SITUATIONS, series

DATA = Path(__file__).parent / "data"
SERIES = series(window=28)


@pytest.fixture(scope="module")
def world():
    return simulation.vaccine(600, (1, 21))(np.random.default_rng(0), 1, 3)


@pytest.fixture(scope="module")
def cohort(world):
    return world.cohort()


def looked(study, cohort, days, **settings):
    monitor = sp.Monitor(study, **{"max_events": 400} | settings)
    for day in days:
        assert monitor.look(cohort, until=day) is monitor
    return monitor


def test_a_first_look_by_hand():
    # Each case is at risk on 10 of 100 days, and 20 of 100 events fall on those.
    doses = pd.DataFrame({"person_id": range(100), "date": 41, "drug": "A"})
    days = np.r_[[45] * 20, np.arange(80) % 40 + np.repeat([1, 61], 40)]
    events = doses[["person_id"]].assign(date=days, event="E")
    cohort = sp.make_cohort(prescriptions=doses, events=events, study_period=(1, 100))
    row = looked(series(window=10), cohort, [100]).summary().iloc[0]
    root = np.sqrt(2 * (20 * np.log(20 / 10) + 80 * np.log(80 / 90)))
    expected = [100, 2.25, root / np.sqrt(1 + 1 / 16 / 6), stats.norm.isf(0.0125), 0.0125, 16]
    found = row[["n_events", "estimate", "z", "boundary", "alpha_spent", "information"]]
    np.testing.assert_allclose(found.astype(float), expected, rtol=1e-5)
    assert row["signal"]


@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.DesignWarning")
def test_a_look_sees_nothing_that_came_later(world, cohort):
    study = make_pipeline(
        AddFirst("start", drug="A"), Keep("start", "users"), *series(window=[(-40, -1), (0, 27)])
    )
    fills, events = (table[table["date"] <= 150] for table in world[1:3])
    then = sp.make_cohort(world.persons, fills, events.drop_duplicates(), study_period=(1, 150))
    expected = clone(study).fit(then)[-1].summary()
    before = cohort.copy()
    monitor = looked(study, cohort, [180], delay=30)
    pd.testing.assert_frame_equal(monitor.study_[-1].summary(), expected)
    assert monitor.summary()["estimate"].item() == expected["estimate"]["A days 0 to 27"]
    pd.testing.assert_frame_equal(cohort, before)


def test_a_cohort_that_was_prepared_with_later_records_is_told(cohort):
    with pytest.warns(DesignWarning, match="'start' that lie after this look"):
        looked(SERIES, cohort.pharmaco.add_first("start", drug="A"), [180])


@pytest.mark.slow
@pytest.mark.parametrize(("study", "most"), [(SERIES, 400), (INTERVAL, 33)], ids=["root", "exact"])
def test_a_monitor_goes_on_from_a_file_as_if_it_had_not_stopped(study, most, cohort, tmp_path):
    days = [1, 120, 240, 360]
    whole = looked(study, cohort, days, max_events=most)
    whole.summary()[:2].to_csv(tmp_path / "looks.csv")
    resumed = looked(study, cohort, days[2:], max_events=most, history=tmp_path / "looks.csv")
    table = resumed.summary()
    pd.testing.assert_frame_equal(table, whole.summary(), check_exact=True)
    assert table["signal"].tolist() == (table["z"] >= table["boundary"]).tolist()
    assert (table["alpha_spent"].iloc[0], resumed.signal_) == (0, True)
    ax = sp.plotting.plot_monitor(resumed)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), table["z"])
    plt.close(ax.figure)


@pytest.mark.parametrize(("study", "name"), [(SERIES, "root"), (INTERVAL, "exact")])
def test_a_history_of_format_1_opens(study, name, cohort):
    stored = pd.read_csv(DATA / f"format_1_{name}.csv")
    table = looked(study, cohort, [360], history=stored[:-1]).summary()
    np.testing.assert_allclose(table["boundary"], stored["boundary"], rtol=1e-6)


def test_past_boundaries_stay_when_the_records_are_corrected(cohort):
    monitor = looked(SERIES, cohort, [120, 240])
    before = monitor.summary()
    after = monitor.look(cohort.iloc[::3], until=250).summary()
    pd.testing.assert_frame_equal(after[:2], before)
    assert after[["boundary", "alpha_spent"]].iloc[2].tolist() == [np.inf, before["alpha_spent"][1]]


def test_monitoring_ends_at_max_events(cohort):
    monitor = looked(SERIES, cohort, [240], max_events=100)
    assert monitor.finished_
    with pytest.warns(DesignWarning, match="Monitoring has ended"):
        table = monitor.look(cohort, until=360).summary()
    assert table["boundary"].tolist() == [pytest.approx(1.6448536), np.inf]
    assert table["alpha_spent"].tolist() == [0.05, 0.05]


@pytest.fixture(scope="module")
def history(cohort):
    return looked(SERIES, cohort, [120, 240]).summary()


@pytest.mark.parametrize("until", [240, 239])
def test_a_look_cannot_go_back_in_time(until, history, cohort):
    with pytest.raises(sp.DesignError, match="back in time"):
        looked(SERIES, cohort, [until], history=history)


@pytest.mark.parametrize(
    "other",
    [
        {"max_events": 401},
        {"alpha": 0.025},
        {"spending": "pocock"},
        {"delay": 7},
        {"study": series(window=29)},
        {"study": make_pipeline(SERIES[0], sp.SCCS(interval="robust"))},
        {"study": make_pipeline(Keep("x", "some"), *SERIES)},
    ],
)
def test_a_history_from_other_settings_is_refused(other, history):
    with pytest.raises(sp.DesignError, match="other settings"):
        sp.Monitor(**{"study": SERIES, "max_events": 400} | other, history=history)


def test_a_list_of_codes_is_part_of_the_settings():
    def settings(codes):
        return repr(
            sp.Monitor(
                clone(SERIES).set_params(sccstransformer__event=sp.CodeList(codes)), max_events=9
            )
        )

    many = [f"E{k}" for k in range(500)]
    assert settings(many) == settings(many[::-1]) != settings(many[:250] + many[251:])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda t: t[1:], "every look once"),
        (lambda t: t[::-1], "every look once"),
        (lambda t: t.drop(columns="information"), "lacks the columns"),
        (lambda t: t.assign(until="31/01/2020"), "history.until cannot be read"),
        (lambda t: t.assign(boundary="2,5"), "history.boundary cannot be read"),
        (lambda t: t.assign(boundary=np.nan), "history.boundary cannot be read"),
        (lambda t: t.assign(format=2), "later release"),
    ],
)
def test_a_damaged_history_is_refused(edit, message, history):
    with pytest.raises(sp.DesignError, match=message):
        sp.Monitor(SERIES, max_events=400, history=edit(history))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"study": sp.SCCS()}, "needs a pipeline"),
        ({"study": sp.WindowScan(SERIES, {"sccstransformer__window": [7, 28]})}, "A search"),
        ({"max_events": 0}, "max_events must be"),
        ({"alpha": 0.95}, "chance of a false alarm"),
        ({"spending": "linear"}, "spending must be"),
        ({"delay": -1}, "delay must be"),
        ({"term": "B"}, "no term 'B'"),
    ],
)
def test_a_bad_argument_is_explained(arguments, message, cohort):
    with pytest.raises(sp.DesignError, match=message):
        sp.Monitor(**{"study": SERIES, "max_events": 9} | arguments).look(cohort, until=99)


def test_of_several_effects_one_is_monitored(cohort):
    study = series(window=[(1, 10), (11, 21)])
    with pytest.warns(DesignWarning, match="Only 'A days 1 to 10' is monitored"):
        looked(study, cohort, [360])
    monitor = looked(study, cohort, [360], term="A days 11 to 21")
    assert monitor.summary()["estimate"].item() == monitor.study_[-1].summary()["estimate"].iloc[1]


def test_late_records_are_told_of_and_the_delay_mends_them():
    world = simulation.vaccine(6000, (1, 21), mean_wait=30)(np.random.default_rng(0), 1, 1)
    cohort = world.cohort(360)
    with pytest.warns(RecordWarning, match="incomplete") as caught:
        looked(INTERVAL, cohort, [360])
    delay = int(re.search(r"delay=(\d+)", str(caught[0].message))[1])
    assert 2.5 * 30 < delay < 4.5 * 30
    looked(INTERVAL, cohort, [360], delay=delay)


def test_records_that_stop_before_observation_does_are_told_of(world):
    with pytest.warns(RecordWarning, match="about 0% of the usual") as caught:
        looked(SERIES, world.cohort(300), [360])
    assert int(re.search(r"delay=(\d+)", str(caught[0].message))[1]) >= 60


@pytest.mark.parametrize(("a_week", "season"), [(20, 0), (5000, 0.5)])
def test_complete_records_are_seldom_called_thin(a_week, season):
    assert np.mean(simulation.advised_delays(a_week, 0, 100, 0, season) > 0) <= 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
@pytest.mark.parametrize(
    "steps",
    [
        (
            SampleControls(event="stroke", random_state=0),
            sp.CaseControlTransformer("N05A*"),
            sp.CaseControl(),
        ),
        (sp.SequenceSymmetryTransformer("N05A*", marker="N06A*"), sp.SequenceSymmetry()),
        (sp.TrendInTrendTransformer("N05A*", "stroke"), sp.TrendInTrend()),
        (sp.SCCSTransformer("N05A*", "stroke", comparator="N06A*"), sp.ActiveComparator(sp.SCCS())),
    ],
    ids=lambda steps: type(steps[-1]).__name__,
)
def test_any_design_can_be_monitored_on_dates(steps):
    cohort, study = sp.datasets.make_registry(1000).cohort(), make_pipeline(*steps)
    first = looked(study, cohort, ["2001-01-01", "2016-12-31"], max_events=2000).summary()
    stored = pd.read_csv(io.StringIO(first.to_csv(index=False)))
    table = looked(study, cohort, ["2030-01-01"], max_events=2000, history=stored).summary()
    expected = clone(study).fit(cohort)[-1].summary().iloc[0]
    assert table["estimate"].iloc[-1] == pytest.approx(expected["estimate"], nan_ok=True)
    assert 0 == table["n_events"][0] < table["n_events"][1] < table["n_events"][2]
    assert table["until"].iloc[1] == pd.Timestamp("2016-12-31")


@pytest.mark.slow
def test_a_partitioned_cohort_gives_the_same(world, cohort):
    dd = pytest.importorskip("dask.dataframe")
    events = world.events.drop(columns="arrives").drop_duplicates()
    tables = (dd.from_pandas(each, npartitions=2) for each in (*world[:2], events))
    partitioned = sp.make_cohort(*tables, study_period=(1, 360))
    pd.testing.assert_frame_equal(
        *(looked(INTERVAL, X, [200]).summary() for X in (partitioned, cohort))
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two doses", "case-crossover", "new-user cohort"])
def test_the_simulation_looks_as_a_monitor_does(name, monkeypatch):
    monkeypatch.setattr(simulation, "LOOKS", [120, 240])
    situation = SITUATIONS[name]
    world = situation.world(np.random.default_rng(0), 1, 1)
    with warnings.catch_warnings(action="ignore"):
        (quick,), _ = simulation.monitor_all(situation, world, 1, situation.study is INTERVAL)
        real = looked(situation.study, world.cohort(), [120, 240], max_events=situation.max_events)
    columns = ["n_events", "z", "boundary", "alpha_spent"]
    pd.testing.assert_frame_equal(quick.summary()[columns], real.summary()[columns])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skpharmaco.exceptions.PharmacoWarning")
def test_false_alarms_are_rare_and_an_effect_is_found():
    assert simulation.simulate("risk interval", 1, 100, seed=0)[0] <= 0.09
    assert simulation.simulate("risk interval", 3, 20, seed=0)[0] >= 0.9


@pytest.mark.parametrize("read", [str, pd.read_csv])
def test_a_term_that_looks_like_a_number_survives_the_file(read, tmp_path):
    starts = pd.DataFrame({"person_id": range(40), "date": 10, "drug": ["00123", "456"] * 20})
    events = starts[["person_id"]][:20].assign(date=range(20, 100, 4), event="E")
    cohort = sp.make_cohort(prescriptions=starts, events=events, study_period=(1, 100))
    starters = sp.NewUserTransformer("00123", comparator="456", washout=0, window=90)
    study = make_pipeline(starters, sp.NewUserCohort())
    whole = looked(study, cohort, [15, 60, 100]).summary()
    whole[:2].to_csv(path := tmp_path / "looks.csv")
    resumed = looked(study, cohort, [100], history=read(path), term="00123").summary()
    pd.testing.assert_series_equal(resumed.iloc[-1], whole.iloc[-1])


@pytest.mark.parametrize(
    ("steps", "share"),
    [
        ([sp.NewUserTransformer(comparator="B"), sp.NewUserCohort()], 1),
        ([sp.NewUserTransformer(comparator="B"), sp.NewUserCohort("match")], 0.5),
        ([SampleControls(n_controls=4), sp.CaseControlTransformer(), sp.CaseControl()], 0.8),
    ],
)
def test_the_level_holds_if_each_look_draws_its_own_controls(steps, share):
    monitor, looks = sp.Monitor(make_pipeline(*steps), max_events=12), np.arange(1, 13)
    for k in looks:
        monitor._test({"until": k, "n_events": k}, Root(0.0, k))
    kept, drawn = np.random.default_rng(0).normal(size=(2, 50_000, 12))
    z = np.sqrt(share / looks) * kept.cumsum(axis=1) + np.sqrt(1 - share) * drawn
    assert 0.03 < (z >= monitor.summary()["boundary"].to_numpy()).any(axis=1).mean() < 0.053
