"""`rehearse`: the truth of each design, the table, and what it predicts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.rehearsal import replicates
from skpharmaco.steps import AddFirst, SampleControls
from tests.base.toy_design import Mirror, MirrorTransformer
from tests.validation.rehearsal import STUDIES, WORLDS, study
from tests.validation.stress.simulator import simulate

SERIES = STUDIES["case series"]
COLUMNS = "study scenario ratio term truth estimate bias bias_se coverage power not_estimable"


@cache
def registry(n_persons=2_000, *switches):
    return simulate(switches, n_persons, seed=0).cohort()


def rehearse(studies=SERIES, cohort=None, **options):
    options = {"ratio": 3, "n_replicates": 1, "random_state": 0, **options}
    return sp.rehearse(studies, registry() if cohort is None else cohort, **options)


def sampled(transformer, estimator, **arguments):
    return make_pipeline(SampleControls(event="event"), transformer("drug", **arguments), estimator)


DESIGNS = {
    "case series": SERIES,
    "comparator": study(
        sp.SCCSTransformer, sp.ActiveComparator(sp.SCCS()), comparator="comparator"
    ),
    "case-crossover": STUDIES["case-crossover"],
    "time controls": sampled(sp.CaseTimeControlTransformer, sp.CaseTimeControl()),
    "case-control": sampled(sp.CaseControlTransformer, sp.CaseControl()),
    "latent": sampled(sp.CaseControlTransformer, sp.LatentExposureCaseControl(), exposure="latent"),
    "symmetry": STUDIES["sequence symmetry"],
    "new users": STUDIES["new-user cohort"],
    "trend": study(sp.TrendInTrendTransformer, sp.TrendInTrend(), covariates=["indication"]),
    "toy": study(MirrorTransformer, Mirror()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_finds_what_is_planted_in_its_own_days(name):
    switches = {"trend": ("launch", "common"), "latent": ("refills",)}.get(name, ())
    cohort = registry(6_000, *switches)
    options = {"baseline_rate": 0.03, "scenario": None, "n_replicates": 5}
    row = rehearse(DESIGNS[name], cohort, **options).iloc[0]
    assert row["truth"] == 3
    assert row["not_estimable"] == 0
    assert row["coverage"] >= 0.6


@pytest.mark.slow
def test_the_truth_of_each_term_by_hand():
    # One prescription each, on day 200, and an effect of 3 on its days 0 to 27.
    persons = pd.DataFrame({"person_id": range(6_000), "old": [True, False] * 3_000})
    fills = persons[["person_id"]].assign(date=200, drug="drug")
    cohort = sp.make_cohort(persons, fills, study_period=(0, 400))
    windows = [(-14, -1), (0, 13), (14, 69)]
    studies = {
        "series": study(sp.SCCSTransformer, sp.SCCS(), window=windows),
        "modified": study(sp.SCCSTransformer, sp.SCCS(), window=14, modifiers="old"),
        "symmetry": study(sp.SequenceSymmetryTransformer, sp.SequenceSymmetry(), window=180),
        "toy": study(MirrorTransformer, Mirror(), days=56),
    }
    table = rehearse(studies, cohort, window=28, baseline_rate=0.2, scenario=None)
    truths = [1, 3, 1 + 2 * 14 / 56, 3, 1, 1 + 2 * 27 / 180, 1 + 2 * 28 / 56]
    assert table["truth"].tolist() == pytest.approx(truths, rel=0.015)
    assert table["truth"][[0, 1, 3, 4]].tolist() == [1, 3, 3, 1]


def test_a_drug_that_is_taken_with_the_planted_one_has_no_effect():
    days = {"drug": 200, "inert": 214}
    fills = pd.concat(
        pd.DataFrame({"person_id": range(1_500), "date": day, "drug": drug})
        for drug, day in days.items()
    )
    cohort = sp.make_cohort(prescriptions=fills, study_period=(0, 400))
    studies = {drug: make_pipeline(sp.SCCSTransformer(drug, "event"), sp.SCCS()) for drug in days}
    with pytest.warns(DesignWarning, match="Nobody in this cohort has the event"):
        table = rehearse(studies, cohort, baseline_rate=1)
    assert table["truth"].tolist() == [3, 1]
    # Half of its 28 days are at risk, and 14 of the other 373.
    assert table["bias"][1] == pytest.approx(2 / (1 + 2 * 14 / 373) - 1, abs=0.4)
    both = sp.SCCSTransformer(list(days), "event", window={"drug": 28, "inert": 60})
    table = rehearse(make_pipeline(both, sp.SCCS()), cohort, baseline_rate=1, scenario=None)
    assert table["truth"].tolist() == [3, 1]


@pytest.mark.slow
def test_the_truth_follows_the_drug_whatever_its_place_in_a_study():
    def new_users(drug, comparator):
        transformer = sp.NewUserTransformer(drug, "event", comparator=comparator, window=(1, 14))
        return make_pipeline(transformer, sp.NewUserCohort())

    both = sp.SequenceSymmetryTransformer(["comparator", "drug"], "event", window=14)
    studies = {
        "series": SERIES,
        "reversed": new_users("comparator", "drug"),
        "symmetry": make_pipeline(both, sp.SequenceSymmetry()),
    }
    table = rehearse(studies, scenario=None)
    assert table["truth"].tolist() == pytest.approx([3, 1 / 3, 1, 3], abs=1e-4)


def test_the_figures_by_hand():
    found = [[1, 0.5, 2], [2, 1.1, 4], [4, 2.5, 8], [np.inf, 1.5, np.inf], [0, 0, 3], [np.nan] * 3]
    figures = replicates._performance(2.5, np.array(found))
    assert figures["estimate"] == pytest.approx(2)
    assert figures["bias"] == pytest.approx(-0.2)
    assert [figures[k] for k in ("coverage", "power", "not_estimable")] == [4 / 6, 3 / 6, 1 / 6]


@pytest.mark.parametrize("n", [5, 20, 100])
def test_bias_se_is_the_spread_of_the_bias(n):
    runs = np.exp(np.random.default_rng(0).normal(0, 0.2, (400, n, 1))).repeat(3, axis=2)
    figures = pd.DataFrame([replicates._performance(1, each) for each in runs])
    assert figures["bias_se"].mean() == pytest.approx(figures["bias"].std(), rel=0.15)


@pytest.mark.slow
def test_the_table_and_its_scenarios():
    scenarios = {"as seen": "observed", "grave": {"fatal": 0.5}, "harmless": None}
    table = rehearse({"a": SERIES, "b": SERIES}, ratio=(1, 2), scenario=scenarios)
    assert list(table) == COLUMNS.split()
    assert len(table) == 2 * 3 * 2
    assert table.attrs["scenario"]["grave"] == {"fatal": 0.5, "stop": 0, "prompt": 0, "deter": 0}
    assert table["estimate"][:6].tolist() == table["estimate"][6:].tolist()  # The same cohorts.
    alone = rehearse(ratio=2, scenario={"fatal": 0.5})
    assert alone["estimate"][0] == table["estimate"][3]
    assert alone["scenario"][0] == "fatal 0.5"
    assert alone.attrs["scenario"] == table.attrs["scenario"]["grave"]
    assert alone.attrs["window"] == "days 0 to 27 of each prescription"
    assert not hasattr(SERIES[-1], "coef_")


@pytest.mark.slow
def test_one_seed_gives_one_table_for_any_workers_and_on_dask(monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    design, options = DESIGNS["case-control"], {"n_replicates": 3, "scenario": {"stop": 0.5}}
    table = rehearse(design, **options)
    with parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(rehearse(design, n_jobs=2, **options), table)
    tables = simulate((), 2_000, seed=0)
    fills = dd.from_pandas(tables.prescriptions, npartitions=2)
    parts = sp.make_cohort(tables.persons, fills, tables.events, after_death="cut")
    pd.testing.assert_frame_equal(rehearse(design, parts, **options), table)
    monkeypatch.setattr(replicates, "_MOST_PERSONS", 1_000)
    with pytest.warns(DesignWarning, match="takes 50.00% of the cohort's persons"):
        assert rehearse(design, parts).attrs["sampled_share"] == 0.5


@pytest.mark.slow
def test_a_rehearsal_predicts_the_bias_of_a_stop():
    # Fresh registries show about +36%: see docs/validation/rehearsal.md.
    cohort = registry(40_000, "refills", "stop")
    scenarios = {"observed": "observed", "none": None}
    table = rehearse(cohort=cohort, scenario=scenarios, n_replicates=6).set_index("scenario")
    assert table["bias"].tolist() == pytest.approx([0.36, 0], abs=0.1)


@pytest.mark.slow
def test_the_steps_run_again_on_what_the_event_did():
    simulated, _, ratio, (name,) = WORLDS["No dose after the event"]
    everybody = STUDIES[name][2:]
    table = rehearse(
        {"users": STUDIES[name], "all": everybody}, simulated(30_000, ratio, 0), n_replicates=3
    )
    assert table.attrs["scenario"]["deter"] == 1
    assert table["bias"].tolist() == pytest.approx([0.4, 0], abs=0.2)


@pytest.mark.slow
def test_confounding_is_planted_where_it_is_and_adjustment_removes_it():
    real = registry(20_000)
    ill = real["indication"]
    halves = [(real[ill], 0.06), (real[~ill], 0.015)]
    cohort = pd.concat(
        sp.plant(half, "drug", "bleed", ratio=1, baseline_rate=rate, random_state=0)
        for half, rate in halves
    )
    studies = {
        name: make_pipeline(
            SampleControls(event="bleed", n_controls=2),
            sp.CaseControlTransformer("drug", covariates=covariates),
            sp.CaseControl(),
        )
        for name, covariates in {"crude": None, "adjusted": "indication"}.items()
    }
    # Crude: 0.06 for nearly all exposed days, over a mean of 0.036 for the others.
    table = rehearse(studies, cohort, ratio=1, n_replicates=4)
    assert table["bias"].tolist() == pytest.approx([0.55, 0], abs=0.17)
    hidden = rehearse(studies["crude"], cohort, ratio=1, n_replicates=4)
    assert hidden["bias"][0] == pytest.approx(0.55, abs=0.2)


def test_few_events_are_told_and_counted():
    with pytest.warns(DesignWarning, match="rests on [0-9]+ cases.*baseline_rate"):
        table = rehearse(cohort=registry().iloc[:30], ratio=0.01, n_replicates=6)
    assert table["not_estimable"][0] > 0
    assert table["power"][0] == 0


def test_cases_that_a_column_dates_must_be_dated_in_the_pipeline():
    crossover = sp.CaseCrossoverTransformer("drug", anchor="onset"), sp.CaseCrossover()
    first = AddFirst("onset", event="event")
    assert rehearse(make_pipeline(first, *crossover))["truth"][0] == 3
    with pytest.raises(DesignError, match="make it in the pipeline"):
        rehearse(make_pipeline(*crossover), first.transform(registry()))


@pytest.mark.slow
def test_a_marker_drug_is_an_outcome_and_studies_need_the_same_one():
    marked = sp.SequenceSymmetryTransformer("drug", marker="comparator"), sp.SequenceSymmetry()
    assert rehearse(make_pipeline(*marked), scenario=None)["truth"][0] == 3
    with pytest.raises(DesignError, match="need one event"):
        rehearse({"marker": make_pipeline(*marked), "trend": DESIGNS["trend"]})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"studies": sp.SCCS()}, "needs a pipeline"),
        ({"studies": {}}, "empty dict"),
        ({"studies": study(sp.SCCSTransformer, sp.SCCS(), window="long")}, "window"),
        ({"studies": study(sp.SCCSTransformer, sp.SCCS(interval="wide"))}, "interval"),
        ({"ratio": []}, "ratio is empty"),
        ({"ratio": "2"}, "ratio must be"),
        ({"n_replicates": 0}, "n_replicates"),
        ({"scenario": "grave"}, "A scenario is"),
        ({"scenario": {"grave": {"fatal": 2}}}, "from 0 to 1"),
    ],
)
def test_bad_input_is_refused_before_the_first_replicate(options, words, monkeypatch):
    monkeypatch.delattr(replicates._Plan, "run")
    with pytest.raises(DesignError, match=words):
        rehearse(**options)


def test_the_plot_shows_the_table_and_its_limit():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    table = rehearse({"$a$": SERIES, "b": SERIES}, ratio=(1, 2))
    bias, coverage, power = sp.plotting.plot_rehearsal(table)
    assert bias.get_yticklabels()[0].get_text() == "$a$, drug days 0 to 27"
    assert bias.lines[0].get_xdata().tolist() == table["bias"][::2].tolist()
    assert power.lines[1].get_xdata().tolist() == table["power"][1::2].tolist()
    assert "indication that comes and goes" in coverage.texts[0].get_text()
    pyplot.close("all")
    with pytest.raises(DesignError, match="table that rehearse returns"):
        sp.plotting.plot_rehearsal(table[["bias"]])
